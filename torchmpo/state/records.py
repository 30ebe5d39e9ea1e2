"""From a saved record back to a state, and from a method's state to the one that the user sees."""

from typing import Any

import torch

from torchmpo.model.lattice import Lattice
from torchmpo.model.levels import is_mixed
from torchmpo.state.base import State
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.dense import DenseMatrix
from torchmpo.state.ensemble import Ensemble
from torchmpo.state.kets import Ket
from torchmpo.state.lazy import LazyMPO, LazyUniform
from torchmpo.state.mixed import MixedMPO
from torchmpo.state.module import ModuleState
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.uniform import UniformMPO
from torchmpo.state.vectors import Vector

FORMS: tuple[type[State], ...] = (
    PeriodicMPO,
    UniformMPO,
    Ket,
    Vector,
    DenseMatrix,
    Ensemble,
    Cumulants,
    ModuleState,
    MixedMPO,
)


def state_from(lattice: Lattice, record: dict[str, Any], device: torch.device | None = None) -> State:
    """Return the state of a record, by default on the host."""
    form = next(each for each in FORMS if each.kind == record["kind"])
    return form.from_record(lattice, record, device or torch.device("cpu"))


def public(state: State) -> State:
    """Return a state as users get it. On a finite lattice that is a `PeriodicMPO`, built when it is asked for."""
    if isinstance(state, Cumulants) and not state.lattice.is_finite:
        return LazyUniform(state.copy()) if len(state.lattice.shape) < 3 else state
    return (
        LazyMPO(state.copy())
        if isinstance(state, Ket | Vector | DenseMatrix | Cumulants) and not is_mixed(state)
        else state
    )
