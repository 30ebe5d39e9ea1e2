"""Sweeps of implicit steps, which head straight for the steady state when every site relaxes."""

import torch
from torch import Tensor

from torchmpo.model.timeline import StepFit
from torchmpo.splitting.engine import SweepEngine
from torchmpo.splitting.local import Array, LocalProblem
from torchmpo.stepping.integrator import SweepStatistics
from torchmpo.stepping.krylov import Product, solution

ITERATIONS, SMALL_ITERATIONS, SMALL = 24, 64, 1000  # of GMRES, and for a tensor of few entries
REDUCTION = 0.02


def relax(engine: SweepEngine, fit: StepFit, size: float, memory: float) -> float:
    """Take an implicit step of `size` on each site, with none back. Returns the largest speed that a site had.

    `memory` is the time over which the model forgets, and so over which a weak coupling can matter.
    """
    speeds = [0.0]

    def update(problem: LocalProblem, tensor: Array) -> Array:
        arrays = engine.state.arrays
        stepped, speed = implicit_step(
            arrays.product(problem, tensor), torch.as_tensor(tensor, device=arrays.device), size
        )
        speeds.append(speed)
        return arrays.array(stepped)

    engine.prepare(fit, memory)
    with engine.at_work():
        statistics = SweepStatistics.empty(engine.operator.sites)
        engine.state.sweep(fit.mean, min(size, memory), engine.precision(0.0), statistics, truncate=True, update=update)
    return max(speeds)


def implicit_step(product: Product, start: Tensor, size: float) -> tuple[Tensor, float]:
    """Return (1 − size (L − ⟨L⟩))⁻¹ start with norm 1, and the norm of (L − ⟨L⟩) start."""
    start = start / start.norm()
    image = product(start)
    mean = torch.vdot(start.flatten(), image.flatten())
    speed = float((image - mean * start).norm())
    most = SMALL_ITERATIONS if start.numel() <= SMALL else ITERATIONS
    stepped = solution(lambda x: x - size * (product(x) - mean * x), start, REDUCTION * min(1, size * speed), most)[0]
    return stepped * torch.sign((stepped * start).sum()) / stepped.norm(), speed
