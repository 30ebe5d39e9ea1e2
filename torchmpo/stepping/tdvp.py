"""The time-dependent variational principle, as an optimizer."""

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.errors import InputError, number
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.devices import threads_for
from torchmpo.estimators.processes import current_group
from torchmpo.estimators.selection import select
from torchmpo.estimators.systems import Motion, Regularisation, System
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline
from torchmpo.options import Sampling, default_weight, split_options
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import unit_trace
from torchmpo.stepping.control import StepControl
from torchmpo.stepping.integration import attempt
from torchmpo.stepping.padding import fill_bonds

FORMAT_VERSION = 1
# Unless it is given, the shift follows the sampling noise, between these bounds.
SHIFT, LARGEST_SHIFT, NOISE_SHIFT = 1e-9, 1e-5, 10


@dataclass(frozen=True)
class StepReport:
    """One accepted step. Norms are those of the weighted metric, relative to ρ and per √site.

    `step_error` is the integrator's estimate; `residual` is ‖Lρ − ρ̇‖, the part of the motion that the bond
    dimension cannot follow; `noise` is the sampling error of ρ̇; `rho_dot_squared` is |Lρ|²/N, which vanishes in a
    steady state; `trace_drift` is the change of log(tr ρ)/N that renormalising undid. `estimator` holds that
    part's own figures, such as the acceptance.
    """

    time: float
    step_size: float
    step_error: float
    residual: float
    noise: float
    rho_dot_squared: float
    trace_drift: float
    rejected: int
    evaluations: int
    estimator: dict[str, float]


class TDVP(torch.optim.Optimizer):
    """Advances `state` under `model` by solving S v = f at every stage of a Runge-Kutta step.

    `estimator` is `MonteCarlo(...)`, `Contraction()` or a name; the keywords are the options of the manual.
    Steps never pass `t_end`. After each step the state has trace 1.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Ring(4)).add_jump("-", 1.0)
    >>> rho = tm.PeriodicMPO.product_state(model.lattice, "+z", bond_dim=1)
    >>> optimizer = TDVP(rho, model, t_end=math.log(2))
    >>> while optimizer.time < optimizer.t_end:
    ...     report = optimizer.step()
    >>> abs(tm.magnetization(rho, "z")) < 1e-3
    True
    """

    def __init__(
        self,
        state: PeriodicMPO,
        model: Lindbladian,
        estimator: Estimator | str = "auto",
        *,
        time: float = 0.0,
        t_end: float = math.inf,
        **options: Any,
    ) -> None:
        if state.lattice.description() != model.lattice.description() or state.local_dim != model.local_dim:
            raise InputError(
                f"The state ({state.lattice}; {state.local_dim} levels) does not belong to the model "
                f"({model.lattice}; {model.local_dim} levels)."
            )
        name = estimator.name if isinstance(estimator, Estimator) else estimator
        name, sampling, stepping = split_options({**options, "estimator": name})
        if isinstance(estimator, Estimator) and sampling != Sampling():
            raise InputError("Give the sampling options to MonteCarlo(...), or the estimator by name with a preset.")
        self.mpo, self.model, self.group = state, model, current_group()
        self.time, self.t_end = number("time", time, zero=True), number("t_end", t_end, zero=True, infinite=True)
        self.steps = 0
        self._weight = stepping.weight or default_weight(model.local_dim)
        self._compile()
        generator = self._timeline.at(self.time)
        longest = min(stepping.step or math.inf, stepping.max_step or math.inf, 1 / (generator.rate() or 1e-300))
        if math.isfinite(self.t_end) and not self.t_end - self.time <= limits.STEPS * longest:
            raise InputError(
                f"With steps of about {longest:.1e}, t_end = {self.t_end:g} is beyond the limit of {limits.STEPS:.0e} "
                "steps. Check that strengths and times are in the same unit."
            )
        wanted = estimator if isinstance(estimator, Estimator) else name
        self.estimator, self.choice = select(wanted, sampling, state.tensors, generator)
        if stepping.snr_cutoff and state.unit_cell == state.lattice.sites:
            raise InputError("snr_cutoff needs the eigenmodes of S, which an open chain never forms. Set it to 0.")
        integrator, tolerance = self.estimator.suits(state.tensors, generator)
        self.options = replace(
            stepping,
            weight=self._weight,
            integrator=stepping.integrator or integrator,
            tolerance=None if stepping.step else stepping.tolerance or tolerance,
        )
        self._shift, self._cost = SHIFT, self.estimator.cost(state.tensors, generator)
        self._control = StepControl(self.options)
        # The working tensors are weighted and in the estimator's gauge; the module gets a copy with trace 1.
        self._working: Tensor | None = None
        self._written: Tensor | None = None
        self._motion: Motion | None = None
        self._evaluations = 0
        super().__init__(state.parameters(), asdict(self.options))

    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, until: float = math.inf
    ) -> StepReport:
        """Take one step, of the size that the tolerance allows, and not beyond the time `until`."""
        if closure is not None:
            closure()
        target = min(until, self.t_end)
        if not target > self.time:
            raise InputError(f"No step is left: the time is {self.time:g} and the step must end by {target:g}.")
        try:
            with torch.no_grad(), threads_for(self._cost):
                return self._step(target)
        except torch.linalg.LinAlgError as error:
            raise self._control.failure(self.time, "the state diverged") from error

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The base class wraps this for torch.compile, whose import takes longer than a small run.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return the time, step size, chains and random state, as `torch.load(weights_only=True)` can read them."""
        own = {
            "format_version": FORMAT_VERSION,
            "time": self.time,
            "steps": self.steps,
            "weight": self._weight,
            "shift": self._shift,
            "working": self._working,
            "written": self._written,
            "motion": self._motion and vars(self._motion),
            "control": self._control.state_dict(),
            "estimator": {self.estimator.name: self.estimator.state_dict()},
        }
        return {"state": {}, "param_groups": [{**self.defaults, "params": [0]}], "tdvp": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`, with this optimizer's own options. Load the state's `state_dict` as well."""
        own = state_dict["tdvp"]
        if own["format_version"] > FORMAT_VERSION:
            raise InputError(f"This optimizer state has the format {own['format_version']}: upgrade torchmpo.")
        self.time, self.steps, self._shift = own["time"], own["steps"], own["shift"]
        self._control.load_state_dict(own["control"])
        self._working = self._written = self._motion = None
        if self.estimator.name in own["estimator"]:
            self.estimator.load_state_dict(own["estimator"][self.estimator.name])
            if own["weight"] == self._weight:
                self._working, self._written = own["working"], own["written"]
                self._motion = own["motion"] and Motion(**own["motion"])

    def relaxation_rate(self) -> float:
        """Return the slowest rate at which the one-site terms now make a site forget its past."""
        return self._timeline.relaxation_rate(self.time)

    def memory(self) -> float:
        """Estimate the bytes that a step needs on each process."""
        return self.estimator.memory(self.mpo.tensors, self._timeline.at(self.time))

    def _compile(self) -> None:
        scales = torch.full((self.model.local_dim**2,), self._weight, dtype=torch.float64)
        scales[0] = 1
        self._scales = scales.to(self.mpo.tensors.device)[:, None, None]
        self._timeline = Timeline(self.model, self.mpo.unit_cell, self._scales.flatten())

    def _adopt(self) -> Tensor:
        """Return the working tensors, after following whatever the user did to the state or the model."""
        tensors = self.mpo.tensors.detach()
        if tensors.dtype != torch.float64:
            raise InputError("The state must stay in float64. For faster sampling set precision = 'single'.")
        if tensors.device != self._scales.device or len(self.model.terms) != self._timeline.term_count:
            self._compile()
            self._motion = None
        if self._working is not None and self._written is not None and tensors.equal(self._written.to(tensors)):
            return self._working.to(tensors)
        self._motion = None
        channels = self._timeline.at(self.time).channels
        return self.group.agree(
            fill_bonds(tensors * self._scales, self.mpo.lattice.sites, channels, self._timeline.pull())
        )

    def _evaluate(self, tensors: Tensor, time: float) -> tuple[System, Motion]:
        options = self.options
        self._evaluations += 1
        system = self.estimator.estimate(tensors, self._timeline.at(time))
        damping = options.damping * self._timeline.rate(time)
        return system, system.solve(Regularisation(options.shift or self._shift, options.snr_cutoff, damping))

    def _step(self, target: float) -> StepReport:
        sites, time, counted = self.mpo.lattice.sites, self.time, self._evaluations
        working = self._adopt()
        generator, rate = self._timeline.at(time), self._timeline.rate(time)
        start = self.estimator.prepare(working, generator)
        if start is working and self._motion is not None:
            first = replace(self._motion, velocity=self._motion.velocity.to(start))
        else:
            first = self._evaluate(start, time)[1]
        horizon = self.t_end if math.isfinite(self.t_end) else target - time
        rejected = 0
        while True:
            end = self._control.propose(time, target, self._timeline, horizon)
            tried = attempt(self._control.tableau, self._evaluate, start, first, time, end, sites)
            # Rounding may differ between machines, so rank 0 decides for all.
            error = self.group.share(self._control.error(tried, end - time, first.speed, rate))
            if self._control.accepts(time, end, error, rate):
                break
            rejected += 1
        assert tried is not None
        tensors = self.group.agree(tried.tensors)
        last = (tensors, self._timeline.at(end), tried.motion) if tried.motion else (start, generator, first)
        residual, noise, speed = self.estimator.residual(*last), last[2].noise, last[2].speed
        if rate:  # directions so weak that noise would turn them faster than L does are better left alone
            self._shift = min(max(SHIFT, NOISE_SHIFT * (noise / rate) ** 2), LARGEST_SHIFT)
        written = unit_trace(tensors / self._scales, sites)[0]
        self.mpo.tensors.copy_(written)
        self._working, self._written, self._motion = tensors, written, tried.motion
        self.time, self.steps = end, self.steps + 1
        figures = error, residual, noise, speed**2 + residual**2, tried.trace_drift
        return StepReport(
            end, end - time, *figures, rejected, self._evaluations - counted, self.estimator.diagnostics()
        )
