"""Hand tensors to the compiled loops, and their results back."""

import numpy as np
import torch
from torch import Tensor

from torchmpo.estimators.sampling.kernels import loops
from torchmpo.estimators.sampling.kernels.simd import LANES
from torchmpo.estimators.sampling.local import LocalEstimator
from torchmpo.estimators.sampling.products import Amplitudes


def sweep(amplitudes: Amplitudes, states: Tensor, uniforms: Tensor, proposal: str) -> Tensor:
    """Do what `sampler.sweep` does."""
    forward, backward = _both_ways(amplitudes.matrices)
    samples = states.T.contiguous()
    work = _zeros(amplitudes.sites + 4, amplitudes.rank, forward.shape[-1])
    arguments = samples.numpy(), uniforms.T.contiguous().numpy(), proposal == "heat-bath", work
    accepted = loops.sweep(forward, backward, _memory(amplitudes), *arguments)
    states.copy_(samples.T)
    return torch.tensor(accepted, device="cpu")


def evaluate(local: LocalEstimator, frame: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return Δ (n, P) and the local estimator (n,) of configurations (N, n), on a ring without strings."""
    amplitudes, (sites, count), channels = local.amplitudes, states.shape, local.acted.shape[1]
    forward, backward = _both_ways(amplitudes.matrices)
    bond, width = forward.shape[-2:]
    weights = local.weights if local.window else frame.new_zeros(sites, 0, channels, channels)
    scratch = (
        _zeros(2, sites + 1, amplitudes.rank, width),
        _zeros(sites),
        _zeros(2, weights.shape[1] + 2, channels, amplitudes.rank, width),
    )
    results = _zeros(count), _zeros(count, sites, channels), _zeros(count, *forward.shape)
    loops.evaluate(
        (forward, backward),
        _both_ways(local.acted.transpose(1, 2)),
        weights.permute(0, 3, 1, 2).flatten(2).contiguous().numpy(),
        local.window,
        _memory(amplitudes),
        states.T.contiguous().numpy(),
        scratch,
        results,
    )
    values, ratios, derivatives = map(torch.from_numpy, results)
    derivatives = (frame.T @ derivatives.flatten(3)).unflatten(3, (bond, width))[..., :bond]
    return derivatives.reshape(count, -1), values + local.convolved(ratios)


def _memory(amplitudes: Amplitudes) -> int:
    return -1 if amplitudes.memory is None else amplitudes.memory


def _zeros(*shape: int) -> np.ndarray:
    """Return zeros that start on a cache line, as PyTorch's do and NumPy's may not."""
    return torch.zeros(shape, dtype=torch.float64, device="cpu").numpy()


def _both_ways(matrices: Tensor) -> np.ndarray:
    padding = (0, -matrices.shape[-1] % LANES)
    return torch.nn.functional.pad(torch.stack([matrices, matrices.mT]), padding).contiguous().numpy()
