"""exp(Σ_k a_k G_k) on whole vectors: as a matrix where that is cheaper, and otherwise by Taylor's series."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchmpo.dense.generator import parts_of, sparse_tensor
from torchmpo.model.compiled import CompiledTerms
from torchmpo.stepping.stepper import Unstable

TINY = 64  # entries of a state, up to which an exponential takes no longer than the calls around it
SMALL, PASSED_PHASE = 2**12, 3.0  # up to so many entries, a step of this phase gives rows for less than steps to each
TAYLOR_REACH, USUAL_TERMS, MOST_TERMS = 6.0, 20, 60  # a series covers a step of this norm, in so many terms
CALL, SPARSE_ENTRY, PRODUCTS = 1e6, 30, 8  # operations that a call and an entry are worth; products in an exponential


def interpolated_phase(entries: int) -> float:
    """Return the `Method.interpolated_phase` of a whole state."""
    return math.inf if entries <= TINY else PASSED_PHASE if entries <= SMALL else 0.0


class Exponentials:
    """G_k is the generator of each coefficient: of a ket, or of ρ in the Hermitian basis."""

    def __init__(self, terms: CompiledTerms, device: torch.device) -> None:
        parts = parts_of(terms)
        self._used = [k for k, part in enumerate(parts) if part.nnz] or [0]
        self._norms = np.array([abs(parts[k]).sum(axis=1).max() for k in self._used])
        self._entries, dtype = sum(part.nnz for part in parts), terms.phases.dtype
        self._sparse = [sparse_tensor(parts[k], device, dtype) for k in self._used]

    def __call__(self, vectors: Tensor, amounts: np.ndarray, tolerance: float) -> Tensor:
        """Shapes: vectors (rows, entries), of a norm near 1; amounts (rows or 1, coefficients)."""
        (rows, size), amounts = vectors.shape, amounts[:, self._used]
        norm = float((np.abs(amounts) @ self._norms).max())
        pieces = max(1, math.ceil(norm / TAYLOR_REACH))
        terms = USUAL_TERMS * max(norm / TAYLOR_REACH, (norm / TAYLOR_REACH) ** 0.25)
        by_series = terms * (len(self._used) * CALL + SPARSE_ENTRY * self._entries * rows)
        by_matrix = len(amounts) * (PRODUCTS + math.log2(pieces)) * 2 * size**3 * (4 if vectors.is_complex() else 1)
        weights = torch.as_tensor(amounts, dtype=vectors.dtype, device=vectors.device)
        if size <= SMALL and by_matrix < by_series:
            return (torch.linalg.matrix_exp(torch.tensordot(weights, self._dense, 1)) @ vectors[..., None])[..., 0]
        columns = vectors.T.contiguous()
        for _ in range(pieces):
            columns = self._series(columns, weights.T / pieces, tolerance / pieces)
        return columns.T.contiguous()

    def speeds(self, vectors: Tensor, values: np.ndarray) -> np.ndarray:
        """Return the norm of the motion across each of the `vectors`, which have the norm 1."""
        columns, weights = vectors.T.contiguous(), vectors.new_tensor(values[:, self._used].T)
        image = self._product(columns, weights)
        across = image - (columns.conj() * image).sum(0) * columns
        if not np.isfinite(speeds := across.abs().square().sum(0).sqrt().cpu().numpy()).all():
            raise Unstable
        return speeds

    @functools.cached_property
    def _dense(self) -> Tensor:
        return torch.stack([each.to_dense() for each in self._sparse])

    def _product(self, columns: Tensor, weights: Tensor) -> Tensor:
        image = (self._sparse[0] @ columns).mul_(weights[0])
        for k in range(1, len(weights)):
            image.addcmul_(self._sparse[k] @ columns, weights[k])
        return image

    def _series(self, columns: Tensor, weights: Tensor, tolerance: float) -> Tensor:
        total, term = columns.clone(), columns
        for order in itertools.count(1):
            term = self._product(term, weights / order)
            total += term
            if order % 2 == 0 and float(term.abs().square().sum(0).max()) <= tolerance**2:
                break
            if order > MOST_TERMS:
                raise Unstable
        return total
