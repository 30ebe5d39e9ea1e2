"""A run that keeps what the backward pass needs."""

import bisect
import math
from collections.abc import Callable

from torchmpo.methods.base import StepReport
from torchmpo.model.timeline import even_end, gates_at
from torchmpo.response.gradients.trajectory import Checkpoints
from torchmpo.runs.run import Run
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.table import Row

# Times the fastest frequency. A piece between two breaks gets two steps from the first length on, and four from the
# second, which are as many as the quadrature needs to check itself.
LONGEST_STEP, PIECES = 2.0, (0.2, 1.5)


class Recording:
    """The times of one simulation's steps in `grid`, and checkpoints. The steps are short enough to integrate over.

    `start` is the state before the `first_gates`, which act at the time of the start.
    """

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.checkpoints, self.grid = simulation, Checkpoints(), [simulation.t_start]
        optimizer = simulation.optimizer
        self.start = [each.clone() for each in simulation.state.chain()]
        self.first_gates = gates_at(simulation.model, simulation.t_start, optimizer.events.passed)
        simulation.monitor.projection += optimizer.apply_gates()
        self.checkpoints.add(simulation.state)
        self._frequencies, self._stop, self._part = optimizer.method.terms.frequencies(), math.nan, math.nan

    def step(self, until: float) -> StepReport:
        optimizer = self.simulation.optimizer
        time, timeline = optimizer.time, optimizer.method.timeline
        stop = timeline.stop_before(time, optimizer.events.stop_before(until))
        ahead = 2 * (time - self.grid[-2]) if len(self.grid) > 1 else math.inf
        frequency = float((timeline.fit(time, min(stop, time + ahead), math.inf).peak @ self._frequencies).max())
        size = LONGEST_STEP / frequency if frequency else math.inf
        if stop != self._stop:
            self._stop, self._part = stop, (stop - time) / 2 ** bisect.bisect(PIECES, (stop - time) * frequency)
        report = optimizer.step(until=even_end(time, stop, min(size, self._part)))
        self.grid.append(report.time)
        self.checkpoints.add(self.simulation.state)
        return report


class RecordedRun(Run):
    """`recording` is that of the last simulation that has finished. A time limit waits for the first."""

    recording: Recording | None = None
    _present: Recording | None = None

    def advance(self, step: Callable[..., StepReport] | None = None) -> Row | None:
        if self._present is None or self._present.simulation is not self.simulation:
            self._present = Recording(self.simulation)
        row = super().advance(self._present.step)
        self.recording = self._present if self._present.simulation.finished else self.recording
        return row

    def run_out_of_time(self) -> None:
        if self.recording is not None:
            super().run_out_of_time()
