"""The folder of `evolve` and `steady_state`, whose tables and events grow with the run."""

import time as clock
from pathlib import Path
from typing import Any

from torchmpo.files import storage, tables
from torchmpo.files.board import Board, time_unit
from torchmpo.files.folder import Folder
from torchmpo.runs.job import Checkpoint
from torchmpo.runs.result import result_from
from torchmpo.runs.run import Run
from torchmpo.runs.table import flat
from torchmpo.runs.verdict import Verdict

FIGURE_SECONDS = 30.0


class RunFolder(Folder):
    """A checkpoint holds all rows so far, and the tables are rebuilt from it on a resume.

    So no row is lost or doubled, wherever the run was killed. When the run begins again, so do the tables.
    """

    job: Run
    has_board = True

    def __init__(self, path: Path, job: Run, earlier: Checkpoint | None, config: dict[str, Any] | None) -> None:
        self._unit = earlier["time_unit"] if earlier else time_unit(job.problem.times, job.problem.t_start)
        self._drawn = clock.monotonic()
        self._board: Board | None = None
        super().__init__(path, job, earlier, config)

    def begin(self, is_new: bool) -> None:
        super().begin(is_new)
        self._rewrite_tables()
        if self._board:
            self._board.close()
        if self.output.get("tensorboard", self.has_board):
            self._board = Board(self.path / "tensorboard", self.job.simulation, self._unit, is_new)
            self._board.add_settings()

    def extend(self) -> None:
        simulation = self.job.simulation
        new, rows = [each.row for each in simulation.newest if self.job.row], simulation.table.rows
        if new and (len(rows) == len(new) or not tables.complex_names(new) <= self._complex):
            self._rewrite_tables()
        elif new:
            for name, lines in self._tables(len(rows) - len(new)).items():
                with (self.path / name).open("ab") as file:
                    file.write(storage.csv_lines(lines[1:]))
        if self._board:
            self._board.add(*map(flat, new))
            if new and clock.monotonic() - self._drawn > FIGURE_SECONDS:
                self._board.add_figures()
                self._drawn = clock.monotonic()

    def finish(self, status: str) -> None:
        search = self.job.simulation.search
        if (answer := self.job.earlier_answer()) is not None:  # the tables hold the best answer, as `load` does
            tables.write_tables(self.path, result_from(answer))
        elif search and search.cycle:
            columns = {name: each.numpy() for name, each in search.cycle["curve"].items() if name != "profiles"}
            storage.write_whole(self.path / "cycle.csv", storage.csv_lines(tables.lines_of(tables.rows_of(columns))))
        if self._board:
            if status == "finished":
                self._board.add_figures()
            self._board.close()

    def content(self) -> Checkpoint:
        if self._board:
            self._board.flush()
        return self.job.checkpoint() | {"time_unit": self._unit}

    def progress(self, status: str) -> tuple[dict[str, Any], dict[str, Any], Verdict]:
        run, simulation = self.job, self.job.simulation
        progress = {"time": simulation.solver.time, "steps": simulation.solver.steps, "converged": simulation.converged}
        if status != "running" and (answer := run.earlier_answer()) is not None:
            progress = {name: answer[name] for name in progress} | {"solve_seconds": run.seconds}
            return progress, answer["settings"], Verdict.from_record(answer["verdict"])
        return progress | {"solve_seconds": run.seconds}, run.settings(), run.verdict()

    def _tables(self, first: int) -> dict[str, list[Any]]:
        table = self.job.simulation.table
        rows = [{name: row[name] for name in table.rows[0]} for row in table.rows[first:]]
        return tables.tables_of(rows, table.profiles[first:], self._complex)

    def _rewrite_tables(self) -> None:
        rows = self.job.simulation.table.rows
        self._complex = tables.complex_names(rows)
        for name, lines in self._tables(0).items() if rows else ():
            storage.write_whole(self.path / name, storage.csv_lines(lines))
