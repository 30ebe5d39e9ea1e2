"""A model's terms as real parts, each with its placements around any site of a finite or infinite lattice."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchmpo.clusters.family import runs
from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.errors import InputError
from torchmpo.model.compiled import pieces_of
from torchmpo.model.couplings import PowerLaw, Tabulated
from torchmpo.model.infinite import InfiniteLattice, Spread
from torchmpo.model.lattice import Ring
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.sums import near_partners, windowed_partners
from torchmpo.model.terms import Term
from torchmpo.model.timeline import Coefficient

MOST_PARTNERS = 2000  # of a site under an endless power law; the others act as a mean field
EDGE, WINDOW = 1.25, 6.5  # of the smooth end of a lattice sum, in cells, and its radius in edges: good to 2e-7
FAR = 2**12  # cells along x, where the sites stand that make up the mean field
FOLDED_CELLS = 101  # of the ring on which an infinite model is checked


@dataclass(frozen=True, eq=False)
class Places:
    """The rows of `sites`, and their copies under the translations of `group`. Rows from `near` on are far pairs."""

    group: SpaceGroup
    sites: np.ndarray
    near: int

    def around(self, sites: np.ndarray, slot: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the placements that have one of `sites` in a slot: which one, their own sites, and their row."""
        (cells, places), (own_cells, own) = self.group.locate(sites), self.group.locate(self.sites[:, slot])
        order = np.argsort(own, kind="stable")
        which, found = runs(*(np.searchsorted(own[order], places, side) for side in ("left", "right")))
        rows = order[found]
        return which, self.group.shifted(self.sites[rows], (cells[which] - own_cells[rows])[:, None]), rows


@dataclass(frozen=True, eq=False)
class Part:
    """Σ_p weights[p] Σ_k ⊗_n factors[k, n] on the placement p, times one coefficient. `factors` are (k, n, q, q).

    `weights` may be a tensor with a graph. `sizes` are the numbers by which symmetries and sets are chosen.
    """

    coefficient: int
    factors: np.ndarray
    places: Places
    weights: Any
    sizes: np.ndarray

    @property
    def width(self) -> int:
        return self.factors.shape[1]

    @functools.cached_property
    def tensor(self) -> np.ndarray:
        """The superoperator, with an axis for each site that it leads to, and then for each that it comes from."""
        legs = [
            part for slot in range(self.width) for part in (self.factors[:, slot], [0, 1 + slot, 1 + self.width + slot])
        ]
        return np.einsum(*legs, [*range(1, 2 * self.width + 1)], optimize=("greedy", 2**26))

    @property
    def frequency(self) -> float:
        """About the largest eigenvalue at the weight 1: one and a half times their root mean square."""
        return 1.5 * float(np.linalg.norm(self.tensor)) / self.factors.shape[2] ** (self.width / 2)


class Terms:
    """The `parts` of a model that repeats with the cell of `group`, and the `coefficients` that they refer to.

    `finite` has the same terms on a finite lattice, where the rates and the Hermiticity of H can be checked.
    `idle_peaks` has the size at which a coefficient counts for the choice of the sets, if it is 0 throughout.
    """

    def __init__(self, model: Lindbladian, group: SpaceGroup) -> None:
        self.coefficients, self.size, self.parts = [Coefficient(None, "")], model.local_dim**2, list[Part]()
        self.idle_peaks: dict[int, float] = {}
        placed = [placements_of(term, group) for term in model.terms]
        for term, (places, weights) in zip(model.terms, placed, strict=True):
            for piece in pieces_of(term, places.sites, weights, self.coefficients, model.local_dim):
                self._add(Part(piece.coefficient, piece.factors, places, piece.weights, piece.weights))
        self.finite = model.snapshot() if model.lattice.is_finite else _folded(model, group, placed)
        _require_smooth_sums(self.parts, group)

    def _add(self, part: Part) -> None:
        """Parts on three or more sites are dear, so those with the same placements become one."""
        for index, other in enumerate(self.parts if part.width > 2 else ()):
            is_alike = other.coefficient == part.coefficient and other.places.group.cell == part.places.group.cell
            if is_alike and np.array_equal(other.places.sites, part.places.sites):
                ratio = part.sizes @ other.sizes / (other.sizes @ other.sizes)
                if np.allclose(ratio * other.sizes, part.sizes, rtol=1e-12, atol=0):
                    added = np.concatenate([ratio * part.factors[:, :1], part.factors[:, 1:]], axis=1)
                    self.parts[index] = replace(other, factors=np.concatenate([other.factors, added]))
                    return
        self.parts.append(part)


def cell_of(lattice: Any, period: int) -> tuple[int, ...]:
    """Return the sides of the cell that a finite lattice's first `period` sites make up."""
    before = np.cumprod([1, *lattice.shape[:-1]])
    return tuple(np.minimum(lattice.shape, np.maximum(1, period // before)).tolist())


def placements_of(term: Term, group: SpaceGroup) -> tuple[Places, np.ndarray]:
    """Return the placements of a term and their weights. On an infinite lattice they begin in the cell of `group`."""
    lattice = group.lattice
    if term.spread is None:
        return Places(SpaceGroup(lattice, cell_of(lattice, term.period)), term.sites, len(term.sites)), term.weights
    places, weights = spread_over(term.spread, group)
    return places, weights * term.weights[0]


def spread_over(spread: Spread, group: SpaceGroup) -> tuple[Places, np.ndarray]:
    """Return the placements of a spread that begin in the cell, and their weights."""
    lattice, firsts = group.lattice, group.sites
    assert isinstance(lattice, InfiniteLattice)
    if spread.law is not None:
        return _pairs(lattice, group, spread.law)
    assert spread.offsets is not None
    sites = firsts[:, None] + lattice.numbers(spread.offsets - spread.offsets[0])
    return Places(group, sites, len(sites)), lattice.at(spread.pattern, lattice.addresses(firsts))


def _pairs(lattice: InfiniteLattice, group: SpaceGroup, law: PowerLaw | Tabulated) -> tuple[Places, np.ndarray]:
    """Each pair comes once. What is left of the sum over a sublattice goes to one far site of that."""
    count, axes = len(group.sites), len(group.cell)
    edge = EDGE * float(np.linalg.norm(lattice.vectors * np.array(group.cell)[:, None], axis=1).max())
    volume = abs(np.linalg.det(lattice.vectors)) / len(lattice.basis) / (2, math.pi, 4 * math.pi / 3)[axes - 1]
    listed = (MOST_PARTNERS * volume) ** (1 / axes)
    near, far, total = [], [], 0.0
    for site in range(len(lattice.basis)):
        partners, couplings, rest, whole = windowed_partners(lattice, site, law, WINDOW * edge, edge)
        close, own, has_far = near_partners(lattice, site, law, listed)
        total += whole / len(lattice.basis)
        for first in group.sites[site :: len(lattice.basis)]:
            seconds, all_seconds = (first - site + lattice.numbers(each) for each in (close, partners))
            seconds, weights = seconds[seconds > first], own[seconds > first]
            sums = np.bincount(group.locate(all_seconds)[1], couplings * (all_seconds > first), count)
            sums = sums + rest / (2 * count) - np.bincount(group.locate(seconds)[1], weights, count)
            near.append((np.full(len(seconds), first), seconds, weights))
            far += [(np.full(count, first), group.sites + FAR * group.cell[0] * len(lattice.basis), sums)] * has_far
    firsts, seconds, weights = map(np.concatenate, zip(*near, *far, strict=True))
    places = Places(group, np.column_stack([firsts, seconds]), len(firsts) - len(far) * count)
    return places, weights / (total if law.kac else 1)


def _require_smooth_sums(parts: Sequence[Part], group: SpaceGroup) -> None:
    """A coupling a_i b_j without b_i a_j sums over half of space. Its edge leaves a slow error on each sublattice."""
    if len(group.sites) == 1 or len(group.cell) == 1:
        return
    endless = [part for part in parts if part.places.near < len(part.sizes) and part.places.near]
    for coefficient in {part.coefficient for part in endless}:
        probes = np.random.default_rng(0).normal(size=(2, endless[0].factors[0, 0].size))
        sizes = [
            part.sizes[-1] * np.array([(legs[:, 0] @ a) @ (legs[:, 1] @ b) for a, b in (probes, probes[::-1])])
            for part in endless
            if part.coefficient == coefficient and len(legs := part.factors.reshape(len(part.factors), 2, -1))
        ]
        if np.ptp(np.sum(sizes, axis=0)) > 1e-9 * np.abs(sizes).max():
            raise InputError(
                "A coupling whose two operators differ depends on which site lies ahead. Without a cutoff its sum does "
                f"not converge to 1e-6 on a cell of {len(group.sites)} sites. Give it a cutoff."
            )


def _folded(model: Lindbladian, group: SpaceGroup, placed: Sequence[tuple[Places, np.ndarray]]) -> Lindbladian:
    """Wind the cells round a ring, such that each translation becomes one of the ring."""
    count, terms = len(group.sites), []
    for term, (places, weights) in zip(model.terms, placed, strict=True):
        cells, within = group.locate(places.sites)
        sites = within + count * (cells @ 10 ** np.arange(len(group.cell)) ** 2 % FOLDED_CELLS)
        terms.append(replace(term, sites=sites, weights=weights, period=count, spread=None))
    return model.with_terms(terms, Ring(count * FOLDED_CELLS))
