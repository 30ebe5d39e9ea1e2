"""Run one file over a list or grid of settings."""

import itertools
import json
import math
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchmpo import limits
from torchmpo.api import load
from torchmpo.command import single
from torchmpo.command.comparison import Point, label, report
from torchmpo.errors import EvolutionError, InputError, tidy
from torchmpo.files import runfile, storage
from torchmpo.files.lock import claimed
from torchmpo.files.runfile import Config
from torchmpo.files.text import parse_value
from torchmpo.machine.clock import deferred_signals
from torchmpo.machine.processes import current_group, independent, require_agreement
from torchmpo.machine.workers import side_by_side, using
from torchmpo.runs.run import Run
from torchmpo.state.base import State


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


class Planned(NamedTuple):
    """What is known of a point before it runs. `follows` says that it may start from the point before."""

    description: str
    sampled: bool
    follows: bool


@independent()
def check(config: Config, points: list[Point]) -> list[Planned]:
    """Plan each point, so that a bad one is refused before the first has run."""
    planned, before = [], None
    for point in points:
        with runfile.located(label(point)):
            settings = runfile.overridden(config, point.items())
            run = single.run_of(settings)
            state, sampled = None, True
            if isinstance(run, Run):
                state, sampled = run.simulation.state, bool(run.simulation.solver.method.samples)
            keys = [key for key in point if tidy(key) in ("evolve.samples", "evolve.seed")]
            if keys and not sampled:
                raise InputError(f"Contraction ignores {keys[0]}. Add --set evolve.estimator=monte-carlo.")
        follows = (
            state is not None
            and before is not None
            and _seeks_steady_state(settings, config)
            and _has_room_for(state, before)
        )
        planned.append(Planned(f"{label(point)}\n{single.describe(run)}", sampled, follows))
        before = state
    return planned


def sweep(config: Config, points: list[Point], path: Path, warm: bool) -> bool:
    """Run the points that are not done yet, then write the table and the plot. Returns False if any failed."""
    group = current_group()
    plan = json.loads(json.dumps({"config": config, "points": points, "warm": warm}, default=str))
    require_agreement(group, {"the sweep": plan})
    planned = check(config, points)
    # Points that start from one another stay on one rank, so that the table does not depend on the number of ranks.
    firsts = [index for index, each in enumerate(planned) if not (warm and each.follows)]
    tasks = [range(*ends) for ends in itertools.pairwise([*firsts, len(points)])]
    spread = len(tasks) >= (group.size if planned[0].sampled else 2)
    exists = group.on_root((path / "sweep.json").exists)
    with claimed(path, new=not exists):
        saved = _saved_plan(path) if exists else plan
        if any(saved[key] != plan[key] for key in plan):
            raise InputError(f"{path} holds another sweep. Repeat its command, resume it, or choose another folder.")
        group.on_root(lambda: storage.write_json(path / "sweep.json", plan))
        if group.size > 1 and len(tasks) < len(points) and group.rank == 0:
            print("Steady states that start from one another run in turn. --cold spreads them.", file=sys.stderr)
        left = group.on_root(lambda: [task for task in tasks if not all(_is_finished(path, each) for each in task)])
        options = runfile.run_options(config)
        with using(options.workers), deferred_signals(True):
            own = left[group.rank :: group.size] if spread else left
            is_shown = not spread or min(len(own), torch.get_num_threads()) == 1
            work = partial(_run_in_turn, config, points, path, is_shown)
            list(side_by_side(work, own, options.device) if spread else map(work, own))
        group.gather(None)
        done = group.on_root(lambda: [index for index in range(len(points)) if _is_finished(path, index)])
        if group.rank == 0 and done:
            with independent():
                report([(points[index], load(_folder(path, index))) for index in done], path)
    return len(done) == len(points)


def resume(path: Path) -> bool:
    """Go on with the sweep in a folder."""
    plan = _saved_plan(path)
    return sweep(plan["config"], plan["points"], path, plan["warm"])


def _saved_plan(path: Path) -> dict[str, Any]:
    return current_group().on_root(lambda: storage.read_json(path / "sweep.json"))


def _folder(path: Path, index: int) -> Path:
    return path / f"point-{index:03}"


def _is_finished(path: Path, index: int) -> bool:
    described = _folder(path, index) / "run.json"
    return described.exists() and storage.read_json(described)["status"] == "finished"


def _run_in_turn(config: Config, points: list[Point], path: Path, is_shown: bool, task: range) -> None:
    group = current_group()
    for index in task:
        settings, folder = runfile.overridden(config, points[index].items()), _folder(path, index)
        if group.on_root(partial(_is_finished, path, index)):
            continue
        if group.rank == 0:
            print(f"Point {index + 1} of {len(points)}: {label(points[index])}", file=sys.stderr)
        if index > task[0] and group.on_root(partial(_is_finished, path, index - 1)):
            before = _folder(path, index - 1)
            if _has_room_for(single.run_of(settings).simulation.state, load(before).state):
                settings["initial"] = {"run": str(before.resolve())}
        try:
            if group.on_root((folder / "run.json").exists):
                single.resume(folder, progress=is_shown)
            else:
                single.run(settings, folder, is_shown)
        except EvolutionError as error:
            print(f"error: {label(points[index])}: {error}", file=sys.stderr)


def _seeks_steady_state(settings: Config, config: Config) -> bool:
    """Say whether a point seeks a steady state at a given bond dimension, from the sweep's common start."""
    given = {key for key, value in settings["evolve"].items() if value}
    return {"steady", "bond_dim"} <= given and settings["initial"] == config["initial"]


def _has_room_for(own: State, other: State) -> bool:
    shapes = [(each.lattice.description(), each.form, each.unit_cell, each.local_dim) for each in (own, other)]
    return shapes[0] == shapes[1] and own.bond_dim >= other.bond_dim
