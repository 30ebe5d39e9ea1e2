"""Whether states that begin far apart meet, and how fast. A long-lived state cannot be found out from inside."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchmpo.methods.evolution import Evolution
from torchmpo.model.operators import components, hermitian_basis
from torchmpo.runs.convergence import MISJUDGED
from torchmpo.runs.measurements import local_moments
from torchmpo.stepping.modes import tail_of

MET, ROUGHLY_MET = 0.02, 0.1  # of the first distance; the second for states that wander by as much
ELSEWHERE = 0.1  # a rough run's limit may be this far from the real one
TIE = 1e-2  # of a population: a site that is mixed to within this has its poles along z
NUDGE = 0.15  # the share of each site that a weak disturbance replaces


class Meeting(NamedTuple):
    """Some `states` have `met`, or are seen to be on their way, at the `rate`. They are a `distance` apart.

    The errors of the steps could feign the rate `blur`.
    """

    met: bool
    rate: float
    blur: float
    distance: float
    states: list[Any]

    @property
    def lifetime(self) -> float:
        """About the least time that the states take to meet."""
        return 0.5 / max(self.rate + self.blur, 1e-300)

    @property
    def sure_lifetime(self) -> float:
        """A lower bound. An escape through a long string is dropped by the bonds, whose estimate is only a guide."""
        return self._replace(blur=MISJUDGED * self.blur).lifetime


def far_starts(state: Any, bond_dim: int, is_damped: bool) -> list[Any]:
    """Return product states on either side of a state: each site in its likeliest level, and in its least likely one.

    If those form a pattern, the two uniform ones follow. A cell that repeats can break a symmetry for good, and so gets
    a further start that has none. Without damping a pure start would only get entangled. There the starts lie half
    way to all spins up, and to all spins down.
    """
    sites, levels = state.one_site_states(), state.local_dim
    if not is_damped:
        return [state.as_product((sites + each) / 2, bond_dim) for each in _pure(np.eye(levels)[[0, -1]])]
    starts, uniform = _poles(sites), _poles(np.tile(sites.mean(0), (len(sites), 1)))
    starts += uniform * bool((starts[0] * uniform[0]).sum(1).min() < levels / 2)
    starts += [_generic(*sites.shape)] * (not (state.kind == "mpo" and state.is_open))
    return [state.as_product(each, bond_dim) for each in starts]


def meeting(
    solvers: Sequence[Evolution], goal: np.ndarray, spacing: float, shortest: float, noise: float
) -> Generator[None, None, Meeting]:
    """Evolve several states side by side, until they meet near the local moments `goal`. Pauses after each step.

    They cannot get closer than the `noise`.
    """
    first = float(np.ptp([local_moments(each.state) for each in solvers], axis=0).max())
    close = float(np.clip(noise, MET * first, ROUGHLY_MET * first))

    def differences() -> np.ndarray:
        own = np.array([local_moments(each.state) for each in solvers])
        return np.append(own[1:] - own[0], (own.mean(0) - goal) * min(1.0, close / ELSEWHERE))

    return (yield from _watched(solvers, differences, spacing, shortest, close))


def unstable_period(
    solver: Evolution, state: Any, spacing: float, duration: float
) -> Generator[None, None, int | None]:
    """Return the multiple of the state's period at which a weak disturbance does not die out, or None if all do."""
    for multiple, larger in state.larger_cells():
        generic = _generic(*larger.one_site_states().shape)
        channels = np.tile((1 - NUDGE) * np.eye(generic.shape[1]), (len(generic), 1, 1))
        channels[:, :, 0] += NUDGE * generic
        larger.map_sites(channels)
        twin = solver.twin(larger, duration)

        def contrast(twin: Evolution = twin) -> np.ndarray:
            return np.array([twin.state.contrast(state)])

        found = yield from _watched([twin], contrast, spacing, duration, MET * contrast()[0])
        if not found.met and found.rate * duration < 1:
            return multiple
    return None


def steps_to(solver: Evolution, target: float) -> Iterator[None]:
    """Evolve to a time, pausing after each step."""
    while solver.time < target:
        solver.advance(target)
        yield


def _watched(
    solvers: Sequence[Evolution], differences: Callable[[], np.ndarray], spacing: float, shortest: float, close: float
) -> Generator[None, None, Meeting]:
    """Watch until the differences are `close` to 0. Give up after the `shortest` time, unless they will be in time."""
    begin, end, share = solvers[0].time, solvers[0].t_end, solvers[0].group.share
    history, losses = [differences()], [0.0]
    while True:
        target, lost = min(begin + len(history) * spacing, end), losses[-1]
        for solver in solvers:
            for _ in steps_to(solver, target):
                lost += solver.errors.projection + solver.errors.stepping
                yield
        history, losses = [*history, differences()], [*losses, lost]
        half, distance = (len(history) - 1) // 2, float(np.abs(history[-1]).max())
        window, sizes = target - begin - half * spacing, np.linalg.norm([history[half], history[-1]], axis=1)
        met, rate = distance <= close, math.log(max(1.0, sizes[0] / max(sizes[1], 1e-300))) / window
        # One number can always be extrapolated to 0 by chance. All observables at once cannot.
        tail = None if met or len(history[0]) == 1 else tail_of(np.array(history))
        if tail and np.abs(tail.weights @ np.array(history)).max() <= close:
            met, rate = True, min(rate, tail.rate / spacing)
        is_hopeless = target - begin >= shortest and distance * math.exp(-rate * (end - target)) > close
        if share(met or is_hopeless or target >= end):
            found = share(Meeting(met, rate, (lost - losses[half]) / window / max(distance, close), distance, []))
            return found._replace(states=[each.state for each in solvers])


def _poles(sites: np.ndarray) -> list[np.ndarray]:
    levels = math.isqrt(sites.shape[1])
    matrices = np.tensordot(sites, hermitian_basis(levels), 1) / math.sqrt(levels)
    kets = np.linalg.eigh(matrices + TIE * np.diag(np.linspace(0, 1, levels)))[1]
    return [_pure(kets[..., -1]), _pure(kets[..., 0])]


def _generic(cell: int, size: int) -> np.ndarray:
    """Return random pure states (cell, q), with parts that are uniform and that vary."""
    random, levels = np.random.default_rng(0), math.isqrt(size)
    kets = (random.normal(size=(1, levels, 2)) + random.normal(size=(cell, levels, 2)) / 2).view(complex)[..., 0]
    return _pure(kets / np.linalg.norm(kets, axis=1, keepdims=True))


def _pure(kets: np.ndarray) -> np.ndarray:
    return math.sqrt(kets.shape[1]) * components(kets[:, :, None] * kets.conj()[:, None]).real
