"""The sampled equations of motion of a ring: S and f as one covariance matrix."""

import math

import torch
from torch import Tensor

from torchmpo.estimators.sampling import kernels
from torchmpo.estimators.sampling.batch import Batch
from torchmpo.estimators.sampling.chunks import cached_samples
from torchmpo.estimators.sampling.derivatives import InFrame, cached_derivatives, log_derivatives
from torchmpo.estimators.systems import DenseSystem
from torchmpo.machine.groups import Group
from torchmpo.model.generator import Generator
from torchmpo.state.transfer import apply_onsite


def dense_fit(batch: Batch, tensors: Tensor, generator: Generator, group: Group) -> DenseSystem:
    """Sum the outer products of (Δ, L_loc, 1) over the samples, chunk by chunk and then over the processes."""
    (local, basis), sites = batch.local_estimator(tensors, generator), generator.sites
    automatic = batch.options.derivatives == "torch.func"
    compiled = local.amplitudes.compiled and not generator.strings and not automatic

    def evaluate(states: Tensor) -> tuple[Tensor, Tensor]:
        if compiled:
            return kernels.load().evaluate(local, basis, states)
        products, rights, values = local.evaluate(states)
        if automatic:
            module, chunk = (
                InFrame(tensors.to(basis.real.dtype), basis),
                cached_samples(tensors.device, sites * bond**2),
            )
            return log_derivatives(module, states.T, chunk=chunk), values
        return cached_derivatives(products, rights, basis, generator.cell), values

    def moments(states: Tensor, importance: Tensor) -> Tensor:
        derivatives, values = evaluate(states)
        rows = torch.cat([derivatives, values[:, None], torch.ones_like(values[:, None])], dim=1)
        rows = rows * importance.sqrt()[:, None]
        return _gram(torch.cat([rows.real, rows.imag]) if rows.is_complex() else rows)

    bond, rank = tensors.shape[2], local.amplitudes.rank
    copies = 10 * len(generator.channels) / (rank * bond) if compiled else local.copies
    total = tensors.new_zeros(tensors.numel() + 2, tensors.numel() + 2)
    for chunk in batch.map(moments, local.amplitudes, copies):
        total += chunk
    total = group.sum(total)
    means = total[-1, :-1]
    covariance = torch.addr(total[:-1, :-1], means, means, alpha=-1).div_(sites)
    return DenseSystem(
        tensors,
        metric=covariance[:-1, :-1],
        interaction_force=covariance[-1, :-1],
        onsite_velocity=apply_onsite(generator.onsite, tensors),
        mean_derivative=means[:-1] / sites,
        mean_value=means[-1] / sites,
        variance=covariance[-1, -1],
        samples=batch.samples,
    )


def _gram(rows: Tensor) -> Tensor:
    """Return rowsᵀ rows, computing the blocks on one side of the diagonal only."""
    size = rows.shape[1]
    width = math.ceil(size / max(1, size // 256))
    result = rows.new_empty(size, size)
    for begin in range(0, size, width):
        block = rows[:, begin : begin + width].T @ rows[:, begin:]
        result[begin:, begin : begin + width], result[begin : begin + width, begin:] = block.T, block
    return result
