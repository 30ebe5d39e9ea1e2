"""Compiling loops for the CPU with Numba. Importing this takes most of a second, so it happens on first use."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiler(**options: Any) -> Any:
    """Return a decorator that compiles a function, and keeps the result on disk wherever a folder can be written."""

    def compile_(function: Callable) -> Callable:
        try:
            return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # a read-only installation, and no writable home
            return njit(nogil=True, error_model="numpy", **options)(function)

    return compile_
