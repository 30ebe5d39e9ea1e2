"""L of a small system as one sparse matrix, and the conservation laws that can be read off its terms."""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.superoperators import as_matrix, commutator


def liouvillian(terms: CompiledTerms, values: np.ndarray) -> sparse.csr_array:
    """Return the generator at these values, first site slowest: L in the Hermitian basis, or that of a ket."""
    values, parts = values * terms.phases, []
    for coefficient, matrices in terms.onsite.items():
        parts += [(values[coefficient] * matrix, [site]) for site, matrix in enumerate(matrices)]
    table = sum((values[k] * each for k, each in terms.couplings.items()), np.zeros((1, 1, 1, 1)))
    for site, gap in np.argwhere(table.any(axis=(2, 3))).tolist():
        pair = np.einsum("lm,lst,muv->sutv", table[site, gap], terms.channels, terms.channels, optimize=True)
        parts.append((pair.reshape((terms.size**2,) * 2), [site, site + gap + 1]))
    for coefficient, offsets, products, weights in terms.strings:
        matrix = sum(functools.reduce(np.kron, product) for product in products)
        parts += [(values[coefficient] * weights[i] * matrix, i + np.array(offsets)) for i in np.flatnonzero(weights)]
    total = sparse.csr_array((terms.size**terms.sites,) * 2, dtype=values.dtype)
    return sum((embedded(matrix, sites, terms.sites, terms.size) for matrix, sites in parts if matrix.any()), total)


def embedded(matrix: np.ndarray, sites: Any, count: int, size: int) -> sparse.csr_array:
    """Return a matrix on some of `count` sites as one on all. Entries at the level of rounding are left out."""
    numbers = np.moveaxis(np.arange(size**count).reshape((size,) * count), list(sites), range(len(sites)))
    numbers = numbers.reshape(len(matrix), -1)
    rows, columns = np.nonzero(np.abs(matrix) > 1e-15 * np.abs(matrix).max())
    entries = matrix[rows, columns].repeat(numbers.shape[1]), (numbers[rows].ravel(), numbers[columns].ravel())
    return sparse.csr_array(entries, shape=(size**count,) * 2)


def conserves_a_sum(terms: CompiledTerms, values: np.ndarray) -> bool:
    """Say whether Σ_i q_i is conserved for some one-site q, such as the magnetisation or the number of bosons.

    Each one-site and pair term must conserve it by itself. Longer terms are not looked into, and rule it out.
    """
    if terms.strings:
        return False
    images = [np.zeros((terms.size, terms.size))]  # of q under Lᵀ, as rows
    if terms.onsite:
        images += list(sum(values[coefficient] * each for coefficient, each in terms.onsite.items()).swapaxes(1, 2))  # type: ignore[union-attr]
    if terms.couplings:
        table = np.sum([values[coefficient] * each for coefficient, each in terms.couplings.items()], axis=0)
        legs = terms.channels
        for block in np.asarray(np.linalg.qr(table.reshape(-1, len(legs) ** 2), mode="r")).reshape(
            -1, len(legs), len(legs)
        ):
            on_first = np.einsum("lm,lqs,mt->stq", block, legs, legs[:, 0], optimize=True)
            on_second = np.einsum("lm,ls,mqt->stq", block, legs[:, 0], legs, optimize=True)
            images.append((on_first + on_second).reshape(-1, terms.size))
    strengths = np.linalg.svd(np.concatenate(images)[:, 1:], compute_uv=False)
    return bool(strengths[-1] <= 1e-12 * strengths[0])


def common_rotation(terms: CompiledTerms) -> np.ndarray:
    """Return the mean diagonal field of a constant model, if all of L commutes with it on every site. Otherwise 0."""
    levels = math.isqrt(terms.size)
    none, unit = np.zeros((levels, levels)), np.eye(terms.size)
    if terms.strings or 0 not in terms.onsite:
        return none
    turns = np.array([as_matrix(commutator(np.diag(level)), levels).real for level in np.eye(levels)])
    energies = np.linalg.lstsq(turns.reshape(levels, -1).T, terms.onsite[0].mean(0).ravel(), rcond=1e-10)[0]
    turn = np.tensordot(energies, turns, 1)
    parts = [(terms.onsite[0], turn)]
    if terms.couplings:
        count = len(terms.channels)
        blocks = np.reshape(np.linalg.qr(terms.couplings[0].reshape(-1, count**2), mode="r"), (-1, count, count))
        if terms.size > 16:
            return none
        pairs = np.einsum("klm,lst,muv->ksutv", blocks, terms.channels, terms.channels, optimize=True)
        parts.append((pairs.reshape(len(blocks), terms.size**2, -1), np.kron(turn, unit) + np.kron(unit, turn)))
    commutes = all(np.abs(a @ b - b @ a).max() <= 1e-11 * np.abs(a).max() * np.abs(b).max() for a, b in parts)
    return np.diag(energies) if commutes else none
