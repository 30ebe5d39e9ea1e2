"""What can be wrong with an answer. A finding has a kind and a figure, and becomes a sentence only when it is shown."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from torchmpo.errors import AccuracyWarning

WORDING = {
    "error": "Do not trust {subject}: its error may be about {figure:.1g}. {advice}",
    "accuracy": "The accuracy of {accuracy:g} was not reached: the error is about {figure:.1g}, and {cause}.",
    "unfinished": "The run stopped at t = {figure:.6g}, before its end: {cause}.",
    "positivity": "ρ is not positive: a few sites have the eigenvalue {figure:.1g}. {advice}",
    "trace": "The trace of ρ drifts, by {figure:.1g} per site. {advice}",
    "top_level": "The bosons fill their top level, with a population of {figure:.1g}. Raise local_dim.",
    "autocorrelation": "The chains hardly move (autocorrelation {figure:.2f}). Raise sweeps.",
    "unsteady": "No steady state by t = {time:g}: {cause}",
    "unstable": (
        "The steady state is unstable: a disturbance with {figure:.0f} times its period does not die out. "
        "Start from a pattern with that period to find the ordered state."
    ),
    "subharmonic": (
        "The response has {figure:.0f} times the drive's period, so there is no cycle of the period {period:g}. "
        "For this cycle, give period = {longer:g}."
    ),
    "note": "{text}",
}


@dataclass(frozen=True)
class Finding:
    """One reason not to trust an answer: its `kind`, the `figure` that shows it, and `details` for its wording.

    >>> finding = Finding("top_level", 0.02)
    >>> str(finding)
    'The bosons fill their top level, with a population of 0.02. Raise local_dim.'
    """

    kind: str
    figure: float
    details: dict[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return WORDING[self.kind].format(figure=self.figure, **self.details)


def note(text: str) -> Finding:
    """Return a finding that has no figure."""
    return Finding("note", 0.0, {"text": text})


def warn(findings: Iterable[Finding | str], stacklevel: int) -> None:
    """Raise an `AccuracyWarning` for each. `stacklevel` is as if the caller had warned."""
    for message in dict.fromkeys(map(str, findings)):
        warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)
