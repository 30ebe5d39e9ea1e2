"""Product states to start from."""

from numbers import Number
from typing import Any

import numpy as np

from torchmpo.errors import InputError, array, choice
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.lattice import smallest_period
from torchmpo.model.operators import SINGLE_PRECISION, components, is_single, named_operators


def product_components(start: Any, sites: int, local_dim: int) -> np.ndarray:
    """Return the one-site states of the start's smallest period, in the Hermitian basis: (period, d²).

    `start` is one state, or a list that repeats along the site numbers.
    """
    pattern = site_pattern(start, sites)
    vectors = np.stack([components(site_state(state, local_dim)).real for state in pattern])
    vectors = vectors[np.arange(sites) % len(pattern)]
    return vectors[: smallest_period(vectors)]


def site_pattern(start: Any, sites: int) -> list[Any]:
    """Return the one-site states that a product start lists."""
    pattern = [start] if is_single(start) else list(start)
    if len(pattern) > sites:
        raise InputError(f"The initial state lists {len(pattern)} sites, but the lattice has {sites}.")
    return pattern


def site_state(state: Any, local_dim: int) -> np.ndarray:
    """Return the density matrix of a name, a ket, a density matrix or a table such as {"bloch": [0, 0, 0.5]}."""
    axes = named_operators(local_dim)
    if isinstance(state, str):
        directions = [sign + axis for axis in "xyz" for sign in "+-"]
        name = choice("initial state", state, [*directions, "mixed", *map(str, range(local_dim))])
        if name in directions:
            state = np.linalg.eigh(axes[name[1]])[1][:, -1 if name[0] == "+" else 0]
        else:
            state = np.eye(local_dim) / local_dim if name == "mixed" else np.eye(local_dim)[int(name)]
    elif isinstance(state, dict):
        if len(state) != 1:
            raise InputError(f"A state table has one key, bloch, ket or matrix, got {state!r}.")
        ((key, state),) = state.items()
        if choice("kind of state", key, ["bloch", "ket", "matrix"]) == "bloch":
            vector = array("bloch", state)
            if local_dim != 2 or vector.shape != (3,):
                raise InputError(f"bloch must be the three components of a spin-1/2, got {state!r}.")
            state = (np.eye(2) + np.tensordot(vector, [axes[axis] for axis in "xyz"], 1)) / 2
    matrix = array("The initial state", state, complex)
    if matrix.shape in ((local_dim,), (local_dim, 1)) and matrix.any():
        return np.outer(matrix, matrix.conj()) / np.vdot(matrix, matrix).real
    if matrix.shape != (local_dim, local_dim):
        raise InputError(
            f"A site's initial state must be a name, a non-zero ket of {local_dim} entries "
            f"or a {local_dim} x {local_dim} density matrix, got {state!r:.80}."
        )
    return checked_density_matrix(matrix, local_dim, "A site's initial state")


def checked_density_matrix(matrix: np.ndarray, size: int, name: str) -> np.ndarray:
    """Return the matrix with trace 1. It must be a density matrix, to single precision or six digits."""
    if matrix.shape != (size, size):
        raise InputError(f"{name} must be {size} x {size}, got the shape {matrix.shape}.")
    lowest, trace, slack = np.linalg.eigvalsh(matrix)[0], np.trace(matrix).real, SINGLE_PRECISION * size
    if np.abs(matrix - matrix.conj().T).max() > slack or lowest < -slack or abs(trace - 1) > slack:
        raise InputError(
            f"{name} must be Hermitian and positive with trace 1, "
            f"got the trace {trace:g} and the lowest eigenvalue {lowest:g}."
        )
    return matrix / trace


def product_pattern(start: Any, lattice: InfiniteLattice, local_dim: int) -> np.ndarray:
    """Return the one-site states of a start on an infinite lattice: (rows, columns, basis, d²).

    `start` is one state, a list that repeats along x, or a list of such rows that repeats along y.
    A crystal also takes a list of such layers, which is then the first axis.
    """

    def is_row(entry: Any) -> bool:
        return isinstance(entry, list | tuple) and not any(isinstance(each, Number | list | tuple) for each in entry)

    def is_layer(entry: Any) -> bool:
        return isinstance(entry, list | tuple) and bool(entry) and all(map(is_row, entry))

    has_layers = isinstance(start, list | tuple) and bool(start) and all(map(is_layer, start))
    layers = start if has_layers else [start if is_layer(start) else [[start] if is_single(start) else start]]
    return lattice.pattern("The initial state", layers, lambda state: components(site_state(state, local_dim)).real)
