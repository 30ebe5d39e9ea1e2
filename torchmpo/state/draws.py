"""Shots of an MPO, drawn site by site from their exact conditional probabilities."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.machine.devices import threads_for
from torchmpo.model.operators import components
from torchmpo.state.transfer import identity, rescaled

BATCH_ENTRIES = 2**20


def mpo_shots(tensors: Any, bases: Any, shots: int, source: torch.Generator) -> tuple[Tensor, float]:
    """Return levels in the order of the tensors, as `bases` are, and the mean negative weight that was left out.

    Sites of several dimensions come as lists.
    """
    sites, levels, bond = len(bases), max(map(len, bases)), max(each.shape[-1] for each in tensors)
    if isinstance(bases, list):
        projectors: Any = [torch.from_numpy(projectors_of(each[None])[0]) for each in bases]
    else:
        projectors = torch.as_tensor(projectors_of(bases), device=tensors.device)
    edge = identity(tensors[0].shape[1], tensors[0])[: 1 if len(tensors) == sites else None]
    drawn, dropped = [], 0.0
    counts = batch_sizes(shots, len(edge) * bond * levels)
    with threads_for(100.0 * counts[0] * len(edge) * bond**2):
        rights = [edge.T]
        for place in range(sites - 1, 0, -1):
            rights.append(rescaled(tensors[place % len(tensors)][0] @ rights[-1])[0])
        for count in counts:
            batch, negative = _draw(tensors, projectors, edge.expand(count, -1, -1), rights[::-1], source)
            drawn.append(batch.cpu())
            dropped += negative / max(shots, 1)
    return torch.cat(drawn), dropped


def projectors_of(bases: np.ndarray) -> np.ndarray:
    """Return the components of the projector on each column of the bases: (N, d, d²)."""
    return components(np.einsum("iux,ivx->ixuv", bases, bases.conj())).real


def batch_sizes(shots: int, entries: int) -> list[int]:
    """Split the shots into batches that stay in the cache, if each shot takes so many entries."""
    batch = max(1, BATCH_ENTRIES // entries)
    return [batch] * (shots // batch) + [shots % batch]


def picked(weights: Tensor, source: torch.Generator) -> Tensor:
    """Return one column for each row, with chances in proportion to the weights."""
    bounds = weights.clamp_min(0).cumsum(1)
    uniforms = torch.rand(len(weights), 1, generator=source, dtype=weights.dtype, device=weights.device)
    return (bounds[:, :-1] <= uniforms * bounds[:, -1:]).sum(1)


def enumerated_shots(chances: Tensor, shape: tuple[int, ...], shots: int, source: torch.Generator) -> np.ndarray:
    """Return levels (shots, N) from the probabilities of all configurations."""
    bounds = chances.double().clamp_min(0).cumsum(0)
    uniforms = torch.rand(shots, generator=source, dtype=bounds.dtype, device=bounds.device)
    outcomes = torch.searchsorted(bounds[:-1], uniforms * bounds[-1], right=True)
    return np.stack(np.unravel_index(outcomes.cpu().numpy(), shape), axis=1)


def _draw(
    tensors: Tensor, projectors: Tensor, rows: Tensor, rights: list[Tensor], source: torch.Generator
) -> tuple[Tensor, float]:
    """Return a batch of levels in the order of the tensors, and the negative weight summed over its shots."""
    count, rank, _ = rows.shape
    levels, negative, shots = [], rows.new_zeros(()), torch.arange(count, device=rows.device)
    for place, (projector, right) in enumerate(zip(projectors, rights, strict=True)):
        matrices = torch.tensordot(projector, tensors[place % len(tensors)], 1)
        weights = rows.flatten(1) @ (matrices @ right).mT.flatten(1).T
        weights = weights / weights.sum(1, keepdim=True)
        negative -= weights.clamp_max(0).sum()
        levels.append(picked(weights, source))
        onward = (rows.flatten(0, 1) @ matrices.transpose(0, 1).flatten(1)).view(
            count, rank, len(matrices), matrices.shape[2]
        )
        rows = rescaled(onward[shots, :, levels[-1]])[0]
    return torch.stack(levels, dim=1), float(negative)
