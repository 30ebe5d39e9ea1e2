"""Repeat a calculation at rising resolution until it has an accuracy, and warn as a run does."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import InputError
from torchmpo.machine.clock import OutOfTime, deadline, deadline_after
from torchmpo.methods.base import Problem
from torchmpo.methods.exponential import TIGHTEST, step_options
from torchmpo.methods.splitting import Splitting
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.runs.convergence import ConvergenceStudy, Estimate
from torchmpo.runs.findings import Finding, warn
from torchmpo.runs.verdict import WARN_ERROR
from torchmpo.stepping.integrator import StepOptions

IGNORED = {"out", "resume", "observables", "keep_states", "steady", "steady_tolerance", "width", "period", "cycle_step"}


class Outcome(NamedTuple):
    """Values, the `scale` that their accuracy refers to, and the estimates of their errors.

    The estimates are relative to the norm of what was evolved, and the scale is `faintness` of that.
    """

    values: np.ndarray
    scale: float
    projection: float
    stepping: float
    findings: tuple[Finding, ...] = ()
    faintness: float = 1.0


class Request(NamedTuple):
    """One call of a response function: its model and options, whether to show progress, and when time is up."""

    model: Lindbladian
    options: RunOptions
    progress: bool
    deadline: float

    @classmethod
    def of(cls, name: str, model: Lindbladian, progress: bool, keywords: dict[str, Any]) -> "Request":
        """Check the options of a function that works on the whole matrix of L, or by splitting on the finite MPO."""
        if not current_model(model).lattice.is_finite:
            raise InputError(
                f"{name} needs a finite lattice, and is not available on {model.lattice}. Use a Ring or a Torus."
            )
        for key in keywords.keys() & IGNORED:
            raise InputError(f"{name} would ignore {key}: drop it.")
        options = RunOptions.of(**keywords)
        numerics = options.numerics
        is_other = not numerics.allows_splitting or numerics.method not in ("auto", "splitting", "dense")
        if is_other or options.unit_cell not in (None, model.lattice.sites):
            raise InputError(
                f"{name} works by splitting on the finite MPO, or on the dense matrix of L. "
                "Drop unit_cell, any other method, and the options of Monte Carlo and Runge-Kutta."
            )
        return cls(model, options, progress, deadline_after(options.time_limit))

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
        left = None if math.isinf(self.deadline) else max(1e-3, (self.deadline - time.monotonic()) / 2)
        accuracy = accuracy and max(1e-10, accuracy * faintness)
        return replace(options, numerics=numerics, accuracy=accuracy, unit_cell=None, time_limit=left, **changes)

    def refined(
        self, calculate: Callable[[StepOptions], Outcome], inherited: Sequence[Finding] = (), faintness: float = 1.0
    ) -> np.ndarray:
        """Return the values at the given bond dimension, or else to the accuracy. `inherited` come from the start."""
        options = self.options
        if options.accuracy is None and options.bond_dim is not None:
            outcome, own = self._judged(calculate, options.bond_dim, None, faintness)
            error = own.projection + own.stepping
            advice = (
                f"Raise bond_dim (now {options.bond_dim})." if own.projection > own.stepping else "Lower the tolerance."
            )
            findings = [Finding("error", error, {"subject": "these values", "advice": advice})] * bool(
                error > WARN_ERROR
            )
        else:
            outcome, findings = self._converged(calculate, faintness)
        warn([*inherited, *outcome.findings, *findings], stacklevel=4)
        return outcome.values

    def _judged(
        self, calculate: Callable[[StepOptions], Outcome], bond_dim: int, tolerance: float | None, faintness: float
    ) -> tuple[Outcome, Estimate]:
        settings = step_options(self.options.numerics, bond_dim, self.model.local_dim)
        finer = max(TIGHTEST, faintness * (tolerance or settings.tolerance))
        settings = replace(settings, tolerance=self.options.numerics.stepping.tolerance or finer)
        outcome = calculate(settings)
        floor = settings.tolerance * (outcome.faintness < 1)  # below it, the sweeps drop what they see
        return outcome, Estimate(outcome.projection / outcome.faintness, (outcome.stepping + floor) / outcome.faintness)

    def _converged(
        self, calculate: Callable[[StepOptions], Outcome], faintness: float
    ) -> tuple[Outcome, list[Finding]]:
        """The first run always ends, so that there is an answer. Ctrl-C hands the best one on as its `result`."""
        options = self.options
        study = ConvergenceStudy(
            self.accuracy, options.bond_dim, Splitting.bounds(Problem(self.model, "mixed", options, 0))
        )
        resolution, best = study.first(hurried=options.time_limit is not None), None
        while True:
            started = time.monotonic()
            try:
                with deadline(math.inf if best is None else self.deadline):
                    outcome, own = self._judged(calculate, resolution.bond_dim, resolution.tolerance, faintness)
            except OutOfTime:
                study.stopped_by = f"the time_limit of {options.time_limit:g} s has passed. Raise it"
                break
            except KeyboardInterrupt as interrupt:
                interrupt.result = best and best.values  # type: ignore[attr-defined]
                raise
            if best is not None and best.values.shape == outcome.values.shape:
                study.values = best.values / outcome.scale
            study.add(resolution, outcome.values / outcome.scale, own)
            best, faintness = outcome, outcome.faintness
            if (following := study.following()) is None:
                break
            if self.progress:
                print(study.progress(time.monotonic() - started, following), file=sys.stderr)
            resolution = following
        if self.progress:
            runs = f"from {len(study.resolutions)} runs"
            print(
                f"Chose bond_dim = {study.resolutions[-1].bond_dim}; error {study.best_guess:.1e}, {runs}.",
                file=sys.stderr,
            )
        assert best is not None
        return best, [] if study.is_met else [study.finding(study.best_guess)]
