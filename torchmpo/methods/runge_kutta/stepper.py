"""Runge-Kutta steps that solve S v = f at every stage."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import EvolutionError, InputError
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.selection import select
from torchmpo.estimators.systems import Motion, Regularisation, System, held_back
from torchmpo.machine.processes import current_group
from torchmpo.methods.base import BALANCED
from torchmpo.methods.runge_kutta.embedded import Embedded, euler_error
from torchmpo.methods.runge_kutta.integration import Attempt, attempt
from torchmpo.methods.runge_kutta.padding import fill_bonds
from torchmpo.methods.runge_kutta.tableaus import TABLEAUS
from torchmpo.model.generators import Generators
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import StepFit, margin
from torchmpo.options import DEFAULT_ACCURACY, Numerics, Stepping, default_weight
from torchmpo.saving import saved
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import free_parameters, log_trace
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.stepping.stepper import Step, StepErrors, Trial, Unstable

# Unless it is given, the shift follows the sampling noise, between these bounds.
SHIFT, LARGEST_SHIFT, NOISE_SHIFT = 1e-9, 1e-5, 10
NOISE_GAIN = 4.0  # noise adds up as a random walk, whose largest swing is a few times its mean one
STUCK = 0.02  # of L's rate; the strongest coupling, if it is lost whole, leaves about 0.07
# Steps, times L's rate. Beyond the longest, directions that the error estimate cannot see become unstable.
FIRST, LONGEST = 1e-2, 2.0
DEAREST_STAGE = 1e9  # operations on a ring, beyond which the finite MPO reaches an accuracy sooner


@saved
@dataclass(frozen=True)
class Working:
    """`plain` is the state. `tensors` are the same, weighted and in the estimator's gauge, and `motion` is theirs.

    `estimator` is that part's own `state_dict`, with the chains. `drift_rate` is that of the trace in the last step.
    `held` is positive if the shift could account for the residual so far, and `missed` if the samples could.
    """

    plain: Tensor
    estimator: dict[str, Any]
    tensors: Tensor | None = None
    motion: Motion | None = None
    shift: float = SHIFT
    drift_rate: float = 0.0
    operations: float = 0.0
    is_prepared: bool = False
    held: float = 0.0
    missed: float = 0.0


class RungeKutta(Embedded):
    """Serves rings, and Monte Carlo on any lattice. The estimator is set from the carry when a step begins."""

    is_shared = True  # contraction repeats its work on each rank, and agrees on it

    def __init__(
        self, state: Any, model: Lindbladian, numerics: Numerics, given: Estimator | None, span: tuple[float, float]
    ) -> None:
        self._given, self._group = given, current_group()
        super().__init__(state, model, numerics, given, span)

    def compile(self, state: PeriodicMPO) -> None:
        numerics, stepping, self.path = self.numerics, self.numerics.stepping, state.path
        weight = stepping.weight or default_weight(self.model.local_dim)
        scales = torch.full((self.model.local_dim**2,), weight, dtype=torch.float64, device=self.device)
        scales[0] = 1
        self._scales, self._generators = (
            scales[:, None, None],
            Generators(self.model, state.unit_cell, scales, self.path),
        )
        self.terms, self.timeline = self._generators.terms, self._generators.timeline
        self.frequencies, self._is_open = self.terms.frequencies(), state.is_open
        like, generator = scales.new_zeros(()).expand_as(state.tensors), self._generators.at(self.span[0])
        self.estimator, self.choice = select(self._given or numerics.estimator, numerics.sampling, like, generator)
        if stepping.snr_cutoff and state.is_open:
            raise InputError("snr_cutoff needs the eigenmodes of S, which an open chain never forms. Set it to 0.")
        if numerics.solver and (state.is_open or self.estimator.name != "monte-carlo"):
            raise InputError("solver needs S as a matrix: Monte Carlo on a ring, or a module of your own.")
        integrator, tolerance = self.estimator.default_stepping(like, generator)
        integrator, tolerance = stepping.integrator or integrator, stepping.tolerance or tolerance
        self.options = replace(
            stepping, weight=weight, integrator=integrator, tolerance=None if stepping.step else tolerance
        )
        self.stepping = replace(self.stepping, tolerance=tolerance, weight=weight, centring=0.0)
        self.name, self._tableau, self._like = self.estimator.name, TABLEAUS[integrator], like
        self.embedded_order, self.operations = self._tableau.error_order or 1, self.estimator.cost(like, generator)
        self.samples = self.estimator.settings(like, generator.sites).get("samples", 0)
        shift = f"a larger shift (such as {100 * (stepping.shift or 1e-8):g})"
        self.advice = "more samples" if self.samples else shift
        self._loaded = self._fresh = self.estimator.state_dict()
        self._evaluations = 0

    @classmethod
    def tuned(cls, stepping: Stepping, tolerance: float) -> Stepping:
        """Long steps mislead a ring's weak bond states, unseen by the estimate. Short ones have it overstated.

        A shift leaves an error of about its square root.
        """
        tolerance = 0.1 * tolerance**0.8
        shift = stepping.shift or min(SHIFT, max(1e-14, 10 * tolerance**2))
        return replace(super().tuned(stepping, tolerance), shift=shift)

    def init(self, state: PeriodicMPO) -> Working:
        return Working(state.tensors.detach().clone(), self._fresh, operations=self.operations)

    def restarted(self, carry: Working, state: PeriodicMPO) -> Working:
        kept = {name: getattr(carry, name) for name in ("estimator", "shift", "drift_rate", "held", "missed")}
        return replace(self.init(state), **kept)

    def state(self, carry: Working) -> PeriodicMPO:
        return PeriodicMPO.holding(self.lattice, carry.plain.clone(), self.path)

    def prepared(self, carry: Working, step: Step) -> Working:
        """Draw the samples and find the motion at the start, which all attempts at the step share."""
        if carry.is_prepared:
            return carry
        self._load(carry)
        self._loaded, self._evaluations, inside = {}, 0, step.time + margin(step.time, step.time)
        with self.at_work(carry):
            working = carry.tensors
            if working is None:
                channels, ahead = self._generators.at(step.time).channels, self._generators.coupling_ahead()
                working = self._group.agree(fill_bonds(carry.plain * self._scales, self.lattice.sites, channels, ahead))
            start, motion = self.estimator.prepare(working, self._generators.at(inside)), carry.motion
            if start is not working or motion is None or self.timeline.jumps_at(step.time):
                motion = self._evaluate(start, inside, carry.shift)[1]
        operations = self.estimator.cost(start, self._generators.at(inside))
        return replace(carry, tensors=start, motion=motion, operations=operations, is_prepared=True)

    def step(self, carry: Working, step: Step) -> Trial:
        assert carry.tensors is not None and carry.motion is not None

        def evaluate(tensors: Tensor, time: float) -> tuple[System, Motion]:
            return self._evaluate(tensors, time, carry.shift)

        trace = functools.partial(log_trace, sites=self.lattice.sites)
        tried = attempt(self._tableau, evaluate, carry.tensors, carry.motion, step.time, step.end, trace)
        # Rounding may differ between machines, so rank 0 decides for all.
        error = self._group.share(math.nan if tried is None else self._error(tried, carry, step))
        if not math.isfinite(error) or tried is None:
            raise Unstable
        after, motion = replace(carry, tensors=tried.tensors, motion=tried.motion), tried.motion or carry.motion
        return Trial(after, step.end, motion.speed**2, error=error, noise=motion.noise, trace_drift=tried.trace_drift)

    def finished(self, before: Working, trial: Trial, step: Step) -> Trial:
        carry, inset = trial.carry, margin(step.time, step.end)
        try:
            with self.at_work(carry):
                tensors = self._group.agree(carry.tensors)
                if carry.motion:
                    residual = self.estimator.residual(tensors, self._generators.at(step.end - inset), carry.motion)
                else:
                    assert before.tensors is not None and before.motion is not None
                    generator = self._generators.at(step.time + margin(step.time, step.time))
                    residual = self.estimator.residual(before.tensors, generator, before.motion)
                plain = tensors / self._scales
                plain = plain / log_trace(plain, self.lattice.sites).exp()  # which the step has found to be finite
        except (torch.linalg.LinAlgError, InputError) as error:
            message = f"The run stopped at t = {step.time:.6g}: the state diverged. Try {self.advice}."
            raise EvolutionError(message) from error
        assert before.motion is not None
        held, missed = carry.held + step.size * held_back(self.options.shift, before.motion, residual), carry.missed
        if (own := (carry.motion or before.motion).residual) is not None:  # what the fit itself sees of the residual
            missed += step.size * (residual - 2 * own)
        shift, self._loaded = carry.shift, self.estimator.state_dict()
        if step.frequency:  # directions so weak that noise would turn them faster than L does are better left alone
            shift = min(max(SHIFT, NOISE_SHIFT * (trial.noise / step.frequency) ** 2), LARGEST_SHIFT)
        drift_rate = abs(trial.trace_drift) / step.size
        carry = Working(
            plain, self._loaded, tensors, carry.motion, shift, drift_rate, carry.operations, False, held, missed
        )
        figures = self.estimator.diagnostics()
        return trial._replace(
            carry=carry, products=self._evaluations, residuals=np.array([residual**2]), figures=figures
        )

    def work(self, carry: Working) -> float:
        return carry.operations / 10

    def frequency_from(self, time: float, fit: StepFit | None = None) -> float:
        return self._generators.rate(time)

    @property
    def first_phase(self) -> float:
        return FIRST

    def stable_size(self, time: float, size: float) -> float:
        rate = self._generators.rate(time + margin(time, time))
        rate = max(rate, self._generators.rate(time + min(size, LONGEST / rate if rate else size) * (1 - 1e-9)))
        return min(size, LONGEST / (rate * max(1.0, self.options.damping))) if rate else size

    def errors(self, trial: Trial, step: Step, budget: ErrorBudget) -> tuple[StepErrors, ErrorBudget]:
        # A weight below the default hides errors from the metric, and one above it holds the trace and the purity
        # less well. Either raises the estimate.
        relative = self.stepping.weight / default_weight(self.model.local_dim)
        gain = relative ** (-3 if relative < 1 else 2)
        return StepErrors(
            projection=gain * self._concentration(trial, step) * step.history.residual * step.size,
            noise=NOISE_GAIN * gain * trial.noise * step.size,
            stepping=trial.error / relative,
            relaxation_rate=self._generators.relaxation_rate(step.end),
        ), budget

    def settings(self, carry: Working) -> dict[str, Any]:
        self._load(carry)
        return super().settings(carry) | self.estimator.settings(self._like, self.lattice.sites)

    def memory(self) -> float:
        return self.estimator.memory(self._like, self._generators.at(self.span[0]))

    def is_outgrown(self, carry: Working, error: float) -> bool:
        return carry.operations > DEAREST_STAGE

    def imbalance(self, carry: Working) -> float:
        """A state whose correlations do not fade is a mixture. Of two parts, one may be pure and the other not."""
        pure = 1 + (self.model.local_dim - 1) * self.stepping.weight**2
        ratio = math.exp(min(700.0, self.lattice.sites / 2 * math.log(pure)))
        return ratio if ratio > BALANCED and self.state(carry).far_correlation() > DEFAULT_ACCURACY else 1.0

    def remedy(self, carry: Working) -> str:
        if carry.missed > 0:
            return f"The samples miss part of the motion. Raise samples (now {self.samples}), or the shift."
        usual = super().remedy(carry)
        return f"{usual} Lower the shift too (now {self.options.shift:g})." if carry.held > 0 else usual

    def free_parameters(self) -> int:
        return free_parameters(self._like, self.lattice.sites)

    def _load(self, carry: Working) -> None:
        if carry.estimator is not self._loaded:
            self.estimator.load_state_dict(carry.estimator)
            self._loaded = carry.estimator

    def _evaluate(self, tensors: Tensor, time: float, shift: float) -> tuple[System, Motion]:
        options = self.options
        self._evaluations += 1
        system = self.estimator.estimate(tensors, self._generators.at(time))
        damping = options.damping * self._generators.rate(time)
        return system, system.solve(
            Regularisation(options.shift or shift, options.snr_cutoff, damping, self.numerics.solver)
        )

    def _error(self, tried: Attempt, carry: Working, step: Step) -> float:
        speed = carry.motion.speed if carry.motion else 0.0
        if tried.error is None:
            return euler_error(step, speed)
        # The estimate is linear, and misses a leap of the tensors that the metric sees only at second order, as
        # can happen next to a product state. The trace then jumps by more than the projection has been moving it.
        return max(tried.error, abs(tried.trace_drift) - step.size * (3 * carry.drift_rate + 0.02 * speed))

    def _concentration(self, trial: Trial, step: Step) -> float:
        """Return how much more than the mean a single site may lose in this step.

        An open chain that stands still under a strong L is stuck on a coupling that its bond states do not carry.
        The residual, which is per √site and weighted, then belongs to two sites alone.
        """
        sites, residual = self.lattice.sites, step.history.residual
        is_stuck = trial.speed_squared < residual**2 and residual * sites**0.5 > STUCK * self._generators.rate(step.end)
        return sites**0.5 / self.stepping.weight**2 if self._is_open and is_stuck else 1.0
