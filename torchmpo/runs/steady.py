"""When a search for the steady state ends."""

import math

import numpy as np

from torchmpo.errors import InputError, number
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import corners_of
from torchmpo.model.terms import JumpTerm

TOLERANCE = {"contraction": 1e-4, "monte-carlo": 3e-3}
PATIENCE = 20  # decay times
WANDERING, MOST_WANDERING = 0.25, 1e-2  # as a share of the error estimate, and at most


class SteadySearch:
    """Judges by the range of the observables over the last quarter of the run.

    The window grows with the run, so that slow modes show, and it spans three rows and two decay times at least.
    The projected dynamics need not have a fixed point: it can wander for ever, by a fraction of its own error.
    So unless a tolerance was given, such wandering counts as steady once the search has been patient.
    """

    def __init__(self, model: Lindbladian, tolerance: float | None, estimator: str) -> None:
        self._decay, self._settled, self._lenient = decay_time(model), settling_time(model), tolerance is None
        self.tolerance = TOLERANCE[estimator] if tolerance is None else number("steady_tolerance", tolerance)
        self.change, self.converged = math.inf, False

    def judge(self, times: list[float], values: np.ndarray, error: float) -> None:
        """Take in all rows so far: `values` is (rows, observables), and `error` the present estimate."""
        begin = times[-1] - max(times[-1] / 4, 2 * self._decay)
        first = min(int(np.searchsorted(times, begin, side="right")) - 1, len(times) - 3)
        if first >= 0 and times[first] >= self._settled:
            self.change = float(np.ptp(values[first:], axis=0).max())
        patient = self._lenient and times[-1] >= self._settled + PATIENCE * self._decay
        self.converged = self.change <= max(self.tolerance, patient * min(WANDERING * error, MOST_WANDERING))

    def warning(self, time: float, error: float, sampled: bool) -> str:
        """Say that the search has failed, and what to try."""
        changed = f"still change by {self.change:.1g}" if math.isfinite(self.change) else "have had no time to settle"
        remedy = (
            "t_end" if not self.change < error else "t_end, bond_dim or samples" if sampled else "t_end or bond_dim"
        )
        return (
            f"No steady state by t = {time:g}: the observables {changed}, "
            f"against a tolerance of {self.tolerance:g}. Raise {remedy}."
        )


def decay_time(model: Lindbladian) -> float:
    """Return the inverse of the weakest jump's rate, once the model has stopped changing."""
    for term in model.terms:
        if term.schedule is not None and not hasattr(term.schedule, "corners"):
            raise InputError(f"{term.label} may change for ever. A steady state needs numbers or tables.")
    end = settling_time(model)
    rates = [
        term.weights.max(initial=0) * np.linalg.norm(term.matrix, 2) ** 2 * (term.schedule(end) if term.schedule else 1)
        for term in model.terms
        if isinstance(term, JumpTerm)
    ]
    if not any(rates):
        raise InputError("Without a jump nothing relaxes, so there is no steady state to find. Use evolve.")
    return float(1 / min(rate for rate in rates if rate))


def settling_time(model: Lindbladian) -> float:
    """Return the last corner of the model's tables."""
    return max([0.0, *corners_of(term.schedule for term in model.terms)])
