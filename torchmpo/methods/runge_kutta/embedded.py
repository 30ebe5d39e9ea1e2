"""What all methods share that step by an embedded Runge-Kutta pair."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchmpo.methods.base import Method
from torchmpo.methods.runge_kutta.tableaus import misses_between_stages
from torchmpo.model.timeline import StepFit
from torchmpo.stepping.stepper import Step


class Embedded(Method):
    """Each step has its own estimate of its error, and sees a pulse only at its stages. Norms are per √site."""

    def distance(self, first: Any, second: Any) -> float:
        raise NotImplementedError("An embedded pair has its own estimate.")

    def norm(self, squares: np.ndarray) -> float:
        return math.sqrt(squares.sum())

    def misses(self, fit: StepFit, size: float, longest: Callable[[float], float]) -> np.ndarray:
        return misses_between_stages(fit, self.sizes * size)


def euler_error(step: Step, speed: float) -> float:
    """Euler's step has no estimate. This one supposes that v turns at half the generator's rate."""
    return step.size**2 * speed * step.frequency / 4
