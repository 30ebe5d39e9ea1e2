import json
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from oracles import KILLS, command, table

import torchmpo as tm
from torchmpo.command.main import main


def run(*words):
    return main([str(word) for word in words])


def test_help_does_not_import_torch():
    done = command("-X", "importtime", "-m", "torchmpo", "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "resume" in done.stdout and "torchmpo.command.main" in imported and not {"torch", "matplotlib"} & imported


@pytest.mark.slow
def test_the_example_its_dry_run_and_a_plot(tmp_path, capsys):
    file, out = tmp_path / "ring.toml", tmp_path / "run"
    assert (run("example", file), run("example", file)) == (0, 2)
    assert run("run", file, "--out", out, "--dry-run", "--set", "hamiltonian[1].cutoff=1") == 0
    printed = capsys.readouterr().out
    for part in (
        "200 sites, periodic",
        "hamiltonian[2] (z, z)",
        "Method: contraction",
        "GB of memory",
        "drops 16.81%",
    ):
        assert part in printed
    assert not out.exists()
    assert run("run", file, "--out", out, "--set", "evolve.t_end=0.1") == 0
    assert table(out / "observables.csv")["my"][-1] == pytest.approx(-0.932524, abs=1e-4)  # TeNPy's infinite MPS
    assert run("plot", out, "--out", tmp_path / "plot.pdf") == 0
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF") and run("plot", tmp_path) == 2


def test_a_run_that_fails_keeps_its_rows(run_file, tmp_path, capsys):
    assert run("run", run_file, "--out", tmp_path / "run", "--set", "evolve.tolerance=1e-30") == 1
    assert "step collapsed" in capsys.readouterr().err and table(tmp_path / "run/observables.csv")["t"].tolist() == [0]
    assert run("resume", tmp_path / "run", "--set", "evolve.tolerance=1e-4") == 0


@pytest.mark.slow
def test_a_sweep_compares_the_curves_and_resumes(run_file, tmp_path, capsys):
    out = tmp_path / "sweep"
    words = ["sweep", run_file, "--out", out, "--over", "evolve.bond_dim=1,3,5", "--set", "output.tensorboard=false"]
    assert run(*words) == 0
    first, last = (tm.load(out / f"point-00{index}") for index in (0, 2))
    expected = max(
        np.abs(first[name] - last[name]).max() for name in first.table if name[:3] in ("cxx", "cyy", "czz", "mx", "my")
    )
    assert f"{expected:.1e}" in capsys.readouterr().out
    whole, kept = (out / "sweep.csv").read_text(), (out / "point-000/checkpoint.pt").stat().st_mtime_ns
    assert table(out / "sweep.csv")["evolve.bond_dim"].tolist() == [1] * 5 + [3] * 5 + [5] * 5
    (out / "point-002").rename(tmp_path / "lost")
    assert run("resume", out) == 0
    assert (out / "sweep.csv").read_text() == whole and (out / "point-000/checkpoint.pt").stat().st_mtime_ns == kept
    assert run(*words, "--over", "jump.rate=1,2") == 2
    assert run("sweep", run_file, "--out", tmp_path / "bad", "--over", "jump.rate=1,-1") == 2
    assert run("sweep", run_file, "--out", tmp_path / "bad", "--over", "evolve.samples=100,200") == 2
    assert not (tmp_path / "bad").exists()


@pytest.mark.slow
def test_a_grid_of_steady_states_starts_warm(run_file, tmp_path):
    settings = [
        "evolve.steady=true",
        "evolve.t_end=99",
        "evolve.save_every=1",
        "hamiltonian[1].strength=0",
        "output.tensorboard=false",
    ]
    axes = ["--over", "jump.rate=1,2", "--over", "hamiltonian[0].strength=0.5,0.6"]
    assert run("sweep", run_file, "--out", tmp_path / "scan", *axes, *(f"--set={each}" for each in settings)) == 0
    found = table(tmp_path / "scan/sweep.csv")
    rates, fields = np.array([1, 1, 2, 2]), np.array([0.5, 0.6] * 2)
    np.testing.assert_allclose(found["mz"], -(rates**2) / (rates**2 + 8 * fields**2), atol=1e-3)
    assert tm.load(tmp_path / "scan/point-001")["mz"][0] == pytest.approx(found["mz"][0])


def started(*words):
    """Start the command, and return once it is stepping."""
    process = subprocess.Popen(
        [sys.executable, "-m", "torchmpo", *map(str, words)], stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
    )
    while b"|" not in (chunk := process.stderr.read1()):  # the progress bar
        assert chunk, "the command ended early"
    return process


@pytest.mark.slow
def test_kills_and_signals_lose_and_double_no_row(run_file, tmp_path):
    direct, out = tmp_path / "direct", tmp_path / "killed"
    settings = ["evolve.estimator=monte-carlo", "evolve.samples=400", "evolve.t_end=8", "output.checkpoint_every=0.05"]
    flags = [f"--set={each}" for each in [*settings, "evolve.compiled=false"]]
    assert command("-m", "torchmpo", "run", run_file, "--out", direct, *flags).returncode == 0
    pause = json.loads((direct / "run.json").read_text())["solve_seconds"] / (2 * KILLS + 4)
    moments = random.Random(0)
    for turn, number in enumerate([signal.SIGKILL] * KILLS + [signal.SIGINT, signal.SIGTERM]):
        with started(*(["resume", out] if turn else ["run", run_file, "--out", out, *flags])) as process:
            time.sleep(moments.uniform(0, pause))
            process.send_signal(number)
            assert process.wait() == (-number if number == signal.SIGKILL else 128 + number)
    assert json.loads((out / "run.json").read_text())["status"] == "interrupted" and 0 < tm.load(out).time < 8
    assert command("-m", "torchmpo", "resume", out).returncode == 0
    assert (out / "observables.csv").read_text() == (direct / "observables.csv").read_text()
