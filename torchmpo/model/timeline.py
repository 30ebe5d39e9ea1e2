"""All that changes with time: the real coefficients f_k in L(t) = Σ f_k(t) L_k, and their corners."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchmpo.model import edges
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseLinear, Schedule, corners_of, value_at, values_at

SCAN_POINTS = 100_000  # over a whole run, for a Python function
FEWEST_PANELS = 8
ROUNDING = 1e-14
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Coefficient(NamedTuple):
    """The real or the imaginary part of a schedule. No schedule stands for the constant 1."""

    schedule: Schedule | None
    label: str
    imaginary: bool = False
    scanned: int = 0


class StepFit(NamedTuple):
    """Each coefficient over one step, with x running from −1 to 1: its best line is `mean` + `slope` x.

    `off_line` and `off_parabola` are its largest distances from the best such curves, `peak` its largest size, and
    `ripple` the largest value of the running mean of what the parabola leaves. All have the shape (coefficients,).
    """

    mean: np.ndarray
    slope: np.ndarray
    off_line: np.ndarray
    off_parabola: np.ndarray
    ripple: np.ndarray
    peak: np.ndarray

    def magnus(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of two half steps that make up the commutator-free Magnus step of fourth order."""
        return self.mean - 2 / 3 * self.slope, self.mean + 2 / 3 * self.slope

    def exponents(self, size: float | np.ndarray) -> list[np.ndarray]:
        """Return the amounts of each generator in the exponentials of Magnus's step. A constant L needs only one."""
        return [each * size / 2 for each in self.magnus()] if self.slope.any() else [self.mean * size]

    def scaled(self, factors: np.ndarray) -> "StepFit":
        """Return the fit of the coefficients times `factors`, whose leading axes it gets."""
        return StepFit(self.mean * factors, self.slope * factors, *(each * np.abs(factors) for each in self[2:]))

    def pieces(self, middles: np.ndarray, shares: np.ndarray) -> "StepFit":
        """Return the lines over parts of the step, around x = `middles`. Mean and slope get a leading axis."""
        return self._replace(mean=self.mean + middles[:, None] * self.slope, slope=shares[:, None] * self.slope)


class Timeline:
    """All the coefficients of a model. With `backwards`, time runs the other way: t stands for −t."""

    def __init__(self, model: Lindbladian, coefficients: list[Coefficient], backwards: bool = False) -> None:
        self._model, self.coefficients, self._sign = model, coefficients, -1 if backwards else 1
        self._schedules: list[tuple[Schedule, str, list[int]]] = []
        for index, (schedule, label, imaginary, _) in enumerate(coefficients):
            if imaginary:  # it follows its real part
                self._schedules[-1][2].append(index)
            elif schedule is not None:
                self._schedules.append((schedule, label, [index]))
        self.constant = not self._schedules
        self.corners = sorted(self._sign * time for time in corners_of(each.schedule for each in coefficients))

    def at(self, time: float) -> np.ndarray:
        """Return the factors at `time`, having checked that they give a Lindbladian."""
        values = np.ones(len(self.coefficients))
        if not self.constant:
            self._model.check([self._sign * time])
        for schedule, label, indices in self._schedules:
            value = value_at(schedule, self._sign * time, label)
            values[indices] = _parts(value)[: len(indices)]
        return values

    def jumps_at(self, time: float) -> bool:
        """Say whether any coefficient differs between the two sides of `time`."""
        at, gap = np.array([self._sign * time]), margin(time, time)
        return any(edges.heights(schedule, label, at, gap)[0] > 1e-9 for schedule, label, _ in self._schedules)

    def stop_before(self, time: float, target: float) -> float:
        """Return the first corner after `time`, or else `target`. One that differs by rounding alone has passed."""
        index = bisect.bisect_right(self.corners, time + ROUNDING * abs(time))
        corner = self.corners[index] if index < len(self.corners) else math.inf
        return corner if corner < target and not math.isclose(corner, target, rel_tol=ROUNDING) else target

    def resolved(
        self, time: float, end: float, horizon: float, misses: Callable[[StepFit, float], np.ndarray]
    ) -> tuple[float, StepFit]:
        """Bring `end` forward until `misses`, of the scan and the step's size, holds for no coefficient.

        A jump that no corner has announced is found by bisection, and the step ends on it.
        """
        searched = False
        while True:
            fit = self.fit(time, end, horizon)
            missed = misses(fit, end - time)
            if not missed.any() or end - time < 64 * margin(time, end):
                return end, fit
            jump = None if searched else self._first_jump(time, end, horizon, missed)
            end, searched = (time + (end - time) / 2, False) if jump is None else (jump, True)

    def fit(self, time: float, end: float, horizon: float) -> StepFit:
        """Integrate the coefficients over a step: tables exactly, and functions on panels of horizon/10⁵ a point."""
        figures = np.zeros((len(StepFit._fields), len(self.coefficients)))
        figures[[0, -1]] = 1
        for schedule, label, indices in self._schedules:
            if isinstance(schedule, PiecewiseLinear) and not self._points_within(schedule, time, end):
                # On a plateau this gives the very same generator at every step, which saves work.
                first, last = (schedule(self._sign * (time + share * (end - time))) for share in (0.25, 0.75))
                for index, mean, slope in zip(indices, _parts((first + last) / 2), _parts(last - first), strict=False):
                    figures[:, index] = mean, slope, 0, 0, 0, abs(mean) + abs(slope)
                continue
            x, weights = self._grid(schedule, time, end, horizon)
            values = values_at(schedule, self._sign * _times(x, time, end), label)
            parts = np.stack([values.real, values.imag])[: len(indices)]
            curve = 1.5 * x**2 - 0.5
            mean, slope = parts @ weights, 3 * parts @ (weights * x)
            off_line = parts - mean[:, None] - slope[:, None] * x
            off_parabola = off_line - 5 * (off_line @ (weights * curve))[:, None] * curve
            sizes = np.abs([off_line, off_parabola, (off_parabola * weights).cumsum(1), parts]).max(2)
            figures[:, indices] = mean, slope, *sizes
            if not np.ptp(values):
                figures[:-1, indices] = 0
                figures[0, indices] = parts[:, 0]
        return StepFit(*figures)

    def fits(self, begins: Sequence[float], ends: Sequence[float], horizon: float) -> StepFit:
        """Return the fits over several steps, on a leading axis."""
        if self.constant:
            return StepFit(*(np.tile(each, (len(ends), 1)) for each in self.fit(0.0, 1.0, math.inf)))
        pairs = list(zip(begins, ends, strict=True))
        distinct = {pair: self.fit(*pair, horizon) for pair in set(pairs)}
        return StepFit(*np.array([distinct[pair] for pair in pairs]).swapaxes(0, 1))

    def lines(self, time: float, ends: Sequence[float], horizon: float) -> StepFit:
        """Return the best lines alone from `time` to each of the rising `ends`, in one scan as fine as `fit`'s."""
        figures, sizes = np.zeros((len(StepFit._fields), len(ends), len(self.coefficients))), np.subtract(ends, time)
        figures[0], stops = 1, 2 * sizes / sizes[-1] - 1
        for schedule, label, indices in self._schedules:
            panels = np.union1d(self._panels(schedule, time, ends[-1], horizon), stops)
            (x, weights), counts = _gauss_points(panels), len(_NODES) * np.searchsorted(panels, stops)
            values = values_at(schedule, self._sign * _times(x, time, ends[-1]), label)
            parts = np.stack([values.real, values.imag])[: len(indices)]
            # Taken from the first value, a constant has no slope at all.
            excess, shares = (parts - parts[:, :1]) * weights, sizes / sizes[-1]
            sums = np.insert([excess, excess * (1 + x)], 0, 0, axis=-1).cumsum(-1)
            mean, moment = sums[..., counts] / shares
            figures[0][:, indices], figures[1][:, indices] = (parts[:, :1] + mean).T, 3 * (moment / shares - mean).T
        return StepFit(*figures)

    def _points_within(self, table: PiecewiseLinear, time: float, end: float) -> Sequence[float]:
        low, high = sorted((self._sign * time, self._sign * end))
        return table.times[bisect.bisect_right(table.times, low) : bisect.bisect_left(table.times, high)]

    def _panels(self, schedule: Schedule, time: float, end: float, horizon: float) -> np.ndarray:
        """Return the edges of the panels of a scan, from x = −1 to 1."""
        if isinstance(schedule, PiecewiseLinear):
            inside = self._points_within(schedule, time, end)
            return np.unique([-1, 1, *(2 * (self._sign * np.array(inside) - time) / (end - time) - 1)])
        points = getattr(schedule, "scan_points", SCAN_POINTS) * min(1.0, (end - time) / horizon)
        return np.linspace(-1, 1, max(FEWEST_PANELS, math.ceil(points / len(_NODES))) + 1)

    def _grid(self, schedule: Schedule, time: float, end: float, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """Return Gauss points in −1 < x < 1, and weights that add up to 1. The two ends come too, without weight."""
        x, weights = _gauss_points(self._panels(schedule, time, end, horizon))
        return np.concatenate([[-1], x, [1]]), np.concatenate([[0], weights, [0]])

    def _first_jump(self, time: float, end: float, horizon: float, missed: np.ndarray) -> float | None:
        jumps = [
            edges.first_jump(
                schedule, label, self._sign * _times(self._grid(schedule, time, end, horizon)[0], time, end)
            )
            for schedule, label, indices in self._schedules
            if missed[indices].any()
        ]
        return min((self._sign * jump for jump in jumps if jump is not None), default=None)


def margin(time: float, end: float) -> float:
    """Return how far inside a step its ends are read, so that a jump on an end belongs to the step beyond."""
    return 4 * ROUNDING * max(abs(time), abs(end))


def even_end(time: float, stop: float, size: float) -> float:
    """Return the end of the first of several equal steps, none longer than `size`, that lead to `stop` exactly."""
    if math.isinf(stop):
        return time + size
    count = math.ceil((stop - time) / size - 1e-9)
    return stop if count <= 1 else time + (stop - time) / count


def _gauss_points(panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    halves = np.diff(panels)[:, None] / 2
    return (panels[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS / 2).ravel()


def _parts(value: complex) -> tuple[float, float]:
    return value.real, value.imag


def _times(x: np.ndarray, time: float, end: float) -> np.ndarray:
    inset = min(margin(time, end), (end - time) / 2)
    return (time + (end - time) * (1 + x) / 2).clip(time + inset, end - inset)
