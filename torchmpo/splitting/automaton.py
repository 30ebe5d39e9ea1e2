"""The terms that cross each bond, as few channels: L as an MPO, for any couplings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchmpo.model.compiled import CompiledTerms, StringTerm
from torchmpo.model.legs import LongString

FINEST = 1e-11  # of the largest coupling


class Block(NamedTuple):
    """One coefficient's part of one site: the channels that close, those that open, and those that go through.

    Shapes: closers (n, left channels) and closing (n, q, q); openers (n′, right channels) and opening (n′, q, q);
    entering (k, left channels) and leaving (k, right channels); middle (k, q, q), or (0, q, q) for identities.
    """

    coefficient: int
    closers: np.ndarray
    closing: np.ndarray
    openers: np.ndarray
    opening: np.ndarray
    entering: np.ndarray
    leaving: np.ndarray
    middle: np.ndarray


class PairAutomaton:
    """The couplings across a bond form a matrix from (site, leg) on its left to (site, leg) on its right.

    Its left singular vectors are the channels. They nest from bond to bond, and are sorted by weight, so a coarser
    MPO is a slice of this one.
    """

    def __init__(self, coefficient: int, table: np.ndarray, legs: list[np.ndarray]) -> None:
        self.coefficient, self._legs = coefficient, legs
        sites, reach, count, _ = table.shape
        scale = np.abs(table).max() or 1.0
        self._closers, self._onward, self._weights = [], [], [np.zeros(0)]
        ahead = np.zeros((0, reach * count))
        for site in range(sites):
            width = min(reach, sites - 1 - site) * count
            rows = np.zeros((len(ahead) + count, width))
            rows[: len(ahead), : ahead.shape[1] - count] = ahead[:, count : count + width]
            rows[len(ahead) :] = table[site].transpose(1, 0, 2).reshape(count, -1)[:, :width] / scale
            self._closers.append(ahead[:, :count].T * scale if len(ahead) else np.zeros((count, 0)))
            rotation = np.linalg.eigh(rows @ rows.T)[1]
            ahead = rotation.T @ rows
            weights = np.linalg.norm(ahead, axis=1)
            kept = np.argsort(-weights, kind="stable")[: (weights > FINEST).sum()]
            ahead = ahead[kept]
            self._onward.append(rotation[:, kept])
            self._weights.append(weights[kept] * scale)

    def counts(self, cut: float) -> list[int]:
        """Return how many channels of each bond couple by more than `cut`."""
        return [int((weights > cut).sum()) for weights in self._weights]

    def blocks(self, cut: float) -> list[Block | None]:
        """Return each site's block, without the channels that couple by less than `cut`."""
        counts = self.counts(cut)
        blocks: list[Block | None] = []
        for site, (left, right) in enumerate(zip(counts, counts[1:], strict=False)):
            onward, weights = self._onward[site][:, :right], self._weights[site + 1][:right]
            closers, openers = self._closers[site][:, :left], onward[-len(self._legs[site]) :]
            entering, values, leaving = np.linalg.svd(onward[:left] * weights, full_matrices=False)
            through = int((values > cut).sum())
            entering, leaving = entering[:, :through].T, values[:through, None] * leaving[:through] / weights
            closes, opens = (np.abs(each).max(1, initial=0) > cut * 1e-6 for each in (closers, openers * weights))
            legs = self._legs[site]
            block = Block(
                self.coefficient,
                closers[closes],
                legs[closes],
                openers[opens],
                legs[opens],
                entering,
                leaving,
                legs[:0],
            )
            blocks.append(block if left or right else None)
        return blocks


class Automaton:
    """All the terms on more than one site. Each placement of a string has channels of its own."""

    def __init__(self, terms: CompiledTerms) -> None:
        self._pairs = [PairAutomaton(coefficient, table, terms.legs) for coefficient, table in terms.couplings.items()]
        self._strings: list[list[Block]] = [[] for _ in range(terms.sites)]
        for string in terms.short_strings:
            for first in np.flatnonzero(string.weights):
                for offset in range(string.offsets[-1] + 1):
                    self._strings[first + offset].append(_string_block(string, offset, string.weights[first]))
        for long in terms.long_strings:
            for place, block in enumerate(_long_blocks(long, terms), long.places[0]):
                self._strings[place].append(block)
        self.coefficients = sorted({*terms.couplings, *(each.coefficient for own in self._strings for each in own)})

    def most_channels(self, cuts: np.ndarray) -> int:
        """Return about the largest number of channels on a bond."""
        strings = max(sum(block.openers.shape[1] for block in blocks) for blocks in self._strings)
        return strings + int(np.sum([each.counts(cuts[each.coefficient]) for each in self._pairs], axis=0).max())

    def sites(self, cuts: np.ndarray) -> list[list[Block]]:
        """Return the blocks of each site, in the order of their channels. `cuts` has one entry for each coefficient."""
        pairs = [each.blocks(cuts[each.coefficient]) for each in self._pairs]
        return [
            [*(blocks[site] for blocks in pairs if blocks[site] is not None), *strings]  # type: ignore[list-item]
            for site, strings in enumerate(self._strings)
        ]


def _long_blocks(string: LongString, terms: CompiledTerms) -> Iterator[Block]:
    """The channels carry the real and the imaginary part of the product so far, as far as each can be other than 0."""
    legs, sizes, present = dict(zip(string.places, string.legs, strict=True)), terms.sizes, [0]
    absent, none = np.zeros((0, 0)), terms.stacked([np.eye(sizes[0])])[:0]
    for place in range(string.places[0], string.places[-1] + 1):
        parts = legs[place][:2] if place in legs else (sparse.eye_array(sizes[place]), None)
        moves = [
            (row, old + new, part)
            for row, old in enumerate(present)
            for new, part in enumerate(parts)
            if part is not None
        ]
        entering = np.eye(len(present))[[row for row, _, _ in moves]]
        powers, matrices = np.array([power for _, power, _ in moves]), terms.stacked([each for *_, each in moves])
        if place == string.places[-1]:
            closers = (string.weight * 1j**powers).real[:, None] * entering
            yield Block(string.coefficient, closers, matrices, absent, none, entering[:0], absent, none)
            return
        present = np.unique(powers % 2).tolist()
        leaving = (powers[:, None] % 2 == present) * np.where(powers == 2, -1.0, 1.0)[:, None]
        if place == string.places[0]:
            yield Block(string.coefficient, absent, none, leaving, matrices, absent, leaving[:0], none)
        else:
            yield Block(string.coefficient, entering[:0], none, leaving[:0], none, entering, leaving, matrices)


def _string_block(string: StringTerm, offset: int, weight: float) -> Block:
    count, _, size, _ = string.factors.shape
    unit, none = np.eye(count), np.zeros((0, size, size))
    if offset in string.offsets:
        legs = string.factors[:, string.offsets.index(offset)]
    else:
        legs = np.broadcast_to(np.eye(size), (count, size, size))
    absent, idle = np.zeros((0, 0)), np.zeros((0, count))
    if offset == 0:
        return Block(string.coefficient, absent, none, unit, legs, absent, idle, none)
    if offset == string.offsets[-1]:
        return Block(string.coefficient, weight * unit, legs, absent, none, idle, absent, none)
    return Block(string.coefficient, idle, none, idle, none, unit, unit, legs)
