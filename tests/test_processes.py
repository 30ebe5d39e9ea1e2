"""Real jobs of two processes, on the loopback interface."""

import json
import os

import pytest
import torch
from oracles import CASES, LAUNCHERS, ROOT, command, evolve, reference_error, table

import torchmpo as tm

pytestmark = pytest.mark.parametrize("launcher", LAUNCHERS.values(), ids=LAUNCHERS)
SCRIPT = ROOT / "tests" / "two_ranks.py"


def test_ranks_draw_their_own_samples_and_hold_equal_parameters(launcher, tmp_path):
    unlimited = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    done = command(SCRIPT, "training_loop", tmp_path, launcher=launcher, env=unlimited)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    for name, lattice in (("ring", tm.Ring(10)), ("open", tm.Chain(4))):
        (tensors, samples, my), (other_tensors, other_samples, _) = first[name], second[name]
        assert tensors.equal(other_tensors) and samples.shape[1] + other_samples.shape[1] == 1001
        assert (samples[:, :400] != other_samples[:, :400]).double().mean() > 0.4
        assert my == pytest.approx(
            evolve(tm.models.competing_ising(lattice), "-y", [0.2], bond_dim=8)["my"][0], abs=5e-3
        )
    assert first["threads"] <= max(1, os.cpu_count() // 2)


def test_the_command_matches_the_reference_and_resumes_on_one_rank(launcher, tmp_path):
    out = tmp_path / "run"
    flags = [
        f"--set=evolve.{each}"
        for each in ("estimator=monte-carlo", "samples=2000", "bond_dim=6", "t_end=0.5", "seed=1")
    ]
    done = command("-m", "torchmpo", "run", CASES / "competing_ising.toml", "--out", out, *flags, launcher=launcher)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Table:") == len(list(out.glob("tensorboard/*"))) == 1
    assert json.loads((out / "run.json").read_text())["processes"] == 2
    assert command("-m", "torchmpo", "resume", out, "--set=evolve.t_end=0.7").returncode == 0
    assert command("-m", "torchmpo", "resume", out, "--set=evolve.t_end=0.9", launcher=launcher).returncode == 0
    found = table(out / "observables.csv")
    assert len(found["t"]) == 10 and reference_error(found) < 5e-3


def test_when_one_rank_fails_all_stop(launcher, tmp_path):
    done = command(SCRIPT, "failure", tmp_path, launcher=launcher)
    assert done.returncode != 0 and "rank 1 broke" in done.stderr


def test_lightning(launcher, tmp_path):
    done = command(SCRIPT, "lightning", tmp_path, launcher=launcher)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert first["mx"].equal(second["mx"]) and reference_error({k: v.numpy() for k, v in first.items()}) < 5e-3
    assert len(list(tmp_path.glob("lightning_logs/*"))) == len(list(tmp_path.glob("**/*.ckpt"))) == 1
