"""A model's terms, summed by coefficient and sorted into one-site terms, pairs and strings.

Both steppers start here.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchmpo.errors import InputError
from torchmpo.machine.memory import require_memory
from torchmpo.model import superoperators
from torchmpo.model.factored import Factored, refusal
from torchmpo.model.lattice import is_open
from torchmpo.model.legs import Product, long_strings, products_of
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.terms import CrossJumpTerm, HamiltonianTerm, Term, rate_table
from torchmpo.model.timeline import Coefficient

REMEMBERED = 64  # rates of relaxation, so that each member of a batch finds its own


class Piece(NamedTuple):
    """Σ_p weights[p] Σ_k ⊗_n factors[k, n] on sites[p, n], times one coefficient.

    All are real; factors are (k, n, q, q).
    """

    coefficient: int
    factors: np.ndarray
    sites: np.ndarray
    weights: np.ndarray


class StringTerm(NamedTuple):
    """Like `Piece`, for three or more sites at rising `offsets` from each site of the cell: weights (D,)."""

    coefficient: int
    offsets: tuple[int, ...]
    factors: np.ndarray
    weights: np.ndarray


class CompiledTerms:
    """The parts of `Generator`, each under the number of its coefficient, in the plain Hermitian basis.

    With a `path`, position p of the open chain holds the site path[p].
    Shapes: onsite[k] (D, q, q); channels (channels, q, q); couplings[k] (D, reach, channels, channels).
    """

    def __init__(self, model: Lindbladian, cell: int, path: np.ndarray | None = None) -> None:
        if cell % model.unit_cell:
            raise InputError(
                f"The state's unit cell of {cell} does not fit the model, which repeats every {model.unit_cell} "
                f"sites. Build the state with unit_cell={math.lcm(cell, model.unit_cell)}."
            )
        self.sites, self.cell, self.size = model.lattice.sites, cell, self._site_size(model.local_dim)
        self.coefficients, self._relaxation = [Coefficient(None, "")], dict[bytes, float]()
        self._positions = np.arange(self.sites) if path is None else np.argsort(path)
        self._long: list[tuple[int, Product, np.ndarray, np.ndarray]] = []
        pieces = [piece for term in model.terms for piece in self._pieces(term, model.local_dim)]
        self.long_strings = long_strings(self._long)
        self.onsite = self._summed_by_site(pieces)
        # The part of a correlated decay that some collective mode escapes does not relax the state.
        escaping = [piece for term in _escaped_decay(model) for piece in self._pieces(term, model.local_dim)]
        self._escaped = self._summed_by_site(escaping)
        pairs = [piece for piece in pieces if piece.sites.shape[1] == 2]
        self.channels = self._common_legs(pairs)
        self.couplings = self._tables(pairs)
        self.short_strings = [each for piece in pieces if piece.sites.shape[1] > 2 for each in self._strings(piece)]

    @property
    def strings(self) -> list[StringTerm]:
        """All terms on three or more sites, for a method that cannot take the `long_strings`."""
        for each in self.long_strings:
            raise InputError(refusal("This method", len(each.places)))
        return self.short_strings

    @property
    def sizes(self) -> list[int]:
        """The size of each place's matrices."""
        return [self.size] * self.sites

    @property
    def legs(self) -> list[np.ndarray]:
        """The `channels` of each place."""
        return [self.channels] * self.sites

    @staticmethod
    def stacked(matrices: Sequence[Any]) -> np.ndarray:
        """Return legs as one array."""
        return np.array([each.toarray() if sparse.issparse(each) else each for each in matrices])

    @property
    def phases(self) -> np.ndarray:
        """The constant factor that goes with each coefficient."""
        return np.ones(len(self.coefficients))

    def frequencies(self) -> np.ndarray:
        """Return a bound on the rate at which each coefficient, at the value 1, turns or damps each site:
        (coefficients, D).
        """
        rates = np.zeros((len(self.coefficients), self.cell))
        for coefficient, matrices in self.onsite.items():
            distinct, which = np.unique(matrices.reshape(self.cell, -1), axis=0, return_inverse=True)
            rates[coefficient] += np.linalg.norm(distinct.reshape(-1, self.size, self.size), 2, axis=(1, 2))[
                which.ravel()
            ]
        return self._with_couplings(rates, 1)

    def spreading_rates(self) -> np.ndarray:
        """Return the root sum of squares of the couplings that each site has: (coefficients, D)."""
        return np.sqrt(self._with_couplings(np.zeros((len(self.coefficients), self.cell)), 2))

    def _with_couplings(self, rates: np.ndarray, power: int) -> np.ndarray:
        """Add a power of the frequency of each term on several sites, to all of those sites."""
        for coefficient, table in self.couplings.items():
            sizes = self.pair_sizes(table) ** power
            partners = (np.arange(self.cell)[:, None] + np.arange(1, sizes.shape[1] + 1)) % self.cell
            rates[coefficient] += sizes.sum(1) + np.bincount(partners.ravel(), sizes.ravel(), self.cell)
        for coefficient, offsets, _, weights in self.short_strings:
            shares = sum(np.roll(np.abs(weights) ** power, offset) for offset in offsets)
            rates[coefficient] += shares * self._frequency_per_norm**power
        for string in self.long_strings:
            rates[string.coefficient, list(string.places)] += string.size**power
        return rates

    def relaxation_rate(self, values: np.ndarray) -> float:
        """Return the slowest rate at which the one-site terms shrink a traceless operator, on any site."""
        if (key := values.tobytes()) not in self._relaxation:
            kept = self._relaxation if len(self._relaxation) < REMEMBERED else {}
            self._relaxation = kept | {key: self._slowest_site_rate(values)}
        return self._relaxation[key]

    def fading_rate(self, values: np.ndarray) -> float:
        """Return the rate at which noise keeps long strings from returning into short ones."""
        return self.relaxation_rate(values)

    def _slowest_site_rate(self, values: np.ndarray) -> float:
        blocks = sum(
            (
                values[coefficient] * (each - self._escaped.get(coefficient, 0))
                for coefficient, each in self.onsite.items()
            ),
            np.zeros((1, self.size, self.size)),
        )
        distinct = blocks[np.append(True, np.diff(blocks, axis=0).any(axis=(1, 2))), 1:, 1:]
        rate = -float(np.linalg.eigvals(distinct).real.max())
        return rate if rate > 1e-14 * np.abs(distinct).max() else 0.0

    def pair_sizes(self, table: np.ndarray) -> np.ndarray:
        """Return about the largest frequency of each pair in a table of couplings: (D, reach)."""
        return np.sqrt(np.einsum("irlm,irlm->ir", table, table)) * self._frequency_per_norm

    @property
    def _frequency_per_norm(self) -> float:
        """A pair's q² eigenvalues make up its Frobenius norm; the largest is about 1.5 times their root mean square."""
        return 1.5 / self.size

    @staticmethod
    def _site_size(local_dim: int) -> int:
        return local_dim**2

    def _summed_by_site(self, pieces: list[Piece]) -> dict[int, np.ndarray]:
        sums: dict[int, np.ndarray] = {}
        for coefficient, factors, sites, weights in (piece for piece in pieces if piece.sites.shape[1] == 1):
            summed = np.bincount(sites[:, 0], weights, self.cell)[:, None, None] * factors.sum(axis=(0, 1))
            sums[coefficient] = sums.get(coefficient, 0) + summed
        return sums

    def _pieces(self, term: Term, local_dim: int) -> list[Piece]:
        sites, weights = term.placements(self.cell, self.sites)
        if not isinstance(term.matrix, Factored):
            return pieces_of(term, self._positions[sites], weights, self.coefficients, local_dim)
        sources = [(index, products_of(each)) for index, each in sources_of(term, self.coefficients)]
        return self._short_pieces(sources, self._positions[sites], weights)

    def _short_pieces(
        self, sources: list[tuple[int, list[Product]]], places: np.ndarray, weights: np.ndarray
    ) -> list[Piece]:
        """Return the pieces on one and two sites of each coefficient's products, and set the longer ones aside."""
        pieces = []
        for index, product in ((index, each) for index, products in sources for each in products):
            if len(product.slots) > 2:
                self._long.append((index, product, places, weights))
                continue
            for legs, shares in product.real_products(weights):
                pieces.append(Piece(index, self._as_factors(legs)[None], places[:, product.slots], shares))
        return pieces

    def _as_factors(self, legs: list[Any]) -> np.ndarray:
        return self.stacked(legs)

    def _common_legs(self, pairs: list[Piece]) -> Any:
        return common_legs([piece.factors for piece in pairs], self.size)

    def _in_channels(self, piece: Piece) -> np.ndarray:
        """Return the factors of a pair as sums over the channels: (products, 2, channels)."""
        return np.tensordot(piece.factors, self.channels, axes=([2, 3], [1, 2]))

    def _tables(self, pairs: list[Piece]) -> dict[int, np.ndarray]:
        arcs = [self._arcs(piece.sites) for piece in pairs]
        reach = max((int(offsets.max()) for _, offsets in arcs), default=0)
        coefficients, count = sorted({piece.coefficient for piece in pairs}), len(self.legs[0])
        needed = 32.0 * len(coefficients) * self.cell * reach * count**2
        require_memory(needed, "The table of couplings", "Set a cutoff, or use fewer sites.")
        tables = {coefficient: np.zeros((self.cell, reach, count, count)) for coefficient in coefficients}
        for piece, (first, offsets) in zip(pairs, arcs, strict=True):
            legs = self._in_channels(piece)
            block, forward = legs[:, 0].T @ legs[:, 1], offsets[:, 0] == 0
            places = first * reach + offsets.max(axis=1) - 1
            for chosen, oriented in ((forward, block), (~forward, block.T)):
                if chosen.any():
                    sums = np.bincount(places[chosen], piece.weights[chosen], self.cell * reach)
                    tables[piece.coefficient] += sums.reshape(self.cell, reach, 1, 1) * oriented
        return tables

    def _strings(self, piece: Piece) -> list[StringTerm]:
        """Return one string for each pattern of offsets that a term on three or more sites takes."""
        coefficient, factors, sites, weights = piece
        norm = np.linalg.norm(np.linalg.norm(factors, axis=(2, 3)).prod(1))  # the products are orthogonal
        size = norm / self.size ** ((sites.shape[1] - 2) / 2)  # as for a pair, whatever n
        factors = np.concatenate([factors[:, :-1], factors[:, -1:] / size], axis=1)
        first, offsets = self._arcs(sites)
        strings = []
        for pattern in np.unique(offsets, axis=0):
            chosen = (offsets == pattern).all(axis=1)
            summed = np.bincount(first[chosen], size * weights[chosen], self.cell)
            strings.append(
                StringTerm(coefficient, tuple(sorted(pattern.tolist())), factors[:, pattern.argsort()], summed)
            )
        return strings

    def _arcs(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where in the cell each placement begins, and how far its sites lie from there."""
        first = sites.min(axis=1)
        if not is_open(self.cell, self.sites):
            spans = ((sites[:, None, :] - sites[:, :, None]) % self.sites).max(axis=2)
            first = sites[np.arange(len(sites)), spans.argmin(axis=1)]
        return first % self.cell, (sites - first[:, None]) % self.sites


def pieces_of(
    term: Term, sites: np.ndarray, weights: np.ndarray, coefficients: list[Coefficient], local_dim: int
) -> list[Piece]:
    """Return the real pieces of a term at these placements. A new schedule is added to the `coefficients`."""
    pieces = [
        Piece(index, source.products(local_dim, phase), sites, shares)
        for index, source in sources_of(term, coefficients)
        for phase, shares in ((1, weights.real), (1j, weights.imag))
        if shares.any()
    ]
    return [piece for piece in pieces if len(piece.factors)]


def sources_of(term: Term, coefficients: list[Coefficient]) -> list[tuple[int, Term]]:
    """Return a term with its coefficient. The imaginary part of a schedule goes with i times a part of H."""
    known, own = [(each.schedule, each.scanned) for each in coefficients], (term.schedule, term.scanned)
    if own not in known:
        coefficients += coefficients_of(term, term.schedule is not None)
    index = [*known, own].index(own)
    if isinstance(term, HamiltonianTerm) and term.schedule is not None:
        return [(index, term), (index + 1, term.times_i())]
    return [(index, term)]


def coefficients_of(term: Term, is_complex: bool) -> list[Coefficient]:
    """Return the real part of a term's schedule, and its imaginary part if that counts."""
    return [Coefficient(term.schedule, term.label, part, term.scanned) for part in (False, True)[: 1 + is_complex]]


def common_legs(products: list[np.ndarray], size: int) -> np.ndarray:
    """Return one orthonormal set of legs for the products of all pair terms: two for any number of zz couplings."""
    legs = np.concatenate([np.zeros((0, size**2)), *(each.reshape(-1, size**2) for each in products)])
    return spanning_rows(legs).reshape(-1, size, size)


def spanning_rows(legs: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span these."""
    _, values, vectors = np.linalg.svd(legs / np.linalg.norm(legs, axis=1, keepdims=True), full_matrices=False)
    return vectors[values > 1e3 * superoperators.NEGLIGIBLE * values.max(initial=0)]


def _escaped_decay(model: Lindbladian) -> list[Term]:
    """Return the one-site parts of each correlated decay, less the rate that even its darkest mode has."""
    terms = []
    for own, cross in itertools.pairwise(model.terms):
        if isinstance(cross, CrossJumpTerm) and len(cross.weights):
            darkest = max(0.0, np.linalg.eigvalsh(rate_table(own, cross, model.lattice.sites))[0])
            terms.append(replace(own, weights=own.weights - darkest))
    return terms
