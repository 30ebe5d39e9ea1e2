"""The run folder. Only rank 0 holds one."""

import platform
import time as clock
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import torchmpo
from torchmpo.errors import InputError
from torchmpo.files import storage
from torchmpo.files.board import Board, time_unit
from torchmpo.model.fingerprint import fingerprint
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.runs.run import Run
from torchmpo.runs.table import Row, flat

CHECKPOINT_SECONDS = 30.0
FIGURE_SECONDS = 30.0


def progress_of(model: Lindbladian, record: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a checkpoint that says what was simulated, and what came out so far."""
    return {"record": record, "physics": fingerprint(model, record["time"], record["settings"].get("t_start", 0.0))}


def require_same_physics(checkpoint: dict[str, Any], model: Lindbladian) -> None:
    """Refuse a model whose fingerprint is not the saved one, naming the part that differs."""
    saved, now = checkpoint["physics"], progress_of(model, checkpoint["record"])["physics"]
    for name in (name for name in {**saved, **now} if saved.get(name) != now.get(name)):
        raise InputError(f"Cannot resume: {name} differs from the saved run. Start a new run from its state.")


class RunFolder:
    """Writes a run's tables, checkpoints and events.

    A checkpoint holds all rows so far, and the tables are rebuilt from it on a resume. So no row is lost or doubled,
    wherever the run was killed. When the run begins again with better settings, so do the tables.
    """

    def __init__(
        self,
        path: Path,
        run: Run,
        earlier: dict[str, Any] | None = None,
        config: dict[str, Any] | None = None,
        tensorboard: bool = True,
        checkpoint_every: float = CHECKPOINT_SECONDS,
    ) -> None:
        self.path, self._run, self._config, self._tensorboard = path, run, config, tensorboard
        self._every, simulation = checkpoint_every, run.simulation
        self._unit = earlier["time_unit"] if earlier else time_unit(simulation.times, simulation.t_start)
        self._saved = self._drawn = clock.monotonic()
        self._board: Board | None = None
        self._begin(is_new=earlier is None)

    def add(self, row: Row | None) -> None:
        """Take note of one step, and of its row if it ended on a save time."""
        if self._run.simulation is not self._simulation:
            self._begin(is_new=True)
            return
        rows = self._simulation.table.rows
        if row is not None and (len(rows) == 1 or not _complex_names([row]) <= self._complex):
            self._rewrite_tables()
        elif row is not None:
            for name, lines in self._tables(len(rows) - 1).items():
                with (self.path / name).open("ab") as file:
                    file.write(storage.csv_lines(lines[1:]))
        if self._board:
            self._board.add(row and flat(row))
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

    def _begin(self, is_new: bool) -> None:
        self._simulation = self._run.simulation
        self._describe("running")
        if is_new:
            self._checkpoint()
        self._rewrite_tables()
        if self._board:
            self._board.close()
        if self._tensorboard:
            self._board = Board(self.path / "tensorboard", self._simulation, self._unit)
            self._board.add_settings()

    def _tables(self, first: int) -> dict[str, list[Any]]:
        table = self._simulation.table
        rows = [flat(row, self._complex) for row in table.rows[first:]]
        header = list(flat(table.rows[0], self._complex))
        tables: dict[str, list[Any]] = {"observables.csv": [header, *([row[name] for name in header] for row in rows)]}
        if self._simulation.state.unit_cell > 1:
            pairs = zip(rows, table.profiles[first:], strict=True)
            lines = [[row["t"], site, *values] for row, cell in pairs for site, values in enumerate(cell.tolist())]
            tables["sites.csv"] = [["t", "site", "mx", "my", "mz"], *lines]
        return tables

    def _rewrite_tables(self) -> None:
        self._complex = _complex_names(self._simulation.table.rows)
        for name, lines in self._tables(0).items() if self._simulation.table.rows else ():
            storage.write_whole(self.path / name, storage.csv_lines(lines))

    def _checkpoint(self) -> None:
        if self._board:
            self._board.flush()
        parts = {"optimizer": self._simulation.optimizer.state_dict(), "run": self._run.state_dict()}
        storage.save_checkpoint(
            self.path, {**progress_of(self._run.model, self._run.record()), **parts, "time_unit": self._unit}
        )
        self._saved = clock.monotonic()

    def _describe(self, status: str) -> None:
        simulation, settings, verdict = self._simulation, self._run.settings(), self._run.verdict()
        versions = {name: metadata.version(name) for name in ("torch", "numpy")}
        content = {
            "status": status,
            "time": simulation.optimizer.time,
            "steps": simulation.optimizer.steps,
            "solve_seconds": self._run.seconds,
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


def _complex_names(rows: list[Row]) -> set[str]:
    return {name for row in rows for name, value in row.items() if np.iscomplexobj(value)}
