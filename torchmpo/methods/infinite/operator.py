"""L on a cell that repeats: near couplings as channels along the chain, and all couplings as a mean field.

Each leg of a pair has its mean taken out, a ⊗ b = (a − ā) ⊗ (b − b̄) + ā b + a b̄ − ā b̄. The first part is kept up to
the distance `reach`, and the rest at every distance. A term that began r sites ago is a channel of the layer r.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.machine.clock import check_stop
from torchmpo.model.compiled import CompiledTerms


class Side(NamedTuple):
    """The terms as a sweep from one end meets them. The pairs' legs come first in each layer, then the strings'.

    `layers[r]` (D, ·, q, q) act on the channels as they enter the layer r + 1: on all of them in the first layer,
    and later on the strings' alone. `sizes` counts each layer's channels. A site closes the terms `closers`
    (D, n, channels) by `closing` (D, n, q, q). `through` (D, k, channels) makes this side's factors of the terms that
    pass a site, of which the last act on it by `middle`. `across` (D, k′, channels) does so for those that cross a
    bond.
    """

    onsite: Tensor
    layers: list[Tensor]
    sizes: list[int]
    closers: Tensor
    closing: Tensor
    through: Tensor
    middle: Tensor
    across: Tensor


class CellOperator:
    """Gives the two `Side`s at any strengths, frames and means.

    `window` scales the connected part at each range. Couplings weaker than `cut` of the largest are dropped.
    """

    def __init__(self, terms: CompiledTerms, window: np.ndarray, cut: float, device: torch.device) -> None:
        self._terms, self._cut, self._device, self.cell = terms, cut, device, terms.cell
        self._strings = sorted(terms.strings, key=lambda string: -string.offsets[-1])
        self.reach = max([len(window) if terms.couplings else 1, *(string.offsets[-1] for string in self._strings)])
        count, self._folded, self._near = len(terms.channels), {}, {}
        for coefficient, table in terms.couplings.items():
            first, gap = np.indices(table.shape[:2])
            folded = np.zeros((self.cell, self.cell, count, count))
            np.add.at(folded, (first, (first + gap + 1) % self.cell), table)
            self._folded[coefficient] = folded + folded.transpose(1, 0, 3, 2)
            near = table[:, : len(window)]
            self._near[coefficient] = _padded(near * window[: near.shape[1], None, None], self.reach)
        self._coupled = sorted({*terms.couplings, *(string.coefficient for string in self._strings)})
        # For each string and each of its products: what it does at each step of its way.
        self._ways = [(string, _way(string.offsets, product)) for string in self._strings for product in string.factors]
        self.sizes = [count + sum(len(way) > layer + 1 for _, way in self._ways) for layer in range(self.reach)]
        self._mixings: tuple[bytes | None, list] = None, []

    def sides(self, values: np.ndarray, frames: np.ndarray, means: np.ndarray) -> tuple[Side, Side]:
        """Return the terms from the left, and from the right in the numbering of the mirrored cell."""
        terms, inverses, size = self._terms, np.linalg.inv(frames), self._terms.size
        averages = means @ terms.channels[:, 0].T
        onsite = sum((values[k] * each for k, each in terms.onsite.items()), np.zeros((self.cell, size, size)))
        for coefficient, folded in self._folded.items():
            fields = values[coefficient] * np.einsum("ijlm,jm->il", folded, averages)
            onsite = onsite + np.tensordot(fields, terms.channels, 1)
        legs = terms.channels - averages[:, :, None, None] * np.eye(size)
        if (key := values[self._coupled].tobytes()) != self._mixings[0]:
            self._mixings = key, self._mixings_at(values)

        def side(turn: int, mixings: list[Tensor]) -> Side:
            def framed(matrices: np.ndarray) -> Tensor:
                return self._tensor((frames[:, None] @ matrices @ inverses[:, None])[::turn])

            def factors(step: int, longer_than: int) -> np.ndarray:
                chosen = [way[::turn][step] for _, way in self._ways if len(way) > longer_than]
                return np.broadcast_to(np.reshape(chosen, (-1, size, size)), (self.cell, len(chosen), size, size))

            spans = len(self._ways[0][1]) - 1 if self._ways else 1
            layers = [
                framed(np.concatenate([legs, factors(0, 1)], 1)),
                *(framed(factors(r, r + 1)) for r in range(1, spans)),
            ]
            middle = np.reshape([each for _, way in self._ways for each in way[1:-1]], (-1, size, size))
            closing = framed(np.concatenate([legs, factors(-1, 1)], 1))
            return Side(
                framed(onsite[:, None])[:, 0],
                layers,
                self.sizes,
                mixings[0],
                closing,
                mixings[1],
                framed(middle),
                mixings[2],
            )

        return side(1, self._mixings[1][0]), side(-1, self._mixings[1][1])

    def _mixings_at(self, values: np.ndarray) -> list[list[Tensor]]:
        """Return `closers`, `through` and `across` of both sides."""
        cell, reach, count = self.cell, self.reach, len(self._terms.channels)
        table = sum((values[k] * each for k, each in self._near.items()), np.zeros((cell, reach, count, count)))
        check_stop(2 * 20.0 * cell * (reach * count) ** 3)  # two decompositions
        table, starts = _padded(table, 2 * reach), np.cumsum([0, *self.sizes])
        legs, layer = (starts[:-1, None] + np.arange(count)).ravel(), np.arange(1, reach + 1)
        sites, unit = np.arange(cell)[:, None], np.eye(starts[-1])

        def crossing(skipped: int) -> list[np.ndarray]:
            """Return factors of the couplings between the layers behind a site or bond and those ahead of it."""
            hankel = table[(sites[:, :, None] - layer[:, None]) % cell, layer[:, None] + layer + skipped - 2]
            left, values, right = np.linalg.svd(hankel.transpose(0, 1, 3, 2, 4).reshape(cell, *[reach * count] * 2))
            kept = int((values > self._cut * np.abs(table).max(initial=0)).sum(1).max())
            return [(left.swapaxes(1, 2) * values[..., None])[:, :kept] @ unit[legs], right[:, :kept] @ unit[legs]]

        from_left = table[(sites - layer) % cell, layer - 1].transpose(0, 3, 1, 2).reshape(cell, count, reach * count)
        from_right = table[:, :reach].transpose(0, 2, 1, 3).reshape(cell, count, reach * count)
        parts = [
            [[first @ unit[legs]], [site], [bond]]
            for first, site, bond in zip((from_left, from_right), crossing(1), crossing(0), strict=True)
        ]
        for number, (string, way) in enumerate(self._ways):
            span, ones = len(way) - 1, np.ones(cell)

            def channel(depth: int, weights: np.ndarray, number: int = number) -> np.ndarray:
                return weights[:, None, None] * unit[starts[depth - 1] + count + number]

            weights = values[string.coefficient] * string.weights
            parts[0][0].append(channel(span, np.roll(weights, span)))
            parts[1][0].append(channel(span, weights))
            for kind, depths in ((1, range(1, span)), (2, range(1, span + 1))):
                parts[0][kind] += [channel(depth, np.roll(weights, depth)) for depth in depths]
                parts[1][kind] += [channel(span + kind - 1 - depth, ones) for depth in depths]
        left, right = ([np.concatenate(each, axis=1) for each in side] for side in parts)
        right = [right[0][::-1], right[1][::-1], right[2][-np.arange(cell)]]
        return [[self._tensor(each) for each in side] for side in (left, right)]

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values.copy(), device=self._device)


def _way(offsets: tuple[int, ...], product: np.ndarray) -> list[np.ndarray]:
    unit = np.eye(product.shape[-1])
    return [product[offsets.index(step)] if step in offsets else unit for step in range(offsets[-1] + 1)]


def _padded(table: np.ndarray, reach: int) -> np.ndarray:
    return np.pad(table, [(0, 0), (0, reach - table.shape[1]), (0, 0), (0, 0)])
