"""Run seeded random cases of every check, and count how they end.

A case passes if it is within twice its accuracy, warned of, or refused by name. The exit status is 1 otherwise.
"""

import collections
import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from experiments import common
from experiments.harness.judge import CHECKS, OUTCOMES, judged

for module in ("dynamics", "stationary", "response", "large", "machines"):
    importlib.import_module(f"experiments.harness.{module}")


def counted(name: str, seeds: range, seconds: float) -> dict[str, Any]:
    """Run one check on one thread, say what went amiss, and return its row of the table."""
    rows: list[dict[str, Any]] = []
    for seed in seeds:
        rows.append(row := common.timed(partial(judged, name, seed))[1])
        if row["outcome"] not in ("right", "near"):
            common.say(f"  {name}, seed {seed}: {row['outcome']}, at {row['ratio']:.2g}. {row['remark'][-700:]}")
        if (spent := sum(each["seconds"] for each in rows)) > seconds:
            break
    counts = collections.Counter(each["outcome"] for each in rows)
    worst = max((each["ratio"] for each in rows if not each["remark"]), default=np.nan)
    common.say(f"{name}: {dict(counts)}, worst {worst:.2g}, {spent:.0f} s")
    return {"check": name, "cases": len(rows), **{each: counts[each] for each in OUTCOMES}, "worst": worst}


def main(arguments: list[str] | None = None) -> int:
    parser = common.parser(__doc__, paper=False)
    parser.add_argument("checks", nargs="*", help="the beginnings of names; by default all")
    parser.add_argument("--cases", type=int, default=200, help="for each check")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--seconds", type=float, default=np.inf, help="after which a check takes no new case")
    parser.add_argument("--processes", type=int, default=1, help="that share the checks")
    flags = parser.parse_args(arguments)
    names = [name for name in CHECKS if name.startswith(tuple(flags.checks or [""]))]
    seeds = range(flags.seed, flags.seed + (1 if flags.size == "quick" else flags.cases))
    work = partial(counted, seeds=seeds, seconds=flags.seconds)
    with ProcessPoolExecutor(flags.processes, multiprocessing.get_context("spawn")) as pool:
        table = list(pool.map(work, names) if flags.processes > 1 else map(work, names))
    common.save(flags.out, "harness", table)
    return int(any(row["wrong"] or row["crashed"] for row in table))


if __name__ == "__main__":
    sys.exit(main())
