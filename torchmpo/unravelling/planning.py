"""The plan of an ensemble: its method, its resolution and its bias, which a few pilot trajectories show."""

import time
from dataclasses import asdict, replace
from typing import Any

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
from torchmpo.unravelling.chunks import Worker
from torchmpo.unravelling.members import Source
from torchmpo.unravelling.statistics import result_of

DEFAULT_ACCURACY = 2e-2
PILOTS = 2


def refuse_unused(options: RunOptions) -> None:
    """Refuse the options that trajectories would ignore."""
    numerics = options.numerics
    if numerics.method not in ("auto", "ket", "vector") or (numerics.method == "auto" and numerics.names_an_mpo):
        raise InputError(
            "trajectories evolves kets: method may be 'ket' or 'vector', and the options of an MPO do not apply."
        )
    unused = {name: getattr(options, name) for name in ("unit_cell", "steady", "period", "width")}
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


@independent()
def planned(source: Source, deadline: float, progress: bool) -> dict[str, Any]:
    """Find the bonds and the steps on the pilots, whose draws are the same in each run. That gets half the time."""
    problem, options, method = source.problem, source.problem.options, method_of(source)
    if options.accuracy is None and options.bond_dim is not None:
        return _plan(source, method, Resolution(options.bond_dim, options.numerics.stepping.tolerance or TOLERANCE))

    def calculate(resolution: Resolution | None, before: Outcome | None) -> Outcome:
        assert resolution is not None
        pilots = worker_for(source, method, resolution).chunk(0, PILOTS if source.quiet_weight() < 1 else 1)
        found = result_of(_plan(source, method, resolution) | {"keep_states": False}, [pilots])
        values = [found.profiles.ravel(), *(found[name] for name in found.table if is_local_observable(name))]
        projection, stepping = pilots["errors"].mean(0).tolist()
        return Outcome(np.concatenate(values), 1.0, Estimate(projection, stepping, method == "vector"))

    accuracy, half = (options.accuracy or DEFAULT_ACCURACY) / DEVIATIONS, (deadline - time.monotonic()) / 2
    bounds = BY_NAME[method].bounds(problem)
    search = Calculation("trajectories", problem, calculate, accuracy, bounds, deadline=time.monotonic() + half)
    assert search.resolution is not None
    if method == "vector" and options.accuracy is None:  # its own estimate will do
        return _plan(source, method, search.resolution._replace(tolerance=TOLERANCE))
    search.grace += half
    if drive(search, progress=progress) is None:
        raise OutOfTime
    study = search.judged or search.study
    assert study is not None
    search.stopped_by = search.stopped_by and Stop("Half the time_limit has run out", "Raise it.")
    plan = _plan(source, method, study.resolutions[-1])
    return plan | {"bias": study.best_guess, "findings": [*plan["findings"], *map(asdict, search.findings())]}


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
        "exposure": [source.first.exposure(time) for time in problem.times],
        "is_random": source.quiet_weight() < 1,
        "has_bosons": model.has_bosons,
        "keep_states": options.keep_states,
        "inherited": verdict.error_estimate if verdict else 0.0,
        "start_count": source.start_count,
        "findings": list(map(asdict, inherited_findings(problem))),
        **{"quiet": None, "quiet_weight": 0.0, "bias": None, "seconds": 0.0, "count": 0},
    }
