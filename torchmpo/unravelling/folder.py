"""The folder of an ensemble. Each rank writes its own chunks, whole or not at all, so none is lost or doubled."""

from pathlib import Path
from typing import Any

from torchmpo.errors import InputError
from torchmpo.files import storage
from torchmpo.files.board import write_columns
from torchmpo.files.folder import Folder
from torchmpo.files.tables import write_tables
from torchmpo.runs.findings import Stop, note
from torchmpo.runs.job import Checkpoint
from torchmpo.runs.result import Result
from torchmpo.runs.verdict import Verdict
from torchmpo.unravelling.chunks import Chunk
from torchmpo.unravelling.run import EnsembleRun
from torchmpo.unravelling.statistics import result_of

CHUNKS = "trajectories"


class EnsembleFolder(Folder):
    """Each chunk has a copy of the checkpoint, without the path that has no jumps. So no one file is needed."""

    job: EnsembleRun
    _result: Result | None = None
    _copy: Checkpoint | None = None

    @classmethod
    def read(cls, path: Path) -> Checkpoint | None:
        """Return the checkpoint, with the `chunks` that are whole. A damaged one is simply run again."""
        found = list(filter(None, map(storage.read_saved, sorted((path / CHUNKS).glob("*.pt")))))
        copies = sorted((each.pop("checkpoint") for each in found if "checkpoint" in each), key=_attempt)
        try:
            checkpoint = super().read(path)
        except InputError:
            if not copies:
                raise
            checkpoint = None
        checkpoint = max([checkpoint, *copies[-1:]], key=_attempt)
        chunks: list[Chunk] = []
        for chunk in (each for each in found if each["attempt"] == _attempt(checkpoint)):
            chunks += [chunk] * (not chunks or chunk["first"] >= chunks[-1]["last"])
        return checkpoint and checkpoint | {"chunks": chunks}

    def add(self) -> None:
        if (chunk := self.job.newest) is not None:
            self._copy = self._copy or self.job.checkpoint()
            copy = self._copy | {"ensemble": self.job.plan | {"quiet": None}}
            (self.path / CHUNKS).mkdir(exist_ok=True)
            storage.write_whole(
                self.path / CHUNKS / f"{chunk['first']:08}.pt", storage.serialised(chunk | {"checkpoint": copy})
            )
        super().add()

    def progress(self, status: str) -> tuple[dict[str, Any], dict[str, Any], Verdict]:
        job = self.job
        result = self._result = job.result() if status != "running" and job.has_answer else None
        if result is None:
            unjudged = Verdict(0.0, 0.0, 0.0, 0.0, ()).with_findings([note("The run has not finished.")])
            progress = {"time": job.problem.t_start, "steps": 0, "converged": None, "solve_seconds": 0.0}
            return progress, job.plan["settings"] if job.plan else {"seed": job.source.draws.seed}, unjudged
        progress = {
            "time": result.time,
            "steps": result.steps,
            "converged": None,
            "solve_seconds": result.solve_seconds,
        }
        return progress, result.settings, result.verdict

    def finish(self, status: str) -> None:
        if (result := self._result) is None:
            return
        write_tables(self.path, result)
        if result.jumps is not None:
            lines = [
                [index, time, label, " ".join(map(str, sites))]
                for index, own in enumerate(result.jumps)
                for time, label, sites in own
            ]
            storage.write_whole(
                self.path / "jumps.csv", storage.csv_lines([["trajectory", "t", "jump", "sites"], *lines])
            )
        if self.output.get("tensorboard", True):
            write_columns(self.path / "tensorboard", result.table, result.settings["t_start"])


def _attempt(checkpoint: Checkpoint | None) -> int:
    """Return how often the trajectories have been repeated at a finer resolution. Below 0 there is no plan yet."""
    return checkpoint["ensemble"]["attempt"] if checkpoint and checkpoint.get("ensemble") else -1


def load_ensemble(path: Path, checkpoint: Checkpoint) -> Result:
    """Return the result of the trajectories that a folder has so far."""
    plan, chunks = checkpoint["ensemble"], checkpoint["chunks"]
    if plan is None or (not chunks and plan["quiet_weight"] < 1):
        raise InputError(f"No trajectory in {path} has finished yet. Resume it.")
    if plan["quiet_weight"] and plan["quiet"] is None:
        raise InputError(f"The checkpoints in {path} are damaged, but its trajectories are whole. Resume it.")
    return result_of(plan, chunks, Stop("The run was cut short", "Resume it."))
