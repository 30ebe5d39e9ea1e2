"""The projection residual of a contraction, estimated from a few samples.

‖Lρ‖² is a sum over four sites, far dearer than S and f. But L_loc − Δ · v is small on every sample, so a few
dozen give its spread to about a tenth. The residual is a diagnostic: it never feeds back into the state.
"""

import math

from torch import Tensor

from torchmpo.estimators.canonical import channel_means
from torchmpo.estimators.chains import Chains
from torchmpo.estimators.derivatives import cached_derivatives
from torchmpo.estimators.frames import frame
from torchmpo.estimators.local import LocalEstimator
from torchmpo.estimators.products import Amplitudes, in_frame
from torchmpo.model.generator import Generator
from torchmpo.state.gauge import Canonical
from torchmpo.state.transfer import apply_onsite

SAMPLES = 48
SHORTEST, LONGEST = 24, 512  # the ring that stands in for a long one
TAIL = 1e-3  # of the couplings' root sum of squares: what the stand-in may treat as a mean field


def sampled_residual(
    chains: Chains, tensors: Tensor, generator: Generator, velocity: Tensor, point: Canonical | None
) -> float:
    """Return ‖Lρ − v‖ per √site. `point` is the canonical form if the contraction used it."""
    memory = None if point is None else 0
    if point is not None and not point.is_open:
        generator = _stand_in(point, generator)
        memory = max(2 * SHORTEST, generator.sites)
    basis = frame("measurement", tensors)
    amplitudes = Amplitudes(in_frame(basis, tensors), generator.sites, memory)
    local = LocalEstimator(amplitudes, generator.transformed(basis, basis.T))
    products, rights, values = local.evaluate(chains.draw(amplitudes, SAMPLES).long())
    missing = apply_onsite(generator.onsite, tensors) - velocity
    values += cached_derivatives(products, rights, basis, generator.cell) @ missing.flatten()
    return math.sqrt(float(values.var()) / generator.sites)


def _stand_in(point: Canonical, generator: Generator) -> Generator:
    squares = generator.couplings.square().sum(dim=(0, 2, 3))
    reach = int((squares.flip(0).cumsum(0) > TAIL**2 * squares.sum()).sum())
    sites = max(SHORTEST, min(2 * reach, LONGEST), 2 * generator.span + 2, 2 * generator.cell)
    sites = generator.cell * math.ceil(sites / generator.cell)
    return generator if sites >= generator.sites else generator.shortened(sites, channel_means(point, generator))
