"""Whether a run's curve can be trusted."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from torchmpo.runs.findings import Finding, by_cause, note, sentences
from torchmpo.stepping.solver import StepReport
from torchmpo.stepping.stepper import StepErrors

WARN_ERROR = 1e-2
WARN_EIGENVALUE = -5e-3
WARN_DRIFT = 1e-2
WARN_TOP_LEVEL = 1e-3
WARN_AUTOCORRELATION = 0.9
SHARE_AT_FAULT = 0.2  # of the error, from which on a setting is named


@dataclass(frozen=True)
class Verdict:
    """The figures by which a run is judged, and what they mean in plain words.

    `error_estimate` is a guide to the largest error of the magnetisations and correlators, not a bound.
    `accumulated_residual` is ∫‖Lρ − ρ̇‖ dt; `trace_drift` is log(tr ρ)/N had it never been renormalised;
    `min_eigenvalue` is the lowest one of any small reduced density matrix that was checked. `findings` are the
    `warnings` by kind and figure. The cause comes first, and only that warning says what to try. For trajectories
    `error_estimate` is the bias alone, beside the largest `standard_error`.

    >>> Verdict(1e-4, 0.0, 0.0, 0.0, ()).trusted
    True
    """

    error_estimate: float
    accumulated_residual: float
    trace_drift: float
    min_eigenvalue: float
    warnings: tuple[str, ...]
    findings: tuple[Finding, ...] = ()
    standard_error: float = 0.0

    def with_findings(self, findings: Iterable[Finding]) -> Self:
        """Return the verdict with these findings in place of its own."""
        found = by_cause(findings)
        return replace(self, warnings=tuple(sentences(found)), findings=tuple(found))

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Undo `record`. Before format 3 a finding was its sentence alone."""
        findings = (
            [Finding(**each) for each in record["findings"]] if "findings" in record else map(note, record["warnings"])
        )
        return cls(**record).with_findings(findings)

    @property
    def trusted(self) -> bool:
        """True if there is nothing to warn about."""
        return not self.warnings

    def __str__(self) -> str:
        figures = (
            f"estimated error {self.error_estimate:.1e}, accumulated residual {self.accumulated_residual:.1e}, "
            f"trace drift {self.trace_drift:.1e}, lowest local eigenvalue {self.min_eigenvalue:.1e}"
        )
        if self.standard_error:
            figures = f"bias {self.error_estimate:.1e}, largest standard error {self.standard_error:.1e}"
        return f"{'No sign of trouble' if self.trusted else 'Not to be trusted'}: {figures}."


@dataclass
class Monitor:
    """Adds up what each step got wrong. Dissipation erases old errors, so the sums leak at its slowest rate."""

    projection: float = 0.0
    noise_squared: float = 0.0
    stepping: float = 0.0
    accumulated_residual: float = 0.0
    trace_drift: float = 0.0
    local_drift: float = 0.0
    min_eigenvalue: float = 1.0
    autocorrelation: float = 0.0
    worst: tuple[float, float, float] = (0.0, 0.0, 0.0)
    worst_drift: float = 0.0
    doubted_from: float | None = None
    top_level: float = 0.0
    unseen: float = 0.0
    order: float = 0.0  # the largest correlation across the lattice so far
    shifted: float = 0.0  # how far the lost trace can have moved a mean; two runs may lose the same
    excess_purity: float = 0.0  # its logarithm
    peaks: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @classmethod
    def after(cls, verdict: Verdict | None, error: float, time: float) -> Self:
        """Return the monitor of a run whose start has this error, and comes from a run with this verdict if any."""
        doubted = time if error > WARN_ERROR else None
        sums: dict[str, Any] = {name: getattr(verdict, name, 0.0) for name in ("accumulated_residual", "trace_drift")}
        return cls(projection=float(error), worst=(float(error), 0.0, 0.0), doubted_from=doubted, **sums)

    @property
    def parts(self) -> tuple[float, float, float]:
        """The present error from the bond dimension, from sampling and from the step size."""
        return self.projection, math.sqrt(self.noise_squared), self.stepping

    def add(self, report: StepReport, errors: StepErrors) -> None:
        """Count one step."""
        kept = math.exp(-errors.relaxation_rate * report.step_size)
        self.projection = kept * self.projection + errors.projection
        self.noise_squared = kept**2 * self.noise_squared + errors.noise**2
        self.stepping = kept * self.stepping + errors.stepping
        self.accumulated_residual += report.residual * report.step_size
        self.trace_drift += report.trace_drift
        self.local_drift = kept * self.local_drift + report.trace_drift
        self.worst_drift = max(self.worst_drift, abs(self.local_drift))
        self.autocorrelation += 0.1 * (report.estimator.get("autocorrelation", 0.0) - self.autocorrelation)
        self.note_peaks(report.time)

    def count_at_least(self, stepping: float, time: float) -> None:
        """Count an error of the steps' thresholds, which their own estimate cannot see."""
        self.stepping = max(self.stepping, stepping)
        self.note_peaks(time)

    def note_peaks(self, time: float) -> None:
        """Keep the largest errors so far, and the time from which they are too large."""
        self.peaks = max(self.peaks[0], self.projection), 0.0, max(self.peaks[2], self.stepping)
        if not sum(self.parts) <= sum(self.worst):
            self.worst = self.parts
        if self.doubted_from is None and not sum(self.parts) <= WARN_ERROR:
            self.doubted_from = time

    def verdict(
        self, remedy: str, samples: int, parameters: int, final_only: bool = False, measured: float | None = None
    ) -> Verdict:
        """Judge the curve, or only its end. `samples` is 0 for contraction. A `measured` error stands as is."""
        projection, noise, stepping = self.parts if final_only else self.worst
        estimate = projection + noise + stepping + self.unseen if measured is None else measured
        if samples and (samples < 2 * parameters or noise > max(projection, stepping)):
            advice = f"Raise samples (now {samples}, for {parameters} free parameters)."
        elif self.unseen > max(projection, stepping):
            advice = "Raise the width of a plane, or drop method for a ring."
        elif stepping > projection:
            advice = "Lower the tolerance or the step."
        else:
            advice = remedy
        if samples and advice == remedy:  # noise and long steps spoil the state, and so raise the residual too
            others = {"Raise samples too.": noise, "Lower the tolerance or the step too.": stepping}
            advice = " ".join([advice, *(text for text, size in others.items() if size > SHARE_AT_FAULT * estimate)])
        since = "" if self.doubted_from is None else f" from t = {self.doubted_from:.3g} on"
        details = {"advice": advice, "subject": "the final state" if final_only else f"the curve{since}"}
        drift = abs(self.local_drift) if final_only else self.worst_drift
        checks = [
            ("error", estimate, not estimate <= WARN_ERROR, details),
            ("positivity", self.min_eigenvalue, self.min_eigenvalue < WARN_EIGENVALUE, details),
            ("trace", drift, drift > WARN_DRIFT, details),
            ("purity", math.exp(min(700, self.excess_purity)), self.excess_purity > WARN_ERROR, {}),
            ("top_level", self.top_level, self.top_level > WARN_TOP_LEVEL, {}),
            ("autocorrelation", self.autocorrelation, self.autocorrelation > WARN_AUTOCORRELATION, {}),
        ]
        if self.min_eigenvalue < WARN_EIGENVALUE:  # some population is wrong by at least so much
            estimate = max(estimate, -self.min_eigenvalue)
        verdict = Verdict(float(estimate), self.accumulated_residual, self.trace_drift, self.min_eigenvalue, ())
        return verdict.with_findings(Finding(kind, float(size), own) for kind, size, failed, own in checks if failed)
