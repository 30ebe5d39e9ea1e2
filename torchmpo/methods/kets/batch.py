"""Steps of a batch of whole state vectors, as one set of tensors on one device."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.dense.exponentials import Exponentials
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.timeline import StepFit, Timeline
from torchmpo.saving import saved
from torchmpo.state.vectors import digits, joined, rotated
from torchmpo.stepping.stepper import Step, StepOptions, Stepper, Trial, Unstable

# The fourth-order splitting S6 of S. Blanes and P. C. Moan, J. Comput. Appl. Math. 142, 313 (2002).
_OUTER, _INNER = [0.0792036964311957, 0.353172906049774, -0.0420650803577195], [0.209515106613362, -0.143851773179818]
DIAGONAL = np.array([*_OUTER, 1 - 2 * sum(_OUTER), *_OUTER[::-1]])
ONSITE = np.array([*_INNER, 0.5 - sum(_INNER), 0.5 - sum(_INNER), *_INNER[::-1]])
STAGES_PER_SWEEP = 3  # six stages resolve so many times the frequency that two sweeps do
SINGLE_SIZE, SINGLE_TOLERANCE = 2**10, 1e-6  # from these on, single precision is faster and accurate enough


def is_diagonal(terms: KetTerms) -> bool:
    """Say whether all terms on several sites are diagonal, as in Ising and Rydberg models."""
    factors = [terms.channels, *(string.factors for string in terms.strings)]
    return not any(np.abs(np.triu(each, 1)).max(initial=0) > 1e-13 * np.abs(each).max(initial=0) for each in factors)


def can_share_batch(first: KetTerms, second: KetTerms) -> bool:
    """Say whether two models differ only in their weights, and by no more than `VectorStepper` allows."""
    schedules = [[each.schedule for each in terms.coefficients] for terms in (first, second)]
    same_pulses = schedules[0] == schedules[1] and np.array_equal(first.phases, second.phases)
    return first is second or (same_pulses and is_diagonal(first) and is_diagonal(second))


@saved
@dataclass(frozen=True)
class Vectors:
    """State vectors of norm 1: (B, d^N)."""

    rows: Tensor


class VectorStepper(Stepper):
    """`members` has the terms of each row, or one set for all.

    Where the couplings are diagonal, they and the one-site terms take turns, each exponentiated exactly.
    Otherwise, and for one model of up to `exponentiated` amplitudes, the whole generator is.
    """

    order, exponentiated = 4, 16
    _phases_of: tuple[bytes, list[Any]]

    def __init__(
        self, members: Sequence[KetTerms], timeline: Timeline, options: StepOptions, device: torch.device
    ) -> None:
        terms = members[0]
        is_tiny = len(members) == 1 and terms.size**terms.sites <= self.exponentiated
        self._splits, self._factors = is_diagonal(terms) and not is_tiny, terms.phases
        frequencies = np.max([each.frequencies() for each in members], axis=0)
        self.timeline, self.frequencies, self.stepping = timeline, frequencies / STAGES_PER_SWEEP, options
        single = self._splits and terms.size**terms.sites >= SINGLE_SIZE and options.tolerance >= SINGLE_TOLERANCE
        self.dtype, self._phases_of = torch.complex64 if single else torch.complex128, (b"", [])
        units = np.eye(len(self._factors))
        if not self._splits:
            self._exponentials = Exponentials(terms, device)
            return
        none = np.zeros((terms.sites, terms.size, terms.size))
        onsite = [[each.onsite.get(k, none) for k in range(len(units))] for each in members]
        self._onsite = torch.as_tensor(np.array(onsite, dtype=complex), device=device)
        self._coupled = sorted(
            {k for each in members for k in (*each.couplings, *(s.coefficient for s in each.strings))}
        )
        diagonals = np.array([[_diagonal(each, k) for k in self._coupled] for each in members])
        self._diagonals = torch.as_tensor(diagonals, device=device)

    def work(self, carry: Vectors) -> float:
        return 50.0 * carry.rows.numel() * self.frequencies.shape[1] / 4

    def moved(self, vectors: Tensor, rows: Any, lines: StepFit, sizes: np.ndarray) -> Tensor:
        """Return the `vectors` of some rows after a step of each one's own size, over its own line of coefficients.

        Shapes: the lines' mean and slope (rows or 1, coefficients); sizes (rows or 1,).
        """
        lines = lines.scaled(self.scales)
        if self._splits:
            vectors = self._split_step(vectors, rows, lines.mean * self._factors, lines.slope * self._factors, sizes)
        else:
            for amounts in lines.exponents(sizes[:, None]):
                vectors = self._exponentials(vectors, amounts, self.precision().krylov)
        return vectors / torch.linalg.vector_norm(torch.view_as_real(vectors), dim=(1, 2))[:, None]

    def prepared(self, carry: Vectors, step: Step) -> Vectors:
        return replace(carry, rows=carry.rows.to(self.dtype))

    def step(self, carry: Vectors, step: Step) -> Trial:
        rows = self.moved(carry.rows, slice(None), step.fit.pieces(np.zeros(1), np.ones(1)), np.array([step.size]))
        speeds = (1 - torch.linalg.vecdot(carry.rows, rows).abs().cpu().numpy() ** 2).clip(0) / step.size**2
        if not np.isfinite(speeds).all():
            raise Unstable
        members = [{"speed_squared": each} for each in speeds.tolist()]
        return Trial(replace(carry, rows=rows), step.end, float(speeds.max()), len(ONSITE), members=members)

    def distance(self, first: Vectors, second: Vectors) -> float:
        turn = torch.sgn(torch.linalg.vecdot(first.rows, second.rows))[:, None]  # a common phase is no error
        apart = torch.linalg.vector_norm(first.rows * turn - second.rows, dim=1)
        return float(apart.max()) / self.frequencies.shape[1] ** 0.5

    def _split_step(
        self, vectors: Tensor, rows: Any, means: np.ndarray, slopes: np.ndarray, sizes: np.ndarray
    ) -> Tensor:
        """The time runs during the diagonal stages, and stands still during the others."""
        ends = 2 * DIAGONAL.cumsum() - 1
        rows = rows if len(self._onsite) > 1 else slice(None)

        def exponents(shares: np.ndarray, places: np.ndarray) -> np.ndarray:
            return shares[:, None, None] * sizes[:, None] * (means + places[:, None, None] * slopes)

        amounts = torch.as_tensor(exponents(ONSITE, ends[:-1]), device=vectors.device)
        generators = (amounts[:, :, None] @ self._onsite[rows].flatten(2)).unflatten(3, self._onsite.shape[2:])[:, :, 0]
        blocks = joined(_small_exponentials(generators).to(vectors.dtype))
        phases = self._diagonal_factors(exponents(DIAGONAL, ends - DIAGONAL)[..., self._coupled], rows, vectors.dtype)
        for stage, phase in enumerate(phases):
            vectors = vectors if phase is None else vectors * phase
            if stage < len(ONSITE):
                vectors = rotated(vectors, [block[stage] for block in blocks])
        return vectors

    def _diagonal_factors(self, amounts: np.ndarray, rows: Any, dtype: torch.dtype) -> list[Tensor | None]:
        """Return exp(Σ_k amounts[stage, row, k] diagonal_k). Equal stages, and equal steps, share their work."""
        if not self._coupled:
            return [None] * len(amounts)
        key = (
            np.round(amounts / (np.abs(amounts).max() or 1), 12).tobytes()
            + f"{np.abs(amounts).max():.11e} {rows}".encode()
        )
        if key != self._phases_of[0] or not isinstance(rows, slice):
            real, known = dtype.to_real(), {}
            for stage in amounts:
                if stage.tobytes() not in known:
                    both = torch.as_tensor(np.stack([stage.real, stage.imag], 1), device=self._diagonals.device)
                    exponents = (both[:, int(not stage.real.any()) :] @ self._diagonals[rows]).to(real)
                    factor = torch.complex(exponents[:, -1].cos(), exponents[:, -1].sin())
                    known[stage.tobytes()] = factor * exponents[:, 0].exp() if stage.real.any() else factor
            self._phases_of = key, [known[stage.tobytes()] for stage in amounts]
        return self._phases_of[1]


def _small_exponentials(generators: Tensor) -> Tensor:
    """Return the exponentials of traceless matrices. Two levels have a closed form."""
    if generators.shape[-1] > 2:
        return torch.linalg.matrix_exp(generators)
    root = (generators[..., :1, :1].square() + generators[..., :1, 1:] * generators[..., 1:, :1]).sqrt()
    ratio = torch.where(root.abs() > 1e-8, root.sinh() / root, 1)
    return ratio * generators + root.cosh() * torch.eye(2, dtype=root.dtype, device=root.device)


def _diagonal(terms: KetTerms, coefficient: int) -> np.ndarray:
    """Return the diagonal of one coefficient's terms on several sites: (d^N,)."""
    sites, half = terms.sites, terms.sites // 2
    levels = digits(half, terms.size), digits(sites - half, terms.size)
    total = np.zeros((levels[0].shape[1], levels[1].shape[1]))
    if coefficient in terms.couplings:
        table, legs = terms.couplings[coefficient], terms.channels.diagonal(axis1=1, axis2=2).real
        matrix, (first, gap) = np.zeros((sites, len(legs), 2 * sites, len(legs))), np.indices(table.shape[:2])
        matrix[first, :, first + gap + 1] = table
        flat, cut = matrix[:, :, :sites].reshape(sites * len(legs), -1), half * len(legs)
        upper, lower = (legs[:, each].swapaxes(0, 1).reshape(-1, each.shape[1]) for each in levels)
        total += upper.T @ flat[:cut, cut:] @ lower + (upper * (flat[:cut, :cut] @ upper)).sum(0)[:, None]
        total += (lower * (flat[cut:, cut:] @ lower)).sum(0)
    spread = [*levels[0][:, :, None], *levels[1][:, None]]
    for string in (each for each in terms.strings if each.coefficient == coefficient):
        for site, product in itertools.product(np.flatnonzero(string.weights), string.factors):
            parts = (
                leg.diagonal().real[spread[site + offset]] for offset, leg in zip(string.offsets, product, strict=True)
            )
            total += string.weights[site] * math.prod(parts)
    return total.ravel()
