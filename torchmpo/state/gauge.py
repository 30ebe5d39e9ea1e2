"""The left-canonical gauge, in which the metric is simple and the diagonal shift means the same at every step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmpo.model.lattice import is_open
from torchmpo.state.transfer import bond_limits, bond_masks, identity, mirrored, tall


@dataclass(frozen=True, eq=False)
class Canonical:
    """Tensors with Σ_s A^sᵀ A^s = 1 and a diagonal right environment, and the map that led to them.

    On a ring both hold for the infinite repetition of the cell. `weights` are the squared Schmidt values of each
    bond, in falling order. Shapes: tensors (D, q, χ, χ); weights (D, χ); forward, backward (D, χ, χ).
    """

    tensors: Tensor
    weights: Tensor
    sites: int
    forward: Tensor
    backward: Tensor
    scale: float

    @property
    def is_open(self) -> bool:
        return len(self.tensors) == self.sites

    def has_drifted(self) -> bool:
        """Say whether the original gauge was far from canonical, so that the map to this one is ill conditioned."""
        squares = torch.linalg.eigvalsh(self.forward @ self.forward.mT)
        return not (squares.max() < 10 * squares[squares > 1e-15].min() and 0.9 < self.scale < 1.1)

    def into(self, tensors: Tensor) -> Tensor:
        """Carry tensors or a velocity from the original gauge into this one."""
        return self.forward[:, None] @ tensors @ self.backward.roll(-1, 0)[:, None] / self.scale

    def out_of(self, tensors: Tensor) -> Tensor:
        """Carry tensors or a velocity from this gauge back to the original one."""
        return self.backward[:, None] @ tensors @ self.forward.roll(-1, 0)[:, None] * self.scale


@torch.inference_mode()
def canonical(tensors: Tensor, sites: int, sizes: list[int] | None = None) -> Canonical:
    """Bring the tensors into the gauge of `Canonical`. This changes ρ by a factor alone.

    `sizes` are the bond sizes in use. Raises `torch.linalg.LinAlgError` if the tensors are not finite.
    """
    cell, _, bond, _ = tensors.shape
    masks = bond_masks(sizes or bond_limits(tensors.shape, sites), tensors)
    unused = torch.diag_embed(1 - masks)
    (left, right), growth = fixed_points(tensors, masks[0], laps=1 if is_open(cell, sites) else 1 + 1000 // cell)
    right = right.flip(0).roll(1, 0)
    floor = 1e-14 * identity(bond, tensors)
    lower = torch.linalg.cholesky(left + unused + floor)
    weights, rotation = torch.linalg.eigh(-(lower.mT @ right @ lower) + unused)
    weights = (-weights).clamp_min(0) * masks
    # Share the norm evenly among the sites of the cell, so that one number undoes it.
    logs = growth.log() / 2
    offsets = (logs - logs.mean()).cumsum(0).roll(1).exp()[:, None, None]
    forward = (lower @ rotation).mT * offsets * masks[:, :, None]
    backward = torch.linalg.solve_triangular(lower.mT, rotation, upper=True) / offsets * masks[:, None, :]
    scale = float(logs.mean().exp())
    gauged = forward[:, None] @ tensors @ backward.roll(-1, 0)[:, None] / scale
    return Canonical(gauged, weights / weights.sum(1, keepdim=True), sites, forward, backward, scale)


def fixed_points(tensors: Tensor, mask: Tensor, laps: int) -> tuple[Tensor, Tensor]:
    """Find the dominant left environment of the chain and of its mirror image, by power iteration.

    Returns them for each bond (2, D, χ, χ), and the factor by which each site grows the left one (D,).
    """
    cell, size, bond, _ = tensors.shape
    sides = tall(torch.stack([tensors, mirrored(tensors)], dim=1)).contiguous()
    pairs = [(side.view(2, bond, size * bond), side.mT) for side in sides]
    current = torch.diag(mask).repeat(2, 1, 1)
    current[1] *= 0.1 ** torch.arange(bond, device=tensors.device).clamp_max(12)
    stride = max(1, 12 // cell)
    for _ in range(0, laps - 1, stride):
        for _ in range(stride):
            previous = current
            for wide, adjoint in pairs:
                current = torch.bmm(adjoint, torch.bmm(current, wide).view(2, -1, bond))
        current, previous = _normalised(current)[0], _normalised(previous)[0]
        if not (current - previous).abs().max() > 1e-13:
            break
    environments, factors = [], []
    for wide, adjoint in pairs:
        environments.append(current)
        current, factor = _normalised(torch.bmm(adjoint, torch.bmm(current, wide).view(2, -1, bond)))
        factors.append(factor[0, 0, 0])
    return torch.stack(environments, dim=1), torch.stack(factors)


def _normalised(environments: Tensor) -> tuple[Tensor, Tensor]:
    largest = environments.amax(dim=(1, 2), keepdim=True)
    return environments / largest, largest


@torch.inference_mode()
def has_short_memory(point: Canonical, remaining: list[float], tolerance: float) -> bool:
    """Say whether the transfer matrix's gap makes the far side of the ring rank one, within `tolerance`.

    A term of range r meets itself the long way round through N − r sites. So a generic environment, less its
    share of the fixed point, must shrink over these to the tolerance divided by `remaining[r − 1]`, the relative
    size of the terms of range r or more.
    """
    cell, size, bond, _ = point.tensors.shape
    probe = torch.sin(torch.arange(1, bond**2 + 1, dtype=point.tensors.dtype, device=point.tensors.device) ** 2).view(
        bond, bond
    )
    probe.diagonal().sub_(probe.diagonal() @ point.weights[0])
    stacked = tall(point.tensors).contiguous()
    for passed in range(point.sites):
        reach = point.sites - 1 - passed
        if passed % 8 == 0 or reach < len(remaining):
            left = float(probe.abs().max())
            if left <= tolerance or (reach < len(remaining) and left * remaining[reach] > tolerance):
                return left <= tolerance
        matrix = stacked[passed % cell]
        probe = matrix.T @ (probe @ matrix.view(bond, size * bond)).view(-1, bond)
    return False
