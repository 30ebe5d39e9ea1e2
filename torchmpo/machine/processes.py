"""The processes of one job, under torchrun or mpiexec. No other module knows which."""

import atexit
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from torchmpo.errors import InputError


class Group:
    """A single process. Subclasses connect several."""

    rank, size, local_rank, local_size, launcher = 0, 1, 0, 1, "none"

    def sum(self, tensor: Tensor) -> Tensor:
        """Return the sum of `tensor` over all processes."""
        return tensor

    def agree(self, tensor: Tensor) -> Tensor:
        """Return rank 0's `tensor`."""
        return tensor

    def joined(self, part: Tensor, count: int) -> Tensor:
        """Return all `count` rows of a tensor, of which this process holds its `part`."""
        whole = part.new_zeros(count, *part.shape[1:])
        whole[self.part(count)] = part
        return self.sum(whole)

    def share(self, value: Any) -> Any:
        """Return rank 0's Python object."""
        return value

    def on_root(self, action: Callable[[], Any]) -> Any:
        """Run `action` on rank 0. Every process gets its result, or its refusal."""
        outcome = None
        if self.rank == 0:
            try:
                outcome = action()
            except (InputError, OSError) as error:
                outcome = error
        outcome = self.share(outcome)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def abort(self, code: int) -> None:
        """Stop the other processes after this one has failed, unless the launcher will."""

    def part(self, count: int) -> slice:
        """Return this process's share of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)


class TorchGroup(Group):
    """torch.distributed: gloo for tensors on the CPU, NCCL for those on a GPU."""

    launcher = "torch.distributed"

    def __init__(self) -> None:
        self.local_rank = int(os.environ.get("LOCAL_RANK", 0))
        if not distributed.is_initialized():
            gpus = torch.cuda.is_available() and distributed.is_nccl_available()
            if gpus:
                torch.cuda.set_device(self.local_rank % torch.cuda.device_count())
            distributed.init_process_group("cpu:gloo,cuda:nccl" if gpus else "gloo")
            atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
        self.rank, self.size = distributed.get_rank(), distributed.get_world_size()
        self.local_size = int(os.environ.get("LOCAL_WORLD_SIZE", self.size))

    def sum(self, tensor: Tensor) -> Tensor:
        buffer = self._buffer(tensor)
        distributed.all_reduce(buffer)
        return buffer.to(tensor.device)

    def agree(self, tensor: Tensor) -> Tensor:
        buffer = self._buffer(tensor)
        distributed.broadcast(buffer, 0)
        return buffer.to(tensor.device)

    def share(self, value: Any) -> Any:
        box = [value]
        distributed.broadcast_object_list(box, 0)
        return box[0]

    def _buffer(self, tensor: Tensor) -> Tensor:
        """Return a copy on a device that the backend serves: a group made by Lightning may have only one."""
        device = {"nccl": "cuda", "gloo": "cpu"}.get(distributed.get_backend(), tensor.device)
        return tensor.to(device, copy=True).contiguous()


class MpiGroup(Group):
    """mpi4py. Tensors pass through host memory."""

    launcher = "mpi"

    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(f"Under mpiexec, torchmpo needs mpi4py (the extra 'mpi') and an MPI: {error}") from None
        self._world, self._in_place = MPI.COMM_WORLD, MPI.IN_PLACE
        self.rank, self.size = self._world.rank, self._world.size
        if self.size == 1:
            raise InputError("mpiexec started several processes, but mpi4py sees one: it belongs to another MPI.")
        node = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        self.local_rank, self.local_size = node.rank, node.size
        report = sys.excepthook

        def report_and_abort(*error: Any) -> None:
            report(*error)
            self.abort(1)

        sys.excepthook = report_and_abort  # or the others would wait for ever in their next sum

    def sum(self, tensor: Tensor) -> Tensor:
        buffer = tensor.to("cpu", copy=True).contiguous()
        self._world.Allreduce(self._in_place, buffer.numpy())
        return buffer.to(tensor.device)

    def agree(self, tensor: Tensor) -> Tensor:
        buffer = tensor.to("cpu", copy=True).contiguous()
        self._world.Bcast(buffer.numpy())
        return buffer.to(tensor.device)

    def share(self, value: Any) -> Any:
        return self._world.bcast(value)

    def abort(self, code: int) -> None:
        sys.stderr.flush()
        time.sleep(1)  # or the launcher dies before it has passed the message on
        self._world.Abort(code)


_GROUPS: dict[type[Group], Group] = {}


def current_group() -> Group:
    """Return the processes of this job, connecting them on the first call."""
    if (distributed.is_available() and distributed.is_initialized()) or int(os.environ.get("WORLD_SIZE", 1)) > 1:
        return _connected(TorchGroup)
    if any(int(os.environ.get(name, 1)) > 1 for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")):
        return _connected(MpiGroup)
    if "PMIX_RANK" in os.environ and int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return _connected(MpiGroup)
    return Group()


def abort_job(code: int) -> None:
    """Stop the other processes, if this one has connected to any."""
    for group in _GROUPS.values():
        group.abort(code)


def _connected(kind: type[Group]) -> Group:
    if kind not in _GROUPS:
        _GROUPS[kind] = kind()
        if "OMP_NUM_THREADS" not in os.environ:  # share the node's cores, unless the launcher or the user has
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            share = (os.cpu_count() or 1) // _GROUPS[kind].local_size
            torch.set_num_threads(max(1, min(torch.get_num_threads(), cores, share)))
    return _GROUPS[kind]
