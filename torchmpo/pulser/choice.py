"""Whether the jumps of a sequence are followed by trajectories, and by how many."""

import math
from typing import Any

from pulser import backend

from torchmpo.model.lindbladian import Lindbladian
from torchmpo.pulser.sequence import NANOSECOND, Draws, varies
from torchmpo.state.starts import is_pure
from torchmpo.unravelling.members import Unravelled, favours_kets

LINEAR = (
    backend.BitStrings,
    backend.Occupation,
    backend.CorrelationMatrix,
    backend.Energy,
    backend.EnergySecondMoment,
    backend.Expectation,
    backend.Fidelity,
)
USUAL_KETS, MOST_KETS, MOST_TIMES = 256, 5000, 32


def kets_for(config: Any, model: Lindbladian, start: Any, draws: Draws, times: int) -> int:
    """Return the number of trajectories over all draws, or 0 for a density matrix.

    Unless they are asked for, trajectories never replace a value that would be exact.
    """
    if model.is_closed or config.method == "density-matrix":
        return 0
    duration, count = draws.duration * NANOSECOND, sum(draws.repeats)
    jumps = Unravelled(model, (0.0, duration), False).exposure(duration)
    shots = [
        each._num_shots or config.default_num_shots for each in config.observables if type(each) is backend.BitStrings
    ]
    only_shots = len(shots) == len(config.observables)
    wanted = USUAL_KETS if config.accuracy is None else 0.25 / config.accuracy**2
    if only_shots and shots:
        wanted = min(wanted, count * max(shots)) if varies(draws.noise) else max(shots)
    kets = max(count, math.ceil(-wanted * math.expm1(-jumps)), 0 if varies(draws.noise) else 8)
    is_linear = not config.callbacks and all(type(each) in LINEAR for each in config.observables)
    is_free = is_linear and (only_shots or varies(draws.noise)) and config.bond_dim is None and is_pure(model, start)
    is_cheaper = favours_kets(model, jumps) and kets <= max(MOST_KETS, count) and times <= MOST_TIMES
    return kets if config.method == "trajectories" or (is_free and is_cheaper) else 0
