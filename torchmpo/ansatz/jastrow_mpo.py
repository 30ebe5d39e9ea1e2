"""The periodic MPO times a Jastrow factor."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmpo import limits
from torchmpo.ansatz.jastrow import Jastrow
from torchmpo.errors import integer
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.state.amplitudes import log_amplitudes
from torchmpo.state.starts import start_period


class JastrowMPO(nn.Module):
    """p = tr Π A^x times a Jastrow factor of all pairs, which carries the correlations that lie across the path.

    The bonds begin strictly triangular. They then add nothing to the trace, and yet have derivatives.

    >>> import torchmpo as tm
    >>> JastrowMPO(tm.models.competing_ising(tm.Ring(8)), "-y", bond_dim=3).tensors.shape
    torch.Size([1, 4, 3, 3])
    """

    basis = "measurement"

    def __init__(self, model: Lindbladian, start: Any, bond_dim: int = 4, seed: int = 0) -> None:
        super().__init__()
        self.jastrow, bond = Jastrow(model, start, order=2), integer("bond_dim", bond_dim, 1, limits.BOND_DIM)
        shape = start_period(model, start), model.local_dim**2, bond, bond
        tensors = torch.randn(shape, generator=torch.Generator().manual_seed(seed)).triu(1)
        tensors[..., 0, 0] = 1
        self.tensors = nn.Parameter(tensors)

    def forward(self, outcomes: Tensor) -> Tensor:
        unit = torch.eye(self.tensors.shape[1], dtype=self.tensors.dtype, device=self.tensors.device)
        return log_amplitudes(self.tensors, unit, outcomes) + self.jastrow(outcomes)
