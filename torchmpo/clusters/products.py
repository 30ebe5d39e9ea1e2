"""Tensors on sets of sites, as rows of pⁿ entries: turning them, and summing their outer products.

All tables have a leading axis for a batch of models.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.family import BLOCK


def offsets(ranks: np.ndarray, size: int, order: int) -> np.ndarray:
    """Return where the entries of a tensor lie in one of `order` axes, in which its own axes have these `ranks`.

    Shapes: (…, m) to (…, size^m).
    """
    return size ** (order - 1 - ranks) @ _digits(size, ranks.shape[-1])


@functools.cache
def _digits(size: int, count: int) -> np.ndarray:
    return np.indices((size,) * count).reshape(count, size**count)


def _arrangements(ranks: np.ndarray, size: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `offsets` of the distinct ranks, and which of them each row has."""
    _, first, which = np.unique(ranks @ order ** np.arange(ranks.shape[1]), return_index=True, return_inverse=True)
    return offsets(ranks[first], size, order), which


class Turned:
    """Picks `rows` of a table, with the axes of each in the order `ranks`."""

    def __init__(self, rows: np.ndarray, ranks: np.ndarray, size: int, device: torch.device) -> None:
        order = ranks.shape[1]
        table, which = _arrangements(ranks, size, order)
        self.arrays = rows, which, table
        self._rows, self._which, self._offsets = (torch.as_tensor(each, device=device) for each in self.arrays)
        self._is_plain = bool((ranks == np.arange(order)).all())

    def __call__(self, table: Tensor) -> Tensor:
        """Shapes: (batch, rows, k, pⁿ) to (batch, picked, k, pⁿ)."""
        picked = table.index_select(1, self._rows)
        return picked if self._is_plain else picked.gather(3, self._offsets[self._which, None].expand_as(picked))


class OuterSum:
    """Adds Σ_k left[lefts[u, k]] ⊗ right[rights[u, k]] to the row `targets[u]`, for each use u.

    The axes of the two factors take the `ranks` (uses, n) in the target, and the left one has the first `split`.
    """

    def __init__(
        self,
        targets: np.ndarray,
        lefts: np.ndarray,
        rights: np.ndarray,
        ranks: np.ndarray,
        split: int,
        size: int,
        device: torch.device,
    ) -> None:
        order, by_target = ranks.shape[1], np.argsort(targets, kind="stable")
        self._entries = size**order
        tables, which = zip(*(_arrangements(each, size, order) for each in np.hsplit(ranks, [split])), strict=True)
        uses = [each[by_target].astype(np.int32) for each in (targets, lefts, rights, *which)]
        self._arrays = (*uses, *(each.astype(np.int32) for each in tables))
        self._tensors = [torch.as_tensor(each, device=device) for each in self._arrays]

    def add_arrays(self, total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Do as `add_to`, by the compiled loop."""
        _loop()(total, left, right, *self._arrays)

    def add_to(self, total: Tensor, left: Tensor, right: Tensor, compiled: bool = False) -> None:
        """Shapes: total (batch, rows, pⁿ), which must be contiguous; the factors likewise, for their own orders."""
        if compiled:
            self.add_arrays(total.numpy(), left.contiguous().numpy(), right.contiguous().numpy())
            return
        *uses, first_offsets, second_offsets = self._tensors
        block = max(1, BLOCK // self._entries) if total.is_cpu and not total.requires_grad else len(uses[0])
        for targets, lefts, rights, first, second in zip(*(each.split(block) for each in uses), strict=True):
            factors = [
                each.index_select(1, rows.flatten()).unflatten(1, rows.shape)
                for each, rows in ((left, lefts), (right, rights))
            ]
            places = targets[:, None].long() * self._entries + first_offsets.index_select(0, first)
            places = places[:, :, None] + second_offsets.index_select(0, second)[:, None]
            total.flatten(1).scatter_add_(
                1, places.view(1, -1).expand(len(total), -1), (factors[0].mT @ factors[1]).flatten(1)
            )


def can_compile(tensors: Sequence[Tensor]) -> bool:
    """Say whether the compiled loops can take the place of PyTorch."""
    return all(each.is_cpu and not each.requires_grad for each in tensors)


@functools.cache
def _loop() -> Callable:
    from torchmpo.clusters.loops import add_outer_products

    return add_outer_products
