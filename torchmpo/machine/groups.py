"""Processes that work on one problem, and the few ways in which they talk."""

import sys
import time
from collections.abc import Callable
from typing import Any

import torch.distributed as distributed
from torch import Tensor

from torchmpo.errors import EvolutionError, InputError, Interrupted, OutOfTime


class Group:
    """A single process. Subclasses connect several."""

    rank, size, launcher = 0, 1, "none"

    def sum(self, tensor: Tensor) -> Tensor:
        """Return the sum of `tensor` over all processes."""
        return tensor

    def agree(self, tensor: Tensor) -> Tensor:
        """Return rank 0's `tensor`."""
        return tensor

    def share(self, value: Any) -> Any:
        """Return rank 0's Python object."""
        return value

    def gather(self, value: Any) -> list[Any]:
        """Return every process's Python object."""
        return [value]

    def on_root(self, action: Callable[[], Any]) -> Any:
        """Run `action` on rank 0. Every process gets its result, or the reason why it stopped."""
        outcome = None
        if self.rank == 0:
            try:
                outcome = action()
            except (InputError, EvolutionError, OSError, OutOfTime, Interrupted) as error:
                outcome = error
        outcome = self.share(outcome)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def abort(self, code: int) -> None:
        """Stop the other processes after this one has failed, unless the launcher will."""

    def part(self, count: int) -> slice:
        """Return this process's share of `count` items."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def __deepcopy__(self, memo: dict) -> "Group":
        return self

    def _buffer(self, tensor: Tensor, device: Any) -> Tensor:
        return tensor.to(device, copy=True).contiguous()


class TorchGroup(Group):
    """A process group of torch.distributed, by default that of the whole job."""

    launcher = "torch.distributed"

    def __init__(self, group: Any = None) -> None:
        self._group, self._root = group, 0 if group is None else distributed.get_global_rank(group, 0)
        self.rank, self.size = distributed.get_rank(group), distributed.get_world_size(group)

    def sum(self, tensor: Tensor) -> Tensor:
        buffer = self._served(tensor)
        distributed.all_reduce(buffer, group=self._group)
        return buffer.to(tensor.device)

    def agree(self, tensor: Tensor) -> Tensor:
        buffer = self._served(tensor)
        distributed.broadcast(buffer, self._root, self._group)
        return buffer.to(tensor.device)

    def share(self, value: Any) -> Any:
        box = [value]
        distributed.broadcast_object_list(box, self._root, self._group)
        return box[0]

    def gather(self, value: Any) -> list[Any]:
        box = [None] * self.size
        distributed.all_gather_object(box, value, self._group)
        return box

    def _served(self, tensor: Tensor) -> Tensor:
        """Return a copy on a device that the backend serves: a group made by Lightning may have only one."""
        backend = distributed.get_backend(self._group)
        return self._buffer(tensor, {"nccl": "cuda", "gloo": "cpu"}.get(backend, tensor.device))


class MpiGroup(Group):
    """A communicator of mpi4py. Tensors pass through host memory."""

    launcher = "mpi"

    def __init__(self, communicator: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        # A plain communicator counts the bytes of a message in 32 bits, which the kets of trajectories can exceed.
        self._communicator, self._in_place = pkl5.Intracomm(communicator), MPI.IN_PLACE
        self.rank, self.size = communicator.rank, communicator.size

    def sum(self, tensor: Tensor) -> Tensor:
        buffer = self._buffer(tensor, "cpu")
        self._communicator.Allreduce(self._in_place, buffer.numpy())
        return buffer.to(tensor.device)

    def agree(self, tensor: Tensor) -> Tensor:
        buffer = self._buffer(tensor, "cpu")
        self._communicator.Bcast(buffer.numpy())
        return buffer.to(tensor.device)

    def share(self, value: Any) -> Any:
        return self._communicator.bcast(value)

    def gather(self, value: Any) -> list[Any]:
        return self._communicator.allgather(value)

    def abort(self, code: int) -> None:
        sys.stderr.flush()
        time.sleep(1)  # or the launcher dies before it has passed the message on
        self._communicator.Abort(code)
