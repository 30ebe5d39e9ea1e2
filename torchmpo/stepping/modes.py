"""The leading eigenvectors of the map over a fixed time, from snapshots of one evolution under it.

That is the Rayleigh-Ritz step of Arnoldi's method. It needs only overlaps, so a snapshot may be a chain of tensors or a
list of local observables. Applied to the moves between snapshots it gives their limit, as Anderson's mixing does.
"""

import math
from typing import NamedTuple

import numpy as np

BLOCKS = 8  # means over equal stretches of a history, which average its jitter out
NOISE = 3e-3  # of such a mean's move
DAMPED = 0.2  # the least rate of a mode, over its frequency
AGREEMENT = 0.3  # of the way to the limit, by which it may change when the last stretch is left out


class Modes(NamedTuple):
    """Each mode changes by its `factor` from one snapshot to the next. The largest factor comes first.

    `errors` are those of the factors. A mode that is not `credible` has too large a residual, but may be real.
    Column m of `parts` combines all snapshots but the last into that mode's part of the last but one.
    """

    factors: np.ndarray
    residuals: np.ndarray
    errors: np.ndarray
    credible: np.ndarray
    parts: np.ndarray


class Tail(NamedTuple):
    """A history's limit is its sum with these `weights`. It is approached at the `rate`, per snapshot."""

    weights: np.ndarray
    rate: float


def modes_of(gram: np.ndarray, noise: float) -> Modes:
    """Return the modes that stand out from the relative `noise`, given the overlaps of all snapshots.

    An error is a third of the residual if the modes are orthogonal, and grows with the condition number.
    """
    norms = np.sqrt(gram.diagonal()[:-1].clip(1e-300))
    before, across, after = (part / np.outer(norms, norms) for part in (gram[:-1, :-1], gram[:-1, 1:], gram[1:, 1:]))
    weights, vectors = np.linalg.eigh(before)
    kept = weights > noise**2 * weights[-1]
    basis = vectors[:, kept] / np.sqrt(weights[kept])
    factors, modes = np.linalg.eig(basis.T @ across @ basis)
    conditions, modes = np.linalg.norm(np.linalg.pinv(modes), axis=1), basis @ modes
    residuals = np.sqrt((np.einsum("im,ij,jm->m", modes.conj(), after, modes).real - np.abs(factors) ** 2).clip(0))
    # A mode made of noise has next to no share in the last snapshot.
    shares = np.linalg.lstsq(basis.T @ before @ modes, basis.T @ before[:, -1], rcond=None)[0]
    present = np.flatnonzero(np.abs(shares) >= min(30 * noise, 0.1) * np.abs(shares).max())
    order = present[np.argsort(-np.abs(factors[present]), kind="stable")]
    credible = residuals[order] <= max(3 * residuals[order].min(), 0.02)
    parts = modes * shares * norms[-1] / norms[:, None]
    return Modes(factors[order], residuals[order], (residuals * (conditions - 2 / 3))[order], credible, parts[:, order])


def tail_of(history: np.ndarray) -> Tail | None:
    """Return where a history (snapshots, values) is heading, or None if its later part does not tell."""
    length = max(1, 2 * len(history) // (3 * BLOCKS))
    if len(history) < BLOCKS * length:
        return None
    averaging = np.pad(np.eye(BLOCKS).repeat(length, axis=1), [(0, 0), (len(history) - BLOCKS * length, 0)]) / length
    means = averaging @ history
    whole, earlier = _summed_up(means), _summed_up(means[:-1])
    if whole is None or earlier is None:
        return None
    limit = whole.weights @ means
    if np.abs(limit - earlier.weights @ means[:-1]).max() > AGREEMENT * np.abs(limit - history[-1]).max():
        return None
    return Tail(whole.weights @ averaging, whole.rate / length)


def _summed_up(snapshots: np.ndarray) -> Tail | None:
    """The moves that each mode has still to make are a geometric series."""
    differences = np.diff(np.eye(len(snapshots)), axis=0)
    moves = differences @ snapshots
    if not np.abs(moves).max(axis=1).all():
        return None
    factors, *_, parts = modes_of(moves @ moves.T, NOISE)
    # The sum over an oscillation that hardly fades would be its mean, which the history may never approach.
    if not factors[0] or (np.abs(factors) >= np.exp(-DAMPED * np.abs(np.angle(factors)))).any():
        return None
    ahead = (parts @ (factors**2 / (1 - factors))).real @ differences[:-1]
    return Tail(np.eye(len(snapshots))[-1] + ahead, -math.log(abs(factors[0])))
