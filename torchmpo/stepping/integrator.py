"""The loop of every exponential method: propose a step, take it, and now and then check it against two halves."""

import contextlib
import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchmpo.errors import EvolutionError
from torchmpo.machine.clock import check_time
from torchmpo.machine.devices import plain_arithmetic, threads_for
from torchmpo.model.timeline import StepFit, Timeline, even_end, margin
from torchmpo.stepping.control import COLLAPSED, Check, SizeControl

# In units of the tolerance. The local exponentials must be well below the cutoff, or their errors fill the bonds.
CUTOFF, KRYLOV = 0.3, 0.03
KRYLOV_SHARE = 0.3  # of what the bonds lose in a step; where that exceeds the tolerance, it takes its place
MISSED_PHASE = 30  # tolerances, that a step may miss of a pulse's shape
MEMORY = 100  # a loss counts for so many periods of the fastest frequency, over 2π
SUDDEN = 30  # a step that loses so many times all earlier losses is too long for the bonds to fill, and has no excuse
FIXED_PAUSE = 16  # steps between checks, if the step is fixed


class Unstable(ArithmeticError):
    """A local exponential did not converge: the step is too long."""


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


@dataclass(frozen=True)
class Precision:
    """The smallest Schmidt value worth keeping, and the tolerance of a local exponential."""

    cutoff: float
    krylov: float


@dataclass
class SweepStatistics:
    """What the sweeps of a step have seen. Norms are relative to the chain's; the arrays have one entry a bond."""

    residuals: np.ndarray
    dropped: np.ndarray
    speed_squared: float = 0.0
    products: int = 0
    sweeps: int = 0

    @classmethod
    def empty(cls, sites: int) -> Self:
        return cls(*np.zeros((2, sites + 1)))


class Step(NamedTuple):
    """One accepted step. `values` are the means of the coefficients.

    `error` is the estimate of its time error. Two sizes of step also differ by what each loses in the bonds, and
    `own_error` leaves that out.
    """

    end: float
    size: float
    error: float
    own_error: float
    statistics: SweepStatistics
    values: np.ndarray
    frequency: float
    rejected: int


class Integrator(ABC):
    """Carries `state` along exp(∫L dt). A subclass says how to take one step, and how far two states are apart.

    `frequencies` (coefficients, sites) bounds how fast each coefficient, at the value 1, turns or damps each site.
    """

    state: Any

    def __init__(self, timeline: Timeline, frequencies: np.ndarray, options: StepOptions) -> None:
        self.timeline, self.options, self._frequencies = timeline, options, frequencies
        self.control, self._sizes = SizeControl(options.tolerance), frequencies.max(axis=1)
        self._phases = np.zeros(len(frequencies))  # that each coefficient has turned so far
        self._residual = self._lost = 0.0
        self._steps, self.disturbed = 0, False  # by a gate or a jump, since the last step

    def frequency(self, values: np.ndarray) -> float:
        """Return about the fastest rate at which anything happens on one site."""
        return float((np.abs(values) @ self._frequencies).max())

    def step(self, time: float, target: float, horizon: float) -> Step:
        """Take one step towards `target`. It ends on the target, on a corner, or on an even share of the way."""
        rejected = 0
        while True:
            check_time()
            end, fit = self._proposal(time, target, horizon)
            size, frequency = end - time, self.frequency(fit.peak)
            try:
                self.prepare(fit, size)
                with self.at_work():
                    outcome = self._attempt(time, end, horizon, fit, frequency)
            except (Unstable, torch.linalg.LinAlgError):
                outcome = None
                self.control.failed(size, frequency)
            if outcome is not None:
                (self.state, error, statistics), self.disturbed = outcome, False
                self._phases = self._phases + (np.abs(fit.mean) + np.abs(fit.slope) / 2) * size * self._sizes
                self._residual, self._steps = self._norm(statistics.residuals / statistics.sweeps), self._steps + 1
                self._lost = self._lost * math.exp(-size * frequency / MEMORY) + size * self._residual
                lost = size * self._residual + self._norm(statistics.dropped)
                own = max(min(error, self.options.tolerance), error - Check(error, lost, self._lost).unavoidable)
                return Step(end, size, error, own, statistics, fit.mean, frequency, rejected)
            rejected += 1
            if self.options.step:
                raise EvolutionError(f"The run stopped at t = {time:.6g}: the state diverged. Try a smaller step.")
            if self.control.size * frequency < COLLAPSED or size <= 64 * margin(time, end):
                raise EvolutionError(
                    f"The run stopped at t = {time:.6g}: the step collapsed to {size:.1e}. "
                    "Try a looser tolerance or a larger bond_dim."
                )

    def follow(self, before: "Integrator") -> None:
        """Go on where another stopped on the same model, with its step size and its sense of what matters."""
        self.control, self._phases, self._steps = replace(before.control), before._phases, before._steps
        self._residual, self._lost, self.disturbed = before._residual, before._lost, True

    def precision(self, size: float) -> Precision:
        """Return the thresholds for a step of this size."""
        tolerance = self.options.tolerance
        return Precision(CUTOFF * tolerance, KRYLOV * max(tolerance, KRYLOV_SHARE * self._residual * size))

    def prepare(self, fit: StepFit, size: float) -> None:  # noqa: B027
        """Get ready for a step of this size."""

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Set the threads and the arithmetic up for steps."""
        with threads_for(10 * self.work()), plain_arithmetic():
            yield

    @abstractmethod
    def work(self) -> float:
        """Return about the operations of one product with L."""

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs to take the same steps."""
        sums = {"residual": self._residual, "lost": self._lost, "steps": self._steps}
        return sums | {"phases": torch.from_numpy(self._phases.copy()), "control": asdict(self.control)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._residual, self._lost, self._steps = state["residual"], state["lost"], state.get("steps", 0)
        self._phases, self.control = state["phases"].cpu().numpy().copy(), SizeControl(**state["control"])

    @abstractmethod
    def _advanced(self, state: Any, fit: StepFit, size: float, truncate: bool) -> tuple[Any, SweepStatistics]:
        """Return the state one step later, to second order at least, from `state`. That is a copy, and may change."""

    @abstractmethod
    def _distance(self, first: Any, second: Any) -> float:
        """Return how far two states are apart, per √site."""

    def _site_distance(self, first: Any, second: Any) -> float | None:
        """Return how far the states of single sites are apart, at most, if `_distance` does not tell."""
        return None

    def _at_midpoint(self, state: Any, fit: StepFit, size: float) -> Any:
        """Return the state from which a check takes its second half."""
        return state

    def _shed(self, state: Any) -> None:  # noqa: B027
        """Free what a state needs only for further steps."""

    def _norm(self, squares: np.ndarray) -> float:
        return math.sqrt(squares.sum() / self._frequencies.shape[1])

    def _proposal(self, time: float, target: float, horizon: float) -> tuple[float, StepFit]:
        options, stop = self.options, self.timeline.stop_before(time, target)

        def longest(frequency: float) -> float:
            size = options.step or min(self.control.proposal(frequency), options.max_step or math.inf)
            return max(1.0, abs(time)) if math.isinf(min(size, stop)) else min(size, stop - time)

        def misses(fit: StepFit, size: float) -> np.ndarray:
            """What a coefficient's best line leaves has no mean, and so acts only together with the rest of L."""
            frequency = self.frequency(fit.peak)
            turned = frequency * size
            missed = min(1, turned**2 / 60) * fit.off_line + min(1, turned) * fit.ripple
            too_long = (size > 1.5 * longest(frequency)) & (fit.off_line + np.abs(fit.slope) > 0)
            return too_long | (self._sizes * size * missed > MISSED_PHASE * options.tolerance)

        end = even_end(time, stop, longest(self.frequency(self.timeline.at(time + margin(time, time)))))
        horizon = 1e3 * (end - time) if math.isinf(horizon) else horizon
        if options.step or self.timeline.constant:
            return end, self.timeline.fit(time, end, horizon)
        end, fit = self.timeline.resolved(time, end, horizon, misses)
        self.timeline.at(end - margin(time, end))  # refuses a rate that has turned negative
        return end, fit

    def _attempt(
        self, time: float, end: float, horizon: float, fit: StepFit, frequency: float
    ) -> tuple[Any, float, SweepStatistics] | None:
        size, middle, control = end - time, (time + end) / 2, self.control
        chirp = size * float(self._sizes @ (np.abs(fit.slope) + fit.off_line))
        strengths, is_due = (fit.peak * self._sizes).tolist(), self._steps % FIXED_PAUSE == 1
        is_due = is_due if self.options.step else control.is_due(size, frequency, chirp, strengths)
        whole, own = self._advanced(copy.copy(self.state), fit, size, is_due or self._steps % 2 == 1)
        speed = math.sqrt(abs(own.speed_squared) / own.sweeps)  # a difference, which too long a step can turn negative
        # A check of a state at rest says nothing about the motion that a gate has started.
        if not (is_due or (self.disturbed and not self.options.step and speed > 2 * control.speed)):
            control.passed_unchecked(frequency)
            return whole, control.error * size**3, own
        control.speed, control.strengths = speed, strengths
        if not self.options.step:
            self._shed(whole)
        halves, first = self._advanced(copy.copy(self.state), self.timeline.fit(time, middle, horizon), size / 2, False)
        later = self.timeline.fit(middle, end, horizon)
        halves, statistics = self._advanced(self._at_midpoint(halves, later, size / 2), later, size / 2, True)
        statistics.products += own.products + first.products
        lost = size * self._norm(statistics.residuals / statistics.sweeps) + self._norm(statistics.dropped)
        lost = min(lost, SUDDEN * self._lost)
        apart, seen = self._distance(whole, halves), self._site_distance(whole, halves)
        check = Check(4 / 3 * max(apart, seen or 0.0), lost, self._lost, math.inf if seen is None else 4 / 3 * seen)
        error, control.chirp = check.counted(self.options.tolerance), chirp
        if self.options.step:  # the check only tells the verdict
            control.error = error / size**3
            return whole, error, own
        # The halves have a quarter of the error.
        return (halves, error / 4, statistics) if control.accepts(size, frequency, check) else None
