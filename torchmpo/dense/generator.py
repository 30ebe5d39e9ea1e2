"""L of a small system as a sparse matrix, or as a product with the whole ρ. The first site runs slowest."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.jumps import jumps_of
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.placements import embedded
from torchmpo.model.terms import HamiltonianTerm

LARGEST = 4096  # entries of ρ, up to which L is factorised as a dense matrix: six spins


def liouvillian(terms: CompiledTerms, values: np.ndarray) -> sparse.csr_array:
    """Return the generator at these values: L in the Hermitian basis, or that of a ket."""
    values, parts = values * terms.phases, list[tuple[Any, Any]]()
    for coefficient, matrices in terms.onsite.items():
        parts += [(values[coefficient] * matrix, [site]) for site, matrix in enumerate(matrices)]
    table = sum((values[k] * each for k, each in terms.couplings.items()), np.zeros((1, 1, 1, 1)))
    for site, gap in np.argwhere(table.any(axis=(2, 3))).tolist():
        pair = np.einsum("lm,lst,muv->sutv", table[site, gap], terms.channels, terms.channels, optimize=True)
        parts.append((pair.reshape((terms.size**2,) * 2), [site, site + gap + 1]))
    for coefficient, offsets, products, weights in terms.short_strings:
        matrix = sum(functools.reduce(np.kron, product) for product in products)
        parts += [(values[coefficient] * weights[i] * matrix, i + np.array(offsets)) for i in np.flatnonzero(weights)]
    for string in terms.long_strings:
        parts.append((values[string.coefficient] * string.whole(terms.sites, terms.size), None))
    summands = [sparse.csr_array((terms.size**terms.sites,) * 2, dtype=values.dtype)]
    for count, (matrix, sites) in enumerate((each for each in parts if abs(each[0]).max()), 1):
        summands.append(matrix if sites is None else embedded(matrix, sites, terms.sites, terms.size))
        for _ in range((count & -count).bit_length() - 1):  # only sums of like size are added, as in a binary counter
            summands.append(summands.pop() + summands.pop())
    return sum(summands[1:], summands[0])


def parts_of(terms: CompiledTerms) -> list[sparse.csr_array]:
    """Return the generator of each coefficient."""
    return [liouvillian(terms, unit) for unit in np.eye(len(terms.coefficients))]


def in_levels(model: Lindbladian) -> sparse.csr_array:
    """Return L of a constant model, acting on ρ row by row. There a small population keeps its digits."""
    sites, levels = model.lattice.sites, model.local_dim
    unit = sparse.eye_array(levels**sites, dtype=complex, format="csr")
    hamiltonian = 0 * unit
    for term in (term for term in model.terms if isinstance(term, HamiltonianTerm) and term.matrix.any()):
        for places, weight in zip(*term.placements(sites, sites), strict=True):
            hamiltonian = hamiltonian + weight * embedded(term.matrix, places, sites, levels)
    jumps = [each.rate**0.5 * each.whole(sites, levels) for each in jumps_of(model)]
    ket = -0.5j * (hamiltonian + hamiltonian.conj().T) - sum((each.conj().T @ each for each in jumps), 0 * unit) / 2
    parts = [sparse.kron(ket, unit), sparse.kron(unit, ket.conj()), *(sparse.kron(a, a.conj()) for a in jumps)]
    matrix = sparse.csr_array(sum(parts[1:], parts[0]))
    matrix.eliminate_zeros()
    return matrix


class MatrixProduct:
    """L ρ = K ρ + ρ K† + Σ γ a ρ a†, with K the sparse generator of a ket. One-site jumps act on slices of ρ."""

    def __init__(self, model: Lindbladian, terms: CompiledTerms, device: torch.device) -> None:
        self._sites, self._levels, self._device = terms.sites, model.local_dim, device
        known, ket = [(each.schedule, each.imaginary) for each in terms.coefficients], KetTerms(model)
        indices = [known.index((each.schedule, each.imaginary)) for each in ket.coefficients]
        self._parts = list(zip(indices, parts_of(ket), strict=True))
        self._local = np.zeros((len(terms.coefficients), terms.sites, *[model.local_dim] * 4), dtype=complex)
        self._others = []
        for jump in jumps_of(model):
            if jump.sites.size == 1:
                sandwich = np.einsum("su,tv->stuv", jump.matrix, jump.matrix.conj())
                self._local[known.index((jump.schedule, False)), jump.sites.item()] += jump.rate * sandwich
            else:
                whole = math.sqrt(jump.rate) * jump.whole(terms.sites, model.local_dim)
                self._others.append((known.index((jump.schedule, False)), sparse_tensor(whole, device)))

    def at(self, values: np.ndarray) -> Callable[[Tensor], Tensor]:
        """Return the product with a Hermitian ρ, up to a multiple of ρ itself: K leaves out the part of a†a along 1."""
        matrix = sparse_tensor(sum(values[index] * part for index, part in self._parts), self._device)
        local, levels = np.tensordot(values, self._local, 1), self._levels
        entries: list[Any] = [(*index, complex(local[*index]) / 2) for index in np.argwhere(local).tolist()]

        def product(rho: Tensor) -> Tensor:
            half = matrix @ rho
            for site, s, t, u, v, weight in entries:
                shape = (levels**site, levels, levels ** (self._sites - 1), levels, -1)
                half.view(shape)[:, s, :, t].add_(rho.view(shape)[:, u, :, v], alpha=weight)
            for index, jump in self._others:
                half.add_(jump @ (jump @ rho).mH.contiguous(), alpha=values[index] / 2)
            return half + half.mH

        return product


def sparse_tensor(matrix: sparse.csr_array, device: torch.device, dtype: Any = complex) -> Tensor:
    """Return a SciPy matrix as one of PyTorch's."""
    parts = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(dtype))
    starts, columns, values = map(torch.from_numpy, parts)
    with warnings.catch_warnings(action="ignore"):  # that sparse tensors are new
        return torch.sparse_csr_tensor(starts, columns, values, matrix.shape, device=device, check_invariants=False)
