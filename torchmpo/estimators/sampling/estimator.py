"""S and f as averages over sampled configurations."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from torchmpo.errors import InputError, unknown
from torchmpo.estimators.base import LONG_RING, Estimator
from torchmpo.estimators.probe import Probe
from torchmpo.estimators.sampling import chunks
from torchmpo.estimators.sampling.batch import Batch, draw_batch
from torchmpo.estimators.sampling.chains import Chains
from torchmpo.estimators.sampling.dense_fit import dense_fit
from torchmpo.estimators.sampling.open_fit import open_fit
from torchmpo.estimators.systems import Motion, System
from torchmpo.machine.processes import current_group
from torchmpo.model.generator import Generator
from torchmpo.options import SAMPLING_KEYS, Sampling
from torchmpo.state.gauge import canonical
from torchmpo.state.norms import unit_norm
from torchmpo.state.transfer import free_parameters


class MonteCarlo(Estimator):
    """S = Re E[Δ†Δ] and f = Re E[Δ† L_loc], over configurations drawn from |ρ(x)|².

    The keywords are the sampling options of the manual. `samples` counts over all processes; by default it is
    5000, or four for each free parameter if that is more.

    The stages of a step share one set of configurations, without reweighting. The fit then has a metric that
    lags by less than a step, which is as good a metric as any, and the step control sees no sampling noise.

    >>> import torchmpo as tm
    >>> rho = tm.PeriodicMPO.product_state(tm.Ring(4), "+z", bond_dim=1)
    >>> optimizer = tm.TDVP(rho, tm.Lindbladian(tm.Ring(4)).add_jump("-"), MonteCarlo(200, seed=0))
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
        self.batch: Batch | None = None
        self._unused = False
        self._probe = Probe()

    def sample_count(self, tensors: Tensor, sites: int) -> int:
        """Return the number of samples over all processes."""
        return self.options.samples or max(5000, 4 * free_parameters(tensors, sites), self.options.chains or 0)

    def default_stepping(self, tensors: Tensor, generator: Generator) -> tuple[str, float]:
        if generator.is_open and self.options.derivatives == "torch.func":
            raise InputError("An open chain (unit cell N) never forms Δ whole, so derivatives must be 'cached'.")
        return "rk23", 3e-5 if generator.is_open else 1e-4

    def prepare(self, tensors: Tensor, generator: Generator) -> Tensor:
        sites = generator.sites
        tensors = canonical(tensors, sites).tensors if generator.is_open else unit_norm(tensors, sites)
        self.batch = draw_batch(self.chains, tensors, generator, self.sample_count(tensors, sites))
        self._unused = True
        return tensors

    def estimate(self, tensors: Tensor, generator: Generator) -> System:
        assert self.batch is not None
        if self.options.fresh_stages and not self._unused:
            self.batch = draw_batch(self.chains, tensors, generator, self.batch.samples)
        self._unused = False
        fit = open_fit if generator.is_open else dense_fit
        return fit(self.batch, tensors, generator, self.group)

    def residual(self, tensors: Tensor, generator: Generator, motion: Motion) -> float:
        assert self.batch is not None and motion.residual is not None
        enough = self.batch.samples >= 2 * free_parameters(tensors, generator.sites)
        if enough and self.options.basis == "measurement":
            return motion.residual
        # The fit cannot judge itself where it has too few samples, or is blind to part of the motion.
        point = (lambda: canonical(tensors, generator.sites)) if self.batch.memory else None
        return max(motion.residual, self._probe(tensors, generator, motion.velocity, point))

    def memory(self, tensors: Tensor, generator: Generator) -> float:
        sites, threads = generator.sites, chunks.threads_on(tensors.device)
        samples = self.sample_count(tensors, sites)
        if generator.is_open:
            numbers = 3 * samples / self.group.size * sites * (tensors.shape[1] + 1) * tensors.shape[2]
            numbers *= 1 + (self.options.basis == "computational")
        else:
            numbers = (5 + threads) * tensors.numel() ** 2
        return 8 * numbers + 5 * samples * sites + chunks.CPU_BYTES * threads

    def cost(self, tensors: Tensor, generator: Generator) -> float:
        _, size, bond, _ = tensors.shape
        sites, parameters = generator.sites, tensors.numel()
        short = not generator.is_open and sites < LONG_RING
        carried = len(generator.channels) * (2 * generator.reach if short else min(generator.reach, 30))
        products = 2 * sites * bond**2 * (bond if short else 1) * (carried + 6 * size)
        fit, solve = (200 * parameters, 0) if generator.is_open else (2 * parameters**2, parameters**3 / 3)
        # Small products run at about a quarter of the rate of large ones.
        return self.sample_count(tensors, sites) / self.group.size * (4 * products + fit) + solve

    def settings(self, tensors: Tensor, sites: int) -> dict[str, Any]:
        return asdict(self.options) | {"samples": self.sample_count(tensors, sites), "seed": self.chains.seed}

    def diagnostics(self) -> dict[str, float]:
        chains, samples = self.chains, self.batch.samples if self.batch else 0
        return {"samples": samples, "acceptance": chains.acceptance, "autocorrelation": chains.autocorrelation}

    def state_dict(self) -> dict[str, Any]:
        return {"chains": self.chains.state_dict(), "probe": self._probe.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.chains.load_state_dict(state["chains"])
        self._probe.load_state_dict(state["probe"])
