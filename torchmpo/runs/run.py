"""What the user asked for: one simulation, or as many as it takes to reach an accuracy."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchmpo import limits
from torchmpo.errors import EvolutionError, InputError, TooLarge
from torchmpo.machine.clock import deadline_after
from torchmpo.machine.devices import choose_device
from torchmpo.machine.processes import current_group, require_agreement
from torchmpo.methods import choice
from torchmpo.methods.base import Problem, Resolution, StepReport
from torchmpo.methods.choice import BY_NAME, Plan
from torchmpo.methods.starts import Start
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.runs import timing
from torchmpo.runs.convergence import ConvergenceStudy, Estimate
from torchmpo.runs.findings import Finding
from torchmpo.runs.measurements import compared_values
from torchmpo.runs.result import Result, result_from
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.table import Row
from torchmpo.runs.verdict import Verdict
from torchmpo.state.records import state_from


class Run:
    """`simulation` is the present one, by the method of `plan`. `restarts` counts how often it was replaced.

    `news` says what the last finished simulation has shown. `stopped_by` says why the run has ended early.
    """

    def __init__(
        self, model: Lindbladian, start: Any, times: Any, options: RunOptions, checkpoint: dict[str, Any] | None = None
    ) -> None:
        self.deadline, saved = deadline_after(options.time_limit), (checkpoint or {}).get("run") or {}
        self._after, self._times = start if isinstance(start, Result) else None, times
        self.start_is_implied = options.t_start is None and self._after is None and checkpoint is None
        start = start.state if isinstance(start, Result) else start
        if self._after and "accuracy" not in self._after.settings and options.accuracy is None and checkpoint is None:
            options = replace(options, bond_dim=options.bond_dim or min(start.bond_dim, limits.BOND_DIM))
        has_bonds = choice.keeps_bond_dim(model, start) or (checkpoint is not None and not saved.get("study"))
        if options.accuracy is None and options.bond_dim is None and not has_bonds:
            options = replace(options, accuracy=DEFAULT_ACCURACY)
        if checkpoint is not None:
            options = self._resumed_options(options, checkpoint["record"]["settings"])
        t_start = timing.start_time(options.t_start, self._after)
        checked = timing.checked_times(times, t_start)
        if (group := current_group()).size > 1:  # the optimizer compares the rest
            names = ("accuracy", "bond_dim", "steady", "steady_tolerance", "period", "width")
            require_agreement(group, {"the times": checked, **{name: getattr(options, name) for name in names}})
        self.model, self._problem = (
            model,
            Problem(model, start, replace(options, t_start=t_start), checked[-1] - t_start),
        )
        self.restarts, self._spent, self._opened = 0, saved.get("spent", 0.0), saved.get("opened", False)
        self._best: dict[str, Any] | None = saved.get("best")
        self._compared: list[np.ndarray] = [each.numpy() for each in saved.get("compared", ())]
        self.study: ConvergenceStudy | None = None
        self._judged: ConvergenceStudy | None = None
        self.news: str | None = None
        self.stopped_by: str | None = None
        if checkpoint is not None:
            self._resume(checkpoint, saved)
            return
        plan, resolution = choice.choose(self._problem), None
        if options.accuracy is not None:
            self.study = ConvergenceStudy(
                options.accuracy, options.bond_dim, BY_NAME[plan.method].bounds(self._problem)
            )
            resolution = self.study.first(hurried=options.time_limit is not None)
        self._begin(plan, resolution, resolution.bond_dim if resolution else options.bond_dim)

    @property
    def finished(self) -> bool:
        return bool(self.stopped_by) or self.simulation.finished and (self.study is None or self._judged is not None)

    @property
    def seconds(self) -> float:
        return self._spent + self.simulation.seconds

    def advance(self, step: Callable[..., StepReport] | None = None) -> Row | None:
        """Do one piece of work, by `step` if given. Returns the row if a save time was reached."""
        simulation = self.simulation
        if simulation.finished:
            self._judge(failed=False)
            return None
        try:
            row = simulation.advance(step)
        except EvolutionError:
            if self.study is None or not self._judge(failed=True):
                raise
            return None
        if row is not None and self.study is not None:
            values = compared_values(simulation.state, row, simulation.table.scales)
            self._compared = [*([] if simulation.search else self._compared), values]
        is_slow = simulation.search is not None and simulation.search.is_slow
        method, bond_dim = simulation.optimizer.method, simulation.state.bond_dim
        if (found := choice.opened(self._problem, self.plan, method, bond_dim, is_slow)) is None:
            return row
        self._opened = True
        self._replace(found[0], self._resolution and self._resolution._replace(bond_dim=found[1]), found[1], self.study)
        return None

    def run_out_of_time(self) -> None:
        """End the run where it is. Its result is then the best one that has finished."""
        if self.simulation.finished and not self.finished:
            self._judge(failed=False)
        if not self.finished:
            self.stopped_by = (
                f"the time_limit of {self._problem.options.time_limit:g} s has passed. Raise it, or resume"
            )

    def settings(self) -> dict[str, Any]:
        """Return every option as it was resolved."""
        study = self._judged or self.study
        chosen: dict[str, Any] = {"reason": self.plan.reason}
        if study is not None:
            chosen |= {"accuracy": study.accuracy, "runs": len(study.resolutions) + (self._judged is None)}
        return self.simulation.settings() | chosen | ({"limited_by": self._judged.limiting} if self._judged else {})

    def verdict(self) -> Verdict:
        """Judge the present simulation. Once runs have been compared, the error is the measured one."""
        study, simulation = self._judged, self.simulation
        if study is None:
            verdict = simulation.verdict()
            early = [Finding("unfinished", simulation.optimizer.time, {"cause": self.stopped_by})] * bool(
                self.stopped_by
            )
            return verdict.with_findings([*early, *verdict.findings])
        verdict = simulation.verdict(study.best_guess + simulation.inherited)
        if not study.is_met:
            return verdict.with_findings([study.finding(study.best_guess), *verdict.findings])
        # The user has asked for no more, unless the start brought an error of its own.
        return verdict.with_findings(each for each in verdict.findings if each.kind != "error" or self._after)

    def record(self) -> dict[str, Any]:
        """Return the present simulation's record, with the whole run's verdict, settings and time."""
        whole = {"verdict": self.verdict().record(), "settings": self.settings(), "seconds": self.seconds}
        return self.simulation.record() | whole

    def earlier_answer(self) -> dict[str, Any] | None:
        """Return the record of the best finished simulation, if the present one is unfinished."""
        if self._best is None or self.study is None:
            return None
        if self._judged is not None and self.simulation.finished and not self._judged.probe:
            return None
        verdict, study = Verdict.from_record(self._best["verdict"]), self._judged or self.study
        others = [each for each in verdict.findings if each.kind != "accuracy"]
        finding = study.finding(verdict.error_estimate, self.stopped_by)
        return self._best | {"verdict": verdict.with_findings([finding, *others]).record(), "seconds": self.seconds}

    def result(self) -> Result:
        """Return the best answer so far."""
        return result_from(self.earlier_answer() or self.record(), self.simulation.state.device)

    def state_dict(self) -> dict[str, Any]:
        """Return what a resume needs beside the record and the optimizer."""
        return {
            "spent": self._spent,
            "opened": self._opened,
            "best": self._best,
            "resolution": self._resolution and list(self._resolution),
            "study": self.study and self.study.state_dict(),
            "compared": [torch.from_numpy(each) for each in self._compared],
        }

    def _begin(
        self, plan: Plan, resolution: Resolution | None, bond_dim: int | None, start: Start | None = None
    ) -> None:
        problem, method = self._problem, BY_NAME[plan.method]
        options, numerics = problem.options, problem.options.numerics.by(plan.method)
        if resolution is not None:
            numerics = replace(numerics, stepping=method.tuned(numerics.stepping, resolution.tolerance))
        start = start or method.start(
            problem, bond_dim, plan.unit_cell, resolution.width if resolution else options.width
        )
        device = choose_device(options.device, start.state.typical_bond, plan.method == "monte-carlo")
        start = start if start.state.device == device else start._replace(state=start.state.copy(device))
        options = replace(options, numerics=numerics)
        self.simulation: Simulation = Simulation(
            self.model, start, self._times, options, self._after, choice.can_open(problem)
        )
        self.plan, self._resolution = plan, resolution

    def _replace(
        self, plan: Plan, resolution: Resolution | None, bond_dim: int, study: ConvergenceStudy | None
    ) -> None:
        seconds, before = self.seconds, self.plan
        self._begin(plan, resolution, bond_dim)
        if study is not None and plan.method != before.method:
            study.restart(BY_NAME[plan.method].bounds(self._problem))
        self._spent, self._compared, self.restarts = seconds, [], self.restarts + 1

    def _resumed_options(self, options: RunOptions, settings: dict[str, Any]) -> RunOptions:
        t_start = settings.get("t_start", 0.0)
        if options.t_start not in (None, t_start):
            raise InputError(f"Cannot resume with another t_start than {t_start:g}. Start a new run.")
        for name in ("unit_cell", "width"):
            if getattr(options, name) not in (None, settings.get(name)):
                raise InputError(f"Cannot resume with another {name}. Start a new run from this one's state.")
        return options if self._after else replace(options, t_start=t_start)

    def _resume(self, checkpoint: dict[str, Any], saved: dict[str, Any]) -> None:
        record, options = checkpoint["record"], self._problem.options
        earlier, settings = state_from(self.model.snapshot().lattice, record["state"]), record["settings"]
        bond_dim = earlier.bond_dim if options.accuracy or self._opened else options.bond_dim or earlier.bond_dim
        plan, resolution = choice.resumed(self._problem, earlier, settings, bond_dim), None
        method, onward = BY_NAME[plan.method], self._problem._replace(start=earlier)
        if options.accuracy is not None:
            bounds = method.bounds(onward if self._problem.start is None else self._problem)
            self.study = ConvergenceStudy(options.accuracy, options.bond_dim, bounds)
            if saved.get("study"):
                self.study.resumed(saved["study"])
            resolution = Resolution(
                *saved.get("resolution") or (bond_dim, settings["tolerance"] or 1e-5, settings.get("width"))
            )
        is_same = bond_dim == earlier.bond_dim
        self._begin(
            plan,
            resolution,
            bond_dim,
            Start(earlier) if is_same else method.start(onward, bond_dim, plan.unit_cell, None),
        )
        if is_same:
            self.simulation.state.load(record["state"])  # with its path
        self.simulation.optimizer.load_state_dict(checkpoint["optimizer"])
        self.simulation.restore(record | {"seconds": record["seconds"] - self._spent})

    def _judge(self, failed: bool) -> bool:
        """Compare the simulation with the one before, and begin the next if one is needed. Says whether it did."""
        assert self.study is not None and self._resolution is not None
        simulation, study, estimate = self.simulation, copy.deepcopy(self.study), self.simulation.estimate()
        is_whole = self._compared and (simulation.search or len(self._compared) == len(simulation.table.rows))
        values = np.array(self._compared) if is_whole and not failed else None
        study.add(self._resolution, values, Estimate(math.inf, 0.0) if failed else estimate)
        is_answer = not (failed or study.probe)
        if simulation.converged is False and is_answer and estimate.projection < study.accuracy:
            study.stopped_by = "the search has not ended. Raise t_end"
        resolution, study = simulation.optimizer.group.share((study.following(), study))
        self._judged = study
        if resolution is None:
            return False
        best, plan = self.record() if is_answer else self._best, self.plan
        news = study.progress(simulation.seconds, resolution)
        if whole := choice.whole_state_plan(self._problem, plan, resolution.bond_dim):
            plan, news = whole, news.partition(" The next")[0]
        try:
            self._replace(plan, resolution, resolution.bond_dim, study)
        except TooLarge:
            study.stopped_by = f"bond_dim = {resolution.bond_dim} would not fit the memory. Use more of it"
            return False
        self.study, self._judged, self._best, self.news = study, None, best, news
        return True


def settled_options(options: RunOptions, result: Result) -> RunOptions:
    """Return the options that repeat the last run of `result`, with no search for an accuracy."""
    found = result.settings
    stepping = replace(options.numerics.stepping, tolerance=found["tolerance"], shift=found["shift"])
    numerics = replace(options.numerics.by(found["method"]), stepping=stepping)
    shape = {
        "bond_dim": min(found["bond_dim"], limits.BOND_DIM),
        "unit_cell": found["unit_cell"],
        "width": found.get("width"),
    }
    return replace(options, numerics=numerics, accuracy=None, time_limit=None, **shape)
