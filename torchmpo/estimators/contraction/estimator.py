"""S and f by exact contraction, on the cheapest path that is exact."""

import logging
from typing import Any

from torch import Tensor

from torchmpo.estimators.base import LONG_RING, Estimator
from torchmpo.estimators.contraction import uniform
from torchmpo.estimators.contraction.canonical import canonical_system
from torchmpo.estimators.contraction.ring import ring_system
from torchmpo.estimators.probe import Probe
from torchmpo.estimators.systems import Motion, System
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.model.generator import Generator
from torchmpo.state.gauge import Canonical, canonical, has_short_memory
from torchmpo.state.norms import unit_norm

SHORT_RING = 24  # fewer sites than this never have the gap, unless χ = 1
GAP_TOLERANCE = 1e-5
DEPTH = 40  # about as far as connected terms reach, for the estimates
log = logging.getLogger("torchmpo")


class Contraction(Estimator):
    """S and f without sampling. Long-range terms need no cutoff.

    An open chain costs N χ³. A ring costs χ³ while the gap of its transfer matrix makes the far side rank one,
    which is checked at every step, and N D χ⁶ otherwise. Several processes do not share this work.

    >>> import torchmpo as tm
    >>> rho = tm.PeriodicMPO.product_state(tm.Ring(4), "+z", bond_dim=1)
    >>> tm.TDVP(rho, tm.Lindbladian(tm.Ring(4)).add_jump("-"), Contraction()).step().time > 0
    True
    """

    name = "contraction"

    def __init__(self) -> None:
        self._canonical: bool | None = None
        self._last: tuple[Tensor, Canonical] | None = None
        self._probe, self._told = Probe(), False

    def default_stepping(self, tensors: Tensor, generator: Generator) -> tuple[str, float]:
        # In the canonical gauge the weak bond states turn fast, which takes the higher order to follow.
        return ("rk23", 3e-5) if _counts_on_ring(tensors, generator) else ("rk45", 1e-5)

    def prepare(self, tensors: Tensor, generator: Generator) -> Tensor:
        sites, before = generator.sites, self._canonical
        self._canonical = generator.is_open or self._has_gap(tensors, generator)
        if self._canonical:
            point = self._point(tensors, generator)
            return tensors if before and not point.has_drifted() else point.tensors
        if before is not False:
            require_memory(
                _ring_memory(tensors, generator),
                "Correlations reach round the ring, so the contraction must take the whole ring. That",
                "Lower bond_dim, or use estimator = 'monte-carlo'.",
                free_memory(tensors.device),
            )
            if sites >= LONG_RING and not self._told:
                self._told = True
                log.warning("Correlations reach round the ring: contracting all of it, which is much slower.")
        return unit_norm(tensors, sites, slack=1e-2 if before is False else 0.0)

    def estimate(self, tensors: Tensor, generator: Generator) -> System:
        if self._canonical:
            system = uniform.uniform_system if uniform.applies(tensors, generator) else canonical_system
            return system(self._point(tensors, generator), generator)
        return ring_system(tensors, generator)

    def residual(self, tensors: Tensor, generator: Generator, motion: Motion) -> float:
        point = (lambda: self._point(tensors, generator)) if self._canonical else None
        return self._probe(tensors, generator, motion.velocity, point)

    def memory(self, tensors: Tensor, generator: Generator) -> float:
        if _counts_on_ring(tensors, generator):
            return _ring_memory(tensors, generator)
        cell, size, bond, _ = tensors.shape
        vectors = min(generator.reach, DEPTH) * len(generator.channels)
        return 8.0 * cell * (bond**2 * (vectors * (6 + 2 * size) + 20 * size**2 + 100 * size) + 2 * vectors**2)

    def cost(self, tensors: Tensor, generator: Generator) -> float:
        cell, size, bond, _ = tensors.shape
        channels = len(generator.channels)
        if _counts_on_ring(tensors, generator) if self._canonical is None else not self._canonical:
            products = (
                generator.sites * size**2 + 2 * size * (5 * generator.sites + 6 * channels * generator.reach) / bond
            )
            return cell * products * float(bond) ** 6 + tensors.numel() ** 3 / 3
        return 12.0 * cell * size * bond**3 * (channels * min(generator.reach, DEPTH) + 3 * DEPTH)

    def diagnostics(self) -> dict[str, float]:
        return {"full_ring": float(not self._canonical)}

    def state_dict(self) -> dict[str, Any]:
        return {"canonical": self._canonical, "probe": self._probe.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._canonical = state["canonical"]
        self._probe.load_state_dict(state["probe"])

    def _point(self, tensors: Tensor, generator: Generator) -> Canonical:
        """Return the canonical form; the last stage of a step, its residual and the next step share one."""
        if self._last is None or self._last[0] is not tensors:
            gauge = uniform.uniform_gauge if uniform.applies(tensors, generator) else canonical
            self._last = tensors, gauge(tensors, generator.sites)
        return self._last[1]

    def _has_gap(self, tensors: Tensor, generator: Generator) -> bool:
        if tensors.shape[-1] == 1 or generator.sites < SHORT_RING:
            return tensors.shape[-1] == 1
        remaining = generator.remaining
        remaining = [1.0] * (generator.span + 1) + remaining[generator.span + 1 :]
        # A stricter test on the way back keeps the path from flipping at every step.
        tolerance = GAP_TOLERANCE / (100 if self._canonical is False else 1)
        return has_short_memory(self._point(tensors, generator), remaining, tolerance)


def _counts_on_ring(tensors: Tensor, generator: Generator) -> bool:
    return not generator.is_open and generator.sites < LONG_RING and tensors.shape[-1] > 1


def _ring_memory(tensors: Tensor, generator: Generator) -> float:
    matrices = (tensors.shape[1] + 1) * generator.sites + 2 * (generator.reach + 2) * len(generator.channels)
    return 8.0 * (generator.cell * matrices * float(tensors.shape[-1]) ** 4 + 5 * tensors.numel() ** 2)
