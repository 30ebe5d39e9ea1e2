"""The configurations over which a module's S and f are summed."""

from typing import Any

import torch
from torch import Tensor

from torchmpo.estimators.sampling.chains import Chains
from torchmpo.machine.groups import Group
from torchmpo.state.wrapped import Wrapped

NEVER = 1e-24  # the chance of a configuration whose ratios would be lost to rounding


class ModuleChains(Chains):
    """The chains begin at random, and move by the heat bath."""

    def _first(self, amplitudes: Any, count: int) -> Tensor:
        source, shape = self._source(amplitudes.device, 0), (amplitudes.sites, count)
        return torch.randint(amplitudes.size, shape, generator=source, device=amplitudes.device, dtype=torch.uint8)

    def _advance(self, amplitudes: Any, states: Tensor, sweeps: int, turn: int) -> tuple[Tensor, Tensor]:
        source = self._source(states.device, turn, 0)
        for _ in range(sweeps):
            states = amplitudes.sweep(states.T, source).T
        return states, torch.tensor(sweeps * states.numel(), device=states.device)


def enumerated(wrapped: Wrapped, group: Group) -> tuple[Tensor, Tensor]:
    """Return this process's share of all configurations, and their exact weights."""
    every = wrapped.assignments(wrapped.sites)
    weights = (wrapped.power * wrapped.logs(every).real.double()).softmax(0)
    if not weights.isfinite().all():
        raise torch.linalg.LinAlgError("The amplitudes are not finite.")
    every, weights = every[weights > NEVER], weights[weights > NEVER]
    own = group.part(len(every)) if len(every) >= group.size else slice(None)
    return every[own], weights[own] / (1 if len(every) >= group.size else group.size)
