"""Coupling strengths between pairs of sites: power laws, functions of the displacement, and checked matrices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import InputError, array, flag, number
from torchmpo.model.lattice import Lattice
from torchmpo.model.operators import SINGLE_PRECISION

ROUNDING = 1 + 1e-9


class PowerLaw(NamedTuple):
    """1/d^alpha up to `cutoff`. An infinite alpha means nearest neighbours."""

    alpha: float
    cutoff: float
    kac: bool

    @classmethod
    def of(cls, alpha: Any, cutoff: Any, kac: Any) -> "PowerLaw":
        """Check the arguments of `add_coupling`."""
        return cls(
            math.inf if alpha is None else number("alpha", alpha, zero=True, infinite=True),
            math.inf if cutoff is None else number("cutoff", cutoff, infinite=True),
            flag("kac", kac),
        )

    def reach(self, spacing: float) -> float:
        """Return the largest distance of a coupled pair."""
        if self.cutoff * ROUNDING < spacing < math.inf:
            raise InputError(f"cutoff = {self.cutoff:g} drops every pair: the closest sites are {spacing:g} apart.")
        return (spacing if math.isinf(self.alpha) else self.cutoff) * ROUNDING

    def at(self, distances: np.ndarray) -> np.ndarray:
        """Return the coupling at distances within the reach, without the Kac factor."""
        return np.ones_like(distances) if math.isinf(self.alpha) else array("1/d^alpha", distances**-self.alpha)


class Tabulated(NamedTuple):
    """A function on an infinite lattice: the `couplings` from the sites `origins` of the basis to `partners` ahead.

    Far ones fade out of the table. `rests` has what is missing from each site's sum, over both directions.
    """

    origins: np.ndarray
    partners: np.ndarray
    couplings: np.ndarray
    rests: np.ndarray

    @property
    def kac(self) -> bool:
        return False


def evaluated(function: Callable[[np.ndarray], Any], displacements: np.ndarray) -> np.ndarray:
    """Return a user's function at each row of (P, axes). It is called once for each distinct one."""
    distinct, which = np.unique(displacements.astype(float) + 0, axis=0, return_inverse=True)
    returned = [function(each) for each in distinct]
    if any(getattr(each, "requires_grad", False) for each in returned):
        raise InputError("A coupling by a function has no gradient. Detach it, or on a finite lattice give its matrix.")
    values = array("The function of a coupling", returned)
    if values.size != len(distinct):
        raise InputError(f"The function of a coupling must return one number, got the shape {values.shape[1:]}.")
    return values.ravel()[which.ravel()]


def by_function(
    lattice: Lattice, function: Callable[[np.ndarray], Any], cutoff: float, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs that start on the first `rows` sites, and their couplings.

    A pair that lies half way round a periodic side gets the mean over its nearest images.
    """
    pairs = lattice.pairs_within(PowerLaw(0, cutoff, False).reach(lattice.spacing), rows)[0]
    pairs = pairs[lattice.ahead(pairs) > 0]
    images = [lattice.displacements(pairs)]
    for axis in np.flatnonzero(lattice.periodic):
        is_either = (2 * np.abs(images[0]) == lattice.shape[axis]) & (np.arange(len(lattice.shape)) == axis)
        images += [np.where(is_either, -each, each) for each in images]
    return pairs, evaluated(function, np.concatenate(images)).reshape(len(images), -1).mean(0)


def power_law(lattice: Lattice, law: PowerLaw, rows: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the coupled pairs that start on the first `rows` sites, their couplings, and the share beyond the cutoff.

    The Kac factor is (1/N) Σ_{i≠j} d_ij^−α over all pairs, so a cutoff leaves the couplings that it keeps as they were.
    """
    pairs, distances = lattice.pairs_within(law.reach(lattice.spacing), rows)
    couplings = law.at(distances)
    kept = total = couplings.sum()
    if math.isfinite(law.alpha) and math.isfinite(law.cutoff):
        total = max(kept, _sum_over_all_pairs(lattice, law, rows))
    if law.kac and total:
        couplings = couplings * rows / total
    dropped = float(1 - kept / total) if total else 0.0
    return pairs, couplings, dropped * (dropped > 1e-14)


def _sum_over_all_pairs(lattice: Lattice, law: PowerLaw, rows: int) -> float:
    if not lattice.is_grid:
        return float(law.at(lattice.pairs_within(math.inf, rows)[1]).sum())
    # On a grid the distances from one corner are all that occur, each as often as it fits.
    counts: Any = 1.0
    for steps, side, wraps in zip(lattice.coordinates.T, lattice.shape, lattice.periodic, strict=True):
        counts = counts * (np.full(len(steps), side) if wraps else (side - steps) * (1 + (steps > 0)))
    return float(counts[1:] @ law.at(lattice.distances(1)[0, 1:])) * rows / lattice.sites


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
