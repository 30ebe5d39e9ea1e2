"""`differentiable_evolve`: a run whose observables carry gradients."""

import bisect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.errors import AccuracyWarning, InputError
from torchmpo.machine.devices import threads_for
from torchmpo.machine.processes import independent
from torchmpo.methods.base import StepReport
from torchmpo.methods.exponential import step_options
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseLinear, values_at
from torchmpo.model.timeline import Timeline, even_end
from torchmpo.model.tracking import is_trainable
from torchmpo.response.gradients.adjoint import Gradients, Grid, Responses, backward_pass
from torchmpo.response.gradients.dependence import Dependence, dependences, pulse_values
from torchmpo.response.gradients.quadrature import Quadrature
from torchmpo.response.gradients.trajectory import Checkpoints, Replay
from torchmpo.response.propagator import Propagator
from torchmpo.response.refine import checked_options
from torchmpo.runs.progress import run_to_end
from torchmpo.runs.run import Run
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.table import Row
from torchmpo.state import trains
from torchmpo.state.products import Operator

# Times the fastest frequency. A piece between two breaks gets two steps from the first length on, and four from the
# second, which are as many as the quadrature needs to check itself.
LONGEST_STEP, PIECES = 2.0, (0.2, 1.5)
QUADRATURE_ERROR, HALVINGS = 5e-3, 3
BACKWARD_TOLERANCE = 3e-5  # a gradient is needed to about a percent
GRADIENT_ERROR = 3e-2  # relative; beyond it the backward pass warns, or takes larger bonds if it may


@independent()
def differentiable_evolve(
    model: Lindbladian,
    start: Any,
    times: Any,
    observables: Mapping[str, Any],
    *,
    progress: bool = False,
    **options: Any,
) -> dict[str, Tensor]:
    """Return each observable at the `times`, as a tensor whose gradient reaches the model's tensors and modules.

    An observable is an operator, as in `expectation`. The other arguments are those of `evolve`, and the start is
    a constant. The backward pass costs about as much as the run, for any number of parameters.

    >>> import torchmpo as tm
    >>> rate = torch.tensor(1.0, requires_grad=True)
    >>> model = tm.Lindbladian(tm.Chain(2)).add_jump("-", rate)
    >>> differentiable_evolve(model, "+z", [1.0], {"n": {0: "n"}})["n"][0].backward()
    >>> round(rate.grad.item(), 3)  # −t e^−γt
    -0.368
    """
    checked = checked_options("differentiable_evolve", model, options)
    if not isinstance(observables, Mapping) or not observables or any(map(_is_function, observables.values())):
        raise InputError(
            "observables must map names to operators, such as {'z0': {0: 'z'}}: a function has no gradient."
        )
    for name, value in {"start": start, "times": times, "observables": dict(observables), **options}.items():
        if is_trainable(value):
            raise InputError(f"{name} cannot be differentiated: only the model's tensors can. Detach it.")
    operators = {name: Operator.of(each, model.lattice.sites, model.local_dim) for name, each in observables.items()}
    terms = list(dependences(model)) if torch.is_grad_enabled() else []
    named = {f"observable {name}": each for name, each in operators.items()}
    checked = replace(checked, unit_cell=model.lattice.sites, observables=named)
    run = (RecordedRun if terms else Run)(model.snapshot(), start, times, checked)
    with torch.no_grad():
        result = run_to_end(run, progress)
    for message in result.verdict.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    values = [torch.tensor(result[name], device="cpu") for name in named]
    if isinstance(run, RecordedRun):
        values = Backward(run, list(operators.values()), terms).attach(values)
    return {name: each.to(result.state.tensors.device) for name, each in zip(operators, values, strict=True)}


class RecordedRun(Run):
    """Keeps the times of its steps, and checkpoints. The steps are short enough to integrate over."""

    _recorded: Simulation | None = None
    _stop = _part = math.nan

    def advance(self, step: Callable[..., StepReport] | None = None) -> Row | None:
        if self._recorded is not self.simulation:
            self._recorded, self.checkpoints, self.grid = self.simulation, Checkpoints(), [self.simulation.t_start]
            self.checkpoints.add(self.simulation.state)
            terms = CompiledTerms(self.model, self.model.lattice.sites)
            self._timeline, self._frequencies = Timeline(self.model, terms.coefficients), terms.frequencies()
            self._stop = math.nan
        return super().advance(self._step)

    def _step(self, until: float) -> StepReport:
        optimizer = self.simulation.optimizer
        time, stop = optimizer.time, self._timeline.stop_before(optimizer.time, until)
        ahead = 2 * (time - self.grid[-2]) if len(self.grid) > 1 else math.inf
        peak = self._timeline.fit(time, min(stop, time + ahead), math.inf).peak
        frequency = float((peak @ self._frequencies).max())
        size = LONGEST_STEP / frequency if frequency else math.inf
        if stop != self._stop:
            self._stop, self._part = stop, (stop - time) / 2 ** bisect.bisect(PIECES, (stop - time) * frequency)
        report = optimizer.step(until=even_end(time, stop, min(size, self._part)))
        self.grid.append(report.time)
        self.checkpoints.add(self.simulation.state)
        return report


class Backward:
    """Ties a run's values to the weights and pulses that they depend on."""

    def __init__(self, run: RecordedRun, operators: list[Operator], terms: list[Dependence]) -> None:
        self._run, self._operators, self._terms = run, operators, terms
        self._breaks = [*run.simulation.times, *run.model.corners]

    def attach(self, values: list[Tensor]) -> list[Tensor]:
        """Return the values as nodes of the autograd graph."""
        times = self._run.grid if len(self._run.grid) > 1 else [self._run.grid[0]] * 2  # an empty integral is 0
        quadrature, kept, self._grids, inputs = Quadrature(times, self._breaks), [], [], []
        for term in self._terms:
            grid = Grid(*quadrature.points(term.pulse.times if isinstance(term.pulse, PiecewiseLinear) else ()))
            pulse = (
                pulse_values(term.pulse, grid.points)
                if term.pulse and len(grid.points)
                else torch.zeros(0, device="cpu")
            )
            if term.weights.requires_grad or pulse.requires_grad:
                kept.append(term if pulse.requires_grad else term._replace(pulse=None))
                self._grids.append(grid)
                inputs += [term.weights, pulse]
        self._terms, self._pulses = kept, [each.detach().numpy() for each in inputs[1::2]]
        return list(_Function.apply(self, values, *inputs)) if inputs else values

    @independent()
    def __call__(self, cotangents: tuple[Tensor, ...]) -> list[Tensor | None]:
        for term, grid, pulse in zip(self._terms, self._grids, self._pulses, strict=True):
            if (
                term.schedule
                and len(pulse)
                and not np.allclose(
                    values_at(term.schedule, grid.points[::7], term.label),
                    pulse[::7],
                    rtol=1e-4,
                    atol=1e-5 * np.abs(pulse).max(),
                )
            ):
                raise InputError(
                    f"The pulse of {term.label} has changed since the run. Call backward() before the update."
                )
        sources = self._sources(cotangents)
        if not sources:
            return [each for term in self._terms for each in (torch.zeros_like(term.weights), None)]
        with threads_for(1e2 * self._run.simulation.state.bond_dim**3):
            found = self._converged(sources)
        pairs = zip(self._terms, found.by_weights, found.by_pulses, strict=True)
        return [each for term, a, b in pairs for each in (torch.from_numpy(a), term.pulse and torch.from_numpy(b))]

    def _sources(self, cotangents: tuple[Tensor, ...]) -> dict[float, trains.Train]:
        """Return, for each save time, the observable whose mean changes as the loss does."""
        simulation, sources = self._run.simulation, {}
        parts = [each.chain(simulation.state.path, simulation.state.tensors.device) for each in self._operators]
        for row, time in enumerate(simulation.times):
            weights = [complex(each[row]).conjugate() for each in cotangents]
            if any(weights) and time > simulation.t_start:
                sources[time] = trains.real_parts(trains.weighted_sum(weights, parts))[0]
        return sources

    def _converged(self, sources: dict[float, trains.Train]) -> Gradients:
        """Go back, and again with shorter steps or larger bonds if the pass itself asks for them."""
        run, state = self._run, self._run.simulation.state
        numerics, times, kept, bond_dim, halvings = (
            run.simulation.numerics,
            run.grid,
            run.checkpoints.kept,
            state.bond_dim,
            0,
        )
        replay = Replay(run.model, state.path, state.bond_dim, numerics)
        responses = Responses(self._terms, state.path, state.local_dim**2, state.tensors.device)
        most = bond_dim if run.ladder is None else min(run.ladder.cap or limits.BOND_DIM, 4 * bond_dim)
        while True:
            settings = step_options(numerics, bond_dim, state.local_dim)
            settings = replace(settings, tolerance=max(settings.tolerance, BACKWARD_TOLERANCE))
            propagator = Propagator(
                run.model, state.path, settings, True, trains.one_site_means(state.tensors.detach())
            )
            found = backward_pass(
                propagator,
                Quadrature(times, self._breaks),
                replay.backwards(times, kept),
                sources,
                self._terms,
                self._grids,
                responses,
            )
            if found.error > QUADRATURE_ERROR and halvings < HALVINGS:
                times = np.interp(np.arange(2 * len(times) - 1) / 2, range(len(times)), times).tolist()
                kept, halvings = {2 * index: chain for index, chain in kept.items() if index % 8 == 0}, halvings + 1
            elif propagator.projection > GRADIENT_ERROR and bond_dim < most:
                bond_dim = min(most, math.ceil(1.6 * bond_dim))
            else:
                break
        if max(propagator.projection, found.error) > GRADIENT_ERROR:
            advice = (
                f"Raise bond_dim (now {bond_dim})" if propagator.projection > found.error else "Give a smaller max_step"
            )
            error = max(propagator.projection, found.error)
            warnings.warn(
                f"Do not trust the gradient: its relative error may be about {error:.1g}. {advice}.",
                AccuracyWarning,
                stacklevel=2,
            )
        return found


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, backward: Backward, values: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        context.pass_back = backward
        return tuple(each.clone() for each in values)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("differentiable_evolve has first derivatives only: drop create_graph.")
        return None, None, *context.pass_back(cotangents)


def _is_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "dims")
