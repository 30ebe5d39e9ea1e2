"""Correlations, shots and gradients, each beside the plain evolution that it rests on."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import torchmpo as tm
from experiments import common
from experiments.benchmarks.lab import warm_up

Rows = Iterator[dict[str, Any]]


def compared(task: str, seconds: float, baseline: str, baseline_seconds: float) -> dict[str, Any]:
    return {"task": task, "seconds": seconds, "beside": baseline, "ratio": seconds / baseline_seconds}


def correlations(quick: bool) -> Rows:
    sites, bond_dim, taus = (6, 4, [0, 0.2]) if quick else (30, 24, np.linspace(0, 2, 21).tolist())
    model = tm.models.competing_ising(tm.Chain(sites))
    start = common.run(model, "-y", [1.0], bond_dim=bond_dim).state
    plain = common.timed(partial(common.run, model, start, taus))[0]
    middle, everywhere = sites // 2, [{site: "z"} for site in range(sites)]
    for name, a, b in (
        ("⟨z_i(τ) z_j(0)⟩, all j", {middle: "z"}, everywhere),
        ("⟨σ⁺(τ) σ⁻(0)⟩", {middle: "+"}, {middle: "-"}),
    ):
        seconds = common.timed(partial(tm.two_time, model, start, taus, a, b, bond_dim=bond_dim, progress=False))[0]
        yield compared(name, seconds, "evolve", plain)


def shots(quick: bool) -> Rows:
    model, start, _, bond_dim, _ = common.case("lab/rydberg_sweep_51")
    state = common.run(model, start, [0.05 if quick else 1.5], bond_dim=2 if quick else bond_dim).state
    optimizer = tm.TDVP(state, model, time=0.05 if quick else 1.5, t_end=2.5)
    steps = [common.timed(optimizer.step)[0] for _ in range(2 if quick else 40)]
    yield compared(
        "10,000 shots", common.timed(partial(tm.sample, state, 10_000))[0], "one step", float(np.median(steps))
    )


def driven_chain(sites: int, values: torch.Tensor, duration: float) -> tm.Lindbladian:
    """Return a chain whose drive has one value, or is a table of many."""
    drive = (
        values[0] if len(values) == 1 else tm.PiecewiseLinear(np.linspace(0, duration, len(values)).tolist(), values)
    )
    return tm.Lindbladian(tm.Chain(sites)).add_field("x", drive).add_coupling("z", "z", 0.5, alpha=3).add_jump("-", 0.5)


def gradient_run(sites: int, bond_dim: int, count: int, duration: float, **options: Any) -> tuple[float, float]:
    """Return the seconds of the value alone, and of the value with its gradient by `count` parameters."""
    values = (1 + 0.5 * torch.sin(torch.linspace(0, math.pi, count).double())).requires_grad_()
    model, mean = driven_chain(sites, values, duration), {"mz": [(1 / sites, {site: "z"}) for site in range(sites)]}

    def both() -> None:
        tm.differentiable_evolve(model, "-z", [duration], mean, bond_dim=bond_dim, **options)["mz"].sum().backward()

    plain = partial(common.run, model, "-z", [duration], bond_dim=bond_dim, **options)
    return common.timed(plain)[0], common.timed(both)[0]


def gradients(quick: bool) -> Rows:
    for count in (1, 1000):
        plain, both = gradient_run(*((4, 4, count, 0.3) if quick else (50, 16, count, 2)))
        yield compared(f"value and gradient, {count} parameters", both, "evolve", plain)


def study(quick: bool) -> tuple[list[dict[str, Any]], None]:
    warm_up()
    return common.listed(row for part in (correlations, shots, gradients) for row in part(quick)), None
