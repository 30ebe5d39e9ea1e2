"""What ends work early: the time limit, or a signal. The driver sets both, and every long loop looks at them."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import torch

from torchmpo.errors import Interrupted, OutOfTime
from torchmpo.machine.groups import Group
from torchmpo.machine.processes import current_group

OPERATIONS_PER_SECOND = 2e10

_deadline = ContextVar("deadline", default=math.inf)
_signals: ContextVar[list[int] | None] = ContextVar("signals", default=None)


def deadline_after(seconds: float | None) -> float:
    """Return the moment that lies `seconds` ahead; never, for None."""
    return time.monotonic() + (seconds or math.inf)


def time_left() -> float:
    """Return the seconds until the present deadline."""
    return _deadline.get() - time.monotonic()


@contextlib.contextmanager
def deadline(moment: float) -> Iterator[None]:
    """Within the block, the checks below raise `OutOfTime` once `time.monotonic()` has passed `moment`."""
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


@contextlib.contextmanager
def deferred_signals(wanted: bool) -> Iterator[None]:
    """Hold SIGINT and SIGTERM back until the next check, so that the work can be saved. A third does not wait."""
    if not wanted or _signals.get() is not None:
        yield
        return
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) > 2:  # a launcher may pass on the terminal's signal, so two can be one key press
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous, token = {number: signal.signal(number, note) for number in numbers}, _signals.set(received)
    try:
        yield
    finally:
        _signals.reset(token)
        for number, handler in previous.items():
            signal.signal(number, handler)


def check_stop(operations: float = 0.0) -> None:
    """Raise `Interrupted` or `OutOfTime` if it is time to stop. Ranks that work together wait for their next poll.

    Before a call that cannot be cut short, give its `operations`. It is then not begun unless it can end in time.
    """
    if (_signals.get() or time_left() < operations / OPERATIONS_PER_SECOND) and current_group().size == 1:
        poll_stop(Group())
        raise OutOfTime


def poll_stop(group: Group) -> None:
    """Raise on all ranks, if one of them should stop."""
    signals = _signals.get()
    if signals is None and math.isinf(_deadline.get()):
        return
    signalled, late = group.sum(torch.tensor([len(signals or ()), time_left() < 0], device="cpu")).tolist()
    if signalled:
        raise Interrupted(signals[0] if signals else signal.SIGTERM)
    if late:
        raise OutOfTime
