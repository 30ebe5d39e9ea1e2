"""Run or resume one run file."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchmpo.api import load
from torchmpo.driver import announcement, assemble, drive, read_checkpoint
from torchmpo.errors import InputError
from torchmpo.files import runfile, storage
from torchmpo.files.folder import claimed
from torchmpo.files.runfile import Config
from torchmpo.machine.processes import current_group
from torchmpo.runs.result import Result
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.timing import regular_times


def simulation_of(config: Config, checkpoint: dict[str, Any] | None = None) -> Simulation:
    """Return the simulation that a run file describes, having refused whatever can be refused."""
    model, options, initial = runfile.build_model(config), runfile.run_options(config), config["initial"]
    with runfile.located("evolve"):
        times = regular_times(config["evolve"]["t_end"], config["evolve"]["save_every"])
    start = load(initial["run"]).state if "run" in initial and checkpoint is None else initial.get("state")
    return assemble(model, start, times, options, checkpoint)


def describe(simulation: Simulation) -> str:
    """Return the resolved model and settings, the estimator and the memory estimate."""
    settings = ", ".join(f"{key} = {value}" for key, value in simulation.settings().items() if value is not None)
    return f"{simulation.model}\n{len(simulation.times)} rows; {settings}\n{announcement(simulation)}"


def run(config: Config, path: Path) -> Result:
    """Run into a new folder."""
    simulation = simulation_of(config)
    with claimed(path, new=True):
        return drive(simulation, progress=True, folder={"path": path, "config": config, **config["output"]})


def resume(path: Path, overrides: Iterable[str] = ()) -> Result:
    """Go on with the run in a folder, with changed numerical settings if any."""
    with claimed(path, new=False):
        before = current_group().on_root(lambda: storage.read_json(path / "run.json"))["config"]
        if before is None:
            raise InputError(f"A Python script made {path}. Resume it from there, with evolve(..., resume=True).")
        config = runfile.overridden(before, map(runfile.parse_override, overrides))
        if key := runfile.changed_physics(before, config):
            raise InputError(
                f"Cannot resume with another {key}: one table would hold two different problems. "
                "To go on from this state, start a new run with initial.run set to this folder."
            )
        checkpoint = read_checkpoint(path)
        folder = {"path": path, "earlier": checkpoint, "config": config, **config["output"]}
        return drive(simulation_of(config, checkpoint), progress=True, folder=folder)


def report(result: Result, path: Path) -> None:
    """Print the table and the verdict, and draw the plot."""
    if current_group().rank == 0:
        result.plot(path / "observables.png")
        print(f"{result}\nTable: {path / 'observables.csv'}\nPlot:  {path / 'observables.png'}")
        for message in result.verdict.warnings:
            print(f"warning: {message}", file=sys.stderr)
