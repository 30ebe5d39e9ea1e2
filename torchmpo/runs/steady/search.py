"""The search for a steady state or a limit cycle: the fixed point of the map from one row to the next."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from torchmpo.methods.evolution import Evolution
from torchmpo.options import RunOptions
from torchmpo.runs.convergence import MISJUDGED, WORST_RATIO
from torchmpo.runs.findings import Finding, note
from torchmpo.runs.measurements import is_local_observable, local_moments, populations
from torchmpo.runs.steady import cycle, newton, solves, uniqueness
from torchmpo.runs.steady.aim import SLOW, Aim
from torchmpo.runs.steady.criterion import LONG_SEARCH, MOST_WANDERING, Motion, allowance, in_relative_terms, motion_of
from torchmpo.runs.steady.far_starts import unstable_period
from torchmpo.runs.steady.mixing import Look, Trail
from torchmpo.runs.steady.solves import STATIONARY, Limit
from torchmpo.runs.table import Table
from torchmpo.saving import packed, saved, unpacked
from torchmpo.state.flows import imbalance
from torchmpo.state.user_columns import Observables
from torchmpo.stepping.attempts import RESONANT
from torchmpo.stepping.modes import tail_of

MOVED = 30  # a run that a finer one follows need only settle to within its whole move over this
Task = Generator[None, None, Limit | None]


@saved
class Known(NamedTuple):
    """What one run passes on to the next: the slowest `rate`, and the swing at which a run has `stalled`."""

    rate: float = math.inf
    is_unique: bool = False
    stalled: float = math.inf
    has_tried: bool = False  # far-apart starts


@dataclass(kw_only=True)
class LimitSearch:
    """After each row, `assess` returns work that goes on in pieces, and that may end with the limit itself.

    A search that `has_ended` has `converged`, or has found a longer `multiple` of the period, or has settled in one of
    several `long_lived` states, or wanders so much that a finer run must take over. `floor` is an error that the limit
    has at least. `unstable` is the multiple of the cell at which it is not stable.
    """

    aim: Aim
    may_open: bool  # a ring may begin again as a finite MPO, which can be solved for
    has_shortcut: bool
    known: Known = Known()
    trail: Trail = field(default_factory=Trail)
    first: Look | None = None
    seen_until: float = -math.inf
    solved_at: float = 0.0
    change: float = math.inf
    remaining: float = math.inf
    seen_rate: float = math.inf
    floor: float = 0.0
    method: str = "evolution"
    converged: bool = False
    has_ended: bool = False
    is_tested: bool = False
    is_doubted: bool = False
    is_near: bool = False  # as the limit of a coarser run is
    multiple: int = 0
    unstable: int | None = None
    long_lived: list[dict[str, Any]] = field(default_factory=list)
    lifetime: float | None = None
    cycle: dict[str, Any] | None = None

    @classmethod
    def of(cls, solver: Evolution, options: RunOptions, may_open: bool) -> Self:
        """Begin a search at the solver's time."""
        aim, method = Aim.of(solver, options), solver.method
        if not aim.is_damped:  # nothing would damp the errors that add up in phase
            method.longest_phase = RESONANT
        may_open = aim.can_solve and may_open and not method.has_shortcuts
        return cls(aim=aim, may_open=may_open, has_shortcut=aim.can_solve and method.has_shortcuts)

    def record(self) -> dict[str, Any]:
        """Return what a resume needs."""
        own = {each.name: getattr(self, each.name) for each in fields(self)[2:]}
        return packed(own | {name: getattr(self.aim, name) for name in ("tolerance", "lenient", "points")})

    def resumed(self, record: dict[str, Any]) -> Self:
        """Return the saved search with today's options. If they differ, the end of an evolution is judged anew."""
        given = unpacked(record)
        own = {each.name: given[each.name] for each in fields(self)[2:] if each.name in given}
        own["has_shortcut"] = self.has_shortcut and own.get("has_shortcut", True)
        own.setdefault("has_ended", own.get("converged", False))
        names = ("tolerance", "lenient", "points")
        is_same = all(given.get(name, getattr(self.aim, name)) == getattr(self.aim, name) for name in names)
        if not (own.get("method") in solves.NAMES or (is_same and "tolerance" in given)):
            own |= {"converged": False, "has_ended": False, "multiple": 0, "cycle": None}
        return replace(self, **own)

    @property
    def rate(self) -> float:
        """The slowest rate that is known or to be expected."""
        aim = self.aim
        across = 1.0 if self.known.has_tried else aim.crossing**2
        return min(self.known.rate, self.seen_rate, aim.site_rate or 0.5 / aim.decay / across)

    @property
    def likely_duration(self) -> float:
        return 10 * self.aim.decay * self.aim.crossing**2

    @property
    def is_slow(self) -> bool:
        """Whether a ring had better begin again as a finite MPO."""
        return self.may_open and not self.has_ended and (self.aim.is_stiff or self.rate * self.aim.decay < SLOW)

    @property
    def forgets(self) -> bool:
        """Whether the way to the limit does not matter, for all that is known."""
        return not (self.aim.conserves or self.multiple or (self.long_lived and not self.converged))

    @property
    def has_stalled(self) -> bool:
        return self.has_ended and not (self.converged or self.multiple or self.long_lived)

    def remembered(self, time: float) -> float:
        """Return the share of the errors so far that a slow mode has not erased, if no site does that by itself."""
        is_erased = self.known.is_unique and not self.aim.site_rate
        return min(1.0, 1 / (self.rate * (time - self.aim.begin) or 1)) if is_erased else 1.0

    def findings(self, time: float, error: float, is_sampled: bool) -> list[Finding]:
        """Say what is wrong with the limit, if anything."""
        aim = self.aim
        if self.multiple:
            periods = {"period": aim.period, "longer": self.multiple * (aim.period or 0)}
            return [Finding("subharmonic", self.multiple, periods)]
        if self.converged:
            doubt = note("Starts far from this state could not be followed, so it may be only long-lived.")
            return [Finding("unstable", self.unstable)] if self.unstable else [doubt] * self.is_doubted
        rivals = [Finding("metastable", self.lifetime or 0.0, {"count": len(self.long_lived)})] * bool(self.long_lived)
        if rivals and self.has_ended:
            return rivals
        cause, advice = "the observables have had no time to settle", "Raise t_end."
        if self.change <= aim.tolerance < self.remaining:
            cause = f"the observables change by {self.change:.1g} only, but a mode is as slow as {self.rate:.1g}"
        elif math.isfinite(self.change):
            cause = f"the observables still change by {self.change:.1g}, against a tolerance of {aim.tolerance:g}"
            if self.change < error or self.has_stalled:  # the state may only wander, within its own error
                advice = "Raise samples." if is_sampled else "Raise bond_dim."
        return [*rivals, Finding("unsteady", float(self.change), {"time": time, "cause": cause, "advice": advice})]

    def settings(self) -> dict[str, Any]:
        """Return how the limit was reached, and the slowest rate if that is known."""
        aim = self.aim
        expected = self.rate if aim.period or self.rate * aim.decay < SLOW else None
        rate = self.known.rate if math.isfinite(self.known.rate) else expected
        found = {"steady_tolerance": aim.tolerance, "steady_method": self.method, "slowest_rate": rate}
        response = (aim.period or 0) * (self.multiple or 1) if self.converged or self.multiple else None
        return found | ({"period": aim.period, "response_period": response} if aim.period else {})

    def assess(self, solver: Evolution, options: RunOptions, table: Table, error: float) -> Task:
        """Judge the rows so far. If that is cut short, it can be done again."""
        aim, share, is_last = self.aim, solver.group.share, solver.time >= solver.t_end
        if solver.time < aim.begin - 1e-9 * (aim.period or 0):
            return None
        if self.has_shortcut and not is_last:
            limit = yield from self._solved(solver)
            self.has_shortcut, self.solved_at = False, solver.time - aim.begin
            if limit is not None:
                return limit
        self._look(solver, table)
        count = len(self.trail.looks)
        if solver.time - aim.begin > max(2 * self.solved_at, LONG_SEARCH * aim.decay):  # it may succeed from here
            self.has_shortcut = aim.can_solve and solver.method.has_shortcuts and not (aim.is_small or self.long_lived)
        if not is_last and count % (1 + count // 32):
            return None
        is_stage = bool(aim.accuracy) and not solver.method.is_series
        error *= self.remembered(solver.time) * table.gains(table.rows[-1:]).max(initial=1)
        motion, allowed, multiple = share(self._judged(solver.time, table, error, is_stage))
        is_due = motion.remaining <= allowed or is_last or (is_stage and share(self._stalls(solver, motion, error)))
        if is_due and multiple == 1 and not self._is_covered:
            yield from self._test(solver, solver.state, motion.swing)
            motion, allowed, multiple = share(self._judged(solver.time, table, error, is_stage))
        self.change, self.remaining = motion.swing, motion.remaining
        if multiple > 1:
            self.multiple, self.has_ended = multiple, True
        elif motion.remaining <= allowed:
            yield from self._end(solver, solver.state, motion.swing <= STATIONARY, options.observables)
            self.floor = max(self.floor, 2 * motion.remaining * (motion.remaining > aim.tolerance))
        elif is_stage and share(self._stalls(solver, motion, error)):
            self.known, self.has_ended = self.known._replace(stalled=motion.swing), True
            self.floor = max(2 * motion.swing, 1.01 * aim.accuracy)
        elif not is_last:
            self._mix(solver, allowed)
        return None

    @property
    def _is_covered(self) -> bool:
        """Whether no far-apart starts are needed. They would differ in a conserved sum, and never meet."""
        return self.known.is_unique or self.is_tested or self.aim.conserves or self.method == "direct solve"

    def _look(self, solver: Evolution, table: Table) -> None:
        if solver.time > self.seen_until:
            state, row = solver.state, table.rows[-1]
            waves = [row[name] for name in row if is_local_observable(name) and name.startswith("szz")]
            columns, levels = np.append(waves, table.bounded(row)), in_relative_terms(populations(state)).ravel()
            look = Look(solver.time, local_moments(state), state.one_site_states(), columns, levels)
            self.trail.add(look, state)
            self.first, self.seen_until = self.first or look, solver.time

    def _judged(self, time: float, table: Table, error: float, is_stage: bool) -> tuple[Motion, float, int]:
        """Return the motion, what may be left of it, and the multiple of the period after which the state repeats."""
        aim, trail, gains = self.aim, self.trail, table.gains(table.rows[-1:])
        is_long = time >= aim.begin + LONG_SEARCH * aim.decay
        assert self.first is not None
        columns = trail.stacked("columns") - self.first.columns
        columns[:, columns.shape[1] - len(gains) :] *= gains
        are_relative = not (is_long or aim.period)
        values = np.hstack([trail.stacked("moments"), columns, *[trail.stacked("populations")] * are_relative])
        # A search for an accuracy raises the bond dimension, and so has no need to hide in the error.
        allowed = allowance(aim.tolerance, aim.lenient and not is_stage, (time - aim.begin) / aim.decay, error)
        wandering = aim.lenient * aim.accuracy / 2
        allowed = max(allowed, wandering * is_long)
        if is_stage and aim.lenient and self.forgets:
            moved = np.abs([*trail.looks[-1].moments - self.first.moments, *columns[-1]]).max()
            allowed = max(allowed, min(min(1.0, moved) / MOVED, error))  # no column counts for more than its size
        # The far-apart starts have shown the real slow modes. What creeps beneath them is the bonds' own.
        faint, shortest = allowed / (3 if self.known.is_unique else 30), 0 if aim.period else 2 * aim.decay
        rate = 1 / aim.pace if self.long_lived else self.rate

        def after(multiple: int) -> Motion:
            spacing = multiple * trail.spacing
            found = motion_of(
                values[::-1][::multiple][::-1], math.ceil(shortest / spacing - 1e-6), rate * spacing, faint
            )
            if self.long_lived:  # it creeps for as long as it lives
                found = found._replace(
                    remaining=max(0.0, found.swing - 2 * len(values) * spacing / (self.lifetime or 1))
                )
            return found._replace(remaining=0.0) if found.swing <= STATIONARY else found

        motion = after(1)
        allowed = max(allowed, wandering * motion.wanders)
        for multiple in range(2, cycle.LONGEST_RESPONSE + 1) if aim.period and motion.remaining > allowed else ():
            if after(multiple).remaining <= allowed and cycle.persists(values, multiple, allowed):
                return motion, allowed, multiple
        return motion, allowed, 1

    def _stalls(self, solver: Evolution, motion: Motion, error: float) -> bool:
        """Say whether the state wanders because of its bonds.

        A motion far above the run's error is the model's own. So is one that larger bonds have not calmed, unless
        far-apart starts have met: they would have kept their own phases.
        """
        is_long = (solver.time - self.aim.begin) * self.rate >= 2
        can_grow = not solver.method.has_room(solver.point.carry) and not self.aim.is_small
        is_calmer = self.known.is_unique or motion.swing < WORST_RATIO * self.known.stalled
        return motion.wanders and is_long and can_grow and is_calmer and motion.swing < MISJUDGED * error

    def _mix(self, solver: Evolution, allowed: float) -> None:
        """Go on from where the run is heading, if that saves more time than the new trail will take."""
        moments = self.trail.stacked("moments")
        tail = solver.group.share(tail_of(moments))
        way = solver.group.share(np.abs(tail.weights @ moments - moments[-1]).max()) if tail else 0.0
        if tail is None or way <= allowed:
            return
        rate = tail.rate / self.trail.spacing
        self.seen_rate = min(self.seen_rate, rate)
        if tail.rate * len(moments) < min(3.0, math.log(way / allowed)) and (state := self.trail.mixed(solver, tail)):
            solver.restart(state)
            self.trail, self.method = Trail(), "extrapolated periods" if self.aim.period else "extrapolation"

    def _test(self, solver: Evolution, state: Any, swing: float) -> Generator[None, None, None]:
        aim, is_still = self.aim, swing <= STATIONARY
        tries = (False,) if self.known.has_tried else (True,) if aim.accuracy else (True, False)
        found = yield from uniqueness.tested(solver, state, aim, 3 * swing if aim.is_damped else math.inf, tries)
        self.known = self.known._replace(has_tried=True)
        if found is None:
            self.is_tested, self.is_doubted = True, not is_still
            return
        self.is_tested = True
        if found.met:
            rate = min(self.known.rate, found.rate)
            self.known = self.known._replace(rate=rate, is_unique=uniqueness.is_sure(found, aim))
            return
        states, seen = list[Any](), list[np.ndarray]()
        for each in [state, *found.states]:
            own = local_moments(each)
            if solver.group.share(all(np.abs(own - other).max() > found.distance / 10 for other in seen)):
                states, seen = [*states, each], [*seen, own]
        self.long_lived, self.lifetime = [each.record() for each in states], found.sure_lifetime

    def _end(
        self, solver: Evolution, state: Any, is_still: bool, observables: Observables | None = None
    ) -> Generator[None, None, None]:
        """A state that does not move at all is the limit from its start, whatever other starts do."""
        aim, model = self.aim, solver.method.model
        converged = is_still or not self.long_lived
        if converged and aim.period:
            self.cycle = yield from cycle.one_period(solver, aim.period, aim.points, observables)
        elif not aim.period:
            duration = uniqueness.SHORTEST_WATCH * aim.decay / 2
            if converged:
                self.unstable = yield from unstable_period(solver, state, aim.decay * 0.75, duration)
            if converged and model.lattice.is_finite and not (model.is_tilted or solver.method.is_series):
                self.floor = solver.group.share(imbalance(state, model, solver.time))
        if self.long_lived:
            self.long_lived[0] = state.record()
        self.converged, self.has_ended = converged, True

    def _solved(self, solver: Evolution) -> Task:
        aim, method, state = self.aim, solver.method, solver.state
        if method.is_series:
            name, limit = "Newton's method", None
            if not aim.conserves:
                limit = yield from newton.solved_for(solver, aim.decay, aim.tolerance)
        elif aim.is_small:
            name, limit = "direct solve", solves.solved_directly(method.model, state, solver.time)
        elif limit := (yield from solves.at_rest(solver, aim.frequency)):
            name = "evolution"
        else:
            name = "implicit sweeps"
            limit = yield from solves.swept(
                method.model, state, method.numerics, solver.time, aim.site_rate, aim.tolerance, self.is_near
            )
        if solver.group.share(limit is None):
            return None
        assert limit is not None
        is_still = solver.group.share(
            bool(np.abs(local_moments(limit.state) - local_moments(state)).max() <= STATIONARY)
        )
        if name != "direct solve" and not self._is_covered:
            yield from self._test(solver, limit.state, 0.0 if is_still else aim.tolerance)
        # A sweep moves a slow mode only a little, and so may have stopped early.
        left = limit.speed / self.rate if self.rate * aim.pace < SLOW and not self.long_lived else 0.0
        if solver.group.share(left > max(aim.tolerance, min(MOST_WANDERING, limit.error))):
            return None
        self.method = name
        yield from self._end(solver, limit.state, is_still)
        return limit
