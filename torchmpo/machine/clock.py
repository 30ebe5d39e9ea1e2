"""A limit on the wall time, which every loop of steps looks at."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The time limit has passed. Whoever set it catches this."""


@contextlib.contextmanager
def deadline(moment: float) -> Iterator[None]:
    """Within the block, `check_time` raises once `time.monotonic()` has passed `moment`."""
    token = _deadline.set(min(moment, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def deadline_after(seconds: float | None) -> float:
    """Return the moment that lies `seconds` ahead; never, for None."""
    return time.monotonic() + (seconds or math.inf)


def check_time() -> None:
    """Raise `OutOfTime` if the deadline has passed."""
    if time.monotonic() > _deadline.get():
        raise OutOfTime
