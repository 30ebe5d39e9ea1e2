"""Counting statistics: the leading eigenvalue of the generator in which each counted jump is weighted."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchmpo.driver import drive
from torchmpo.errors import InputError, array
from torchmpo.machine import clock
from torchmpo.machine.processes import independent
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.settling import settling_time
from torchmpo.model.terms import Term
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.runs.findings import Finding, Stop, note, unfinished, warn
from torchmpo.runs.result import Result, state_of
from torchmpo.runs.run import Run
from torchmpo.runs.timing import search_times
from torchmpo.runs.verdict import Verdict
from torchmpo.state.flows import trace_rate

LARGEST_EXPONENT = 30  # of a jump's weight e^{s w}
CANCELLED = 1e-2  # a sum that is smaller than this share of its terms is bounded as if it were that large
FIRST_STEP, MOST_HALVINGS = 0.5, 16  # of the differences in s w
REFUSED = ("observables", "keep_states", "steady", "period", "cycle_step", "relative_accuracy", "out", "resume")


@dataclass(frozen=True, eq=False)
class CountingStatistics:
    """The count K that builds up over a long time t has ⟨e^{sK}⟩ ≈ e^{t θ(s)}.

    `theta` has the shape of `s`, and `states` has the leading eigenvector at each, with the trace 1. `current` is
    θ′(0) = ⟨K⟩/t, and `noise` is θ″(0) = var K/t. On an infinite lattice all three are per site.
    """

    s: np.ndarray
    theta: Any
    current: float
    noise: float
    states: tuple[Any, ...]
    verdict: Verdict

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.theta, dtype=dtype)


@independent()
def counting_statistics(
    model: Lindbladian,
    s: Any = (),
    start: Any = "mixed",
    *,
    accuracy: float = DEFAULT_ACCURACY,
    t_end: float | None = None,
    progress: bool = True,
    **options: Any,
) -> CountingStatistics:
    """Return θ(s), the leading eigenvalue when each jump with `count` = w has its a ρ a† multiplied by e^{s w}.

    The `accuracy` is relative, for θ, the current and its noise. A `bond_dim` caps χ. The other keywords are those of
    `steady_state`, and the `time_limit` is for the whole call.

    >>> import torchmpo as tm
    >>> clicks = tm.Lindbladian(tm.Chain(1)).add_jump("x", 3.0, count=1)
    >>> found = counting_statistics(clicks, math.log(2), progress=False)
    >>> round(found.theta, 6), round(found.current, 6), round(found.noise, 2)
    (3.0, 3.0, 3.0)
    """
    values = array("s", s)
    if values.ndim > 1:
        raise InputError(f"s must be a number or a list of numbers, got the shape {values.shape}.")
    counter = _Counter(current_model(model), state_of(start), accuracy, t_end, progress, options)
    if np.abs(values).max(initial=0) * counter.largest > LARGEST_EXPONENT:
        raise InputError(f"s times a jump's count must lie within ±{LARGEST_EXPONENT}.")
    mean = counter.current()
    found = [counter.theta(each) for each in values.ravel().tolist()]
    theta = np.reshape([each for each, _ in found], values.shape)
    noise = counter.noise(mean)
    verdict = counter.verdict()
    warn(verdict.findings, stacklevel=3)
    states = tuple(each for _, each in found)
    return CountingStatistics(values, theta if theta.ndim else float(theta), mean, noise, states, verdict)


class _Counter:
    """Finds the limits of the tilted models. The trace of such a limit grows at the rate θ, which is a local mean."""

    def __init__(
        self, model: Lindbladian, start: Any, accuracy: float, t_end: float | None, progress: bool, keywords: dict
    ) -> None:
        for key in keywords.keys() & set(REFUSED):
            raise InputError(f"counting_statistics does not take {key}: drop it.")
        self._options = options = RunOptions.of(**keywords, accuracy=accuracy or DEFAULT_ACCURACY, steady=True)
        name, numerics = "splitting" if model.lattice.is_finite else "infinite", options.numerics
        if numerics.method not in ("auto", name) or not numerics.allows_splitting:
            raise InputError(f"On {model.lattice}, counting_statistics works by method = {name!r}. Drop any other.")
        if len(model.lattice.shape) == 3 and not model.lattice.is_finite:
            raise InputError("counting_statistics needs an MPO, and an infinite crystal has none.")
        self._options = replace(options, numerics=numerics.by(name))
        self._model, self._start, self._t_end = model.frozen_at(settling_time(model)), start, t_end
        self.largest = max((abs(term.count) for term in self._model.terms), default=0.0)
        if not self.largest:
            raise InputError("No jump is counted. Give one a weight, as in add_jump('-', 1.0, count=1).")
        self._accuracy, self._progress = options.accuracy or DEFAULT_ACCURACY, progress
        self._deadline = clock.deadline_after(options.time_limit)
        self._verdicts: list[Verdict] = []
        self._findings: list[Finding] = []

    def current(self) -> float:
        """Return θ′(0). This comes first, since its state sets the scales of the others."""

        def rates(state: Any) -> list[float]:
            return [self._rate(state, lambda w: w), CANCELLED * self._rate(state, abs)]

        result = self._limit(0.0, rates, self._start)
        self._steady = result and result.state
        return float(result["rates"][-1, 0]) if result else math.nan

    def theta(self, s: float, slope: float = 0.0) -> tuple[float, Any]:
        """Return θ(s) less `slope` times s, to the relative accuracy, and the state."""
        if not s or self._steady is None:
            return math.nan if s else 0.0, None if s else self._steady
        least = CANCELLED * self._rate(self._steady, lambda w: abs(math.expm1(s * w) - s * w * bool(slope)))

        def rates(state: Any) -> list[float]:
            return [self._rate(state, lambda w: math.expm1(s * w)) - slope * s, least]

        result = self._limit(s, rates, self._start)
        if result is not None and result.long_lived:  # the one that grows fastest wins in the end
            best = int(np.argmax([rates(each)[0] for each in result.long_lived]))
            self._verdicts.pop()
            result = self._limit(s, rates, result.long_lived[best]) if best else result
            if result is not None:
                self._verdicts[len(self._verdicts) - bool(best) :] = [self._without_rivals(result)]
        return (float(result["rates"][-1, 0]), result.state) if result else (math.nan, None)

    def noise(self, mean: float) -> float:
        """Return θ″(0) by Richardson's extrapolation of central differences. Near a transition in s those are short."""
        step, curvatures, halves = FIRST_STEP / self.largest, list[float](), list[float]()
        for _ in range(MOST_HALVINGS):
            curvatures.append(sum(self.theta(each, mean or 1e-300)[0] for each in (step, -step)) / step**2)
            if len(curvatures) > 1:
                change, size = curvatures[-1] - curvatures[-2], abs(curvatures[-1])
                halves.append(curvatures[-1] + change / 3)
                # The series in the step's square is about geometric.
                if not change**2 > self._accuracy * size**2 or size <= 1e-12 * abs(mean) * self.largest:
                    return halves[-1]
            if any(not each.trusted for each in self._verdicts):
                break
            step /= 2
        self._findings.append(note("The noise has not settled: θ(s) may have a kink at s = 0."))
        return (halves or curvatures)[-1]

    def verdict(self) -> Verdict:
        """Return the worst of the runs' figures, with all their findings."""
        worst = max(self._verdicts, key=lambda each: each.error_estimate, default=Verdict(math.inf, 0, 0, 0, ()))
        return worst.with_findings([*(own for each in self._verdicts for own in each.findings), *self._findings])

    def _without_rivals(self, result: Result) -> Verdict:
        """Long-lived states shift each other's θ by no more than their rates of escape."""
        is_clear = 1 / (result.lifetime or math.inf) <= self._accuracy * np.abs(result["rates"][-1]).max()
        return result.verdict.with_findings(
            each for each in result.verdict.findings if not (is_clear and each.kind == "metastable")
        )

    def _rate(self, state: Any, weight: Any) -> float:
        """Return Σ weight(w) ⟨a† a⟩ over the counted jumps."""
        counted = [each for each in self._model.terms if each.count]
        return sum(weight(each.count) * trace_rate(state, self._model, [replace(each, gain=2.0)]) for each in counted)

    def _limit(self, s: float, rates: Any, start: Any) -> Result | None:
        if time.monotonic() >= self._deadline:
            late = Stop(f"The time_limit of {self._options.time_limit:g} s has run out", "Raise it.")
            self._findings.append(unfinished(late, "some values are missing"))
            return None
        terms: list[Term] = [replace(each, gain=math.exp(s * each.count)) for each in self._model.terms]
        model, options = self._model.with_terms(terms), self._options
        options = replace(options, observables={"rates": rates}, relative_accuracy=self._accuracy)
        run = Run(model, start, search_times(model, options, self._t_end), options, deadline=self._deadline)
        result = drive(run, progress=self._progress)
        self._verdicts.append(result.verdict)
        return result if len(result.profiles) else None
