"""From the cumulants of a family to its moments: m_S = Σ κ_A ⊗ m_{S∖A}, over the A that hold the first member."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.family import Family, Parts
from torchmpo.clusters.products import OuterSum

Members = tuple[int, ...]


def splits(family: Family, order: int, size: int) -> list[tuple[Members, Members]]:
    """Return each way to part the members of a set of this order into so many and the rest."""
    every = range(order)
    return [(own, tuple(k for k in every if k not in own)) for own in family.parts(order) if len(own) == size]


def members_by_rank(part: Parts, members: Members) -> np.ndarray:
    """Return the members of each subset in the order in which its own row has them: (count, m)."""
    return np.array(members)[part.images[:, members].argsort(1)]


def outer_sum(uses: Sequence[tuple[np.ndarray, ...]], split: int, size: int, device: torch.device) -> OuterSum:
    """Join the targets, the rows of both factors and the ranks of several splits."""
    targets, lefts, rights, ranks = map(np.concatenate, zip(*uses, strict=True))
    return OuterSum(targets, lefts, rights, ranks, split, size, device)


class Moments:
    """Tables are lists with one tensor (batch, rows, pⁿ) for each order."""

    def __init__(self, family: Family, size: int, device: torch.device) -> None:
        self._sums: list[list[OuterSum]] = [[]]
        for order in range(2, family.order + 1):
            parts, targets = family.parts(order), np.arange(family.counts[order - 1])
            by_size = [
                [
                    (
                        targets,
                        parts[own].rows[:, None],
                        parts[rest].rows[:, None],
                        np.hstack([members_by_rank(parts[each], each) for each in (own, rest)]),
                    )
                    for own, rest in splits(family, order, count)
                    if own[0] == 0
                ]
                for count in range(1, order)
            ]
            self._sums.append([outer_sum(uses, count, size, device) for count, uses in enumerate(by_size, 1)])

    @classmethod
    def of(cls, family: Family, size: int, device: torch.device) -> "Moments":
        """Return the one that the family keeps."""
        if (key := ("moments", size, device)) not in family.cache:
            family.cache[key] = cls(family, size, device)
        return family.cache[key]

    def __call__(self, cumulants: Sequence[Tensor], compiled: bool) -> list[Tensor]:
        moments: list[Tensor] = []
        for own, sums in zip(cumulants, self._sums, strict=True):
            total = own.clone(memory_format=torch.contiguous_format)
            for outer, left, right in zip(sums, cumulants, moments[::-1], strict=False):
                outer.add_to(total, left, right, compiled)
            moments.append(total)
        return moments

    def slopes(
        self, cumulants: Sequence[Tensor], moments: Sequence[Tensor], changes: Sequence[Tensor], compiled: bool
    ) -> list[Tensor]:
        """Return the changes of the cumulants that go with these `changes` of the moments."""
        slopes: list[Tensor] = []
        for order, (own, sums) in enumerate(zip(changes, self._sums, strict=True)):
            products = torch.zeros_like(own, memory_format=torch.contiguous_format)
            for count, outer in enumerate(sums):
                outer.add_to(products, slopes[count], moments[order - 1 - count], compiled)
                outer.add_to(products, cumulants[count], changes[order - 1 - count], compiled)
            slopes.append(own - products)
        return slopes
