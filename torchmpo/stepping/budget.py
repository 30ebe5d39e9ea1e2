"""From the residuals that the steps measure to an estimate of the error on the worst site."""

import math
from typing import NamedTuple

import numpy as np

from torchmpo.saving import saved

# Fitted to the reference cases and to random models, so that the true error is at most about the estimate.
MEAN_GAIN, LINEAR_GAIN, STEP_GAIN = 3.0, 0.6, 2.0


@saved
class ErrorBudget(NamedTuple):
    """Adds up each bond's residual, with the leak that dissipation gives.

    A residual r that keeps its direction does the harm r t. One that turns at the fastest frequency ω does only
    r √(t/ω), as a random walk. The truth lies between, and the estimate takes the geometric mean.
    """

    linear: np.ndarray | float = 0.0
    squares: np.ndarray | float = 0.0

    @property
    def projection(self) -> float:
        """The present estimate of what the bond dimension has lost."""
        mean = np.sqrt(self.linear * np.sqrt(self.squares))
        return float(np.maximum(MEAN_GAIN * mean, LINEAR_GAIN * self.linear).max())

    def added(self, residuals: np.ndarray, size: float, frequency: float, rate: float) -> tuple["ErrorBudget", float]:
        """Return the budget after a step, and what the step adds to the estimate. Errors fade at the `rate`."""
        kept, losses = math.exp(-rate * size), residuals * size
        after = ErrorBudget(
            kept * self.linear + losses, kept**2 * self.squares + losses**2 / max(1e-12, frequency * size)
        )
        return after, after.projection - kept * self.projection
