"""The compiled terms of a model whose sites have several dimensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from torchmpo.model.compiled import CompiledTerms, Piece, spanning_rows
from torchmpo.model.legs import DENSE_LEVELS
from torchmpo.model.levels import fewest, is_mixed, per_site
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.terms import CrossJumpTerm


class MixedTerms(CompiledTerms):
    """An open chain. Where `CompiledTerms` has a stack of matrices, this has an array of objects, sparse if large.

    Each size of site has channels of its own, filled up with zeros to a common number. `size` is the smallest size.
    """

    def __init__(self, model: Lindbladian, cell: int, path: np.ndarray | None = None) -> None:
        levels = np.array(per_site(model.local_dim, model.lattice.sites))
        self._sizes = np.array([self._site_size(each) for each in (levels if path is None else levels[path])])
        self._is_collective = any(isinstance(term, CrossJumpTerm) for term in model.terms)
        super().__init__(model, cell, path)

    @property
    def sizes(self) -> list[int]:
        return self._sizes.tolist()

    @property
    def legs(self) -> list[np.ndarray]:
        return [self.channels[size] for size in self.sizes]

    @staticmethod
    def stacked(matrices: Sequence[Any]) -> np.ndarray:
        result = np.empty(len(matrices), dtype=object)
        for index, each in enumerate(matrices):
            is_small = sparse.issparse(each) and each.shape[0] <= DENSE_LEVELS**2
            result[index] = each.toarray() if is_small else each
        return result

    def frequencies(self) -> np.ndarray:
        rates = np.zeros((len(self.coefficients), self.cell))
        for coefficient, matrices in self.onsite.items():
            rates[coefficient] = list(map(_spectral_norm, matrices))
        return self._with_couplings(rates, 1)

    def pair_sizes(self, table: np.ndarray) -> np.ndarray:
        first, gap = np.indices(table.shape[:2])
        partners = self._sizes[(first + gap + 1) % self.sites]
        return super().pair_sizes(table) * self.size / np.sqrt(self._sizes[first] * partners)

    def fading_rate(self, values: np.ndarray) -> float:
        """A string shrinks only through a coupling, and so has to pass the more strongly damped of its two sites."""
        rates, slowest = self._site_rates(values), [np.inf]
        for table in self.couplings.values():
            first, gap = np.nonzero(table.any(axis=(2, 3)))
            slowest.append(np.maximum(rates[first], rates[first + gap + 1]).min(initial=np.inf))
        return float(min(slowest + [rates[list(each.places)].max() for each in self.long_strings]))

    def _slowest_site_rate(self, values: np.ndarray) -> float:
        return 0.0 if self._is_collective else float(self._site_rates(values).min())

    def _site_rates(self, values: np.ndarray) -> np.ndarray:
        """A large site has too many eigenvalues. Its slowest diagonal element stands for them, as under loss."""
        rates = np.zeros(self.sites)
        blocks: Any = sum(values[coefficient] * each for coefficient, each in self.onsite.items())
        for place, block in enumerate(blocks if self.onsite else ()):
            own = block.diagonal()[1:] if sparse.issparse(block) else np.linalg.eigvals(block[1:, 1:]).real
            rates[place] = -own.max() * (-own.max() > 1e-14 * abs(block).max())
        return rates

    @staticmethod
    def _site_size(local_dim: int) -> int:
        return fewest(local_dim) ** 2

    def _summed_by_site(self, pieces: list[Piece]) -> dict[int, np.ndarray]:
        sums: dict[int, np.ndarray] = {}
        for coefficient, ((leg,),), places, weights in (piece for piece in pieces if piece.sites.shape[1] == 1):
            if coefficient not in sums:
                sums[coefficient] = self.stacked([sparse.csr_array((size, size)) for size in self.sizes])
            for (place,), weight in zip(places, weights, strict=True):
                sums[coefficient][place] = sums[coefficient][place] + weight * leg
        return sums

    def _common_legs(self, pairs: list[Piece]) -> dict[int, np.ndarray]:
        found: dict[int, list[Any]] = {size: [] for size in self.sizes}
        for size, own in found.items():
            legs = [leg for piece in pairs for leg in piece.factors[0] if leg.shape[0] == size]
            if legs:
                rows = sparse.vstack([sparse.csr_array(leg).reshape(1, -1) for leg in legs], format="csr")
                used = np.unique(rows.indices)
                for vector in spanning_rows(rows[:, used].toarray()):
                    own.append(sparse.csr_array((vector, np.divmod(used, size)), shape=(size, size)))
        count = max(map(len, found.values()))
        return {
            size: self.stacked(own + [sparse.csr_array((size, size))] * (count - len(own)))
            for size, own in found.items()
        }

    def _in_channels(self, piece: Piece) -> np.ndarray:
        return np.array([[[(leg * each).sum() for each in self.channels[leg.shape[0]]] for leg in piece.factors[0]]])


def open_terms(model: Lindbladian, path: np.ndarray | None = None) -> CompiledTerms:
    """Return the terms of any finite model, with each site by itself."""
    return (MixedTerms if is_mixed(model) else CompiledTerms)(model, model.lattice.sites, path)


def _spectral_norm(matrix: Any) -> float:
    """A sparse matrix gets Hölder's bound."""
    if sparse.issparse(matrix):
        return float(abs(matrix).sum(0).max() * abs(matrix).sum(1).max()) ** 0.5
    return float(np.linalg.norm(matrix, 2))
