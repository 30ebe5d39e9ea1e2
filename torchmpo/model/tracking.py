"""Arguments that hold trainable tensors. A model keeps those, to follow an optimizer that changes them in place."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np


class Call(NamedTuple):
    """One call that added terms. `arguments` are kept only if the terms depend on something trainable."""

    method: str
    arguments: dict[str, Any] | None
    terms: list[Any]


def trainable(value: Any) -> Iterator[Any]:
    """Yield the tensors in an argument that require a gradient: the value itself, or those in a list or table."""
    if getattr(value, "requires_grad", False) is True:
        yield value
    elif isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            if not isinstance(each, float | int | str):
                yield from trainable(each)
    elif getattr(value, "source", None) is not None and hasattr(value, "current"):
        yield from trainable(value.source)


def is_trainable(value: Any) -> bool:
    return next(trainable(value), None) is not None


def frozen(value: Any) -> Any:
    """Return an argument with its trainable tensors at their present values."""
    if not is_trainable(value):
        return value
    if isinstance(value, dict):
        return {key: frozen(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [frozen(each) for each in value]
    if hasattr(value, "current"):
        return value.current()
    values = value.detach().cpu().resolve_conj().numpy().copy()
    return values if values.ndim else values.item()


def kept(value: Any) -> Any:
    """Return an argument that later changes to the caller's own lists and arrays cannot reach."""
    if isinstance(value, dict):
        return {key: kept(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [kept(each) for each in value]
    return copy.deepcopy(value) if isinstance(value, np.ndarray) else value


def snapshot(value: Any) -> list[bytes]:
    """Return the present contents of the trainable tensors, to tell later whether any has changed."""
    return [np.asarray(frozen(tensor)).tobytes() for tensor in trainable(value)]
