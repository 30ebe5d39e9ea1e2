"""A small convolutional network."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmpo.ansatz.jastrow import Jastrow
from torchmpo.ansatz.tools import outcome_features, pair_ratios
from torchmpo.errors import InputError, integer
from torchmpo.model.lindbladian import Lindbladian


class Convolution(nn.Module):
    """ln p = Σ h u_i + Σ (V ∗ u) tanh(W ∗ u): one gated layer over each site and its neighbours, on a grid.

    V begins at 0, so the start is exact. W is random, so the derivatives by V hold the pairs of neighbours.

    >>> import torchmpo as tm
    >>> Convolution(tm.models.competing_ising(tm.Torus(3, 3)), "-y")(torch.zeros(5, 9, dtype=torch.long)).shape
    torch.Size([5])
    """

    basis = "measurement"
    features: Tensor

    def __init__(self, model: Lindbladian, start: Any, channels: int = 4, seed: int = 0) -> None:
        super().__init__()
        self.product, lattice = Jastrow(model, start, order=1), model.lattice
        if not lattice.is_grid:
            raise InputError("A convolution needs a grid, and this lattice has free positions. Use Jastrow.")
        self.shape, self.wraps = lattice.shape[::-1], lattice.periodic[::-1]  # x runs fastest
        self.register_buffer("features", outcome_features(model.local_dim), persistent=False)
        shape = 2 * integer("channels", channels, 1), self.features.shape[1], *[3] * len(self.shape)
        kernel, source = torch.zeros(shape), torch.Generator().manual_seed(seed)
        gates = kernel[channels:].flatten(2)
        gates[..., gates.shape[2] // 2] = torch.randn(gates.shape[:2], generator=source) / shape[1]
        self.kernel, self.bias = nn.Parameter(kernel), nn.Parameter(torch.zeros(shape[0]))

    def forward(self, outcomes: Tensor) -> Tensor:
        return self.product(outcomes) + _gated(self._convolved(self.features[outcomes]) + self.bias[:, None]).sum(1)

    def log_ratios(self, outcomes: Tensor, sites: Tensor) -> Any:
        """Return ln p(x′)/p(x) for every assignment of one or two sites. Only the gates that see them change."""
        if sites.shape[1] > 2:
            return NotImplemented
        inputs = (self._convolved(self.features[outcomes]) + self.bias[:, None]).permute(2, 1, 0)  # (N, 2C, batch)
        used, places = sites.unique(return_inverse=True)
        lone = nn.functional.one_hot(used, len(inputs))[:, None, :, None] * self.features[:, None]
        effects = self._convolved(lone.flatten(0, 1)).unflatten(0, lone.shape[:2]).permute(0, 3, 2, 1)
        own = outcomes.T[used]

        def table(chosen: Tensor) -> Tensor:
            """Sum the gates that see all the `used[chosen]` of a set, at each assignment: (K, qⁿ, batch)."""
            sets, gates = effects.flatten(2).any(2)[chosen].all(1).nonzero().T
            varied = inputs[gates, :, None]
            for site in chosen[sets].T:
                effect = effects[site, gates]  # (gates, 2C, q)
                without = varied - effect.gather(2, own[site, None].expand(-1, effect.shape[1], -1))[:, :, None]
                varied = (without[:, :, :, None] + effect[:, :, None, :, None]).flatten(2, 3)
            return varied.new_zeros(len(chosen), *varied.shape[2:]).index_add_(0, sets, _gated(varied))

        singles = table(torch.arange(len(used), device=used.device)[:, None])
        singles = singles - singles.gather(1, own[:, None])
        singles += self.product.log_ratios(outcomes, used[:, None]).permute(1, 2, 0)
        if sites.shape[1] == 1:
            return singles[places[:, 0]].permute(2, 0, 1)
        return pair_ratios(table(places), singles[places], own[places])

    def _convolved(self, features: Tensor) -> Tensor:
        """Shapes: (batch, N, p) to (batch, 2C, N)."""
        image = features.mT.unflatten(2, self.shape)
        for axis, wraps in enumerate(self.wraps, 2):
            image = torch.cat([image.narrow(axis, -1, 1) * wraps, image, image.narrow(axis, 0, 1) * wraps], axis)
        return getattr(nn.functional, f"conv{len(self.shape)}d")(image, self.kernel).flatten(2)


def _gated(inputs: Tensor) -> Tensor:
    values, gates = inputs.chunk(2, 1)
    return (values * gates.tanh()).sum(1)
