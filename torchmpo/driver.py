"""Drive any job to its end: the deadline, signals, progress, the run folder and the warning."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torchmpo.errors import EvolutionError, InputError, Interrupted, OutOfTime
from torchmpo.files.folder import Folder
from torchmpo.files.lock import claimed
from torchmpo.machine.clock import deadline, deferred_signals
from torchmpo.machine.processes import current_group
from torchmpo.machine.workers import using
from torchmpo.runs.findings import warn
from torchmpo.runs.job import Checkpoint, Job
from torchmpo.runs.progress import progress_bar
from torchmpo.runs.result import Result

Planned = TypeVar("Planned")


class Place(NamedTuple):
    """A claimed folder, of the class `kind`, with its checkpoint if there is one and the settings of a run file."""

    path: Path
    kind: type[Folder]
    earlier: Checkpoint | None = None
    config: dict[str, Any] | None = None


@contextlib.contextmanager
def planned_in(
    out: str | Path | None, resume: bool, kind: type[Folder], plan: Callable[[Checkpoint | None], Planned]
) -> Iterator[tuple[Planned, Place | None]]:
    """Claim the folder `out` if there is one, and yield what `plan` makes of its checkpoint."""
    if out is None:
        if resume:
            raise InputError("resume needs out, the folder of the run.")
        yield plan(None), None
        return
    path = Path(out)
    exists = resume and current_group().on_root((path / "run.json").exists)
    fresh = None if exists else plan(None)  # bad input leaves no folder behind
    with claimed(path, new=not exists):
        checkpoint = read_checkpoint(path, kind) if exists else None
        yield fresh or plan(checkpoint), Place(path, kind, checkpoint)


def read_checkpoint(path: Path, kind: type[Folder] = Folder) -> Checkpoint | None:
    """Return a folder's newest good checkpoint, on every process."""
    return current_group().on_root(lambda: kind.read(path))


def drive(job: Job, *, progress: bool, place: Place | None = None) -> Any:
    """Work to the end, or to the deadline, and return the result. An error that ends the work gets it as `result`."""
    group = current_group()
    shown = job.is_shown = progress and group.rank == 0
    with deferred_signals(place is not None), using(job.problem.options.workers), contextlib.closing(job):
        folder = place.kind(place.path, job, place.earlier, place.config) if place else None
        try:
            while not job.finished:
                _until_restart(job, shown, folder)
        except (EvolutionError, KeyboardInterrupt, InputError) as error:
            error.result = job.result() if job.has_answer else None  # type: ignore[union-attr]
            if folder:
                folder.close("interrupted" if isinstance(error, Interrupted) else "failed")
            if isinstance(error, Interrupted):
                group.share(None)  # no process may leave, and so have the job killed, before rank 0 has saved
            raise
        if folder:
            folder.close("stopped" if job.stopped_by else "finished")
            group.share(None)
    if shown and (summary := job.summary()):
        print(summary, file=sys.stderr)
    return job.result()


def _until_restart(job: Job, shown: bool, folder: Folder | None) -> None:
    if shown and (announcement := job.announcement()):
        print(announcement, file=sys.stderr)
    restarts, (start, end, now, _, label) = job.restarts, job.position() or (0, 0, 0, None, "")
    with progress_bar(start, end, shown, now, label) as show:
        while not job.finished and job.restarts == restarts:
            try:
                with deadline(job.deadline + (0 if job.has_answer else job.grace)):
                    job.advance()
                if folder:
                    folder.add()
                if shown and job.restarts == restarts and (position := job.position()):
                    show(position.now, position.remark)
                with deadline(job.deadline + (0 if job.has_answer else job.grace)):
                    if not job.finished:
                        job.poll()
            except OutOfTime:
                job.run_out_of_time()


def warn_about(result: Result) -> Result:
    """Raise the verdict's warning, on rank 0, as coming from the caller's caller."""
    warn(result.verdict.findings if current_group().rank == 0 else (), stacklevel=3)
    return result
