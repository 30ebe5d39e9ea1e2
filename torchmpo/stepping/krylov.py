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
TAYLOR_ORDER, SQUARINGS, LARGEST_ENTRY = 7, 10, 32.0  # the first two give 13 digits for matrices with the third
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


def unread_exponential(
    product: Product, starts: Tensor, time: float, frequency: float, count: int
) -> tuple[Tensor, Tensor]:
    """Take `count` products for each of the `starts` (members, …), and never wait for the device.

    Returns the tensors with the norm 1, and their growth, speed and error: (3, members).
    """
    norms = torch.linalg.vector_norm(starts.flatten(1), dim=1)
    vector, count = starts.reshape(len(starts), 1, -1) / norms[:, None, None], min(count, starts[0].numel())
    basis, columns = (
        vector.new_empty(len(starts), count + 1, vector.shape[2]),
        vector.new_zeros(len(starts), count + 1, count + 1),
    )
    for step in range(count):
        basis[:, step : step + 1] = vector
        image, known = product(vector).view_as(vector), basis[:, : step + 1]
        columns[:, step, step : step + 1] = own = torch.linalg.vecdot(vector, image)
        overlaps = torch.bmm(image.addcmul_(vector, own[..., None], value=-1).conj(), known.mT).conj()
        columns[:, step : step + 1, : step + 1] += overlaps
        remainder = _lengths(image.baddbmm_(overlaps, known, alpha=-1))
        columns[:, step, step + 1 : step + 2], vector = remainder, image / remainder.clamp_min(1e-30)[..., None]
    basis[:, count:] = vector
    matrix = columns.mT.to(torch.promote_types(starts.dtype, torch.float64), copy=True)
    speeds, exponents = matrix[:, 1, 0].real.clone(), time * matrix[:, 0, 0]
    matrix.diagonal(dim1=1, dim2=2)[:, :-1] -= matrix[:, :1, 0].clone()
    weights, largest = _small_exponentials(time * matrix)[..., 0], abs(time) * matrix.abs().amax(dim=(1, 2))
    sizes, beyond = torch.linalg.vector_norm(weights, dim=1), largest.clamp_min(abs(time) * frequency) / (count + 1)
    errors = weights[:, -1].abs() / sizes * beyond.clamp_max(1) * (count < vector.shape[2]) + (largest > LARGEST_ENTRY)
    weights = weights * ((exponents - exponents.real).exp() / sizes)[:, None]
    tensors = torch.bmm(weights.to(basis.dtype)[:, None], basis).view(starts.shape)
    return tensors, torch.stack([(norms * sizes).log() + exponents.real, speeds, errors])


def _lengths(vectors: Tensor) -> Tensor:
    """The norm of complex numbers is slow on a CPU, and that of their parts is not."""
    return torch.linalg.vector_norm(
        torch.view_as_real(vectors).flatten(-2) if vectors.is_complex() else vectors, dim=-1
    )


def _small_exponentials(matrices: Tensor) -> Tensor:
    """Scale and square a fixed number of times. PyTorch's own function would read the norm first."""
    result = unit = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device).expand_as(matrices)
    for order in range(TAYLOR_ORDER, 0, -1):
        result = torch.baddbmm(unit, matrices, result, alpha=2.0**-SQUARINGS / order)
    for _ in range(SQUARINGS):
        result = torch.bmm(result, result)
    return result


def products_needed(phase: float, tolerance: float) -> int:
    """Return the first n at which phaseⁿ/n! is within the tolerance, beyond its peak. That is about Arnoldi's error."""
    term = 1.0
    for count in range(1, MOST_PRODUCTS):
        term *= phase / count
        if term <= tolerance:
            return count
    return MOST_PRODUCTS


def phase_of(error: float, count: int) -> float:
    """Return the phase for which `count` products leave this error."""
    return (error * math.factorial(count)) ** (1 / count)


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
