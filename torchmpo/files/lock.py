"""One run at a time in a folder."""

import contextlib
import errno
from collections.abc import Iterator
from inspect import signature
from pathlib import Path
from typing import Any

import filelock

from torchmpo.errors import InputError
from torchmpo.machine.processes import current_group

LOCK, MARKER = ".lock", ".lock.held"
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # as some network file systems answer


@contextlib.contextmanager
def claimed(path: Path, *, new: bool) -> Iterator[None]:
    """Keep other runs out of the folder. A `new` one must be empty."""

    def is_occupied() -> bool:
        return any(each.name not in (LOCK, MARKER) and each.suffix != ".partial" for each in path.iterdir())

    def claim() -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Give a folder for the run.")
        if not new and not path.exists():
            raise InputError(f"There is no run in {path}: the folder does not exist.")
        path.mkdir(parents=True, exist_ok=True)
        if (path / "run.json").exists() or (path / "sweep.json").exists() or not is_occupied():
            held.callback(_acquired(path).release)
        if new and is_occupied():
            raise InputError(
                f"{path} exists and is not empty, so it stays as it is. Resume it, or choose another folder."
            )

    with contextlib.ExitStack() as held:
        current_group().on_root(claim)
        yield


def _acquired(path: Path) -> filelock.BaseFileLock:
    """The operating system's lock dies with its process. Where there is none, a file stands in, which does not."""
    # Newer versions of filelock would fall back by themselves, and then take the last run's empty file for a lock.
    strict: dict[str, Any] = (
        {"fallback_to_soft": False}
        if "fallback_to_soft" in signature(filelock.BaseFileLock.__init__).parameters
        else {}
    )
    lock: filelock.BaseFileLock = filelock.FileLock(path / LOCK, **strict)
    try:
        try:
            lock.acquire(timeout=0)
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in NO_LOCKS:
                raise
            lock = filelock.SoftFileLock(path / MARKER)
            lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {path} right now. Wait for it, or choose another folder. "
            f"If that run was killed, on a file system without locks, delete {lock.lock_file}."
        ) from None
    return lock
