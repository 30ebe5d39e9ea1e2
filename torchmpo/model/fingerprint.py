"""Telling whether two models are the same, between a run and its resume or between ranks."""

import hashlib
from typing import Any

import numpy as np

from torchmpo.model.factored import Factored
from torchmpo.model.gates import Gate
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseConstant, PiecewiseLinear, values_at


def digest(*parts: Any) -> str:
    """Return a hash of arrays and numbers, to single precision."""
    numbers = np.concatenate([np.ravel(part).astype(np.complex64) + 0 for part in parts])
    return hashlib.sha256(numbers.tobytes()).hexdigest()


def gate_digest(gate: Gate, *more: Any) -> str:
    """Return a hash of what a gate does, and where."""
    return digest(gate.kraus.round(12), gate.spread.numbers() if gate.spread else gate.sites, *more)


def fingerprint(model: Lindbladian, time: float = 0.0, t_start: float = 0.0) -> dict[str, str]:
    """Return a digest of the lattice and of each term, by name. A function counts by its values up to `time`."""

    lattice = model.lattice
    digests = {"lattice": digest(lattice.shape, lattice.periodic, lattice.positions, np.array(model.local_dim))}
    if isinstance(lattice, InfiniteLattice):
        digests["lattice"] += digest(lattice.vectors)
    for gate in model.gates:
        digests[gate.label] = gate_digest(gate, gate.times, gate.every or 0)
    for term in model.terms:
        if isinstance(term.schedule, PiecewiseLinear):
            coefficient = [
                *term.schedule.times,
                *term.schedule.values,
                *[0] * isinstance(term.schedule, PiecewiseConstant),
            ]
        else:
            coefficient = (
                []
                if term.schedule is None
                else list(values_at(term.schedule, np.linspace(t_start, time, 17), term.label))
            )
        tilt = [np.log(term.gain)] if term.gain != 1 else []
        matrix = term.matrix.numbers() if isinstance(term.matrix, Factored) else term.matrix
        digests[term.label] = digests.get(term.label, "") + digest(
            matrix, term.spread.numbers() if term.spread else term.sites, term.weights, coefficient, *tilt
        )
    return digests
