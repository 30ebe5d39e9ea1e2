"""A small convolutional network."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmpo.ansatz.jastrow import Jastrow
from torchmpo.ansatz.tools import outcome_features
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
        image = self.features[outcomes].mT.unflatten(2, self.shape)
        for axis, wraps in enumerate(self.wraps, 2):
            image = torch.cat([image.narrow(axis, -1, 1) * wraps, image, image.narrow(axis, 0, 1) * wraps], axis)
        convolve = getattr(nn.functional, f"conv{len(self.shape)}d")
        values, gates = convolve(image, self.kernel, self.bias).chunk(2, 1)
        return self.product(outcomes) + (values * gates.tanh()).flatten(1).sum(1)
