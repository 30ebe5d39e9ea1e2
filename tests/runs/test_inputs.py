"""Pulses, times and matrices as people write them, on both steppers."""

import numpy as np
import pytest
import qutip
import torch
from oracles import evolve

import torchmpo as tm

LATTICES = pytest.mark.parametrize("lattice", [tm.Chain(2), tm.Ring(30)], ids=["open", "ring"])
PULSES = {  # each with its area up to t = 1
    "an edge on a save time": (lambda t: 1.0 if t < 0.5 else 0.0, 0.5),
    "an edge elsewhere": (lambda t: 1.0 if t <= 0.4321 else 0.0, 0.4321),
    "a short gate": (lambda t: 300 * (0.7 < t < 0.702), 0.6),
    "booleans": (lambda t: t < 0.3, 0.3),
    "with args": (lambda t, args: 1.0, 1),
    "a phase of pi": (lambda t: np.exp(1j * np.pi), -1),
    "a repeated time": (tm.PiecewiseLinear([0, 0.5, 0.5, 1], [1, 1, 0.5, 0.5]), 0.75),
    "steps": ({"times": [0, 0.2, 0.9], "values": [2, -1, 3], "interpolation": "constant"}, 0),
    "a function that sums its argument": (lambda t: np.sum(t) + 0 * t, 0.5),
}


@LATTICES
@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_turns_the_spin_by_its_area(lattice, name):
    pulse, area = PULSES[name]
    result = evolve(tm.Lindbladian(lattice).add_field("x", pulse), "+z", [0, 0.5, 1], bond_dim=1)
    assert [result["mz"][-1], result["my"][-1]] == pytest.approx([np.cos(2 * area), -np.sin(2 * area)], abs=5e-4)


@LATTICES
def test_a_rotating_drive(lattice):
    model = tm.Lindbladian(lattice).add_field("+", lambda t: np.exp(1j * t))
    with pytest.raises(tm.InputError, match="not Hermitian"):
        evolve(model, "+z", [1], bond_dim=1)
    found = evolve(model.add_field("-", lambda t: np.exp(-1j * t)), "+z", [1], bond_dim=1)["mz"][0]
    assert found == pytest.approx(1 - 1.6 * np.sin(5**0.5 / 2) ** 2, abs=5e-4)


@LATTICES
def test_a_table_of_many_smooth_samples_takes_few_steps(lattice):
    times = np.linspace(0, 1, 5001)
    model = tm.Lindbladian(lattice).add_field("x", tm.PiecewiseLinear(times, np.sin(np.pi * times) ** 2))
    result = evolve(model, "+z", [1], bond_dim=1)
    assert result.steps < 100 and result["mz"][0] == pytest.approx(np.cos(1), abs=5e-4)


@LATTICES
def test_the_start_may_be_at_any_time(lattice, caplog):
    model = tm.Lindbladian(lattice).add_field("x", lambda t: np.exp(-(t**2)))
    found = evolve(model, "+z", [-20, 0, 20], t_start=-20, bond_dim=1)["mz"]
    assert found == pytest.approx(np.cos(np.pi**0.5 * np.arange(3)), abs=5e-4)
    with pytest.raises(tm.InputError, match="give t_start = -20"):
        evolve(model, "+z", [-20, 20], bond_dim=1)
    evolve(model, "+z", [2, 3], bond_dim=1)
    assert "The start is at t = 0" in caplog.text


@pytest.mark.parametrize("form", [lambda m: m, lambda m: m.double().numpy().round(6)], ids=["float32", "six digits"])
def test_a_rate_matrix_that_is_positive_within_its_precision(form):
    places = torch.arange(6.0)
    rates = torch.cos(0.3 * (places[:, None] - places))
    result = evolve(tm.Lindbladian(tm.Chain(6)).add_jump("-", matrix=form(rates)), "+z", [1e-3], bond_dim=8)
    assert result["mz"][0] == pytest.approx(1 - 2e-3, abs=1e-5)
    with pytest.raises(tm.InputError, match="positive"):
        tm.Lindbladian(tm.Chain(6)).add_jump("-", matrix=form(rates - 1e-3 * torch.eye(6)))


def test_bosons_warn_when_they_fill_their_top_level():
    def cavity(levels, drive):
        model = tm.Lindbladian(tm.Chain(1), levels).add_field("a", drive).add_field("adag", drive).add_jump("a")
        return evolve(model, "0", [4], bond_dim=1)

    assert "top level" in cavity(8, 1.5).verdict.warnings[0]
    result = cavity(16, 1.0)
    assert result.verdict.trusted
    assert tm.expectation(result.state, {0: "num"}) == pytest.approx(4 * (1 - np.exp(-2)) ** 2, abs=1e-3)


def test_a_bath_that_is_far_faster_than_the_rest():
    model = tm.Lindbladian(tm.Chain(2)).add_coupling("+", "-", 0.025).add_coupling("-", "+", 0.025)
    result = evolve(model.add_jump("-", [0.1, 2.4e7]), "+z", [1], bond_dim=4)
    assert tm.profile(result.state, "n") == pytest.approx([np.exp(-0.1), 0], abs=1e-5) and result.steps < 200


def test_observables_as_people_pass_them(tmp_path):
    observables = {
        "complex": lambda state: tm.expectation(state, {0: "+"}),
        "array": lambda state: tm.profile(state, "y"),
        "Qobj": qutip.tensor(qutip.sigmay(), qutip.qeye(2)),
        "sum": [(2, {0: "y", 1: "y"}), (1j, {1: "y"})],
        "time": lambda t, state: t,
    }
    model, left = tm.Lindbladian(tm.Chain(2)).add_jump("-"), np.exp(-0.5)
    evolve(model, "+y", [0, 1], bond_dim=1, observables=observables, keep_states=True, out=tmp_path / "run")
    result = tm.load(tmp_path / "run")
    for name, true in zip(observables, (0.5j * left, [left, left], left, 2 * left**2 + 1j * left, 1), strict=True):
        assert result[name][1] == pytest.approx(true, abs=1e-6)
    assert [tm.magnetization(each, "y") for each in result.states] == pytest.approx([1, left])
    assert "complex.imag,array[0]" in (tmp_path / "run/observables.csv").read_text()
