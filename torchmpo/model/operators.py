"""One-site operators by name or as matrices, and the Hermitian basis in which states are stored."""

import functools
import math
import re
from typing import Any

import numpy as np
from scipy import sparse

from torchmpo import limits
from torchmpo.errors import InputError, array, tidy, unknown

SINGLE_PRECISION = 1e-6  # how well an entry is known that was a float32, or was written with six digits


@functools.cache
def named_operators(local_dim: int) -> dict[str, np.ndarray]:
    """Return the operators that have a name. x, y, z are Pauli matrices for two levels, else spin matrices."""
    spin = (local_dim - 1) / 2
    projection = spin - np.arange(local_dim)
    raising = np.diag(np.sqrt(spin * (spin + 1) - projection[1:] * (projection[1:] + 1)), 1)
    x, y, z = (raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(projection)
    scale = 2 if local_dim == 2 else 1
    annihilation = np.diag(np.sqrt(np.arange(1, local_dim)), 1)
    table = {"x": scale * x, "y": scale * y, "z": scale * z, "+": raising, "-": raising.T}
    table |= {"+x": z - 1j * y, "-x": z + 1j * y, "id": np.eye(local_dim)}
    table |= {"a": annihilation, "adag": annihilation.T, "num": np.diag(np.arange(local_dim))}
    if local_dim == 2:
        table["n"] = np.diag([1, 0])
    return {name: matrix.astype(complex) for name, matrix in table.items()}


def operator(op: Any, local_dim: int) -> np.ndarray:
    """Return the d x d matrix of a name, of a transition such as "|0><2|", or of an array or QuTiP operator.

    >>> operator("-", 2).real
    array([[0., 0.],
           [1., 0.]])
    """
    if not isinstance(op, str):
        matrix = array("operator", op, complex)
        if matrix.shape != (local_dim, local_dim):
            raise InputError(f"A one-site operator must be {local_dim} x {local_dim}, got the shape {matrix.shape}.")
        return matrix
    names = named_operators(local_dim)
    if tidy(op) in names:
        return names[tidy(op)].copy()
    levels = re.fullmatch(r"\|(\d+)><(\d+)\|", tidy(op))
    if not levels or max(map(int, levels.groups())) >= local_dim:
        raise unknown("operator", op, [*names, f"|0><{local_dim - 1}|"])
    return np.outer(*np.eye(local_dim, dtype=complex)[list(map(int, levels.groups()))])


def is_single(value: Any) -> bool:
    """Say whether `value` is one name, vector or matrix, as opposed to a list of them."""
    if not isinstance(value, list | tuple):
        return True

    def is_number(entry: Any) -> bool:
        return isinstance(entry, int | float | complex | np.number)

    def is_row(entry: Any) -> bool:
        return isinstance(entry, list | tuple) and all(is_number(each) or isinstance(each, str) for each in entry)

    return all(map(is_number, value)) or all(map(is_row, value))


def product_operator(op: Any, local_dim: int) -> tuple[np.ndarray, int]:
    """Return the matrix of a list of one-site operators, or of one d^n x d^n matrix, and its site count n."""
    if isinstance(op, str):
        return operator(op, local_dim), 1
    if not is_single(op):
        _require_few_states(len(op), local_dim)
        return functools.reduce(np.kron, (operator(factor, local_dim) for factor in op)), len(op)
    matrix = array("operator", op, complex)
    sites = round(math.log(len(matrix), local_dim)) if matrix.ndim == 2 and matrix.size else 0
    if sites and matrix.shape == (local_dim**sites,) * 2:
        _require_few_states(sites, local_dim)
        return matrix, sites
    raise InputError(f"An operator on n sites must be {local_dim}^n x {local_dim}^n, got the shape {matrix.shape}.")


@functools.cache
def hermitian_basis(local_dim: int) -> np.ndarray:
    """Return d² orthonormal Hermitian matrices, the identity first: (1, X, Y, Z)/√2 for two levels."""
    return sparse_basis(local_dim).toarray().reshape(-1, local_dim, local_dim)


@functools.cache
def sparse_basis(local_dim: int) -> sparse.csr_array:
    """Return the `hermitian_basis` with one row for each matrix. A mode's would be too large otherwise."""
    diagonal = np.arange(local_dim) * (local_dim + 1)
    rows = [(diagonal, np.ones(local_dim))]
    for low, high in zip(*np.triu_indices(local_dim, 1), strict=True):
        places = np.array([low * local_dim + high, high * local_dim + low])
        rows += [(places, np.ones(2)), (places, np.array([-1j, 1j]))]
    rows += [(diagonal[: level + 1], np.append(np.ones(level), -level)) for level in range(1, local_dim)]
    entries = np.concatenate([each.astype(complex) / np.linalg.norm(each) for _, each in rows])
    starts = np.cumsum([0, *(len(each) for each, _ in rows)])
    return sparse.csr_array((entries, np.concatenate([each for each, _ in rows]), starts))


def components(matrix: np.ndarray) -> np.ndarray:
    """Return tr(B_s M) for every matrix B_s of the Hermitian basis. Shapes: (..., d, d) to (..., d²)."""
    if (levels := matrix.shape[-1]) <= limits.LOCAL_DIM:
        return np.einsum("suv,...vu->...s", hermitian_basis(levels), matrix)
    return (matrix.reshape(-1, levels**2) @ sparse_basis(levels).conj().T).reshape(*matrix.shape[:-2], -1)


def _require_few_states(sites: int, local_dim: int) -> None:
    if sites > 2 and local_dim**sites > limits.TERM_STATES:
        raise InputError(
            f"A matrix on {sites} sites has d^n over the limit of {limits.TERM_STATES}. "
            "A term or a jump may be a list of one-site operators of any length."
        )


def is_ladder(matrix: np.ndarray) -> bool:
    """Say whether a one-site operator makes or takes bosons."""
    named = named_operators(len(matrix))
    ladders = named["a"], named["adag"], named["a"] + named["adag"]
    return len(matrix) > 2 and any(is_multiple(matrix, each) for each in ladders)


def is_multiple(matrix: np.ndarray, other: np.ndarray) -> bool:
    return bool(abs(np.vdot(matrix, other)) > (1 - SINGLE_PRECISION) * np.linalg.norm(matrix) * np.linalg.norm(other))
