"""The local estimator (Lρ)(x)/ρ(x) of a module, from the elements of L in its basis."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.machine.memory import require_memory
from torchmpo.model.compiled import pieces_of
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.superoperators import NEGLIGIBLE
from torchmpo.model.timeline import Coefficient
from torchmpo.state.wrapped import Wrapped

SCOUTS, MOST_RARE = 32, 256  # samples whose rare neighbours are looked at, and those neighbours


class Placed(NamedTuple):
    """A superoperator in the Hermitian basis on each row of `sites`, times its weight and one coefficient."""

    coefficient: int
    matrix: np.ndarray
    sites: np.ndarray
    weights: np.ndarray


def placed_terms(model: Lindbladian, coefficients: list[Coefficient]) -> Iterator[Placed]:
    """Yield the terms of a model. New schedules are added to the `coefficients`."""
    for term in model.terms:
        sites, weights = term.placements(model.lattice.sites, model.lattice.sites)
        for piece in pieces_of(term, sites, weights, coefficients, model.local_dim):
            matrix = np.sum([functools.reduce(np.kron, legs) for legs in piece.factors], axis=0)
            yield Placed(piece.coefficient, matrix, piece.sites, piece.weights)


class LocalTerms:
    """One matrix for each coefficient and each set of sites. The sets of each size are one batch."""

    def __init__(self, wrapped: Wrapped, terms: Iterable[Placed]) -> None:
        terms, self._wrapped, self._batches = list(terms), wrapped, list[Any]()
        frame, inverse = wrapped.frame.cpu().numpy(), wrapped.inverse.cpu().numpy()
        for width in sorted({each.sites.shape[1] for each in terms}):
            own = [each for each in terms if each.sites.shape[1] == width]
            sets, rows = np.unique(np.concatenate([each.sites for each in own]), axis=0, return_inverse=True)
            used, size = sorted({each.coefficient for each in own}), wrapped.size**width
            require_memory(48.0 * len(used) * len(sets) * size**2, "The elements of L", "Set a cutoff.")
            there, back = (functools.reduce(np.kron, [each] * width) for each in (frame, inverse))
            table = np.zeros((len(used), len(sets), size, size), dtype=frame.dtype)
            for each, places in zip(own, np.split(rows.ravel(), np.cumsum([len(t.sites) for t in own])), strict=False):
                matrix = there @ each.matrix @ back
                matrix[np.abs(matrix) < NEGLIGIBLE * np.abs(matrix).max()] = 0
                table[used.index(each.coefficient)] += (
                    np.bincount(places, each.weights, len(sets))[:, None, None] * matrix
                )
            self._batches.append((used, *(torch.as_tensor(each, device=wrapped.device) for each in (sets, table))))

    def at(self, values: np.ndarray) -> "LocalEstimator":
        """Return the estimator at these coefficients."""
        batches = [
            (sites, torch.tensordot(torch.as_tensor(values[used]).to(table), table, 1))
            for used, sites, table in self._batches
        ]
        return LocalEstimator(self._wrapped, batches)


class LocalEstimator:
    def __init__(self, wrapped: Wrapped, batches: list[tuple[Tensor, Tensor]]) -> None:
        real = wrapped.dtype.to_real()
        self._wrapped, self._dtype = wrapped, real if wrapped.basis == "measurement" else real.to_complex()
        self._batches = [(sites, matrices.to(self._dtype)) for sites, matrices in batches]

    def __call__(self, configurations: Tensor) -> Tensor:
        wrapped = self._wrapped
        singles = torch.arange(wrapped.sites, device=wrapped.device)[:, None]
        chunk, found = min(map(wrapped.chunk, [singles, *(sites for sites, _ in self._batches)])), []
        for part in configurations.split(chunk):
            own = None if hasattr(wrapped.module, "log_ratios") else wrapped.logs(part)
            known = wrapped.log_ratios(part, singles, own=own)
            total = torch.zeros(len(part), dtype=self._dtype, device=wrapped.device)
            for sites, matrices in self._batches:
                rows = self._rows(part, sites, matrices)
                is_single = sites.shape[1] == 1
                ratios = known[:, sites[:, 0]] if is_single else wrapped.log_ratios(part, sites, rows != 0, known, own)
                total += (rows * ratios.exp()).sum((1, 2))
            found.append(total)
        return torch.cat(found)

    def unseen(self, configurations: Tensor, rarest: float) -> float:
        """Return the norm per √site of the motion into neighbours whose chance is below `rarest` of a sample's."""
        wrapped, scouts, total = self._wrapped, configurations[:SCOUTS].long(), 0.0
        own = wrapped.logs(scouts).real
        for sites, matrices in self._batches:
            chosen = self._rows(scouts, sites, matrices.mT.contiguous()).nonzero()
            logs = wrapped.varied_logs(scouts, sites, chosen).real - own[chosen[:, 0]]
            rare = chosen[wrapped.power * logs < math.log(rarest)]
            if len(few := rare[:: 1 + len(rare) // MOST_RARE]):
                motion = self._applied(wrapped.varied(scouts, sites, few), own[few[:, 0]])
                total += len(rare) * float(motion.abs().square().mean())
        return math.sqrt(total / len(scouts) / wrapped.sites)

    def _applied(self, configurations: Tensor, reference: Tensor) -> Tensor:
        """Return Lρ over exp(reference). That holds also where ρ itself is 0."""
        total = torch.zeros(len(configurations), dtype=self._dtype, device=reference.device)
        for sites, matrices in self._batches:
            rows = self._rows(configurations, sites, matrices)
            chosen = rows.nonzero()
            logs = self._wrapped.varied_logs(configurations, sites, chosen) - reference[chosen[:, 0]]
            total.index_add_(0, chosen[:, 0], rows[chosen.unbind(1)] * logs.exp())
        return total

    def _rows(self, configurations: Tensor, sites: Tensor, matrices: Tensor) -> Tensor:
        """Return the row of each set's matrix that belongs to each configuration: (batch, K, qⁿ)."""
        index = torch.arange(len(sites), device=sites.device)
        for column in sites.T:
            index = index * self._wrapped.size + configurations.index_select(1, column)
        return matrices.flatten(0, 1).index_select(0, index.flatten()).unflatten(0, index.shape)
