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

    def log_ratios(self, outcomes: Tensor, sites: Tensor) -> Any:
        """Return ln p(x′)/p(x) for every assignment of one or two sites, from the products between them."""
        if sites.shape[1] > 2:
            return NotImplemented
        count, (used, places), own = outcomes.shape[1], sites.unique(return_inverse=True), outcomes.T
        tensors = self.tensors.repeat(count // len(self.tensors), 1, 1, 1)
        matrices = tensors[torch.arange(count, device=own.device)[:, None], own].permute(0, 2, 3, 1).contiguous()
        arc = torch.eye(tensors.shape[2]).to(tensors)[..., None].expand_as(matrices[used])
        arcs = [arc]  # the products of each length that follow a used site, with the batch last
        for length in range(1, count):
            arc = (arc[:, :, :, None] * matrices[(used + length) % count, None]).sum(2)
            arcs.append(arc := arc / arc.abs().amax((1, 2), keepdim=True))
        between = torch.stack(arcs)[(sites.roll(-1, 1) - sites - 1) % count, places]
        parts = torch.einsum("ksxab,ksbcn->skxacn", tensors[sites], between)
        if sites.shape[1] == 1:
            traces, index = torch.einsum("kxaan->kxn", parts[0]), own[sites[:, 0]]
        else:
            first, second = parts[0, :, :, None], parts[1, :, None]
            rows = [(first[..., a, :, :] * second[..., a, :]).sum(3) for a in range(first.shape[3])]
            traces = sum(rows[1:], rows[0]).flatten(1, 2)
            index = own[sites[:, 0]] * tensors.shape[1] + own[sites[:, 1]]
        ratios = (traces / traces.gather(1, index[:, None])).abs().log()
        return ratios.permute(2, 0, 1) + self.jastrow.log_ratios(outcomes, sites)
