"""The jumps of a pulse that no corner has announced."""

import math

import numpy as np

from torchmpo.model.schedules import Schedule, value_at, values_at


def heights(schedule: Schedule, label: str, times: np.ndarray, gap: float) -> np.ndarray:
    """Return the change of a pulse from `gap` before each time to `gap` after it, relative to its size there."""
    before, after = values_at(schedule, np.append(times - gap, times + gap), label).reshape(2, -1)
    return np.abs(after - before) / (np.abs([before, after]).max(initial=0) or 1)


def first_jump(schedule: Schedule, label: str, times: np.ndarray) -> float | None:
    """Return the time just past the first large change along rising or falling `times`, if that is a jump.

    Bisection closes in on the change. It is a jump if half of it is left between two neighbouring floats.
    """
    changes = np.abs(np.diff(values_at(schedule, times, label)))
    index = int((changes >= changes.max() / 4).argmax())
    near, far = times[index : index + 2].tolist()
    first, last = (value_at(schedule, each, label) for each in (near, far))
    change, finest = abs(last - first), math.ulp(max(abs(near), abs(far)))
    while abs(far - near) > finest:
        middle = (near + far) / 2
        value = value_at(schedule, middle, label)
        if abs(value - first) >= abs(last - value):
            far, last = middle, value
        else:
            near, first = middle, value
        if not abs(last - first) > change / 2:
            return None
    return far
