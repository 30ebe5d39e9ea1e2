"""L as one site or one bond sees it, and the environments that it is made of.

A site tensor is x[s, a, b], with the bond a behind the sweep and b ahead of it. So "left" means behind, whichever
way the sweep runs. The functions take PyTorch tensors, and `compiled.local` has their twins for NumPy arrays.
Here any argument may have a leading axis for the members of a batch, which the shapes leave out.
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
    return (weights @ channels.flatten(-2)).unflatten(-1, channels.shape[-2:])


def absorbed(rest: Tensor, following: Tensor) -> Tensor:
    """Return the next site's tensor, turned round to face away, times the matrix of the bond before it."""
    return rest.unsqueeze(-3) @ following.mT


def outside(basis: Tensor, matrix: Tensor) -> Tensor:
    """Return the part of `matrix` outside the span of an isometry."""
    return matrix - basis @ (basis.mH @ matrix)


def dominant_state(tensor: Tensor) -> Tensor:
    """Return about the leading eigenvector of the site's reduced density matrix, in the space of operators."""
    overlaps = tensor.flatten(-2).conj() @ tensor.flatten(-2).mT
    heaviest = overlaps.diagonal(dim1=-2, dim2=-1).real.argmax(-1)[..., None, None]
    return torch.nn.functional.normalize(overlaps.take_along_dim(heaviest, -2)[..., 0, :], dim=-1)


def completed(basis: Tensor, onsite: Tensor, left_done: Tensor, closers: Tensor, closing: Tensor) -> Tensor:
    """Return `done` of the next bond: all that was done before, the one-site term, and the terms that close here."""
    image = mixed(onsite, basis) + left_done.unsqueeze(-3) @ basis
    if count := closing.shape[-3]:
        image += (closers[..., :count, None, : basis.shape[-2], :] @ _each_acted(closing, basis)).sum(-4)
    return as_matrix(basis).mH @ as_matrix(image)


def with_sketch(basis: Tensor, passing: Tensor, noise: Tensor) -> Tensor:
    """Return the bra of the next environment: `basis`, and beside it random states orthogonal to it.

    These mix new states, which leave the basis on this site, with those that left it earlier. The earlier ones pass
    the site's likeliest state unchanged, and only the others at random, or they would fade over a long way.
    Shapes: noise (q (χ + sketch), sketch); result (q, χ + sketch, χ′ + sketch).
    """
    (*batch, size, rows, columns), probes = basis.shape, noise.shape[1]
    bra = basis.new_zeros(*batch, size, rows + probes, columns + probes)
    bra[..., :rows, :columns] = basis
    bra[..., :rows, columns:] = outside(as_matrix(basis), noise[: size * rows]).unflatten(-2, (size, rows))
    onward = noise[size * rows :].view(size, -1)
    along = identity(probes, basis).flatten() - passing.conj() @ onward
    bra[..., rows:, columns:] = onward.addcmul(passing[..., None], along[..., None, :]).unflatten(-1, (probes, probes))
    return bra


def carried(basis: Tensor, bra: Tensor, through: Tensor, to_right: Tensor, opening: Tensor, middle: Tensor) -> Tensor:
    """Return `open` of the next bond, from the left factors of the through terms."""
    size, rows, columns = basis.shape[-3:]
    opened = as_matrix(bra[..., :rows, :]).mH.unsqueeze(-3) @ as_matrix(_each_acted(opening, basis))
    passed = as_matrix(through) @ basis.transpose(-3, -2).flatten(-2)
    passed = passed.view(*basis.shape[:-3], *through.shape[-3:-1], size, columns)
    if acting := middle.shape[-3]:
        passed[..., -acting:, :, :, :] = middle.unsqueeze(-3) @ passed[..., -acting:, :, :, :]
    passed = as_matrix(bra.transpose(-3, -2)).mH.unsqueeze(-3) @ as_matrix(passed)
    return mixed(to_right.mT, torch.cat([opened, passed], dim=-3))


def sketched(tensor: Tensor, through: Tensor, right: Tensor, opening: Tensor, middle: Tensor) -> Tensor:
    """Return the part of L x that leaves the right basis, as the sketch sees it: (q χ, sketch)."""
    (size, rows, columns), openers = tensor.shape[-3:], opening.shape[-3]
    halves = (as_matrix(tensor).unsqueeze(-3) @ right[..., columns:, :].mT).unflatten(-2, (size, rows))
    if acting := middle.shape[-3]:
        halves[..., -acting:, :, :, :] = mixed(middle, halves[..., -acting:, :, :, :])
    opened = mixed(opening, halves[..., :openers, :, :, :]).sum(-4)
    return as_matrix(opened + (through[..., None, :rows, :] @ halves[..., openers:, :, :, :]).sum(-4))


def as_matrix(tensor: Array) -> Array:
    """Return x[s, a, b] with the rows (s, a). This serves NumPy arrays too."""
    *batch, size, rows, columns = tensor.shape
    return tensor.reshape(*batch, size * rows, columns)


def _each_acted(superoperators: Tensor, tensor: Tensor) -> Tensor:
    return mixed(as_matrix(superoperators), tensor).unflatten(-3, superoperators.shape[-3:-1])


def product_of(problem: LocalProblem, members: int = 1) -> Product:
    """Return x → L x. The through terms, which take nearly all the time, are two large matrix products."""
    onsite, left_done, right_done = (each.expand(members, -1, -1) for each in problem[:3])
    left, right, closing, opening, middle = (each.expand(members, -1, -1, -1) for each in problem[3:])
    size, rows, columns, closers, openers, acting = (
        each.shape[1] for each in (onsite, left_done, right_done, closing, opening, middle)
    )

    def for_each_state(factors: Tensor) -> Tensor:
        return as_matrix(factors)[:, None].expand(-1, size, -1, -1).flatten(0, 1)

    through, unit = left.shape[1] - closers, identity(size, onsite).expand(members, 1, -1, -1)
    lefts = for_each_state(torch.cat([left_done[:, None], left[:, :closers, :rows]], dim=1))
    closing = torch.cat([unit, closing], dim=1).permute(0, 2, 3, 1).flatten(2)
    rights, opening = right[:, :openers, :columns].mT.flatten(0, 1).contiguous(), opening.transpose(1, 2).flatten(2)
    entering = for_each_state(left[:, closers:, :rows].transpose(1, 2))
    leaving, right_done = as_matrix(right[:, openers:, :columns].mT), right_done.mT

    def product(x: Tensor) -> Tensor:
        tall, matrices = x.view(members, -1, columns), x.view(-1, rows, columns)
        image = torch.bmm(tall, right_done)
        flat = image.view(members, size, -1).baddbmm_(onsite, x.view(members, size, -1))
        flat.baddbmm_(closing, torch.bmm(lefts, matrices).view(members, -1, rows * columns))
        if openers:
            copies = tall[:, None].expand(-1, openers, -1, -1).flatten(0, 1)
            flat.baddbmm_(opening, torch.bmm(copies, rights).view(members, -1, rows * columns))
        if through:
            halves = torch.bmm(entering, matrices).view(members, size, rows, through, columns)
            if acting:
                halves[..., -acting:, :] = torch.einsum("nkst,ntakb->nsakb", middle, halves[..., -acting:, :])
            image.baddbmm_(halves.view(members, size * rows, -1), leaving)
        return image.view(x.shape)

    return product
