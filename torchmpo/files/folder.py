"""The run folder. Only rank 0 holds one."""

import platform
import time as clock
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import torchmpo
from torchmpo.errors import InputError
from torchmpo.files import storage
from torchmpo.files.board import Board, time_unit
from torchmpo.machine.processes import current_group
from torchmpo.model.fingerprint import fingerprint
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.runs.result import Result, result_from
from torchmpo.runs.run import Run
from torchmpo.runs.table import Row, flat
from torchmpo.runs.verdict import Verdict

CHECKPOINT_SECONDS = 30.0
FIGURE_SECONDS = 30.0


def progress_of(model: Lindbladian, record: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a checkpoint that says what was simulated, and what came out so far."""
    return {"record": record, "physics": fingerprint(model, record["time"], record["settings"].get("t_start", 0.0))}


def require_same_physics(checkpoint: dict[str, Any], model: Lindbladian) -> None:
    """Refuse a model whose fingerprint is not the saved one, naming the part that differs."""
    if "ensemble" in checkpoint:
        raise InputError("Cannot resume: the folder holds trajectories. Go on with those, or choose another folder.")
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
        if (answer := self._run.earlier_answer()) is not None:  # the tables hold the best answer, as `load` does
            write_tables(self.path, result_from(answer))
        elif cycle := self._simulation.search and self._simulation.search.cycle:
            columns = {name: each.numpy() for name, each in cycle["curve"].items() if name != "profiles"}
            storage.write_whole(self.path / "cycle.csv", storage.csv_lines(_lines(_rows_of(columns))))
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
        rows = [{name: row[name] for name in table.rows[0]} for row in table.rows[first:]]
        return _tables(rows, table.profiles[first:], self._complex)

    def _rewrite_tables(self) -> None:
        self._complex = _complex_names(self._simulation.table.rows)
        for name, lines in self._tables(0).items() if self._simulation.table.rows else ():
            storage.write_whole(self.path / name, storage.csv_lines(lines))

    def _checkpoint(self) -> None:
        if self._board:
            self._board.flush()
        parts = {"optimizer": self._simulation.optimizer.state_dict(), "run": self._run.state_dict()}
        parts["answer"] = self._run.earlier_answer()  # type: ignore[assignment]
        storage.save_checkpoint(
            self.path, {**progress_of(self._run.model, self._run.record()), **parts, "time_unit": self._unit}
        )
        self._saved = clock.monotonic()

    def _describe(self, status: str) -> None:
        run, optimizer = self._run, self._simulation.optimizer
        progress = {"time": optimizer.time, "steps": optimizer.steps, "converged": self._simulation.converged}
        settings, verdict = run.settings(), run.verdict()
        if status != "running" and (answer := run.earlier_answer()) is not None:
            progress = {name: answer[name] for name in progress}
            settings, verdict = answer["settings"], Verdict.from_record(answer["verdict"])
        describe(
            self.path,
            {"status": status, **progress, "solve_seconds": run.seconds},
            run.model,
            settings,
            verdict,
            self._config,
        )


def _complex_names(rows: list[Row]) -> set[str]:
    return {name for row in rows for name, value in row.items() if np.iscomplexobj(value)}


def describe(
    path: Path, progress: dict[str, Any], model: Lindbladian, settings: dict[str, Any], verdict: Verdict, config: Any
) -> None:
    """Write run.json."""
    versions = {name: metadata.version(name) for name in ("torch", "numpy")}
    content = {
        **progress,
        "seed": settings.get("seed", (config or {}).get("evolve", {}).get("seed")),
        "processes": current_group().size,
        "verdict": {"trusted": verdict.trusted, **verdict.record()},
        "dropped_by_cutoff": model.dropped,
        "settings": settings,
        "versions": {"torchmpo": torchmpo.__version__, "python": platform.python_version(), **versions},
        "config": config,
    }
    storage.write_json(path / "run.json", content)


def write_tables(path: Path, result: Result) -> None:
    """Write the tables of a whole result."""
    rows, errors = _rows_of(result.table), result.profile_errors
    profiles = result.profiles if errors is None else np.concatenate([result.profiles, errors], axis=2)
    for name, lines in _tables(rows, list(profiles), _complex_names(rows)).items():
        storage.write_whole(path / name, storage.csv_lines(lines))


def _tables(rows: list[Row], profiles: list[np.ndarray], complex_names: set[str]) -> dict[str, list[Any]]:
    tables = {"observables.csv": _lines(rows, complex_names)}
    if len(profiles[0]) > 1:
        pairs = zip(rows, profiles, strict=True)
        lines = [[row["t"], site, *values] for row, cell in pairs for site, values in enumerate(cell.tolist())]
        names = ["mx", "my", "mz", "mx_stderr", "my_stderr", "mz_stderr"][: profiles[0].shape[1]]
        tables["sites.csv"] = [["t", "site", *names], *lines]
    return tables


def _lines(rows: list[Row], complex_names: set[str] | None = None) -> list[Any]:
    flattened = [flat(row, complex_names) for row in rows]
    return [list(flattened[0]), *([row[name] for name in flattened[0]] for row in flattened)]


def _rows_of(columns: dict[str, np.ndarray]) -> list[Row]:
    return [{name: column[index] for name, column in columns.items()} for index in range(len(columns["t"]))]
