"""Pulser's `Operator`: a sum of products of torchmpo's operators, which are multiplied out only on a state."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from pulser.backend import Operator as PulserOperator

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import value_at
from torchmpo.model.terms import HamiltonianTerm
from torchmpo.pulser.sequence import transition
from torchmpo.pulser.state import MPOState
from torchmpo.state import trains
from torchmpo.state.lazy import compact_form
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.products import Operator
from torchmpo.state.traced_mpo import TracedChain
from torchmpo.state.vectors import Vector, acted

Word = tuple[complex, tuple[Operator, ...]]  # a weight, and the factors of a product
REAL = 1e-10  # a mean whose imaginary part is below this share is real


class MPOOperator(PulserOperator):
    """`words` may be a function that returns them, so that a Hamiltonian which nobody asks for costs nothing.

    >>> n = MPOOperator.from_operator_repr(eigenstates="rg", n_qudits=1, operations=[(1, [({"rr": 1}, [0])])])
    >>> round(n.expect(MPOState.from_state_amplitudes(eigenstates="rg", amplitudes={"r": 1})), 9)
    1.0
    """

    def __init__(self, words: Sequence[Word] | Callable[[], Sequence[Word]], eigenstates: Sequence[Any]) -> None:
        super().__init__()
        self._words, self.eigenstates = words, tuple(eigenstates)

    @classmethod
    def hamiltonian(cls, model: Lindbladian, time: float, eigenstates: Sequence[str]) -> Self:
        """Return H(time) of a model whose terms act on one site or are products on two."""
        return cls(lambda: [(1, (_hamiltonian(model, time),))], eigenstates)

    @classmethod
    def of(cls, given: Any) -> Self:
        """Take over any backend's operator."""
        if isinstance(given, cls):
            return given
        if given._operations is not None:
            return cls.from_operator_repr(**given._to_abstract_repr())
        if not hasattr(given, "to_qobj"):
            raise InputError(f"A {type(given).__name__} is not supported, unless from_operator_repr has made it.")
        matrix, levels = given.to_qobj(), len(given.eigenstates)
        return cls([(1, (Operator.of(matrix, len(matrix.dims[0]), levels),))], given.eigenstates)

    def words(self, eigenstates: Sequence[str]) -> list[Word]:
        """Return the words for these levels, which may be more, or in another order."""
        if callable(self._words):
            self._words = self._words()
        if tuple(eigenstates) == self.eigenstates:
            return list(self._words)
        dense = any(factor.matrix is not None for _, factors in self._words for factor in factors)
        if dense or not set(self.eigenstates) <= set(eigenstates):
            raise InputError(f"The operator has the levels {self.eigenstates}, where {tuple(eigenstates)} are due.")
        into = np.eye(len(eigenstates))[:, [eigenstates.index(level) for level in self.eigenstates]]

        def embedded(factor: Operator) -> Operator:
            terms = [(w, {site: into @ op @ into.T for site, op in product.items()}) for w, product in factor.terms]
            return Operator(factor.sites, len(eigenstates), tuple(terms))

        return [(weight, tuple(map(embedded, factors))) for weight, factors in self._words]

    def adjoint(self) -> "MPOOperator":
        words = self.words(self.eigenstates)
        flipped = [(np.conj(weight), tuple(each.adjoint() for each in factors[::-1])) for weight, factors in words]
        return MPOOperator(flipped, self.eigenstates)

    def expect(self, state: Any, /) -> Any:
        """Return tr(O ρ), as a float if it is real."""
        if isinstance(state, AppliedState):
            return (state.operator.adjoint() @ self @ state.operator).expect(state.before)
        words = self.words(state.eigenstates)
        if any(factor.sites != state.n_qudits for _, factors in words for factor in factors):
            raise InputError(f"The operator does not act on the state's {state.n_qudits} atoms.")
        mean = sum(weight * _mean(factors, state) for weight, factors in words)
        return float(mean.real) if abs(mean.imag) <= REAL * max(1, abs(mean)) else complex(mean)

    def apply_to(self, state: Any, /) -> "AppliedState":
        """Return O ρ O†."""
        return AppliedState(self, state)

    def __add__(self, other: Any, /) -> "MPOOperator":
        return MPOOperator(self.words(self.eigenstates) + self.of(other).words(self.eigenstates), self.eigenstates)

    def __rmul__(self, scalar: Any) -> "MPOOperator":
        return MPOOperator([(scalar * w, factors) for w, factors in self.words(self.eigenstates)], self.eigenstates)

    def __matmul__(self, other: Any) -> "MPOOperator":
        lefts, rights = (each.words(self.eigenstates) for each in (self, self.of(other)))
        return MPOOperator([(w * v, left + right) for w, left in lefts for v, right in rights], self.eigenstates)

    @classmethod
    def _from_operator_repr(cls, *, eigenstates: Sequence[Any], n_qudits: int, operations: Any) -> tuple[Self, Any]:
        terms = []
        for weight, factors in operations:
            product: dict[int, np.ndarray] = {}
            for entries, sites in factors:
                matrix = sum(complex(value) * transition(letters, eigenstates) for letters, value in entries.items())
                product |= dict.fromkeys(sites, matrix + np.zeros((len(eigenstates),) * 2))
            terms.append((complex(weight), product))
        return cls([(1, (Operator(n_qudits, len(eigenstates), tuple(terms)),))], eigenstates), operations


class AppliedState(MPOState):
    """O ρ O†. Its bonds are large, so it is formed only for a sample or an overlap."""

    def __init__(self, operator: MPOOperator, before: MPOState) -> None:
        super().__init__([], eigenstates=before.eigenstates, seed=before._random)
        self.operator, self.before = operator, before
        del self.parts

    @property
    def n_qudits(self) -> int:
        return self.before.n_qudits

    @functools.cached_property
    def parts(self) -> list[tuple[float, PeriodicMPO]]:  # type: ignore[override]
        result = []
        for weight, mpo in self.before.parts:
            alone = MPOState([(weight, mpo)], eigenstates=self.eigenstates)
            mpo = mpo.copy()
            part, chain = TracedChain(mpo), mpo.chain()
            for side, each in ((1, self.operator), (-1, self.operator.adjoint())):
                weights, words = zip(*each.words(self.eigenstates), strict=True)
                factor = trains.weighted_sum(weights, [_chain(word, part) for word in words])
                chain = trains.product(*[factor, chain][::side])
            trace = float(np.real((self.operator.adjoint() @ self.operator).expect(alone)))
            if trace > 0:
                result.append((trace, from_chain(mpo.lattice, trains.real_parts(chain)[0], mpo.path)[0]))
        return result


def _mean(factors: Sequence[Operator], state: MPOState) -> complex:
    if len(factors) == 1:
        return sum(share * factors[0].mean(part) for share, part in state.traced())
    if all(isinstance(compact_form(mpo), Vector) for _, mpo in state.parts):
        return sum(share * _vector_mean(factors, compact_form(mpo)) for share, mpo in state.parts)
    return sum(
        share * trains.overlap(_chain(factors, part), trains.unpadded(part.tensors)) for share, part in state.chains()
    )


def _vector_mean(factors: Sequence[Operator], state: Any) -> complex:
    image = ket = state.amplitudes.cpu().to(torch.complex128)
    for factor in factors[::-1]:
        total = (
            0 * ket
            if factor.matrix is None
            else torch.as_tensor(factor.matrix, dtype=ket.dtype, device=ket.device) @ image
        )
        for weight, product in factor.terms:
            term = image
            for site, op in product.items():
                term = acted(term, op, [site], state.local_dim)
            total += weight * term
        image = total
    return complex(torch.vdot(ket, image) / torch.vdot(ket, ket))


def _chain(factors: Sequence[Operator], state: TracedChain) -> trains.Train:
    return functools.reduce(trains.product, [each.compact_chain(state.path, state.tensors.device) for each in factors])


def _hamiltonian(model: Lindbladian, time: float) -> Operator:
    sites, levels, terms = model.lattice.sites, model.local_dim, []
    for term in (term for term in model.terms if isinstance(term, HamiltonianTerm)):
        legs, value = [term.matrix], value_at(term.schedule, time, term.label)
        if term.sites.shape[1] == 2:  # a product's row and column through its largest entry are its factors
            table = term.matrix.reshape((levels,) * 4)
            a, b, c, d = np.unravel_index(np.abs(table).argmax(), table.shape)
            legs = [table[:, b, :, d], table[a, :, c, :] / table[a, b, c, d]]
        for row, weight in zip(*term.placements(sites, sites), strict=True):
            terms.append((value * weight, dict(zip(row.tolist(), legs, strict=True))))
    return Operator(sites, levels, tuple(terms))
