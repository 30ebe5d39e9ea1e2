"""The plan of an ensemble: its method, and the resolution that a few pilot trajectories need."""

import math
import time
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from torchmpo.driver import drive
from torchmpo.errors import InputError, OutOfTime
from torchmpo.machine.processes import independent
from torchmpo.methods.base import TOLERANCE
from torchmpo.methods.choice import BY_NAME, ket_plan
from torchmpo.model.events import ALL_GATES
from torchmpo.options import RunOptions
from torchmpo.runs.calculation import Calculation, Outcome
from torchmpo.runs.convergence import DEVIATIONS, Estimate, Resolution
from torchmpo.runs.findings import Stop
from torchmpo.runs.measurements import is_local_observable
from torchmpo.runs.run import inherited_findings
from torchmpo.unravelling.chunks import Chunk, Worker
from torchmpo.unravelling.members import Source
from torchmpo.unravelling.statistics import mean_errors, result_of

DEFAULT_ACCURACY = 2e-2
PILOTS = 2


def refuse_unused(options: RunOptions) -> None:
    """Refuse the options that trajectories would ignore."""
    numerics = options.numerics
    if numerics.method not in ("auto", "ket", "vector") or (numerics.method == "auto" and numerics.names_an_mpo):
        raise InputError(
            "trajectories evolves kets: method may be 'ket' or 'vector', and the options of an MPO do not apply."
        )
    unused = {name: getattr(options, name) for name in ("unit_cell", "steady", "period", "width", "relative_accuracy")}
    unused |= {"samples": numerics.sampling.samples, "weight": numerics.stepping.weight}
    for name in (name for name, value in unused.items() if value):
        raise InputError(f"trajectories would ignore {name}: drop it.")


def method_of(source: Source) -> str:
    """Return the form of the kets, as named or else the cheaper."""
    options = source.problem.options
    is_cap, named = options.accuracy is not None or options.bond_dim is None, options.numerics.method
    return ket_plan(source.first.model, options.bond_dim, is_cap).method if named == "auto" else named


def worker_for(source: Source, method: str, resolution: Resolution) -> Worker:
    numerics = source.problem.options.numerics.by(method)
    numerics = replace(numerics, stepping=BY_NAME[method].tuned(numerics.stepping, resolution.tolerance))
    return Worker(source, numerics, resolution.size)


class Pilots(NamedTuple):
    """Trajectories by their numbers, which lose `excess` times as much as the mean does."""

    indices: list[int | None]
    excess: float = 1.0


def worst_pilots(plan: dict[str, Any], chunks: list[Chunk]) -> Pilots:
    """Return the trajectories that have lost most."""
    losses: dict[int | None, float] = {None: float(plan["quiet"]["errors"].sum())} if plan["quiet"] else {}
    for chunk in chunks:
        losses |= dict(enumerate(chunk["errors"].sum(1).tolist(), chunk["first"]))
    worst = sorted(losses, key=losses.__getitem__)[-PILOTS:]
    return Pilots(worst, max(1.0, np.mean([losses[each] for each in worst]) / mean_errors(plan, chunks).sum()))


@independent()
def planned(
    source: Source, quiet_weight: float, deadline: float, progress: bool, pilots: Pilots | None = None
) -> dict[str, Any]:
    """Find the bonds and the steps on the pilots, whose draws are the same in each run. That gets half the time."""
    problem, options, method = source.problem, source.problem.options, method_of(source)
    stratified: dict[str, Any] = {"quiet_weight": quiet_weight}
    if options.accuracy is None and options.bond_dim is not None:
        tolerance = options.numerics.stepping.tolerance or TOLERANCE
        return _plan(source, method, Resolution(options.bond_dim, tolerance)) | stratified
    indices, excess = pilots or Pilots([None] if quiet_weight == 1 else [*range(PILOTS)])

    def calculate(resolution: Resolution | None, before: Outcome | None) -> Outcome:
        assert resolution is not None
        chunks = worker_for(source, method, resolution).pilots(source, indices, quiet_weight > 0)
        found = result_of(_plan(source, method, resolution) | {"keep_states": False}, chunks)
        values = [found.profiles.ravel(), *(found[name] for name in found.table if is_local_observable(name))]
        values += [
            part(found[name]).ravel() / each for name, each in source.scales.items() for part in (np.real, np.imag)
        ]
        projection, stepping = (np.concatenate([each["errors"].numpy() for each in chunks]).mean(0) / excess).tolist()
        return Outcome(np.concatenate(values), excess, Estimate(projection, stepping, method == "vector"))

    accuracy, half = (options.accuracy or DEFAULT_ACCURACY) / DEVIATIONS, (deadline - time.monotonic()) / 2
    bounds = BY_NAME[method].bounds(problem)
    search = Calculation("trajectories", problem, calculate, accuracy, bounds, deadline=time.monotonic() + half)
    assert search.resolution is not None
    if method == "vector" and options.accuracy is None:  # its own estimate will do
        return _plan(source, method, search.resolution._replace(tolerance=TOLERANCE)) | stratified
    search.grace += half
    if drive(search, progress=progress) is None:
        raise OutOfTime
    study = search.judged or search.study
    assert study is not None
    search.stopped_by = search.stopped_by and Stop("Half the time_limit has run out", "Raise it.")
    plan, stop = _plan(source, method, study.resolutions[-1]) | stratified, search.stopped_by or study.stopped_by
    # Where the pilots have missed the accuracy, the size of the error is that of all trajectories.
    unconfirmed = search.findings() if study.best_guess <= accuracy else []
    return plan | {
        "bias": study.best_guess,
        "pilots_estimate": study.estimates[-1],
        "allowed_bias": accuracy,
        "stop": list(stop) if stop else None,
        "findings": [*plan["findings"], *map(asdict, unconfirmed)],
    }


def _plan(source: Source, method: str, resolution: Resolution) -> dict[str, Any]:
    """Return all that the chunks of an ensemble share, as plain values."""
    problem, (t_start, t_end) = source.problem, source.problem.span
    model, options, verdict = problem.model, problem.options, problem.after and problem.after.verdict
    settings = {"method": method, "bond_dim": resolution.size, "tolerance": resolution.tolerance}
    settings |= {"seed": source.draws.seed, "unravelling": "physical" if source.is_physical else "auto"}
    settings |= {"t_start": t_start, "t_end": t_end, "step": options.numerics.stepping.step}
    return {
        "physics": None,
        "acted": (ALL_GATES,)
        if problem.drawn and problem.events().due(t_end)
        else problem.events().acted(t_end, t_end),
        "lattice": model.lattice.description(),
        "times": problem.times,
        "settings": settings | {"unit_cell": model.lattice.sites, "drawn_models": source.draws.vary},
        **dict(zip(("exposure", "least_exposure"), (each.tolist() for each in source.surprises), strict=True)),
        "scales": source.scales,
        "is_random": source.quiet_weight() < 1,
        "has_bosons": model.has_bosons,
        "keep_states": options.keep_states,
        "inherited": verdict.error_estimate if verdict else 0.0,
        "start_count": source.start_count,
        "findings": list(map(asdict, inherited_findings(problem))),
        **{"quiet": None, "quiet_weight": 0.0, "bias": None, "seconds": 0.0, "count": 0},
        **{"attempt": 0, "allowed_bias": math.inf, "pilots_estimate": None},
    }
