"""A state with all its sites traced out but a few: the work that its observables share."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model.lattice import is_open
from torchmpo.model.operators import components, hermitian_basis, operator

WINDOWS = 8  # places in the cell at which positivity is checked


class Traced(ABC):
    """Sites go by the user's numbers, and reduced states are in the Hermitian basis.

    A form of state must give `marginal`. The rest follows from it, and is overridden where there is a faster way.
    For a `stacked` state, all that the standard columns read has a leading axis.
    """

    def __init__(self, state: Any) -> None:
        self.lattice, self.local_dim, self.cell = state.lattice, state.local_dim, state.unit_cell
        self.device = state.device

    @abstractmethod
    def marginal(self, sites: Sequence[int]) -> Tensor:
        """Return the reduced state of distinct `sites`: one axis of d² for each, in order."""

    def product(self, factors: dict[int, Tensor]) -> complex:
        """Return ⟨Π op⟩ for a mapping from sites to the operators' `vector`."""
        result = self.marginal(list(factors)).to(torch.complex128)
        for vector in factors.values():
            result = torch.tensordot(vector.to(result), result, 1)
        return complex(result)

    def log_purity(self, sites: Sequence[int]) -> float:
        """Return ln tr ρ² of a region."""
        return math.log(float(self.marginal(sites).square().sum()))

    def site_marginals(self) -> Tensor:
        """Return the state of each site of the cell: (D, d²)."""
        return torch.stack([self.marginal([site]) for site in range(self.cell)], dim=-2)

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        """Return the state of each of the pairs (count, 2): (count, d², d²)."""
        return torch.stack([self.marginal(pair) for pair in pairs.tolist()], dim=-3)

    def pair_means(self, ops: Sequence[Any], pairs: np.ndarray) -> Tensor:
        """Return ⟨op_i op_j⟩ for some Hermitian operators: (ops, pairs)."""
        vectors = torch.stack([self.vector(op) for op in ops])
        return (vectors @ self.pair_marginals(pairs) * vectors).sum(-1).mT

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        """Return (1/N²) Σ_ij e^{iq(r_i − r_j)} ⟨op_i† op_j⟩ for each q of (count, axes)."""
        matrix, sites = operator(op, self.local_dim), self.lattice.sites
        plain, adjoint, square = components(np.stack([matrix, matrix.conj().T, matrix.conj().T @ matrix]))
        total = np.multiply.outer(self.site_marginals().cpu().numpy().sum(-2) @ square, np.ones(len(wave_vectors)))
        if len(pairs := np.column_stack(np.triu_indices(sites, 1))):
            apart = self.lattice.positions[pairs[:, 0]] - self.lattice.positions[pairs[:, 1]]
            total += (
                2 * adjoint @ self.pair_marginals(pairs).cpu().numpy() @ plain @ np.exp(1j * apart @ wave_vectors.T)
            )
        return torch.as_tensor(total.real / sites**2, device=self.device)

    def connected_structure_factor(self, op: Any, wave_vector: np.ndarray) -> float:
        """Return (1/N) Σ_ij e^{iq(r_i − r_j)} (⟨op_i† op_j⟩ − ⟨op_i†⟩⟨op_j⟩)."""
        sites = self.lattice.sites
        means = self.profile(op).cpu().numpy()[np.arange(sites) % self.cell]
        bragg = abs(np.mean(means * np.exp(-1j * self.lattice.positions @ wave_vector))) ** 2
        return float(sites * (self.structure_factors(op, wave_vector[None])[0] - bragg))

    def cell_index(self, sites: Any) -> Any:
        """Return where in the cell some sites lie."""
        return sites % self.cell

    def displaced_pairs(self, displacement: int | Sequence[int]) -> np.ndarray:
        """Return one of each class of pairs that lie `displacement` apart: (count, 2)."""
        partners = self.lattice.shifted(displacement)[: math.lcm(self.cell, self.lattice.period)]
        firsts = np.flatnonzero((partners >= 0) & (partners != np.arange(len(partners))))
        if not len(firsts):
            raise InputError(f"No two distinct sites lie {displacement} apart on {self.lattice}.")
        return np.column_stack([firsts, partners[firsts]])

    def windows(self, width: int) -> list[list[int]]:
        """Return a few runs of up to `width` consecutive sites, spread over the cell."""
        sites = self.lattice.sites
        width = min(width, sites)
        last = sites - width if is_open(self.cell, sites) else self.cell - 1
        firsts = np.unique(np.linspace(0, last, WINDOWS).round().astype(int)).tolist()
        return [[(first + step) % sites for step in range(width)] for first in firsts]

    def vector(self, op: Any) -> Tensor:
        """Return tr(B_s op), real if `op` is Hermitian."""
        vector = (_named_components if isinstance(op, str) else _components)(op, self.local_dim)
        return torch.tensor(vector, device=self.device)

    def profile(self, op: Any) -> Tensor:
        """Return ⟨op_i⟩ for the sites of one cell."""
        vector = self.vector(op)
        return self.site_marginals().to(vector.dtype) @ vector

    def pair_moments(self, displacement: int | Sequence[int], connected: bool = True) -> Tensor:
        """Return the mean two-site state over the pairs `displacement` apart, less its product part: (d², d²)."""
        moments = self.pair_marginals(self.displaced_pairs(displacement))
        if connected:
            moments = moments - self.local_dim * moments[:, :, :1] * moments[:, :1, :]
        return moments.mean(0)

    def reduced(self, sites: Sequence[int]) -> Tensor:
        """Return the reduced density matrix of `sites`, the first one slowest."""
        return matrix_of(self.marginal(sites), self.local_dim)

    def reduced_states(self, windows: list[list[int]]) -> Tensor:
        """Return the reduced density matrices of several sets of equal size."""
        return self._matrices(torch.stack([self.marginal(each) for each in windows], -1 - len(windows[0])), windows)

    def _matrices(self, marginals: Tensor, windows: list[list[int]]) -> Tensor:
        leading, own = marginals.shape[: -len(windows[0])], marginals.shape[-len(windows[0]) :]
        return matrices_of(marginals.reshape(-1, *own), self.local_dim).unflatten(0, leading)


def _components(op: Any, local_dim: int) -> np.ndarray:
    vector = components(operator(op, local_dim))
    return vector.real.copy() if np.abs(vector.imag).max() <= 1e-14 * np.abs(vector).max() else vector


_named_components = functools.lru_cache(_components)


def matrix_of(marginal: Tensor, local_dim: int) -> Tensor:
    """Return the matrix with these components, which have one axis for each site."""
    return matrices_of(marginal[None], local_dim)[0]


def matrices_of(marginals: Tensor, local_dim: int) -> Tensor:
    """Do so for each entry of the first axis."""
    result, batch, count = marginals.to(torch.complex128), len(marginals), marginals.ndim - 1
    basis = torch.as_tensor(hermitian_basis(local_dim), device=result.device).flatten(1)
    for _ in range(count):
        result = result.reshape(batch, len(basis), -1).mT @ basis
    order = [0, *range(1, 2 * count + 1, 2), *range(2, 2 * count + 1, 2)]
    return result.view(batch, *[local_dim] * (2 * count)).permute(order).reshape(batch, local_dim**count, -1)


def marginal_of(matrix: Tensor, local_dim: int) -> Tensor:
    """Undo `matrix_of`. Leading axes stay."""
    leading, count = matrix.shape[:-2], round(math.log(matrix.shape[-1], local_dim))
    basis = torch.as_tensor(hermitian_basis(local_dim), device=matrix.device).flatten(1).conj()
    order = [0, *(1 + axis for site in range(count) for axis in (site, count + site))]
    result = matrix.to(basis).reshape(-1, *(local_dim,) * (2 * count)).permute(order)
    for _ in range(count):
        result = result.reshape(leading.numel(), local_dim**2, -1).mT @ basis.T
    return result.real.reshape(*leading, *(local_dim**2,) * count)
