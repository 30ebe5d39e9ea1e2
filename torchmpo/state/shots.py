"""Measurement records, drawn site by site from their exact conditional probabilities."""

import secrets
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.errors import AccuracyWarning, InputError, integer
from torchmpo.machine.devices import threads_for
from torchmpo.machine.memory import require_memory
from torchmpo.model.operators import components, is_single, operator
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import identity, rescaled, trimmed

BATCH_ENTRIES = 2**20
ROUNDING = 1e-6  # a negative weight below this is the arithmetic's


def sample(state: PeriodicMPO, shots: int, basis: Any = "z", seed: int | None = None) -> np.ndarray:
    """Return the level found on each site in independent measurements of ρ: (shots, N).

    `basis` is one basis or a list that repeats along the sites: "x", "y", "z" or a Hermitian matrix, whose largest
    eigenvalue is level 0; or a unitary matrix, whose columns are the levels. An `AccuracyWarning` reports the weight
    of any negative probabilities, which are dropped.

    >>> import torchmpo as tm
    >>> sample(tm.PeriodicMPO.product_state(tm.Chain(3), ["+z", "-x"], bond_dim=1), 2, ["z", "x"])
    array([[0, 1, 0],
           [0, 1, 0]])
    """
    shots, sites = integer("shots", shots, 0, limits.SAMPLES), state.lattice.sites
    require_memory(16.0 * shots * sites, f"A record of {shots} shots", "Draw them in several calls.")
    tensors, order = trimmed(state.tensors.detach().double()), np.arange(sites) if state.path is None else state.path
    projectors = torch.as_tensor(projectors_of(basis, sites, state.local_dim)[order], device=tensors.device)
    source = torch.Generator(tensors.device)
    source.manual_seed(secrets.randbits(63) if seed is None else integer("seed", seed, 0, 2**63 - 1))
    edge = identity(tensors.shape[-1], tensors)[: 1 if state.unit_cell == sites else None]
    batch, levels, dropped = max(1, BATCH_ENTRIES // (edge.numel() * state.local_dim)), [], 0.0
    with threads_for(100.0 * min(shots, batch) * edge.numel() * tensors.shape[-1]):
        rights = [edge.T]
        for place in range(sites - 1, 0, -1):
            rights.append(rescaled(tensors[place % len(tensors), 0] @ rights[-1])[0])
        for count in [batch] * (shots // batch) + [shots % batch]:
            drawn, negative = _draw(tensors, projectors, edge.expand(count, -1, -1), rights[::-1], source)
            levels.append(drawn.cpu())
            dropped += negative / max(shots, 1)
    if dropped > ROUNDING:
        message = f"ρ is not quite positive: the shots leave out negative probabilities of {dropped:.1e} in all."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return torch.cat(levels).numpy()[:, np.argsort(order)]


def projectors_of(basis: Any, sites: int, local_dim: int) -> np.ndarray:
    """Return the components of each site's projectors: (N, d, d²)."""
    is_word = isinstance(basis, str) and len(basis) > 1 and set(basis.lower()) <= set("xyz")
    pattern = list(basis) if is_word or not is_single(basis) else [basis]
    if len(pattern) > sites:
        raise InputError(f"basis lists {len(pattern)} sites, but the lattice has {sites}.")
    bases = []
    for each in pattern:
        matrix = operator(each, local_dim)
        if np.allclose(matrix, matrix.conj().T, atol=1e-6):
            diagonal = not np.triu(matrix, 1).any() and isinstance(each, str)  # "num" and "n" measure the levels too
            matrix = np.eye(local_dim) if diagonal else np.linalg.eigh(matrix)[1][:, ::-1]
        elif not np.allclose(matrix.conj().T @ matrix, np.eye(local_dim), atol=1e-5):
            raise InputError(f"A basis is a Hermitian operator or a unitary matrix, got {each!r:.80}.")
        bases.append(components(np.einsum("ux,vx->xuv", matrix, matrix.conj())).real)
    return np.array(bases)[np.arange(sites) % len(bases)]


def _draw(
    tensors: Tensor, projectors: Tensor, rows: Tensor, rights: list[Tensor], source: torch.Generator
) -> tuple[Tensor, float]:
    """Return a batch of levels in the order of the tensors, and the negative weight summed over its shots."""
    count, rank, bond = rows.shape
    levels, negative, shots = [], rows.new_zeros(()), torch.arange(count, device=rows.device)
    for place, (projector, right) in enumerate(zip(projectors, rights, strict=True)):
        matrices = torch.tensordot(projector, tensors[place % len(tensors)], 1)
        weights = rows.flatten(1) @ (matrices @ right).mT.flatten(1).T
        weights = weights / weights.sum(1, keepdim=True)
        negative -= weights.clamp_max(0).sum()
        bounds = weights.clamp_min(0).cumsum(1)
        uniforms = torch.rand(count, 1, generator=source, dtype=rows.dtype, device=rows.device)
        levels.append((bounds[:, :-1] <= uniforms * bounds[:, -1:]).sum(1))
        onward = (rows.flatten(0, 1) @ matrices.transpose(0, 1).flatten(1)).view(count, rank, len(matrices), bond)
        rows = rescaled(onward[shots, :, levels[-1]])[0]
    return torch.stack(levels, dim=1), float(negative)
