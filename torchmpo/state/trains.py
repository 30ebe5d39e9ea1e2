"""Open chains as lists of tensors (q, left bond, right bond), without padding."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.machine.devices import svd
from torchmpo.model.factored import Factored
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.superoperators import by_site
from torchmpo.state.transfer import bonds_in_use, boundary_vectors, identity, rescaled

Train = list[Tensor]
ROUNDING = 1e-13


def padded(tensors: Sequence[Any], device: torch.device) -> Tensor:
    """Return tensors or arrays as one tensor (N, …, q, χ, χ) in double precision."""
    size = max(max(each.shape[-2:]) for each in tensors)
    shape = (len(tensors), *tensors[0].shape[:-2], size, size)
    on_host = isinstance(tensors[0], np.ndarray)
    if on_host:
        result: Any = np.zeros(shape, np.promote_types(tensors[0].dtype, float))
    else:
        result = torch.zeros(shape, dtype=torch.promote_types(tensors[0].dtype, torch.float64), device=device)
    for site, tensor in enumerate(tensors):
        result[site, ..., : tensor.shape[-2], : tensor.shape[-1]] = tensor
    return torch.as_tensor(result, device=device)


def unpadded(tensors: Tensor) -> list[Tensor]:
    """Undo `padded`."""
    sizes = [1, *(max(1, size) for size in bonds_in_use(tensors)[1:]), 1]
    return [tensor[:, :left, :right] for tensor, left, right in zip(tensors, sizes, sizes[1:], strict=False)]


def one_site_means(tensors: Tensor) -> np.ndarray:
    """Return each site's state from padded tensors, with a first entry of 1: (1, ⟨x⟩, ⟨y⟩, ⟨z⟩) for two levels."""
    return site_states(tensors, *boundary_vectors(tensors[..., 0, :, :])[:2])


def site_states(tensors: Tensor, lefts: Tensor, rights: Tensor) -> np.ndarray:
    """Do the same, given the `boundary_vectors`."""
    means = (lefts[:-1, ..., None, None, :] @ tensors @ rights[1:, ..., None, :, None])[..., 0, 0]
    return (means / means[..., :1]).cpu().numpy()


def trace_sign(tensors: Tensor) -> Tensor:
    """Return the sign of the trace of padded tensors."""
    return boundary_vectors(tensors[:, 0])[2].sign().prod()


def distance(arrays: Any, first: Sequence[Any], second: Sequence[Any], ratio: float) -> np.ndarray:
    """Return ‖first − ratio · second‖. Overlaps would lose half the digits; a sweep of QR loses none."""
    rest, width = arrays.array(np.array([[[1.0, -ratio]]])), 1
    for one, other in zip(first, second, strict=True):
        both = arrays.joined([rest[..., :width] @ one, rest[..., width:] @ other], -1)
        rest, width = (
            arrays.triangle(both.reshape(*both.shape[:-3], -1, both.shape[-1]))[..., None, :, :],
            one.shape[-1],
        )
    return arrays.read([arrays.norm(rest[..., :1] + rest[..., 1:])])[0][0]


def acted_on(chain: Train, matrices: Any) -> Train:
    """Apply one matrix (q′, q) to each site, or the same to all."""
    given = torch.as_tensor(matrices, device=chain[0].device)
    given = given.to(torch.promote_types(given.dtype, chain[0].dtype)).expand(len(chain), -1, -1)
    return [torch.tensordot(matrix, tensor.to(matrix), 1) for matrix, tensor in zip(given, chain, strict=True)]


def identity_like(chain: Train) -> Train:
    """Return the identity operator with the norm 1, on the same sites."""
    return [identity(len(each), each)[:, :1, None] for each in chain]


def scaled(chain: Train, log_factor: float) -> Train:
    """Multiply by e^log_factor, shared among the sites so that nothing overflows."""
    return [tensor * math.exp(log_factor / len(chain)) for tensor in chain]


def exact_bonds(sizes: Sequence[int]) -> list[int]:
    """Return the states that each of the N + 1 bonds needs to hold any chain, or else a number beyond all use."""
    left, right = (
        [*itertools.accumulate(each, lambda a, b: min(a * b, 2**40), initial=1)] for each in (sizes, sizes[::-1])
    )
    return list(map(min, left, right[::-1]))


def split_up(vector: Tensor, sizes: int | Sequence[int]) -> Train:
    """Return the exact chain of a vector, site 0 slowest. Its sites have one size, or each its own."""
    chain, rest = [], vector.reshape(1, -1)
    for size in itertools.repeat(sizes) if isinstance(sizes, int) else sizes:
        if rest.shape[1] <= size:
            break
        basis, values, rest = svd(rest.reshape(len(rest) * size, -1))
        kept = max(1, int((values > ROUNDING * values[0]).sum()))
        chain.append(basis[:, :kept].reshape(-1, size, kept).transpose(0, 1))
        rest = values[:kept, None] * rest[:kept]
    return [*chain, rest.T[:, :, None]]


def merged(chain: Train) -> Tensor:
    """Undo `split_up`."""
    rows = chain[0][:, 0]
    for tensor in chain[1:]:
        rows = (rows @ tensor).transpose(0, 1).flatten(0, 1)
    return rows[:, 0]


def summed(chains: Sequence[Train]) -> Train:
    """Return the sum of several chains, whose bonds add up."""
    result = [
        torch.stack([torch.block_diag(*each) for each in zip(*site, strict=True)]) for site in zip(*chains, strict=True)
    ]
    result[0] = result[0].sum(1, keepdim=True)
    result[-1] = result[-1].sum(2, keepdim=True)
    return result


def weighted_sum(weights: Sequence[complex], chains: Sequence[Train]) -> Train:
    """Return Σ weight · chain. The terms join a few at a time, so that the bonds stay near the rank of the sum."""
    terms = [[weight * chain[0], *chain[1:]] for weight, chain in zip(weights, chains, strict=True) if weight]
    while len(terms) > 1:
        terms = [*terms[16:], scaled(*compressed(summed(terms[:16]))[:2])]
    return terms[0]


def real_parts(chain: Train) -> tuple[Train, Train]:
    """Return the real and the imaginary part of a chain, on bonds of twice the size."""
    chain = [each.to(torch.complex128) for each in chain]
    doubled = [
        torch.cat([torch.cat([each.real, each.imag], 2), torch.cat([-each.imag, each.real], 2)], 1) for each in chain
    ]
    doubled[0] = doubled[0][:, :1]
    return [*doubled[:-1], doubled[-1][:, :, :1]], [*doubled[:-1], doubled[-1][:, :, 1:]]


def product(first: Train, second: Train) -> Train:
    """Return the chain of the matrix product of two operators, both in the Hermitian basis."""
    basis = torch.as_tensor(hermitian_basis(math.isqrt(len(first[0]))), device=first[0].device)
    result = []
    for one, other in zip(first, second, strict=True):
        left, right = (torch.einsum("suv,sab->uvab", basis, each.to(basis)) for each in (one, other))
        joint = torch.einsum("swu,uwacbe->sacbe", basis, torch.einsum("uvab,vwce->uwacbe", left, right))
        result.append(joint.flatten(1, 2).flatten(2))
    return result


def operator_train(matrix: Any, places: Sequence[int], sizes: Sequence[int] | None = None) -> dict[int, np.ndarray]:
    """Return a matrix on some places as an MPO, from the first to the last: {place: (out, in, left, right)}.

    `sizes` lists those of all places, if they differ.
    """
    order, is_factored = np.argsort(places), isinstance(matrix, Factored)
    if sizes is None:
        size = len(matrix.products[0][0]) if is_factored else round(len(matrix) ** (1 / len(places)))
        sizes = [size] * (max(places) + 1 - min(0, *places))
    if is_factored:
        chain = summed([[torch.tensor(each[k]).reshape(-1, 1, 1) for k in order] for each in matrix.products])
    else:
        tensor = by_site(matrix, [sizes[place] for place in places]).transpose(order)
        chain = split_up(torch.from_numpy(tensor.copy()), tensor.shape)
    factors, result, bond = dict(zip(sorted(places), chain, strict=True)), {}, 1
    for place in range(min(places), max(places) + 1):
        size = sizes[place]
        if place in factors:
            result[place], bond = factors[place].unflatten(0, (size, size)).numpy(), factors[place].shape[2]
        else:
            result[place] = np.einsum("st,ab->stab", np.eye(size), np.eye(bond))
    return result


def times_operator(tensor: Tensor, factor: np.ndarray) -> Tensor:
    """Apply one tensor of an `operator_train`. The bonds multiply."""
    joint = torch.einsum("stkl,tab->skalb", torch.as_tensor(factor, dtype=tensor.dtype, device=tensor.device), tensor)
    return joint.flatten(1, 2).flatten(2)


def with_operator(
    train: Train, matrix: np.ndarray, placements: np.ndarray, frames: np.ndarray | None, bond_dim: int
) -> tuple[Train, float]:
    """Apply a matrix at each row of `placements` in turn, and cut the bonds, in the metric of any `frames` (N, q, q).

    Returns the train and the sum of the largest losses on a bond, relative to its norm.
    """
    train, lost, touched, cutoff = list(train), 0.0, set[int](), 100 * ROUNDING

    def cut() -> None:
        nonlocal train, lost
        found = compressed(train, bond_dim, cutoff) if frames is None else fitted(train, frames, bond_dim, cutoff)
        train, lost = scaled(found.chain, found.log_norm), lost + found.largest_loss
        touched.clear()

    for places in placements.tolist():
        bonds = range(min(places), max(places))
        if touched.intersection(bonds):
            cut()
        for place, factor in operator_train(matrix, places, list(map(len, train))).items():
            train[place] = times_operator(train[place], factor)
        touched.update(bonds)
    if touched:
        cut()
    return train, lost


def overlap(first: Train, second: Train) -> complex:
    """Return Σ first · second, without conjugation: tr(A B) for two operators."""
    dtype = torch.promote_types(first[0].dtype, second[0].dtype)
    environment, log_scale = first[0].new_ones(1, 1, dtype=dtype), 0.0
    for site, (one, other) in enumerate(zip(first, second, strict=True)):
        environment = one.to(dtype).flatten(0, 1).T @ (environment @ other.to(dtype)).flatten(0, 1)
        if site % 16 == 15:
            environment, logs = rescaled(environment)
            log_scale += float(logs)
    return complex(environment[0, 0]) * math.exp(log_scale)


class Compressed(NamedTuple):
    """e^log_norm · chain, with the Schmidt values of each bond before the cut. `lost` is relative to the norm."""

    chain: Train
    log_norm: float
    values: list[Tensor]
    lost: float

    @property
    def largest_loss(self) -> float:
        """The norm of what was cut off, on the bond that lost most."""
        pairs = zip(self.values, self.chain, strict=False)
        return max((float(values[tensor.shape[2] :].norm()) for values, tensor in pairs), default=0.0)


def compressed(chain: Train, bond_dim: int = 2**30, cutoff: float = ROUNDING) -> Compressed:
    """Cut each bond to `bond_dim` states, and drop the Schmidt values below `cutoff`. The chain gets the norm 1."""
    chain, log_norm, spectra, lost = list(chain), 0.0, [], 0.0
    rest = chain[0].new_ones(1, 1)
    for site in reversed(range(len(chain))):
        tensor = (chain[site] @ rest).mT
        basis, rest = torch.linalg.qr(tensor.flatten(0, 1))
        norm = float(rest.norm())
        if not norm:
            return Compressed([each[:, :1, :1] for each in chain], -math.inf, [], 0.0)
        chain[site], rest, log_norm = basis.unflatten(0, tensor.shape[:2]).mT, rest.T / norm, log_norm + math.log(norm)
    for site in range(len(chain) - 1):
        tensor = rest @ chain[site]
        basis, values, rest = svd(tensor.flatten(0, 1))
        kept = max(1, min(bond_dim, int((values > cutoff).sum())))
        spectra.append(values)
        lost = math.hypot(lost, float(values[kept:].norm()))
        chain[site], rest = basis[:, :kept].unflatten(0, tensor.shape[:2]), values[:kept, None] * rest[:kept]
    chain[-1] = rest @ chain[-1]
    return Compressed(chain, log_norm, spectra, lost)


def fitted(chain: Train, frames: np.ndarray, bond_dim: int, cutoff: float = ROUNDING) -> Compressed:
    """Compress in the metric of the given frames (N, q, q), and return to the plain basis."""
    found = compressed(acted_on(chain, frames), bond_dim, cutoff)
    return found._replace(chain=acted_on(found.chain, np.linalg.inv(frames)))


def unrolled(tensors: Tensor, sites: int) -> Train:
    """Return a ring's tensors (D, q, χ, χ) as an exact open chain, whose bonds of χ² carry the closing bond along."""
    bond, cell = tensors.shape[-1], len(tensors)
    unit = identity(bond, tensors)
    middle = [torch.stack([torch.kron(unit, matrix.contiguous()) for matrix in tensor]) for tensor in tensors]
    chain = [middle[site % cell] for site in range(sites)]
    chain[0] = unit.reshape(1, -1) @ chain[0]
    chain[-1] = chain[-1] @ unit.reshape(-1, 1)
    return chain
