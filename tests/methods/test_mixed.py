"""Sites of several dimensions."""

import math

import numpy as np
import pytest
import qutip

import torchmpo as tm
from tests.harness.judge import QUIET, judged
from tests.harness.kinds import symmetric_cavity
from torchmpo.command.main import main

START = ["0", "+z", "+x"]
RUN_FILE = """
[lattice]
shape = [3]
periodic = false
local_dim = [2, 5, 2]
[[hamiltonian]]
op = ["x", "x"]
strength = 0.4
[[jump]]
op = "-"
rate = 0.5
[initial]
state = "+z"
[evolve]
t_end = 0.5
save_every = 0.25
[output]
shots = 5
observables = { xi = "squeezing", middle = { 1 = "num" } }
"""


def small(**rates):
    return tm.models.cavity(2, 5, coupling=[1.0, 0.7], **{"loss": 0.5} | rates)


@pytest.mark.parametrize("seed", [0, 3])
def test_random_models_against_qutip(seed):
    assert judged("several dimensions", seed)["outcome"] == "right"


@pytest.mark.parametrize(("loss", "method"), [(0.0, "mixed-ket"), (0.5, "mixed")])
def test_observables_against_the_whole_matrix(loss, method):
    model = small(loss=loss, spin_frequency=[0.2, 0.5])
    result = tm.evolve(model, START, [0, 1], accuracy=1e-5, **QUIET)
    state, (hamiltonian, jumps) = result.state, tm.to_qutip(model)
    ket = qutip.tensor(qutip.basis(5, 0), qutip.basis(2, 0), (qutip.basis(2, 0) + qutip.basis(2, 1)).unit())
    rho = qutip.mesolve(hamiltonian, ket.proj(), [0, 1], jumps, options={"atol": 1e-10, "rtol": 1e-8}).states[-1]
    a, up = qutip.expand_operator(qutip.destroy(5), [5, 2, 2], 0), qutip.expand_operator(qutip.sigmap(), [5, 2, 2], 2)
    pairs = [
        (tm.expectation(state, {2: "+", 0: "a"}), qutip.expect(a * up, rho)),
        (tm.correlation_matrix(state, "+", "a")[2, 0], qutip.expect(a * up, rho)),
        (tm.energy(state, model), qutip.expect(hamiltonian, rho)),
        (tm.expectation(state, tm.emission_rate(small())), qutip.expect(a.dag() * a, rho) / 2),
        (tm.fidelity(state, START), qutip.expect(rho, ket)),
        (tm.purity(state, [0, 2]), rho.ptrace([0, 2]).purity()),
        (tm.density_matrix(state.sites_with(2)), rho.ptrace([1, 2]).full()),
        (tm.to_qutip(state).full(), rho.full()),
        (result["p1_d5"][-1], rho.ptrace(0)[1, 1]),
    ]
    assert result.settings["method"] == method and np.isnan(tm.profile(state, "n")[0])
    assert max(np.abs(found - true).max() for found, true in pairs) < 2e-5
    counts = np.bincount(np.ravel_multi_index(tm.sample(state, 20000, seed=0).T, (5, 2, 2)), minlength=20)
    assert counts / 20000 == pytest.approx(rho.diag().real, abs=0.012)


@pytest.mark.slow
def test_a_mode_of_64_levels_fills_with_a_coherent_state():
    model = tm.models.cavity(1, 64, coupling=0.0, drive=5.0, loss=1.0)
    result = tm.evolve(model, ["0", "+z"], [0, 0.3], bond_dim=1, tolerance=1e-4, **QUIET)
    assert result["num_d64"][-1] == pytest.approx((10 * math.expm1(-0.15)) ** 2, abs=1e-3)


def test_the_top_level_of_a_mode_warns_but_not_that_of_a_spin():
    with pytest.warns(tm.AccuracyWarning, match="top level"):
        tm.evolve(small(drive=2.0), START, [1], bond_dim=16, **QUIET)
    model = tm.Lindbladian(tm.Chain(2), [4, 3]).add_jump("a", sites=[0]).add_field("z")
    assert tm.evolve(model, ["1", "-z"], [0.1], **QUIET).verdict.trusted


@pytest.mark.parametrize(("levels", "loss", "place"), [(4, 1.0, 2), (20, 1.0, 0), (20, 0.0, 2)])
def test_a_hub_goes_to_the_middle_of_the_path_unless_it_is_large(levels, loss, place):
    model = tm.models.cavity(4, levels, coupling=1.0, loss=loss)
    assert tm.evolve(model, "0", [0], bond_dim=2, **QUIET).state.path[place] == 0


def test_dickes_model_against_the_symmetric_solution():
    rates = {
        "coupling": 0.3,
        "loss": 1.0,
        "decay": 0.2,
        "dephasing": 0.3,
        "cavity_frequency": 1.0,
        "spin_frequency": 0.7,
    }
    result = tm.evolve(tm.models.cavity(3, 7, counter_rotating=True, **rates), ["1", *["+z"] * 3], [0, 1], **QUIET)
    true = symmetric_cavity(3, 7, (1, True), [0, 1], counter_rotating=True, **rates)
    assert np.array([result["mz_d2"], result["num_d7"]]) == pytest.approx(true, abs=1e-3)


def test_gates_by_name_and_by_kraus_operators():
    model = (
        tm.Lindbladian(tm.Chain(3), [3, 2, 2])
        .add_gate("x", angle=math.pi, times=0.1)
        .add_gate("cnot", sites=[1, 2], times=0.2)
    )
    model.add_gate("reset", sites=[1], times=0.3).add_gate(["z", "x"], angle=math.pi, sites=[0, 2], times=0.4)
    result = tm.evolve(model, "-z", [0.1, 0.2, 0.3, 0.4], **QUIET)
    assert result.profiles[:, :, 2] == pytest.approx(np.array([[1, 1, 1], [1, 1, 1], [1, -1, 1], [1, -1, -1]]))


def test_a_resume_and_a_second_leg_agree_with_one_run(tmp_path):
    options = {"bond_dim": 16, **QUIET}
    whole = tm.evolve(small(), START, [0.3, 0.6], **options)
    first = tm.evolve(small(), START, [0.3], out=tmp_path, **options)
    resumed = tm.evolve(small(), START, [0.3, 0.6], out=tmp_path, resume=True, **options)
    for other in (resumed, tm.load(tmp_path), tm.evolve(small(), first, [0.6], **options)):
        assert other["num_d5"][-1] == pytest.approx(whole["num_d5"][-1], abs=1e-5)
    with pytest.raises(tm.InputError, match="the start"):
        tm.evolve(small(), ["1", "+z", "+x"], [0.3, 0.9], out=tmp_path, resume=True, **options)


@pytest.mark.slow
def test_a_run_file_and_a_sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(RUN_FILE)
    assert main(["run", "run.toml", "--out", "one"]) == 0
    assert main(["sweep", "run.toml", "--out", "two", "--over", "jump.rate=0.5,1.0"]) == 0
    result = tm.load("one")
    assert result["middle"] == pytest.approx(result["num_d5"]) and result["xi"][0] == pytest.approx(1)


def test_a_list_of_equal_dimensions_is_one_number():
    assert tm.Lindbladian(tm.Ring(3), [3, 3, 3]).local_dim == 3


@pytest.mark.parametrize("call", [
    lambda: tm.steady_state(small()),
    lambda: tm.trajectories(small(), START, [1]),
    lambda: tm.mean_field(small(), START, [1]),
    lambda: tm.two_time(small(), START, [1], {0: "adag"}, {0: "a"}),
    lambda: tm.spectrum(small(), None, [1], {0: "adag"}, {0: "a"}),
    lambda: tm.liouvillian_gap(small()),
    lambda: tm.counting_statistics(small().add_jump("a", sites=[0], count=1)),
    lambda: tm.differentiable_evolve(small(), START, [1], {"n": {0: "num"}}),
    lambda: tm.evolve(small(), START, [1], estimator="monte-carlo", bond_dim=4),
    *(lambda name=name: tm.evolve(small(), START, [1], method=name) for name in ("cumulants", "dense", "infinite")),
    lambda: tm.magnetization(tm.evolve(small(), START, [0], **QUIET).state, "z"),
    lambda: tm.correlator(tm.evolve(small(), START, [0], **QUIET).state, "z", "z"),
    lambda: tm.PeriodicMPO.product_state(tm.Chain(2), "0", bond_dim=1, local_dim=[3, 2]),
    lambda: tm.current(tm.evolve(small(), START, [0], **QUIET).state, small()),
])  # fmt: skip
def test_what_needs_one_dimension_says_so(call):
    with pytest.raises(tm.InputError, match="one local_dim for all sites"):
        call()


@pytest.mark.parametrize(("call", "words"), [
    (lambda: tm.Lindbladian(tm.Chain(3), [2, 3]), "lists 2 sites"),
    (lambda: tm.Lindbladian(tm.Chain(2), [2, 65]), "local_dim"),
    (lambda: tm.Lindbladian(tm.InfiniteChain(), [2, 3]), "finite lattice"),
    (lambda: small().add_field("n"), "site 0 has 5 levels"),
    (lambda: small().add_field(np.eye(2)), "site 0 has 5 levels"),
    (lambda: small().add_jump("-", matrix=np.ones((3, 3))), "one dimension"),
    (lambda: small().add_gate("cz", sites=[0, 1], times=1), "gate"),
    (lambda: small().add_term(["a", "+"], sites=[0, 1]).check(), "not Hermitian"),
])  # fmt: skip
def test_bad_input(call, words):
    with pytest.raises(tm.InputError, match=words):
        call()
