"""S and f as averages over sampled configurations."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmpo.errors import InputError, unknown
from torchmpo.estimators import chunks, kernels
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.canonical import canonical_system, channel_means
from torchmpo.estimators.chains import Chains
from torchmpo.estimators.derivatives import InFrame, cached_derivatives, left_features, log_derivatives
from torchmpo.estimators.frames import frame
from torchmpo.estimators.local import LocalEstimator, connected_reach
from torchmpo.estimators.open_fit import OpenFit
from torchmpo.estimators.probe import Probe
from torchmpo.estimators.processes import current_group
from torchmpo.estimators.products import RESCALE_EVERY, Amplitudes, in_frame, memory_length
from torchmpo.estimators.systems import DenseSystem, Motion, System
from torchmpo.model.generator import Generator
from torchmpo.options import SAMPLING_KEYS, Sampling
from torchmpo.state.gauge import canonical
from torchmpo.state.norms import unit_norm
from torchmpo.state.transfer import apply_onsite, free_parameters

PILOT_CHAINS = 64
FLATTENING = 1.5  # the share of the weight taken off for sampling, times √N: it keeps the importance weights even
RANK_ONE = {"double": 1e-6, "single": 1e-5}
Outcome = TypeVar("Outcome")


class MonteCarlo(Estimator):
    """S = Re E[Δ†Δ] and f = Re E[Δ† L_loc], over configurations drawn from |ρ(x)|².

    The keywords are the sampling options of the manual. `samples` counts over all processes; by default it is
    5000, or four for each free parameter if that is more.

    The stages of a step share one set of configurations, without reweighting. The fit then has a metric that
    lags by less than a step, which is as good a metric as any, and the step control sees no sampling noise.
    """

    name = "monte-carlo"

    def __init__(self, samples: int | None = None, **options: Any) -> None:
        for key in options:
            if key not in SAMPLING_KEYS:
                raise unknown("sampling option", key, SAMPLING_KEYS)
        self.options = Sampling(samples, **options)
        self.group = current_group()
        if samples is not None and samples < self.group.size:
            raise InputError(f"samples = {samples} is less than one for each of the {self.group.size} processes.")
        self.chains = Chains(self.options, self.group)
        self.configurations = torch.zeros(0, 0)  # (N, n): this process's samples
        self._samples, self._importance = 0, torch.zeros(0)
        self._memory: int | None = None
        self._reach: int | None = None
        self._unused = False
        self._probe = Probe()

    def sample_count(self, tensors: Tensor, sites: int) -> int:
        """Return the number of samples over all processes."""
        return self.options.samples or max(5000, 4 * free_parameters(tensors, sites), self.options.chains or 0)

    def suits(self, tensors: Tensor, generator: Generator) -> tuple[str, float]:
        return "rk23", 3e-5 if generator.cell == generator.sites else 1e-4

    def prepare(self, tensors: Tensor, generator: Generator) -> Tensor:
        sites = generator.sites
        tensors = canonical(tensors, sites).tensors if generator.cell == sites else unit_norm(tensors, sites)
        self._draw(tensors, generator)
        return tensors

    def estimate(self, tensors: Tensor, generator: Generator) -> System:
        if self.options.fresh_stages and not self._unused:
            self._draw(tensors, generator)
        self._unused = False
        if generator.cell == generator.sites:
            return self._open_fit(tensors, generator)
        return self._dense_system(tensors, generator)

    def residual(self, tensors: Tensor, generator: Generator, motion: Motion) -> float:
        assert motion.residual is not None
        enough = self._samples >= 2 * free_parameters(tensors, generator.sites)
        if enough and self.options.basis == "measurement":
            return motion.residual
        # The fit cannot judge itself where it has too few samples, or is blind to part of the motion.
        point = (lambda: canonical(tensors, generator.sites)) if self._memory else None
        return max(motion.residual, self._probe(tensors, generator, motion.velocity, point))

    def memory(self, tensors: Tensor, generator: Generator) -> float:
        sites, threads = generator.sites, torch.get_num_threads()
        samples = self.sample_count(tensors, sites)
        if generator.cell == sites:
            numbers = 3 * samples / self.group.size * sites * (tensors.shape[1] + 1) * tensors.shape[2]
            numbers *= 1 + (self.options.basis == "computational")
        else:
            numbers = (5 + threads) * tensors.numel() ** 2
        return 8 * numbers + 5 * samples * sites + chunks.CPU_BYTES * threads

    def cost(self, tensors: Tensor, generator: Generator) -> float:
        cell, size, bond, _ = tensors.shape
        sites, parameters = generator.sites, tensors.numel()
        short = cell < sites < 100
        carried = len(generator.channels) * (2 * generator.reach if short else min(generator.reach, 30))
        products = 2 * sites * bond**2 * (bond if short else 1) * (carried + 6 * size)
        fit, solve = (200 * parameters, 0) if cell == sites else (2 * parameters**2, parameters**3 / 3)
        # Small products run at about a quarter of the rate of large ones.
        return self.sample_count(tensors, sites) / self.group.size * (4 * products + fit) + solve

    def diagnostics(self) -> dict[str, float]:
        chains = self.chains
        return {"samples": self._samples, "acceptance": chains.acceptance, "autocorrelation": chains.autocorrelation}

    def state_dict(self) -> dict[str, Any]:
        return {"chains": self.chains.state_dict(), "probe": self._probe.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.chains.load_state_dict(state["chains"])
        self._probe.load_state_dict(state["probe"])

    def _frame(self, tensors: Tensor) -> Tensor:
        return frame(self.options.basis, tensors.float() if self.options.precision == "single" else tensors)

    def _draw(self, tensors: Tensor, generator: Generator) -> None:
        """Draw the samples, after a few chains have shown how far the products remember."""
        sites, basis = generator.sites, self._frame(tensors)
        matrices, known = in_frame(basis, tensors), self.chains.states
        if known is None and self.options.basis == "computational":
            _refuse_blind_start(matrices, generator)
        pilot = self.chains.guess(matrices, sites, PILOT_CHAINS) if known is None else known[:, :PILOT_CHAINS]
        pilot = pilot.to(tensors.device).long()
        self._memory = 0
        if generator.cell < sites:
            length = memory_length(matrices, pilot, RANK_ONE[self.options.precision])
            self._memory = length and length + RESCALE_EVERY  # the margin covers what grows during the step
        amplitudes = self._amplitudes(tensors, sites)
        self._reach = connected_reach(amplitudes, generator.transformed(basis, basis.mH), pilot)
        self._samples = self.sample_count(tensors, sites)
        self._unused = True
        if self._memory:
            self.configurations = self.chains.draw(amplitudes, self._samples)
            self._importance = tensors.new_full(self.configurations.shape[1:], 1 / self._samples)
            return
        # Rare configurations carry much of the motion of a nearly pure state. So they are drawn more often, from the
        # state at a lower weight, and reweighted. On a long ring there is nothing to gain.
        flatter = tensors.clone()
        flatter[:, 1:] *= max(0.0, 1 - FLATTENING / math.sqrt(sites)) if self.options.basis == "measurement" else 1
        guide = self._amplitudes(flatter, sites)
        self.configurations = self.chains.draw(guide, self._samples)

        def ratios(part: slice) -> Tensor:
            true, drawn = (each.products(self.configurations[:, part].long()).scales for each in (amplitudes, guide))
            return torch.stack([true[site] / drawn[site] for site in true]).abs().double().prod(0).flatten() ** 2

        importance = torch.cat(list(chunks.map_chunks(ratios, self.configurations.shape[1], amplitudes, copies=5)))
        self._importance = importance / self.group.sum(importance.sum())

    def _amplitudes(self, tensors: Tensor, sites: int) -> Amplitudes:
        return Amplitudes(in_frame(self._frame(tensors), tensors), sites, self._memory, self.options.compiled)

    def _local(self, tensors: Tensor, generator: Generator) -> LocalEstimator:
        basis = self._frame(tensors)
        amplitudes = self._amplitudes(tensors, generator.sites)
        return LocalEstimator(amplitudes, generator.transformed(basis, basis.mH), self._reach)

    def _map(
        self, local: LocalEstimator, work: Callable[[Tensor, Tensor], Outcome], copies: float
    ) -> Iterator[Outcome]:
        """Yield `work` of each chunk of the configurations."""
        count, extra = self.configurations.shape[1], 4 * local.amplitudes.matrices.numel()
        return chunks.map_chunks(
            lambda part: work(self.configurations[:, part].long(), self._importance[part]),
            count,
            local.amplitudes,
            copies,
            extra,
        )

    def _dense_system(self, tensors: Tensor, generator: Generator) -> DenseSystem:
        basis, sites, local = self._frame(tensors), generator.sites, self._local(tensors, generator)
        automatic = self.options.derivatives == "torch.func"
        compiled = local.amplitudes.compiled and not generator.strings and not automatic

        def moments(states: Tensor, importance: Tensor) -> Tensor:
            if compiled:
                derivatives, values = kernels.load().evaluate(local, basis, states)
            else:
                products, rights, values = local.evaluate(states)
                if automatic:
                    derivatives = log_derivatives(InFrame(tensors.to(basis.real.dtype), basis), states.T)
                else:
                    derivatives = cached_derivatives(products, rights, basis, generator.cell)
            rows = torch.cat([derivatives, values[:, None], torch.ones_like(values[:, None])], dim=1)
            rows = rows * importance.sqrt()[:, None]
            return _gram((torch.cat([rows.real, rows.imag]) if rows.is_complex() else rows).double())

        bond, rank = tensors.shape[2], local.amplitudes.rank
        copies = (
            10 * len(generator.channels) / (rank * bond) if compiled else local.copies + 12 * automatic * bond / rank
        )
        total = tensors.new_zeros(tensors.numel() + 2, tensors.numel() + 2)
        for chunk in self._map(local, moments, copies):
            total += chunk
        total = self.group.sum(total)
        means = total[-1, :-1]
        covariance = torch.addr(total[:-1, :-1], means, means, alpha=-1).div_(sites)
        return DenseSystem(
            tensors,
            metric=covariance[:-1, :-1],
            interaction_force=covariance[-1, :-1],
            onsite_velocity=apply_onsite(generator.onsite, tensors),
            mean_derivative=means[:-1] / sites,
            mean_value=float(means[-1]) / sites,
            variance=float(covariance[-1, -1]),
            samples=self._samples,
        )

    def _open_fit(self, tensors: Tensor, generator: Generator) -> OpenFit:
        point, basis = canonical(tensors, generator.sites), self._frame(tensors)
        local, double = self._local(point.tensors, generator), frame(self.options.basis, tensors).dtype

        def features(states: Tensor, importance: Tensor) -> tuple[Tensor, ...]:
            products, rights, values = local.evaluate(states)
            return left_features(products, basis), rights[:, :, 0], values[None]

        parts = zip(*self._map(local, features, local.copies), strict=True)
        lefts, rights, values = (torch.cat(each, dim=1).to(double) for each in parts)
        onsite = apply_onsite(generator.onsite, point.tensors)
        fields, _ = generator.mean_field(channel_means(point, generator))
        separate = replace(
            generator, onsite=generator.onsite + fields, couplings=generator.couplings[:, :0], strings=()
        )
        systems = canonical_system(point, separate), canonical_system(point, generator)
        return OpenFit(point, lefts, rights, values[0], self._importance, onsite, *systems, self.group)


def _gram(rows: Tensor) -> Tensor:
    """Return rowsᵀ rows, computing the blocks on one side of the diagonal only."""
    size = rows.shape[1]
    width = math.ceil(size / max(1, size // 256))
    result = rows.new_empty(size, size)
    for begin in range(0, size, width):
        block = rows[:, begin : begin + width].T @ rows[:, begin:]
        result[begin:, begin : begin + width], result[begin : begin + width, begin:] = block.T, block
    return result


def _refuse_blind_start(matrices: Tensor, generator: Generator) -> None:
    weights = matrices[:, :, 0, 0].abs().square()
    if generator.rate() and (weights.amin(1) < 1e-4 * weights.amax(1)).any():
        raise InputError(
            "Some entries of this state vanish in the computational basis, so sampling there would miss where it "
            "moves and give a wrong curve. Use basis = 'measurement' with the default weight, or contraction."
        )
