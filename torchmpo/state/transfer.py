"""Products along the chain. One layer gives traces; two layers, a bra and a ket, give overlaps.

Index letters, here and in every einsum of the package: n sample, i site, r distance, l m channel, s t x local
state, k product of a string or row of a partial product, and a b c e f h bond. Bond i lies to the left of site i.
"""

import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model.lattice import is_open

LARGEST_POWER = 16


def identity(size: int, like: Tensor) -> Tensor:
    """Return the unit matrix, with the type and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def times_left(environment: Tensor, ket: Tensor) -> Tensor:
    """Return X A^s as one tall matrix. Shapes: X (D, m, χ, χ); A (D, q, χ, χ); result (D, m, χq, χ)."""
    cell, size, bond, _ = ket.shape
    wide = ket.transpose(1, 2).reshape(cell, bond, size * bond)
    return (environment.flatten(1, 2) @ wide).view(cell, environment.shape[1], bond * size, bond)


def tall(tensors: Tensor) -> Tensor:
    """Stack the matrices A^s, with the left bond running slowest: (..., q, χ, χ) to (..., χq, χ)."""
    return tensors.transpose(-3, -2).flatten(-3, -2)


def from_tall(matrices: Tensor) -> Tensor:
    """Undo `tall`."""
    return matrices.unflatten(-2, (matrices.shape[-1], -1)).transpose(-3, -2)


def mirrored(tensors: Tensor) -> Tensor:
    """Return the tensors of the chain read from right to left."""
    return tensors.flip(0).mT


def apply_onsite(superoperators: Tensor, tensors: Tensor) -> Tensor:
    """Return Σ_t O_st A^t. Shapes: O (..., q, q); A (..., q, χ, χ), with the leading axes broadcast."""
    return (superoperators @ tensors.flatten(-2)).unflatten(-1, tensors.shape[-2:])


def transfer_matrix(bra: Tensor, ket: Tensor) -> Tensor:
    """Return E = Σ_s bra^s ⊗ ket^s. Shapes: (..., q, χ, χ) to (..., χ², χ²)."""
    return torch.einsum("...sab,...sce->...acbe", bra, ket).flatten(-4, -3).flatten(-2)


def chain_product(matrices: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor]:
    """Return (M_0 M_1 …)^repeats as a matrix of order one and the logarithm of the factor taken out.

    Shapes: matrices (count, ..., χ, χ); results (..., χ, χ) and (...). The cost grows as log(repeats).
    """
    unit = identity(matrices.shape[-1], matrices).expand(matrices.shape[1:])
    log_scale = torch.zeros(matrices.shape[1:-2], dtype=matrices.real.dtype, device=matrices.device)
    base = matrices if len(matrices) else unit[None]
    while len(base) > 1:
        paired, logs = rescaled(base[:-1:2] @ base[1::2])
        base, log_scale = torch.cat([paired, base[2 * len(paired) :]]), log_scale + logs.sum(0)
    base = base[0]
    if repeats <= 1:
        return (base, log_scale) if repeats else (unit, 0 * log_scale)
    base, logs = rescaled(base)
    return _power(base, log_scale + logs, repeats)


def _power(base: Tensor, log_scale: Tensor, repeats: int) -> tuple[Tensor, Tensor]:
    """A small power of a matrix of order one stays within range, and takes a single call."""
    rounds, rest = divmod(repeats, LARGEST_POWER)
    result, total = torch.linalg.matrix_power(base, rest), rest * log_scale
    if rounds:
        root, logs = _power(base, log_scale, rounds) if rounds > 1 else (base, log_scale)
        result, total = result @ torch.linalg.matrix_power(root, LARGEST_POWER), total + LARGEST_POWER * logs
    result, logs = rescaled(result)
    return result, total + logs


def rescaled(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return each matrix divided by its largest entry, and that entry's logarithm. A zero matrix stays zero."""
    largest = matrices.detach().abs().amax(dim=(-2, -1)).clamp_min(torch.finfo(matrices.dtype).tiny)
    return matrices / largest[..., None, None], largest.log()


def trace(matrices: Tensor) -> Tensor:
    """Return the traces of a batch of matrices."""
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def log_trace(tensors: Tensor, sites: int) -> Tensor:
    """Return log(tr ρ)/N."""
    product, log_scale = chain_product(tensors[:, 0] * tensors.shape[1] ** 0.25, sites // len(tensors))
    return (trace(product).log() + log_scale) / sites


def unit_trace(tensors: Tensor, sites: int) -> Tensor:
    """Return the tensors scaled to tr ρ = 1."""
    if not (logarithm := log_trace(tensors, sites)).isfinite():
        raise InputError("The state's trace must be positive and finite.")
    return tensors / logarithm.exp()


def bond_limits(shape: torch.Size | tuple[int, ...], sites: int) -> list[int]:
    """Return the size of each bond of the cell: χ on a ring, and no more than the nearer end can fill if D = N."""
    cell, size, bond, _ = shape
    if not is_open(cell, sites):
        return [bond] * cell
    return [min(bond, size ** min(site, sites - site, bond)) for site in range(cell)]


def bond_masks(sizes: list[int], like: Tensor) -> Tensor:
    """Return 1 for the bond states in use and 0 for the rest: (D, χ)."""
    return (torch.arange(like.shape[-1], device=like.device) < like.new_tensor(sizes)[:, None]).to(like.dtype)


def free_parameters(tensors: Tensor, sites: int) -> int:
    """Return the number of parameters that are not gauge."""
    sizes = bond_limits(tensors.shape, sites)
    return sum(
        right * (tensors.shape[1] * left - right) for left, right in zip(sizes, sizes[1:] + sizes[:1], strict=True)
    )


def bonds_in_use(tensors: Tensor) -> list[int]:
    """Return, for each bond, how many of its first states the tensors on either side touch."""
    touched = tensors.ne(0).any(dim=1)
    touched = touched.any(dim=2) | touched.any(dim=1).roll(1, 0)
    return (touched * torch.arange(1, tensors.shape[-1] + 1, device=tensors.device)).amax(dim=1).tolist()


def trimmed(tensors: Tensor) -> Tensor:
    """Return the tensors without the padding that no bond uses."""
    size = max(1, *bonds_in_use(tensors))
    return tensors[..., :size, :size]


def boundary_vectors(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the products of an open chain's matrices from the left and from the right, and a scale for each matrix.

    The products are those of the matrices divided by their scales, and have the overlap 1 on every bond.
    The scales multiply to the trace.
    Shapes: matrices (N, …, χ, χ); lefts, rights (N + 1, …, χ); scales (N, …).
    """
    both, bond = torch.stack([matrices, matrices.flip(0).mT], dim=1), matrices.shape[-1]
    rows = [identity(bond, matrices)[:1].expand(both[0].numel() // bond**2, 1, -1)]
    for site, pair in enumerate(both.flatten(1, -3)):
        rows.append(torch.bmm(rows[-1], pair))
        if site % 8 == 7:
            rows[-1] = rescaled(rows[-1])[0]
    stacked = torch.stack(rows).view(-1, *both.shape[1:-1])
    lefts, rights = torch.nn.functional.normalize(stacked, dim=-1, eps=1e-300).unbind(1)
    lefts, rights = torch.cat([lefts[:-1], lefts[-1:].abs()]), rights.flip(0)  # the last scale takes the sign
    rights = rights / (lefts * rights).sum(-1, keepdim=True)
    return lefts, rights, (lefts[:-1, ..., None, :] @ matrices @ rights[1:, ..., None])[..., 0, 0]
