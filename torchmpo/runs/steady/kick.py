"""The slowest rate and the stability of a steady state, measured: disturb the state, and watch it return."""

import math
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from torchmpo.methods.evolution import Evolution
from torchmpo.model.operators import components
from torchmpo.runs.measurements import local_values

STRENGTH = 0.15  # the share of each site that is replaced by a random state
RETURNED = 0.03  # of the first distance
LOOKS = 16  # over the longest watch


def slowest_rate(solver: Evolution, longest: float, noise: float) -> Generator[None, None, float]:
    """Return the rate of the last of the return, pausing after each step. It is about 0 if the state stays away.

    A slow mode hides in the run itself, where it changes little. Here it has an amplitude like any other.
    """
    rest, twin = local_values(solver.state), solver.twin(kicked(solver.new_state()), longest)
    return (yield from _return_rate(twin, lambda: np.abs(local_values(twin.state) - rest).max(), noise))


def unstable_period(solver: Evolution, longest: float, state: Any) -> Generator[None, None, int | None]:
    """Return the multiple of the state's period at which a disturbance does not die out, or None if all do."""
    for multiple, larger in state.larger_cells():
        twin = solver.twin(kicked(larger), longest)
        if (yield from _return_rate(twin, lambda own=twin: own.state.contrast(state), 0.0)) * longest < 1:  # type: ignore[misc]
            return multiple
    return None


def kicked(state: Any) -> Any:
    """Apply a weak random channel on each site, with parts that are uniform and that vary."""
    random, cell, levels = np.random.default_rng(0), len(state.one_site_states()), state.local_dim
    kets = (random.normal(size=(1, levels, 2)) + random.normal(size=(cell, levels, 2)) / 2).view(complex)[..., 0]
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    channels = np.tile((1 - STRENGTH) * np.eye(levels**2), (cell, 1, 1))
    channels[:, :, 0] += STRENGTH * math.sqrt(levels) * components(kets[:, :, None] * kets.conj()[:, None]).real
    state.map_sites(channels)
    return state


def steps_to(solver: Evolution, target: float) -> Iterator[None]:
    """Evolve to a time, pausing after each step."""
    while solver.time < target:
        solver.advance(target)
        yield


def _return_rate(solver: Evolution, distance: Callable[[], float], noise: float) -> Generator[None, None, float]:
    time, distances = solver.time, [float(distance())]
    for target in np.linspace(time, solver.t_end, LOOKS + 1)[1:].tolist():
        yield from steps_to(solver, target)
        distances.append(float(distance()))
        if distances[-1] <= max(RETURNED * distances[0], 3 * noise):
            return math.log(max(math.e, distances[0] / max(distances[-1], 1e-300))) / (target - time)
    earlier, later = max(distances[LOOKS // 2 : 3 * LOOKS // 4]), max(distances[3 * LOOKS // 4 : -1])
    return max(0.0, math.log(earlier / later)) / ((solver.t_end - time) / 4)
