"""When the observables have stopped changing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchmpo.runs.findings import Finding

LONG_SEARCH = 20  # decay times, after which a state that only wanders counts as steady
WANDERING, MOST_WANDERING = 0.25, 1e-2  # as a share of the error estimate, and at most
RELATIVE = 30  # a population may change by so many times the tolerance, relative to itself
SMALLEST_POPULATION = 1e-10


@dataclass(kw_only=True)
class Criterion:
    """Judges by the range of the observables over the last quarter of the run, and by the slowest `rate` known.

    The window spans three rows and two decay times at least. A mode of the rate λ that has moved by c over the
    window W has c/(e^λW − 1) still to go. The projected dynamics need not have a fixed point: it can wander for
    ever, by a fraction of its own error. If `lenient`, that counts as steady after a long search.
    `decay` is the model's decay time, and from `settled` on it is constant.
    """

    decay: float
    settled: float
    tolerance: float
    lenient: bool
    start: float = 0.0
    rate: float = math.inf
    change: float = math.inf
    remaining: float = math.inf
    seen_rate: float = math.inf
    window: float = 0.0

    def is_met(self, times: Sequence[float], values: np.ndarray, populations: np.ndarray, error: float) -> bool:
        """Take in all rows so far: `values` and `populations` are (rows, ·), and `error` is the present estimate."""
        begin = times[-1] - max((times[-1] - self.start) / 4, 2 * self.decay)
        first = min(int(np.searchsorted(times, begin, side="right")) - 1, len(times) - 3)
        if first < 0 or times[first] < self.settled:
            return False
        is_long = times[-1] >= self.settled + LONG_SEARCH * self.decay
        if not is_long:
            values = np.hstack([values, in_relative_terms(populations)])
        self.window, self.change = times[-1] - times[first], float(np.ptp(values[first:], axis=0).max())
        earlier = float(np.ptp(values[max(0, 2 * first - len(times) + 1) : first + 1], axis=0).max())
        self.seen_rate = math.log(max(1.0, earlier / self.change)) / self.window if self.change else math.inf
        self.remaining = self.change / max(1e-300, min(1.0, math.expm1(min(1.0, self.rate * self.window))))
        return self.remaining <= max(
            self.tolerance, (is_long and self.lenient) * min(WANDERING * error, MOST_WANDERING)
        )

    def finding(self, time: float, error: float, sampled: bool) -> Finding:
        """Say that the search has failed, and what to try."""
        advice = "Raise t_end."
        if self.change <= self.tolerance < self.remaining:
            cause = f"the observables change by {self.change:.1g} only, but a mode is as slow as {self.rate:.1g}"
            cause += ", or is conserved"
        elif math.isfinite(self.change):
            cause = f"the observables still change by {self.change:.1g}, against a tolerance of {self.tolerance:g}"
            if self.change < error:  # the state may only wander, within its own error
                advice = "Raise samples." if sampled else "Raise bond_dim."
        else:
            cause = "the observables have had no time to settle"
        return Finding("unsteady", float(self.change), {"time": time, "cause": cause, "advice": advice})


def in_relative_terms(populations: np.ndarray) -> np.ndarray:
    """Return numbers whose absolute changes, held to the tolerance, hold a small population relative to itself."""
    return np.log(np.abs(populations) + SMALLEST_POPULATION) / RELATIVE
