"""The size of a step. Now and then a step is also taken in two halves, and the difference sets the size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

# Sizes, times the fastest frequency on a site:
FIRST = 3.0  # times the cube root of the tolerance; the bonds fill while the steps double twice from here
TRUSTED = 0.8  # a step this short need not follow a rising frequency
RESONANT = 3.0  # towards 2π the errors of successive steps add up in phase, and weak bond states can turn unstable
STRICTER = 3.0  # so beyond RESONANT the error must be this much smaller, and checks come more often
WATCHED = 4.2  # a longer step needs so many checks that it pays only from three times this size
# A step need not be more accurate than these shares of what the bond dimension loses, in that step and so far:
STEP_SHARE, RUN_SHARE = 2.0, 0.03
# Two sizes of step also swap other weak states into a full bond. That moves the norm, and hardly any observable.
UNSEEN_SHARE = 8.0
MOST_GROWTH, REJECTION = 3.0, 4.0
LONGEST_PAUSE = 32  # steps between checks
COLLAPSED = 1e-12  # a step this short, times the fastest frequency, ends the run


class Check(NamedTuple):
    """A whole step's `error`, and what the bond dimension has lost in that step and in the run.

    `seen` is the part of the error that the states of single sites show, where that is known.
    """

    error: float
    lost_in_step: float
    lost_in_run: float
    seen: float = math.inf

    @property
    def unavoidable(self) -> float:
        return max(STEP_SHARE * self.lost_in_step, RUN_SHARE * self.lost_in_run)

    def counted(self, tolerance: float) -> float:
        """Return the error without what the swaps of bond states explain."""
        allowed = max(tolerance, self.unavoidable)
        return max(min(self.seen, self.error), self.error * allowed / max(allowed, UNSEEN_SHARE * self.lost_in_step))


@dataclass
class SizeControl:
    """`size` suits the `frequency` of the last check. `checked` is that step's size, and `error` its error/size³.

    `strengths` has the frequency of each coefficient in that step.
    """

    tolerance: float
    size: float = math.inf
    frequency: float = 0.0
    error: float = 0.0
    checked: float = 0.0
    pause: int = 1
    countdown: int = 0
    chirp: float = 0.0
    speed: float = 0.0
    strengths: Sequence[float] = ()

    @property
    def _first(self) -> float:
        return min(FIRST * self.tolerance ** (1 / 3), TRUSTED / 4)

    def proposal(self, frequency: float) -> float:
        """Return the longest step for the present fastest frequency."""
        if math.isinf(self.size):
            return self._first / frequency if frequency else math.inf
        if frequency * self.size <= TRUSTED or frequency <= self.frequency:
            return self.size
        if frequency > 2 * self.frequency:  # a pulse has begun
            return TRUSTED / frequency
        return self.size * self.frequency / frequency

    def is_due(self, size: float, frequency: float, chirp: float, strengths: Sequence[float] = ()) -> bool:
        """Say whether a step of this size needs a check. `chirp` is the phase by which L changes within it."""
        # A check on a plateau says nothing about a ramp. The error of Magnus's method goes about as this product.
        if chirp > 2 * self.chirp and chirp * min(1, (size * frequency) ** 3 / 100) > self.tolerance:
            return True
        if not self.checked:
            return size * frequency > 2.5 * self._first or self.countdown < -4
        # Nor does a check say anything about a term that was off then, even if another term is faster.
        grown = sum(max(0.0, now - 2 * then) for now, then in zip(strengths, self.strengths, strict=False))
        if grown * size * min(1, (size * frequency) ** 2 / 12) > self.tolerance:
            return True
        return self.countdown <= 0 or size > 1.3 * self.checked or frequency > 2 * self.frequency

    def passed_unchecked(self, frequency: float) -> None:
        self.countdown -= 1
        if not self.checked and frequency:
            self.size, self.frequency = min(2 * self.proposal(frequency), 4 * self._first / frequency), frequency

    def accepts(self, size: float, frequency: float, check: Check) -> bool:
        """Choose the next size and the next check, and say whether the two halves of this step stand."""
        counted = check.counted(self.tolerance)
        excess = counted / max(self.tolerance, check.unavoidable)
        strict = check.error * STRICTER / max(self.tolerance, check.lost_in_step)

        def reaching(excess: float) -> float:
            return size * min(MOST_GROWTH, max(0.2, 0.9 * (excess + 1e-300) ** (-1 / 3)))

        # An error that a step this short still makes is not the step's: it comes from far too small a bond.
        shortest = min(0.02, 5 * math.sqrt(self.tolerance)) / frequency if frequency else 0.0
        best = max(reaching(excess), min(shortest, size))
        if best * frequency > RESONANT:
            best = max(RESONANT / frequency, reaching(strict))
            if best * frequency < 0.99 * MOST_GROWTH * WATCHED:
                best = min(best, WATCHED / frequency)
        settled = best > 0.7 * size and (best < 1.3 * size or self.size > 1.3 * size)
        longest = int(LONGEST_PAUSE / max(1.0, best * frequency / RESONANT) ** 4)
        self.pause = min(2 * self.pause + 2 if settled else 2, longest)
        self.countdown, self.error = self.pause, counted / size**3
        # A step that a save time cut short says little against a longer size. That stays, and gets its own check.
        is_short = size < self.proposal(frequency) / 2 and best > 2 * size
        self.size, self.checked, self.frequency = self.proposal(frequency) if is_short else best, size, frequency
        stands = (excess if size * frequency < 2 * RESONANT else strict) <= REJECTION or size <= shortest
        self.countdown *= stands  # the next try is checked too, since an error need not fall as the size's cube
        return stands

    def failed(self, size: float, frequency: float) -> None:
        """Take in a step whose local exponentials did not converge."""
        self.size, self.frequency, self.checked = size / 3, frequency, size / 3
        self.pause = self.countdown = 0
