"""The state that trajectories leave: a weighted mixture of kets."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.machine.clock import check_stop
from torchmpo.model.lattice import Lattice
from torchmpo.state import trains
from torchmpo.state.base import State
from torchmpo.state.kets import Ket
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.traced import Traced
from torchmpo.state.vectors import Vector

MOST_PAIRS = 2000  # of distinct members, for a purity


class Ensemble(State):
    """ρ = `exact_weight` |exact⟩⟨exact| + (1 − `exact_weight`) times the mean over the independent `members`.

    `exact` is the path without a jump, whose weight is known. It may be None.
    """

    kind = "ensemble"

    def __init__(self, members: list[Any], exact: Any = None, exact_weight: float = 0.0) -> None:
        self.members, self.exact, self.exact_weight = members, exact, exact_weight
        self.parts = [((1 - exact_weight) / len(members), each) for each in members]
        self.parts += [] if exact is None else [(exact_weight, exact)]
        self.lattice = self.parts[0][1].lattice

    @property
    def form(self) -> str:
        return "an ensemble of kets"

    @property
    def local_dim(self) -> int:
        return self.parts[0][1].local_dim

    @property
    def bond_dim(self) -> int:
        return self.parts[0][1].bond_dim

    @property
    def device(self) -> torch.device:
        return self.parts[0][1].device

    def traced(self) -> Traced:
        return TracedEnsemble(self)

    def renyi2(self) -> float:
        return -self.traced().log_purity(range(self.lattice.sites)) / self.lattice.sites

    def record(self) -> dict[str, Any]:
        members, exact = [each.record() for each in self.members], self.exact and self.exact.record()
        return {"kind": self.kind, "members": members, "exact": exact, "exact_weight": self.exact_weight}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        def member(each: dict[str, Any]) -> State:
            return (Ket if each["kind"] == Ket.kind else Vector).from_record(lattice, each, device)

        exact = record["exact"] and member(record["exact"])
        return cls(list(map(member, record["members"])), exact, record["exact_weight"])

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        """The members take turns, so that the shots are as nearly independent as their number allows."""
        random = np.random.default_rng(int(torch.randint(2**62, (), generator=source, device=source.device)))
        turns = np.resize(random.permutation(len(self.members)), shots) if self.members else np.zeros(shots, int)
        owners = np.where(random.random(shots) < self.exact_weight, len(self.members), turns)
        levels = np.empty((shots, len(bases)), dtype=int)
        for owner in np.unique(owners).tolist():
            levels[owners == owner] = self.parts[owner][1].draw(int((owners == owner).sum()), bases, source)[0]
        return levels[random.permutation(shots)], 0.0

    def fidelity(self, ket: Any) -> float:
        return float(sum(weight * each.fidelity(ket) for weight, each in self.parts))

    def as_mpo(self) -> PeriodicMPO:
        """Add the members one by one, so that the sum never has larger bonds than it needs."""
        total, weight = self.parts[0][1].as_mpo(), self.parts[0][0]
        for own, member in self.parts[1:]:
            check_stop()
            shares, weight = [weight / (weight + own), own / (weight + own)], weight + own
            chain = trains.weighted_sum(shares, [total.chain(), member.as_mpo().chain()])
            total = from_chain(self.lattice, chain, total.path)[0]
        return total

    def purity(self, sites: Sequence[int]) -> float:
        """Return an unbiased estimate of tr ρ² of a region. A member's overlap with itself would bias it."""
        count, weight, total = len(self.members), self.exact_weight, 0.0
        if self.exact is not None:
            across = [self.exact.region_overlap(each, sites) for each in self.members]
            total += weight**2 * self.exact.region_overlap(self.exact, sites)
            total += 2 * weight * (1 - weight) * sum(across) / max(1, count)
        if count == 1:
            raise InputError("A purity needs two trajectories at least.")
        steps = range(1, 1 + max(1, min((count - 1) // 2, MOST_PAIRS // max(1, count))))
        pairs = [(self.members[index], self.members[index - step]) for step in steps for index in range(count)]
        return total + (1 - weight) ** 2 * sum(a.region_overlap(b, sites) for a, b in pairs) / max(1, len(pairs))


class TracedEnsemble(Traced):
    """Whatever is linear in ρ is the mean over the members."""

    def __init__(self, state: Ensemble) -> None:
        super().__init__(state)
        self._state = state

    def marginal(self, sites: Sequence[int]) -> Tensor:
        return self._mean(lambda each: each.marginal(sites))

    def product(self, factors: dict[int, Tensor]) -> complex:
        return self._mean(lambda each: each.product(factors))

    def site_marginals(self) -> Tensor:
        return self._site_marginals

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        return self._mean(lambda each: each.pair_marginals(pairs))

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        return self._mean(lambda each: each.structure_factors(op, wave_vectors))

    def log_purity(self, sites: Sequence[int]) -> float:
        return math.log(max(self._state.purity(sites), 1e-300))

    @functools.cached_property
    def _site_marginals(self) -> Tensor:
        return self._mean(lambda each: each.site_marginals())

    def _mean(self, read: Callable[[Traced], Any]) -> Any:
        return sum(weight * read(each.traced()) for weight, each in self._state.parts)
