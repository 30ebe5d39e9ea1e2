"""Time and memory, as ratios within one run. Run nothing else meanwhile. Import time is not counted.

lab: the models of experiments, with defaults. release: the same beside the last release. ladder, array-search: an
accuracy beside the cheapest fixed bond dimension.
response: correlations, shots and gradients beside plain evolution.
kets, noisy-shots: beside emu-mps. trajectories: their cost and variance. arrays: 7 x 7 and 10 x 10. choice: an MPO or
trajectories. braket: beside Braket's simulator. cycles: a limit cycle beside plain evolution. gates: beside steps.
steppers: splitting beside Runge-Kutta. lab-peers: beside QuTiP, TeNPy and Pauli propagation. open-scaling: ten times
the sites of a chain, and the memory of 8 x 8. frontier: the 5 x 5 Rydberg sweep as χ rises.
peers: error against time, beside QuTiP and TeNPy, on one thread. phases: one evaluation of S and f, and the paper's
cost. scaling: ten times the sites or samples, and peak memory. ranks: two processes against one.
estimators: Monte Carlo beside contraction.
cumulants-cases, -limit, -hand-over: the reference cases, ten minutes on one, and models that are too strong.
cumulants-scaling, -twin, -pauli: up to 32 x 32, the compiled loops, and Pauli propagation.
modules-cases, -scaling, -netket: the shipped ansätze, ten times the samples, and NetKet.
steady-known, -chains, -diffusion, -tebd: steady states with known values, chains between two baths, and TeNPy on one.
steady-counting, -xyz: the noise of the exclusion process, and the XYZ model across its transition.
cores: two against one. lists: a batch beside a loop, QuTiP and dynamiqs. launches: the kernels and waits of a GPU.
small: three atoms beside Braket and Pulser. default: beside each named method. noisy-array: an hour on 7 x 7.
kinds-exact, -padded: cavities, thermal states and fermions against exact solutions, and a cavity beside padded spins.
"""

import os
import platform
from collections.abc import Callable
from typing import Any

import torch

from experiments import common
from experiments.benchmarks import (
    cumulants,
    estimators,
    kinds,
    lab,
    ladder,
    machines,
    modules,
    peers,
    phases,
    release,
    response,
    scaling,
    steady,
    whole_machine,
)

CUMULANTS = ("cases", "limit", "hand_over", "scaling", "twin", "pauli")
STEADY = ("known", "chains", "diffusion", "tebd", "counting", "xyz")
WHOLE_MACHINE = ("cores", "lists", "launches", "small", "default", "noisy_array")
MACHINES = ("kets", "trajectories", "arrays", "choice", "noisy_shots", "braket", "cycles", "gates")


def _table(rows: Callable[[bool], Any]) -> Callable[[bool], tuple[list[dict[str, Any]], Any]]:
    def study(quick: bool) -> tuple[list[dict[str, Any]], Any]:
        lab.warm_up()
        return common.listed(rows(quick)), None

    return study


STUDIES: dict[str, Callable[[bool], tuple[list[dict[str, Any]], Any]]] = {
    "lab": lab.defaults,
    "release": release.study,
    "array-search": ladder.arrays,
    "ladder": ladder.study,
    "response": response.study,
    **{name.replace("_", "-"): _table(getattr(machines, name)) for name in MACHINES},
    **{f"cumulants-{name.replace('_', '-')}": _table(getattr(cumulants, name)) for name in CUMULANTS},
    **{f"steady-{name}": _table(getattr(steady, name)) for name in STEADY},
    **{name.replace("_", "-"): _table(getattr(whole_machine, name)) for name in WHOLE_MACHINE},
    **{f"kinds-{name}": _table(getattr(kinds, name)) for name in ("exact", "padded")},
    "steppers": lab.steppers,
    **{f"modules-{name}": _table(getattr(modules, name)) for name in ("cases", "scaling", "netket")},
    "lab-peers": lab.peers,
    "open-scaling": scaling.open_chains,
    "frontier": lab.frontier,
    "peers": peers.study,
    "estimators": estimators.study,
    "phases": phases.study,
    "scaling": scaling.study,
    "ranks": scaling.ranks,
}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, __file__, paper=False)
    parser.add_argument("--only", choices=STUDIES)
    flags = parser.parse_args(arguments)
    print(f"{platform.machine()}, {os.cpu_count()} cores, PyTorch {torch.__version__}")
    for name in [flags.only] if flags.only else STUDIES:
        rows, figure = STUDIES[name](flags.size == "quick")
        common.save(flags.out, f"benchmark_{name.replace('-', '_')}", rows, figure)


if __name__ == "__main__":
    main()
