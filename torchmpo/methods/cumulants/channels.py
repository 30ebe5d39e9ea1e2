"""The terms on one and two sites, as Σ_i O_i + Σ_r Σ_{i≠k} J_r(i, k) C_r(i) A_r(k).

Each C_r annihilates the trace, as a commutator does. So a site outside a set acts on that set only through the first
row of its A_r. For H = J a b, C is the commutator with a and A the anticommutator with b.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.family import pair_keys, places_in
from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.methods.cumulants.parts import Part, Terms
from torchmpo.model.superoperators import NEGLIGIBLE

Legs = tuple[np.ndarray, np.ndarray]  # of a sum of products: twice (products, q²)


class Directed(NamedTuple):
    """What a part does to the site in one `slot`: `onsite` by itself, and `legs` together with the other."""

    part: Part
    slot: int
    onsite: np.ndarray
    legs: Legs


class Channels:
    """`acting` and `sensing` are the C_r and A_r: (channels, q, q). `onsite` is (coefficients, cell, q, q).

    The pairs have their `firsts` in the cell, by place, and `seconds` anywhere. `couplings` is J for the `coupled`
    coefficients: (coefficients, channels, pairs + 1), with a last entry of 0. `sizes` are the pairs' frequencies,
    and `is_far` marks those that stand for a mean field.
    """

    def __init__(self, terms: Terms, group: SpaceGroup) -> None:
        self.group, size, cell = group, terms.size, group.sites
        onsite = torch.zeros(len(terms.coefficients), len(cell), size, size, dtype=torch.float64, device="cpu")
        directed = [_directed(part, slot) for part in terms.parts if part.width <= 2 for slot in range(part.width)]
        found = [each.part.places.around(cell, each.slot) for each in directed]
        for each, (which, _, rows) in zip(directed, found, strict=True):
            sums = onsite.new_zeros(len(cell)).index_add(0, torch.from_numpy(which), _weights(each.part)[rows])
            onsite[each.part.coefficient] += sums[:, None, None] * torch.from_numpy(each.onsite)
        self.onsite = onsite
        pairs = [(each, own) for each, own in zip(directed, found, strict=True) if len(each.legs[0])]
        legs, shares = _common_channels([each.legs for each, _ in pairs], size)
        self.acting, self.sensing = (each.reshape(-1, size, size) for each in legs)
        self.coupled = sorted({each.part.coefficient for each, _ in pairs})
        self._tabulate(pairs, shares)

    def find(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Return the entries of any pairs of sites, or −1 if they are not coupled."""
        cells, places = self.group.locate(firsts)
        return places_in(self._keys, pair_keys(places, self.group.shifted(seconds, -cells)))

    def _tabulate(self, pairs: Sequence[tuple[Directed, tuple[np.ndarray, ...]]], shares: np.ndarray) -> None:
        listed = [
            (which, sites[:, 1 - each.slot], rows >= each.part.places.near) for each, (which, sites, rows) in pairs
        ]
        firsts, seconds, is_far = map(np.concatenate, zip((np.zeros(0, dtype=int),) * 3, *listed, strict=True))
        self._keys, distinct, entries = np.unique(pair_keys(firsts, seconds), return_index=True, return_inverse=True)
        self.firsts, self.seconds, self.is_far = firsts[distinct], seconds[distinct], is_far[distinct] > 0
        self.couplings = self.onsite.new_zeros(len(self.coupled), len(self.acting), len(distinct) + 1)
        sizes, ends = np.zeros(self.couplings.shape), np.cumsum([len(each[0]) for each in listed], dtype=int)
        for (each, (_, _, rows)), share, own in zip(pairs, shares, np.split(entries, ends), strict=False):
            index, summed = self.coupled.index(each.part.coefficient), self.onsite.new_zeros(len(distinct) + 1)
            summed = summed.index_add(0, torch.from_numpy(own), _weights(each.part)[rows])
            self.couplings[index] += torch.from_numpy(share)[:, None] * summed
            sizes[index] += share[:, None] * np.bincount(own, each.part.sizes[rows], len(distinct) + 1)
        norms = [np.linalg.norm(c, 2) * np.linalg.norm(a, 2) for c, a in zip(self.acting, self.sensing, strict=True)]
        self.sizes = np.linalg.norm(sizes[..., :-1] * np.reshape(norms, (-1, 1)), axis=1)


def _weights(part: Part) -> Tensor:
    return torch.as_tensor(part.weights, dtype=torch.float64, device="cpu")


def _directed(part: Part, slot: int) -> Directed:
    """The terms that end on a site alone are its own. So are those in which it changes and its partner gains one."""
    if part.width == 1:
        return Directed(part, slot, part.factors.sum((0, 1)), (np.zeros(0), np.zeros(0)))
    own, other, unit = part.factors[:, slot], part.factors[:, 1 - slot], np.eye(part.factors.shape[2])
    onsite, partners = (np.tensordot(a[:, 0, 0], b, 1) for a, b in ((other, own), (own, other)))
    own, other = np.concatenate([own, [-onsite, unit]]), np.concatenate([other, [unit, -partners]])
    first, rest = unit[0], 1 - unit[0]
    masks = [
        (np.outer(rest, rest), np.outer(first, rest) + np.outer(rest, first + rest / 2)),
        (np.outer(rest, first), np.outer(first, rest) + np.outer(rest, first / 2)),
    ]
    legs = [
        np.concatenate([each * mask[side] for mask in masks]).reshape(2 * len(own), -1)
        for side, each in enumerate((own, other))
    ]
    return Directed(part, slot, onsite, _compressed(legs[0], legs[1], NEGLIGIBLE * _norm(own, other)))


def _norm(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.linalg.norm(first) * np.linalg.norm(second))


def _compressed(first: np.ndarray, second: np.ndarray, floor: float) -> Legs:
    """Return the fewest products with the same sum. Entries at the level of rounding become 0."""
    (left, left_core), (right, right_core) = np.linalg.qr(first.T), np.linalg.qr(second.T)
    heads, values, tails = np.linalg.svd(left_core @ right_core.T, full_matrices=False)
    kept = values > floor
    legs = (left @ heads[:, kept]).T, tails[kept] @ right.T
    return values[kept, None] * legs[0] * (np.abs(legs[0]) > NEGLIGIBLE), legs[1] * (np.abs(legs[1]) > NEGLIGIBLE)


def _common_channels(sums: list[Legs], size: int) -> tuple[Legs, np.ndarray]:
    """Return products of which each sum is a combination, and those combinations: one channel for any zz couplings."""
    acting = sensing = np.zeros((0, size**2))

    def shares(legs: Legs) -> np.ndarray:
        overlaps = (acting @ legs[0].T * (sensing @ legs[1].T)).sum(1)
        return np.linalg.pinv(acting @ acting.T * (sensing @ sensing.T), rcond=1e-12, hermitian=True) @ overlaps

    for legs in sums:
        rest = np.vstack([legs[0], -shares(legs)[:, None] * acting]), np.vstack([legs[1], sensing])
        first, second = min(_compressed(*rest, 1e3 * NEGLIGIBLE * _norm(*legs)), legs, key=lambda each: len(each[0]))
        acting, sensing = (
            np.vstack([acting, first / np.linalg.norm(first, axis=1, keepdims=True)]),
            np.vstack([sensing, second]),
        )
    return (acting, sensing), np.array([shares(each) for each in sums])
