"""Is a limit the only one? The cheapest way that can tell goes first."""

import contextlib
import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from torchmpo.errors import EvolutionError
from torchmpo.methods.evolution import Evolution
from torchmpo.model.settling import LONGEST_SEARCH
from torchmpo.runs.measurements import local_moments
from torchmpo.runs.steady import solves
from torchmpo.runs.steady.aim import Aim
from torchmpo.runs.steady.far_starts import ELSEWHERE, MET, Meeting, far_starts, meeting

SMALL_BOND, LOOSE = 16, 1e-3  # of the first try, and its tolerance
SHORTEST_WATCH = 24  # looks
QUICK = 50  # periods of the fastest frequency over 2π, in a site's own time; beyond them implicit sweeps are quicker


def tested(
    solver: Evolution, state: Any, aim: Aim, noise: float, tries: Sequence[bool]
) -> Generator[None, None, Meeting | None]:
    """Return how far-apart starts meet, and whether they do so at `state`. None means that they could not be followed.

    A rough run can both make a long-lived state and destroy one. So only a sure meeting at the state counts there, and
    anything else is tried again with the run's own settings. `tries` says which tries are rough.
    """
    goal, bond_dim, method, found = local_moments(state), state.bond_dim, solver.method, None
    can_sweep = aim.can_solve and aim.site_rate > 0 and method.name == "splitting" and not method.model.is_tilted
    is_quick = aim.frequency * aim.pace <= QUICK or not can_sweep
    for is_rough in tries:
        starts = far_starts(state, min(bond_dim, SMALL_BOND) if is_rough else bond_dim, aim.is_damped)
        found = None if is_quick else (yield from _swept(solver, starts, goal, aim))
        if found is None and (is_quick or not is_rough):
            with contextlib.suppress(EvolutionError):
                found = yield from _evolved(solver, starts, goal, aim, noise, LOOSE * is_rough)
        if found and is_sure(found, aim):
            break
    # Starts that the errors alone could keep apart for as long as they were watched show nothing.
    return found if found and (found.met or found.lifetime > aim.pace * aim.crossing**2) else None


def is_sure(found: Meeting, aim: Aim) -> bool:
    """Say whether a meeting is too quick to be owed to the errors of the evolution."""
    return found.met and (found.rate * aim.pace * aim.crossing**2 > 1 / SHORTEST_WATCH or found.rate > found.blur)


def _evolved(
    solver: Evolution, starts: list[Any], goal: np.ndarray, aim: Aim, noise: float, loosest: float
) -> Generator[None, None, Meeting]:
    shortest = max(SHORTEST_WATCH * aim.spacing, min(solver.time - aim.begin, LONGEST_SEARCH * aim.spacing))
    looks = math.ceil(2 * LONGEST_SEARCH * aim.crossing)
    twins = [solver.twin(each, looks * aim.spacing, loosest) for each in starts]
    return (yield from meeting(twins, goal, aim.spacing, shortest, noise))


def _swept(solver: Evolution, starts: list[Any], goal: np.ndarray, aim: Aim) -> Generator[None, None, Meeting | None]:
    method, limits = solver.method, []
    for start in starts:
        limit = yield from solves.swept(method.model, start, method.numerics, solver.time, aim.site_rate, MET / 10)
        if solver.group.share(limit is None):
            return None
        assert limit is not None
        limits.append(limit)
    states = [each.state for each in limits]
    before, after = (np.array([local_moments(each) for each in own]) for own in (starts, states))
    close, distance = MET * np.ptp(before, axis=0).max(), float(np.ptp([*after, goal], axis=0).max())
    met = bool(np.ptp(after, axis=0).max() <= close and distance <= ELSEWHERE)
    blur = sum(each.speed + aim.site_rate * each.error for each in limits) / max(distance, close)
    return solver.group.share(Meeting(met, math.inf if met else 0.0, blur, distance, []))._replace(states=states)
