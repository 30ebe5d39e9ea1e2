"""The exponential of a local problem by Arnoldi's method, in PyTorch, on whatever device the tensors are."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from torchmpo.machine.groups import Group
from torchmpo.splitting.local import Array, LocalProblem
from torchmpo.state.transfer import identity

MOST_PRODUCTS = 40
Product = Callable[[Tensor], Tensor]


class Advanced(NamedTuple):
    """exp(τ L) x = e^growth · tensor. `speed` is the norm of L x's part across x. No products means failure."""

    tensor: Array
    growth: float
    speed: float
    products: int


def product_of(problem: LocalProblem) -> Product:
    """Return x → L x. The through terms, which take nearly all the time, are two large matrix products."""
    rows, columns, size = len(problem.left_done), len(problem.right_done), len(problem.onsite)
    closers, openers, acting = len(problem.closing), len(problem.opening), len(problem.middle)
    through, unit = len(problem.left) - closers, identity(size, problem.onsite)[None]
    lefts = torch.cat([problem.left_done[None], problem.left[:closers, :rows]]).flatten(0, 1).expand(size, -1, -1)
    closing = torch.cat([unit, problem.closing]).permute(1, 2, 0).reshape(size, -1)
    rights = problem.right[:openers, :columns].mT.contiguous()
    opening = problem.opening.transpose(0, 1).reshape(size, -1)
    entering = problem.left[closers:, :rows].transpose(0, 1).reshape(-1, rows).expand(size, -1, -1)
    leaving = problem.right[openers:, :columns].mT.reshape(-1, columns)

    def product(x: Tensor) -> Tensor:
        tall = x.view(-1, columns)
        image = torch.mm(tall, problem.right_done.T)
        flat = image.view(size, -1).addmm_(problem.onsite, x.view(size, -1))
        flat.addmm_(closing, torch.bmm(lefts, x).view(-1, rows * columns))
        if openers:
            flat.addmm_(opening, torch.bmm(tall.expand(openers, -1, -1), rights).view(-1, rows * columns))
        if through:
            halves = torch.bmm(entering, x).view(size, rows, through, columns)
            if acting:
                halves[:, :, -acting:] = torch.einsum("kst,takb->sakb", problem.middle, halves[:, :, -acting:])
            image.addmm_(halves.view(size * rows, -1), leaving)
        return image.view(x.shape)

    return product


def arnoldi_step(
    product: Product, basis: Tensor, hessenberg: np.ndarray, step: int, shape: torch.Size, group: Group
) -> float:
    """Add the vector `step` + 1 to `basis` and the column `step` to `hessenberg`. Returns the new vector's weight."""
    known, image = basis[: step + 1], product(basis[step].view(shape)).view(-1)
    # L has a large part along the vector itself. Once that is gone, one pass of Gram-Schmidt is enough.
    own = torch.dot(basis[step], image)
    overlaps = torch.mv(known, image.addcmul_(basis[step], own, value=-1))
    remainder = image.addmv_(known.T, overlaps, alpha=-1).norm()
    torch.div(image, remainder.clamp_min(torch.finfo(image.dtype).tiny), out=basis[step + 1])
    *column, diagonal = group.agree(torch.cat([overlaps, remainder[None], own[None]])).tolist()
    hessenberg[: step + 2, step] = column
    hessenberg[step, step] += diagonal
    return column[-1]


def exponential(
    product: Product, start: Tensor, time: float, frequency: float, tolerance: float, group: Group
) -> Advanced:
    """Return exp(time · L) start, to the relative `tolerance`. `frequency` is a guess at the spread of L's spectrum.

    The last Arnoldi vector gets the weight that the usual error estimate gives it, which gains one order.
    """
    basis, hessenberg = start.new_empty(MOST_PRODUCTS + 1, start.numel()), np.zeros((MOST_PRODUCTS + 1,) * 2)
    norm = float(start.norm())
    torch.div(start.reshape(-1), norm, out=basis[0])
    term, largest = 1.0, frequency
    for step in range(MOST_PRODUCTS):
        remainder = arnoldi_step(product, basis, hessenberg, step, start.shape, group)
        exhausted = step + 1 == start.numel()
        if not math.isfinite(remainder):
            break
        largest, term = max(largest, remainder), term * abs(time) * remainder / (step + 1)
        beyond = min(1.0, abs(time) * largest / (step + 2))
        if term * beyond < 10 * tolerance or step >= 7 or exhausted:
            shifted = hessenberg[: step + 2, : step + 2] - hessenberg[0, 0] * np.eye(step + 2)
            shifted[-1, -1] = 0
            with np.errstate(all="ignore"):
                weights = expm(time * shifted)[:, 0]
                size = float(np.linalg.norm(weights))
            if (abs(weights[-1]) * beyond <= tolerance * size or exhausted) and 0 < size < math.inf:
                tensor = (start.new_tensor(weights / size) @ basis[: step + 2]).view(start.shape)
                return Advanced(
                    tensor, math.log(norm * size) + time * float(hessenberg[0, 0]), float(hessenberg[1, 0]), step + 1
                )
    return Advanced(start, 0.0, 0.0, 0)
