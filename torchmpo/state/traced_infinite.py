"""What the observables of all states on an infinite lattice share."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model.lattice import whole_steps
from torchmpo.state.traced import Traced

VISIBLE = 1e-3  # of the nearest correlators, that a mode must make up to set the correlation length


class TracedInfinite(Traced):
    """`addresses` are those of the unit cell's sites, a box with b fastest and then x."""

    addresses: np.ndarray

    def resolves(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Say for each pair of addresses whether the state can hold its correlations."""
        raise NotImplementedError

    def sound_distances(self, steps: np.ndarray) -> Iterable[int]:
        """Return the multiples of a displacement of cells at which the correlators can be believed."""
        origin = self._address(0 * steps)
        return itertools.takewhile(lambda n: self.resolves(origin, self._address(n * steps)), itertools.count(1))

    def cell_index(self, sites: Any) -> Any:
        sides = self.addresses.max(axis=0) + 1
        return (self.lattice.addresses(sites) % sides) @ np.roll(np.cumprod([1, sides[-1], *sides[:-2]]), -1)

    def displaced_pairs(self, displacement: int | Sequence[int]) -> np.ndarray:
        """One number counts sites along x, and so through the basis. More count cells."""
        lattice, firsts = self.lattice, self.lattice.numbers(self.addresses)
        steps = whole_steps("displacement", displacement, len(lattice.shape))
        if not steps.any():
            raise InputError(f"No two distinct sites lie {displacement} apart on {lattice}.")
        shift = steps[0] if np.size(displacement) == 1 else lattice.numbers(self._address(steps))
        return np.column_stack([firsts, firsts + shift])

    def windows(self, width: int) -> list[list[int]]:
        return (self.lattice.numbers(self.addresses)[:, None] + np.arange(width)).tolist()

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        """In the limit only the Bragg peaks of the unit cell are left."""
        supercell = self.lattice.vectors * (self.addresses.max(axis=0) + 1)[: len(self.lattice.shape), None]
        is_peak = (np.abs(np.sin(wave_vectors @ supercell.T / 2)) < 1e-6).all(axis=1)
        phases = np.exp(-1j * wave_vectors @ self.lattice.points(self.addresses).T)
        means = self.profile(op)
        return torch.as_tensor(is_peak * np.abs(means.cpu().numpy() @ phases.T / self.cell) ** 2, device=means.device)

    def checked_direction(self, direction: Any) -> np.ndarray:
        """Return the shortest displacement of cells along a direction."""
        steps = whole_steps("direction", direction, len(self.lattice.shape))
        if not steps.any():
            raise InputError(f"direction must be a displacement of cells, such as (1, 0), got {direction!r}.")
        return steps // math.gcd(*steps)

    def decay_length(self, steps: np.ndarray) -> float:
        """Return the length from the slope of ln|C| along a direction, over the outer half of what shows and is sound.

        The ratio of two neighbours would be erratic where the correlators oscillate.
        """
        lattice, firsts, sizes = self.lattice, self.lattice.numbers(self.addresses), list[float]()

        def size(cells: np.ndarray) -> float:
            pairs = self.pair_marginals(np.column_stack([firsts, firsts + lattice.numbers(self._address(cells))]))
            return float((pairs - self.local_dim * pairs[:, :, :1] * pairs[:, :1]).norm())

        nearest = max(map(size, np.eye(len(steps), dtype=int)))
        for distance in self.sound_distances(steps):
            sizes.append(size(distance * steps))
            if sizes[-1] <= VISIBLE * max(nearest, sizes[0]) + 1e-14:
                break
        if len(sizes) < 2 or sizes[-1] <= 1e-14:
            return 0.0
        span = len(sizes) // 2
        ratio = sizes[-1 - span] / sizes[-1]
        return span * float(np.linalg.norm(steps @ lattice.vectors)) / math.log(ratio) if ratio > 1 else math.inf

    def _address(self, steps: np.ndarray) -> np.ndarray:
        return np.pad(steps, (0, self.lattice.depth + 1 - len(steps)))
