"""The time-dependent variational principle, as an optimizer."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmpo.errors import EvolutionError, InputError, number
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.processes import current_group
from torchmpo.estimators.selection import select
from torchmpo.estimators.systems import Motion, Regularisation, System
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline
from torchmpo.options import Sampling, split_options
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import unit_trace
from torchmpo.stepping.control import StepControl
from torchmpo.stepping.padding import fill_bonds
from torchmpo.stepping.tableaus import TABLEAUS, Tableau

FORMAT_VERSION = 1


@dataclass(frozen=True)
class StepReport:
    """One accepted step. Norms are those of the weighted metric, relative to ρ and per √site.

    `residual` is ‖Lρ − ρ̇‖, the part of the motion that the bond dimension cannot follow; `noise` is the sampling
    error of ρ̇; `rho_dot_squared` is |Lρ|²/N, which vanishes in a steady state; `trace_drift` is the change of
    log(tr ρ)/N that renormalising undid. `estimator` holds that part's own figures, such as the acceptance.
    """

    time: float
    step_size: float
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
        self._weight = stepping.weight or 0.5 * math.sqrt(3 / (model.local_dim + 1))
        self._compile()
        wanted = estimator if isinstance(estimator, Estimator) else name
        self.estimator, self.choice = select(wanted, sampling, state.tensors, self._timeline.at(self.time))
        if stepping.snr_cutoff and state.unit_cell == state.lattice.sites:
            raise InputError("snr_cutoff needs the eigenmodes of S, which an open chain never forms. Set it to 0.")
        tolerance = None if stepping.step else stepping.tolerance or self.estimator.tolerance
        shift = stepping.shift or self.estimator.shift
        self.options = replace(stepping, weight=self._weight, tolerance=tolerance, shift=shift)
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
            with torch.no_grad():
                return self._step(target)
        except torch.linalg.LinAlgError as error:
            raise self._control.failure(self.time, "the state diverged") from error

    def state_dict(self) -> dict[str, Any]:
        """Return the time, step size, chains and random state, as `torch.load(weights_only=True)` can read them."""
        own = {"format_version": FORMAT_VERSION, "time": self.time, "steps": self.steps, "weight": self._weight}
        own |= {"working": self._working, "written": self._written, "motion": self._motion and vars(self._motion)}
        own |= {"control": self._control.state_dict(), "estimator": {self.estimator.name: self.estimator.state_dict()}}
        return {**super().state_dict(), "tdvp": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`, with this optimizer's own options. Load the state's `state_dict` as well."""
        own = state_dict["tdvp"]
        if own["format_version"] > FORMAT_VERSION:
            raise InputError(f"This optimizer state has the format {own['format_version']}: upgrade torchmpo.")
        self.time, self.steps = own["time"], own["steps"]
        self._control.load_state_dict(own["control"])
        self._working = self._written = self._motion = None
        if self.estimator.name in own["estimator"]:
            self.estimator.load_state_dict(own["estimator"][self.estimator.name])
            if own["weight"] == self._weight:
                self._working, self._written = own["working"], own["written"]
                self._motion = own["motion"] and Motion(**own["motion"])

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
        return self.group.agree(fill_bonds(tensors * self._scales, self.mpo.lattice.sites, channels, self._timeline.pull()))

    def _evaluate(self, tensors: Tensor, time: float) -> tuple[System, Motion]:
        generator, options = self._timeline.at(time), self.options
        assert options.shift is not None
        self._evaluations += 1
        system = self.estimator.estimate(tensors, generator)
        damping = options.damping * self._timeline.rate(time)
        return system, system.solve(Regularisation(options.shift, options.snr_cutoff, damping))

    def _step(self, target: float) -> StepReport:
        sites, time, tableau = self.mpo.lattice.sites, self.time, TABLEAUS[self.options.integrator]
        working, generator, counted = self._adopt(), self._timeline.at(time), self._evaluations
        start = self.estimator.prepare(working, generator)
        if start is working and self._motion is not None:
            first = replace(self._motion, velocity=self._motion.velocity.to(start))
        else:
            first = self._evaluate(start, time)[1]
        horizon = self.t_end if math.isfinite(self.t_end) else target - time
        rejected = 0
        while True:
            end = self._control.propose(time, target, self._timeline, horizon)
            try:
                tensors, motions, error = self._attempt(tableau, start, first, end)
            except torch.linalg.LinAlgError:
                error = math.nan
            # Rounding may differ between machines; rank 0 decides for all.
            if self._control.accepts(time, end, self.group.share(error), self._timeline.rate(time)):
                break
            rejected += 1
        tensors = self.group.agree(tensors)
        try:
            written, log_trace = unit_trace(tensors / self._scales, sites)
        except InputError:
            raise self._control.failure(time, "the trace of ρ is no longer positive") from None
        growth = (end - time) * sum(weight * each.growth for weight, each in zip(tableau.weights, motions, strict=False))
        trace_drift = log_trace - unit_trace(start, sites)[1] + growth
        self._motion = motions[-1] if len(motions) > len(tableau.weights) else None
        last = (tensors, self._timeline.at(end), self._motion) if self._motion else (start, generator, first)
        residual = self.estimator.residual(*last)
        self.mpo.tensors.copy_(written)
        self._working, self._written, self.time, self.steps = tensors, written, end, self.steps + 1
        figures = residual, last[2].noise, last[2].speed ** 2 + residual**2, trace_drift
        return StepReport(end, end - time, *figures, rejected, self._evaluations - counted, self.estimator.diagnostics())

    def _attempt(self, tableau: Tableau, start: Tensor, first: Motion, end: float) -> tuple[Tensor, list[Motion], float]:
        """Return the new tensors, the motion at each stage, and the error estimate in the metric's norm."""
        size, motions = end - self.time, [first]

        def change(weights: tuple[float, ...]) -> Tensor:
            return torch.tensordot(size * start.new_tensor(weights), torch.stack([m.velocity for m in motions]), 1)

        for row in tableau.stages:
            system, motion = self._evaluate(start + change(row), min(end, self.time + size * sum(row)))
            motions.append(motion)
        tensors = start + change(tableau.weights)
        if self.options.step is not None:
            return tensors, motions, 0.0 if tensors.isfinite().all() else math.nan
        if len(tableau.errors) > len(motions):
            system, motion = self._evaluate(tensors, end)
            motions.append(motion)
        return tensors, motions, system.norm(change(tableau.errors))
