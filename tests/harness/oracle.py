"""True values from dense algebra. Nothing here uses the package."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.sparse

Function = Callable[[float], float]
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
SPIN = {"x": X, "y": Y, "z": Z, "+": (X + 1j * Y) / 2, "-": (X - 1j * Y) / 2, "n": np.diag([1, 0])}
KETS = {"+z": [1, 0], "-z": [0, 1], "+x": [1, 1], "-x": [1, -1], "+y": [1, 1j], "-y": [1, -1j]}


def sparse_kron(first: Any, second: Any) -> Any:
    return scipy.sparse.kron(first, second, format="csr")  # the default format would store the zeros


def constant(value: float) -> Function:
    return functools.partial(lambda value, time: value, value)


_ONE = constant(1.0)


def matrix_of(op: Any) -> np.ndarray:
    return SPIN[op] if isinstance(op, str) else np.asarray(op)


class Oracle:
    """A master equation as matrices: terms and jumps with their functions of time, and gates at their times."""

    def __init__(self, sites: int, levels: int = 2) -> None:
        self.sites, self.levels, self.size = sites, levels, levels**sites
        self.terms: list[tuple[Any, Function]] = []
        self.jumps: list[tuple[Any, Function]] = []
        self.gates: list[tuple[float, list[Any]]] = []
        self.corners: set[float] = set()
        self.longest_step, self._counted = np.inf, (-1, -1)
        self._parts: dict[Function, Any] = {}

    def on(self, factors: dict[int, Any]) -> Any:
        """Return the product of {site: operator} on the whole lattice."""
        legs = [matrix_of(factors.get(site, np.eye(self.levels))) for site in range(self.sites)]
        if self.size <= 64:
            return functools.reduce(np.kron, legs).astype(complex)
        return functools.reduce(sparse_kron, map(scipy.sparse.csr_array, legs)).astype(complex)

    def embedded(self, matrix: np.ndarray, sites: Sequence[int]) -> np.ndarray:
        """Return a matrix on some sites, on the whole lattice."""
        order = np.argsort([*sites, *(site for site in range(self.sites) if site not in sites)])
        whole = np.kron(matrix, np.eye(self.size // len(matrix))).reshape((self.levels,) * (2 * self.sites))
        return whole.transpose([*order, *(order + self.sites)]).reshape(self.size, self.size)

    def product(self, start: Sequence[Any]) -> np.ndarray:
        def one(state: Any) -> np.ndarray:
            if isinstance(state, str) and state == "mixed":
                return np.eye(self.levels) / self.levels
            ket = np.array(KETS[state] if isinstance(state, str) else state)
            return np.outer(ket, ket.conj()) / np.vdot(ket, ket)

        return functools.reduce(np.kron, [one(start[site % len(start)]) for site in range(self.sites)]).astype(complex)

    def hamiltonian(self, time: float) -> Any:
        return sum((value(time) * matrix for matrix, value in self.terms), 0 * self.on({}))

    def liouvillian(self, time: float = 0.0) -> np.ndarray:
        """Return L on ρ with its rows stacked."""
        total: Any = sum(value(time) * part for value, part in self._sparse_parts().items())
        return total.toarray() if scipy.sparse.issparse(total) else total

    def evolve(self, rho: np.ndarray, times: Sequence[float], begin: float = 0.0) -> np.ndarray:
        """Return any matrix at the `times`. A gate at `begin` has acted already, as has one a rounding after a time."""
        times = [max([t, *(each for each, _ in self.gates if 0 < each - t < 1e-14 * t)]) for t in times]
        stops, found = {*times, *self.corners, *(time for time, _ in self.gates)}, {begin: rho}
        for first, last in itertools.pairwise([begin, *sorted(each for each in stops if begin < each <= max(times))]):
            rho = self._carried(rho, first, last)
            for kraus in (kraus for time, kraus in self.gates if time == last):
                rho = np.sum([each @ rho @ each.conj().T for each in kraus], axis=0)
            found[last] = rho
        return np.array([found[time] for time in times])

    def limit(self, rho: np.ndarray, generator: np.ndarray | None = None) -> np.ndarray:
        """Return the projection of ρ on the null space of L, or of another generator."""
        left, values, right = scipy.linalg.svd(self.liouvillian() if generator is None else generator)
        is_null = values <= max(values[-1], 1e-13 * values[0] if generator is None else 1e-8)
        conserved, steady = left[:, is_null].conj().T, right[is_null].conj().T
        return (steady @ np.linalg.solve(conserved @ steady, conserved @ rho.ravel())).reshape(rho.shape)

    def period_map(self, period: float) -> np.ndarray:
        units = np.eye(self.size**2, dtype=complex).reshape(-1, self.size, self.size)
        return self.evolve(units, [period])[0].reshape(self.size**2, -1).T

    def reduced(self, rho: np.ndarray, sites: Sequence[int]) -> np.ndarray:
        columns = [self.sites + site if site in sites else site for site in range(self.sites)]
        kept = [*sites, *(self.sites + site for site in sites)]
        tensor = np.einsum(rho.reshape((self.levels,) * (2 * self.sites)), [*range(self.sites), *columns], kept)
        return tensor.reshape(self.levels ** len(sites), -1)

    def moments(self, rho: np.ndarray) -> np.ndarray:
        """Return all magnetisations and connected correlators; for more than two levels, the entries of the pairs."""
        if self.sites == 1:
            return 2 * rho.ravel()
        pairs = np.array([self.reduced(rho, pair) for pair in itertools.combinations(range(self.sites), 2)])
        if self.levels > 2:
            return pairs.ravel()
        paulis = np.array([np.eye(2), X, Y, Z])
        table = np.einsum("pabce,sca,teb->pst", pairs.reshape(-1, 2, 2, 2, 2), paulis, paulis).real
        connected = table - table[:, :, :1] * table[:, :1]
        return np.concatenate([table[:, 0].ravel(), table[:, :, 0].ravel(), connected.ravel()])

    def _carried(self, rho: np.ndarray, first: float, last: float) -> np.ndarray:
        span, generator = last - first, self._sparse_parts()
        columns = rho.reshape(-1, self.size**2).T

        def slope(share: float, flat: np.ndarray) -> np.ndarray:
            time, now = first + span * min(max(share, 1e-12), 1 - 1e-12), flat.reshape(columns.shape)
            return np.ravel(sum(span * value(time) * (part @ now) for value, part in generator.items()))

        options = {"rtol": 1e-8, "atol": 1e-10 * np.abs(rho).max() + 1e-300, "max_step": self.longest_step / span}
        found = scipy.integrate.solve_ivp(slope, (0, 1), columns.ravel(), "DOP853", [1], **options).y
        return found.reshape(columns.shape).T.reshape(rho.shape)

    def _sparse_parts(self) -> dict[Function, Any]:
        """Return L as a sum over the functions of time. Small parts are dense."""
        if self._counted != (counts := (len(self.terms), len(self.jumps))):
            kron = np.kron if self.size <= 8 else sparse_kron
            one, self._parts, self._counted = np.eye(self.size), {}, counts
            parts = [(value, -1j * (kron(each, one) - kron(one, each.T))) for each, value in self.terms]
            for jump, rate in self.jumps:
                loss = jump.conj().T @ jump / 2
                parts.append((rate, kron(jump, jump.conj()) - kron(loss, one) - kron(one, loss.T)))
            for value, part in parts:
                scale, value = (value.args[0], _ONE) if isinstance(value, functools.partial) else (1, value)
                self._parts[value] = self._parts.get(value, 0) + scale * part
        return self._parts


def ising_with_decay(couplings: np.ndarray, rate: float, time: float) -> np.ndarray:
    """Return each neighbour's factor in ⟨X⟩ + i⟨Y⟩, for H = Σ_{i<j} J_ij Z_i Z_j and decay, from +x."""
    k = 4j * couplings - rate
    return np.exp(-2j * couplings * time) * (1 + np.exp(k * time) + rate * np.expm1(k * time) / (k + (k == 0))) / 2
