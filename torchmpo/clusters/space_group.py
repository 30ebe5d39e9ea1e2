"""The translations and point operations of a lattice that a problem shares. Sites go by the lattice's numbers."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.spatial import KDTree

from torchmpo.model.infinite import ROW, InfiniteLattice
from torchmpo.model.lattice import Lattice, divisors

CLOSE = 1e-8  # of the spacing: two points are the same
Map = Callable[[np.ndarray], np.ndarray]


class Operation(NamedTuple):
    """The site c of the cell t goes to the site `targets[c]` of the cell `turn` t + `shifts[c]`."""

    turn: np.ndarray
    shifts: np.ndarray
    targets: np.ndarray


@dataclass(frozen=True, eq=False)
class SpaceGroup:
    """Translations by a `cell` of so many steps along each axis, and the `operations` beside the identity.

    An open axis is all in the cell. The sites of a cell are counted as on the lattice: b fastest, then x.
    """

    lattice: Lattice
    cell: tuple[int, ...]
    operations: tuple[Operation, ...] = ()

    @classmethod
    def found(cls, lattice: Lattice, cell: tuple[int, ...], keeps: Callable[[Map], bool], colours: Map) -> Self:
        """Return the largest group whose maps a problem `keeps`, if it repeats with `cell`.

        No map can take a site to one of another colour.
        """
        group = cls(lattice, cell)
        for axis in (axis for axis, wraps in enumerate(lattice.periodic) if wraps):
            for side in divisors(cell[axis])[:-1]:
                step = np.eye(len(cell), dtype=int)[axis] * side
                if keeps(functools.partial(_stepped, lattice, step)):
                    group = cls(lattice, (*group.cell[:axis], side, *group.cell[axis + 1 :]))
                    break
        own = colours(group.sites)
        fitting = (each for each in group._isometries(own) if np.allclose(own[each.targets], own, rtol=CLOSE, atol=0))
        return replace(group, operations=tuple(each for each in fitting if keeps(functools.partial(group.moved, each))))

    @property
    def size(self) -> int:
        """The number of operations, with the identity."""
        return len(self.operations) + 1

    @functools.cached_property
    def sites(self) -> np.ndarray:
        """The sites of the cell at the origin."""
        lattice, shape = self.lattice, (self._basis, *self.cell)
        site, *coordinates = np.unravel_index(np.arange(math.prod(shape)), shape, order="F")
        return site + np.column_stack(coordinates) @ _strides(lattice)

    @functools.cached_property
    def repeats(self) -> np.ndarray:
        """The number of cells along each axis, with 0 for an endless one."""
        sides = self.lattice.shape if self.lattice.is_finite else [0] * len(self.cell)
        return np.array(sides) // self.cell

    def locate(self, sites: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell (…, axes) of each site, and its place in that."""
        lattice, axes = self.lattice, len(self.cell)
        if isinstance(lattice, InfiniteLattice):
            addresses = lattice.addresses(sites)
            coordinates, site = addresses[..., :axes], addresses[..., -1]
        else:
            coordinates, site = lattice.coordinates[sites], np.zeros((), dtype=int)
        cells, within = np.divmod(coordinates, self.cell)
        return cells, site + self._basis * (within @ np.cumprod([1, *self.cell[:-1]]))

    def site_at(self, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Undo `locate`."""
        sites, strides = self.sites[places], _strides(self.lattice) * self.cell
        for axis, count in enumerate(self.repeats.tolist()):
            if count != 1:
                sites = sites + strides[axis] * (cells[..., axis] % count if count else cells[..., axis])
        return sites

    def shifted(self, sites: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the sites that lie so many `cells` further."""
        if (self.repeats == 1).all():
            return sites
        own, places = self.locate(sites)
        return self.site_at(own + cells, places)

    def moved(self, operation: Operation, sites: np.ndarray) -> np.ndarray:
        """Return the images of sites."""
        cells, places = self.locate(sites)
        return self.site_at(cells @ operation.turn.T + operation.shifts[places], operation.targets[places])

    def orbits(self, sites: np.ndarray) -> np.ndarray:
        """Return the least place in the cell that each site can be moved to."""
        return self._stacked.targets.min(0)[self.locate(sites)[1]]

    def images(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the images of sets (count, n) that have a site in the cell at the origin: (count, images, n).

        With them comes the member of the set that each image has there, or −1 if there are no translations.
        """
        (cells, places), (turns, shifts, targets) = self.locate(sets), self._stacked
        if (self.repeats == 1).all():
            return self.sites[targets[:, places]].swapaxes(0, 1), np.full(self.size, -1)
        cells = (np.einsum("gab,snb->gsna", turns, cells) + shifts[:, places]).swapaxes(0, 1)
        images = self.site_at(cells[:, :, None] - cells[:, :, :, None], targets[:, places].swapaxes(0, 1)[:, :, None])
        return images.reshape(len(sets), -1, sets.shape[1]), np.tile(np.arange(sets.shape[1]), self.size)

    def points(self, sites: np.ndarray) -> np.ndarray:
        """Return the positions of sites."""
        lattice = self.lattice
        return (
            lattice.points(lattice.addresses(sites))
            if isinstance(lattice, InfiniteLattice)
            else lattice.positions[sites]
        )

    def record(self) -> dict[str, Any]:
        return {"cell": self.cell, "operations": [list(map(torch.from_numpy, each)) for each in self.operations]}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any]) -> Self:
        return cls(
            lattice,
            tuple(record["cell"]),
            tuple(Operation(*(part.numpy() for part in each)) for each in record["operations"]),
        )

    @property
    def _basis(self) -> int:
        return 1 if self.lattice.is_finite else len(self.lattice.positions)

    @functools.cached_property
    def _stacked(self) -> Operation:
        count, axes = len(self.sites), len(self.cell)
        identity = Operation(np.eye(axes, dtype=int), np.zeros((count, axes), dtype=int), np.arange(count))
        return Operation(*map(np.stack, zip(identity, *self.operations, strict=True)))

    def _isometries(self, colours: np.ndarray) -> Iterator[Operation]:
        """Yield the maps of the lattice onto itself that take cells to cells, apart from the identity."""
        lattice, points, wraps = self.lattice, self.points(self.sites), np.array(self.lattice.periodic)
        points = points - points.mean(0)
        steps = getattr(lattice, "vectors", np.eye(points.shape[1]))
        vectors = (steps * np.array(self.cell)[:, None])[wraps] if wraps.any() else steps[:0]
        dual, tolerance = np.linalg.pinv(vectors), CLOSE * min(lattice.spacing, 1e300)

        def folded(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cells = np.floor(points @ dual + 1 / math.pi)  # no site lies on such a border
            return cells.astype(int), points - cells @ vectors

        homes, inside = folded(points)
        tree, counts = KDTree(inside), self.repeats[wraps]
        around = np.array([*itertools.product(range(-2, 3), repeat=len(steps))]) @ steps
        for rotation in _rotations(*((steps, around) if lattice.is_grid else (_spanning(points), points))):
            turn = np.eye(len(wraps), dtype=int)
            turn[np.ix_(wraps, wraps)] = own = np.rint(vectors @ rotation @ dual).T
            mixes_sides = (own != 0) & (counts[:, None] != counts)
            if mixes_sides.any() or not np.allclose(own.T @ vectors, vectors @ rotation, rtol=0, atol=tolerance):
                continue
            offsets = (points - points[0] @ rotation)[np.isclose(colours, colours[0], rtol=CLOSE, atol=0)]
            for offset in offsets[np.abs(offsets - offsets @ dual @ vectors).max(axis=1) < tolerance]:
                cells, images = folded(points @ rotation + offset)
                distances, targets = tree.query(images)
                shifts = np.zeros((len(points), len(wraps)), dtype=int)
                shifts[:, wraps] = cells - homes[targets]
                is_identity = np.allclose(rotation, np.eye(len(rotation))) and np.abs(offset).max() < tolerance
                if distances.max() < tolerance and not is_identity:
                    yield Operation(turn, shifts, targets)


def _strides(lattice: Lattice) -> np.ndarray:
    """Return by how much the number of a site rises with a step along each axis."""
    if isinstance(lattice, InfiniteLattice):
        return len(lattice.basis) * ROW ** np.arange(len(lattice.shape))
    return np.cumprod([1, *lattice.shape[:-1]])


def _stepped(lattice: Lattice, step: np.ndarray, sites: np.ndarray) -> np.ndarray:
    return lattice.shifted(step.tolist())[sites] if lattice.is_finite else sites + step @ _strides(lattice)


def _spanning(points: np.ndarray) -> np.ndarray:
    """Return a few of the points that span the space of all, each as far as can be from those before."""
    rest, chosen = points, list[int]()
    while (lengths := np.linalg.norm(rest, axis=1)).max() > CLOSE * np.abs(points).max():
        chosen.append(int(lengths.argmax()))
        rest = rest - np.outer(rest @ rest[chosen[-1]], rest[chosen[-1]]) / lengths.max() ** 2
    return points[chosen]


def _rotations(vectors: np.ndarray, candidates: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each orthogonal Q that takes all the `vectors` to `candidates`, as rows, and leaves the rest of space."""
    overlaps, images = vectors @ vectors.T, [vectors[:0]]
    for index, wanted in enumerate(overlaps):
        fits = np.abs(np.square(candidates).sum(1) - wanted[index]) < CLOSE * overlaps.max()
        images = [
            np.vstack([known, each])
            for known in images
            for each in candidates[fits]
            if (np.abs(known @ each - wanted[:index]) < CLOSE * overlaps.max()).all()
        ]
    return (np.eye(vectors.shape[1]) + np.linalg.pinv(vectors) @ (each - vectors) for each in images)
