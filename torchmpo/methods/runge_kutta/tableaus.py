"""Explicit Runge-Kutta methods."""

from dataclasses import dataclass

import numpy as np

from torchmpo.model.timeline import StepFit

WAVY, UNSEEN_PHASE, RIPPLE_PHASE = 0.05, 1e-7, 1e-4


@dataclass(frozen=True)
class Tableau:
    """A Butcher tableau. `stages` has one row for each stage after the first.

    `errors` are the weights minus those of the embedded method, and `error_order` the power of the step in their
    sum. If `errors` is one longer than `weights`, its last entry belongs to the velocity at the new point, which
    the next step can start from.
    """

    stages: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    errors: tuple[float, ...] = ()
    error_order: int = 0


TABLEAUS = {
    "euler": Tableau((), (1,)),
    "heun": Tableau(((1,),), (1 / 2, 1 / 2), (-1 / 2, 1 / 2), 2),
    # Bogacki and Shampine
    "rk23": Tableau(((1 / 2,), (0, 3 / 4)), (2 / 9, 1 / 3, 4 / 9), (-5 / 72, 1 / 12, 1 / 9, -1 / 8), 3),
    # The classical method, with the third order that its last stage embeds
    "rk43": Tableau(((1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0, 0, 0, 1 / 6, -1 / 6), 4),
    # Dormand and Prince
    "rk45": Tableau(
        (
            (1 / 5,),
            (3 / 40, 9 / 40),
            (44 / 45, -56 / 15, 32 / 9),
            (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
            (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        ),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
        5,
    ),
}


def misses_between_stages(fit: StepFit, phases: np.ndarray) -> np.ndarray:
    """The stages see a coefficient at a few times only: it must be near a parabola, or too weak to matter."""
    wavy = (fit.off_parabola > WAVY * fit.peak) & (phases * fit.off_parabola > UNSEEN_PHASE)
    return wavy | (phases * fit.ripple > RIPPLE_PHASE)
