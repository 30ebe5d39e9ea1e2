"""What the driver asks of any piece of work, and the one search for an accuracy."""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import InputError, OutOfTime, TooLarge
from torchmpo.machine.clock import check_stop, deadline_after, poll_stop
from torchmpo.machine.processes import current_group
from torchmpo.methods.base import Bounds
from torchmpo.problem import Problem, require_same
from torchmpo.runs.convergence import ConvergenceStudy, Estimate, Resolution
from torchmpo.runs.findings import Stop
from torchmpo.runs.series import SeriesStudy

GRACE = 1.0  # seconds beyond the time limit, for work that has nothing to show yet
Checkpoint = dict[str, Any]


class Position(NamedTuple):
    """How far a job is, for the progress bar."""

    start: float
    end: float
    now: float
    remark: str | None = None
    label: str = "t"


class Job(ABC):
    """Solves a `problem` in pieces. A piece that is cut short leaves the job as it was, so that it can be saved.

    `kind` names the entry point in a checkpoint. `restarts` counts how often the work began again with other
    settings. `stopped_by` says why it has ended early. The ranks of `group` go through the pieces together.
    """

    kind: str
    grace = GRACE
    is_shown = False  # whether the driver shows its progress

    def __init__(self, problem: Problem, checkpoint: Checkpoint | None, deadline: float | None = None) -> None:
        """A `deadline` takes the place of the problem's time limit, for a job that is part of another."""
        self.problem, self.group, self.restarts = problem, current_group(), 0
        self.deadline = deadline_after(problem.options.time_limit) if deadline is None else deadline
        self.stopped_by: Stop | None = None
        self._saved_digest = checkpoint["problem"] if checkpoint else {}
        if checkpoint is not None:
            require_kind(checkpoint, self.kind)
            require_same(checkpoint["problem"], problem.digest(checkpoint["until"]))

    @property
    @abstractmethod
    def finished(self) -> bool: ...

    @property
    def has_answer(self) -> bool:
        """Whether `result` would be of any use."""
        return True

    @property
    def late(self) -> Stop:
        return Stop(f"The time_limit of {self.problem.options.time_limit or 0:g} s has run out", "Raise it.")

    @abstractmethod
    def advance(self) -> None:
        """Do one piece of work."""

    def poll(self) -> None:
        """Between two pieces, raise on all ranks if one of them should stop."""
        poll_stop(self.group)

    def run_out_of_time(self) -> None:
        """End where the work is."""
        self.stopped_by = self.late

    def close(self) -> None:  # noqa: B027
        """Stop whatever works for the job on other cores."""

    @abstractmethod
    def result(self) -> Any:
        """Return the best answer so far."""

    def checkpoint(self, until: float | None = None) -> Checkpoint:
        """Return what a resume needs. The problem's functions of time are compared `until` then, or to the end."""
        until = self.problem.times[-1] if until is None else until
        return {"kind": self.kind, "until": until, "problem": self._saved_digest | self.problem.digest(until)}

    def announcement(self) -> str | None:
        """Say what will run since the last restart."""
        return None

    def position(self) -> Position | None:
        return None

    def summary(self) -> str | None:
        """Say what the result comes from."""
        return None


def require_kind(checkpoint: Checkpoint, kind: str) -> None:
    """Refuse the checkpoint of another entry point."""
    if checkpoint["kind"] != kind:
        raise InputError(
            f"Cannot resume with {kind}: the folder holds a run of {checkpoint['kind']}. Go on with that, or choose "
            "another folder."
        )


class Search(Job):
    """Repeats a calculation at the `resolution` that its `study` asks for. Without a study it is done once.

    `judged` is the study with the last calculation taken in, once no other follows. `news` says what the one before
    the present has shown.
    """

    study: ConvergenceStudy | None = None
    judged: ConvergenceStudy | None = None
    resolution: Resolution | None = None
    news: str | None = None

    def seek(self, accuracy: float, bounds: Bounds, saved: ConvergenceStudy | None = None) -> Resolution:
        """Begin a study, or take a saved one over. The user's own value of the size is its cap."""
        options = self.problem.options
        study = (SeriesStudy if bounds.is_series else ConvergenceStudy)(
            accuracy, getattr(options, bounds.name, None), bounds
        )
        self.study = study if saved is None else study.resumed(saved)
        self.resolution = study.first(hurried=options.time_limit is not None)
        return self.resolution

    def begin(self, resolution: Resolution, study: ConvergenceStudy) -> None:
        """Set the next calculation up. If that raises, the present one stays."""

    def judge(self, values: np.ndarray | None, estimate: Estimate, seconds: float, stop: Stop | None = None) -> bool:
        """Take in a calculation, or None if it failed, and begin the next if one is needed. Says whether it did."""
        assert self.study is not None and self.resolution is not None
        study = copy.deepcopy(self.study)
        study.add(self.resolution, values, estimate)
        study.stopped_by = study.stopped_by or stop
        following, study = self.group.share((study.following(), study))
        self.judged = study
        if following is None:
            return False
        self.news = study.progress(seconds, following)
        try:
            check_stop()
            self.begin(following, study)
        except TooLarge:
            study.stopped_by = study.too_large(following)
        except OutOfTime:
            study.stopped_by = self.stopped_by = self.late
        else:
            self.study, self.judged, self.resolution, self.restarts = study, None, following, self.restarts + 1
        return self.judged is None
