"""ln p as a polynomial in the outcomes."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo.ansatz.tools import outcome_features, symmetries
from torchmpo.errors import integer, number
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.parts import fit_start


class Jastrow(nn.Module):
    """ln p = Σ h u_i + Σ J u_i u_j + Σ T u_i u_j u_k up to `order`, where u_i are the features of a site's outcome.

    It has all pairs, and the triples in which two sites lie within `reach` spacings of the third. Sets that a symmetry
    maps onto each other share their weights.

    >>> import torchmpo as tm
    >>> [len(each) for each in Jastrow(tm.models.competing_ising(tm.Torus(3, 3)), "-y").weights]
    [1, 2, 4]
    """

    basis = "measurement"
    features: Tensor

    def __init__(self, model: Lindbladian, start: Any, order: int = 3, reach: float = 1.5) -> None:
        super().__init__()
        images, count = symmetries(model, start).numpy(), model.lattice.sites
        is_near = model.lattice.distances(count) <= number("reach", reach) * model.lattice.spacing * (1 + 1e-9)
        firsts = np.unique(images.min(0)).tolist()
        near = {i: [j for j in np.flatnonzero(is_near[i]) if j != i] for i in firsts}
        listed: list[list[Any]] = [
            [(i,) for i in firsts],
            [(i, j) for i in firsts for j in range(count) if j != i],
            [(i, *pair) for i in firsts for pair in itertools.combinations(near[i], 2)],
        ]
        self.register_buffer("features", outcome_features(model.local_dim), persistent=False)
        self.weights = nn.ParameterList()
        self.scale = min(1.0, count / len(images))  # a set may come several times among its images
        for size, sets in enumerate(filter(None, listed[: integer("order", order, 1, 3)]), 1):
            classes = np.unique([min(np.sort(images[:, each]).tolist()) for each in sets], axis=0)
            self.register_buffer(f"sets{size}", torch.as_tensor(images[:, classes].swapaxes(0, 1)), persistent=False)
            self.weights.append(torch.zeros(len(classes), *[self.features.shape[1]] * size))
            if size == 1:  # a product state needs no more
                fit_start(self, model, start)

    def forward(self, outcomes: Tensor) -> Tensor:
        features, total = self.features[outcomes], torch.zeros(())
        for weights in self.weights:
            *others, last = (features[:, each] for each in self.get_buffer(f"sets{weights.ndim - 1}").unbind(2))
            product = torch.ones_like(last[..., :1])
            for each in others:
                product = (product[..., None] * each[..., None, :]).flatten(3)
            total = total + (product.mT @ last).flatten(1) @ weights.flatten()
        return self.scale * total

    def log_ratios(self, outcomes: Tensor, sites: Tensor) -> Any:
        """Return ln p(x′)/p(x) for every assignment of one or two sites. ln p is linear in each site's features."""
        if sites.shape[1] > 2:
            return NotImplemented
        features, (used, places) = self.features[outcomes], sites.unique(return_inverse=True)
        singles = self._derivative(features, used[:, None]) @ self.features.T
        singles = singles - singles.gather(2, outcomes[:, used, None])
        if sites.shape[1] == 1:
            return singles[:, places[:, 0]]
        size, (first, second) = len(self.features), (outcomes[:, each, None, None] for each in sites.T)
        table = self._derivative(features, sites) @ torch.kron(self.features, self.features).T
        table = table.unflatten(2, (size, size))
        table -= table.gather(2, first.expand(-1, -1, 1, size)) - singles[:, places[:, 1], None]
        kept = table.gather(3, second.expand(-1, -1, size, 1))
        return (table - (kept - singles[:, places[:, 0], :, None])).flatten(2)

    def _derivative(self, features: Tensor, sites: Tensor) -> Tensor:
        """Return the derivative of ln p by the features of each set of `sites`: (batch, K, pⁿ)."""
        (batch, count, size), width = features.shape, sites.shape[1]
        rows = sites.new_full((count,) * width, -1)
        rows[sites.unbind(1)] = torch.arange(len(sites), device=sites.device)
        flat, total = features.flatten(1), features.new_zeros(batch, len(sites) * size**width)
        for weights in list(self.weights)[width - 1 :]:
            order, sets = weights.ndim - 1, self.get_buffer(f"sets{weights.ndim - 1}")
            dense = weights.new_zeros(len(sites), *[count] * (order - width), *weights.shape[1:])
            for slots in itertools.permutations(range(order)):
                found = rows[sets[..., slots[:width]].unbind(2)]
                classes, images = (found >= 0).nonzero().T
                places = found[classes, images], *sets[classes, images][:, slots[width:]].T
                dense.index_put_(places, weights.permute(0, *(1 + each for each in slots))[classes], accumulate=True)
            rest = range(order - width)  # the other sites come first, each with its features
            axes = [axis for k in rest for axis in (1 + k, 1 + order + k)]
            dense /= math.factorial(len(rest))
            values = dense.permute(*axes, 0, *range(1 + len(rest), 1 + order)).reshape(1, -1)
            for k in rest:
                table = values.unflatten(1, (count * size, -1))
                values = (flat[:, None] @ table)[:, 0] if k else flat @ table[0]
            total += values
        return self.scale * total.unflatten(1, (len(sites), -1))
