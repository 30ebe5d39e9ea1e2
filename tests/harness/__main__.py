"""Run seeded random cases of every check, and count how they end.

A case passes if it is within twice its accuracy, warned of, or refused by name. The exit status is 1 otherwise.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from tests.harness.judge import CHECKS
from tests.harness.tally import counted
from torchmpo.files.storage import csv_lines


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help="the beginnings of names; by default all")
    parser.add_argument("--skip", nargs="+", default=[], help="the beginnings of names to leave out")
    parser.add_argument("--cases", type=int, default=200, help="for each check")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--seconds", type=float, default=np.inf, help="after which a check takes no new case")
    parser.add_argument("--processes", type=int, default=1, help="that share the checks")
    parser.add_argument("--out", type=Path, help="a CSV file, with a row for each check")
    flags = parser.parse_args(arguments)
    names = [name for name in CHECKS if name.startswith(tuple(flags.checks or [""]))]
    names = [name for name in names if not name.startswith(tuple(flags.skip))]
    if not names:
        parser.error("no check has such a name")
    seeds = range(flags.seed, flags.seed + flags.cases)
    work = partial(counted, seeds=seeds, seconds=flags.seconds)
    with ProcessPoolExecutor(flags.processes, multiprocessing.get_context("spawn")) as pool:
        table = list(pool.map(work, names) if flags.processes > 1 else map(work, names))
    if flags.out:
        flags.out.write_bytes(csv_lines([list(table[0]), *(list(row.values()) for row in table)]))
    return int(any(row["wrong"] or row["crashed"] for row in table))


if __name__ == "__main__":
    sys.exit(main())
