"""tr[O e^{Lτ}(B ρ A)] for several O and several (B, A), from as few evolutions as will do."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchmpo.machine.devices import choose_device
from torchmpo.methods.starts import starting_state
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.superoperators import as_matrix
from torchmpo.options import RunOptions
from torchmpo.response.overlaps import Overlaps
from torchmpo.response.propagator import Propagator
from torchmpo.runs.result import Result
from torchmpo.runs.timing import start_time
from torchmpo.splitting.path import best_path
from torchmpo.state import trains
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.products import Operator
from torchmpo.state.traced_mpo import TracedChain
from torchmpo.state.trains import Train
from torchmpo.stepping.integrator import StepOptions

NEGLIGIBLE = 1e-9  # of a chain's real part: an imaginary part below this is rounding


class Origin(NamedTuple):
    """The open state at τ = 0, its time, and the warnings of the run that it comes from."""

    state: PeriodicMPO
    time: float
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, model: Lindbladian, start: Any, options: RunOptions) -> "Origin":
        state = starting_state(model, start, None, model.lattice.sites).state
        if state.is_product:
            state.reordered(best_path(model))
        state.to(choose_device(options.device, options.bond_dim or 1))
        after = start if isinstance(start, Result) else None
        return cls(state, start_time(options.t_start, after), after.verdict.warnings if after else ())


class Source(NamedTuple):
    """ρ → left ρ right. None stands for 1."""

    left: Operator | None = None
    right: Operator | None = None

    def on(self, chain: Train, path: np.ndarray | None) -> Train:
        if self.left is not None:
            chain = trains.product(self.left.compact_chain(path, chain[0].device), chain)
        if self.right is not None:
            chain = trains.product(chain, self.right.compact_chain(path, chain[0].device))
        return chain

    def by_site(self, positions: np.ndarray, local_dim: int) -> np.ndarray | None:
        """Return the superoperator on each site (N, q, q), if the source is a sum of one-site terms."""
        given, unit = self.left or self.right, np.eye(local_dim)
        if (
            given is None
            or (self.left and self.right)
            or not given.terms
            or any(len(each) != 1 for _, each in given.terms)
        ):
            return None
        result = np.zeros((len(positions), local_dim**2, local_dim**2), dtype=complex)
        for weight, product in given.terms:
            ((site, op),) = product.items()
            result[positions[site]] += weight * as_matrix([(op, unit) if self.left else (unit, op)], local_dim)
        return result


class Correlator:
    """Steps through τ. The observables go backwards if the model is constant and they are the fewer."""

    def __init__(
        self,
        model: Lindbladian,
        origin: Origin,
        observables: list[Operator],
        sources: list[Source],
        options: StepOptions,
    ) -> None:
        self._origin, path, device = origin, origin.state.path, origin.state.tensors.device
        traced = TracedChain(origin.state)
        self._rho = trains.unpadded(traced.tensors)
        self._backwards = len(observables) <= len(sources) and all(term.schedule is None for term in model.terms)
        if self._backwards:
            moving, means = [each.chain(path, device) for each in observables], trains.one_site_means(traced.tensors)
            self._read = self._reader(sources, self._rho, model.local_dim)
        else:
            moving, means = [each.on(self._rho, path) for each in sources], None
            identity = [each * model.local_dim**0.5 for each in trains.identity_like(self._rho)]
            self._read = self._reader([Source(each) for each in observables], identity, model.local_dim)
        self._propagators: list[list[tuple[complex, Propagator]]] = []
        for chain in moving:
            parts = [(phase, Propagator(model, path, options, self._backwards, means)) for phase in (1, 1j)]
            sizes = [
                propagator.begin(part, 0.0 if self._backwards else origin.time)
                for (_, propagator), part in zip(parts, trains.real_parts(chain), strict=True)
            ]
            self._propagators.append(
                [part for part, size in zip(parts, sizes, strict=True) if size >= max(sizes) + math.log(NEGLIGIBLE)]
            )
        first = self._propagators[0][0][1]
        self.frequency = first.operator.frequency(first.timeline.at(first.time))

    @property
    def errors(self) -> tuple[float, float]:
        """The estimates from the bond dimension and from the steps, relative to the size of the values."""
        propagators = [propagator for parts in self._propagators for _, propagator in parts]
        return max(each.projection for each in propagators), max(each.stepping for each in propagators)

    def at(self, delay: float, horizon: float) -> np.ndarray:
        """Go on to `delay`, and return the values: (observables, sources)."""
        rows = []
        for parts in self._propagators:
            for _, propagator in parts:
                propagator.advance(-delay if self._backwards else self._origin.time + delay, horizon)
            rows.append(sum(phase * self._read(propagator.chain()) for phase, propagator in parts))
        return np.array(rows) if self._backwards else np.array(rows).T

    def _reader(self, sources: list[Source], fixed: Train, local_dim: int) -> Callable[[Train], np.ndarray]:
        """Return the function that gives tr[X source(fixed)] for each source. One-site sums share one pass."""
        path = self._origin.state.path
        local = [
            each.by_site(np.arange(len(fixed)) if path is None else np.argsort(path), local_dim) for each in sources
        ]
        whole = {index: each.on(fixed, path) for index, each in enumerate(sources) if local[index] is None}

        def read(chain: Train) -> np.ndarray:
            onsite = Overlaps(chain, fixed).onsite().cpu().numpy() if len(whole) < len(sources) else 0
            return np.array(
                [
                    trains.overlap(chain, whole[k]) if each is None else (each * onsite).sum()
                    for k, each in enumerate(local)
                ]
            )

        return read
