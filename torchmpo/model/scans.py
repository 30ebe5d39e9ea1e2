"""Models of one structure: they differ only by a real factor on each term."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import ishermitian

from torchmpo.model.fingerprint import fingerprint
from torchmpo.model.levels import is_mixed
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseLinear
from torchmpo.model.terms import CrossJumpTerm, HamiltonianTerm, Term
from torchmpo.model.timeline import Coefficient

DIGITS = 12  # to which two terms must have the same shape


class Scan(NamedTuple):
    """The `template` has each term at its strongest. A member has it times `factors[member, term.scanned]`."""

    template: Lindbladian
    factors: np.ndarray

    @classmethod
    def of(cls, models: Sequence[Lindbladian]) -> Self:
        """Join models that have the same `structure`."""
        terms, factors = [], [np.ones(len(models))]
        for versions in zip(*(each.terms for each in models), strict=True):
            sizes = np.array([_size_and_shape(each)[0] for each in versions])
            strongest = np.abs(sizes).argmax()
            own = sizes / sizes[strongest] if sizes.any() else factors[0]
            number = next((k for k, each in enumerate(factors) if np.array_equal(each, own)), len(factors))
            terms.append(replace(versions[strongest], scanned=number))
            factors += [own] * (number == len(factors))
        return cls(models[0].with_terms(terms), np.column_stack(factors))

    def scales(self, coefficients: Sequence[Coefficient]) -> np.ndarray:
        """Return each member's factors on the template's coefficients: (members, coefficients)."""
        return self.factors[:, [each.scanned for each in coefficients]]


def structure(model: Lindbladian) -> Hashable | None:
    """Return what the members of a scan have in common. Gates, correlated decay and `Factored` terms join none.

    The parts of H that are not Hermitian by themselves must change together.
    """
    if (
        model.gates
        or model.longest_product
        or is_mixed(model)
        or any(isinstance(term, CrossJumpTerm) for term in model.terms)
    ):
        return None
    place = fingerprint(model.with_terms([]))["lattice"], model.lattice.positions.tobytes(), model.has_bosons
    found = [(term, *_size_and_shape(term)) for term in model.terms]
    skew = [size for term, size, _ in found if isinstance(term, HamiltonianTerm) and not ishermitian(term.matrix)]
    return place, _normalised(np.array(skew))[1], *(shape for _, _, shape in found)


def _size_and_shape(term: Term) -> tuple[float, Hashable]:
    """A jump's matrix enters twice, and so belongs to the shape."""
    is_table, is_hamiltonian = isinstance(term.schedule, PiecewiseLinear), isinstance(term, HamiltonianTerm)
    table = term.schedule.current() if isinstance(term.schedule, PiecewiseLinear) else PiecewiseLinear([0], [1])
    sizes, shapes = zip(*map(_normalised, [term.weights, table.values, *[term.matrix] * is_hamiltonian]), strict=True)
    fixed = [
        term.sites,
        table.times,
        term.spread.numbers() if term.spread else (),
        () if is_hamiltonian else term.matrix,
    ]
    kinds = type(term), type(table) if is_table else id(term.schedule), term.period, term.gain
    return float(np.prod(sizes)), (kinds, shapes, *(np.asarray(each).tobytes() for each in fixed))


def _normalised(values: np.ndarray) -> tuple[float, bytes]:
    parts = np.ravel([np.real(values), np.imag(values)])
    largest = np.abs(parts).max(initial=0)
    size = parts[(np.abs(parts) > largest / 3**0.5).argmax()] if largest else 0.0
    return size, ((parts / (size or 1)).round(DIGITS) + 0).tobytes()
