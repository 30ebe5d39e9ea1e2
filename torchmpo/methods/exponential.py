"""What the methods that take exponential steps have in common."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchmpo.estimators.base import Estimator
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.machine.processes import current_group
from torchmpo.methods.base import Method, StepErrors, StepReport, require_few_steps
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import Numerics, default_weight
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.stepping.integrator import Integrator, Step, StepOptions

TOLERANCE, TIGHTEST = 2e-6, 1e-13
WEIGHT, CENTRING = 0.8, 0.7  # the weight is relative to that of Runge-Kutta, whose metric is not centred


def step_options(numerics: Numerics, bond_dim: int, local_dim: int) -> StepOptions:
    """Fill in the defaults for an MPO. A weight of 1 asks for the Hilbert-Schmidt norm, which is not centred."""
    stepping = numerics.stepping
    weight = stepping.weight or WEIGHT * default_weight(local_dim)
    return StepOptions(
        bond_dim=bond_dim,
        tolerance=max(stepping.tolerance or TOLERANCE, TIGHTEST),
        weight=weight,
        centring=CENTRING * (weight < 1),
        step=stepping.step,
        max_step=stepping.max_step,
        compiled=numerics.sampling.compiled,
    )


def error_gain(weight: float, local_dim: int) -> float:
    """Return the factor that makes up for a weight other than the default: the residual goes as its third power."""
    relative = weight / (WEIGHT * default_weight(local_dim))
    return relative ** (-3 if relative < 1 else -1)


class ExponentialMethod(Method):
    """Keeps an `Integrator` in step with the state, whatever a gate or the user does to that in between.

    `_gain` turns the residual of each bond into an error of observables.
    """

    is_weighted = True  # whether the state is an MPO, with the weighted metric
    step_gain = 1.0  # of the error of the steps, where their order is above the second
    _gain: Any = 1.0

    def __init__(
        self, state: Any, model: Lindbladian, numerics: Numerics, given: Estimator | None, span: tuple[float, float]
    ) -> None:
        self._state, self._model, self._span, self.estimator = state, model, span, given or self.estimator
        self._options = options = step_options(numerics, state.bond_dim, model.local_dim)
        if not self.is_weighted:
            self._options = replace(options, weight=1.0, centring=0.0)
        self.options = replace(
            numerics.stepping,
            integrator=self.name if self.name == "splitting" else None,
            weight=options.weight if self.is_weighted else None,
            tolerance=None if options.step else options.tolerance,
        )
        self._integrator: Any = None
        self._saved: dict[str, Any] | None = None
        self._budget, self._compiled_for = ErrorBudget(), self._key()
        self._compile()
        self._compiled_for = self._key()
        frequency = float((np.abs(self.timeline.at(span[0])) @ self.terms.frequencies()).max())
        require_few_steps(self.options, frequency / 10, *span)
        what = f"The method {self.name!r} at bond_dim = {state.bond_dim} on {state.lattice}"
        require_memory(self.memory(span[0]), what, "Lower bond_dim.", current_group().share(free_memory(state.device)))

    def step(self, time: float, target: float, horizon: float) -> StepReport:
        if self._key() != self._compiled_for:
            self._compile()
            self._compiled_for, self._integrator = self._key(), None
        done = self._adopt().step(time, target, horizon)
        drift, statistics, sites = self._write(done), done.statistics, self.terms.cell
        rate = self.terms.relaxation_rate(done.values)
        projection, stepping = self._budget.add(done, rate, self._gain)
        self._errors = StepErrors(projection, 0.0, self.step_gain * stepping, rate)
        residual = math.sqrt(statistics.residuals.sum() / statistics.sweeps / sites)
        return StepReport(
            time=done.end,
            step_size=done.size,
            step_error=done.error,
            residual=residual,
            noise=0.0,
            rho_dot_squared=max(0.0, statistics.speed_squared / statistics.sweeps / sites) + residual**2,
            trace_drift=drift,
            rejected=done.rejected,
            evaluations=statistics.products,
            estimator=self._figures(),
        )

    def errors(self, report: StepReport) -> StepErrors:
        return self._errors

    def state_dict(self) -> dict[str, Any]:
        budget = {name: torch.from_numpy(np.array(value)) for name, value in vars(self._budget).items()}
        saved = self._integrator.state_dict() if self._integrator else self._saved
        return {self.name: {"flow": saved, "ledger": budget, "options": vars(self._options)}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        own, self._integrator, self._saved = state.get(self.name), None, None  # absent if another method saved it
        if own and own["options"] == vars(self._options):
            self._saved = own["flow"] if own["flow"] and len(own["flow"]["phases"]) == len(self.terms.phases) else None
            self._budget = ErrorBudget(**{name: value.cpu().numpy() for name, value in own["ledger"].items()})

    def _key(self) -> tuple:
        """Return all that the compiled model depends on."""
        return self._model.revision, self._state.device

    def _figures(self) -> dict[str, float]:
        return {}

    @abstractmethod
    def _compile(self) -> None:
        """Set `terms` and `timeline`."""

    @abstractmethod
    def _adopt(self) -> Integrator:
        """Return the integrator, holding the present state."""

    @abstractmethod
    def _write(self, done: Step) -> float:
        """Hand the integrator's state back, and return the change of log(tr ρ)/N that normalising undid."""
