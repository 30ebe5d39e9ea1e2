"""Run or resume one run file."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchmpo.api import load
from torchmpo.driver import Place, drive, read_checkpoint
from torchmpo.errors import InputError
from torchmpo.files import runfile, storage
from torchmpo.files.lock import claimed
from torchmpo.files.run_folder import RunFolder
from torchmpo.files.runfile import Config
from torchmpo.machine.processes import current_group
from torchmpo.options import DEFAULT_ACCURACY
from torchmpo.runs.findings import message
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run
from torchmpo.runs.timing import regular_times, search_times
from torchmpo.state.shots import bases_of, sample
from torchmpo.thermal import thermal_state
from torchmpo.unravelling.folder import EnsembleFolder
from torchmpo.unravelling.run import EnsembleRun


def run_of(config: Config, checkpoint: dict[str, Any] | None = None) -> Any:
    """Return the run that a run file describes, having refused whatever can be refused."""
    model, options, initial = runfile.build_model(config), runfile.run_options(config), config["initial"]
    with runfile.located("evolve"):
        span = config["evolve"]["t_end"], config["evolve"]["save_every"]
        times = search_times(model, options, *span) if options.period else regular_times(*span, options.t_start or 0.0)
    with runfile.located("output"):
        if config["output"].get("shots"):
            options = replace(options, numerics=options.numerics.whole())
            basis, reading = config["output"].get("shots_basis", "z"), config["output"].get("shots_basis_is")
            with warnings.catch_warnings(action="ignore"):  # it warns when the shots are drawn
                bases_of(basis, model.lattice.sites, model.local_dim, reading)
    start = initial.get("state")
    count, unravelling = config["evolve"].get("trajectories"), config["evolve"].get("unravelling", "auto")
    if "run" in initial and (checkpoint is None or options.bond_dim is None or options.accuracy or count is not None):
        start = load(initial["run"]).state
    if "beta" in initial:
        with runfile.located("initial"):
            accuracy, time = initial.get("accuracy", DEFAULT_ACCURACY / 10), options.t_start or 0.0
            start = thermal_state(model, initial["beta"], accuracy=accuracy, time=time, progress=False)
    if count is not None:
        return EnsembleRun(model, start, times, options, None if count == "auto" else count, unravelling, checkpoint)
    return Run(model, start, times, options, checkpoint)


def describe(run: Run | EnsembleRun) -> str:
    """Return the resolved model and settings, the method and the memory estimate."""
    if isinstance(run, EnsembleRun):
        return run.describe()
    settings = ", ".join(f"{key} = {value}" for key, value in run.settings().items() if value is not None)
    return f"{run.model}\n{len(run.simulation.times)} rows; {settings}\n{run.announcement()}"


def run(config: Config, path: Path, progress: bool = True) -> Result:
    """Run into a new folder."""
    planned = run_of(config)
    with claimed(path, new=True):
        return _carried_out(planned, config, path, progress)


def resume(path: Path, overrides: Iterable[str] = (), progress: bool = True) -> Result:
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
        checkpoint = read_checkpoint(path, EnsembleFolder)
        return _carried_out(run_of(config, checkpoint), config, path, progress, checkpoint)


def _carried_out(
    run: Run | EnsembleRun, config: Config, path: Path, progress: bool, earlier: dict[str, Any] | None = None
) -> Result:
    output = config["output"]
    place = Place(path, EnsembleFolder if isinstance(run, EnsembleRun) else RunFolder, earlier, config)
    result = drive(run, progress=progress, place=place)
    if output.get("shots") and current_group().rank == 0:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            shots = sample(
                result.state,
                output["shots"],
                output.get("shots_basis", "z"),
                output.get("shots_seed"),
                basis_is=output.get("shots_basis_is"),
            )
        storage.write_whole(path / "shots.csv", storage.csv_lines([range(shots.shape[1]), *shots.tolist()]))
        for each in caught:
            print(f"warning: {each.message}", file=sys.stderr)
    return result


def report(result: Result, path: Path) -> None:
    """Print the table and the verdict, and draw the plot."""
    if current_group().rank == 0:
        result.plot(path / "observables.png")
        print(f"{result}\nTable: {path / 'observables.csv'}\nPlot:  {path / 'observables.png'}")
        if doubt := message(result.verdict.findings):
            print(f"warning: {doubt}", file=sys.stderr)
