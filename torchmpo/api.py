"""The functions for a first run."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchmpo.driver import drive, planned_in, read_checkpoint, warn_about
from torchmpo.errors import InputError
from torchmpo.files.run_folder import RunFolder
from torchmpo.lists import Listed, is_list, takes_lists
from torchmpo.methods.choice import warn_if_unsampled
from torchmpo.methods.cumulants.method import has_mpo
from torchmpo.methods.cumulants.setting import obstacle
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.options import RunOptions
from torchmpo.problem import Problem
from torchmpo.runs.findings import note
from torchmpo.runs.result import Result, result_from, state_of
from torchmpo.runs.run import Run
from torchmpo.runs.timing import search_times
from torchmpo.runs.verdict import Verdict
from torchmpo.state.lazy import whole_form
from torchmpo.state.module import refuse_module
from torchmpo.state.user_columns import Observables
from torchmpo.unravelling.folder import EnsembleFolder, load_ensemble

MEAN_FIELD_ACCURACY, MEAN_FIELD_WEIGHT = 1e-6, 1e-4

log = logging.getLogger("torchmpo")


@takes_lists
def evolve(
    model: Any,
    start: Any,
    times: Any,
    *,
    accuracy: float | None = None,
    bond_dim: int | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    t_start: float | None = None,
    keep_states: bool = False,
    unit_cell: int | None = None,
    device: str | torch.device = "auto",
    observables: Observables | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Solve dρ/dt = Lρ from `start`, and measure at each of the `times`.

    `start` is a product state such as "-y" or ["+z", "-z"], a small ket or density matrix, an MPS or a `PeriodicMPO`,
    at `t_start` or 0; or an earlier `Result`, which goes on from its own time. Give the `accuracy` that you need, or
    a `bond_dim`; with both, that is the cap. `observables` adds columns: operators, or functions of the state.
    `relative_accuracy` bounds each of those as a share of its own size.
    The `method` is chosen from the model, unless it is named. After `time_limit` seconds the best finished result is
    returned, with a warning. `out` names a run folder; with `resume`, a run that is already there goes on. The other
    keywords are the options of the manual. An `AccuracyWarning` says when the curve should not be trusted.

    A list of models gives a list of results. It uses all cores, or `workers` of them.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Ring(100)).add_field("x", 1.0)
    >>> result = evolve(model, "-z", [0, 0.5], bond_dim=1, progress=False)
    >>> result["mz"].round(3)  # −cos 2t
    array([-1.  , -0.54])
    """
    shape: dict[str, Any] = {"bond_dim": bond_dim, "unit_cell": unit_cell, "device": device, "observables": observables}
    shape |= {"accuracy": accuracy, "t_start": t_start, "keep_states": keep_states}
    shape |= {"method": method, "time_limit": time_limit}
    checked = RunOptions.of(**shape, **options)
    if is_list(model):

        def solve(model: Lindbladian, start: Any, options: RunOptions, out: Path | None) -> Result:
            return _run(model, start, times, options, out, out is not None, False)

        return Listed(model, start, checked, out, resume, progress).results(solve, times, may_batch=True)
    return warn_about(_run(model, start, times, checked, out, resume, progress))


@takes_lists
def steady_state(
    model: Any,
    start: Any = "mixed",
    *,
    accuracy: float | None = None,
    t_end: float | None = None,
    save_every: float | None = None,
    steady_tolerance: float | None = None,
    period: float | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Return the long-time limit from `start`, as the last row and the state of a result.

    An open chain is solved for directly or by implicit steps where it can be. Otherwise it evolves until, at the
    slowest rate, less than `steady_tolerance` is left to go. The search gives up at `t_end`, by default 200 decay
    times: then `converged` is false, and a warning says so. The other keywords are those of `evolve`.

    Where far-apart starts do not meet, a warning says so, and the result has the `long_lived` states.

    With the `period` of a drive the limit is a cycle. The last row is then at a whole number of periods, and the
    result has `cycle`, with rows `save_every` apart, and `cycle_mean`.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Ring(100)).add_field("x", 0.5).add_jump("-", 1.0)
    >>> result = steady_state(model, bond_dim=1, progress=False)
    >>> result.converged, round(float(result["mz"][-1]), 3)
    (True, -0.333)
    """
    cycle = {} if period is None else {"period": period, "cycle_step": save_every}
    checked = RunOptions.of(**options, **cycle, accuracy=accuracy, steady=True, steady_tolerance=steady_tolerance)
    if is_list(model):

        def solve(model: Lindbladian, start: Any, options: RunOptions, out: Path | None) -> Result:
            times = search_times(current_model(model), options, t_end, save_every)
            return _run(model, state_of(start), times, options, out, out is not None, False)

        return Listed(model, start, checked, out, resume, progress).results(solve)
    times = search_times(current_model(model), checked, t_end, save_every)
    return warn_about(_run(model, state_of(start), times, checked, out, resume, progress))


def mean_field(model: Lindbladian, start: Any, times: Any, *, t_start: float | None = None) -> Result:
    """Return the evolution of a product state in which each site feels the mean of the others.

    These are the cumulants of order 1. It is a baseline, with no verdict.

    >>> import torchmpo as tm
    >>> mean_field(tm.Lindbladian(tm.Ring(9)).add_jump("-"), "+z", [1])["mz"].round(3)
    array([-0.264])
    """
    refuse_module(start, "mean_field")
    options = RunOptions.of(order=1, accuracy=MEAN_FIELD_ACCURACY, device="cpu", t_start=t_start)
    problem = Problem.of(current_model(model), start, times, options)
    if has_mpo(problem) and (obstacle(problem) or not problem.has_product_start):
        options = _product_mpo_options(model, t_start)
    result = _run(model, start, times, options, None, False, False)
    if has_mpo(problem):
        settings = {name: each for name, each in result.settings.items() if name != "accuracy"} | {"bond_dim": 1}
        result = replace(result, state=whole_form(result.state), settings=settings)
    table = {name: column for name, column in result.table.items() if name != "error_estimate"}
    unjudged = Verdict(float("nan"), float("nan"), 0.0, result.verdict.min_eigenvalue, ())
    unjudged = unjudged.with_findings([note("Mean field has no correlations.")])
    return replace(result, table=table, verdict=unjudged)


def _product_mpo_options(model: Lindbladian, t_start: float | None) -> RunOptions:
    """The variational principle at χ = 1 is mean field too, as the weight goes to 0. It cuts any gate or start."""
    weight = MEAN_FIELD_WEIGHT
    options: dict[str, Any] = {"tolerance": 1e-6 * weight}  # the steps of an infinite lattice are of second order only
    if model.lattice.is_finite:
        options = {"estimator": "contraction", "integrator": "rk45", "shift": 1e-14, "tolerance": 1e-8 * weight}
    return RunOptions.of(bond_dim=1, device="cpu", t_start=t_start, weight=weight, **options)


def load(folder: str | Path) -> Result:
    """Return the result in a run folder, as of its last checkpoint. An unfinished search gives its best answer.

    >>> import tempfile, torchmpo as tm
    >>> folder = tempfile.mkdtemp()
    >>> _ = tm.evolve(tm.Lindbladian(tm.Ring(4)).add_jump("-"), "+z", [0, 1], bond_dim=1, out=folder, progress=False)
    >>> load(folder).time
    1.0
    """
    checkpoint = read_checkpoint(Path(folder), EnsembleFolder)
    if checkpoint is None and Path(folder, "model-000").exists():
        raise InputError(f"{folder} holds a list of models. Load each of its folders, such as model-000.")
    if checkpoint is None:
        raise InputError(f"There is no checkpoint in {folder}.")
    if checkpoint["kind"] == "trajectories":
        return load_ensemble(Path(folder), checkpoint)
    if "record" not in checkpoint:
        raise InputError(
            f"{folder} holds a call of {checkpoint['kind']}. For its values, repeat that with resume=True."
        )
    return result_from(checkpoint.get("answer") or checkpoint["record"])


def _run(
    model: Lindbladian,
    start: Any,
    times: Any,
    options: RunOptions,
    out: str | Path | None,
    resume: bool,
    progress: bool,
) -> Result:
    current_model(model)
    with planned_in(out, resume, RunFolder, lambda saved: Run(model, start, times, options, saved)) as (run, place):
        if run.group.rank == 0:
            warn_if_unsampled(options.numerics, run.plan.method, stacklevel=3)
            if not progress and len(run.problem.times) > 1 and (remark := run.late_first_row()):
                log.warning(remark)
        return drive(run, progress=progress, place=place)
