"""The quick form of every experiment runs, and its numbers are sane."""

import csv
import importlib

import numpy as np
import pytest
import torch
from oracles import CASES, ROOT, command, table

import torchmpo as tm
from torchmpo.options import RunOptions
from torchmpo.runs.run import Run

pytestmark = pytest.mark.slow


def script(name):
    path = next(ROOT.glob(f"experiments/*/{name}.py"))
    return importlib.import_module(f"experiments.{path.parent.name}.{name}")


def quick(name, out, *flags):
    try:
        return script(name).main(["--quick", "--out", str(out), *flags])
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
    for name in ("figure5", "figure5_inset", "readings", "structure_factor"):
        quick(name, tmp_path)
    assert column(tmp_path / "figure5_inset.csv", "mx", series="mean field") == pytest.approx(1)
    assert len(column(tmp_path / "readings.csv", "mx")) == 12
    found, true = (column(tmp_path / "structure_factor.csv", name) for name in ("szz_0", "exact szz_0"))
    assert found == pytest.approx(true, rel=2e-2)


def test_the_convergence_study(tmp_path):
    quick("convergence", tmp_path, "--model", "xyz_short", "--vary", "samples")
    assert column(tmp_path / "convergence/xyz_short_short_samples.csv", "error").max() < 1e-2
    assert column(tmp_path / "convergence/xyz_short_long_samples.csv", "from_last").max() < 1e-2
    quick("convergence", tmp_path)
    assert column(tmp_path / "convergence.csv", "error", setting="samples").max() < 1e-2


def test_the_comparison_with_an_exact_quench(tmp_path):
    """Without a field, each of a spin's four neighbours turns it by ±2t."""
    times = np.linspace(0, 1, 5)
    np.savetxt(tmp_path / "h_0.txt", np.transpose([times, np.cos(2 * times) ** 4 + 0.1 * (times > 0.6)]))
    early, late = script("exact_quench").main([str(tmp_path), "--side", "3"])
    assert early["error"] < 1e-3 and late["error"] == pytest.approx(0.1, abs=1e-3)


def test_the_accuracy_tables(tmp_path):
    quick("accuracy", tmp_path)
    tables = list(tmp_path.glob("accuracy_*.csv"))
    assert len(tables) == 5
    for path in tables:  # the positivity table includes the paper's preset, here at χ = 3
        assert column(path, "error").max() < (5e-2 if "positivity" in path.name else 2e-2)


@pytest.mark.parametrize(("study", "name", "bound"), [
    ("lab", "error", 1e-3), ("ladder", "error", 1e-3), ("steppers", "error", 1e-2), ("lab-peers", "error", 1e-3),
    ("peers", "error", 1e-2), ("scaling", "error", 1e-2), ("open-scaling", "mx", 0.2),
    ("frontier", "asymmetry", 0.1), ("estimators", "apart", 1e-3), ("kets", "error", 2e-3),
    ("trajectories", "deviations", 5), ("arrays", "asymmetry", 1e-2), ("noisy-shots", "shots", 1001),
    ("braket", "density", 0.7), ("cycles", "error", 1e-2), ("gates", "moved", 5e-3),
    ("cumulants-cases", "error", 1e-3), ("cumulants-twin", "error", 1e-3), ("cumulants-pauli", "error", 1e-2),
    ("cumulants-scaling", "peak_gigabytes", 4), ("modules-cases", "error", 1e-2), ("modules-scaling", "peak_GB", 2),
    ("modules-netket", "error", 2e-2), ("cumulants-limit", "error", 1e-3), ("cumulants-hand-over", "share", 1e3),
    ("steady-known", "error", 3e-3), ("steady-bosons", "error", 1e-3),
    ("steady-chains", "error", 3e-2), ("steady-counting", "error", 1e-2),
    ("steady-xyz", "error_estimate", 1e-2), ("lists", "error", 1e-3), ("launches", "waits", 40),
    ("small", "apart", 3e-2), ("default", "ratio", 1e3), ("noisy-array", "order", 1), ("cores", "gain", 1e3),
    ("headlines", "ring by default", 1e-3), ("choice", "apart", 3e-2),
    ("kinds-exact", "error", 2e-3), ("kinds-padded", "error", 2e-3),
])  # fmt: skip
def test_the_benchmarks(study, name, bound, tmp_path):
    quick("__main__", tmp_path, "--only", study)
    assert 0 < np.abs(column(next(tmp_path.glob("*.csv")), name)).max() < bound


def test_the_current_of_a_weakly_driven_chain_is_tenpys(tmp_path):
    for study in ("diffusion", "tebd"):
        quick("__main__", tmp_path, "--only", f"steady-{study}")
    ours, theirs = (column(tmp_path / f"benchmark_steady_{each}.csv", "current") for each in ("diffusion", "tebd"))
    assert theirs == pytest.approx(ours[0], rel=2e-2)


def test_what_cumulants_add_to_the_paper(tmp_path):
    quick("beyond", tmp_path)
    series, mpo = column(tmp_path / "beyond_rings.csv", "mx")
    assert series == pytest.approx(mpo, abs=2e-2) and column(tmp_path / "beyond_plane.csv", "trusted") == 1
    rate, mz = (column(tmp_path / "beyond_burst.csv", name) for name in ("rate", "mz"))
    assert rate[1] == pytest.approx((mz[0] - mz[2]) / 0.2, abs=1e-2)


def test_the_infinite_plane_and_the_kicked_chain(tmp_path):
    quick("infinite_plane", tmp_path), quick("kicked_chain", tmp_path)
    plane, torus = (column(tmp_path / "plane_dynamics.csv", "mz", series=each) for each in ("plane", "6 x 6"))
    assert plane == pytest.approx(torus, abs=1e-2)
    free = column(tmp_path / "kicked_chain.csv", "signal", series="no coupling, no noise")
    assert free == pytest.approx(np.cos(0.06 * np.pi * np.arange(5)), abs=1e-4)


@pytest.mark.parametrize(("study", "name"), [("phases", "ratio"), ("response", "ratio")])
def test_the_benchmarks_that_only_take_times_fill_their_tables(study, name, tmp_path):
    quick("__main__", tmp_path, "--only", study)
    figures = column(next(tmp_path.glob("*.csv")), name)
    assert len(figures) > 1 and np.isfinite(figures).all() and (figures > 0).all()


def test_the_gallery(tmp_path):
    found = quick("gallery", tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 11
    short, long = np.array(list(found["currents"]["currents"].values())).T
    assert (np.diff(long) < 0).all() and (long < short).all()
    assert (found["sweep"]["shots"] == [0, 1, 0]).all(1).mean() > 0.8
    assert found["ions"]["excitation"].sum(1) == pytest.approx(1, abs=1e-4)
    assert found["superradiance"]["result"]["rate"][0] == pytest.approx(3)
    assert found["squeezing"]["result"]["xi"].min() < 1 and found["cavity"]["flux"].max() > 0.5
    assert found["thermal"]["result"]["mx"][0] == pytest.approx(tm.magnetization(found["thermal"]["start"], "x"))
    assert found["transport"]["current"] == pytest.approx(4 / 9, abs=1e-3)  # Žnidarič's formula
    assert np.ptp(found["array"]["population"]) < 1e-6 and found["spectrum"]["light"].min() > 0


def test_the_structure_factor_and_the_published_settings(tmp_path):
    quick("dynamic_structure_factor", tmp_path), quick("published_settings", tmp_path)
    assert column(tmp_path / "dynamic_structure_factor.csv", "moved").max() < 3e-2
    assert column(tmp_path / "published_settings.csv", "error").max() < 5e-2


def test_the_scripts_that_follow_gradients(tmp_path):
    for name in ("optimise_sweep", "fit_model"):
        quick(name, tmp_path, "--board", str(tmp_path / name))
        assert list(tmp_path.glob(f"{name}/**/events.out.tfevents.*"))
    linear, optimised = column(tmp_path / "optimise_sweep.csv", "order")
    true, fitted = (column(tmp_path / "fit_model.csv", name, name="coupling") for name in ("true", "fitted"))
    assert optimised > linear and abs(fitted - true) < 0.15


@pytest.mark.parametrize("name", ["train_loop", "train_lightning"])
def test_the_training_scripts(name, tmp_path):
    flags = ["--out", str(tmp_path), "--t-end", "0.1", "--bond-dim", "3", "--samples", "300"]
    found = script(name).main(flags)
    assert found == pytest.approx(table(CASES / "competing_ising_200.csv")["mz"][1], abs=5e-3)
    assert list(tmp_path.glob("**/events.out.tfevents.*"))


def test_the_slurm_script_starts_and_then_resumes(run_file, tmp_path, monkeypatch):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    for verb in ("run", "resume"):
        assert (
            f"torchmpo {verb} "
            in command(ROOT / "experiments/examples/slurm.sh", run_file, tmp_path, launcher=["bash"]).stdout
        )
        (tmp_path / "run.json").touch()


def test_the_papers_settings_are_accepted():
    from experiments.paper import convergence, figure3, figure4, figure5, figure6, readings, structure_factor

    three, five = figure3.SIZES["paper"], figure5.SIZES["paper"]
    lines = [
        three["options"],
        three["steady"],
        figure4.SIZES["paper"][1],
        *figure4.SIZES["paper"][2].values(),
        *five["options"],
        convergence.BASES["paper"],
    ]
    for options in [*lines, *(each.SIZES["paper"][-1] for each in (figure6, readings, structure_factor))]:
        settings = Run(tm.models.heisenberg(tm.Ring(10)), "+x", [1], RunOptions.of(**options)).settings()
        assert (settings["weight"], settings["basis"], settings["shift"]) == (1, "computational", options["shift"])
