"""A model's dissipation as a list of independent jump operators, and the ways to unravel it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchmpo.model.factored import Factored, norm_of
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.placements import embedded
from torchmpo.model.schedules import Schedule
from torchmpo.model.terms import CrossJumpTerm, HamiltonianTerm, JumpTerm, Term, rate_table


class Jump(NamedTuple):
    """Σ_p amplitudes[p] · matrix on sites[p], at `rate` times the schedule.

    Only a collective jump has several parts.
    """

    label: str
    matrix: Any
    sites: np.ndarray
    amplitudes: np.ndarray
    rate: float
    schedule: Schedule | None

    @property
    def norm_bound(self) -> float:
        return float(np.abs(self.amplitudes).sum() * norm_of(self.matrix))

    def whole(self, count: int, local_dim: int) -> sparse.csr_array:
        """Return the operator on all the sites, without its rate."""
        parts = zip(self.amplitudes, self.sites, strict=True)
        return sum(
            embedded(amplitude * self.matrix, sites, count, local_dim) for amplitude, sites in parts if amplitude
        )


def jumps_of(model: Lindbladian) -> list[Jump]:
    """Return one jump for each placement, and for correlated decay one for each eigenvector of Γ."""
    count, jumps = model.lattice.sites, []
    crossed = {term.label: term for term in model.terms if isinstance(term, CrossJumpTerm) and len(term.weights)}
    for term in (term for term in model.terms if isinstance(term, JumpTerm) and term.matrix.any()):
        if term.label in crossed:
            rates, modes = np.linalg.eigh(rate_table(term, crossed[term.label], count))
            kept = rates > 1e-13 * rates.max()
            parts = [
                (np.arange(count)[:, None], mode.conj(), rate)
                for rate, mode in zip(rates[kept], modes.T[kept], strict=True)
            ]
        else:
            parts = [
                (sites[None], np.ones(1), rate) for sites, rate in zip(*term.placements(count, count), strict=True)
            ]
        jumps += [
            Jump(term.label, term.matrix, sites, shares, float(rate), term.schedule) for sites, shares, rate in parts
        ]
    return jumps


def least_variance(model: Lindbladian) -> Lindbladian:
    """Return the same Lindbladian, with each jump a shifted by the constant c that makes it most nearly unitary.

    Dephasing by n becomes random flips by z, which tell nothing about the state and so scatter it least.
    D[a] = D[a − c] − i[H, ·], with H = i(c̄ a − c a†)/2.
    """
    collective = {term.label for term in model.terms if isinstance(term, CrossJumpTerm) and len(term.weights)}
    terms: list[Term] = []
    for term in model.terms:
        matrix = term.matrix
        if not isinstance(term, JumpTerm) or term.label in collective or isinstance(matrix, Factored):
            terms.append(term)
            continue
        real, imaginary = (
            np.linalg.eigvalsh(part + part.conj().T)[[0, -1]].mean() / 2 for part in (matrix, -1j * matrix)
        )
        centre = complex(real, imaginary)
        terms.append(replace(term, matrix=matrix - centre * np.eye(len(matrix))))
        field = 0.5j * (centre.conjugate() * matrix - centre * matrix.conj().T)
        if np.abs(field).max() > 1e-14 * np.abs(matrix).max() ** 2:
            terms.append(HamiltonianTerm(term.label, field, term.sites, term.weights, term.period, term.schedule))
    return model.with_terms([*terms, *model.gates])
