"""Steady states with known values: driven hard-core bosons, diffusive and ballistic transport, and a slow mode."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common

Rows = Iterator[dict[str, Any]]
BOSONS = {4: (0.09536, 0.27678), 8: (0.09548, 0.27670)}  # n and |⟨x⟩|/2; for 8 x 8, those of the infinite lattice
PROSEN = {10: 0.35118911, 50: 0.35078106}


def solved(name: str, model: tm.Lindbladian, start: Any, **options: Any) -> tuple[dict[str, Any], tm.PeriodicMPO]:
    seconds, result = common.timed(partial(common.run, model, start, None, **options))
    verdict = {"error_estimate": result.verdict.error_estimate, "warned": int(not result.verdict.trusted)}
    how = {"method": result.settings["steady_method"], "bond_dim": result.state.bond_dim, "seconds": seconds}
    return {"case": name, **how, **verdict}, result.state


def slow_mode() -> Rows:
    model = tm.Lindbladian(tm.Chain(4)).add_field("z", [2.1, -1.3, 0.4, -2.6]).add_jump("z", 0.1)
    for axis in "xyz":
        model.add_coupling(axis, axis, 0.25)
    common.run(model, ["+z", "-z"], [1], bond_dim=16)  # loads the compiled loops
    row, state = solved("dephased XXZ, 4 sites", model, ["+z", "-z"], bond_dim=16)
    yield row | {"error": np.abs(tm.profile(state, "z")).max()}
    # Plain evolution is told in advance how long it takes to come within 1e-3.
    long = common.run(model, ["+z", "-z"], np.arange(0, 3000, 50).tolist(), bond_dim=16)
    end = long.times[np.abs(long.profiles).max(axis=(1, 2)) < 1e-3][0]
    seconds, result = common.timed(partial(common.run, model, ["+z", "-z"], [end], bond_dim=16))
    yield {
        "case": row["case"],
        "method": f"evolve to {end:g}",
        "seconds": seconds,
        "error": np.abs(result.profiles).max(),
    }


def bosons(side: int, **options: Any) -> dict[str, Any]:
    model = tm.Lindbladian(tm.Torus(side, side)).add_field("z", -2.5).add_field("x", 2).add_jump("-")
    model.add_coupling("x", "x", -1 / 8).add_coupling("y", "y", -1 / 8)
    row, state = solved(f"bosons, {side} x {side}", model, "-z", **options)
    found = tm.magnetization(state, "n"), abs(tm.magnetization(state, "x")) / 2
    return row | {"error": np.abs(np.subtract(found, BOSONS[side])).max()}


def diffusion() -> dict[str, Any]:
    row, state = solved("transport_32", common.case("lab/transport_32")[0], "mixed")
    half = [2 / 3, *(29 / 48 - np.arange(15) / 24)]  # Žnidarič's formula
    return row | {"error": np.abs(tm.profile(state, "z") - [*half, *np.negative(half[::-1])]).max()}


def ballistic(sites: int, **options: Any) -> dict[str, Any]:
    model = tm.Lindbladian(tm.Chain(sites)).add_coupling("x", "x").add_coupling("y", "y").add_coupling("z", "z", 0.5)
    model.add_jump("+", 2, sites=[0]).add_jump("-", 2, sites=[sites - 1])
    row, state = solved(f"Prosen's chain, {sites} sites", model, "mixed", **options)
    currents = [
        tm.expectation(state, [(0.5, {i: "x", i + 1: "y"}), (-0.5, {i: "y", i + 1: "x"})]) for i in range(sites - 1)
    ]
    return row | {"error": np.abs(np.abs(currents) - PROSEN[sites]).max()}


def rows(quick: bool) -> Rows:
    yield bosons(4, **{"bond_dim": 6, "unit_cell": 16} if quick else {"accuracy": 3e-4})
    if not quick:
        yield from slow_mode()
        yield diffusion()
        yield ballistic(10, bond_dim=64, t_end=40)
        yield bosons(8, bond_dim=24, unit_cell=64)
        yield ballistic(50, bond_dim=16, t_end=40)


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__, paper=False).parse_args(arguments)
    common.save(flags.out, "steady_states", common.listed(rows(flags.size == "quick")))


if __name__ == "__main__":
    main()
