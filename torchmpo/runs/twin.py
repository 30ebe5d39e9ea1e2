"""A check of the weight against a ket, which has none: the problem's twin without noise is solved both ways.

What a site has lost to long strings may return to it. The ket shows that as a Bloch vector that grows again. It does so
even where its own bonds are too small, since the variational principle can be run backwards.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmpo.errors import EvolutionError
from torchmpo.methods.base import FIRST_BOND, Method
from torchmpo.methods.evolution import Evolution
from torchmpo.methods.infinite.method import Infinite
from torchmpo.methods.kets.mps import KetSplitting
from torchmpo.methods.mixed import MixedKet, MixedSplitting
from torchmpo.methods.splitting import Splitting
from torchmpo.model.excerpts import excerpt
from torchmpo.model.levels import is_mixed
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.terms import HamiltonianTerm
from torchmpo.options import DEFAULT_ACCURACY, Numerics, RunOptions
from torchmpo.problem import Problem
from torchmpo.runs.convergence import FIRST_TOLERANCE
from torchmpo.runs.strings import EXCERPT, accuracy_of, may_return, with_weight
from torchmpo.state.base import State
from torchmpo.state.kets import Ket
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.records import state_from
from torchmpo.state.starts import given_state, is_own_mpo, is_pure
from torchmpo.state.trains import compressed

LOOKS = 16  # at even times, and at as many of the gates and corners
CLEAR_RETURN = 0.1  # of a Bloch vector's length; truncation does not feign so much
UNDERSTATED = 3  # times its own estimate, by which a run may be off without being blind
LOST = 1.0  # an estimate of the error that spans the whole Bloch vector
LARGEST_BOND = 128  # of the twin's MPO


class Curve(NamedTuple):
    """Each site's Bloch vector, of length 1 if it is pure: (times, sites, d² − 1). `errors` is the estimate so far."""

    vectors: np.ndarray
    errors: np.ndarray
    state: Any = None

    @property
    def returned(self) -> np.ndarray:
        """By how much each vector is longer than it has been: (times, sites)."""
        lengths = np.linalg.norm(self.vectors, axis=2)
        return lengths - np.minimum.accumulate(lengths)


class Outlook(NamedTuple):
    """How much of a return the weight hides, or 0, and the record of the twin's `ket` at the end, for a second leg.

    The twin `is_simple` if it has a clear return, which small bonds hold at the weight 1.
    """

    missed: float
    ket: dict[str, Any]
    is_simple: bool = False


class Tracing:
    """Solves a twin, as far as it is asked to."""

    def __init__(self, method: type[Method], twin: Problem, bond_dim: int) -> None:
        method = (MixedKet if method is KetSplitting else MixedSplitting) if is_mixed(twin.model) else method
        numerics = twin.options.numerics.by(method.name)
        tolerance = FIRST_TOLERANCE * max(accuracy_of(twin), DEFAULT_ACCURACY)
        numerics = replace(numerics, stepping=method.tuned(numerics.stepping, tolerance))
        state, self.lost = method.start(twin, bond_dim, twin.model.lattice.sites, None)
        self._solver = Evolution(method(state, twin.model, numerics, None, twin.span), state, twin.events())
        self._times, self._stepping, self._vectors, self._errors = twin.times, 0.0, list[np.ndarray](), list[float]()

    def curve(self, hopeless: float = math.inf, rows: int | None = None) -> Curve:
        """Go on until there are so many `rows`, or what the bonds have lost is `hopeless`."""
        solver = self._solver
        for time in self._times[len(self._errors) : rows]:
            while solver.time < time and self.lost <= hopeless:
                solver.advance(time)
                self.lost += solver.errors.projection
                self._stepping += solver.errors.stepping
            if self.lost > hopeless and self._errors:
                break
            self._vectors.append(_bloch(solver.state))
            self._errors.append(self.lost + self._stepping)
        return Curve(np.array(self._vectors[:rows]), np.array(self._errors[:rows]), solver.state)


class Unweighted:
    """The twin at the weight 1, on small bonds. It is solved once, however often it is asked for."""

    def __init__(self, twin: Problem) -> None:
        self._twin, self._has_failed = replace(twin, options=with_weight(twin.options, 1.0)), False

    @functools.cached_property
    def _tracing(self) -> Tracing:
        return Tracing(Splitting, self._twin, FIRST_BOND)

    def within(self, allowed: float, rows: int | None = None) -> Curve | None:
        """Return the first `rows` of the curve, unless its bonds lose more than is `allowed`."""
        try:
            curve = None if self._has_failed else self._tracing.curve(allowed, rows)
        except EvolutionError:
            curve, self._has_failed = None, True
        is_whole = curve is not None and len(curve.errors) == len(self._twin.times[:rows])
        return curve if is_whole and self._tracing.lost <= allowed else None


def checked(problem: Problem, state: State, weight: float | None) -> Outlook:
    """Try the `weight` of a run that has ended in `state`."""
    twin = _twin(problem, state.unit_cell, weight)
    if problem.after is None or problem.after.twin is None:
        ket, plain = _ket_curve(twin), Unweighted(twin)
        missed, allowed = _missed(twin, ket, plain), UNDERSTATED * accuracy_of(twin)
        is_simple = not missed and ket.returned.max() > CLEAR_RETURN and plain.within(allowed) is not None
        return Outlook(missed, ket.state.record(), bool(is_simple))
    # The start has lost its long strings already. Only the run itself can then be held against the ket.
    ket = _ket_curve(replace(twin, start=state_from(twin.model.lattice, problem.after.twin)), to_the_end=True)
    returned = ket.returned[-1]
    before, after = (np.resize(np.linalg.norm(_bloch(each), axis=1), len(returned)) for each in (problem.start, state))
    is_missed = (returned > CLEAR_RETURN) & (after - before < returned / 2)
    return Outlook(float(returned[is_missed].max(initial=0)), ket.state.record())


def amplified(problem: Problem, state: State, weight: float | None) -> float:
    """Return by how much the run's end moves if its start is cut a little further, if that is far more than the cut.

    All runs of a search share the start. Its wrong long strings may return, where the true ones cancel.
    """
    start, after = problem.start, problem.after
    if after is None or not (is_own_mpo(start) and start.is_open and state.is_open):
        return 0.0
    for bond_dim in (start.bond_dim // 2, start.bond_dim * 3 // 4):
        cut, lost = from_chain(start.lattice, start.chain(), start.path, max(1, bond_dim), weight=weight)
        if lost <= max(UNDERSTATED * after.error, accuracy_of(problem)):
            again = replace(problem, start=cut, times=problem.times[-1:], options=with_weight(problem.options, weight))
            try:
                found = Tracing(Splitting, again, state.bond_dim).curve()
            except EvolutionError:
                return LOST
            moved = float(np.abs(found.vectors[-1] - _bloch(state)).max())
            return moved * (moved > max(UNDERSTATED * lost, accuracy_of(problem)) + found.errors[-1])
    return 0.0


def weight_beforehand(problem: Problem) -> float | None:
    """Return the weight 1 if the usual one would hide a return, for a calculation that cannot begin again."""
    if not may_return(problem):
        return None
    twin = _twin(problem, problem.model.lattice.sites, None)
    return 1.0 if _missed(twin, _ket_curve(twin), Unweighted(twin)) else None


def _ket_curve(twin: Problem, to_the_end: bool = False) -> Curve:
    """Under a constant H nothing runs backwards, so a ket that has lost its way can stop."""
    may_turn = to_the_end or twin.model.gates or any(term.schedule is not None for term in twin.model.terms)
    plain = replace(twin, options=replace(twin.options, numerics=Numerics()))
    return Tracing(KetSplitting, plain, FIRST_BOND).curve(math.inf if may_turn else LOST)


def _missed(twin: Problem, ket: Curve, plain: Unweighted) -> float:
    """Return how much of the ket's return an MPO misses, beyond its own estimate. 0 if it sees all.

    Its bonds double until that is clear, or until they are as large as the run's can be. If its estimate still covers
    the miss there, then the run's does too.
    """
    largest = min(max(twin.options.bond_dim or LARGEST_BOND, FIRST_BOND), LARGEST_BOND)
    twin, returned, accuracy = replace(twin, times=twin.times[: len(ket.errors)]), ket.returned, accuracy_of(twin)
    clear = max(CLEAR_RETURN, returned.max() / 2)
    slack, bond_dim, estimate = accuracy + ket.errors.clip(max=clear), FIRST_BOND, math.inf
    if (returned.max(axis=1) <= slack).all():
        return 0.0
    while bond_dim < 2 * largest:
        try:
            mpo = Tracing(Splitting, twin, bond_dim).curve()
        except EvolutionError:
            bond_dim *= 2
            continue
        missed = np.minimum(returned, np.linalg.norm(ket.vectors - mpo.vectors, axis=2)).max(axis=1)
        if (missed > slack + UNDERSTATED * mpo.errors).any():
            return float(missed.max())
        if math.isinf(estimate) and (missed > slack).any() and _is_better_unweighted(plain, ket, mpo):
            return float(missed.max())
        if missed.max() <= accuracy + clear or mpo.errors[-1] >= estimate:
            break
        bond_dim, estimate = 2 * bond_dim, mpo.errors[-1]
    return 0.0


def _is_better_unweighted(plain: Unweighted, ket: Curve, weighted: Curve) -> bool:
    """Say whether the weight 1 comes twice as near the ket, on bonds of the same size."""
    distance = np.abs(weighted.vectors - ket.vectors).max()
    curve = plain.within(distance, len(ket.errors))
    return curve is not None and 2 * np.abs(curve.vectors - ket.vectors).max() < distance


def _twin(problem: Problem, cell: int, weight: float | None) -> Problem:
    """Return the problem without its noise, from a pure start, at the times that may show a return."""
    whole, start, (begin, end) = problem.model, problem.start, problem.span
    state: Any = (
        given_state(whole, start) if whole.lattice.is_finite else Infinite.start(problem, None, None, None).state
    )
    model = excerpt(whole, EXCERPT, cell, getattr(state, "helix", None))
    unitaries = [gate for gate in model.gates if len(gate.kraus) == 1]
    if model is not whole or not is_pure(whole, start):
        own = state.one_site_states()
        order = range(len(own)) if getattr(state, "path", None) is None else np.argsort(state.path)
        start = [_purified(own[place]) for place in order[: model.lattice.sites]]
        start = _image(state, start) if model is whole and state.is_open and not state.is_product else start
    model = model.with_terms([*(term for term in model.terms if isinstance(term, HamiltonianTerm)), *unitaries])
    events = np.unique([*model.corners, *(time for gate in unitaries for time in gate.instants(begin, end))])
    events = events[(begin < events) & (events < end)]
    events = events[:: math.ceil(len(events) / LOOKS) or 1]
    even = np.linspace(begin, end, LOOKS + 1)
    even = even[~np.isclose(even[:, None], events, rtol=0, atol=1e-6 * (end - begin)).any(axis=1)]
    options = RunOptions.of(
        weight=weight, t_start=begin, accuracy=accuracy_of(problem), bond_dim=problem.options.bond_dim
    )
    return replace(problem, model=model, start=start, times=np.union1d(even, events).tolist(), options=options)


def _purified(state: np.ndarray) -> np.ndarray:
    """Return a ket with the same populations of a state's eigenvectors. It loses to others what the mixture loses."""
    chances, vectors = np.linalg.eigh(np.tensordot(state, hermitian_basis(math.isqrt(len(state))), 1))
    return vectors @ np.sqrt(chances.round(12).clip(0))


def _image(state: PeriodicMPO, kets: list[np.ndarray]) -> Ket:
    """Return ρ times a product of kets: for a pure ρ, its own ket. They are tilted, so that this is not 0."""
    tensors, random = [], np.random.default_rng(0)
    for site, tensor in zip(range(len(kets)) if state.path is None else state.path, state.chain(), strict=True):
        basis, tilted = hermitian_basis(len(kets[site])), kets[site] * np.exp(1j * random.random(len(kets[site])))
        tensors.append(torch.tensordot(torch.from_numpy((basis @ tilted).T), tensor.cpu().to(torch.complex128), 1))
    return Ket(state.lattice, compressed(tensors, FIRST_BOND).chain, state.path, FIRST_BOND)


def _bloch(state: State) -> np.ndarray:
    return state.traced().site_marginals().cpu().numpy()[:, 1:] / np.sqrt(1 - 1 / np.reshape(state.local_dim, (-1, 1)))
