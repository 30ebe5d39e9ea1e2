"""The times at which a run measures."""

import math
from decimal import Decimal
from typing import Any

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError, array, integer, number, real, require_few
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.settling import decay_time, repeating_time, settling_time
from torchmpo.options import RunOptions
from torchmpo.runs.result import Result


def regular_times(t_end: float, save_every: float, t_start: float = 0.0) -> list[float]:
    """Return `t_start`, every multiple of `save_every` after it, and `t_end`.

    >>> regular_times(0.35, 0.1)
    [0.0, 0.1, 0.2, 0.3, 0.35]
    """
    if real("t_end", t_end) < t_start:
        raise InputError(f"t_end = {t_end:g} lies before the start at t = {t_start:g}.")
    intervals = (t_end - t_start) / number("save_every", save_every)
    if intervals >= limits.ROWS:
        raise InputError(f"t_end / save_every gives {intervals:.3g} rows, beyond the limit of {limits.ROWS}.")
    first, step = Decimal(repr(float(t_start))), Decimal(repr(float(save_every)))  # so that −0.3 + 3 × 0.1 is 0
    times = [float(f"{first + index * step:.15g}") for index in range(math.floor(intervals * (1 + 1e-12)) + 1)]
    times[0] = float(t_start)
    return times if abs(times[-1] - t_end) <= 1e-12 * (t_end - t_start) else [*times, float(t_end)]


def search_times(
    model: Lindbladian, options: RunOptions, t_end: float | None = None, save_every: float | None = None
) -> list[float]:
    """Return the save times of a search: by default twice in a decay time, for 200 of them; or every period."""
    t_start, period, decay = options.t_start or 0.0, options.period, decay_time(model, options.period)
    if period is not None:
        first = math.floor(t_start / period + 1e-9) + 1
        count = math.ceil(min(limits.ROWS / 2, max(200 * decay / period, 200)))
        last = round(repeating_time(model, period, t_start) / period) + count
        last = last if t_end is None else math.floor(real("t_end", t_end) / period + 1e-9)
        integer("The number of periods up to t_end", last - first + 1, 1, limits.ROWS - 1)
        return [t_start, *(period * index for index in range(first, last + 1))]
    settled = settling_time(model, t_start)
    times = regular_times(
        settled + 200 * decay if t_end is None else t_end, decay / 2 if save_every is None else save_every, t_start
    )
    # The short cuts are tried at the first row after the model has settled, which must not be a slow decay away.
    is_apart = (
        save_every is None and settled < times[-1] and np.abs(np.array(times) - settled).min() > 1e-12 * abs(settled)
    )
    return sorted([*times, settled]) if is_apart else times


def start_time(t_start: float | None, after: Result | None) -> float:
    """Return the time of the start: as given, or else that of the result which the run continues, or else 0."""
    if after is not None and t_start not in (None, after.time):
        raise InputError(f"A result goes on from its own time, {after.time:g}. For another t_start pass its state.")
    return after.time if after is not None else t_start or 0.0


def checked_times(times: Any, start: float) -> list[float]:
    """Return the save times as a list. They must rise, from `start` or later."""
    require_few("times", times, limits.ROWS)
    values = np.atleast_1d(array("times", times))
    if values.ndim != 1 or not 0 < len(values) <= limits.ROWS:
        raise InputError(f"times must be a list of 1 to {limits.ROWS} times, got the shape {values.shape}.")
    if math.isclose(values[0], start, rel_tol=1e-12):
        values[0] = start
    if (np.diff(values) <= 0).any():
        raise InputError(f"times must rise, starting at {start:g} or later.")
    if values[0] < start:
        raise InputError(
            f"times must rise, starting at {start:g} or later: the start is at t = {start:g}. "
            f"To start at the first save time, give t_start = {values[0]:g}."
        )
    return values.tolist()
