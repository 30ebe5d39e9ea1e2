"""Drive a run to its end: progress, the run folder, signals and warnings."""

import contextlib
import logging
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchmpo.errors import EvolutionError, InputError, Interrupted
from torchmpo.files import storage
from torchmpo.files.folder import RunFolder, require_same_physics
from torchmpo.machine.processes import current_group
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import RunOptions
from torchmpo.runs.findings import warn
from torchmpo.runs.pace import Pace
from torchmpo.runs.progress import progress_bar
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run

log = logging.getLogger("torchmpo")


def announcement(run: Run) -> str:
    """Say what will run, and what is left out."""
    optimizer, settings = run.simulation.optimizer, run.settings()
    samples = f", {settings['samples']} samples" if "samples" in settings else ""
    width = f", width {settings['width']}" if settings.get("width") else ""
    lines = [
        f"Method: {settings['method']}, {run.plan.reason}.",
        f"bond_dim {settings['bond_dim']}{width}, unit cell {settings['unit_cell']}{samples}, on {settings['device']}; "
        f"about {optimizer.memory() / 1e9:.2g} GB of memory.",
    ]
    if run.study is not None:
        lines = [
            *filter(None, [run.news]),
            f"Run {settings['runs']} towards an accuracy of {run.study.accuracy:g}.",
            *lines,
        ]
    if optimizer.group.size > 1:
        sharing = "share the sampling" if optimizer.method.samples else "gain nothing here: this method is not shared"
        lines.append(f"{optimizer.group.size} processes ({optimizer.group.launcher}) {sharing}.")
    lines += [f"The cutoff drops {share:.2%} of Σ|J| from {label}." for label, share in run.model.dropped.items()]
    return "\n".join(lines + late_first_row(run))


def late_first_row(run: Run) -> list[str]:
    """Say where the start is, if the first save time is later. QuTiP would put it there."""
    start, first = run.simulation.t_start, run.simulation.times[0]
    note = f"The start is at t = {start:g}, before the first save time. To start there, give t_start = {first:g}."
    return [note] if first > start and run.start_is_implied else []


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """Return a folder's newest good checkpoint, on every process."""
    return current_group().on_root(lambda: storage.load_checkpoint(path))


def assemble(
    model: Lindbladian, start: Any, times: Any, options: RunOptions, checkpoint: dict[str, Any] | None = None
) -> Run:
    """Return the run from `start`, or from where `checkpoint` left off. A `Result` goes on from its own time."""
    if checkpoint is not None:
        require_same_physics(checkpoint, model)
    return Run(model, start, times, options, checkpoint)


def drive(run: Run, *, progress: bool, folder: dict[str, Any] | None = None) -> Result:
    """Run to the end. `folder` holds the arguments of `RunFolder`, which the caller has claimed."""
    group = run.simulation.optimizer.group
    if not progress and group.rank == 0 and len(run.simulation.times) > 1:
        for note in late_first_row(run):
            log.warning(note)
    with deferred_signals(bool(folder)) as received:
        writer = RunFolder(run=run, **folder) if folder and group.rank == 0 else None
        try:
            while not run.finished:
                _drive_simulation(run, progress and group.rank == 0, writer, received if folder else None)
        except (EvolutionError, KeyboardInterrupt, InputError) as error:
            error.result = run.result()  # type: ignore[union-attr]
            if writer:
                writer.close("interrupted" if isinstance(error, Interrupted) else "failed")
            if isinstance(error, Interrupted):
                group.share(None)  # no process may leave, and so have the job killed, before rank 0 has saved
            raise
        if writer:
            writer.close("stopped" if run.stopped_by else "finished")
    if folder:
        group.share(None)
    result = run.result()
    if progress and group.rank == 0 and run.study is not None:
        print(result.choice(), file=sys.stderr)
    return result


def _drive_simulation(run: Run, shown: bool, writer: RunFolder | None, signals: list[int] | None) -> None:
    """Go on until the run ends, or begins another simulation."""
    simulation, optimizer = run.simulation, run.simulation.optimizer
    if shown:
        print(announcement(run), file=sys.stderr)
    pace = Pace(simulation)
    with progress_bar(simulation.t_start, optimizer.t_end, shown, optimizer.time) as show:
        while not run.finished and run.simulation is simulation:
            row = run.advance()
            pace.look()
            if writer:
                writer.add(row)
            show(optimizer.time, row and f"mz = {row['mz']:.4f}")
            if run.finished or (signals is None and math.isinf(run.deadline)):
                continue
            stops = torch.tensor([len(signals or ()), time.monotonic() > run.deadline], device="cpu")
            signalled, late = optimizer.group.sum(stops).tolist()
            if signalled:
                raise Interrupted(signals[0] if signals else signal.SIGTERM)
            if late:
                run.run_out_of_time()


def warn_about(result: Result) -> Result:
    """Raise the verdict's warnings, on rank 0, as coming from the caller's caller."""
    warn(result.verdict.warnings if current_group().rank == 0 else (), stacklevel=3)
    return result


@contextlib.contextmanager
def deferred_signals(wanted: bool) -> Iterator[list[int]]:
    """Note SIGINT and SIGTERM, so that the step can end and be saved. A third signal does not wait."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) > 2:  # a launcher may pass on the terminal's signal, so two can be one key press
            raise KeyboardInterrupt

    numbers = (
        (signal.SIGINT, signal.SIGTERM) if wanted and threading.current_thread() is threading.main_thread() else ()
    )
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
