"""When the observables have stopped changing."""

import math
from collections.abc import Sequence

import numpy as np

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import value_at
from torchmpo.model.terms import JumpTerm
from torchmpo.runs.timing import regular_times

PATIENCE = 20  # decay times
WANDERING, MOST_WANDERING = 0.25, 1e-2  # as a share of the error estimate, and at most
RELATIVE = 30  # a population may change by so many times the tolerance, relative to itself
SMALLEST_POPULATION = 1e-10


class Criterion:
    """Judges by the range of the observables over the last quarter of the run, and by the slowest `rate` known.

    The window spans three rows and two decay times at least. A mode of the rate λ that has moved by c over the
    window W has c/(e^λW − 1) still to go. The projected dynamics need not have a fixed point: it can wander for
    ever, by a fraction of its own error. If `lenient`, that counts as steady once the search has been patient.
    """

    def __init__(self, model: Lindbladian, tolerance: float, lenient: bool, start: float = 0.0) -> None:
        self.decay, self.settled = decay_time(model), settling_time(model, start)
        self.tolerance, self._lenient, self._start = tolerance, lenient, start
        self.rate = self.change = self.remaining = math.inf
        self.seen_rate, self.window = math.inf, 0.0

    def is_met(self, times: Sequence[float], values: np.ndarray, populations: np.ndarray, error: float) -> bool:
        """Take in all rows so far: `values` and `populations` are (rows, ·), and `error` is the present estimate."""
        begin = times[-1] - max((times[-1] - self._start) / 4, 2 * self.decay)
        first = min(int(np.searchsorted(times, begin, side="right")) - 1, len(times) - 3)
        if first < 0 or times[first] < self.settled:
            return False
        patient = times[-1] >= self.settled + PATIENCE * self.decay
        if not patient:
            values = np.hstack([values, in_relative_terms(populations)])
        self.window, self.change = times[-1] - times[first], float(np.ptp(values[first:], axis=0).max())
        earlier = float(np.ptp(values[max(0, 2 * first - len(times) + 1) : first + 1], axis=0).max())
        self.seen_rate = math.log(max(1.0, earlier / self.change)) / self.window if self.change else math.inf
        self.remaining = self.change / max(1e-300, min(1.0, math.expm1(min(1.0, self.rate * self.window))))
        return self.remaining <= max(
            self.tolerance, (patient and self._lenient) * min(WANDERING * error, MOST_WANDERING)
        )

    def warning(self, time: float, error: float, sampled: bool) -> str:
        """Say that the search has failed, and what to try."""
        if self.change <= self.tolerance < self.remaining:
            return (
                f"No steady state by t = {time:g}: the observables change by {self.change:.1g} only, but a mode is "
                f"as slow as {self.rate:.1g}, or is conserved. Raise t_end, or compare several starts."
            )
        changed = f"still change by {self.change:.1g}" if math.isfinite(self.change) else "have had no time to settle"
        remedy = (
            "t_end" if not self.change < error else "t_end, bond_dim or samples" if sampled else "t_end or bond_dim"
        )
        return (
            f"No steady state by t = {time:g}: the observables {changed}, "
            f"against a tolerance of {self.tolerance:g}. Raise {remedy}."
        )


def in_relative_terms(populations: np.ndarray) -> np.ndarray:
    """Return numbers whose absolute changes, held to the tolerance, hold a small population relative to itself."""
    return np.log(np.abs(populations) + SMALLEST_POPULATION) / RELATIVE


def decay_time(model: Lindbladian) -> float:
    """Return the inverse of the weakest jump's rate, once the model has stopped changing."""
    for term in model.terms:
        function = getattr(term.schedule, "function", term.schedule)
        if function is not None and not hasattr(function, "corners"):
            raise InputError(f"{term.label} may change for ever. A steady state needs numbers or tables.")
    end = settling_time(model)
    rates = [
        term.weights.max(initial=0)
        * np.linalg.norm(term.matrix, 2) ** 2
        * value_at(term.schedule, end, term.label).real
        for term in model.terms
        if isinstance(term, JumpTerm)
    ]
    if not any(rates):
        raise InputError("Without a jump nothing relaxes, so there is no steady state to find. Use evolve.")
    return float(1 / min(rate for rate in rates if rate))


def settling_time(model: Lindbladian, start: float = 0.0) -> float:
    """Return the time from which the model stays as it is: its last corner, or else the start."""
    return max([start, *model.corners])


def search_times(
    model: Lindbladian, t_start: float, t_end: float | None = None, save_every: float | None = None
) -> list[float]:
    """Return the save times of a search: by default twice in a decay time, for 200 of them."""
    decay = decay_time(model)
    t_end = settling_time(model, t_start) + 200 * decay if t_end is None else t_end
    return regular_times(t_end, decay / 2 if save_every is None else save_every, t_start)
