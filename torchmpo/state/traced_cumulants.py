"""Reduced states from cumulants: a moment is the sum over all partitions of its sites."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.moments import Members
from torchmpo.errors import InputError
from torchmpo.model.operators import components, operator
from torchmpo.state.traced import Traced
from torchmpo.state.traced_infinite import TracedInfinite

SMALL_SET, LARGEST_SET = 4, 8  # sites; beyond the first and the order, a run by default asks its MPO


class TracedCumulants(Traced):
    def __init__(self, state: Any) -> None:
        super().__init__(state)
        self.state = state

    def marginals(self, sets: np.ndarray) -> Tensor:
        """Return the reduced states of several sets (count, n): (count, d², …, d²)."""
        (count, width), size, state = sets.shape, self.local_dim**2 - 1, self.state
        cumulants = {}
        for order in range(1, min(width, state.order) + 1):
            subsets = list(itertools.combinations(range(width), order))
            found = state.of_sets(sets[:, subsets].reshape(-1, order)).reshape(-1, len(subsets), size**order)
            for index, own in enumerate(subsets):
                cumulants[own] = found[:, index].reshape(-1, *[size if k in own else 1 for k in range(width)])
        total = (np.ones if isinstance(found, np.ndarray) else found.new_ones)((len(found), *[size + 1] * width))
        moments: dict[Members, Any] = {(): 1.0}
        for own, place, splits in _recursion(width, state.order):
            total[place] = moments[own] = sum(cumulants[first] * moments[rest] for first, rest in splits)
        total = total.reshape(*state.tensors[0].shape[:-2], count, *total.shape[1:])
        return torch.as_tensor(total / self.local_dim ** (width / 2), device=self.device)

    def marginal(self, sites: Sequence[int]) -> Tensor:
        return self.marginals(np.array([sites]))[0] if self._holds(sites) else self._other().marginal(sites)

    def product(self, factors: dict[int, Tensor]) -> complex:
        if self.state.order == 1 or not factors:
            return math.prod(super(TracedCumulants, self).product({site: each}) for site, each in factors.items())
        return super().product(factors) if self._holds(list(factors)) else self._other().product(factors)

    def log_purity(self, sites: Sequence[int]) -> float:
        return super().log_purity(sites) if self._holds(sites) else self._other().log_purity(sites)

    def site_marginals(self) -> Tensor:
        return self._sites

    @functools.cached_property
    def _sites(self) -> Tensor:
        return self.marginals(self.state.cell_sites[:, None])

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        return self.marginals(pairs)

    def reduced_states(self, windows: list[list[int]]) -> Tensor:
        return self._matrices(self.marginals(np.array(windows)), windows)

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        sites, means = self.lattice.sites, self.profile(op).cpu().numpy()
        bragg = means[..., np.arange(sites) % self.cell] @ np.exp(-1j * self.lattice.positions @ wave_vectors.T) / sites
        return torch.as_tensor(np.abs(bragg) ** 2 + self._fluctuations(op, wave_vectors) / sites, device=self.device)

    def connected_structure_factor(self, op: Any, wave_vector: np.ndarray) -> float:
        return float(self._fluctuations(op, wave_vector[None])[0])

    def _fluctuations(self, op: Any, wave_vectors: np.ndarray) -> np.ndarray:
        """Return (1/N) Σ_ij e^{iq(r_i − r_j)} (⟨op_i† op_j⟩ − ⟨op_i†⟩⟨op_j⟩), over the pairs that are kept."""
        matrix, state = operator(op, self.local_dim), self.state
        plain, adjoint, square = components(np.stack([matrix, matrix.conj().T, matrix.conj().T @ matrix]))
        marginals = self.site_marginals().cpu().numpy()
        own = np.mean((marginals @ square).real - np.abs(marginals @ plain) ** 2, axis=-1, keepdims=True)
        if state.order == 1:
            return own.repeat(len(wave_vectors), axis=-1)
        pairs = state.tensors[1].detach().cpu().numpy() @ np.outer(adjoint[1:], plain[1:]).ravel() / self.local_dim
        return own + 2 * (pairs @ self._phases(wave_vectors).T).real

    def _phases(self, wave_vectors: np.ndarray) -> np.ndarray:
        """Return the sum of e^{iq(r_i − r_j)} over each class of pairs, per site."""
        family, key = self.state.family, wave_vectors.tobytes()
        if family.cache.get("phases", (None,))[0] != key:
            group, images = family.group, family.group.images(family.sets[1])[0]
            cells = [*itertools.product(*(range(each or 1) for each in group.repeats.tolist()))]
            # A wave that does not fit a periodic lattice tells the pairs that cross its seam from the others.
            turns = wave_vectors * (group.repeats * group.cell) / (2 * math.pi) if self.lattice.is_grid else np.zeros(1)
            cells = cells[:1] if np.allclose(turns, turns.round(), rtol=0, atol=1e-9) else cells
            total = np.zeros((len(family.sets[1]), len(wave_vectors)), dtype=complex)
            for cell in cells:
                points = group.points(group.shifted(images, np.array(cell)))
                total += np.exp(1j * (points[:, :, 0] - points[:, :, 1]) @ wave_vectors.T).mean(1) / len(cells)
            family.cache["phases"] = key, total.T * family.multiplicities(2) / len(group.sites)
        return family.cache["phases"][1]

    def _holds(self, sites: Sequence[int]) -> bool:
        return len(sites) <= (max(SMALL_SET, self.state.order) if self.state.is_by_default else LARGEST_SET)

    def _other(self) -> Traced:
        if self.state.order > 1 and not self.state.is_by_default:
            raise InputError(f"Cumulants give the state of up to {LARGEST_SET} sites. For more, name another method.")
        return self.state.solved().traced()


class TracedInfiniteCumulants(TracedInfinite, TracedCumulants):
    def __init__(self, state: Any) -> None:
        super().__init__(state)
        self.addresses = self.lattice.addresses(state.cell_sites)

    def resolves(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.state.family.find(self.lattice.numbers(np.array([[first, second]]))).rows[0] >= 0

    def sound_distances(self, steps: np.ndarray) -> list[int]:
        """The outer pairs lack what the pairs beyond them would feed in. So the inner half counts, or the first two."""
        kept = list(super().sound_distances(steps))
        return kept[: max(2, math.ceil(len(kept) / 2))]


@functools.cache
def _recursion(width: int, order: int) -> list[tuple[Members, tuple[slice, ...], list[tuple[Members, Members]]]]:
    """Return each subset, its place in a reduced state, and its splits into a cumulant and a moment."""
    subsets = [own for count in range(1, width + 1) for own in itertools.combinations(range(width), count)]
    return [
        (
            own,
            (slice(None), *(slice(1, None) if k in own else slice(1) for k in range(width))),
            [
                (first, tuple(k for k in own if k not in first))
                for first in subsets
                if first[0] == own[0] and len(first) <= order and set(first) <= set(own)
            ],
        )
        for own in subsets
    ]
