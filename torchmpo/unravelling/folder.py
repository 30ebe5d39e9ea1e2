"""The folder of an ensemble. Each rank writes its own chunks, whole or not at all, so none is lost or doubled."""

from pathlib import Path
from typing import Any

from torchmpo.errors import InputError
from torchmpo.files import storage
from torchmpo.files.board import write_columns
from torchmpo.files.folder import describe, write_tables
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.runs.findings import note
from torchmpo.runs.result import Result
from torchmpo.unravelling.chunks import Chunk
from torchmpo.unravelling.statistics import count_of, result_of

CHUNKS = "trajectories"


def save_chunk(path: Path, chunk: Chunk) -> None:
    (path / CHUNKS).mkdir(exist_ok=True)
    storage.write_whole(path / CHUNKS / f"{chunk['first']:08}.pt", storage.serialised(chunk))


def saved_chunks(path: Path) -> list[Chunk]:
    """Return the chunks that are whole. A damaged one is simply run again."""
    found = (storage.read_saved(each) for each in sorted((path / CHUNKS).glob("*.pt")))
    chunks: list[Chunk] = []
    for chunk in filter(None, found):
        chunks += [chunk] * (not chunks or chunk["first"] >= chunks[-1]["last"])
    return chunks


def load_ensemble(path: Path, plan: dict[str, Any]) -> Result:
    """Return the result of the trajectories that a folder has so far."""
    chunks = saved_chunks(path)
    if not chunks and plan["quiet_weight"] < 1:
        raise InputError(f"No trajectory in {path} has finished yet. Resume it.")
    early = f"Only {count_of(chunks)} of {plan['count']} trajectories have finished. Resume the run."
    return result_of(plan, chunks, [note(early)] * (count_of(chunks) < plan["count"]))


def write_ensemble(path: Path, result: Result, model: Lindbladian, status: str, config: Any) -> None:
    """Write the tables, run.json and TensorBoard's events."""
    write_tables(path, result)
    if result.jumps is not None:
        lines = [
            [index, time, label, " ".join(map(str, sites))]
            for index, own in enumerate(result.jumps)
            for time, label, sites in own
        ]
        storage.write_whole(path / "jumps.csv", storage.csv_lines([["trajectory", "t", "jump", "sites"], *lines]))
    progress = {"status": status, "time": result.time, "steps": result.steps, "converged": None}
    describe(path, progress | {"solve_seconds": result.solve_seconds}, model, result.settings, result.verdict, config)
    if (config or {}).get("output", {}).get("tensorboard", True):
        write_columns(path / "tensorboard", result.table, result.settings["t_start"])
