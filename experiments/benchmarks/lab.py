"""The models of experiments, in tests/cases/lab: splitting beside Runge-Kutta and beside other codes."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from experiments import common, drawing

Rows = list[dict[str, Any]]
STEPPER_CASES = ("superradiance_10", "rydberg_sweep_9", "rydberg_3x3", "ions_10", "transport_32", "open_200")


def warm_up() -> None:
    """Load the compiled loops in both precisions, and keep to one thread."""
    torch.set_num_threads(1)
    common.run_case("lab/superradiance_10")


def measured(name: str, method: str, run: Callable[[], drawing.Table]) -> dict[str, Any]:
    """Time one method on one thread. A peer is timed without the building of its operators."""
    seconds, table = common.timed(run)
    seconds = float(table["seconds"][0]) if "seconds" in table else seconds
    error = common.largest_error(table, common.case(f"lab/{name}")[-1])
    common.say(row := {"case": name, "method": method, "seconds": seconds, "error": error})
    return row


def ours(name: str, quick: bool, **options: Any) -> drawing.Table:
    return common.with_sites(common.run_case(f"lab/{name}", 2 if quick else None, **options))


def defaults(quick: bool) -> tuple[Rows, None]:
    """Every case that has true values, at its own bond dimension."""

    def row(name: str) -> dict[str, Any]:
        seconds, result = common.timed(partial(common.run_case, f"lab/{name}", 2 if quick else None))
        error = common.largest_error(common.with_sites(result), common.case(f"lab/{name}")[-1])
        figures = {"error": error, "error_estimate": result.verdict.error_estimate, "seconds": seconds}
        return {"case": name, "bond_dim": result.state.bond_dim, "steps": result.steps, **figures}

    warm_up()
    names = ["hopping_ring_20"] if quick else sorted(path.stem for path in common.CASES.glob("lab/*.csv"))
    return common.listed(map(row, names)), None


def steppers(quick: bool) -> tuple[Rows, None]:
    rows = []
    warm_up()
    for name in STEPPER_CASES[:1] if quick else STEPPER_CASES:
        small = {"bond_dim": 12} if quick else {}
        pair = [
            measured(name, each, partial(ours, name, quick, integrator=each, **small)) for each in ("splitting", "rk45")
        ]
        rows += [row | {"slower": row["seconds"] / pair[0]["seconds"]} for row in pair]
    common.say(f"Geometric mean: {math.prod(row['slower'] for row in rows) ** (2 / len(rows)):.1f} times as fast.")
    return rows, None


def peer_runs(quick: bool) -> Iterator[tuple[str, str, Callable[[], drawing.Table]]]:
    for name in STEPPER_CASES[: 1 if quick else 4]:
        model, start, times, _, _ = common.case(f"lab/{name}")
        if not quick:
            yield (
                name,
                "QuTiP, tsit5, rtol 1e-3",
                partial(common.exact_sites, model, start, times, rtol=1e-3, atol=1e-6),
            )
        yield name, "torchmpo", partial(ours, name, quick)
    if quick:
        return
    from experiments.benchmarks import pauli_peer, tenpy_peers

    for name in ("square_4x4", "closed_form_torus_6x6"):
        for cutoff in (1e-4, 1e-5):
            yield name, f"Pauli propagation, cutoff {cutoff:g}", partial(pauli_peer.evolve, name, cutoff)
        for bond_dim in (16, 32):
            yield name, f"torchmpo, χ = {bond_dim}", partial(ours, name, quick, bond_dim=bond_dim)
    distances, times = np.arange(1.0, 101), common.case("lab/open_200")[2]
    couplings = {"z": tenpy_peers.exponentials(0.5 / distances**3 - 1 / distances**6, 4)}
    yield "open_200", "torchmpo", partial(ours, "open_200", quick)
    run = partial(tenpy_peers.evolve, "tdvp", 200, ("x", 0.5), couplings, "-y", times, 16, 0.1, averaged=True)
    yield "open_200", "TeNPy, two-site TDVP, χ = 16, dt 0.1", run


def peers(quick: bool) -> tuple[Rows, None]:
    warm_up()
    return [measured(*entry) for entry in peer_runs(quick)], None


def frontier(quick: bool) -> tuple[Rows, Any]:
    """How the 5 x 5 Rydberg sweep moves with χ. It has no true values, but it has the symmetries of the square."""
    rows: Rows = []
    figure, ((axis,),) = drawing.panels(1, 1)
    earlier = None
    for bond_dim in (4, 6) if quick else (32, 64, 128, 256):
        seconds, result = common.timed(
            partial(common.run_case, "lab/rydberg_5x5", 2 if quick else None, bond_dim=bond_dim)
        )
        z = result.profiles[:, :, 2].reshape(-1, 5, 5)
        asymmetry = max(np.abs(z - image).max() for image in (z[:, ::-1], z[:, :, ::-1], z.swapaxes(1, 2)))
        figures = {"error_estimate": result.verdict.error_estimate, "asymmetry": asymmetry, "centre": z[-1, 2, 2]}
        moved = {"from_previous": math.nan if earlier is None else np.abs(z - earlier).max()}
        common.say(row := {"bond_dim": bond_dim, "seconds": seconds, **figures, **moved})
        rows.append(row)
        axis.plot(
            result.times, (z * (-1) ** np.add.outer(range(5), range(5))).mean(axis=(1, 2)), label=f"χ = {bond_dim}"
        )
        earlier = z
    axis.set(xlabel="$t$ (µs)", ylabel="staggered order")
    drawing.head(axis)
    return rows, figure
