"""Log-derivatives Δ = ∂ log ρ(x)/∂A, by automatic differentiation or from the partial products."""

import torch
from torch import Tensor, nn

from torchmpo.errors import InputError
from torchmpo.estimators.sampling.chunks import cached_samples
from torchmpo.estimators.sampling.products import Products
from torchmpo.state.amplitudes import log_amplitudes
from torchmpo.state.wrapped import real_view


def log_derivatives(module: nn.Module, configurations: Tensor, *, chunk: int | None = None) -> Tensor:
    """Return ∂ module(x)/∂θ for each configuration, by `torch.func`: shape (batch, parameters).

    `module` maps (batch, N) to log-amplitudes (batch,), and may be your own. Its trainable parameters are
    flattened in order. For complex parameters the module must be holomorphic. `chunk` bounds the memory.

    >>> import torchmpo as tm
    >>> rho = tm.PeriodicMPO.product_state(tm.Ring(6), "+x", bond_dim=2)
    >>> log_derivatives(rho, torch.zeros(5, 6, dtype=torch.long)).shape
    torch.Size([5, 16])
    """
    real, imaginary = _gradients(module, configurations, chunk)
    columns = [each.conj() for each in real]  # for a complex input, grad is the conjugate derivative
    if imaginary:
        columns = [a if a.is_complex() else torch.complex(a, b) for a, b in zip(columns, imaginary, strict=True)]
    return torch.cat(columns, dim=1)


def real_derivatives(module: nn.Module, configurations: Tensor, chunk: int) -> Tensor:
    """Do the same by the real and the imaginary part of each complex parameter, so for any module."""
    parts = [
        torch.cat([real_view(each.resolve_conj()).flatten(1) for each in own], dim=1)
        for own in _gradients(module, configurations, chunk)
        if own
    ]
    return torch.complex(*parts) if len(parts) == 2 else parts[0]


def _gradients(module: nn.Module, configurations: Tensor, chunk: int | None) -> tuple[list[Tensor], list[Tensor]]:
    """Return those of the output's real part by each parameter, and those of its imaginary part if it has one."""
    parameters = {name: value.detach() for name, value in module.named_parameters() if value.requires_grad}
    if not parameters:
        raise InputError("The module has no trainable parameters to differentiate.")

    def parts(values: dict[str, Tensor], configuration: Tensor) -> Tensor:
        return torch.func.functional_call(module, values, (configuration[None],))[0]

    def gradients(imaginary: bool) -> list[Tensor]:
        # torch.func.grad takes real outputs only.
        gradient = torch.func.grad(lambda *given: parts(*given).imag if imaginary else parts(*given).real)
        by_name = torch.func.vmap(gradient, in_dims=(None, 0), chunk_size=chunk)(parameters, configurations)
        return [each.reshape(len(configurations), -1) for each in by_name.values()]

    return gradients(False), gradients(True) if parts(parameters, configurations[0]).is_complex() else []


class InFrame(nn.Module):
    """The amplitudes of bare tensors in a sampling basis, as a module for `log_derivatives`."""

    def __init__(self, tensors: Tensor, frame: Tensor) -> None:
        super().__init__()
        self.tensors, self.frame = nn.Parameter(tensors.clone()), frame

    def forward(self, configurations: Tensor) -> Tensor:
        return log_amplitudes(self.tensors, self.frame, configurations)


def cached_derivatives(products: Products, rights: Tensor, frame: Tensor, cell: int) -> Tensor:
    """Return Δ^s_ab = Σ_j frame[x_j, s] (R_{j+1} L_{j−1})_ba / ρ(x) (Supplementary Note 1 C): shape (n, P).

    The sum over the sites is the inner index of one matrix product for each sample.
    """
    sites, _, rank, bond = rights.shape

    def summed(states: Tensor, lefts: Tensor, rights: Tensor) -> Tensor:
        if rank > 1:  # the environments are small beside q copies of the rows
            environments = torch.bmm(lefts.flatten(0, 1).mT, rights.flatten(0, 1))
            first, second = frame[states], environments.view(*states.shape, -1)
        else:
            first, second = left_features(states, lefts, frame), rights[:, :, 0]
        first, second = (each.unflatten(0, (-1, cell)).permute(2, 1, 0, 3) for each in (first, second))
        return (first.mT @ second).flatten(1)

    part = cached_samples(rights.device, 4 * sites * bond * (rank * bond if rank > 1 else len(frame)))
    pieces = (each.split(part, dim=1) for each in (products.states, products.lefts[:-1], rights))
    return torch.cat([summed(*each) for each in zip(*pieces, strict=True)])


def left_features(states: Tensor, lefts: Tensor, frame: Tensor) -> Tensor:
    """Return frame[x_j, s] lefts[j, a] for single rows: (N, n, q χ)."""
    return (frame[states][..., None] * lefts).flatten(2)
