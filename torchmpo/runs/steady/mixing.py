"""Anderson's mixing: the state that a run is heading for, made from those that it has passed."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchmpo.methods.evolution import Evolution
from torchmpo.model.operators import hermitian_basis
from torchmpo.runs.measurements import local_moments
from torchmpo.saving import saved
from torchmpo.stepping.modes import AGREEMENT, Tail

MOST_WEIGHT = 1e4  # by which a sum of states may amplify their rounding


@saved
class Look(NamedTuple):
    """A state's local `moments` and one-site states, and what else must settle: `columns` and `populations`."""

    time: float
    moments: np.ndarray
    sites: np.ndarray
    columns: np.ndarray
    populations: np.ndarray


@saved
@dataclass
class Trail:
    """The `looks` at equal times since the state was last mixed, and the records of up to three `earlier` states."""

    looks: list[Look] = field(default_factory=list)
    earlier: dict[int, dict[str, Any]] = field(default_factory=dict)

    @property
    def spacing(self) -> float:
        return self.looks[-1].time - self.looks[-2].time if len(self.looks) > 1 else math.inf

    def add(self, look: Look, state: Any) -> None:
        """Keep the whole state after 2, 4, 8, … looks."""
        if len(self.looks) > 1 and not math.isclose(look.time - self.looks[-1].time, self.spacing, rel_tol=1e-6):
            if len(self.looks) > 2:  # the end of the run, which need not be a whole spacing away
                self.looks[-1] = look._replace(time=self.looks[-1].time)
                return
            self.looks = self.looks[-1:]
        count, self.looks = len(self.looks), [*self.looks, look]
        if count > 1 and count.bit_count() == 1:
            self.earlier = {index: each for index, each in self.earlier.items() if count <= 4 * index < 4 * count}
            self.earlier[count] = state.record()

    def stacked(self, name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in self.looks])

    def mixed(self, solver: Evolution, tail: Tail) -> Any:
        """Return a state whose moments are near the limit of the `tail`, or None if the bonds cannot hold one.

        Moving each site by itself leaves the connected correlators, and so suits any size and any form of state. Where
        the correlators creep too, it takes a sum of whole states.
        """
        moments = self.stacked("moments")
        limit = tail.weights @ moments
        shift = limit - moments[-1]
        for make in (lambda: self._by_sites(solver, tail), lambda: self._by_states(solver, shift)):
            state = make()
            missed = math.inf if state is None else np.abs(local_moments(state) - limit).max()
            if solver.group.share(missed < AGREEMENT * np.abs(shift).max()):
                return state
        return None

    def _by_sites(self, solver: Evolution, tail: Tail) -> Any:
        sites, state = self.stacked("sites"), solver.new_state()
        moves, basis = np.tensordot(tail.weights, sites, 1) - sites[-1], hermitian_basis(state.local_dim)
        now, then = (np.linalg.eigvalsh(np.tensordot(each, basis, 1)).min() for each in (sites[-1], sites[-1] + moves))
        channels = np.tile(np.eye(len(basis)), (len(moves), 1, 1))
        channels[:, :, 0] += moves * (1.0 if then >= min(0.0, now) else max(0.0, now) / (now - then))
        state.map_sites(solver.group.share(channels))
        return state

    def _by_states(self, solver: Evolution, shift: np.ndarray) -> Any:
        moments, state = self.stacked("moments"), solver.new_state()
        indices = [each for each in self.earlier if each < len(moments) - 1]
        if not indices:
            return None
        weights = solver.group.share(np.linalg.lstsq((moments[indices] - moments[-1]).T, shift, rcond=1e-3)[0])
        if np.abs(weights).sum() > MOST_WEIGHT:
            return None
        state.extrapolate([self.earlier[each] for each in indices], weights)
        return state
