"""Modules of the user's own: the shipped ansätze by sampling, their growth with the samples, and NetKet."""

import functools
import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torchmpo as tm
from experiments import common
from experiments.benchmarks import netket_peer
from experiments.benchmarks.netket_peer import Setting

Rows = Iterator[dict[str, Any]]
CASES: dict[str, list[tuple[str, int, dict[str, Any]]]] = {  # the ansatz, its samples and its options
    "square_3x3": [("Jastrow", 5000, {}), ("Convolution", 3000, {}), ("JastrowMPO", 3000, {})],
    "lab/closed_form_torus_6x6": [("Jastrow", 3000, {"reach": 2.3}), ("Convolution", 400, {}), ("JastrowMPO", 600, {})],
}
BOND_DIM, SECONDS = 4, 300  # of the MPO, with and without a Jastrow factor; and for each run
NETKET = [Setting(256, 1, 0.0625, 1e-4, 0.02), Setting(256, 1, 0.025, 1e-6, 0.03), Setting(512, 1, 0.0125, 1e-6, 0.02)]


def _row(result: tm.Result, true: Any) -> dict[str, Any]:
    error = common.largest_error(result.table, true, lambda name: name not in ("purity", "renyi2"))
    return {"reached": result.time, "error": error, "estimate": result.verdict.error_estimate}


def cases(quick: bool) -> Rows:
    """Each to t = 2, or as far as it gets in five minutes."""
    for name, kinds in list(CASES.items())[: 1 if quick else None]:
        model, start, times, _, true = common.case(name)
        times = times[: 2 if quick else 21]
        for kind, samples, shape in kinds[: 1 if quick else None]:
            options = {"samples": 500 if quick else samples, "seed": 0, "time_limit": SECONDS}
            module = getattr(tm.ansatz, kind)(model, start, **shape)
            seconds, result = common.timed(functools.partial(common.run, model, module, times, **options))
            own = {"ansatz": kind, "parameters": result.settings["parameters"], "samples": samples, "seconds": seconds}
            yield {"case": name} | own | _row(result, true)
        seconds, result = common.timed(functools.partial(common.run, model, start, times, bond_dim=BOND_DIM))
        yield {"case": name, "ansatz": "bare MPO", "seconds": seconds} | _row(result, true)


def _ring(sites: int) -> tm.Lindbladian:
    return tm.Lindbladian(tm.Ring(sites)).add_field("x", 0.5).add_coupling("z", "z", 0.3).add_jump("-")


def _one_step(samples: int) -> dict[str, Any]:
    model = _ring(12)
    optimizer = tm.TDVP(tm.ansatz.Convolution(model, "+x"), model, tm.MonteCarlo(samples, seed=0, burn_in=1), step=0.01)
    seconds = common.timed(optimizer.step)[0]
    return {"samples": samples, "seconds": seconds, "peak_GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def scaling(quick: bool) -> Rows:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        yield from pool.map(_one_step, [100] if quick else [10**4, 10**5])


def netket(quick: bool) -> Rows:
    """A ring of 8 to t = 1. The error is that of the magnetisations."""
    model, times = _ring(8), [0, 0.25, 0.5, 0.75, 1][: 2 if quick else None]
    exact = common.run(model, "+x", times, method="dense", accuracy=1e-6)
    true = {name: exact[name] for name in ("mx", "my", "mz")}
    ours = [("Jastrow", 256), ("Jastrow", 1024), ("Convolution", 256), ("Convolution", 1024)]
    for kind, samples in ours[: 1 if quick else None]:
        module = getattr(tm.ansatz, kind)(model, "+x")
        seconds, result = common.timed(functools.partial(common.run, model, module, times, samples=samples, seed=0))
        own = {"code": f"torchmpo, {kind}", "samples": samples, "parameters": result.settings["parameters"]}
        yield own | {"seconds": seconds, "error": common.largest_error(result.table, true)}
    for setting in [] if quick else NETKET:
        table = common.timed(functools.partial(netket_peer.evolve, 8, 0.3, times, setting))[1]
        own = {"code": f"NetKet, step {setting.step}, shift {setting.shift}", "samples": setting.samples}
        own |= {name: table[name][0] for name in ("parameters", "seconds")}
        yield own | {"error": common.largest_error(table, true)}
    if not quick:
        yield from _evaluations(model, NETKET[-1]._replace(samples=1024))


def _evaluations(model: tm.Lindbladian, setting: Setting, repeats: int = 10) -> Rows:
    """One S and f on samples that are drawn already. The channels give the two networks about as many parameters."""
    network = tm.ansatz.Convolution(model, "+x", channels=15)
    network.kernel.data += setting.scale  # so that every gate sees its neighbours
    drawn = tm.draw_configurations(network, model, setting.samples, seed=0)
    seconds, found = common.timed(lambda: [tm.metric_and_force(network, model, drawn)[1] for _ in range(repeats)])
    theirs = common.timed(functools.partial(netket_peer.evaluation, 8, 0.3, setting, repeats))[1]
    for code, (each, count) in {"torchmpo": (seconds / repeats, len(found[0])), "NetKet": theirs}.items():
        yield {"code": f"{code}, one S and f", "samples": setting.samples, "parameters": count, "seconds": each}
