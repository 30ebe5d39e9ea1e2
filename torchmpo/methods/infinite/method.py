"""The infinite MPO as a method: for infinite lattices, and for rings too long for their size to show."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.errors import EvolutionError, InputError
from torchmpo.methods.base import Bounds, Problem, mpo_bounds
from torchmpo.methods.exponential import ExponentialMethod, error_gain
from torchmpo.methods.infinite.integrator import UniformIntegrator
from torchmpo.methods.infinite.operator import CellOperator
from torchmpo.methods.starts import Start, start_period, starting_state
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.helix import Helix, default_width
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.starts import product_pattern
from torchmpo.model.timeline import Timeline
from torchmpo.state.base import State
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.uniform import UniformMPO, write_cell
from torchmpo.state.uniform_gauge import in_use
from torchmpo.stepping.integrator import Step

FIRST_PLANE_BOND, FIRST_CHAIN_BOND = 24, 10
LONGEST_REACH = 300  # cells of a chain; beyond them a coupling is always a mean field
FIRST_ORDER, SECOND_ORDER = 100, 10  # tolerances: the correlation of one far pair, and the effect of all, left out
FADING = 3  # times these, where a coupling begins to fade out
FINITE_SIZE = 30  # tolerances, by which opposite sites of a ring may be correlated
NARROWEST = 3


def is_long_ring(problem: Problem) -> bool:
    """Say whether the couplings that reach a quarter of the way round a ring are too weak to matter."""
    model, cell = problem.model, start_period(problem.model, problem.start)
    if len(model.lattice.shape) > 1 and min(model.lattice.shape) > 1 or 8 * cell > model.lattice.sites:
        return False
    terms = CompiledTerms(model, cell)
    start = problem.options.t_start or 0.0
    phases = _pair_phases(terms, Timeline(model, terms.coefficients), start, start + problem.duration)
    far, span = phases[terms.sites // 4 :], max((string.offsets[-1] for string in terms.strings), default=0)
    return 4 * span < terms.sites and float(far @ far) <= (problem.options.accuracy or 0.0) / 10


class Infinite(ExponentialMethod):
    """Advances a cell of tensors that repeats for ever. A ring keeps its own couplings, and is watched for its size."""

    name, choice, forms = "infinite", "by the variational principle on one cell", (UniformMPO, PeriodicMPO)
    _written: Tensor | None = None

    @classmethod
    def start(cls, problem: Problem, bond_dim: int | None, unit_cell: int | None, width: int | None) -> Start:
        model, start, lattice = problem.model, problem.start, problem.model.lattice
        if not isinstance(lattice, InfiniteLattice):
            return starting_state(model, start, bond_dim, unit_cell)
        if width is not None and (len(lattice.shape) == 1 or width < NARROWEST):
            raise InputError(f"width is that of a plane's helix, and at least {NARROWEST}. A chain needs none.")
        if isinstance(start, State):
            if not isinstance(start, UniformMPO) or start.lattice.description() != lattice.description():
                raise InputError(f"The starting state lies on {start.lattice}, and the model on another: {lattice}.")
            if width not in (None, start.helix.width):
                raise InputError(f"The starting state has the width {start.helix.width}, which cannot change.")
            state = start.enlarged(columns=start.helix.holding(model.patterns).columns)
        else:
            pattern = product_pattern(start, lattice, model.local_dim)
            helix = Helix.fitting(lattice, [pattern, *model.patterns], width)
            state = UniformMPO(helix, torch.as_tensor(helix.pattern_values(pattern), device="cpu")[:, :, None, None])
        repeats, rest = divmod(unit_cell or state.unit_cell, state.unit_cell)
        if rest or not repeats or (repeats > 1 and state.helix.width):
            raise InputError(
                f"unit_cell = {unit_cell} does not fit the {state.unit_cell} sites of the model and the start. "
                "On a plane the cell follows from their patterns."
            )
        return Start(state.enlarged(bond_dim=bond_dim, columns=repeats * state.helix.columns))

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        lattice, start, width = problem.model.lattice, problem.start, problem.options.width
        if not isinstance(lattice, InfiniteLattice):
            return mpo_bounds(problem, FIRST_CHAIN_BOND)
        own, largest = start.bond_dim if isinstance(start, State) else 1, limits.BOND_DIM + 1
        if len(lattice.shape) == 1:
            return Bounds(max(own, FIRST_CHAIN_BOND), own, largest, width)
        if isinstance(start, State) or width is not None:
            return Bounds(max(own, FIRST_PLANE_BOND), own, largest, width)
        helix = cls.start(problem, 1, None, None).state.helix
        step = math.lcm(default_width(lattice)[1], helix.columns)
        narrower = replace(helix, width=helix.width - step)
        fits = narrower.width >= NARROWEST and narrower.fits(problem.model)
        return Bounds(FIRST_PLANE_BOND, 1, largest, helix.width, step, narrower.width if fits else None)

    def settings(self) -> dict[str, Any]:
        helix = getattr(self._state, "helix", None)
        return super().settings() | {"width": helix and helix.width or None, "reach": self._operator.reach}

    def memory(self, time: float) -> float:
        cell, size, bond, _ = self._state.tensors.shape
        return 8.0 * cell * bond**2 * (sum(self._operator.sizes) * (12 + 4 * size) + 60 * size + 130)

    def state_dict(self) -> dict[str, Any]:
        return {self.name: super().state_dict()[self.name] | {"written": self._written}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._written = state[self.name]["written"] if self._saved else None

    def _figures(self) -> dict[str, float]:
        return {"largest_bond": max(map(len, self._integrator.state.bonds))}

    def _compile(self) -> None:
        state, model, tolerance = self._state, self._model, self._options.tolerance
        cell = len(state.tensors)
        if isinstance(state, UniformMPO):
            if state.helix.holding(model.patterns).columns != state.helix.columns:
                raise InputError("The state's unit cell does not fit the model. Start the run by evolve.")
            model, near = state.helix.unrolled(model, LONGEST_REACH)
            model.check([self._span[0], *(corner for corner in model.corners if corner > self._span[0])])
            for gate in self._model.gates:
                state.helix.gate_places(gate)
        elif cell == model.lattice.sites:
            raise InputError("method = 'infinite' needs an infinite lattice, or a ring on which all cells are alike.")
        else:
            near = LONGEST_REACH * cell
        self.terms = CompiledTerms(model, cell)
        self.timeline = Timeline(model, self.terms.coefficients)
        phases = _pair_phases(self.terms, self.timeline, *self._span)[:near]
        cut = tolerance / max(1.0, phases.max(initial=0))
        self._operator = CellOperator(self.terms, _window(phases, tolerance), 10 * cut, state.device)
        self._gain = error_gain(self._options.weight, model.local_dim)

    def _adopt(self) -> UniformIntegrator:
        tensors = self._state.tensors.detach()
        untouched = self._written is not None and tensors.equal(self._written.to(tensors))
        if self._integrator is None:
            parts = self._operator, self.timeline, self.terms.frequencies(), in_use(tensors), self._options
            self._integrator, untouched = UniformIntegrator(*parts), untouched or not self._saved
            if self._saved:
                self._integrator.load_state_dict(self._saved)
        if not untouched:
            self._integrator.restart(in_use(tensors))
        self._saved = None
        return self._integrator

    def _write(self, done: Step) -> float:
        state = self._state
        write_cell(state.tensors.data, self._integrator.cell())
        if not state.tensors.isfinite().all():
            raise EvolutionError(f"The run stopped at t = {done.end:.6g}: ρ has lost its trace. Try a larger bond_dim.")
        self._written = state.tensors.detach().clone()
        if isinstance(state, PeriodicMPO):
            self.is_outgrown |= _finite_size(state) > FINITE_SIZE * self._options.tolerance
        return 0.0


def _pair_phases(terms: CompiledTerms, timeline: Timeline, start: float, end: float) -> np.ndarray:
    """Return about the correlation that a coupling of each range builds, before the run ends or the sites forget."""
    frequencies = terms.frequencies().max(axis=1)
    duration = end - start if math.isfinite(end) else 100 / (np.abs(timeline.at(start)) @ frequencies or 1)
    fit = timeline.fit(start, start + duration, duration) if duration else None
    if fit is None or not terms.couplings:
        return np.zeros(0)
    duration = min(duration, 1 / (terms.relaxation_rate(fit.mean) or 1e-300))
    return duration * sum(fit.peak[k] * terms.pair_sizes(table).max(axis=0) for k, table in terms.couplings.items())  # type: ignore[return-value]


def _window(phases: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the share of each range's coupling that builds correlations. The rest acts only as a mean field.

    What is left out falls with the tolerance. It fades out smoothly, since a sharp end needs a channel for each range.
    """
    largest, tails = np.maximum.accumulate(phases[::-1])[::-1], np.square(phases)[::-1].cumsum()[::-1]
    excess = np.maximum(largest / FIRST_ORDER, tails / SECOND_ORDER) / tolerance
    whole, reach = (max(1, int((excess > each).sum())) for each in (FADING, 1))
    return np.cos(np.pi / 2 * (np.arange(1, reach + 1) - whole).clip(0) / (reach + 1 - whole)) ** 2


def _finite_size(state: PeriodicMPO) -> float:
    """Return how far the ring's correlations reach round it: the largest between opposite sites."""
    traced, half = state.traced(), state.lattice.sites // 2
    pair = traced.marginal([0, half]) * state.local_dim
    return float((pair - torch.outer(pair[:, 0], pair[0])).abs().max())
