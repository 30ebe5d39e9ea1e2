"""The coefficients over parts of a step."""

import numpy as np
import pytest

import torchmpo as tm
from torchmpo.model.timeline import Coefficient, Timeline


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("pulse", [
    lambda t: 1.0 * (abs(t) < 0.33),
    lambda t: np.exp(40j * t),
    tm.PiecewiseLinear([-1, -0.4, 0.1, 0.45, 1], [0, 2, -1, 3, 0]),
])  # fmt: skip
def test_the_lines_to_several_ends_are_those_of_single_steps(pulse, backwards):
    coefficients = [Coefficient(None, ""), Coefficient(pulse, ""), Coefficient(pulse, "", imaginary=True)]
    timeline, ends = Timeline(tm.Lindbladian(tm.Chain(1)), coefficients, backwards), [1e-20, 1e-9, 0.2, 0.5, 0.9]
    found, true = timeline.lines(0, ends, 1), timeline.fits([0] * len(ends), ends, 1)
    assert np.abs(np.subtract(found[:2], true[:2])).max() < 2e-4
