"""The error that the search for an accuracy reports, on made-up runs whose errors are known."""

import numpy as np
import pytest

from torchmpo.runs.ladder import Ladder, Rung


@pytest.mark.parametrize(("power", "overstated"), [(1.3, 1.1), (1.8, 1.5), (2.2, 1.8)])
def test_three_runs_show_how_the_error_follows_its_estimate(power, overstated):
    ladder = Ladder(1e-9, None, 4**10)
    for bond_dim in (16, 40, 100):
        resumed = Ladder(1e-9, None, 4**10).resumed(ladder.state_dict())
        for each in (ladder, resumed):
            each.add(Rung(bond_dim, 1e-6), np.array([bond_dim**-power]), 1 / bond_dim)
    assert resumed.error == ladder.error and 0.99 < ladder.error / 100**-power < overstated
