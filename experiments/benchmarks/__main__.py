"""Time and memory, as ratios within one run. Run nothing else meanwhile. Import time is not counted.

Studies that docs/benchmarks.md does not show are for work on the code.

headlines           the errors of the README, on other threads and BLAS kernels
choice, default     each method on each kind of problem; the default beside the fastest, on random problems
lab, lab-peers      the models of experiments; beside QuTiP, TeNPy and Pauli propagation
release             the same beside version 0.3.0, to catch a loss of speed
peers               a ring's error against time, beside QuTiP and TeNPy
ladder              an accuracy beside the cheapest fixed bond dimension; array-search does it in 2D
kets, noisy-shots   beside emu-mps
trajectories        their cost and variance
arrays              ramps of 7 x 7 and 10 x 10; noisy-array takes an hour on 7 x 7; frontier raises χ on 5 x 5
braket, small       beside the simulators of Braket and Pulser
cumulants-NAME      cases, limit, hand-over, scaling, twin (the compiled loops), pauli (Pauli propagation)
modules-NAME        cases, scaling, netket
steady-NAME         known, bosons, chains (Prosen's), diffusion, tebd (TeNPy), counting, xyz
kinds-NAME          exact (cavities, thermal states, fermions), padded (a cavity beside padded spins)
lists, cores, ranks a batch beside a loop; two cores and two processes beside one
launches            the kernels and waits that a GPU would be given
response, cycles, gates   correlations, shots, gradients, limit cycles and gates, beside plain evolution
steppers, estimators      splitting beside Runge-Kutta; Monte Carlo beside contraction
phases, scaling, open-scaling   the cost of S and f; ten times the sites or samples, and the peak memory
"""

import os
import platform
from collections.abc import Callable
from typing import Any

import torch

from experiments import common
from experiments.benchmarks import (
    choice,
    cumulants,
    estimators,
    headlines,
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
STEADY = ("known", "bosons", "chains", "diffusion", "tebd", "counting", "xyz")
WHOLE_MACHINE = ("cores", "lists", "launches", "small", "default", "noisy_array")
MACHINES = ("kets", "trajectories", "arrays", "noisy_shots", "braket", "cycles", "gates")


def _table(rows: Callable[[bool], Any]) -> Callable[[bool], tuple[list[dict[str, Any]], Any]]:
    def study(quick: bool) -> tuple[list[dict[str, Any]], Any]:
        lab.warm_up()
        return common.listed(rows(quick)), None

    return study


STUDIES: dict[str, Callable[[bool], tuple[list[dict[str, Any]], Any]]] = {
    "lab": lab.defaults,
    "release": release.study,
    "headlines": _table(headlines.study),
    "choice": _table(choice.study),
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
