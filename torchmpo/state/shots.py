"""Measurement records of any state."""

import secrets
import warnings
from typing import Any

import numpy as np
import torch

from torchmpo import limits
from torchmpo.errors import AccuracyWarning, InputError, choice, integer
from torchmpo.machine.memory import require_memory
from torchmpo.model.levels import Levels
from torchmpo.model.operators import SINGLE_PRECISION, is_single, named_operators, operator
from torchmpo.state.base import State, reads_state

ROUNDING = 1e-6  # a negative weight below this is the arithmetic's


@reads_state
def sample(
    state: State, shots: int, basis: Any = "z", seed: int | None = None, *, basis_is: str | None = None
) -> np.ndarray:
    """Return the level found on each site in independent measurements of ρ: (shots, N).

    `basis` is one basis or a list that repeats along the sites. A basis is "x", "y", "z" or a matrix.
    With `basis_is="observable"` a matrix is Hermitian, and its largest eigenvalue is level 0. With
    `basis_is="unitary"` its columns are the levels. A matrix that could be either gets a warning without the keyword.
    An `AccuracyWarning` also reports the weight of any negative probabilities, which are dropped.

    >>> import torchmpo as tm
    >>> sample(tm.PeriodicMPO.product_state(tm.Chain(3), ["+z", "-x"], bond_dim=1), 2, ["z", "x"])
    array([[0, 1, 0],
           [0, 1, 0]])
    """
    shots, sites = integer("shots", shots, 0, limits.SAMPLES), state.lattice.sites
    integer("shots × sites", shots * sites, 0, limits.SHOT_ENTRIES)
    require_memory(16.0 * shots * sites, f"A record of {shots} shots", "Draw them in several calls.")
    bases, source = bases_of(basis, sites, state.local_dim, basis_is), torch.Generator(state.device)
    source.manual_seed(secrets.randbits(63) if seed is None else integer("seed", seed, 0, 2**63 - 1))
    levels, dropped = state.draw(shots, bases, source)
    if dropped > ROUNDING:
        message = f"ρ is not quite positive: the shots leave out negative probabilities of {dropped:.1e} in all."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return levels


def bases_of(basis: Any, sites: int, local_dim: int, basis_is: str | None = None) -> Any:
    """Return a unitary for each site, whose columns are the levels: (N, d, d), or a list for several dimensions."""
    reading = basis_is if basis_is is None else choice("basis_is", basis_is, ["observable", "unitary"])
    is_word = isinstance(basis, str) and len(basis) > 1 and set(basis.lower()) <= set("xyz")
    pattern = list(basis) if is_word or not is_single(basis) else [basis]
    if len(pattern) > sites:
        raise InputError(f"basis lists {len(pattern)} sites, but the lattice has {sites}.")
    if isinstance(local_dim, Levels):
        return [_columns(pattern[site % len(pattern)], size, reading) for site, size in enumerate(local_dim)]
    bases = np.array([_columns(each, local_dim, reading) for each in pattern], dtype=complex)
    return bases[np.arange(sites) % len(bases)]


def _columns(given: Any, local_dim: int, reading: str | None) -> np.ndarray:
    matrix, unit, is_name = operator(given, local_dim), np.eye(local_dim), isinstance(given, str)
    is_hermitian = np.abs(matrix - matrix.conj().T).max() <= 2 * SINGLE_PRECISION * np.abs(matrix).max()
    is_unitary = np.allclose(matrix.conj().T @ matrix, unit, atol=1e-5)
    if not is_name and (reading == "unitary" or not is_hermitian):
        if not is_unitary or reading == "observable":
            expected = {"unitary": "a unitary matrix", "observable": "a Hermitian operator"}
            raise InputError(
                f"A basis is {expected.get(reading or '', ' or '.join(reversed(expected.values())))}, "
                f"got {given!r:.80}."
            )
        return matrix
    if not is_hermitian:
        raise InputError(f"A basis is a Hermitian operator or a unitary matrix, got {given!r}.")
    values, vectors = np.linalg.eigh(matrix)
    if is_name and not np.triu(matrix, 1).any():  # "num" and "n" measure the levels too
        return unit
    if np.ptp(values) <= 2 * SINGLE_PRECISION * np.abs(values).max():  # as an observable it would tell nothing
        return unit
    vectors, is_pauli = (
        vectors[:, ::-1],
        any(np.allclose(matrix, named_operators(2)[a]) for a in "xyz" * (local_dim == 2)),
    )
    differs = not np.allclose(np.abs(vectors.conj().T @ matrix), unit, atol=1e-5)
    if reading is None and is_unitary and differs and not is_pauli:
        warnings.warn(
            "The basis is both Hermitian and unitary, and the two readings differ. It is measured as an observable. "
            'Say which is meant, by basis_is="unitary" or basis_is="observable".',
            AccuracyWarning,
            stacklevel=6,
        )
    return vectors
