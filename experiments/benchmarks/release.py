"""The cases of `lab` beside an earlier release, which is unpacked from the history of this clone."""

import csv
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from experiments import common

RELEASE = "63f25ba"  # version 0.3.0
COMPILE = "from experiments import common; common.run_case('lab/ions_10')"  # it takes both precisions


def unpack(folder: str) -> None:
    archive = Path(folder, "release.tar")
    subprocess.run(["git", "archive", "--output", archive, RELEASE], cwd=common.ROOT, check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")


def side_by_side(commands: dict[str | Path, list[str]]) -> None:
    """Run Python in each source tree, all at once and on one core."""
    processes = [
        subprocess.Popen([sys.executable, *line], cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)})
        for tree, line in commands.items()
    ]
    for each in processes if hasattr(os, "sched_setaffinity") else ():
        os.sched_setaffinity(each.pid, {min(os.sched_getaffinity(0))})
    for each in processes:
        if each.wait():
            raise subprocess.CalledProcessError(each.returncode, each.args)


def study(quick: bool) -> tuple[list[dict[str, Any]], None]:
    """The two take turns on one core, so that a change in the machine's speed meets both. Only the ratio counts."""
    with tempfile.TemporaryDirectory() as now, tempfile.TemporaryDirectory() as then:
        unpack(then)
        side_by_side(dict.fromkeys([common.ROOT, then], ["-c", COMPILE]))
        flags = ["--only", "lab", *["--quick"] * quick, "--out"]
        ours, theirs = ["-m", "experiments.benchmarks", *flags, now], ["-m", "experiments.benchmark", *flags, then]
        side_by_side({common.ROOT: ours, then: theirs})
        tables = [csv.DictReader(Path(each, "benchmark_lab.csv").read_text().splitlines()) for each in (now, then)]
    rows = [
        {"case": new["case"], "error": float(new["error"]), "release_error": float(old["error"])}
        | {"faster": float(old["seconds"]) / float(new["seconds"])}
        for new, old in zip(*tables, strict=True)
    ]
    common.say(f"Geometric mean: {geometric_mean(row['faster'] for row in rows):.2f} times as fast.")
    return rows, None
