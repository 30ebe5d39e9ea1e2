"""Superoperators on a few sites, as matrices in the Hermitian basis. Those that keep ρ Hermitian are real."""

import functools

import numpy as np

from torchmpo.model.operators import hermitian_basis

NEGLIGIBLE = 1e-13


def commutator(hamiltonian: np.ndarray, local_dim: int) -> np.ndarray:
    """Return ρ → −i[H, ρ] for the Hermitian part of H."""
    hermitian, unit = (hamiltonian + hamiltonian.conj().T) / 2, np.eye(len(hamiltonian))
    return _in_hermitian_basis(-1j * (np.kron(hermitian, unit) - np.kron(unit, hermitian.T)), local_dim).real


def dissipator(first: np.ndarray, second: np.ndarray, local_dim: int) -> np.ndarray:
    """Return ρ → b ρ a† − {a† b, ρ}/2, with a = `first` and b = `second`. It is real when a = b."""
    product, unit = first.conj().T @ second, np.eye(len(first))
    flat = np.kron(second, first.conj()) - (np.kron(product, unit) + np.kron(unit, product.T)) / 2
    return _in_hermitian_basis(flat, local_dim)


def by_site(superoperator: np.ndarray, local_dim: int) -> np.ndarray:
    """Return a superoperator on n sites with one axis for each site: shape (d⁴,) * n."""
    size = local_dim**2
    sites = _site_count(superoperator, local_dim)
    order = [axis for site in range(sites) for axis in (site, sites + site)]
    return superoperator.reshape((size,) * (2 * sites)).transpose(order).reshape((size**2,) * sites)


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


def _site_count(superoperator: np.ndarray, local_dim: int) -> int:
    return round(np.log(len(superoperator)) / np.log(local_dim**2))


def _in_hermitian_basis(flat: np.ndarray, local_dim: int) -> np.ndarray:
    """Convert a superoperator that acts on ρ flattened row by row."""
    basis = functools.reduce(np.kron, [hermitian_basis(local_dim)] * _site_count(flat, local_dim))
    rows = basis.reshape(len(basis), -1)
    return rows.conj() @ flat @ rows.T
