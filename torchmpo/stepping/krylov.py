"""Arnoldi's method in PyTorch, real or complex: exponentials and linear systems, with few reads from the device."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from torchmpo.machine.clock import check_stop

MOST_PRODUCTS = 40
Product = Callable[[Tensor], Tensor]


class Advanced(NamedTuple):
    """exp(τ L) x = e^growth · tensor. `speed` is the norm of L x's part across x. No products means failure."""

    tensor: Any
    growth: float
    speed: float
    products: int


class Arnoldi:
    """An orthonormal `basis` of x, L x, L² x, …, with room for `most` products.

    Row k of `columns` is column k of the Hessenberg matrix, and stays on the device. Its last entry is the norm of x.
    """

    def __init__(self, product: Product, start: Tensor, most: int, passes: int = 1) -> None:
        """Two `passes` of Gram-Schmidt hold the basis orthogonal to the last digits."""
        self._product, self._shape, self._passes, self.count = product, start.shape, passes, 0
        self.most = min(most, start.numel())
        self.basis = start.new_empty(self.most + 1, start.numel())
        self.columns = start.new_zeros(self.most + 1, self.most + 1)
        self.columns[-1, -1] = norm = torch.linalg.vector_norm(start)
        torch.div(start.reshape(-1), norm, out=self.basis[0])

    def extend(self, count: int) -> None:
        """Take products until there are `count`."""
        check_stop()
        for step in range(self.count, min(count, self.most)):
            known, last = self.basis[: step + 1], self.basis[step]
            image = self._product(last.view(self._shape)).reshape(-1)
            # L has a large part along the vector itself. Once that is gone, one pass of Gram-Schmidt is enough.
            own = torch.vdot(last, image)
            image.addcmul_(last, own, value=-1)
            column = self.columns[step]
            for _ in range(self._passes):
                overlaps = torch.mv(known, image.conj()).conj()
                image.addmv_(known.T, overlaps, alpha=-1)
                column[: step + 1] += overlaps
            column[step + 1] = remainder = torch.linalg.vector_norm(image)
            torch.div(image, remainder.clamp_min(1e-30), out=self.basis[step + 1])
            column[step] += own
            self.count = step + 1

    @property
    def is_invariant(self) -> bool:
        """Whether the last product has added nothing but rounding."""
        column = self.columns[self.count - 1].abs()
        return bool(self.count and column[self.count] <= 1e-15 * column.norm())

    def hessenberg(self) -> np.ndarray:
        """Read the matrix from the device, in double precision."""
        matrix = self.columns.cpu().numpy().T
        return matrix.astype(np.promote_types(matrix.dtype, float))

    def combination(self, weights: np.ndarray | Tensor) -> Tensor:
        """Return the sum of the first basis vectors with these weights."""
        return (
            torch.as_tensor(weights, dtype=self.basis.dtype, device=self.basis.device) @ self.basis[: len(weights)]
        ).view(self._shape)


def exponential(
    product: Product, start: Tensor, time: float, frequency: float, tolerance: float, expected: int = 1
) -> Advanced:
    """Return exp(time · L) start, to the relative `tolerance`. `frequency` is a guess at the spread of L's spectrum.

    The `expected` products are taken before the first read from the device; the result does not depend on that.
    The last Arnoldi vector gets the weight that the usual error estimate gives it, which gains one order.
    """
    space, term, largest = Arnoldi(product, start, MOST_PRODUCTS), 1.0, frequency
    for step in range(space.most):
        if step == space.count:
            space.extend(max(step + 1, expected))
            hessenberg = space.hessenberg()
        remainder, exhausted = hessenberg[step + 1, step].real, step + 1 == start.numel()
        if not math.isfinite(remainder):
            break
        largest, term = max(largest, remainder), term * abs(time) * remainder / (step + 1)
        # A faint part of a cat may move N times faster than a site does. Only its own product shows that.
        largest = max(largest, abs(hessenberg[step, step] - hessenberg[0, 0]))
        beyond = min(1.0, abs(time) * largest / (step + 2)) if step else 1.0
        if term * beyond < 10 * tolerance or step >= 7 or exhausted:
            shifted = hessenberg[: step + 2, : step + 2] - hessenberg[0, 0] * np.eye(step + 2)
            shifted[:, -1] = 0
            with np.errstate(all="ignore"):
                weights = expm(time * shifted)[:, 0]
                size = float(np.linalg.norm(weights))
            if (abs(weights[-1]) * beyond <= tolerance * size or exhausted) and 0 < size < math.inf:
                exponent = time * hessenberg[0, 0]
                tensor = space.combination(weights * (np.exp(exponent - exponent.real) / size))
                growth = math.log(hessenberg[-1, -1].real * size) + float(exponent.real)
                return Advanced(tensor, growth, float(hessenberg[1, 0].real), step + 1)
    return Advanced(start, 0.0, 0.0, 0)


def unread_exponential(product: Product, start: Tensor, time: float, count: int) -> tuple[Tensor, Tensor]:
    """Take `count` products and read nothing. Returns the tensor, and its growth, speed and error on the device."""
    space = Arnoldi(product, start, count)
    space.extend(count)
    matrix = space.columns.T.to(torch.promote_types(start.dtype, torch.float64), copy=True)
    norm, speed, exponent = matrix[-1, -1].real.clone(), matrix[1, 0].real.clone(), time * matrix[0, 0]
    matrix.diagonal().sub_(matrix[0, 0].clone())
    matrix[:, -1] = 0
    weights = torch.linalg.matrix_exp(time * matrix)[:, 0]
    size = torch.linalg.vector_norm(weights)
    error = weights[-1].abs() / size * (space.most < start.numel())
    tensor = space.combination(weights * (exponent - exponent.real).exp() / size)
    return tensor, torch.stack([(norm * size).log() + exponent.real, speed, error])


def solution(product: Product, target: Tensor, tolerance: float, most: int) -> tuple[Tensor, float]:
    """Return x with L x = `target` by GMRES, and the norm of what is left. It stops once that is within `tolerance`."""
    space = Arnoldi(product, target, most)
    while True:
        space.extend(space.count + 3 + space.count // 4)
        hessenberg = space.hessenberg()
        norm, matrix = float(hessenberg[-1, -1].real), hessenberg[: space.count + 1, : space.count]
        if not (norm and np.isfinite(matrix).all()):
            return torch.zeros_like(target), norm
        goal = norm * np.eye(len(matrix))[0]
        weights = np.linalg.lstsq(matrix, goal, rcond=1e-14)[0]
        left = float(np.linalg.norm(matrix @ weights - goal))
        if left <= tolerance or space.count == space.most:
            return space.combination(weights), left
