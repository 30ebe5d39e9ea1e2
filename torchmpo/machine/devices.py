"""This process's share of the machine: its device and threads."""

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from torchmpo.errors import InputError
from torchmpo.machine.launchers import placement
from torchmpo.machine.processes import job

SMALL_WORK = 3e8  # floating-point operations
GPU_BOND = 64  # below this, contraction is thousands of operations that each take less than a GPU needs to start


def choose_device(name: str | torch.device = "auto", bond_dim: int = GPU_BOND, sampled: bool = False) -> torch.device:
    """Return the device to work on. "auto" is this rank's GPU if there is one, unless the work is too small for it."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() and (sampled or bond_dim >= GPU_BOND) else "cpu"
    try:
        device = torch.device(str(name))
    except (RuntimeError, TypeError):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, got {name!r}.") from None
    if device.type == "cpu":
        return device
    if device.type != "cuda":
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, got {name!r}: the solve needs double precision.")
    if (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device is {name!r}, but PyTorch sees {torch.cuda.device_count()} GPUs. Try auto.")
    index = placement().rank % torch.cuda.device_count() if device.index is None else device.index
    return torch.device("cuda", index)


@dataclass(frozen=True)
class Launch:
    """This process's place in the job, and the device that it should use."""

    rank: int
    size: int
    device: torch.device


def launch(device: str | torch.device = "auto") -> Launch:
    """Connect to the other processes, if a launcher started any, and say which one this is."""
    group = job()
    return Launch(group.rank, group.size, choose_device(device))


@contextlib.contextmanager
def threads_for(operations: float) -> Iterator[None]:
    """Keep small work on one thread. More would gain nothing, and stall badly whenever a core is taken."""
    threads = torch.get_num_threads()
    if threads == 1 or operations > SMALL_WORK:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextlib.contextmanager
def quiet_numpy() -> Iterator[None]:
    """Keep NumPy's threads from competing with PyTorch's, and let it be silent about a step that will be rejected."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


if hasattr(os, "register_at_fork"):
    # OpenMP's threads do not come along, and a child that waits for them hangs. PyTorch's own workers do the same.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
