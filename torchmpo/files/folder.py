"""The folder of a job: its checkpoints, and run.json. Rank 0 writes them."""

import platform
import time as clock
from importlib import metadata
from pathlib import Path
from typing import Any

import torchmpo
from torchmpo.files import storage
from torchmpo.machine.processes import current_group
from torchmpo.runs.job import Checkpoint, Job
from torchmpo.runs.verdict import Verdict

CHECKPOINT_SECONDS = 30.0


class Folder:
    """Saves a job when it begins, restarts and ends, and now and then in between. A subclass adds the tables.

    `config` is that of a run file.
    """

    def __init__(self, path: Path, job: Job, earlier: Checkpoint | None, config: dict[str, Any] | None) -> None:
        self.path, self.job, self.config, self.is_writer = path, job, config, current_group().rank == 0
        self.output = (config or {}).get("output", {})
        self._restarts, self._saved = job.restarts, clock.monotonic()
        if self.is_writer:
            self.begin(is_new=earlier is None)

    @classmethod
    def read(cls, path: Path) -> Checkpoint | None:
        """Return the newest checkpoint that is whole, or None if the job never wrote one."""
        return storage.load_checkpoint(path)

    def add(self) -> None:
        """Take note of one piece of work."""
        if not self.is_writer:
            return
        if self.job.restarts != self._restarts:
            self._restarts = self.job.restarts
            self.begin(is_new=True)
            return
        self.extend()
        if clock.monotonic() - self._saved >= self.output.get("checkpoint_every", CHECKPOINT_SECONDS):
            self.save()
            self.describe("running")

    def close(self, status: str) -> None:
        """Record how the job ended. After a failure the last good checkpoint stays the newest."""
        if self.is_writer:
            if status != "failed":
                self.save()
            self.describe(status)
            self.finish(status)

    def begin(self, is_new: bool) -> None:
        """Get ready for the job's present settings."""
        self.describe("running")
        if is_new:
            self.save()

    def extend(self) -> None:
        """Write what the last piece of work has added."""

    def finish(self, status: str) -> None:
        """Write what only the end has."""

    def content(self) -> Checkpoint:
        return self.job.checkpoint()

    def progress(self, status: str) -> tuple[dict[str, Any], dict[str, Any], Verdict | None]:
        """Return how far the job is, its settings and its verdict, for run.json."""
        return {}, {}, None

    def save(self) -> None:
        storage.save_checkpoint(self.path, self.content())
        self._saved = clock.monotonic()

    def describe(self, status: str) -> None:
        """Write run.json."""
        progress, settings, verdict = self.progress(status)
        versions = {name: metadata.version(name) for name in ("torch", "numpy")}
        content = {
            "status": status,
            **progress,
            "seed": settings.get("seed", (self.config or {}).get("evolve", {}).get("seed")),
            "processes": current_group().size,
            "verdict": verdict and {"trusted": verdict.trusted, **verdict.record()},
            "dropped_by_cutoff": self.job.problem.model.dropped,
            "settings": settings,
            "versions": {"torchmpo": torchmpo.__version__, "python": platform.python_version(), **versions},
            "config": self.config,
        }
        storage.write_json(self.path / "run.json", content)
