"""An operator as a sum of products of one-site matrices: on many sites, or on sites of several dimensions."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError, array
from torchmpo.model import superoperators
from torchmpo.model.operators import is_single, operator, product_operator


@dataclass(frozen=True, eq=False)
class Factored:
    """Σ_k ⊗_n products[k][n]. It stands in for a term's matrix, and whatever needs that matrix is refused."""

    products: tuple[tuple[np.ndarray, ...], ...]
    __array_ufunc__ = None

    def __rmul__(self, factor: Any) -> Self:
        return type(self)(tuple((factor * first, *rest) for first, *rest in self.products))

    def __matmul__(self, other: Self) -> Self:
        return type(self)(tuple(tuple(map(np.matmul, a, b)) for a in self.products for b in other.products))

    def adjoint(self) -> Self:
        return type(self)(tuple(tuple(each.conj().T for each in product) for product in self.products))

    def any(self) -> bool:
        return any(all(each.any() for each in product) for product in self.products)

    @property
    def norm(self) -> float:
        """A bound on the spectral norm, which is exact for one product."""
        return sum(math.prod(float(np.linalg.norm(each, 2)) for each in product) for product in self.products)

    @property
    def is_long(self) -> bool:
        """Whether even spins would be too many for a matrix."""
        return 2 ** len(self.products[0]) > limits.TERM_STATES

    def dense(self) -> np.ndarray:
        return np.sum([functools.reduce(np.kron, product) for product in self.products], axis=0)

    def numbers(self) -> np.ndarray:
        """Return all that tells it from another."""
        return np.concatenate([each.ravel() for product in self.products for each in product])

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(refusal("This", len(self.products[0])))

    __array__ = __len__ = __sub__ = conj = reshape = _refuse


@dataclass(frozen=True)
class Unsized:
    """The user's `op` times a `factor`, before it is known on which dimensions it acts."""

    op: Any
    factor: Any = 1.0
    __array_ufunc__ = None

    def __rmul__(self, factor: Any) -> Self:
        return replace(self, factor=factor * self.factor)

    def on(self, sites: Sequence[int], levels: Sequence[int]) -> Factored:
        """Return the operator for these sites, of which each has so many levels."""
        try:
            return self.factor * _read(self.op, [levels[site] for site in sites])
        except InputError as error:
            where = ", ".join(f"site {site} has {levels[site]} levels" for site in sites)
            raise InputError(f"{error} Here {where}. Leave sites out by sites, profile or matrix.") from None

    def by_kind(self, places: np.ndarray, levels: Sequence[int]) -> Iterator[tuple[Factored, np.ndarray]]:
        """Yield the operator for each pattern of dimensions among the places (P, n), and which rows have that."""
        _, firsts, kinds = np.unique(np.array(levels)[places], axis=0, return_index=True, return_inverse=True)
        for kind, first in enumerate(firsts):
            yield self.on(places[first].tolist(), levels), kinds.ravel() == kind


def term_operator(op: Any, local_dim: int) -> tuple[Any, int]:
    """Return what `product_operator` does, but a long list of factors as it is."""
    if not is_single(op) and len(op) > 2 and local_dim ** len(op) > limits.TERM_STATES:
        return _read(op, [local_dim] * len(op)), len(op)
    return product_operator(op, local_dim)


def norm_of(matrix: Any) -> float:
    """Return the spectral norm of a term's matrix, or a bound."""
    return matrix.norm if isinstance(matrix, Factored) else float(np.linalg.norm(matrix, 2))


def refusal(what: str, width: int) -> str:
    return f"{what} cannot take a product on {width} sites. Use evolve, with method = 'splitting', 'ket' or 'dense'."


def _read(op: Any, levels: list[int]) -> Factored:
    if isinstance(op, str) or not is_single(op):
        factors = [op] if isinstance(op, str) else op
        return Factored((tuple(operator(each, size) for each, size in zip(factors, levels, strict=True)),))
    matrix = array("operator", op, complex)
    if matrix.shape != (math.prod(levels),) * 2:
        raise InputError(f"The operator must be {math.prod(levels)} x {math.prod(levels)}, got {matrix.shape}.")
    zero = [[np.zeros(size**2, dtype=complex) for size in levels]]
    products = superoperators.as_products(superoperators.by_site(matrix, levels)) or zero
    return Factored(tuple(tuple(v.reshape(d, d) for v, d in zip(each, levels, strict=True)) for each in products))
