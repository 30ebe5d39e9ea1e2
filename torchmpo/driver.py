"""Drive a simulation to its end: progress, the run folder, signals and warnings."""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchmpo.errors import AccuracyWarning, EvolutionError, InputError, Interrupted
from torchmpo.files import storage
from torchmpo.files.folder import RunFolder, require_same_physics
from torchmpo.machine.devices import choose_device
from torchmpo.machine.processes import current_group
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import RunOptions
from torchmpo.runs.result import Result
from torchmpo.runs.simulation import Simulation, result_from, starting_state

BAR = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}{postfix}]"


def announcement(simulation: Simulation) -> str:
    """Say what will run, and what is left out."""
    optimizer, settings = simulation.optimizer, simulation.settings()
    samples = f", {settings['samples']} samples" if "samples" in settings else ""
    lines = [
        f"Estimator: {settings['estimator']}, {optimizer.choice}.",
        f"bond_dim {settings['bond_dim']}, unit cell {settings['unit_cell']}{samples}, on {settings['device']}; "
        f"about {optimizer.memory() / 1e9:.2g} GB of memory.",
    ]
    if optimizer.group.size > 1:
        work = "share the sampling" if samples else "each repeat the same work: contraction is not shared"
        lines.append(f"{optimizer.group.size} processes ({optimizer.group.launcher}) {work}.")
    lines += [
        f"The cutoff drops {share:.2%} of Σ|J| from {label}." for label, share in simulation.model.dropped.items()
    ]
    return "\n".join(lines)


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """Return a folder's newest good checkpoint, on every process."""
    return current_group().on_root(lambda: storage.load_checkpoint(path))


def assemble(
    model: Lindbladian,
    start: Any,
    times: Any,
    options: RunOptions,
    checkpoint: dict[str, Any] | None = None,
) -> Simulation:
    """Return the simulation of `start`, or of where `checkpoint` left off. A `Result` goes on from its own time."""
    if checkpoint is not None:
        require_same_physics(checkpoint, model)
        start = result_from(checkpoint["record"])
        if options.unit_cell not in (None, start.state.unit_cell):
            raise InputError("Cannot resume with another unit_cell. Start a new run from this one's state.")
        if options.numerics.estimator == "auto" and options.bond_dim in (None, start.state.bond_dim):
            # The choice must not change with the machine.
            options = replace(options, numerics=replace(options.numerics, estimator=start.settings["estimator"]))
    state = starting_state(model, start, options.bond_dim, options.unit_cell).to(choose_device(options.device))
    after = start if isinstance(start, Result) and checkpoint is None else None
    simulation = Simulation(model, state, times, options, after)
    if checkpoint is not None:
        simulation.optimizer.load_state_dict(checkpoint["optimizer"])
        simulation.restore(checkpoint["record"])
        if state.tensors.shape == checkpoint["record"]["tensors"].shape:  # to the last bit, which rescaling may move
            state.tensors.data.copy_(checkpoint["record"]["tensors"])
    return simulation


def drive(simulation: Simulation, *, progress: bool, folder: dict[str, Any] | None = None) -> Result:
    """Run to the end. `folder` holds the arguments of `RunFolder`, which the caller has claimed."""
    group, optimizer = simulation.optimizer.group, simulation.optimizer
    shown = progress and group.rank == 0
    if shown:
        print(announcement(simulation), file=sys.stderr)
    with contextlib.ExitStack() as stack:
        received = stack.enter_context(_deferred_signals()) if folder else []
        writer = RunFolder(simulation=simulation, **folder) if folder and group.rank == 0 else None
        pace = {"mininterval": 0.1 if sys.stderr.isatty() else 10, "miniters": 0, "smoothing": 0.05}
        bar = stack.enter_context(
            tqdm(
                total=optimizer.t_end,
                initial=optimizer.time,
                disable=not (shown and optimizer.t_end),
                bar_format=BAR,
                **pace,
            )
        )
        try:
            while not simulation.finished:
                row = simulation.advance()
                if writer:
                    writer.add(row)
                if row is not None:
                    bar.set_postfix_str(f"mz = {row['mz']:.4f}", refresh=False)
                bar.update(min(optimizer.time - bar.n, (optimizer.t_end - bar.n) * (1 - 1e-12)))
                if folder and not simulation.finished and group.sum(torch.tensor(len(received))):
                    raise Interrupted(received[0] if received else signal.SIGTERM)
        except (EvolutionError, KeyboardInterrupt, InputError) as error:
            error.result = simulation.result()  # type: ignore[union-attr]
            if writer:
                writer.close("interrupted" if isinstance(error, Interrupted) else "failed")
            if isinstance(error, Interrupted):
                group.share(None)  # no process may leave, and so have the job killed, before rank 0 has saved
            raise
        if writer:
            writer.close("finished")
    if folder:
        group.share(None)
    return simulation.result()


def warn_about(result: Result) -> Result:
    """Raise the verdict's warnings, on rank 0, as coming from the caller's caller."""
    for message in result.verdict.warnings if current_group().rank == 0 else ():
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note SIGINT and SIGTERM, so that the step can end and be saved. A third signal does not wait."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) > 2:  # a launcher may pass on the terminal's signal, so two can be one key press
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
