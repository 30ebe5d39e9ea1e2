"""The run folder. Only rank 0 holds one."""

import contextlib
import hashlib
import platform
import time as clock
from collections.abc import Iterator
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import numpy as np

import torchmpo
from torchmpo.errors import InputError
from torchmpo.files import storage
from torchmpo.files.board import Board, time_unit
from torchmpo.machine.processes import current_group
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseLinear
from torchmpo.runs.simulation import Simulation

LOCK = ".lock"
CHECKPOINT_SECONDS = 30.0
FIGURE_SECONDS = 30.0


@contextlib.contextmanager
def claimed(path: Path, *, new: bool) -> Iterator[None]:
    """Keep other runs out of the folder. The lock is the operating system's, so it dies with its process."""
    lock = filelock.FileLock(path / LOCK, blocking=False)

    def is_occupied() -> bool:
        return any(each.name != LOCK and each.suffix != ".partial" for each in path.iterdir())

    def claim() -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Give a folder for the run.")
        if not new and not path.exists():
            raise InputError(f"There is no run in {path}: the folder does not exist.")
        path.mkdir(parents=True, exist_ok=True)
        try:
            if (path / "run.json").exists() or (path / "sweep.json").exists() or not is_occupied():
                lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another run is using {path} right now. Wait for it, or choose another folder.") from None
        if new and is_occupied():
            raise InputError(
                f"{path} exists and is not empty, so it stays as it is. Resume it, or choose another folder."
            )

    try:
        current_group().on_root(claim)
        yield
    finally:
        lock.release()


def fingerprint(model: Lindbladian, time: float = 0.0) -> dict[str, str]:
    """Return a digest of the lattice and of each term, by name. A function counts by its values up to `time`."""

    def digest(*parts: Any) -> str:
        numbers = np.concatenate([np.ravel(part).astype(np.complex64) + 0 for part in parts])
        return hashlib.sha256(numbers.tobytes()).hexdigest()

    lattice = model.lattice
    digests = {"lattice": digest(lattice.shape, lattice.periodic, lattice.positions, model.local_dim)}
    for term in model.terms:
        if isinstance(term.schedule, PiecewiseLinear):
            course = [*term.schedule.times, *term.schedule.values]
        else:
            course = [] if term.schedule is None else [term.schedule(float(t)) for t in np.linspace(0, time, 17)]
        digests[term.label] = digests.get(term.label, "") + digest(term.matrix, term.sites, term.weights, course)
    return digests


def progress_of(simulation: Simulation) -> dict[str, Any]:
    """Return the part of a checkpoint that says what was simulated, and what came out so far."""
    return {"record": simulation.record(), "physics": fingerprint(simulation.model, simulation.optimizer.time)}


def require_same_physics(checkpoint: dict[str, Any], model: Lindbladian) -> None:
    """Refuse a model whose fingerprint is not the saved one, naming the part that differs."""
    saved, now = checkpoint["physics"], fingerprint(model, checkpoint["record"]["time"])
    for name in (name for name in {**saved, **now} if saved.get(name) != now.get(name)):
        raise InputError(f"Cannot resume: {name} differs from the saved run. Start a new run from its state.")


class RunFolder:
    """Writes a simulation's table, checkpoints and events.

    A checkpoint holds all rows so far, and the table is rebuilt from it on a resume. So no row is lost or doubled,
    wherever the run was killed.
    """

    def __init__(
        self,
        path: Path,
        simulation: Simulation,
        earlier: dict[str, Any] | None = None,
        config: dict[str, Any] | None = None,
        tensorboard: bool = True,
        checkpoint_every: float = CHECKPOINT_SECONDS,
    ) -> None:
        self.path, self._simulation, self._config = path, simulation, config
        self._every, self._unit = checkpoint_every, earlier["time_unit"] if earlier else time_unit(simulation.times)
        self._has_sites = simulation.state.unit_cell > 1
        self._saved = self._drawn = clock.monotonic()
        self._board: Board | None = None
        self._describe("running")
        if earlier is None:
            self._checkpoint()
        self._rewrite_tables()
        if tensorboard:
            self._board = Board(path / "tensorboard", simulation, self._unit)
            self._board.add_settings()

    def add(self, row: dict[str, float] | None) -> None:
        """Take note of one step, and of its row if it ended on a save time."""
        if row is not None and len(self._simulation.rows) == 1:
            self._rewrite_tables()
        elif row is not None:
            for name, lines in self._tables(len(self._simulation.rows) - 1).items():
                with (self.path / name).open("ab") as file:
                    file.write(storage.csv_lines(lines[1:]))
        if self._board:
            self._board.add(row)
            if row is not None and clock.monotonic() - self._drawn > FIGURE_SECONDS:
                self._board.add_figures()
                self._drawn = clock.monotonic()
        if clock.monotonic() - self._saved >= self._every:
            self._checkpoint()
            self._describe("running")

    def close(self, status: str) -> None:
        """Record how the run ended. After a failure the last good checkpoint stays the newest."""
        if status != "failed":
            self._checkpoint()
        self._describe(status)
        if self._board:
            if status == "finished":
                self._board.add_figures()
            self._board.close()

    def _tables(self, first: int) -> dict[str, list[Any]]:
        rows, profiles = self._simulation.rows[first:], self._simulation.profiles[first:]
        tables: dict[str, list[Any]] = {"observables.csv": [self._simulation.columns, *rows]}
        if self._has_sites:
            pairs = zip(rows, profiles, strict=True)
            lines = [[row[0], site, *values] for row, cell in pairs for site, values in enumerate(cell.tolist())]
            tables["sites.csv"] = [["t", "site", "mx", "my", "mz"], *lines]
        return tables

    def _rewrite_tables(self) -> None:
        for name, lines in self._tables(0).items() if self._simulation.rows else ():
            storage.write_whole(self.path / name, storage.csv_lines(lines))

    def _checkpoint(self) -> None:
        if self._board:
            self._board.flush()
        content = {**progress_of(self._simulation), "optimizer": self._simulation.optimizer.state_dict()}
        storage.save_checkpoint(self.path, {**content, "time_unit": self._unit})
        self._saved = clock.monotonic()

    def _describe(self, status: str) -> None:
        simulation = self._simulation
        settings, verdict = simulation.settings(), simulation.verdict()
        versions = {name: metadata.version(name) for name in ("torch", "numpy")}
        content = {
            "status": status,
            "time": simulation.optimizer.time,
            "steps": simulation.optimizer.steps,
            "solve_seconds": simulation.seconds,
            "seed": settings.get("seed", (self._config or {}).get("evolve", {}).get("seed")),
            "processes": simulation.optimizer.group.size,
            "converged": simulation.converged,
            "verdict": {"trusted": verdict.trusted, **asdict(verdict)},
            "dropped_by_cutoff": simulation.model.dropped,
            "settings": settings,
            "versions": {"torchmpo": torchmpo.__version__, "python": platform.python_version(), **versions},
            "config": self._config,
        }
        storage.write_json(self.path / "run.json", content)
