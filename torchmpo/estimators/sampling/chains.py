"""Persistent Markov chains, shared among the processes."""

import math
import secrets
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.estimators.sampling import kernels
from torchmpo.estimators.sampling.chunks import map_chunks
from torchmpo.estimators.sampling.products import Amplitudes
from torchmpo.estimators.sampling.sampler import sweep
from torchmpo.machine.groups import Group
from torchmpo.options import Sampling
from torchmpo.state.wrapped import Wrapped


class Chains:
    """Every process keeps all the chains and advances its own share, so a run can resume on any number of them.

    Random numbers derive from the seed, the rank and the number of draws so far. These are the whole random state.
    """

    def __init__(self, options: Sampling, group: Group) -> None:
        self.options, self.group = options, group
        self.seed = group.share(secrets.randbits(63)) if options.seed is None else options.seed
        self.draws = 0
        self.states: Tensor | None = None  # (N, chains), one byte each
        self.acceptance = self.autocorrelation = 0.0

    def draw(self, amplitudes: Amplitudes | Wrapped, samples: int) -> Tensor:
        """Return this process's share of `samples` configurations: (N, n), one byte each."""
        count = min(max(self.options.chains or samples, self.group.size), samples)
        share, device = self.group.part(count), amplitudes.device
        self.draws += 1
        if self.states is None or self.states.shape != (amplitudes.sites, count):
            mine = self._first(amplitudes, share.stop - share.start)
            mine = self._advance(amplitudes, mine, self.options.burn_in, 0)[0]
        else:
            mine = self.states[:, share].to(device)
        drawn, statistics = [], torch.zeros((), device=device)
        for turn in range(math.ceil(samples / count)):
            before = mine
            mine, accepted = self._advance(amplitudes, mine, self.options.sweeps, turn + 1)
            statistics = statistics + _statistics(before, mine, accepted, amplitudes.size)
            drawn.append(mine[:, : max(0, samples - turn * count - share.start)])
        self._report(self.group.sum(statistics), amplitudes.sites)
        everyone = mine.new_zeros(amplitudes.sites, count)
        everyone[:, share] = mine
        self.states = self.group.sum(everyone)
        return torch.cat(drawn, dim=1)

    def guess(self, matrices: Tensor, sites: int, count: int) -> Tensor:
        """Draw each site by itself, from the weight of its local states in a long chain. Exact for a product."""
        squares = matrices.abs().double().square()
        vector = squares.new_zeros(len(squares), squares.shape[-1], 1)
        vector[:, 0] = 1
        left = right = vector
        for _ in range(4):
            left = torch.nn.functional.normalize(squares.sum(1).mT @ left, dim=1).roll(1, 0)
            right = torch.nn.functional.normalize(squares.sum(1) @ right.roll(-1, 0), dim=1)
        weights = (left.mT[:, None] @ squares @ right.roll(-1, 0)[:, None]).flatten(1) + 1e-300
        source = self._source(matrices.device, 0)
        bounds = (weights.cumsum(1) / weights.sum(1, keepdim=True)).float()[:, :-1, None]
        cells = (
            torch.rand(len(bounds), 1, count, generator=source, device=bounds.device)
            for _ in range(0, sites, len(bounds))
        )
        return torch.cat([(bounds < uniforms).sum(1, dtype=torch.uint8) for uniforms in cells])

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "draws": self.draws, "states": self.states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.seed = state["seed"] if self.options.seed is None else self.options.seed
        self.draws, self.states = state["draws"], state["states"]

    def _source(self, device: torch.device, *keys: int) -> torch.Generator:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(self.group.rank, self.draws, *keys))
        return torch.Generator(device).manual_seed(int(sequence.generate_state(1, np.uint64)[0]))

    def _first(self, amplitudes: Any, count: int) -> Tensor:
        return self.guess(amplitudes.matrices, amplitudes.sites, count)

    def _advance(self, amplitudes: Any, states: Tensor, sweeps: int, turn: int) -> tuple[Tensor, Tensor]:
        update = kernels.load().sweep if amplitudes.compiled else sweep

        def advance(part: slice) -> tuple[Tensor, Tensor]:
            chunk, source = states[:, part].long(), self._source(states.device, turn, part.start)
            accepted = chunk.new_zeros(())
            for _ in range(sweeps):
                uniforms = torch.rand(chunk.shape, generator=source, device=chunk.device)
                accepted += update(amplitudes, chunk, uniforms, self.options.proposal)
            return chunk.byte(), accepted

        chunks, accepted = zip(*map_chunks(advance, states.shape[1], amplitudes, copies=1), strict=True)
        return torch.cat(chunks, dim=1), torch.stack(accepted).sum()

    def _report(self, sums: Tensor, sites: int) -> None:
        count, accepted, before, after, before_squared, after_squared, product = sums / sums[0, 0]
        spread = ((before_squared - before**2) * (after_squared - after**2)).clamp_min(1e-18).sqrt()
        figures = accepted[0] / count[0] / (sites * self.options.sweeps), ((product - before * after) / spread).max()
        self.acceptance, self.autocorrelation = torch.stack(figures).tolist()


def _statistics(before: Tensor, after: Tensor, accepted: Tensor, size: int) -> Tensor:
    """Return the sums from which the correlation of each local state's count, between two draws, follows: (7, q)."""
    counts = [[(each == x).sum(0, dtype=torch.int32) for x in range(size)] for each in (before, after)]
    first, second = (torch.stack(each).double() for each in counts)
    columns = [torch.ones_like(first), (accepted / first.shape[1]).double().expand_as(first), first, second]
    return torch.stack([*columns, first**2, second**2, first * second]).sum(2)
