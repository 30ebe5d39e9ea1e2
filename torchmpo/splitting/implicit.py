"""Sweeps of implicit steps, which head straight for the steady state when every site relaxes."""

import numpy as np
import torch
from torch import Tensor

from torchmpo.machine.groups import Group
from torchmpo.model.courses import Scan
from torchmpo.splitting.chain import Tally
from torchmpo.splitting.flow import Flow
from torchmpo.splitting.krylov import Product, arnoldi_step
from torchmpo.splitting.local import Array, LocalProblem

ITERATIONS, SMALL_ITERATIONS, SMALL = 24, 64, 1000  # of GMRES, and for a tensor of few entries
REDUCTION = 0.02


def relax(flow: Flow, scan: Scan, size: float, memory: float) -> float:
    """Take an implicit step of `size` on each site, with none back. Returns the largest speed that a site had.

    `memory` is the time over which the model forgets, and so over which a weak coupling can matter.
    """
    speeds = [0.0]

    def update(problem: LocalProblem, tensor: Array) -> Array:
        arrays = flow.chain.arrays
        stepped, speed = implicit_step(
            arrays.product(problem, tensor), torch.as_tensor(tensor, device=arrays.device), size
        )
        speeds.append(speed)
        return arrays.array(stepped)

    flow.prepare(scan, memory)
    with flow.at_work():
        tally = Tally.empty(flow.operator.sites)
        flow.chain.sweep(scan.mean, min(size, memory), flow.precision(0.0), tally, review=True, update=update)
    return max(speeds)


def implicit_step(product: Product, start: Tensor, size: float) -> tuple[Tensor, float]:
    """Return (1 − size (L − ⟨L⟩))⁻¹ start by GMRES, with norm 1, and the norm of (L − ⟨L⟩) start."""
    most = min(start.numel(), SMALL_ITERATIONS if start.numel() <= SMALL else ITERATIONS)
    basis, hessenberg = start.new_empty(most + 1, start.numel()), np.zeros((most + 1, most))
    basis[0] = start.reshape(-1) / start.norm()
    for step in range(most):
        remainder = arnoldi_step(product, basis, hessenberg, step, start.shape, Group())
        exhausted = remainder <= 1e-14 * np.abs(hessenberg).max()
        if step % 4 == 3 or step == most - 1 or exhausted:
            unit = np.eye(step + 2, step + 1)
            matrix = unit - size * (hessenberg[: step + 2, : step + 1] - hessenberg[0, 0] * unit)
            weights = np.linalg.lstsq(matrix, unit[:, 0], rcond=1e-15)[0]
            if exhausted or np.linalg.norm(matrix @ weights - unit[:, 0]) <= REDUCTION * min(
                1, size * hessenberg[1, 0]
            ):
                break
    stepped = start.new_tensor(weights * np.sign(weights[0])) @ basis[: len(weights)]
    return (stepped / stepped.norm()).view(start.shape), float(hessenberg[1, 0])
