"""Expectation values, by exact contraction of the state. Nothing here samples, and nothing costs N² on a ring."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchmpo.errors import InputError, array, integer
from torchmpo.machine.memory import require_memory
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.traced import traced


def expectation(state: PeriodicMPO, operators: Mapping[int, Any]) -> float | complex:
    """Return ⟨Π_i op_i⟩ for a mapping from sites to operators. It is complex only if an operator is not Hermitian.

    >>> import torchmpo as tm
    >>> neel = tm.PeriodicMPO.product_state(tm.Ring(4), ["+z", "-z"], bond_dim=1)
    >>> round(expectation(neel, {0: "z", 3: "z"}), 12)
    -1.0
    """
    chain = traced(state)
    vectors = [chain.vector(op) for op in operators.values()]
    value = chain.product(dict(zip(_checked_sites(state, list(operators)), vectors, strict=True)))
    return value if any(vector.is_complex() for vector in vectors) else value.real


def profile(state: PeriodicMPO, op: Any) -> np.ndarray:
    """Return ⟨op_i⟩ for every site: shape (N,)."""
    return np.tile(traced(state).profile(op).cpu().numpy(), state.lattice.sites // state.unit_cell)


def magnetization(state: PeriodicMPO, op: Any) -> float | complex:
    """Return the site average of ⟨op_i⟩."""
    return traced(state).profile(op).mean().item()


def correlator(
    state: PeriodicMPO, first: Any, second: Any, displacement: int | Sequence[int] = 1, *, connected: bool = True
) -> float | complex:
    """Return ⟨a_i b_j⟩ − ⟨a_i⟩⟨b_j⟩, averaged over the pairs with j lying `displacement` = dx or (dx, dy) from i."""
    chain = traced(state)
    weights = torch.outer(chain.vector(first), chain.vector(second))
    return (weights * chain.pair_moments(displacement, connected)).sum().item()


def structure_factor(state: PeriodicMPO, op: Any, wave_vector: float | Sequence[float]) -> float:
    """Return (1/N²) Σ_ij e^{iq(r_i − r_j)} ⟨op_i† op_j⟩ at q or (qx, qy)."""
    vector, axes = np.atleast_1d(array("wave_vector", wave_vector)), state.lattice.positions.shape[1]
    if vector.shape != (axes,):
        raise InputError(f"wave_vector must have {axes} components on this lattice, got {wave_vector!r}.")
    return float(traced(state).structure_factors(op, vector[None])[0])


def reduced_density_matrix(state: PeriodicMPO, sites: Sequence[int]) -> np.ndarray:
    """Return the density matrix of `sites`, in the order given: shape (d^n, d^n)."""
    chosen = _checked_sites(state, sites)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"sites must be distinct, and at least one, got {chosen}.")
    entries = float(state.local_dim) ** min(2 * len(chosen), 200)
    require_memory(64 * entries, f"The density matrix of {len(chosen)} sites", "Ask for fewer sites.")
    return traced(state).reduced(chosen).cpu().numpy()


def _checked_sites(state: PeriodicMPO, sites: Sequence[int]) -> list[int]:
    return [integer("A site", site, 0, state.lattice.sites - 1) for site in sites]
