"""Where the sites are. Sites are numbered with x running fastest."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from torchmpo import limits
from torchmpo.errors import InputError, array, flag, integer
from torchmpo.machine.memory import require_memory
from torchmpo.model.tracking import frozen, is_tracked

DENSE_PAIRS = 10**6  # beyond so many pairs, neighbours are looked up in a tree
SMALL = 12  # sites; up to here an accuracy also bounds every single pair and the purity, and the whole state is near


class Lattice:
    """A chain, or a square or cubic grid with unit spacing, or sites at given positions.

    `periodic` is one truth value, or one for each axis. Sites at given `positions` have no periodic axis.

    >>> Lattice([4, 3]).distances(1)[0, [1, 3, 8]]
    array([1., 1., 1.])
    """

    is_finite = True

    def __init__(
        self, shape: int | Sequence[int] | None = None, periodic: Any = None, *, positions: Any = None
    ) -> None:
        self.is_grid = positions is None
        self.source = positions if is_tracked(positions) else None
        if positions is not None:
            self.positions, self.spacing = _checked_positions(frozen(positions))
            count = len(self.positions)
            if periodic or shape not in (None, count, [count], (count,)):
                raise InputError(f"Sites at given positions form an open list of {count}: drop shape and periodic.")
            shape, periodic = count, False
        if shape is None:
            raise InputError("A lattice needs a shape, such as [200] or [4, 4], or positions.")
        sides = list(shape) if isinstance(shape, list | tuple) else [shape]
        if len(sides) not in (1, 2, 3):
            raise InputError(f"shape must be [N], [Lx, Ly] or [Lx, Ly, Lz], got {shape!r}.")
        self.shape = tuple(integer("shape", side, 1) for side in sides)
        self.sites = integer("The number of sites", math.prod(self.shape), 1, limits.SITES)
        periodic = True if periodic is None else periodic
        wraps = list(periodic) if isinstance(periodic, list | tuple) else [periodic] * len(sides)
        if len(wraps) != len(sides):
            raise InputError(f"periodic must be one value or one for each of {len(sides)} axes, got {periodic!r}.")
        self.periodic = tuple(flag("periodic", wrap) for wrap in wraps)
        self.coordinates = np.stack(np.unravel_index(np.arange(self.sites), self.shape, order="F"), axis=1)
        if self.is_grid:
            self.positions, self.spacing = self.coordinates.astype(float), 1.0

    @property
    def period(self) -> int:
        """The smallest shift of the site numbers that maps the lattice onto itself: 1, a row, a layer or N."""
        slowest = max((axis for axis, side in enumerate(self.shape) if side > 1), default=0)
        return math.prod(self.shape[:slowest]) if self.periodic[slowest] else self.sites

    @property
    def is_line(self) -> bool:
        """Whether the sites lie along one line, to within half their spacing. A ring counts as one."""
        if not self.is_finite:
            return len(self.shape) == 1
        centred = self.positions - self.positions.mean(0)
        across = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-1]
        return bool((np.ptp(across, axis=0) <= self.spacing / 2).all())

    def distances(self, rows: int) -> np.ndarray:
        """Return the distances, by minimum image, from each of the first `rows` sites to all: (rows, N)."""
        require_memory(64.0 * rows * self.sites, f"A table of {rows} x {self.sites} couplings", "Set a cutoff.")
        return np.linalg.norm(self._wrapped(self.positions - self.positions[:rows, None]), axis=-1)

    def displacements(self, pairs: np.ndarray) -> np.ndarray:
        """Return the way from the first site of each pair to the second, by minimum image: (P, axes)."""
        return self._wrapped(self.positions[pairs[:, 1]] - self.positions[pairs[:, 0]])

    def ahead(self, pairs: np.ndarray) -> np.ndarray:
        """Return 1 where a pair's second site lies ahead of its first, 0 where behind, and 1/2 where it is either.

        This orients a pair term with two different operators, the same way all round a ring. Shapes: (P, 2) to (P,).
        """
        if not any(self.periodic):
            return (pairs[:, 1] > pairs[:, 0]).astype(float)
        displacements = self.displacements(pairs)
        sign: np.ndarray = np.zeros(len(pairs))
        for step, side, wraps in zip(displacements.T, self.shape, self.periodic, strict=True):
            decides = (step != 0) & ~(wraps & (2 * np.abs(step) == side))
            sign = np.where(decides, np.sign(step), sign)
        return (1 + sign) / 2

    def pairs_within(self, reach: float, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs (P, 2) no further apart than `reach` that start on the first `rows` sites, and the
        distances.
        """
        if rows * self.sites <= DENSE_PAIRS or math.isinf(reach):
            distances = self.distances(rows)
            chosen = (distances > 0) & (distances <= reach)
            return np.argwhere(chosen), distances[chosen]
        box = [side * wraps for side, wraps in zip(self.shape, self.periodic, strict=True)] if self.is_grid else None
        first, every = (KDTree(points, boxsize=box) for points in (self.positions[:rows], self.positions))
        require_memory(80.0 * first.count_neighbors(every, reach), "The list of coupled pairs", "Set a shorter cutoff.")
        found = np.sort(first.sparse_distance_matrix(every, reach, output_type="ndarray"), order=["i", "j"])
        found = found[found["i"] != found["j"]]
        return np.column_stack([found["i"], found["j"]]), found["v"]

    def site_number(self, site: Any) -> int:
        """Return a site's number, checked."""
        return integer("A site", site, 0, self.sites - 1)

    def shifted(self, displacement: int | Sequence[int]) -> np.ndarray:
        """Return the number of the site that lies `displacement` from each site; -1 beyond an open edge.

        A single number counts along x. For sites at given positions it counts along the site numbers.
        """
        target = self.coordinates + whole_steps("displacement", displacement, len(self.shape))
        inside = (np.array(self.periodic) | ((target >= 0) & (target < self.shape))).all(axis=1)
        return np.where(inside, np.ravel_multi_index(tuple(target.T), self.shape, mode="wrap", order="F"), -1)

    def description(self) -> dict[str, Any]:
        """Return plain keyword arguments from which `Lattice` builds this lattice again."""
        if self.is_grid:
            return {"shape": list(self.shape), "periodic": list(self.periodic)}
        return {"positions": self.positions.tolist()}

    def __repr__(self) -> str:
        if not self.is_grid:
            return f"{self.sites} sites at given positions"
        edges = "periodic" if all(self.periodic) else "partly periodic" if any(self.periodic) else "open"
        return f"{' x '.join(map(str, self.shape))} sites, {edges}"

    def _wrapped(self, steps: np.ndarray) -> np.ndarray:
        for axis, (side, wraps) in enumerate(zip(self.shape, self.periodic, strict=True)):
            if wraps:
                steps[..., axis] -= side * np.round(steps[..., axis] / side)
        return steps


class Ring(Lattice):
    """A periodic chain.

    >>> float(Ring(5).distances(1)[0, 4])
    1.0
    """

    def __init__(self, sites: int) -> None:
        super().__init__([sites], True)


class Chain(Lattice):
    """An open chain.

    >>> float(Chain(5).distances(1)[0, 4])
    4.0
    """

    def __init__(self, sites: int) -> None:
        super().__init__([sites], False)


class Torus(Lattice):
    """A periodic grid of `width` sites along x and `height` along y.

    >>> float(Torus(4, 3).distances(1)[0, 8])
    1.0
    """

    def __init__(self, width: int, height: int) -> None:
        super().__init__([width, height], True)


class Patch(Lattice):
    """An open grid of `width` sites along x and `height` along y.

    >>> Patch(4, 3).sites
    12
    """

    def __init__(self, width: int, height: int) -> None:
        super().__init__([width, height], False)


def smallest_period(values: np.ndarray) -> int:
    """Return the smallest divisor D of len(values) for which values[i + D] equals values[i]."""
    return next(shift for shift in divisors(len(values)) if alike(np.roll(values, shift, axis=0), values))


def divisors(count: int) -> list[int]:
    """Return the divisors of `count`, in rising order."""
    return [size for size in range(1, count + 1) if count % size == 0]


def alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two arrays are equal up to rounding, whatever their unit."""
    return bool(np.abs(first - second).max(initial=0) <= 1e-12 * np.abs(second).max(initial=0))


def _checked_positions(positions: Any) -> tuple[np.ndarray, float]:
    """Return the positions as (N, axes), and the distance of the closest pair."""
    points = array("positions", positions)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
        raise InputError(f"positions must have the shape (N,) or (N, 1 to 3), got {points.shape}.")
    gaps, neighbours = KDTree(points).query(points, k=2)
    site = int(gaps[:, 1].argmin())
    if gaps[site, 1] <= 1e-12 * np.ptp(points):
        first, second = sorted({site, *neighbours[site].tolist()})[:2]
        raise InputError(f"positions[{first}] and positions[{second}] are both at {points[site].tolist()}.")
    return points, float(gaps[site, 1])


def whole_steps(name: str, value: Any, axes: int) -> np.ndarray:
    """Return a displacement as one whole number for each axis. Missing ones are 0."""
    steps = np.atleast_1d(array(name, value))
    whole = (steps == steps.round().clip(-limits.SITES, limits.SITES)).all()
    if steps.ndim != 1 or not 0 < len(steps) <= axes or not whole:
        raise InputError(f"A {name} is up to {axes} whole numbers, got {value!r}.")
    return np.pad(steps.astype(int), (0, axes - len(steps)))


def is_open(cell: int, sites: float) -> bool:
    """Say whether an MPO is an open chain, with a tensor for every site. Otherwise its `cell` repeats round a ring."""
    return cell == sites


def is_small(lattice: Lattice) -> bool:
    return lattice.is_finite and lattice.sites <= SMALL
