"""Take a step and measure its error: by the stepper's embedded pair, or now and then by step doubling."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchmpo.saving import saved
from torchmpo.stepping.control import MOST_GROWTH, Controller, growth, unavoidable
from torchmpo.stepping.stepper import Step, Stepper, Trial

ORDER = 3  # the error of a step of second order goes as this power of its size
HALVES = 2 ** (ORDER - 1)  # so two halves have this many times less
SAFETY, EMBEDDED_SAFETY = 0.9, 0.85  # shares of the size that would just meet the tolerance
# Sizes, times the fastest frequency on a site:
RESONANT = 3.0  # towards 2π the errors of successive steps add up in phase, and weak bond states can turn unstable
STRICTER = 3.0  # so beyond RESONANT the error must be this much smaller, and checks come more often
WATCHED = 4.2  # longer steps are checked so often that they save work only once they are as long as they can grow
UNSEEN_SHARE = 8.0  # times a step's loss at the bonds, by which it may differ from its halves at any size
SUDDEN = 30  # times the loss of the whole run so far: a step that loses more has outrun the growth of the bonds
LONGEST_PAUSE, FIXED_PAUSE = 32, 16  # steps between checks: at most, and if the step is fixed


@saved
class Checks(NamedTuple):
    """When to double a step next, and what the last such check saw.

    That step had the `size`, the `error`·size³ and the `speed`. L changed within it by the phase `chirp`, and its
    coefficients had the frequencies `strengths`.
    """

    size: float = 0.0
    error: float = 0.0
    pause: int = 1
    countdown: int = 0
    chirp: float = 0.0
    speed: float = 0.0
    strengths: Sequence[float] = ()

    def is_due(
        self, control: Controller, step: Step, chirp: float, strengths: Sequence[float], tolerance: float
    ) -> bool:
        """Say whether a step is unlike the last one that was checked, or that check is too long ago."""
        size, phase = step.size, step.size * step.frequency
        # A check on a plateau says nothing about a ramp. The error of Magnus's method goes about as this product.
        if chirp > 2 * self.chirp and chirp * min(1, phase**3 / 100) > tolerance:
            return True
        if not self.size:
            return phase > 2.5 * control.first or self.countdown < -4
        # Nor does a check say anything about a term that was off then, even if another term is faster.
        grown = sum(max(0.0, now - 2 * then) for now, then in zip(strengths, self.strengths, strict=False))
        if grown * size * min(1, phase**2 / 12) > tolerance:
            return True
        return self.countdown <= 0 or size > 1.3 * self.size or step.frequency > 2 * control.frequency


class Difference(NamedTuple):
    """A whole step's `error`, from its two halves, and what the bond dimension has lost in that step and in the run.

    `seen` is the part of the error that the states of single sites show, where that is known.
    """

    error: float
    lost_in_step: float
    lost_in_run: float
    seen: float = math.inf

    def allowed(self, tolerance: float) -> float:
        return max(tolerance, unavoidable(self.lost_in_step, self.lost_in_run))

    def counted(self, tolerance: float) -> float:
        """Return the part of the error that a shorter step would remove.

        At a full bond, the whole step and its halves keep different ones among the weakest states. They then differ
        by up to `UNSEEN_SHARE` times the step's loss at any size, and that does not count unless single sites show it.
        """
        allowed = self.allowed(tolerance)
        return max(min(self.seen, self.error), self.error * allowed / max(allowed, UNSEEN_SHARE * self.lost_in_step))


class Attempt(NamedTuple):
    """The `trial` if the step stands, and the control from here on."""

    trial: Trial | None
    control: Controller
    checks: Checks


def embedded(stepper: Stepper, carry: Any, step: Step, control: Controller, checks: Checks) -> Attempt:
    """Judge a step by its own estimate."""
    trial = stepper.step(carry, step)
    if stepper.stepping.step:
        return Attempt(trial, control, checks)
    excess = trial.error / stepper.stepping.tolerance
    best = step.size * growth(excess, stepper.embedded_order or 1, EMBEDDED_SAFETY)
    return Attempt(trial if excess <= 1 else None, control.adapted(step.size, step.frequency, best), checks)


def doubled(stepper: Stepper, carry: Any, step: Step, control: Controller, checks: Checks) -> Attempt:
    """Take a step. If a check is due, take it in two halves as well, and keep those."""
    options, history, fit, size = stepper.stepping, step.history, step.fit, step.size
    chirp = size * float(stepper.sizes @ (np.abs(fit.slope) + fit.off_line))
    strengths = (fit.peak * stepper.sizes).tolist()
    is_due = (
        history.steps % FIXED_PAUSE == 1
        if options.step
        else checks.is_due(control, step, chirp, strengths, options.tolerance)
    )
    whole = stepper.step(carry, step._replace(truncate=is_due or history.steps % 2 == 1))
    speed = math.sqrt(abs(whole.speed_squared))  # a difference, which too long a step can turn negative
    # A check of a state at rest says nothing about the motion that a gate has started.
    if not (is_due or (history.disturbed and not options.step and speed > 2 * checks.speed)):
        if not checks.size and step.frequency:  # until the first check, the steps double
            longer = min(2 * control.proposal(step.frequency), 4 * control.first / step.frequency)
            control = control._replace(size=longer, frequency=step.frequency)
        trial = whole._replace(error=checks.error * size**ORDER)
        return Attempt(trial, control, checks._replace(countdown=checks.countdown - 1))
    if not options.step:
        stepper.shed(whole.carry)
    halves, difference = _halves(stepper, carry, step, whole)
    error = difference.counted(options.tolerance)
    checks = checks._replace(error=error / size**ORDER, chirp=chirp, speed=speed, strengths=strengths)
    if options.step:  # the check only tells the verdict
        return Attempt(whole._replace(error=error), control, checks)
    best, stands = judged(difference, size, step.frequency, options.tolerance)
    settled = best > 0.7 * size and (best < 1.3 * size or control.size > 1.3 * size)
    longest = int(LONGEST_PAUSE / max(1.0, best * step.frequency / RESONANT) ** 4)
    pause = min(2 * checks.pause + 2 if settled else 2, longest)
    # After a rejection the next try is checked too, since an error need not fall as the size's cube.
    checks = checks._replace(size=size, pause=pause, countdown=pause * stands)
    control = control.adapted(size, step.frequency, best)._replace(crawled=0)
    return Attempt(halves._replace(error=error / HALVES) if stands else None, control, checks)


def judged(difference: Difference, size: float, frequency: float, tolerance: float) -> tuple[float, bool]:
    """Return the size that a doubled step should have had, and whether its two halves stand."""
    excess = difference.counted(tolerance) / difference.allowed(tolerance)
    strict = difference.error * STRICTER / max(tolerance, difference.lost_in_step)
    # An error that a step this short still makes is not the step's: it comes from far too small a bond.
    shortest = min(0.02, 5 * math.sqrt(tolerance)) / frequency if frequency else 0.0
    best = max(size * growth(excess, ORDER, SAFETY), min(shortest, size))
    if best * frequency > RESONANT:
        best = max(RESONANT / frequency, size * growth(strict, ORDER, SAFETY))
        if best * frequency < 0.99 * MOST_GROWTH * WATCHED:
            best = min(best, WATCHED / frequency)
    return best, (excess if size * frequency < 2 * RESONANT else strict) <= HALVES or size <= shortest


def _halves(stepper: Stepper, carry: Any, step: Step, whole: Trial) -> tuple[Trial, Difference]:
    middle, fit = (step.time + step.end) / 2, stepper.timeline.fit
    earlier = step._replace(end=middle, size=step.size / 2, fit=fit(step.time, middle, step.horizon), truncate=False)
    later = step._replace(time=middle, size=step.size / 2, fit=fit(middle, step.end, step.horizon))
    first = stepper.step(carry, earlier)
    halves = stepper.step(stepper.at_midpoint(first.carry, later), later)
    # What the bonds lose relaxes the tolerance, unless a shorter step would not have lost it.
    lost = min(stepper.loss(halves, step.size), SUDDEN * step.history.lost)
    apart, seen = stepper.distance(whole.carry, halves.carry), stepper.site_distance(whole.carry, halves.carry)
    richardson = HALVES / (HALVES - 1)
    return halves._replace(products=whole.products + first.products + halves.products), Difference(
        richardson * max(apart, seen or 0.0), lost, step.history.lost, math.inf if seen is None else richardson * seen
    )
