"""The search for a steady state: a short cut where one applies, and otherwise evolution with a measured end."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from torchmpo.methods.tdvp import TDVP
from torchmpo.model.dense import conserves_a_sum
from torchmpo.options import RunOptions
from torchmpo.runs.findings import Finding
from torchmpo.runs.measurements import is_local_observable
from torchmpo.runs.steady import direct, kick, shortcuts
from torchmpo.runs.steady.criterion import Criterion
from torchmpo.runs.steady.shortcuts import Limit
from torchmpo.runs.table import Table

TOLERANCE, SAMPLED_TOLERANCE = 1e-4, 3e-3
SLOW = 1 / 15  # a rate below this, per decay time, is out of reach for evolution
STATIONARY = 1e-12  # a state that changes by less is steady whatever the slowest rate
SHORTEST_WATCH = 12  # decay times, for the return from a kick
STIFF = 3e3  # so is a decay that takes so many periods of the fastest frequency, over 2π
Task = Generator[None, None, Limit | None]


class SteadySearch:
    """After each row, `assess` returns work that goes on in pieces, and that may end with the limit itself.

    `is_slow` asks for a new search on the finite MPO, where the short cuts are.
    """

    cycle = None

    def __init__(self, optimizer: TDVP, options: RunOptions, may_open: bool) -> None:
        self._optimizer, self._numerics, method = optimizer, options.numerics, optimizer.method
        lenient = options.steady_tolerance is None
        self.criterion = Criterion(
            optimizer.model, tolerance_of(options, bool(method.samples)), lenient, optimizer.time
        )
        terms, values = method.terms, method.timeline.at(self.criterion.settled)
        self._site_rate, self._conserves = terms.relaxation_rate(values), conserves_a_sum(terms, values)
        self._is_small = terms.size ** min(terms.sites, 20) <= direct.LARGEST
        helps = self._is_small or self._site_rate > 0
        self._has_shortcut, self._may_open = (
            helps and method.has_shortcuts,
            helps and may_open and not method.has_shortcuts,
        )
        self.method, self.converged, self._measured = "evolution", False, False
        self._unstable: int | None = None
        if 0 < self._site_rate * self.criterion.decay < SLOW:
            self.criterion.rate = self._site_rate
        frequency = float((np.abs(values) @ terms.frequencies()).max())
        self._is_stiff = frequency * self.criterion.decay > STIFF

    @property
    def has_ended(self) -> bool:
        return self.converged

    @property
    def patience(self) -> float:
        """The time that the search is likely to need."""
        return 10 * self.criterion.decay

    @property
    def is_slow(self) -> bool:
        is_slow = self._is_stiff or self.criterion.rate * self.criterion.decay < SLOW
        return self._may_open and not self.converged and is_slow

    def findings(self, error: float) -> list[Finding]:
        """Say what is wrong with the limit, if anything."""
        if not self.converged:
            return [self.criterion.finding(self._optimizer.time, error, bool(self._optimizer.method.samples))]
        return [Finding("unstable", self._unstable)] if self._unstable else []

    def assess(self, table: Table, error: float) -> Task:
        """Judge the rows so far."""
        optimizer, criterion, share = self._optimizer, self.criterion, self._optimizer.group.share
        if self._has_shortcut and criterion.settled <= optimizer.time < optimizer.t_end:
            limit = yield from self._shortcut()
            self._has_shortcut = False
            if share(limit is not None):
                return limit
        rows = _rows(table)
        met = share(criterion.is_met(*rows, error))
        crawls = (
            optimizer.time > criterion.settled + SHORTEST_WATCH * criterion.decay
            and criterion.seen_rate * criterion.decay < SLOW
        )
        if share(criterion.change <= STATIONARY):
            met = True
        elif self._conserves and met:  # a kick would never return, so the run itself must show the rate
            criterion.rate = criterion.seen_rate if criterion.change > criterion.tolerance / 30 else math.inf
            met = share(criterion.is_met(*rows, error))
            criterion.rate = math.inf if not self._may_open else criterion.rate
        elif not self._measured and (met or share(crawls and self._may_open)):
            longest = max(SHORTEST_WATCH * criterion.decay, 4 * criterion.window)
            noise = min(criterion.change, criterion.tolerance) if not met else criterion.change
            rate = yield from kick.slowest_rate(optimizer, longest, noise)
            criterion.rate, self._measured = share(min(rate, criterion.rate)), True
            met = share(criterion.is_met(*rows, error))
        if met:
            self._unstable = yield from kick.unstable_period(optimizer, SHORTEST_WATCH * criterion.decay)
        self.converged = met
        return None

    def settings(self) -> dict[str, Any]:
        """Return how the limit was reached, and the slowest rate if that was measured."""
        rate = self.criterion.rate if math.isfinite(self.criterion.rate) else None
        return {"steady_tolerance": self.criterion.tolerance, "steady_method": self.method, "slowest_rate": rate}

    def state_dict(self) -> dict[str, Any]:
        return {
            "rate": self.criterion.rate,
            "measured": self._measured,
            "has_shortcut": self._has_shortcut,
            "method": self.method,
        }

    def load_state_dict(self, state: dict[str, Any], converged: bool) -> None:
        self.criterion.rate, self._measured, self.method = state["rate"], state["measured"], state["method"]
        self._has_shortcut &= state["has_shortcut"]
        self.converged = converged and self.method != "evolution"  # evolution is judged anew, by today's tolerance

    def _shortcut(self) -> Task:
        model, state, time = self._optimizer.model, self._optimizer.mpo, self._optimizer.time
        if self._is_small:
            limit = shortcuts.solved_directly(model, state, time)
        else:
            limit = yield from shortcuts.swept(
                model, state, self._numerics, time, self._site_rate, self.criterion.tolerance
            )
        if limit is not None:
            self.method = "direct solve" if self._is_small else "implicit sweeps"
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
