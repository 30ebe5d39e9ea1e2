"""The two kinds of array that a sweep runs on: PyTorch tensors anywhere, and NumPy arrays with compiled loops."""

import contextlib
import functools
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs

from torchmpo.machine.devices import quiet_numpy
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
    sharing = group if kind.shared and group.size > 1 else None
    return _made(HostArrays if kind.compiled and device.type == "cpu" else Arrays, device, kind.single, sharing)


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

    def summed(self, part: Array) -> Array:
        """Return the sum over the processes."""
        return part if self.group.size == 1 else self.array(self.group.sum(torch.as_tensor(part, device=self.device)))

    def agreed(self, values: Array) -> Array:
        """Return rank 0's values. Processes may round differently, but must choose the same bases and sizes."""
        if self.group.size == 1:
            return values
        return self.array(self.group.agree(torch.as_tensor(values, device=self.device)))

    def gathered(self, part: Array, count: int) -> Array:
        """Return all `count` rows, of which this process holds its part."""
        return self.array(self.group.joined(torch.as_tensor(part, device=self.device), count))

    def norm(self, values: Array) -> float:
        norm = self._norm(values)
        return (
            norm
            if self.group.size == 1
            else float(self.group.agree(torch.tensor(norm, dtype=torch.float64, device="cpu")))
        )

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        basis, rest = self._qr(matrix)
        if self.group.size == 1:
            return basis, rest
        basis = self.agreed(basis)
        return basis, basis.T @ matrix

    def triangle(self, matrix: Array) -> Array:
        """Return R of `qr` alone."""
        return torch.linalg.qr(matrix, mode="r")[1]

    def svd(self, matrix: Array) -> tuple[Array, np.ndarray]:
        """Return the left singular vectors, and the singular values on the host."""
        vectors, values = self._svd(matrix)
        if self.group.size > 1:
            both = self.agreed(self.joined([vectors, values[None]], 0))
            vectors, values = both[:-1], both[-1]
        return vectors, values if isinstance(values, np.ndarray) else values.cpu().numpy()

    def outside(self, basis: Array, matrix: Array) -> tuple[Array, float]:
        """Return the part of `matrix` outside the span of an isometry, and its norm."""
        part, norm = self.local.outside(basis, matrix)
        return part, norm if self.group.size == 1 else self.norm(part)

    def product(self, problem: LocalProblem, start: Array) -> krylov.Product:
        """Return x → L x for tensors like `start`, summed over the processes that hold its terms."""
        own = self._product(problem, start)
        return own if self.group.size == 1 else lambda x: self.group.sum(own(x))

    def exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float
    ) -> krylov.Advanced:
        tensor = torch.as_tensor(start, device=self.device)
        found = krylov.exponential(self.product(problem, start), tensor, time, frequency, tolerance, self.group)
        return found._replace(tensor=self.array(found.tensor))

    def _norm(self, values: Array) -> float:
        return float(torch.linalg.vector_norm(values))

    def _qr(self, matrix: Array) -> tuple[Array, Array]:
        return torch.linalg.qr(matrix)

    def _svd(self, matrix: Array) -> tuple[Array, Array]:
        return torch.linalg.svd(matrix, full_matrices=False)[:2]

    def _product(self, problem: LocalProblem, start: Array) -> krylov.Product:
        return krylov.product_of(problem)

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Flush the tiny numbers that stall a CPU."""
        flushing = sys.float_info.min / 2 == 0
        torch.set_flush_denormal(True)
        try:
            with quiet_numpy(), torch.no_grad():
                yield
        finally:
            torch.set_flush_denormal(flushing)


class HostArrays(Arrays):
    """NumPy arrays. Each operation on a site is one compiled call."""

    def __init__(self, device: torch.device, single: bool, group: Group | None = None) -> None:
        from torchmpo.splitting.compiled import algebra
        from torchmpo.splitting.compiled import krylov as compiled_krylov
        from torchmpo.splitting.compiled import local as compiled_local

        super().__init__(device, single, group)
        self._type, self._krylov = np.float32 if single else np.float64, compiled_krylov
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

    def _norm(self, values: Array) -> float:
        return float(np.vdot(values, values)) ** 0.5

    def _qr(self, matrix: Array) -> tuple[Array, Array]:
        return self._householder(matrix, True)

    def triangle(self, matrix: Array) -> Array:
        return self._householder(matrix, False)[1]

    def _svd(self, matrix: Array) -> tuple[Array, Array]:
        vectors, values, _, failed = self._gesdd(matrix, full_matrices=False)
        if failed:
            raise torch.linalg.LinAlgError("The singular value decomposition did not converge.")
        return vectors, values

    def exponential(
        self, problem: LocalProblem, start: Array, time: float, frequency: float, tolerance: float
    ) -> krylov.Advanced:
        if self.group.size > 1:
            return super().exponential(problem, start, time, frequency, tolerance)
        found = self._krylov.exponential(start, *problem, time, frequency, tolerance, krylov.MOST_PRODUCTS)
        return krylov.Advanced(*found)

    def _product(self, problem: LocalProblem, start: Array) -> krylov.Product:
        onsite, left_done, right_done, left, right, closing, opening, middle = problem
        layout = self._krylov.laid_out(start, right_done, left, right, closing)

        def product(x: torch.Tensor) -> torch.Tensor:
            image = np.empty(x.numel(), self._type)
            self._krylov.product(x.numpy().ravel(), image, onsite, left_done, left, closing, opening, middle, *layout)
            return torch.from_numpy(image).view(x.shape)

        return product


@functools.cache
def _pool(size: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size)
