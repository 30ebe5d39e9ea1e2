"""Reaching a given accuracy: which resolution to try next, and what two runs say about the error of the better."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from torchmpo import limits
from torchmpo.methods.base import TIGHTEST, Bounds
from torchmpo.options import DEFAULT_ACCURACY
from torchmpo.runs.findings import Finding, Stop, missed
from torchmpo.saving import saved

FIRST_TOLERANCE, TIGHTER = 1 / 30, 2.5  # in units of the accuracy; and from run to run
LEAST_GROWTH = 1.35  # of the size from run to run
USUAL_POWER = 3.0  # the error falls about as this power of the size
BEST_RATIO, WORST_RATIO = 0.06, 0.7  # how much of one run's error the next is believed to keep
RATIO_POWER = 1.3  # the true error falls as about this power of its estimate
MISJUDGED = 10  # the factor by which a run's own estimate can be off
AIM = 0.6  # of the accuracy
MOST_RUNS = 12
DEVIATIONS = 2  # the accuracy of a mean over samples is so many standard errors


@saved
class Resolution(NamedTuple):
    """The values of the settings that a method's `Bounds` name, and the tolerance of its steps."""

    size: int
    tolerance: float
    probed: int | None = None


@saved
class Estimate(NamedTuple):
    """A run's own estimate of its error, from the size and from the steps. One that `is_exact` needs no second run.

    No size and no tolerance changes the part that is `unseen`, so two runs do not measure it. A series also has the
    size of the largest term that it has `left_out`, and its `cost` as a share of what can be afforded. If the bonds
    `has_room`, the projection's error is that of the cutoff, which follows the tolerance. `floor` is an error that
    the run is known to have. The estimate is a local one, and so no guide to an observable that `sums_pairs`.
    """

    projection: float
    stepping: float
    is_exact: bool = False
    unseen: float = 0.0
    left_out: float = 0.0
    cost: float = 0.0
    has_room: bool = False
    floor: float = 0.0
    sums_pairs: bool = False


@saved
@dataclass
class ConvergenceStudy:
    """Runs at rising size and falling tolerance, until two of them pin the error down.

    Two runs differ by e − r e, where e is the error of the first and r e that of the second. A run's own estimate
    can be off tenfold, but the ratio of two estimates is a fair guide to r. `cap` is the user's limit on the size.

    A finer value of the probed setting, such as a wider helix, needs a larger size. So it is first tried against a
    coarser one, in a cheap *probe* before each run. If the two still differ once the size suffices, it is refined with
    all else as it is.
    """

    accuracy: float
    cap: int | None
    bounds: Bounds
    resolutions: list[Resolution] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    values: np.ndarray | None = None
    size_error: float = math.inf  # with that of the steps
    probed_error: float = math.inf
    stopped_by: Stop | None = None
    size_limited: bool = True
    probe: Resolution | None = None  # if that was the last run
    probe_values: np.ndarray | None = None
    errors: list[float] = field(default_factory=list)  # `size_error` after each run
    unseen: tuple[float, float] = (math.inf, 0.0)  # at the last two values of the probed setting
    projection: float = math.inf  # of the last run's own estimate
    compared: float = math.inf  # what the last two runs alone have said of the error

    @property
    def error(self) -> float:
        """The error as measured; infinite until it has been."""
        return max(self.size_error, self.probed_error if self.bounds.probed else 0.0, self.unseen[1])

    @property
    def best_guess(self) -> float:
        """The error as far as it has been measured, and else as the last run estimates it."""
        sizes = self.size_error if math.isfinite(self.size_error) else self.estimates[-1]
        return max(sizes, self.probed_error if math.isfinite(self.probed_error) else 0.0, self.unseen[1])

    @property
    def is_met(self) -> bool:
        return self.error <= self.accuracy

    @property
    def limiting(self) -> str:
        """The setting that makes most of the error."""
        if self.bounds.probed and math.isfinite(self.probed_error) and self.error > self.size_error:
            return self.bounds.probed.name
        return self.bounds.name if self.size_limited else "tolerance"

    @property
    def _limit(self) -> int:
        return min(self.cap or limits.BOND_DIM, self.bounds.largest)

    def first(self, hurried: bool = False) -> Resolution:
        """Return the first resolution. It leaves room under the cap for a second run, unless that can hold all.

        If `hurried`, it is no finer than for the default accuracy, so that there is an answer soon.
        """
        bounds, tolerance = self.bounds, FIRST_TOLERANCE * max(self.accuracy, hurried * DEFAULT_ACCURACY)
        highest = self._limit if self._limit == bounds.largest else int(self._limit / LEAST_GROWTH)
        return Resolution(
            max(bounds.smallest, min(bounds.first, highest), 1), tolerance, bounds.probed and bounds.probed.first
        )

    def is_probe(self, resolution: Resolution) -> bool:
        """Say whether a run only serves to measure the error of the probed setting, and so is never the answer."""
        return bool(self.resolutions) and (resolution.probed or 0) < (self.resolutions[-1].probed or 0)

    def add(self, resolution: Resolution, values: np.ndarray | None, own: Estimate) -> None:
        """Take in a run's observables, or None if it failed, and its own estimate."""
        if self.is_probe(resolution):
            self.probe, self.probe_values = resolution, values
            return
        estimate, is_cut_alike = own.projection + own.stepping, False
        if values is not None and self.probe_values is not None and values.shape == self.probe_values.shape:
            self.probed_error = self._probed_error(values, self.probe_values)
        self.probe = self.probe_values = None
        before, self.size_error = self.size_error, estimate if own.is_exact and values is not None else math.inf
        if values is not None and self.values is not None and values.shape == self.values.shape:
            last, difference = self.resolutions[-1], float(np.abs(values - self.values).max(initial=0))
            share = estimate / max(self.estimates[-1], 1e-300)
            if resolution.probed != last.probed:
                self.probed_error = self._probed_error(values, self.values)
                self.size_error = before * min(2.0, max(1.0, share))
            else:
                ratio = min(WORST_RATIO, max(BEST_RATIO, 1.0 if own.sums_pairs else min(1, share) ** RATIO_POWER))
                # Save times can force the same steps on both runs, and a cap the same bonds: that error does not show.
                same_size = resolution.size < min(1.2 * last.size, self.bounds.largest)
                measured = max(difference * ratio / (1 - ratio), own.stepping / 2, estimate * same_size)
                if self.bounds.is_erratic:  # the comparison before counts too, or else the first run's own estimate
                    earlier = self.estimates[-1] if math.isinf(self.compared) else self.compared
                    self.compared, measured = measured, max(measured, ratio * earlier)
                # Nor does it if both cutoffs fall into one gap of the Schmidt values, so that both runs lose as much.
                is_cut_alike = own.has_room and own.projection > WORST_RATIO * self.projection
                self.size_error = min(self.size_error, max(measured, MISJUDGED * own.projection * is_cut_alike))
        self.size_error = max(self.size_error, own.floor)
        is_refined = bool(self.resolutions) and resolution.probed != self.resolutions[-1].probed
        self.unseen = self.unseen[is_refined], own.unseen
        self.errors.append(self.size_error)
        self.resolutions.append(resolution)
        self.estimates.append(estimate)
        self.values, self.projection = values, own.projection * (own.projection > own.floor)  # or the floor hides it
        self.size_limited = own.projection > own.stepping and not is_cut_alike

    def following(self) -> Resolution | None:
        """Return the next resolution, or None at the end."""
        last, goal, probed = self.resolutions[-1], AIM * self.accuracy, self.bounds.probed
        if self.is_met or self.stopped_by:
            return None
        if len(self.resolutions) >= MOST_RUNS or self._has_stalled():
            self.stopped_by = Stop(f"The runs do not converge any further in {self.limiting}", "Ask for less.")
            return None
        if self._is_out_of_reach():
            self.stopped_by = Stop(
                "Pairs that lie far apart matter, and this method leaves them out", "Use a finite lattice."
            )
            return None
        if probed and self.size_error <= self.accuracy:
            return last._replace(probed=(last.probed or 0) + probed.step)
        error = self.size_error if math.isfinite(self.size_error) else self.estimates[-1]
        tolerance = min(last.tolerance / TIGHTER, max(FIRST_TOLERANCE * self.accuracy, last.tolerance / 30))
        if not self.size_limited and math.isfinite(self.size_error):
            tolerance = min(tolerance, last.tolerance / min(100.0, (error / goal) ** 1.5))
        growth = (error / goal) ** (1 / self._power()) if self.size_limited else 1.0
        size = math.ceil(last.size * min(self.bounds.growth, max(LEAST_GROWTH, growth)))
        size = max(last.size, self._limit if size * 1.2 > self._limit else size)
        is_capped = size == last.size < self.bounds.largest
        if (
            self.size_limited
            and is_capped
            and (len(self.resolutions) > 1 or self.values is None or math.isfinite(self.size_error))
        ):
            self.stopped_by = Stop(f"{self.bounds.name} = {size} is the limit", "Raise it.")
        elif tolerance < TIGHTEST:
            self.stopped_by = Stop("The runs do not converge any further", "Ask for less.")
        elif probed and probed.coarser and last.probed == probed.first and not self.probe:
            return last._replace(probed=probed.coarser)
        return None if self.stopped_by else Resolution(size, tolerance, last.probed)

    def too_large(self, resolution: Resolution) -> Stop:
        """Say that a run could not be set up."""
        return Stop(f"{self.bounds.name} = {resolution.size} would not fit the memory", "Use more of it.")

    def restart(self, bounds: Bounds) -> None:
        """Go on by another method, whose estimates do not compare with those so far."""
        self.bounds, self.values, self.errors = bounds, None, []

    def finding(self, error: float, stop: Stop | None = None) -> Finding:
        """Say that the accuracy was missed, and why."""
        stop = stop or self.stopped_by or Stop("The search was cut short", "Resume it.")
        if probed := self.bounds.probed:
            is_known = math.isfinite(self.probed_error)
            part = (
                f"the {probed.name}'s part is {max(self.probed_error, self.unseen[1]):.1g}"
                if is_known
                else f"no other {probed.name} was tried"
            )
            stop = stop._replace(cause=f"{stop.cause} ({self.limiting} limits the error; {part})")
        return missed(self.accuracy, error, stop, self.limiting)

    def progress(self, seconds: float, following: Resolution) -> str:
        """Say how far the study is, and what the next run will cost if the last took `seconds`."""
        last, kind = self.probe or self.resolutions[-1], "measured" if math.isfinite(self.size_error) else "estimated"
        factor = (following.size / last.size) ** 2 * (last.tolerance / following.tolerance) ** 0.25
        factor *= (following.probed or 1) / (last.probed or 1)
        probed = f" and {self.bounds.probed.name} = {following.probed}" if self.bounds.probed else ""
        return (
            f"Run {len(self.resolutions)} has an error of {self.best_guess:.1e}, as {kind}. The next, with "
            f"{self.bounds.name} = {following.size}{probed}, will take about {float(f'{seconds * factor:.2g}'):g} s."
        )

    def resumed(self, saved: Self) -> Self:
        """Return a saved study with this one's accuracy, cap and bounds."""
        return replace(saved, accuracy=self.accuracy, cap=self.cap, bounds=self.bounds, stopped_by=None)

    def _has_stalled(self) -> bool:
        """Say whether the error has fallen so slowly over three runs that no size which can be had would do."""
        runs = self.resolutions[-3:]
        if len(self.errors) < 3 or not math.isfinite(self.errors[-3]) or runs[0].probed != runs[2].probed:
            return False
        if self.bounds.largest <= self._limit or runs[2].size <= runs[0].size:
            return False
        power = (
            math.log(self.errors[-3] / self.errors[-1]) / math.log(runs[2].size / runs[0].size)
            if self.errors[-1]
            else math.inf
        )
        return self.size_error * (runs[2].size / limits.BOND_DIM) ** max(0.0, power) > self.accuracy

    def _is_out_of_reach(self) -> bool:
        """Say whether the unseen error is what is left, and the runs that remain would not take it away."""
        before, now = self.unseen
        if now <= max(self.accuracy, self.size_error):
            return False
        gain = before - now if self.bounds.probed else 0.0  # of one refinement; infinite until one has been tried
        return now - gain * (MOST_RUNS - len(self.resolutions)) > self.accuracy

    def _probed_error(self, finer: np.ndarray, coarser: np.ndarray) -> float:
        ratio = self.bounds.probed.ratio if self.bounds.probed else 0.0
        return float(np.abs(finer - coarser).max(initial=0)) * ratio / (1 - ratio)

    def _power(self) -> float:
        sizes = [each.size for each in self.resolutions[-2:]]
        if len(sizes) < 2 or sizes[1] <= sizes[0] or not 0 < self.estimates[-1] < self.estimates[-2] < math.inf:
            return USUAL_POWER
        return max(1.5, RATIO_POWER * math.log(self.estimates[-2] / self.estimates[-1]) / math.log(sizes[1] / sizes[0]))


def samples_needed(count: int, standard_error: float, accuracy: float) -> float:
    """Return the number of samples that an accuracy takes, if `count` have this standard error. At least `count`."""
    excess = DEVIATIONS * standard_error / accuracy
    return count if excess <= 1 else 1.1 * count * excess**2
