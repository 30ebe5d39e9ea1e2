"""The two kinds of array that a sweep runs on: PyTorch tensors anywhere, and NumPy arrays with compiled loops."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs

from torchmpo.machine.devices import svd
from torchmpo.saving import saved
from torchmpo.splitting import local
from torchmpo.splitting.local import Array, LocalProblem
from torchmpo.stepping import krylov


@saved
class ArrayKind(NamedTuple):
    """Whether to use the compiled loops, and single precision."""

    compiled: bool
    single: bool


class Survey(NamedTuple):
    """What the choice of a bond's basis rests on. The figures are on the host.

    `rotation` and `values` are the left singular vectors and values of the bond's matrix. `residual` is the norm of
    the sketch outside the basis, and `total` its whole norm. `directions` gives the singular vectors and values of
    that outer part.
    """

    rotation: Array
    values: np.ndarray
    residual: float
    total: float
    directions: Callable[[], tuple[Array, np.ndarray]]


@functools.cache
def arrays_of(kind: ArrayKind, device: torch.device, is_complex: bool) -> "Arrays":
    """Return the arrays that come closest to `kind` on this device."""
    real = torch.float32 if kind.single else torch.float64
    return (HostArrays if kind.compiled and device.type == "cpu" else Arrays)(
        device, real.to_complex() if is_complex else real
    )


class Arrays:
    """PyTorch tensors of one type on one device. A site's exponential and its `survey` each read from it once."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self.local: Any = local
        self._pools: dict[tuple[int, int], Array] = {}
        self.rounding = torch.finfo(dtype).eps

    def array(self, values: Array) -> Array:
        """Return an array or tensor as a contiguous one of this kind."""
        return torch.as_tensor(values, dtype=self.dtype, device=self.device).resolve_conj().contiguous()

    def zeros(self, *shape: int) -> Array:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def identity(self, size: int) -> Array:
        return torch.eye(size, dtype=self.dtype, device=self.device)

    def noise(self, rows: int, columns: int, seed: int) -> Array:
        """Return normal numbers of variance 1/columns: a stretch of a fixed pool, so that there is no random state."""
        size = 1 << max(15, (2 * rows * columns).bit_length())
        if (size, columns) not in self._pools:
            self._pools = {(size, columns): self.array(_pool(size) * columns**-0.5)}
        offset = seed % (size - rows * columns) // 16 * 16
        return self._pools[size, columns][offset : offset + rows * columns].reshape(rows, columns)

    def joined(self, parts: Sequence[Array], axis: int) -> Array:
        return torch.cat(list(parts), axis)

    def norm(self, values: Array) -> float:
        return float(torch.linalg.vector_norm(values))

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        return torch.linalg.qr(matrix)

    def triangle(self, matrix: Array) -> Array:
        """Return R of `qr` alone."""
        return torch.linalg.qr(matrix, mode="r")[1]

    def survey(self, basis: Array, rest: Array | None, sketch: Array | None) -> Survey:
        """Decompose the matrix `rest` and the part of `sketch` outside `basis`, where they are given."""
        none = basis.real.new_zeros(0)
        rotation, values = (None, none) if rest is None else svd(rest)[:2]
        directions, rates = (None, none) if sketch is None else svd(local.outside(basis, sketch))[:2]
        total = torch.linalg.vector_norm(none if sketch is None else sketch)
        read = torch.cat([values, rates, total[None]]).cpu().numpy()
        outer = read[len(values) : -1]
        norms = float(np.linalg.norm(outer)), float(read[-1])
        return Survey(rotation, read[: len(values)], *norms, lambda: (directions, outer))

    def product(self, problem: LocalProblem, start: Array) -> krylov.Product:
        """Return x → L x for tensors like `start`."""
        return local.product_of(problem)

    def exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float, expected: int
    ) -> krylov.Advanced:
        """Return exp(time · L) start. About `expected` products will be needed."""
        return krylov.exponential(local.product_of(problem), start, time, frequency, tolerance, expected)

    def bond_exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float, expected: int
    ) -> tuple[Array, Any]:
        """Return the tensor, and its growth, speed and error, which `figures` reads when the sweep has ended."""
        return krylov.unread_exponential(local.product_of(problem), start, time, expected + 1)

    def figures(self, unread: list[Any]) -> np.ndarray:
        return torch.stack(unread).cpu().numpy()


class HostArrays(Arrays):
    """NumPy arrays. Each operation on a site is one compiled call."""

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

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self._type)

    def identity(self, size: int) -> Array:
        return np.eye(size, dtype=self._type)

    def joined(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def norm(self, values: Array) -> float:
        return float(np.vdot(values, values).real) ** 0.5

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        return self._householder(matrix, True)

    def triangle(self, matrix: Array) -> Array:
        return self._householder(matrix, False)[1]

    def survey(self, basis: Array, rest: Array | None, sketch: Array | None) -> Survey:
        rotation, values = (None, _NO_VALUES) if rest is None else self._svd(rest)
        outer = None if sketch is None else self.local.outside(basis, sketch)
        norms = (0.0, 0.0) if sketch is None else (self.norm(outer), self.norm(sketch))
        return Survey(rotation, values, *norms, lambda: self._svd(outer))

    def exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float, expected: int
    ) -> krylov.Advanced:
        settings = self._number(time), frequency, tolerance, krylov.MOST_PRODUCTS
        return krylov.Advanced(*self._krylov.exponential(start, *problem, *settings))

    def bond_exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float, expected: int
    ) -> tuple[Array, Any]:
        found = self.exponential(problem, start, time, frequency, tolerance, expected)
        return found.tensor, (found.growth, found.speed, 0.0 if found.products else np.inf)

    def figures(self, unread: list[Any]) -> np.ndarray:
        return np.array(unread)

    def product(self, problem: LocalProblem, start: Array) -> krylov.Product:
        onsite, left_done, right_done, left, right, closing, opening, middle = problem
        layout = self._krylov.laid_out(start, right_done, left, right, closing)

        def product(x: torch.Tensor) -> torch.Tensor:
            image = np.empty(x.numel(), self._type)
            self._krylov.product(x.numpy().ravel(), image, onsite, left_done, left, closing, opening, middle, *layout)
            return torch.from_numpy(image).view(x.shape)

        return product

    def _svd(self, matrix: Array) -> tuple[Array, np.ndarray]:
        for driver in self._drivers:  # the second is slower, and converges where the first does not
            vectors, values, _, failed = driver(matrix, full_matrices=False)
            if not failed:
                return vectors, values
        raise torch.linalg.LinAlgError("The singular value decomposition did not converge.")


_NO_VALUES = np.zeros(0)


@functools.cache
def _pool(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size)
