"""L of a small system as one sparse matrix, and the conservation laws that can be read off its terms."""

import functools

import numpy as np
from scipy import sparse

from torchmpo.model.compiled import CompiledTerms


def liouvillian(terms: CompiledTerms, values: np.ndarray) -> sparse.csr_array:
    """Return L in the Hermitian basis, first site slowest, for an open chain's terms at these values."""
    unit, size = np.eye(terms.size), terms.size**terms.sites
    parts = [sparse.coo_array((size, size))]

    def add(factors: dict[int, np.ndarray]) -> None:
        matrices = [factors.get(site, unit) for site in range(terms.sites)]
        cleaned = [sparse.coo_array(each * (np.abs(each) > 1e-15 * np.abs(each).max())) for each in matrices]
        parts.append(functools.reduce(functools.partial(sparse.kron, format="coo"), cleaned))

    for course, matrices in terms.onsite.items():
        for site, matrix in enumerate(matrices):
            add({site: values[course] * matrix})
    table = sum((values[course] * each for course, each in terms.couplings.items()), np.zeros((1, 1, 1, 1)))
    for site, gap, leg in np.argwhere(table.any(axis=3)).tolist():
        add({site: terms.channels[leg], site + gap + 1: np.tensordot(table[site, gap, leg], terms.channels, 1)})
    for course, offsets, products, weights in terms.strings:
        for site in np.flatnonzero(weights).tolist():
            for first, *others in products:
                legs = [values[course] * weights[site] * first, *others]
                add({site + offset: leg for offset, leg in zip(offsets, legs, strict=True)})
    return sum(parts[1:], parts[0].tocsr())


def conserves_a_sum(terms: CompiledTerms, values: np.ndarray) -> bool:
    """Say whether Σ_i q_i is conserved for some one-site q, such as the magnetisation or the number of bosons.

    Each one-site and pair term must conserve it by itself. Longer terms are not looked into, and rule it out.
    """
    if terms.strings:
        return False
    images = [np.zeros((terms.size, terms.size))]  # of q under Lᵀ, as rows
    if terms.onsite:
        images += list(sum(values[course] * each for course, each in terms.onsite.items()).swapaxes(1, 2))  # type: ignore[union-attr]
    if terms.couplings:
        table = np.sum([values[course] * each for course, each in terms.couplings.items()], axis=0)
        legs = terms.channels
        for block in np.asarray(np.linalg.qr(table.reshape(-1, len(legs) ** 2), mode="r")).reshape(
            -1, len(legs), len(legs)
        ):
            on_first = np.einsum("lm,lqs,mt->stq", block, legs, legs[:, 0], optimize=True)
            on_second = np.einsum("lm,ls,mqt->stq", block, legs[:, 0], legs, optimize=True)
            images.append((on_first + on_second).reshape(-1, terms.size))
    strengths = np.linalg.svd(np.concatenate(images)[:, 1:], compute_uv=False)
    return bool(strengths[-1] <= 1e-12 * strengths[0])
