"""The sequential Metropolis sweep, over a batch of chains at once."""

import torch
from torch import Tensor

from torchmpo.estimators.sampling.products import RESCALE_EVERY, Amplitudes, normalised


def sweep(amplitudes: Amplitudes, states: Tensor, uniforms: Tensor, proposal: str) -> Tensor:
    """Update each site in turn, in place, leaving |ρ(x)|² invariant. Nothing here waits for the device.

    One product gives the amplitudes of all q local states. "uniform" proposes any of them and accepts with
    min(1, |q′/q|²); "heat-bath" proposes each with its own probability, and so always accepts.
    Returns the number of accepted proposals. Shapes: states, uniforms (N, n).
    """
    sites, size = amplitudes.sites, amplitudes.matrices.shape[1]
    # At rank one a ring is swept in two halves, since the second must see what the first changed across the seam.
    for begin, end in ((0, sites // 2), (sites // 2, sites)) if amplitudes.memory else ((0, sites),):
        left, rights = amplitudes.rows_around(states, begin, end)
        for site in range(begin, end):
            candidates = amplitudes.candidates(left, site)
            values = amplitudes.alternatives(left, rights.pop(), site, candidates)
            states[site] = chosen = _choose((values * values.conj()).real, states[site], uniforms[site], proposal)
            left = amplitudes.onward(left, site, chosen, candidates)
            left = normalised(left) if site % RESCALE_EVERY == 0 else left
    if proposal == "heat-bath":
        return states.new_full((), states.numel())
    return (states == (uniforms * size).long()).sum()


def _choose(weights: Tensor, current: Tensor, uniforms: Tensor, proposal: str) -> Tensor:
    size = weights.shape[1]
    if proposal == "heat-bath":
        cumulative = weights.cumsum(1)
        return (cumulative[:, :-1] <= uniforms[:, None] * cumulative[:, -1:]).sum(1)
    # The whole part of q·u is the proposal, and its fraction an independent uniform number.
    proposed = (uniforms * size).long().clamp_max(size - 1)
    old, new = weights.gather(1, torch.stack([current, proposed], dim=1)).unbind(1)
    return torch.where((uniforms * size - proposed) * old < new, proposed, current)
