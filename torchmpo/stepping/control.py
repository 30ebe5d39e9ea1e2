"""The size of a step: the elementary controller of Hairer, Nørsett and Wanner, in units of L's own frequency."""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple, Self

from torchmpo.model.timeline import even_end
from torchmpo.saving import saved

# Sizes, times the fastest frequency on a site:
FIRST = 3.0  # times the cube root of the tolerance; the bonds fill while the steps double twice from here
TRUSTED = 0.8  # a step this short need not follow a rising frequency
COLLAPSED = 1e-12  # a step this short ends the run
CRAWLING, LONGEST_CRAWL = 2e-4, 500  # and so do this many steps in a row that are this short, and do not grow
LEAST_GROWTH, MOST_GROWTH = 0.2, 3.0  # from one step to the next
# A step need not be more accurate than these shares of what the bond dimension loses, in that step and so far:
STEP_SHARE, RUN_SHARE = 2.0, 0.03
# For a quadrature over the steps, none is longer than the first of these. A stretch between two breaks gets two steps
# from the second on, and four from the third, which are as many as the quadrature needs to check itself.
LONGEST_INTEGRABLE, HALVED_FROM = 2.0, (0.2, 1.5)


def growth(excess: float, order: int, safety: float) -> float:
    """Return the factor on the size of a step whose error was `excess` times too large, and goes as size^order."""
    return min(MOST_GROWTH, max(LEAST_GROWTH, safety * (excess + 1e-300) ** (-1 / order)))


def unavoidable(lost_in_step: float, lost_in_run: float) -> float:
    """Return the error of a step that would not show beside what the bonds lose."""
    return max(STEP_SHARE * lost_in_step, RUN_SHARE * lost_in_run)


@saved
class Controller(NamedTuple):
    """`size` suits the `frequency` at which an error was last measured. Until then a step has the phase `first`."""

    first: float
    size: float = math.inf
    frequency: float = 0.0
    crawled: int = 0

    def proposal(self, frequency: float) -> float:
        """Return the longest step for the present fastest frequency."""
        if math.isinf(self.size):
            return self.first / frequency if frequency else math.inf
        if frequency * self.size <= TRUSTED or frequency <= self.frequency:
            return self.size
        if frequency > 2 * self.frequency:  # a pulse has begun
            return TRUSTED / frequency
        return self.size * self.frequency / frequency

    def adapted(self, size: float, frequency: float, best: float) -> Self:
        """Take in that a step of this `size` had better been `best`."""
        # A step that a save time cut short says little against a longer size.
        proposed = self.proposal(frequency)
        chosen = proposed if size < proposed / 2 and best > 2 * size else best
        crawls = 0 < chosen * frequency < CRAWLING and best < 2 * size
        return self._replace(size=chosen, frequency=frequency, crawled=self.crawled + 1 if crawls else 0)

    def failed(self, size: float, frequency: float) -> Self:
        """Take in a step that was unstable."""
        return self._replace(size=size / MOST_GROWTH, frequency=frequency)


@saved
class Integrable(NamedTuple):
    """Keeps the steps short enough to integrate over. Up to the break at `stop`, none is longer than `part`."""

    stop: float = -math.inf
    part: float = math.inf
    last_size: float = math.inf

    def limited(self, time: float, stop: float, frequency_until: Callable[[float], float]) -> tuple[Self, float]:
        """Return the latest end of a step from `time` towards the next break."""
        frequency, part = frequency_until(min(stop, time + 2 * self.last_size)), self.part
        if stop != self.stop:
            part = (stop - time) / 2 ** bisect.bisect(HALVED_FROM, (stop - time) * frequency)
        size = min(part, LONGEST_INTEGRABLE / frequency if frequency else math.inf)
        return self._replace(stop=stop, part=part), even_end(time, stop, size)
