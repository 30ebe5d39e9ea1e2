"""Projector splitting on sites of several dimensions."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchmpo import limits
from torchmpo.errors import EvolutionError, InputError
from torchmpo.methods.base import EXACT_BOND, FIRST_BOND, Bounds, Method, error_gain
from torchmpo.methods.kets.mps import KetSplitting
from torchmpo.model.ket_terms import MixedKetTerms
from torchmpo.model.levels import is_mixed, per_site
from torchmpo.model.mixed_terms import MixedTerms
from torchmpo.model.timeline import Timeline
from torchmpo.problem import Problem
from torchmpo.saving import saved
from torchmpo.splitting.engine import Framed, SweepStepper
from torchmpo.splitting.mixed import MixedStepper
from torchmpo.splitting.path import best_path
from torchmpo.state.kets import Ket
from torchmpo.state.mixed import MixedMPO, site_weights
from torchmpo.state.starts import Start, given_state
from torchmpo.state.trains import exact_bonds
from torchmpo.stepping.stepper import Step, Trial


@saved
@dataclass(frozen=True, kw_only=True)
class FramedChain(Framed):
    """`plain` is the state. The train has the trace e^`log_trace`."""

    plain: list[Tensor]
    log_trace: float = 0.0
    imbalance: float = 1.0


class MixedSplitting(Method, MixedStepper):
    """The sweep of the finite MPO, with each site at its own size."""

    name, choice, forms = "mixed", "by projector splitting", (MixedMPO,)
    takes_any_weight = True

    @classmethod
    def is_weighted(cls) -> bool:
        return True

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        model = problem.model
        if not is_mixed(model):
            raise InputError("method = 'mixed' needs sites of several dimensions. Use 'splitting'.")
        given = given_state(model, problem.start)
        tensors, path, size = given.tensors, given.path, size or given.bond_dim
        if given.is_product and (best := best_path(model)) is not None:
            tensors, path = [tensors[place] for place in np.argsort(path)[best]], best
        state = MixedMPO(model.snapshot().lattice, tensors, path, size)
        is_cut = max(each.shape[2] for each in tensors) > size
        return Start(state, state.cut(size, problem.options.numerics.stepping.weight) if is_cut else 0.0)

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        model, given = problem.model, cls.start(problem, None, None, None).state
        levels = per_site(model.local_dim, model.lattice.sites)
        largest = min(limits.BOND_DIM + 1, max(exact_bonds([levels[site] ** 2 for site in given.path])))
        return Bounds(
            largest if largest <= EXACT_BOND else max(FIRST_BOND, min(given.bond_dim, EXACT_BOND)), 1, largest
        )

    def compile(self, state: MixedMPO) -> None:
        model, self.options = self.model, replace(self.options, integrator="splitting")
        self.path, self.terms = state.path, MixedTerms(model, state.unit_cell, state.path)
        SweepStepper.__init__(self, self.terms, Timeline(model, self.terms.coefficients), self.stepping, self.device)
        self.bond_gain = error_gain(self.stepping.weight, model.local_dim)
        self.weights = site_weights(model.local_dim, self.stepping.weight)[self.path]

    def init(self, state: MixedMPO) -> FramedChain:
        tensors = state.chain()
        return FramedChain(**self.begun(tensors, self._means(state)), plain=tensors)

    def restarted(self, carry: FramedChain, state: MixedMPO) -> FramedChain:
        return replace(self.init(state), kind=carry.kind)

    def state(self, carry: FramedChain) -> MixedMPO:
        return MixedMPO(self.lattice, [each.clone() for each in carry.plain], self.path, self.bond_dim)

    def finished(self, before: FramedChain, trial: Trial, step: Step) -> Trial:
        state = self._plain(trial.carry)
        traced = state.traced()
        log_trace = traced.log_trace + trial.carry.train.log_norm
        if not math.isfinite(log_trace):
            raise EvolutionError(f"The run stopped at t = {step.end:.6g}: ρ has lost its trace. Try a larger bond_dim.")
        imbalance = max(float(np.linalg.norm(each)) for each in traced.rights)
        carry = replace(trial.carry, plain=state.chain(), log_trace=log_trace, imbalance=imbalance)
        drift = (log_trace - before.log_trace) / self.terms.sites
        return trial._replace(carry=self.recentred(carry, self._means(state)), trace_drift=drift)

    def site_distance(self, first: Framed, second: Framed) -> float:
        apart = self._means(self._plain(first)) - self._means(self._plain(second))
        return float(np.abs(self.weights[:, None] * apart).max())

    def imbalance(self, carry: FramedChain) -> float:
        return carry.imbalance

    def memory(self) -> float:
        sizes, bonds, channels = (
            np.array(self.terms.sizes),
            np.array(self.room.capacity),
            self.operator.most_channels + 1,
        )
        tensors = sizes * bonds[:-1] * bonds[1:]
        return 8.0 * float(7 * tensors.sum() + 2.3 * channels * (bonds @ bonds) + (50 + 4 * channels) * tensors.max())

    def _plain(self, carry: Framed) -> MixedMPO:
        return MixedMPO(self.lattice, self.unpadded(carry), self.path, self.bond_dim)

    def _means(self, state: Any) -> np.ndarray:
        marginals = state.traced().site_marginals().numpy()[self.path]
        return marginals / marginals[:, :1]


class MixedKet(KetSplitting, MixedStepper):
    """The sweep of a ket, with each site at its own size."""

    name, terms_type, batches_on = "mixed-ket", MixedKetTerms, ()

    def compile(self, state: Ket) -> None:
        if not is_mixed(state) or state.device.type != "cpu":
            raise InputError("method = 'mixed-ket' needs sites of several dimensions, on the CPU.")
        super().compile(state)
        self.weights = np.ones(self.terms.sites)
