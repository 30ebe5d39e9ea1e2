"""The two kinds of array that a sweep runs on: PyTorch tensors anywhere, and NumPy arrays with compiled loops."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs

from torchmpo.saving import saved
from torchmpo.splitting import local
from torchmpo.splitting.local import Array, LocalProblem
from torchmpo.stepping import krylov
from torchmpo.stepping.stepper import Unstable


@saved
class ArrayKind(NamedTuple):
    """Whether to use the compiled loops, and single precision."""

    compiled: bool
    single: bool


class Effort(NamedTuple):
    """What the exponentials of one sweep aim at. Without a look at each error, they all take so many `products`."""

    frequency: float
    tolerance: float
    products: int


@functools.cache
def arrays_of(kind: ArrayKind, device: torch.device, is_complex: bool) -> "Arrays":
    """Return the arrays that come closest to `kind` on this device."""
    real = torch.float32 if kind.single else torch.float64
    return (HostArrays if kind.compiled and device.type == "cpu" else Arrays)(
        device, real.to_complex() if is_complex else real
    )


class Arrays:
    """PyTorch tensors of one type on one device, with or without a leading axis for a batch.

    Nothing here waits for the device. Figures stay there until the sweep has ended, and are then `read` all at once.
    """

    is_compiled = False

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.local: Any = local
        self._pools: dict[int, Array] = {}
        self.rounding = torch.finfo(dtype).eps

    def array(self, values: Array) -> Array:
        """Return an array or tensor as a contiguous one of this kind."""
        return torch.as_tensor(values, dtype=self.dtype, device=self.device).resolve_conj().contiguous()

    def indices(self, values: np.ndarray) -> Array:
        return torch.as_tensor(values, device=self.device)

    def zeros(self, *shape: int) -> Array:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def identity(self, size: int, *batch: int) -> Array:
        return torch.eye(size, dtype=self.dtype, device=self.device).expand(*batch, size, size)

    def noise(self, rows: int, columns: int, seed: int) -> Array:
        """Return normal numbers of variance 1/columns: a stretch of a fixed pool, so that there is no random state."""
        size = 1 << max(15, (2 * rows * columns).bit_length())
        if size not in self._pools:
            self._pools[size] = self.array(np.random.default_rng(0).normal(size=size))
        offset = seed % (size - rows * columns) // 16 * 16
        return self._pools[size][offset : offset + rows * columns].reshape(rows, columns) * columns**-0.5

    def joined(self, parts: Sequence[Array], axis: int) -> Array:
        return torch.cat(list(parts), axis)

    def norm(self, tensor: Array) -> Any:
        """Return the norm of a site's tensor, as a figure."""
        return torch.linalg.vector_norm(tensor, dim=(-3, -2, -1))

    def normalised(self, tensor: Array) -> tuple[Array, Any]:
        """Return a site's tensor with the norm 1, and its `norm`."""
        norm = self.norm(tensor)
        return tensor / norm[..., None, None, None], norm

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        return torch.linalg.qr(matrix)

    def triangle(self, matrix: Array) -> Array:
        """Return R of `qr` alone."""
        return torch.linalg.qr(matrix, mode="r")[1]

    def product(self, problem: LocalProblem, start: Array) -> krylov.Product:
        """Return x → L x for tensors like `start`."""
        return local.product_of(problem, start.shape[:-3].numel())

    def exponential(self, problem: LocalProblem, start: Array, time: float, effort: Effort) -> tuple[Array, Any]:
        """Return exp(time · L) start with the norm 1, and as figures its growth, speed, error and products."""
        product, starts = self.product(problem, start), start.reshape(-1, *start.shape[-3:])
        tensors, figures = krylov.unread_exponential(product, starts, time, effort.frequency, effort.products)
        figures = torch.nn.functional.pad(figures, (0, 0, 0, 1), value=effort.products)
        return tensors.view(start.shape), figures.view(4, *start.shape[:-3])

    def read(self, *lists: list[Any]) -> list[np.ndarray]:
        """Return each list of figures as an array."""
        stacks = [torch.stack(each).double() for each in lists if each]
        flat = torch.cat([each.flatten() for each in stacks]).cpu().split([each.numel() for each in stacks])
        found = (values.view(stack.shape).numpy() for values, stack in zip(flat, stacks, strict=True))
        return [next(found) if each else np.zeros(0) for each in lists]


class HostArrays(Arrays):
    """NumPy arrays, of one state. Each operation on a site is one compiled call."""

    is_compiled = True

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        from torchmpo.splitting.compiled import algebra
        from torchmpo.splitting.compiled import krylov as compiled_krylov
        from torchmpo.splitting.compiled import local as compiled_local

        super().__init__(device, dtype)
        self._type, self._krylov = torch.zeros(0, dtype=dtype, device="cpu").numpy().dtype, compiled_krylov
        self._number = complex if dtype.is_complex else float
        self.local, self._householder = compiled_local, algebra.householder
        self._drivers = get_lapack_funcs(("gesdd", "gesvd"), dtype=self._type)

    def array(self, values: Array) -> Array:
        on_host = values if type(values) is np.ndarray else values.cpu().resolve_conj().numpy()
        return np.ascontiguousarray(on_host, self._type)

    def indices(self, values: np.ndarray) -> Array:
        return values

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self._type)

    def identity(self, size: int, *batch: int) -> Array:
        return np.eye(size, dtype=self._type)

    def joined(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def norm(self, tensor: Array) -> float:
        return float(np.vdot(tensor, tensor).real) ** 0.5

    def normalised(self, tensor: Array) -> tuple[Array, float]:
        norm = self.norm(tensor)
        return tensor / norm, norm

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        return self._householder(matrix, True)

    def triangle(self, matrix: Array) -> Array:
        return self._householder(matrix, False)[1]

    def exponential(self, problem: LocalProblem, start: Array, time: float, effort: Effort) -> tuple[Array, Any]:
        """Each takes the products that it needs."""
        settings = self._number(time), effort.frequency, effort.tolerance, krylov.MOST_PRODUCTS
        tensor, growth, speed, products = self._krylov.exponential(start, *problem, *settings)
        if not products:
            raise Unstable
        return tensor, (growth, speed, 0.0, products)

    def read(self, *lists: list[Any]) -> list[np.ndarray]:
        return list(map(np.array, lists))

    def product(self, problem: LocalProblem, start: Array) -> krylov.Product:
        onsite, left_done, right_done, left, right, closing, opening, middle = problem
        layout = self._krylov.laid_out(start, right_done, left, right, closing)

        def product(x: torch.Tensor) -> torch.Tensor:
            image = np.empty(x.numel(), self._type)
            self._krylov.product(x.numpy().ravel(), image, onsite, left_done, left, closing, opening, middle, *layout)
            return torch.from_numpy(image).view(x.shape)

        return product

    def svd(self, matrix: Array) -> tuple[Array, np.ndarray]:
        """Return the left singular vectors, and the values."""
        for driver in self._drivers:  # the second is slower, and converges where the first does not
            vectors, values, _, failed = driver(matrix, full_matrices=False)
            if not failed:
                return vectors, values
        raise torch.linalg.LinAlgError("The singular value decomposition did not converge.")
