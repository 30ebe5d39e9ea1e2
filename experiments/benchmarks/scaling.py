"""How time and peak memory grow. Each job runs in a process of its own: this module, with the job as JSON."""

import json
import math
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import torchmpo as tm
from experiments import common
from experiments.benchmarks import lab, response
from experiments.benchmarks.phases import evaluation, typical_state

TORCHRUN = [
    "-m",
    "torch.distributed.run",
    "--nproc-per-node=2",
    "--rdzv-backend=c10d",
    "--rdzv-endpoint=127.0.0.1:0",
    "--local-addr=127.0.0.1",
]
LAUNCHERS = {
    "alone": [sys.executable],
    "torchrun": [sys.executable, *TORCHRUN],
    "mpiexec": [str(Path(sys.executable).with_name("mpiexec")), "-n", "2", sys.executable],
}
JOBS: list[dict[str, Any]] = [
    {"kind": "evaluation", "sites": 200, "bond_dim": 10, "samples": 5000},
    {"kind": "evaluation", "sites": 2000, "bond_dim": 10, "samples": 5000},
    {"kind": "evaluation", "sites": 200, "bond_dim": 10, "samples": 50_000},
    {"kind": "evaluation", "sites": 200, "bond_dim": 20, "samples": 100_000},
    *({"kind": "run", "sites": sites, "bond_dim": 10, "t_end": 2} for sites in (200, 2000, 10_000)),
    *({"kind": "closed form", "sites": 200, "bond_dim": bond_dim, "t_end": 2} for bond_dim in (24, 64)),
]


NETWORK = {"kind": "network", "sites": 16, "bond_dim": 0, "samples": 16_000, "t_end": 0.06, "steps": 2}


def perform(
    kind: str, sites: int, bond_dim: int, samples: int = 0, t_end: float = 0, steps: int = 0
) -> dict[str, float]:
    """Do one job here, and return its figures."""
    if kind == "evaluation":
        figures = {
            "seconds": evaluation(*typical_state(sites, bond_dim), samples, 3 if bond_dim < 20 else 1)["seconds"]
        }
    elif kind in ("chain", "patch"):
        lab.warm_up()
        side, before = math.isqrt(sites), (peak_memory(), time.process_time())
        if kind == "chain":
            result = common.run(tm.models.competing_ising(tm.Chain(sites)), "-y", [0, t_end], bond_dim=bond_dim)
        else:
            result = common.run_case(f"lab/closed_form_{side}x{side}", 1 + round(10 * t_end), bond_dim=bond_dim)
        figures = {"seconds": result.solve_seconds, "processor_seconds": time.process_time() - before[1]}
        figures |= {"steps": result.steps, "mx": float(result["mx"][-1]), "added_GB": peak_memory() - before[0]}
    elif kind == "trajectories":
        model = tm.models.rydberg_array(tm.Chain(sites), rabi=4.0, detuning=1.0, c6=8.0, decay=0.1, dephasing=0.3)
        for count in (2, samples):  # the first loads parts of PyTorch
            started = time.monotonic()
            tm.trajectories(model, "-z", [t_end], trajectories=count, bond_dim=bond_dim, seed=0, progress=False)
        figures = {"seconds": time.monotonic() - started}
    elif kind == "network":
        model = tm.Lindbladian(tm.Ring(sites)).add_field("x", 0.5).add_coupling("z", "z", 0.3).add_jump("-")
        for count in (16, samples):
            network = tm.ansatz.Convolution(model, "+x")
            result = common.run(model, network, [t_end], samples=count, seed=0, step=t_end / steps)
        figures = {"seconds": result.solve_seconds}
    elif kind == "gradient":
        figures = {"seconds": response.gradient_run(sites, bond_dim, 1, t_end, step=t_end / steps)[1]}
    else:
        model, start, times, _, true = common.case(
            "closed_form_200" if kind == "closed form" else "competing_ising_200"
        )
        model = model if kind == "closed form" else tm.models.competing_ising(tm.Ring(sites))
        options = {"estimator": "monte-carlo", "samples": samples} if samples else {"estimator": "contraction"}
        common.run(model, start, [1e-4], bond_dim=2, device="cpu", **options)  # loads and compiles
        result = common.run(model, start, [t for t in times if t <= t_end], bond_dim=bond_dim, device="cpu", **options)
        figures = {
            "seconds": result.solve_seconds,
            "steps": result.steps,
            "error": common.largest_error(result.table, true),
        }
    return {**figures, "peak_GB": peak_memory()}


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def launched(job: dict[str, Any], launcher: list[str] | None = None, **environment: str) -> dict[str, Any]:
    line = [*(launcher or LAUNCHERS["alone"]), "-m", __spec__.name, json.dumps(job)]
    done = subprocess.run(line, env=os.environ | environment, cwd=common.ROOT, stdout=subprocess.PIPE, check=True)
    row = job | json.loads(done.stdout.splitlines()[-1])
    common.say(row)
    return row


def study(quick: bool) -> tuple[list[dict[str, Any]], None]:
    jobs = [{"kind": "closed form", "sites": 200, "bond_dim": 4, "t_end": 0.1}] if quick else JOBS
    return [launched(job) for job in jobs], None


def open_chains(quick: bool) -> tuple[list[dict[str, Any]], None]:
    jobs: list[dict[str, Any]] = [{"kind": "chain", "sites": sites, "bond_dim": 10, "t_end": 2} for sites in (50, 500)]
    jobs.append({"kind": "patch", "sites": 64, "bond_dim": 128, "t_end": 0.2})
    jobs += [{"kind": "gradient", "sites": 20, "bond_dim": 16, "t_end": 2, "steps": steps} for steps in (50, 500)]
    return [launched(job, OMP_NUM_THREADS="1") for job in ([jobs[0] | {"t_end": 0.1}] if quick else jobs)], None


def ranks(quick: bool) -> tuple[list[dict[str, Any]], None]:
    sampled = {"kind": "run", "sites": 200, "bond_dim": 10, "samples": 5000, "t_end": 0.1}
    split = {"kind": "trajectories", "sites": 12, "bond_dim": 32, "samples": 2000, "t_end": 1.0}
    jobs = [sampled | {"bond_dim": 3, "samples": 100}] if quick else [sampled, split, NETWORK]
    groups = [{name: launched(job, each, OMP_NUM_THREADS="1") for name, each in LAUNCHERS.items()} for job in jobs]

    rows = (
        {"launcher": name, **row, "faster": group["alone"]["seconds"] / row["seconds"]}
        for group in groups
        for name, row in group.items()
    )
    return common.listed(rows), None


if __name__ == "__main__":
    common.say(json.dumps(perform(**json.loads(sys.argv[1]))))
