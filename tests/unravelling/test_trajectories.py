import math
import subprocess
import sys
import time

import numpy as np
import pytest
from oracles import LAUNCHERS, command, evolve

import torchmpo as tm
from torchmpo.command.main import main

TIMES = [0.5, 1.0]


def noisy(sites=3):
    return tm.models.rydberg_array(tm.Chain(sites), rabi=3.0, detuning=1.0, c6=4.0, decay=0.3, dephasing=0.5)


def run(model, start="-z", **options):
    return tm.trajectories(model, start, TIMES, **{"seed": 0, "progress": False, **options})


@pytest.mark.parametrize(("method", "count"), [("vector", 300), ("ket", 24)])
def test_the_columns_and_the_state_agree_with_the_density_matrix(method, count):
    found, true = run(noisy(), trajectories=count, method=method), evolve(noisy(), "-z", TIMES)
    for name in ("mx", "mz", "czz_1", "purity"):
        assert (np.abs(found[name] - true[name]) < 4 * found[f"{name}_stderr"]).all()
    bound = 1.5 / math.sqrt(count)
    assert tm.reduced_density_matrix(found.state, [0, 2]) == pytest.approx(
        tm.reduced_density_matrix(true.state, [0, 2]), abs=bound
    )
    assert tm.purity(found.state, [0, 1]) == pytest.approx(tm.purity(true.state, [0, 1]), abs=bound)
    assert 1 - 2 * tm.sample(found.state, 4000, seed=0).mean() == pytest.approx(found["mz"][-1], abs=0.05)


def test_the_physical_jumps_are_counted():
    found = run(tm.Lindbladian(tm.Chain(2)).add_jump("-", 1.0), "+z", trajectories=400, unravelling="physical")
    assert np.mean([len(each) for each in found.jumps]) == pytest.approx(1 - found["mz"][-1])
    assert np.mean([len(each) for each in found.jumps]) == pytest.approx(2 - 2 / math.e, abs=0.12)


def test_each_member_has_its_own_detuning():
    found = run(
        tm.Lindbladian(tm.Chain(2)).add_field("z", 0.0), "+x", trajectories=300, noise={"doppler": 1.0, "missing": 0.2}
    )
    assert (np.abs(found["mx"] - 0.2 - 0.8 * np.exp(-np.square(TIMES) / 2)) < 4 * found["mx_stderr"]).all()


def test_an_accuracy_sets_their_number():
    found = run(noisy(2), accuracy=0.04)
    assert found.settings["trajectories"] > 64 and 0.01 < found.verdict.standard_error <= 0.02


@pytest.mark.slow
def test_trajectories_that_lose_more_than_the_pilots_are_repeated_or_warned_of(tmp_path):
    def drawn(index, random):
        """The first two, which are the pilots, have no coupling."""
        return tm.Lindbladian(tm.Chain(12)).add_field("x", 1.0).add_coupling("z", "z", 3.0 * (index > 1), alpha=1)

    true = run(drawn, trajectories=4, method="vector")
    found = run(drawn, trajectories=4, method="ket", accuracy=2e-5, out=tmp_path)
    assert found.verdict.trusted and np.abs(found.profiles - true.profiles).max() < 2e-5
    assert tm.load(tmp_path).profiles.tolist() == found.profiles.tolist()
    with pytest.warns(tm.AccuracyWarning, match="bond_dim = 3 is the limit"):
        capped = run(drawn, trajectories=4, method="ket", accuracy=2e-5, bond_dim=3)
    assert np.abs(capped.profiles - true.profiles).max() < 5 * capped.verdict.error_estimate


def test_states_that_would_not_fit_the_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("torchmpo.unravelling.chunks.free_memory", lambda device: 10**6)
    with pytest.raises(tm.InputError, match="Drop keep_states"):
        run(noisy(10), trajectories=100, keep_states=True)


def test_a_finished_run_takes_more_and_another_model_is_refused(tmp_path):
    run(noisy(), trajectories=10, out=tmp_path / "run")
    more = run(noisy(), trajectories=40, out=tmp_path / "run", resume=True)
    assert more["mz"] == pytest.approx(run(noisy(), trajectories=40)["mz"], abs=1e-4)
    assert tm.load(tmp_path / "run")["mz"].tolist() == more["mz"].tolist()
    with pytest.raises(tm.InputError, match="Cannot resume"):
        run(noisy().add_field("x", 0.1), trajectories=50, out=tmp_path / "run", resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("launcher", LAUNCHERS.values(), ids=LAUNCHERS)
def test_a_killed_run_goes_on_under_two_ranks(run_file, tmp_path, launcher):
    words = ["run", str(run_file), "--set=evolve.trajectories=2400", "--set=evolve.bond_dim=8", "--out"]
    assert main([*words, str(tmp_path / "whole")]) == 0
    job = subprocess.Popen([sys.executable, "-m", "torchmpo", *words, tmp_path / "cut"], stderr=subprocess.DEVNULL)
    while job.poll() is None and len(list(tmp_path.glob("cut/*/*.pt"))) < 1:
        time.sleep(0.01)
    job.kill()
    assert job.wait() != 0
    done = command("-m", "torchmpo", "resume", tmp_path / "cut", launcher=launcher)
    assert done.returncode == 0, done.stderr
    cut, whole = tm.load(tmp_path / "cut"), tm.load(tmp_path / "whole")
    assert cut.settings["trajectories"] == 2400 and cut.profiles == pytest.approx(whole.profiles, abs=1e-9)
