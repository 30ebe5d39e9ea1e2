"""L or Lᵀ along the chain, in the present frames and at the present strengths."""

import itertools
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

    mixing: Array
    legs: np.ndarray
    coefficients: Array
    channel_coefficients: Array


class ChainOperator:
    """Hands each site its terms. It keeps them until `configure` or `set_values` changes what they depend on.

    For a batch, the frames and the values have an axis for the members. Nothing is sent to the device during a sweep.
    """

    def __init__(self, terms: CompiledTerms, transposed: bool = False) -> None:
        self.sites, self.size, self.sizes, self.transposed = terms.sites, terms.size, terms.sizes, transposed
        self._automaton, self.frequencies, self._phases = Automaton(terms), terms.frequencies(), terms.phases
        self.is_complex = np.iscomplexobj(terms.phases)
        self._onsite_coefficients = list(terms.onsite)
        self._onsite = self._stacked(list(terms.onsite.values())).reshape(-1, self.sites, *self._stacked([]).shape[1:])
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
            self._sides: list[list[_Side]] = []
            self.widest = max(len(left.channel_coefficients) for left, _, _ in self._sites)

    def configure(self, arrays: Arrays, frames: np.ndarray) -> None:
        """From now on give F L F⁻¹, as `arrays`, with one frame F for each site: (N, …, q, q)."""
        if arrays is not getattr(self, "_arrays", None) or not self._sides:
            self._sides = [[_on(arrays, side) for side in each[:2]] for each in self._sites]
        self._arrays: Arrays = arrays
        self._frame(frames)
        self._terms: dict[tuple[int, bool], SiteTerms] = {}
        self.values = np.zeros(0)

    def set_values(self, values: np.ndarray) -> None:
        """Take these values of the coefficients: (…, coefficients)."""
        values, coupled = values * self._phases, (..., self.coupled_coefficients)
        if np.array_equal(values, self.values):
            return
        if len(self.values) and not np.array_equal(values[coupled], self.values[coupled]):
            self._terms = {}
        self.values, self._scaled = values, bool((values[coupled] != 1).any())
        self.onsite = self._summed_onsite(values[..., self._onsite_coefficients])
        self._strengths = self._arrays.array(values[..., None])

    def site(self, index: int, forward: bool) -> SiteTerms:
        """Return a site's terms, for a sweep in the given direction."""
        if (index, forward) not in self._terms:
            self._terms[index, forward] = self._site_terms(index, forward)
        return self._terms[index, forward]

    def with_strengths(self, channels: Array, index: int, forward: bool) -> Array:
        """Multiply the channels of the bond that follows a site by the present values of their coefficients."""
        if not self._scaled:
            return channels
        return channels * self._strengths[..., self._sides[index][forward].channel_coefficients, :, None]

    def _frame(self, frames: np.ndarray) -> None:
        frames, owners = np.moveaxis(frames, 0, -3), np.arange(self.sites).repeat(np.diff(self._offsets[::3]))
        inverses = np.linalg.inv(frames)
        self._framed_onsite = frames[..., None, :, :, :] @ self._onsite @ inverses[..., None, :, :, :]
        self._legs = self._arrays.array(frames[..., owners, :, :] @ self._plain_legs @ inverses[..., owners, :, :])

    def _summed_onsite(self, values: np.ndarray) -> Array:
        return self._arrays.array(np.einsum("...k,...kist->i...st", values, self._framed_onsite))

    def _legs_between(self, index: int, begin: int, end: int) -> Array:
        return self._legs[..., begin:end, :, :]

    def _stacked(self, parts: list[np.ndarray]) -> np.ndarray:
        superoperators = np.concatenate([np.zeros((0, self.size, self.size)), *parts])
        return superoperators.swapaxes(-1, -2) if self.transposed else superoperators

    def _assembled(self, blocks: list[Block]) -> tuple[_Side, _Side, np.ndarray]:
        def side(ends: list[np.ndarray], legs: list[np.ndarray], through: list[np.ndarray]) -> _Side:
            coefficients, widths = [block.coefficient for block in blocks], [each.shape[1] for each in ends]
            heights = [len(each) for each in ends + through]
            mixing, row, columns = np.zeros((sum(heights), sum(widths))), 0, np.cumsum([0, *widths]).tolist()
            for part, column in zip(ends + through, 2 * columns[:-1], strict=True):
                mixing[row : row + len(part), column : column + part.shape[1]] = part
                row += len(part)
            numbers = np.array(coefficients, dtype=int)
            return _Side(mixing, self._stacked(legs), np.tile(numbers, 2).repeat(heights), numbers.repeat(widths))

        columns = [list(column) for column in zip(*blocks, strict=True)] or [[] for _ in Block._fields]
        _, closers, closing, openers, opening, entering, leaving, middle = columns
        return side(closers, closing, entering), side(openers, opening, leaving), self._stacked(middle)

    def _site_terms(self, index: int, forward: bool) -> SiteTerms:
        offsets = self._offsets[3 * index : 3 * index + 4]
        *legs, middle = (self._legs_between(index, *each) for each in itertools.pairwise(offsets))
        (left, closing), (right, opening) = ((self._sides[index][each], legs[each]) for each in (not forward, forward))
        to_right_now = right.mixing
        if self._scaled:
            closing = closing * self._strengths[..., left.coefficients[: closing.shape[-3]], :, None]
            to_right_now = right.mixing * self._strengths[..., right.coefficients, :]
        return SiteTerms(left.mixing, right.mixing, to_right_now, closing, opening, middle)


def _on(arrays: Arrays, side: _Side) -> _Side:
    return _Side(arrays.array(side.mixing), side.legs, *map(arrays.indices, side[2:]))
