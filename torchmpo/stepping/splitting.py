"""Projector splitting, as the optimizer's stepper for open chains."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import EvolutionError
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.contraction.estimator import Contraction
from torchmpo.machine.devices import threads_for
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.machine.processes import current_group
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.courses import Courses
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import Numerics, default_weight
from torchmpo.splitting.flow import Flow, FlowOptions, FlowStep
from torchmpo.splitting.ledger import Ledger
from torchmpo.splitting.operator import ChainOperator
from torchmpo.splitting.path import best_path
from torchmpo.state.chains import one_site_means, unpadded
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import boundary_vectors
from torchmpo.stepping.base import StepErrors, Stepper, StepReport, require_few_steps

TOLERANCE, TIGHTEST = 2e-6, 1e-13
WEIGHT, CENTRING = 0.8, 0.7  # the weight is relative to that of Runge-Kutta, whose metric is not centred
OPERATIONS_PER_ENTRY = 100  # of reading or writing the state, for the choice of threads


def flow_options(numerics: Numerics, bond_dim: int, local_dim: int) -> FlowOptions:
    """Fill in the defaults of splitting. A weight of 1 asks for the Hilbert-Schmidt norm, which is not centred."""
    stepping = numerics.stepping
    weight = stepping.weight or WEIGHT * default_weight(local_dim)
    return FlowOptions(
        bond_dim=bond_dim,
        tolerance=max(stepping.tolerance or TOLERANCE, TIGHTEST),
        weight=weight,
        centring=CENTRING * (weight < 1),
        step=stepping.step,
        max_step=stepping.max_step,
        compiled=numerics.sampling.compiled,
    )


def error_gain(weight: float, local_dim: int) -> float:
    """Return the factor that makes up for a weight other than the default: the residual goes as its third power."""
    relative = weight / (WEIGHT * default_weight(local_dim))
    return relative ** (-3 if relative < 1 else -1)


class Splitting(Stepper):
    """Keeps a `Flow` in step with the state, whose `bond_dim` caps the bonds. A product state gets the best path."""

    sharing = "share the work and the memory once the bonds are large"

    def __init__(
        self,
        state: PeriodicMPO,
        model: Lindbladian,
        numerics: Numerics,
        given: Estimator | None,
        span: tuple[float, float],
    ) -> None:
        self._state, self._model, self._group = state, model, current_group()
        self._options = options = flow_options(numerics, state.bond_dim, model.local_dim)
        self.estimator, self.choice = given or Contraction(), "by projector splitting"
        tolerance = None if options.step else options.tolerance
        self.options = replace(numerics.stepping, integrator="splitting", weight=options.weight, tolerance=tolerance)
        self._flow: Flow | None = None
        self._saved: dict[str, Any] | None = None
        self._written: Tensor | None = None
        self._log_trace: float | None = None
        self._ledger, self._relaxation = Ledger(), (np.zeros(0), 0.0)
        self._compiled_for: tuple = ()
        self._compile()
        require_few_steps(self.options, self._operator.frequency(self._courses.at(span[0])) / 10, *span)
        what = f"Splitting at bond_dim = {state.bond_dim} on {state.unit_cell} sites"
        require_memory(
            self.memory(span[0]), what, "Lower bond_dim.", self._group.share(free_memory(state.tensors.device))
        )

    def step(self, time: float, target: float, horizon: float) -> StepReport:
        with threads_for(OPERATIONS_PER_ENTRY * self._state.tensors.numel()):
            flow = self._adopt()
        done = flow.step(time, target, horizon)
        with threads_for(OPERATIONS_PER_ENTRY * self._state.tensors.numel()):
            drift = self._write(flow, done.end)
        self._count(done)
        tally, sites = done.tally, self._state.unit_cell
        residual = math.sqrt(tally.residuals.sum() / tally.sweeps / sites)
        return StepReport(
            time=done.end,
            step_size=done.size,
            step_error=done.error,
            residual=residual,
            noise=0.0,
            rho_dot_squared=max(0.0, tally.speed_squared / tally.sweeps / sites) + residual**2,
            trace_drift=drift,
            rejected=done.rejected,
            evaluations=tally.products,
            estimator={"largest_bond": flow.chain.largest_bond, "channels": self._operator.widest + 2},
        )

    def errors(self, report: StepReport) -> StepErrors:
        return self._errors

    def memory(self, time: float) -> float:
        sites, size, bond, _ = self._state.tensors.shape
        used, channels = min(bond, size ** min(sites // 2, 20)), self._operator.most_channels + 1
        # The state in several forms, two sets of environments while a step is checked, and one site's Krylov space.
        environments = 2.3 * channels / self._group.size * (0.5 if self._options.tolerance >= 1e-6 else 1)
        return 8.0 * (
            sites * size * bond**2 + used**2 * (sites * (6 * size + environments) + size * (50 + 4 * channels))
        )

    def state_dict(self) -> dict[str, Any]:
        saved = self._flow.state_dict() if self._flow and self._written is not None else self._saved
        ledger = {name: torch.from_numpy(np.array(value)) for name, value in vars(self._ledger).items()}
        own = {"flow": saved, "written": self._written, "log_trace": self._log_trace, "ledger": ledger}
        return {"splitting": own | {"options": vars(self._options)}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        own = state.get("splitting")  # absent if Runge-Kutta saved it
        self._flow = self._saved = self._written = None
        if own and own["options"] == vars(self._options):
            self._saved, self._written, self._log_trace = own["flow"], own["written"], own["log_trace"]
            self._ledger = Ledger(**{name: value.cpu().numpy() for name, value in own["ledger"].items()})

    def _compile(self) -> None:
        """Follow the model, and the state's device and path."""
        state, model = self._state, self._model

        def key() -> tuple:
            return model.revision, state.tensors.device, None if state.path is None else state.path.tolist()

        if key() != self._compiled_for:
            if state.is_product and self._written is None:
                state.reordered(self._group.share(best_path(model)))
            terms = CompiledTerms(model, state.unit_cell, state.path)
            self._operator, self._courses = ChainOperator(terms), Courses(model, terms.courses)
            self._compiled_for, self._flow = key(), None

    def _adopt(self) -> Flow:
        """Return the flow, after following whatever the user did to the state or the model."""
        self._compile()
        tensors, written = self._state.tensors.detach(), self._written
        size = 0 if written is None else written.shape[-1]
        untouched = written is not None and tensors[..., :size, :size].equal(written.to(tensors))
        if self._flow is None or not untouched:
            chain, means = unpadded(tensors.clone()), one_site_means(tensors)
            self._flow = Flow(self._operator, self._courses, chain, means, self._options, True, self._group)
            if untouched and self._saved and len(self._saved["phases"]) == len(self._courses.courses):
                self._flow.load_state_dict(self._saved)
            else:
                self._log_trace = self._written = None
            self._saved = None
        return self._flow

    def _write(self, flow: Flow, time: float) -> float:
        """Give the state the flow's tensors with trace 1, and return the change of log(tr ρ)/N."""
        tensors = flow.tensors()
        lefts, rights, scales = boundary_vectors(tensors[:, 0] * self._model.local_dim**0.5)
        # The vectors of the two ends have the overlap 1, so the scales make up the trace.
        log_trace = float(scales.abs().log().sum()) + flow.chain.log_norm
        if not (math.isfinite(log_trace) and scales.sign().prod() > 0):
            raise EvolutionError(f"The run stopped at t = {time:.6g}: ρ has lost its trace. Try a larger bond_dim.")
        tensors = tensors / scales[:, None, None, None]
        size, state = tensors.shape[-1], self._state.tensors
        if self._written is None or self._written.shape[-1] > size:
            state.zero_()
        state[..., :size, :size] = self._written = tensors
        means = (lefts[:-1, None, None] @ tensors @ rights[1:, None, :, None])[..., 0, 0]
        flow.recentre((means / means[:, :1]).cpu().numpy())
        drift, self._log_trace = (log_trace - (self._log_trace or 0.0)) / len(tensors), log_trace
        return drift

    def _count(self, done: FlowStep) -> None:
        if not np.array_equal(done.values, self._relaxation[0]):
            self._relaxation = done.values, self._operator.relaxation_rate(done.values)
        projection, stepping = self._ledger.add(done, self._relaxation[1])
        gain = error_gain(self._options.weight, self._model.local_dim)
        self._errors = StepErrors(gain * projection, 0.0, stepping, self._relaxation[1])
