"""L as one site or one bond sees it, and the environments that it is made of.

A site tensor is x[s, a, b], with the bond a behind the sweep and b ahead of it. So "left" means behind, whichever
way the sweep runs. The functions take PyTorch tensors, and `compiled.local` has their twins for NumPy arrays.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmpo.state.transfer import identity
from torchmpo.stepping.krylov import Product

Array = Any  # a NumPy array or a PyTorch tensor


class Environment(NamedTuple):
    """All of L on one side of a bond, between that side's basis states.

    `open` holds the first legs of the terms that cross the bond, and `done` the sum of the terms that do not.
    The bra of `open` has some more rows: random states outside the basis, which sketch where L leads.
    Shapes: open (channels, χ + sketch, χ); done (χ, χ).
    """

    open: Array
    done: Array


class SiteTerms(NamedTuple):
    """One site of L's MPO, as a sum of terms (left factor) ⊗ (superoperator) ⊗ (right factor).

    A term closes here (its right factor is 1), opens here (its left factor is 1), or goes through. `from_left`
    makes the left factors of the closing and then of the through terms from the left channels. `to_right` does so
    for the opening and the through terms, and `to_right_now` includes their present strengths, as `closing` does.
    The last through terms act by `middle`, and the others not at all.
    """

    from_left: Array
    to_right: Array
    to_right_now: Array
    closing: Array
    opening: Array
    middle: Array


class LocalProblem(NamedTuple):
    """The effective generator of one tensor. `left` and `right` are the factors of `SiteTerms`, with sketch rows."""

    onsite: Array
    left_done: Array
    right_done: Array
    left: Array
    right: Array
    closing: Array
    opening: Array
    middle: Array


def mixed(weights: Tensor, channels: Tensor) -> Tensor:
    """Return Σ_l weights[k, l] channels[l]."""
    return (weights @ channels.flatten(1)).unflatten(1, channels.shape[1:])


def absorbed(rest: Tensor, following: Tensor) -> Tensor:
    """Return the next site's tensor, turned round to face away, times the matrix of the bond before it."""
    return rest @ following.mT


def outside(basis: Tensor, matrix: Tensor) -> Tensor:
    """Return the part of `matrix` outside the span of an isometry."""
    return torch.addmm(matrix, basis, basis.mH @ matrix, alpha=-1)


def dominant_state(tensor: Tensor) -> Tensor:
    """Return about the leading eigenvector of the site's reduced density matrix, in the space of operators."""
    overlaps = tensor.flatten(1).conj() @ tensor.flatten(1).T
    return torch.nn.functional.normalize(overlaps[overlaps.diagonal().real.argmax()[None]][0], dim=0)


def completed(basis: Tensor, onsite: Tensor, left_done: Tensor, closers: Tensor, closing: Tensor) -> Tensor:
    """Return `done` of the next bond: all that was done before, the one-site term, and the terms that close here."""
    image = _acted(onsite, basis) + left_done @ basis
    image += (closers[: len(closing), None, : len(left_done)] @ _acted(closing, basis)).sum(0)
    return basis.flatten(0, 1).mH @ image.flatten(0, 1)


def with_sketch(basis: Tensor, passing: Tensor, noise: Tensor) -> Tensor:
    """Return the bra of the next environment: `basis`, and beside it random states orthogonal to it.

    These mix new states, which leave the basis on this site, with those that left it earlier. The earlier ones pass
    the site's likeliest state unchanged, and only the others at random, or they would fade over a long way.
    Shapes: noise (q (χ + sketch), sketch); result (q, χ + sketch, χ′ + sketch).
    """
    (size, rows, columns), probes = basis.shape, noise.shape[1]
    bra = basis.new_zeros(size, rows + probes, columns + probes)
    bra[:, :rows, :columns] = basis
    bra[:, :rows, columns:] = outside(basis.flatten(0, 1), noise[: size * rows]).view(size, rows, probes)
    onward = noise[size * rows :].view(size, -1)
    along = identity(probes, basis).flatten() - passing.conj() @ onward
    bra[:, rows:, columns:] = torch.addr(onward, passing, along).view(size, probes, probes)
    return bra


def carried(basis: Tensor, bra: Tensor, through: Tensor, to_right: Tensor, opening: Tensor, middle: Tensor) -> Tensor:
    """Return `open` of the next bond, from the left factors of the through terms."""
    opened = bra[:, : basis.shape[1]].flatten(0, 1).mH @ _acted(opening, basis).flatten(1, 2)
    passed = (through.flatten(0, 1) @ basis.transpose(0, 1).flatten(1)).view(
        *through.shape[:2], len(basis), basis.shape[2]
    )
    if len(middle):
        passed[-len(middle) :] = middle[:, None] @ passed[-len(middle) :]
    passed = bra.transpose(0, 1).flatten(0, 1).mH @ passed.flatten(1, 2)
    return mixed(to_right.T, torch.cat([opened, passed]))


def sketched(tensor: Tensor, through: Tensor, right: Tensor, opening: Tensor, middle: Tensor) -> Tensor:
    """Return the part of L x that leaves the right basis, as the sketch sees it: (q χ, sketch)."""
    size, rows, columns = tensor.shape
    halves = (tensor.flatten(0, 1) @ right[:, columns:].mT).unflatten(1, (size, rows))
    if len(middle):
        halves[-len(middle) :] = (middle @ halves[-len(middle) :].flatten(2)).unflatten(2, (rows, -1))
    opened = torch.einsum("kst,ktan->san", opening, halves[: len(opening)])
    return (opened + torch.einsum("kab,ksbn->san", through[:, :rows], halves[len(opening) :])).flatten(0, 1)


def _acted(superoperators: Tensor, tensor: Tensor) -> Tensor:
    return (superoperators @ tensor.flatten(1)).unflatten(-1, tensor.shape[1:])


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
