"""Repeat a calculation at rising bond dimension until it has an accuracy, and warn as a run does."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchmpo.errors import AccuracyWarning, InputError
from torchmpo.methods.exponential import step_options
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.options import RunOptions
from torchmpo.runs.convergence import ConvergenceStudy, Resolution
from torchmpo.runs.run import DEFAULT_ACCURACY, EXACT_BOND, FIRST_BOND
from torchmpo.runs.verdict import WARN_ERROR
from torchmpo.stepping.integrator import StepOptions


class Outcome(NamedTuple):
    """Values, the `scale` that their accuracy refers to, and the estimates of their errors on that scale."""

    values: np.ndarray
    scale: float
    projection: float
    stepping: float
    warnings: tuple[str, ...] = ()


def checked_options(name: str, model: Lindbladian, keywords: dict[str, Any]) -> RunOptions:
    """Return the options of a function that always works by splitting on the finite MPO."""
    current_model(model)
    for key in keywords.keys() & {"out", "resume", "observables", "keep_states", "steady", "steady_tolerance"}:
        raise InputError(f"{name} would ignore {key}: drop it.")
    options = RunOptions.of(**keywords)
    if not options.numerics.allows_splitting or options.unit_cell not in (None, model.lattice.sites):
        raise InputError(
            f"{name} works by splitting on the finite MPO. Drop unit_cell, Monte Carlo and Runge-Kutta's options."
        )
    return options


def refined(
    calculate: Callable[[StepOptions], Outcome],
    model: Lindbladian,
    options: RunOptions,
    progress: bool,
    inherited: tuple[str, ...] = (),
) -> np.ndarray:
    """Return the values at the given bond dimension, or else to the accuracy. `inherited` are the start's warnings."""
    sites, levels = model.lattice.sites, model.local_dim
    if options.accuracy is None and options.bond_dim is not None:
        outcome = calculate(step_options(options.numerics, options.bond_dim, levels))
        error = outcome.projection + outcome.stepping
        advice = (
            f"Raise bond_dim (now {options.bond_dim})"
            if outcome.projection > outcome.stepping
            else "Lower the tolerance"
        )
        messages = [f"Do not trust these values: their error may be about {error:.1g}. {advice}."] * (
            error > WARN_ERROR
        )
    else:
        ladder = ConvergenceStudy(
            options.accuracy or DEFAULT_ACCURACY, options.bond_dim, levels ** (2 * min(sites // 2, 10))
        )
        rung: Resolution | None = ladder.first(ladder.largest if ladder.largest <= EXACT_BOND else FIRST_BOND)
        while rung is not None:
            settings = step_options(options.numerics, rung.bond_dim, levels)
            outcome = calculate(replace(settings, tolerance=options.numerics.stepping.tolerance or rung.tolerance))
            ladder.add(rung, outcome.values / outcome.scale, outcome.projection + outcome.stepping, outcome.stepping)
            rung = ladder.following(outcome.projection > outcome.stepping)
        error = ladder.error if np.isfinite(ladder.error) else ladder.estimates[-1]
        messages = [] if ladder.is_met else [ladder.warning(error)]
        if progress:
            print(
                f"Chose bond_dim = {ladder.rungs[-1].bond_dim}; error {error:.1e}, from {len(ladder.rungs)} runs.",
                file=sys.stderr,
            )
    for message in (*inherited, *outcome.warnings, *messages):
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return outcome.values
