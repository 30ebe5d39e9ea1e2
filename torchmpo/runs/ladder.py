"""Reaching a given accuracy: which settings to try next, and what two runs say about the error of the better."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchmpo import limits

FIRST_TOLERANCE, TIGHTER, TIGHTEST = 1 / 30, 2.5, 1e-13  # the first is in units of the accuracy
LEAST_GROWTH, MOST_GROWTH = 1.35, 2.5  # of the bond dimension from run to run
CLEAR_GROWTH = 1.5  # after less, the difference of two runs is much smaller than the error of the first
USUAL_POWER = 3.0  # the error falls about as this power of the bond dimension
BEST_RATIO, WORST_RATIO = 0.06, 0.7  # how much of one run's error the next is believed to keep
RATIO_POWER, STEEPEST = 1.3, 2.0  # the true error falls as some such power of its estimate; in 2D a high one
PESSIMISM = 4.5  # a run's own estimate is usually so many times its error
AIM = 0.6  # of the accuracy
MOST_RUNS = 12


class Rung(NamedTuple):
    """The settings of one run."""

    bond_dim: int
    tolerance: float

    @property
    def runge_kutta_tolerance(self) -> float:
        """Long steps mislead a ring's weak bond states, unseen by the estimate. Short ones have it overstated."""
        return 0.1 * self.tolerance**0.8


@dataclass
class Ladder:
    """Runs at rising bond dimension and falling tolerance, until two of them pin the error down.

    Two runs differ by e − r e, where e is the error of the first and r e that of the second. A run's own estimate
    can be off tenfold, but the ratio of two estimates is a fair guide to r. `largest` is the bond dimension that
    holds any state, and `cap` the user's limit.
    """

    accuracy: float
    cap: int | None
    largest: int
    rungs: list[Rung] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    values: np.ndarray | None = None
    error: float = math.inf
    stopped_by: str | None = None
    difference: float = 0.0  # between the last two runs
    ratio_power: float = RATIO_POWER

    @property
    def is_met(self) -> bool:
        return self.error <= self.accuracy

    @property
    def _limit(self) -> int:
        return min(self.cap or limits.BOND_DIM, self.largest)

    def first(self, bond_dim: int, smallest: int = 1) -> Rung:
        """Return the first settings. They leave room under the cap for a second run, unless that can hold all."""
        room = self._limit if self._limit == self.largest else int(self._limit / LEAST_GROWTH)
        return Rung(max(smallest, min(bond_dim, room), 1), FIRST_TOLERANCE * self.accuracy)

    def add(self, rung: Rung, values: np.ndarray | None, estimate: float, stepping: float = 0.0) -> None:
        """Take in a run's observables, or None if it failed, its own estimate, and the part of that from its steps."""
        self.error, difference = math.inf, 0.0
        if values is not None and self.values is not None and values.shape == self.values.shape:
            difference = float(np.abs(values - self.values).max(initial=0))
            self.ratio_power = self._calibrated(rung, difference)
            ratio = min(1, estimate / max(self.estimates[-1], 1e-300)) ** self.ratio_power
            ratio = min(WORST_RATIO, max(BEST_RATIO, ratio))
            # Save times can force the same steps on both runs, and a cap the same bonds: that error does not show.
            same_bonds = rung.bond_dim < min(1.2 * self.rungs[-1].bond_dim, self.largest)
            self.error = max(difference * ratio / (1 - ratio), stepping / 2, estimate * same_bonds)
        self.rungs.append(rung)
        self.estimates.append(estimate)
        self.values, self.difference = values, difference

    def following(self, bond_limited: bool = True) -> Rung | None:
        """Return the next settings, or None at the end. `bond_limited` says that the bonds made most of the error."""
        last = self.rungs[-1]
        if self.is_met:
            return None
        error = self.error if math.isfinite(self.error) else self.estimates[-1] / PESSIMISM
        tolerance = last.tolerance / TIGHTER
        if not bond_limited and math.isfinite(self.error):
            tolerance = last.tolerance / min(100.0, max(TIGHTER, (error / (AIM * self.accuracy)) ** 1.5))
        growth = (error / (AIM * self.accuracy)) ** (1 / self._power()) if bond_limited else 1.0
        bond_dim = math.ceil(last.bond_dim * min(MOST_GROWTH, max(LEAST_GROWTH, growth)))
        bond_dim = max(last.bond_dim, self._limit if bond_dim * 1.2 > self._limit else bond_dim)
        if bond_limited and bond_dim == last.bond_dim < self.largest and (len(self.rungs) > 1 or self.values is None):
            self.stopped_by = f"bond_dim = {bond_dim} is the limit. Raise it"
        elif tolerance < TIGHTEST or len(self.rungs) >= MOST_RUNS:
            self.stopped_by = "the runs do not converge any further. Ask for less"
        return None if self.stopped_by else Rung(bond_dim, tolerance)

    def warning(self, error: float) -> str:
        """Say that the accuracy was missed, and why."""
        return (
            f"The accuracy of {self.accuracy:g} was not reached: the error is about {error:.1g}, and {self.stopped_by}."
        )

    def state_dict(self) -> dict[str, Any]:
        values = None if self.values is None else torch.from_numpy(self.values)
        return asdict(self) | {"rungs": [list(rung) for rung in self.rungs], "values": values}

    def resumed(self, state: dict[str, Any]) -> Self:
        """Take over the runs of a saved ladder, with this one's accuracy and cap."""
        self.rungs, self.estimates = [Rung(*rung) for rung in state["rungs"]], list(state["estimates"])
        self.values = None if state["values"] is None else state["values"].numpy()
        self.difference, self.ratio_power = state.get("difference", 0.0), state.get("ratio_power", RATIO_POWER)
        return self

    def _calibrated(self, rung: Rung, difference: float) -> float:
        """From the third run on, the differences show how the error has followed its estimate. Go half the way."""
        if not 0 < difference < self.difference or not 0 < self.estimates[-1] < self.estimates[-2]:
            return RATIO_POWER
        first, second = (each.bond_dim for each in self.rungs[-2:])
        if min(second / first, rung.bond_dim / second) < CLEAR_GROWTH:
            return RATIO_POWER
        seen = math.log(difference / self.difference) / math.log(self.estimates[-1] / self.estimates[-2])
        return min(STEEPEST, max(RATIO_POWER, (RATIO_POWER + seen) / 2))

    def _power(self) -> float:
        if (
            len(self.rungs) < 2
            or self.rungs[-1].bond_dim <= self.rungs[-2].bond_dim
            or not 0 < self.estimates[-1] < self.estimates[-2] < math.inf
        ):
            return USUAL_POWER
        power = math.log(self.estimates[-2] / self.estimates[-1]) / math.log(
            self.rungs[-1].bond_dim / self.rungs[-2].bond_dim
        )
        return max(1.5, self.ratio_power * power)
