"""The search for a steady state: a short cut where one applies, and otherwise evolution with a measured end."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from torchmpo.dense.generator import LARGEST
from torchmpo.methods.cumulants.method import CumulantExpansion
from torchmpo.methods.evolution import Evolution
from torchmpo.model.settling import decay_time, settling_time
from torchmpo.options import RunOptions
from torchmpo.runs.findings import Finding
from torchmpo.runs.measurements import is_local_observable
from torchmpo.runs.steady import kick, newton, shortcuts
from torchmpo.runs.steady.criterion import Criterion
from torchmpo.runs.steady.shortcuts import Limit
from torchmpo.runs.table import Table

TOLERANCE, SAMPLED_TOLERANCE = 1e-4, 3e-3
SLOW = 1 / 15  # a rate below this, per decay time, is out of reach for evolution
STATIONARY = 1e-12  # a state that changes by less is steady whatever the slowest rate
SHORTEST_WATCH = 12  # decay times, for the return from a kick
STIFF = 3e3  # so is a decay that takes so many periods of the fastest frequency, over 2π
Task = Generator[None, None, Limit | None]


@dataclass(kw_only=True)
class SteadySearch(Criterion):
    """After each row, `assess` returns work that goes on in pieces, and that may end with the limit itself.

    `is_slow` asks for a new search on the finite MPO, where the short cuts are. `measured` says that the slowest rate
    has been, and `unstable` is the multiple of the period at which the limit is not stable.
    """

    site_rate: float
    conserves: bool
    is_small: bool
    is_stiff: bool
    is_sampled: bool
    has_shortcut: bool
    may_open: bool
    method: str = "evolution"
    converged: bool = False
    measured: bool = False
    unstable: int | None = None
    cycle: ClassVar[None] = None

    @classmethod
    def of(cls, solver: Evolution, options: RunOptions, may_open: bool) -> Self:
        """Begin a search at the solver's time."""
        method, lattice = solver.method, solver.method.lattice
        decay, settled = decay_time(method.model), settling_time(method.model, solver.time)
        values = method.timeline.at(settled)
        site_rate, sites = method.relaxation_rate(values), lattice.sites if lattice.is_finite else math.inf
        is_small = method.model.local_dim ** (2 * min(sites, 20)) <= LARGEST
        helps = is_small or site_rate > 0
        return cls(
            decay=decay,
            settled=settled,
            tolerance=tolerance_of(options, bool(method.samples)),
            lenient=options.steady_tolerance is None,
            start=solver.time,
            rate=site_rate if 0 < site_rate * decay < SLOW else math.inf,
            site_rate=site_rate,
            conserves=method.conserves_a_sum(values),
            is_small=is_small,
            is_stiff=method.frequency(values) * decay > STIFF,
            is_sampled=bool(method.samples),
            has_shortcut=helps and method.has_shortcuts,
            may_open=helps and may_open and not method.has_shortcuts,
        )

    def resumed(self, saved: dict[str, Any]) -> Self:
        """Return the saved search with today's options. Under another tolerance, evolution is judged anew."""
        own = {name: getattr(self, name) for name in ("tolerance", "lenient", "is_sampled", "may_open")}
        stands = saved["method"] != "evolution" or all(saved.get(name) == each for name, each in own.items())
        own |= {"has_shortcut": self.has_shortcut and saved["has_shortcut"], "converged": saved["converged"] and stands}
        return replace(self, **saved | own)

    @property
    def has_ended(self) -> bool:
        return self.converged

    @property
    def likely_duration(self) -> float:
        return 10 * self.decay

    @property
    def is_slow(self) -> bool:
        return self.may_open and not self.converged and (self.is_stiff or self.rate * self.decay < SLOW)

    def findings(self, time: float, error: float) -> list[Finding]:
        """Say what is wrong with the limit, if anything."""
        if not self.converged:
            return [self.finding(time, error, self.is_sampled)]
        return [Finding("unstable", self.unstable)] if self.unstable else []

    def assess(self, solver: Evolution, options: RunOptions, table: Table, error: float) -> Task:
        """Judge the rows so far. If that is cut short, it can be done again."""
        share = solver.group.share
        if self.has_shortcut and self.settled <= solver.time < solver.t_end:
            limit = yield from self._shortcut(solver)
            self.has_shortcut = False
            if share(limit is not None):
                return limit
        rows = _rows(table)
        met = share(self.is_met(*rows, error))
        crawls = solver.time > self.settled + SHORTEST_WATCH * self.decay and self.seen_rate * self.decay < SLOW
        if share(self.change <= STATIONARY):
            met = True
        elif self.conserves and met:  # a kick would never return, so the run itself must show the rate
            self.rate = self.seen_rate if self.change > self.tolerance / 30 else math.inf
            met = share(self.is_met(*rows, error))
            self.rate = self.rate if self.may_open else math.inf
        elif not self.measured and (met or share(crawls and self.may_open)):
            longest = max(SHORTEST_WATCH * self.decay, 4 * self.window)
            rate = yield from kick.slowest_rate(
                solver, longest, self.change if met else min(self.change, self.tolerance)
            )
            self.rate, self.measured = share(min(rate, self.rate)), True
            met = share(self.is_met(*rows, error))
        if met:
            self.unstable = yield from kick.unstable_period(solver, SHORTEST_WATCH * self.decay, solver.state)
        self.converged = met
        return None

    def settings(self) -> dict[str, Any]:
        """Return how the limit was reached, and the slowest rate if that was measured."""
        rate = self.rate if math.isfinite(self.rate) else None
        return {"steady_tolerance": self.tolerance, "steady_method": self.method, "slowest_rate": rate}

    def _shortcut(self, solver: Evolution) -> Task:
        model, state, time = solver.method.model, solver.state, solver.time
        if isinstance(solver.method, CumulantExpansion):
            limit = None if self.conserves else (yield from newton.solved_for(solver, self.decay, self.tolerance))
            if solver.group.share(limit is not None):
                assert limit is not None
                self.unstable = yield from kick.unstable_period(solver, SHORTEST_WATCH * self.decay, limit.state)
                self.method = "Newton's method"
            return limit
        if self.is_small:
            limit = shortcuts.solved_directly(model, state, time)
        else:
            limit = yield from shortcuts.swept(
                model, state, solver.method.numerics, time, self.site_rate, self.tolerance
            )
        if limit is not None:
            self.method = "direct solve" if self.is_small else "implicit sweeps"
        return limit


def tolerance_of(options: RunOptions, sampled: bool) -> float:
    """Return the change that may still be to come when a search ends."""
    return options.steady_tolerance or min(SAMPLED_TOLERANCE if sampled else TOLERANCE, (options.accuracy or 1) / 5)


def _rows(table: Table) -> tuple[list[float], np.ndarray, np.ndarray]:
    """Return the times, the watched observables and the populations."""
    rows, profiles = table.rows, np.array(table.profiles)
    watched = [name for name in rows[0] if is_local_observable(name)]
    levels = [name for name in watched if name[0] == "p"]
    values = np.hstack([[[row[name] for name in watched] for row in rows], profiles.reshape(len(rows), -1)])
    of_spins = np.hstack([1 + profiles[:, :, 2], 1 - profiles[:, :, 2]]) / 2
    return (
        [row["t"] for row in rows],
        values,
        np.array([[row[name] for name in levels] for row in rows]) if levels else of_spins,
    )
