import errno
import json
import shutil
from importlib import metadata

import numpy as np
import pytest
import torch
from oracles import CASES, ROOT, evolve, table
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmpo as tm
from torchmpo.command.main import main
from torchmpo.files.lock import claimed


def run(*words):
    return main([str(word) for word in words])


def rows(folder):
    return (folder / "observables.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["contraction", "monte-carlo"])
def test_extending_a_run_equals_the_direct_run_and_so_do_the_events(run_file, tmp_path, estimator):
    direct, extended = tmp_path / "direct", tmp_path / "extended"
    common = ["--set", f"evolve.estimator={estimator}", "--set", "evolve.samples=500", "--set", "evolve.save_every=0.5"]
    assert run("run", run_file, "--out", direct, *common, "--set", "evolve.t_end=2") == 0
    assert run("run", run_file, "--out", extended, *common, "--set", "evolve.t_end=1") == 0
    assert run("resume", extended, "--set", "evolve.t_end=2") == 0
    assert rows(extended) == rows(direct)

    events, columns = EventAccumulator(str(extended / "tensorboard")).Reload(), table(extended / "observables.csv")
    for name in ("mx", "czz_2", "szz_2pi/L", "renyi2"):
        found = [(event.step / 1000, event.value) for event in events.Scalars(f"observables/{name}")]
        np.testing.assert_allclose(found, np.column_stack([columns["t"], columns[name]]), atol=1e-7)
    assert events.Tags()["images"] == ["figures/correlator", "figures/structure_factor"]
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")
    assert ("diagnostics/samples_per_second" in events.Tags()["scalars"]) == (estimator == "monte-carlo")


@pytest.fixture
def folder(run_file, tmp_path):
    assert (
        run(
            "run",
            run_file,
            "--out",
            tmp_path / "run",
            "--set",
            "output.checkpoint_every=0",
            "--set",
            "output.tensorboard=false",
        )
        == 0
    )
    return tmp_path / "run"


def test_what_a_folder_holds(folder):
    described = json.loads((folder / "run.json").read_text())
    assert (described["format_version"], described["status"], described["seed"]) == (4, "finished", 0)
    assert described["solve_seconds"] > 0 and described["versions"]["torch"] == metadata.version("torch")
    assert table(folder / "observables.csv")["t"].tolist() == [0, 0.1, 0.2, 0.3, 0.4]
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["format_version"] == 4
    assert tm.magnetization(tm.load(folder).state, "z") == pytest.approx(table(folder / "observables.csv")["mz"][-1])


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:500] + b"flipped" + data[507:]]
)
def test_a_damaged_checkpoint_falls_back_and_says_so(folder, caplog, capsys, damage):
    before, checkpoint = rows(folder), folder / "checkpoint.pt"
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    assert run("resume", folder) == 0
    assert "falling back to the previous checkpoint" in caplog.text and rows(folder) == before
    for each in folder.glob("*.pt"):
        each.write_bytes(b"")
    assert run("resume", folder) == 2
    assert "Every checkpoint" in capsys.readouterr().err and rows(folder) == before


@pytest.mark.parametrize(("change", "message"), [
    ("hamiltonian[1].alpha=6", "hamiltonian[1].alpha"), ("initial.state=+x", "initial.state"),
    ("evolve.t_end=0.2", "lies before"), ("evolve.bond_dim=2", "at least 4"),
])  # fmt: skip
def test_a_resume_that_is_refused_changes_nothing(folder, capsys, change, message):
    before = {path.name: path.read_bytes() for path in folder.glob("[!.]*")}
    assert run("resume", folder, "--set", change) == 2
    assert message in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in folder.glob("[!.]*")} == before


def test_going_on_at_a_larger_bond_dimension_or_from_another_run(folder, run_file, tmp_path):
    before = rows(folder)
    assert run("run", run_file, "--out", tmp_path / "next", "--set", f"initial.run={folder}") == 0
    assert run("resume", folder, "--set", "evolve.bond_dim=6", "--set", "evolve.t_end=0.8") == 0
    assert rows(folder).startswith(before) and tm.load(folder).state.bond_dim == 6
    np.testing.assert_allclose(tm.load(tmp_path / "next")["mz"], tm.load(folder)["mz"][4:], atol=5e-3)


def test_a_full_disk_leaves_the_last_checkpoint(folder, monkeypatch, capsys):
    import os

    def full(descriptor, sync=os.fsync):
        if (folder / "checkpoint.pt.partial").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    before = (folder / "checkpoint.pt").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert run("resume", folder, "--set", "evolve.t_end=0.6") == 1
    assert "No space left" in capsys.readouterr().err
    assert (folder / "checkpoint.pt").read_bytes() == before and not list(folder.glob("*.partial"))
    assert run("resume", folder) == 0 and tm.load(folder).time == 0.6


def test_a_used_or_live_folder_is_refused(folder, run_file, capsys):
    before = rows(folder)
    assert run("run", run_file, "--out", folder) == 2 and "not empty" in capsys.readouterr().err
    with claimed(folder, new=False):
        assert run("resume", folder) == 2 and "Another run is using" in capsys.readouterr().err
    assert rows(folder) == before


def test_a_script_resumes_its_own_folder(tmp_path):
    def script(times, out, field=lambda t: t):
        model = tm.models.competing_ising(tm.Chain(4), field=field)
        return evolve(model, ["+z", "-z"], times, bond_dim=4, out=out, resume=True)

    script([0, 0.2], tmp_path / "run")
    result = script([0, 0.2, 0.4], tmp_path / "run")
    np.testing.assert_allclose(result["mz"], script([0, 0.2, 0.4], tmp_path / "direct")["mz"], atol=1e-9)
    assert table(tmp_path / "run/sites.csv")["mz"].tolist() == result.profiles[:, :, 2].ravel().tolist()
    for field in (0.3, lambda t: 2 * t):
        with pytest.raises(tm.InputError, match=r"hamiltonian\[0\] \(x\) differs"):
            script([0, 0.2, 0.4, 0.6], tmp_path / "run", field)


@pytest.mark.parametrize("source", sorted(ROOT.glob("tests/data/format-*")), ids=lambda path: path.name)
def test_folders_of_every_released_format_open_and_go_on(source, tmp_path):
    folder = shutil.copytree(source, tmp_path / "run")
    assert tm.load(folder)["mz"].tolist() == table(source / "observables.csv")["mz"].tolist()
    assert run("resume", folder, "--set", "evolve.t_end=0.4") == 0
    true = table(CASES / "competing_ising.csv")["mz"][:5]
    assert rows(folder).startswith(rows(source)) and tm.load(folder)["mz"] == pytest.approx(true, abs=5e-3)


def test_a_released_search_that_was_stopped_halfway_goes_on(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/search-format-2", tmp_path / "run")
    assert run("resume", folder) == 0
    model = tm.Lindbladian(tm.Chain(8)).add_field("x", 0.5).add_coupling("z", "z", -0.6, alpha=3).add_jump("-")
    found, true = tm.load(folder), tm.evolve(model, "-y", [0, 0.2, 0.4, 0.6], method="dense", progress=False)
    assert found.settings["runs"] >= 2 and found.profiles == pytest.approx(true.profiles, abs=1e-3)


def test_a_newer_format_is_refused(folder):
    torch.save({"format_version": 99}, folder / "checkpoint.pt")
    with pytest.raises(tm.InputError, match="newer torchmpo"):
        tm.load(folder)
