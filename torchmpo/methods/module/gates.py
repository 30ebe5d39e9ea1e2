"""A gate on a module is a flow: the variational motion under the logarithm of its channel, for a unit of time."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from torchmpo.errors import InputError
from torchmpo.methods.module.local import Placed
from torchmpo.model.gates import Gate
from torchmpo.model.superoperators import as_matrix

KEPT = 1e-6  # of the state, by a channel such as a reset, which would else have no logarithm


def generator_of(gate: Gate, local_dim: int) -> np.ndarray:
    """Return a real logarithm of the channel. That of a unitary comes from its own, so it stays unitary on the way."""
    if len(gate.kraus) == 1:
        phases, modes = scipy.linalg.schur(gate.kraus[0].astype(complex), output="complex")
        log, unit = modes * np.log(phases.diagonal()) @ modes.conj().T, np.eye(len(modes))
        return as_matrix([(log, unit), (unit, log.conj().T)], local_dim).real
    channel = (1 - KEPT) * gate.superoperator + KEPT * np.eye(len(gate.superoperator))
    log = scipy.linalg.logm(channel).real
    if np.abs(scipy.linalg.expm(log) - channel).max() > KEPT:
        raise InputError(
            f"{gate.label} is a channel that no flow reaches, so a module of your own cannot follow it. "
            "Split it into a unitary and a weaker channel."
        )
    return log


def flows_of(gate: Gate, local_dim: int) -> Iterator[Placed]:
    """All placements flow together if they commute, which keeps a symmetry. Otherwise they take turns."""
    generator, rows = generator_of(gate, local_dim), gate.sites
    is_diagonal = len(gate.kraus) == 1 and not np.any(gate.kraus[0] - np.diag(gate.kraus[0].diagonal()))
    for sites in [rows] if is_diagonal or len(np.unique(rows)) == rows.size else rows[:, None]:
        yield Placed(0, generator, sites, np.ones(len(sites)))
