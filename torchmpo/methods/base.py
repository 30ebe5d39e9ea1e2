"""What a run asks of a method, and what a step reports."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from torchmpo import limits
from torchmpo.errors import InputError
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.contraction.estimator import Contraction
from torchmpo.methods.starts import Start, given_state, is_own_mpo, starting_state
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline
from torchmpo.options import Numerics, RunOptions, Stepping
from torchmpo.state.base import State
from torchmpo.state.mpo import PeriodicMPO

FIRST_BOND, SMALL_FIRST_BOND = 16, 6  # of a convergence study; the second for rings and long chains
EXACT_BOND = 64  # a system that this holds whole starts there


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


class StepErrors(NamedTuple):
    """What one step may have done to an observable, by cause, and the rate at which the model forgets it."""

    projection: float
    noise: float
    stepping: float
    relaxation_rate: float


class Problem(NamedTuple):
    """What a method is chosen for. `start` is as the user gave it, and `duration` is the time to be covered."""

    model: Lindbladian
    start: Any
    options: RunOptions
    duration: float


class Resolution(NamedTuple):
    """The settings that a convergence study refines. Only a helix has a `width`."""

    bond_dim: int
    tolerance: float
    width: int | None = None


class Bounds(NamedTuple):
    """The bond dimensions of a convergence study: its first, the least allowed, and that which holds any state.

    `width` is the first width, and `width_step` the way to the next; 0 if it cannot change. `narrower` is the width
    one step below the first, if the model fits that.
    """

    first: int
    smallest: int
    largest: int
    width: int | None = None
    width_step: int = 0
    narrower: int | None = None


class Method(ABC):
    """Advances one state under one model. `options` are those in force, and `choice` says how it works.

    The class methods say how a run begins. `terms` and `timeline` are the compiled model.
    """

    name: str
    options: Stepping
    choice: str
    terms: CompiledTerms
    timeline: Timeline
    estimator: Estimator = Contraction()
    forms: tuple[type[State], ...] = (PeriodicMPO,)  # of the states that it advances
    is_exact = False  # apart from its steps
    is_shared = False  # among the ranks; otherwise rank 0 steps alone
    is_outgrown = False  # by its state, so that another method should begin again
    has_shortcuts = False  # to a steady state
    samples = 0  # over all processes
    operations = 0.0  # of one stage, where that can be told before it is taken

    @abstractmethod
    def __init__(
        self, state: Any, model: Lindbladian, numerics: Numerics, given: Estimator | None, span: tuple[float, float]
    ) -> None:
        """Get ready to advance `state` over the times `span`. `given` is the user's own estimator."""

    @classmethod
    def start(cls, problem: Problem, bond_dim: int | None, unit_cell: int | None, width: int | None) -> Start:
        """Return a new state for the problem's start."""
        return starting_state(problem.model, problem.start, bond_dim, unit_cell)

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        """Return where a convergence study begins and ends."""
        return mpo_bounds(problem, SMALL_FIRST_BOND)

    @classmethod
    def tuned(cls, stepping: Stepping, tolerance: float) -> Stepping:
        """Return the options for the tolerance of a convergence study, keeping what the user has set."""
        return stepping if stepping.tolerance or stepping.step else replace(stepping, tolerance=tolerance)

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

    def free_parameters(self) -> int:
        """Return the number of parameters that the samples must determine."""
        return 0


def mpo_bounds(problem: Problem, first: int) -> Bounds:
    """Return the bounds for an MPO. The user's own state can only grow."""
    model, own = problem.model, is_own_mpo(problem.start)
    largest = model.local_dim ** (2 * min(model.lattice.sites // 2, 10))
    given = given_state(model, problem.start).bond_dim
    return Bounds(max(first, min(given, EXACT_BOND)), given if own else 1, largest)


def require_few_steps(options: Stepping, rate: float, time: float, t_end: float) -> None:
    """Refuse a run that could never end, as after a slip in the units."""
    longest = min(options.step or math.inf, options.max_step or math.inf, 1 / (rate or 1e-300))
    if math.isfinite(t_end) and not t_end - time <= limits.STEPS * longest:
        raise InputError(
            f"With steps of about {longest:.1e}, t_end = {t_end:g} is beyond the limit of {limits.STEPS:.0e} "
            "steps. Check that strengths and times are in the same unit."
        )
