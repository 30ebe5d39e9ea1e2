"""Time and memory, as ratios within one run. Run nothing else meanwhile. Import time is not counted.

peers: error against time, beside QuTiP and TeNPy, on one thread. phases: one evaluation of S and f, and the paper's
cost. scaling: ten times the sites or samples, and peak memory. ranks: two processes against one.
"""

import os
import platform

import torch

from experiments import common
from experiments.benchmarks import peers, phases, scaling

STUDIES = {"peers": peers.study, "phases": phases.study, "scaling": scaling.study, "ranks": scaling.ranks}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, paper=False)
    parser.add_argument("--only", choices=STUDIES)
    flags = parser.parse_args(arguments)
    print(f"{platform.machine()}, {os.cpu_count()} cores, PyTorch {torch.__version__}")
    for name in [flags.only] if flags.only else STUDIES:
        rows, figure = STUDIES[name](flags.size == "quick")
        common.save(flags.out, f"benchmark_{name}", rows, figure)


if __name__ == "__main__":
    main()
