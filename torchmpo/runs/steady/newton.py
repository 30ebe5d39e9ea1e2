"""The steady state of the cumulants: evolve into its basin, and solve for it by the Newton-Krylov method."""

import copy
from collections.abc import Generator

import numpy as np
import torch
from scipy.optimize import NoConvergence, newton_krylov

from torchmpo.methods.cumulants.method import CumulantExpansion, Expansion
from torchmpo.methods.evolution import Evolution
from torchmpo.runs.steady.far_starts import steps_to
from torchmpo.runs.steady.solves import Limit

NEAR = 0.03  # of the cumulants' change in one decay time, from which on Newton's method is tried
LONGEST_APPROACH, NEWTON_STEPS, KRYLOV_VECTORS = 20, 12, 40  # the first in decay times


def solved_for(solver: Evolution, decay: float, tolerance: float) -> Generator[None, None, Limit | None]:
    """The equations have other roots too. So a root counts only if the evolution is close, and on its way there."""
    method, twin = solver.method, copy.copy(solver)
    assert isinstance(method, CumulantExpansion)
    for _ in range(LONGEST_APPROACH):
        before = twin.point.carry
        yield from steps_to(twin, min(twin.time + decay, twin.t_end))
        if (change := method.distance(before, twin.point.carry)) < NEAR:
            break
    if change >= NEAR or twin.time >= twin.t_end:
        return None
    near: Expansion = twin.point.carry

    def motion(values: np.ndarray) -> np.ndarray:
        return decay * method.slope(torch.from_numpy(values).to(near.values), near.time).cpu().numpy()

    try:
        with method.at_work(near):
            limits = {"f_tol": tolerance / 100, "maxiter": NEWTON_STEPS, "inner_maxiter": KRYLOV_VECTORS}
            values = newton_krylov(motion, near.values.cpu().numpy(), **limits)
    except (NoConvergence, ValueError):
        return None
    root = Expansion(torch.from_numpy(values).to(near.values), near.time)
    if method.distance(root, near) > max(tolerance, min(method.distance(root, before), 10 * NEAR)):
        return None
    speed = float(np.square(motion(values)[:, : method.state(root).tensors[0].numel()] / decay).mean())
    return Limit(method.state(root), method.last_term(method.sizes_of(root)), speed)
