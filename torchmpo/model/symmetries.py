"""The conservation laws that can be read off the terms of a model."""

import math

import numpy as np

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.superoperators import as_matrix, commutator


def conserves_a_sum(terms: CompiledTerms, values: np.ndarray) -> bool:
    """Say whether Σ_i q_i is conserved for some one-site q, such as the magnetisation or the number of bosons.

    Each one-site and pair term must conserve it by itself. Longer terms are not looked into, and rule it out.
    """
    if terms.short_strings or terms.long_strings:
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
    if terms.short_strings or terms.long_strings or 0 not in terms.onsite:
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
