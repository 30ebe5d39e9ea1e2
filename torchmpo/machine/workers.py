"""Independent tasks on all cores. This process works through them, and helper processes join in if that pays.

PyTorch's number of threads is the one record of how many cores the present work may use.
"""

import _thread
import contextlib
import functools
import logging
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import cloudpickle
import loky
import torch

from torchmpo.machine.clock import check_stop
from torchmpo.machine.processes import independent, leave_the_job, own_cores

START_UP = 3.0  # seconds, that a helper takes to import PyTorch
IDLE = 120.0  # seconds, for which a helper waits for the next call
LAST_WORDS = 5.0  # seconds, in which a helper that is stopped may save its work
POLL = 0.05  # seconds
PER_GPU = 4  # processes; each has a context of its own there
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

log = logging.getLogger("torchmpo")
_share = ContextVar("the cores of a task", default=sys.maxsize)


@contextlib.contextmanager
def using(workers: int | None) -> Iterator[None]:
    """Within the block, use so many cores, or by default all that PyTorch may.

    That is never more than this process has, nor than a task's share of them.
    """
    before = torch.get_num_threads()
    wanted = min(workers or before, _share.get())
    now = min(wanted, own_cores()) if wanted > 1 else 1
    if now != before:
        torch.set_num_threads(now)
    try:
        yield
    finally:
        if now != before:
            torch.set_num_threads(before)


def side_by_side(
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    device: Any = "cpu",
    prepare: Callable[[Any], Any] = lambda task: task,
    caught: type[Exception] | tuple[()] = (),
) -> Generator[tuple[int, Any], None, None]:
    """Yield the number of each task and `work(prepare(task))`, as they finish. Closing this stops the helpers.

    `prepare` always runs in this process. So does a task that cannot be pickled or that has failed in a helper, and
    thus every error is raised here. One that is to be `caught` is yielded as the outcome.
    """
    cores = torch.get_num_threads()
    count = min(cores, len(tasks), PER_GPU if str(device) != "cpu" and torch.cuda.is_available() else cores)
    crew = Crew(work, tasks, prepare, max(1, cores // max(1, count)))
    if count > 1 and multiprocessing.parent_process() is None:
        threading.Thread(target=crew.hire, args=(count - 1,), daemon=True).start()
    try:
        for _ in tasks:
            yield crew.next(caught)
    finally:
        crew.dismiss()


def in_a_helper(work: Callable[[Any], Any], task: Any, meanwhile: Callable[[], bool]) -> Any:
    """Return `work(task)`. Until a helper has it, this process does pieces of other work while those return true."""
    crew, is_busy = Crew(work, [task], lambda task: task, 1), True
    try:
        if multiprocessing.parent_process() is None and crew.hire(1, at_once=True):
            with using(torch.get_num_threads() - 1):
                while is_busy and crew.is_waiting:
                    is_busy = meanwhile()
        return crew.next(())[1]
    finally:
        crew.dismiss()


@contextlib.contextmanager
def warming_up(tasks: float) -> Iterator[None]:
    """Start the helpers during this work, once so many `tasks` like it should outlast their start."""
    count = torch.get_num_threads() - 1
    timer = threading.Timer(START_UP / tasks, lambda: Pool.of(count).is_whole)
    if count and multiprocessing.parent_process() is None:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if timer.ident:
            timer.join()


class Crew:
    """One thread for each helper hands it the tasks that are `_open`. Those that come back are `_returned`."""

    def __init__(
        self, work: Callable[[Any], Any], tasks: Sequence[Any], prepare: Callable[[Any], Any], threads: int
    ) -> None:
        self._work, self._tasks, self._prepare, self._threads = work, tasks, prepare, threads
        self._open, self._returned = deque(range(len(tasks))), deque[int]()
        self._finished: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._lock, self._away, self._begun = threading.Lock(), set[int](), time.monotonic()
        self._pool: Pool | None = None

    def next(self, caught: type[Exception] | tuple[()]) -> tuple[int, Any]:
        """Return a task that a helper has finished, or else do one."""
        while self._finished.empty():
            with self._lock:
                source = self._open or self._returned
                index = source.popleft() if source else None
                task = None if index is None else self._prepare(self._tasks[index])
            if index is not None:
                try:
                    with _as_task(self._threads):
                        return index, self._work(task)
                except caught as error:
                    return index, error
            with independent():
                check_stop()
            with contextlib.suppress(queue.Empty):
                return self._finished.get(timeout=POLL)
        return self._finished.get()

    @property
    def is_waiting(self) -> bool:
        """Whether no task has come back yet, finished or not."""
        return self._finished.empty() and not self._returned

    def hire(self, count: int, at_once: bool = False) -> bool:
        """Start helpers, once the work that is left should outlast their start. Says whether that has happened."""
        while self._open and not (at_once or Pool.has(count)) and self._seconds_left() < START_UP:
            time.sleep(POLL)
        if not self._open:
            return False
        try:
            work, self._pool = cloudpickle.dumps(self._work), Pool.of(count)
        except Exception as error:
            log.warning(f"This runs on one core, since it cannot be sent to another process: {error}")
            return False
        for _ in range(count):
            threading.Thread(target=self._feed, args=(self._pool, work), daemon=True).start()
        return True

    def dismiss(self) -> None:
        """Hand out no more tasks, and stop the helpers if they are at work."""
        with self._lock:
            is_cut_short = bool(self._open or self._away)
            self._open.clear()
        if is_cut_short and self._pool is not None:
            self._pool.stop(lambda: not self._away)

    def _seconds_left(self) -> float:
        left = len(self._open)
        return (time.monotonic() - self._begun) * left / max(1, len(self._tasks) - left)

    def _feed(self, pool: "Pool", work: bytes) -> None:
        with contextlib.suppress(Exception):  # the pool is broken or stopped, or the tasks cannot be sent
            pool.executor.submit(os.getpid).result()  # no task waits for a helper to start
            while self._hand_out(pool, work):
                pass

    def _hand_out(self, pool: "Pool", work: bytes) -> bool:
        index, outcome = None, None
        try:
            with self._lock:
                if not self._open:
                    return False
                self._away.add(index := self._open.popleft())
                task = cloudpickle.dumps(self._prepare(self._tasks[index]))
            if sent := pool.executor.submit(_carried_out, work, task, self._threads, Path.cwd()).result():
                outcome = index, pickle.loads(sent)
            return True
        finally:
            if index is not None:
                self._away.discard(index)
                self._finished.put(outcome) if outcome else self._returned.append(index)


class Pool:
    """The helper processes, which later calls find running. They never import the user's script."""

    present: "Pool | None" = None

    def __init__(self, size: int) -> None:
        self.size, self._stopping = size, loky.backend.get_context().Event()
        self.executor = loky.ProcessPoolExecutor(
            size, timeout=IDLE, initializer=_start_helper, initargs=(self._stopping,), env=ONE_THREAD
        )

    @classmethod
    def has(cls, size: int) -> bool:
        return cls.present is not None and cls.present.size >= size and cls.present.is_whole

    @classmethod
    def of(cls, size: int) -> "Pool":
        if cls.present is None or not cls.has(size):
            if cls.present is not None:
                cls.present.executor.shutdown(wait=False)
            cls.present = cls(size)
        return cls.present

    @property
    def is_whole(self) -> bool:
        try:
            self.executor.submit(os.getpid)
        except RuntimeError:  # a helper was killed
            return False
        return True

    def stop(self, is_quiet: Callable[[], bool]) -> None:
        """Interrupt the helpers, give them a moment until all `is_quiet`, and end them."""
        Pool.present, end = None, time.monotonic() + LAST_WORDS
        self._stopping.set()
        try:
            while not is_quiet() and time.monotonic() < end:
                time.sleep(POLL)
        finally:
            self.executor.shutdown(kill_workers=True)


@contextlib.contextmanager
def _as_task(threads: int) -> Iterator[None]:
    token = _share.set(threads)
    try:
        with using(threads), independent():
            yield
    finally:
        _share.reset(token)


def _start_helper(stopping: Any) -> None:
    def watch(parent: int) -> None:
        while os.getppid() == parent and not stopping.is_set():
            time.sleep(POLL)
        _thread.interrupt_main()
        time.sleep(LAST_WORDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()
    leave_the_job()
    __import__("torchmpo.api")  # it lies above this


def _carried_out(work: bytes, task: bytes, threads: int, folder: Path) -> bytes | None:
    """Return the outcome, or None after any error."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with _as_task(threads), contextlib.chdir(folder):
            return cloudpickle.dumps(_loaded(work)(pickle.loads(task)))
    except BaseException:
        return None
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


_loaded = functools.lru_cache(1)(pickle.loads)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(Pool, "present", None))
