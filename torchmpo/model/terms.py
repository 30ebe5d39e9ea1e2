"""The terms of a Lindbladian: an operator on a few sites, where it acts, and how it changes with time."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from torchmpo.model import superoperators
from torchmpo.model.factored import Factored
from torchmpo.model.infinite import Spread
from torchmpo.model.operators import SINGLE_PRECISION, hermitian_basis
from torchmpo.model.schedules import Schedule
from torchmpo.model.superoperators import Sandwiches


@dataclass(frozen=True, eq=False)
class Term:
    """`matrix` on each row of `sites`, times that row's weight and the schedule.

    Only the placements whose first site lies below `period` are listed. The rest follow by shifting the site
    numbers in steps of `period`, so a long-range term on a ring takes memory N and not N².
    On an infinite lattice `spread` says where the term acts, and one placement stands for its largest.
    Shapes: matrix (d^n, d^n), unless it is `Factored`; sites (placements, n); weights (placements,).
    """

    label: str
    matrix: Any
    sites: np.ndarray
    weights: np.ndarray
    period: int
    schedule: Schedule | None
    spread: Spread | None = None
    alpha: float | None = None  # of a power law, so that the term can follow atoms that move
    count: float = 0.0  # the weight with which a jump is counted
    gain: float = 1.0  # the factor on its a ρ a†, which is e^{s count} in a tilted generator
    scanned: int = 0  # in a `Scan`, the number of the factor by which this term differs from member to member

    def placements(self, rows: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sites and weights of the placements that start below `rows`, a multiple of the period."""
        shifts = np.arange(0, rows, self.period)
        sites = (self.sites + shifts[:, None, None]) % count
        return sites.reshape(-1, self.sites.shape[1]), np.tile(self.weights, len(shifts))

    def sandwiches(self) -> Sandwiches:
        """Return X such that the term adds Re(weight · X) to the Lindbladian at each placement."""
        raise NotImplementedError

    @functools.cached_property
    def size(self) -> float:
        """A bound on the norm of X."""
        if isinstance(self.matrix, Factored):
            return 2 * self.matrix.norm ** (2 if isinstance(self, JumpTerm | CrossJumpTerm) else 1)
        return float(sum(np.linalg.norm(left, 2) * np.linalg.norm(right, 2) for left, right in self.sandwiches()))

    def products(self, local_dim: int, phase: complex = 1) -> np.ndarray:
        """Return Re(phase · X) as a sum of products of one-site superoperators: (products, n, q, q)."""
        return superoperators.real_products([(phase * left, right) for left, right in self.sandwiches()], local_dim)


class HamiltonianTerm(Term):
    """A part of H. It need not be Hermitian by itself."""

    def sandwiches(self) -> Sandwiches:
        return superoperators.commutator(self.matrix)

    def times_i(self) -> Self:
        """Return the term that the imaginary part of the schedule multiplies."""
        return replace(self, matrix=1j * self.matrix)

    def non_hermitian_trace(self, count: int, local_dim: int) -> tuple[float, float]:
        """Return the overlap of the term's anti-Hermitian part with a fixed random product, and its typical size.

        The overlaps of all terms add up to zero only if H is Hermitian.
        """
        if np.abs(self.matrix - self.matrix.conj().T).max() <= SINGLE_PRECISION * np.abs(self.matrix).max():
            return 0.0, 0.0
        skew = (self.matrix - self.matrix.conj().T) / 2j
        # Probes of unit trace make the overlap independent of the sites on which a term acts as the identity.
        probes = np.random.default_rng(0).normal(size=(count, local_dim**2))
        probes[:, 0] = local_dim**-0.5
        flat = probes @ hermitian_basis(local_dim).reshape(local_dim**2, -1)
        products = superoperators.as_products(superoperators.by_site(skew, local_dim))
        factors = [[flat @ vector for vector in product] for product in products]
        total = 0.0
        for shift in range(0, count, self.period):
            sites = (self.sites + shift) % count
            for product in factors:
                values = functools.reduce(np.multiply, (each[sites[:, k]] for k, each in enumerate(product)))
                total += (self.weights @ values).real
        return total, float(np.linalg.norm(skew) * np.linalg.norm(self.weights) * np.sqrt(count / self.period))

    def overlaps(self, levels: list[int]) -> Iterator[tuple[Any, complex]]:
        """Yield those of a `Factored` term itself, each with the key of those that its imaginary part must cancel.

        The overlap of a long product may be of any size, so it counts only beside others on the same sites.
        """
        for sites, weight in zip(*self.placements(len(levels), len(levels)), strict=True):
            probes = [_probe(site, levels[site]) for site in sites.tolist()]
            value = sum(math.prod(map(np.vdot, probes, each)) for each in self.matrix.products)
            yield frozenset(sites.tolist()) if self.matrix.is_long else None, weight * value


class CoolingTerm(Term):
    """A part of H that acts as dρ/dβ = −{H, ρ}/2."""

    def sandwiches(self) -> Sandwiches:
        half, unit = -(self.matrix + self.matrix.conj().T) / 4, np.eye(len(self.matrix))
        return [(half, unit), (unit, half)]


class JumpTerm(Term):
    """A jump operator; the weights are its rates."""

    def sandwiches(self) -> Sandwiches:
        return superoperators.dissipator(self.matrix, self.matrix, self.gain)


class CrossJumpTerm(Term):
    """The part of correlated decay with i ≠ j: Γ_ij (a_j ρ a_i† − {a_i† a_j, ρ}/2). Here `matrix` is a alone."""

    def sandwiches(self) -> Sandwiches:
        unit = np.eye(len(self.matrix))
        return superoperators.dissipator(np.kron(self.matrix, unit), np.kron(unit, self.matrix), self.gain)


@functools.lru_cache(1024)
def _probe(site: int, levels: int) -> np.ndarray:
    matrix = np.random.default_rng(site).normal(size=(levels, levels, 2)) @ [1, 1j]
    matrix = matrix + matrix.conj().T
    return matrix + (1 - np.trace(matrix)) * np.eye(levels) / levels


def rate_table(own: Term, cross: Term, sites: int) -> np.ndarray:
    """Return Γ_ij of a correlated decay, from its one-site term and its cross term."""
    rates = np.zeros((sites, sites), dtype=complex)
    (places, diagonal), (pairs, shared) = own.placements(sites, sites), cross.placements(sites, sites)
    rates[pairs[:, 0], pairs[:, 1]], rates[places[:, 0], places[:, 0]] = shared, diagonal
    return rates
