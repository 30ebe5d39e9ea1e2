"""S and f on a ring of any length, from the powers of the transfer matrix E = Σ_s A^s ⊗ A^s. The cost is N D χ⁶."""

import torch
from torch import Tensor

from torchmpo.estimators.systems import DenseSystem
from torchmpo.model.generator import Generator
from torchmpo.state.transfer import apply_onsite, trace, transfer_matrix

CHUNK_ENTRIES = 2**21


def ring_system(tensors: Tensor, generator: Generator) -> DenseSystem:
    """Contract S and f exactly. f is the gradient of ⟨ρ|L|ρ⟩ with respect to the bra."""
    sites, cell = generator.sites, generator.cell
    with torch.inference_mode(False), torch.enable_grad():
        bra = tensors.clone().requires_grad_()
        transfer = transfer_matrix(bra, tensors)
        powers = [torch.eye(transfer.shape[-1]).to(transfer).expand_as(transfer), transfer]
        for length in range(1, sites - 1):
            powers.append(powers[-1] @ transfer.roll(-length, 0))
        stacked = torch.stack(powers)  # [length, i]: the product of `length` sites from site i
        value = _pairs(bra, tensors, stacked, generator) + _strings(bra, tensors, stacked, generator)
        gradient = torch.autograd.grad(value, bra)[0] if value.requires_grad else torch.zeros_like(bra)
    stacked = stacked.detach()
    norm = (transfer[0].detach() * stacked[-1, 1 % cell].T).sum() * cell
    metric = _metric(tensors, stacked).div_(norm)
    # The holes of either copy, filled with the tensors themselves, give N times ρ.
    mean_derivative = metric @ tensors.flatten() / sites
    mean_value = float(value.detach() / norm)
    metric.addr_(mean_derivative, mean_derivative, alpha=-sites)
    force = gradient.flatten() / norm - sites * mean_value * mean_derivative
    return DenseSystem(tensors, metric, force, apply_onsite(generator.onsite, tensors), mean_derivative, mean_value)


def _pairs(bra: Tensor, ket: Tensor, powers: Tensor, generator: Generator) -> Tensor:
    """Return Σ J tr(E_l E^{r−1} E_m E^{N−r−1}) over the pairs that start in one cell."""
    cell = generator.cell
    first, gap = generator.couplings.flatten(2).any(dim=2).nonzero(as_tuple=True)
    if not len(first):
        return ket.new_zeros(())
    second = (first + gap + 1) % cell
    acted = transfer_matrix(bra[:, None], apply_onsite(generator.channels, ket[:, None]))  # (D, channels, χ², χ²)
    count, size = acted.shape[1:3]
    mixed = generator.couplings[first, gap] @ acted.flatten(2)[second]
    inner = acted.flatten(1, 2)[first] @ powers[gap, (first + 1) % cell]
    outer = mixed.view(-1, count * size, size) @ powers[generator.sites - gap - 2, (second + 1) % cell]
    return (inner.view(-1, size, size) * outer.view(-1, size, size).mT).sum()


def _strings(bra: Tensor, ket: Tensor, powers: Tensor, generator: Generator) -> Tensor:
    value = ket.new_zeros(())
    for string in generator.strings:
        product = None
        for position, (offset, end) in enumerate(
            zip(string.offsets, [*string.offsets[1:], generator.sites], strict=True)
        ):
            acted = apply_onsite(string.factors[:, position], ket.roll(-offset, 0)[:, None])
            block = transfer_matrix(bra.roll(-offset, 0)[:, None], acted)
            if end > offset + 1:
                block = block @ powers[end - offset - 1].roll(-offset - 1, 0)[:, None]
            product = block if product is None else product @ block
        assert product is not None
        value = value + string.weights @ trace(product).sum(1)
    return value


def _metric(tensors: Tensor, powers: Tensor) -> Tensor:
    """Return Σ ⟨∂ρ|∂ρ⟩ over the bra's holes in one cell and the ket's holes everywhere: (P, P).

    Distances beyond half the ring are the transpose of those below, so each is contracted once.
    """
    cell, size, bond, _ = tensors.shape
    sites = len(powers)
    powers = powers.view(sites, cell, bond, bond, bond, bond)
    half = tensors.new_zeros(cell, size, bond, bond, cell, size, bond, bond)
    chunk = max(1, CHUNK_ENTRIES // (size * bond**4))
    for first in range(cell):
        same_site = powers[sites - 1, (first + 1) % cell].permute(2, 0, 3, 1) / 2
        half[first, :, :, :, first].diagonal(dim1=0, dim2=3).add_(same_site[..., None])
        for second in range(cell):
            distances = range((second - first - 1) % cell + 1, sites // 2 + 1, cell)
            block = tensors.new_zeros(size * bond**2, size * bond**2)
            for begin in range(0, len(distances), chunk):
                chosen = distances[begin : begin + chunk]
                inner = powers[[r - 1 for r in chosen], (first + 1) % cell]
                outer = powers[[sites - r - 1 for r in chosen], (second + 1) % cell]
                if 2 * chosen[-1] == sites:
                    inner[-1] /= 2
                # Rows: the open legs (s, bra, ket) of each arc. Columns: the two bonds on which the arcs meet.
                inner = tensors[first].flatten(0, 1) @ inner.permute(2, 1, 4, 0, 3).reshape(bond, -1)
                inner = inner.view(size, bond, bond**2, -1).transpose(1, 2).reshape(size * bond**2, -1)
                outer = tensors[second].flatten(0, 1) @ outer.permute(1, 3, 2, 4, 0).reshape(bond, -1)
                outer = outer.view(size, bond, bond**2, -1).permute(0, 2, 3, 1).reshape(size * bond**2, -1)
                block.addmm_(inner, outer.T)
            half[first, :, :, :, second] += block.view(size, bond, bond, size, bond, bond).permute(0, 4, 1, 3, 2, 5)
    flat = half.view(tensors.numel(), -1)
    return flat + flat.T
