"""Coupling strengths between pairs of sites: power laws and checked matrices."""

import math
from typing import Any

import numpy as np

from torchmpo.errors import InputError, array, flag, number
from torchmpo.model.lattice import Lattice
from torchmpo.model.operators import SINGLE_PRECISION

ROUNDING = 1 + 1e-9


def power_law(
    lattice: Lattice, alpha: float | None, cutoff: float | None, kac: bool, rows: int | None = None
) -> tuple[np.ndarray, float]:
    """Return 1/d^alpha from the sites of one period to all, and the share of it that the cutoff dropped.

    No alpha, or an infinite one, means nearest neighbours. The Kac factor is (1/N) Σ_{i≠j} d_ij^−α over all
    pairs, so a cutoff leaves the couplings that it keeps as they were. Shape (period or `rows`, N).
    """
    alpha = math.inf if alpha is None else number("alpha", alpha, zero=True, infinite=True)
    distances = lattice.distances(rows or lattice.period)
    apart = distances > 0
    if math.isinf(alpha):
        couplings = (apart & (distances <= lattice.spacing * ROUNDING)).astype(float)
    else:
        couplings = array("1/d^alpha", apart * np.where(apart, distances, 1.0) ** -alpha)
    if flag("kac", kac) and couplings.any():
        couplings /= couplings.sum() / len(couplings)
    return cut(couplings, lattice, cutoff)


def cut(couplings: np.ndarray, lattice: Lattice, cutoff: float | None) -> tuple[np.ndarray, float]:
    """Return the couplings with d ≤ cutoff, and the share of Σ|J| that lay beyond."""
    if cutoff is None or not couplings.any():
        return couplings, 0.0
    reach = number("cutoff", cutoff, infinite=True) * ROUNDING
    kept = couplings * (lattice.distances(len(couplings)) <= reach)
    if not kept.any():
        raise InputError(f"cutoff = {cutoff:g} drops every pair: the closest sites are {lattice.spacing:g} apart.")
    return kept, float(1 - np.abs(kept).sum() / np.abs(couplings).sum())


def coupling_matrix(matrix: Any, sites: int) -> np.ndarray:
    """Return the symmetric N x N matrix J, given as such or as one triangle."""
    couplings = _square("matrix", matrix, sites, float)
    for site in np.flatnonzero(np.diag(couplings)):
        raise InputError(f"matrix[{site}, {site}] must be 0: a site has no coupling to itself. Add a field for that.")
    if not np.tril(couplings).any() or not np.triu(couplings).any():
        return couplings + couplings.T
    return _hermitian(couplings, "symmetric, or one triangle")


def rate_matrix(matrix: Any, sites: int) -> np.ndarray:
    """Return Γ_ij, which must be Hermitian and positive semidefinite within the precision of its entries."""
    rates = _hermitian(_square("matrix", matrix, sites, complex), "Hermitian")
    values, vectors = np.linalg.eigh(rates)
    if values[0] < -_precision(rates) * math.sqrt(4 * sites):
        mode = vectors[:, 0]
        row, column = np.unravel_index((mode.conj()[:, None] * rates * mode).real.argmin(), rates.shape)
        raise InputError(
            f"The decay matrix is not positive: it has the eigenvalue {values[0]:.3g}, a negative rate. "
            f"matrix[{row}, {column}] = {np.real_if_close(rates[row, column]):g} contributes most."
        )
    is_positive = values[0] >= -1e-10 * np.abs(values).max()
    return rates if is_positive else vectors * values.clip(0) @ vectors.conj().T


def _square(name: str, matrix: Any, sites: int, dtype: type) -> np.ndarray:
    result = array(name, matrix, dtype)
    if result.shape != (sites, sites):
        raise InputError(f"{name} must be {sites} x {sites}, one row for each site, got the shape {result.shape}.")
    return result


def _precision(matrix: np.ndarray) -> float:
    """Return how far an entry may be off: by six digits, or by the sixth decimal if none has more."""
    largest, millionths = float(np.abs(matrix).max()), matrix * 1e6
    rounded = largest > 1e-3 and np.abs(millionths - millionths.round()).max() < 1e-6
    return max(5 * SINGLE_PRECISION * largest, 5e-7 * rounded)


def _hermitian(matrix: np.ndarray, expected: str) -> np.ndarray:
    for row, column in np.argwhere(np.abs(matrix - matrix.conj().T) > 2.1 * _precision(matrix)):
        first, second = np.real_if_close(matrix[[row, column], [column, row]])
        raise InputError(
            f"matrix must be {expected}, but matrix[{row}, {column}] = {first:g} "
            f"and matrix[{column}, {row}] = {second:g}."
        )
    return (matrix + matrix.conj().T) / 2
