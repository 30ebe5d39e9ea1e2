"""What the optimizer asks of a stepper, and what a step reports."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from torchmpo import limits
from torchmpo.errors import InputError
from torchmpo.estimators.base import Estimator
from torchmpo.options import Stepping


@dataclass(frozen=True)
class StepReport:
    """One accepted step. Norms are those of the weighted metric, relative to ρ and per √site.

    `step_error` is the integrator's estimate; `residual` is ‖Lρ − ρ̇‖, the part of the motion that the bond
    dimension cannot follow; `noise` is the sampling error of ρ̇; `rho_dot_squared` is |Lρ|²/N, which vanishes in a
    steady state; `trace_drift` is the change of log(tr ρ)/N that renormalising undid. `estimator` holds that
    part's own figures, such as the acceptance.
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


class StepErrors(NamedTuple):
    """What one step may have done to an observable, by cause, and the rate at which the model forgets it."""

    projection: float
    noise: float
    stepping: float
    relaxation_rate: float


class Stepper(ABC):
    """Advances one state under one model. `options` are those in force, and `choice` says why."""

    estimator: Estimator
    options: Stepping
    choice: str
    samples = 0  # over all processes
    operations = 0.0  # of one stage, where that can be told before it is taken
    sharing: str  # what several processes do

    def settings(self) -> dict[str, Any]:
        """Return the options as they were resolved."""
        return asdict(self.options)

    @abstractmethod
    def step(self, time: float, target: float, horizon: float) -> StepReport:
        """Take one step towards `target`, and write the result into the state. `horizon` is the run's length."""

    @abstractmethod
    def errors(self, report: StepReport) -> StepErrors:
        """Turn the norms of the last step into errors of observables."""

    @abstractmethod
    def memory(self, time: float) -> float:
        """Estimate the bytes that a step needs on each process."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs, as tensors and plain values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned."""


def require_few_steps(options: Stepping, rate: float, time: float, t_end: float) -> None:
    """Refuse a run that could never end, as after a slip in the units."""
    longest = min(options.step or math.inf, options.max_step or math.inf, 1 / (rate or 1e-300))
    if math.isfinite(t_end) and not t_end - time <= limits.STEPS * longest:
        raise InputError(
            f"With steps of about {longest:.1e}, t_end = {t_end:g} is beyond the limit of {limits.STEPS:.0e} "
            "steps. Check that strengths and times are in the same unit."
        )
