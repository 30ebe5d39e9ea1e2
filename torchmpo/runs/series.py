"""Reaching an accuracy by a series, whose error falls by some factor from level to level, if it converges at all."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchmpo.methods.base import TIGHTEST
from torchmpo.runs.convergence import AIM, TIGHTER, ConvergenceStudy, Estimate, Resolution
from torchmpo.runs.findings import Stop
from torchmpo.saving import saved

LEAST_RATIO, MOST_RATIO = 0.2, 0.7  # of one level's error, that the next is believed to keep
TOLERANCE = 0.1  # of the first run, in units of the accuracy
CHEAP = 0.03  # of what can be afforded: such a run is worth a try, whatever the levels so far suggest
NEAR = 3  # times the accuracy: from such an error the narrow form of the next level may do
USUAL_GROWTH = 10  # at least, of the cost from level to level
MOST_FAILURES = 2  # levels in a row that run away
LARGEST_ERROR = 2.0  # of a spin's mean


@saved
@dataclass
class SeriesStudy(ConvergenceStudy):
    """`differences` lie between successive levels. From the `cap` on, a level adds reach and no further order.

    A resolution that is `probed` is the narrow form of a level, at a fraction of its cost.
    """

    differences: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    last: Estimate = Estimate(math.inf, 0.0)
    failures: int = 0
    level: int = 0  # that of `values`

    @property
    def is_met(self) -> bool:
        return self.error <= self.accuracy and (self.last.is_exact or self.level >= (self.cap or 0))

    @property
    def best_guess(self) -> float:
        return self.error

    def first(self, hurried: bool = False) -> Resolution:
        return Resolution(self.bounds.first, TOLERANCE * self.accuracy)

    def add(self, resolution: Resolution, values: np.ndarray | None, own: Estimate) -> None:
        is_new = resolution.size > self.level
        self.resolutions.append(resolution)
        if values is None:
            self.failures, self.size_error = self.failures + 1, max(self.size_error, LARGEST_ERROR)
            return
        is_alike = self.values is not None and values.shape == self.values.shape
        difference = float(np.abs(values - self.values).max(initial=0)) if is_alike else math.inf
        if resolution.probed:  # it is believed to halve the error
            series = max(difference, self._series() / (NEAR + 1))
        else:
            self.differences += [difference] * (is_new and self.values is not None)
            self.values, self.level, self.costs = values, resolution.size, [*self.costs, own.cost]
            series = self._series()
        series = 0.0 if own.is_exact else max(series, own.projection, own.left_out)
        self.size_error = (series if math.isinf(series) else min(series, LARGEST_ERROR)) + own.stepping
        self.last, self.failures, self.unseen, self.size_limited = own, 0, (math.inf, own.unseen), series > own.stepping

    def following(self) -> Resolution | None:
        if self.is_met or self.stopped_by:
            return None
        last, own, goal = self.resolutions[-1], self.last, AIM * self.accuracy / 2
        if self.values is None:  # begin from mean field, so that there is some answer
            self.stopped_by = None if last.size > 1 else Stop("Mean field has failed", "Use an MPO.")
            return None if self.stopped_by else last._replace(size=1)
        excess = min(100.0, own.stepping / goal)  # the cheap levels show which tolerance the dear ones need
        factor = max(TIGHTER, excess) if excess > 1 else min(1.0, 1.5 * excess)
        tolerance = last.tolerance / max(factor, last.tolerance / goal)
        is_final = own.is_exact or last.size >= (self.cap or 0)
        reach = max([own.left_out, *self.differences[(self.cap or 1) - 1 :][-1:]]) if self.cap != 1 else 0.0
        needs_steps_only = own.stepping > goal and self.size_error - own.stepping + goal <= self.accuracy
        if tolerance < TIGHTEST:
            self.stopped_by = Stop("The steps do not converge any further", "Ask for less.")
        elif is_final and not self.failures and (needs_steps_only or (self.cap == 1 and own.stepping > goal)):
            return last._replace(tolerance=tolerance)
        elif self.cap and is_final and (self.failures or reach <= self.accuracy):
            self.stopped_by = Stop(f"order = {self.cap} is the limit", "Raise it, or drop it.")
        elif own.unseen > max(self.accuracy, self.size_error):
            self.stopped_by = Stop("Pairs that lie far apart matter, and are left out", "Use a finite lattice.")
        elif last.size >= self.bounds.largest or (not self.cap and self._is_hopeless()):
            self.stopped_by = Stop("The cumulants do not converge", "Use an MPO, or trajectories.")
        is_near = self.size_error <= NEAR * self.accuracy and len(self.differences) > 1
        is_narrow = is_near and not (self.cap or last.probed)
        return None if self.stopped_by else Resolution(last.size + (not last.probed), tolerance, is_narrow or None)

    def _series(self) -> float:
        """Return the error that the levels so far suggest. Beyond the cap, they show that of the reach."""
        orders = self.differences[: self.cap - 1] if self.cap else self.differences
        return max([remainder(orders), *self.differences[len(orders) :][-1:]])

    def too_large(self, resolution: Resolution) -> Stop:
        return Stop("The next order of the cumulants has too many sets", "Ask for less, or use an MPO.")

    def progress(self, seconds: float, following: Resolution) -> str:
        error = f"an error of {self.error:.1e}" if math.isfinite(self.error) else "an unknown error"
        cost = f"{float(f'{seconds * self._growth:.2g}'):g}"
        return f"Run {len(self.resolutions)} has {error}. The next will take up to about {cost} s."

    @property
    def _growth(self) -> float:
        earlier = [each for each in self.costs if each < self.costs[-1]]
        return max(USUAL_GROWTH, self.costs[-1] / earlier[-1]) if earlier and earlier[-1] else USUAL_GROWTH

    def _is_hopeless(self) -> bool:
        """Say whether the levels that can be afforded would not do, if the error went on falling as it has."""
        if self.failures >= MOST_FAILURES:
            return True
        if len(self.differences) < 2 or self.costs[-1] * self._growth < CHEAP:
            return False
        ratio = _ratio(self.differences)
        levels = math.log(max(1.0, self.size_error / self.accuracy)) / -math.log(ratio) if ratio < 1 else math.inf
        return math.log(self.costs[-1]) + max(1.0, levels - 1) * math.log(self._growth) > 0


def remainder(differences: list[float]) -> float:
    """Return the sum of the differences that are still to come, as a geometric series.

    One difference can be small by chance, or by a symmetry that leaves out every other order. So the one before counts.
    """
    if len(differences) < 2:
        return differences[0] if differences else math.inf
    ratio = min(MOST_RATIO, _ratio(differences))
    return max(differences[-1], ratio * differences[-2]) * ratio / (1 - ratio)


def _ratio(differences: list[float]) -> float:
    """Return the factor from level to level, over the last one or two."""
    *earlier, last = (max(each, 1e-300) for each in differences[-3:])
    if math.isinf(max(*earlier, last)):
        return MOST_RATIO
    return max(LEAST_RATIO, *((last / each) ** (1 / steps) for steps, each in enumerate(earlier[::-1], 1)))
