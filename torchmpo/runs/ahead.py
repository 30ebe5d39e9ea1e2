"""The next run of a search, begun on a second core while the present one is still under way.

Its settings are guessed from the rows so far. It counts only if the search then asks for just those, so the result is
that of one core.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import torch

from torchmpo.machine.devices import blas_threads


class Ahead:
    """A thread that does pieces of `work` while that returns true. The compiled sweep releases the interpreter."""

    def __init__(self, guess: Any, work: Callable[[], bool]) -> None:
        self.guess, self._is_wanted, self._has_failed = guess, True, False
        self._shield = contextlib.ExitStack()  # the two threads would otherwise undo each other's limits
        self._shield.enter_context(blas_threads(1))
        self._thread = threading.Thread(target=self._go_on, args=(work,), daemon=True)
        self._thread.start()

    def stop(self) -> bool:
        """Wait for the present piece to end, and say whether all have gone well."""
        self._is_wanted = False
        with self._shield:
            self._thread.join()
        torch.set_num_threads(torch.get_num_threads())  # new threads follow the last that was set
        return not self._has_failed

    def _go_on(self, work: Callable[[], bool]) -> None:
        torch.get_num_threads()  # a thread's first call resets its count
        torch.set_num_threads(1)
        try:
            while self._is_wanted and work():
                pass
        except Exception:  # the search will meet it by itself
            self._has_failed = True
