"""Which rows of which table meet in the equations of a family. The symbols are those of `equations`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchmpo.clusters.family import BLOCK, Extensions, Family, pair_keys, places_in, runs
from torchmpo.clusters.moments import Members, members_by_rank, outer_sum, splits
from torchmpo.clusters.products import OuterSum, Turned, offsets
from torchmpo.machine.clock import check_stop
from torchmpo.methods.cumulants.channels import Channels


class Strengths(NamedTuple):
    """L at one time, for a batch of models: `onsite` is (batch, classes, q, q), and the rest (batch, channels, …).

    J is listed for the `mean` field, for the pairs `inside` the sets of each order, and for the sums of each ψ.
    """

    onsite: Tensor
    mean: Tensor
    inside: list[Tensor]
    outside: list[Tensor]


class Sums(NamedTuple):
    """Weighted sums of rows: the `rows` of all terms, where each sum `begins` among them, and their couplings."""

    rows: Tensor
    begins: Tensor
    entries: np.ndarray

    def __call__(self, table: Tensor, weights: Tensor) -> Tensor:
        """Shapes: table (batch, rows, channels, k), weights (batch, channels, terms); a row for each sum."""
        batch, count, channels, width = table.shape
        rows, begins, copies = self.rows, self.begins, batch * channels
        if copies > 1:
            steps = torch.arange(copies, device=rows.device)[:, None]
            rows, begins = (rows + count * steps).flatten(), (begins + len(rows) * steps).flatten()
        flat, weights = table.transpose(1, 2).reshape(-1, width), weights.expand(batch, -1, -1).flatten()
        sums = embedding_bag(rows, flat, begins, mode="sum", per_sample_weights=weights)
        return sums.view(batch, channels, -1, width).transpose(1, 2)


class Axes(NamedTuple):
    """Reorders the n copies of a tensor, so that copy i has its axis i `last`, and `back`: twice (n pⁿ,)."""

    last: Tensor
    back: Tensor


class Outside(NamedTuple):
    """How the sets of one order get their g, h and ψ, with a row for each extension.

    The `parents` are the rows with an extension, and `owners` the row of each extension. `unfolded` picks g and h from
    the larger sets. ψ is summed for one extension of each class, and `copied` to all. `nested` has the products in N.
    """

    parents: Tensor
    owners: Tensor
    unfolded: Turned
    fields: Sums
    copied: Turned
    nested: list[OuterSum]


class Plan:
    """Each order has a *table* of rows of pⁿ entries: κ, F, Z, ψ, and −g with −h, one block after the other.

    `products[n − 2]` has the sums for the order n, with a right factor on 1, 2, … sites.
    """

    def __init__(self, family: Family, channels: Channels, device: torch.device) -> None:
        self._family, self._channels, self._device = family, channels, device
        self.size, self.count = channels.onsite.shape[-1] - 1, len(channels.acting)
        self.acting, self.sensing = (self._tensor(each) for each in (channels.acting, channels.sensing))
        self.classes = [self._tensor(family.classes_of(each)) for each in family.sets]
        self.axes = [self._axes_of(order) for order in range(1, family.order + 1)]
        self.mean = self._mean_field()
        self._extensions = [family.extensions(order) for order in range(1, family.order if self.count else 0)]
        self._keys = [_sorted_keys(each) for each in self._extensions]
        self.outside = [self._outside_of(order) for order in range(1, len(self._extensions) + 1)]
        self.products = [self._products_of(order) for order in range(2, len(self._extensions) + 2)]
        inside = [channels.find(*np.broadcast_arrays(each[:, :, None], each[:, None])) for each in family.sets]
        entries = [self.mean.entries, *inside, *(each.fields.entries for each in self.outside)]
        self._shapes = [each.shape for each in entries]
        self._couplings = channels.couplings[..., np.concatenate([each.ravel() for each in entries])].to(device)
        self._onsite = channels.onsite[:, family.group.locate(family.sets[0][:, 0])[1]].to(device)
        self._coupled = self._tensor(np.array(channels.coupled, dtype=int))

    def strengths(self, values: Tensor) -> Strengths:
        """Return L at the coefficients (batch, coefficients)."""
        couplings, order = torch.tensordot(values[:, self._coupled], self._couplings, 1), self._family.order
        lists = couplings.split([math.prod(each) for each in self._shapes], 2)
        mean, *rest = (each.unflatten(2, shape) for each, shape in zip(lists, self._shapes, strict=True))
        inside = [each.transpose(1, 2).contiguous() for each in rest[:order]]
        return Strengths(torch.tensordot(values, self._onsite, 1), mean, inside, rest[order:])

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self._device)

    def _axes_of(self, order: int) -> Axes:
        ranks = np.array([[*np.delete(np.arange(order), axis), axis] for axis in range(order)])
        last = (offsets(ranks, self.size, order) + self.size**order * np.arange(order)[:, None]).ravel()
        return Axes(self._tensor(last), self._tensor(np.argsort(last)))

    def _mean_field(self) -> Sums:
        family, channels = self._family, self._channels
        places, by_first = family.group.locate(family.sets[0][:, 0])[1], np.argsort(channels.firsts, kind="stable")
        owners, found = runs(*(np.searchsorted(channels.firsts[by_first], places, side) for side in ("left", "right")))
        rows, begins = family.classes_of(channels.seconds[by_first[found]]), np.searchsorted(owners, range(len(places)))
        return Sums(self._tensor(rows), self._tensor(begins), by_first[found])

    def _extension(self, order: int, own: Members, sites: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        """Return the extension of the subset `own` by each of `sites`, which are images in its frame."""
        keys, extensions = self._keys[len(own) - 1]
        return extensions[places_in(keys, pair_keys(self._family.parts(order)[own].rows[chosen, None], sites))]

    def _outside_of(self, order: int) -> Outside:
        every, size, device = self._extensions[order - 1], self.size, self._device
        parents, starts = np.unique(every.rows, return_index=True)
        sources, ranks = every.larger * (order + 1) + every.added, every.ranks - (every.ranks > every.added[:, None])
        _, summed, which = np.unique(sources, return_index=True, return_inverse=True)
        relative = np.take_along_axis(ranks[summed].argsort(1)[which], ranks, 1)
        fields = self._fields(every, summed, parents, starts)
        nested = [self._nested(order, count, parents) for count in range(1, order)]
        turned = Turned(sources, ranks, size, device), Turned(which, relative, size, device)
        return Outside(self._tensor(parents), self._tensor(every.rows), turned[0], fields, turned[1], nested)

    def _fields(self, every: Extensions, summed: np.ndarray, parents: np.ndarray, starts: np.ndarray) -> Sums:
        """The table has a row for each extension, and then one for each member of each parent."""
        members, ends = self._family.sets[every.ranks.shape[1] - 1][parents], np.append(starts[1:], len(every.rows))
        sites, parent = np.append(every.sites, members), np.searchsorted(parents, every.rows[summed])
        first, width, found = len(every.rows) + parent * members.shape[1], members.shape[1], []
        ranges = np.column_stack([starts[parent], first]), np.column_stack([ends[parent], first + width])
        for block in np.array_split(np.arange(len(summed)), math.ceil((ranges[1] - ranges[0]).sum() / BLOCK)):
            check_stop()
            owners, rows = runs(ranges[0][block].ravel(), ranges[1][block].ravel())
            entries = self._channels.find(every.sites[summed[block[owners // 2]]], sites[rows])
            found.append([each[entries >= 0] for each in (block[owners // 2], rows, entries)])
        owners, rows, entries = map(np.concatenate, zip(*found, strict=True))
        return Sums(self._tensor(rows), self._tensor(np.searchsorted(owners, range(len(summed)))), entries)

    def _nested(self, order: int, count: int, parents: np.ndarray) -> OuterSum:
        parts, channels, uses = self._family.parts(order), np.arange(self.count), []
        for own, rest in splits(self._family, order, count):
            extensions = self._extension(order, rest, parts[rest].images[parents][:, own], parents)
            targets = (np.arange(len(parents))[:, None] * order + own)[..., None] * self.count + channels
            copies, ranks = count * self.count, [members_by_rank(parts[each], each)[parents] for each in (own, rest)]
            factors = [parts[own].rows[parents].repeat(copies), extensions[..., None] * (self.count + 1) + channels]
            step = 1 if 2 * count >= order else -1
            rows = (each.reshape(-1, 1) for each in factors[::step])
            uses.append((targets.ravel(), *rows, np.hstack(ranks[::step]).repeat(copies, axis=0)))
        return outer_sum(uses, max(count, order - count), self.size, self._device)

    def _products_of(self, order: int) -> list[OuterSum]:
        """Both ways round of a split have the same axes, and so share one product."""
        parts, targets, found = self._family.parts(order), np.arange(self._family.counts[order - 1]), []
        for count in range(order - 1, (order - 1) // 2, -1):
            uses = []
            for own, rest in splits(self._family, order, count):
                if 2 * count > order or own[0] == 0:
                    (left, right), (other_right, other_left) = (
                        self._factors(order, own, rest),
                        self._factors(order, rest, own),
                    )
                    ranks = np.hstack([members_by_rank(parts[each], each) for each in (own, rest)])
                    uses.append((targets, np.hstack([left, other_left]), np.hstack([right, other_right]), ranks))
            found.append(outer_sum(uses, count, self.size, self._device))
        return found

    def _factors(self, order: int, own: Members, rest: Members) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of F, Z and κ on `own`, and those of ψ, −g and −h on the `rest`, for each i of `own`."""
        parts, count, channels, size = self._family.parts(order), self.count, np.arange(self.count), len(own)
        rows, sets = parts[own].rows[:, None, None], self._family.counts[size - 1]
        sites = np.take_along_axis(parts[rest].images, members_by_rank(parts[own], own), 1)
        extensions = self._extension(order, rest, sites, slice(None))[..., None]
        begin = self._family.counts[len(rest) - 1] * (1 + 2 * count * len(rest))
        sensed = begin + len(self._extensions[len(rest) - 1].rows) * count + extensions * (count + 1)
        acted = sets + (rows * count + channels) * size + np.arange(size)[:, None]
        pairs = [(acted, begin + extensions * count + channels), (rows.repeat(size, axis=1), sensed + count)]
        pairs += [(acted + sets * count * size, sensed + channels)] * (size > 1)
        left, right = (np.hstack([each.reshape(len(rows), -1) for each in side]) for side in zip(*pairs, strict=True))
        return left, right


def _sorted_keys(extensions: Extensions) -> tuple[np.ndarray, np.ndarray]:
    keys = pair_keys(extensions.rows, extensions.sites)
    return np.sort(keys), np.argsort(keys)
