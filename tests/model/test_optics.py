"""Emitters, and couplings that are a function of the displacement."""

import numpy as np
import pytest
import torch

import torchmpo as tm
from tests.harness.judge import QUIET, judged
from torchmpo.model.optics import free_space
from torchmpo.model.sums import tabulated


@pytest.mark.parametrize("x", [0.3, 2.0, 11.0])
def test_two_atoms_against_the_closed_form(x):
    near = np.array([np.cos(x) / x**3 + np.sin(x) / x**2, np.cos(x) / x**2 - np.sin(x) / x**3])
    across = np.array([-np.cos(x) / x, np.sin(x) / x]) + near
    for polarisation, true in (("z", across), ("x", -2 * near), ([1, 1j], across / 2 - near)):
        exchange, rates = free_space(tm.Chain(2), 2 * np.pi / x, polarisation)
        assert [exchange[0, 1], rates[0, 1]] == pytest.approx([0.75 * true[0], 1.5 * true[1]], rel=1e-12)


@pytest.mark.parametrize("spacing", [1e-4, 0.2, 0.8])
def test_the_decay_matrix_of_400_is_positive(spacing):
    assert np.linalg.eigvalsh(free_space(tm.Patch(20, 20), 1 / spacing, [1, 1j])[1])[0] > -1e-12


def test_the_intensity_adds_up_to_the_emission_rate():
    lattice, dipole = tm.Lattice(positions=[[0, 0, 0], [0.3, 0.1, 0.2]]), [1, 0.5j, 0.2]
    state = tm.PeriodicMPO.product_state(lattice, ["+x", "+y"], bond_dim=1)
    total, (heights, weights) = 0.0, np.polynomial.legendre.leggauss(10)
    for height, weight in zip(heights, weights, strict=True):
        for angle in np.arange(16) * np.pi / 8:
            towards = [*np.sqrt(1 - height**2) * np.array([np.cos(angle), np.sin(angle)]), height]
            total += weight * np.pi / 8 * tm.expectation(state, tm.intensity(lattice, 1.0, towards, dipole))
    assert total == pytest.approx(tm.expectation(state, tm.emission_rate(tm.models.emitters(lattice, 1.0, dipole))))


def test_pumps_emit_nothing():
    laser = tm.models.cavity(1, 4, coupling=1.0, loss=0.5).add_jump("+", sites=[1]).add_jump("adag", sites=[0])
    state = tm.evolve(laser, ["2", "-z"], [0], **QUIET).state
    assert [tm.expectation(state, tm.emission_rate(laser, op)) for op in (None, "adag")] == pytest.approx([1, 3])


@pytest.mark.parametrize(("name", "seed"), [("emitters", 0), ("emitters", 1), ("large, squeezing", 1)])
def test_random_cases(name, seed):
    assert judged(name, seed)["outcome"] == "right"


def test_squeezing_is_no_mean_over_trajectories():
    model = tm.Lindbladian(tm.Chain(2)).add_jump("-")
    with pytest.raises(tm.InputError, match="no mean over trajectories"):
        tm.trajectories(model, "+x", [1], observables={"xi": tm.squeezing})
    assert tm.squeezing(tm.PeriodicMPO.product_state(tm.Chain(2), "mixed", bond_dim=1)) == np.inf
    assert tm.squeezing(tm.PeriodicMPO.product_state(tm.Ring(5), "+y", bond_dim=1, local_dim=4)) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:order = 2")
@pytest.mark.parametrize("lattice", [tm.Ring(6), tm.Torus(4, 2), tm.InfiniteChain(basis=[0, 0.4]), tm.InfinitePlane()])
def test_a_power_law_as_a_function_is_that_power_law(lattice):
    models = [
        tm.Lindbladian(lattice).add_field("x").add_jump("-").add_coupling("z", "z", 0.05, **law)
        for law in ({"alpha": 3}, {"function": lambda r: np.linalg.norm(r) ** -3})
    ]
    first, second = (tm.evolve(each, "+z", [0.4], method="cumulants", order=2, **QUIET) for each in models)
    assert first.profiles == pytest.approx(second.profiles, abs=1e-6)


def test_the_lattice_sum_of_a_function():
    table = tabulated(tm.InfinitePlane(), lambda r: (r @ r) ** -1.5, np.inf)
    assert 2 * table.couplings.sum() + table.rests[0] == pytest.approx(9.03362168310095, abs=1e-6)  # 4 ζ(3/2) β(3/2)


@pytest.mark.parametrize(("lattice", "function", "words"), [
    (tm.InfiniteChain(), lambda r: 1 / abs(r[0]), "diverges"),
    (tm.InfiniteCrystal(), lambda r: (r @ r - 3 * r[2] ** 2) / (r @ r) ** 2.5, "sample's shape"),
    (tm.InfiniteChain(), lambda r: np.cos(2 * np.pi * r[0]) / r[0] ** 2, "cutoff"),
    (tm.Patch(2, 2), lambda r: r, "one number"),
    (tm.Chain(3), lambda r: np.nan, "function"),
    (tm.Chain(3), lambda r: torch.ones((), requires_grad=True), "no gradient"),
    (tm.Chain(3), 2.0, "displacement"),
])  # fmt: skip
def test_bad_functions(lattice, function, words):
    with pytest.raises(tm.InputError, match=words):
        tm.Lindbladian(lattice).add_coupling("z", "z", function=function)
