"""Arguments that hold tensors. A model keeps those, to follow an optimizer that changes them in place."""

import contextlib
import copy
import inspect
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import AccuracyWarning, InputError


class Derived(NamedTuple):
    """A tensor that was computed from `leaves`, and the contents of both at that time."""

    tensor: Any
    leaves: list[Any]
    contents: list[bytes]

    def is_stale(self) -> bool:
        own, *leaves = map(_content, [self.tensor, *self.leaves])
        return own == self.contents[0] and leaves != self.contents[1:]


class Call(NamedTuple):
    """One call that added terms or a gate. `arguments` are kept only if these may depend on something trainable."""

    method: str
    arguments: dict[str, Any] | None
    terms: list[Any]
    derived: list[Derived]


def trainable(value: Any, once: bool = False) -> Iterator[Any]:
    """Yield the tensors in an argument that require a gradient: the value itself, or those in a list or table.

    With `once`, so do those that ever did, and frozen parameters: they may be thawed and changed.
    """
    if hasattr(value, "requires_grad") and hasattr(value, "detach"):
        if _has_tangent(value):
            raise InputError(
                "Forward mode and the transforms of torch.func do not reach a model's tensors. "
                "Use backward() or torch.autograd.grad on the result of differentiable_evolve."
            )
        if value.requires_grad and once:
            value.was_trainable = True
        if value.requires_grad or (once and (hasattr(value, "was_trainable") or type(value).__name__ == "Parameter")):
            yield value
    elif isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            if not isinstance(each, float | int | str):
                yield from trainable(each, once)
    elif getattr(value, "source", None) is not None and hasattr(value, "current"):
        yield from trainable(value.source, once)


def is_trainable(value: Any) -> bool:
    """Say whether an argument holds a tensor that requires a gradient now."""
    return next(trainable(value), None) is not None


def is_tracked(value: Any) -> bool:
    """Say whether an argument holds a tensor whose changes a model follows."""
    return bool(list(trainable(value, once=True)))


def frozen(value: Any) -> Any:
    """Return an argument with its tracked tensors at their present values."""
    if not is_tracked(value):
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
    if hasattr(value, "requires_grad") and hasattr(value, "detach") and not is_tracked(value):
        return value.clone()
    return copy.deepcopy(value) if isinstance(value, np.ndarray) else value


def snapshot(value: Any) -> list[bytes]:
    """Return the present contents of the tracked tensors, to tell later whether any has changed."""
    return [_content(tensor) for tensor in trainable(value, once=True)]


def derived_tensors(arguments: list[Any]) -> list[Derived]:
    """Return the tensors, in some arguments or in what their functions close over, that are computed from others."""
    found = []
    for tensor in trainable([arguments, [enclosed(each) for each in arguments]]):
        owner = tensor._base if tensor._is_view() else tensor  # a view follows its base by itself
        if owner.grad_fn is not None and (leaves := leaves_of(owner)):
            found.append(Derived(tensor, leaves, list(map(_content, [tensor, *leaves]))))
    return found


def warn_if_stale(label: str, derived: list[Derived], arguments: list[Any]) -> None:
    """Warn of a tensor that is still in use, and was computed from a parameter that has changed since."""
    for each in (each for each in derived if each.is_stale()):
        if any(each.tensor is used for used in trainable([arguments, [enclosed(each) for each in arguments]])):
            warnings.warn(
                f"{label} holds a stale tensor: it was computed from a parameter, as -h is from h, and that parameter "
                "has changed since. Its old value is used. Build the model anew after each update, "
                "or pass the parameter itself.",
                AccuracyWarning,
                stacklevel=5,
            )


def enclosed(function: Any) -> list[Any]:
    """Return the tensors that a plain function closes over."""
    if inspect.isfunction(function):
        with contextlib.suppress(ValueError):  # a name that is not bound yet
            names = inspect.getclosurevars(function)
            values = [*names.nonlocals.values(), *names.globals.values(), *(function.__defaults__ or ())]
            return [each for each in values if hasattr(each, "grad_fn")]
    return []


def leaves_of(tensor: Any) -> list[Any]:
    """Return the parameters that a tensor's gradient would reach."""
    leaves, waiting, seen = [tensor] * (tensor.is_leaf and tensor.requires_grad), [tensor.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            waiting += [each for each, _ in node.next_functions]
    return leaves


def _has_tangent(tensor: Any) -> bool:
    torch = sys.modules["torch"]
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def _content(tensor: Any) -> bytes:
    return tensor.detach().cpu().resolve_conj().numpy().tobytes()
