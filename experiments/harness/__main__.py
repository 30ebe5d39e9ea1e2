"""Run seeded random cases of every check, and count how they end.

A case passes if it is within twice its accuracy, warned of, or refused by name. The exit status is 1 otherwise.
"""

import collections
import importlib
import sys
from typing import Any

import numpy as np

from experiments import common
from experiments.harness.judge import CHECKS, OUTCOMES, judged

for module in ("dynamics", "stationary", "response", "large", "machines"):
    importlib.import_module(f"experiments.harness.{module}")


def main(arguments: list[str] | None = None) -> int:
    parser = common.parser(__doc__, paper=False)
    parser.add_argument("checks", nargs="*", help="the beginnings of names; by default all")
    parser.add_argument("--cases", type=int, default=200, help="for each check")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--seconds", type=float, default=np.inf, help="after which a check takes no new case")
    flags = parser.parse_args(arguments)
    table: list[dict[str, Any]] = []
    for name in (name for name in CHECKS if name.startswith(tuple(flags.checks or [""]))):
        rows: list[dict[str, Any]] = []
        for seed in range(flags.seed, flags.seed + (1 if flags.size == "quick" else flags.cases)):
            rows.append(row := judged(name, seed))
            if row["outcome"] not in ("right", "near"):
                common.say(f"  {name}, seed {seed}: {row['outcome']}, at {row['ratio']:.2g}. {row['remark'][-700:]}")
            if sum(each["seconds"] for each in rows) > flags.seconds:
                break
        counts = collections.Counter(each["outcome"] for each in rows)
        worst = max((each["ratio"] for each in rows if not each["remark"]), default=np.nan)
        table.append({"check": name, "cases": len(rows), **{each: counts[each] for each in OUTCOMES}, "worst": worst})
        common.say(f"{name}: {dict(counts)}, worst {worst:.2g}, {sum(each['seconds'] for each in rows):.0f} s")
    common.save(flags.out, "harness", table)
    return int(any(row["wrong"] or row["crashed"] for row in table))


if __name__ == "__main__":
    sys.exit(main())
