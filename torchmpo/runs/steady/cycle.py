"""The limit cycle of a periodic drive: the fixed point of the map over one period."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch

from torchmpo.errors import integer
from torchmpo.methods.evolution import Evolution
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.settling import decay_time, repeating_time
from torchmpo.options import RunOptions
from torchmpo.runs.findings import Finding
from torchmpo.runs.measurements import local_values, measure
from torchmpo.runs.steady.criterion import LONG_SEARCH, MOST_WANDERING, WANDERING
from torchmpo.runs.steady.kick import steps_to
from torchmpo.runs.steady.search import Task, tolerance_of
from torchmpo.runs.table import Table

FEWEST_PERIODS = 4  # between two leaps, and before any verdict
LONGEST_RESPONSE = 8  # periods of the drive, that are looked for
DEPTH = 3  # slow modes that one leap can remove
LEFT_OVER = 0.3  # a leap of the whole state must leave at most this share of the motion, and miss its aim by no more
MOST_WEIGHT = 30  # by which such a leap may amplify what the bonds have lost
CURVE_POINTS = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(2)


@dataclass
class CycleSearch:
    """Compares the states at whole periods. Where they creep, reduced rank extrapolation *leaps* ahead.

    Extrapolating each site by itself leaves the connected correlators, and so suits any size and any method. Where the
    correlators creep, the whole state is extrapolated, as a sum of earlier ones.
    The end is judged from plain evolution since the last leap, at the slowest rate that has been seen.
    """

    period: float
    tolerance: float
    decay: float
    begin: float  # from here on the drive repeats
    points: int  # of the curve
    rate: float
    history: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # local values and one-site states
    earlier: dict[int, dict[str, Any]] = field(default_factory=dict)  # the states after 2, 4, 8, … periods of that
    seen_until: float = -math.inf
    change: float = math.inf
    leaps: int = 0
    multiple: int = 0
    converged: bool = False
    cycle: dict[str, Any] | None = None
    is_slow: ClassVar[bool] = False

    @classmethod
    def of(cls, solver: Evolution, options: RunOptions, may_open: bool) -> Self:
        """Begin a search at the solver's time."""
        assert options.period is not None
        method, model, period = solver.method, solver.method.model, options.period
        tolerance, decay = tolerance_of(options, bool(method.samples)), decay_time(model, period)
        if options.accuracy and options.steady_tolerance is None:  # the steps of two periods differ by their own error
            tolerance = options.accuracy / 5
        begin, spacing = repeating_time(model, period, solver.time), options.cycle_step or period / CURVE_POINTS
        points = integer("period / save_every", math.ceil(period / spacing - 1e-9), 1, 10**5)
        site_rate = method.relaxation_rate(method.timeline.fit(begin, begin + period, period).mean)
        rate = min(site_rate, 1 / decay) if model.gates and site_rate else site_rate or 0.5 / decay
        return cls(period, tolerance, decay, begin, points, rate)

    def resumed(self, saved: dict[str, Any]) -> Self:
        """Return the saved search with today's options. If they differ, its end is judged anew."""
        own: dict[str, Any] = {"tolerance": self.tolerance, "points": self.points}
        stands = all(saved.get(name) == each for name, each in own.items())
        own |= {} if stands else {"converged": False, "multiple": 0, "cycle": None}
        return replace(self, **saved | own)

    @property
    def has_ended(self) -> bool:
        return self.converged or bool(self.multiple)

    @property
    def likely_duration(self) -> float:
        return 10 * self.decay

    def findings(self, time: float, error: float) -> list[Finding]:
        if self.multiple:
            return [
                Finding("subharmonic", self.multiple, {"period": self.period, "longer": self.multiple * self.period})
            ]
        cause = f"the observables still change by {self.change:.1g} from period to period"
        cause = cause if math.isfinite(self.change) else "the observables have had no time to settle"
        return [] if self.converged else [Finding("unsteady", self.change, {"time": time, "cause": cause})]

    def assess(self, solver: Evolution, options: RunOptions, table: Table, error: float) -> Task:
        """Judge the periods so far. If that is cut short, it can be done again."""
        state, share = solver.state, solver.group.share
        if solver.time < self.begin - 1e-9 * self.period:
            return None
        if solver.time > self.seen_until:
            self.history, self.seen_until = [*self.history, (local_values(state), state.one_site_states())], solver.time
        periods = len(self.history) - 1
        if is_doubled := periods > 1 and periods.bit_count() == 1:
            self.earlier = {k: each for k, each in self.earlier.items() if periods <= 4 * k < 4 * periods}
            self.earlier[periods] = state.record()
        if periods < FEWEST_PERIODS:
            return None
        values, tolerance = np.array([each for each, _ in self.history]), self.tolerance
        covered = error if options.steady_tolerance is None else 0.0  # by the verdict
        if solver.time > self.begin + LONG_SEARCH / self.rate:
            tolerance = max(tolerance, min(WANDERING * covered, MOST_WANDERING))
        wandering = max(tolerance, min(covered, MOST_WANDERING))
        self.change = float(np.abs(values[-1] - values[-2]).max())
        multiples = [
            each for each in range(1, LONGEST_RESPONSE + 1) if self._remaining(values, each, wandering) <= tolerance
        ]
        response = share(multiples[0] if multiples else 0)
        if response == 1:
            self.cycle = yield from self._one_period(solver, options)
            self.converged = True
        elif response and share(self._persists(values, response, tolerance)):
            self.multiple = response
        elif solver.time < solver.t_end:
            ahead = self._extrapolated_sites(solver, values)
            if ahead is None and is_doubled and periods > FEWEST_PERIODS:
                ahead = self._extrapolated_state(solver, values)
            if ahead is not None:
                solver.restart(ahead)
                self.history, self.earlier, self.leaps = [], {}, self.leaps + 1
        return None

    def settings(self) -> dict[str, Any]:
        method = {"steady_method": "extrapolated periods" if self.leaps else "evolution", "slowest_rate": self.rate}
        response = self.period * (self.multiple or 1) if self.has_ended else None
        return {"steady_tolerance": self.tolerance, "period": self.period, "response_period": response} | method

    def _remaining(self, values: np.ndarray, multiple: int, wandering: float) -> float:
        """Return the change that is still to come, if the state repeats after so many periods.

        No two periods take quite the same steps, so the values jitter for ever. A swing that has stopped fading
        counts as that, up to `wandering`. A drift beneath it still shows in the means over many periods.
        """
        rows = values[::-1][::multiple]
        count = max(2, len(rows) // 3)
        if len(rows) <= 2 * count:
            return math.inf
        swing, earlier = (np.ptp(part, axis=0).max() for part in (rows[: count + 1], rows[count : 2 * count + 1]))
        exponent = min(math.log(2), self.rate * count * multiple * self.period)
        jitter = np.abs(np.diff(rows[: count + 1], 2, axis=0)).max()
        is_jitter = exponent == math.log(2) and earlier < 2 * swing and swing < min(wandering, 3 * jitter)
        if is_jitter and len(rows) >= 3 * count:
            swing, earlier = np.abs(np.diff(rows[: 3 * count].reshape(3, count, -1).mean(1), axis=0)).max(axis=1)
        if swing > max(self.tolerance / 30, is_jitter * jitter / math.sqrt(count)):  # it may show a slower rate
            exponent = min(exponent, math.log(max(1.001, earlier / swing)))
        return float(swing / math.expm1(exponent))

    def _persists(self, values: np.ndarray, multiple: int, tolerance: float) -> bool:
        """Say whether the swing within a longer period is large, and shows no sign of fading."""
        swing, earlier = (
            np.ptp(part, axis=0).max() for part in (values[-multiple:], values[len(values) // 2 :][:multiple])
        )
        return bool(swing > 30 * tolerance and abs(earlier - swing) <= tolerance)

    def _extrapolated_sites(self, solver: Evolution, values: np.ndarray) -> Any:
        """Return the state with each site at its extrapolated limit, or None if there is none."""
        if (shift := solver.group.share(self._site_shift(values))) is None:
            return None
        channels, state = np.tile(np.eye(shift.shape[1]), (len(shift), 1, 1)), solver.new_state()
        channels[:, :, 0] += shift
        state.map_sites(channels)
        return state

    def _site_shift(self, values: np.ndarray) -> np.ndarray | None:
        """Return the way from each site's state to its extrapolated limit, if the drift is slow and steady."""
        stride = max(1, (len(values) - 1) // (DEPTH + 2))
        if len(values) <= (DEPTH + 2) * stride:
            return None
        means = np.array([each for _, each in self.history])[::-1][::stride][: DEPTH + 2][::-1]
        steps = np.diff(means.reshape(len(means), -1), axis=0)
        norms = np.linalg.norm(steps, axis=1).clip(1e-300)
        ratios = (steps[1:] * steps[:-1]).sum(1) / norms[:-1] ** 2
        last_moves = np.diff(values[-3:], axis=0)
        is_straight = (last_moves[0] * last_moves[1]).sum() > 0.9 * np.linalg.norm(last_moves, axis=1).prod()
        # Sites that only follow their correlators drift in a way that says nothing about the slowest rate.
        is_own = np.abs(steps[-1]).max() > LEFT_OVER * stride * self.change
        is_steady = 0.5**stride < ratios[-1] < 1 and abs(ratios[-1] - ratios[-2]) < 0.2 * (1 - ratios[-1])
        if not (is_straight and is_own and is_steady):
            return None
        self.rate = min(self.rate, -math.log(ratios[-1]) / (stride * self.period))
        # Reduced rank extrapolation: the combination of the steps that is smallest.
        weights = np.linalg.lstsq((steps[:-1] - steps[-1]).T, -steps[-1], rcond=1e-3)[0]
        shift = np.tensordot(weights, means[1:-1] - means[-1], 1)
        if not self.tolerance / 2 < np.abs(shift).max() < 3 * np.abs(steps[-1]).max() / (1 - ratios[-1]):
            return None
        basis = hermitian_basis(math.isqrt(means.shape[-1]))
        lowest = [np.linalg.eigvalsh(np.tensordot(each, basis, 1)).min() for each in (means[-1], means[-1] + shift)]
        return shift * (1.0 if lowest[1] >= min(0.0, lowest[0]) else max(0.0, lowest[0]) / (lowest[0] - lowest[1]))

    def _extrapolated_state(self, solver: Evolution, values: np.ndarray) -> Any:
        """Return the sum of this state and two earlier ones that moves least, or None if the bonds cannot hold it."""
        state, share, periods = solver.new_state(), solver.group.share, list(self.earlier)[:-1]
        if not periods:
            return None
        motions = values[periods] - values[np.subtract(periods, 1)] - (last := values[-1] - values[-2])
        weights = share(np.linalg.lstsq(motions.T, -last, rcond=1e-3)[0])
        shift = weights @ (values[periods] - values[-1])
        size, is_calmer = np.abs(shift).max(), np.abs(last + weights @ motions).max() < LEFT_OVER * self.change
        if not share(is_calmer and size > self.tolerance / 2 and np.abs(weights).sum() < MOST_WEIGHT):
            return None
        self.rate = min(self.rate, self.change / size / self.period)
        state.extrapolate([self.earlier[each] for each in periods], weights)
        return state if share(np.abs(local_values(state) - values[-1] - shift).max() < LEFT_OVER * size) else None

    def _one_period(self, solver: Evolution, options: RunOptions) -> Generator[None, None, dict[str, Any]]:
        """Return the table over one period, and its mean by Gauss's rule between the rows, corners and gates."""
        model, start = solver.method.model, solver.time
        twin = solver.twin(solver.state, self.period)
        rows = np.linspace(start, twin.t_end, self.points + 1)
        breaks = [*model.corners, *(time for gate in model.gates for time in gate.instants(start, twin.t_end))]
        edges = np.union1d(np.linspace(start, twin.t_end, CURVE_POINTS + 1), np.clip(breaks, start, twin.t_end))
        edges = edges[np.append(np.diff(edges) > 1e-9 * self.period, True)]
        halves = np.diff(edges)[:, None] / 2
        nodes, weights = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel() / self.period
        times, table = np.union1d(rows, nodes), Table(model, options.observables, False)
        for time in times.tolist():
            yield from steps_to(twin, time)
            measured, profiles = measure(twin.state)
            table.add({"t": time, **measured}, profiles, twin.state)
        columns = {name: np.array([row[name] for row in table.rows]) for name in table.rows[0]}
        columns |= {"t": times - start, "profiles": np.array(table.profiles)}
        at_rows, at_nodes = np.searchsorted(times, rows), np.searchsorted(times, nodes)
        return {
            "curve": {name: torch.from_numpy(each[at_rows]) for name, each in columns.items()},
            "mean": {
                name: torch.tensor(np.tensordot(weights, each[at_nodes], 1))
                for name, each in columns.items()
                if name != "t"
            },
        }
