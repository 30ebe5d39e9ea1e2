"""The choice of the step size. All its scales come from the generator, so the unit of time does not matter."""

import math
from typing import Any

import numpy as np

from torchmpo.errors import EvolutionError
from torchmpo.methods.runge_kutta.integration import Attempt
from torchmpo.methods.runge_kutta.tableaus import TABLEAUS
from torchmpo.model.generators import Generators
from torchmpo.model.timeline import StepFit, even_end, margin
from torchmpo.options import Stepping
from torchmpo.stepping.control import COLLAPSED

# Steps, in units of the generator's fastest time scale:
FIRST = 1e-2
LONGEST = 2.0  # beyond it, directions that the error estimate cannot see become unstable
CRAWLING, PATIENCE = 2e-4, 500  # so many steps in a row below this are a stall
WAVY, UNSEEN_PHASE, RIPPLE_PHASE = 0.05, 1e-7, 1e-4


class StepControl:
    """Proposes where a step ends, and judges it by its error estimate."""

    def __init__(self, options: Stepping) -> None:
        self._options = options
        self._size = math.inf
        self._crawled = 0
        self._drift_rate = self._tried_drift_rate = 0.0
        self.tableau = TABLEAUS[str(options.integrator)]

    def propose(self, time: float, target: float, generators: Generators, horizon: float) -> float:
        """Return the end of the next attempt. It hits `target` and every corner exactly, in steps of equal size."""
        stop = generators.timeline.stop_before(time, target)
        if self._options.step is not None:
            return even_end(time, stop, self._options.step)
        rate = generators.rate(time + margin(time, time))
        if math.isinf(self._size) and rate:
            self._size = FIRST / rate
        size = min(self._size, self._options.max_step or math.inf, stop - time)
        size = max(1.0, abs(time)) if math.isinf(size) else size  # L = 0, and no end in sight
        rate = max(rate, generators.rate(time + min(size, LONGEST / rate if rate else size) * (1 - 1e-9)))
        size = min(size, LONGEST / (rate * max(1.0, self._options.damping))) if rate else size
        end = even_end(time, stop, size)
        if generators.timeline.constant:
            return end

        def misses(fit: StepFit, size: float) -> np.ndarray:
            """The stages see a coefficient at a few times only: it must be near a parabola, or too weak to matter."""
            phase = generators.sizes * size
            wavy = (fit.off_parabola > WAVY * fit.peak) & (phase * fit.off_parabola > UNSEEN_PHASE)
            return wavy | (phase * fit.ripple > RIPPLE_PHASE)

        return generators.timeline.resolved(time, end, 1e3 * size if math.isinf(horizon) else horizon, misses)[0]

    def error(self, tried: Attempt | None, size: float, speed: float, rate: float) -> float:
        """Return the error of an attempt, or NaN if it ran away."""
        if tried is None:
            return math.nan
        if tried.error is None:  # Euler has no estimate; this one supposes that v turns at half the generator's rate
            return size**2 * speed * rate / 4
        # The estimate is linear, and misses a leap of the tensors that the metric sees only at second order, as
        # can happen next to a product state. The trace then jumps by more than the projection has been moving it.
        self._tried_drift_rate = abs(tried.trace_drift) / size
        return max(tried.error, abs(tried.trace_drift) - size * (3 * self._drift_rate + 0.02 * speed))

    def accepts(self, time: float, end: float, error: float, rate: float) -> bool:
        """Say whether the attempt stands, and adapt the size. Raises `EvolutionError` if it has collapsed."""
        tolerance, size = self._options.tolerance, end - time
        if tolerance is None:
            if math.isnan(error):
                raise self.failure(time, "the state diverged")
            return True
        ratio = error / tolerance if math.isfinite(error) else math.inf
        factor = min(3.0, max(0.2, 0.85 * (ratio + 1e-12) ** (-1 / self.tableau.error_order)))
        # A step that a save time cut short says little about the size that would have passed.
        was_cut = size < self._size / 2 < math.inf and factor > 2
        self._size = self._size if was_cut else size * factor
        self._crawled = self._crawled + 1 if 0 < self._size * rate < CRAWLING and factor < 2 else 0
        collapsed = ratio > 1 and (0 < self._size * rate < COLLAPSED or self._size <= 4 * math.ulp(time))
        if collapsed or self._crawled > PATIENCE or size <= 0:
            raise self.failure(
                time, f"the step collapsed to {self._size:.1e}" if ratio < math.inf else "the state diverged"
            )
        self._drift_rate = self._tried_drift_rate if ratio <= 1 else self._drift_rate
        return ratio <= 1

    def failure(self, time: float, cause: str) -> EvolutionError:
        """Return the error for a run that cannot go on, with what to try."""
        options = self._options
        first = (
            f"a smaller step (now {options.step:g})"
            if options.step
            else f"another tolerance (now {options.tolerance:g})"
        )
        shift = f"a larger shift (such as {100 * (options.shift or 1e-8):g})"
        return EvolutionError(
            f"The run stopped at t = {time:.6g}: {cause}. "
            f"Try {first}, {shift}, another bond_dim or, with Monte Carlo, more samples."
        )

    def state_dict(self) -> dict[str, Any]:
        return {"size": self._size, "crawled": self._crawled, "drift_rate": self._drift_rate}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._size, self._crawled, self._drift_rate = state["size"], state["crawled"], state["drift_rate"]
