"""Projector splitting on a ket."""

import numpy as np

from torchmpo.methods.base import FIRST_BOND, Bounds, Problem
from torchmpo.methods.exponential import ExponentialMethod
from torchmpo.methods.starts import Start, given_ket
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.timeline import Timeline
from torchmpo.splitting.engine import SweepEngine
from torchmpo.splitting.operator import ChainOperator
from torchmpo.splitting.path import best_path, cross_sections
from torchmpo.splitting.sweep import CanonicalTrain
from torchmpo.state import trains
from torchmpo.state.kets import Ket
from torchmpo.stepping.integrator import Step

GAIN = 0.25  # what a ket loses is nearly orthogonal to it, and so moves observables less than an MPO's loss does


class KetEngine(SweepEngine):
    """A ket has no frames, and its norm counts for nothing."""

    def _site_distance(self, first: CanonicalTrain, second: CanonicalTrain) -> float | None:
        return None


class KetSplitting(ExponentialMethod):
    """Sweeps along a ket under −iH, less half the jumps' a†a if there are any. The ket keeps the norm 1."""

    name, choice, forms, is_weighted = "ket", "by projector splitting", (Ket,), False
    _written: trains.Train | None = None

    @classmethod
    def start(cls, problem: Problem, bond_dim: int | None, unit_cell: int | None, width: int | None) -> Start:
        ket = given_ket(problem.model, problem.start)
        found, path = trains.compressed(ket.tensors, bond_dim or ket.bond_dim), ket.path
        if max(each.shape[2] for each in found.chain) == 1 and (best := best_path(problem.model)) is not None:
            found, path = found._replace(chain=[found.chain[place] for place in np.argsort(path)[best]]), best
        return Start(Ket(ket.lattice, found.chain, path, bond_dim or ket.bond_dim), found.largest_loss)

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        model = problem.model
        return Bounds(FIRST_BOND, 1, model.local_dim ** min(model.lattice.sites // 2, 20))

    def memory(self, time: float) -> float:
        sites, size = self.terms.sites, self.terms.size
        bond, channels = min(self._state.bond_dim, size ** min(sites // 2, 20)), self._operator.most_channels + 1
        return 16.0 * bond**2 * (sites * (6 * size + 1.5 * channels) + size * (50 + 4 * channels))

    def state_dict(self) -> dict:
        is_current = self._written is self._state.tensors
        return {self.name: super().state_dict()[self.name] | {"is_current": is_current}}

    def load_state_dict(self, state: dict) -> None:
        super().load_state_dict(state)
        self._written = self._state.tensors if self._saved and state[self.name]["is_current"] else None

    def _figures(self) -> dict[str, float]:
        return {"largest_bond": self._integrator.state.largest_bond, "channels": self._operator.widest + 2}

    def _compile(self) -> None:
        self.terms = KetTerms(self._model, self._state.path)
        self._operator, self.timeline = ChainOperator(self.terms), Timeline(self._model, self.terms.coefficients)
        self._gain = GAIN / cross_sections(self._model, self.terms)

    def _adopt(self) -> SweepEngine:
        tensors, means = self._state.tensors, np.zeros((self.terms.sites, self.terms.size))
        if self._integrator is None:
            self._integrator = KetEngine(self._operator, self.timeline, tensors, means, self._options, True)
            if self._saved:
                self._integrator.load_state_dict(self._saved)
            self._saved, self._written = None, self._written if self._saved else tensors
        if self._written is not tensors:
            self._integrator.restart(tensors, means)
        return self._integrator

    def _write(self, done: Step) -> float:
        self._state.tensors = self._written = self._integrator.unpadded()
        return 0.0
