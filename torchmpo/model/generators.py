"""Compile a Lindbladian for one unit cell, and give its generator at any time."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.generator import Generator, String
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline


class Generators:
    """The generators G L(t) G⁻¹ of a model, where G = diag(`scales`) weights the one-site basis."""

    def __init__(self, model: Lindbladian, cell: int, scales: Tensor, path: np.ndarray | None = None) -> None:
        self.terms = terms = CompiledTerms(model, cell, path)
        self._cell, self._sites, self._scales = cell, model.lattice.sites, scales.cpu()
        self._device, scales = scales.device, self._scales
        self.revision = model.revision
        self.timeline = Timeline(model, terms.coefficients)
        count, size = len(terms.channels), terms.size
        onsite, couplings = terms.onsite or {0: np.zeros((cell, size, size))}, terms.couplings
        couplings = couplings or {0: np.zeros((cell, 0, count, count))}
        self._onsite_coefficients, self._onsite = list(onsite), self._weighted(np.array(list(onsite.values())))
        self._coupling_coefficients = list(couplings)
        self._couplings = torch.from_numpy(np.array(list(couplings.values()))).to(scales)
        self._channels = self._weighted(terms.channels)
        self._strings = [
            (
                each.coefficient,
                String(each.offsets, self._weighted(each.factors), torch.from_numpy(each.weights).to(scales)),
            )
            for each in terms.strings
        ]
        self.sizes = terms.frequencies().max(axis=1)
        self._recent = functools.lru_cache(maxsize=4)(self._evaluate)

    def at(self, time: float) -> Generator:
        """Return the generator at `time`."""
        return self._recent(0.0 if self.timeline.constant else time)[0]

    def rate(self, time: float) -> float:
        """Return the generator's `rate()` at `time`."""
        return self._recent(0.0 if self.timeline.constant else time)[1]

    def relaxation_rate(self, time: float) -> float:
        """Return the slowest rate at which the one-site terms shrink a traceless operator, on any site."""
        return self.terms.relaxation_rate(self.timeline.at(time))

    def coupling_ahead(self) -> Tensor:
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
        return (beyond[sources, steps] / beyond.max().clamp_min(1e-300)).to(self._device)

    def _evaluate(self, time: float) -> tuple[Generator, float]:
        values = self.timeline.at(time)
        strings = tuple(String(s.offsets, s.factors, s.weights * values[index]) for index, s in self._strings)
        onsite = torch.tensordot(self._scales.new_tensor(values[self._onsite_coefficients]), self._onsite, 1)
        couplings = torch.tensordot(self._scales.new_tensor(values[self._coupling_coefficients]), self._couplings, 1)
        generator = Generator(self._sites, onsite, self._channels, couplings, strings)
        return generator.to(self._device), generator.rate()

    def _weighted(self, superoperators: np.ndarray) -> Tensor:
        return self._scales[:, None] * torch.from_numpy(superoperators).to(self._scales) / self._scales
