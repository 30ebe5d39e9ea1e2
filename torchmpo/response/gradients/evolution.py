"""`differentiable_evolve`: a run whose observables carry gradients."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.driver import drive, planned_in
from torchmpo.errors import InputError
from torchmpo.files.run_folder import RunFolder
from torchmpo.lists import Listed, failure, is_list, warn_of
from torchmpo.machine.devices import plain_arithmetic, threads_for
from torchmpo.machine.processes import independent
from torchmpo.methods.base import step_options
from torchmpo.methods.splitting import Splitting
from torchmpo.model.gates import Gate
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.schedules import values_at
from torchmpo.model.tracking import is_trainable
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.response.gradients.adjoint import NARROW, Gradients, Responses, backward_pass
from torchmpo.response.gradients.cumulants import CumulantBackward
from torchmpo.response.gradients.dependence import Dependence, dependences
from torchmpo.response.gradients.gates import back_through, gate_matrices
from torchmpo.response.gradients.pulses import jumps_at, sampled_pulse
from torchmpo.response.gradients.quadrature import Quadrature
from torchmpo.response.gradients.replay import Replay
from torchmpo.response.propagator import Propagator
from torchmpo.response.request import Request
from torchmpo.runs.calculation import Calculation, Outcome
from torchmpo.runs.convergence import Estimate, Resolution
from torchmpo.runs.findings import Finding, Stop, warn
from torchmpo.runs.job import Checkpoint
from torchmpo.runs.resolving import settled_options
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run
from torchmpo.runs.strings import accuracy_of
from torchmpo.saving import unpacked
from torchmpo.state import trains
from torchmpo.state.module import refuse_module
from torchmpo.state.products import Operator

QUADRATURE_ERROR, HALVINGS = 5e-3, 3  # of the largest gradient. It falls with an accuracy that is finer than usual
BACKWARD_TOLERANCE = 3e-5  # a gradient is needed to about a percent
GRADIENT_ERROR = 3e-2  # relative; beyond it the backward pass warns, or takes larger bonds if it may


@independent()
def differentiable_evolve(
    model: Any,
    start: Any,
    times: Any,
    observables: Mapping[str, Any],
    *,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Return each observable at the `times`, as a tensor whose gradient reaches the model's tensors and modules.

    An observable is an operator, as in `expectation`. The other arguments are those of `evolve`, and the start is
    a constant. The backward pass costs about as much as the run, for any number of parameters. An infinite lattice
    takes the cumulants, and so does a finite one with method="cumulants". A list of models gives a list. Their runs
    go side by side, and their backward passes in turn.

    >>> import torchmpo as tm
    >>> rate = torch.tensor(1.0, requires_grad=True)
    >>> model = tm.Lindbladian(tm.Chain(2)).add_jump("-", rate)
    >>> differentiable_evolve(model, "+z", [1.0], {"n": {0: "n"}})["n"][0].backward()
    >>> round(rate.grad.item(), 3)  # −t e^−γt
    -0.368
    """
    refuse_module(start, "differentiable_evolve")
    if is_list(model):
        return _of_list(model, start, times, observables, progress, options)
    call = Call(model, start, times, observables, options)
    with planned_in(call.out, call.resume, RunFolder, call.plan) as (run, place), torch.no_grad():
        result = drive(run, progress=progress, place=place)
    warn(result.verdict.findings, stacklevel=3)
    return call.values(run, result)


class Call:
    """The checked arguments for one model. `plan` makes its run from a checkpoint, or from None."""

    def __init__(self, model: Lindbladian, start: Any, times: Any, observables: Any, options: dict[str, Any]) -> None:
        is_named = options.get("order") or options.get("method") == "cumulants"
        self._model, self._is_series = model, bool(is_named or not current_model(model).lattice.is_finite)
        request = Request.of("differentiable_evolve", model, False, dict(options), by_cumulants=self._is_series)
        if not self._is_series:
            request.is_dense(0)
        if not isinstance(observables, Mapping) or not observables or any(map(_is_function, observables.values())):
            raise InputError(
                "observables must map names to operators, such as {'z0': {0: 'z'}}: a function has no gradient."
            )
        for name, value in {"start": start, "times": times, "observables": dict(observables), **options}.items():
            if is_trainable(value):
                raise InputError(f"{name} cannot be differentiated: only the model's tensors can. Detach it.")
        self._operators = {name: Operator.on(model, each) for name, each in observables.items()}
        is_taped = torch.is_grad_enabled() and not self._is_series
        self._terms, self._gates = (list(dependences(model)), gate_matrices(model)) if is_taped else ([], {})
        numerics = request.options.numerics.by("cumulants" if self._is_series else "splitting")
        named = {f"observable {name}": each for name, each in self._operators.items()}
        checked = replace(request.options, numerics=numerics, observables=named)
        self.plan = functools.partial(
            TapedRun if self._terms or self._gates else Run, model.snapshot(), start, times, checked
        )
        self.out, self.resume = request.out, request.resume

    def values(self, run: Run, result: Result) -> dict[str, Tensor]:
        """Return the observables of a finished run, as nodes of the autograd graph."""
        operators, missing = self._operators, np.full(len(run.problem.times) - len(result.table.get("t", ())), math.nan)
        columns: Any = (result.table.get(f"observable {name}", []) for name in operators)
        values = [torch.tensor(np.append(each, missing), device="cpu") for each in columns]
        if isinstance(run, TapedRun):
            values = Backward(run, result, list(operators.values()), self._terms, self._gates).attach(values)
        elif self._is_series and torch.is_grad_enabled() and any(call.arguments for call in self._model.calls):
            values = _through_cumulants(CumulantBackward(self._model, run, result, list(operators.values())), values)
        return {name: each.to(result.state.device) for name, each in zip(operators, values, strict=True)}


def _of_list(
    models: list[Lindbladian], start: Any, times: Any, observables: Any, progress: bool, options: dict[str, Any]
) -> list[dict[str, Tensor]]:
    """The graph cannot leave this process. So each run comes back as a checkpoint, and is taken up at its end."""
    out, resume = options.pop("out", None), options.pop("resume", False)
    listed = Listed(models, start, RunOptions.of(**options), out, resume, progress)
    calls = [Call(model, own, times, observables, options) for model, own in zip(models, listed.starts(), strict=True)]
    found, findings = [], []
    for call, outcome in zip(calls, listed._replace(models=[each.plan for each in calls]).outcomes(_run), strict=True):
        if isinstance(outcome, Exception):
            found.append({name: torch.full((np.size(times),), math.nan, dtype=torch.float64) for name in observables})
            findings.append([failure(outcome)])
            continue
        with torch.no_grad():
            run = call.plan(outcome[0])
            run.stopped_by = outcome[1]
            result = drive(run, progress=False)
        found.append(call.values(run, result))
        findings.append(list(result.verdict.findings))
    warn_of(findings, stacklevel=4)
    return found


def _run(plan: Callable[..., Run], start: Any, options: RunOptions, out: Any) -> tuple[Checkpoint, Stop | None]:
    with planned_in(out, out is not None, RunFolder, plan) as (run, place), torch.no_grad():
        drive(run, progress=False, place=place)
    return run.checkpoint(), run.stopped_by


def _through_cumulants(backward: CumulantBackward, values: list[Tensor]) -> list[Tensor]:
    inputs = backward.inputs()

    def pass_back(cotangents: tuple[Tensor, ...]) -> list[Tensor | None]:
        gradients, doubt = backward(cotangents)
        warn([doubt] * (doubt.figure > GRADIENT_ERROR), stacklevel=2)
        return [each if own.requires_grad else None for each, own in zip(gradients, inputs, strict=True)]

    return list(_Function.apply(pass_back, values, *inputs)) if any(each.requires_grad for each in inputs) else values


class TapedRun(Run):
    """A run whose steps are short enough to integrate over, and whose records have a tape."""

    kind, is_taped = "differentiable_evolve", True

    @property
    def has_answer(self) -> bool:
        return self.restarts > 0


class Backward:
    """Ties a run's values to the weights and pulses that they depend on."""

    def __init__(
        self,
        run: TapedRun,
        result: Result,
        operators: list[Operator],
        terms: list[Dependence],
        gates: dict[Gate, Tensor],
    ) -> None:
        self._problem, self._model, self._state = run.problem, run.model, result.state
        self._operators, self._terms, self._gates = operators, terms, gates
        self._first, tape = unpacked(run.answer()["tape"], result.state.device)
        self._numerics, grid, events = (
            settled_options(run.problem.options, result).numerics,
            tape.times,
            run.problem.events(),
        )
        self._cap = self._state.bond_dim if run.study is None else run.study.cap or limits.BOND_DIM
        self._times, self._kept = grid if len(grid) > 1 else grid * 2, tape.kept  # an empty integral is 0
        self._first_gates = events.due(grid[0])
        self._instants = {time: events.due(time, before) for before, time in itertools.pairwise(grid)}
        self._breaks = [
            *run.problem.times,
            *run.model.corners,
            *jumps_at(run.model, np.array(self._times)),
            *(time for time, each in self._instants.items() if each),
        ]

    def attach(self, values: list[Tensor]) -> list[Tensor]:
        """Return the values as nodes of the autograd graph."""
        kept, self._grids, inputs = [], [], []
        for term in self._terms:
            grid, pulse = sampled_pulse(term, np.array(self._times))
            if term.weights.requires_grad or pulse.requires_grad:
                kept.append(term if pulse.requires_grad else term._replace(pulse=None))
                self._grids.append(grid)
                inputs += [term.weights, pulse]
        self._terms, self._pulses = kept, [each.detach().numpy() for each in inputs[1::2]]
        inputs += self._gates.values()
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
            zeros = [each for term in self._terms for each in (torch.zeros_like(term.weights), None)]
            return [*zeros, *map(torch.zeros_like, self._gates.values())]
        with threads_for(1e2 * self._state.bond_dim**3), plain_arithmetic():
            found, by_gates = self._converged(sources)
        pairs = zip(self._terms, found.by_weights, found.by_pulses, strict=True)
        by_terms = [each for term, a, b in pairs for each in (torch.from_numpy(a), term.pulse and torch.from_numpy(b))]
        return [*by_terms, *by_gates]

    def _sources(self, cotangents: tuple[Tensor, ...]) -> dict[float, trains.Train]:
        """Return, for each save time, the observable whose mean changes as the loss does."""
        problem, sources = self._problem, {}
        parts = [each.chain(self._state.path, self._state.device) for each in self._operators]
        for row, time in enumerate(problem.times):
            weights = [complex(each[row]).conjugate() for each in cotangents]
            if any(weights) and time <= self._times[-1] and (time > problem.t_start or self._first_gates):
                sources[time] = trains.real_parts(trains.weighted_sum(weights, parts))[0]
        return sources

    def _converged(self, sources: dict[float, trains.Train]) -> tuple[Gradients, list[Tensor]]:
        """Go back, and again with shorter steps or larger bonds if the pass asks for them. The first always ends."""
        size = self._state.bond_dim
        allowed = max(BACKWARD_TOLERANCE, QUADRATURE_ERROR * min(1.0, accuracy_of(self._problem) / DEFAULT_ACCURACY))
        passes: list[tuple[Gradients, list[Tensor], float, int]] = []

        def calculate(resolution: Resolution | None, before: Outcome | None) -> Outcome:
            assert resolution is not None and first is not None
            times, kept = self._times, self._kept
            halvings = min(HALVINGS, math.ceil(math.log(first.tolerance / resolution.tolerance, 2**NARROW)))
            for _ in range(halvings):
                times = np.interp(np.arange(2 * len(times) - 1) / 2, range(len(times)), times).tolist()
                kept = {2 * index: chain for index, chain in kept.items() if index % 8 == 0}
            found, by_gates, lost = self._back(sources, times, kept, resolution.size)
            passes.append((found, by_gates, lost, resolution.size))
            values = np.concatenate(
                [np.zeros(1), *found.by_weights, *found.by_pulses, *(each.flatten() for each in by_gates)]
            )
            rough = found.error * GRADIENT_ERROR / allowed
            estimate = Estimate(lost, 0.0, True) if lost > rough else Estimate(0.0, rough, True)
            stop = Stop("The steps are as short as they can be", "") if halvings == HALVINGS else None
            return Outcome(values, float(np.abs(values).max()) or 1.0, estimate, stop=stop)

        options = replace(self._problem.options, bond_dim=min(self._cap, 4 * size))
        problem = replace(self._problem, start="mixed", options=options)
        bounds = Splitting.bounds(problem)._replace(first=size, smallest=size)
        search = Calculation("The gradient", problem, calculate, GRADIENT_ERROR, bounds)
        first, search.grace = search.resolution, math.inf
        drive(search, progress=False)
        found, by_gates, lost, bond_dim = passes[-1]
        causes = [(lost, f"Raise bond_dim (now {bond_dim})."), (found.error, "Give a smaller max_step.")]
        error, advice = max(
            [*causes, *((3 * grid.error, "A pulse's derivative is too rough. Smooth it.") for grid in self._grids)]
        )
        if error > GRADIENT_ERROR:
            warn(
                [
                    Finding(
                        "error", error, {"subject": "the gradient", "advice": f"That is relative to its size. {advice}"}
                    )
                ],
                stacklevel=2,
            )
        return found, by_gates

    def _back(
        self, sources: dict[float, trains.Train], times: list[float], kept: dict[int, trains.Train], bond_dim: int
    ) -> tuple[Gradients, list[Tensor], float]:
        """Return the gradients of one pass, and what its bonds have lost."""
        state, numerics = self._state, self._numerics
        replay = Replay(self._model, state.path, state.bond_dim, numerics)
        settings = step_options(numerics, bond_dim, state.local_dim)
        settings = replace(settings, tolerance=max(settings.tolerance, BACKWARD_TOLERANCE))
        propagator = Propagator(
            self._model, state.path, settings, state.device, True, trains.one_site_means(state.tensors.detach())
        )
        sums = {gate: torch.zeros_like(matrix) for gate, matrix in self._gates.items()}

        def through_gates(index: int, earlier: trains.Train | None) -> trains.Train | None:
            gates = self._first_gates if earlier is None else self._instants.get(times[index])
            if not gates:
                return None
            rho = self._first if earlier is None else replay.before_gates(earlier, *times[index - 1 : index + 1])
            back_through(gates, rho, propagator, state.path, sums)
            return rho

        responses = Responses(self._terms, state.path, state.local_dim**2, state.device)
        passed = Quadrature(times, self._breaks), replay.backwards(times, kept), sources
        found = backward_pass(propagator, *passed, self._terms, self._grids, responses, through_gates)
        return found, list(sums.values()), propagator.projection


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, backward: Callable, values: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        context.pass_back = backward
        return tuple(each.clone() for each in values)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("differentiable_evolve has first derivatives only: drop create_graph.")
        return None, None, *context.pass_back(cotangents)


def _is_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "dims")
