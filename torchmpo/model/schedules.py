"""Strengths and rates that change with time, in the forms in which people write them."""

import bisect
import cmath
import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from torchmpo.errors import InputError, array, choice
from torchmpo.model.tracking import frozen, is_tracked

Schedule = Callable[[float], Any]
FEW_POINTS = 32  # in a table this short, every point is a corner
KINK = 8  # in a longer one, a corner bends so many times more than the points around it


@dataclass(frozen=True)
class PiecewiseLinear:
    """A strength that is linear between the given points and constant outside them. A repeated time is a jump.

    >>> PiecewiseLinear([0, 2], [0, 1])(0.5)
    0.25
    """

    times: Sequence[float]
    values: Any
    source: tuple[Any, Any] | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if is_tracked([self.times, self.values]):
            object.__setattr__(self, "source", (self.times, self.values))
        times, values = array("times", frozen(self.times)), array("values", frozen(self.values), complex, truth=True)
        if times.ndim != 1 or times.shape != values.shape or not len(times):
            raise InputError(f"times and values must be lists of one length, got {times.shape} and {values.shape}.")
        for index in np.flatnonzero(np.diff(times) < 0):
            raise InputError(
                f"times must rise, but times[{index + 1}] = {times[index + 1]:g} follows {times[index]:g}."
            )
        object.__setattr__(self, "times", tuple(times.tolist()))
        object.__setattr__(self, "values", tuple((values if values.imag.any() else values.real).tolist()))

    def current(self) -> Self:
        """Return the table at the present values of its trainable tensors."""
        return self if self.source is None else type(self)(*map(frozen, self.source))

    def __call__(self, time: float) -> Any:
        if self.source is not None:
            return self.current()(time)
        after = bisect.bisect_right(self.times, time)
        if not 0 < after < len(self.times) or isinstance(self, PiecewiseConstant):
            return self.values[max(after - 1, 0)]
        share = (time - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return self.values[after - 1] + share * (self.values[after] - self.values[after - 1])

    def sampled(self, times: np.ndarray) -> np.ndarray:
        """Return the values at many times. At a jump, that is the value after it."""
        before, after, share = self.neighbours(times)
        values = self._arrays[1]
        return values[before] + share * (values[after] - values[before])

    def neighbours(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points on either side of each time, and the share that the later one has in its value."""
        nodes = self._arrays[0]
        after = np.searchsorted(nodes, times, side="right")
        before, after = (after - 1).clip(0), after.clip(max=len(nodes) - 1)
        width = nodes[after] - nodes[before]
        return before, after, (times - nodes[before]) / np.where(width > 0, width, np.inf)

    @functools.cached_property
    def corners(self) -> Sequence[float]:
        """The times at which the integrator stops. Any other callable may have this attribute too."""
        times, values = self._arrays
        if len(times) <= FEW_POINTS:
            return self.times
        widths = np.diff(times)
        slopes = np.diff(values) / np.where(widths > 0, widths, np.inf)
        bends = np.abs(np.diff(slopes, prepend=0, append=0))
        sharp = _stands_out(bends) | np.append(widths == 0, True)
        sharp[0] = True
        return tuple(times[sharp].tolist())

    @functools.cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.times), np.array(self.values)


class PiecewiseConstant(PiecewiseLinear):
    """A strength that is `values[k]` from `times[k]` on, and `values[0]` before that.

    >>> PiecewiseConstant([0, 1, 2], [3, 0, 5])(1.5)
    0.0
    """

    def neighbours(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        before, _, share = super().neighbours(times)
        return before, before, 0 * share

    @functools.cached_property
    def corners(self) -> Sequence[float]:
        times, values = self._arrays
        if len(times) <= FEW_POINTS:
            return self.times
        sharp = _stands_out(np.abs(np.diff(values, prepend=values[0])))
        sharp[[0, -1]] = True
        return tuple(times[sharp].tolist())


@dataclass(frozen=True)
class WithArguments:
    """A function f(t, args), as QuTiP's older interface has them."""

    function: Callable[[float, dict], Any]

    def __call__(self, time: float) -> Any:
        try:
            return self.function(time, {})
        except KeyError as key:
            raise InputError(
                f"A time function reads args[{key}], and none were given. Pass functools.partial(f, args={{{key}: …}})."
            ) from None

    @property
    def corners(self) -> Sequence[float]:
        return getattr(self.function, "corners", ())


@dataclass(frozen=True)
class ModuleSchedule:
    """An `nn.Module` of time. It gets a tensor of one time, or a column of many if that gives the same values."""

    function: Any
    scan_points = 2000  # over a run; a network is smooth, and slow to call

    def __call__(self, time: float) -> Any:
        import torch

        with torch.no_grad():
            return self._single(time)

    @property
    def corners(self) -> Sequence[float]:
        return getattr(self.function, "corners", ())

    def sampled(self, times: np.ndarray) -> np.ndarray:
        import torch

        with torch.no_grad():
            return array("The module's values", self.tensor(times), complex)

    def tensor(self, times: np.ndarray) -> Any:
        """Return the values at many times, with their graph."""
        import torch

        if len(times) > 2:
            with contextlib.suppress(RuntimeError, TypeError, ValueError):
                values, probe = self.function(self._input(times[:, None])).reshape(len(times)), len(times) // 2
                if (values[probe] - self._single(times[probe])).abs() <= 1e-5 * values.abs().max():
                    return values
        return torch.stack([torch.as_tensor(self._single(time), device="cpu").reshape(()) for time in times.tolist()])

    def _single(self, time: float) -> Any:
        for given in (self._input([time]), self._input(time)):
            with contextlib.suppress(RuntimeError, TypeError, ValueError):
                return self.function(given)
        return self.function(time)

    def _input(self, times: Any) -> Any:
        import torch

        like = next(self.function.parameters(), torch.zeros((), dtype=torch.float64, device="cpu")).real
        return torch.tensor(times, dtype=like.dtype, device=like.device)


def as_schedule(value: Any, name: str) -> Schedule | None:
    """Return a table or function as a function of time alone, and None for anything else."""
    if isinstance(value, dict):
        table = dict(value)
        kind = choice("interpolation", table.pop("interpolation", "linear"), ["linear", "constant"])
        if set(table) != {"times", "values"}:
            raise InputError(
                f"A {name} table has the keys times, values and interpolation, got {', '.join(map(str, value))}."
            )
        return (PiecewiseLinear if kind == "linear" else PiecewiseConstant)(**table)
    if not callable(value):
        return None
    if hasattr(value, "named_parameters"):
        return ModuleSchedule(value)
    return WithArguments(value) if required_arguments(value) == 2 else value


def required_arguments(function: Callable) -> int:
    """Return how many positional arguments a function cannot do without; 1 if it does not say."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)


def value_at(schedule: Schedule | None, time: float, label: str) -> complex:
    """Return the schedule's value, which must be one finite number. No schedule means 1."""
    if schedule is None:
        return 1.0
    value = schedule(time)
    if isinstance(value, float | int | complex) and cmath.isfinite(value):
        return complex(value)
    is_tracked(value)  # refuses forward mode
    if getattr(value, "ndim", 1) == 0 and hasattr(value, "detach") and cmath.isfinite(plain := value.item()):
        return complex(plain)
    value = array(f"The time function of {label} at t = {time:g}", value, complex, truth=True)
    if value.size != 1:
        raise InputError(f"The time function of {label} must return one number; give site factors as profile.")
    return value.item()


def values_at(schedule: Schedule, times: np.ndarray, label: str) -> np.ndarray:
    """Return the schedule's values at many times."""
    if hasattr(schedule, "sampled"):
        return schedule.sampled(times)
    if len(times) > FEW_POINTS and (values := _in_one_call(schedule, times, label)) is not None:
        return values
    return np.array([value_at(schedule, time, label) for time in times.tolist()])


def _in_one_call(schedule: Schedule, times: np.ndarray, label: str) -> np.ndarray | None:
    """Return a function's values for all times at once, if it takes an array and spot checks agree."""
    first = schedule(float(times[0]))
    try:
        with warnings.catch_warnings(action="ignore"):
            given: Any = times.copy()
            if hasattr(first, "detach"):  # a function of tensors gets a tensor
                given = first.real.double().new_tensor(times)
            values = array(label, schedule(given), complex, truth=True)
    except Exception:  # any function may fail on an array, in a way of its own
        return None
    if values.shape != times.shape:
        return None
    spots = [0, len(times) // 3, -1, int(np.abs(values).argmax())]
    singly = [value_at(schedule, time, label) for time in times[spots].tolist()]
    return values if np.allclose(values[spots], singly, rtol=1e-6, atol=0) else None


def corners_of(schedules: Iterable[Schedule | None]) -> list[float]:
    """Return the corners of all the schedules, in rising order."""
    return sorted({float(time) for schedule in schedules for time in getattr(schedule, "corners", ())})


def _stands_out(sizes: np.ndarray) -> np.ndarray:
    """Say which entries are far above those around them, and above rounding."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(sizes, 4, mode="reflect"), 9)
    return (sizes > KINK * np.sort(around)[:, -4]) & (sizes > 1e-6 * sizes.max())
