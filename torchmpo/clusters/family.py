"""A family of sets of sites that holds all its subsets. One set stands for each class under a space group."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.machine.clock import check_stop

BLOCK = 2**18  # entries of an array that is worked on at once, so that it stays in the cache
NEVER = np.iinfo(np.uint64).max


class Found(NamedTuple):
    """Where some sets are kept: the `rows` of their order, or −1, and the `ranks` that their members have there."""

    rows: np.ndarray
    ranks: np.ndarray


class Parts(NamedTuple):
    """One subset of each set of an order, by the members that it keeps: (count,) and (count, n).

    `rows` are those of the subsets. `images` are all members of the set, once the subset is moved onto its row.
    """

    rows: np.ndarray
    images: np.ndarray


class Extensions(NamedTuple):
    """Each way to add one site to a set of one order, and get a set of the family. They are sorted by `rows`.

    The larger set is kept in the row `larger`, with the added site at the rank `added`, and the others at `ranks`.
    """

    rows: np.ndarray
    sites: np.ndarray
    larger: np.ndarray
    added: np.ndarray
    ranks: np.ndarray


class Family:
    """`sets[n − 1]` has a row of n rising sites for each class: its image of the least hash."""

    def __init__(self, group: SpaceGroup, sets: Sequence[np.ndarray]) -> None:
        self.group, self.sets = group, list(sets)
        self._hashes = [_mixed(each).sum(1) for each in self.sets]
        self._by_hash = [(each[order], order) for each in self._hashes for order in [each.argsort()]]
        self.cache: dict = {}  # for whatever follows from the family alone

    @classmethod
    def closed(cls, group: SpaceGroup, given: Sequence[np.ndarray] = ()) -> Self:
        """Return the smallest family with all single sites, and with some arrays of sets.

        Sets that lie close together get close rows, so that the equations find their subsets in the cache.
        """
        given = [group.sites[:, None], *(each for each in given if len(each))]
        sets, above = [], np.zeros((0, 0), dtype=int)
        for order in range(max(each.shape[1] for each in given), 0, -1):
            facets = [np.delete(above, member, axis=1) for member in range(above.shape[1])]
            above = representatives(group, np.concatenate([*facets, *(s for s in given if s.shape[1] == order)]))[0]
            sets.append(above[np.lexsort(np.sort(group.orbits(above)).T[::-1])])
        return cls(group, sets[::-1])

    @property
    def order(self) -> int:
        return len(self.sets)

    @property
    def counts(self) -> list[int]:
        return [len(each) for each in self.sets]

    @functools.cached_property
    def site_classes(self) -> np.ndarray:
        """The row of each site of the cell."""
        return self.find(self.group.sites[:, None]).rows

    def classes_of(self, sites: np.ndarray) -> np.ndarray:
        """Return the row of any sites."""
        return self.site_classes[self.group.locate(sites)[1]]

    def find(self, sets: np.ndarray) -> Found:
        """Look up sets (count, n), whose members may come in any order."""
        if sets.shape[1] > self.order or not len(sets):
            return Found(np.full(len(sets), -1), np.broadcast_to(np.arange(sets.shape[1]), sets.shape))
        hashes, images = least_images(self.group, sets)
        return Found(self._rows(hashes, sets.shape[1]), ranks_of(images))

    def parts(self, order: int) -> dict[tuple[int, ...], Parts]:
        """Return all the proper subsets of the sets of an order."""
        if (key := ("parts", order)) not in self.cache:
            kept = np.arange(1, 2**order - 1)[:, None] >> np.arange(order) & 1
            members = [tuple(np.flatnonzero(each).tolist()) for each in kept]
            blocks: dict[tuple[int, ...], list[Parts]] = {each: [] for each in members}
            for _, images, anchors in _blocks(self.group, self.sets[order - 1]):
                mixed, count = _mixed(images), np.arange(len(images))
                for own in members:
                    usable = np.flatnonzero(np.isin(anchors, (-1, *own)))
                    hashes: Any = sum(mixed[:, usable, member] for member in own)
                    best = hashes.argmin(1)
                    blocks[own].append(Parts(self._rows(hashes[count, best], len(own)), images[count, usable[best]]))
            self.cache[key] = {
                own: Parts(*map(np.concatenate, zip(*each, strict=True))) for own, each in blocks.items()
            }
        return self.cache[key]

    def extensions(self, order: int) -> Extensions:
        """Return the extensions of the sets of an order below the highest."""
        found = []
        for first, images, anchors in _blocks(self.group, self.sets[order]):
            mixed = _mixed(images)
            hashes = np.where(anchors[:, None] == np.arange(order + 1), NEVER, mixed.sum(2, keepdims=True) - mixed)
            larger, image, added = np.nonzero(hashes == hashes.min(1, keepdims=True))
            others, moved = np.arange(order + 1) != added[:, None], images[larger, image]
            members = np.nonzero(others)[1].reshape(-1, order)
            ranks = np.take_along_axis(members, moved[others].reshape(-1, order).argsort(1), 1)
            found.append(
                (self._rows(hashes[larger, image, added], order), moved[~others], first + larger, added, ranks)
            )
        whole = Extensions(*map(np.concatenate, zip(*found, strict=True)))
        distinct = np.unique(pair_keys(whole.rows, whole.sites), return_index=True)[1]
        distinct = distinct[np.argsort(whole.rows[distinct], kind="stable")]
        return Extensions(*(each[distinct] for each in whole))

    def multiplicities(self, order: int) -> np.ndarray:
        """Return how many sets each row of an order stands for, in one cell."""
        stabilisers = []
        for first, images, anchors in _blocks(self.group, self.sets[order - 1]):
            is_kept = _mixed(images).sum(2) == self._hashes[order - 1][first : first + len(images), None]
            # An operation comes once for each member that it leaves in the cell at the origin.
            own = self.sets[order - 1][first : first + len(images)]
            at_origin = np.isin(own, self.group.sites).sum(1) if anchors[0] >= 0 else 1
            stabilisers.append(is_kept.sum(1) / at_origin)
        return self.group.size / np.concatenate(stabilisers)

    @functools.cached_property
    def linked_clusters(self) -> tuple[sparse.csr_array, np.ndarray]:
        """How often each set, of all orders in turn, has each other as a subset; and the weights of the sets.

        With row n − 1 of the weights, a sum of any extensive quantity over the sets is what the sets of n sites add to
        its value per site, by inclusion-exclusion.
        """
        firsts = np.cumsum([0, *self.counts])
        pairs = [(np.arange(firsts[-1]),) * 2]
        for order in range(2, self.order + 1):
            own = np.arange(firsts[order - 1], firsts[order])
            pairs += [(own, firsts[len(members) - 1] + part.rows) for members, part in self.parts(order).items()]
        sets, within = map(np.concatenate, zip(*pairs, strict=True))
        subsets = sparse.csr_array((np.ones(len(sets)), (sets, within)))
        signs = np.repeat((-1.0) ** np.arange(self.order), self.counts)
        counts = np.concatenate([self.multiplicities(order) for order in range(1, self.order + 1)])
        counts = counts * np.eye(self.order).repeat(self.counts, axis=1)
        return subsets, signs * (signs * counts @ subsets) / len(self.group.sites)

    def unfolded(self, order: int, group: SpaceGroup) -> np.ndarray:
        """Return sets that include all classes of an order under a subgroup, each with a site in its cell."""
        sets = np.concatenate([images.reshape(-1, order) for _, images, _ in _blocks(self.group, self.sets[order - 1])])
        cells = np.unique(self.group.locate(group.sites)[0], axis=0)
        return np.concatenate([self.group.shifted(sets, each) for each in cells])

    def _rows(self, hashes: np.ndarray, order: int) -> np.ndarray:
        keys, rows = self._by_hash[order - 1]
        places = places_in(keys, hashes)
        return np.where(places < 0, -1, rows[places])


def representatives(group: SpaceGroup, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows for some sets, and the row of each."""
    _, distinct, alike = np.unique(_mixed(sets).sum(1), return_index=True, return_inverse=True)
    hashes, images = least_images(group, sets[distinct])
    _, first, rows = np.unique(hashes, return_index=True, return_inverse=True)
    return np.sort(images[first], axis=1), rows[alike]


def least_images(group: SpaceGroup, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least hash among the images of each set, and that image."""
    hashes, least = np.empty(len(sets), dtype=np.uint64), np.empty_like(sets)
    for first, images, _ in _blocks(group, sets):
        own = _mixed(images).sum(2)
        best, block = (np.arange(len(own)), own.argmin(1)), slice(first, first + len(own))
        hashes[block], least[block] = own[best], images[best]
    return hashes, least


def ranks_of(sites: np.ndarray) -> np.ndarray:
    """Return the place that each site would have in its row, if that were sorted."""
    return (sites[..., None] > sites[..., None, :]).sum(-1)


def pair_keys(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a hash of ordered pairs of whole numbers."""
    return _mixed(_mixed(first) + second.astype(np.uint64))


def places_in(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the places of some keys in a sorted list, or −1."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


def runs(begins: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all the numbers of some ranges, after the range that each belongs to."""
    owners = np.repeat(np.arange(len(begins)), ends - begins)
    return owners, np.arange(len(owners)) + (ends - (ends - begins).cumsum())[owners]


def _mixed(sites: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64. Its sum over a set is a hash that does not depend on the order."""
    value = sites.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        value ^= value >> np.uint64(shift)
        value *= np.uint64(factor)
    return value ^ value >> np.uint64(31)


def _blocks(group: SpaceGroup, sets: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield the first row of each block of sets, with its `images`."""
    size = math.ceil(BLOCK / (group.size * sets.shape[1] ** 2))
    for first in range(0, len(sets), size):
        check_stop()
        yield first, *group.images(sets[first : first + size])
