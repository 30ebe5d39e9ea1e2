"""A verdict speaks once: the cause first, and one thing to try. The figures beside it mean what they say."""

import math
import re

import numpy as np
import pytest

import torchmpo as tm
from torchmpo.runs.findings import Stop, message, missed, unfinished
from torchmpo.runs.verdict import Monitor

QUIET = {"progress": False}


def test_a_failed_run_gives_one_warning_with_its_cause_first():
    bosons = tm.Lindbladian(tm.Chain(5), local_dim=3).add_field("a", 2.0).add_field("adag", 2.0)
    bosons.add_coupling("num", "num", 2.0).add_jump("a", 0.1)
    with pytest.warns(tm.AccuracyWarning) as caught:
        verdict = tm.evolve(bosons, "0", [1.5], accuracy=1e-3, bond_dim=2, **QUIET).verdict
    (text,) = (str(each.message) for each in caught)
    assert [each.kind for each in verdict.findings][:2] == ["top_level", "accuracy"]
    assert text.startswith("The bosons fill") and re.findall(r"Raise \w+", text) == ["Raise local_dim"]
    assert verdict.warnings[0] == str(verdict.findings[0]) and len(verdict.warnings) == len(verdict.findings)
    assert verdict.findings[1].figure == verdict.error_estimate and verdict.findings[1].details["accuracy"] == 1e-3


def test_an_error_within_the_accuracy_is_not_said_to_miss_it():
    late = Stop("Time is up", "Wait.")
    assert message([missed(1e-3, 3e-4, late, "bond_dim")]) == (
        "Time is up, so the accuracy of 0.001 could not be confirmed by a finer run. Wait."
    )
    assert "about 0.0012" in message([missed(1e-3, 1.2e-3, late, "bond_dim")])
    effect = tm.Finding("trace", 0.1, {"advice": "Raise bond_dim."})
    assert message([effect, unfinished(late, "it ended")]).endswith("by 0.1 per site. Wait.")


def test_the_stated_error_is_at_least_a_negative_population():
    assert Monitor(min_eigenvalue=-0.3).verdict("", 0, 1, measured=0.02).error_estimate == 0.3


def test_what_is_built_on_an_unfinished_result_says_so():
    model = tm.models.competing_ising(tm.Chain(8), couplings=[(1, 2)], field=1)
    with pytest.warns(tm.AccuracyWarning, match="is the limit"):
        rough = tm.evolve(model, "-y", [1], accuracy=1e-4, bond_dim=8, **QUIET)
    for function, options in ((tm.evolve, {"bond_dim": 8}), (tm.trajectories, {"trajectories": 4, "seed": 0})):
        with pytest.warns(tm.AccuracyWarning, match="^The start comes from a run that did not reach its accuracy"):
            later = function(model, rough, [1.01], **options, **QUIET)
        assert later.verdict.findings[0].figure == rough.verdict.error_estimate
    atom = tm.Lindbladian(tm.Ring(3)).add_field("x", 1.0).add_jump("-", 0.5)
    with pytest.warns(tm.AccuracyWarning, match="^No steady state by"):
        early = tm.steady_state(atom, "+z", t_end=5, bond_dim=1, estimator="contraction", **QUIET)
    assert early.verdict.error_estimate > abs(early["mz"][-1] + 1 / 33) > 1e-2
    with pytest.warns(tm.AccuracyWarning, match="^No steady state by"):
        tm.two_time(atom, early, [0, 1], {0: "z"}, {0: "z"}, **QUIET)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_steady_tolerance_bounds_the_change_that_is_left(tolerance):
    model = tm.Lindbladian(tm.Ring(40)).add_jump("-", 1.0).add_jump("+", 0.5)
    result = tm.steady_state(model, "+z", steady_tolerance=tolerance, bond_dim=1, method="contraction", **QUIET)
    assert result.converged and result.settings["steady_tolerance"] == tolerance
    assert abs(result["mz"][-1] + 1 / 3) < tolerance + 1e-5 and (result.time < 12) == (tolerance > 1e-3)


def test_a_step_report_has_the_figures_of_its_step():
    state = tm.PeriodicMPO.product_state(tm.Ring(4), "+z", bond_dim=1)
    report = tm.TDVP(
        state, tm.Lindbladian(tm.Ring(4)).add_field("x"), time=1, step=0.01, integrator="rk23", weight=1
    ).step()
    assert isinstance(report, tm.StepReport) and (report.time, report.rejected, report.noise) == (1.01, 0, 0)
    assert (
        report.step_size == pytest.approx(0.01) and report.evaluations == 4
    )  # three stages, and the first of the next
    assert report.rho_dot_squared == pytest.approx(2, rel=1e-3)  # |ṁ|²/(1 + |m|²)
    assert max(report.residual, abs(report.trace_drift), report.step_error) < 1e-5


def test_profile_errors_are_those_of_single_sites():
    rates, count = np.array([0.3, 1.0, 3.0]), 400
    model = tm.Lindbladian(tm.Chain(3)).add_jump("-", profile=rates)
    result = tm.trajectories(model, "+z", [1], trajectories=count, seed=0, unravelling="physical", **QUIET)
    up = np.exp(-rates)
    assert result.profile_errors.shape == result.profiles.shape
    assert result.profile_errors[0, :, 2] == pytest.approx(2 * np.sqrt(up * (1 - up)) / math.sqrt(count), rel=0.3)
