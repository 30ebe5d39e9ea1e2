"""Which sets are kept. A set weighs the product of the links along its best spanning tree.

A link weighs about the cumulant that its coupling builds. Each further site costs some six times the work, so it also
lowers a set's *merit* by a fixed factor. The level n keeps the sets that have about the merit of the best set of n.
"""

from typing import NamedTuple, Self

import numpy as np

from torchmpo.clusters.family import Family, pair_keys, representatives, runs
from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.errors import TooLarge
from torchmpo.machine.clock import check_stop

LINK_PER_PHASE, HEAVIEST_LINK = 0.4, 0.5
DISCOUNT = 0.5  # for each site beyond two
SLACK, NARROW_SLACK = 0.2, 0.6  # of the best set's merit, down to which a level goes, and its cheaper half step


class Links(NamedTuple):
    """Each link has its first site in the cell, by place. They are sorted by that, and then by falling weight."""

    group: SpaceGroup
    firsts: np.ndarray
    seconds: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, group: SpaceGroup, firsts: np.ndarray, seconds: np.ndarray, weights: np.ndarray) -> Self:
        """Return the heaviest link between each two sites."""
        order = np.lexsort([-weights, firsts])
        order = order[(weights[order] > 0) & (group.sites[firsts[order]] != seconds[order])]
        order = order[np.sort(np.unique(pair_keys(firsts[order], seconds[order]), return_index=True)[1])]
        return cls(group, firsts[order], seconds[order], weights[order])

    @classmethod
    def between(cls, group: SpaceGroup, pairs: np.ndarray, phases: np.ndarray) -> Self:
        """Return the links of pairs that turn one another by these phases.

        Weak couplings can add up to a collective mode. So a link also weighs by the share that all weaker ones have.
        """
        both = np.concatenate([pairs, pairs[:, ::-1]])
        cells, firsts = group.locate(both[:, 0])
        _, firsts, seconds, phases = cls.of(group, firsts, group.shifted(both[:, 1], -cells), np.tile(phases, 2))
        begins, ends = (np.searchsorted(firsts, firsts, side) for side in ("left", "right"))
        tails = np.append((phases / phases[begins])[::-1].cumsum()[::-1], 0)
        shares = (tails[:-1] - tails[ends]) / (tails[begins] - tails[ends])
        weights = np.maximum(phases, phases[begins] * shares**3) * LINK_PER_PHASE
        return cls.of(group, firsts, seconds, np.minimum(HEAVIEST_LINK, weights))

    @property
    def heaviest(self) -> float:
        return float(self.weights.max(initial=0))

    @property
    def shape(self) -> bytes:
        """What stays when all the links change by one factor."""
        return b"".join(each.tobytes() for each in (*self[1:3], (self.weights / (self.heaviest or 1)).round(9)))

    def least_merit(self, level: int, is_narrow: bool = False) -> float:
        """Return the merit below which a level keeps no set."""
        return (NARROW_SLACK if is_narrow else SLACK) * self.heaviest * (self.heaviest * DISCOUNT) ** max(0, level - 2)

    def partners(self, sites: np.ndarray, least: np.ndarray, most: float) -> tuple[np.ndarray, ...]:
        """Return the links of each site that weigh at least so much: which site, the partner, and the weight."""
        (cells, places), keys = self.group.locate(sites), self.firsts + (1 - self.weights)
        begins = np.searchsorted(self.firsts, places)
        ends = np.maximum(begins, np.searchsorted(keys, places + (1 - least.clip(1e-12))))
        if (ends - begins).sum() > most:
            raise TooLarge("There are too many sets of sites at this order.")
        which, found = runs(begins, ends)
        return which, self.group.shifted(self.seconds[found], cells[which]), self.weights[found]

    def along_paths(self, least: float, most: float) -> Self:
        """Return the links of all pairs whose best path weighs at least so much."""
        links = type(self)(self.group, *(each[self.weights >= least] for each in self[1:]))
        while True:
            check_stop()
            which, partners, weights = self.partners(links.seconds, least / links.weights, most)
            longer = links.firsts[which], partners, weights * links.weights[which]
            before, links = links, self.of(self.group, *map(np.concatenate, zip(links[1:], longer, strict=True)))
            if np.array_equal(before.weights, links.weights):
                return links


def family_at(links: Links, least: float, order: int, most: float, more: list[np.ndarray]) -> Family:
    """Return the sets of at least some merit, up to an order, and `more`. An order may try `most` sites."""
    group, least, kept = links.group, least or 1.0, []
    links = links.along_paths(least, most) if order > 1 else links
    sets = Family.closed(group).sets[0]
    weights = np.ones(len(sets))
    for size in range(2, order + 1):
        cut = least / DISCOUNT ** (size - 2)
        which, partners, own = links.partners(sets.ravel(), (cut / weights).repeat(size - 1), most / size)
        rows = which // (size - 1)
        is_new = (sets[rows] != partners[:, None]).all(axis=1)
        if not is_new.any():
            break
        sets, found = representatives(group, np.column_stack([sets[rows], partners])[is_new])
        candidates, weights = (own * weights[rows])[is_new], np.zeros(len(sets))
        np.maximum.at(weights, found, candidates)
        kept.append(sets)
    return Family.closed(group, [*kept, *(each for each in more if each.shape[1] <= order)])


def work_of(family: Family, size: int, channels: int) -> float:
    """Return about the operations of one evaluation of the equations."""
    counts = list(enumerate(family.counts, 1))
    products = sum(count * n * (2 * channels + 1) * (2 * size) ** n / 2 for n, count in counts)
    # Each ψ sums over all extensions of a set, by indirect reads.
    sums = sum(
        (n * count) ** 2 / fewer * (size ** (n - 1) + 30)
        for (n, count), fewer in zip(counts[1:], family.counts, strict=False)
    )
    return products + channels * sums
