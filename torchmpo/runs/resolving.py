"""The options that a run takes from its start, from a checkpoint, or from a finished search."""

from dataclasses import replace
from typing import Any

from torchmpo import limits
from torchmpo.errors import InputError
from torchmpo.methods import choice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.runs.result import Result, state_of
from torchmpo.state.base import State
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.ensemble import Ensemble
from torchmpo.state.lazy import compact_form
from torchmpo.state.module import ModuleState


def settled_options(options: RunOptions, result: Result) -> RunOptions:
    """Return the options that repeat the last run of `result`, with no search for an accuracy."""
    found = result.settings
    stepping = replace(
        options.numerics.stepping, tolerance=found["tolerance"], shift=found["shift"], weight=found.get("weight")
    )
    numerics = replace(options.numerics.by(found["method"]), stepping=stepping)
    shape = {
        "bond_dim": min(found["bond_dim"], limits.BOND_DIM),
        "unit_cell": found["unit_cell"],
        "width": found.get("width"),
    }
    return replace(options, numerics=numerics, accuracy=None, time_limit=None, **shape)


def with_defaults(options: RunOptions, model: Lindbladian, start: Any, was_search: bool | None) -> RunOptions:
    """Without a bond dimension or an accuracy, a state keeps the bond dimension that it has. Others get an accuracy."""
    state, is_resumed = state_of(start), was_search is not None
    if (
        options.accuracy is not None
        or options.bond_dim is not None
        or was_search is False
        or isinstance(state, ModuleState)
    ):
        return options
    if options.numerics.method == "cumulants" or (
        isinstance(state, State) and isinstance(compact_form(state), Cumulants)
    ):
        return replace(options, accuracy=DEFAULT_ACCURACY)
    if isinstance(start, Result) and not ("accuracy" in start.settings or isinstance(state, Ensemble) or is_resumed):
        return replace(options, bond_dim=min(state.bond_dim, limits.BOND_DIM))
    return options if choice.keeps_bond_dim(model, state) else replace(options, accuracy=DEFAULT_ACCURACY)


def resumed_options(options: RunOptions, settings: dict[str, Any], has_own_time: bool) -> RunOptions:
    t_start = settings.get("t_start", 0.0)
    if options.t_start not in (None, t_start):
        raise InputError(f"Cannot resume with another t_start than {t_start:g}. Start a new run.")
    for name in ("unit_cell", "width"):
        if getattr(options, name) not in (None, settings.get(name)):
            raise InputError(f"Cannot resume with another {name}. Start a new run from this one's state.")
    return options if has_own_time else replace(options, t_start=t_start)
