"""Projector splitting on the finite MPO."""

import math
from typing import Any

from torch import Tensor

from torchmpo.errors import EvolutionError, InputError
from torchmpo.machine.devices import threads_for
from torchmpo.machine.processes import current_group
from torchmpo.methods.base import EXACT_BOND, FIRST_BOND, SMALL_FIRST_BOND, Bounds, Problem, mpo_bounds
from torchmpo.methods.exponential import ExponentialMethod, error_gain
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.timeline import Timeline
from torchmpo.splitting.engine import SweepEngine
from torchmpo.splitting.operator import ChainOperator
from torchmpo.splitting.path import best_path, cross_sections
from torchmpo.state.trains import one_site_means, unpadded
from torchmpo.state.transfer import boundary_vectors
from torchmpo.stepping.integrator import Step

LONG_CHAIN = 100  # sites; from here on even small bonds take time
OPERATIONS_PER_ENTRY = 100  # of reading or writing the state, for the choice of threads


class Splitting(ExponentialMethod):
    """Sweeps along the state, whose `bond_dim` caps the bonds. A product state gets the best path."""

    name, choice, has_shortcuts = "splitting", "by projector splitting", True
    _written: Tensor | None = None
    _log_trace: float | None = None

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        found = mpo_bounds(problem, SMALL_FIRST_BOND if problem.model.lattice.sites >= LONG_CHAIN else FIRST_BOND)
        return found._replace(first=found.largest) if found.largest <= EXACT_BOND else found

    def memory(self, time: float) -> float:
        sites, size, bond, _ = self._state.tensors.shape
        used, channels = min(bond, size ** min(sites // 2, 20)), self._operator.most_channels + 1
        # The state in several forms, two sets of environments while a step is checked, and one site's Krylov space.
        environments = 2.3 * channels * (0.5 if self._options.tolerance >= 1e-6 else 1)
        return 8.0 * (
            sites * size * bond**2 + used**2 * (sites * (6 * size + environments) + size * (50 + 4 * channels))
        )

    def state_dict(self) -> dict[str, Any]:
        return {self.name: super().state_dict()[self.name] | {"written": self._written, "log_trace": self._log_trace}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        own = state[self.name] if self._saved else {}
        self._written, self._log_trace = own.get("written"), own.get("log_trace")

    def _key(self) -> tuple:
        return *super()._key(), None if self._state.path is None else self._state.path.tolist()

    def _figures(self) -> dict[str, float]:
        return {"largest_bond": self._integrator.state.largest_bond, "channels": self._operator.widest + 2}

    def _compile(self) -> None:
        state, model = self._state, self._model
        if state.unit_cell < state.lattice.sites:
            raise InputError(f"Splitting needs a finite MPO: give unit_cell = {state.lattice.sites}.")
        if state.is_product and self._written is None:
            state.reordered(current_group().share(best_path(model)))
        self.terms = CompiledTerms(model, state.unit_cell, state.path)
        self._operator, self.timeline = ChainOperator(self.terms), Timeline(model, self.terms.coefficients)
        self._gain = error_gain(self._options.weight, model.local_dim) / cross_sections(model, self.terms)

    def _adopt(self) -> SweepEngine:
        tensors, written = self._state.tensors.detach(), self._written
        with threads_for(OPERATIONS_PER_ENTRY * tensors.numel()):
            size = 0 if written is None else written.shape[-1]
            untouched = written is not None and tensors[..., :size, :size].equal(written.to(tensors))
            if self._integrator is not None and untouched:
                return self._integrator
            train, means = unpadded(tensors.clone()), one_site_means(tensors)
        if self._integrator is not None:
            self._integrator.restart(train, means)
        else:
            self._integrator = SweepEngine(self._operator, self.timeline, train, means, self._options, True)
            if self._saved:
                self._integrator.load_state_dict(self._saved)
                if not untouched:
                    self._integrator.restart(train, means)
        if not (untouched and self._saved):
            self._log_trace = self._written = None
        self._saved = None
        return self._integrator

    def _write(self, done: Step) -> float:
        with threads_for(OPERATIONS_PER_ENTRY * self._state.tensors.numel()):
            tensors = self._integrator.tensors()
            lefts, rights, scales = boundary_vectors(tensors[:, 0] * self._model.local_dim**0.5)
            # The vectors of the two ends have the overlap 1, so the scales make up the trace.
            log_trace = float(scales.abs().log().sum()) + self._integrator.state.log_norm
            if not (math.isfinite(log_trace) and scales.sign().prod() > 0):
                raise EvolutionError(
                    f"The run stopped at t = {done.end:.6g}: ρ has lost its trace. Try a larger bond_dim."
                )
            tensors = tensors / scales[:, None, None, None]
            size, state = tensors.shape[-1], self._state.tensors
            if self._written is None or self._written.shape[-1] > size:
                state.zero_()
            state[..., :size, :size] = self._written = tensors
            means = (lefts[:-1, None, None] @ tensors @ rights[1:, None, :, None])[..., 0, 0]
            self._integrator.recentre((means / means[:, :1]).cpu().numpy())
        drift, self._log_trace = (log_trace - (self._log_trace or 0.0)) / len(tensors), log_trace
        return drift
