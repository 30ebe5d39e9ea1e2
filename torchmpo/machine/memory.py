"""How much memory this process may take. The host's part works without PyTorch, which the command loads late."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from torchmpo.errors import TooLarge
from torchmpo.machine.launchers import placement, ranks_per_gpu

if TYPE_CHECKING:
    import torch


# For control groups of version 2 and 1: the folder of the hierarchy, and the names of the limit, use and cache.
CONTROL_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
ROOT = Path("/")


def host_memory() -> int:
    """Return the bytes that are free on this machine, within the limits that Slurm or a container has set."""
    return min([psutil.virtual_memory().available, *(_headroom(*each) for each in _limited_groups(ROOT))])


def free_memory(device: "torch.device") -> int:
    """Return the bytes that this process may still take on `device`."""
    import torch

    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] // ranks_per_gpu(torch.cuda.device_count()) + cached
    return host_memory() // placement().size


def require_memory(needed: float, what: str, advice: str, available: float | None = None) -> None:
    """Refuse `what` if it takes more bytes than there are."""
    available = host_memory() if available is None else available
    if needed > available:
        raise TooLarge(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free. {advice}"
        )


@functools.cache
def _limited_groups(root: Path) -> list[tuple[Path, int, str, str]]:
    """Return each control group that limits this process's memory. The limit may sit on any ancestor."""
    found = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, own = line.split(":", 2)
        for name in set(controllers.split(",")) & set(CONTROL_GROUPS):
            mount, limit, *names = CONTROL_GROUPS[name]
            inner = Path(own.lstrip("/"))
            for folder in (root / mount / each for each in (inner, *inner.parents)):
                if (text := _text(folder / limit).strip()).isdecimal():
                    found.append((folder, int(text), names[0], names[1]))
    return found


def _headroom(folder: Path, limit: int, usage: str, cache: str) -> int:
    """Files that were read count as used, but the kernel gives that memory back."""
    statistics = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
    return max(0, limit - int(_text(folder / usage) or 0) + int(statistics.get(cache, 0)))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
