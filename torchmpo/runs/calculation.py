"""A search over any calculation that returns numbers and its own estimate of their error."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchmpo.methods.base import Bounds
from torchmpo.problem import Problem
from torchmpo.runs.convergence import Estimate, Resolution
from torchmpo.runs.findings import Finding, Stop, unfinished
from torchmpo.runs.job import Checkpoint, Search
from torchmpo.runs.verdict import WARN_ERROR
from torchmpo.saving import packed, saved, unpacked


@saved
class Outcome(NamedTuple):
    """Values, the `scale` that their accuracy refers to, and the `estimate` of their error relative to that.

    The scale is `faintness` of the norm of what was evolved. One that the clock has cut short `is_partial`. `stop`
    says that no finer resolution can be had.
    """

    values: np.ndarray
    scale: float
    estimate: Estimate
    findings: tuple[Finding, ...] = ()
    faintness: float = 1.0
    is_partial: bool = False
    stop: Stop | None = None


class Calculation(Search):
    """Calls `calculate` with a resolution and the best outcome so far: once, or until it has the `accuracy`."""

    def __init__(
        self,
        kind: str,
        problem: Problem,
        calculate: Callable[[Resolution | None, Outcome | None], Outcome],
        accuracy: float | None,
        bounds: Bounds,
        checkpoint: Checkpoint | None = None,
        deadline: float | None = None,
    ) -> None:
        self.kind, self._calculate = kind, calculate
        super().__init__(problem, checkpoint, deadline)
        self.best: Outcome | None = None
        self._saved = checkpoint["search"] if checkpoint else (None, None, None)
        study, resolution, best = unpacked(self._saved)
        if accuracy is not None:
            self.seek(accuracy, bounds, study)
            if study is not None:
                self.resolution, self.best = resolution, best
        self._before = self.best

    @property
    def finished(self) -> bool:
        return bool(self.stopped_by or (self.judged if self.study else self.best))

    @property
    def has_answer(self) -> bool:
        return self.best is not None

    def advance(self) -> None:
        started, before = time.monotonic(), self.best
        outcome = self._calculate(self.resolution, before)
        if outcome.is_partial:
            self.best, self.stopped_by = before or outcome, self.late
            return
        self.best = outcome
        if self.study is not None:
            if before is not None and before.values.shape == outcome.values.shape:
                self.study.values = before.values / outcome.scale
            if self.judge(outcome.values / outcome.scale, outcome.estimate, time.monotonic() - started, outcome.stop):
                self._before = outcome

    def result(self) -> np.ndarray | None:
        return None if self.best is None else self.best.values

    def findings(self, inherited: float = 0.0) -> list[Finding]:
        """Say what is wrong with the result. It has the error `inherited` from its start, which no run can see."""
        best, study = self.best, self.judged or self.study
        if best is None or best.is_partial:
            return [unfinished(self.late, f"{self.kind} did not finish a single calculation, and its error is unknown")]
        if study is not None:
            return [
                *best.findings,
                *([] if study.is_met else [study.finding(study.best_guess + inherited, self.stopped_by)]),
            ]
        projection, stepping = best.estimate[:2]
        advice = (
            f"Raise bond_dim (now {self.problem.options.bond_dim})."
            if projection > stepping
            else "Lower the tolerance."
        )
        doubt = Finding("error", projection + stepping, {"subject": "these values", "advice": advice})
        return [*best.findings, *[doubt] * bool(doubt.figure > WARN_ERROR)]

    def checkpoint(self, until: float | None = None) -> Checkpoint:
        return super().checkpoint() | {
            "search": packed((self.study, self.resolution, self._before)) if self.study else self._saved
        }

    def announcement(self) -> str | None:
        return self.news

    def summary(self) -> str | None:
        study = self.judged or self.study
        if study is None or not study.resolutions:
            return None
        size, runs = study.resolutions[-1].size, len(study.resolutions)
        return f"Chose {study.bounds.name} = {size}; error {study.best_guess:.1e}, from {runs} runs."
