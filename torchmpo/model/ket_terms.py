"""The generator of a ket, −iH − Σ a†a/2, in the form in which `CompiledTerms` holds that of ρ."""

from typing import Any

import numpy as np

from torchmpo.model import superoperators
from torchmpo.model.compiled import CompiledTerms, Piece, coefficients_of
from torchmpo.model.factored import Factored
from torchmpo.model.legs import ket_products
from torchmpo.model.levels import fewest
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.mixed_terms import MixedTerms
from torchmpo.model.operators import components, sparse_basis
from torchmpo.model.terms import CrossJumpTerm, HamiltonianTerm, Term


class KetTerms(CompiledTerms):
    """All the parts are Hermitian d x d matrices with real weights. `phases` has the −i or −1/2 of each coefficient.

    While they are summed and sorted, the matrices stand as their d² real components.
    """

    def __init__(self, model: Lindbladian, path: np.ndarray | None = None) -> None:
        self._kinds: list[tuple[object, complex, int] | None] = [(None, -1j, 0)]
        super().__init__(model, model.lattice.sites, path)
        # A multiple of 1 changes the norm and the phase alone.
        self.onsite = {index: _matrices(each, traceless=True) for index, each in self.onsite.items()}
        self.channels = _matrices(self.channels)
        self.short_strings = [each._replace(factors=_matrices(each.factors)) for each in self.short_strings]

    @property
    def phases(self) -> np.ndarray:
        return np.array([-1j if kind is None else kind[1] for kind in self._kinds])

    def frequencies(self) -> np.ndarray:
        """A transition's frequency is the difference of two levels, and so up to twice the norm."""
        return 2 * np.abs(self.phases)[:, None] * super().frequencies()

    def relaxation_rate(self, values: np.ndarray) -> float:
        return 0.0

    @property
    def _frequency_per_norm(self) -> float:
        return 1 / self.size

    @staticmethod
    def _site_size(local_dim: int) -> int:
        return fewest(local_dim)

    def _as_factors(self, legs: list[Any]) -> np.ndarray:
        return self.stacked([components(each).real.reshape(each.shape) for each in legs])

    def _pieces(self, term: Term, local_dim: int) -> list[Piece]:
        is_hamiltonian = isinstance(term, HamiltonianTerm)
        kind = term.schedule, -1j if is_hamiltonian else -0.5, term.scanned
        if not len(term.weights):
            return []
        if kind not in self._kinds:
            added = coefficients_of(term, is_hamiltonian and term.schedule is not None)
            self.coefficients += added
            self._kinds += [kind, None][: len(added)]
        index, (sites, weights), matrix = self._kinds.index(kind), term.placements(self.cell, self.sites), term.matrix
        if isinstance(matrix, Factored):
            turned = (
                [(index + 1, ket_products(term, 1j * matrix))] if is_hamiltonian and term.schedule is not None else []
            )
            return self._short_pieces([(index, ket_products(term, matrix)), *turned], self._positions[sites], weights)
        if not is_hamiltonian:
            matrix = np.kron(matrix.conj().T, matrix) if isinstance(term, CrossJumpTerm) else matrix.conj().T @ matrix
        parts = [(index, matrix, weights.real), (index, 1j * matrix, weights.imag)]
        if is_hamiltonian and term.schedule is not None:
            parts.append((index + 1, 1j * matrix, weights.real))
        return [
            Piece(coefficient, factors, self._positions[sites], shares)
            for coefficient, part, shares in parts
            if shares.any() and len(factors := _hermitian_products(part, local_dim))
        ]


class MixedKetTerms(KetTerms, MixedTerms):
    """The same on sites of several dimensions."""


def _matrices(given: Any, traceless: bool = False) -> Any:
    """Return the matrices (…, d, d) whose components have that shape. `MixedTerms` hold those in collections."""
    if isinstance(given, dict):
        return {size: _matrices(each) for size, each in given.items()}
    if given.dtype == object:
        return MixedTerms.stacked([_matrices(each, traceless) for each in given])
    size = given.shape[-1]
    return (given.reshape(-1, size**2)[:, traceless:] @ sparse_basis(size)[int(traceless) :]).reshape(given.shape)


def _hermitian_products(matrix: np.ndarray, local_dim: int) -> np.ndarray:
    """Return the Hermitian part of a matrix as a sum of products, by their components: (products, n, d, d)."""
    tensor = superoperators.site_components(matrix, local_dim).real
    floor = superoperators.NEGLIGIBLE * float(np.linalg.norm(matrix))
    products = superoperators.as_products(tensor, floor) if np.linalg.norm(tensor) > floor else []
    return np.array(products).reshape(-1, tensor.ndim, local_dim, local_dim)
