"""One attempt at a Runge-Kutta step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmpo.estimators.systems import Motion
from torchmpo.methods.runge_kutta.tableaus import Tableau
from torchmpo.model.timeline import margin

Evaluate = Callable[[Tensor, float], tuple[Any, Motion]]  # the first has the metric's `norm`


@dataclass(frozen=True, eq=False)
class Attempt:
    """The new tensors; the motion there, if the method has evaluated it; and two measures of the step's error.

    `error` is the embedded estimate in the metric's norm, or None for Euler. `trace_drift` is the change of
    log(tr ρ)/N, which the exact equation conserves.
    """

    tensors: Tensor
    motion: Motion | None
    error: float | None
    trace_drift: float


def attempt(
    tableau: Tableau,
    evaluate: Evaluate,
    start: Tensor,
    first: Motion,
    time: float,
    end: float,
    log_trace: Callable[[Tensor], Tensor] | None = None,
) -> Attempt | None:
    """Step from `start`, where the motion is `first`. Returns None if the numbers ran away."""
    size, motions = end - time, [first]
    last_moment = max(time, end - margin(time, end))

    def change(weights: tuple[float, ...]) -> Tensor:
        return torch.stack([m.velocity for m in motions], -1) @ start.new_tensor([size * each for each in weights])

    try:
        for row in tableau.stages:
            system, motion = evaluate(start + change(row), min(last_moment, time + size * sum(row)))
            motions.append(motion)
        tensors, last = start + change(tableau.weights), None
        growth = size * sum(weight * motion.growth for weight, motion in zip(tableau.weights, motions, strict=True))
        if len(tableau.errors) > len(motions):
            system, last = evaluate(tensors, last_moment)
            motions.append(last)
    except torch.linalg.LinAlgError:
        return None
    drift = log_trace(tensors) - log_trace(start) + growth if log_trace else 0.0
    figures = drift, system.norm(change(tableau.errors)) if tableau.errors else 0.0
    drift, error = torch.stack([start.new_zeros((), dtype=torch.float64) + each for each in figures]).tolist()
    return Attempt(tensors, last, error if tableau.errors else None, drift) if math.isfinite(drift + error) else None
