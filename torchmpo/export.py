"""Hand a small model or state to QuTiP."""

import math
from typing import Any

import numpy as np

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import Schedule, value_at
from torchmpo.model.terms import CrossJumpTerm, HamiltonianTerm, Term, rate_table
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.spectra import density_matrix

LARGEST_SPACE = 2**14


def to_qutip(source: Lindbladian | PeriodicMPO) -> Any:
    """Return a state's density matrix as a `Qobj`, or a model's `(H, c_ops)` for `qutip.mesolve`."""
    try:
        import qutip
    except ImportError:
        raise ImportError("to_qutip needs QuTiP: install torchmpo's extra 'qutip'.") from None
    count = source.lattice.sites
    dims = [source.local_dim] * count
    if math.prod(dims) > LARGEST_SPACE:
        raise InputError(f"{count} sites are too many for QuTiP: the limit is {LARGEST_SPACE} basis states.")
    if isinstance(source, PeriodicMPO):
        return qutip.Qobj(density_matrix(source), dims=[dims, dims])
    source.refresh().check()

    def embedded(term: Term, sites: Any) -> Any:
        local = qutip.Qobj(term.matrix, dims=[dims[: len(sites)]] * 2).to("csr")
        return qutip.expand_operator(local, dims, [int(site) for site in sites])

    def timed(operator: Any, schedule: Schedule | None, power: float) -> Any:
        return operator if schedule is None else qutip.QobjEvo([operator, lambda t: value_at(schedule, t, "") ** power])

    hamiltonian, jumps = qutip.qzero(dims), []
    crossed = {term.label: term for term in source.terms if isinstance(term, CrossJumpTerm)}
    for term in source.terms:
        sites, weights = term.placements(count, count)
        if not len(weights) or isinstance(term, CrossJumpTerm):
            continue
        if isinstance(term, HamiltonianTerm):
            total = sum(weight * embedded(term, row) for row, weight in zip(sites, weights, strict=True))
            hamiltonian = hamiltonian + timed(total, term.schedule, 1)
            continue
        operators = [embedded(term, row) for row in sites]
        if term.label in crossed:  # the eigenvectors of Γ are independent jumps
            weights, modes = np.linalg.eigh(rate_table(term, crossed[term.label], count))
            operators = [
                sum(mode[site].conjugate() * embedded(term, [site]) for site in range(count)) for mode in modes.T
            ]
        scaled = [math.sqrt(rate) * each for rate, each in zip(weights, operators, strict=True) if rate > 0]
        jumps += [timed(each, term.schedule, 0.5) for each in scaled]
    return hamiltonian, jumps
