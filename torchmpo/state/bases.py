"""The one-site bases in which configurations are sampled. Each is a unitary matrix frame[x, s].

In the computational basis x = (σ, σ′), and ρ(x) can vanish where Lρ does not: sampling |ρ(x)|² is then blind.
In the measurement basis x is an outcome of a symmetric, informationally complete measurement. With a metric
weight below 1/√(d + 1) every amplitude is a probability bounded away from zero, for any physical state.
"""

import functools
import math

import numpy as np
import torch
from scipy.linalg import polar
from scipy.optimize import least_squares
from torch import Tensor

from torchmpo.model.operators import components
from torchmpo.state.amplitudes import computational_frame


def frame(basis: str, like: Tensor) -> Tensor:
    """Return the frame for tensors (D, q, χ, χ): real for "measurement", complex for "computational"."""
    if basis == "computational":
        return computational_frame(like)
    return torch.from_numpy(_measurement_frame(math.isqrt(like.shape[1]))).to(like)


@functools.cache
def _measurement_frame(local_dim: int) -> np.ndarray:
    """Find d² pure states with equal overlaps, as shifts and phase ramps of one, and orthonormalise them."""
    shift, clock = np.roll(np.eye(local_dim), 1, 0), np.diag(np.exp(2j * np.pi * np.arange(local_dim) / local_dim))
    power = np.linalg.matrix_power
    group = np.array([power(shift, a) @ power(clock, b) for a in range(local_dim) for b in range(local_dim)])

    def orbit(parts: np.ndarray) -> np.ndarray:
        return group @ parts.view(complex) / np.linalg.norm(parts)

    def unevenness(parts: np.ndarray) -> np.ndarray:
        states = orbit(parts)
        return np.abs(states[1:] @ states[0].conj()) ** 2 - 1 / (local_dim + 1)

    for start in np.random.default_rng(0).normal(size=(100, 2 * local_dim)):
        fit = least_squares(unevenness, start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
        if fit.cost < 1e-14:
            break
    states = orbit(fit.x)
    return polar(components(states[:, :, None] * states.conj()[:, None, :]).real)[0]
