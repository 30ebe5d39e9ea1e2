"""The metric, as a frame on each site: the tensors F A evolve under F L F⁻¹, in the plain Euclidean norm.

A state's components are the moments of g (σ − c⟨σ⟩). The weight g < 1 spends the bonds on short strings. With the
centring c = 1 they would be central moments, which suits weak correlations and harms strong ones.
"""

import numpy as np

RECENTRE = 0.1  # how far a mean may move before the frames follow


def state_frames(means: np.ndarray, weight: float, centring: float) -> np.ndarray:
    """Return the frames (…, q, q) for one-site states (…, q), in the Hermitian basis and with a first entry of 1."""
    frames = weighted_frames(means[..., 0].size, means.shape[-1], weight).reshape(*means.shape, -1)
    frames[..., 1:, 0] = -weight * centring * means[..., 1:]
    return frames


def observable_frames(means: np.ndarray, weight: float, centring: float) -> np.ndarray:
    """Return the frames in which an observable's components are the weighted coefficients of those same moments."""
    frames = weighted_frames(len(means), means.shape[1], weight)
    frames[:, 0, 1:] = centring * means[:, 1:]
    return frames


def weighted_frames(sites: int, size: int, weight: float) -> np.ndarray:
    """Return frames that are weighted and not centred."""
    return np.tile(np.diag([1.0] + [weight] * (size - 1)), (sites, 1, 1))
