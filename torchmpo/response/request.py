"""One call of a response function: its options, its folder, the runs that prepare its states, and its search."""

import contextlib
import hashlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchmpo.driver import Place, drive, planned_in
from torchmpo.errors import EvolutionError, InputError, OutOfTime, flag
from torchmpo.files.folder import Folder
from torchmpo.files.run_folder import RunFolder
from torchmpo.machine import clock
from torchmpo.methods.base import TIGHTEST, step_options
from torchmpo.methods.splitting import Splitting
from torchmpo.model.fingerprint import digest
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.problem import Digest, Problem
from torchmpo.runs import strings, twin
from torchmpo.runs.calculation import Calculation, Outcome
from torchmpo.runs.convergence import Estimate, Resolution
from torchmpo.runs.findings import Finding, warn
from torchmpo.runs.job import GRACE, Checkpoint
from torchmpo.runs.result import Result, state_of
from torchmpo.runs.run import Run
from torchmpo.runs.verdict import WARN_ERROR
from torchmpo.state.products import Operator
from torchmpo.stepping.stepper import StepOptions

IGNORED = {"observables", "keep_states", "steady", "steady_tolerance", "width", "period", "cycle_step"}
IGNORED.add("relative_accuracy")


class PartFolder(RunFolder):
    """The folder of a run that only prepares a state."""

    has_board = False


class Request(NamedTuple):
    """The function's `name`, its model and options, and when time is up. Once it is `opened`, it has a `problem`."""

    name: str
    model: Lindbladian
    options: RunOptions
    progress: bool
    deadline: float
    out: str | Path | None = None
    resume: bool = False
    problem: Any = None
    place: Place | None = None

    @classmethod
    def of(
        cls, name: str, model: Lindbladian, progress: bool, keywords: dict[str, Any], by_cumulants: bool = False
    ) -> "Request":
        """Check the options of a function that works on the whole matrix of L, by splitting, or `by_cumulants`."""
        if not (current_model(model).lattice.is_finite or by_cumulants):
            raise InputError(
                f"{name} needs a finite lattice, and is not available on {model.lattice}. Use a Ring or a Torus."
            )
        for key in keywords.keys() & IGNORED:
            raise InputError(f"{name} would ignore {key}: drop it.")
        out, resume = keywords.pop("out", None), flag("resume", keywords.pop("resume", False))
        options = RunOptions.of(**keywords)
        numerics = options.numerics
        is_other = not numerics.allows_splitting or numerics.method not in ("auto", "splitting", "dense")
        if by_cumulants:
            if numerics.method != "cumulants" and (numerics.method != "auto" or numerics.names_an_mpo):
                raise InputError(f"On {model.lattice}, {name} works by cumulants. Drop the options of other methods.")
        elif is_other or options.unit_cell not in (None, model.lattice.sites):
            raise InputError(
                f"{name} works by splitting on the finite MPO, or on the dense matrix of L. "
                "Drop unit_cell, any other method, and the options of Monte Carlo and Runge-Kutta."
            )
        return cls(name, model, options, progress, clock.deadline_after(options.time_limit), out, resume)

    def measuring(self, operators: Sequence[Operator]) -> "Request":
        """Let the weight of all runs follow the longest of these operators."""
        longest = max(operators, key=lambda each: each.width)
        named = {"longest string": longest} if longest.width > strings.SHORT_STRING else None
        return self._replace(options=replace(self.options, observables=named))

    def start_time(self, start: Any) -> float:
        """Return the time of the start."""
        return Problem.of(self.model, start, None, self.options).t_start

    @property
    def accuracy(self) -> float:
        """The accuracy that was asked for, or the error from which a run at a given bond dimension warns."""
        return self.options.accuracy or (WARN_ERROR if self.options.bond_dim else DEFAULT_ACCURACY)

    def is_dense(self, largest: int, is_possible: bool = True) -> bool:
        """Say whether to use the matrix of L, which may have so many rows."""
        numerics = self.options.numerics
        fits = is_possible and self.model.local_dim ** (2 * min(self.model.lattice.sites, 20)) <= largest
        if numerics.method == "dense" and not fits:
            raise InputError(f"method = 'dense' needs a constant model here, and no more than {largest} entries in ρ.")
        return fits and numerics.method != "splitting" and numerics.stepping.integrator is None

    def run_options(self, faintness: float = 1.0, **changes: Any) -> RunOptions:
        """Return the options of a run that prepares a state, finer where the answer is faint."""
        options = self.options
        numerics = options.numerics.by("splitting")
        accuracy = options.accuracy or (None if options.bond_dim else DEFAULT_ACCURACY)
        if accuracy is None and faintness < 1:
            tolerance = faintness * step_options(numerics, 1, self.model.local_dim).tolerance
            numerics = replace(numerics, stepping=Splitting.tuned(numerics.stepping, tolerance))
        accuracy = accuracy and max(1e-10, accuracy * faintness)
        return replace(options, numerics=numerics, accuracy=accuracy, unit_cell=None, **changes)

    @contextlib.contextmanager
    def opened(self, start: Any, until: float, asked: Digest) -> Iterator["Request"]:
        """Claim the folder and start the clock. The model matters `until` then, and `asked` has the other arguments."""
        is_result = isinstance(start, Result)
        options = replace(self.options, t_start=start.time if is_result else self.options.t_start)
        until = max([until, options.t_start or 0.0, *self.model.corners])
        asked = asked | {"the kind of start": "steady" if start is None else "result" if is_result else "state"}
        problem = Problem.of(self.model, state_of(start), [until], options, asked=asked)

        def idle(checkpoint: Checkpoint | None) -> Calculation:
            return self._replace(problem=problem)._calculation(lambda *_: NotImplemented, None, checkpoint)

        with planned_in(self.out, self.resume, Folder, idle) as (job, place), clock.deadline(self.deadline + GRACE):
            if place is not None:  # so that a kill while the states are prepared leaves a folder that resumes
                Folder(place.path, job, place.earlier, None)
            try:
                yield self._replace(problem=problem, place=place)
            except OutOfTime:
                raise EvolutionError(f"{job.late.cause} before the states were ready. {job.late.advice}") from None

    def run(self, start: Any, times: Sequence[float], options: RunOptions) -> Result:
        """Prepare states, in half of the time that is left. In a folder, each such run has its own."""
        deadline, out = time.monotonic() + clock.time_left() / 2, None
        if self.place is not None:
            sites = Problem.of(self.model, start, times, options).digest(times[0])["the start"]
            name = f"{replace(options, time_limit=None, device='auto')} {digest(times, sites.numpy().round(9))}"
            out = self.place.path / f"states-{hashlib.sha256(name.encode()).hexdigest()[:12]}"

        def plan(checkpoint: Checkpoint | None) -> Run:
            return Run(self.model, start, times, options, checkpoint, deadline)

        with planned_in(out, out is not None, PartFolder, plan) as (run, place):
            return drive(run, progress=self.progress, place=place)

    def solved(self, calculate: Callable[[], Outcome], shape: tuple[int, ...]) -> tuple[np.ndarray, list[Finding]]:
        """Return values that need no search, with their findings. What the time limit leaves out is NaN."""
        return self._driven(lambda *_: calculate(), None, shape, 0.0)

    def refined(
        self,
        calculate: Callable[[StepOptions], Outcome],
        shape: tuple[int, ...],
        inherited: Sequence[Finding] = (),
        faintness: float = 1.0,
    ) -> np.ndarray:
        """Return the values at the given bond dimension, or else to the accuracy, and warn as a run does.

        The findings `inherited` come from the start. Ctrl-C hands the best values on as its `result`.
        """
        options, given = self.options, self.options.numerics.stepping.tolerance
        if options.numerics.stepping.weight is None:
            returning = None if self.problem.start is None else twin.weight_beforehand(self.problem)
            options = strings.with_weight(options, returning or strings.weight_for(self.problem))

        def judged(resolution: Resolution | None, before: Outcome | None) -> Outcome:
            size = resolution.size if resolution else options.bond_dim or 1
            settings, share = (
                step_options(options.numerics, size, self.model.local_dim),
                before.faintness if before else faintness,
            )
            finer = max(TIGHTEST, share * (resolution.tolerance if resolution else settings.tolerance))
            outcome = calculate(settings := replace(settings, tolerance=given or finer))
            floor = settings.tolerance * (outcome.faintness < 1)  # below it, the sweeps drop what they see
            projection, stepping = outcome.estimate[:2]
            return outcome._replace(
                estimate=Estimate(projection / outcome.faintness, (stepping + floor) / outcome.faintness)
            )

        accuracy = None if options.accuracy is None and options.bond_dim is not None else self.accuracy
        unsettled = sum(each.figure for each in inherited if each.kind == "unsteady")
        values, findings = self._driven(judged, accuracy, shape, unsettled)
        warn([*inherited, *findings], stacklevel=4)
        return values

    def _driven(
        self, calculate: Callable[..., Outcome], accuracy: float | None, shape: tuple[int, ...], inherited: float
    ) -> tuple[np.ndarray, list[Finding]]:
        job = self._calculation(calculate, accuracy, self.place and self.place.earlier)
        values = drive(job, progress=self.progress, place=self.place)
        return np.full(shape, math.nan) if values is None else values, job.findings(inherited)

    def _calculation(
        self, calculate: Callable[..., Outcome], accuracy: float | None, checkpoint: Checkpoint | None
    ) -> Calculation:
        bounds = Splitting.bounds(replace(self.problem, start="mixed"))
        return Calculation(self.name, self.problem, calculate, accuracy, bounds, checkpoint, self.deadline)
