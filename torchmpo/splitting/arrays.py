"""The two kinds of array that a sweep runs on: PyTorch tensors anywhere, and NumPy arrays with compiled loops."""

import contextlib
import functools
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from threadpoolctl import ThreadpoolController

from torchmpo.machine.groups import Group
from torchmpo.splitting import krylov, local
from torchmpo.splitting.local import Array, LocalProblem


class ArrayKind(NamedTuple):
    """Whether to use the compiled loops, single precision, and all the processes of the job."""

    compiled: bool
    single: bool
    shared: bool


def arrays_of(kind: ArrayKind, device: torch.device, group: Group) -> "Arrays":
    """Return the arrays that come closest to `kind` on this device."""
    if kind.compiled and device.type == "cpu":
        return _made(HostArrays, kind.single)
    return _made(Arrays, device, kind.single, group if kind.shared and group.size > 1 else None)


@functools.cache
def _made(kind: type, *arguments: Any) -> Any:
    return kind(*arguments)


class Arrays:
    """PyTorch tensors of one precision on one device. The processes of `group` share every product."""

    def __init__(self, device: torch.device, single: bool, group: Group | None = None) -> None:
        self.device, self.single, self.group = device, single, group or Group()
        self.dtype = torch.float32 if single else torch.float64
        self.local: Any = local
        self._pools: dict[tuple[int, int], Array] = {}
        self.rounding = torch.finfo(self.dtype).eps

    def array(self, values: Array) -> Array:
        """Return an array or tensor as a contiguous one of this kind."""
        return torch.as_tensor(values, dtype=self.dtype, device=self.device).contiguous()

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
        return float(self.group.agree(torch.linalg.vector_norm(values)))

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        if self.group.size == 1:
            return torch.linalg.qr(matrix)
        # A basis is not unique, so processes that round differently must all take one.
        basis = self.group.agree(torch.linalg.qr(matrix)[0])
        return basis, basis.T @ matrix

    def triangle(self, matrix: Array) -> Array:
        """Return R of `qr` alone."""
        return torch.linalg.qr(matrix, mode="r")[1]

    def svd(self, matrix: Array) -> tuple[Array, np.ndarray]:
        """Return the left singular vectors, and the singular values on the host."""
        vectors, values, _ = torch.linalg.svd(matrix, full_matrices=False)
        both = self.group.agree(torch.cat([vectors, values[None]]))
        return both[:-1], both[-1].cpu().numpy()

    def outside(self, basis: Array, matrix: Array) -> tuple[Array, float]:
        """Return the part of `matrix` outside the span of an isometry, and its norm."""
        part, norm = self.local.outside(basis, matrix)
        return part, norm if self.group.size == 1 else self.norm(part)

    def product(self, problem: LocalProblem) -> krylov.Product:
        """Return x → L x, summed over the processes that hold its terms."""
        own = krylov.product_of(problem)
        return own if self.group.size == 1 else lambda x: self.group.sum(own(x))

    def exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float
    ) -> krylov.Advanced:
        return krylov.exponential(self.product(problem), start, time, frequency, tolerance, self.group)

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Keep NumPy's threads from competing with PyTorch's, and flush the tiny numbers that stall a CPU."""
        flushing = sys.float_info.min / 2 == 0
        torch.set_flush_denormal(True)
        try:
            with _thread_pools().limit(limits=1, user_api="blas"), torch.no_grad(), np.errstate(all="ignore"):
                yield
        finally:
            torch.set_flush_denormal(flushing)


class HostArrays(Arrays):
    """NumPy arrays. Each operation on a site is one compiled call."""

    def __init__(self, single: bool) -> None:
        from torchmpo.splitting.compiled import algebra
        from torchmpo.splitting.compiled import krylov as compiled_krylov
        from torchmpo.splitting.compiled import local as compiled_local

        super().__init__(torch.device("cpu"), single)
        self._type, self._exponential = np.float32 if single else np.float64, compiled_krylov.exponential
        self.local, self._householder = compiled_local, algebra.householder
        self._gesdd = get_lapack_funcs("gesdd", dtype=self._type)

    def array(self, values: Array) -> Array:
        return np.ascontiguousarray(values if type(values) is np.ndarray else values.cpu().numpy(), self._type)

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, self._type)

    def identity(self, size: int) -> Array:
        return np.eye(size, dtype=self._type)

    def joined(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def norm(self, values: Array) -> float:
        return float(np.vdot(values, values)) ** 0.5

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        return self._householder(matrix, True)

    def triangle(self, matrix: Array) -> Array:
        return self._householder(matrix, False)[1]

    def svd(self, matrix: Array) -> tuple[Array, np.ndarray]:
        vectors, values, _, failed = self._gesdd(matrix, full_matrices=False)
        if failed:
            raise torch.linalg.LinAlgError("The singular value decomposition did not converge.")
        return vectors, values

    def exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float
    ) -> krylov.Advanced:
        return krylov.Advanced(*self._exponential(start, *problem, time, frequency, tolerance, krylov.MOST_PRODUCTS))


@functools.cache
def _pool(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size)


@functools.cache
def _thread_pools() -> Any:
    return ThreadpoolController()
