"""Say early, and once, that a run will take very long, and why."""

import logging
import statistics
import time as clock
from collections import deque

import numpy as np

from torchmpo.machine.clock import OPERATIONS_PER_SECOND
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import value_at
from torchmpo.model.terms import HamiltonianTerm
from torchmpo.runs.simulation import Simulation

HOUR, SLOW = 3600.0, 120.0  # seconds
WEAK_NOISE = 1.0  # jumps on a site in the whole run
FIRST_LOOK = 3.0  # seconds of stepping, by when the step has found its size
MANY_STEPS = 2000
log = logging.getLogger("torchmpo")


class Pace:
    """Extrapolates from the last few steps. Medians leave out a pause for compiling."""

    def __init__(self, simulation: Simulation, is_silent: bool = False) -> None:
        self._simulation, self._told, self._hinted, self._clock = simulation, is_silent, False, clock.monotonic()
        self._recent: deque[tuple[float, float]] = deque(maxlen=15)
        self._steps, self._busy = simulation.solver.steps, 0.0
        # One step may outlast the user's patience, so a dear one is judged before it is taken.
        seconds = 3 * simulation.solver.method.operations / OPERATIONS_PER_SECOND
        if seconds > FIRST_LOOK / 3:
            self._judge(seconds, 1 / (fastest_term(simulation.model, simulation.solver.time)[1] or 1e-300) / 10)

    def look(self) -> None:
        """Take note of the work done since the last call."""
        simulation, now = self._simulation, clock.monotonic()
        seconds, self._clock = now - self._clock, now
        if self._told or simulation.report is None or simulation.solver.steps == self._steps:
            return
        self._steps = simulation.solver.steps
        self._recent.append((seconds, simulation.report.step_size))
        typical = statistics.median_low(each for each, _ in self._recent)
        self._busy += typical if len(self._recent) > 2 else 0.0
        if self._busy > FIRST_LOOK:
            self._judge(typical, max(size for _, size in self._recent))

    def _judge(self, seconds: float, size: float) -> None:
        simulation, solver = self._simulation, self._simulation.solver
        if simulation.search is not None and simulation.search.is_near:  # its first, short steps would mislead
            return
        end = solver.t_end
        if simulation.search is not None:  # it seldom needs all the time that it is given
            end = min(end, solver.time + simulation.search.likely_duration)
        steps = (end - solver.time) / size
        hours = steps * seconds / HOUR
        if hours * HOUR > SLOW and not self._hinted and not solver.group.rank and _suits_trajectories(simulation):
            self._hinted = True
            log.warning(
                f"This run will take about {hours * 60:,.0f} minutes. Its noise is weak, so tm.trajectories should be "
                "much quicker, at the price of a statistical error."
            )
        if hours <= 1 or solver.group.rank:
            return
        self._told, options = True, solver.method.options
        label, rate = fastest_term(simulation.model, solver.time)
        if steps < MANY_STEPS:
            samples = solver.method.samples
            cause = f"Each is dear at bond_dim = {solver.method.bond_dim}" + f" and samples = {samples}" * bool(samples)
        elif (bound := options.step or options.max_step) and size > bound / 2:
            cause = f"They are held short by {'step' if options.step else 'max_step'} = {bound:g}"
        elif len(simulation.times) > steps / 2:
            cause = "They are held short by the save times"
        elif size * rate > 1e-3:
            cause = f"They are held short by {label}, of the size {rate:.2g}: check its unit, cap it, or eliminate it"
        else:
            cause = f"They are held short by tolerance = {options.tolerance:g}, or by a rough pulse"
        log.warning(f"This run will take about {hours:,.1f} hours: {steps:.1e} steps of {seconds:.2g} s. {cause}.")


def fastest_term(model: Lindbladian, time: float) -> tuple[str, float]:
    """Return the label and the size of the largest term."""
    sizes = [
        (term.label, abs(value_at(term.schedule, time, term.label)) * np.abs(term.weights).max(initial=0) * term.size)
        for term in model.terms
    ]
    return max(sizes, key=lambda each: each[1], default=("no term", 0.0))


def _suits_trajectories(simulation: Simulation) -> bool:
    model, time = simulation.model, simulation.solver.time
    if simulation.search is not None or not model.lattice.is_finite or model.is_closed:
        return False
    jumps = model.with_terms([term for term in model.terms if not isinstance(term, HamiltonianTerm)])
    return fastest_term(jumps, time)[1] * (simulation.times[-1] - simulation.t_start) <= WEAK_NOISE
