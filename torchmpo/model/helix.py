"""An infinite lattice as a chain: the plane is wound into a helix, and far couplings are summed to infinity."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from torchmpo.errors import InputError
from torchmpo.machine.clock import check_stop
from torchmpo.model.couplings import PowerLaw, Tabulated
from torchmpo.model.gates import Gate
from torchmpo.model.infinite import InfiniteLattice, Spread, is_symmetry, on_common_cell
from torchmpo.model.lattice import Ring, divisors
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.sums import windowed_partners
from torchmpo.model.terms import Term

FEWEST_ROWS, MOST_ROWS = 3, 6  # couplings over more rows than half the width, within these, act as a mean field
USUAL_WIDTH = 7
WINDOW, EDGE = 36, 4  # in cells: a lattice sum passes smoothly into its integral at this radius, over this length


class Unrolled(NamedTuple):
    """A `model` on a ring, in which a coupling beyond the distance `near` stands for a mean field.

    `far` has the root sum of squares of those couplings on one site, for each term.
    """

    model: Lindbladian
    near: int
    far: list[float]


@dataclass(frozen=True, eq=False)
class Helix:
    """Sites in the order of a chain. After `width` cells along x it goes on `stack` rows higher.

    The `stack` rows are visited column by column; one is enough unless the cell has no other way to fit.
    The state repeats after `columns` cells along x. A chain has no second row, and no width.
    """

    lattice: InfiniteLattice
    columns: int = 1
    width: int = 0
    stack: int = 1

    @classmethod
    def fitting(cls, lattice: InfiniteLattice, patterns: list[np.ndarray], width: int | None) -> Self:
        """Return the narrowest helix of at least `width` on which the patterns repeat."""
        rows, span = on_common_cell(patterns)[0].shape[:2]
        columns = next(size for size in divisors(span) if is_symmetry(patterns, size, 0))
        if len(lattice.shape) == 1:
            return cls(lattice, columns)
        least = width or default_width(lattice)[0]
        sizes = ((size, stack) for stack in divisors(rows) for size in range(least, least + columns))
        return cls(lattice, columns, *next(each for each in sizes if is_symmetry(patterns, each[0], -each[1])))

    @property
    def period(self) -> int:
        """The number of sites along the helix after which the state repeats."""
        return self.columns * self.stack * len(self.lattice.basis)

    @property
    def cell(self) -> np.ndarray:
        """The (x, y, b) of each site of the unit cell, row by row: (sites, 3)."""
        rows = self.stack * self.columns // math.gcd(self.width, self.columns)
        y, x, site = np.unravel_index(
            np.arange(rows * self.period // self.stack), (rows, self.columns, len(self.lattice.basis))
        )
        return np.column_stack([x, y, site])

    def holding(self, patterns: list[np.ndarray]) -> Self:
        """Return this helix with a period long enough for the patterns too."""
        span = on_common_cell(patterns)[0].shape[1]
        if self.width and not is_symmetry(patterns, self.width, -self.stack):
            raise InputError(
                f"The model's pattern does not fit the state's helix of width {self.width}. Let the state's own run "
                "have a start or a profile with that pattern."
            )
        columns = next(size for size in divisors(span) if is_symmetry(patterns, size, 0))
        return replace(self, columns=math.lcm(self.columns, columns))

    def positions(self, addresses: np.ndarray) -> np.ndarray:
        """Return the place along the helix of each (x, y, b)."""
        turn, row = np.divmod(addresses[..., 1], self.stack)
        return addresses[..., 2] + len(self.lattice.basis) * (
            row + self.stack * (addresses[..., 0] + self.width * turn)
        )

    def addresses(self, positions: np.ndarray) -> np.ndarray:
        """Return an (x, y, b) for each place along the helix."""
        cells, site = np.divmod(positions, len(self.lattice.basis))
        return np.stack([cells // self.stack, cells % self.stack, site], axis=-1)

    def resolves(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Say for each pair of addresses whether it is the closest of all those that the helix cannot tell apart."""
        apart = self.lattice.points(second) - self.lattice.points(first)
        if not self.width:
            return np.ones(apart.shape[:-1], dtype=bool)
        turn = np.array([self.width, -self.stack]) @ self.lattice.vectors
        return 2 * np.abs(apart @ turn) < (1 - 1e-9) * (turn @ turn)

    def pattern_values(self, pattern: np.ndarray) -> np.ndarray:
        """Return a pattern's entries on the sites of one period."""
        return self.lattice.at(pattern, self.addresses(np.arange(self.period)))

    def placements(self, spread: Spread, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the places (P, n) and the weights of an operator at fixed offsets, from each site of one period."""
        assert spread.offsets is not None
        lattice, weights = self.lattice, self.pattern_values(spread.pattern)
        origins = lattice.numbers(self.addresses(np.arange(self.period)))
        addresses = lattice.addresses(origins[:, None] + lattice.numbers(spread.offsets - spread.offsets[0]))
        if not self.resolves(addresses[:, :, None], addresses[:, None]).all():
            raise InputError(f"{label} reaches half way round the helix of width {self.width}. Raise width.")
        return self.positions(addresses)[weights != 0], weights[weights != 0]

    def fits(self, model: Lindbladian) -> bool:
        """Say whether the helix is wide enough for the model's gates, and for its terms at fixed offsets."""
        parts: list[Term | Gate] = [*model.terms, *model.gates]
        try:
            for each in parts:
                if each.spread and each.spread.law is None:
                    self.placements(each.spread, each.label)
        except InputError:
            return False
        return True

    def unrolled(self, model: Lindbladian, reach: int) -> Unrolled:
        """Return the model on a ring. A chain keeps the couplings within `reach` cells."""
        period, count = self.period, len(self.lattice.basis)
        fixed = {id(t): self.placements(t.spread, t.label) for t in model.terms if t.spread and t.spread.law is None}
        turn = count * self.stack * self.width
        rows = min(max(FEWEST_ROWS, (self.width - 1) // 2), MOST_ROWS)
        near = math.ceil(turn * (rows / self.stack + 0.5)) if self.width else count * reach
        near = max([near, *(int(np.ptp(places, axis=1).max(initial=0)) for places, _ in fixed.values())])
        sites = period * (2 * (near // period) + 8)
        terms: list[Term] = []
        far = []
        for term in model.terms:
            assert term.spread is not None
            places, weights, rest = self._pairs(term.spread.law, near) if term.spread.law else (*fixed[id(term)], 0.0)
            far.append(rest * term.weights[0])
            scaled = weights * term.weights[0]
            terms.append(replace(term, sites=places % sites, weights=scaled, period=period, spread=None))
        return Unrolled(model.with_terms(terms, Ring(sites)), near, far)

    def gate_places(self, gate: Gate) -> np.ndarray:
        """Return where a gate acts, from the sites of one period. Placements that share a site must commute."""
        assert gate.spread is not None
        places = self.placements(gate.spread, gate.label)[0]
        for first, second in itertools.combinations_with_replacement(places, 2):
            shifts = {shift for shift in np.subtract.outer(first, second).ravel() if shift % self.period == 0}
            if not all(gate.commutes(first, second + shift) for shift in shifts):
                raise InputError(
                    f"{gate.label} does not commute with its own copy on the next sites, so their order would matter. "
                    "On an infinite lattice give it a profile, such as [1, 0], and add the rest as a second gate."
                )
        return places

    def _pairs(self, law: PowerLaw | Tabulated, near: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the places and couplings of each pair once, and the root sum of squares of a site's far ones.

        Those are summed by their place in the period.
        """
        lattice, period = self.lattice, self.period
        length = float(np.linalg.norm(lattice.vectors, axis=1).max())
        radius = length * (WINDOW + (0 if self.width else near / len(lattice.basis)))
        beyond = period * (near // period + 2)  # a multiple of the period, and out of reach from all its sites
        places, weights, total, squares = [], [], 0.0, 0.0
        for first, origin in enumerate(self.addresses(np.arange(period))):
            check_stop()
            partners, couplings, rest, whole = windowed_partners(lattice, int(origin[2]), law, radius, EDGE * length)
            partners = partners + [origin[0], origin[1], 0]
            is_ahead = lattice.numbers(partners) > lattice.numbers(origin)
            seconds, couplings = self.positions(partners[is_ahead]), couplings[is_ahead]
            is_near = self.resolves(origin, partners[is_ahead]) & (np.abs(seconds - first) <= near)
            far = np.bincount(seconds[~is_near] % period, couplings[~is_near], period) + rest / (2 * period)
            seconds = np.concatenate([seconds[is_near], beyond + np.arange(period)])
            places.append(np.column_stack([np.full(len(seconds), first), seconds]))
            weights.append(np.concatenate([couplings[is_near], far]))
            total, squares = total + whole / period, squares + 2 * np.square(couplings[~is_near]).sum() / period
        unit = total if law.kac else 1
        scaled = np.concatenate(weights) / unit
        return np.concatenate(places)[scaled != 0], scaled[scaled != 0], math.sqrt(squares) / unit


def default_width(lattice: InfiniteLattice) -> tuple[int, int]:
    """Return the usual width, and the step from one width to the next.

    They are chosen so that neighbours differ in their place modulo 2, or else 3. A longer period can then hold the
    order that the lattice favours: a checkerboard, or three sublattices.
    """
    usual = max(4, round(USUAL_WIDTH / len(lattice.basis) ** 0.5))
    neighbours = lattice.around(0, lattice.spacing * 1.01)[0]
    for step in (2, 3) if len(lattice.basis) == 1 else ():
        for width in range(usual, usual + step):
            if ((neighbours[:, 0] + width * neighbours[:, 1]) % step).all():
                return width, step
    return usual, 1
