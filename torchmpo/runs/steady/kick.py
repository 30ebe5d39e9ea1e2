"""The slowest rate, measured: disturb the state, and watch it return."""

import math
from collections.abc import Generator

import numpy as np
import torch

from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.operators import components
from torchmpo.options import Numerics
from torchmpo.runs.measurements import local_values
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import apply_onsite
from torchmpo.stepping.tdvp import TDVP

STRENGTH = 0.15  # the share of each site that is replaced by a random state
RETURNED = 0.03  # of the first distance
LOOKS = 16  # over the longest watch


def slowest_rate(
    model: Lindbladian, state: PeriodicMPO, numerics: Numerics, time: float, longest: float, noise: float
) -> Generator[None, None, float]:
    """Return the rate of the last of the return, pausing after each step. It is about 0 if the state stays away.

    A slow mode hides in the run itself, where it changes little. Here it has an amplitude like any other.
    """
    rest, twin = local_values(state), kicked(state)
    optimizer = TDVP(twin, model, numerics, time=time, t_end=time + longest)
    distances = [float(np.abs(local_values(twin) - rest).max())]
    for target in np.linspace(time, optimizer.t_end, LOOKS + 1)[1:].tolist():
        while optimizer.time < target:
            optimizer.step(until=target)
            yield
        distances.append(float(np.abs(local_values(twin) - rest).max()))
        if distances[-1] <= max(RETURNED * distances[0], 3 * noise):
            return math.log(max(math.e, distances[0] / max(distances[-1], 1e-300))) / (target - time)
    earlier, later = max(distances[LOOKS // 2 : 3 * LOOKS // 4]), max(distances[3 * LOOKS // 4 : -1])
    return max(0.0, math.log(earlier / later)) / (longest / 4)


def kicked(state: PeriodicMPO) -> PeriodicMPO:
    """Return the state after a weak random channel on each site, with parts that are uniform and that vary."""
    random, cell, levels = np.random.default_rng(0), state.unit_cell, state.local_dim
    kets = (random.normal(size=(1, levels, 2)) + random.normal(size=(cell, levels, 2)) / 2).view(complex)[..., 0]
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    channels = np.tile((1 - STRENGTH) * np.eye(levels**2), (cell, 1, 1))
    channels[:, :, 0] += STRENGTH * math.sqrt(levels) * components(kets[:, :, None] * kets.conj()[:, None]).real
    tensors = state.tensors.detach()
    return PeriodicMPO(state.lattice, apply_onsite(torch.from_numpy(channels).to(tensors), tensors), state.path)
