"""Save times that the user has not listed."""

import math
from decimal import Decimal

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError, integer, number, real
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.settling import LONGEST_SEARCH, crossing, decay_time, repeating_time, settling_time
from torchmpo.options import RunOptions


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
        count = math.ceil(min(limits.ROWS / 2, LONGEST_SEARCH * max(decay / period, 1)))
        last = round(repeating_time(model, period, t_start) / period) + count
        last = last if t_end is None else math.floor(real("t_end", t_end) / period + 1e-9)
        integer("The number of periods up to t_end", last - first + 1, 1, limits.ROWS - 1)
        return [t_start, *(period * index for index in range(first, last + 1))]
    settled = settling_time(model, t_start)
    longer = crossing(model) if t_end is None else 1.0
    spacing = decay * longer / 2 if save_every is None else number("save_every", save_every)
    duration = LONGEST_SEARCH * decay * max(1.0, min(longer**2, limits.ROWS * spacing / decay / LONGEST_SEARCH / 2))
    times = regular_times(settled + duration if t_end is None else t_end, spacing, t_start)
    # The short cuts are tried at the first row after the model has settled, which must not be a slow decay away.
    is_apart = (
        save_every is None and settled < times[-1] and np.abs(np.array(times) - settled).min() > 1e-12 * abs(settled)
    )
    return sorted([*times, settled]) if is_apart else times
