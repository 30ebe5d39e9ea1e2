"""One trajectory before it runs: its model, its start and the times at which it may jump, all from its own stream.

Jumps are drawn by thinning. Candidates come at a rate that bounds the true one, and so are known in advance.
Each is accepted with the ratio of the two rates, when the state has arrived there.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmpo.errors import InputError
from torchmpo.model.jumps import Jump, jumps_of, least_variance
from torchmpo.model.ket_terms import KetTerms
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.schedules import required_arguments, value_at
from torchmpo.model.timeline import Coefficient, Timeline
from torchmpo.problem import Problem
from torchmpo.runs.table import Table
from torchmpo.state.ensemble import Ensemble
from torchmpo.state.kets import Ket
from torchmpo.state.spectra import density_matrix
from torchmpo.state.starts import given_ket, given_state, is_pure

LARGEST_MIXTURE = 2**10  # states, among which a correlated mixed start is drawn
MOST_CANDIDATES = 1e7  # of one trajectory
QUICK_MATRIX, QUICK_VECTOR = 2**7, 2**14  # states, up to which ρ is cheap, and a batch of vectors
JUMPS_IN_ARRAY, JUMPS_ON_LINE = 1.0, 0.15  # of each site, beyond which an MPO is faster
WORTHWHILE = 0.02  # the path without jumps is computed once if it has this weight


def favours_kets(model: Lindbladian, jumps: float) -> bool:
    """Say whether trajectories with so many `jumps` each should reach the error of shots before an MPO does.

    On a line an MPO is cheap, and only batches of whole vectors under a faint noise can beat it.
    """
    lattice, states = model.lattice, model.local_dim ** min(model.lattice.sites, 64)
    if not lattice.is_line:
        return states > QUICK_MATRIX and jumps <= JUMPS_IN_ARRAY * lattice.sites
    return QUICK_MATRIX < states <= QUICK_VECTOR and jumps <= JUMPS_ON_LINE * lattice.sites


class Candidate(NamedTuple):
    """The jump happens at `time` if ‖a ψ‖² exceeds `threshold`."""

    time: float
    jump: Jump
    threshold: float


class Unravelled:
    """One model with its jumps, and the bound on the rate of each over the times `span`."""

    def __init__(self, model: Lindbladian, span: tuple[float, float], is_physical: bool) -> None:
        model.check([span[0], *(corner for corner in model.corners if corner > span[0])])
        self.model, self._span = model if is_physical else least_variance(model), span
        self.jumps = jumps_of(self.model)
        schedules = list({id(each.schedule): Coefficient(each.schedule, each.label) for each in self.jumps}.values())
        self._timeline, known = Timeline(model, schedules), [id(each.schedule) for each in schedules]
        self._which = np.array([known.index(id(each.schedule)) for each in self.jumps], dtype=int)
        self._norms = np.array([each.norm_bound**2 for each in self.jumps])
        self._rates = np.array([each.rate for each in self.jumps]) * self._norms
        self._peaks = np.ones(len(self.jumps))
        if not self._timeline.constant and span[1] > span[0]:  # the samples may fall beside the very peak
            self._peaks = 1.01 * self._timeline.fit(*span, span[1] - span[0]).peak[self._which]
        self._bounds = self._rates * self._peaks
        if (count := self._bounds.sum() * (span[1] - span[0])) > MOST_CANDIDATES:
            raise InputError(f"Each trajectory would meet {count:.1e} jumps. Noise this strong is a case for evolve.")

    @functools.cached_property
    def terms(self) -> KetTerms:
        return KetTerms(self.model)

    def exposure(self, time: float) -> float:
        """Return the mean number of candidates up to a time."""
        return float(self.exposures(time).sum())

    def exposures(self, time: float) -> np.ndarray:
        """Return that number for each of the `jumps`."""
        begin, end = self._span
        if time <= begin or not self.jumps:
            return np.zeros(len(self.jumps))
        return self._rates * self._timeline.fit(begin, time, end - begin).mean[self._which] * (time - begin)

    def candidates(self, random: np.random.Generator, at_least_one: bool) -> list[Candidate]:
        (begin, end), total = self._span, float(self._bounds.sum())
        while True:
            first = (
                [begin - math.log1p(random.random() * math.expm1(total * (begin - end))) / total]
                if at_least_one
                else []
            )
            after = max([begin, *first])
            times = np.sort([*first, *random.uniform(after, end, random.poisson(total * (end - after)))]).tolist()
            channels: Any = random.choice(len(self.jumps), len(times), p=self._bounds / total) if times else []
            found = []
            for time, index in zip(times, channels, strict=True):
                jump, (passing, threshold) = self.jumps[index], random.random(2)
                if passing * self._peaks[index] < value_at(jump.schedule, time, jump.label).real:
                    found.append(Candidate(time, jump, threshold * self._norms[index]))
            if found or not at_least_one:
                return found


@dataclass
class Member:
    """A trajectory. Its stream `random` has given the ket and the candidates, and then serves the gates."""

    unravelled: Unravelled
    ket: Ket
    random: np.random.Generator
    candidates: list[Candidate]
    _uniforms: list[float] = field(default_factory=list)

    def uniform(self, index: int) -> float:
        """Return the number for a gate's choice. The same index always gives the same."""
        self._uniforms += [self.random.random() for _ in range(index + 1 - len(self._uniforms))]
        return self._uniforms[index]

    def jumps(self, taken: Sequence[int]) -> list[tuple[float, str, list[int]]]:
        """Return some candidates as (time, label, sites)."""
        chosen = (self.candidates[index] for index in taken)
        return [(each.time, each.jump.label, each.jump.sites.ravel().tolist()) for each in chosen]


class Draws:
    """The random stream and the model of each trajectory. `model` may be a function that draws one from the stream."""

    def __init__(self, model: Any, seed: int) -> None:
        self._model, self.seed, self.vary = model, seed, callable(model)
        self.first = current_model(self._drawn(0, self.stream(0)))

    def stream(self, index: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, index])

    def at(self, index: int) -> tuple[Lindbladian, np.random.Generator]:
        """Return a trajectory's model, and its stream from there on."""
        random, first = self.stream(index), self.first
        if not self.vary:
            return first, random
        drawn = current_model(self._drawn(index, random))
        if (drawn.lattice.sites, drawn.local_dim) != (first.lattice.sites, first.local_dim):
            raise InputError(f"The model of trajectory {index} has other sites or levels than the first.")
        return drawn.with_terms([*drawn.terms, *drawn.gates], first.lattice), random

    def _drawn(self, index: int, random: np.random.Generator) -> Any:
        if not self.vary:
            return self._model
        return self._model(index, random) if required_arguments(self._model) == 2 else self._model(random)


class Source:
    """Makes the members of an ensemble. A start that is itself a mean over kets has `start_count` random ones."""

    def __init__(self, problem: Problem, draws: Draws, is_physical: bool, missing: float = 0.0) -> None:
        """`missing` is the chance that a draw leaves a site out."""
        self.problem, self.draws, self.is_physical = problem, draws, is_physical
        self._unusual_starts = [missing * problem.model.lattice.sites] if missing else []
        model, start = problem.model, problem.start
        if not model.lattice.is_finite:
            raise InputError(f"trajectories needs a finite lattice, and is not available on {model.lattice}.")
        if draws.vary and problem.after and problem.after.settings.get("drawn_models"):
            raise InputError(
                "Each trajectory of the start had a model of its own, and would now get another. Noise that stays "
                "for a whole shot needs both legs in one call."
            )
        self.first, self.start_count = Unravelled(model, problem.span, is_physical), 0
        self._pick: Callable[[np.random.Generator], Ket]
        if is_fixed := is_pure(model, start):
            ket = given_ket(model, start)
            self._pick = lambda random: ket
        elif isinstance(start, Ensemble):
            weights, kets = zip(*start.parts, strict=True)
            self._pick = lambda random: given_ket(
                model, kets[random.choice(len(kets), p=weights)].copy(torch.device("cpu"))
            )
            self.start_count, is_fixed = len(start.members), len(kets) == 1
            self._unusual_starts.append(1 - max(weights))
        else:
            chances, states = _mixture(model, start)
            self._pick = functools.partial(_picked, model, chances, states)
            alike = np.unique(np.sort(chances)[:, :-1].round(12), return_counts=True)
            self._unusual_starts += np.prod(alike, axis=0).tolist()
        self._differs = draws.vary or not is_fixed or any(len(gate.kraus) > 1 for gate in model.gates)
        self.scales = self._checked_scales()

    def quiet_weight(self) -> float:
        """Return the weight of the path without any candidate, if that is worth computing once. Otherwise 0."""
        weight = math.exp(-self.first.exposure(self.problem.times[-1]))
        return 0.0 if self._differs or (self.is_physical and weight < 1) or weight < WORTHWHILE else weight

    @functools.cached_property
    def surprises(self) -> tuple[np.ndarray, np.ndarray]:
        """How often a trajectory meets each kind of random event: at most by each save time, and at least in all.

        An event is a jump, or any choice but the likeliest. Shapes: (kinds, times) and (kinds,).
        """
        times, labels = self.problem.times, [each.label for each in self.first.jumps]
        kinds = np.equal.outer(np.unique(labels), labels) if labels else np.zeros((0, 0))
        most = [*(kinds @ np.array([self.first.exposures(time) for time in times]).T)]
        most += [np.full(len(times), each) for each in self._unusual_starts]
        least = [each[-1] for each in most]
        for gate in (gate for gate in self.first.model.gates if len(gate.kraus) > 1):
            sure = np.linalg.eigvalsh(gate.kraus.conj().swapaxes(1, 2) @ gate.kraus)[:, 0].clip(0)  # in any state
            instants = gate.instants(self.problem.t_start - 1e-9 * abs(times[-1]), times[-1])
            chances = len(gate.sites) * np.searchsorted(instants, np.add(times, 1e-9 * np.abs(times)), "right")
            most.append(chances * (1 - sure.max()))
            least.append(chances[-1] * sure.min())
        return np.reshape(most, (-1, len(times))), np.array(least)

    def member(self, index: int | None, at_least_one: bool) -> Member:
        """Return a trajectory by its number, or for None the path without any candidate."""
        model, random = self.draws.at(index or 0)
        unravelled = Unravelled(model, self.problem.span, self.is_physical) if self.draws.vary else self.first
        ket = self._pick(random)
        return Member(unravelled, ket, random, [] if index is None else unravelled.candidates(random, at_least_one))

    def _checked_scales(self) -> dict[str, float]:
        table = Table(self.problem.model, self.problem.options.observables, False)
        for name in table.observables.keys() - table.scales.keys():
            raise InputError(
                f"The observable {name!r} is a function, whose mean over kets need not be its value on ρ. "
                "Give operators, or apply it to the states that keep_states keeps."
            )
        if table.observables:
            table.require_free_names(self._pick(self.draws.stream(0)), with_errors=True)
        return table.scales


def _picked(model: Lindbladian, chances: np.ndarray, states: np.ndarray, random: np.random.Generator) -> Ket:
    picks = (random.random((len(chances), 1)) >= chances.cumsum(1)[:, :-1]).sum(1)
    kets = states[np.arange(len(picks)), :, picks]
    if len(kets) < model.lattice.sites:
        return given_ket(model, kets[0])
    return Ket(model.lattice, list(torch.from_numpy(kets)[:, :, None, None]), None, 1)


def _mixture(model: Lindbladian, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of each site's state, or of the whole state if it is correlated."""
    state = given_state(model, start)
    if state.is_product:
        marginals = state.traced().site_marginals().cpu().numpy()[np.arange(model.lattice.sites) % state.unit_cell]
        matrices = np.tensordot(marginals, hermitian_basis(model.local_dim), 1)
    elif model.local_dim ** min(model.lattice.sites, 64) <= LARGEST_MIXTURE:
        matrices = density_matrix(state)[None]
    else:
        raise InputError("trajectories cannot draw kets from a correlated mixed state of this size. Use evolve.")
    chances, states = np.linalg.eigh(matrices)
    return chances.clip(0) / chances.clip(0).sum(1, keepdims=True), states
