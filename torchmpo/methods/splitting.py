"""Projector splitting on the finite MPO."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo.errors import EvolutionError, InputError
from torchmpo.machine.devices import threads_for
from torchmpo.machine.processes import current_group
from torchmpo.methods.base import EXACT_BOND, FIRST_BOND, SMALL_FIRST_BOND, Bounds, Method, error_gain, mpo_bounds
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.settling import is_damped
from torchmpo.model.timeline import Timeline
from torchmpo.problem import Problem
from torchmpo.saving import saved
from torchmpo.splitting.engine import Framed, SweepStepper
from torchmpo.splitting.path import best_path, cross_sections
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.trains import one_site_means, site_states, unpadded
from torchmpo.state.transfer import boundary_vectors
from torchmpo.stepping.stepper import Step, Trial

LONG_CHAIN = 100  # sites; from here on even small bonds take time
# Without damping, the error of a coarse limit sets off slow waves, which each finer run has to wait out.
UNDAMPED_BOND, UNDAMPED_GROWTH = 24, 1.6
OPERATIONS_PER_ENTRY = 100  # of reading or writing the state, for the choice of threads


@saved
@dataclass(frozen=True, kw_only=True)
class FramedState(Framed):
    """`plain` is the state with trace 1, padded to its largest bond. The train has the trace e^`log_trace`."""

    plain: Tensor
    log_trace: Any = 0.0
    imbalance: Any = 1.0


class Splitting(Method, SweepStepper):
    """Sweeps along the state, whose `bond_dim` caps the bonds. A product state gets the best path."""

    name, choice, has_shortcuts = "splitting", "by projector splitting", True
    takes_any_weight, batches_on = True, ("cuda",)

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        found = mpo_bounds(problem, SMALL_FIRST_BOND if problem.model.lattice.sites >= LONG_CHAIN else FIRST_BOND)
        if problem.options.steady and not is_damped(problem.model):  # each run is long, so none should overshoot
            found = found._replace(first=max(found.first, UNDAMPED_BOND), growth=UNDAMPED_GROWTH, is_erratic=True)
        return found._replace(first=found.largest) if found.largest <= EXACT_BOND else found

    def compile(self, state: PeriodicMPO) -> None:
        model, self.options = self.model, replace(self.options, integrator="splitting")
        if not state.is_open:
            raise InputError(f"Splitting needs a finite MPO: give unit_cell = {state.lattice.sites}.")
        self.path = current_group().share(best_path(model)) if state.is_product else state.path
        self.terms = CompiledTerms(model, state.unit_cell, self.path)
        SweepStepper.__init__(self, self.terms, Timeline(model, self.terms.coefficients), self.stepping, self.device)
        self.bond_gain = error_gain(self.stepping.weight, model.local_dim) / cross_sections(model, self.terms)

    def init(self, state: PeriodicMPO) -> FramedState:
        state = PeriodicMPO.holding(self.lattice, state.tensors.detach().clone(), state.path)
        if not np.array_equal(state.path, self.path):  # type: ignore[arg-type]
            state.reordered(self.path)
        tensors = state.tensors.detach()
        with threads_for(OPERATIONS_PER_ENTRY * tensors.numel()):
            return FramedState(**self.begun(unpadded(tensors), one_site_means(tensors)), plain=tensors)

    def restarted(self, carry: FramedState, state: PeriodicMPO) -> FramedState:
        return replace(self.init(state), kind=carry.kind)

    def state(self, carry: FramedState) -> PeriodicMPO:
        with threads_for(OPERATIONS_PER_ENTRY * carry.plain.numel()):
            tensors = nn.functional.pad(carry.plain, (0, self.bond_dim - carry.plain.shape[-1]) * 2)
        return PeriodicMPO.holding(self.lattice, tensors, self.path)

    def repeated(self, carry: FramedState, count: int) -> FramedState:  # type: ignore[override]
        return SweepStepper.repeated(self, carry, count)

    def members(self, carry: FramedState, are_read: bool) -> list[FramedState]:
        parts = (carry.plain.cpu() if are_read else carry.plain).unbind(1), carry.train.residuals, carry.imbalance
        return [
            replace(carry, plain=plain, train=replace(carry.train, residuals=residuals), imbalance=float(imbalance))
            for plain, residuals, imbalance in zip(*parts, strict=True)
        ]

    def finished(self, before: FramedState, trial: Trial, step: Step) -> Trial:
        carry = trial.carry
        with threads_for(OPERATIONS_PER_ENTRY * carry.plain.numel()):
            tensors = self.tensors(carry)
            lefts, rights, scales = boundary_vectors(tensors[..., 0, :, :] * self.model.local_dim**0.5)
            # The vectors of the two ends have the overlap 1, so the scales make up the trace.
            # In a canonical gauge the two vectors of a bond are parallel for a product, and cross for unlike parts.
            figures = [scales.abs().log().sum(0), scales.sign().prod(0), rights.norm(dim=-1).amax(0)]
            logs, signs, imbalance = torch.stack(figures).cpu().numpy()
            if not np.all(np.isfinite(logs) & (signs > 0)):
                raise EvolutionError(
                    f"The run stopped at t = {step.end:.6g}: ρ has lost its trace. Try a larger bond_dim."
                )
            tensors, log_trace = tensors / scales[..., None, None, None], logs + carry.train.log_norm
            carry = replace(carry, plain=tensors, log_trace=log_trace, imbalance=imbalance.tolist())
            carry = self.recentred(carry, site_states(tensors, lefts, rights))
        drifts = np.atleast_1d((log_trace - before.log_trace) / len(tensors)).tolist()
        members = [{**own, "trace_drift": drift} for own, drift in zip(trial.members, drifts, strict=False)]
        return trial._replace(carry=carry, trace_drift=max(drifts, key=abs), members=members)

    def site_distance(self, first: Framed, second: Framed) -> float:
        """An error on a few sites of many would vanish in the norm per √site."""
        means = [one_site_means(self.tensors(each)) for each in (first, second)]
        return self.stepping.weight * float(np.abs(means[0] - means[1]).max())

    def imbalance(self, carry: FramedState) -> float:
        return carry.imbalance

    def memory(self) -> float:
        sites, size, bond = self.terms.sites, self.terms.size, self.bond_dim
        used, channels = min(bond, size ** min(sites // 2, 20)), self.operator.most_channels + 1
        # The state in several forms, two sets of environments while a step is checked, and one site's Krylov space.
        environments = 2.3 * channels * (0.5 if self.stepping.tolerance >= 1e-6 else 1)
        return 8.0 * (
            sites * size * bond**2 + used**2 * (sites * (6 * size + environments) + size * (50 + 4 * channels))
        )
