"""Steady states: cases with known values, chains between two baths, counting statistics, and the XYZ model."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common

Rows = Iterator[dict[str, Any]]
# n and |⟨x⟩|/2 on the plane, ascribed to the iPEPO of Mc Keever and Szymańska, and not checked against their paper.
BOSONS = (0.09548, 0.27670)
# ⟨xy − yx⟩ in Prosen's exact solution, by the sites, the anisotropy and the rate.
PROSEN = {(10, 0.5, 2): 0.70237822, (50, 0.5, 2): 0.70156212, (20, 1, 1): 0.08894078, (32, 1, 1): 0.03742898}
WEAK_BIAS = 0.02


def solved(name: str, model: tm.Lindbladian, start: Any, **options: Any) -> tuple[dict[str, Any], tm.Result]:
    seconds, result = common.timed(partial(common.run, model, start, None, **options))
    verdict = {"error_estimate": result.verdict.error_estimate, "warned": int(not result.verdict.trusted)}
    size = "order" if result.settings["method"] == "cumulants" else "bond_dim"
    how = {"method": result.settings["steady_method"], size: result.settings[size]}
    return {"case": name, **how, "seconds": seconds, **verdict}, result


def driven_chain(sites: int, anisotropy: float, rate: float, bias: float) -> tm.Lindbladian:
    """Return an XXZ chain whose ends are pumped at rate (1 ± bias)/2, and drained at rate (1 ∓ bias)/2."""
    model = tm.Lindbladian(tm.Chain(sites)).add_coupling("x", "x").add_coupling("y", "y")
    for site, sign in ((0, bias), (sites - 1, -bias)):
        model.add_jump("+", rate * (1 + sign) / 2, sites=[site]).add_jump("-", rate * (1 - sign) / 2, sites=[site])
    return model.add_coupling("z", "z", anisotropy)


def known(quick: bool) -> Rows:
    yield from _slow_mode()
    if not quick:
        row, result = solved("transport_32", common.case("lab/transport_32")[0], "mixed")
        half = [2 / 3, *(29 / 48 - np.arange(15) / 24)]  # Žnidarič's formula
        yield row | {"error": np.abs(tm.profile(result.state, "z") - [*half, *np.negative(half[::-1])]).max()}


def bosons(quick: bool) -> Rows:
    """Driven hard-core bosons on the plane, by two methods."""
    model = tm.Lindbladian(tm.InfinitePlane()).add_field("z", -2.5).add_field("x", 2).add_jump("-")
    model.add_coupling("x", "x", -1 / 8).add_coupling("y", "y", -1 / 8)
    methods: dict[str, Any] = {"cumulants": {"accuracy": 1e-3 if quick else 1e-4}}
    for name, options in (methods if quick else methods | {"infinite": {"bond_dim": 24, "width": 6}}).items():
        row, result = solved(name, model, "-z", method=name, **options)
        n, half_x = tm.magnetization(result.state, "n"), abs(tm.magnetization(result.state, "x")) / 2
        yield row | {"n": n, "half_x": half_x, "error": np.abs(np.subtract((n, half_x), BOSONS)).max()}


def chains(quick: bool) -> Rows:
    """The error is that of the mean current, relative to its size."""
    cases = [(20, 1, 1, 1e-2), (32, 1, 1, 1e-2), (50, 0.5, 2, 2e-3)]
    for sites, anisotropy, rate, accuracy in [(10, 0.5, 2, 3e-2)] if quick else cases:
        model = driven_chain(sites, anisotropy, rate, 1)
        row, result = solved(f"{sites} sites, {anisotropy} zz", model, "mixed", accuracy=accuracy)
        shares = tm.current(result.state, model) / 2 / PROSEN[sites, anisotropy, rate] - 1
        yield row | {"error": abs(shares.mean()), "worst_bond": np.abs(shares).max()}


def diffusion(quick: bool) -> Rows:
    """`current` is the mean of ⟨xy − yx⟩ over the bias."""
    for sites, share in [(6, 0.02)] if quick else [(32, 0.02), (64, 0.02)]:
        model = driven_chain(sites, 1.5, 2, WEAK_BIAS)
        observables = {"j": lambda state, model=model: tm.current(state, model).mean() / 2 / WEAK_BIAS}
        options = {"observables": observables, "relative_accuracy": share, "time_limit": 1800}
        row, result = solved(f"{sites} sites, to {share:.1%}", model, "mixed", **options)
        yield row | {"current": result["j"][-1]}


def tebd(quick: bool) -> Rows:
    """TeNPy and `evolve` on the chain of `diffusion`. Both raise χ in stages, and are told how long each must be."""
    from experiments.benchmarks.tenpy_peers import transport

    sites, stages = (6, [(64, 30.0)]) if quick else (32, [(24, 50.0), (40, 15.0), (64, 15.0), (100, 15.0), (140, 10.0)])
    codes = {"torchmpo": _in_stages(sites, stages), "TeNPy": transport(sites, 1.5, WEAK_BIAS, 0.125, stages)}
    for code, found in codes.items():
        for (bond_dim, _), (seconds, currents) in zip(stages, found, strict=True):
            figures = {"current": currents.mean() / WEAK_BIAS, "spread": np.ptp(currents) / WEAK_BIAS}
            yield {"code": code, "bond_dim": bond_dim, "seconds": seconds, **figures}


def counting(quick: bool) -> Rows:
    """The symmetric exclusion process between a full and an empty reservoir, against Derrida, Douçot and Roche."""
    for sites in [4] if quick else [12, 40]:
        model = tm.Lindbladian(tm.Chain(sites)).add_jump(["-", "+"]).add_jump(["+", "-"])
        model.add_jump("+", sites=[0], count=1).add_jump("-", sites=[sites - 1])
        with warnings.catch_warnings(action="ignore"):
            seconds, found = common.timed(partial(tm.counting_statistics, model, accuracy=1e-2, progress=False))
        mean = 1 / (sites + 1)
        noise = mean - (2 * sites + 1) * mean**2 / 3
        errors = {"current_error": abs(found.current / mean - 1), "error": abs(found.noise / noise - 1)}
        yield {"sites": sites, "seconds": seconds, **errors, "warned": int(not found.verdict.trusted)}


def xyz(quick: bool) -> Rows:
    """Jx = 0.9 and Jz = 1, with unit decay. The plane orders near Jy = 1.04."""
    lattices = [tm.Torus(3, 3), tm.Torus(4, 4), tm.InfinitePlane()]
    for lattice in lattices[: 1 if quick else None]:
        for strength in [1.0] if quick else [1.0, 1.05, 1.1, 1.15, 1.2]:
            model = tm.Lindbladian(lattice).add_jump("-")
            for axis, each in zip("xyz", (0.9, strength, 1.0), strict=True):
                model.add_coupling(axis, axis, each)
            row, result = solved(str(lattice), model, "-z", accuracy=1e-2, time_limit=600 if lattice.is_finite else 60)
            yield row | {"Jy": strength, "converged": int(bool(result.converged)), "mz": result["mz"][-1]}


def _in_stages(sites: int, stages: list[tuple[int, float]]) -> Iterator[tuple[float, np.ndarray]]:
    model, state, spent = driven_chain(sites, 1.5, 2, WEAK_BIAS), "mixed", 0.0
    for bond_dim, duration in stages:
        options = {"bond_dim": bond_dim, "weight": 0.85, "tolerance": 1e-5, "max_step": 0.35}
        seconds, result = common.timed(partial(common.run, model, state, [duration], **options))
        state, spent = result.state, spent + seconds
        yield spent, tm.current(state, model) / 2


def _slow_mode() -> Rows:
    model = tm.Lindbladian(tm.Chain(4)).add_field("z", [2.1, -1.3, 0.4, -2.6]).add_jump("z", 0.1)
    for axis in "xyz":
        model.add_coupling(axis, axis, 0.25)
    row, result = solved("dephased XXZ, 4 sites", model, ["+z", "-z"], bond_dim=16)
    yield row | {"error": np.abs(tm.profile(result.state, "z")).max()}
    # Plain evolution is told in advance how long it takes to come within 1e-3.
    long = common.run(model, ["+z", "-z"], np.arange(0, 3000, 50).tolist(), bond_dim=16)
    end = long.times[np.abs(long.profiles).max(axis=(1, 2)) < 1e-3][0]
    seconds, result = common.timed(partial(common.run, model, ["+z", "-z"], [end], bond_dim=16))
    error = np.abs(result.profiles).max()
    yield {"case": row["case"], "method": f"evolve to {end:g}", "seconds": seconds, "error": error}
