"""L along a chain whose sites have several dimensions, in the frames of `state.frames`.

A frame is held by its numbers: the weight g, and then its first column c. It is [[1, 0], [c, g]].
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchmpo.model.legs import DENSE_LEVELS
from torchmpo.splitting.engine import Framed, SweepStepper
from torchmpo.splitting.local import Array
from torchmpo.splitting.operator import ChainOperator
from torchmpo.splitting.sweep import CanonicalTrain


class MixedOperator(ChainOperator):
    """It takes `MixedTerms`, and frames as rows (N, largest size). A large site is sparse until a sweep needs it."""

    def _frame(self, frames: np.ndarray) -> None:
        self._pairs = [
            (frame_matrix(row, size), frame_matrix(inverse, size))
            for row, inverse, size in zip(frames, inverse_frames(frames), self.sizes, strict=True)
        ]
        self._framed_onsite = [
            [a @ each @ b for each in own] for own, (a, b) in zip(self._onsite.T, self._pairs, strict=True)
        ]
        self._legs = {}

    def _summed_onsite(self, values: np.ndarray) -> Array:
        sums = ([value * each for value, each in zip(values, own, strict=True)] for own in self._framed_onsite)
        return [
            self._dense([sum(own[1:], own[0])] if own else [0], size)[0]
            for own, size in zip(sums, self.sizes, strict=True)
        ]

    def _legs_between(self, index: int, begin: int, end: int) -> Array:
        if (index, begin, end) not in self._legs:
            frame, inverse = self._pairs[index]
            framed = [frame @ each @ inverse for each in self._plain_legs[begin:end]]
            self._legs[index, begin, end] = self._dense(framed, self.sizes[index])
        return self._legs[index, begin, end]

    def _stacked(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0, dtype=object), *parts])

    def _dense(self, matrices: list[Any], size: int) -> Array:
        """Only the entries are written, so that most pages of a large site's matrices never take any memory."""
        result = self._arrays.zeros(len(matrices), size, size)
        target = np.asarray(result)
        for index, each in enumerate(matrices):
            if sparse.issparse(each):
                entries = each.tocoo()
                target[index, entries.row, entries.col] = entries.data
            else:
                target[index] = each
        return result


class MixedStepper(SweepStepper):
    """The sweeps with such frames. A subclass sets the `weights` of the places."""

    operator_type = MixedOperator
    weights: np.ndarray

    def plain_frames(self) -> np.ndarray:
        return np.tile(np.eye(1, max(self.operator.sizes)), (self.operator.sites, 1))

    def frames_at(self, means: np.ndarray, centring: float) -> np.ndarray:
        return self.weights[:, None] * np.column_stack([np.ones(len(means)), -centring * means[:, 1:]])

    def reframe(self, train: CanonicalTrain, values: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
        train.tensors = framed(new, framed(inverse_frames(old), train.tensors))
        train.rebuild(values, None)

    def unpadded(self, carry: Framed) -> list[Tensor]:
        return list(map(torch.from_numpy, framed(inverse_frames(carry.frames), carry.train.in_site_order())))


def frame_matrix(numbers: np.ndarray, size: int) -> Any:
    """Return the matrix of a frame, sparse if it is large."""
    if size <= DENSE_LEVELS**2:
        matrix = numbers[0] * np.eye(size)
        matrix[:, 0] = [1, *numbers[1:size]]
        return matrix
    column = sparse.csr_array(np.append(1 - numbers[0], numbers[1:size])[:, None])
    return sparse.csr_array(numbers[0] * sparse.eye_array(size) + column @ sparse.eye_array(1, size))


def inverse_frames(frames: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(frames)), -frames[:, 1:]]) / frames[:, :1]


def framed(frames: np.ndarray, tensors: list[Any]) -> list[np.ndarray]:
    """Return each tensor (q, left, right) times its frame, in double precision."""
    results = []
    for numbers, tensor in zip(frames, map(np.asarray, tensors), strict=True):
        results.append(numbers[0] * tensor + numbers[: len(tensor), None, None] * tensor[0])
        results[-1][0] = tensor[0]
    return results
