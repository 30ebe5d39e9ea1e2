"""A model as tensors and plain values, so that a checkpoint can hold it. A function of time cannot be saved."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch

from torchmpo.model.couplings import PowerLaw, Tabulated
from torchmpo.model.gates import Gate
from torchmpo.model.infinite import Spread
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseConstant, PiecewiseLinear
from torchmpo.model.terms import CrossJumpTerm, HamiltonianTerm, JumpTerm

KINDS: dict[str, Any] = {
    each.__name__: each
    for each in (
        HamiltonianTerm,
        JumpTerm,
        CrossJumpTerm,
        Gate,
        Spread,
        PowerLaw,
        Tabulated,
        PiecewiseLinear,
        PiecewiseConstant,
    )
}


def can_record(model: Lindbladian) -> bool:
    """Say whether all the model's strengths are numbers or tables."""
    parts = [*model.terms, *model.gates, *(term.schedule for term in model.terms if term.schedule is not None)]
    return all(type(each) in KINDS.values() for each in parts) and not model.longest_product


def record_of(model: Lindbladian) -> dict[str, Any]:
    """Return the terms and gates at the present values of their tensors."""
    parts = [_plain(each) for each in [*model.terms, *model.gates]]
    return {"local_dim": model.local_dim, "has_bosons": bool(model.has_bosons), "parts": parts}


def model_from(lattice: Lattice, record: dict[str, Any]) -> Lindbladian:
    """Undo `record_of`."""
    empty = Lindbladian(lattice, record["local_dim"])
    empty.has_bosons = record["has_bosons"]
    return empty.with_terms([_built(each) for each in record["parts"]])


def _plain(value: Any) -> Any:
    if isinstance(value, PiecewiseLinear):
        return {
            "kind": type(value).__name__,
            "fields": [_plain(np.array(each)) for each in (value.times, value.values)],
        }
    if type(value) in KINDS.values():
        own = value if isinstance(value, tuple) else [getattr(value, each.name) for each in fields(value)]
        return {"kind": type(value).__name__, "fields": list(map(_plain, own))}
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def _built(value: Any) -> Any:
    if isinstance(value, dict):
        return KINDS[value["kind"]](*map(_built, value["fields"]))
    return value.numpy() if isinstance(value, torch.Tensor) else value
