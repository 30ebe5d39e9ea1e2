"""The whole state vector of a few sites."""

import numpy as np
import torch

from torchmpo import limits
from torchmpo.errors import TooLarge
from torchmpo.methods.base import Bounds, Problem
from torchmpo.methods.exponential import ExponentialMethod
from torchmpo.methods.kets.batch import VectorIntegrator, is_diagonal
from torchmpo.methods.starts import Start, given_ket
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline
from torchmpo.state import trains
from torchmpo.state.kets import Ket, right_canonical
from torchmpo.state.vectors import Vector
from torchmpo.stepping.integrator import Step


def amplitudes_of(ket: Ket) -> torch.Tensor:
    """Return all amplitudes of a ket, with norm 1 and site 0 slowest."""
    shape = (ket.local_dim,) * len(ket.tensors)
    if ket.local_dim ** len(shape) > limits.WHOLE_VECTOR:
        raise TooLarge(
            f"The whole vector of {len(shape)} sites is beyond {limits.WHOLE_VECTOR:.1e} amplitudes. Use a ket."
        )
    vector = trains.merged(right_canonical(ket.tensors))
    return (
        vector if (np.diff(ket.path) > 0).all() else vector.view(shape).permute(np.argsort(ket.path).tolist()).flatten()
    )


def entries_per_amplitude(model: Lindbladian) -> float:
    """Return about the work that each amplitude takes, relative to that under diagonal couplings."""
    if is_diagonal(KetTerms(model)):
        return 1.0
    count = model.lattice.sites
    return 2 + sum(len(term.weights) * count / term.period for term in model.terms if term.sites.shape[1] > 1) / 8


class WholeVector(ExponentialMethod):
    """Exact apart from its steps, at a cost that doubles with each spin."""

    name, choice, forms, is_weighted, is_exact = "vector", "by exact exponentials", (Vector,), False, True
    step_gain = 0.25
    terms: KetTerms
    _written: torch.Tensor | None = None

    @classmethod
    def start(cls, problem: Problem, bond_dim: int | None, unit_cell: int | None, width: int | None) -> Start:
        ket = given_ket(problem.model, problem.start)
        return Start(Vector(ket.lattice, amplitudes_of(ket), bond_dim or ket.bond_dim))

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        whole = min(limits.BOND_DIM, problem.model.local_dim ** (problem.model.lattice.sites // 2))
        return Bounds(whole, 1, min(whole, problem.options.bond_dim or whole))

    def memory(self, time: float) -> float:
        return 16.0 * len(self._state.amplitudes) * (16 + 8 * entries_per_amplitude(self._model))

    def _compile(self) -> None:
        self.terms = KetTerms(self._model)
        self.timeline = Timeline(self._model, self.terms.coefficients)

    def _adopt(self) -> VectorIntegrator:
        vectors = self._state.amplitudes[None]
        if self._integrator is None:
            self._integrator = VectorIntegrator([self.terms], self.timeline, vectors, self._options)
            if self._saved:
                self._integrator.load_state_dict(self._saved)
        elif self._written is not self._state.amplitudes:
            self._integrator.state, self._integrator.disturbed = vectors.to(self._integrator.state), True
        return self._integrator

    def _write(self, done: Step) -> float:
        self._state.amplitudes = self._written = self._integrator.state[0]
        return 0.0
