"""The limit cycle of a periodic drive: the fixed point of the map over one period."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import torch

from torchmpo.errors import integer
from torchmpo.methods.tdvp import TDVP
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.settling import decay_time, repeating_time
from torchmpo.options import RunOptions
from torchmpo.runs.findings import Finding
from torchmpo.runs.measurements import local_values, measure
from torchmpo.runs.steady.criterion import MOST_WANDERING, PATIENCE, WANDERING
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


class CycleSearch:
    """Compares the states at whole periods. Where they creep, each site leaps to where its past extrapolates.

    Such a leap leaves the connected correlators, so it suits any size and any method. Where the correlators creep,
    the whole state leaps, to a sum of earlier ones.
    The end is judged from plain evolution since the last leap, at the slowest rate that has been seen.
    """

    is_slow = False

    def __init__(self, optimizer: TDVP, options: RunOptions, may_open: bool) -> None:
        assert options.period is not None
        self._optimizer, self._options, self._period, model = optimizer, options, options.period, optimizer.model
        self._tolerance, self._decay = (
            tolerance_of(options, bool(optimizer.method.samples)),
            decay_time(model, self._period),
        )
        if options.accuracy and options.steady_tolerance is None:  # the steps of two periods differ by their own error
            self._tolerance = options.accuracy / 5
        self._begin = repeating_time(model, self._period, optimizer.time)
        self._points = integer(
            "period / save_every",
            math.ceil(self._period / (options.cycle_step or self._period / CURVE_POINTS) - 1e-9),
            1,
            10**5,
        )
        values = optimizer.method.timeline.fit(self._begin, self._begin + self._period, self._period).mean
        site_rate = optimizer.method.terms.relaxation_rate(values)
        self._rate = min(site_rate, 1 / self._decay) if model.gates and site_rate else site_rate or 0.5 / self._decay
        self._history: list[tuple[np.ndarray, np.ndarray]] = []  # local values and one-site states, since the last leap
        self._earlier: dict[int, dict[str, Any]] = {}  # the states after 2, 4, 8, … periods of that history
        self._change, self._leaps, self._multiple = math.inf, 0, 0
        self.converged = False
        self.cycle: dict[str, Any] | None = None

    @property
    def has_ended(self) -> bool:
        return self.converged or bool(self._multiple)

    @property
    def patience(self) -> float:
        return 10 * self._decay

    def findings(self, error: float) -> list[Finding]:
        if self._multiple:
            return [
                Finding(
                    "subharmonic", self._multiple, {"period": self._period, "longer": self._multiple * self._period}
                )
            ]
        cause = f"the observables still change by {self._change:.1g} from period to period. Raise t_end."
        return (
            []
            if self.converged
            else [Finding("unsteady", self._change, {"time": self._optimizer.time, "cause": cause})]
        )

    def assess(self, table: Table, error: float) -> Task:
        """Judge the periods so far."""
        optimizer, state = self._optimizer, self._optimizer.mpo
        if optimizer.time < self._begin - 1e-9 * self._period:
            return None
        self._history.append((local_values(state), state.one_site_states()))
        periods = len(self._history) - 1
        if is_doubled := periods > 1 and periods.bit_count() == 1:
            self._earlier = {k: each for k, each in self._earlier.items() if periods <= 4 * k < 4 * periods}
            self._earlier[periods] = state.record()
        if periods < FEWEST_PERIODS:
            return None
        values, tolerance = np.array([each for each, _ in self._history]), self._tolerance
        covered = error if self._options.steady_tolerance is None else 0.0  # by the verdict
        if optimizer.time > self._begin + PATIENCE / self._rate:
            tolerance = max(tolerance, min(WANDERING * covered, MOST_WANDERING))
        wandering = max(tolerance, min(covered, MOST_WANDERING))
        self._change = float(np.abs(values[-1] - values[-2]).max())
        multiples = [
            each for each in range(1, LONGEST_RESPONSE + 1) if self._remaining(values, each, wandering) <= tolerance
        ]
        response = optimizer.group.share(multiples[0] if multiples else 0)
        if response == 1:
            self.cycle = yield from self._one_period()
            self.converged = True
        elif response and optimizer.group.share(self._persists(values, response, tolerance)):
            self._multiple = response
        elif optimizer.time < optimizer.t_end and (
            self._site_leap(values) or (is_doubled and periods > FEWEST_PERIODS and self._whole_leap(values))
        ):
            self._history, self._earlier, self._leaps = [], {}, self._leaps + 1
        return None

    def settings(self) -> dict[str, Any]:
        method = {"steady_method": "extrapolated periods" if self._leaps else "evolution", "slowest_rate": self._rate}
        response = self._period * (self._multiple or 1) if self.has_ended else None
        return {"steady_tolerance": self._tolerance, "period": self._period, "response_period": response} | method

    def state_dict(self) -> dict[str, Any]:
        history = [[torch.from_numpy(part) for part in each] for each in self._history[:-1]]
        return {"rate": self._rate, "leaps": self._leaps, "history": history, "time": self._optimizer.time}

    def load_state_dict(self, state: dict[str, Any], converged: bool) -> None:
        self._rate, self._leaps = state["rate"], state["leaps"]
        is_whole = abs(math.remainder(state["time"], self._period)) <= 1e-9 * self._period
        self._history = [(a.numpy(), b.numpy()) for a, b in state["history"]] if is_whole else []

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
        exponent = min(math.log(2), self._rate * count * multiple * self._period)
        jitter = np.abs(np.diff(rows[: count + 1], 2, axis=0)).max()
        is_jitter = exponent == math.log(2) and earlier < 2 * swing and swing < min(wandering, 3 * jitter)
        if is_jitter and len(rows) >= 3 * count:
            swing, earlier = np.abs(np.diff(rows[: 3 * count].reshape(3, count, -1).mean(1), axis=0)).max(axis=1)
        if swing > max(self._tolerance / 30, is_jitter * jitter / math.sqrt(count)):  # it may show a slower rate
            exponent = min(exponent, math.log(max(1.001, earlier / swing)))
        return float(swing / math.expm1(exponent))

    def _persists(self, values: np.ndarray, multiple: int, tolerance: float) -> bool:
        """Say whether the swing within a longer period is large, and shows no sign of fading."""
        swing, earlier = (
            np.ptp(part, axis=0).max() for part in (values[-multiple:], values[len(values) // 2 :][:multiple])
        )
        return bool(swing > 30 * tolerance and abs(earlier - swing) <= tolerance)

    def _site_leap(self, values: np.ndarray) -> bool:
        """Move each site to its extrapolated limit, if there is one. Says whether."""
        if (shift := self._optimizer.group.share(self._site_shift(values))) is None:
            return False
        channels = np.tile(np.eye(shift.shape[1]), (len(shift), 1, 1))
        channels[:, :, 0] += shift
        self._optimizer.mpo.map_sites(channels)
        return True

    def _site_shift(self, values: np.ndarray) -> np.ndarray | None:
        """Return the way from each site's state to its extrapolated limit, if the drift is slow and steady."""
        stride = max(1, (len(values) - 1) // (DEPTH + 2))
        if len(values) <= (DEPTH + 2) * stride:
            return None
        means = np.array([each for _, each in self._history])[::-1][::stride][: DEPTH + 2][::-1]
        steps = np.diff(means.reshape(len(means), -1), axis=0)
        norms = np.linalg.norm(steps, axis=1).clip(1e-300)
        ratios = (steps[1:] * steps[:-1]).sum(1) / norms[:-1] ** 2
        last_moves = np.diff(values[-3:], axis=0)
        is_straight = (last_moves[0] * last_moves[1]).sum() > 0.9 * np.linalg.norm(last_moves, axis=1).prod()
        # Sites that only follow their correlators drift in a way that says nothing about the slowest rate.
        is_own = np.abs(steps[-1]).max() > LEFT_OVER * stride * self._change
        is_steady = 0.5**stride < ratios[-1] < 1 and abs(ratios[-1] - ratios[-2]) < 0.2 * (1 - ratios[-1])
        if not (is_straight and is_own and is_steady):
            return None
        self._rate = min(self._rate, -math.log(ratios[-1]) / (stride * self._period))
        # Reduced rank extrapolation: the combination of the steps that is smallest.
        weights = np.linalg.lstsq((steps[:-1] - steps[-1]).T, -steps[-1], rcond=1e-3)[0]
        shift = np.tensordot(weights, means[1:-1] - means[-1], 1)
        if not self._tolerance / 2 < np.abs(shift).max() < 3 * np.abs(steps[-1]).max() / (1 - ratios[-1]):
            return None
        basis = hermitian_basis(self._optimizer.model.local_dim)
        lowest = [np.linalg.eigvalsh(np.tensordot(each, basis, 1)).min() for each in (means[-1], means[-1] + shift)]
        return shift * (1.0 if lowest[1] >= min(0.0, lowest[0]) else max(0.0, lowest[0]) / (lowest[0] - lowest[1]))

    def _whole_leap(self, values: np.ndarray) -> bool:
        """Go to the sum of this state and two earlier ones that moves least, if the bonds can hold it. Says whether."""
        state, share = self._optimizer.mpo, self._optimizer.group.share
        *periods, now = self._earlier
        if not periods:
            return False
        motions = values[periods] - values[np.subtract(periods, 1)] - (last := values[-1] - values[-2])
        weights = share(np.linalg.lstsq(motions.T, -last, rcond=1e-3)[0])
        shift = weights @ (values[periods] - values[-1])
        size, is_calmer = np.abs(shift).max(), np.abs(last + weights @ motions).max() < LEFT_OVER * self._change
        if not share(is_calmer and size > self._tolerance / 2 and np.abs(weights).sum() < MOST_WEIGHT):
            return False
        self._rate = min(self._rate, self._change / size / self._period)
        state.extrapolate([self._earlier[each] for each in periods], weights)
        if share(np.abs(local_values(state) - values[-1] - shift).max() < LEFT_OVER * size):
            return True
        state.load(self._earlier[now])
        return False

    def _one_period(self) -> Generator[None, None, dict[str, Any]]:
        """Return the table over one period, and its mean by Gauss's rule between the rows, corners and gates."""
        model, start = self._optimizer.model, self._optimizer.time
        twin = self._optimizer.twin(self._optimizer.mpo.copy(), self._period)
        rows = np.linspace(start, twin.t_end, self._points + 1)
        breaks = [*model.corners, *(time for gate in model.gates for time in gate.instants(start, twin.t_end))]
        edges = np.union1d(np.linspace(start, twin.t_end, CURVE_POINTS + 1), np.clip(breaks, start, twin.t_end))
        edges = edges[np.append(np.diff(edges) > 1e-9 * self._period, True)]
        halves = np.diff(edges)[:, None] / 2
        nodes, weights = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel() / self._period
        times, table = np.union1d(rows, nodes), Table(model, self._options.observables, False)
        for time in times.tolist():
            yield from steps_to(twin, time)
            measured, profiles = measure(twin.mpo)
            table.add({"t": time, **measured}, profiles, twin.mpo)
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
