"""The canonical gauge and f of a long, uniform ring with small bonds, in NumPy.

At these sizes the time is all in the number of calls. So this takes the formulas of `canonical` on the whole transfer
matrix E, where a step along the ring is one product and a sum over it one solve.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from torchmpo.estimators.contraction.canonical import NEGLIGIBLE
from torchmpo.estimators.systems import Motion, Regularisation
from torchmpo.model.generator import Generator
from torchmpo.state.gauge import Canonical

LARGEST_BOND = 12  # beyond it, the χ⁶ of E outweighs the calls
SQUARED_BOND = 10  # up to here E is squared before it is iterated
MOST_POWERS = 1000


def applies(tensors: Tensor, generator: Generator) -> bool:
    """Say whether this module serves the problem."""
    is_uniform_ring = generator.cell == 1 and not generator.is_open
    return is_uniform_ring and tensors.is_cpu and tensors.shape[-1] <= LARGEST_BOND and not generator.strings


def uniform_gauge(tensors: Tensor, sites: int) -> Canonical:
    """Return what `canonical` does."""
    tensor, bond = tensors.detach().numpy()[0], tensors.shape[-1]
    transfer = _transfer(tensor)
    left, right = _fixed_points(transfer, bond)
    scale = float(np.sqrt(left @ transfer @ right / (left @ right)))
    lower, failed = lapack.dpotrf(left.reshape(bond, bond) + 1e-14 * np.eye(bond), lower=True)
    if failed or not 0 < scale < np.inf:
        raise torch.linalg.LinAlgError("The ring has no canonical form.")
    weights, rotation, _ = lapack.dsyevd(-lower.T @ right.reshape(bond, bond) @ lower)
    weights = np.maximum(-weights, 0)
    forward, backward = (lower @ rotation).T, lapack.dtrtrs(lower, rotation, lower=True, trans=1)[0]
    parts = forward @ tensor @ backward / scale, weights / weights.sum(), forward, backward
    gauged, weights, forward, backward = (torch.from_numpy(each[None]) for each in parts)
    return Canonical(gauged, weights, sites, forward, backward, scale)


@dataclass(frozen=True, eq=False)
class UniformSystem:
    """`force` is f in the canonical gauge, before its part along the tensor is taken out: (q, χ, χ)."""

    point: "Point"
    force: np.ndarray
    mean_value: float

    def solve(self, regularisation: Regularisation) -> Motion:
        point = self.point
        velocity = self._across(self.force) / (point.weights + regularisation.shift)
        original = point.backward @ velocity @ (point.forward * point.scale)
        return Motion(torch.from_numpy(original[None]), self.mean_value, self._length(velocity))

    def norm(self, change: Tensor) -> float:
        point = self.point
        return self._length(self._across(point.forward @ change.numpy()[0] @ point.backward / point.scale))

    def _across(self, tensor: np.ndarray) -> np.ndarray:
        return tensor - self.point.tensor @ _overlap(self.point.tensor, tensor)

    def _length(self, tensor: np.ndarray) -> float:
        return float(np.vdot(tensor, tensor * self.point.weights)) ** 0.5


class Point(NamedTuple):
    """The one site of a `Canonical`."""

    tensor: np.ndarray
    weights: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    scale: float


def uniform_system(gauge: Canonical, generator: Generator) -> UniformSystem:
    """Return what `canonical_system` does."""
    parts = gauge.tensors, gauge.weights, gauge.forward, gauge.backward
    point = Point._make([*(each.numpy()[0] for each in parts), gauge.scale])
    tensor, weights, bond = point.tensor, point.weights, len(point.weights)
    flat, transfer, onsite = tensor.reshape(len(tensor), -1), _transfer(tensor), generator.onsite.numpy()[0]
    closing, across, constant = 0 * tensor, 0 * tensor, 0.0
    if generator.remaining:
        channels, couplings = generator.channels.numpy(), generator.couplings.numpy()[0]
        means = channels.reshape(len(channels), -1) @ (flat @ (tensor * weights).reshape(flat.shape).T).ravel()
        total = couplings.sum(0)
        onsite, constant = onsite + (channels.T @ ((total + total.T) @ means)).T, -means @ total @ means
        acted = (channels @ flat - means[:, None, None] * flat).reshape(-1, *tensor.shape)
        closing, across = _pairs(point, transfer, acted, couplings, generator.remaining)
    closing = closing + (onsite @ flat).reshape(tensor.shape)

    unit, completed = np.eye(bond), _overlap(tensor, closing)
    value = completed.diagonal() @ weights
    # The fixed point of E is taken out, which the sources do not feed, so that 1 − E can be inverted.
    matrix = np.outer(unit * weights, unit) - transfer
    matrix.flat[:: bond**2 + 1] += 1
    behind = lapack.dgesv(matrix.T, (completed - value * unit).ravel(), overwrite_a=True)[2].reshape(bond, bond)
    return UniformSystem(point, (closing + behind @ tensor) * weights + across, float(value + constant))


def _pairs(
    point: Point, transfer: np.ndarray, acted: np.ndarray, couplings: np.ndarray, remaining: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the connected pair terms that end on the site, and those that start on it or pass it."""
    tensor, count, bond = point.tensor, len(acted), len(point.weights)
    lefts = [_overlap(tensor, acted).reshape(count, -1)]
    rights = [((acted * point.weights) @ tensor.swapaxes(1, 2)).sum(1).reshape(count, -1)]
    for depth, coupling in enumerate(remaining[1:], 1):
        if depth % 4 == 3 and not coupling * max(np.abs(lefts[-1]).max(), np.abs(rights[-1]).max()) > NEGLIGIBLE:
            break
        lefts.append(lefts[-1] @ transfer)
        rights.append(rights[-1] @ transfer.T)
    depth, left, right = len(lefts), np.concatenate(lefts), np.concatenate(rights)
    padded = np.zeros((2 * depth + 1, count, count))
    padded[1 : 1 + len(couplings)] = couplings[: 2 * depth]
    hankel = padded[_sums(depth + 1)].swapaxes(1, 2).reshape((depth + 1) * count, -1)
    arriving = (hankel[count:, :count].T @ left).reshape(count, 1, bond, bond)
    partners = hankel[:, count:] @ right
    starting = (acted @ partners[:count].reshape(count, 1, bond, bond)).sum(0)
    passing = np.tensordot(tensor, (left.T @ partners[count:]).reshape((bond,) * 4), ([1, 2], [1, 2]))
    return (arriving @ acted).sum(0), starting + passing


def _fixed_points(transfer: np.ndarray, bond: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the dominant left and right vector of E, each with a largest entry of 1."""
    left, right = np.eye(bond).ravel(), np.diag(0.1 ** np.arange(bond).clip(0, 12)).ravel()
    squarings = 3 if bond <= SQUARED_BOND else 1
    for _ in range(squarings):
        transfer = transfer @ transfer
        transfer /= np.abs(transfer).max()
    for _ in range(MOST_POWERS // 16):
        before = left, right
        for _ in range(16 >> squarings):
            left, right = left @ transfer, transfer @ right
        left, right = left / left.max(), right / right.max()
        if not max(np.abs(left - before[0]).max(), np.abs(right - before[1]).max()) > 1e-12:
            break
    return left, right


def _transfer(tensor: np.ndarray) -> np.ndarray:
    flat, bond = tensor.reshape(len(tensor), -1), tensor.shape[-1]
    return (flat.T @ flat).reshape((bond,) * 4).swapaxes(1, 2).reshape(bond**2, -1)


def _overlap(bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Return Σ_s bra^sᵀ ket^s. The ket may have a leading axis."""
    bond = bra.shape[-1]
    return bra.reshape(-1, bond).T @ ket.reshape(*ket.shape[:-3], -1, bond)


@functools.cache
def _sums(count: int) -> np.ndarray:
    return np.add.outer(np.arange(count), np.arange(count))
