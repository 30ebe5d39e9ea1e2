"""One run at fixed settings, a step at a time."""

import bisect
import time as clock
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from torchmpo.errors import InputError
from torchmpo.machine.devices import plain_arithmetic, threads_for
from torchmpo.methods.base import StepReport
from torchmpo.methods.starts import Start
from torchmpo.methods.tdvp import TDVP
from torchmpo.model.fingerprint import fingerprint
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import ROUNDING, Events
from torchmpo.options import RunOptions
from torchmpo.runs import timing
from torchmpo.runs.convergence import Estimate
from torchmpo.runs.measurements import measure, populations
from torchmpo.runs.result import Result, result_from
from torchmpo.runs.steady.cycle import CycleSearch
from torchmpo.runs.steady.search import SteadySearch, Task
from torchmpo.runs.steady.shortcuts import Limit
from torchmpo.runs.table import Row, Table
from torchmpo.runs.verdict import Monitor, Verdict


class Simulation:
    """Steps a state through the save times, measuring at each and keeping the figures for the verdict.

    A search for the steady state stops once it has found that. `after` is a run that this one continues.
    """

    def __init__(
        self,
        model: Lindbladian,
        start: Start,
        times: Any,
        options: RunOptions,
        after: Result | None = None,
        may_open: bool = False,
    ) -> None:
        started, self.t_start = clock.perf_counter(), timing.start_time(options.t_start, after)
        self.model, self.state, self.times = model, start.state, timing.checked_times(times, self.t_start)
        self.numerics = options.numerics
        self.table = Table(model, options.observables, options.keep_states)
        self.optimizer = TDVP(self.state, model, options.numerics, time=self.t_start, t_end=self.times[-1])
        if after is not None:  # the gates at its last time have acted
            self.optimizer.events = Events(model, self.t_start, done=True)
        search = SteadySearch if options.period is None else CycleSearch
        self.search = search(self.optimizer, options, may_open) if options.steady else None
        self.monitor = Monitor.after(None, start.error, self.t_start)
        if after is not None and "error_estimate" in after.table:
            self.monitor = Monitor.after(after.verdict, after["error_estimate"][-1] + start.error, self.t_start)
        self.inherited = self.monitor.projection - start.error
        self.report: StepReport | None = None
        self._task: Task | None = None
        self.seconds = clock.perf_counter() - started

    @property
    def converged(self) -> bool | None:
        return None if self.search is None else self.search.converged

    @property
    def finished(self) -> bool:
        return self._task is None and (bool(self.search and self.search.has_ended) or self._next_time() is None)

    def advance(self, step: Callable[..., StepReport] | None = None) -> Row | None:
        """Do one piece of work: a step, by `step` if given, or part of the search's. Return the row if one is due."""
        started, target, row = clock.perf_counter(), self._next_time(), None
        if self._task is not None:
            try:
                next(self._task)
            except StopIteration as end:
                self._task, row = None, end.value and self._adopt_limit(end.value)
        else:
            assert target is not None
            if self.optimizer.time < target:
                self.report = (step or self.optimizer.step)(until=target)
                self.monitor.add(self.report, self.optimizer.errors)
            else:
                self.monitor.projection += self.optimizer.apply_gates()
                self.monitor.note_peaks(target)
            if self.optimizer.time == target:
                row = self._record(self.report.rho_dot_squared if self.report else 0.0)
                self._assess()
        self.seconds += clock.perf_counter() - started
        return row

    def settings(self) -> dict[str, Any]:
        """Return every option as it was resolved."""
        shape = {
            "method": self.optimizer.method.name,
            "estimator": self.optimizer.estimator.name,
            "bond_dim": self.state.bond_dim,
            "unit_cell": self.state.unit_cell,
        }
        span = {"t_start": self.t_start, "t_end": self.times[-1]}
        ending = self.search.settings() if self.search else {"steady_tolerance": None}
        return shape | self.optimizer.method.settings() | span | ending | {"device": self.state.device.type}

    def estimate(self) -> Estimate:
        """Return the run's own estimate of its error, without what it has inherited from an earlier result."""
        projection, _, stepping = self.monitor.parts if self.search else self.monitor.peaks
        return Estimate(max(0.0, projection - self.inherited), stepping, self.optimizer.method.is_exact)

    def verdict(self, measured: float | None = None) -> Verdict:
        """Judge the run so far. An error `measured` against another run replaces the estimate."""
        method, steady = self.optimizer.method, self.search is not None
        verdict = self.monitor.verdict(self.state.bond_dim, method.samples, method.free_parameters(), steady, measured)
        return verdict.with_findings(
            [*verdict.findings, *(self.search.findings(verdict.error_estimate) if self.search else ())]
        )

    def record(self) -> dict[str, Any]:
        """Return the state and all that was measured, as tensors and plain values. `result_from` reads it."""
        return {
            "lattice": self.model.lattice.description(),
            "state": self.state.record(),
            "physics": fingerprint(self.model, self.optimizer.time, self.t_start),
            "time": self.optimizer.time,
            "steps": self.optimizer.steps,
            **self.table.record(),
            "monitor": asdict(self.monitor),
            "search": self.search and self.search.state_dict(),
            "cycle": self.search and self.search.cycle,
            "verdict": self.verdict().record(),
            "converged": self.converged,
            "settings": self.settings(),
            "seconds": self.seconds,
        }

    def restore(self, record: dict[str, Any]) -> None:
        """Take over the rows and figures of a `record`. The state and the optimizer load their own."""
        if record["time"] > self.times[-1]:
            raise InputError(
                f"t_end = {self.times[-1]:g} lies before t = {record['time']:g}, which the run has reached."
            )
        self.table.restore(record)
        self.monitor, self.seconds = Monitor(**record["monitor"]), record["seconds"]
        if self.search is not None and record.get("search"):
            if ("history" in record["search"]) != isinstance(self.search, CycleSearch):
                raise InputError("Cannot resume with another period. Start a new run from this one's state.")
            self.search.load_state_dict(record["search"], bool(record["converged"]))
        if self.table.rows and self.table.rows[-1]["t"] == record["time"] and not self.converged:
            self._assess()

    def result(self) -> Result:
        """Return the run so far."""
        return result_from(self.record(), self.state.device)

    def _next_time(self) -> float | None:
        index = bisect.bisect_left(self.times, self.optimizer.time)
        if self.table.rows:  # a time that differs from the last row's by rounding alone is that row's
            last = self.table.rows[-1]["t"]
            index = max(index, bisect.bisect_right(self.times, last + ROUNDING * abs(last)))
        return self.times[index] if index < len(self.times) else None

    def _record(self, rho_dot_squared: float) -> Row:
        monitor, only_last = self.monitor, self.search is not None
        with threads_for(1e2 * self.state.bond_dim**3), plain_arithmetic():
            measured, profiles = measure(self.state)
            if self.model.has_bosons:
                top = float(populations(self.state)[:, -1].max())
                monitor.top_level = top if only_last else max(top, monitor.top_level)
            monitor.min_eigenvalue = min(1.0 if only_last else monitor.min_eigenvalue, measured["min_eigenvalue"])
            row = {"t": self.optimizer.time, **measured, "error_estimate": sum(monitor.parts)}
            row |= {"accumulated_residual": monitor.accumulated_residual, "trace_drift": monitor.trace_drift}
        return self.table.add(row | {"rho_dot_squared": rho_dot_squared}, profiles, self.state)

    def _assess(self) -> None:
        if self.search is not None:
            self._task = self.search.assess(self.table, sum(self.monitor.parts))

    def _adopt_limit(self, limit: Limit) -> Row:
        """Take the steady state as that of the next save time."""
        assert self.search is not None
        self.state.load(self.optimizer.group.share(limit.state.record()))
        self.optimizer.time, self.search.converged = self._next_time() or self.times[-1], True
        self.monitor = Monitor.after(None, limit.error, self.optimizer.time)
        return self._record(limit.rho_dot_squared)
