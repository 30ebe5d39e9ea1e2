"""Where a term acts, and the period of that pattern."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from torchmpo.errors import InputError, array, integer
from torchmpo.model.factored import Factored
from torchmpo.model.lattice import Lattice, alike, divisors
from torchmpo.model.levels import per_site


def placed(
    lattice: Lattice, width: int, sites: Any, offsets: Any, factor: np.ndarray, profile: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sites (placements, width) and weights of a term. Site factors go by its first offset."""
    count = lattice.sites
    weights = np.ones(count)
    for name, values in (("strength or rate", factor), ("profile", 1.0 if profile is None else profile)):
        values = array(name, values)
        if values.shape not in ((), (count,)):
            raise InputError(f"{name} must be one number, or one for each of {count} sites, got {values.shape}.")
        weights = weights * values
    if sites is not None and offsets is not None:
        raise InputError("Give sites for one placement or offsets for one at every site, not both.")
    given = sites if sites is not None else offsets if offsets is not None else range(width)
    listed = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    if len(listed) != width:
        raise InputError(f"An operator on {width} sites needs {width} sites or offsets, got {given!r}.")
    if sites is None:
        places = np.stack([lattice.shifted(offset) for offset in listed], axis=1)
        places = places[(places >= 0).all(axis=1)]
    else:
        places = np.array([[integer("sites", site, 0, count - 1) for site in listed]])
    if not len(places) or len(set(places[0])) < width:
        raise InputError(f"The sites or offsets {listed} do not give {width} distinct sites on {lattice}.")
    return places, weights[places[:, 0]]


def reduce_placements(
    sites: np.ndarray, weights: np.ndarray, count: int, step: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Find the smallest multiple of `step` whose shift leaves the placements as they are; list only one period."""
    sites, weights = sites[weights != 0], weights[weights != 0]

    def in_order(shift: int) -> tuple[np.ndarray, np.ndarray]:
        moved = (sites + shift) % count
        order = np.lexsort(moved.T)
        return moved[order], weights[order]

    def is_symmetry(shift: int) -> bool:
        moved, moved_weights = in_order(shift)
        return np.array_equal(moved, reference) and alike(moved_weights, reference_weights)

    reference, reference_weights = in_order(0)
    period = next(size for size in divisors(count) if size == count or (size % step == 0 and is_symmetry(size)))
    first = sites[:, 0] < period
    return sites[first], weights[first], period


def embedded(matrix: Any, sites: Any, count: int, size: Any) -> sparse.csr_array:
    """Return a matrix on some of `count` sites as one on all. Entries at the level of rounding are left out."""
    if isinstance(matrix, Factored):
        units = [sparse.eye_array(each) for each in per_site(size, count)]
        products = (dict(enumerate(units)) | dict(zip(sites, each, strict=True)) for each in matrix.products)
        first, *rest = (kronecker(each.values()) for each in products)
        return sum(rest, first)
    numbers = np.moveaxis(np.arange(size**count).reshape((size,) * count), list(sites), range(len(sites)))
    numbers = numbers.reshape(len(matrix), -1)
    rows, columns = np.nonzero(np.abs(matrix) > 1e-15 * np.abs(matrix).max())
    entries = matrix[rows, columns].repeat(numbers.shape[1]), (numbers[rows].ravel(), numbers[columns].ravel())
    return sparse.csr_array(entries, shape=(size**count,) * 2)


def kronecker(factors: Iterable[Any]) -> sparse.csr_array:
    """Return the sparse product of one matrix for each site, the first slowest."""
    return functools.reduce(lambda a, b: sparse.kron(a, b, format="csr"), map(sparse.csr_array, factors))
