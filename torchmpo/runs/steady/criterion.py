"""How far the observables of a run have still to go."""

import math
from typing import NamedTuple

import numpy as np

RELATIVE = 30  # a population may change by so many times the tolerance, relative to itself
SMALLEST_POPULATION = 1e-10
LONG_SEARCH = 20  # decay times, after which a state may end within its own error
WANDERING, MOST_WANDERING = 0.25, 1e-2  # as a share of that error, and at most


class Motion(NamedTuple):
    """The range of the observables over the last window, and the way that is left.

    `rate` is that at which the range has shrunk, per row. One that `wanders` goes to and fro, and does not shrink.
    """

    swing: float = math.inf
    remaining: float = math.inf
    rate: float = math.inf
    wanders: bool = False


def motion_of(values: np.ndarray, shortest: int, rate: float, faint: float) -> Motion:
    """Judge the last two windows of `values` (rows, ·). Each is a quarter of them, and has `shortest` rows at least.

    A mode of the `rate` λ that has moved by c over the window W has c/(e^λW − 1) still to go. A swing that is more than
    `faint` may show a slower rate by itself. The projected dynamics need not have a fixed point, and no two periods
    take quite the same steps. So a state may wander for ever. A drift beneath that shows in the windows' means.
    """
    count = max(2, shortest, len(values) // 4)
    if len(values) <= 2 * count:
        return Motion(float(np.ptp(values[-count - 1 :], axis=0).max())) if len(values) > count else Motion()
    last, before = values[-count - 1 :], values[-2 * count - 1 : -count]
    swing, earlier = (float(np.ptp(part, axis=0).max()) for part in (last, before))
    drift, exponent = float(np.abs(last.mean(0) - before.mean(0)).max()), min(math.log(2), max(1e-300, rate * count))
    if earlier < 2 * swing and 2 * drift < swing:
        return Motion(swing, max(swing, drift / math.expm1(exponent)), wanders=True)
    seen = math.log(max(1.001, earlier / swing)) if swing > faint else math.inf
    return Motion(swing, swing / math.expm1(min(exponent, seen)), seen / count)


def allowance(tolerance: float, lenient: bool, decay_times: float, error: float) -> float:
    """Return the way that may be left after so many decay times. If `lenient`, it may hide in the run's own error."""
    return max(tolerance, lenient * (decay_times >= LONG_SEARCH) * min(WANDERING * error, MOST_WANDERING))


def in_relative_terms(populations: np.ndarray) -> np.ndarray:
    """Return numbers whose absolute changes, held to the tolerance, hold a small population relative to itself."""
    return np.log(np.abs(populations) + SMALLEST_POPULATION) / RELATIVE
