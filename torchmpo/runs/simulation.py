"""One run, a step at a time. `evolve()`, the command and the Lightning module all drive this."""

import bisect
import math
import time as clock
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from torchmpo.errors import InputError
from torchmpo.estimators.sampling.estimator import MonteCarlo
from torchmpo.machine.devices import threads_for
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import RunOptions
from torchmpo.runs import timing
from torchmpo.runs.measurements import is_local_observable, measure
from torchmpo.runs.result import Result
from torchmpo.runs.steady import SteadySearch
from torchmpo.runs.verdict import Monitor, Verdict
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import free_parameters
from torchmpo.stepping.base import StepReport
from torchmpo.stepping.tdvp import TDVP

Observables = Mapping[str, Callable[[PeriodicMPO], float]]


def starting_state(model: Lindbladian, start: Any, bond_dim: int | None, unit_cell: int | None) -> PeriodicMPO:
    """Return a new state for `start`, in the smallest unit cell that it shares with the model."""
    if isinstance(start, Result):
        start = start.state
    if not isinstance(start, PeriodicMPO):
        if bond_dim is None:
            raise InputError("bond_dim is missing. Start with about 10, and raise it until the curve stops changing.")
        start = PeriodicMPO.product_state(model.lattice, start, bond_dim=1, local_dim=model.local_dim)
    elif start.lattice.sites != model.lattice.sites:
        raise InputError(f"The starting state has {start.lattice.sites} sites, and the model {model.lattice.sites}.")
    cell = math.lcm(model.unit_cell, start.unit_cell) if unit_cell is None else unit_cell
    return start.enlarged(bond_dim=bond_dim, unit_cell=cell)


class Simulation:
    """Steps `state` through the save times, measuring at each and keeping the figures for the verdict.

    With `steady` it stops once the observables have stopped changing. `after` is a run that it continues.
    """

    def __init__(
        self,
        model: Lindbladian,
        state: PeriodicMPO,
        times: Any,
        options: RunOptions,
        after: Result | None = None,
    ) -> None:
        started, time = clock.perf_counter(), after.time if after else 0.0
        self.model, self.state, self.times = model, state, timing.checked_times(times, time)
        self.optimizer = TDVP(state, model, options.numerics, time=time, t_end=self.times[-1])
        estimator = self.optimizer.estimator.name
        self.search = SteadySearch(model, options.steady_tolerance, estimator) if options.steady else None
        self.observables = dict(options.observables or {})
        self.columns: list[str] = []
        self.rows: list[list[float]] = []
        self.profiles: list[np.ndarray] = []
        self.monitor = Monitor()
        if after is not None and "error_estimate" in after.table:
            self.monitor = Monitor.after(after.verdict, after["error_estimate"][-1], time)
        self.report: StepReport | None = None
        self.seconds = clock.perf_counter() - started

    @property
    def converged(self) -> bool | None:
        return None if self.search is None else self.search.converged

    @property
    def finished(self) -> bool:
        return bool(self.converged) or self._next_time() is None

    def advance(self, step: Callable[..., StepReport] | None = None) -> dict[str, float] | None:
        """Take one step, by `step` if given, unless a row is due. Return the row if a save time was reached."""
        started, target = clock.perf_counter(), self._next_time()
        assert target is not None
        if self.optimizer.time < target:
            self.report = (step or self.optimizer.step)(until=target)
            self.monitor.add(self.report, self.optimizer.stepper.errors(self.report))
        row = self._record() if self.optimizer.time == target else None
        self.seconds += clock.perf_counter() - started
        return row

    def settings(self) -> dict[str, Any]:
        """Return every option as it was resolved."""
        estimator, settings = self.optimizer.estimator, asdict(self.optimizer.options)
        if isinstance(estimator, MonteCarlo):
            samples = estimator.sample_count(self.state.tensors, self.model.lattice.sites)
            settings |= asdict(estimator.options) | {"samples": samples, "seed": estimator.chains.seed}
        shape = {"bond_dim": self.state.bond_dim, "unit_cell": self.state.unit_cell}
        ending = {"t_end": self.times[-1], "steady_tolerance": self.search and self.search.tolerance}
        return {"estimator": estimator.name, **shape, **settings, **ending, "device": self.state.tensors.device.type}

    def verdict(self) -> Verdict:
        """Judge the run so far."""
        parameters = free_parameters(self.state.tensors, self.model.lattice.sites)
        samples, steady = self.settings().get("samples", 0), self.search is not None
        verdict = self.monitor.verdict(self.state.bond_dim, samples, parameters, final_only=steady)
        if self.search is None or self.search.converged:
            return verdict
        warning = self.search.warning(self.optimizer.time, verdict.error_estimate, bool(samples))
        return replace(verdict, warnings=(*verdict.warnings, warning))

    def record(self) -> dict[str, Any]:
        """Return the state and all that was measured, as tensors and plain values. `result_from` reads it."""
        return {
            "lattice": self.model.lattice.description(),
            "tensors": self.state.tensors.detach().cpu().clone(),
            "path": None if self.state.path is None else self.state.path.tolist(),
            "time": self.optimizer.time,
            "steps": self.optimizer.steps,
            "columns": self.columns,
            "rows": torch.tensor(self.rows, dtype=torch.float64),
            "profiles": torch.as_tensor(np.array(self.profiles)),
            "monitor": asdict(self.monitor),
            "verdict": asdict(self.verdict()),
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
        self.columns, self.rows = record["columns"], record["rows"].tolist()
        self.profiles, self.monitor = list(record["profiles"].cpu().numpy()), Monitor(**record["monitor"])
        self.seconds = record["seconds"]
        self._judge_change()

    def result(self) -> Result:
        """Return the run so far."""
        result = result_from(self.record())
        result.state.to(self.state.tensors.device)
        return result

    def _next_time(self) -> float | None:
        index = bisect.bisect_left(self.times, self.optimizer.time)
        if self.rows:  # a time that differs from the last row's by rounding alone is that row's
            index = max(index, bisect.bisect_right(self.times, self.rows[-1][0] * (1 + 1e-14)))
        return self.times[index] if index < len(self.times) else None

    def _record(self) -> dict[str, float]:
        with threads_for(1e4 * self.state.bond_dim**3):
            measured, profiles = measure(self.state)
        earlier = 1.0 if self.search is not None else self.monitor.min_eigenvalue
        self.monitor.min_eigenvalue = min(earlier, measured["min_eigenvalue"])
        row = {"t": self.optimizer.time, **measured, "error_estimate": sum(self.monitor.parts)}
        row |= {"accumulated_residual": self.monitor.accumulated_residual, "trace_drift": self.monitor.trace_drift}
        row |= {"rho_dot_squared": self.report.rho_dot_squared if self.report else 0.0}
        for name, function in self.observables.items():
            if name in row:
                raise InputError(f"The observable {name!r} has the name of a standard column. Choose another.")
            row[name] = float(function(self.state))
        if self.rows and list(row) != self.columns:
            raise InputError(f"The observables differ from those of the rows so far: {set(row) ^ set(self.columns)}.")
        self.columns = list(row)
        self.rows.append(list(row.values()))
        self.profiles.append(profiles)
        self._judge_change()
        return row

    def _judge_change(self) -> None:
        if self.search is not None and self.rows:
            watched = np.array(self.rows)[:, [is_local_observable(name) for name in self.columns]]
            values = np.hstack([watched, np.reshape(self.profiles, (len(watched), -1))])
            self.search.judge([row[0] for row in self.rows], values, sum(self.monitor.parts))
            self.search.converged = self.optimizer.group.share(self.search.converged)


def result_from(record: dict[str, Any]) -> Result:
    """Return the result that a `Simulation.record` holds."""
    rows = record["rows"].numpy()
    return Result(
        table={name: rows[:, index].copy() for index, name in enumerate(record["columns"])},
        profiles=record["profiles"].numpy(),
        state=PeriodicMPO(Lattice(**record["lattice"]), record["tensors"], record.get("path")),
        time=record["time"],
        steps=record["steps"],
        verdict=Verdict(**record["verdict"]),
        converged=record["converged"],
        settings=record["settings"],
        solve_seconds=record["seconds"],
    )
