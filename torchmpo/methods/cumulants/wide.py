"""The motion of the cumulants under terms on three or more sites, by way of the moments.

A term on the sites T changes the moment of S through the moments of S∖T with the subsets of T. These follow from the
cumulants that are kept.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.family import Family
from torchmpo.clusters.moments import Moments
from torchmpo.clusters.products import offsets
from torchmpo.machine.memory import require_memory
from torchmpo.methods.cumulants.parts import Part
from torchmpo.model.superoperators import NEGLIGIBLE


class Overlap(NamedTuple):
    """The placements of a part that share the `slots` with a set, which has them as these `members`."""

    part: Part
    slots: tuple[int, ...]
    rows: np.ndarray
    members: np.ndarray
    placements: np.ndarray
    sites: np.ndarray  # those of the placement, and then the set's others


class Block(NamedTuple):
    """change[targets] += coefficient · weights · (moments[sources] @ matrix), on the flat lists of all orders."""

    coefficient: int
    weights: Tensor
    sources: Tensor
    matrix: Tensor
    targets: Tensor


class WideTerms:
    def __init__(self, family: Family, parts: Sequence[Part], device: torch.device) -> None:
        self._size, self._device = parts[0].factors.shape[2] - 1, device
        overlaps = [each for part in parts for sets in family.sets for each in _overlaps(part, sets)]
        entries = sum(len(each.sites) * (self._size + 1) ** each.sites.shape[1] for each in overlaps)
        require_memory(32.0 * entries, f"A term on several sites at the order {family.order}", "Lower the order.")
        self._family, self._outer = (
            family,
            Family.closed(family.group, [*family.sets, *(each.sites for each in overlaps)]),
        )
        self._rows = [torch.as_tensor(self._outer.find(each).rows, device=device) for each in family.sets]
        self._moments = [Moments.of(each, self._size, device) for each in (family, self._outer)]
        self._blocks = [block for each in overlaps if (block := self._block(each))]

    def slopes(self, cumulants: list[Tensor], values: Tensor, compiled: bool) -> list[Tensor]:
        """Return dκ/dt at the coefficients (batch, coefficients)."""
        like, counts = cumulants[0], enumerate(self._outer.counts, 1)
        padded = [like.new_zeros(len(like), count, self._size**order) for order, count in counts]
        padded[: len(cumulants)] = map(lambda *each: each[0].index_copy(1, *each[1:]), padded, self._rows, cumulants)
        moments = self._moments[1](padded, compiled)
        flat = torch.cat([like.new_ones(len(like), 1), *(each.flatten(1) for each in moments)], 1)
        lengths = [each[0].numel() for each in cumulants]
        change = like.new_zeros(len(like), 1 + sum(lengths))
        for coefficient, weights, sources, matrix, targets in self._blocks:
            added = flat[:, sources] @ matrix * (values[:, coefficient, None] * weights)[..., None, None]
            change.index_add_(1, targets, added.flatten(1))
        changes = [each.view_as(own) for each, own in zip(change[:, 1:].split(lengths, 1), cumulants, strict=True)]
        kept = [each[:, rows] for each, rows in zip(moments, self._rows, strict=False)]
        return self._moments[0].slopes(cumulants, kept, changes, compiled)

    def _entries(self, family: Family, rows: np.ndarray, ranks: np.ndarray, first: int) -> np.ndarray:
        """Return places in a flat list that begins with 1, with the `first` axes last: (uses, ·, p^first)."""
        size, order = self._size, ranks.shape[1]
        begin = (
            1 + sum(count * size**lower for lower, count in enumerate(family.counts[: order - 1], 1)) if order else 0
        )
        entries = offsets(np.roll(ranks, -first, axis=1), size, order) + (begin + rows * size**order)[:, None]
        return entries.reshape(len(rows), -1, size**first)

    def _block(self, overlap: Overlap) -> Block | None:
        part, sites = overlap.part, overlap.sites
        slots, sources, matrices = range(part.width), [], []
        for taken in (own for count in range(part.width + 1) for own in itertools.combinations(slots, count)):
            sides = [slice(1, None) if slot in own else slice(1) for own in (overlap.slots, taken) for slot in slots]
            matrix = part.tensor[*sides].reshape(self._size ** len(overlap.slots), -1)
            needed = np.abs(matrix).max(axis=0) > NEGLIGIBLE * part.frequency
            if needed.any():
                own = sites[:, [*taken, *range(part.width, sites.shape[1])]]
                rows, ranks = self._outer.find(own) if own.size else (np.zeros(len(own), dtype=int), own)
                sources.append(self._entries(self._outer, rows, ranks, len(taken))[..., needed])
                matrices.append(matrix[:, needed].T)
        if not sources:
            return None
        targets = self._entries(self._family, overlap.rows, overlap.members, len(overlap.slots))
        arrays = np.concatenate(sources, axis=2), np.concatenate(matrices), targets.ravel()
        weights = torch.as_tensor(part.weights, device=self._device)[
            torch.as_tensor(overlap.placements, device=self._device)
        ]
        return Block(part.coefficient, weights, *(torch.as_tensor(each, device=self._device) for each in arrays))


def _overlaps(part: Part, sets: np.ndarray) -> Iterator[Overlap]:
    """A placement is taken from the first slot that it shares."""
    order = sets.shape[1]
    for slot in range(part.width):
        which, sites, placements = part.places.around(sets.ravel(), slot)
        rows = which // order
        is_shared = sites[:, :, None] == sets[rows][:, None]  # (placements, slots, members)
        patterns = is_shared.any(2)
        for pattern in np.unique(patterns[~patterns[:, :slot].any(1)], axis=0):
            chosen = (patterns == pattern).all(1)
            shared = is_shared[chosen][:, pattern].argmax(2)
            others = np.nonzero(~is_shared[chosen].any(1))[1].reshape(len(shared), -1)
            whole = np.hstack([sites[chosen], np.take_along_axis(sets[rows[chosen]], others, 1)])
            slots = tuple(np.flatnonzero(pattern).tolist())
            yield Overlap(part, slots, rows[chosen], np.hstack([shared, others]), placements[chosen], whole)
