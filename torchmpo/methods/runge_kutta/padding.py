"""Fill the unused bond states with those that a short-time expansion of exp(tL) needs first.

A product state padded with zeros is a singular point: it can change one site at a time only, so correlations never
grow. Here each new bond state is reached from older ones alone. The tensors stay block triangular with a nilpotent
new block, which leaves ρ exactly as it was, and no random number is drawn.
"""

import torch
from torch import Tensor

from torchmpo.model.lattice import is_open
from torchmpo.state.gauge import canonical
from torchmpo.state.transfer import (
    apply_onsite,
    bond_limits,
    bond_masks,
    bonds_in_use,
    from_tall,
    identity,
    tall,
    times_left,
)

FIRST_ORDER = 0.3  # the strongest coupling, times the short time
HIGHER_ORDER = 0.1  # weight of one-site changes that the couplings do not make themselves
TILT = 0.3  # the share of a generic direction in each new bond state of an open chain


def fill_bonds(tensors: Tensor, sites: int, channels: Tensor, coupling_ahead: Tensor) -> Tensor:
    """Return tensors of the same ρ, up to a factor, in which every bond state is in use.

    `coupling_ahead[i, a]` says how strongly the site a to the left of i couples to the sites right of i, at most 1.
    """
    cell, size, bond, _ = tensors.shape
    used, wanted = bonds_in_use(tensors), bond_limits(tensors.shape, sites)
    if used == wanted:
        return tensors
    point = canonical(tensors, sites, used)
    stacked, amplitudes = tall(point.tensors).clone(), point.weights.sqrt()
    unit = identity(size, tensors)
    operators = torch.cat([channels, HIGHER_ORDER * unit[1:, :, None] * unit[0]])
    while used != wanted:
        rows = torch.diag_embed(bond_masks(used, tensors).repeat_interleave(size, dim=1))
        free = rows - stacked @ stacked.mT
        demand = free @ _demand(from_tall(stacked), amplitudes, operators, coupling_ahead[:, :bond]) @ free
        largest = demand.amax(dim=(1, 2), keepdim=True).clamp_min(1e-30)
        # Taken directions sink to −1; among the rest, older bond states break the ties.
        ties = free / torch.arange(1, bond * size + 1, dtype=free.dtype, device=free.device) @ free
        values, vectors = torch.linalg.eigh(demand / largest + 1e-9 * ties + free - identity(bond * size, free))
        before = list(used)
        for site in range(cell):
            right = (site + 1) % cell
            old = before[right]
            count = min(1 + old // 8, wanted[right] - old, size * before[site] - old)
            if count > 0:
                chosen = rows[site] @ vectors[site, :, -count:].flip(1)
                stacked[site, :, old : old + count] = _tilted(chosen, free[site]) if is_open(cell, sites) else chosen
                amplitudes[right, old : old + count] = (values[site, -count:].flip(0).abs() * largest[site, 0]).sqrt()
                used[right] += count
    return from_tall(stacked).contiguous()


def _tilted(states: Tensor, free: Tensor) -> Tensor:
    """Turn new bond states a little towards every free direction, and keep them orthonormal.

    On an open chain each bond has few states of its own. One that a symmetry keeps orthogonal to what the dynamics
    needs would never fill, whereas any overlap lets it turn.
    """
    generic = torch.arange(1, states.numel() + 1, device=states.device).to(states).square().sin().view_as(states)
    return torch.linalg.qr(states + TILT * torch.nn.functional.normalize(free @ generic, dim=0)).Q


def _demand(tensors: Tensor, amplitudes: Tensor, operators: Tensor, coupling_ahead: Tensor) -> Tensor:
    """Return the density matrix, on each bond and site, of the left halves of the pair terms: (D, χq, χq)."""
    halves = tall(apply_onsite(operators, tensors[:, None]))
    demand = halves.new_zeros(len(tensors), halves.shape[2], halves.shape[2])
    for strengths in coupling_ahead.T:
        weighted = halves * amplitudes.roll(-1, 0)[:, None, None] * (FIRST_ORDER * strengths)[:, None, None, None]
        columns = weighted.transpose(1, 2).flatten(2)
        demand += columns @ columns.mT
        halves = times_left((tall(tensors).mT[:, None] @ halves).roll(1, 0), tensors)
    return demand
