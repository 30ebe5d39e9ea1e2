"""The samples of one step, and how their partial products are to be formed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.estimators.sampling.chains import Chains
from torchmpo.estimators.sampling.chunks import Outcome, map_chunks
from torchmpo.estimators.sampling.local import LocalEstimator, connected_reach
from torchmpo.estimators.sampling.products import RESCALE_EVERY, Amplitudes, in_frame, memory_length
from torchmpo.model.generator import Generator
from torchmpo.options import Sampling
from torchmpo.state.bases import frame

PILOT_CHAINS = 64
FLATTENING = 1.5  # the share of the weight taken off for sampling, times √N: it keeps the importance weights even
RANK_ONE = {"double": 1e-6, "single": 1e-5}


@dataclass(frozen=True, eq=False)
class Batch:
    """This process's `configurations` (N, n), one byte each, out of `samples` over all processes.

    The `importance` weights (n,) of all processes add up to 1. `memory` and `reach` are as in `Amplitudes` and
    `LocalEstimator`.
    """

    configurations: Tensor
    importance: Tensor
    samples: int
    memory: int | None
    reach: int | None
    options: Sampling

    def local_estimator(self, tensors: Tensor, generator: Generator) -> tuple[LocalEstimator, Tensor]:
        """Return the local estimator at one stage, and the frame that it works in."""
        basis = _frame(self.options, tensors)
        amplitudes = Amplitudes(in_frame(basis, tensors), generator.sites, self.memory, self.options.compiled)
        return LocalEstimator(amplitudes, _on_host(self.options, generator), self.reach), basis

    def map(
        self, work: Callable[[Tensor, Tensor], Outcome], amplitudes: Amplitudes, copies: float
    ) -> Iterator[Outcome]:
        """Yield `work` of each chunk's configurations and importance weights."""

        def chunk(part: slice) -> Outcome:
            return work(self.configurations[:, part].long(), self.importance[part])

        return map_chunks(chunk, len(self.importance), amplitudes, copies, 4 * amplitudes.matrices.numel())


def draw_batch(chains: Chains, tensors: Tensor, generator: Generator, samples: int) -> Batch:
    """Advance the chains, after a few of them have shown how far the products remember."""
    sites, options, basis = generator.sites, chains.options, _frame(chains.options, tensors)
    matrices, known = in_frame(basis, tensors), chains.states
    if known is None and options.basis == "computational":
        _refuse_blind_start(matrices, generator)
    pilot = chains.guess(matrices, sites, PILOT_CHAINS) if known is None else known[:, :PILOT_CHAINS]
    pilot = pilot.to(tensors.device).long()
    memory = 0 if generator.is_open else memory_length(matrices, pilot, RANK_ONE[options.precision])
    memory = memory and memory + RESCALE_EVERY  # the margin covers what grows during the step
    amplitudes = Amplitudes(matrices, sites, memory, options.compiled)
    reach = connected_reach(amplitudes, _on_host(options, generator), pilot)
    is_small = chains.group.size <= len(basis) ** min(sites, 30) <= samples
    if is_small and generator.is_open and options.basis == "measurement":
        return _all_configurations(amplitudes, chains, samples)
    if memory or options.basis == "computational":
        configurations = chains.draw(amplitudes, samples)
        return Batch(
            configurations, tensors.new_full(configurations.shape[1:], 1 / samples), samples, memory, reach, options
        )
    # Rare configurations carry much of the motion of a nearly pure state. So they are drawn more often, from the
    # state at a lower weight, and reweighted. On a long ring there is nothing to gain.
    flatter = tensors.clone()
    flatter[:, 1:] *= max(0.0, 1 - FLATTENING / math.sqrt(sites))
    guide = Amplitudes(in_frame(basis, flatter), sites, memory, options.compiled)
    configurations = chains.draw(guide, samples)

    def ratios(part: slice) -> Tensor:
        true, drawn = (each.products(configurations[:, part].long()).scales for each in (amplitudes, guide))
        return (true / drawn).abs().double().prod(0).flatten() ** 2

    importance = torch.cat(list(map_chunks(ratios, configurations.shape[1], amplitudes, copies=5)))
    return Batch(configurations, importance / chains.group.sum(importance.sum()), samples, memory, reach, options)


def _all_configurations(amplitudes: Amplitudes, chains: Chains, samples: int) -> Batch:
    """With more samples than configurations, take each once at its exact weight. Draws would miss the rare ones."""
    size, device = amplitudes.matrices.shape[1], amplitudes.matrices.device
    every = torch.cartesian_prod(*[torch.arange(size, device=device)] * amplitudes.sites).view(-1, amplitudes.sites).T
    weights = amplitudes.products(every).scales.double().prod(0).flatten() ** 2
    own = chains.group.part(len(weights))
    return Batch(every[:, own].byte(), (weights / weights.sum())[own], samples, 0, None, chains.options)


def _frame(options: Sampling, tensors: Tensor) -> Tensor:
    return frame(options.basis, tensors.float() if options.precision == "single" else tensors)


def _on_host(options: Sampling, generator: Generator) -> Generator:
    """Return the generator in the sampling basis."""
    basis = _frame(options, generator.on_host.onsite)
    return generator.on_host.transformed(basis, basis.mH)


def _refuse_blind_start(matrices: Tensor, generator: Generator) -> None:
    weights = matrices[:, :, 0, 0].abs().square()
    if generator.on_host.rate() and (weights.amin(1) < 1e-4 * weights.amax(1)).any():
        raise InputError(
            "Some entries of this state vanish in the computational basis, so sampling there would miss where it "
            "moves and give a wrong curve. Use basis = 'measurement' with the default weight, or contraction."
        )
