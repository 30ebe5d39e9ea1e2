"""The states of a run, handed back in reverse order from its tape."""

import math
from collections.abc import Iterator

import numpy as np

from torchmpo.methods.evolution import Evolution
from torchmpo.methods.splitting import Splitting
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import Numerics
from torchmpo.runs.tape import Tape
from torchmpo.state import trains
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.trains import Train


class Replay:
    """Evolves again between the states that were kept. A stretch too long for the memory gets a tape of its own."""

    def __init__(self, model: Lindbladian, path: np.ndarray | None, bond_dim: int, numerics: Numerics) -> None:
        self._model, self._path, self._bond_dim, self._numerics = model, path, bond_dim, numerics

    def backwards(self, times: list[float], kept: dict[int, Train]) -> Iterator[Train]:
        """Yield ρ at each of the `times`, from the last. `kept` has some of them by their index, the first included."""
        end = len(times)
        for index in sorted(kept, reverse=True):
            if end == index + 1:
                yield kept[index]
            else:
                yield from self.backwards(times[index:end], self._forwards(self._model, kept[index], times[index:end]))
            end = index

    def before_gates(self, chain: Train, begin: float, end: float) -> Train:
        """Return ρ at `end` without the gates of that instant, from ρ one step earlier."""
        return self._forwards(self._model.with_terms(self._model.terms), chain, [begin, end])[1]

    def _forwards(self, model: Lindbladian, chain: Train, times: list[float]) -> dict[int, Train]:
        state = PeriodicMPO(model.lattice, trains.padded(chain, chain[0].device), self._path)
        state, tape = state.enlarged(bond_dim=self._bond_dim), Tape()
        solver = Evolution(Splitting(state, model, self._numerics, None, (times[0], math.inf)), state)
        for time in times:
            while solver.time < time:
                solver.advance(time)
            tape.add(time, solver.state)
        return tape.kept
