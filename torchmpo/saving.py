"""One walk that turns a value into tensors and plain containers, and back. A file of these holds no code."""

from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from torchmpo.errors import InputError

CACHE = {"cache": True}  # the metadata of a field that follows from the others, and is not saved
TYPE, ARRAY = "__type__", "__array__"

Kind = TypeVar("Kind", bound=type)
_kinds: dict[str, type] = {}


def saved(kind: Kind) -> Kind:
    """Let a dataclass or a named tuple be saved. Its name and those of its fields become part of the format."""
    _kinds[kind.__name__] = kind
    return kind


def packed(value: Any) -> Any:
    """Return what `torch.load(weights_only=True)` can read. Tensors on the host are not copied."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray):
        return {ARRAY: torch.from_numpy(value.copy(order="K"))}
    if isinstance(value, np.generic):
        return value.item()
    if is_dataclass(value) or hasattr(value, "_fields"):
        if (name := type(value).__name__) not in _kinds:
            raise TypeError(f"{name} cannot be saved: mark it with @saved.")
        names = getattr(value, "_fields", None) or [each.name for each in fields(value) if each.metadata != CACHE]
        return {TYPE: name} | {each: packed(getattr(value, each)) for each in names}
    if isinstance(value, dict):
        return {packed(key): packed(each) for key, each in value.items()}
    return type(value)(map(packed, value)) if type(value) in (list, tuple) else value


def unpacked(data: Any, device: torch.device | None = None) -> Any:
    """Undo `packed`, with the tensors on `device`. A field that the data lacks takes its default."""
    if isinstance(data, torch.Tensor):
        return data if device is None else data.to(device)
    if isinstance(data, list | tuple):
        return type(data)(unpacked(each, device) for each in data)
    if not isinstance(data, dict):
        return data
    if ARRAY in data:
        return data[ARRAY].cpu().numpy()
    parts = {key: unpacked(each, device) for key, each in data.items() if key != TYPE}
    if TYPE in data and data[TYPE] not in _kinds:
        raise InputError(
            f"The checkpoint holds a {data[TYPE]}, which no method here knows. Import the one that wrote it."
        )
    return _kinds[data[TYPE]](**parts) if TYPE in data else parts


def is_same(first: Any, second: Any) -> bool:
    """Say whether two packed values are equal, to the last bit."""
    if isinstance(first, torch.Tensor) and isinstance(second, torch.Tensor):
        return (first.dtype, first.device) == (second.dtype, second.device) and first.equal(second)
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(is_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(is_same, first, second))
    return not isinstance(first, torch.Tensor) and not isinstance(second, torch.Tensor) and first == second
