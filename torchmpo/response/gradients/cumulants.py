"""Gradients through the cumulant equations, by autograd through one step at a time."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.machine.devices import plain_arithmetic
from torchmpo.methods.cumulants.method import ROUGH, CumulantExpansion, Expansion
from torchmpo.methods.cumulants.setting import Compiled, Setting, start_of
from torchmpo.methods.cumulants.symmetry import common_cell, space_group
from torchmpo.methods.evolution import Evolution
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.response.gradients.gates import gate_matrices
from torchmpo.response.gradients.pulses import Grid, sampled_pulse
from torchmpo.response.gradients.trainable_terms import TrainableTerms
from torchmpo.runs.findings import Finding
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.products import Operator
from torchmpo.state.traced import matrix_of
from torchmpo.stepping.control import Integrable

DEGREE = 3  # of the polynomial that stands for the response to a pulse, over one step
KEPT = 0.5  # of the change from the level below, that counts as the gradient's error


class CumulantBackward:
    """Ties a run's values to what they depend on. The gradient is taken at the run's last level, and the one before."""

    def __init__(self, model: Lindbladian, run: Run, result: Result, operators: list[Operator]) -> None:
        problem, options, duration = run.problem, run.problem.options, result.time - run.problem.t_start or 1.0
        self._problem, self._operators, self._device = problem, operators, result.state.device
        self._level, self._is_exact = result.settings["level"], bool(options.order)
        start = start_of(problem.model, problem.start)
        plain = SpaceGroup(start.lattice, start.lattice.shape) if model.lattice.is_finite else common_cell(model, start)
        group = space_group(model, start, plain, TrainableTerms(model, plain, duration))
        self._terms, self._gates = TrainableTerms(model, group, duration), gate_matrices(model)
        self._setting = Setting(problem, Compiled(model, group, self._terms))
        stepping = replace(options.numerics.stepping, tolerance=min(result.settings["tolerance"] or ROUGH, ROUGH / 2))
        stepping = options.numerics.stepping if options.numerics.stepping.step else stepping
        self._numerics, self._end = replace(options.numerics, stepping=stepping), result.time
        self._steps = self._step_times(*self._method(max(1, self._level - 2)))

    def inputs(self) -> list[Tensor]:
        """Return the weights, the pulses on their grids, and the matrices of the gates."""
        sampled = [sampled_pulse(term, np.array(self._steps)) for term, _ in self._terms.pulsed]
        self._grids = [grid for grid, _ in sampled]
        return [*self._terms.inputs, *(pulse for _, pulse in sampled), *self._gates.values()]

    def __call__(self, cotangents: Sequence[Tensor]) -> tuple[list[Tensor], Finding]:
        """Return the gradient by each of the inputs, and its relative error."""
        fine = self._gradients(self._level, cotangents)
        lattice, error = self._problem.model.lattice, 0.0
        if self._level > 1 and not (self._is_exact or (lattice.is_finite and self._level >= lattice.sites)):
            # Each set of weights counts by its sum, since the sets of a class share their gradient at will.
            pairs = list(zip(fine, self._gradients(self._level - 1, cotangents), self._scales(), strict=True))
            changes, sizes = zip(*((abs(((a - b) * c).sum()), abs((a * c).sum())) for a, b, c in pairs), strict=True)
            error = KEPT * float(max(changes) / max(*sizes, 1e-300))
        error = max([error, *(3 * grid.error for grid in self._grids)])
        advice = "That is relative to its size. Ask for a finer accuracy."
        return fine, Finding("error", error, {"subject": "the gradient", "advice": advice})

    def _scales(self) -> list[Any]:
        """Return the change of each input by which the error of its gradient is judged."""
        weights = [each.detach().abs() + (not each.any()) for each in self._terms.proxies]
        return [*weights, *[1.0] * len(self._grids), *(each.detach().flip(0) for each in self._gates.values())]

    def _method(self, level: int) -> tuple[CumulantExpansion, Cumulants]:
        problem = self._problem
        family = CumulantExpansion.family_for(self._setting, problem, level, is_narrow=True)
        state = CumulantExpansion.start_on(family, self._setting, problem, None).copy(self._device)
        span = problem.t_start, self._end
        return CumulantExpansion(state, problem.model, self._numerics, None, span, self._setting.compiled), state

    @torch.no_grad()
    def _step_times(self, method: CumulantExpansion, state: Cumulants) -> list[float]:
        """The response can turn while the state is at rest. So the steps are those that can be integrated over."""
        solver, times = Evolution(method, state, self._problem.events()), [self._problem.t_start]
        solver.point = solver.point._replace(integrable=Integrable())
        for target in (each for each in self._problem.times if each <= self._end):
            while solver.time < target:
                times.append(solver.advance(target).time)
        return times

    @torch.enable_grad()
    def _gradients(self, level: int, cotangents: Sequence[Tensor]) -> list[Tensor]:
        (method, state), events, problem = self._method(level), self._problem.events(), self._problem
        matrices = {gate: each.detach().requires_grad_() for gate, each in self._gates.items()}
        leaves, stages = [*self._terms.proxies, *matrices.values()], list[tuple[float, Tensor]]()

        def slope(values: Tensor, time: float) -> Tensor:
            own = torch.tensor(method.timeline.at(time)[None], device=self._device, requires_grad=True)
            stages.append((time, own))
            return method.motion(values, own, method.motion.plan.strengths(own))

        def stepped(values: Tensor, begin: float, end: float, slope: Any) -> Tensor:
            values = method.stages(slope, values, None, begin, end)[0] if begin < end else values
            gates = events.due(end, begin if begin < end else -np.inf)
            own = [
                (gate, matrices.get(gate, torch.as_tensor(gate.superoperator, device=self._device))) for gate in gates
            ]
            return method.turned(Expansion(values, end), own).values

        spans, kept = [(self._steps[0],) * 2, *itertools.pairwise(self._steps)], [method.init(state).values]
        with plain_arithmetic():
            for span in spans[:-1]:
                kept.append(stepped(kept[-1], *span, method.slope))
        totals, back = [torch.zeros_like(each) for each in leaves], torch.zeros_like(kept[0])
        responses = [np.zeros((len(grid.points), 2)) for grid in self._grids]
        for (begin, end), before in zip(spans[::-1], kept[::-1], strict=True):
            stages.clear()
            after = stepped(before.requires_grad_(), begin, end, slope)
            loss = (after * back).sum()
            if end in problem.times:
                weights = [complex(each[problem.times.index(end)]).conjugate() for each in cotangents]
                now = method.state(Expansion(after, end))
                loss = loss + sum(
                    (w * _mean(op, now)).real for w, op in zip(weights, self._operators, strict=True) if w
                )
            wanted = [each for each in leaves if each.requires_grad]
            back, *found = torch.autograd.grad(
                loss, [before, *wanted, *(own for _, own in stages)], retain_graph=True, materialize_grads=True
            )
            for total, each in zip(
                (a for a, b in zip(totals, leaves, strict=True) if b.requires_grad), found, strict=False
            ):
                total += each
            for (_, index), grid, response in zip(self._terms.pulsed, self._grids, responses, strict=True):
                for (time, _), each in zip(stages, found[len(wanted) :], strict=True):
                    response += np.outer(_shares(grid, begin, end, time), each[0, index : index + 2].cpu().numpy())
        pulses, count = [torch.from_numpy(each @ [1, 1j]) for each in responses], len(self._terms.proxies)
        return [*totals[:count], *pulses, *totals[count:]]


def _shares(grid: Grid, begin: float, end: float, time: float) -> np.ndarray:
    """Return how a pulse's best polynomial over a step, at this time, depends on its values on the grid."""
    x, at = (2 * (each - begin) / (end - begin) - 1 for each in (grid.points, time))
    series = (2 * np.arange(DEGREE + 1) + 1) * np.polynomial.legendre.legvander(at, DEGREE)[0]
    return np.polynomial.legendre.legval(np.clip(x, -1, 1), series) * (np.abs(x) < 1) * grid.weights / (end - begin)


def _mean(operator: Operator, state: Cumulants) -> Any:
    traced = state.traced()
    total: Any = 0j
    if operator.matrix is not None:
        rho = matrix_of(traced.marginal(range(operator.sites)), state.local_dim)
        return (rho.T * rho.new_tensor(operator.matrix)).sum()
    for _, group in itertools.groupby(sorted(operator.terms, key=lambda term: len(term[1])), lambda term: len(term[1])):
        weights, products = zip(*group, strict=True)
        if products[0]:
            values = traced.marginals(np.array([list(each) for each in products])).to(torch.complex128)
            for ops in zip(*(each.values() for each in products), strict=True):
                vectors = torch.stack([traced.vector(op).to(values) for op in ops])
                values = vectors[:, None] @ values.reshape(len(values), vectors.shape[1], -1)
            total = total + values.new_tensor(weights) @ values.flatten()
    return total
