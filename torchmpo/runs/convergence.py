"""Reaching a given accuracy: which resolution to try next, and what two runs say about the error of the better."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchmpo import limits
from torchmpo.methods.base import Bounds, Resolution
from torchmpo.runs.findings import Finding

FIRST_TOLERANCE, TIGHTER, TIGHTEST = 1 / 30, 2.5, 1e-13  # the first is in units of the accuracy
HURRIED_TOLERANCE = 3e-5  # under a time limit the first run is no finer, so that there is an answer soon
LEAST_GROWTH, MOST_GROWTH = 1.35, 2.5  # of the bond dimension from run to run
CLEAR_GROWTH = 1.5  # after less, the difference of two runs is much smaller than the error of the first
USUAL_POWER = 3.0  # the error falls about as this power of the bond dimension
BEST_RATIO, WORST_RATIO = 0.06, 0.7  # how much of one run's error the next is believed to keep
RATIO_POWER, STEEPEST = 1.3, 2.0  # the true error falls as some such power of its estimate; in 2D a high one
PESSIMISM = 3.0  # a run's own estimate is usually so many times its error
WIDTH_RATIO = 1 / 3  # of its error from the width, that a helix keeps when it is widened
AIM = 0.6  # of the accuracy
MOST_RUNS = 12


class Estimate(NamedTuple):
    """A run's own estimate of its error, from the bond dimension and from the steps. An `is_exact` one has no bonds."""

    projection: float
    stepping: float
    is_exact: bool = False


@dataclass
class ConvergenceStudy:
    """Runs at rising bond dimension and falling tolerance, until two of them pin the error down.

    Two runs differ by e − r e, where e is the error of the first and r e that of the second. A run's own estimate
    can be off tenfold, but the ratio of two estimates is a fair guide to r. `cap` is the user's limit on the
    bond dimension.

    A wider helix needs a larger bond dimension. So the width is first tried against a narrower one, in a cheap *probe*
    before each run. If the two still differ once the bonds suffice, the helix is widened with all else as it is.
    """

    accuracy: float
    cap: int | None
    bounds: Bounds
    resolutions: list[Resolution] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    values: np.ndarray | None = None
    bond_error: float = math.inf  # with that of the steps
    width_error: float = math.inf
    stopped_by: str | None = None
    difference: float = 0.0  # between the last two runs
    ratio_power: float = RATIO_POWER
    bond_limited: bool = True
    probe: Resolution | None = None  # if that was the last run
    probe_values: np.ndarray | None = None

    @property
    def error(self) -> float:
        """The error as measured; infinite until it has been."""
        return max(self.bond_error, self.width_error if self.bounds.width_step else 0.0)

    @property
    def best_guess(self) -> float:
        """The error as far as it has been measured, and else as the last run estimates it."""
        bonds = self.bond_error if math.isfinite(self.bond_error) else self.estimates[-1]
        return max(bonds, self.width_error if math.isfinite(self.width_error) else 0.0)

    @property
    def is_met(self) -> bool:
        return self.error <= self.accuracy

    @property
    def limiting(self) -> str:
        """The setting that makes most of the error."""
        if math.isfinite(self.width_error) and self.width_error > self.bond_error:
            return "width"
        return "bond_dim" if self.bond_limited else "tolerance"

    @property
    def _limit(self) -> int:
        return min(self.cap or limits.BOND_DIM, self.bounds.largest)

    def first(self, hurried: bool = False) -> Resolution:
        """Return the first resolution. It leaves room under the cap for a second run, unless that can hold all."""
        bounds, tolerance = self.bounds, max(FIRST_TOLERANCE * self.accuracy, hurried * HURRIED_TOLERANCE)
        highest = self._limit if self._limit == bounds.largest else int(self._limit / LEAST_GROWTH)
        return Resolution(max(bounds.smallest, min(bounds.first, highest), 1), tolerance, bounds.width)

    def is_probe(self, resolution: Resolution) -> bool:
        """Say whether a run only serves to measure the error of the width, and so is never the answer."""
        return bool(self.resolutions) and (resolution.width or 0) < (self.resolutions[-1].width or 0)

    def add(self, resolution: Resolution, values: np.ndarray | None, own: Estimate) -> None:
        """Take in a run's observables, or None if it failed, and its own estimate."""
        if self.is_probe(resolution):
            self.probe, self.probe_values = resolution, values
            return
        estimate, difference = own.projection + own.stepping, 0.0
        if values is not None and self.probe_values is not None and values.shape == self.probe_values.shape:
            self.width_error = _width_error(values, self.probe_values)
        self.probe = self.probe_values = None
        before, self.bond_error = self.bond_error, estimate if own.is_exact and values is not None else math.inf
        if values is not None and self.values is not None and values.shape == self.values.shape:
            last, difference = self.resolutions[-1], float(np.abs(values - self.values).max(initial=0))
            share = estimate / max(self.estimates[-1], 1e-300)
            if resolution.width != last.width:
                self.width_error = _width_error(values, self.values)
                self.bond_error, difference = before * min(2.0, max(1.0, share)), 0.0
            else:
                self.ratio_power = self._calibrated(resolution, difference)
                ratio = min(WORST_RATIO, max(BEST_RATIO, min(1, share) ** self.ratio_power))
                # Save times can force the same steps on both runs, and a cap the same bonds: that error does not show.
                same_bonds = resolution.bond_dim < min(1.2 * last.bond_dim, self.bounds.largest)
                measured = max(difference * ratio / (1 - ratio), own.stepping / 2, estimate * same_bonds)
                self.bond_error = min(self.bond_error, measured)
        self.resolutions.append(resolution)
        self.estimates.append(estimate)
        self.values, self.difference, self.bond_limited = values, difference, own.projection > own.stepping

    def following(self) -> Resolution | None:
        """Return the next resolution, or None at the end."""
        last, goal = self.resolutions[-1], AIM * self.accuracy
        if self.is_met or self.stopped_by:
            return None
        if len(self.resolutions) >= MOST_RUNS:
            self.stopped_by = f"the runs do not converge any further in {self.limiting}. Ask for less"
            return None
        if self.bond_error <= self.accuracy:
            return last._replace(width=(last.width or 0) + self.bounds.width_step)
        error = self.bond_error if math.isfinite(self.bond_error) else self.estimates[-1] / PESSIMISM
        tolerance = min(last.tolerance / TIGHTER, max(FIRST_TOLERANCE * self.accuracy, last.tolerance / 30))
        if not self.bond_limited and math.isfinite(self.bond_error):
            tolerance = min(tolerance, last.tolerance / min(100.0, (error / goal) ** 1.5))
        growth = (error / goal) ** (1 / self._power()) if self.bond_limited else 1.0
        if len(self.resolutions) > 1 and last.bond_dim >= 2 * self.resolutions[-2].bond_dim:
            # A wide jump measures the error of its first run well, and that of its second poorly.
            growth = min(growth, max(CLEAR_GROWTH, (self.estimates[-1] / goal) ** (1 / self._power())))
        bond_dim = math.ceil(last.bond_dim * min(MOST_GROWTH, max(LEAST_GROWTH, growth)))
        bond_dim = max(last.bond_dim, self._limit if bond_dim * 1.2 > self._limit else bond_dim)
        is_capped = bond_dim == last.bond_dim < self.bounds.largest
        if self.bond_limited and is_capped and (len(self.resolutions) > 1 or self.values is None):
            self.stopped_by = f"bond_dim = {bond_dim} is the limit. Raise it"
        elif tolerance < TIGHTEST:
            self.stopped_by = "the runs do not converge any further. Ask for less"
        elif self.bounds.narrower and last.width == self.bounds.width and not self.probe:
            return last._replace(width=self.bounds.narrower)
        return None if self.stopped_by else Resolution(bond_dim, tolerance, last.width)

    def restart(self, bounds: Bounds) -> None:
        """Go on by another method, whose estimates do not compare with those so far."""
        self.bounds, self.values = bounds, None

    def finding(self, error: float, cause: str | None = None) -> Finding:
        """Say that the accuracy was missed, and why."""
        cause = cause or self.stopped_by or "the run was cut short. Resume it"
        if self.bounds.width_step:
            width = (
                f"the width's part is {self.width_error:.1g}"
                if math.isfinite(self.width_error)
                else "no other width was tried"
            )
            cause += f" ({self.limiting} limits it; {width})"
        return Finding("accuracy", float(error), {"accuracy": self.accuracy, "cause": cause, "limit": self.limiting})

    def progress(self, seconds: float, following: Resolution) -> str:
        """Say how far the study is, and what the next run will cost if the last took `seconds`."""
        last, kind = self.probe or self.resolutions[-1], "measured" if math.isfinite(self.bond_error) else "estimated"
        factor = (following.bond_dim / last.bond_dim) ** 2 * (last.tolerance / following.tolerance) ** 0.25
        factor *= (following.width or 1) / (last.width or 1)
        width = f" and width = {following.width}" * bool(following.width)
        return (
            f"Run {len(self.resolutions)} has an error of {self.best_guess:.1e}, as {kind}. The next, with "
            f"bond_dim = {following.bond_dim}{width}, will take about {float(f'{seconds * factor:.2g}'):g} s."
        )

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.from_numpy(each) for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        lists = {"resolutions": [list(each) for each in self.resolutions], "bounds": list(self.bounds)}
        return asdict(self) | lists | arrays | {"probe": self.probe and list(self.probe)}

    def resumed(self, state: dict[str, Any]) -> Self:
        """Take over the runs of a saved study, with this one's accuracy and cap."""
        self.resolutions, self.estimates = (
            [Resolution(*each) for each in state["resolutions"]],
            list(state["estimates"]),
        )
        self.probe = Resolution(*state["probe"]) if state.get("probe") else None
        for name in ("values", "probe_values"):
            setattr(self, name, None if state.get(name) is None else state[name].numpy())
        for name in ("difference", "ratio_power", "bond_error", "width_error", "bond_limited"):
            setattr(self, name, state.get(name, getattr(self, name)))
        return self

    def _calibrated(self, resolution: Resolution, difference: float) -> float:
        """From the third run on, the differences show how the error has followed its estimate. Go half the way."""
        if not 0 < difference < self.difference or not 0 < self.estimates[-1] < self.estimates[-2]:
            return RATIO_POWER
        first, second = (each.bond_dim for each in self.resolutions[-2:])
        if min(second / first, resolution.bond_dim / second) < CLEAR_GROWTH:
            return RATIO_POWER
        seen = math.log(difference / self.difference) / math.log(self.estimates[-1] / self.estimates[-2])
        return min(STEEPEST, max(RATIO_POWER, (RATIO_POWER + seen) / 2))

    def _power(self) -> float:
        bonds = [each.bond_dim for each in self.resolutions[-2:]]
        if len(bonds) < 2 or bonds[1] <= bonds[0] or not 0 < self.estimates[-1] < self.estimates[-2] < math.inf:
            return USUAL_POWER
        return max(
            1.5, self.ratio_power * math.log(self.estimates[-2] / self.estimates[-1]) / math.log(bonds[1] / bonds[0])
        )


def _width_error(wider: np.ndarray, narrower: np.ndarray) -> float:
    return float(np.abs(wider - narrower).max(initial=0)) * WIDTH_RATIO / (1 - WIDTH_RATIO)
