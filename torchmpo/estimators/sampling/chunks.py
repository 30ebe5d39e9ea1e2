"""Work through a batch of samples in chunks that fit the memory, and keep every core busy."""

import functools
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from torchmpo.estimators.sampling.products import Amplitudes
from torchmpo.machine.memory import free_memory

CPU_BYTES, CACHE_BYTES = 2**28, 2**24
CPU_ROWS = 1280  # samples times rank: more rows spread the cost of a call, fewer stay in the cache
SCAN_COPIES = 4  # of all matrices of a sample
Outcome = TypeVar("Outcome")


def map_chunks(
    work: Callable[[slice], Outcome], count: int, amplitudes: Amplitudes, copies: float, extra: int = 0
) -> Iterator[Outcome]:
    """Yield `work` of each chunk of `count` samples, in order.

    A sample takes `copies` times the memory of its partial products, and `extra` numbers more.
    """
    matrices = amplitudes.matrices
    copies += amplitudes.scans * SCAN_COPIES * matrices.shape[-1] / amplitudes.rank
    needed = matrices.element_size() * (copies * amplitudes.sites * amplitudes.rank * matrices.shape[-1] + extra)
    if matrices.device.type == "cpu":
        largest = min(CPU_BYTES / needed, CPU_ROWS / math.sqrt(amplitudes.rank))
    else:  # a power of two, so that small changes in the free memory leave the random numbers as they were
        largest = 2 ** math.floor(math.log2(max(1, free_memory(matrices.device) / (4 * needed))))
    chunks = math.ceil(count / max(1, math.floor(largest)))
    parts = [slice(count * index // chunks, count * (index + 1) // chunks) for index in range(chunks)]
    threads = threads_on(matrices.device)
    if threads == 1 or chunks == 1:
        yield from map(work, parts)
        return
    # The operations on one site are too small for PyTorch to split, so each thread takes whole chunks.
    pending: deque[Future[Outcome]] = deque()
    try:
        for part in parts:
            pending.append(_pool(threads).submit(work, part))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        torch.set_num_threads(threads)


def cached_samples(device: torch.device, numbers: int) -> int:
    """Return how many samples of so many numbers each to take at once: what the cache holds, or a share of a GPU."""
    room = CACHE_BYTES if device.type == "cpu" else free_memory(device) / 32
    return max(1, int(room / (8 * numbers)))


def threads_on(device: torch.device) -> int:
    """Return how many chunks are in work at once."""
    return torch.get_num_threads() if device.type == "cpu" else 1


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    def single_threaded() -> None:
        torch.get_num_threads()  # a thread's first call resets its count
        torch.set_num_threads(1)

    return ThreadPoolExecutor(threads, initializer=single_threaded)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # the pool's threads do not come along
