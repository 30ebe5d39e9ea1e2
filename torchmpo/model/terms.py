"""The terms of a Lindbladian: an operator on a few sites, where it acts, and how it changes with time."""

import functools
from dataclasses import dataclass

import numpy as np

from torchmpo.model import superoperators
from torchmpo.model.lattice import alike
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.schedules import Schedule


@dataclass(frozen=True, eq=False)
class Term:
    """`matrix` on each row of `sites`, times that row's weight and the schedule.

    Only the placements whose first site lies below `period` are listed. The rest follow by shifting the site
    numbers in steps of `period`, so a long-range term on a ring takes memory N and not N².
    Shapes: matrix (d^n, d^n); sites (placements, n); weights (placements,).
    """

    label: str
    matrix: np.ndarray
    sites: np.ndarray
    weights: np.ndarray
    period: int
    schedule: Schedule | None

    def placements(self, rows: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sites and weights of the placements that start below `rows`, a multiple of the period."""
        shifts = np.arange(0, rows, self.period)
        sites = (self.sites + shifts[:, None, None]) % count
        return sites.reshape(-1, self.sites.shape[1]), np.tile(self.weights, len(shifts))

    def superoperator(self, local_dim: int) -> np.ndarray:
        """Return X such that the term adds Re(weight · X) to the Lindbladian at each placement."""
        raise NotImplementedError


class HamiltonianTerm(Term):
    """A part of H. It need not be Hermitian by itself."""

    def superoperator(self, local_dim: int) -> np.ndarray:
        return superoperators.commutator(self.matrix, local_dim)

    def non_hermitian_trace(self, count: int, local_dim: int) -> tuple[float, float] | None:
        """Return the overlap of the term's anti-Hermitian part with a fixed random product, and its typical size.

        The overlaps of all terms add up to zero only if H is Hermitian. A Hermitian term returns None.
        """
        if alike(self.matrix, self.matrix.conj().T):
            return None
        skew = (self.matrix - self.matrix.conj().T) / 2j
        width = self.sites.shape[1]
        order = [axis for site in range(width) for axis in (site, width + site)]
        tensor = skew.reshape((local_dim,) * (2 * width)).transpose(order).reshape((local_dim**2,) * width)
        # Probes of unit trace make the overlap independent of the sites on which a term acts as the identity.
        probes = np.random.default_rng(0).normal(size=(count, local_dim**2))
        probes[:, 0] = local_dim**-0.5
        flat = probes @ hermitian_basis(local_dim).reshape(local_dim**2, -1)
        factors = [[flat @ vector for vector in product] for product in superoperators.as_products(tensor)]
        total = 0.0
        for shift in range(0, count, self.period):
            sites = (self.sites + shift) % count
            for product in factors:
                values = functools.reduce(np.multiply, (each[sites[:, k]] for k, each in enumerate(product)))
                total += (self.weights @ values).real
        return total, float(np.linalg.norm(skew) * np.linalg.norm(self.weights) * np.sqrt(count / self.period))


class JumpTerm(Term):
    """A jump operator; the weights are its rates."""

    def superoperator(self, local_dim: int) -> np.ndarray:
        return superoperators.dissipator(self.matrix, self.matrix, local_dim).real


class CrossJumpTerm(Term):
    """The part of correlated decay with i ≠ j: Γ_ij (a_j ρ a_i† − {a_i† a_j, ρ}/2). Here `matrix` is a alone."""

    def superoperator(self, local_dim: int) -> np.ndarray:
        unit = np.eye(local_dim)
        return superoperators.dissipator(np.kron(self.matrix, unit), np.kron(unit, self.matrix), local_dim)
