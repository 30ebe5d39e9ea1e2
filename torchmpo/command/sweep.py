"""Run one file over a list or grid of settings."""

import itertools
import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from torchmpo import limits, plots
from torchmpo.api import load
from torchmpo.command import single
from torchmpo.errors import EvolutionError, InputError, tidy
from torchmpo.files import runfile, storage
from torchmpo.files.folder import claimed
from torchmpo.files.runfile import Config
from torchmpo.files.text import parse_value
from torchmpo.machine.processes import current_group
from torchmpo.runs.measurements import is_local_observable
from torchmpo.runs.result import Result

Point = dict[str, Any]
PLOTTED = ("mx", "my", "mz", "cxx_1", "cyy_1", "czz_1", "szz_0", "szz_2pi/L", "szz_pi")


def points_of(axes: list[str], together: bool) -> list[Point]:
    """Return the grid of the axes KEY=V1,V2,…, the last running fastest; or, `together`, their values in step."""
    values = {}
    for axis in axes:
        key, _ = runfile.parse_override(axis)
        text = axis.partition("=")[2]
        parsed = parse_value(f"[{text}]")
        if key in values or not text.strip():
            raise InputError(f"--over {key} must be given once, with its values.")
        values[key] = parsed if isinstance(parsed, list) else [parse_value(word) for word in text.split(",")]
    lengths = [len(each) for each in values.values()]
    if together and len(set(lengths)) > 1:
        raise InputError(f"With --zip every --over needs the same number of values, got {lengths}.")
    if (lengths[0] if together else math.prod(lengths)) > limits.SWEEP_POINTS:
        raise InputError(f"The sweep has more points than the limit of {limits.SWEEP_POINTS}.")
    combined = zip(*values.values(), strict=True) if together else itertools.product(*values.values())
    return [dict(zip(values, each, strict=True)) for each in combined]


def label(point: Point) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def check(config: Config, points: list[Point]) -> list[str]:
    """Describe each point, so that a bad one is refused before the first has run."""
    descriptions = []
    for point in points:
        with runfile.located(label(point)):
            run = single.run_of(runfile.overridden(config, point.items()))
            sampled = [key for key in point if tidy(key) in ("evolve.samples", "evolve.seed")]
            if sampled and not run.simulation.optimizer.stepper.samples:
                raise InputError(f"Contraction ignores {sampled[0]}. Add --set evolve.estimator=monte-carlo.")
            descriptions.append(f"{label(point)}\n{single.describe(run)}")
    return descriptions


def sweep(config: Config, points: list[Point], path: Path, warm: bool) -> bool:
    """Run the points that are not done yet, then write the table and the plot. Returns False if any failed."""
    group = current_group()
    plan = json.loads(json.dumps({"config": config, "points": points, "warm": warm}, default=str))
    check(config, points)
    exists = group.on_root((path / "sweep.json").exists)
    with claimed(path, new=not exists):
        saved = _saved_plan(path) if exists else plan
        if any(saved[key] != plan[key] for key in plan):
            raise InputError(f"{path} holds another sweep. Repeat its command, resume it, or choose another folder.")
        group.on_root(lambda: storage.write_json(path / "sweep.json", plan))
        results: dict[int, Result] = {}
        for index, point in enumerate(points):
            if group.rank == 0:
                print(f"Point {index + 1} of {len(points)}: {label(point)}", file=sys.stderr)
            settings = runfile.overridden(config, point.items())
            if warm and index - 1 in results and _can_start_from(results[index - 1], settings, config):
                settings["initial"] = {"run": str(_folder(path, index - 1).resolve())}
            try:
                results[index] = _finish(settings, _folder(path, index))
            except EvolutionError as error:
                print(f"error: {label(point)}: {error}", file=sys.stderr)
        if group.rank == 0 and results:
            _report([(points[index], result) for index, result in results.items()], path)
    return len(results) == len(points)


def resume(path: Path) -> bool:
    """Go on with the sweep in a folder."""
    plan = _saved_plan(path)
    return sweep(plan["config"], plan["points"], path, plan["warm"])


def difference(first: Result, second: Result) -> float:
    """Return the largest difference of any local observable: at shared times, or between two steady states."""
    if first.converged is not None and second.converged is not None:
        mine = theirs = np.array([-1])
    else:
        _, mine, theirs = np.intersect1d(first.times, second.times, return_indices=True)
    shared = [name for name in first.table if is_local_observable(name) and name in second.table]
    return max(float(np.abs(first[name][mine] - second[name][theirs]).max()) for name in shared)


def _saved_plan(path: Path) -> dict[str, Any]:
    return current_group().on_root(lambda: storage.read_json(path / "sweep.json"))


def _folder(path: Path, index: int) -> Path:
    return path / f"point-{index:03}"


def _finish(config: Config, path: Path) -> Result:
    group = current_group()
    if not group.on_root((path / "run.json").exists):
        return single.run(config, path)
    if group.on_root(lambda: storage.read_json(path / "run.json"))["status"] == "finished":
        return load(path)
    return single.resume(path)


def _can_start_from(previous: Result, settings: Config, config: Config) -> bool:
    """Say whether this steady state can start from the last one: the same lattice and start, and room for it."""
    if (
        not {"steady", "bond_dim"} <= {key for key, value in settings["evolve"].items() if value}
        or settings["initial"] != config["initial"]
    ):
        return False
    state, own = previous.state, single.run_of(settings).simulation.state
    same_place = own.lattice.description() == state.lattice.description()
    return same_place and own.tensors.shape[:2] == state.tensors.shape[:2] and own.bond_dim >= state.bond_dim


def _report(done: list[tuple[Point, Result]], path: Path) -> None:
    keys, steady = list(done[0][0]), all(result.converged is not None for _, result in done)
    tables = [
        {name for name, column in result.table.items() if column.ndim == 1 and column.dtype == float}
        for _, result in done
    ]
    columns = [name for name in done[0][1].table if all(name in table for table in tables)]
    lines: list[list[Any]] = [[*keys, *columns, "trusted"]]
    for point, result in done:
        rows = np.column_stack([result[name] for name in columns])[-1 if steady else 0 :]
        lines += [[*point.values(), *row, int(result.verdict.trusted)] for row in rows.tolist()]
    storage.write_whole(path / "sweep.csv", storage.csv_lines(lines))
    plotted = [name for name in PLOTTED if name in columns]
    series: dict[str, tuple[Any, Any]] = {label(point): (result.times, result.table) for point, result in done}
    if steady:  # the final values against the last key, one line for each setting of the others
        series = {}
        for point, result in done:
            others = label({key: point[key] for key in keys[:-1]})
            x, table = series.setdefault(others, ([], {name: [] for name in plotted}))
            x.append(point[keys[-1]] if isinstance(point[keys[-1]], int | float) else str(point[keys[-1]]))
            for name in plotted:
                table[name].append(result[name][-1])
    plots.lines(plotted, keys[-1] if steady else "t", series, path / "sweep.png")
    width = max(len(label(point)) for point, _ in done)
    print(
        f"{'Largest difference of the observables':{width}}\n{'':{width}}  from previous    from last  estimated error"
    )
    for index, (point, result) in enumerate(done):
        previous = f"{difference(result, done[index - 1][1]):.1e}" if index else "-"
        last = f"{difference(result, done[-1][1]):.1e}" if index < len(done) - 1 else "-"
        print(f"{label(point):{width}}  {previous:>13}  {last:>11}  {result.verdict.error_estimate:15.1e}")
    print(f"Table: {path / 'sweep.csv'}\nPlot:  {path / 'sweep.png'}")
    for point, result in done:
        for message in result.verdict.warnings:
            print(f"warning: {label(point)}: {message}", file=sys.stderr)
