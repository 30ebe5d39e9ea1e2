"""The states from which correlations start: a given one, the steady one, or those of a run at several times."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import OutOfTime
from torchmpo.machine.devices import choose_device, typical_bond
from torchmpo.model.fingerprint import fingerprint
from torchmpo.problem import Problem
from torchmpo.response.request import Request
from torchmpo.runs.findings import Finding
from torchmpo.runs.result import Result, state_of
from torchmpo.runs.timing import search_times
from torchmpo.splitting.path import best_path
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.starts import is_own_mpo, starting_state


class Origin(NamedTuple):
    """A finite MPO at τ = 0 and its time, with the error and the findings of the run that it comes from."""

    state: PeriodicMPO
    time: float
    error: float = 0.0
    findings: tuple[Finding, ...] = ()
    is_steady: bool = False

    def doubts(self, request: Request, faintness: float) -> list[Finding]:
        """Return the findings, and one more if the answer is too faint for this state's error."""
        relative = max(self.error, 1e-15) / faintness
        details = {"subject": "these values", "advice": "They are too faint for the error of the start. Refine that."}
        return [
            *self.findings,
            *[Finding("error", relative, details)] * bool(faintness < 1 and relative > 10 * request.accuracy),
        ]


def given_origin(request: Request, start: Any) -> Origin:
    """Return the start as it is. Gates at its time act first, unless they have acted on it."""
    model, after = request.model, start if isinstance(start, Result) else None
    state = starting_state(model, after.state if after else start, None, model.lattice.sites).state
    if state.is_product:
        state.reordered(best_path(model))
    problem = Problem.of(model, start, None, request.options)
    if problem.events().due(time := problem.t_start):
        found = origins_at(request, start, [time])[0]
        return found._replace(findings=(*(after.verdict.findings if after else ()), *found.findings))
    state.to(
        choose_device(
            request.options.device, typical_bond(request.options.bond_dim or 1, len(state.tensors), model.local_dim**2)
        )
    )
    if after is None:
        return Origin(state, time)
    verdict, settings = after.verdict, after.settings
    unsettled = 0.0 if settings.get("steady_method") == "direct solve" else settings.get("steady_tolerance") or 0.0
    details = {"subject": "these values", "advice": "Give their start more trajectories."}
    noisy = [Finding("error", verdict.standard_error, details)] * (verdict.standard_error > request.accuracy)
    error = verdict.error_estimate + verdict.standard_error + unsettled
    return Origin(state, time, error, (*verdict.findings, *noisy), is_limit_of(request, after))


def is_limit_of(request: Request, start: Any, period: float | None = None) -> bool:
    """Say whether the start is the converged limit of this very model."""
    if not (isinstance(start, Result) and start.converged and start.settings.get("period") == period):
        return False
    return start.physics == fingerprint(request.model, start.time, start.settings.get("t_start", 0.0))


def steady_origin(
    request: Request, start: Any, faintness: Callable[[PeriodicMPO], float] | None = None, period: float | None = None
) -> Origin:
    """Return the limit from `start`. It is sought again, more finely, if the answer turns out to be faint."""

    def search(start: Any, share: float) -> Origin:
        options = request.run_options(share, steady=True, period=period)
        if share < 1:
            options = replace(options, steady_tolerance=max(1e-11, request.accuracy * share / 5))
        if isinstance(start, PeriodicMPO) and options.bond_dim is not None:
            options = replace(options, bond_dim=max(options.bond_dim, start.bond_dim))
        found = request.run(start, search_times(request.model, options), options)
        plain = request._replace(options=replace(request.options, t_start=None))
        return given_origin(plain, found)._replace(is_steady=True)

    given = "mixed" if start is None else state_of(start)
    origin = given_origin(request, start) if is_limit_of(request, start, period) else search(given, 1.0)
    for _ in range(2):  # a rough state may overstate a faint answer
        share = faintness(origin.state) if faintness else 1.0
        is_settled = not any(each.kind == "unsteady" for each in origin.findings)
        if is_settled and share < 1 and origin.error > max(2e-10, request.accuracy * share):
            origin = search(origin.state, share)
    return origin._replace(is_steady=True)


def origins_at(request: Request, start: Any, times: Sequence[float], faintness: float = 1.0) -> list[Origin]:
    """Return the states at rising times, from one run."""
    options = request.run_options(faintness, keep_states=True)
    options = replace(options, t_start=request.start_time(start))
    own = state_of(start)
    if isinstance(own, PeriodicMPO) and options.bond_dim is not None and is_own_mpo(own):
        options = replace(options, bond_dim=max(options.bond_dim, own.bond_dim))
    result = request.run(start, times, options)
    if len(result.states) < len(times):
        raise OutOfTime
    verdict, device = result.verdict, result.state.device
    pairs = zip(result.states, times, strict=True)
    return [Origin(state.to(device), time, verdict.error_estimate, verdict.findings) for state, time in pairs]


def distinct(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising times that differ by more than rounding, and which of them each given one is."""
    order = np.argsort(times.ravel())
    is_new = np.diff(times.ravel()[order], prepend=-np.inf) > 1e-12 * np.abs(times).max()
    which = np.empty(times.size, dtype=int)
    which[order] = is_new.cumsum() - 1
    return times.ravel()[order][is_new], which.reshape(times.shape)
