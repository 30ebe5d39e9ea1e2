"""What can be wrong with an answer. A finding has a kind and a figure, and becomes a sentence only when it is shown."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchmpo.errors import AccuracyWarning
from torchmpo.saving import saved

# What was found, and what to try unless the finding knows better. A cause stands before its possible effects.
WORDING = {
    "failed": ("{cause}", ""),
    "unfinished": ("{cause}, so {outcome}.", ""),
    "start": (
        "The start comes from a run that did not reach its accuracy, and brings an error of about {figure:.1g}.",
        "Finish that run first.",
    ),
    "return": (
        "Long strings return, which the weight has hidden from this run. Its error may be {figure:.1g}.",
        "Give accuracy in place of the method and its options, and do all legs of an echo in one call.",
    ),
    "top_level": ("The bosons fill their top level, with a population of {figure:.1g}.", "Raise local_dim."),
    "autocorrelation": ("The chains hardly move (autocorrelation {figure:.2f}).", "Raise sweeps."),
    "subharmonic": (
        "The response has {figure:.0f} times the drive's period, so there is no cycle of the period {period:g}.",
        "For this cycle, give period = {longer:g}.",
    ),
    "unstable": (
        "The steady state is unstable: a disturbance with {figure:.0f} times its period does not die out.",
        "Start from a pattern with that period to find the ordered state.",
    ),
    "metastable": (
        "Far-apart starts do not meet: this is one of {count} long-lived states, and need not be the steady one. They "
        "last for at least {figure:.1g}, or for ever if something is conserved.",
        "They are in result.long_lived.",
    ),
    "unsteady": ("No steady state by t = {time:g}: {cause}.", "Raise t_end."),
    "accuracy": ("{cause}, so the accuracy of {accuracy:g} {outcome}.", ""),
    "error": ("Do not trust {subject}: its error may be about {figure:.1g}.", ""),
    "positivity": ("ρ is not positive: a few sites have the eigenvalue {figure:.1g}.", ""),
    "trace": ("The trace of ρ drifts, by {figure:.1g} per site.", ""),
    "purity": (
        "The purity comes out as {figure:.3g}, so it is wrong, and so are other long strings.",
        "Short ones may hold. For all, give weight = 1.",
    ),
    "note": ("{text}", ""),
}


@saved
class Stop(NamedTuple):
    """Why work has ended early, and the one thing to try."""

    cause: str
    advice: str


@saved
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
        return f"{_statement(self)} {_advice(self)}".rstrip()


def note(text: str, advice: str = "") -> Finding:
    """Return a finding that has no figure."""
    return Finding("note", 0.0, {"text": text, "advice": advice})


def unfinished(stop: Stop, outcome: str, figure: float = 0.0) -> Finding:
    """Return the finding of work that was cut short, with this `outcome`."""
    return Finding("unfinished", figure, {"outcome": outcome, **stop._asdict()})


def missed(accuracy: float, error: float, stop: Stop, limit: str) -> Finding:
    """Return the finding of a search that ended early. An `error` within the accuracy has not been checked."""
    if not math.isfinite(error):
        outcome = "was not reached, and the error is unknown"
    elif error > accuracy:
        outcome = f"was not reached: the error is about {error:.2g}"
    else:
        outcome = "could not be confirmed by a finer run"
    return Finding(
        "accuracy", float(error), {"accuracy": accuracy, "outcome": outcome, "limit": limit, **stop._asdict()}
    )


def by_cause(findings: Iterable[Finding]) -> list[Finding]:
    """Return each finding once, causes first. Of several sizes of the error only the largest is kept."""
    found = list({_statement(each): each for each in findings}.values())
    sizes = [each for each in found if each.kind in ("accuracy", "error")]
    largest = max(sizes, key=lambda each: (each.figure, each.kind == "accuracy"), default=None)
    found = [each for each in found if each not in sizes or each is largest]
    return sorted(found, key=lambda each: list(WORDING).index(each.kind))


def sentences(findings: list[Finding]) -> list[str]:
    """Return one sentence for each finding. Only the first says what to try."""
    return [*map(str, findings[:1]), *map(_statement, findings[1:])]


def message(findings: Iterable[Finding]) -> str:
    """Return all that is wrong in one voice: the cause, its effects, and one thing to try."""
    found = by_cause(findings)
    return " ".join([*map(_statement, found), next(filter(None, map(_advice, found)), "")]).rstrip()


def warn(findings: Iterable[Finding], stacklevel: int) -> None:
    """Raise one `AccuracyWarning`, if there is any finding. `stacklevel` is as if the caller had warned."""
    if text := message(findings):
        warnings.warn(text, AccuracyWarning, stacklevel=stacklevel + 1)


def _statement(finding: Finding) -> str:
    return finding.details.get("text") or WORDING[finding.kind][0].format(figure=finding.figure, **finding.details)


def _advice(finding: Finding) -> str:
    details = finding.details
    return details["advice"] if "advice" in details else WORDING[finding.kind][1].format(**details)
