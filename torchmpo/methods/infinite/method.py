"""The infinite MPO as a method: for infinite lattices, and for rings too long for their size to show."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import schur

from torchmpo import limits
from torchmpo.errors import EvolutionError, InputError
from torchmpo.methods.base import Bounds, Method, Probed, error_gain, mpo_bounds
from torchmpo.methods.evolution import Evolution
from torchmpo.methods.infinite.integrator import Cell, UniformStepper
from torchmpo.methods.infinite.operator import CellOperator
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.gates import Gate
from torchmpo.model.helix import Helix, default_width
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.schedules import value_at
from torchmpo.model.starts import product_pattern
from torchmpo.model.terms import HamiltonianTerm, Term
from torchmpo.model.timeline import Timeline
from torchmpo.problem import Problem
from torchmpo.state.base import State
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.starts import Start, is_own_mpo, start_period
from torchmpo.state.uniform import UniformMPO, write_cell
from torchmpo.state.uniform_gauge import in_use
from torchmpo.stepping.stepper import Step, Trial

FIRST_PLANE_BOND, FIRST_CHAIN_BOND = 24, 10
LONGEST_REACH = 300  # cells of a chain; beyond them a coupling is always a mean field
FIRST_ORDER, SECOND_ORDER = 100, 10  # tolerances: the correlation of one far pair, and the effect of all, left out
FADING = 3  # times these, where a coupling begins to fade out
NARROWEST = 3
DIRECT_GATE = 256  # states on a bond before it is cut; beyond them it is quicker to evolve through a gate
WIDTH_RATIO = 1 / 3  # of its error from the width, that a helix keeps when it is widened


def is_long_ring(problem: Problem) -> bool:
    """Say whether the couplings that reach a quarter of the way round a ring are too weak to matter."""
    model, cell = problem.model, start_period(problem.model, problem.start)
    if max(model.lattice.shape) < model.lattice.sites or 8 * cell > model.lattice.sites:
        return False
    if is_own_mpo(problem.start) and problem.start.far_correlation() > (problem.options.accuracy or 0.0):
        return False
    terms = CompiledTerms(model, cell)
    phases = _pair_phases(terms, Timeline(model, terms.coefficients), *problem.span)
    far, span = phases[terms.sites // 4 :], max((string.offsets[-1] for string in terms.strings), default=0)
    return 4 * span < terms.sites and float(far @ far) <= (problem.options.accuracy or 0.0) / 10


class Infinite(Method, UniformStepper):
    """Advances a cell of tensors that repeats for ever. A ring keeps its own couplings, and is watched for its size."""

    name, choice, forms = "infinite", "by the variational principle on one cell", (UniformMPO, PeriodicMPO)
    takes_any_weight = True

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        bond_dim, width = size, probed or problem.options.width
        model, start, lattice = problem.model, problem.start, problem.model.lattice
        if not isinstance(lattice, InfiniteLattice):
            return super().start(problem, size, unit_cell, probed)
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
            return Bounds(max(own, FIRST_CHAIN_BOND), own, largest)
        if isinstance(start, State) or width is not None:
            return Bounds(max(own, FIRST_PLANE_BOND), own, largest)
        helix = cls.start(problem, 1, None, None).state.helix
        step = math.lcm(default_width(lattice)[1], helix.columns)
        narrower = replace(helix, width=helix.width - step)
        fits = narrower.width >= NARROWEST and narrower.fits(problem.model)
        probed = Probed("width", helix.width, step, narrower.width if fits else None, WIDTH_RATIO)
        return Bounds(FIRST_PLANE_BOND, 1, largest, probed=probed)

    def compile(self, state: Any) -> None:
        model, tolerance, self._helix = self.model, self.stepping.tolerance, getattr(state, "helix", None)
        cell, self._far = len(state.tensors), np.zeros((model.local_dim**2,) * 2, dtype=complex)
        if isinstance(state, UniformMPO):
            if state.helix.holding(model.patterns).columns != state.helix.columns:
                raise InputError("The state's unit cell does not fit the model. Start the run by evolve.")
            model, near, far = state.helix.unrolled(model, LONGEST_REACH)
            self._far += sum(
                size * _peak(term, *self.span) * term.matrix
                for term, size in zip(model.terms, far, strict=True)
                if size
            )
            model.check([self.span[0], *(corner for corner in model.corners if corner > self.span[0])])
            for gate in self.model.gates:
                state.helix.gate_places(gate)
        elif state.is_open:
            raise InputError("method = 'infinite' needs an infinite lattice, or a ring on which all cells are alike.")
        else:
            near = LONGEST_REACH * cell
        self.terms = CompiledTerms(model, cell)
        self.timeline, self.frequencies = Timeline(model, self.terms.coefficients), self.terms.frequencies()
        phases = _pair_phases(self.terms, self.timeline, *self.span)[:near]
        cut = tolerance / max(1.0, phases.max(initial=0))
        self.operator = CellOperator(self.terms, _window(phases, tolerance), 10 * cut, state.device)
        self.bond_gain = error_gain(self.stepping.weight, model.local_dim)

    def init(self, state: Any) -> Cell:
        plain = state.tensors.detach().clone()
        return self.centred(in_use(plain), plain)

    def state(self, carry: Cell) -> Any:
        tensors = carry.plain.clone()
        return UniformMPO(self._helix, tensors) if self._helix else PeriodicMPO.holding(self.lattice, tensors, None)

    def finished(self, before: Cell, trial: Trial, step: Step) -> Trial:
        plain = torch.empty_like(before.plain)
        write_cell(plain, trial.carry.tensors())
        if not plain.isfinite().all():
            raise EvolutionError(f"The run stopped at t = {step.end:.6g}: ρ has lost its trace. Try a larger bond_dim.")
        return trial._replace(carry=replace(trial.carry, plain=plain))

    def apply(self, carry: Cell, gates: Sequence[Gate]) -> tuple[Cell, float]:
        lost = 0.0
        for gate in gates:
            state = self.state(carry)
            if self._helix and len(gate.kraus) == 1 and state.bond_after(gate) > max(DIRECT_GATE, 4 * self.bond_dim):
                carry, own = self._through(state, gate)
            else:
                carry, own = super().apply(carry, [gate])
            lost += own
        return carry, lost

    def _through(self, state: UniformMPO, gate: Gate) -> tuple[Cell, float]:
        """Evolve under the sum of the logarithms of a unitary's copies. These commute, so that is their product."""
        angles, vectors = schur(gate.kraus[0], output="complex")
        generator = -vectors * np.angle(angles.diagonal()) @ vectors.conj().T
        term = HamiltonianTerm(gate.label, generator, gate.sites, np.ones(1), 1, None, gate.spread)
        numerics = replace(self.numerics, stepping=replace(self.numerics.stepping, step=None, max_step=None))
        solver, lost = Evolution(Infinite(state, self.model.with_terms([term]), numerics, None, (0.0, 1.0)), state), 0.0
        while solver.time < 1:
            solver.advance()
            lost += solver.errors.projection + solver.errors.stepping
        return solver.point.carry, lost

    def is_outgrown(self, carry: Cell, error: float) -> bool:
        return not self._helix and self.unseen(carry, 0.0) > error

    def unseen(self, carry: Cell, time: float) -> float:
        """A ring is taken for endless, and a far pair for a mean field. Its fluctuation acts in second order."""
        state, levels = self.state(carry), self.model.local_dim
        if not self._helix:
            return state.far_correlation()
        if not self._far.any():
            return 0.0
        rate = self.relaxation_rate(self.timeline.at(time))
        duration = -math.expm1(-rate * (time - self.span[0])) / rate if rate else time - self.span[0]
        sites = np.tensordot(state.traced().site_marginals().cpu().numpy(), hermitian_basis(levels), 1)
        return duration**2 / 2 * max(_fluctuation(self._far, own, sites.mean(0)) for own in sites)

    def settings(self, carry: Cell) -> dict[str, Any]:
        return super().settings(carry) | {
            "width": self._helix and self._helix.width or None,
            "reach": self.operator.reach,
        }

    def memory(self) -> float:
        cell, size = self.terms.cell, self.terms.size
        return 8.0 * cell * self.bond_dim**2 * (sum(self.operator.sizes) * (12 + 4 * size) + 60 * size + 130)


def _pair_phases(terms: CompiledTerms, timeline: Timeline, start: float, end: float) -> np.ndarray:
    """Return about the correlation that a coupling of each range builds, before the run ends or the sites relax."""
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


def _peak(term: Term, start: float, end: float) -> complex:
    """Return the largest of a few values of a term's schedule."""
    times = np.linspace(start, end if math.isfinite(end) else start, 65).tolist()
    return max((value_at(term.schedule, time, term.label) for time in times), key=abs)


def _fluctuation(coupling: np.ndarray, own: np.ndarray, other: np.ndarray) -> float:
    """Return the trace norm of what a partner adds to a site's second derivative, beyond its mean field."""

    def twice(hamiltonian: np.ndarray, state: np.ndarray) -> np.ndarray:
        once = hamiltonian @ state - state @ hamiltonian
        return hamiltonian @ once - once @ hamiltonian

    shape = (len(own),) * 4
    field = np.einsum("abcd,db->ac", coupling.reshape(shape), other)
    whole = np.einsum("abcb->ac", twice(coupling, np.kron(own, other)).reshape(shape))
    return float(np.linalg.norm(whole - twice(field, own), "nuc"))
