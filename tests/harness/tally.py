"""Enters every check, and counts how the cases of one end."""

import collections
import importlib
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tests.harness.judge import OUTCOMES, judged

for module in (
    "dynamics",
    "kinds",
    "stationary",
    "slow_modes",
    "response",
    "large",
    "families",
    "returns",
    "cumulants",
    "modules",
    "machines",
    "batches",
):
    importlib.import_module(f"tests.harness.{module}")


def counted(name: str, seeds: range, seconds: float) -> dict[str, Any]:
    """Run one check on one thread, say what went amiss, and return its row of the table."""
    rows: list[dict[str, Any]] = []
    for seed in seeds:
        with threadpool_limits(1):
            rows.append(row := judged(name, seed))
        if row["outcome"] not in ("right", "near"):
            print(f"  {name}, seed {seed}: {row['outcome']}, at {row['ratio']:.2g}. {row['remark'][-700:]}", flush=True)
        if (spent := sum(each["seconds"] for each in rows)) > seconds:
            break
    counts = collections.Counter(each["outcome"] for each in rows)
    worst = max((each["ratio"] for each in rows if not each["remark"]), default=np.nan)
    sizes = [each["sites"] for each in rows if not np.isnan(each["sites"])] or [np.nan]
    sites = {"fewest sites": min(sizes), "most sites": max(sizes)}
    print(f"{name}: {dict(counts)}, worst {worst:.2g}, {min(sizes)} to {max(sizes)} sites, {spent:.0f} s", flush=True)
    outcomes = {each: counts[each] for each in OUTCOMES}
    return {"check": name, "first seed": seeds[0], "cases": len(rows), **sites, **outcomes, "worst": f"{worst:.2g}"}
