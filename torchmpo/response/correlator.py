"""tr[O e^{Lτ}(B ρ A)] for several O and several (B, A), from as few evolutions as will do."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchmpo.dense.levels import matrix_of
from torchmpo.errors import OutOfTime
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.superoperators import as_matrix
from torchmpo.response.origins import Origin, distinct
from torchmpo.response.overlaps import Overlaps
from torchmpo.response.propagator import Propagator
from torchmpo.runs.progress import progress_bar
from torchmpo.state import trains
from torchmpo.state.products import Operator
from torchmpo.state.traced_mpo import TracedChain
from torchmpo.state.trains import Train
from torchmpo.stepping.stepper import StepOptions

NEGLIGIBLE = 1e-9  # of a chain's real part: an imaginary part below this is rounding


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

    def dense(self, rho: np.ndarray) -> np.ndarray:
        """Apply the source to whole matrices."""
        rho = rho if self.left is None else matrix_of(self.left) @ rho
        return rho if self.right is None else rho @ matrix_of(self.right)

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
    """Steps through τ. The observables go backwards if the model is constant and they are the fewer.

    Going backwards, one evolution serves several `origins`, which must share their path.
    """

    def __init__(
        self,
        model: Lindbladian,
        origins: Sequence[Origin],
        observables: list[Operator],
        sources: list[Source],
        options: StepOptions,
    ) -> None:
        self._origin = origin = origins[0]
        path, device = origin.state.path, origin.state.device
        states = [TracedChain(each.state).tensors for each in origins]
        self._backwards = goes_backwards(model, len(observables), len(sources) * len(origins))
        if self._backwards:
            moving, means = [each.chain(path, device) for each in observables], trains.one_site_means(states[-1])
            readers = [self._reader(sources, trains.unpadded(each), model.local_dim) for each in states]
            self._read: Callable[[Train], np.ndarray] = lambda train: np.concatenate([each(train) for each in readers])
        else:
            (rho,) = map(trains.unpadded, states)
            moving, means = [each.on(rho, path) for each in sources], None
            identity = [each * model.local_dim**0.5 for each in trains.identity_like(rho)]
            self._read = self._reader([Source(each) for each in observables], identity, model.local_dim)
        self._propagators: list[list[tuple[complex, Propagator]]] = []
        for chain in moving:
            parts = [(phase, Propagator(model, path, options, device, self._backwards, means)) for phase in (1, 1j)]
            sizes = [
                propagator.begin(part, 0.0 if self._backwards else origin.time)
                for (_, propagator), part in zip(parts, trains.real_parts(chain), strict=True)
            ]
            self._propagators.append(
                [part for part, size in zip(parts, sizes, strict=True) if size >= max(sizes) + math.log(NEGLIGIBLE)]
            )
        first = self._propagators[0][0][1]
        self.frequency = first.stepper.frequency_from(first.time)

    @property
    def errors(self) -> tuple[float, float]:
        """The estimates from the bond dimension and from the steps, relative to the size of the values."""
        propagators = [propagator for parts in self._propagators for _, propagator in parts]
        return max(each.projection for each in propagators), max(each.stepping for each in propagators)

    def at(self, delay: float, horizon: float) -> np.ndarray:
        """Go on to `delay`, and return the values: (observables, origins × sources)."""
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


def goes_backwards(model: Lindbladian, observables: int, sources: int) -> bool:
    """Say whether to evolve the observables, and not the disturbed states."""
    return observables <= sources and is_constant(model)


def is_constant(model: Lindbladian) -> bool:
    return not model.gates and all(term.schedule is None for term in model.terms)


def correlations(
    model: Lindbladian,
    origins: Sequence[Origin],
    delays: Sequence[np.ndarray],
    operators: tuple[list[Operator], list[Source]],
    options: StepOptions,
    progress: bool,
) -> tuple[list[np.ndarray], tuple[float, float]]:
    """Return each origin's values (delays, observables, sources) at its own delays, and the estimates of the errors.

    What the time limit leaves out is NaN.
    """
    together = goes_backwards(model, len(operators[0]), len(operators[1]) * len(origins))
    groups = [list(range(len(origins)))] if together else [[index] for index in range(len(origins))]
    values: list[np.ndarray] = []
    errors, done, shape = [(0.0, 0.0)], 0.0, (len(operators[0]), len(operators[1]))
    with progress_bar(0, sum(max(delays[index].max() for index in group) for group in groups), progress) as show:
        for group in groups:
            if values and np.isnan(values[-1]).any():
                values += [np.full((len(delays[index]), *shape), math.nan) for index in group]
                continue
            correlator = Correlator(model, [origins[index] for index in group], *operators, options)
            (times, which), rows = distinct(np.concatenate([delays[index] for index in group])), []
            with contextlib.suppress(OutOfTime):
                for delay in times.tolist():
                    rows.append(correlator.at(delay, times[-1]).reshape(len(operators[0]), len(group), -1))
                    show(done + delay)
            rows += [np.full((len(operators[0]), len(group), len(operators[1])), math.nan)] * (len(times) - len(rows))
            table, ends = np.array(rows, dtype=complex), np.cumsum([len(delays[index]) for index in group])
            values += [table[own, :, place] for place, own in enumerate(np.split(which, ends[:-1]))]
            errors, done = [*errors, correlator.errors], done + times[-1]
    return values, tuple(np.max(errors, axis=0).tolist())
