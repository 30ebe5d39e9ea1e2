"""The Hilbert-Schmidt norm of a chain of tensors."""

import math
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs
from torch import Tensor

from torchmpo.state.transfer import chain_product, identity, rescaled, tall, trace, transfer_matrix, trimmed


def log_norm(tensors: Tensor, sites: int) -> float:
    """Return log ⟨ρ|ρ⟩ / N. The cost is χ³, except on short rings."""
    return float(_log_norm(tensors, sites))


def _log_norm(tensors: Tensor, sites: int) -> Any:
    cells = sites // len(tensors)
    if cells == 1:
        return _open_chain(trimmed(tensors)) / sites
    if tensors.shape[-1] > 12 and sites >= 32 and (value := _long_ring(tensors, cells)) is not None:
        return value / sites
    product, log_scale = chain_product(transfer_matrix(tensors, tensors), cells)
    return (trace(product).log() + log_scale) / sites


def unit_norm(tensors: Tensor, sites: int, slack: float = 0.0) -> Tensor:
    """Return the tensors scaled to ⟨ρ|ρ⟩ = 1; the very same ones if they are within `slack` of that, per site."""
    value = _log_norm(tensors, sites)
    return tensors if slack and abs(value) < slack else tensors * math.e ** (-value / 2)


def region_log_norm(blocks: list[Tensor]) -> float:
    """Return log Σ_s (tr Π blocks^s)² for tensors (·, left bond, right bond). The closing bond counts twice."""
    closing = blocks[0].shape[1]
    unit = identity(closing, blocks[0])
    environment, log_scale = torch.einsum("ka,lb->klab", unit, unit).flatten(0, 1), 0.0
    for block in blocks:
        halves = (environment @ tall(block).reshape(block.shape[1], -1)).view(len(environment), -1, block.shape[2])
        environment = tall(block).T @ halves
        largest = float(environment.abs().max())
        environment, log_scale = environment / largest, log_scale + math.log(largest)
    return math.log(float(environment.flatten(1).trace())) + log_scale


def _open_chain(tensors: Tensor) -> Tensor:
    _, size, bond, _ = tensors.shape
    environment, log_scale = identity(bond, tensors), tensors.new_zeros(())
    for site, stacked in enumerate(tall(tensors).contiguous()):
        environment = stacked.T @ (environment @ stacked.view(bond, size * bond)).view(-1, bond)
        if site % 8 == 7:
            environment, logs = rescaled(environment)
            log_scale = log_scale + logs
    return environment[0, 0].log() + log_scale


def _long_ring(tensors: Tensor, cells: int) -> float | None:
    """Return log tr E^cells from the few eigenvalues of E that matter, at a cost of χ³; None if too many do."""
    matrices, bond = tensors.cpu(), tensors.shape[-1]

    def multiply(vector: np.ndarray) -> np.ndarray:
        environment = torch.from_numpy(vector).view(bond, bond)
        for site in matrices:
            environment = (site.mT @ environment @ site).sum(0)
        return environment.numpy().ravel()

    transfer = LinearOperator((bond**2, bond**2), multiply, dtype=float)
    start = np.eye(bond).ravel() + 0.1 * np.sin(np.arange(bond**2) ** 2.0)
    for count in (2, 8, 32):
        try:
            values = eigs(transfer, count, v0=start, tol=1e-9, maxiter=100, return_eigenvectors=False)
        except ArpackNoConvergence:
            continue
        largest = np.abs(values).max()
        powers = (values / largest) ** cells
        if np.abs(powers).min() < 1e-7:
            return math.log(powers.sum().real) + cells * math.log(largest)
    return None
