"""The quick form of every experiment runs, and its numbers are sane."""

import csv
import importlib

import numpy as np
import pytest
import torch
from oracles import CASES, ROOT, command, table

import torchmpo as tm
from experiments.closed_form import closed_form_table
from torchmpo.driver import assemble
from torchmpo.options import RunOptions


def quick(name, out, *flags):
    try:
        importlib.import_module(f"experiments.{name}").main(["--quick", "--out", str(out), *flags])
    finally:
        torch.set_num_threads(1)


def column(path, name, /, **where):
    with path.open() as file:
        rows = [row for row in csv.DictReader(file) if all(row[key] == value for key, value in where.items())]
    assert rows
    return np.array([float(row[name]) for row in rows])


@pytest.mark.parametrize(("name", "ours", "theirs"), [
    ("figure3", "torchmpo", "t-MPS"), ("figure4", "3 x 3", "exact, 3 x 3"),
    ("figure6", "competing", "competing, exact"),
])  # fmt: skip
def test_the_figures_of_dynamics(name, ours, theirs, tmp_path):
    quick(name, tmp_path)
    found, other = (column(tmp_path / f"{name}.csv", "mz", series=series)[:3] for series in (ours, theirs))
    assert found == pytest.approx(other, abs=1e-2) and (tmp_path / f"{name}.png").exists()


def test_the_figures_of_steady_states(tmp_path):
    for name in ("figure5", "readings", "structure_factor"):
        quick(name, tmp_path)
    assert column(tmp_path / "figure5_inset.csv", "mx", series="mean field") == pytest.approx(1)
    assert len(column(tmp_path / "readings.csv", "mx")) == 12
    found, true = (column(tmp_path / "structure_factor.csv", name) for name in ("szz_0", "exact szz_0"))
    assert found == pytest.approx(true, rel=2e-2)


def test_the_convergence_study(tmp_path):
    quick("convergence", tmp_path, "--model", "xyz_short", "--vary", "samples")
    assert column(tmp_path / "convergence/xyz_short_short_samples.csv", "error").max() < 1e-2
    assert column(tmp_path / "convergence/xyz_short_long_samples.csv", "from_last").max() < 1e-2


def test_the_accuracy_tables(tmp_path):
    quick("accuracy", tmp_path)
    tables = list(tmp_path.glob("accuracy_*.csv"))
    assert len(tables) == 6
    for path in tables:  # the positivity table includes the paper's preset, here at χ = 3
        assert column(path, "error").max() < (5e-2 if "positivity" in path.name else 2e-2)


def test_the_benchmarks(tmp_path):
    quick("benchmark", tmp_path)
    for name in ("peers", "scaling", "ranks"):
        assert column(tmp_path / f"benchmark_{name}.csv", "error").max() < 1e-2
    assert column(tmp_path / "benchmark_phases.csv", "ratio", path="torch.func").min() > 0


@pytest.mark.parametrize("name", ["train_loop", "train_lightning"])
def test_the_training_scripts(name, tmp_path):
    flags = ["--out", str(tmp_path), "--t-end", "0.1", "--bond-dim", "3", "--samples", "300"]
    found = importlib.import_module(f"experiments.{name}").main(flags)
    assert found == pytest.approx(table(CASES / "competing_ising_200.csv")["mz"][1], abs=5e-3)
    assert list(tmp_path.glob("**/events.out.tfevents.*"))


def test_the_slurm_script_starts_and_then_resumes(run_file, tmp_path, monkeypatch):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    for verb in ("run", "resume"):
        assert (
            f"torchmpo {verb} " in command(ROOT / "experiments/slurm.sh", run_file, tmp_path, launcher=["bash"]).stdout
        )
        (tmp_path / "run.json").touch()


def test_the_closed_form_against_qutip():
    from experiments.common import exact, largest_error

    model = tm.Lindbladian(tm.Ring(5)).add_coupling("z", "z", 0.7, alpha=3).add_jump("-")
    assert largest_error(closed_form_table(model.lattice, 0.7, [0, 1]), exact(model, "+x", [0, 1])) < 1e-7


def test_the_papers_settings_are_accepted():
    from experiments import convergence, figure3, figure4, figure5, figure6, readings, structure_factor

    three, five = figure3.SIZES["paper"], figure5.SIZES["paper"]
    lines = [
        three["options"],
        three["steady"],
        *figure4.SIZES["paper"][1:],
        *five["options"],
        convergence.BASES["paper"],
    ]
    for options in [*lines, *(each.SIZES["paper"][-1] for each in (figure6, readings, structure_factor))]:
        settings = assemble(tm.models.heisenberg(tm.Ring(10)), "+x", [1], RunOptions.of(**options)).settings()
        assert (settings["weight"], settings["basis"], settings["shift"]) == (1, "computational", options["shift"])
