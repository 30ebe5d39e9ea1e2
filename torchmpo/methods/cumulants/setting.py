"""What all runs of one problem by cumulants share: the start, the symmetries, the couplings and the links."""

import functools
import math
import weakref
from typing import Any

import numpy as np

from torchmpo.clusters.family import representatives
from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.errors import InputError
from torchmpo.methods.cumulants.channels import Channels
from torchmpo.methods.cumulants.parts import Terms, cell_of
from torchmpo.methods.cumulants.selection import LINK_PER_PHASE, Links
from torchmpo.methods.cumulants.symmetry import common_cell, space_group
from torchmpo.model.compiled import REMEMBERED
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.levels import is_mixed
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.starts import product_components, product_pattern
from torchmpo.model.terms import CrossJumpTerm
from torchmpo.model.timeline import Timeline
from torchmpo.problem import Problem
from torchmpo.state.base import State
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.lazy import compact_form
from torchmpo.state.observables import require_same_system

NEAR, SLOW_TAIL = 3, 0.1  # a tail is slow if the couplings beyond so many neighbours have this share
_known: weakref.WeakKeyDictionary[Lindbladian, tuple[Any, "Setting"]] = weakref.WeakKeyDictionary()


def obstacle(problem: Problem) -> str | None:
    """Say why cumulants cannot take a problem, if they cannot."""
    for gate in (gate for gate in problem.model.gates if gate.sites.shape[1] > 1):
        return f"{gate.label} acts on several sites, and cumulants take gates on one site only"
    if is_mixed(problem.model) or problem.model.longest_product:
        return "cumulants take neither sites of several dimensions nor products on more than five spins"
    is_own = isinstance(problem.start, State) and isinstance(compact_form(problem.start), Cumulants)
    return None if is_own or problem.has_product_start else "cumulants start from a product state, or from cumulants"


def start_of(model: Lindbladian, start: Any) -> Cumulants:
    """Return a start that is no `obstacle`, on its own cell."""
    lattice, levels = model.snapshot().lattice, model.local_dim
    if isinstance(start, State):
        own = compact_form(start)
        if isinstance(own, Cumulants) or not lattice.is_finite or not own.lattice.is_finite:
            require_same_system(own, model)
        if isinstance(own, Cumulants):
            return own
        if lattice.is_finite and (own.lattice.sites, own.local_dim) != (lattice.sites, levels):
            raise InputError(f"The starting state ({own.lattice}; {own.local_dim} levels) does not fit the model.")
        traced: Any = own.traced()
        vectors = traced.site_marginals().cpu().numpy()
        sides = () if lattice.is_finite else tuple((traced.addresses.max(axis=0) + 1).tolist())
    elif isinstance(lattice, InfiniteLattice):
        pattern = product_pattern(start, lattice, levels)
        vectors, sides = pattern.reshape(-1, levels**2), pattern.shape[-3::-1]
    else:
        vectors = product_components(start, lattice.sites, levels)
    if not lattice.is_finite:
        return Cumulants.product(SpaceGroup(lattice, sides[: len(lattice.shape)]), vectors)
    period = math.lcm(len(vectors), lattice.period)
    vectors = np.tile(vectors, (period // len(vectors), 1))
    return Cumulants.product(SpaceGroup(lattice, cell_of(lattice, period)), vectors, period)


class Compiled:
    """A model on the cell of a space group."""

    def __init__(self, model: Lindbladian, group: SpaceGroup, terms: Terms | None = None) -> None:
        self.group, self.terms = group, terms or Terms(model, group)
        self.timeline, self.channels = Timeline(self.terms.finite, self.terms.coefficients), Channels(self.terms, group)
        self.wide = [part for part in self.terms.parts if part.width > 2]
        self._is_collective = any(isinstance(term, CrossJumpTerm) and len(term.weights) for term in model.terms)
        self._onsite = np.unique(self.channels.onsite.detach().numpy(), axis=1)
        self._rates = functools.lru_cache(REMEMBERED)(self._slowest_rate)

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """A bound on the rate at which each coefficient, at the value 1, turns or damps each site of the cell."""
        channels, cell = self.channels, self.group.sites
        rates = np.linalg.norm(channels.onsite.detach().numpy(), axis=(2, 3)) / math.sqrt(2)
        for coefficient, sizes in zip(channels.coupled, channels.sizes, strict=True):
            rates[coefficient] += np.bincount(channels.firsts, sizes, len(cell))
        for part in self.wide:
            for which, _, rows in (part.places.around(cell, slot) for slot in range(part.width)):
                rates[part.coefficient] += np.bincount(which, part.frequency * np.abs(part.sizes[rows]), len(cell))
        return rates

    def relaxation_rate(self, values: np.ndarray) -> float:
        """Return the slowest rate at which a site relaxes by itself. Under correlated decay a mode may be dark."""
        return self._rates(tuple(values.tolist()))

    def _slowest_rate(self, values: tuple[float, ...]) -> float:
        blocks = np.tensordot(values, self._onsite, 1)[:, 1:, 1:]
        rate = -float(np.linalg.eigvals(blocks).real.max())
        return rate if rate > 1e-14 * np.abs(blocks).max() and not self._is_collective else 0.0


class Setting:
    """`pairs` has the coupled sites, and the phase that each pair turns before the run ends or the sites relax.

    `unseen` is about the error of the far pairs that an infinite lattice takes for a mean field.
    """

    def __init__(self, problem: Problem, compiled: Compiled | None = None, factors: Any = 1.0) -> None:
        """A member of a scan is given the template `compiled`, and its own `factors` on the coefficients."""
        model, (begin, end) = problem.model, problem.span
        self.start = start_of(model, problem.start)
        if compiled is None:
            terms = Terms(model, plain := common_cell(model, self.start))
            group = space_group(model, self.start, plain, terms)
            compiled = Compiled(model, group, terms if group.cell == plain.cell else None)
        self.compiled = compiled
        channels, cell = self.compiled.channels, self.compiled.group.sites
        fit = self.compiled.timeline.fit(begin, end, end - begin).scaled(factors) if end > begin else None
        rate = self.compiled.relaxation_rate(fit.mean) if fit else 0.0
        duration = -math.expm1(-rate * (end - begin)) / rate if rate else end - begin
        scales = duration * fit.peak if fit else np.zeros(len(self.compiled.terms.coefficients))
        for index, peak in compiled.terms.idle_peaks.items():
            scales[index] = scales[index] or duration * peak
        phases, is_far = scales[channels.coupled] @ channels.sizes, channels.is_far
        found = [(np.column_stack([cell[channels.firsts], channels.seconds])[~is_far], phases[~is_far])]
        for part in self.compiled.wide:
            _, sites, rows = part.places.around(cell, 0)
            own = scales[part.coefficient] * part.frequency * np.abs(part.sizes[rows])
            found += [(sites[:, each], own) for each in np.transpose(np.triu_indices(part.width, 1))]
        self.pairs = tuple(map(np.concatenate, zip(*found, strict=True)))
        self.phase = float(self.pairs[1].max(initial=0))
        faintest = phases[~is_far & (phases > 0)].min(initial=math.inf)
        self.unseen = float(faintest * phases[is_far].sum() / len(cell) / 2) if faintest < math.inf else 0.0

    @classmethod
    def of(cls, problem: Problem) -> "Setting":
        """Return the setting of a problem. The runs of a search, and the choice of the method, share one."""
        known = _known.get(problem.model)
        if known is None or known[0][0] is not problem.times or known[0][1:] != (problem.model.revision, problem.span):
            return cls(problem)._kept_for(problem)
        return known[1]

    def lend(self, member: Problem, factors: np.ndarray) -> None:
        """Let a member of this template's scan use its symmetries and its compiled terms."""
        Setting(member, self.compiled, factors)._kept_for(member)

    @functools.cached_property
    def has_slow_tail(self) -> bool:
        """Whether far pairs have much of the couplings' sum."""
        (pairs, phases), lattice = self.pairs, self.start.lattice
        points = self.compiled.group.points(pairs)
        apart = lattice.displacements(pairs) if lattice.is_finite else points[:, 1] - points[:, 0]
        is_far = np.linalg.norm(apart, axis=1) > (NEAR + 0.5) * lattice.spacing
        return bool(phases[is_far].sum() > SLOW_TAIL * phases.sum())

    def _kept_for(self, problem: Problem) -> "Setting":
        _known[problem.model] = (problem.times, problem.model.revision, problem.span), self
        return self

    @functools.cached_property
    def inherited(self) -> list[np.ndarray]:
        """The sets that the start has correlated, under the symmetries that are left."""
        start, group = self.start, self.compiled.group
        return [start.family.unfolded(order, group) for order in range(2, 1 + start.order * (not start.is_product))]

    @functools.cached_property
    def links(self) -> Links:
        own = [(each, np.abs(self.start.of_sets(each)).max(1) / LINK_PER_PHASE) for each in self.inherited[:1]]
        return Links.between(self.compiled.group, *map(np.concatenate, zip(self.pairs, *own, strict=True)))

    @functools.cached_property
    def strongest(self) -> np.ndarray:
        """One pair of each class of the heaviest links."""
        links = self.links
        pairs = np.column_stack([links.group.sites[links.firsts], links.seconds])[links.weights >= links.heaviest / 2]
        return representatives(links.group, pairs)[0]


def compiled_for(model: Lindbladian, group: SpaceGroup) -> Compiled:
    """Return the model on a group: that of its latest setting, if it is the same."""
    known = _known.get(model)
    is_same = known is not None and known[0][1] == model.revision and known[1].compiled.group is group
    return known[1].compiled if known and is_same else Compiled(model, group)
