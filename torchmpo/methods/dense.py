"""The whole density matrix of a few sites."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchmpo import limits
from torchmpo.dense.exponentials import Exponentials, interpolated_phase
from torchmpo.dense.generator import MatrixProduct
from torchmpo.errors import TooLarge
from torchmpo.methods.base import Bounds, Method
from torchmpo.model.timeline import StepFit
from torchmpo.problem import Problem
from torchmpo.state.base import State
from torchmpo.state.dense import DenseMatrix
from torchmpo.state.lazy import whole_form
from torchmpo.state.starts import Start, given_state, start_period
from torchmpo.stepping import krylov
from torchmpo.stepping.stepper import Step, Trial, Unstable

SPARSE = 2**16  # entries of ρ, up to which L is held as one sparse matrix in the Hermitian basis


class WholeMatrix(Method):
    """Exact apart from its steps, at a cost that grows fourfold with each spin. The carry is ρ's `entries`."""

    name, choice, forms, is_exact = "dense", "by Krylov exponentials", (DenseMatrix,), True
    batches_on = "cpu", "cuda"

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        model, start = problem.model, problem.start
        start_period(model, start)  # refuses a state of another system
        if model.local_dim ** (2 * model.lattice.sites) > limits.WHOLE_MATRIX:
            raise TooLarge(f"The whole matrix of {model.lattice} is beyond {limits.WHOLE_MATRIX:.1e} entries.")
        state = whole_form(start) if isinstance(start, State) else given_state(model, start)
        return Start(DenseMatrix(model.lattice, state.traced().reduced(range(model.lattice.sites))))

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        return Bounds(1, 1, 1)

    def compile(self, state: DenseMatrix) -> None:
        super().compile(state)
        self._require_room()
        self.interpolated_phase = interpolated_phase(state.entries.numel())
        self._is_sparse = self.gains_from_batch(state)
        if self._is_sparse:
            self._exponentials = Exponentials(self.terms, self.device)
        else:
            self._generator = MatrixProduct(self.model, self.terms, self.device)

    def init(self, state: DenseMatrix) -> Tensor:
        return state.components.flatten() if self._is_sparse else state.matrix.contiguous()

    def state(self, carry: Tensor) -> DenseMatrix:
        return DenseMatrix(self.lattice, carry)

    def between(self, carry: Tensor, lines: StepFit, sizes: np.ndarray) -> list[DenseMatrix]:
        starts = self.init(self.state(carry)).expand(len(sizes), -1)
        return list(map(self.state, self._moved(starts, lines.exponents(sizes[:, None]))))

    @classmethod
    def gains_from_batch(cls, state: DenseMatrix) -> bool:
        return state.entries.numel() <= SPARSE

    def repeated(self, carry: Tensor, count: int) -> Tensor:
        return carry.expand(count, -1)

    def members(self, carry: Tensor, are_read: bool) -> list[Tensor]:
        return list(carry.cpu() if are_read else carry)

    def prepared(self, carry: Tensor, step: Step) -> Tensor:
        """A checkpoint of format 3 has the matrix, at any size."""
        return self.init(self.state(carry)) if self._is_sparse and carry.is_complex() else carry

    def step(self, carry: Tensor, step: Step) -> Trial:
        if not self._is_sparse:
            return self._by_products(carry, step)
        fit = step.fit.scaled(np.atleast_2d(self.scales))
        vectors = self._moved(torch.atleast_2d(carry), fit.exponents(step.size))
        speeds = self._exponentials.speeds(normalize(vectors), fit.mean + fit.slope) ** 2
        members = [{"speed_squared": each} for each in speeds.tolist()]
        return Trial(vectors.view(carry.shape), step.end, float(speeds.max()), members=members)

    def distance(self, first: Tensor, second: Tensor) -> float:
        first, second = (each if self._is_sparse else each.flatten() for each in (first, second))
        return float(((first - second).norm(dim=-1) / second.norm(dim=-1)).max()) / math.sqrt(self.terms.sites)

    def _moved(self, vectors: Tensor, exponents: list[np.ndarray]) -> Tensor:
        """Return rows of components after some exponentials, with the trace 1."""
        for amounts in exponents:
            vectors = self._exponentials(normalize(vectors), amounts, self.precision().krylov)
        return vectors / (vectors[:, :1] * vectors.shape[1] ** 0.25)

    def _by_products(self, carry: Tensor, step: Step) -> Trial:
        frequency, speeds, products = self.frequency(step.fit.peak) * self.terms.sites, [], 0
        pieces = math.ceil(frequency * step.size / krylov.MOST_PRODUCTS + 1e-9)
        halves = step.fit.magnus() if step.fit.slope.any() else [step.fit.mean]  # a constant L needs none
        for product in map(self._generator.at, halves):

            def on_parts(parts: Tensor, product: krylov.Product = product) -> Tensor:
                return torch.view_as_real(product(torch.view_as_complex(parts)))

            for _ in range(pieces):
                settings = step.size / pieces / len(halves), frequency, self.precision(step).krylov
                found = krylov.exponential(on_parts, torch.view_as_real(carry), *settings)
                if not found.products:
                    raise Unstable
                carry, products = torch.view_as_complex(found.tensor), products + found.products
                speeds.append(found.speed**2)
        rho = ((carry + carry.mH) / (2 * carry.trace().real)).contiguous()
        return Trial(rho, step.end, sum(speeds) / len(speeds), products)

    def work(self, carry: Tensor) -> float:
        return 50.0 * carry.numel() * self.terms.sites

    def memory(self) -> float:
        return 16.0 * self.terms.size**self.terms.sites * (krylov.MOST_PRODUCTS + 12)
