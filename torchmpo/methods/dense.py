"""The whole density matrix of a few sites."""

import math

import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.dense.generator import MatrixProduct
from torchmpo.errors import TooLarge
from torchmpo.methods.base import Bounds, Method
from torchmpo.problem import Problem
from torchmpo.state.base import State
from torchmpo.state.dense import DenseMatrix
from torchmpo.state.lazy import whole_form
from torchmpo.state.starts import Start, given_state, start_period
from torchmpo.stepping import krylov
from torchmpo.stepping.stepper import Step, Trial, Unstable


class WholeMatrix(Method):
    """Exact apart from its steps, at a cost that grows fourfold with each spin. The carry is ρ itself."""

    name, choice, forms, is_exact = "dense", "by Krylov exponentials", (DenseMatrix,), True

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
        self._generator = MatrixProduct(self.model, self.terms, self.device)

    def init(self, state: DenseMatrix) -> Tensor:
        return state.matrix.contiguous()

    def state(self, carry: Tensor) -> DenseMatrix:
        return DenseMatrix(self.lattice, carry)

    def step(self, carry: Tensor, step: Step) -> Trial:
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

    def distance(self, first: Tensor, second: Tensor) -> float:
        return float((first - second).norm() / second.norm()) / math.sqrt(self.terms.sites)

    def work(self, carry: Tensor) -> float:
        return 50.0 * carry.numel() * self.terms.sites

    def memory(self) -> float:
        return 16.0 * self.terms.size**self.terms.sites * (krylov.MOST_PRODUCTS + 12)
