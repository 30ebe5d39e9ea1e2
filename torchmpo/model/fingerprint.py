"""Telling whether two models are the same, between a run and its resume or between ranks."""

import hashlib
from typing import Any

import numpy as np

from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseConstant, PiecewiseLinear, values_at


def fingerprint(model: Lindbladian, time: float = 0.0, t_start: float = 0.0) -> dict[str, str]:
    """Return a digest of the lattice and of each term, by name. A function counts by its values up to `time`."""

    def digest(*parts: Any) -> str:
        numbers = np.concatenate([np.ravel(part).astype(np.complex64) + 0 for part in parts])
        return hashlib.sha256(numbers.tobytes()).hexdigest()

    lattice = model.lattice
    digests = {"lattice": digest(lattice.shape, lattice.periodic, lattice.positions, model.local_dim)}
    for term in model.terms:
        if isinstance(term.schedule, PiecewiseLinear):
            course = [*term.schedule.times, *term.schedule.values, *[0] * isinstance(term.schedule, PiecewiseConstant)]
        else:
            course = (
                []
                if term.schedule is None
                else list(values_at(term.schedule, np.linspace(t_start, time, 17), term.label))
            )
        digests[term.label] = digests.get(term.label, "") + digest(term.matrix, term.sites, term.weights, course)
    return digests
