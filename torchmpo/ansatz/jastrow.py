"""ln p as a polynomial in the outcomes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo.ansatz.tools import outcome_features, pair_ratios, symmetries
from torchmpo.errors import integer, number
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.parts import fit_start


class Jastrow(nn.Module):
    """ln p = Σ h u_i + Σ J u_i u_j + Σ T u_i u_j u_k up to `order`, where u_i are the features of a site's outcome.

    It has all pairs, and the triples in which two sites lie within `reach` spacings of the third. Terms that a symmetry
    maps onto each other share their weight.

    >>> import torchmpo as tm
    >>> [len(each.weights) for each in Jastrow(tm.models.competing_ising(tm.Torus(3, 3)), "-y").terms]
    [3, 12, 56]
    """

    basis = "measurement"
    features: Tensor

    def __init__(self, model: Lindbladian, start: Any, order: int = 3, reach: float = 1.5) -> None:
        super().__init__()
        images, lattice = symmetries(model, start).numpy(), model.lattice
        is_near = lattice.distances(lattice.sites) <= number("reach", reach) * lattice.spacing * (1 + 1e-9)
        self.register_buffer("features", outcome_features(model.local_dim), persistent=False)
        self.terms: Any = nn.ModuleList([Terms(images, is_near, 1, self.features.shape[1])])
        fit_start(self, model, start)  # a product state needs no more
        for size in range(2, min(integer("order", order, 1, 3), lattice.sites) + 1):
            self.terms.append(Terms(images, is_near | (size == 2), size, self.features.shape[1]))

    def forward(self, outcomes: Tensor) -> Tensor:
        features = nn.functional.pad(self.features[outcomes], (0, 0, 0, 1))
        return torch.stack([each(features) for each in self.terms]).sum(0)

    def log_ratios(self, outcomes: Tensor, sites: Tensor) -> Any:
        """Return ln p(x′)/p(x) for every assignment of one or two sites. ln p is linear in each site's features."""
        if sites.shape[1] > 2:
            return NotImplemented
        outcomes, (used, places) = outcomes.T.contiguous(), sites.unique(return_inverse=True)  # the batch comes last
        features = nn.functional.pad(self.features[outcomes].mT, (0, 0, 0, 0, 0, 1))
        slopes, curvatures = zip(*(each.derivatives(features, used, places) for each in self.terms), strict=True)
        singles = self.features @ sum(slopes)
        singles = singles - singles.gather(1, outcomes[used, None])
        if sites.shape[1] == 1:
            return singles[places[:, 0]].permute(2, 0, 1)
        curvature = sum(curvatures, features.new_zeros(len(sites), features.shape[1] ** 2, outcomes.shape[1]))
        return pair_ratios(torch.kron(self.features, self.features) @ curvature, singles[places], outcomes[sites])


class Terms(nn.Module):
    """The terms on `order` sites, of which one is near all others. The site N pads all lists, and has no features.

    Each site lists the sites `around` it with which it shares a term. The `members` of an orbit do so in one order,
    and so have one table of `labels`, which gives each product of features its weight. The label 0 means none.
    """

    around: Tensor
    labels: Tensor
    members: Tensor
    orbits: Tensor
    slots: Tensor

    def __init__(self, images: np.ndarray, is_near: np.ndarray, order: int, size: int) -> None:
        super().__init__()
        self.order, count = order, len(is_near)
        firsts, orbits = np.unique(images.min(0), return_inverse=True)
        shares = np.linalg.matrix_power(is_near, order - 1) & ~np.eye(count, dtype=bool)
        images = np.pad(images, ((0, 0), (0, 1)), constant_values=count)
        lists, carriers = _padded(shares[firsts]), (images[:, firsts[orbits]] == np.arange(count)).argmax(0)
        around = np.pad(images[carriers[:, None], lists[orbits]], ((0, 1), (0, 0)), constant_values=count)
        slots = np.full((count + 1, count + 1), around.shape[1] - 1)
        np.put_along_axis(slots, around, np.arange(around.shape[1]), 1)
        labels = _labels(images, np.pad(is_near, (0, 1)), [firsts[:, None], *[lists] * (order - 1)], size)
        members = _padded(orbits == np.arange(len(firsts))[:, None])
        own = {"around": around, "labels": labels, "members": members, "orbits": orbits, "slots": slots}
        for name, each in own.items():
            self.register_buffer(name, torch.as_tensor(each), persistent=False)
        self.weights = nn.Parameter(torch.zeros(labels.max()))

    def forward(self, features: Tensor) -> Tensor:
        """Shapes: (batch, N + 1, p) to (batch,)."""
        own, near = features[:, self.members], features[:, self.around[self.members]].flatten(3)
        if self.order == 3:
            own = (own[..., None] * near[..., None, :]).flatten(3)
        products = (own.mT @ near if self.order > 1 else own.sum(2)).flatten(1)
        sums = products.new_zeros(len(products), 1 + len(self.weights))
        sums = sums.scatter_add(1, self.labels.view(1, -1).expand_as(products), products)
        return sums[:, 1:] @ self.weights / math.factorial(self.order)

    def derivatives(self, features: Tensor, used: Tensor, places: Tensor) -> tuple[Tensor, Any]:
        """Return the derivative by each `used` site's features, and that by both sites of the pairs `used[places]`.

        Shapes: features (N + 1, p, batch); the results (used, p, batch) and (pairs, p², batch).
        """
        orbits, which = self.orbits[used].unique(return_inverse=True)
        values = nn.functional.pad(self.weights, (1, 0)).take(self.labels[orbits])[which]
        near = features[self.around[used]]
        if self.order == 1:
            return values[..., None].expand(-1, -1, features.shape[2]), 0.0
        flat, size = near.flatten(1, 2), features.shape[1]
        values = values.unflatten(1, (-1, flat.shape[1])) @ flat if self.order == 3 else values[..., None]
        values = values.unflatten(1, (size, *near.shape[1:3]))
        pairs = values[places[:, 0], :, self.slots[used[places].unbind(1)]].flatten(1, 2) if places.shape[1] > 1 else 0
        return values.mul_(near[:, None]).sum((2, 3)) / 2 if self.order == 3 else values.flatten(2) @ flat, pairs


def _padded(chosen: np.ndarray) -> np.ndarray:
    """Return the columns that each row has chosen. At least one padding site follows."""
    count = chosen.shape[1]
    listed = np.sort(np.where(np.pad(chosen, ((0, 0), (0, 1))), np.arange(count + 1), count))
    return listed[:, : chosen.sum(1).max() + 1]


def _labels(images: np.ndarray, is_near: np.ndarray, lists: list[np.ndarray], size: int) -> np.ndarray:
    """Number the products of one feature from each list of an orbit, such that a symmetry keeps their number."""
    factors = [(each[..., None] * size + np.arange(size)).reshape(len(each), -1) for each in lists]
    products = np.array([np.stack(np.meshgrid(*each, indexing="ij"), -1) for each in zip(*factors, strict=True)])
    sites, features = np.divmod(products.reshape(len(products), -1, len(lists)), size)
    is_kept = is_near[sites[..., None], sites[..., None, :]].all(-1).any(-1) & np.diff(np.sort(sites)).all(-1)
    sites, features, digits = sites[is_kept], features[is_kept], (size * len(is_near)) ** np.arange(len(lists))
    least = np.full(len(sites), np.iinfo(int).max)
    for image in images:
        least = np.minimum(least, np.sort(image[sites] * size + features) @ digits)
    labels = np.zeros(is_kept.shape, dtype=int)
    labels[is_kept] = np.unique(least, return_inverse=True)[1] + 1
    return labels
