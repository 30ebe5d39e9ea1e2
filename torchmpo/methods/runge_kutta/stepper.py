"""Runge-Kutta steps that solve S v = f at every stage."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.selection import select
from torchmpo.estimators.systems import Motion, Regularisation, System
from torchmpo.machine.devices import plain_arithmetic, threads_for
from torchmpo.machine.processes import current_group
from torchmpo.methods.base import Method, StepErrors, StepReport, require_few_steps
from torchmpo.methods.runge_kutta.control import StepControl
from torchmpo.methods.runge_kutta.integration import attempt
from torchmpo.methods.runge_kutta.padding import fill_bonds
from torchmpo.model.generators import Generators
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import margin
from torchmpo.options import Numerics, Stepping, default_weight
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import free_parameters, unit_trace

# Unless it is given, the shift follows the sampling noise, between these bounds.
SHIFT, LARGEST_SHIFT, NOISE_SHIFT = 1e-9, 1e-5, 10
NOISE_GAIN = 4.0  # noise adds up as a random walk, whose largest swing is a few times its mean one
STUCK = 0.02  # of L's rate; the strongest coupling, if it is lost whole, leaves about 0.07


class RungeKutta(Method):
    """Serves rings, and Monte Carlo on any lattice. The working tensors are weighted, in the estimator's gauge."""

    def __init__(
        self,
        state: PeriodicMPO,
        model: Lindbladian,
        numerics: Numerics,
        given: Estimator | None,
        span: tuple[float, float],
    ) -> None:
        stepping = numerics.stepping
        self._state, self._model, self._group = state, model, current_group()
        self._weight = stepping.weight or default_weight(model.local_dim)
        self._compile()
        generator = self._generators.at(span[0])
        require_few_steps(stepping, generator.rate(), *span)
        self.estimator, self.choice = select(given or numerics.estimator, numerics.sampling, state.tensors, generator)
        if stepping.snr_cutoff and state.unit_cell == state.lattice.sites:
            raise InputError("snr_cutoff needs the eigenmodes of S, which an open chain never forms. Set it to 0.")
        integrator, tolerance = self.estimator.default_stepping(state.tensors, generator)
        self.options = replace(
            stepping,
            weight=self._weight,
            integrator=stepping.integrator or integrator,
            tolerance=None if stepping.step else stepping.tolerance or tolerance,
        )
        self._shift, self.operations = SHIFT, self.estimator.cost(state.tensors, generator)
        self.samples = self.estimator.settings(state.tensors, generator.sites).get("samples", 0)
        self.name, self.is_shared = self.estimator.name, True  # contraction repeats its work, and agrees on it
        self._control = StepControl(self.options)
        self._working: Tensor | None = None
        self._written: Tensor | None = None
        self._motion: Motion | None = None
        self._evaluations = 0

    @classmethod
    def tuned(cls, stepping: Stepping, tolerance: float) -> Stepping:
        """Long steps mislead a ring's weak bond states, unseen by the estimate. Short ones have it overstated.

        A shift leaves an error of about its square root.
        """
        tolerance = 0.1 * tolerance**0.8
        shift = stepping.shift or min(SHIFT, max(1e-14, 10 * tolerance**2))
        return replace(super().tuned(stepping, tolerance), shift=shift)

    def free_parameters(self) -> int:
        return free_parameters(self._state.tensors, self._state.lattice.sites)

    def step(self, time: float, target: float, horizon: float) -> StepReport:
        try:
            with threads_for(self.operations), plain_arithmetic():
                return self._step(time, target, horizon)
        except torch.linalg.LinAlgError as error:
            raise self._control.failure(time, "the state diverged") from error

    def settings(self) -> dict[str, Any]:
        return super().settings() | self.estimator.settings(self._state.tensors, self._state.lattice.sites)

    def errors(self, report: StepReport) -> StepErrors:
        # A weight below the default hides errors from the metric, and one above it holds the trace and the purity
        # less well. Either raises the estimate.
        relative = self._weight / default_weight(self._model.local_dim)
        gain = relative ** (-3 if relative < 1 else 2)
        return StepErrors(
            projection=gain * self._concentration(report) * report.residual * report.step_size,
            noise=NOISE_GAIN * gain * report.noise * report.step_size,
            stepping=report.step_error / relative,
            relaxation_rate=self._generators.relaxation_rate(report.time),
        )

    def memory(self, time: float) -> float:
        return self.estimator.memory(self._state.tensors, self._generators.at(time))

    def state_dict(self) -> dict[str, Any]:
        return {
            "weight": self._weight,
            "shift": self._shift,
            "working": self._working,
            "written": self._written,
            "motion": self._motion and vars(self._motion),
            "control": self._control.state_dict(),
            "estimator": {self.estimator.name: self.estimator.state_dict()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._working = self._written = self._motion = None
        if "control" not in state:  # the other stepper saved it
            return
        self._shift = state["shift"]
        self._control.load_state_dict(state["control"])
        if self.estimator.name in state["estimator"]:
            self.estimator.load_state_dict(state["estimator"][self.estimator.name])
            if state["weight"] == self._weight:
                self._working, self._written = state["working"], state["written"]
                self._motion = state["motion"] and Motion(**state["motion"])

    def _concentration(self, report: StepReport) -> float:
        """Return how much more than the mean a single site may lose in this step.

        An open chain that stands still under a strong L is stuck on a coupling that its bond states do not carry.
        The residual, which is per √site and weighted, then belongs to two sites alone.
        """
        sites = self._state.lattice.sites
        if self._state.unit_cell < sites:
            return 1.0
        is_still = report.rho_dot_squared < 2 * report.residual**2
        is_driven = report.residual * sites**0.5 > STUCK * self._generators.rate(report.time)
        return sites**0.5 / self._weight**2 if is_still and is_driven else 1.0

    def _compile(self) -> None:
        device = self._state.tensors.device
        scales = torch.full((self._model.local_dim**2,), self._weight, dtype=torch.float64, device=device)
        scales[0] = 1
        self._scales = scales[:, None, None]
        self._generators = Generators(self._model, self._state.unit_cell, scales, self._state.path)
        self.terms, self.timeline = self._generators.terms, self._generators.timeline

    def _adopt(self, time: float) -> Tensor:
        """Return the working tensors, after following whatever the user did to the state or the model."""
        tensors = self._state.tensors.detach()
        if tensors.device != self._scales.device or self._model.revision != self._generators.revision:
            self._compile()
            self._motion = None
        if self._working is not None and self._written is not None and tensors.equal(self._written.to(tensors)):
            return self._working.to(tensors)
        self._motion = None
        channels, sites = self._generators.at(time).channels, self._state.lattice.sites
        return self._group.agree(fill_bonds(tensors * self._scales, sites, channels, self._generators.coupling_ahead()))

    def _jumps(self, before: float, after: float) -> bool:
        timeline = self._generators.timeline
        return not timeline.constant and not np.allclose(timeline.at(before), timeline.at(after), rtol=1e-9, atol=0)

    def _evaluate(self, tensors: Tensor, time: float) -> tuple[System, Motion]:
        options = self.options
        self._evaluations += 1
        system = self.estimator.estimate(tensors, self._generators.at(time))
        damping = options.damping * self._generators.rate(time)
        return system, system.solve(Regularisation(options.shift or self._shift, options.snr_cutoff, damping))

    def _step(self, time: float, target: float, horizon: float) -> StepReport:
        sites, counted = self._state.lattice.sites, self._evaluations
        working = self._adopt(time)
        before, after = time - margin(time, time), time + margin(time, time)
        generator, rate = self._generators.at(after), self._generators.rate(after)
        start = self.estimator.prepare(working, generator)
        self.operations = self.estimator.cost(start, generator)
        if start is working and self._motion is not None and not self._jumps(before, after):
            first = replace(self._motion, velocity=self._motion.velocity.to(start))
        else:
            first = self._evaluate(start, after)[1]
        rejected = 0
        while True:
            end = self._control.propose(time, target, self._generators, horizon)
            tried = attempt(self._control.tableau, self._evaluate, start, first, time, end, sites)
            # Rounding may differ between machines, so rank 0 decides for all.
            error = self._group.share(self._control.error(tried, end - time, first.speed, rate))
            if self._control.accepts(time, end, error, rate):
                break
            rejected += 1
        assert tried is not None
        tensors, motion = self._group.agree(tried.tensors), tried.motion or first
        if tried.motion:
            residual = self.estimator.residual(tensors, self._generators.at(end - margin(time, end)), motion)
        else:
            residual = self.estimator.residual(start, generator, motion)
        if rate:  # directions so weak that noise would turn them faster than L does are better left alone
            self._shift = min(max(SHIFT, NOISE_SHIFT * (motion.noise / rate) ** 2), LARGEST_SHIFT)
        written = unit_trace(tensors / self._scales, sites)[0]
        self._state.tensors.copy_(written)
        self._working, self._written, self._motion = tensors, written, tried.motion
        return StepReport(
            time=end,
            step_size=end - time,
            step_error=error,
            residual=residual,
            noise=motion.noise,
            rho_dot_squared=motion.speed**2 + residual**2,
            trace_drift=tried.trace_drift,
            rejected=rejected,
            evaluations=self._evaluations - counted,
            estimator=self.estimator.diagnostics(),
        )
