"""Real jobs of two processes, on the loopback interface."""

import contextlib
import itertools
import json
import math
import os
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import torch
from oracles import CASES, KILLS, LAUNCHERS, ROOT, command, evolve, reference_error, table

import torchmpo as tm
from torchmpo.cli import main

BOTH = pytest.mark.parametrize("launcher", LAUNCHERS.values(), ids=LAUNCHERS)
pytestmark = pytest.mark.slow
SCRIPT = ROOT / "tests" / "two_ranks.py"


@BOTH
def test_ranks_draw_their_own_samples_and_hold_equal_parameters(launcher, tmp_path):
    unlimited = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    done = command(SCRIPT, "training_loop", tmp_path, launcher=launcher, env=unlimited)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    for name, lattice in (("ring", tm.Ring(10)), ("open", tm.Chain(5))):
        (tensors, samples, my), (other_tensors, other_samples, _) = first[name], second[name]
        assert tensors.equal(other_tensors) and samples.shape[1] + other_samples.shape[1] == 1001
        assert (samples[:, :400] != other_samples[:, :400]).double().mean() > 0.4
        assert my == pytest.approx(
            evolve(tm.models.competing_ising(lattice), "-y", [0.2], bond_dim=8)["my"][0], abs=5e-3
        )
    assert first["threads"] <= max(1, os.cpu_count() // 2)


@BOTH
def test_ranks_share_a_module(launcher, tmp_path):
    done = command(SCRIPT, "modules", tmp_path, launcher=launcher)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    model = tm.Lindbladian(tm.Ring(5)).add_field("x", 0.5).add_coupling("z", "z", 0.3).add_jump("-")
    assert all(first[key][0].equal(second[key][0]) and first[key][0].any() for key in first)
    for samples, bound in {40: 0.1, 500: 2e-2, 1024: 1e-3}.items():
        assert first[samples][1] == pytest.approx(evolve(model, "-y", [0.2])["mz"][0], abs=bound)


def test_the_command_matches_the_reference_and_resumes_under_any_launcher(tmp_path):
    out, launcher = tmp_path / "run", LAUNCHERS["torchrun"]
    flags = [
        f"--set=evolve.{each}"
        for each in ("estimator=monte-carlo", "samples=2000", "bond_dim=6", "t_end=0.5", "seed=1")
    ]
    done = command("-m", "torchmpo", "run", CASES / "competing_ising.toml", "--out", out, *flags, launcher=launcher)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Table:") == len(list(out.glob("tensorboard/*"))) == 1
    assert json.loads((out / "run.json").read_text())["processes"] == 2
    assert main(["resume", str(out), "--set=evolve.t_end=0.7"]) == 0
    flags = ["--set=evolve.t_end=0.9", "--set=output.tensorboard=false"]
    assert command("-m", "torchmpo", "resume", out, *flags, launcher=LAUNCHERS["mpiexec"]).returncode == 0
    found = table(out / "observables.csv")
    assert len(found["t"]) == 10 and reference_error(found) < 5e-3


@BOTH
def test_when_one_rank_fails_all_stop(launcher, tmp_path):
    done = command(SCRIPT, "failure", tmp_path, launcher=launcher)
    assert done.returncode != 0 and "rank 1 broke" in done.stderr


@BOTH
def test_lightning(launcher, tmp_path):
    done = command(SCRIPT, "lightning", tmp_path, launcher=launcher)
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert first["mx"].equal(second["mx"]) and reference_error({k: v.numpy() for k, v in first.items()}) < 5e-3
    assert len(list(tmp_path.glob("lightning_logs/*"))) == len(list(tmp_path.glob("**/*.ckpt"))) == 1


def saved_by(mode, launcher, folder):
    done = command(SCRIPT, mode, folder, launcher=launcher)
    assert done.returncode == 0, done.stderr
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def check_scan(ranks):
    for rank, saved in enumerate(ranks):
        for message, part in zip(saved["refusals"], ("start", "model's jump[0]", "times", "options"), strict=True):
            assert f"disagree on the {part}" in message and "independent()" in message
        assert [saved["alone"], saved["group"]] == pytest.approx([2 * rank * math.exp(-1) - 1] * 2, abs=1e-3)


@BOTH
def test_ranks_that_disagree_are_refused_unless_they_work_apart(launcher, tmp_path):
    check_scan(saved_by("scan", launcher, tmp_path))


def test_tasks_of_a_plain_srun_find_each_other(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        step = {
            "SLURM_STEP_NUM_TASKS": "2",
            "SLURM_STEP_NODELIST": "127.0.0.1",
            "MASTER_PORT": str(probe.getsockname()[1]),
        }
    line = [sys.executable, SCRIPT, "scan", tmp_path]
    tasks = [subprocess.Popen(line, env=os.environ | step | {"SLURM_PROCID": rank}) for rank in "01"]
    assert [task.wait(200) for task in tasks] == [0, 0]
    check_scan([torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)])


def test_a_splitting_run_reaches_all_ranks_and_the_draws_of_a_sequence_are_shared(tmp_path):
    ranks = saved_by("shared", LAUNCHERS["mpiexec"], tmp_path)
    for together, alone in ranks:
        assert together[0].equal(ranks[0][0][0]) and (together[0] - alone[0]).abs().max() < 2e-4
        assert together[1].allclose(alone[1]) and together[2] < alone[2]


def test_a_sweep_that_is_killed_and_resumed_gives_the_same_table(run_file, tmp_path):
    flags = ["--over=hamiltonian[0].strength=0.2,0.4,0.6,0.8,1", "--set=output.checkpoint_every=0"]
    flags += ["--set=output.tensorboard=false", f"--set=evolve.t_end={0.2 * KILLS:g}"]
    assert main(["sweep", str(run_file), *flags, "--out", str(tmp_path / "whole")]) == 0
    out, random = tmp_path / "cut", np.random.default_rng(0)
    words = ["-m", "torchmpo", "sweep", run_file, *flags, "--out", out]
    for _, launcher in zip(range(KILLS), itertools.cycle(LAUNCHERS.values())):
        job = psutil.Popen([*map(str, [*launcher, *words])], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        assert any(b"Point" in line for line in job.stderr)
        time.sleep(random.uniform(0, 0.4))
        victims = [*job.children(recursive=True), job]
        for each in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
        job.communicate()
    done = command(*words, launcher=LAUNCHERS["mpiexec"])
    assert done.returncode == 0 and done.stdout.count("Table:") == 1, done.stderr
    assert (out / "sweep.csv").read_bytes() == (tmp_path / "whole/sweep.csv").read_bytes()
    assert json.loads((out / "point-001/run.json").read_text())["processes"] == 1
