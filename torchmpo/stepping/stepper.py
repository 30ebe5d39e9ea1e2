"""A stepper takes a value, its *carry*, one step further. It never changes a carry, and keeps none."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchmpo.machine.devices import plain_arithmetic, threads_for
from torchmpo.model.gates import Gate
from torchmpo.model.timeline import StepFit, Timeline
from torchmpo.saving import saved
from torchmpo.stepping.budget import STEP_GAIN, ErrorBudget
from torchmpo.stepping.control import FIRST, TRUSTED, unavoidable

# In units of the tolerance. The local exponentials must be well below the cutoff, or their errors fill the bonds.
CUTOFF, KRYLOV = 0.3, 0.03
KRYLOV_SHARE = 0.3  # of what the bonds lose in a step; where that exceeds the tolerance, it takes its place
MISSED_PHASE = 30  # tolerances, that a step may miss of a pulse's shape


class Unstable(ArithmeticError):
    """The numbers ran away, or a local exponential did not converge: the step is too long."""


@dataclass(frozen=True)
class StepOptions:
    """`tolerance` is the error of one step; the Schmidt cutoff and the other thresholds follow from it."""

    bond_dim: int
    tolerance: float
    weight: float = 1.0
    centring: float = 0.0
    step: float | None = None
    max_step: float | None = None
    compiled: bool = True


class Precision(NamedTuple):
    """The smallest Schmidt value worth keeping, and the tolerance of a local exponential."""

    cutoff: float
    krylov: float


@saved
class History(NamedTuple):
    """What the steps so far say about the precision that is worth having.

    `phases` is the angle that each coefficient has turned. `residual` is the rate at which the bonds lost in the last
    step, and `lost` its recent integral. `disturbed` says that a gate or a jump has acted since.
    """

    phases: np.ndarray
    residual: float = 0.0
    lost: float = 0.0
    steps: int = 0
    disturbed: bool = False


class Step(NamedTuple):
    """A step to be taken. `fit` has the coefficients of L over it, and `frequency` is the fastest on any site.

    `horizon` is the length of the whole run. The bonds may shrink only if `truncate`. One that `arrives` ends on a
    save time, a gate or a corner.
    """

    time: float
    end: float
    size: float
    fit: StepFit
    frequency: float
    history: History
    horizon: float
    truncate: bool = True
    arrives: bool = False


class Trial(NamedTuple):
    """The `carry` at `time`, and what the step has seen. Norms are relative to the state's.

    `speed_squared` is that of the motion, and `products` counts those with L. `residuals` and `dropped` hold, for each
    bond, the squares of the motion that it cannot follow and of what was cut from it. `error` is the step's own, and
    `lost` that of any jumps within it. A batch has the figures of its worst member, and each one's own in `members`.
    """

    carry: Any
    time: float
    speed_squared: float
    products: int = 1
    residuals: np.ndarray = np.zeros(1)
    dropped: np.ndarray = np.zeros(1)
    error: float = 0.0
    noise: float = 0.0
    trace_drift: float = 0.0
    lost: float = 0.0
    has_jumped: bool = False
    figures: Mapping[str, float] = {}
    members: Sequence[Mapping[str, Any]] = ()


class StepErrors(NamedTuple):
    """What one step may have done to an observable, by cause, and the rate at which such an error decays."""

    projection: float
    noise: float
    stepping: float
    relaxation_rate: float


class Stepper(ABC):
    """A subclass says how to take a step of at least second order, and how far two carries are apart.

    A carry is made of tensors, arrays, numbers and `saved` records of them. So it is the checkpoint too.
    `frequencies` (coefficients, sites) bounds how fast each coefficient, at the value 1, turns or damps each site.
    """

    timeline: Timeline
    frequencies: np.ndarray
    stepping: StepOptions
    embedded_order: int | None = None  # of `Trial.error`, if each step has its own; otherwise steps are doubled
    order = 2  # of a step that is doubled
    checks_first_step = False
    longest_phase = math.inf  # of a step: its size times the frequency
    advice = "a larger bond_dim"  # for a run that cannot go on
    bond_gain: Any = 1.0  # turns each bond's residual into an error of observables
    scales: Any = 1.0  # on the coefficients, none above 1; in a batch of models (members, coefficients)

    @abstractmethod
    def step(self, carry: Any, step: Step) -> Trial:
        """Return the carry at the end of the step. Raises `Unstable` if that is too long."""

    @abstractmethod
    def distance(self, first: Any, second: Any) -> float:
        """Return how far two carries are apart, per √site."""

    def apply(self, carry: Any, gates: Sequence[Gate]) -> tuple[Any, float]:
        """Return the carry after the gates of one instant, and about the error of their truncation."""
        raise NotImplementedError

    def prepared(self, carry: Any, step: Step) -> Any:
        """Return the same state, in the form that suits a step."""
        return carry

    def finished(self, before: Any, trial: Trial, step: Step) -> Trial:
        """Do what only an accepted step needs. `before` is the carry that it began with."""
        return trial

    def at_midpoint(self, carry: Any, step: Step) -> Any:
        """Return the carry from which the second of two halves is taken."""
        return carry

    def site_distance(self, first: Any, second: Any) -> float | None:
        """Return how far the states of single sites are apart, at most, if `distance` does not tell."""
        return None

    def has_room(self, carry: Any) -> bool:
        """Say whether it is the cutoff that keeps states out of the bonds, and not the bond dimension."""
        return False

    def shed(self, carry: Any) -> None:  # noqa: B027
        """Free what a carry keeps only to make further steps quicker."""

    def stop_before(self, carry: Any, target: float) -> float:
        """Return an earlier time than `target`, if a step must end there."""
        return target

    def work(self, carry: Any) -> float:
        """Return about the operations of one product with L."""
        return 0.0

    @contextlib.contextmanager
    def at_work(self, carry: Any) -> Iterator[None]:
        """Set the threads and the arithmetic up for a step."""
        with threads_for(10 * self.work(carry)), plain_arithmetic():
            yield

    def frequency(self, values: np.ndarray) -> float:
        """Return about the fastest rate at which anything happens on one site, at these coefficients."""
        return float((np.abs(values) @ self.frequencies).max())

    def frequency_from(self, time: float, fit: StepFit | None = None) -> float:
        """Return that rate at a time, or over a step that begins there."""
        return self.frequency(self.timeline.at(time) if fit is None else fit.peak)

    @property
    def sizes(self) -> np.ndarray:
        """The frequency of each coefficient at the value 1, on its fastest site."""
        return self.frequencies.max(axis=1)

    @property
    def first_phase(self) -> float:
        """The size of the first step, times the frequency."""
        return min(FIRST * self.stepping.tolerance ** (1 / 3), TRUSTED / 4)

    def stable_size(self, time: float, size: float) -> float:
        """Return `size`, or less if such a step would be unstable in a way that its error does not show."""
        return size

    def misses(self, fit: StepFit, size: float, longest: Callable[[float], float]) -> np.ndarray:
        """Say for each coefficient whether a step is too long for its shape. `longest` is the size for a frequency.

        What a coefficient's best line leaves has no mean, and so acts only together with the rest of L.
        """
        frequency = self.frequency(fit.peak)
        turned = frequency * size
        missed = min(1, turned**2 / 60) * fit.off_line + min(1, turned) * fit.ripple
        too_long = (size > 1.5 * longest(frequency)) & (fit.off_line + np.abs(fit.slope) > 0)
        return too_long | (self.sizes * size * missed > MISSED_PHASE * self.stepping.tolerance)

    def precision(self, step: Step | None = None) -> Precision:
        """Return the thresholds within a step, or those of the tolerance alone."""
        tolerance, lost = self.stepping.tolerance, KRYLOV_SHARE * step.history.residual * step.size if step else 0.0
        return Precision(CUTOFF * tolerance, KRYLOV * max(tolerance, lost))

    def norm(self, squares: np.ndarray) -> float:
        """Return the norm per √site of parts whose squares are given."""
        return math.sqrt(squares.sum() / self.frequencies.shape[1])

    def loss(self, trial: Trial, size: float) -> float:
        """Return what the bonds have lost in a step of this size."""
        return size * self.norm(trial.residuals) + self.norm(trial.dropped)

    def relaxation_rate(self, values: np.ndarray) -> float:
        """Return the rate at which errors decay, at these coefficients."""
        return 0.0

    def errors(self, trial: Trial, step: Step, budget: ErrorBudget) -> tuple[StepErrors, ErrorBudget]:
        """Turn the norms of an accepted step into errors of observables. The step's history includes the step."""
        rate = self.relaxation_rate(step.fit.mean * self.scales)
        after, added = budget.added(self.bond_gain * np.sqrt(trial.residuals), step.size, step.frequency, rate)
        # Two sizes of step also differ by what each loses in the bonds, which the budget has counted already.
        shared = unavoidable(self.loss(trial, step.size), step.history.lost)
        own = max(min(trial.error, self.stepping.tolerance), trial.error - shared)
        # The control supposes the second order. Two halves of a higher order gain more over the whole step.
        return StepErrors(added + trial.lost, 0.0, STEP_GAIN * own / 2 ** (self.order - 2), rate), after
