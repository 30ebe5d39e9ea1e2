"""The times at which a run measures."""

import math
from typing import Any

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError, array, number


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
