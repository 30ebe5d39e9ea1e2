"""One Monte Carlo evaluation of S and f with its solve, by phase, against the cost that the paper gives."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchmpo as tm
from experiments import common
from torchmpo.estimators.systems import Regularisation
from torchmpo.model.generator import Generator
from torchmpo.model.generators import Generators

PATHS: dict[str, dict[str, Any]] = {
    "compiled": {},
    "plain PyTorch": {"compiled": False},
    "single precision": {"precision": "single"},
    "torch.func": {"derivatives": "torch.func"},
}


def typical_state(sites: int, bond_dim: int, time: float = 1.0) -> tuple[Tensor, Generator]:
    """Return the weighted tensors and the generator of the competing Ising ring, once correlations have grown."""
    model, scales = tm.models.competing_ising(tm.Ring(sites)), torch.tensor([1, 0.5, 0.5, 0.5]).double()
    state = common.run(model, "-y", [time], bond_dim=bond_dim, estimator="contraction", device="cpu").state
    return state.tensors.detach() * scales[:, None, None], Generators(model, 1, scales).at(0)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the shortest of several times, and the outcome."""
    return min((common.timed(work) for _ in range(repeats)), key=lambda each: each[0])


def evaluation(tensors: Tensor, generator: Generator, samples: int, repeats: int, **options: Any) -> dict[str, float]:
    """Return the seconds of each phase, with the chains already burnt in."""
    warm = tm.MonteCarlo(16, seed=0, **options)
    warm.estimate(warm.prepare(tensors, generator), generator)  # compiles
    estimator = tm.MonteCarlo(samples, seed=0, burn_in=0, **options)
    estimator.prepare(tensors, generator)
    sampling, tensors = timed(lambda: estimator.prepare(tensors, generator), repeats)
    sums, system = timed(lambda: estimator.estimate(tensors, generator), repeats)
    solving, _ = timed(lambda: system.solve(Regularisation(1e-8, damping=1.0)), repeats)
    return {"sampling": sampling, "S_and_f": sums, "solve": solving, "seconds": sampling + sums + solving}


def study(quick: bool) -> tuple[list[dict[str, Any]], None]:
    sites, samples, size = (32, 64, 200) if quick else (200, 5000, 1500)
    rows, matrix = [], torch.randn(size, size, dtype=torch.complex128)
    for bond_dim in [3] if quick else [10, 20]:
        tensors, generator = typical_state(sites, bond_dim, 0.1 if quick else 1.0)
        parameters = 4 * bond_dim**2
        rate = size**3 / timed(lambda: matrix @ matrix, 3)[0]
        budget = ((6 * sites * bond_dim**3 + 2 * parameters**2) * samples + parameters**3) / rate
        for path, options in PATHS.items():
            seconds = evaluation(tensors, generator, samples, 1, **options)
            ratio = {"paper_seconds": budget, "ratio": seconds["seconds"] / budget}
            rows.append({"bond_dim": bond_dim, "path": path, **seconds, **ratio})
            common.say(rows[-1])
    return rows, None
