"""Strengths and rates that change with time."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from torchmpo.errors import InputError, array

Schedule = Callable[[float], float]


@dataclass(frozen=True)
class PiecewiseLinear:
    """A strength that is linear between the given points and constant outside them.

    >>> PiecewiseLinear([0, 2], [0, 1])(0.5)
    0.25
    """

    times: Sequence[float]
    values: Sequence[float]

    def __post_init__(self) -> None:
        times, values = array("times", self.times), array("values", self.values)
        if times.ndim != 1 or times.shape != values.shape or not len(times):
            raise InputError(f"times and values must be lists of one length, got {times.shape} and {values.shape}.")
        for index in np.flatnonzero(np.diff(times) <= 0):
            raise InputError(
                f"times must rise, but times[{index + 1}] = {times[index + 1]:g} follows {times[index]:g}. "
                "For a sudden switch, leave a short ramp."
            )
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "values", tuple(values.tolist()))

    def __call__(self, time: float) -> float:
        return float(np.interp(time, self.times, self.values))

    @property
    def corners(self) -> Sequence[float]:
        """The times at which the integrator stops. Any other callable may have this attribute too."""
        return self.times


def value_at(schedule: Schedule | None, time: float, label: str) -> float:
    """Return the schedule's value, which must be real and finite. No schedule means 1."""
    if schedule is None:
        return 1.0
    value = array(f"The time function of {label} at t = {time:g}", schedule(time))
    if value.ndim:
        raise InputError(f"The time function of {label} must return one number; give site factors as profile.")
    return float(value)


def corners_of(schedules: Iterable[Schedule | None]) -> list[float]:
    """Return the corners of all the schedules, in rising order."""
    return sorted({float(time) for schedule in schedules for time in getattr(schedule, "corners", ())})


def resolving_step(function: Schedule, time: float, step: float, points: int) -> float:
    """Shorten `step` until a Runge-Kutta step, which sees only a few times, can miss no feature of `function`.

    The function is scanned at `points` times, and must lie close to the parabola through three of them.
    """
    grid = np.linspace(0, 1, 2 ** math.ceil(math.log2(points)) + 1)
    values = np.array([function(float(time + step * fraction)) for fraction in grid], dtype=complex).real
    end = len(grid) - 1
    while end > 4:
        nodes = [0, end // 2, end]
        parabola = np.polyval(np.polyfit(grid[nodes] / grid[end], values[nodes], 2), grid[: end + 1] / grid[end])
        if not np.abs(parabola - values[: end + 1]).max() > 0.05 * np.abs(values).max():
            break
        end //= 2
    return step * float(grid[end])
