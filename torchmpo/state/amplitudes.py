"""The amplitudes tr Π A^x of a batch of configurations, in few and large operations that `torch.func` can map."""

import math

import torch
from torch import Tensor

from torchmpo.state.transfer import trace

BLOCK_ENTRIES = 2**24  # of the matrices that are picked at once


def computational_frame(tensors: Tensor) -> Tensor:
    """Return frame[x, s] = ⟨σ|B_s|σ′⟩ with x = d σ + σ′, in the precision and on the device of `tensors`.

    This is `hermitian_basis` in PyTorch alone, so that `forward` compiles as one graph.
    """
    unit = torch.eye(math.isqrt(tensors.shape[1]), dtype=tensors.dtype, device=tensors.device)
    low, high = torch.triu_indices(len(unit), len(unit), 1, device=unit.device)
    moves, below = unit[low, :, None] * unit[high, None], torch.ones_like(unit).tril(-1)
    pairs = torch.stack([moves + moves.mT, 1j * (moves.mT - moves)], 1).flatten(0, 1)
    basis = torch.cat([unit[None], pairs, torch.diag_embed(below - unit * below.sum(1))[1:]]).flatten(1)
    return (basis / basis.abs().square().sum(1, keepdim=True).sqrt()).T


def log_amplitudes(tensors: Tensor, frame: Tensor, configurations: Tensor) -> Tensor:
    """Return log tr Π_i Σ_s frame[x_i, s] A_i^s; for a real frame, the logarithm of its absolute value."""
    matrices, states = torch.einsum("xs,isab->ixab", frame, tensors.to(frame.dtype)), configurations.long()
    cell, size, bond, _ = matrices.shape
    log_scale: Tensor | float = 0.0
    # Where the cell repeats often, a table of all products of two cells costs less than the products that it saves.
    if cell == 1 and states.shape[-1] % 2 == 0 and states.shape[-1] > 4 * size**2:
        matrices = torch.einsum("xab,ybc->xyac", matrices[0], matrices[0]).reshape(1, size**2, bond, bond)
        states = states[..., 0::2] * size + states[..., 1::2]
    length = cell * max(1, BLOCK_ENTRIES // (cell * bond**2 * max(1, states[..., 0].numel())))
    blocks: list[Tensor] = []
    for part in states.split(length, dim=-1):
        # Picking by a product with one-hot rows has a product for its gradient, where indexing has a slow scatter.
        picks = part.unflatten(-1, (-1, cell))[..., None] == torch.arange(matrices.shape[1], device=part.device)
        product, logs = _product(
            torch.einsum("...rix,ixab->...riab", picks.to(matrices.dtype), matrices).flatten(-4, -3)
        )
        blocks, log_scale = [*blocks, product], log_scale + logs
    product, logs = _product(torch.stack(blocks, dim=-3))
    amplitudes = trace(product)
    return (amplitudes if frame.is_complex() else amplitudes.abs()).log() + log_scale + logs


def product_means(tensors: Tensor, vectors: Tensor) -> Tensor:
    """Return tr(Π op ρ)/tr ρ, with a graph. `vectors` (products, N, q) has tr(B_s op) along the tensors' path."""
    unit = torch.zeros_like(vectors[:1])
    unit[..., 0] = vectors.shape[2] ** 0.25
    cells = torch.cat([unit, vectors]).unflatten(1, (-1, len(tensors)))
    products, logs = _product(torch.einsum("kris,isab->kriab", cells, tensors.to(vectors.dtype)).flatten(1, 2))
    logs = torch.as_tensor(logs, device=tensors.device).expand(len(cells))
    return (trace(products) * (logs - logs[0]).exp())[1:] / trace(products[0])


def _product(matrices: Tensor) -> tuple[Tensor, Tensor | float]:
    """Multiply (…, n, χ, χ) along n, neighbours first, in log₂ n rounds. Returns the product and its scale's log."""
    log_scale: Tensor | float = 0.0
    leftovers, rounds = [], 0
    while matrices.shape[-3] > 1:
        if matrices.shape[-3] % 2:
            matrices, last = matrices.split([matrices.shape[-3] - 1, 1], dim=-3)
            leftovers.append(last)
        first, second = matrices.unflatten(-3, (-1, 2)).unbind(-3)
        matrices, rounds = first @ second, rounds + 1
        if rounds % 2 == 0:
            matrices, log_scale = _scaled(matrices, log_scale)
    for last in reversed(leftovers):
        matrices, log_scale = _scaled(matrices @ last, log_scale)
    return matrices.squeeze(-3), log_scale


def _scaled(matrices: Tensor, log_scale: Tensor | float) -> tuple[Tensor, Tensor]:
    """The scale cancels between the two results, so it needs no gradient."""
    sizes = matrices.detach().abs().amax(dim=(-2, -1), keepdim=True)
    sizes = sizes.clamp_min(torch.finfo(sizes.dtype).tiny)
    return matrices / sizes, log_scale + sizes.log().sum(dim=(-3, -2, -1))
