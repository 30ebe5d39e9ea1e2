"""Steady states that are slow to reach, not unique, or small, against exact values."""

import warnings

import numpy as np
import pytest
import qutip
from oracles import DOWN, X, Z, everywhere, pairs, two_site_error

import torchmpo as tm
from torchmpo.state.flows import imbalance

pytestmark = pytest.mark.filterwarnings("error::torchmpo.errors.AccuracyWarning")


def steady(model, start="mixed", **options):
    result = tm.steady_state(model, start, progress=False, **options)
    assert result.converged
    return result


@pytest.mark.parametrize("lattice", [tm.Chain(1), tm.Ring(30)], ids=["site", "ring"])
@pytest.mark.parametrize(("rabi", "detuning", "start"), [(0.003, 0, "0"), (0.1, 20, "mixed")])
def test_optical_pumping_empties_the_bright_level(lattice, rabi, detuning, start):
    hamiltonian = [[0, 0, rabi / 2], [0, 0, 0], [rabi / 2, 0, detuning]]
    model = tm.Lindbladian(lattice, 3).add_field(hamiltonian).add_jump("|0><2|", 0.5).add_jump("|1><2|", 0.5)
    assert steady(model, start, bond_dim=1)["p1"][-1] == pytest.approx(1, abs=1e-4)


def test_a_subradiant_pair_decays_in_the_end():
    model = tm.Lindbladian(tm.Chain(2)).add_jump("-", matrix=[[1, 1 - 1e-4], [1 - 1e-4, 1]])
    assert steady(model, bond_dim=4)["mz"][-1] == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("lattice", [tm.Chain(1), tm.Chain(12), tm.Ring(60)], ids=["site", "chain", "ring"])
def test_a_small_population_is_right_relative_to_itself(lattice):
    result = steady(tm.Lindbladian(lattice).add_field("x", 5e-4).add_jump("-"), "-z", bond_dim=1)
    assert tm.expectation(result.state, {0: "n"}) == pytest.approx(1e-6, rel=1e-2)


def test_a_conserved_magnetisation_keeps_its_value():
    model = tm.Lindbladian(tm.Chain(4)).add_field("z", [2.1, -1.3, 0.4, -2.6]).add_jump("z", 0.1)
    for axis in "xyz":
        model.add_coupling(axis, axis, 0.25)
    for start, z, zz in ((["+z", "-z"], 0, -1 / 3), (["+z", "+z", "+z", "-z"], 0.5, 0)):
        state = steady(model, start, bond_dim=16).state
        assert [*tm.profile(state, "z"), tm.expectation(state, {0: "z", 3: "z"})] == pytest.approx(
            [z] * 4 + [zz], abs=1e-5
        )


def test_an_oscillation_that_never_ends_is_not_called_steady():
    model = tm.Lindbladian(tm.Chain(2)).add_field("z", [1, 0]).add_jump("-", [0, 1])
    with pytest.warns(tm.AccuracyWarning, match="No steady state"):
        assert not tm.steady_state(model, "+x", bond_dim=1, t_end=20, progress=False).converged


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_implicit_sweeps_against_qutip(periodic):
    model = tm.models.competing_ising(tm.Lattice(7, periodic), couplings=[(0.7, 3)], field=0.8)
    hamiltonian = 0.8 * sum(everywhere(7, X)) + pairs([7], Z, Z, lambda d: 0.7 / d**3, periodic)
    true = qutip.mesolve(hamiltonian, qutip.qeye([2] * 7) / 128, [0, 30], everywhere(7, DOWN), options={"nsteps": 1e6})
    result = steady(model, accuracy=3e-4)
    assert result.settings["steady_method"] == "implicit sweeps"
    assert two_site_error(result.state, true.states[-1]) < 3e-4


@pytest.mark.slow
def test_diffusion_between_two_baths():
    model = tm.Lindbladian(tm.Chain(10)).add_coupling("x", "x").add_coupling("y", "y").add_jump("z", 0.25)
    result = steady(model.add_jump("+", sites=[0]).add_jump("-", sites=[9]))
    # The closed equations of the two-point function: 0 = −i[h, C] − damping ∘ C + source.
    hops, unit, ends = 2 * (np.eye(10, k=1) + np.eye(10, k=-1)), np.eye(10), np.eye(10)[[0, -1]].sum(0)
    damping = 1 - unit + (ends[:, None] + ends) / 2
    matrix = 1j * (np.kron(hops, unit) - np.kron(unit, hops)) + np.diag(damping.ravel())
    true = 2 * np.linalg.solve(matrix, np.eye(100)[0]).reshape(10, 10).diagonal().real - 1
    np.testing.assert_allclose(tm.profile(result.state, "z"), true, atol=1e-3)


def contact_process(sites):
    return tm.Lindbladian(tm.Chain(sites)).add_jump("-").add_jump(["n", "+"], 10).add_jump(["+", "n"], 10)


@pytest.mark.slow
def test_a_long_lived_state_is_named_and_saved(tmp_path):
    with pytest.warns(tm.AccuracyWarning, match="do not meet"):
        tm.steady_state(contact_process(10), bond_dim=16, out=tmp_path, progress=False)
    result = tm.load(tmp_path)
    active, vacuum = (tm.magnetization(each, "z") for each in result.long_lived)
    assert not result.converged and active > 0.8 and vacuum == pytest.approx(-1, abs=2e-3)
    assert 100 < result.lifetime < 1 / 3.01e-7


@pytest.mark.slow
def test_the_vacuum_is_steady_beside_a_long_lived_state():
    result = steady(contact_process(8), "-z", bond_dim=16)
    assert result["mz"][-1] == pytest.approx(-1) and len(result.long_lived) == 2


def test_a_state_out_of_balance_has_that_error():
    model = tm.Lindbladian(tm.Chain(9)).add_jump(["-", "+"]).add_jump(["+", "-"])
    model.add_jump("+", sites=[0]).add_jump("-", sites=[8])
    straight = np.linspace(1, 0, 11)[1:-1]
    bent = straight + 0.05 * np.sin(np.pi * straight)
    exact, off = (
        imbalance(
            tm.PeriodicMPO.product_state(model.lattice, [np.diag([n, 1 - n]) for n in each], bond_dim=1), model, 0
        )
        for each in (straight, bent)
    )
    assert exact < 1e-12 and off > 3e-3


def test_the_current_round_a_ring_and_between_two_sites():
    hops = tm.Lindbladian(tm.Ring(6)).add_jump(["-", "+"], 3.0).add_jump(["-", "+"], 1.0, offsets=[0, -2])
    state = tm.PeriodicMPO.product_state(hops.lattice, "mixed", bond_dim=1)
    assert tm.current(state, hops, "n") == pytest.approx([(3 - 2) / 4] * 6)
    assert tm.current(state, hops, "n", bonds=[(5, 0), (0, 5), (1, 3)]) == pytest.approx([3 / 4, -3 / 4, -1 / 4])


def test_the_noise_of_the_exclusion_process():
    model = tm.Lindbladian(tm.Chain(4)).add_jump(["-", "+"]).add_jump(["+", "-"])
    found = tm.counting_statistics(model.add_jump("+", sites=[0], count=1).add_jump("-", sites=[3]), 0, progress=False)
    assert (found.theta, found.current, found.noise) == pytest.approx((0, 0.2, 0.08), abs=1e-5)


@pytest.mark.slow
def test_a_dark_state_leads_where_jumps_are_penalised(monkeypatch):
    monkeypatch.setattr("torchmpo.runs.steady.aim.LARGEST", 0)
    model = tm.Lindbladian(tm.Chain(2)).add_jump("-", count=1).add_jump(["n", "+"], 3).add_jump(["+", "n"], 3)
    with warnings.catch_warnings(action="ignore"):
        found = tm.counting_statistics(model, -0.5, accuracy=1e-2, progress=False)
    assert found.theta == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("call", "words"), [
    (lambda model: tm.counting_statistics(model, 0.1), "No jump is counted"),
    (lambda model: tm.counting_statistics(model.add_jump("x", count=1), 0.1, method="cumulants"), "splitting"),
    (lambda model: tm.counting_statistics(model.add_jump("x", count=1), 100), "within"),
    (lambda model: tm.steady_state(model, relative_accuracy=0.1), "observables"),
    (lambda model: tm.liouvillian_gap(model, count=40), "distinct"),
    (lambda model: tm.current(steady(model).state, model, bonds=[(0, 2)]), "site numbers"),
])  # fmt: skip
def test_refusals(call, words):
    with pytest.raises(tm.InputError, match=words):
        call(tm.Lindbladian(tm.Chain(2)).add_jump("-"))
