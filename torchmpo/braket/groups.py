"""Groups of atoms that do not feel each other within an accuracy, and which of them are alike."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from torchmpo.braket.program import GROUND, Program
from torchmpo.driver import drive
from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseLinear
from torchmpo.options import RunOptions
from torchmpo.runs.resolving import settled_options
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run

WEAK_PHASE = 0.3  # of a pair over the whole program; a stronger coupling is never dropped
MOST_ROWS = 24


class Group(NamedTuple):
    """`copies` is (count, atoms). `result` is that of the noiseless `model`, if the split has had to compute it."""

    copies: np.ndarray
    model: Lindbladian
    result: Result | None = None


def solved(model: Lindbladian, times: Any, options: dict[str, Any]) -> Result:
    """Evolve from the ground state. The caller gives the warnings."""
    options, progress = {name: each for name, each in options.items() if name != "progress"}, options.get("progress")
    checked = RunOptions.of(**options, t_start=0.0)
    return drive(
        Run(model, GROUND, times, replace(checked, numerics=checked.numerics.whole())), progress=bool(progress)
    )


def split(program: Program, allowed: float, options: dict[str, Any]) -> tuple[list[Group], float]:
    """Return the smallest groups whose couplings move no occupation by more than `allowed`, and about that error."""
    distances = pdist(program.points)
    if not distances.all():
        raise InputError("Two atoms of the program lie at the same place.")
    phases, weak = squareform(program.duration * program.c6 / distances**6), WEAK_PHASE
    while True:
        labels = connected_components(phases > weak)[1]
        dropped = phases * (labels[:, None] != labels)
        groups, error = _alike(program, labels), max(dropped[labels == each].sum() for each in set(labels)) / 2
        if error > allowed:  # that is a strict bound, and seldom near the truth
            groups, error = _probed(program, groups, dropped, options)
        if error <= allowed:
            return groups, error
        weak = dropped.max() / 4


def _alike(program: Program, labels: np.ndarray) -> list[Group]:
    kinds: dict[bytes, list[np.ndarray]] = {}
    fields: list[Any] = [*program.drives, *program.detunings]
    for label in np.unique(labels):
        atoms = np.flatnonzero(labels == label)
        atoms = atoms[np.lexsort(np.round(program.points[atoms] - program.points[atoms[0]], 6).T)]
        traits = np.concatenate([pdist(program.points[atoms]), *(each[-1][atoms] for each in fields)])
        kinds.setdefault((np.round(traits, 6) + 0).tobytes(), []).append(atoms)
    return [Group(np.array(copies), program.model(copies[0])) for copies in kinds.values()]


def _probed(
    program: Program, groups: list[Group], dropped: np.ndarray, options: dict[str, Any]
) -> tuple[list[Group], float]:
    """Solve each kind alone, and again in the field of the others, where that is strongest.

    The field takes the root mean square of the others' occupations, so that their fluctuations count.
    A resonant exchange between two atoms escapes a field. It is of second order, and is added as such.
    """
    turned = sum(np.abs(each.amplitude.values).max() for each in program.drives) * program.duration
    times = np.linspace(0, program.duration, min(MOST_ROWS, 4 + math.ceil(turned)))
    groups = [each._replace(result=solved(each.model, times, options)) for each in groups]
    occupations, error = np.zeros((len(times), len(dropped))), 0.0
    for group in groups:
        occupations[:, group.copies] = _occupations(group.result)[:, None]
    for group in groups:
        atoms = group.copies[dropped[group.copies].sum(axis=(1, 2)).argmax()]
        fields = np.sqrt(occupations.clip(0)) @ dropped[:, atoms] / program.duration
        (waveforms, sizes, profiles), model = np.linalg.svd(fields, full_matrices=False), program.model(atoms)
        for waveform, profile in zip((waveforms * sizes).T[:2], profiles, strict=False):
            model.add_field("n", PiecewiseLinear(times.tolist(), waveform.tolist()), profile=profile)
        assert group.result is not None
        settled = settled_options(RunOptions.of(device=options.get("device", "auto"), t_start=0.0), group.result)
        shifted = _occupations(drive(Run(model, GROUND, times[-1:], settled), progress=False))[-1]
        error = max(error, np.abs(shifted - occupations[-1, atoms]).max())
    return groups, float(error + np.square(dropped).sum(1).max() / 16)


def _occupations(result: Any) -> np.ndarray:
    return (1 + result.profiles[..., 2]) / 2
