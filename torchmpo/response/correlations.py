"""Two-time correlations and g², by the quantum regression theorem. The conventions are QuTiP's."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchmpo import limits
from torchmpo.dense.generator import LARGEST
from torchmpo.dense.levels import Liouvillian, matrix_of
from torchmpo.errors import InputError, array, flag, require_few
from torchmpo.machine.processes import independent
from torchmpo.model.fingerprint import digest
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.problem import Digest, checked_times
from torchmpo.response.correlator import Source, correlations, is_constant
from torchmpo.response.origins import Origin, distinct, given_origin, is_limit_of, origins_at, steady_origin
from torchmpo.response.request import Request
from torchmpo.runs.calculation import Outcome
from torchmpo.runs.convergence import Estimate
from torchmpo.runs.findings import warn
from torchmpo.state.module import refuse_module
from torchmpo.state.products import Operator, is_one_operator
from torchmpo.state.spectra import density_matrix
from torchmpo.stepping.stepper import StepOptions

BRIGHT = 0.05  # of an operator's natural size; a smaller answer needs finer steps and states
Operators = tuple[list[Operator], list[Source]]


@independent()
def two_time(
    model: Lindbladian,
    start: Any,
    taus: Any,
    a: Any,
    b: Any,
    c: Any = None,
    *,
    times: Any = None,
    reverse: bool = False,
    progress: bool = True,
    **options: Any,
) -> np.ndarray:
    """Return ⟨A(t + τ) B(t)⟩; with `reverse`, ⟨A(t) B(t + τ)⟩; and with `c`, ⟨A(t) B(t + τ) C(t)⟩.

    `start` is as in `evolve`, or None for the steady state, and t is its time. With `times` the result has an axis
    for these t, before that of τ. A delay may be negative if t + τ does not lie before the start. `a` or `b` may be
    a list of operators, which adds a leading axis. Give `accuracy` or `bond_dim`, and any options of splitting.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Chain(1)).add_jump("-", 2.0)
    >>> two_time(model, "+z", [0, 1], {0: "+"}, {0: "-"}, progress=False).round(3)  # e^−τ
    array([1.   +0.j, 0.368+0.j])
    """
    refuse_module(start, "two_time")
    grid = Grid(Request.of("two_time", model, progress, options), start, times, taus)
    firsts, seconds = operators_of(model, a), operators_of(model, b)
    if c is not None and (flag("reverse", reverse) or not is_one_operator(a) or not is_one_operator(c)):
        raise InputError("⟨A(0) B(τ) C(0)⟩ takes one operator each for a and c, and has no reverse.")
    if c is not None and (grid.taus < 0).any():
        raise InputError("⟨A(0) B(τ) C(0)⟩ at a negative delay is out of time order, and no master equation gives it.")
    a_is_late = np.broadcast_to((grid.taus >= 0) != flag("reverse", reverse), grid.shape)
    orders: list[tuple[np.ndarray, Operators]] = [
        (a_is_late, (firsts, [Source(each) for each in seconds])),
        (~a_is_late, (seconds, [Source(right=each) for each in firsts])),
    ]
    if c is not None:
        orders = [(~a_is_late, ([], [])), (a_is_late, (seconds, [Source(operators_of(model, c)[0], firsts[0])]))]

    def calculate(settings: StepOptions | None) -> Outcome:
        values, errors = np.zeros((*grid.shape, len(firsts), len(seconds)), dtype=complex), [(0.0, 0.0)]
        for swapped, (chosen, operators) in enumerate(orders):
            if chosen.any():
                found, own = grid.values(chosen, operators, settings)
                values[chosen], errors = found.swapaxes(1, 2) if swapped else found, [*errors, own]
        values = shaped(np.moveaxis(values[0] if times is None else values, (-2, -1), (0, 1)), a, b)
        return _outcome(values, np.max(errors, axis=0))

    shape = shaped(np.broadcast_to(0, (len(firsts), len(seconds), *grid.shape[times is None :])), a, b).shape
    given = {"a": firsts, "b": seconds, "c": [] if c is None else operators_of(model, c)}
    with grid.opened(given, {"the order of the operators": bool(reverse)}) as request:
        if grid.liouvillian is None:
            return request.refined(calculate, shape, grid.origins[-1].findings) + 0j
        values, findings = request.solved(lambda: calculate(None), shape)
    warn([*grid.origins[-1].findings, *findings], stacklevel=3)
    return values + 0j


@independent()
def g2(
    model: Lindbladian, start: Any, taus: Any, a: Any, *, times: Any = None, progress: bool = True, **options: Any
) -> np.ndarray:
    """Return ⟨A†(t) A†(t + τ) A(t + τ) A(t)⟩ / ⟨A†A⟩(t) ⟨A†A⟩(t + τ), for the field `a`.

    The other arguments are those of `two_time`. At a negative delay the earlier photon is that at t + τ.

    >>> import torchmpo as tm
    >>> atom = tm.Lindbladian(tm.Chain(1)).add_field("x", 0.5).add_jump("-")
    >>> g2(atom, None, [0, 20], {0: "-"}, progress=False).round(3) + 0
    array([0., 1.])
    """
    refuse_module(start, "g2")
    grid, field = Grid(Request.of("g2", model, progress, options), start, times, taus), Operator.on(model, a)
    intensity, everywhere = field.adjoint().times(field), np.ones(grid.shape, dtype=bool)
    if not is_one_operator(a):
        raise InputError("g2 takes one operator for the field.")

    def faintness(light: float) -> float:
        return float(np.clip(light / (BRIGHT * natural_size(field) ** 2), 1e-15, 1))

    def calculate(settings: StepOptions | None) -> Outcome:
        found, errors = grid.values(everywhere, ([intensity], [Source(field, field.adjoint()), Source()]), settings)
        joint, late = found[:, 0].real.T.reshape(2, *grid.shape)
        early, faintest = grid.means(intensity).real, np.fmin.reduce(late, axis=None, initial=np.inf)
        if not (min(early.min(), faintest) > (1e-30 if is_exact else 1e-15) * natural_size(field) ** 2):
            raise InputError("g2 is not defined: the intensity ⟨A†A⟩ vanishes. Start from a state that emits.")
        values = (joint / (early * late))[0 if times is None else slice(None)]
        return _outcome(values, errors)._replace(faintness=faintness(faintest))

    shape = grid.shape[times is None :]
    with grid.opened({"a": [field]}, {}, lambda state: faintness(intensity.mean(state.traced()).real) ** 2) as request:
        # Only the direct solve keeps the digits of a tiny population. Any other state is rounded at 1e-16.
        is_exact = grid.liouvillian is not None and grid.origins[0].is_steady
        share = faintness(grid.means(intensity).real.min())
        doubts = list(grid.origins[-1].findings) if is_exact else grid.origins[-1].doubts(request, share**2)
        if grid.liouvillian is None:
            return request.refined(calculate, shape, doubts, share)
        values, findings = request.solved(lambda: calculate(None), shape)
    warn([*doubts, *findings], stacklevel=3)
    return values


class Grid:
    """Pairs of times (t, t + τ), each as the state at the earlier one and a delay that is not negative."""

    def __init__(self, request: Request, start: Any, times: Any, taus: Any) -> None:
        self.request, self._start, self._model = request, start, request.model
        require_few("taus", taus, limits.POINTS)
        self.taus = np.atleast_1d(array("taus", taus))
        if self.taus.ndim != 1 or not len(self.taus) or (np.diff(self.taus) <= 0).any():
            raise InputError(f"taus must be delays that rise, got {taus!r:.80}.")
        self._is_steady = start is None or is_limit_of(request, start)
        self._first = request.start_time(start)
        bound = -np.inf if self._is_steady else self._first
        starts = self._starts = np.array([self._first] if times is None else checked_times(times, bound))
        self.shape = (len(starts), len(self.taus))
        require_few("The grid of times and taus", np.broadcast_to(0, self.shape), limits.POINTS)
        earlier = (starts[:, None] + self.taus.clip(max=0)) * (not self._is_steady)
        if not self._is_steady and earlier.min() < self._first - 1e-12 * np.abs([*starts, *self.taus]).max():
            raise InputError(
                f"taus reach back to t = {earlier.min():g}, before the start at t = {self._first:g}. "
                "Give later times, or None as the start for the steady state."
            )
        self._times, self._which = distinct(earlier if self._is_steady else earlier.clip(self._first))
        self.origins: list[Origin] = []
        self.liouvillian: Liouvillian | None = None

    @contextlib.contextmanager
    def opened(
        self, operators: dict[str, list[Operator]], asked: Digest, faintness: Callable[[Any], float] | None = None
    ) -> Iterator[Request]:
        """Open the request, and find the states."""
        asked = asked | digests(operators) | {"the grid of times and taus": digest(self.shape, self._starts, self.taus)}
        request = self.request.measuring([each for own in operators.values() for each in own])
        with request.opened(self._start, self._starts[-1] + max(0, self.taus[-1]), asked) as self.request:
            self._prepare(faintness)
            yield self.request

    def _prepare(self, faintness: Callable[[Any], float] | None) -> None:
        """Find the states. A small and constant model gets the matrix of L."""
        request = self.request
        is_dense = request.is_dense(LARGEST, self._is_steady or is_constant(self._model))
        if self._is_steady:
            self.origins = [steady_origin(request, self._start, None if is_dense else faintness)]
            self._model = self._model.frozen_at(self.origins[0].time)
        elif is_dense or self._times[-1] == self._first:
            self.origins = [given_origin(request, self._start)]
        else:
            self.origins = origins_at(request, self._start, self._times.tolist())
            if faintness and (share := min(faintness(each.state) for each in self.origins)) < 1:
                self.origins = origins_at(request, self._start, self._times.tolist(), share)
        if is_dense:
            self.liouvillian, rho = Liouvillian(self._model), density_matrix(self.origins[0].state)
            delays = (self._times - self._first).tolist()
            found = (
                [self.liouvillian.limit(rho)]
                if self._is_steady
                else self.liouvillian.evolved(rho.reshape(-1, 1), delays)
            )
            self._matrices = np.reshape(found, (-1, *rho.shape))

    def means(self, operator: Operator) -> np.ndarray:
        """Return an operator's mean at the earlier time of each pair."""
        if self.liouvillian is None:
            return np.array([operator.mean(each.state.traced()) for each in self.origins])[self._which]
        return np.einsum("ab,nba->n", matrix_of(operator), self._matrices)[self._which]

    def values(
        self, chosen: np.ndarray, operators: Operators, settings: StepOptions | None
    ) -> tuple[np.ndarray, tuple[float, float]]:
        """Return (pairs, observables, sources) for the chosen pairs, and the estimates of their errors."""
        owners, delays = self._which[chosen], np.broadcast_to(np.abs(self.taus), self.shape)[chosen]
        used, result = (
            np.unique(owners).tolist(),
            np.empty((len(owners), len(operators[0]), len(operators[1])), np.complex128),
        )
        if settings is None:
            assert self.liouvillian is not None
            rows = np.array([matrix_of(each).T.ravel() for each in operators[0]])
            (times, which), states = distinct(delays), self._matrices
            columns = np.stack([each.dense(states).reshape(len(states), -1) for each in operators[1]], axis=-1)
            # The observables go backwards, and so serve every state and source at once.
            moved = self.liouvillian.evolved(rows.T, times.tolist(), transposed=True)
            for index in used:
                result[owners == index] = moved[which[owners == index]].swapaxes(1, 2) @ columns[index]
            return result, (0.0, 0.0)
        parts = [self.origins[index] for index in used], [delays[owners == index] for index in used]
        found, errors = correlations(self._model, *parts, operators, settings, self.request.progress)
        for index, each in zip(used, found, strict=True):
            result[owners == index] = each
        return result, errors


def digests(operators: dict[str, list[Operator]]) -> Digest:
    """Return what tells the operators of one call from those of another."""
    return {f"the operator {name}": [each.digest() for each in own] for name, own in operators.items()}


def _outcome(values: np.ndarray, errors: Any) -> Outcome:
    scale = float(np.fmax.reduce(np.abs(values), axis=None, initial=1.0))
    return Outcome(values, scale, Estimate(*map(float, errors)), is_partial=bool(np.isnan(values).any()))  # type: ignore[arg-type]


def faintness_of(operators: list[Operator], state: Any, connected: bool = True) -> float:
    """Return how far the fluctuations of the brightest operator fall short of bright ones. It is at most 1."""
    traced = state.traced()
    shares = [
        abs(each.adjoint().times(each).mean(traced) - connected * abs(each.mean(traced)) ** 2) / natural_size(each) ** 2
        for each in operators
    ]
    return float(np.clip(max(shares) / BRIGHT, 1e-15, 1))


def natural_size(operator: Operator) -> float:
    """Return about the size of an operator's fluctuations in a state without correlations."""
    if operator.matrix is not None:
        return float(np.linalg.norm(operator.matrix) * (2 / len(operator.matrix)) ** 0.5) or 1.0
    sizes = [Operator(operator.sites, operator.local_dim, (term,)).norm_bound() for term in operator.terms]
    return float(np.linalg.norm(sizes)) or 1.0


def operators_of(model: Lindbladian, given: Any) -> list[Operator]:
    """Read one operator, or a list of them."""
    return [Operator.on(model, each) for each in ([given] if is_one_operator(given) else given)]


def shaped(values: np.ndarray, a: Any, b: Any) -> np.ndarray:
    """Drop the axis of an argument that was one operator."""
    return values[0 if is_one_operator(a) else slice(None), 0 if is_one_operator(b) else slice(None)]
