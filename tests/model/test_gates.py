import math

import numpy as np
import pytest
from oracles import evolve

import torchmpo as tm
from torchmpo.command.main import main


def test_an_echo_on_100_sites():
    """Given its own path, a neighbour turns a site by 2J∫z dt. The flip reverses that, and the static field."""
    coupling, rate, half, fields = 0.4, 0.3, 0.6, np.random.default_rng(0).normal(size=100)
    model = tm.Lindbladian(tm.Chain(100)).add_coupling("z", "z", coupling).add_field("z", profile=fields)
    result = evolve(model.add_jump("-", rate).add_gate("x", times=half), "+x", [2 * half], bond_dim=8)
    stay, fallen = np.exp((2j * coupling - rate) * half), np.exp(-2j * coupling * half)
    transfer = np.array([[stay, 0], [rate * (stay - fallen) / (4j * coupling - rate), fallen]])
    factor = (transfer @ transfer.conj()[::-1]).sum() / 2
    true = math.exp(-rate * half) * factor ** np.array([1, *[2] * 98, 1])
    assert result.profiles[0, :, :2] @ [1, 1j] == pytest.approx(true, abs=1e-3)


def test_a_noisy_circuit_with_a_distant_gate():
    model = tm.Lindbladian(tm.Chain(40)).add_jump("z", 0.1).add_gate(np.eye(4)[[0, 1, 3, 2]], times=1, sites=[30, 2])
    state = evolve(model, ["+x" if site == 30 else "+z" for site in range(40)], [2]).state
    assert tm.expectation(state, {2: "x", 30: "x"}) == pytest.approx(math.exp(-0.2 - 0.4), abs=1e-4)
    assert tm.purity(state, [2]) == pytest.approx(0.5) and tm.purity(state, range(3, 30)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("options", [{"estimator": "contraction"}, {"estimator": "monte-carlo", "seed": 0}])
def test_a_global_gate_on_a_ring(options):
    model = tm.Lindbladian(tm.Ring(8)).add_jump("-").add_gate("x", times=0.3)
    assert evolve(model, "-z", [0.3, 0.6], bond_dim=2, **options)["mz"] == pytest.approx(
        [1, 2 * math.exp(-0.3) - 1], abs=5e-3
    )


def test_a_response_at_twice_the_period_is_reported():
    model = tm.Lindbladian(tm.Chain(2)).add_jump("z", 1.0).add_gate("x", times=1, every=1)
    with pytest.warns(tm.AccuracyWarning, match="2 times"):
        tm.steady_state(model, "+z", period=1.0, bond_dim=4, progress=False)


@pytest.mark.slow
def test_a_limit_cycle_leaps_over_slow_correlators():
    """Rare flips align the two spins while each ⟨z⟩ stays 0, so only a leap of the whole state helps."""
    model = tm.Lindbladian(tm.Chain(2)).add_field("z", lambda t: np.cos(2 * np.pi * t)).add_jump("z", 1.0)
    flips = [(["|0><0|", "+"], 0.006), (["|1><1|", "-"], 0.006), (["|0><0|", "-"], 0.002), (["|1><1|", "+"], 0.002)]
    for ops, rate in flips:
        model.add_jump(ops, rate, sites=[0, 1]).add_jump(ops, rate, sites=[1, 0])
    result = tm.steady_state(model, "mixed", period=1.0, bond_dim=4, progress=False)
    assert result["czz_1"][-1] == pytest.approx((0.006 - 0.002) / (0.006 + 0.002), abs=2e-4)
    assert result.settings["steady_method"] == "extrapolated periods" and result.time < 100  # against 500 without


@pytest.mark.slow
def test_gates_and_a_period_in_a_run_file(run_file, tmp_path):
    text = run_file.read_text().replace("t_end = 0.4", "t_end = 50\nsteady = true\nperiod = 1.0").replace("[6]", "[2]")
    run_file.write_text(text + '\n[[gate]]\nop = "x"\nangle = 1.0\ntimes = [0.5]\nevery = 1.0\n')
    assert main(["run", str(run_file), "--out", str(tmp_path / "run")]) == 0
    cycle = tm.load(tmp_path / "run").cycle
    assert cycle["mz"][0] == pytest.approx(cycle["mz"][-1], abs=1e-3) and np.ptp(cycle["mz"]) > 0.1


@pytest.mark.parametrize(("call", "words"), [
    (lambda model: model.add_gate([[1, 0], [0, 0.9]], times=1), "unitary"),
    (lambda model: model.add_gate([np.eye(2), np.eye(2)], times=1), "trace"),
    (lambda model: tm.to_qutip(model.add_gate("x", times=1)), "gate"),
    (lambda model: tm.steady_state(model.add_field("x", np.cos), period=1.0), "period"),
])  # fmt: skip
def test_refusals(call, words):
    with pytest.raises(tm.InputError, match=words):
        call(tm.Lindbladian(tm.Chain(2)).add_jump("-"))
