"""The states of a run, handed back in reverse order within a bounded memory."""

import math
from collections.abc import Iterator

import numpy as np

from torchmpo.methods.tdvp import TDVP
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Events
from torchmpo.options import Numerics
from torchmpo.state import trains
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.trains import Train

BUDGET = 2**26  # bytes of states, at each level of checkpointing
FEWEST_KEPT = 16


class Checkpoints:
    """Keeps every `stride`-th of the states that it is given, and doubles the stride when they outgrow the budget."""

    def __init__(self) -> None:
        self.kept: dict[int, Train] = {}
        self._stride, self._count, self._bytes = 1, 0, 0

    def add(self, state: PeriodicMPO) -> None:
        if self._count % self._stride == 0:
            self.kept[self._count] = [each.clone() for each in state.chain()]
            self._bytes += _size(self.kept[self._count])
        self._count += 1
        if self._bytes > BUDGET and len(self.kept) > FEWEST_KEPT:
            self._stride *= 2
            self.kept = {index: chain for index, chain in self.kept.items() if index % self._stride == 0}
            self._bytes = sum(map(_size, self.kept.values()))


class Replay:
    """Evolves again between checkpoints. A stretch too long for the budget gets checkpoints of its own."""

    def __init__(self, model: Lindbladian, path: np.ndarray | None, bond_dim: int, numerics: Numerics) -> None:
        self._model, self._path, self._bond_dim, self._numerics = model, path, bond_dim, numerics

    def backwards(self, times: list[float], kept: dict[int, Train]) -> Iterator[Train]:
        """Yield ρ at each of the `times`, from the last. `kept` has some of them by their index, the first included."""
        end = len(times)
        for index in sorted(kept, reverse=True):
            if end == index + 1:
                yield kept[index]
            else:
                yield from self.backwards(times[index:end], self._forwards(kept[index], times[index:end]))
            end = index

    def before_gates(self, chain: Train, begin: float, end: float) -> Train:
        """Return ρ at `end` without the gates of that instant, from ρ one step earlier."""
        optimizer = self._optimizer(chain, begin, self._model.with_terms(self._model.terms))
        while optimizer.time < end:
            optimizer.step(until=end)
        return optimizer.mpo.chain()

    def _optimizer(self, chain: Train, time: float, model: Lindbladian) -> TDVP:
        state = PeriodicMPO(model.lattice, trains.padded(chain, chain[0].device), self._path)
        optimizer = TDVP(state.enlarged(bond_dim=self._bond_dim), model, self._numerics, time=time, t_end=math.inf)
        optimizer.events = Events(model, time, done=True)
        return optimizer

    def _forwards(self, chain: Train, times: list[float]) -> dict[int, Train]:
        optimizer, checkpoints = self._optimizer(chain, times[0], self._model), Checkpoints()
        for time in times:
            while optimizer.time < time:
                optimizer.step(until=time)
            checkpoints.add(optimizer.mpo)
        return checkpoints.kept


def _size(chain: Train) -> int:
    return sum(each.numel() * each.element_size() + 500 for each in chain)  # a tensor's own weight counts at small χ
