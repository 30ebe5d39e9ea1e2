"""The package's exceptions and warnings, and the checks that every entry point shares."""

import difflib
import math
import numbers
from collections.abc import Iterable
from operator import length_hint
from typing import Any

import numpy as np


class InputError(ValueError):
    """A model, setting or file was refused. The message names the cause.

    >>> import torchmpo as tm
    >>> try:
    ...     tm.Ring(0)
    ... except InputError:
    ...     print("refused")
    refused
    """


class TooLarge(InputError):
    """The problem does not fit the memory."""


class EvolutionError(RuntimeError):
    """A run could not go on. After `evolve()`, `result` holds the rows that it had reached.

    >>> def rows_so_far(run):
    ...     try:
    ...         return run()
    ...     except EvolutionError as error:
    ...         return error.result
    """

    result: Any = None


class Interrupted(KeyboardInterrupt):
    """A signal ended the run, after its checkpoint was written. The argument is the signal's number."""


class OutOfTime(Exception):
    """The time limit has passed. The driver catches this."""


class AccuracyWarning(UserWarning):
    """A run finished, but its curve should not be trusted.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=AccuracyWarning):
    ...     pass  # a doubtful run in here would raise
    """


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `known`, with the nearest one that is."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Known: {', '.join(choices)}.")


def choice(name: str, value: object, known: Iterable[str]) -> str:
    """Return `value` as one of `known`, forgiving capitals, stray spaces and a typographic minus."""
    choices = list(known)
    if not isinstance(value, str) or tidy(value) not in choices:
        raise unknown(name, value, choices)
    return tidy(value)


def tidy(word: str) -> str:
    """Return `word` in lower case, without spaces, and with every kind of dash as a plain minus."""
    return "".join(word.split()).lower().translate(dict.fromkeys(map(ord, "−–—‐‑"), "-"))


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return `value` as an integer between `low` and `high`. A whole float such as 1e5 counts."""
    if not _is_real(value) or not math.isfinite(value) or value != int(value) or value < low:
        raise InputError(f"{name} must be a whole number of at least {low}, got {value!r}.")
    if value > high:
        raise InputError(f"{name} = {value} is beyond the limit of {high:.0f}.")
    return int(value)


def number(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> float:
    """Return `value` as a positive float; zero and infinity pass only when allowed."""
    if not _is_real(value) or not (value > 0 or (zero and value == 0)) or (math.isinf(value) and not infinite):
        expected = ("a number that is not negative" if zero else "a positive number") + ("" if infinite else ", finite")
        raise InputError(f"{name} must be {expected}, got {value!r}.")
    return float(value)


def real(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return `value` as a float of either sign; +∞ passes only when allowed."""
    if not _is_real(value) or not (math.isfinite(value) or (infinite and value > 0)):
        raise InputError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is a truth value. The string "false" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}.")
    return bool(value)


def array(name: str, value: Any, dtype: type = float, *, truth: bool = False) -> np.ndarray:
    """Return a finite copy of nested lists, an array, a tensor or a QuTiP object. `truth` lets booleans count."""
    if hasattr(value, "full") and hasattr(value, "dims"):
        value = value.full()
    elif hasattr(value, "detach"):
        value = value.detach().cpu().resolve_conj().numpy()
    try:
        if np.asarray(value).dtype == bool and not truth:
            raise TypeError
        result = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number or a regular array of numbers, got {value!r:.80}.") from None
    wrong, expected = ~np.isfinite(result), "finite"
    if dtype is float and not wrong.any():
        wrong, expected = result.imag != 0, "real"
    if wrong.any():
        index = tuple(np.argwhere(wrong)[0].tolist())
        raise InputError(f"{name}{list(index) or ''} must be {expected}, got {np.real_if_close(result[index])}.")
    return result.real.copy() if dtype is float else result


def require_few(name: str, values: Any, most: int) -> None:
    """Refuse a list that is too long, before anything is done with it."""
    if (count := math.prod(values.shape) if hasattr(values, "shape") else length_hint(values)) > most:
        raise InputError(f"{name} has {count} entries, beyond the limit of {most}. Ask for fewer.")


def _is_real(value: Any) -> bool:
    if getattr(value, "shape", None) == () and not getattr(value, "requires_grad", False):  # a tensor of one number
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
