"""The MPO of a state that was found by cumulants: the same calls, by the method that would else have been chosen."""

import logging
from dataclasses import replace
from typing import Any

import torch

from torchmpo.driver import drive
from torchmpo.machine.processes import independent
from torchmpo.methods.infinite.method import Infinite
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.records import model_from
from torchmpo.options import RunOptions
from torchmpo.problem import Problem
from torchmpo.runs.findings import warn
from torchmpo.runs.run import Run
from torchmpo.runs.timing import search_times
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.lazy import compact_form
from torchmpo.state.starts import starting_state

log = logging.getLogger("torchmpo")


@independent()
def replayed(state: Cumulants) -> Any:
    """Return a product state as it is, and any other by a new run."""
    lattice, origin = state.lattice, state.origin
    if state.is_product and (lattice.is_finite or len(lattice.shape) < 3):
        free, start = Lindbladian(lattice, state.local_dim), state.as_start()
        if lattice.is_finite:
            return starting_state(free, start, 1, state.unit_cell).state.to(state.device)
        return Infinite.start(Problem.of(free, start, None, RunOptions()), 1, None, None).state.to(state.device)
    if origin is None:
        raise state.refusal()
    log.warning(
        f"This needs more than the {state.form} hold, so the run is repeated with an MPO. That can take much longer."
    )
    result: Any = Cumulants.from_record(lattice, origin["start"], torch.device("cpu")).as_start()
    for leg, end in zip(origin["legs"], [*origin["ends"], origin["time"]], strict=True):
        model, options = model_from(lattice, leg["model"]), RunOptions.of(**leg["options"], device=state.device)
        cell = None if state.is_open or not lattice.is_finite else state.unit_cell  # a ring must not open
        options = replace(options, numerics=options.numerics.whole(), unit_cell=cell)
        start = result if leg["goes_on"] else getattr(result, "state", result)
        run = Run(model, start, search_times(model, options) if options.steady else [end], options)
        result = drive(run, progress=False)
    warn(result.verdict.findings, stacklevel=2)
    return compact_form(result.state)
