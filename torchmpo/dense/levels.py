"""The matrix of L of a few sites: its limit, its exponential and its resolvent.

It is kept in the basis of the levels. There a small population is a small number, and keeps its digits.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import expm_multiply

from torchmpo.dense.generator import in_levels
from torchmpo.machine.clock import check_stop
from torchmpo.machine.devices import threads_for
from torchmpo.machine.memory import require_memory
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.state.products import Operator
from torchmpo.stepping.krylov import Arnoldi

ZERO = 1e-12  # of ‖L‖: a slower mode counts as steady
KRYLOV_SIZE = 120  # vectors that one factorisation serves the other frequencies with
FEW = 3  # frequencies, that each get a factorisation of their own


def matrix_of(operator: Operator) -> np.ndarray:
    """Return an operator on all sites."""
    if operator.matrix is not None:
        return operator.matrix
    unit = np.eye(operator.local_dim)
    products = ([each.get(site, unit) for site in range(operator.sites)] for _, each in operator.terms)
    parts = (
        weight * functools.reduce(np.kron, factors)
        for (weight, _), factors in zip(operator.terms, products, strict=True)
    )
    return np.asarray(sum(parts))


class Liouvillian:
    """`matrix` acts on ρ row by row. `sectors` labels the entries that L connects, as a symmetry keeps them apart."""

    def __init__(self, model: Lindbladian) -> None:
        """The model must be constant."""
        self.matrix = in_levels(model)
        self.norm = float(abs(self.matrix).sum(axis=0).max()) or 1.0
        self.sectors = connected_components(abs(self.matrix), directed=False)[1]
        self._block = functools.cache(self._dense_block)
        self._projector = functools.cache(self._steady_projector)

    def limit(self, rho: np.ndarray) -> np.ndarray:
        """Return the time average of e^{Lt} ρ, with trace 1."""
        result = np.zeros(rho.size, dtype=complex)
        for sector, chosen in self._sectors_of(rho.ravel()):
            project = self._projector(sector)
            result[chosen] = project(project(rho.ravel()[chosen], False), False)
        square = result.reshape(rho.shape)
        return (square + square.conj().T) / (2 * square.trace().real)

    def evolved(self, vectors: np.ndarray, delays: list[float], transposed: bool = False) -> np.ndarray:
        """Return e^{Lτ}, or its transpose, on the columns of `vectors` at rising delays: (delays, entries, columns)."""
        require_memory(32.0 * len(delays) * vectors.size, f"A table of {len(delays)} delays", "Ask for fewer.")
        result = np.zeros((len(delays), *vectors.shape), dtype=complex)
        steps = np.diff([0.0, *delays])
        kinds = np.unique(np.round(np.log(steps.clip(1e-300)), 9), return_inverse=True, return_counts=True)
        for _, chosen in self._sectors_of(np.abs(vectors).sum(axis=1)):
            block, current, known = self.matrix[chosen][:, chosen], vectors[chosen].astype(complex), {}
            block = block.T.tocsr() if transposed else block
            for index, (step, kind) in enumerate(zip(steps.tolist(), kinds[1].tolist(), strict=True)):
                check_stop()
                products = kinds[2][kind] * (3 * self.norm * step + 30) * (block.nnz * vectors.shape[1] + 2e4)
                if (
                    step and kind not in known and products > 5 * len(chosen) ** 3
                ):  # dense products are the faster by far
                    known = {kind: linalg.expm(step * block.toarray())}
                if step:
                    current = known[kind] @ current if kind in known else expm_multiply(step * block, current)
                result[index, chosen] = current
        return result

    def transform(self, rows: np.ndarray, source: np.ndarray, omegas: np.ndarray) -> np.ndarray:
        """Return ∫₀^∞ rows · e^{Lτ} source e^{−iωτ} dτ, without the part that never decays: (rows, ω)."""
        total = np.zeros((len(rows), len(omegas)), dtype=complex)
        for sector, chosen in self._sectors_of(source):
            left, right, project = rows[:, chosen].T, source[chosen], self._projector(sector)
            if left.any():
                for _ in range(3):  # rounding leaves a little of the steady part each time
                    left, right = left - project(left, True), right - project(right, False)
                total += self._resolvent(self._block(sector), left.T, right, omegas)
        return total

    def _sectors_of(self, vector: np.ndarray) -> list[tuple[int, np.ndarray]]:
        return [(each, np.flatnonzero(self.sectors == each)) for each in np.unique(self.sectors[vector != 0]).tolist()]

    def _dense_block(self, sector: int) -> np.ndarray:
        chosen = np.flatnonzero(self.sectors == sector)
        return self.matrix[chosen][:, chosen].toarray()

    def _steady_projector(self, sector: int) -> Callable[[np.ndarray, bool], np.ndarray]:
        """Return the projector on the steady modes, or its transpose, as two implicit steps of great length."""
        block = self._block(sector)
        factors = linalg.lu_factor(np.eye(len(block)) - block / (ZERO * self.norm), check_finite=False)

        def project(vectors: np.ndarray, transposed: bool) -> np.ndarray:
            solve = functools.partial(linalg.lu_solve, factors, trans=int(transposed), check_finite=False)
            return solve(solve(vectors))

        return project

    def _resolvent(self, block: np.ndarray, rows: np.ndarray, source: np.ndarray, omegas: np.ndarray) -> np.ndarray:
        """Each factorisation starts a Krylov space that serves the frequencies around it, as its residuals show."""
        values, waiting = np.zeros((len(rows), len(omegas)), dtype=complex), np.argsort(omegas)
        points, spread = 1j * omegas + ZERO * self.norm, 0.05
        overlap = np.abs(rows @ source).max() / max(np.linalg.norm(rows) * np.linalg.norm(source), 1e-300)
        tolerance = float(np.clip(1e-6 * overlap, 1e-14, 1e-8))
        while len(waiting) and source.any():
            check_stop()
            middle, is_alone = waiting[len(waiting) // 2], len(waiting) <= FEW or not spread
            shift = points[middle] + (not is_alone) * spread * np.ptp(omegas[waiting])
            factors = linalg.lu_factor(shift * np.eye(len(block)) - block, check_finite=False)
            solve = functools.partial(linalg.lu_solve, factors, check_finite=False)
            first, solved = solve(source), points[waiting] == shift
            values[:, waiting[solved]] = (rows @ first)[:, None]
            if not is_alone:
                basis, hessenberg = _krylov_space(solve, first)
                triangle, unitary = linalg.schur(hessenberg[:-1], output="complex")
                readers, start = rows @ basis.T @ unitary, np.linalg.norm(first) * unitary[0].conj()
                for place, index in enumerate(waiting):
                    offset = points[index] - shift
                    weights = linalg.solve_triangular(np.eye(len(start)) + offset * triangle, start, check_finite=False)
                    if abs(offset * hessenberg[-1, -1] * (unitary[-1] @ weights)) <= tolerance * np.linalg.norm(
                        weights
                    ):
                        values[:, index], solved[place] = readers @ weights, True
            spread = 0.05 if is_alone else spread if solved.any() else 0.0 if spread < 0.01 else spread / 10
            waiting = waiting[~solved]
        return values


def _krylov_space(product: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis (m, n) and the matrix (m + 1, m). The space ends where it is invariant."""
    space = Arnoldi(lambda x: torch.from_numpy(product(x.numpy())), torch.from_numpy(start), KRYLOV_SIZE, passes=2)
    with threads_for(0):
        while space.count < space.most and not space.is_invariant:
            space.extend(space.count + 1)
    hessenberg = space.hessenberg()[: space.count + 1, : space.count]
    hessenberg[-1] *= not space.is_invariant
    return space.basis[: space.count].numpy(), hessenberg
