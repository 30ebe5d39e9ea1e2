"""Compiling loops for the CPU with Numba. Importing this takes most of a second, so it happens on first use."""

import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import scipy
from numba import njit
from numba.core import event

log = logging.getLogger("torchmpo")


def compiler(**options: Any) -> Any:
    """Return a decorator that compiles a function, and keeps the result on disk wherever a folder can be written.

    Numba judges its cache by the function's own file, though the loops call those of their neighbours, and SciPy's
    BLAS. So the name under which it is kept holds a digest of them all.
    """

    def compile_(function: Callable) -> Callable:
        function.__qualname__ += f"_{source_digest(Path(function.__code__.co_filename).parent)}"
        try:
            return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # a read-only installation, and no writable home
            return njit(nogil=True, error_model="numpy", **options)(function)

    return compile_


@functools.cache
def source_digest(folder: Path) -> str:
    """Return a digest of a folder's Python files and of SciPy's version."""
    sources = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join([scipy.__version__.encode(), *sources])).hexdigest()[:10]


class _CompileNotice(event.Listener):
    """Says once that the pause is a compilation."""

    told = False

    def on_start(self, happening: Any) -> None:
        function = getattr(happening.data.get("dispatcher"), "py_func", None)  # anyone's, and perhaps of no module
        if not self.told and str(getattr(function, "__module__", "")).startswith("torchmpo."):
            self.told = True
            log.warning("Compiling the inner loops. This takes some seconds, and the result is kept for later runs.")

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
