"""Which processes work together right now: all of the job, a group that the user gives, or this one alone."""

import atexit
import contextlib
import copyreg
import datetime
import os
import socket
import sys
from collections.abc import Iterator
from typing import Any

import loky
import numpy as np
import torch
import torch.distributed as distributed

from torchmpo.errors import InputError
from torchmpo.machine import launchers
from torchmpo.machine.groups import Group, MpiGroup, TorchGroup

LONGEST_WAIT = datetime.timedelta(days=20)  # a rank that has done its points of a sweep waits for the others

_connected: dict[type[Group], Group] = {}
_chosen: list[Group] = []
_rivals: list[str] = []  # the ranks that may use this one's cores


@contextlib.contextmanager
def independent(group: Any = None) -> Iterator[None]:
    """Let each rank solve its own problem, within a `with` block. Otherwise all ranks share one.

    With a `group`, of torch.distributed or an MPI communicator, its ranks share a problem and ignore the others.

    >>> import torchmpo as tm
    >>> with independent():
    ...     model = tm.Lindbladian(tm.Chain(1)).add_jump("-", 1.0 + tm.launch().rank)
    ...     result = tm.evolve(model, "+z", [0, 1], progress=False)
    """
    if hasattr(group, "Allreduce"):
        _chosen.append(MpiGroup(group))
    elif isinstance(group, distributed.ProcessGroup):
        _chosen.append(TorchGroup(group))
    elif group is None:
        _chosen.append(Group())
    else:
        raise InputError(f"group must be a process group that holds this rank, or an MPI communicator, got {group!r}.")
    try:
        yield
    finally:
        _chosen.pop()


def current_group() -> Group:
    """Return the processes that share the present problem."""
    return _chosen[-1] if _chosen else job()


def job() -> Group:
    """Return all the processes of the job, connecting them on the first call."""
    name = "torchrun" if distributed.is_available() and distributed.is_initialized() else launchers.launcher()
    if name is None:
        return Group()
    kind = MpiGroup if name == "mpi" else TorchGroup
    if kind not in _connected:
        _connected[kind] = _connect_mpi() if name == "mpi" else _connect_torch(name)
        _share_cores(_connected[kind])
    return _connected[kind]


def leave_the_job() -> None:
    """A child process must not talk on its parent's connections, nor take its rank."""
    _connected.clear()
    _chosen.append(Group())


def own_cores() -> int:
    """Return this rank's share of the cores, within its affinity and its control group."""
    return max(1, loky.cpu_count() // (len(_rivals) or launchers.placement().size))


def require_agreement(group: Group, parts: dict[str, Any]) -> None:
    """Refuse, on all ranks at once, a problem whose named parts differ between them. Arrays may differ by rounding."""

    def same(first: Any, second: Any) -> bool:
        if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
            return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-6)
        return type(first) is type(second) and first == second

    root, *others = group.gather(parts)
    for rank, other in enumerate(others, 1):
        for name in (name for name in root | other if not same(root.get(name), other.get(name))):
            raise InputError(
                f"Rank {rank} and rank 0 disagree on {name}, and ranks share one problem. To let each solve its own, "
                "put the call under `with torchmpo.independent():`."
            )


def abort_job(code: int) -> None:
    """Stop the other processes, if this one has connected to any."""
    for group in _connected.values():
        group.abort(code)


def _connect_torch(name: str) -> Group:
    if not distributed.is_initialized():
        place, options = launchers.placement(), dict[str, Any](timeout=LONGEST_WAIT)
        # NCCL refuses two ranks on one GPU. They then talk through the host.
        visible = torch.cuda.device_count()
        gpus = distributed.is_nccl_available() and visible > 0 and launchers.ranks_per_gpu(visible) == 1
        if gpus:
            torch.cuda.set_device(place.rank % visible)
        if name == "srun":
            rank, size = launchers.count("SLURM_PROCID"), launchers.count("SLURM_STEP_NUM_TASKS")
            options |= {"init_method": launchers.slurm_address(), "rank": rank, "world_size": size}
        distributed.init_process_group("cpu:gloo,cuda:nccl" if gpus else "gloo", **options)
        atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
    return TorchGroup()


def _connect_mpi() -> Group:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"Under mpiexec, torchmpo needs mpi4py (the extra 'mpi') and an MPI: {error}") from None
    if MPI.COMM_WORLD.size == 1:
        raise InputError("mpiexec started several processes, but mpi4py sees one: it belongs to another MPI.")
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        abort_job(1)

    sys.excepthook = report_and_abort  # or the others would wait for ever in their next sum
    return MpiGroup(MPI.COMM_WORLD)


def _share_cores(group: Group) -> None:
    """Divide the cores that this rank may use by the ranks that may use them too, unless the threads are set."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    host = socket.gethostname()
    _rivals[:] = [other for other, theirs in group.gather((host, cores)) if other == host and theirs & cores]
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(min(torch.get_num_threads(), own_cores()))


def _leave_after_fork() -> None:
    if _connected:
        leave_the_job()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_after_fork)
for _kind in (TorchGroup, MpiGroup):  # whatever is unpickled joins the group of that moment
    copyreg.pickle(_kind, lambda group: (current_group, ()))
