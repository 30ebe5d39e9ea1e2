"""The errors that the README quotes, on one thread and two, and with two sets of BLAS kernels."""

import itertools
import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from experiments import common
from experiments.benchmarks import machines

CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "ring by default": ("competing_ising_200", {"accuracy": 1e-3}),
    "ring by contraction": ("competing_ising_200", {}),
    "dipolar plane": ("infinite/dipolar_plane", {"accuracy": 1e-3}),
    "20 x 20": ("large/closed_form_20x20", {"accuracy": 3e-3}),
}


def errors(quick: bool) -> dict[str, Any]:
    """Return the error of each case in this process."""
    found = {}
    for label, (name, options) in list(CASES.items())[: 1 if quick else None]:
        result = common.run_case(name, 2 if quick else None, **options)
        found[label] = common.largest_error(result.table, common.case(name)[-1])
    if not quick:
        rough, fine = (machines.ramped(machines.sweep(4, 4), accuracy=each) for each in (2e-2, 3e-5))
        found["4 x 4 ramp"] = float(np.abs(rough - fine).max())
    blas: dict[str, Any] = next((each for each in threadpool_info() if "architecture" in each), {})
    return {"kernels": blas.get("architecture", ""), "threads": blas.get("num_threads", ""), **found}


def study(quick: bool) -> Iterator[dict[str, Any]]:
    """OpenBLAS reads its settings once, so each row is a process of its own."""
    plain = {name: value for name, value in os.environ.items() if name != "OPENBLAS_CORETYPE"}
    kernels = [{}, *[{"OPENBLAS_CORETYPE": "Haswell"}] * (platform.machine() in ("x86_64", "AMD64"))]
    for chosen, threads in list(itertools.product(kernels, "12"))[-1 if quick else 0 :]:
        own = plain | chosen | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), threads)
        line = [sys.executable, "-m", __name__, *["quick"] * quick]
        printed = subprocess.run(line, env=own, cwd=common.ROOT, check=True, stdout=subprocess.PIPE).stdout
        yield json.loads(printed.splitlines()[-1])


if __name__ == "__main__":
    print(json.dumps(errors("quick" in sys.argv)))
