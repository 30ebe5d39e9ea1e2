"""Runs by cumulants: the search, the choice by default, and the MPO that follows when it is needed."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from oracles import CASES, evolve, table

import torchmpo as tm
from tests.harness.oracle import ising_with_decay
from torchmpo.command.main import main

ARRAY = tm.Patch(7, 2)


def ising(lattice, strength=0.15, alpha=None):
    return tm.Lindbladian(lattice).add_coupling("z", "z", strength, alpha=alpha).add_jump("-")


def coherence(strength, time, neighbours):
    return math.exp(-time / 2) * ising_with_decay(strength, 1, time) ** neighbours


@pytest.mark.slow
def test_a_crystal_from_a_run_file_that_goes_on(tmp_path):
    text = (CASES / "infinite/cubic.toml").read_text().replace("bond_dim = 64", "accuracy = 1e-2")
    (tmp_path / "cubic.toml").write_text(text)
    assert main(["run", str(tmp_path / "cubic.toml"), "--set=evolve.t_end=0.5", "--out", str(tmp_path / "run")]) == 0
    assert main(["resume", str(tmp_path / "run"), "--set=evolve.t_end=1"]) == 0
    found, true = tm.load(tmp_path / "run"), table(CASES / "infinite/cubic.csv")
    assert found.verdict.trusted and found["cyy_z1"] == pytest.approx(found["cyy_1"])
    assert max(np.abs(found[name] - each[:11]).max() for name, each in true.items()) < 1e-2


@pytest.mark.slow
def test_a_finite_lattice_with_three_sides_by_both_methods():
    model = ising(tm.Lattice([2, 2, 2], False), 0.2)
    for method in ("cumulants", "splitting"):
        result = evolve(model, "+x", [0.5], method=method)
        assert result["mx"] + 1j * result["my"] == pytest.approx(coherence(0.2, 0.5, 3), abs=1e-3)


def test_a_fixed_order_has_its_measured_error():
    model, true = ising(tm.InfinitePlane(), 0.4), coherence(0.4, 1, 4)
    assert math.isinf(evolve(model, "+x", [1], order=1).verdict.error_estimate)
    for order in (2, 4):
        result = evolve(model, "+x", [1], order=order)
        assert result.settings["order"] == order and (order == 4 or not result.verdict.trusted)
        assert abs(result["mx"][0] - true.real) < result.verdict.error_estimate


def test_a_run_goes_on_under_a_model_of_less_symmetry():
    first = evolve(ising(tm.InfinitePlane()), "+x", [0.5])
    turned = tm.Lindbladian(tm.InfinitePlane()).add_field("z", math.pi / 4, profile=[0, 1])
    second = evolve(turned, first, [1.5], method="cumulants")
    assert second.profiles.shape == (1, 2, 3) and second.verdict.error_estimate >= first.verdict.error_estimate
    for site in ((1, 0), (1, 1)):
        before = tm.expectation(first.state, {(0, 0): "y", site: "x"})
        assert tm.expectation(second.state, {(0, 0): "y", site: "y"}) == pytest.approx(before, abs=1e-3)


def test_the_entropy_of_an_array():
    found, true = (
        evolve(ising(ARRAY), "+x", [0, 1], method=each, accuracy=1e-4) for each in ("cumulants", "splitting")
    )
    assert found["renyi2"] == pytest.approx(true["renyi2"], abs=3e-4)


@pytest.mark.slow
def test_an_entropy_that_diverges_is_left_to_the_mpo(tmp_path):
    model, times = tm.models.competing_ising(tm.Ring(16), couplings=[(0.25, 1)], field=1), [0.4, 2]
    found = evolve(model, "-y", times, accuracy=1e-2, out=tmp_path)
    true = evolve(model, "-y", times, method="splitting", bond_dim=24, weight=0.6)["renyi2"]
    assert found.settings["method"] == "cumulants" and found.verdict.trusted
    assert found["renyi2"] == pytest.approx([true[0], np.nan], abs=2e-3, nan_ok=True)
    assert tm.renyi2_entropy(tm.load(tmp_path).state) == pytest.approx(true[1], abs=1e-2)


def test_an_entropy_whose_orders_hardly_fall_is_not_given():
    model = tm.Lindbladian(tm.Torus(5, 4)).add_coupling("z", "z", 0.12, alpha=1).add_jump("z", 0.1)
    found = evolve(model, "+x", [0.2, 1], t_start=0, method="cumulants", order=3)
    true = -np.log((1 + np.exp(-0.4 * 0.2)) / 2)  # the couplings commute with the noise
    assert found["renyi2"] == pytest.approx([true, np.nan], abs=2e-3, nan_ok=True)


def test_the_steady_state_of_driven_bosons():
    model = tm.Lindbladian(tm.InfinitePlane()).add_field("z", -2.5).add_field("x", 2.0).add_jump("-")
    model.add_coupling("x", "x", -1 / 8).add_coupling("y", "y", -1 / 8)
    result = tm.steady_state(model, "-z", progress=False)
    assert result.settings["steady_method"] == "Newton's method" and result.verdict.trusted
    assert (1 + result["mz"][-1]) / 2 == pytest.approx(0.09548, abs=5e-5)  # Mc Keever and Szymańska


def test_a_uniform_steady_state_that_would_order_is_not_trusted():
    model = tm.models.rydberg_array(tm.InfinitePlane(), rabi=1.5, detuning=0, c6=0, decay=1).add_coupling("n", "n", 2.5)
    with pytest.warns(tm.AccuracyWarning, match="2 times its period"):
        tm.steady_state(model, "-z", order=1, progress=False)


@pytest.mark.parametrize(("model", "options", "method"), [
    (ising(ARRAY), {}, "cumulants"), (ising(tm.Ring(30), 0.05, alpha=1), {}, "cumulants"),
    (ising(tm.Chain(14), alpha=3), {}, "cumulants"), (ising(ARRAY, 30), {}, "splitting"),
    (ising(tm.Chain(14), alpha=3), {"keep_states": True}, "splitting"),
    (ising(ARRAY), {"bond_dim": 4}, "splitting"), (ising(ARRAY, lambda t: 0.15), {}, "splitting"),
    (ising(ARRAY), {"observables": {"a": tm.purity}}, "splitting"),
    (ising(ARRAY).add_gate("cz", sites=[0, 1], times=1), {}, "splitting"),
])  # fmt: skip
def test_the_choice_by_default(model, options, method):
    result = evolve(model, "-z", [0.1], **options)
    assert result.settings["method"] == method
    assert result.profiles.shape == (1, model.lattice.sites, 3)


def test_a_series_that_does_not_converge_hands_over_or_warns():
    model = tm.Lindbladian(ARRAY).add_coupling("z", "z", 1.0).add_jump("z", 0.5)
    true = math.exp(-1.2) * math.cos(2.4) ** 3
    result = evolve(model, "+x", [1.2], accuracy=1e-2)
    assert result.settings["method"] == "splitting" and result.verdict.trusted
    assert result.profiles[0, 3, 0] == pytest.approx(true, abs=1e-2)
    blockade = tm.models.rydberg_array(tm.InfinitePlane(), rabi=2, detuning=1, c6=0, decay=0.1).add_coupling(
        "n", "n", 9
    )
    with pytest.warns(tm.AccuracyWarning, match="cumulants do not converge"):
        assert len(tm.evolve(blockade, "-z", [0, 5], method="cumulants", progress=False).times) == 2


def test_an_mpo_begins_if_the_first_order_is_too_dear(monkeypatch):
    monkeypatch.setattr("torchmpo.methods.cumulants.method.MPO_WORK", 30)
    model = tm.Lindbladian(tm.Chain(14)).add_coupling("z", "z", 0.5).add_jump("z", 0.5)
    result = evolve(model, "+x", [0.5])
    assert result.settings["method"] == "splitting" and result.verdict.trusted
    assert result.profiles[0, 3, 0] == pytest.approx(math.exp(-0.5) * math.cos(0.5) ** 2, abs=1e-3)


def test_the_cumulants_stand_if_the_mpo_does_worse(monkeypatch):
    monkeypatch.setattr("torchmpo.methods.cumulants.method.MPO_WORK", 3e4)
    model = tm.Lindbladian(ARRAY).add_coupling("z", "z", 0.15).add_jump("z", 0.5)
    with pytest.warns(tm.AccuracyWarning, match="was not reached"):
        result = tm.evolve(model, "+x", [1.2], accuracy=1e-4, bond_dim=2, progress=False)
    assert result.settings["method"] == "cumulants"
    assert abs(result.profiles[0, 3, 0] - math.exp(-1.2) * math.cos(0.36) ** 3) < result.verdict.error_estimate < 0.1


@pytest.mark.slow
def test_what_only_an_mpo_gives_comes_when_it_is_asked_for(tmp_path, caplog):
    model = ising(ARRAY).add_field("x", tm.PiecewiseLinear([0, 1], [0, 1])).add_gate("y", angle=0.3, times=0.25)
    first = evolve(model, "+x", [0.25])
    evolve(model, first, [0.4, 0.5], keep_states=True, out=tmp_path / "run")
    true = evolve(model, "+x", [0.4, 0.5], method="splitting", keep_states=True)
    found = pickle.loads(pickle.dumps(tm.load(tmp_path / "run")))
    assert isinstance(found.state, tm.PeriodicMPO) and "cumulants" in f"{found!r}{found}"
    found.plot(tmp_path / "plot.png")
    assert "repeated with an MPO" not in caplog.text
    assert tm.fidelity(found.state, "+x") == pytest.approx(tm.fidelity(true.state, "+x"), abs=1e-3)
    assert 1 - 2 * tm.sample(found.state, 2000, seed=0).mean() == pytest.approx(true["mz"][-1], abs=0.02)
    assert tm.purity(found.state, range(9)) == pytest.approx(tm.purity(true.state, range(9)), abs=1e-3)
    assert found.state.tensors.shape[2] == found.state.bond_dim == found.settings["bond_dim"]
    onward = [evolve(model, each, [0.6], bond_dim=48)["mx"] for each in (found, true)]
    assert onward[0] == pytest.approx(onward[1], abs=2e-3) and caplog.text.count("repeated with an MPO") == 1
    assert tm.fidelity(found.states[0], "+x") == pytest.approx(tm.fidelity(true.states[0], "+x"), abs=1e-3)


def test_the_correlation_length_does_not_rest_on_the_outermost_pairs():
    """Glauber's flips settle at ⟨z z⟩ = tanhⁿ K. The last two pairs that are kept have the ratio tanh(2K)/2 instead."""
    coupling, level, model = 0.65, {1: "|0><0|", -1: "|1><1|"}, tm.Lindbladian(tm.InfiniteChain())
    for left, own, right in 1 - 2 * np.argwhere(np.ones((2, 2, 2))):
        rate = 1 / (1 + math.exp(2 * coupling * own * (left + right)))
        model.add_jump([level[left], "-" if own > 0 else "+", level[right]], rate)
    state = evolve(model, "mixed", [60], order=2, accuracy=1e-2).state
    assert tm.correlation_length(state) == pytest.approx(-1 / math.log(math.tanh(coupling)), rel=0.01)


@pytest.mark.slow
def test_the_entropy_of_a_chain_is_held_to_the_accuracy():
    model = tm.Lindbladian(tm.InfiniteChain()).add_coupling("z", "z", 0.625, alpha=3).add_jump("-", 0.36)
    model.add_field("x", 0.6).add_field("z", 0.48)
    found, true = (evolve(model, "+y", [1.275], **own) for own in ({}, {"method": "infinite", "accuracy": 1e-4}))
    assert found.verdict.trusted and found["renyi2"] == pytest.approx(true["renyi2"], abs=1e-3)


def test_the_default_takes_the_correlation_length_of_a_chain_from_an_mpo():
    model = ising(tm.InfiniteChain(), 0.3).add_field("x", 0.5)
    found, true = (evolve(model, "-z", [4], method=each) for each in ("auto", "infinite"))
    assert found.settings["method"] == "cumulants"
    assert tm.correlation_length(found.state) == pytest.approx(tm.correlation_length(true.state), rel=1e-3)


def test_a_plane_goes_on_with_a_bond_dimension():
    model = ising(tm.InfinitePlane(), 0.05)
    first = evolve(model, "+x", [0.1], accuracy=1e-2)
    assert first.settings["method"] == "cumulants"
    second = evolve(model, first, [0.2], bond_dim=first.state.tensors.shape[2])
    assert second.settings["width"] == first.settings["width"] == first.state.helix.width
    assert second["mx"] == pytest.approx(coherence(0.05, 0.2, 4).real, abs=1e-3)


def test_a_folder_resumes_by_an_mpo_if_that_is_asked_for(tmp_path):
    evolve(ising(ARRAY), "+x", [0, 0.2], out=tmp_path)
    result = evolve(ising(ARRAY), "+x", [0.4], out=tmp_path, resume=True, bond_dim=16)
    assert result.settings["method"] == "splitting" and result.times.tolist() == [0, 0.2, 0.4]
    assert result.profiles[-1, 0, 0] == pytest.approx(coherence(0.15, 0.4, 2).real, abs=1e-3)


def test_the_gradient_by_a_profile_that_breaks_the_symmetry_only_once_it_moves():
    def gradient(**options):
        fields = torch.zeros(4, dtype=torch.float64, requires_grad=True)
        model = ising(tm.Patch(2, 2), 0.3).add_field("y", profile=fields)
        tm.differentiable_evolve(model, "+x", [1], {"a": {0: "x", 1: "y"}}, accuracy=1e-4, **options)["a"].backward()
        return fields.grad.numpy()

    assert gradient(method="cumulants") == pytest.approx(gradient(), abs=1e-3)


def test_every_tensor_follows_the_state():
    """With the default device set to "meta", a tensor that does not follow the state fails as it would on a GPU."""
    model = ising(tm.InfinitePlane()).add_term(["z", "x", "z"], 0.05).add_gate("y", angle=0.3, times=0.1)
    with torch.device("meta"):
        found = evolve(model, "+x", [0.2], order=3, method="cumulants", accuracy=0.03, compiled=False)
    assert found["cyy_1"] == pytest.approx(evolve(model, "+x", [0.2], order=3, accuracy=0.03)["cyy_1"], abs=1e-12)


@pytest.mark.parametrize(("call", "words"), [
    (lambda: evolve(ising(tm.InfiniteCrystal()), "+x", [1], bond_dim=8), "would ignore bond_dim"),
    (lambda: evolve(ising(tm.InfiniteCrystal()), "+x", [1], method="infinite"), "'cumulants' only"),
    (lambda: evolve(ising(ARRAY), "+x", [1], order=2, method="splitting"), "order belongs"),
    (lambda: evolve(ising(ARRAY), "+x", [1], order=2, unit_cell=14), "would ignore unit_cell"),
    (lambda: evolve(ising(ARRAY).add_gate("cz", times=1), "+x", [1], order=2), "several sites"),
    (lambda: evolve(ising(tm.Chain(2)), np.array([1, 0, 0, 1]), [1], order=2), "product state"),
    (lambda: tm.sample(evolve(ising(ARRAY), "+x", [0.1], order=2).state, 1), "needs an MPO"),
    (lambda: tm.purity(evolve(ising(ARRAY), "+x", [0.1], order=2).state, range(9)), "up to 8 sites"),
    (lambda: ising(tm.InfiniteCrystal(), alpha=3), "diverges"),
    (lambda: evolve(ising(tm.InfiniteCrystal()).add_coupling("+", "-"), "+x", [1]), "not Hermitian"),
    (lambda: evolve(ising(tm.InfinitePlane()).add_coupling("x", "y", alpha=3), ["+x", "-x"], [1], order=2), "converge"),
    (lambda: tm.trajectories(ising(ARRAY), "+x", [1], order=2), "evolves kets"),
    (lambda: tm.two_time(ising(ARRAY), "+x", [1], {0: "x"}, {0: "x"}, order=2), "any other method"),
    (lambda: tm.InfiniteCrystal(np.eye(2)), "three vectors"),
])  # fmt: skip
def test_refusals(call, words):
    with pytest.raises(tm.InputError, match=words), warnings.catch_warnings(action="ignore"):
        call()
