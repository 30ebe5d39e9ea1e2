"""Cavities, thermal states and long products at real sizes, each against its exact solution."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common
from tests.harness import kinds

Rows = Iterator[dict[str, Any]]


def exact(quick: bool) -> Rows:
    """The error is the largest of ⟨z⟩ and the photons, of the free energy and ⟨x⟩, or of ⟨c†c⟩ on sites and bonds."""
    spins, times = 2 if quick else 30, np.linspace(0, 1.6, 9)
    run = partial(tm.evolve, tm.models.cavity(spins, 10, coupling=1.0, loss=20.0), ["0", *["+z"] * spins], times)
    seconds, result = common.timed(partial(run, accuracy=2e-3, progress=False))
    true = kinds.symmetric_cavity(spins, 10, (0, True), times, coupling=1.0, loss=20.0)
    yield _row(
        f"a burst of {spins} spins", seconds, result.state, result.verdict, [result["mz_d2"], result["num_d10"]] - true
    )
    beta, length = (0.1, 4) if quick else (4.0, 100)
    for lattice, sites in ((tm.Chain(length), length), (tm.InfiniteChain(), math.inf)):
        model = tm.Lindbladian(lattice).add_coupling("z", "z", -1).add_field("x", -1)
        seconds, state = common.timed(partial(tm.thermal_state, model, beta, accuracy=1e-4, progress=False))
        apart = np.subtract([state.free_energy, tm.magnetization(state, "x")], kinds.thermal_ising(sites, 1, beta))
        yield _row(f"thermal Ising, {lattice}", seconds, state, state.verdict, apart)
    sites = 4 if quick else 30
    hopping = np.eye(sites, k=1) + np.eye(sites, k=-1)
    model, true = kinds.lossy_fermions(hopping, np.linspace(0.5, 1.5, sites), np.arange(sites) % 2, 2.0)
    seconds, result = common.timed(partial(tm.evolve, model, ["-z", "+z"], [0, 2.0], progress=False))
    apart = np.triu(np.tril(tm.correlation_matrix(result.state, "+", "-") - true, 1))
    yield _row(f"{sites} fermions with loss", seconds, result.state, result.verdict, apart)


def padded(quick: bool) -> Rows:
    """A burst of 20 spins in a cavity of 8 levels, and the same with 8 levels on every site."""
    spins, times = 2 if quick else 20, np.linspace(0, 0.1 if quick else 1.5, 7)
    true = kinds.symmetric_cavity(spins, 8, (0, True), times, coupling=1.0, loss=15.0)
    lower, mode = np.eye(8, k=-1) * (np.arange(8) == 0), np.eye(1, spins + 1)[0]
    star = np.outer(mode, 1 - mode)
    wide = tm.Lindbladian(tm.Chain(spins + 1), 8).add_jump("a", 15.0, sites=[0])
    wide.add_coupling("a", lower.T, matrix=star).add_coupling("adag", lower, matrix=star)
    mixed = tm.models.cavity(spins, 8, coupling=1.0, loss=15.0)
    codes: dict[str, Any] = {  # χ, the weight and the tolerance
        "mixed": (mixed, [(24, None, 3e-5), (32, None, 3e-5), (40, None, 3e-5)]),
        "padded": (wide, [(24, 0.1, 3e-5), (32, 0.1, 3e-6), (32, 0.2, 3e-5), (48, 0.2, 1e-5)]),
    }
    light = {"n": {0: "num"}, "up": [(2 / spins, {site: "|0><0|"}) for site in range(1, spins + 1)]}
    for code, (model, settings) in codes.items():
        for each in settings[:1] if quick else settings:
            options = dict(zip(("bond_dim", "weight", "tolerance"), each, strict=True))
            seconds, result = common.timed(
                partial(common.run, model, "0", times.tolist(), observables=light, **options)
            )
            error = np.abs([result["up"] - 1, result["n"]] - true).max()
            yield {"code": code, **options, "weight": result.settings["weight"], "seconds": seconds, "error": error}


def _row(case: str, seconds: float, state: Any, verdict: tm.Verdict, apart: np.ndarray) -> dict[str, Any]:
    figures = {"error": np.abs(apart).max(), "stated": verdict.error_estimate, "warned": int(not verdict.trusted)}
    return {"case": case, "seconds": seconds, "bond_dim": state.bond_dim, **figures}
