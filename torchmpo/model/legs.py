"""The part of L that a `Factored` term gives, as products of real one-site superoperators, its *legs*.

A product of complex legs has a real part with two channels, which multiply as complex numbers do.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchmpo.model.factored import Factored
from torchmpo.model.operators import sparse_basis
from torchmpo.model.placements import kronecker
from torchmpo.model.superoperators import NEGLIGIBLE
from torchmpo.model.terms import CoolingTerm, CrossJumpTerm, HamiltonianTerm, Term

DENSE_LEVELS = 8  # a site with more has sparse superoperators


class Leg(NamedTuple):
    """One site's factor as `real` + i `imaginary`, without a part that vanishes. `norm` is its spectral norm."""

    real: Any
    imaginary: Any
    norm: float
    key: bytes

    def joined(self, unit: complex) -> Any:
        """Return real + unit · imaginary."""
        return sum(factor * each for factor, each in zip((1, unit), self[:2], strict=True) if each is not None)


class Product(NamedTuple):
    """Re(factor ⊗ legs), on some `slots` of a term's placements."""

    factor: complex
    slots: list[int]
    legs: list[Leg]

    def real_products(self, weights: np.ndarray) -> Iterator[tuple[list[Any], np.ndarray]]:
        """Yield each product of real parts, and its real weights. There are up to 2ⁿ."""
        for choice in np.ndindex(*[2] * len(self.legs)):
            parts = [leg[each] for leg, each in zip(self.legs, choice, strict=True)]
            shares = (1j ** sum(choice) * self.factor * weights).real
            if all(each is not None for each in parts) and shares.any():
                yield parts, shares


class LongString(NamedTuple):
    """Re(weight ⊗ legs) on three or more rising `places`, times one coefficient."""

    coefficient: int
    places: tuple[int, ...]
    legs: tuple[Leg, ...]
    weight: complex

    @property
    def size(self) -> float:
        """A bound on its norm."""
        return abs(self.weight) * float(np.prod([leg.norm for leg in self.legs]))

    def whole(self, sites: int, size: int) -> sparse.csr_array:
        """Return its matrix on all sites: the mean of the product and of that with each i turned into −i."""
        parts = []
        for unit, weight in ((1j, self.weight), (-1j, np.conj(self.weight))):
            own = {place: leg.joined(unit) for place, leg in zip(self.places, self.legs, strict=True)}
            parts.append(weight / 2 * kronecker(own.get(place, np.eye(size)) for place in range(sites)))
        total = parts[0] + parts[1]
        return total if any(np.iscomplexobj(each) for leg in self.legs for each in leg[:2]) else total.real


def products_of(term: Term) -> list[Product]:
    """Return X, of which the term adds Re(weight · X) at each placement. Re(ρ → a ρ) is ρ → (a ρ + ρ a†)/2."""
    own: Any = term.matrix
    sandwiches: list[tuple[complex, Any, Any]]
    if isinstance(term, HamiltonianTerm | CoolingTerm):
        factor = -1j if isinstance(term, HamiltonianTerm) else -0.5
        sandwiches = [(factor, own, None), (factor, own.adjoint(), None)]
    else:
        first, second = _cross(own) if isinstance(term, CrossJumpTerm) else (own, own)
        loss = first.adjoint() @ second
        sandwiches = [(term.gain, second, first.adjoint()), (-0.5, loss, None), (-0.5, None, loss)]
    units = Factored((tuple(np.eye(len(each)) for each in sandwiches[0][1].products[0]),))
    return [
        _product(factor, list(zip(lefts, rights, strict=True)), sandwich)
        for factor, left, right in sandwiches
        for lefts in (units if left is None else left).products
        for rights in (units if right is None else right).products
        if all(each.any() for each in (*lefts, *rights))
    ]


def ket_products(term: Term, matrix: Factored) -> list[Product]:
    """Return the same for a ket, whose legs are Hermitian matrices: of H, or of a jump's a†a."""
    if not isinstance(term, HamiltonianTerm):
        first, second = _cross(matrix) if isinstance(term, CrossJumpTerm) else (matrix, matrix)
        matrix = first.adjoint() @ second
    products = (each for each in matrix.products if all(own.any() for own in each))
    return [_product(1.0, [(own, np.eye(len(own))) for own in each], _hermitian_parts) for each in products]


def long_strings(placed: Sequence[tuple[int, Product, np.ndarray, np.ndarray]]) -> list[LongString]:
    """Return a string for each placement of some (coefficient, product, places, weights). Equal ones become one."""
    found: dict[Any, LongString] = {}
    for coefficient, (factor, slots, legs), places, weights in placed:
        for row, weight in zip(places[:, slots], weights, strict=True):
            order = row.argsort()
            new = LongString(coefficient, tuple(row[order].tolist()), tuple(legs[k] for k in order), factor * weight)
            key = *new[:2], *(leg.key for leg in new.legs)
            found[key] = new._replace(weight=new.weight + found[key].weight) if key in found else new
    return [each for each in found.values() if each.weight]


def sandwich(left: np.ndarray, right: np.ndarray) -> tuple[Any, Any]:
    """Return the real and the imaginary part of ρ → left ρ right, in the Hermitian basis."""
    basis = sparse_basis(len(left))
    whole = basis.conj() @ sparse.kron(sparse.csr_array(left), sparse.csr_array(right.T), format="csr") @ basis.T
    floor = NEGLIGIBLE * np.abs(left).max() * np.abs(right).max()
    parts = [sparse.csr_array(each * (abs(each) > floor)) for each in (whole.real, whole.imag)]
    real, imaginary = (each.toarray() if len(left) <= DENSE_LEVELS else each for each in parts)
    return real, imaginary


def _hermitian_parts(left: np.ndarray, right: np.ndarray) -> tuple[Any, Any]:
    return (left + left.conj().T) / 2, (left - left.conj().T) / 2j


def _cross(jump: Factored) -> tuple[Factored, Factored]:
    ((own,),) = jump.products
    return Factored(((own, np.eye(len(own))),)), Factored(((np.eye(len(own)), own),))


def _product(factor: complex, pairs: list[tuple[np.ndarray, np.ndarray]], split: Callable) -> Product:
    """Each matrix gets a largest entry of 1, so that equal legs are known. Identities are left out."""
    slots, legs = list[int](), list[Leg]()
    for slot, pair in enumerate(pairs):
        sizes = [each.flat[np.argmax(np.abs(each) > 0.9 * np.abs(each).max())] for each in pair]
        plain = np.array([each / size for each, size in zip(pair, sizes, strict=True)], dtype=complex)
        factor *= sizes[0] * sizes[1]
        if np.abs(plain - np.eye(plain.shape[1])).max() > NEGLIGIBLE or (slot == len(pairs) - 1 and not slots):
            slots.append(slot)
            legs.append(_leg((plain.round(14) + 0).tobytes(), plain.shape[1], split))
    return Product(factor, slots, legs)


@functools.lru_cache(256)
def _leg(key: bytes, levels: int, split: Callable) -> Leg:
    left, right = np.frombuffer(key, dtype=complex).reshape(2, levels, levels)
    real, imaginary = (each if abs(each).max() > NEGLIGIBLE else None for each in split(left, right))
    return Leg(real, imaginary, float(np.linalg.norm(left, 2) * np.linalg.norm(right, 2)), key)
