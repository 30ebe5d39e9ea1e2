"""The whole state vector of a few sites."""

import numpy as np
import torch

from torchmpo import limits
from torchmpo.dense.exponentials import SMALL, TINY, interpolated_phase
from torchmpo.errors import TooLarge
from torchmpo.methods.base import Bounds, Method
from torchmpo.methods.kets.batch import Vectors, VectorStepper, is_diagonal
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import StepFit, Timeline
from torchmpo.problem import Problem
from torchmpo.state import trains
from torchmpo.state.kets import Ket, right_canonical
from torchmpo.state.starts import Start, given_ket
from torchmpo.state.vectors import Vector

USUAL_KET_BONDS = 12, 32  # that an accuracy takes, on a line and in an array
VECTOR_BREAK_EVEN = 2, 32  # amplitudes that cost as much as one χ³ of a sweep: on a line, and with an array's channels
VECTOR_OVERHEAD = 2**16  # amplitudes that cost as much as the calls of one sweep along a ket


def amplitudes_of(ket: Ket) -> torch.Tensor:
    """Return all amplitudes of a ket, with norm 1 and site 0 slowest."""
    shape = (ket.local_dim,) * len(ket.tensors)
    if ket.local_dim ** len(shape) > limits.WHOLE_VECTOR:
        raise TooLarge(
            f"The whole vector of {len(shape)} sites is beyond {limits.WHOLE_VECTOR:.1e} amplitudes. Use a ket."
        )
    vector = trains.merged(right_canonical(ket.tensors))
    return (
        vector if (np.diff(ket.path) > 0).all() else vector.view(shape).permute(np.argsort(ket.path).tolist()).flatten()
    )


def usual_ket_bond(model: Lindbladian) -> int:
    return USUAL_KET_BONDS[not model.lattice.is_line]


def vector_is_cheaper(model: Lindbladian, bond_dim: int) -> bool:
    """Say whether the whole vector is quicker than a ket with these bonds. It takes no long products."""
    entries = model.local_dim ** min(model.lattice.sites, 64)
    affordable = min(limits.DENSE_KET, VECTOR_OVERHEAD + VECTOR_BREAK_EVEN[not model.lattice.is_line] * bond_dim**3)
    return not model.longest_product and entries <= affordable and entries * entries_per_amplitude(model) <= affordable


def entries_per_amplitude(model: Lindbladian) -> float:
    """Return about the work that each amplitude takes, relative to that under diagonal couplings."""
    if is_diagonal(KetTerms(model)):
        return 1.0
    count = model.lattice.sites
    return 2 + sum(len(term.weights) * count / term.period for term in model.terms if term.sites.shape[1] > 1) / 16


class WholeVector(Method, VectorStepper):
    """Exact apart from its steps, at a cost that doubles with each spin."""

    name, choice, forms, is_exact = "vector", "by exact exponentials", (Vector,), True
    terms: KetTerms
    exponentiated, batches_on = TINY, ("cpu", "cuda")

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        ket = given_ket(problem.model, problem.start)
        return Start(Vector(ket.lattice, amplitudes_of(ket), size or ket.bond_dim))

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        whole = min(limits.BOND_DIM, problem.model.local_dim ** (problem.model.lattice.sites // 2))
        return Bounds(whole, 1, min(whole, problem.options.bond_dim or whole))

    def compile(self, state: Vector) -> None:
        self.terms = KetTerms(self.model)
        self._require_room()
        self.interpolated_phase = interpolated_phase(len(state.amplitudes))
        VectorStepper.__init__(
            self, [self.terms], Timeline(self.model, self.terms.coefficients), self.stepping, self.device
        )

    def init(self, state: Vector) -> Vectors:
        return Vectors(state.amplitudes[None])

    def state(self, carry: Vectors) -> Vector:
        return Vector(self.lattice, carry.rows[0], self.bond_dim)

    def between(self, carry: Vectors, lines: StepFit, sizes: np.ndarray) -> list[Vector]:
        rows = self.moved(carry.rows.to(self.dtype).expand(len(sizes), -1), slice(None), lines, sizes)
        return [Vector(self.lattice, each, self.bond_dim) for each in rows]

    @classmethod
    def gains_from_batch(cls, state: Vector) -> bool:
        return state.device.type != "cpu" or len(state.amplitudes) <= SMALL

    def repeated(self, carry: Vectors, count: int) -> Vectors:
        return Vectors(carry.rows.repeat(count, 1))

    def members(self, carry: Vectors, are_read: bool) -> list[Vectors]:
        return list(map(Vectors, (carry.rows.cpu() if are_read else carry.rows).split(1)))

    def memory(self) -> float:
        return 16.0 * self.model.local_dim**self.lattice.sites * (16 + 8 * entries_per_amplitude(self.model))
