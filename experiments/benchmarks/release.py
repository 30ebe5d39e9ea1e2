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
from experiments.benchmarks import lab

RELEASE = "63f25ba"  # version 0.3.0


def earlier(quick: bool) -> dict[str, dict[str, str]]:
    """Run the release's own benchmark `lab`, and return its rows by case."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "--output", archive, RELEASE], cwd=common.ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        line = [sys.executable, "-m", "experiments.benchmark", "--only", "lab", "--out", folder]
        for flags in [["--quick"]] if quick else [["--quick"], []]:  # the first run compiles
            subprocess.run([*line, *flags], cwd=folder, env=os.environ | {"PYTHONPATH": folder}, check=True)
        return {row["case"]: row for row in csv.DictReader(Path(folder, "benchmark_lab.csv").read_text().splitlines())}


def study(quick: bool) -> tuple[list[dict[str, Any]], None]:
    rows, before = lab.defaults(quick)[0], earlier(quick)
    for row in rows:
        row |= {f"release_{name}": float(before[row["case"]][name]) for name in ("error", "seconds")}
        row["faster"] = row["release_seconds"] / row["seconds"]
    common.say(f"Geometric mean: {geometric_mean(row['faster'] for row in rows):.2f} times as fast.")
    return rows, None
