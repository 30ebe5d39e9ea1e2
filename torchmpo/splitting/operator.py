"""L or Lᵀ along the chain, in the present frames and at the present strengths."""

from typing import NamedTuple

import numpy as np

from torchmpo.model.compiled import CompiledTerms
from torchmpo.splitting.arrays import Arrays
from torchmpo.splitting.automaton import Automaton, Block
from torchmpo.splitting.local import Array, SiteTerms


class _Side(NamedTuple):
    """What a site has towards one of its bonds: the terms that end there and the through terms, with their
    coefficients.
    """

    mixing: np.ndarray
    legs: np.ndarray
    coefficients: np.ndarray
    channel_coefficients: np.ndarray


class ChainOperator:
    """Hands each site its terms. It keeps them until `configure` or `set_values` changes what they depend on."""

    def __init__(self, terms: CompiledTerms, transposed: bool = False) -> None:
        self.sites, self.size, self.transposed = terms.sites, terms.size, transposed
        self._automaton, self.frequencies, self._phases = Automaton(terms), terms.frequencies(), terms.phases
        self.is_complex = np.iscomplexobj(terms.phases)
        self._onsite_coefficients = list(terms.onsite)
        self._onsite = self._oriented(np.reshape(list(terms.onsite.values()), (-1, self.sites, self.size, self.size)))
        self.coefficient_sizes = self.frequencies.max(axis=1)
        self.coupled_coefficients = self._automaton.coefficients
        self.most_channels = self._automaton.most_channels(1e-5 * self.coefficient_sizes)
        self.cuts = self.values = np.zeros(0)

    def frequency(self, values: np.ndarray) -> float:
        """Return about the fastest rate at which anything happens on one site."""
        return float((np.abs(values) @ self.frequencies).max())

    def compress(self, cuts: np.ndarray) -> None:
        """Drop the channels that couple by less than their coefficient's cut. `configure` must follow a change."""
        if not np.array_equal(cuts, self.cuts):
            self.cuts = cuts
            self._sites = [self._assembled(blocks) for blocks in self._automaton.sites(cuts)]
            legs = [part for left, right, middle in self._sites for part in (left.legs, right.legs, middle)]
            self._plain_legs, self._offsets = np.concatenate(legs), np.cumsum([0, *map(len, legs)]).tolist()
            self._mixings: dict[int, list[Array]] = {}
            self.widest = max(len(left.channel_coefficients) for left, _, _ in self._sites)

    def configure(self, arrays: Arrays, frames: np.ndarray) -> None:
        """From now on give F L F⁻¹, as `arrays`, with one frame F for each site: (N, q, q)."""
        if arrays is not getattr(self, "_arrays", None):
            self._mixings = {}
        self._arrays: Arrays = arrays
        inverses, owners = np.linalg.inv(frames), np.arange(self.sites).repeat(np.diff(self._offsets[::3]))
        self._framed_onsite = frames @ self._onsite @ inverses
        self._legs = arrays.array(frames[owners] @ self._plain_legs @ inverses[owners])
        self._terms: dict[tuple[int, bool], SiteTerms] = {}
        self.values = np.zeros(0)

    def set_values(self, values: np.ndarray) -> None:
        """Take these values of the coefficients."""
        values = values * self._phases
        if np.array_equal(values, self.values):
            return
        if len(self.values) and (values != self.values)[self.coupled_coefficients].any():
            self._terms = {}
        self.values, self._scaled = values, bool((values[self.coupled_coefficients] != 1).any())
        self.onsite = self._arrays.array((self._framed_onsite.T @ values[self._onsite_coefficients]).T)

    def site(self, index: int, forward: bool) -> SiteTerms:
        """Return a site's terms, for a sweep in the given direction."""
        if (index, forward) not in self._terms:
            self._terms[index, forward] = self._site_terms(index, forward)
        return self._terms[index, forward]

    def with_strengths(self, channels: Array, index: int, forward: bool) -> Array:
        """Multiply the channels of the bond that follows a site by the present values of their coefficients."""
        if not self._scaled:
            return channels
        coefficients = self._sites[index][:2][forward].channel_coefficients
        return channels * self._arrays.array(self.values[coefficients])[:, None, None]

    def _oriented(self, superoperators: np.ndarray) -> np.ndarray:
        return superoperators.swapaxes(-1, -2) if self.transposed else superoperators

    def _assembled(self, blocks: list[Block]) -> tuple[_Side, _Side, np.ndarray]:
        def stacked(parts: list[np.ndarray]) -> np.ndarray:
            return self._oriented(np.concatenate([np.zeros((0, self.size, self.size)), *parts]))

        def side(ends: list[np.ndarray], legs: list[np.ndarray], through: list[np.ndarray]) -> _Side:
            coefficients, widths = [block.coefficient for block in blocks], [each.shape[1] for each in ends]
            heights = [len(each) for each in ends + through]
            mixing, row, columns = np.zeros((sum(heights), sum(widths))), 0, np.cumsum([0, *widths]).tolist()
            for part, column in zip(ends + through, 2 * columns[:-1], strict=True):
                mixing[row : row + len(part), column : column + part.shape[1]] = part
                row += len(part)
            numbers = np.array(coefficients, dtype=int)
            return _Side(mixing, stacked(legs), np.tile(numbers, 2).repeat(heights), numbers.repeat(widths))

        columns = [list(column) for column in zip(*blocks, strict=True)] or [[] for _ in Block._fields]
        _, closers, closing, openers, opening, entering, leaving, middle = columns
        return side(closers, closing, entering), side(openers, opening, leaving), stacked(middle)

    def _site_terms(self, index: int, forward: bool) -> SiteTerms:
        sides, offsets = self._sites[index][:2], self._offsets[3 * index : 3 * index + 4]
        *legs, middle = (self._legs[begin:end] for begin, end in zip(offsets, offsets[1:], strict=False))
        if index not in self._mixings:
            self._mixings[index] = [self._arrays.array(side.mixing) for side in sides]
        behind, ahead = int(not forward), int(forward)
        left, closing, from_left = sides[behind], legs[behind], self._mixings[index][behind]
        right, opening, to_right = sides[ahead], legs[ahead], self._mixings[index][ahead]
        to_right_now = to_right
        if self._scaled:
            closing = closing * self._arrays.array(self.values[left.coefficients[: len(closing)], None, None])
            to_right_now = to_right * self._arrays.array(self.values[right.coefficients, None])
        return SiteTerms(from_left, to_right, to_right_now, closing, opening, middle)
