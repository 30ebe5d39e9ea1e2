"""The error that a convergence study reports, on made-up runs whose errors are known."""

import numpy as np
import pytest

from torchmpo.methods.base import Bounds, Probed
from torchmpo.runs.convergence import ConvergenceStudy, Estimate, Resolution
from torchmpo.saving import packed, unpacked

BOUNDS = Bounds(16, 1, 4**10)


@pytest.mark.parametrize("power", [1.3, 1.8, 2.2])
def test_the_error_is_right_at_the_assumed_power_and_overstated_at_a_steeper(power):
    study = ConvergenceStudy(1e-9, None, BOUNDS)
    for bond_dim in (16, 40, 100):
        resumed = ConvergenceStudy(1e-9, None, BOUNDS).resumed(unpacked(packed(study)))
        for each in (study, resumed):
            each.add(Resolution(bond_dim, 1e-6), np.array([bond_dim**-power]), Estimate(1 / bond_dim, 0.0))
    assert resumed.error == study.error
    assert study.error / 100**-power == pytest.approx((2.5**power - 1) / (2.5**1.3 - 1))


@pytest.mark.parametrize(
    ("has_room", "second", "is_met"), [(True, 0.95, False), (True, 0.3, True), (False, 0.95, True)]
)
def test_two_runs_prove_nothing_if_the_cutoff_takes_as_much_from_both(has_room, second, is_met):
    study = ConvergenceStudy(5e-3, None, BOUNDS)
    for resolution, share in ((Resolution(16, 3e-4), 1), (Resolution(22, 1e-4), second)):
        study.add(resolution, np.zeros(1), Estimate(2e-3 * share, 1e-4, has_room=has_room))
    assert study.is_met == is_met
    assert is_met or (study.limiting == "tolerance" and study.following().tolerance < 2e-5)


def test_a_helix_is_widened_until_the_width_no_longer_limits():
    study = ConvergenceStudy(1e-3, None, BOUNDS._replace(probed=Probed("width", 5, 2, None, 1 / 3)))
    resolution, limits = study.first(), []
    while resolution:
        errors = 100 * resolution.size**-3.0, 0.03 / 3 ** ((resolution.probed - 5) / 2)
        study.add(resolution, np.array([sum(errors)]), Estimate(errors[0], 0.0))
        resolution = study.following()
        limits.append(study.limiting)
    assert study.is_met and sum(errors) < 2e-3 and {"bond_dim", "width"} <= set(limits)


@pytest.mark.parametrize(("at_five", "width"), [(1e-3, 7), (1e-2, 9)])
def test_a_narrower_helix_spares_the_wider_one_if_it_agrees(at_five, width):
    bounds = BOUNDS._replace(probed=Probed("width", 7, 2, 5, 1 / 3))
    study = ConvergenceStudy(2e-3, None, bounds)
    resolution, tried = study.first(), []
    while resolution:
        bond_dim, _, size = resolution
        errors = 100 * bond_dim**-3.0 * {5: 0.05, 7: 1}.get(size, 2), at_five / 3 ** ((size - 5) / 2)
        study.add(resolution, np.array(errors), Estimate(errors[0] ** 0.75, 0.0))
        study = ConvergenceStudy(2e-3, None, bounds).resumed(unpacked(packed(study)))
        tried, resolution = [*tried, resolution.probed], study.following()
    assert study.is_met and tried[:3] == [7, 5, 7] and tried[-1] == width and max(errors) < 2e-3
