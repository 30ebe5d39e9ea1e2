"""Reduced states of sites with several dimensions."""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model.levels import refuse_mixed
from torchmpo.model.operators import components, operator, sparse_basis
from torchmpo.state import trains
from torchmpo.state.norms import region_log_norm
from torchmpo.state.traced import Traced


class TracedMixed(Traced):
    """`site_marginals` are filled up with zeros to the largest size. Means over the lattice are refused."""

    def __init__(self, state: Any) -> None:
        super().__init__(state)
        self.levels, self.path, self.places = list(state.local_dim), state.path, np.argsort(state.path)

    def pair_products(self, first: Sequence[np.ndarray], second: Sequence[np.ndarray], pairs: np.ndarray) -> np.ndarray:
        """Return ⟨a_i b_j⟩ for the components (k, q) that `first` and `second` list for each site: (pairs, k, k)."""
        places, legs, shape = self.places[pairs], (first, second), (len(pairs), len(first[0]), len(second[0]))
        closed = functools.cache(lambda place, side: self._closed(place, legs[side][self.path[place]]))
        result = np.zeros(shape, np.result_type(*{each.dtype for each in (*first, *second)}))
        for side in (0, 1):  # of the pair that comes first along the path
            for begin in np.unique(places[places[:, side] < places[:, 1 - side], side]):
                chosen = np.flatnonzero((places[:, side] == begin) & (places[:, 1 - side] > begin))
                rows, reached = self._opened_at(begin, legs[side][self.path[begin]]), begin + 1
                for index in chosen[places[chosen, 1 - side].argsort()]:
                    end = places[index, 1 - side]
                    rows, reached = functools.reduce(self._past, range(reached, end), rows), end
                    values = rows.reshape(len(rows), -1) @ closed(end, 1 - side).T
                    values = values if np.iscomplexobj(result) else values.real
                    result[index] = values.T if side else values
        return result

    @abstractmethod
    def _opened_at(self, place: int, vectors: np.ndarray) -> np.ndarray:
        """Return all up to the bond after a place, with each of some operators on that."""

    @abstractmethod
    def _past(self, rows: np.ndarray, place: int) -> np.ndarray:
        """Carry that past a site which is traced out."""

    @abstractmethod
    def _closed(self, place: int, vectors: np.ndarray) -> np.ndarray:
        """Return all from a place on, with one row for each operator on that."""

    def vectors(self, op: Any) -> list[np.ndarray]:
        """Return tr(B_s op) for each site. It is NaN on those that have no such operator, unless none has."""
        found, errors = {}, list[InputError]()
        for size in set(self.levels):
            try:
                found[size] = np.real_if_close(components(operator(op, size)))
            except InputError as error:
                found[size], errors = np.full(size**2, np.nan), [*errors, error]
        if len(errors) == len(found):
            raise errors[0]
        return [found[size] for size in self.levels]

    def profile(self, op: Any) -> Tensor:
        pairs = zip(self.site_marginals().numpy(), self.vectors(op), strict=True)
        return torch.from_numpy(np.array([marginal[: len(vector)] @ vector for marginal, vector in pairs]))

    def correlation_matrix(self, first: Any, second: Any, connected: bool) -> np.ndarray:
        """Return ⟨a_i b_j⟩ for all sites."""
        (a, b), pairs = map(self.vectors, (first, second)), np.argwhere(~np.eye(self.cell, dtype=bool))
        result = np.zeros((self.cell, self.cell), dtype=complex)
        result[*pairs.T] = self.pair_products([each[None] for each in a], [each[None] for each in b], pairs)[:, 0, 0]
        for site, size in enumerate(self.levels):
            one, other = ((sparse_basis(size).T @ each[site]).reshape(size, size) for each in (a, b))
            result[site, site] = np.trace(self.reduced([site]).numpy() @ one @ other)
        result -= np.outer(self.profile(first), self.profile(second)) if connected else 0
        return result if np.nanmax(np.abs(result.imag), initial=0) > trains.ROUNDING else result.real

    def reduced(self, sites: Sequence[int]) -> Tensor:
        tensor, levels = self.marginal(sites).numpy(), [self.levels[site] for site in sites]
        for size in levels:
            tensor = tensor.reshape(size**2, -1).T @ sparse_basis(size)
        order = [*range(0, 2 * len(levels), 2), *range(1, 2 * len(levels), 2)]
        return torch.from_numpy(tensor.reshape(np.repeat(levels, 2)).transpose(order).reshape(math.prod(levels), -1))

    def _refuse(self, *_: Any, **__: Any) -> Any:
        refuse_mixed(self, "A mean over the lattice", f"Take one kind, as in state.sites_with({min(self.levels)}).")

    vector = pair_marginals = structure_factors = connected_structure_factor = _refuse


class TracedMixedChain(TracedMixed):
    """`matrices` are the traces of the `tensors`. They are scaled so that `lefts` and `rights` have the overlap 1."""

    def __init__(self, state: Any) -> None:
        super().__init__(state)
        self.tensors, self.matrices, self.lefts = list[np.ndarray](), list[np.ndarray](), [np.ones(1)]
        self.log_trace = 0.0  # of the given tensors; NaN unless that is positive
        for tensor in (each.numpy() for each in state.tensors):
            matrix = tensor[0] * len(tensor) ** 0.25
            row = self.lefts[-1] @ matrix
            scale = row[0] if len(self.lefts) == self.cell else np.linalg.norm(row)
            for own, each in zip((self.tensors, self.matrices, self.lefts), (tensor, matrix, row), strict=True):
                own.append(each / scale)
            self.log_trace += math.log(scale) if scale > 0 else math.nan
        self.rights = [np.ones(1)]
        for matrix in reversed(self.matrices):
            self.rights.insert(0, matrix @ self.rights[0])

    def marginal(self, sites: Sequence[int]) -> Tensor:
        places = self.places[list(sites)]
        rows = self.lefts[places.min()][None]
        for place in range(places.min(), places.max()):
            is_open = place in places
            rows = (rows @ self.tensors[place]).swapaxes(0, 1) if is_open else rows @ self.matrices[place]
            rows = rows.reshape(-1, rows.shape[-1])
        values = rows @ (self.tensors[places.max()] @ self.rights[places.max() + 1]).T
        shape = [len(self.tensors[place]) for place in np.sort(places)]
        return torch.from_numpy(values.reshape(shape).transpose(places.argsort().argsort()))

    def product(self, factors: dict[int, Tensor]) -> complex:
        vectors = {int(self.places[site]): np.asarray(vector) for site, vector in factors.items()}
        first, last = min(vectors, default=0), max(vectors, default=0)
        row = self.lefts[first]
        for place in range(first, last + 1):
            row = vectors[place] @ (row @ self.tensors[place]) if place in vectors else row @ self.matrices[place]
        return complex(row @ self.rights[last + 1])

    def log_purity(self, sites: Sequence[int]) -> float:
        inside = np.isin(self.path, list(sites))
        blocks = (a if own else b[None] for own, a, b in zip(inside, self.tensors, self.matrices, strict=True))
        return region_log_norm(list(map(torch.from_numpy, blocks)))

    def site_marginals(self) -> Tensor:
        result = np.zeros((self.cell, max(self.levels) ** 2))
        for site, left, tensor, right in zip(self.path, self.lefts, self.tensors, self.rights[1:], strict=False):
            result[site, : len(tensor)] = tensor @ right @ left
        return torch.from_numpy(result)

    def _opened_at(self, place: int, vectors: np.ndarray) -> np.ndarray:
        return vectors @ (self.lefts[place] @ self.tensors[place])

    def _past(self, rows: np.ndarray, place: int) -> np.ndarray:
        return rows @ self.matrices[place]

    def _closed(self, place: int, vectors: np.ndarray) -> np.ndarray:
        return vectors @ (self.tensors[place] @ self.rights[place + 1])
