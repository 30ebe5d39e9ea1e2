"""Modules of the user's own: the shipped ansätze by sampling, their growth with the samples, and NetKet."""

import functools
import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torchmpo as tm
from experiments import common

Rows = Iterator[dict[str, Any]]
SAMPLES = {
    "square_3x3": {"Jastrow": 5000, "Convolution": 1000, "JastrowMPO": 500},
    "lab/closed_form_torus_6x6": {"Jastrow": 2000, "Convolution": 48, "JastrowMPO": 16},
}
BOND_DIM, SECONDS = 4, 300  # of the MPO, with and without a Jastrow factor; and for each run
NETKET = [(1024, 1, 0.05, 1e-4), (1024, 1, 0.025, 1e-6), (2048, 2, 0.025, 1e-6)]  # samples, density, step, shift


def _row(result: tm.Result, true: Any) -> dict[str, Any]:
    error = common.largest_error(result.table, true, lambda name: name not in ("purity", "renyi2"))
    return {"reached": result.time, "error": error, "estimate": result.verdict.error_estimate}


def cases(quick: bool) -> Rows:
    """Each to t = 2, or as far as it gets in five minutes."""
    for name, kinds in list(SAMPLES.items())[: 1 if quick else None]:
        model, start, times, _, true = common.case(name)
        times = times[: 2 if quick else 21]
        for kind, samples in list(kinds.items())[: 1 if quick else None]:
            options = {"samples": 500 if quick else samples, "seed": 0, "time_limit": SECONDS}
            module = getattr(tm.ansatz, kind)(model, start)
            seconds, result = common.timed(functools.partial(common.run, model, module, times, **options))
            yield {"case": name, "ansatz": kind, "samples": samples, "seconds": seconds} | _row(result, true)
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
    for kind, samples in [("Jastrow", 256)] if quick else [("Jastrow", 256), ("Jastrow", 1024), ("Convolution", 256)]:
        module = getattr(tm.ansatz, kind)(model, "+x")
        seconds, result = common.timed(functools.partial(common.run, model, module, times, samples=samples, seed=0))
        own = {"code": f"torchmpo, {kind}", "samples": samples, "parameters": result.settings["parameters"]}
        yield own | {"seconds": seconds, "error": common.largest_error(result.table, true)}
    for setting in [] if quick else NETKET:
        from experiments.benchmarks import netket_peer

        table = common.timed(functools.partial(netket_peer.evolve, 8, 0.3, times, *setting))[1]
        own = {"code": "NetKet, step {2}, shift {3}".format(*setting), "samples": setting[0]}
        own |= {name: table[name][0] for name in ("parameters", "seconds", "evaluations")}
        yield own | {"error": common.largest_error(table, true)}
