"""Hand a small model or state to QuTiP."""

import math
from typing import Any

from scipy import sparse

from torchmpo.errors import InputError
from torchmpo.model.jumps import jumps_of
from torchmpo.model.levels import per_site
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.placements import embedded
from torchmpo.model.schedules import Schedule, corners_of, value_at
from torchmpo.model.terms import HamiltonianTerm
from torchmpo.state.base import State
from torchmpo.state.spectra import density_matrix

LARGEST_SPACE = 2**14
NARROW = 5  # a stretch between two corners is narrow if the one before it is so many times as long
RIPPLE = 2e-5  # the angle by which the ripple before a narrow pulse turns the state, there and back


def to_qutip(source: Lindbladian | State, *, guide: bool = True) -> Any:
    """Return a state's density matrix as a `Qobj`, or a model's `(H, c_ops)` for `qutip.mesolve`.

    QuTiP's solvers know no corners, and step over a narrow pulse after a long pause. With `guide` such a pulse is
    announced by a ripple that shortens their steps, and moves the state by about 1e-4. Without it, set `max_step`.
    The coefficients of tables can be pickled, for QuTiP's parallel maps. Gates have no such form, and are refused.

    >>> import torchmpo as tm
    >>> hamiltonian, jumps = to_qutip(tm.Lindbladian(tm.Chain(2)).add_field("x").add_jump("-"))
    >>> hamiltonian.shape, len(jumps)
    ((4, 4), 2)
    """
    try:
        import qutip
    except ImportError:
        raise ImportError("to_qutip needs QuTiP: install torchmpo's extra 'qutip'.") from None

    count = source.lattice.sites
    dims = per_site(source.local_dim, count)
    if math.prod(dims) > LARGEST_SPACE:
        raise InputError(f"{count} sites are too many for QuTiP: the limit is {LARGEST_SPACE} basis states.")
    if isinstance(source, State):
        return qutip.Qobj(density_matrix(source), dims=[dims, dims])
    source.refresh().check()
    for gate in source.gates:
        raise InputError(f"to_qutip cannot export {gate.label}: QuTiP's (H, c_ops) has no form for a gate.")

    def timed(matrix: Any, schedule: Schedule | None, power: float) -> Any:
        operator = qutip.Qobj(sparse.csr_matrix(matrix, dtype=complex), dims=[dims, dims])
        if schedule is None:
            return operator
        size = float(abs(matrix).max()) ** (1 / power)
        return qutip.QobjEvo([operator, Power(schedule, power, RIPPLE / size if guide and size else 0.0).at])

    hamiltonian = qutip.qzero(dims)
    for term in (term for term in source.terms if isinstance(term, HamiltonianTerm) and len(term.weights)):
        parts = zip(*term.placements(count, count), strict=True)
        total = sum(embedded(weight * term.matrix, sites, count, source.local_dim) for sites, weight in parts)
        hamiltonian = hamiltonian + timed(total, term.schedule, 1)
    jumps = [
        timed(math.sqrt(each.rate) * each.whole(count, source.local_dim), each.schedule, 0.5)
        for each in jumps_of(source)
    ]
    return hamiltonian, jumps


class Power:
    """A schedule to some power, as a coefficient that can be pickled. It keeps the `corners`.

    The ripple turns faster as a narrow pulse comes closer, so that every step is a share of the distance left.
    """

    def __init__(self, schedule: Schedule, power: float, ripple: float) -> None:
        self.schedule, self.power, self.corners = schedule, power, corners_of([schedule])
        edges = [min(0.0, *self.corners), *self.corners] if ripple and self.corners else []
        stretches = zip(edges, edges[1:], edges[2:], strict=False)
        self._pauses = [(a, b, (c - b) / 20) for a, b, c in stretches if b - a > NARROW * (c - b)]
        self._ripple = ripple

    def at(self, t: float) -> complex:
        value = value_at(self.schedule, t, "")
        for begin, pulse, closest in self._pauses:
            if begin < t < pulse - closest:
                span = math.log((pulse - begin) / closest)
                turning = 2 * math.pi * math.ceil(span) / span  # whole turns, so that its area is 0
                wave = turning * math.sin(turning * math.log((pulse - t) / closest))
                value += self._ripple * (wave if self.power == 1 else wave**2 / 20) / (pulse - t)
        return value**self.power
