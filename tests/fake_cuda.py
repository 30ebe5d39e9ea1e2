"""A strict stand-in for CUDA. The numbers are the CPU's, and a tensor is "on the device" if its storage is marked.

Within `with FakeCuda() as gpu:` tensors obey CUDA's rules. Each breach goes to `gpu.faults`, by its place in the
package. `kernels` counts the operations that would be launched, `waits` the places at which the host would wait for
the device, and `uploads` the copies to it.
"""

import contextlib
import sys
from collections import Counter
from unittest.mock import patch

import numpy as np
import torch
import torch._dynamo  # a dispatch mode imports it on first use, which must not happen under the patches
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE, HOST, MEMORY = torch.device("cuda", 0), torch.device("cpu"), 16 * 10**9
RealGenerator = torch.Generator


def names(text):
    return frozenset(text.split())


SHAPES = names("device _parse_to dim size numel __len__")
MOVES, CONSTRUCTORS = names("to cpu cuda type_as"), names("as_tensor tensor asarray new_tensor")
MAY_MIX = names("view_as expand_as reshape_as _has_compatible_shallow_copy_type __set__ is_same_size result_type")
NO_HOST_SCALARS = names("cat stack matmul __matmul__ hstack vstack complex polar dot vdot equal searchsorted")
ARITHMETIC, PRODUCTS = names("add radd sub rsub mul rmul div truediv matmul"), names("matmul __matmul__ mm bmm")
READS = names("item tolist __float__ __int__ __bool__ __complex__ __index__ __format__ __contains__ equal allclose")
READS |= names("nonzero argwhere unique masked_select bincount")  # their shapes depend on the values
WAITING = names("_linalg_svd _linalg_eigh linalg_eig linalg_eigvals linalg_lstsq linalg_matrix_exp linalg_pinv")
NO_KERNEL = names("empty new_empty empty_like empty_strided _local_scalar_dense _unsafe_view lift_fresh detach alias")
NO_KERNEL |= names("_linalg_check_errors unsafe_split")


def storage_of(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def is_there(tensor):
    return getattr(storage_of(tensor), "is_on_device", False)


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [value]
    is_nested = isinstance(value, list | tuple) and value and not isinstance(value[0], float)
    return [tensor for each in value for tensor in tensors_in(each)] if is_nested else []


def marked(value, there=True):
    for tensor in tensors_in(value):
        storage_of(tensor).is_on_device = there
    return value


def callers(count=1):
    """Name the innermost frames within the package."""
    frame, found = sys._getframe(1), []
    while frame and len(found) < count:
        _, is_own, path = frame.f_code.co_filename.rpartition("/torchmpo/")
        found += [f"{path}:{frame.f_lineno} {frame.f_code.co_name}"] * bool(is_own)
        frame = frame.f_back
    return " < ".join(found) or "the caller"


class GeneratorKind(type(RealGenerator)):
    def __instancecheck__(cls, value):
        return isinstance(value, RealGenerator)


class Generator(RealGenerator, metaclass=GeneratorKind):
    """A generator of the CPU, which remembers the device that it was made for."""

    def __new__(cls, device="cpu"):
        return RealGenerator.__new__(cls)

    def __init__(self, device="cpu"):
        self.made_for = torch.device(device)

    device = property(lambda self: self.made_for)


class Launches(TorchDispatchMode):
    """Sees the operations as the dispatcher does. Those of a backward pass come here alone."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result, gpu, name = function(*arguments, **keywords or {}), self.gpu, function.overloadpacket.__name__
        if function.is_view:
            return result
        with torch._C.DisableTorchFunction():
            there = any(map(is_there, tensors_in(arguments))) if gpu.place is None else gpu.place
            if there and gpu.place is None and not function._schema.is_mutable:
                marked(result)
        if there and not gpu.is_copying:
            checks = name == "_linalg_check_errors" and not any(each in arguments[1] for each in ("svd", "eig"))
            if checks or name in WAITING:
                gpu.waits[callers()] += 1
            gpu.kernels += name not in NO_KERNEL
        return result


class FakeCuda(TorchFunctionMode):
    """`place` says whether the present call works on the device, and is None between calls."""

    def __init__(self):
        super().__init__()
        self.faults, self.place, self.is_copying = Counter(), None, False
        self.reset()

    def reset(self):
        self.kernels, self.waits, self.uploads = 0, Counter(), Counter()

    def __enter__(self):
        answers = {"is_available": True, "device_count": 1, "mem_get_info": (MEMORY, MEMORY), "synchronize": None}
        answers |= {"memory_reserved": 0, "memory_allocated": 0, "get_device_name": "a stand-in"}
        self._patches = contextlib.ExitStack()
        for name, answer in answers.items():
            self._patches.enter_context(patch.object(torch.cuda, name, lambda *_, answer=answer: answer))
        self._patches.enter_context(patch.object(torch, "Generator", Generator))
        self._patches.enter_context(Launches(self))
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._patches.close()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, name = dict(keywords or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, arguments[0])
        if name in SHAPES:
            return function(*arguments, **keywords)
        if name == "backward" and isinstance(arguments[0], torch.Tensor):
            return self._backward(arguments[0])
        inputs = tensors_in([arguments, list(keywords.values())])
        try:
            if name in MOVES:
                return self._move(function, name, arguments[0], list(arguments[1:]), keywords)
            self.place = self._place_of(name, inputs, keywords)
            if name in CONSTRUCTORS:
                return self._construct(function, arguments, keywords, arguments[name == "new_tensor"])
            self._check(name, arguments, keywords, inputs)
            result = function(*arguments, **keywords)
            for tensor in tensors_in(result) if self.place and name not in MAY_MIX else ():
                if not any(storage_of(tensor) is storage_of(each) for each in inputs):
                    marked(tensor)
            return result
        finally:
            self.place = None

    def _attribute(self, function, tensor):
        there = is_there(tensor)
        answers = {"is_cuda": there, "is_cpu": not there} | ({"device": DEVICE} if there else {})
        name = getattr(function.__self__, "__name__", "")
        return answers[name] if name in answers else function(tensor)

    def _backward(self, loss):
        """A mode is off while it handles a call. But a backward pass runs Python code of its own."""
        seed = marked(torch.ones_like(loss), is_there(loss))
        TorchFunctionMode.__enter__(self)
        try:
            options = {"allow_unreachable": True, "accumulate_grad": True}
            torch.autograd.graph._engine_run_backward((loss,), (seed,), False, False, (), **options)
        finally:
            TorchFunctionMode.__exit__(self, None, None, None)

    def _place_of(self, name, inputs, keywords):
        if keywords.get("device") is not None:
            there, keywords["device"] = torch.device(keywords["device"]).type == "cuda", HOST
            return there
        follows_first = (
            name.startswith("new_") or name.endswith("_like") or name in ("__getitem__", "__setitem__", "copy_")
        )
        return any(map(is_there, inputs[:1] if follows_first else inputs))

    def _copy(self, make, source, there):
        self.is_copying = True
        try:
            copy = make()
            is_shared = not isinstance(source, torch.Tensor) or storage_of(copy) is storage_of(source)
            copy = copy.clone() if is_shared else copy
        finally:
            self.is_copying = False
        self._crossing(there)
        return marked(copy, there)

    def _crossing(self, to_device):
        (self.uploads if to_device else self.waits)[callers()] += 1

    def _move(self, function, name, tensor, rest, keywords):
        goal = {"cpu": False, "cuda": True}.get(name)
        goal = self._place_of(name, [], keywords) if keywords.get("device") is not None else goal
        for index, each in enumerate(rest):
            if isinstance(each, torch.Tensor):
                goal = is_there(each)
            elif isinstance(each, str | torch.device):
                goal, rest[index] = torch.device(each).type == "cuda", HOST

        def make():
            return tensor if name in ("cpu", "cuda") else function(tensor, *rest, **keywords)

        self.place = is_there(tensor)
        return marked(make(), self.place) if goal in (None, self.place) else self._copy(make, tensor, goal)

    def _construct(self, function, arguments, keywords, source):
        if not isinstance(source, torch.Tensor):
            for _ in filter(is_there, tensors_in(source)):
                self._crossing(False)
            self.place &= "device" in keywords or function.__name__ == "new_tensor"
        if self.place != (isinstance(source, torch.Tensor) and is_there(source)):
            return self._copy(lambda: function(*arguments, **keywords), source, self.place)
        result = function(*arguments, **keywords)
        return marked(result) if self.place else result

    def _check(self, name, arguments, keywords, inputs):
        generator = keywords.get("generator")
        if generator is not None and (generator.device.type == "cuda") != self.place:
            self._fault("a generator of another device")
        if name in ("__getitem__", "__setitem__"):
            self._check_index(*arguments)
        elif name == "copy_":
            if self.place != is_there(inputs[-1]):
                self._crossing(self.place)
        elif any(map(is_there, inputs)) and not (name in MAY_MIX or name.startswith("new_") or name.endswith("_like")):
            self._check_operation(name, arguments, keywords, inputs)

    def _check_index(self, tensor, index, value=None):
        parts = index if isinstance(index, tuple) else (index,)
        given = [each for each in parts if isinstance(each, torch.Tensor | list | tuple | range | np.ndarray)]
        arrays = [
            each for each in given if not isinstance(each, torch.Tensor) or each.dim() or each.dtype == torch.bool
        ]
        for each in given:
            is_array, there = any(each is own for own in arrays), isinstance(each, torch.Tensor) and is_there(each)
            if there and is_array and not self.place:
                self._fault("an index on the device, for a tensor on the host")
            elif there and (not is_array or (each.dtype == torch.bool and value is None)):
                self._crossing(False)
            elif self.place and is_array and not there:
                self._crossing(True)
        if isinstance(value, torch.Tensor) and value.dim() and is_there(value) != self.place:
            self._fault("values on another device") if arrays else self._crossing(self.place)

    def _check_operation(self, name, arguments, keywords, inputs):
        on_host = [each for each in inputs if not is_there(each)]
        has_array = any(isinstance(each, np.ndarray) and each.ndim for each in arguments)
        breaches = {
            "mixes devices": any(each.dim() or name in NO_HOST_SCALARS for each in on_host),
            "writes to the host": name.endswith("_") and not name.endswith("__") and not is_there(inputs[0]),
            "reads the device's memory": name in ("numpy", "__array__") and not keywords.get("force"),
            "takes a NumPy array": has_array and name.strip("_") in ARITHMETIC,
            "takes integers": name in PRODUCTS and not (inputs[0].is_floating_point() or inputs[0].is_complex()),
            "has no such driver": name == "linalg_lstsq" and keywords.get("driver") not in (None, "gels"),
        }
        for what in filter(breaches.get, breaches):
            self._fault(f"{name} {what}")
        if name == "linalg_svd":  # the CPU refuses CUDA's drivers
            keywords.pop("driver", None)
        if name in READS:
            self._crossing(False)

    def _fault(self, what):
        self.faults[f"{what}, at {callers(3)}"] += 1
