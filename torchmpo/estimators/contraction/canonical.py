"""S and f at a cost of χ³, for open chains and for rings that are much longer than their correlation length.

In the left-canonical gauge S is the right environment r alone, and v = (1 − A Aᵀ) F r⁻¹. F gathers every term
with a leg on the site, to its left, or on both sides of it. An open chain is a cell of N sites whose outer bond
has size 1, so one code serves both.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmpo.estimators.systems import Motion, Regularisation
from torchmpo.model.generator import Generator, String
from torchmpo.state.gauge import Canonical
from torchmpo.state.transfer import apply_onsite, from_tall, mirrored, tall, times_left

NEGLIGIBLE = 1e-7  # of the largest coupling: where a connected pair term is cut off


@dataclass(frozen=True, eq=False)
class CanonicalSystem:
    """f = (1 − A Aᵀ)(`from_left` r + `across`), both as tall matrices (D, χq, χ)."""

    point: Canonical
    from_left: Tensor
    across: Tensor
    mean_value: float

    def solve(self, regularisation: Regularisation) -> Motion:
        weights = self.point.weights.roll(-1, 0)[:, None]
        force = off_state(self.point, self.from_left * weights + self.across)
        velocity = self.point.out_of(from_tall(force / (weights + regularisation.shift)))
        return Motion(velocity, self.mean_value, self.norm(velocity))

    def norm(self, change: Tensor) -> float:
        return canonical_norm(self.point, change)


def off_state(point: Canonical, matrices: Tensor) -> Tensor:
    """Return (1 − A Aᵀ) M for tall matrices M."""
    isometries = tall(point.tensors)
    return matrices - isometries @ (isometries.mT @ matrices)


def canonical_norm(point: Canonical, change: Tensor) -> float:
    """Return the size, per √site, of a change's part outside the span of the tensors.

    That is √(δᵀ S δ) for a change that keeps the gauge. `change` is in the original gauge, as all velocities are.
    """
    squares = off_state(point, tall(point.into(change))).square() * point.weights.roll(-1, 0)[:, None]
    return float((squares.sum() / len(change)).sqrt())


def channel_means(point: Canonical, generator: Generator) -> Tensor:
    """Return ⟨ρ|O|ρ⟩/⟨ρ|ρ⟩ for each channel O on each site of the cell: (D, channels)."""
    weighted = point.tensors * point.weights.roll(-1, 0)[:, None, None]
    return (point.tensors.flatten(2) @ weighted.flatten(2).mT).flatten(1) @ generator.channels.flatten(1).T


@torch.inference_mode()
def canonical_system(point: Canonical, generator: Generator) -> CanonicalSystem:
    """Contract f with the far side of the ring taken as rank one."""
    tensors = point.tensors
    onsite, constant = generator.onsite, 0.0
    closing = across = torch.zeros_like(tall(tensors))
    if generator.couplings.any():
        means = channel_means(point, generator)
        fields, offset = generator.mean_field(means)
        onsite, constant = onsite + fields, float(offset)
        closing, across = _pairs(point, generator, means)
    closing = closing + tall(apply_onsite(onsite, tensors))
    for string in generator.strings:
        ending, passing = _string(point, string)
        closing, across = closing + ending, across + passing
    completed = (tall(tensors).mT @ closing).roll(1, 0)  # by the bond on which the terms end
    values = (completed.diagonal(dim1=1, dim2=2) * point.weights).sum(1)
    completed.diagonal(dim1=1, dim2=2).sub_(values[:, None])
    from_left = closing + times_left(_summed(point, completed)[:, None], tensors)[:, 0]
    return CanonicalSystem(point, from_left, across, float(values.mean()) + constant)


def _pairs(point: Canonical, generator: Generator, means: Tensor) -> tuple[Tensor, Tensor]:
    """Return the connected pair terms that end on each site, and those that start on it or pass it."""
    tensors, couplings = point.tensors, generator.couplings
    cell, size, bond, _ = tensors.shape
    count = len(generator.channels)
    acted = apply_onsite(generator.channels, tensors[:, None]) - means[:, :, None, None, None] * tensors[:, None]
    lefts, rights = _connected_vectors(point, acted, generator.remaining)
    depth = len(lefts[0])
    # hankel[i, a, l, b, m] couples the site a to the left of i with the one b to its right.
    steps = torch.arange(depth + 1, device=tensors.device)
    padded = torch.nn.functional.pad(couplings[:, : 2 * depth], (0, 0, 0, 0, 1, max(0, 2 * depth - generator.reach)))
    sources = (torch.arange(cell, device=tensors.device)[:, None] - steps) % cell
    hankel = padded[sources[:, :, None], steps[:, None] + steps].transpose(2, 3)
    arriving = hankel[:, 1:, :, 0].reshape(cell, -1, count).mT @ lefts.view(cell, -1, bond**2)
    closing = tall((arriving.view(cell, count, 1, bond, bond) @ acted).sum(1))
    partners = hankel[:, :, :, 1:].reshape(cell, (depth + 1) * count, -1) @ rights.view(cell, -1, bond**2)
    partners = partners.view(cell, -1, bond, bond)
    starting = (tall(acted) @ partners[:, :count]).sum(1)
    passing = times_left(lefts.flatten(1, 2), tensors).transpose(1, 2).flatten(2) @ partners[:, count:].flatten(1, 2)
    return closing, starting + passing


def _connected_vectors(point: Canonical, acted: Tensor, remaining: list[float]) -> tuple[Tensor, Tensor]:
    """Carry each centred channel away from its site, both ways, until it no longer matters.

    Returns what reaches site i from 1, 2, … sites to its left, as [bra, ket], and from its right, as [ket, bra].
    Shapes: acted (D, channels, q, χ, χ); results (D, depth, channels, χ, χ).
    """
    tensors = point.tensors
    cell, size, bond, _ = tensors.shape
    weighted = acted * point.weights.roll(-1, 0)[:, None, None, None]
    stacked = tall(torch.cat([tensors, mirrored(tensors)])).contiguous()
    wide, adjoint = stacked.view(2 * cell, bond, size * bond), stacked.mT[:, None]
    current = adjoint @ tall(torch.cat([acted, mirrored(weighted)]))
    vectors = []
    for depth, coupling in enumerate(remaining):
        if cell > 1:
            current = current.unflatten(0, (2, cell)).roll(1, 1).flatten(0, 1)
        if depth % 4 == 3 and not coupling * float(current.abs().max()) > NEGLIGIBLE:
            break
        vectors.append(current)
        current = adjoint @ torch.bmm(current.flatten(1, 2), wide).view(2 * cell, -1, bond * size, bond)
    both = torch.stack(vectors, dim=1)
    return both[:cell], both[cell:].flip(0).mT.contiguous()


def _string(point: Canonical, string: String) -> tuple[Tensor, Tensor]:
    """Return a string's part of F on its last site, without r, and on the sites before."""
    span, tensors = string.offsets[-1], point.tensors
    bras = [tensors.roll(-offset, 0)[:, None] for offset in range(span + 1)]
    kets = [apply_onsite(string.factor(offset), bra) for offset, bra in enumerate(bras)]
    halves = [string.weights[:, None, None, None, None] * kets[0]]  # (D, products, q, χ, χ), by the first site
    for offset in range(span):
        halves.append((bras[offset].mT @ halves[-1]).sum(2, keepdim=True) @ kets[offset + 1])
    right = torch.diag_embed(point.weights.roll(-span - 1, 0))[:, None, None]
    passing = torch.zeros_like(tensors)
    for offset in range(span, 0, -1):
        right = (kets[offset] @ right @ bras[offset].mT).sum(2, keepdim=True)
        passing += (halves[offset - 1] @ right).sum(1).roll(offset - 1, 0)
    return tall(halves[-1].sum(1).roll(span, 0)), tall(passing)


def _summed(point: Canonical, sources: Tensor) -> Tensor:
    """Solve K_{i+1} = E_i(K_i) + sources_{i+1}: all the terms that end to the left of a bond. Shapes (D, χ, χ)."""
    cell, size, bond, _ = point.tensors.shape
    stacked = tall(point.tensors).contiguous()

    def carry(environment: Tensor, site: int) -> Tensor:
        return stacked[site].T @ (environment @ stacked[site].view(bond, size * bond)).view(-1, bond)

    def lap(start: Tensor) -> list[Tensor]:
        environments = [start]
        for site in range(cell):
            environments.append(carry(environments[-1], site) + sources[(site + 1) % cell])
        return environments

    environments = lap(torch.zeros_like(sources[0]))
    if point.is_open:
        return torch.stack(environments[:-1])
    total = term = environments[-1]
    floor = NEGLIGIBLE * float(term.abs().max())
    for count in range(1, 2 * point.sites // cell + 1):
        for site in range(cell):
            term = carry(term, site)
        total = total + term
        if count % 8 == 0 and not term.abs().max() > floor:
            break
    return torch.stack(lap(total)[:-1]) if cell > 1 else total[None]
