"""The projection residual, estimated from a few samples in the measurement basis.

‖Lρ‖² is a sum over four sites, far dearer than S and f. But L_loc − Δ · v is small on every sample, so a few
dozen give its spread to about a tenth. The residual is a diagnostic: it never feeds back into the state.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmpo.estimators.contraction.canonical import channel_means
from torchmpo.estimators.sampling.chains import Chains
from torchmpo.estimators.sampling.derivatives import cached_derivatives
from torchmpo.estimators.sampling.local import LocalEstimator
from torchmpo.estimators.sampling.products import Amplitudes, in_frame
from torchmpo.machine.groups import Group
from torchmpo.model.generator import Generator
from torchmpo.options import Sampling
from torchmpo.state.bases import frame
from torchmpo.state.gauge import Canonical
from torchmpo.state.transfer import apply_onsite

SAMPLES, EVERY = 48, 4
SHORTEST, LONGEST = 24, 512  # the ring that stands in for a long one
MEMORY, OUTLIER = 96, 6
TAIL = 1e-3  # of the couplings' root sum of squares: what the stand-in may treat as a mean field


class Probe:
    """Estimates the residual at every few calls, and repeats the last estimate in between."""

    def __init__(self) -> None:
        self._chains = Chains(Sampling(seed=0, burn_in=1), Group())
        self._calls, self._residual = 0, 0.0

    @torch.inference_mode()
    def __call__(
        self, tensors: Tensor, generator: Generator, velocity: Tensor, canonical: Callable[[], Canonical] | None
    ) -> float:
        """Return ‖Lρ − v‖ per √site. `canonical` gives that form of the tensors, if it is a long ring."""
        self._calls += 1
        # On a long ring one estimate costs as much as a step, so after the first few it comes half as often.
        if self._calls % (2 * EVERY if canonical and self._calls > 2 * EVERY else EVERY) != 1:
            return self._residual
        memory = 0 if generator.is_open else None
        if canonical is not None and memory is None:
            generator = _stand_in(canonical(), generator)
            memory = SHORTEST // 2
        basis = frame("measurement", tensors)
        amplitudes = Amplitudes(in_frame(basis, tensors), generator.sites, memory)
        states = self._chains.draw(amplitudes, SAMPLES).long()
        if memory:  # L_loc and Δ · v cancel only if the products have truly converged; the sweep is less demanding
            amplitudes = Amplitudes(amplitudes.matrices, generator.sites, MEMORY)
        products, rights, values = LocalEstimator(amplitudes, generator.transformed(basis, basis.T)).evaluate(states)
        missing = apply_onsite(generator.onsite, tensors) - velocity
        values += cached_derivatives(products, rights, basis, generator.cell) @ missing.flatten()
        if memory:  # repeating a short configuration can wake a mode that no real one does
            values = values - values.median()
            values = values.clamp(*(OUTLIER * float(values.abs().median()) * sign for sign in (-1, 1)))
        self._residual = math.sqrt(float(values.var()) / generator.sites)
        return self._residual

    def state_dict(self) -> dict[str, Any]:
        return {"calls": self._calls, "residual": self._residual, "chains": self._chains.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._calls, self._residual = state["calls"], state["residual"]
        self._chains.load_state_dict(state["chains"])


def _stand_in(point: Canonical, generator: Generator) -> Generator:
    squares = generator.couplings.square().sum(dim=(0, 2, 3))
    reach = int((squares.flip(0).cumsum(0) > TAIL**2 * squares.sum()).sum())
    sites = max(SHORTEST, min(2 * reach, LONGEST), 2 * generator.span + 2, 2 * generator.cell)
    sites = generator.cell * math.ceil(sites / generator.cell)
    return generator if sites >= generator.sites else generator.shortened(sites, channel_means(point, generator))
