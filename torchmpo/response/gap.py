"""The Liouvillian gap, and the next eigenvalues."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchmpo.dense.eigenvalues import slowest_eigenvalues
from torchmpo.errors import InputError, OutOfTime, integer
from torchmpo.machine.devices import choose_device, typical_bond
from torchmpo.machine.processes import independent
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.settling import decay_time, settling_time
from torchmpo.options import RunOptions
from torchmpo.response.propagator import Propagator
from torchmpo.response.request import Request
from torchmpo.response.slow_modes import CYCLES, escape_rate, from_decay
from torchmpo.runs.calculation import Outcome
from torchmpo.runs.convergence import Estimate
from torchmpo.runs.findings import Stop, note
from torchmpo.runs.progress import progress_bar
from torchmpo.runs.steady.uniqueness import SMALL_BOND
from torchmpo.runs.timing import search_times
from torchmpo.splitting.path import best_path
from torchmpo.state.flows import imbalance
from torchmpo.stepping.stepper import StepOptions

SPARSE = 4**8  # entries of ρ, up to which the matrix of L is built
DEFAULT_ACCURACY = 1e-2
MOST_MODES = 6  # of a large system
RESOLVING_BOND = 64  # beyond it, a rate that is still lost in the errors is given as a bound
DARK = 1e-13  # an imbalance that is only rounding


@independent()
def liouvillian_gap(model: Lindbladian, *, count: int | None = None, progress: bool = True, **options: Any) -> Any:
    """Return the smallest −Re λ over the eigenvalues λ ≠ 0 of L, in any momentum and symmetry sector.

    Up to six spins it is exact, and up to eight where that is quick. Beyond that, give a relative `accuracy` (by
    default 1e-2) or a `bond_dim`. With `count`, return that many of the λ themselves, the slowest first. Each is
    listed once, with Im λ ≥ 0.

    >>> import torchmpo as tm
    >>> decay = tm.Lindbladian(tm.Ring(3)).add_jump("-", 1.0)
    >>> round(liouvillian_gap(decay), 9), liouvillian_gap(decay, count=2).real.round(9)
    (0.5, array([-0.5, -1. ]))
    """
    if options.get("bond_dim") is None:
        options["accuracy"] = options.get("accuracy") or DEFAULT_ACCURACY
    request = Request.of("liouvillian_gap", model, progress, options)
    if not any(term.weights.any() for term in model.terms):
        raise InputError("The model has no terms, so L has no eigenvalue but 0.")
    decay, settled, wanted = decay_time(model), settling_time(model), 1 if count is None else integer("count", count, 1)
    frozen, is_dense = model.frozen_at(settled), request.is_dense(SPARSE)

    def from_matrix() -> Outcome:
        found = slowest_eigenvalues(frozen, wanted, decay, request.options.numerics.method == "dense")
        if found is not None and len(found) < wanted:
            raise InputError(f"count = {wanted} is more than the {len(found)} distinct eigenvalues λ ≠ 0 of L.")
        return Outcome(np.full(wanted, math.nan) if found is None else found, 1.0, Estimate(0.0, 0.0))

    def given(values: np.ndarray) -> Any:
        return 0.0 - float(values[0].real) if count is None else values

    with request.opened(None, settled, {} if count is None else {"count": count}) as request:
        if is_dense and not np.isnan(values := request.solved(from_matrix, (wanted,))[0]).any():
            return given(values)
        if wanted > MOST_MODES:
            raise InputError(f"Without the matrix of L, count can be at most {MOST_MODES}.")
        modes = _LargeSystem(request, frozen, decay, count)
        try:
            return given(modes.decoded(request.refined(modes.calculate, (wanted * (1 + bool(count)),))))
        except KeyboardInterrupt as interrupt:
            best = getattr(interrupt, "result", None)
            interrupt.result = None if best is None else given(modes.decoded(best))  # type: ignore[attr-defined]
            raise


class _LargeSystem:
    """An observable's decay hides a rare escape, whose strings are long. So far-apart starts look for that first."""

    def __init__(self, request: Request, model: Lindbladian, decay: float, count: int | None) -> None:
        self._request, self._model, self._decay, self._count = request, model, decay, count
        checked, sites = request.options, model.lattice.sites
        self._path = best_path(model)
        self._device = choose_device(checked.device, typical_bond(checked.bond_dim or 1, sites, model.local_dim**2))
        self._long_lived: tuple[Any, ...] | None = None

    def decoded(self, values: np.ndarray) -> np.ndarray:
        """Runs are compared by ln(−Re λ) and by arsinh(Im λ/−Re λ), so that the accuracy is relative."""
        logs, angles = np.reshape(values, (2, -1)) if self._count else (np.ravel(values), 0.0)
        return np.exp(logs) * (-1 + 1j * np.sinh(angles))

    def calculate(self, settings: StepOptions) -> Outcome:
        """Find one mode after the other."""
        request, found, wanted = self._request, list[complex](), self._count or 1
        outcome, change = Outcome(np.zeros(0), 1.0, Estimate(0.0, 0.0)), 0.0
        # The errors are relative to the identity's part, which stays while the modes fade.
        finer = replace(settings, tolerance=settings.tolerance / (100 if request.options.accuracy else 1))
        try:
            if states := self._escaping():
                outcome = self._escape(states, settings.bond_dim, found)
            while len(found) < wanted:
                propagator, known = (
                    Propagator(self._model, self._path, finer, self._device, backwards=True),
                    list(found),
                )
                rate, last = max([1 / self._decay, *(-each.real for each in known)]), math.inf
                found.append(-rate)
                with progress_bar(0, CYCLES, request.progress, label="cycle") as show:
                    for found[-1], last in from_decay(propagator, rate, known, request.accuracy, show):  # noqa: B007, B020
                        pass
                errors = np.maximum(outcome.estimate[:2], [propagator.projection / 3, propagator.stepping])
                outcome, change = outcome._replace(estimate=Estimate(*errors.tolist())), max(change, last)
        except OutOfTime:
            found += [-1 / self._decay if self._count is None else math.nan] * (wanted - len(found))
            outcome = outcome._replace(estimate=Estimate(math.inf, 0.0), is_partial=True)
        moving = f": it still changes by {change:.0%}" if math.isfinite(change) else ""
        doubts = [note(f"The gap has not settled{moving}. Many modes may be about as slow.")]
        findings = (*outcome.findings, *doubts * bool(change > max(request.accuracy, DEFAULT_ACCURACY)))
        values = np.array(sorted(found, key=lambda each: -each.real), dtype=complex)
        coded = [np.log(-values.real), *[np.arcsinh(-values.imag / values.real)] * bool(self._count)]
        return outcome._replace(values=np.concatenate(coded), findings=findings)

    def _escaping(self) -> tuple[Any, ...]:
        """Return the long-lived states, unless all are steady ones."""
        if self._long_lived is None:
            request, model = self._request._replace(model=self._model, progress=False), self._model
            rough = RunOptions.of(bond_dim=SMALL_BOND, method="splitting", steady=True, device=self._device)
            states = request.run("mixed", search_times(model, rough), rough).long_lived
            self._long_lived = states if any(imbalance(each, model, 0.0) > DARK for each in states) else ()
        return self._long_lived

    def _escape(self, states: tuple[Any, ...], bond_dim: int, found: list[complex]) -> Outcome:
        request = self._request
        numerics = request.options.numerics.by("splitting")
        rate, error = escape_rate(self._model, states, numerics, bond_dim, self._decay, request.accuracy)
        found.append(-(rate if rate > error else max(rate, 0.0) + error))
        outcome = Outcome(np.zeros(0), 1.0, Estimate(error / max(rate, error), 0.0))
        if rate > error:
            return outcome
        doubt = note("Far-apart starts do not meet, and this is only a bound on their rate. It may be 0.")
        stop = Stop("The rate is lost in the errors of the steps", "") if bond_dim >= RESOLVING_BOND else None
        return outcome._replace(findings=(doubt,), stop=stop)
