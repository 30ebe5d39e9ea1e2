"""Compile a Lindbladian for one unit cell, and give its generator at any time."""

import bisect
import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.machine.memory import require_memory
from torchmpo.model import superoperators
from torchmpo.model.generator import Generator, String
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseLinear, Schedule, corners_of, resolving_step, value_at

Piece = tuple[int, np.ndarray, np.ndarray, np.ndarray]  # schedule, superoperator by site, sites, weights


class Timeline:
    """The generators G L(t) G⁻¹ of a model, where G = diag(`scales`) weights the one-site basis.

    Terms that share a schedule are summed once, here; `at` then only combines the sums.
    """

    def __init__(self, model: Lindbladian, cell: int, scales: Tensor) -> None:
        if cell % model.unit_cell:
            raise InputError(
                f"The state's unit cell of {cell} does not fit the model, which repeats every {model.unit_cell} "
                f"sites. Build the state with unit_cell={math.lcm(cell, model.unit_cell)}."
            )
        model.check()
        self._model, self._cell, self._sites, self._scales = model, cell, model.lattice.sites, scales
        self.term_count = len(model.terms)
        self._schedules: list[Schedule | None] = [None]
        self._labels = [""]
        pieces = self._pieces()
        self._onsite = self._compile_onsite([piece for piece in pieces if piece[1].ndim == 1])
        self._channels, self._couplings = self._compile_pairs([piece for piece in pieces if piece[1].ndim == 2])
        self._strings = [(piece[0], each) for piece in pieces if piece[1].ndim > 2 for each in self._compile(piece)]
        self.corners = corners_of(self._schedules)
        self._recent = functools.lru_cache(maxsize=4)(self._evaluate)

    def at(self, time: float) -> Generator:
        """Return the generator at `time`."""
        return self._recent(time if len(self._schedules) > 1 else 0.0)[0]

    def rate(self, time: float) -> float:
        """Return the generator's `rate()` at `time`."""
        return self._recent(time if len(self._schedules) > 1 else 0.0)[1]

    def relaxation_rate(self, time: float) -> float:
        """Return the slowest rate at which the one-site terms shrink a traceless operator, on any site."""
        block = self.at(time).onsite[:, 1:, 1:]
        return max(0.0, -float(torch.linalg.eigvals(block).real.max()))

    def limit_step(self, time: float, step: float, horizon: float) -> float:
        """Shorten `step` so that it passes over no feature of a Python function that is wider than horizon/10⁵."""
        for schedule in self._schedules:
            if schedule is not None and not isinstance(schedule, PiecewiseLinear):
                step = resolving_step(schedule, time, step, max(64, math.ceil(1e5 * min(1, step / horizon))))
        return step

    def next_corner(self, time: float) -> float:
        """Return the first corner after `time`, or infinity. One that differs by rounding alone has passed."""
        index = bisect.bisect_right(self.corners, time + 1e-14 * abs(time))
        return self.corners[index] if index < len(self.corners) else math.inf

    def pull(self) -> Tensor:
        """Return how strongly, at any time, the site a to the left of i couples to those right of i: [i, a] ≤ 1.

        Each schedule's part is scaled by itself, because its unit lies in the schedule.
        """
        parts = list(self._couplings.flatten(3).norm(dim=3))
        parts += [s.weights.abs()[:, None] * s.weights.new_ones(s.offsets[-1]).diag()[-1] for _, s in self._strings]
        reach = max(1, *(part.shape[1] for part in parts))
        squares = self._scales.new_zeros(self._cell, reach)
        for part in parts:
            if part.any():
                squares[:, : part.shape[1]] += (part / part.max()) ** 2
        beyond = squares.flip(1).cumsum(1).flip(1).sqrt()
        steps = torch.arange(reach, device=beyond.device)
        sources = (torch.arange(self._cell, device=beyond.device)[:, None] - steps) % self._cell
        return beyond[sources, steps] / beyond.max().clamp_min(1e-300)

    def _evaluate(self, time: float) -> tuple[Generator, float]:
        self._model.check([time])
        values = [value_at(each, time, label) for each, label in zip(self._schedules, self._labels, strict=True)]
        factors = self._scales.new_tensor(values)
        strings = tuple(String(s.offsets, s.factors, s.weights * values[index]) for index, s in self._strings)
        onsite, couplings = torch.tensordot(factors, self._onsite, 1), torch.tensordot(factors, self._couplings, 1)
        generator = Generator(self._sites, onsite, self._channels, couplings, strings)
        return generator, generator.rate()

    def _weighted(self, flat: np.ndarray) -> Tensor:
        size = len(self._scales)
        matrices = torch.from_numpy(flat).to(self._scales).reshape(*flat.shape[:-1], size, size)
        return self._scales[:, None] * matrices / self._scales

    def _pieces(self) -> list[Piece]:
        pieces = []
        for term in self._model.terms:
            if term.schedule not in self._schedules:
                self._schedules.append(term.schedule)
                self._labels.append(term.label)
            tensor = superoperators.by_site(term.superoperator(self._model.local_dim), self._model.local_dim)
            sites, weights = term.placements(self._cell, self._sites)
            for part, factors in ((tensor.real, weights.real), (tensor.imag, -weights.imag)):
                if part.any() and factors.any():
                    pieces.append((self._schedules.index(term.schedule), part, sites, factors))
        return pieces

    def _compile_onsite(self, pieces: list[Piece]) -> Tensor:
        onsite = np.zeros((len(self._schedules), self._cell, len(self._scales) ** 2))
        for schedule, vector, sites, weights in pieces:
            np.add.at(onsite[schedule], sites[:, 0], weights[:, None] * vector)
        return self._weighted(onsite)

    def _compile_pairs(self, pieces: list[Piece]) -> tuple[Tensor, Tensor]:
        """Expand all pair terms in one orthonormal set of channels: two for any number of zz couplings."""
        legs = [side / np.abs(side).max() for _, matrix, _, _ in pieces for side in (matrix, matrix.T)]
        channels = np.zeros((0, len(self._scales) ** 2))
        if legs:
            _, values, vectors = np.linalg.svd(np.concatenate(legs), full_matrices=False)
            channels = vectors[values > superoperators.NEGLIGIBLE * values[0]]
        arcs = [self._arcs(sites) for _, _, sites, _ in pieces]
        reach = max((int(offsets.max()) for _, offsets in arcs), default=0)
        shape = (len(self._schedules), self._cell, reach, len(channels), len(channels))
        require_memory(32.0 * math.prod(shape), "The table of couplings", "Set a cutoff, or use fewer sites.")
        couplings = np.zeros(shape)
        for (schedule, matrix, _, weights), (first, offsets) in zip(pieces, arcs, strict=True):
            block = channels @ matrix @ channels.T
            blocks = np.where(offsets[:, :1, None] == 0, block, block.T) * weights[:, None, None]
            np.add.at(couplings[schedule], (first, offsets.max(axis=1) - 1), blocks)
        return self._weighted(channels), torch.from_numpy(couplings).to(self._scales)

    def _compile(self, piece: Piece) -> list[String]:
        """Return one string for each pattern of offsets that a term on three or more sites takes."""
        _, tensor, sites, weights = piece
        size = np.linalg.norm(tensor) / len(self._scales) ** ((tensor.ndim - 2) / 2)  # as for a pair, whatever n
        factors = self._weighted(np.array(superoperators.as_products(tensor / size)))
        first, offsets = self._arcs(sites)
        strings = []
        for pattern in np.unique(offsets, axis=0):
            chosen = (offsets == pattern).all(axis=1)
            summed = torch.from_numpy(np.bincount(first[chosen], size * weights[chosen], self._cell)).to(self._scales)
            strings.append(String(tuple(sorted(pattern.tolist())), factors[:, pattern.argsort().tolist()], summed))
        return strings

    def _arcs(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where in the cell each placement begins, and how far its sites lie from there."""
        first = sites.min(axis=1)
        if self._cell < self._sites:
            spans = ((sites[:, None, :] - sites[:, :, None]) % self._sites).max(axis=2)
            first = sites[np.arange(len(sites)), spans.argmin(axis=1)]
        return first % self._cell, (sites - first[:, None]) % self._sites
