"""The whole density matrix of a few sites."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.errors import TooLarge
from torchmpo.methods.base import Bounds, Problem
from torchmpo.methods.exponential import ExponentialMethod
from torchmpo.methods.kets.batch import sparse_tensor
from torchmpo.methods.starts import Start, given_state, start_period
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.dense import liouvillian
from torchmpo.model.jumps import jumps_of
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import StepFit, Timeline
from torchmpo.state.base import State
from torchmpo.state.dense import DenseMatrix
from torchmpo.state.lazy import compact_form
from torchmpo.stepping import krylov
from torchmpo.stepping.integrator import Integrator, Step, StepOptions, SweepStatistics, Unstable


class MatrixIntegrator(Integrator):
    """ρ̇ = K ρ + ρ K† + Σ γ a ρ a†, with K the sparse generator of a ket. One-site jumps act on slices of ρ."""

    state: Tensor

    def __init__(self, model: Lindbladian, terms: CompiledTerms, matrix: Tensor, options: StepOptions) -> None:
        super().__init__(Timeline(model, terms.coefficients), terms.frequencies(), options)
        self.state, self._sites, self._levels = matrix, terms.sites, model.local_dim
        known = [(each.schedule, each.imaginary) for each in terms.coefficients]
        ket = KetTerms(model)
        units = zip(ket.coefficients, np.eye(len(ket.coefficients)), strict=True)
        self._parts = [(known.index((each.schedule, each.imaginary)), liouvillian(ket, unit)) for each, unit in units]
        self._local = np.zeros((len(terms.coefficients), terms.sites, *[model.local_dim] * 4), dtype=complex)
        self._others = []
        for jump in jumps_of(model):
            if jump.sites.size == 1:
                sandwich = np.einsum("su,tv->stuv", jump.matrix, jump.matrix.conj())
                self._local[known.index((jump.schedule, False)), jump.sites.item()] += jump.rate * sandwich
            else:
                whole = math.sqrt(jump.rate) * jump.whole(terms.sites, model.local_dim)
                self._others.append((known.index((jump.schedule, False)), sparse_tensor(whole, matrix.device)))

    def work(self) -> float:
        return 50.0 * self.state.numel() * self._sites

    def _advanced(self, state: Tensor, fit: StepFit, size: float, truncate: bool) -> tuple[Tensor, SweepStatistics]:
        statistics, frequency = SweepStatistics(np.zeros(1), np.zeros(1)), self.frequency(fit.peak) * self._sites
        pieces = math.ceil(frequency * size / krylov.MOST_PRODUCTS + 1e-9)
        # Magnus's fourth order, as in the sweeps. A constant L needs no halves.
        lines = [fit.mean - 2 / 3 * fit.slope, fit.mean + 2 / 3 * fit.slope] if fit.slope.any() else [fit.mean]
        for product in map(self._product, lines):
            for _ in range(pieces):
                settings = size / pieces / len(lines), frequency, self.precision(size).krylov
                found = krylov.exponential(product, torch.view_as_real(state), *settings)
                if not found.products:
                    raise Unstable
                state = torch.view_as_complex(found.tensor)
                statistics.products, statistics.sweeps = statistics.products + found.products, statistics.sweeps + 1
                statistics.speed_squared += found.speed**2
        return (state + state.mH) / (2 * state.trace().real), statistics

    def _distance(self, first: Tensor, second: Tensor) -> float:
        return float((first - second).norm() / second.norm()) / math.sqrt(self._sites)

    def _product(self, values: np.ndarray) -> krylov.Product:
        generator = sum(values[index] * part for index, part in self._parts)
        # The terms of a ket leave out the multiple of 1 in a†a. Here it sets the trace, which is restored anyway.
        matrix, levels = sparse_tensor(generator, self.state.device), self._levels
        local = np.tensordot(values, self._local, 1)
        entries: list[Any] = [(*index, complex(local[*index]) / 2) for index in np.argwhere(local).tolist()]

        def product(real: Tensor) -> Tensor:
            rho = torch.view_as_complex(real)
            half = matrix @ rho
            for site, s, t, u, v, weight in entries:
                shape = (levels**site, levels, levels ** (self._sites - 1), levels, -1)
                half.view(shape)[:, s, :, t].add_(rho.view(shape)[:, u, :, v], alpha=weight)
            for index, jump in self._others:
                half.add_(jump @ (jump @ rho).mH.contiguous(), alpha=values[index] / 2)
            return torch.view_as_real(half + half.mH)

        return product


class WholeMatrix(ExponentialMethod):
    """Exact apart from its steps, at a cost that grows fourfold with each spin."""

    name, choice, forms, is_weighted, is_exact = "dense", "by Krylov exponentials", (DenseMatrix,), False, True
    _written: Tensor | None = None

    @classmethod
    def start(cls, problem: Problem, bond_dim: int | None, unit_cell: int | None, width: int | None) -> Start:
        model, start = problem.model, problem.start
        start_period(model, start)  # refuses a state of another system
        if model.local_dim ** (2 * model.lattice.sites) > limits.WHOLE_MATRIX:
            raise TooLarge(f"The whole matrix of {model.lattice} is beyond {limits.WHOLE_MATRIX:.1e} entries.")
        state = compact_form(start) if isinstance(start, State) else given_state(model, start)
        return Start(DenseMatrix(model.lattice, state.traced().reduced(range(model.lattice.sites))))

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        return Bounds(1, 1, 1)

    def memory(self, time: float) -> float:
        return 16.0 * self._state.matrix.numel() * (krylov.MOST_PRODUCTS + 12)

    def _compile(self) -> None:
        self.terms = CompiledTerms(self._model, self._model.lattice.sites)
        self.timeline = Timeline(self._model, self.terms.coefficients)

    def _adopt(self) -> MatrixIntegrator:
        matrix = self._state.matrix.contiguous()
        if self._integrator is None:
            self._integrator = MatrixIntegrator(self._model, self.terms, matrix, self._options)
            if self._saved:
                self._integrator.load_state_dict(self._saved)
        elif self._written is not self._state.matrix:
            self._integrator.state, self._integrator.disturbed = matrix, True
        return self._integrator

    def _write(self, done: Step) -> float:
        self._state.matrix = self._written = self._integrator.state.contiguous()
        return 0.0
