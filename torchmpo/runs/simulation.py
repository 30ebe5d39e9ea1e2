"""One run at fixed settings, a step at a time."""

import bisect
import math
import time as clock
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import InputError
from torchmpo.machine.devices import plain_arithmetic, threads_for
from torchmpo.methods.base import BALANCED
from torchmpo.methods.choice import method_for
from torchmpo.methods.evolution import Evolution
from torchmpo.model.fingerprint import fingerprint
from torchmpo.model.lattice import SMALL
from torchmpo.model.timeline import ROUNDING
from torchmpo.options import Numerics
from torchmpo.problem import Problem
from torchmpo.runs.convergence import Estimate
from torchmpo.runs.measurements import Measured, columns_for, measure_each, standard_errors, top_population
from torchmpo.runs.result import Result, result_from
from torchmpo.runs.steady.search import Known, LimitSearch, Task
from torchmpo.runs.steady.solves import Limit
from torchmpo.runs.table import Row, Table
from torchmpo.runs.tape import Tape
from torchmpo.runs.verdict import WARN_ERROR, Monitor, Verdict
from torchmpo.saving import packed, unpacked
from torchmpo.state.module import ModuleState
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.starts import Start
from torchmpo.stepping.control import Integrable
from torchmpo.stepping.solver import Point, StepReport

MOST_PASSED = 256  # rows within one step


class Reading(NamedTuple):
    """A row, its state, and that state's `bounded_values` on demand."""

    row: Row
    state: Any
    bounded: Callable[[], np.ndarray]


class Simulation:
    """Steps a state through the save times, measuring at each and keeping the figures for the verdict.

    A search for the steady state stops once it has found that. One that is `taped` keeps what a gradient needs.
    `newest` has the rows of the last piece of work. A member of a batch is given its `solver`.
    """

    def __init__(
        self,
        problem: Problem,
        start: Start,
        numerics: Numerics,
        may_open: bool = False,
        taped: bool = False,
        solver: Evolution | None = None,
    ) -> None:
        started, model, options, after = clock.perf_counter(), problem.model, problem.options, problem.after
        self.model, self.times, self.t_start = model, problem.times, problem.t_start
        model.check([self.t_start, *(corner for corner in model.corners if corner > self.t_start)])
        self.table = Table(model, options.observables, options.keep_states, options.relative_share)
        self.table.require_free_names(
            start.state, ["profiles"] if options.period else [], isinstance(start.state, ModuleState)
        )
        if solver is None:
            method = method_for(start.state, numerics, None)(start.state, model, numerics, None, problem.span)
            solver = Evolution(method, start.state, problem.events())
        self.solver, method = solver, solver.method
        self.search = LimitSearch.of(self.solver, options, may_open) if options.steady else None
        self.monitor = Monitor.after(after and after.verdict, start.error + problem.start_error, self.t_start)
        self.inherited = self.monitor.projection - start.error
        self.report: StepReport | None = None
        self.imbalance = 1.0
        self.newest: list[Reading] = []
        self._options, self.columns = options, columns_for(start.state)
        is_sampled = isinstance(start.state, ModuleState) and method.samples > 0
        self._scattered = [f"{name}_stderr" for name in self.columns.names if is_sampled]
        self._task: Task | None = None
        self.tape = Tape() if taped else None
        if self.tape is not None:
            self.solver.point = self.solver.point._replace(integrable=Integrable())
            self.first = self.state.chain()  # before any gate
            self.monitor.projection += self.solver.apply_gates()
            self.tape.add(self.t_start, self.state)
        if _may_order(start.state) and not start.state.is_product:
            self.monitor.order = start.state.far_correlation()
        self.monitor.unseen = method.unseen(self.solver.point.carry, self.t_start)
        self.seconds = clock.perf_counter() - started

    @property
    def state(self) -> Any:
        return self.solver.state

    @property
    def converged(self) -> bool | None:
        return None if self.search is None else self.search.converged

    @property
    def finished_searching(self) -> bool:
        return bool(self.search and self.search.has_ended)

    @property
    def finished(self) -> bool:
        return self._task is None and (self.finished_searching or self._next_time() is None)

    def follow(self, known: Known) -> None:
        """Take the start for the limit of a coarser run, on which all pulses and gates before the search have acted."""
        assert self.search is not None
        begin, self.search.known, self.search.is_near = self.search.aim.begin, known, True
        time = min(self.times, key=lambda each: abs(each - begin) if self._options.period else (each < begin, each))
        self.solver.point = self.solver.point._replace(time=time, passed=time)

    def advance(self, step: Callable[..., StepReport] | None = None) -> Row | None:
        """Do one piece of work: a step, by `step` if given, or part of the search's. Return its last row, if any."""
        started, solver, target, self.newest = clock.perf_counter(), self.solver, self._next_time(), []
        if self._task is not None:
            try:
                next(self._task)
            except StopIteration as end:
                self._task = None
                if end.value:
                    self._adopt_limit(end.value)
                self._conclude()
        else:
            assert target is not None
            if solver.time < target:
                target = target if step else self._farthest_row(target)
                self._step(step or solver.advance, target)
            else:
                self.monitor.projection += solver.apply_gates()
                self.monitor.note_peaks(target)
            if solver.time == self._next_time():
                self._record([solver.time], [self.state])
                self._assess()
        self.seconds += clock.perf_counter() - started
        return self.newest[-1].row if self.newest else None

    def measured(self, states: list[Any]) -> list[Measured]:
        """Return the standard columns of some states."""
        return measure_each(states, self.columns)

    def settings(self) -> dict[str, Any]:
        """Return every option as it was resolved."""
        method, state = self.solver.method, self.state
        names = {"method": method.name, "estimator": method.estimator.name}
        shape = {"bond_dim": state.bond_dim, "unit_cell": state.unit_cell}
        span = {"t_start": self.t_start, "t_end": self.times[-1]}
        ending = self.search.settings() if self.search else {"steady_tolerance": None}
        return names | shape | method.settings(self.solver.point.carry) | span | ending | {"device": method.device.type}

    def estimate(self) -> Estimate:
        """Return the run's own estimate of its error, without what it has inherited from an earlier result."""
        projection, _, stepping = self.monitor.parts if self.search else self.monitor.peaks
        method, own = self.solver.method, max(0.0, projection - self.inherited)
        has_room = method.has_room(self.solver.point.carry)
        estimate = Estimate(own, stepping, method.is_exact, self.monitor.unseen, has_room=has_room)
        if (search := self.search) is None:
            return estimate._replace(floor=self.monitor.shifted)
        # A step of any size leaves a fixed point where it is.
        stepping *= not (search.has_ended and search.known.is_unique and not search.aim.period)
        is_exact = search.method == "direct solve" and own < ROUNDING
        if has_room and own > search.floor:  # what the cutoff drops adds up for the slowest time, not a site's
            own *= max(1.0, search.aim.site_rate / max(search.rate, 1e-300))
        return estimate._replace(projection=own, stepping=stepping, is_exact=is_exact, floor=search.floor)

    def verdict(self, measured: float | None = None) -> Verdict:
        """Judge the run so far. An error `measured` against another run replaces the estimate."""
        method, search = self.solver.method, self.search
        remedy = method.remedy(self.solver.point.carry)
        verdict = self.monitor.verdict(remedy, method.samples, method.free_parameters(), bool(search), measured)
        own = search.findings(self.solver.time, verdict.error_estimate, bool(method.samples)) if search else []
        left = [each.figure for each in own if each.kind == "unsteady" and math.isfinite(each.figure)]
        scatter = [row[name] for row in self.table.rows for name in self._scattered]
        own_error = max([verdict.error_estimate, *left])
        verdict = replace(verdict, error_estimate=own_error, standard_error=max(scatter, default=0.0))
        return verdict.with_findings([*verdict.findings, *own])

    def record(self) -> dict[str, Any]:
        """Return the state and all that was measured, as tensors and plain values. `result_from` reads it."""
        solver = self.solver
        return {
            "lattice": self.model.lattice.description(),
            "state": solver.new_state().record(),
            "physics": fingerprint(self.model, solver.time, self.t_start),
            "acted": solver.events.acted(solver.time, solver.point.passed),
            "time": solver.time,
            "steps": solver.steps,
            **self.table.record(),
            "monitor": asdict(self.monitor),
            "search": self.search and self.search.record(),
            "long_lived": self.search and self.search.long_lived,
            "lifetime": self.search and self.search.lifetime,
            "tape": self.tape and packed((self.first, self.tape)),
            "cycle": self.search and self.search.cycle,
            "verdict": self.verdict().record(),
            "converged": self.converged,
            "settings": self.settings(),
            "seconds": self.seconds,
        }

    def restore(self, record: dict[str, Any]) -> None:
        """Take over the rows and figures of a `record`. The solver loads its own."""
        if record["time"] > self.times[-1]:
            raise InputError(
                f"t_end = {self.times[-1]:g} lies before t = {record['time']:g}, which the run has reached."
            )
        self.table.restore(record)
        self.monitor, self.seconds = Monitor(**record["monitor"]), record["seconds"]
        if self.tape is not None:
            self.first, self.tape = unpacked(record["tape"], self.solver.method.device)
        if self.search is not None and record.get("search"):
            if record["settings"].get("period") != self._options.period:
                raise InputError("Cannot resume with another period. Start a new run from this one's state.")
            self.search = self.search.resumed(record["search"])
        if self.table.rows and self.table.rows[-1]["t"] == record["time"] and not self.finished_searching:
            self._assess()

    def result(self) -> Result:
        """Return the run so far."""
        return result_from(self.record(), self.solver.method.device, self.state)

    def _next_time(self) -> float | None:
        index = bisect.bisect_left(self.times, self.solver.time)
        if self.table.rows:  # a time that differs from the last row's by rounding alone is that row's
            last = self.table.rows[-1]["t"]
            index = max(index, bisect.bisect_right(self.times, last + ROUNDING * abs(last)))
        return self.times[index] if index < len(self.times) else None

    def _farthest_row(self, following: float) -> float:
        """Return the last save time that one step may reach. It passes over those before."""
        method, first = self.solver.method, bisect.bisect_left(self.times, following)
        if not method.interpolated_phase or method.stepping.step or self.search or not self.table.rows:
            return following
        last = bisect.bisect_right(self.times, self.solver.reach(method.interpolated_phase)) - 1
        return self.times[min(max(first, last), first + MOST_PASSED)]

    def _step(self, step: Callable[..., StepReport], target: float) -> None:
        solver, before = self.solver, self.solver.point
        self.report = step(until=target)
        if self.model.is_tilted:
            self.report = replace(self.report, trace_drift=0.0)
        self.monitor.add(self.report, solver.errors)
        self.imbalance = solver.method.imbalance(solver.point.carry)
        if self.imbalance > BALANCED:  # the thresholds of a step are that much coarser for the hidden part
            self.monitor.count_at_least(self.imbalance * solver.method.stepping.tolerance, solver.time)
            self.monitor.order = 1.0
        if self.tape is not None:
            self.tape.add(solver.time, self.state)
        self._interpolate(before, target)

    def _interpolate(self, before: Point, target: float) -> None:
        """Add the rows that the last step has passed. If that is cut short, the step is taken back."""
        solver, count = self.solver, len(self.table.rows)
        end = bisect.bisect_right(self.times, solver.time + ROUNDING * abs(solver.time))
        # The step before may have ended short of a row by rounding alone, and has then added it.
        begin = bisect.bisect_right(self.times, max(before.time, self.table.rows[-1]["t"] if count else -math.inf))
        passed = [each for each in self.times[begin:end] if each < target]
        try:
            if passed:
                self._record(passed, solver.between(before, passed))
        except BaseException:
            solver.point, self.newest = before, []
            self.table.truncate(count)
            raise

    def _record(self, times: list[float], states: list[Any], rho_dot_squared: float | None = None) -> None:
        monitor, only_last = self.monitor, self.search is not None
        if rho_dot_squared is None:
            rho_dot_squared = self.report.rho_dot_squared if self.report else 0.0
        with threads_for(1e2 * states[0].bond_dim ** 3), plain_arithmetic():
            parts, found = states[0].independent_parts(self.solver.group), self.measured(states)
            errors = standard_errors(parts, self.columns) | self.table.standard_errors(parts)
            for state, (measured, _, _) in zip(states, found, strict=True):
                self._count_blind_spots(state, measured)
        for time, state, (measured, profiles, bounded) in zip(times, states, found, strict=True):
            monitor.min_eigenvalue = min(1.0 if only_last else monitor.min_eigenvalue, measured["min_eigenvalue"])
            row = {"t": time, **measured, **errors, "error_estimate": sum(monitor.parts)}
            row |= {"accumulated_residual": monitor.accumulated_residual, "trace_drift": monitor.trace_drift}
            row = self.table.add(row | {"rho_dot_squared": rho_dot_squared}, profiles, state)
            self.newest.append(Reading(row, state, bounded))

    def _count_blind_spots(self, state: Any, measured: Row) -> None:
        """Note what no step's own estimate sees."""
        monitor, only_last = self.monitor, self.search is not None
        if self.model.has_bosons:
            top = top_population(state, self.model.modes)
            monitor.top_level = top if only_last else max(top, monitor.top_level)
        # Where correlations do not fade, all the trace that is lost may be that of one order. A share ε of it moves
        # a mean by 2ε. The rarer order has a quarter of the far correlation as its share, and can lose no more.
        if _may_order(state) and (moved := 2 * abs(monitor.trace_drift) * state.lattice.sites) > monitor.stepping:
            monitor.order = max(0.0 if only_last else monitor.order, state.far_correlation())
            monitor.count_at_least(min(moved, monitor.order), self.solver.time)
            monitor.shifted = max(monitor.shifted, min(moved, monitor.order / 2))
        unseen = self.solver.method.unseen(self.solver.point.carry, self.solver.time)
        monitor.unseen = unseen if only_last else max(unseen, monitor.unseen)
        excess = -measured["renyi2"] * (state.lattice.sites if state.lattice.is_finite else 1)
        monitor.excess_purity = max(0.0 if only_last else monitor.excess_purity, excess)
        if 0 < excess <= WARN_ERROR:  # the nearest value that a state can have
            measured |= {"purity": 1.0, "renyi2": 0.0}

    def _assess(self) -> None:
        if self.search is not None:
            self._task = self.search.assess(self.solver, self._options, self.table, sum(self.monitor.parts))

    def _conclude(self) -> None:
        """Once the search has ended, count what its checks have shown, and not the errors that have died out."""
        search, monitor = self.search, self.monitor
        if search is not None and search.has_ended:
            kept = search.remembered(self.solver.time)
            monitor.projection = max(kept * monitor.projection, search.floor)
            monitor.stepping, monitor.local_drift = kept * monitor.stepping, kept * monitor.local_drift

    def _adopt_limit(self, limit: Limit) -> None:
        """Take the steady state as that of the next save time."""
        assert self.search is not None
        solver, time, state = self.solver, self._next_time() or self.times[-1], self.solver.new_state()
        state.load(solver.group.share(limit.state.record()))
        solver.restart(state)
        solver.point = solver.point._replace(time=time, passed=time)
        self.monitor = Monitor.after(None, limit.error, time)
        self._record([time], [self.state], limit.rho_dot_squared)


def _may_order(state: Any) -> bool:
    return isinstance(state, PeriodicMPO) and state.lattice.sites > SMALL
