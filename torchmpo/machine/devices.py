"""This process's share of the machine: its device and threads."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from torchmpo.errors import InputError
from torchmpo.machine.launchers import placement
from torchmpo.machine.processes import job

SMALL_WORK = 3e8  # floating-point operations
GPU_BOND = 64  # below this, contraction is thousands of operations that each take less than a GPU needs to start

_is_plain = ContextVar("plain arithmetic", default=False)


def choose_device(name: str | torch.device = "auto", bond_dim: float = GPU_BOND, sampled: bool = False) -> torch.device:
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


def typical_bond(bond_dim: int, sites: int, size: int) -> float:
    """Return the bond that would cost as much on every site. A short chain has few bonds that can reach `bond_dim`."""
    ends = np.minimum(np.arange(sites), sites - np.arange(sites)).clip(max=10)
    return float(np.mean(np.minimum(bond_dim, float(size) ** ends) ** 3) ** (1 / 3))


@dataclass(frozen=True)
class Launch:
    """This process's place in the job, and the device that it should use.

    >>> launch("cpu")
    Launch(rank=0, size=1, device=device(type='cpu'))
    """

    rank: int
    size: int
    device: torch.device


def launch(device: str | torch.device = "auto") -> Launch:
    """Connect to the other processes, if a launcher started any, and say which one this is.

    >>> launch().rank
    0
    """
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
def plain_arithmetic() -> Iterator[None]:
    """Shield a step from the settings of a training script, and from NumPy's threads and warnings.

    Autocast and TF32 would cut single precision to three digits. Tiny numbers, which stall a CPU, are flushed.
    Ctrl-C in a compiled loop arrives as a `SystemError`, and is handed on as what it was.
    """
    if _is_plain.get():
        yield
        return
    flushing, token = sys.float_info.min / 2 == 0, _is_plain.set(True)
    torch.set_flush_denormal(True)
    try:
        with (
            blas_threads(1),
            np.errstate(all="ignore"),
            torch.no_grad(),
            _without_autocast(),
            _without_tf32(),
        ):
            yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        raise cause if isinstance(cause, KeyboardInterrupt) else error from None
    finally:
        torch.set_flush_denormal(flushing)
        _is_plain.reset(token)


def blas_threads(count: int) -> contextlib.AbstractContextManager:
    """Within the block, the BLAS of NumPy and SciPy has so many threads."""
    return _thread_pools().limit(limits=count, user_api="blas")


def svd(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return the thin SVD.

    On CUDA the default driver is Jacobi's, which may fail where the values span many decades.
    """
    return torch.linalg.svd(matrix, full_matrices=False, driver="gesvd" if matrix.is_cuda else None)


@contextlib.contextmanager
def _without_autocast() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """PyTorch reports an inherited setting as if it were the product's own. Only "none" inherits again."""
    products = [getattr(torch.backends, name).matmul for name in ("cuda", "mkldnn")]
    reduced = [(each, each.fp32_precision) for each in products if each.fp32_precision not in ("ieee", "none")]
    for each, _ in reduced:
        each.fp32_precision = "ieee"
    try:
        yield
    finally:
        for each, before in reduced:
            each.fp32_precision = "none"
            if each.fp32_precision != before:
                each.fp32_precision = before


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


if hasattr(os, "register_at_fork"):
    # OpenMP's threads do not come along, and a child that waits for them hangs. PyTorch's own workers do the same.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
