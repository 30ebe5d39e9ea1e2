"""Wineland's squeezing parameter."""

import math

import numpy as np

from torchmpo.model.levels import fewest, is_mixed
from torchmpo.model.operators import operator
from torchmpo.state.base import State, reads_state


@reads_state
def squeezing(state: State) -> float:
    """Return ξ² = 2 S N min var(J_⊥)/|⟨J⟩|² of the total spin J, over the directions across its mean.

    It is 1 for a coherent state, below 1 only for entangled ones of spin ½, and infinite without a mean spin. Among
    several dimensions it is that of the smallest sites. It may stand in `observables`, where an accuracy bounds it.

    >>> import torchmpo as tm
    >>> round(squeezing(tm.PeriodicMPO.product_state(tm.Ring(20), "+x", bond_dim=1)), 9)
    1.0
    """
    traced = (state.as_mpo().sites_with(fewest(state.local_dim)) if is_mixed(state) else state).traced()
    levels = traced.local_dim
    spins = np.array([operator(axis, levels) for axis in "xyz"]) / (2 if levels == 2 else 1)
    mean = np.array([float(traced.profile(each).mean()) for each in spins])
    if (length := mean @ mean) < np.finfo(float).eps:
        return math.inf
    first, second = np.tensordot(np.linalg.svd(mean[None])[2][1:], spins, 1)
    zero = np.zeros(traced.lattice.positions.shape[1])
    a, b, both = (traced.connected_structure_factor(each, zero) for each in (first, second, first + second))
    return float((levels - 1) * (a + b - math.hypot(a - b, both - a - b)) / 2 / length)


def bounded_squeezing(value: float) -> float:
    """Return what an accuracy bounds: ξ² up to 1, and beyond that 1/ξ², since it diverges as the mean spin fades."""
    return value if value <= 1 else 2 - 1 / value
