"""From the norms that the sweeps measure to an estimate of the error on the worst site."""

import math
from dataclasses import dataclass

import numpy as np

from torchmpo.stepping.integrator import Step

# Fitted to the reference cases and to random models, so that the true error is at most about the estimate.
MEAN_GAIN, LINEAR_GAIN, STEP_GAIN = 3.0, 0.6, 2.0


@dataclass
class ErrorBudget:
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

    def add(self, step: Step, relaxation_rate: float, gain: np.ndarray | float = 1.0) -> tuple[float, float]:
        """Count a step. Returns what it adds to the error by the bond dimension, and by its size."""
        kept, before, statistics = math.exp(-relaxation_rate * step.size), self.projection, step.statistics
        losses = gain * np.sqrt(statistics.residuals / statistics.sweeps) * step.size
        self.linear = kept * self.linear + losses
        self.squares = kept**2 * self.squares + losses**2 / max(1e-12, step.frequency * step.size)
        return self.projection - kept * before, STEP_GAIN * step.own_error
