"""The one loop of steps. It owns the carry, chooses each step, applies the gates, and looks at the clock."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmpo.errors import EvolutionError
from torchmpo.machine.clock import check_stop
from torchmpo.model.events import Events
from torchmpo.model.timeline import StepFit, even_end, margin
from torchmpo.saving import saved
from torchmpo.stepping.attempts import Attempt, Checks, doubled, embedded
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.stepping.control import COLLAPSED, LONGEST_CRAWL, Controller, Integrable
from torchmpo.stepping.stepper import History, Step, StepErrors, Stepper, Trial, Unstable

MEMORY = 100  # a loss relaxes the tolerance for so many periods of the fastest frequency, over 2π


@dataclass(frozen=True)
class StepReport:
    """One accepted step. Norms are those of the weighted metric, relative to ρ and per √site.

    `step_error` is the integrator's estimate; `residual` is ‖Lρ − ρ̇‖, the part of the motion that the bond
    dimension cannot follow; `noise` is the sampling error of ρ̇; `rho_dot_squared` is |Lρ|²/N, which vanishes in a
    steady state; `trace_drift` is the change of log(tr ρ)/N that renormalising undid. `estimator` holds that
    part's own figures, such as the acceptance.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> tm.TDVP(up, tm.Lindbladian(tm.Chain(2)).add_jump("-"), step=0.1).step().step_size
    0.1
    """

    time: float
    step_size: float
    step_error: float
    residual: float
    noise: float
    rho_dot_squared: float
    trace_drift: float
    rejected: int
    evaluations: int
    estimator: dict[str, float]


@saved
class Point(NamedTuple):
    """All that the next step follows from. The gates up to the time `passed` have acted."""

    time: float
    carry: Any
    control: Controller
    history: History
    checks: Checks = Checks()
    budget: ErrorBudget = ErrorBudget()
    passed: float = -math.inf
    integrable: Integrable | None = None

    @classmethod
    def first(cls, stepper: Stepper, carry: Any, time: float, passed: float = -math.inf) -> "Point":
        """Return the point at which a run begins."""
        history = History(np.zeros(len(stepper.frequencies)), disturbed=stepper.checks_first_step)
        return cls(time, carry, Controller(stepper.first_phase), history, passed=passed)

    def disturbed(self, carry: Any) -> "Point":
        """Return the point with a carry that did not come from a step. The size of the steps stays."""
        history = self.history
        return self._replace(carry=carry, history=history._replace(disturbed=history.disturbed or history.steps > 0))


class Solver:
    """Moves a `point` along. A step that is cut short, by an error or by the clock, leaves the point as it was.

    `errors` are those of the last step, with its gates.
    """

    errors: StepErrors

    def __init__(self, stepper: Stepper, point: Point, events: Events) -> None:
        self.stepper, self.point, self.events = stepper, point, events

    @property
    def time(self) -> float:
        return self.point.time

    def step(self, target: float, horizon: float) -> StepReport:
        """Take one step towards `target`, in a run of the length `horizon`. Gates act when a step ends on them."""
        with torch.no_grad():
            point, before = self._after_gates(self.point)
            point, report, errors = self._stepped(point, self.events.stop_before(point.time, target), horizon)
            self.point, after = self._after_gates(point)
        self.errors = errors._replace(projection=errors.projection + before + after)
        return report

    def reach(self, phase: float) -> float:
        """Return how far the next step could go if it turned by no more than `phase`, up to a gate or a corner."""
        stepper, time = self.stepper, self.time
        frequency = stepper.frequency_from(time + margin(time, time))
        bounds = self.point.control.proposal(frequency), phase / (frequency or 1e-300), stepper.stepping.max_step
        end = time + min(each for each in bounds if each is not None)
        return stepper.timeline.stop_before(time, self.events.stop_before(time, end))

    def apply_gates(self) -> float:
        """Apply the gates that are due now and have not acted yet. Returns about the error of their truncation."""
        with torch.no_grad():
            self.point, lost = self._after_gates(self.point)
        return lost

    def _after_gates(self, point: Point) -> tuple[Point, float]:
        if point.passed >= point.time:
            return point, 0.0
        gates, point = self.events.due(point.time, point.passed), point._replace(passed=point.time)
        if not gates:
            return point, 0.0
        carry, lost = self.stepper.apply(point.carry, gates)
        return point.disturbed(carry), lost

    def _stepped(self, point: Point, target: float, horizon: float) -> tuple[Point, StepReport, StepErrors]:
        """The step ends on the target, on a corner, or on an even share of the way."""
        stepper, time, rejected = self.stepper, point.time, 0
        stop, integrable = (
            stepper.timeline.stop_before(time, stepper.stop_before(point.carry, target)),
            point.integrable,
        )
        if integrable is not None:
            integrable, stop = integrable.limited(
                time, stop, lambda end: stepper.frequency(stepper.timeline.fit(time, end, math.inf).peak)
            )
        carry, attempt = point.carry, Attempt(None, point.control, point.checks)
        while attempt.trial is None:
            check_stop()
            step = self._proposal(point, attempt.control, stop, horizon)
            try:
                carry = stepper.prepared(carry, step)
                with stepper.at_work(carry):
                    attempt = (embedded if stepper.embedded_order else doubled)(stepper, carry, step, *attempt[1:])
            except (Unstable, torch.linalg.LinAlgError):
                control = attempt.control.failed(step.size, step.frequency)
                attempt = Attempt(None, control, attempt.checks._replace(size=control.size, pause=0, countdown=0))
            self._require_progress(attempt, step)
            rejected += attempt.trial is None
        integrable = integrable and integrable._replace(last_size=step.size)
        point = point._replace(control=attempt.control, checks=attempt.checks, integrable=integrable)
        return self._accepted(point, step, stepper.finished(carry, attempt.trial, step), rejected)

    def _accepted(self, point: Point, step: Step, trial: Trial, rejected: int) -> tuple[Point, StepReport, StepErrors]:
        history = self._history(step, trial)
        errors, budget = self.stepper.errors(trial, step._replace(history=history), point.budget)
        point = point._replace(time=step.end, carry=trial.carry, history=history, budget=budget)
        return point, self._report(step, trial, history.residual, rejected), errors

    def _proposal(self, point: Point, control: Controller, stop: float, horizon: float) -> Step:
        stepper, timeline, options, time = self.stepper, self.stepper.timeline, self.stepper.stepping, point.time

        def longest(frequency: float) -> float:
            bound = min(options.max_step or math.inf, stepper.longest_phase / (frequency or 1e-300))
            size = options.step or min(control.proposal(frequency), bound)
            return max(1.0, abs(time)) if math.isinf(min(size, stop)) else min(size, stop - time)

        def misses(fit: StepFit, size: float) -> np.ndarray:
            return stepper.misses(fit, size, longest)

        inside = time + margin(time, time)
        size = longest(stepper.frequency_from(inside))
        end = even_end(time, stop, size if options.step else stepper.stable_size(time, size))
        horizon = 1e3 * (end - time) if math.isinf(horizon) else horizon
        if options.step or timeline.constant:
            fit = timeline.fit(time, end, horizon)
        else:
            end, fit = timeline.resolved(time, end, horizon, misses)
            timeline.at(end - margin(time, end))  # refuses a rate that has turned negative
        frequency = stepper.frequency_from(inside, fit)
        return Step(time, end, end - time, fit, frequency, point.history, horizon, arrives=end == stop)

    def _require_progress(self, attempt: Attempt, step: Step) -> None:
        options, control = self.stepper.stepping, attempt.control
        has_collapsed = 0 < control.size * step.frequency < COLLAPSED or step.size <= 64 * margin(step.time, step.end)
        if attempt.trial is None and options.step:
            cause, remedy = "the state diverged", f"a smaller step (now {options.step:g})"
        elif (attempt.trial is None and has_collapsed) or control.crawled > LONGEST_CRAWL:
            cause, remedy = f"the step collapsed to {step.size:.1e}", f"another tolerance (now {options.tolerance:g})"
        else:
            return
        raise EvolutionError(
            f"The run stopped at t = {step.time:.6g}: {cause}. Try {remedy}, or {self.stepper.advice}."
        )

    def _history(self, step: Step, trial: Trial) -> History:
        before, fit, residual = step.history, step.fit, self.stepper.norm(trial.residuals)
        phases = before.phases + (np.abs(fit.mean) + np.abs(fit.slope) / 2) * step.size * self.stepper.sizes
        lost = before.lost * math.exp(-step.size * step.frequency / MEMORY) + step.size * residual
        return History(phases, residual, lost, before.steps + 1, trial.has_jumped)

    def _report(self, step: Step, trial: Trial, residual: float, rejected: int) -> StepReport:
        return StepReport(
            time=step.end,
            step_size=step.size,
            step_error=trial.error,
            residual=residual,
            noise=trial.noise,
            rho_dot_squared=self.stepper.norm(np.array(max(0.0, trial.speed_squared))) ** 2 + residual**2,
            trace_drift=trial.trace_drift,
            rejected=rejected,
            evaluations=trial.products,
            estimator=dict(trial.figures),
        )
