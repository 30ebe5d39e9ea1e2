"""When a run measures, and when a search for the steady state ends."""

import math
from typing import Any

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError, array, number
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import corners_of
from torchmpo.model.terms import JumpTerm


def regular_times(t_end: float, save_every: float) -> list[float]:
    """Return 0, every multiple of `save_every`, and `t_end`.

    >>> regular_times(0.35, 0.1)
    [0.0, 0.1, 0.2, 0.3, 0.35]
    """
    intervals = number("t_end", t_end, zero=True) / number("save_every", save_every)
    if intervals >= limits.ROWS:
        raise InputError(f"t_end / save_every gives {intervals:.3g} rows, beyond the limit of {limits.ROWS}.")
    times = [float(f"{index * save_every:.15g}") for index in range(math.floor(intervals * (1 + 1e-12)) + 1)]
    return times if math.isclose(times[-1], t_end, rel_tol=1e-12) else [*times, float(t_end)]


def checked_times(times: Any, start: float) -> list[float]:
    """Return the save times as a list. They must rise, from `start` or later."""
    values = np.atleast_1d(array("times", times))
    if values.ndim != 1 or not 0 < len(values) <= limits.ROWS:
        raise InputError(f"times must be a list of 1 to {limits.ROWS} times, got the shape {values.shape}.")
    if math.isclose(values[0], start, rel_tol=1e-12):
        values[0] = start
    if values[0] < start or (np.diff(values) <= 0).any():
        raise InputError(f"times must rise, starting at {start:g} or later.")
    return values.tolist()


def decay_time(model: Lindbladian) -> float:
    """Return the inverse of the weakest jump's rate, once the model has stopped changing."""
    for term in model.terms:
        if term.schedule is not None and not hasattr(term.schedule, "corners"):
            raise InputError(f"{term.label} may change for ever. A steady state needs numbers or tables.")
    end = settling_time(model)
    rates = [
        term.weights.max(initial=0) * np.linalg.norm(term.matrix, 2) ** 2 * (term.schedule(end) if term.schedule else 1)
        for term in model.terms
        if isinstance(term, JumpTerm)
    ]
    if not any(rates):
        raise InputError("Without a jump nothing relaxes, so there is no steady state to find. Use evolve.")
    return float(1 / min(rate for rate in rates if rate))


def settling_time(model: Lindbladian) -> float:
    """Return the last corner of the model's tables."""
    return max([0.0, *corners_of(term.schedule for term in model.terms)])


def recent_change(times: list[float], values: np.ndarray, model: Lindbladian) -> float:
    """Return the largest range of any column of `values` over the last quarter of the run.

    The window grows with the run, so that slow modes show, and it spans three rows and two decay times at least.
    """
    begin = times[-1] - max(times[-1] / 4, 2 * decay_time(model))
    first = min(int(np.searchsorted(times, begin, side="right")) - 1, len(times) - 3)
    if first < 0 or times[first] < settling_time(model):
        return math.inf
    return float(np.ptp(values[first:], axis=0).max())
