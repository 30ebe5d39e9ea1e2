"""A call of `evolve` or `steady_state`: one simulation, or as many as it takes to reach an accuracy."""

import contextlib
import copy
import math
import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchmpo.errors import EvolutionError, InputError, OutOfTime, TooLarge
from torchmpo.machine import clock
from torchmpo.machine.devices import choose_device
from torchmpo.machine.processes import independent, require_agreement
from torchmpo.machine.workers import START_UP, in_a_helper
from torchmpo.methods import choice
from torchmpo.methods.base import TIGHTEST
from torchmpo.methods.choice import BY_NAME, Plan
from torchmpo.methods.cumulants.method import has_mpo
from torchmpo.methods.module.method import options_for_module
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import ROUNDING
from torchmpo.options import RunOptions
from torchmpo.problem import Problem
from torchmpo.runs.convergence import ConvergenceStudy, Estimate, Resolution
from torchmpo.runs.findings import Finding, Stop, unfinished
from torchmpo.runs.job import Checkpoint, Position, Search, require_kind
from torchmpo.runs.measurements import compared_values
from torchmpo.runs.pace import Pace
from torchmpo.runs.resolving import resumed_options, with_defaults
from torchmpo.runs.result import Result, result_from, state_of
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.table import Row, columns_of
from torchmpo.runs.verdict import WARN_ERROR, Verdict
from torchmpo.runs.weighing import Weighing
from torchmpo.saving import packed, saved, unpacked
from torchmpo.state.module import ModuleState, as_state
from torchmpo.state.records import state_from
from torchmpo.state.starts import Start


@saved
@dataclass
class Past:
    """What earlier simulations have left: the seconds `spent`, the record of the `best`, and whether a ring `opened`.

    `compared` has the values by which the present one will be judged, for each row so far. The last of them are
    bounded relative to their size, and the study holds those times the `gains`.
    """

    spent: float = 0.0
    opened: bool = False
    best: dict[str, Any] | None = None
    compared: list[np.ndarray] = field(default_factory=list)
    weighing: Weighing = Weighing()
    gains: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Run(Search):
    """`simulation` is the present one, by the method of `plan`. `row` is the one that the last piece of work gave."""

    kind, is_taped = "evolve", False
    simulation: Simulation
    plan: Plan
    _pace: Pace | None
    _ahead: "Run | None" = None  # a copy that is on its way through the next simulation

    def __init__(
        self,
        model: Lindbladian,
        start: Any,
        times: Any,
        options: RunOptions,
        checkpoint: Checkpoint | None = None,
        deadline: float | None = None,
    ) -> None:
        self._start_is_implied = options.t_start is None and not isinstance(start, Result) and checkpoint is None
        start = as_state(start, model)
        if isinstance(state_of(start), ModuleState):
            options = options_for_module(options)
        if checkpoint is not None:
            require_kind(checkpoint, self.kind)
            options = resumed_options(options, checkpoint["record"]["settings"], isinstance(start, Result))
        past, study, resolution = unpacked(checkpoint["search"]) if checkpoint else (Past(), None, None)
        self._allowed = WARN_ERROR if options.order and options.accuracy is None else 0.0  # as at a given bond_dim
        options = with_defaults(options, model, start, None if checkpoint is None else study is not None)
        super().__init__(Problem.of(model, start, times, options), checkpoint, deadline)
        if self.group.size > 1:
            require_agreement(self.group, self.problem.shared())
        self.model, self._past = model, past
        self.row: Row | None = None
        try:
            with clock.deadline(self.deadline + self.grace):
                self._resume(checkpoint, study, resolution) if checkpoint else self._begin_first()
        except OutOfTime:
            raise EvolutionError(f"{self.late.cause} before the run was set up. {self.late.advice}") from None

    @property
    def finished(self) -> bool:
        is_judged = not self._past.weighing.unchecked and (self.study is None or self.judged is not None)
        return bool(self.stopped_by) or (self.simulation.finished and is_judged)

    @property
    def seconds(self) -> float:
        return self._past.spent + self.simulation.seconds

    def advance(self) -> None:
        simulation, self.row = self.simulation, None
        if simulation.finished:
            self._check_weight() if self._past.weighing.unchecked else self._judge_simulation(failed=False)
            return
        self._pace = self._pace or Pace(simulation)
        try:
            self.row = simulation.advance()
        except EvolutionError:
            if self._past.weighing.on_trial:
                self._reweigh(self._past.weighing.given_up(self.problem))
            elif self.study is None or not self._judge_simulation(failed=True):
                if not (self.judged and self.judged.bounds.is_series and self._past.best):
                    raise
                self.stopped_by = self.judged.stopped_by
            return
        if self._reweigh(self._past.weighing.after_step(self.problem, simulation)):
            return
        self._pace.look()
        for row, state, bounded in simulation.newest if self.study else ():
            values = bounded(), compared_values(self.model.lattice, row, simulation.table.observables)
            watched = [simulation.solver.method.watched(self.problem, state, row), simulation.table.bounded(row)]
            self._past.compared = [] if simulation.search else self._past.compared
            self._past.compared.append(np.concatenate([*values, *watched]))
        solver, is_slow = simulation.solver, simulation.search is not None and simulation.search.is_slow
        if self.row is None and not is_slow and solver.steps.bit_count() > 1:  # a look round the ring costs a step
            return
        error = simulation.estimate().projection
        if found := choice.opened(self.problem, self.plan, solver.method, solver.point.carry, is_slow, error):
            resolution = self.resolution and self.resolution._replace(size=found[1])
            self._replace(found[0], resolution, found[1], self.study)
            self._past.opened, self.resolution, self.restarts = True, resolution, self.restarts + 1

    def begin(self, resolution: Resolution, study: ConvergenceStudy) -> None:
        is_answer = self.simulation.finished and not study.probe and not self._is_beaten(study)
        best, plan = self.record() if is_answer else self._past.best, self.plan
        if whole := choice.whole_state_plan(self.problem, plan, resolution.size):
            plan, self.news = whole, (self.news or "").partition(" The next")[0]
        self._replace(plan, resolution, resolution.size, study, self._is_stage(resolution))
        self._past.best = best
        ahead, self._ahead = self._ahead, None
        if ahead is not None and (ahead.plan, ahead.resolution) == (plan, resolution):
            self.simulation, self._past.compared = ahead.simulation, ahead._past.compared
            self._past.spent -= self.simulation.seconds  # they have passed during the check of the weight

    def run_out_of_time(self) -> None:
        """The result is then the best one that has finished."""
        if self.simulation.finished and not self.finished and self.study is not None:
            self._judge_simulation(failed=False, stop=self.late)
        if not self.finished or (self.judged and self.judged.stopped_by == self.late and not self.judged.is_met):
            self.stopped_by = self.late

    @property
    def late(self) -> Stop:
        return super().late._replace(advice="Raise it, or resume.")

    def settings(self) -> dict[str, Any]:
        """Return every option as it was resolved."""
        study = self.judged or self.study
        chosen: dict[str, Any] = {"reason": self.plan.reason}
        if study is not None:
            chosen |= {"accuracy": study.accuracy, "runs": len(study.resolutions) + (self.judged is None)}
        if BY_NAME[self.plan.method].is_series and self.resolution is not None:
            chosen |= {"level": self.resolution.size, "fixed_order": self.problem.options.order}
        return self.simulation.settings() | chosen | ({"limited_by": self.judged.limiting} if self.judged else {})

    def verdict(self) -> Verdict:
        """Judge the present simulation. Once runs have been compared, the error is the measured one."""
        study, simulation, after = self.judged, self.simulation, self.problem.after or self.problem.start_error
        verdict = simulation.verdict(study.best_guess + simulation.inherited if study else None)
        findings = [*verdict.findings, *inherited_findings(self.problem)]
        if study is None and self.stopped_by:
            now = simulation.solver.time
            early = f"the run stopped at t = {now:.6g}, before its end"
            outcome = "the run was not checked for long strings that return" if simulation.finished else early
            findings.append(unfinished(self.stopped_by, outcome, now))
        elif study is not None and not (study.is_met or study.error <= self._allowed):
            findings.append(study.finding(verdict.error_estimate))
        elif study is not None and not after:  # the user has asked for no more, and the start has no error of its own
            findings = [each for each in findings if each.kind != "error"]
        if missed := self._past.weighing.missed:
            findings.append(Finding("return", missed))
            verdict = replace(verdict, error_estimate=max(verdict.error_estimate, missed))
        return verdict.with_findings(findings)

    def record(self) -> dict[str, Any]:
        """Return the present simulation's record, with the whole run's verdict, settings and time."""
        whole = {"verdict": self.verdict().record(), "settings": self.settings(), "seconds": self.seconds}
        return self.simulation.record() | whole | {"twin": self._past.weighing.ket}

    def earlier_answer(self) -> dict[str, Any] | None:
        """Return the record of the best finished simulation, if the present one is unfinished."""
        best = self._past.best
        if best is None or self.study is None:
            return None
        if self.judged and self.simulation.finished and not (self.judged.probe or self._is_beaten(self.judged)):
            return None
        verdict, study = Verdict.from_record(best["verdict"]), self.judged or self.study
        others = [each for each in verdict.findings if each.kind != "accuracy"]
        finding = study.finding(verdict.error_estimate, self.stopped_by)
        return best | {"verdict": verdict.with_findings([finding, *others]).record(), "seconds": self.seconds}

    def answer(self) -> dict[str, Any]:
        """Return the record of the best answer so far."""
        return self.earlier_answer() or self.record()

    def result(self) -> Result:
        return result_from(self.answer(), self.simulation.solver.method.device, self.simulation.state)

    def checkpoint(self, until: float | None = None) -> Checkpoint:
        solver = self.simulation.solver
        parts = {"record": self.record(), "solver": solver.state_dict(), "answer": self.earlier_answer()}
        return super().checkpoint(solver.time) | parts | {"search": packed((self._past, self.study, self.resolution))}

    def announcement(self) -> str:
        method, settings = self.simulation.solver.method, self.settings()
        samples = f", {settings['samples']} samples" if "samples" in settings else ""
        lines = [
            self.news,
            f"Run {settings['runs']} towards an accuracy of {self.study.accuracy:g}." if self.study else None,
            f"Method: {settings['method']}, {self.plan.reason}.",
            f"{method.size_in_words(settings)}, unit cell {settings['unit_cell']}{samples}, on "
            f"{settings['device']}; about {method.memory() / 1e9:.2g} GB of memory.",
        ]
        if self.group.size > 1:
            sharing = "share the sampling" if method.samples else "gain nothing here: this method is not shared"
            lines.append(f"{self.group.size} processes ({self.group.launcher}) {sharing}.")
        lines += [f"The cutoff drops {share:.2%} of Σ|J| from {label}." for label, share in self.model.dropped.items()]
        return "\n".join(
            filter(None, [*lines, choice.unused_samples(method.numerics, method.name), self.late_first_row()])
        )

    def late_first_row(self) -> str | None:
        """Say where the start is, if the first save time is later. QuTiP would put it there."""
        start, first = self.problem.t_start, self.problem.times[0]
        note = f"The start is at t = {start:g}, before the first save time. To start there, give t_start = {first:g}."
        return note if first > start and self._start_is_implied else None

    def position(self) -> Position:
        shown = (f"{name} = {value:.4f}" for name, value in (self.row or {}).items() if name.startswith("mz"))
        return Position(*self.problem.span, self.simulation.solver.time, next(shown, None))

    def summary(self) -> str | None:
        return self.result().choice() if self.study else None

    def _begin_first(self, plan: Plan | None = None) -> None:
        options, plan = self.problem.options, plan or choice.choose(self.problem)
        if options.accuracy is not None:
            self.seek(options.accuracy, BY_NAME[plan.method].bounds(self.problem))
        self._past.weighing = Weighing.first(self.problem, BY_NAME[plan.method])
        try:
            self._simulate(plan, self.resolution, self.resolution.size if self.resolution else options.bond_dim)
        except TooLarge:
            if not (BY_NAME[plan.method].is_series and self._may_hand_over):
                raise
            self._begin_first(choice.whole_plan(self.problem))

    @property
    def _may_hand_over(self) -> bool:
        return self.problem.options.numerics.method == "auto" and has_mpo(self.problem)

    def _following(self) -> "Run | None":
        """Return a copy that has judged the present simulation and set up the next, if that is worth a second core."""
        options, simulation = self.problem.options, self.simulation
        if self.study is None or self.group.size > 1 or options.steady or options.relative_accuracy or self.is_taped:
            return None
        if torch.get_num_threads() == 1 or simulation.seconds < START_UP:
            return None
        other = copy.copy(self)
        weighing = Weighing(self._past.weighing.weight)
        other.study, other._past = copy.deepcopy(self.study), replace(self._past, weighing=weighing)
        other._judge_simulation(failed=False)
        return None if other.finished or other.simulation is simulation else other

    def _check_weight(self) -> None:
        """A helper process does that if there is one, and the next simulation begins meanwhile."""
        started, other = time.perf_counter(), self._following()
        check = partial(self._past.weighing.checked, self.problem, type(self.simulation.solver.method))

        def go_on() -> bool:
            assert other is not None
            other._pace = other._pace or Pace(other.simulation, is_silent=True)
            with contextlib.suppress(EvolutionError):  # the search will meet it by itself
                other.advance()
                self._ahead = other if other.simulation is ahead else None
                return self._ahead is other and not ahead.finished
            self._ahead = None
            return False

        if other is None:
            weighing = self.group.on_root(independent()(partial(check, self.simulation.state)))
        else:
            ahead = other.simulation
            weighing = in_a_helper(check, self.simulation.state, meanwhile=go_on)
        self._past.spent += time.perf_counter() - started
        if self._reweigh(weighing):
            self._ahead = None
            self.news = f"Long strings return, which the usual weight hides. The weight is now {weighing.weight:.2g}."

    def _reweigh(self, weighing: Weighing) -> bool:
        """Take a choice over. If its weight is new, repeat the present simulation, and say so."""
        before, self._past.weighing = self._past.weighing, weighing
        if weighing.weight == before.weight:
            return False
        try:
            self._replace(self.plan, self.resolution, self.simulation.state.bond_dim, None)
        except BaseException:
            self._past.weighing = before
            raise
        self.restarts += 1
        if self.study is not None:
            self.study.restart(self.study.bounds)
        return True

    def _is_stage(self, following: Resolution) -> bool:
        """Say whether the next search for the limit can go on from the present one's."""
        simulation, search = self.simulation, self.simulation.search
        if search is None or not simulation.finished or simulation.solver.method.is_series or not search.forgets:
            return False
        is_alike = self.resolution is not None and following.probed == self.resolution.probed
        return (
            is_alike
            and search.aim.begin < simulation.solver.time
            and not (search.aim.is_small and search.aim.can_solve)
        )

    def _simulate(
        self, plan: Plan, resolution: Resolution | None, size: int | None, start: Start | None = None
    ) -> None:
        problem, tuned = self.problem, self._tuned(plan, resolution)
        start = start or BY_NAME[plan.method].start(tuned, size, plan.unit_cell, resolution and resolution.probed)
        device = choose_device(problem.device, start.state.typical_bond, plan.method == "monte-carlo")
        numerics, start = tuned.options.numerics.by(plan.method), start.on(device)
        self.simulation = Simulation(problem, start, numerics, choice.can_open(problem), self.is_taped)
        self.plan, self._pace = plan, None

    def _tuned(self, plan: Plan, resolution: Resolution | None) -> Problem:
        """Return the problem with the weight and the tolerance of the next simulation."""
        tolerance = resolution and max(TIGHTEST, resolution.tolerance / self._past.gains.max(initial=1))
        return replace(self.problem, options=self._past.weighing.options(self.problem, BY_NAME[plan.method], tolerance))

    def _replace(
        self,
        plan: Plan,
        resolution: Resolution | None,
        size: int,
        study: ConvergenceStudy | None,
        goes_on: bool = False,
    ) -> None:
        seconds, before, search, start = self.seconds, self.plan, self.simulation.search, None
        if goes_on:
            onward = replace(self.problem, start=self.simulation.state)
            start = BY_NAME[plan.method].start(onward, size, plan.unit_cell, resolution and resolution.probed)
        self._simulate(plan, resolution, size, start)
        if goes_on and search is not None:
            self.simulation.follow(search.known)
        elif search is not None and self.simulation.search is not None and plan.method == before.method:
            self.simulation.search.known = search.known
        if study is not None and plan.method != before.method:
            study.restart(BY_NAME[plan.method].bounds(self.problem))
        self._past.spent, self._past.compared, self.row = seconds, [], None

    def _resume(self, checkpoint: Checkpoint, study: ConvergenceStudy | None, resolution: Resolution | None) -> None:
        record, options = checkpoint["record"], self.problem.options
        earlier, settings = state_from(self.model.snapshot().lattice, record["state"]), record["settings"]
        saved_by = BY_NAME[settings["method"]]
        if saved_by.is_series and self._begins_anew(record):
            return
        earlier = saved_by.revived(self.problem, earlier)
        bond_dim = earlier.bond_dim if options.accuracy or self._past.opened else options.bond_dim or earlier.bond_dim
        plan = choice.resumed(self.problem, earlier, settings, bond_dim)
        method, onward = BY_NAME[plan.method], replace(self.problem, start=earlier)
        if options.accuracy is not None:
            self.seek(options.accuracy, method.bounds(onward if self.problem.start is None else self.problem), study)
            self.resolution = resolution or Resolution(bond_dim, settings["tolerance"] or 1e-5, settings.get("width"))
        start = Start(earlier) if bond_dim == earlier.bond_dim else method.start(onward, bond_dim, plan.unit_cell, None)
        if self.problem.times[-1] > settings["t_end"]:
            self._past.weighing = self._past.weighing.extended(self.problem, method)
        self._simulate(plan, self.resolution, bond_dim, start)
        solver = self.simulation.solver
        solver.load_state_dict(checkpoint["solver"], start.state.copy(solver.method.device))
        self.simulation.restore(record | {"seconds": record["seconds"] - self._past.spent})

    def _begins_anew(self, record: dict[str, Any]) -> bool:
        """The sets follow from the whole span, and the lower orders are cheap. So a changed run begins again."""
        problem, settings = self.problem, record["settings"]
        if problem.start is None:
            raise InputError("A run by cumulants resumes with an accuracy or an order, and without bond_dim.")
        if problem.times[-1] < record["time"]:
            return False  # which is refused
        is_same = problem.times[-1] == settings["t_end"] and problem.options.order == settings["fixed_order"]
        if is_same and choice.choose(problem).method == settings["method"]:
            return False
        earlier = [] if problem.options.steady else columns_of(record).get("t", np.zeros(0)).tolist()
        later = [time for time in problem.times if not earlier or time > earlier[-1] + ROUNDING * abs(earlier[-1])]
        self.problem, self._past = replace(problem, times=[*earlier, *later]), Past(self._past.spent)
        self._begin_first()
        return True

    def _is_beaten(self, study: ConvergenceStudy) -> bool:
        """Say whether the cumulants that have handed over are still the better answer."""
        best = self._past.best
        if best is None or study.is_met or study.bounds.is_series:
            return False
        return BY_NAME[best["settings"]["method"]].is_series and best["verdict"]["error_estimate"] < study.best_guess

    def _hand_over(self) -> bool:
        """Leave the problem to an MPO, if cumulants were only the default and have failed. Says whether it did."""
        judged, problem = self.judged, self.problem
        if judged is None or judged.is_met or self.stopped_by or judged.stopped_by == self.late:
            return False
        if not judged.bounds.is_series or not self._may_hand_over:
            return False
        before = dict(vars(self))
        best = self.answer()
        self._past, self.judged = Past(self.seconds, best=best), None
        try:
            self._begin_first(choice.whole_plan(problem))
        except BaseException as error:
            vars(self).update(before)
            if isinstance(error, InputError):  # such as a lattice that is too large for an MPO
                return False
            raise
        assert judged.stopped_by is not None
        self.news, self.restarts, self.row = (
            f"{judged.stopped_by.cause}, so an MPO takes over.",
            self.restarts + 1,
            None,
        )
        return True

    def _judge_simulation(self, failed: bool, stop: Stop | None = None) -> bool:
        assert self.study is not None and self.resolution is not None
        simulation, compared, estimate = self.simulation, self._past.compared, self.simulation.estimate()
        is_whole = compared and not failed and (simulation.search or len(compared) == len(simulation.table.rows))
        size, _, probed = self.resolution
        estimate = estimate._replace(**simulation.solver.method.foreseen(self.problem, size, probed, simulation.state))
        estimate = estimate._replace(sums_pairs=any(each.sums_pairs for each in simulation.table.observables.values()))
        is_answer = not (failed or self.study.is_probe(self.resolution))
        if (
            simulation.search is not None
            and not simulation.finished_searching
            and is_answer
            and max(estimate.projection, estimate.left_out) < self.study.accuracy
        ):
            stop = stop or Stop("The state has not settled", "Raise t_end.")
        own = Estimate(math.inf, 0.0, cost=estimate.cost) if failed else estimate
        values = np.array(compared) if is_whole else None
        if values is not None and self.problem.options.relative_accuracy:
            own = self._magnified(values, own)
        return self.judge(values, own, simulation.seconds, stop) or self._hand_over()

    def _magnified(self, values: np.ndarray, own: Estimate) -> Estimate:
        """Scale what is bounded relative to its size, in `values` and in the study. Returns the estimate for that."""
        assert self.study is not None
        gains, before = self.simulation.table.gains(self.simulation.table.rows[-len(values) :]), self._past.gains
        values[:, -len(gains) :] *= gains
        for earlier in (self.study.values, self.study.probe_values):
            if earlier is not None and before.shape == gains.shape:
                earlier[:, -len(gains) :] *= gains / before
        self._past.gains, gain = gains, gains.max(initial=1)
        self.study.estimates = [each * gain / before.max(initial=1) for each in self.study.estimates]
        self.study.projection *= gain / before.max(initial=1)
        return own._replace(
            projection=gain * own.projection, stepping=gain * own.stepping, left_out=gain * own.left_out
        )


def inherited_findings(problem: Problem) -> list[Finding]:
    """Say if the start comes from a search that did not reach its accuracy."""
    verdict: Any = problem.after.verdict if problem.after else getattr(problem.start, "verdict", None)
    is_rough = verdict and any(each.kind in ("accuracy", "start") for each in verdict.findings)
    return [Finding("start", verdict.error_estimate)] if verdict and is_rough else []
