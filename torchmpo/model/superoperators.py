"""Superoperators on a few sites, as matrices in the Hermitian basis. Those that keep ρ Hermitian are real."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from torchmpo.model.operators import hermitian_basis, sparse_basis

NEGLIGIBLE = 1e-13
Sandwiches = list[tuple[np.ndarray, np.ndarray]]  # ρ → Σ a ρ b, over the pairs (a, b)


def commutator(hamiltonian: np.ndarray) -> Sandwiches:
    """Return ρ → −i[H, ρ] for the Hermitian part of H."""
    hermitian, unit = (hamiltonian + hamiltonian.conj().T) / 2, np.eye(len(hamiltonian))
    return [(-1j * hermitian, unit), (unit, 1j * hermitian)]


def dissipator(first: np.ndarray, second: np.ndarray, gain: float = 1.0) -> Sandwiches:
    """Return ρ → gain b ρ a† − {a† b, ρ}/2, with a = `first` and b = `second`. It is real when a = b."""
    half, unit = first.conj().T @ second / 2, np.eye(len(first))
    return [(gain * second, first.conj().T), (-half, unit), (unit, -half)]


def as_matrix(sandwiches: Sandwiches, local_dim: int) -> np.ndarray:
    """Return the complex matrix of a superoperator on n sites: (q^n, q^n)."""
    sites = round(np.log(len(sandwiches[0][0])) / np.log(local_dim))
    basis = functools.reduce(np.kron, [hermitian_basis(local_dim)] * sites)
    images = sum(left @ basis @ right for left, right in sandwiches)
    return basis.reshape(len(basis), -1).conj() @ np.reshape(images, (len(basis), -1)).T


def real_products(sandwiches: Sandwiches, local_dim: int) -> np.ndarray:
    """Return the real part of a superoperator as a sum of orthogonal products: (products, n, q, q)."""
    size, sites = local_dim**2, round(np.log(len(sandwiches[0][0])) / np.log(local_dim))
    floor = NEGLIGIBLE * float(sum(np.linalg.norm(left) * np.linalg.norm(right) for left, right in sandwiches))
    if sites == 2:
        products = _pair_products(sandwiches, local_dim, floor)
    else:
        tensor = by_site(as_matrix(sandwiches, local_dim).real, size)
        products = as_products(tensor, floor) if np.linalg.norm(tensor) > floor else []
    return np.array(products).reshape(-1, sites, size, size)


def by_site(matrix: np.ndarray, size: int | Sequence[int]) -> np.ndarray:
    """Return a matrix on n sites, of one `size` or each of its own, with one axis of size² for each site."""
    sizes = list(size) if isinstance(size, Sequence) else [size] * round(np.log(len(matrix)) / np.log(size))
    order = [axis for site in range(len(sizes)) for axis in (site, len(sizes) + site)]
    return matrix.reshape(sizes * 2).transpose(order).reshape([each**2 for each in sizes])


def as_products(tensor: np.ndarray, floor: float | None = None) -> list[list[np.ndarray]]:
    """Write a tensor as a sum of outer products of vectors, by successive singular value decompositions."""
    if tensor.ndim == 1:
        return [[tensor]]
    floor = NEGLIGIBLE * float(np.linalg.norm(tensor)) if floor is None else floor
    heads, values, tails = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)
    return [
        [heads[:, index], *rest]
        for index in np.flatnonzero(values > floor)
        for rest in as_products(values[index] * tails[index].reshape(tensor.shape[1:]), floor)
    ]


def _pair_products(sandwiches: Sandwiches, local_dim: int, floor: float) -> list[list[np.ndarray]]:
    """Split the operators site by site first: for 16 levels the whole superoperator would take 70 GB."""
    shape, legs = (local_dim, local_dim), []
    for left, right in sandwiches:
        for before in as_products(by_site(left, local_dim)):
            for after in as_products(by_site(right, local_dim)):
                pairs = zip(before, after, strict=True)
                legs.append([as_matrix([(a.reshape(shape), b.reshape(shape))], local_dim).ravel() for a, b in pairs])
    if not legs:
        return []
    first, second = np.array(legs).transpose(1, 2, 0)
    first_basis, first_core = np.linalg.qr(np.hstack([first.real, -first.imag]))
    second_basis, second_core = np.linalg.qr(np.hstack([second.real, second.imag]))
    return [[first_basis @ a, second_basis @ b] for a, b in as_products(first_core @ second_core.T, floor)]


def site_components(matrix: np.ndarray, local_dim: int) -> np.ndarray:
    """Return tr(B_s1 ⊗ … ⊗ B_sn M), with one axis for each site."""
    tensor = by_site(matrix, local_dim)
    for size in tensor.shape:
        tensor = (tensor.reshape(size, -1).T @ sparse_basis(math.isqrt(size)).conj().T).reshape(*tensor.shape[1:], size)
    return tensor
