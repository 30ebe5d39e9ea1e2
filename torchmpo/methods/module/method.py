"""Runge-Kutta steps on the parameters of any module."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import EvolutionError, InputError
from torchmpo.estimators.sampling.estimator import MonteCarlo
from torchmpo.estimators.systems import Motion, held_back
from torchmpo.machine.groups import Group
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.machine.processes import current_group
from torchmpo.methods.module.chains import NEVER, ModuleChains, enumerated
from torchmpo.methods.module.fit import Fit
from torchmpo.methods.module.gates import flows_of, generator_of
from torchmpo.methods.module.local import SCOUTS, LocalTerms, placed_terms
from torchmpo.methods.runge_kutta.embedded import Embedded, euler_error
from torchmpo.methods.runge_kutta.integration import attempt
from torchmpo.methods.runge_kutta.stepper import FIRST, NOISE_GAIN
from torchmpo.methods.runge_kutta.tableaus import TABLEAUS
from torchmpo.model.events import Events
from torchmpo.model.gates import Gate
from torchmpo.model.timeline import Coefficient, Timeline, margin
from torchmpo.options import Numerics, RunOptions, Sampling, Stepping
from torchmpo.problem import Problem
from torchmpo.saving import saved
from torchmpo.state.module import SAMPLES, ModuleState
from torchmpo.state.observables import require_same_system
from torchmpo.state.starts import Start
from torchmpo.state.wrapped import BLIND
from torchmpo.stepping.budget import STEP_GAIN, ErrorBudget
from torchmpo.stepping.solver import Point, Solver
from torchmpo.stepping.stepper import Step, StepErrors, Trial, Unstable

SUMMED, SAMPLED = ("rk45", 1e-6), ("rk23", 2e-4)  # the default integrator and tolerance
DISCREPANCY = 0.1  # the share by which the shift may raise the squared residual: Morozov's principle
STUCK = 0.5  # of the residual: a start with idle parameters that moves less than this is blind


@saved
@dataclass(frozen=True)
class Parameters:
    """`motion` is that at the `vector`, on the samples that the `chains` have drawn last.

    `held` is positive if the shift could account for the residual so far.
    """

    vector: Tensor
    chains: dict[str, Any]
    shift: float = 0.0
    motion: Motion | None = None
    is_prepared: bool = False
    has_moved: bool = False
    held: float = 0.0


def numerics_for_module(numerics: Numerics, given: Any = None) -> Numerics:
    """Refuse the options that only an MPO has."""
    sampling, stepping = getattr(given, "options", numerics.sampling), numerics.stepping
    unused = [key for key in ("weight", "snr_cutoff", "damping") if getattr(stepping, key) != getattr(Stepping, key)]
    unused += [
        key for key in ("proposal", "fresh_stages", "precision") if getattr(sampling, key) != getattr(Sampling, key)
    ]
    unused += ["integrator = 'splitting'"] * (stepping.integrator == "splitting")
    if numerics.method not in ("auto", "monte-carlo", "module"):
        unused.append(f"method = {numerics.method!r}")
    elif numerics.estimator == "contraction" and numerics.method != "module":
        unused.append("contraction")
    for name in unused:
        raise InputError(f"{name} belongs to a plain PeriodicMPO, and a module of your own would ignore it. Drop it.")
    return replace(numerics, method="module", sampling=sampling)


def options_for_module(options: RunOptions) -> RunOptions:
    for name in ("accuracy", "bond_dim", "unit_cell", "width", "order", "steady"):
        if getattr(options, name):
            what = "A search for the steady state" if name == "steady" else name
            raise InputError(f"{what} is not available for a module of your own. Use evolve, and set samples.")
    return replace(options, numerics=numerics_for_module(options.numerics))


class AnyModule(Embedded):
    """The stages of a step share their samples. Those of the next step then judge its velocity, which they have not
    been fitted to. That gives the residual and the noise, however many parameters there are.
    """

    name, choice, forms = "module", "by t-VMC on your module", (ModuleState,)
    is_shared, advice = True, "more samples, or a larger shift"
    _drawn: tuple[Tensor, Tensor]
    _is_gate = False

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        if not isinstance(problem.start, ModuleState):
            raise InputError("method = 'module' needs an nn.Module as the start.")
        return Start(problem.start.copy())

    @classmethod
    def revived(cls, problem: Problem, state: Any) -> ModuleState:
        if not isinstance(problem.start, ModuleState):
            raise InputError("This run resumes only from Python, with its module as the start.")
        return state.use(problem.start.module)

    @classmethod
    def size_in_words(cls, settings: dict[str, Any]) -> str:
        return f"{settings['parameters']} parameters"

    def compile(self, state: ModuleState) -> None:
        require_same_system(state, self.model)
        super().compile(state)
        sampling, stepping, self._group = self.numerics.sampling, self.numerics.stepping, current_group()
        self.wrapped, self.estimator = state.ready(), MonteCarlo(**asdict(sampling))
        if sampling.basis == "computational" != self.wrapped.basis:
            raise InputError("The module's own attribute basis says how it is sampled. Drop the option.")
        self._like = replace(state, samples=sampling.samples or max(SAMPLES, sampling.chains or 0), chains=None)
        self.samples = 0 if self._like.is_enumerated else self._like.samples
        integrator, tolerance = SAMPLED if self.samples else SUMMED
        tolerance = stepping.tolerance or max(tolerance, 100 * torch.finfo(self.wrapped.dtype).eps)
        self.options = replace(
            stepping, integrator=stepping.integrator or integrator, tolerance=None if stepping.step else tolerance
        )
        self.stepping, self._tableau = (
            replace(self.stepping, tolerance=tolerance),
            TABLEAUS[stepping.integrator or integrator],
        )
        self.embedded_order, self._chains = self._tableau.error_order or 1, ModuleChains(sampling, self._group)
        self._fresh = self._chains.state_dict()
        coefficients = [Coefficient(None, "")]
        self._terms = LocalTerms(self.wrapped, placed_terms(self.model, coefficients))
        for gate in self.model.gates:
            generator_of(gate, self.model.local_dim)

    def init(self, state: ModuleState) -> Parameters:
        return Parameters(state.vector, self._fresh, has_moved=len(state.key) > 1)

    def restarted(self, carry: Parameters, state: ModuleState) -> Parameters:
        return carry if carry.vector.equal(state.vector) else replace(carry, vector=state.vector, motion=None)

    def state(self, carry: Parameters) -> ModuleState:
        chains, key = carry.chains["states"], (carry.chains["seed"], *[carry.chains["draws"]] * carry.has_moved)
        return replace(self._like, vector=carry.vector, key=key, chains=None if chains is None else chains.T)

    def apply(self, carry: Parameters, gates: Sequence[Gate]) -> tuple[Parameters, float]:
        lost = 0.0
        for placed in (each for gate in gates for each in flows_of(gate, self.model.local_dim)):
            flow, rate = copy.copy(self), float(np.linalg.norm(placed.matrix, 2))
            flow.timeline, flow.frequencies = (
                Timeline(self.model, [Coefficient(None, "")]),
                np.full((1, self.cell), rate),
            )
            flow._terms, flow.stepping = (
                LocalTerms(self.wrapped, [placed]),
                replace(self.stepping, step=None, max_step=None),
            )
            flow._tableau = TABLEAUS[(SAMPLED if self.samples else SUMMED)[0]]
            flow.embedded_order, flow._is_gate = flow._tableau.error_order, True
            solver = Solver(flow, Point.first(flow, replace(carry, motion=None), 0.0, 0.0), Events([]))
            while solver.time < 1:
                solver.step(1.0, 1.0)
                lost += sum(solver.errors[:3])
            carry = replace(solver.point.carry, motion=None)
        return carry, lost

    def prepared(self, carry: Parameters, step: Step) -> Parameters:
        if carry.is_prepared:
            return carry
        time = step.time + margin(step.time, step.time)
        other = None if self.timeline.jumps_at(step.time) else carry.motion
        self._chains.load_state_dict(carry.chains)
        self._evaluations = 0
        try:
            with self.at_work(carry):
                if other is None and self.samples:
                    self._draw(carry.vector)
                    other = self._evaluate(carry.vector, time, carry.shift or self._shift(0))[1]
                self._draw(carry.vector)
                fit, motion = self._evaluate(carry.vector, time, carry.shift or self._shift(0))
                missed = fit.missed((other or motion).velocity)
                shift = self._shift(missed / (step.frequency or math.inf))
                motion, unseen = fit.solve(shift, self.numerics.solver), self._unseen(time)
        except torch.linalg.LinAlgError as error:
            message = f"The run stopped at t = {step.time:.6g}: the module's amplitudes or derivatives are not finite."
            raise EvolutionError(message) from error
        noise = fit.norm(motion.velocity - other.velocity) / math.sqrt(2) if self.samples and other else 0.0
        residual = math.sqrt(max(0.0, missed**2 - noise**2)) if self.samples else motion.residual or 0.0
        if not carry.has_moved:
            _require_sight(fit, motion.speed, residual, unseen, self.stepping.tolerance * step.frequency)
        held = carry.held + step.size * held_back(self.options.shift, motion, residual)
        motion = replace(motion, residual=math.hypot(residual, unseen), noise=noise)
        return replace(carry, chains=self._chains.state_dict(), shift=shift, motion=motion, is_prepared=True, held=held)

    def step(self, carry: Parameters, step: Step) -> Trial:
        first = carry.motion
        assert first is not None
        tried = attempt(
            self._tableau,
            functools.partial(self._evaluate, shift=carry.shift),
            carry.vector,
            first,
            step.time,
            step.end,
        )
        euler = euler_error(step, first.speed)
        error = self._group.share(math.nan if tried is None else euler if tried.error is None else tried.error)
        if tried is None or not math.isfinite(error):
            raise Unstable
        vector = self.wrapped.at(self._group.agree(tried.tensors)).vector()  # in the module's own precision
        after = Parameters(vector, carry.chains, carry.shift, tried.motion, has_moved=True, held=carry.held)
        chains, residuals = self._chains, np.array([(first.residual or 0.0) ** 2])
        figures = {"samples": self.samples, "acceptance": chains.acceptance, "autocorrelation": chains.autocorrelation}
        own: dict[str, Any] = {"error": error, "noise": first.noise, "figures": figures if self.samples else {}}
        return Trial(after, step.end, first.speed**2, self._evaluations, residuals, **own)

    def work(self, carry: Parameters) -> float:
        return 1e3 * self.samples * self.cell

    @property
    def first_phase(self) -> float:
        return 10 * FIRST

    def errors(self, trial: Trial, step: Step, budget: ErrorBudget) -> tuple[StepErrors, ErrorBudget]:
        """The Hilbert-Schmidt norm holds the trace less well than Fisher's metric, as for an MPO at the weight 1."""
        size = self.wrapped.power**2 * step.size
        parts = size * step.history.residual, NOISE_GAIN * size * trial.noise, STEP_GAIN * trial.error
        return StepErrors(*parts, 0.0 if self._is_gate else self.relaxation_rate(step.fit.mean)), budget

    def remedy(self, carry: Parameters) -> str:
        if carry.held > 0:
            return f"Lower the shift (now {self.options.shift:g}), or drop it."
        other = ", or write it in the measurement basis" if self.wrapped.basis == "computational" else ""
        return f"The module cannot follow the motion. Give it more parameters{other}."

    def free_parameters(self) -> int:
        return len(self._like.vector)

    def settings(self, carry: Parameters) -> dict[str, Any]:
        own = {"samples": self._like.samples, "seed": carry.chains["seed"], "basis": self.wrapped.basis}
        shape = {"bond_dim": None, "parameters": self.free_parameters(), "exact_sums": not self.samples}
        return super().settings(carry) | asdict(self.numerics.sampling) | own | shape

    def memory(self) -> float:
        parameters, rows = self.free_parameters(), self.wrapped.power * self._count
        return 32.0 * parameters * min(parameters, rows) + 24.0 * self._count * self.cell

    @property
    def _count(self) -> int:
        return self.samples or self.wrapped.size**self.cell

    def _require_room(self) -> None:
        free = self._group.share(free_memory(self.device))
        require_memory(self.memory(), f"A module of {self.free_parameters()} parameters", "Lower samples.", free)

    def _shift(self, missed: float) -> float:
        """Parameters that move at the rate of L may cost a share of what the module, or a short step, misses anyway."""
        return self.options.shift or DISCREPANCY * max(missed, self.stepping.tolerance / self.first_phase) ** 2

    def _draw(self, vector: Tensor) -> None:
        if self.samples:
            drawn = self._chains.draw(self.wrapped.at(vector), self.samples).T
            self._drawn = drawn, vector.new_full((len(drawn),), 1 / self.samples)

    def _evaluate(self, vector: Tensor, time: float, shift: float) -> tuple[Fit, Motion]:
        self._evaluations += 1
        wrapped, local = self.wrapped.at(vector), self._terms.at(self.timeline.at(time))
        drawn = self._drawn if self.samples else enumerated(wrapped, self._group)
        fit = Fit(wrapped, *drawn, local, self._group, self._count)
        return fit, fit.solve(self.options.shift or shift, self.numerics.solver)

    def _unseen(self, time: float) -> float:
        """In the measurement basis no outcome of a physical state is rare."""
        if self.wrapped.basis == "measurement":
            return 0.0
        if self.samples:
            scouts = self._drawn[0]
        else:
            every, weights = enumerated(self.wrapped, Group())
            scouts = every[torch.searchsorted(weights.cumsum(0), (torch.arange(SCOUTS).to(weights) + 0.5) / SCOUTS)]
        rarest = 1 / self.samples if self.samples else NEVER
        return self._group.share(self._terms.at(self.timeline.at(time)).unseen(scouts, rarest))


def _require_sight(fit: Fit, speed: float, residual: float, unseen: float, negligible: float) -> None:
    if unseen > max(negligible, DISCREPANCY * speed):
        raise InputError(BLIND)
    if residual > max(negligible, speed / STUCK) and not fit.diagonal.all():
        raise InputError(
            "The start is blind to the motion: the derivatives by some parameters vanish, as those of zero weights or "
            "of a wrapped PeriodicMPO's empty bonds do. Give those small random values."
        )
