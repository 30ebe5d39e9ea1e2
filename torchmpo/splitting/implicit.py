"""Sweeps of implicit steps, which head straight for the steady state when every site relaxes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmpo.splitting.engine import Framed, SweepStepper
from torchmpo.splitting.local import Array, LocalProblem
from torchmpo.splitting.sweep import SweepStatistics
from torchmpo.stepping.krylov import Product, solution
from torchmpo.stepping.stepper import Step

ITERATIONS, SMALL_ITERATIONS, SMALL = 24, 64, 1000  # of GMRES, and for a tensor of few entries
REDUCTION = 0.02


def relaxed(stepper: SweepStepper, carry: Framed, step: Step, size: float) -> tuple[Framed, float]:
    """Take an implicit step of `size` on each site, with none back. Returns the largest speed that a site had too.

    `step` spans the model's relaxation time, and so over which a weak coupling can matter.
    """
    carry, speeds = stepper.prepared(carry, step), [0.0]
    train = stepper.opened(carry)

    def update(problem: LocalProblem, tensor: Array) -> Array:
        arrays = train.arrays
        stepped, speed = implicit_step(
            arrays.product(problem, tensor), torch.as_tensor(tensor, device=arrays.device), size
        )
        speeds.append(speed)
        return arrays.array(stepped)

    with stepper.at_work(carry):
        seen = SweepStatistics.empty(train)
        train.sweep(step.fit.mean, min(size, step.size), stepper.precision(), seen, truncate=True, update=update)
    return replace(carry, train=train.value()), max(speeds)


def implicit_step(product: Product, start: Tensor, size: float) -> tuple[Tensor, float]:
    """Return (1 − size (L − ⟨L⟩))⁻¹ start with norm 1, and the norm of (L − ⟨L⟩) start."""
    start = start / start.norm()
    image = product(start)
    mean = torch.vdot(start.flatten(), image.flatten())
    speed = float((image - mean * start).norm())
    most = SMALL_ITERATIONS if start.numel() <= SMALL else ITERATIONS
    stepped = solution(lambda x: x - size * (product(x) - mean * x), start, REDUCTION * min(1, size * speed), most)[0]
    return stepped * torch.sign((stepped * start).sum()) / stepped.norm(), speed
