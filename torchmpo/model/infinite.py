"""Lattices without end, and the patterns that repeat on them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import InputError, array
from torchmpo.model.couplings import PowerLaw, Tabulated
from torchmpo.model.lattice import Lattice, alike, smallest_period, whole_steps

ROW = 2**22  # cells in a row, for the numbering of the sites alone


class InfiniteLattice(Lattice):
    """The sites x · vectors[0] + y · vectors[1] + basis[b], for all whole x and y. A crystal has z too.

    A site is named (x, y, b), with zeros left out at the end. One number counts along the first row, b fastest.
    Its *address* has `depth` coordinates before b: two, or three in a crystal. A *pattern* has those axes, x last.
    """

    is_finite, is_grid, source = False, True, None

    def __init__(self, vectors: Any, basis: Any) -> None:
        self.vectors = np.atleast_2d(array("vectors", vectors))
        axes = len(self.vectors)
        if self.vectors.shape != (axes, axes) or not np.linalg.cond(self.vectors) < 1e6:
            raise InputError(f"vectors must be {axes} independent vectors of {axes} components, got {vectors!r}.")
        points = np.zeros((1, axes)) if basis is None else array("basis", basis)
        self.basis = points[:, None] if axes == points.ndim == 1 else points
        if self.basis.ndim != 2 or not len(self.basis) or self.basis.shape[1] != axes:
            raise InputError(f"basis must list points of {axes} components, got {basis!r}.")
        self.shape, self.periodic = (math.inf,) * axes, (True,) * axes  # type: ignore[assignment]
        self.depth = max(2, axes)
        self.positions, length = self.basis, float(np.linalg.norm(self.vectors, axis=1).min())
        self.spacing = float(min(self.around(site, 1.01 * length)[1].min() for site in range(len(self.basis))))
        if self.spacing <= 1e-9 * length:
            raise InputError("Two sites of basis fall on one another, or on one another's images.")

    @property
    def sites(self) -> int:  # type: ignore[override]
        raise InputError(
            "This needs a finite lattice: it has no meaning on an infinite one. Use a Ring or a Torus, or ask for a "
            "few sites, as with reduced_density_matrix."
        )

    def description(self) -> dict[str, Any]:
        return {"shape": ["inf"] * len(self.shape), "vectors": self.vectors.tolist(), "basis": self.basis.tolist()}

    def __repr__(self) -> str:
        cell = f", {len(self.basis)} sites in the basis" * (len(self.basis) > 1)
        return f"an infinite {('chain', 'plane', 'crystal')[len(self.shape) - 1]}{cell}"

    def site_number(self, site: Any) -> int:
        return int(self.numbers(self.address("site", site)))

    def address(self, name: str, site: Any) -> np.ndarray:
        """Return (x, y, b) of a site as the user names it. On a chain y is 0."""
        axes, count = len(self.shape), len(self.basis)
        steps = whole_steps(name, site, axes + 1)
        if not np.ndim(site):
            return self.addresses(steps[0])
        if not 0 <= steps[-1] < count:
            raise InputError(f"The {name} {site!r} names the site {steps[-1]} of a basis of {count}.")
        return np.insert(steps, 1, 0) if axes == 1 else steps

    def numbers(self, addresses: np.ndarray) -> np.ndarray:
        """Return one whole number for each (x, y, b)."""
        return addresses[..., -1] + len(self.basis) * (addresses[..., :-1] @ ROW ** np.arange(self.depth))

    def addresses(self, numbers: Any) -> np.ndarray:
        """Undo `numbers`."""
        cells, site = np.divmod(np.asarray(numbers, dtype=np.int64), len(self.basis))
        coordinates = []
        for _ in range(self.depth - 1):
            rows = (cells + ROW // 2) // ROW
            coordinates.append(cells - ROW * rows)
            cells = rows
        return np.stack([*coordinates, cells, site], axis=-1)

    def points(self, addresses: np.ndarray) -> np.ndarray:
        """Return the position of each (x, y, b)."""
        return addresses[..., : len(self.shape)] @ self.vectors + self.basis[addresses[..., -1]]

    def around(self, site: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the addresses of the other sites within `radius` of (0, 0, site), and their distances."""
        extent = radius + np.linalg.norm(self.basis - self.basis[site], axis=1).max()
        spans = [*np.ceil(extent * np.linalg.norm(np.linalg.inv(self.vectors), axis=0)).astype(int), 0][: self.depth]
        if math.prod(2.0 * span + 1 for span in spans) > 1e7:
            raise InputError(
                f"A range of {radius:g} takes in too many sites of {self}. Shorten the cutoff, or drop it."
            )
        ranges = [*(np.arange(-span, span + 1) for span in spans), np.arange(len(self.basis))]
        addresses = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, self.depth + 1)
        distances = np.linalg.norm(self.points(addresses) - self.basis[site], axis=1)
        chosen = (distances <= radius) & (addresses != [*[0] * self.depth, site]).any(axis=1)
        return addresses[chosen], distances[chosen]

    @property
    def uniform(self) -> np.ndarray:
        """The pattern that is 1 on every site."""
        return np.ones((*[1] * self.depth, len(self.basis)))

    def pattern(self, name: str, layers: list[list[list[Any]]], read: Callable[[Any], Any]) -> np.ndarray:
        """Return the smallest cell (rows, columns, basis, …) of rows that repeat along x, and in turn along y.

        In a crystal the `layers` of rows repeat along z, and are the first axis.
        """
        count, shapes = len(self.basis), {(len(layers), len(rows), len(row)) for rows in layers for row in rows}
        if len(shapes) != 1 or 0 in (shape := min(shapes)) or max(shape[: 3 - len(self.shape)], default=1) > 1:
            raise InputError(
                f"{name} must be one value or a list that repeats. A plane also takes rows of equal length, "
                "and a crystal layers of such rows."
            )
        values = np.array([[[read(each) for each in row] for row in rows] for rows in layers])
        values = values[:, :, np.arange(math.lcm(shape[2], count)) % shape[2]]
        values = values.reshape(*shape[3 - self.depth : 2], -1, count, *values.shape[3:])
        return values[tuple(slice(smallest_period(values.swapaxes(0, axis))) for axis in range(self.depth))]

    def at(self, pattern: np.ndarray, addresses: np.ndarray) -> np.ndarray:
        """Return a pattern's entries on some sites."""
        cells = addresses[..., -2::-1] % pattern.shape[: self.depth]
        return pattern[*np.moveaxis(cells, -1, 0), addresses[..., -1]]


class InfiniteChain(InfiniteLattice):
    """A chain without end, of unit spacing unless `vectors` gives its period and `basis` the sites of a cell.

    >>> InfiniteChain(basis=[0, 0.4]).spacing
    0.4
    """

    def __init__(self, vectors: Any = None, basis: Any = None) -> None:
        super().__init__([[1.0]] if vectors is None else vectors, basis)
        if len(self.shape) != 1:
            raise InputError(f"A chain has one vector, got {vectors!r}.")


class InfinitePlane(InfiniteLattice):
    """A plane without end: square, unless `vectors` gives two others. `basis` lists the positions in a cell.

    >>> triangular = InfinitePlane([[1, 0], [0.5, 3**0.5 / 2]])
    >>> len(triangular.around(0, 1.01)[0])
    6
    """

    def __init__(self, vectors: Any = None, basis: Any = None) -> None:
        super().__init__(np.eye(2) if vectors is None else vectors, basis)
        if len(self.shape) != 2:
            raise InputError(f"A plane has two vectors, got {vectors!r}.")


class InfiniteCrystal(InfiniteLattice):
    """A crystal without end: simple cubic, unless `vectors` gives three others. `basis` lists the positions in a cell.

    >>> face_centred = InfiniteCrystal([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
    >>> len(face_centred.around(0, 1.5)[0])
    12
    """

    def __init__(self, vectors: Any = None, basis: Any = None) -> None:
        super().__init__(np.eye(3) if vectors is None else vectors, basis)
        if len(self.shape) != 3:
            raise InputError(f"A crystal has three vectors, got {vectors!r}.")


def lattice_from(**description: Any) -> Lattice:
    """Return the lattice that a run file or `Lattice.description` describes."""
    shape = description.get("shape")
    endless = [side in ("inf", math.inf) for side in (shape if isinstance(shape, list | tuple) else [shape])]
    if not any(endless):
        for key in description.keys() & {"vectors", "basis"}:
            raise InputError(f"{key} belongs to an infinite lattice: give shape = [inf] or [inf, inf], or positions.")
        return Lattice(**description)
    if not all(endless) or len(endless) > 3:
        raise InputError(f"An infinite lattice has the shape [inf], [inf, inf] or [inf, inf, inf], got {shape!r}.")
    if "positions" in description or np.any(description.get("periodic", True) != np.True_):
        raise InputError("An infinite lattice has no edges and no list of positions: drop periodic and positions.")
    kind = (InfiniteChain, InfinitePlane, InfiniteCrystal)[len(endless) - 1]
    return kind(description.get("vectors"), description.get("basis"))


class Spread(NamedTuple):
    """Where a term or a gate acts on an infinite lattice: between all pairs by a `law`, or at the addresses `offsets`.

    `pattern` (rows, columns, basis) weights a placement by its first site.
    """

    pattern: np.ndarray
    law: PowerLaw | Tabulated | None = None
    offsets: np.ndarray | None = None

    def numbers(self) -> np.ndarray:
        """Return all that tells one spread from another."""
        return np.concatenate([self.pattern.shape, self.pattern.ravel(), *map(np.ravel, self.law or [self.offsets])])  # type: ignore[arg-type]


def pair_spread(lattice: InfiniteLattice, law: PowerLaw) -> Spread:
    """Return the spread of a coupling, unless its sum diverges."""
    axes, has_cutoff = len(lattice.shape), math.isfinite(law.reach(lattice.spacing))
    if law.alpha <= axes and not (law.kac or has_cutoff):
        raise InputError(
            f"Σ 1/d^alpha diverges on {lattice} for alpha = {law.alpha:g}, which is not above the dimension {axes}: "
            "each site would feel an infinite field. Set kac = true, or a cutoff."
        )
    if law.alpha <= axes and law.kac and has_cutoff:
        raise InputError(f"The Kac factor of alpha = {law.alpha:g} is infinite here, so a cutoff leaves no coupling.")
    return Spread(lattice.uniform, law)


def site_spread(lattice: InfiniteLattice, width: int, sites: Any, offsets: Any, *factors: Any) -> Spread:
    """Return the spread of an operator on `width` sites, weighted by the product of some patterns."""
    if sites is not None:
        raise InputError(
            "sites picks out single sites, which an infinite lattice cannot have. Use profile and offsets."
        )
    listed = (
        range(width) if offsets is None else offsets if isinstance(offsets, list | tuple | np.ndarray) else [offsets]
    )
    steps = np.array([lattice.address("offset", each) for each in listed]).reshape(-1, lattice.depth + 1)
    if len(steps) != width or len(np.unique(steps, axis=0)) < width:
        raise InputError(f"An operator on {width} sites needs {width} distinct offsets, got {offsets!r}.")
    patterns = []
    for factor in (factor for factor in factors if factor is not None):
        values = array("A profile, strength or rate", factor, truth=True)
        if values.ndim > lattice.depth:
            raise InputError(f"A profile is a list that repeats, or rows of such lists, got the shape {values.shape}.")
        patterns.append(lattice.pattern("A profile", np.array(values, ndmin=3).tolist(), float))
    product = math.prod(on_common_cell([lattice.uniform, *patterns], lattice.depth))
    return Spread(np.asarray(product), offsets=steps)


def on_common_cell(patterns: list[np.ndarray], depth: int = 2) -> list[np.ndarray]:
    """Repeat the patterns until they agree in their first `depth` sides."""
    sides = [math.lcm(*(each.shape[axis] for each in patterns)) for axis in range(depth)]
    return [each[np.ix_(*(np.arange(side) % each.shape[axis] for axis, side in enumerate(sides)))] for each in patterns]


def is_symmetry(patterns: list[np.ndarray], along_x: int, along_y: int) -> bool:
    """Say whether this shift leaves all the patterns as they are."""
    return all(alike(np.roll(each, (along_y, along_x), axis=(0, 1)), each) for each in patterns)
