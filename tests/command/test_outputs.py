"""What a run file can ask for beside the standard table."""

import numpy as np
import pytest
from matplotlib.image import imread
from oracles import table

import torchmpo as tm
from torchmpo.cli import main

DECAY = """
lattice = { shape = [3], periodic = false }
jump = [{ op = "-", rate = 1.0 }]
initial = { state = ["+z", "-z"] }
evolve = { t_start = -1, t_end = 0, save_every = 0.5 }

[[hamiltonian]]
op = "x"
strength = { times = [-1, 5], values = [0, 2], interpolation = "constant" }

[output]
shots = 4000
shots_seed = 0
observables = { ends = { 0 = "n", 2 = "n" }, total = [{ 0 = "n" }, { 2 = "n", weight = 2 }] }
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "decay.toml").write_text(DECAY)
    assert main(["run", str(tmp_path / "decay.toml"), "--out", str(tmp_path / "run")]) == 0
    return tmp_path / "run"


def test_named_observables_shots_and_the_picture_of_the_sites(folder):
    rows, shots = table(folder / "observables.csv"), np.loadtxt(folder / "shots.csv", delimiter=",", skiprows=1)
    assert [rows["ends"][-1], rows["total"][-1]] == pytest.approx([np.exp(-2), 3 * np.exp(-1)], abs=1e-5)
    assert (shots == 0).mean(0) == pytest.approx([np.exp(-1), 0, np.exp(-1)], abs=0.025)
    assert main(["plot", str(folder), "--out", str(folder / "again.png")]) == 0
    assert np.array_equal(imread(folder / "again.png").shape, imread(folder / "observables.png").shape)
    assert tm.load(folder).plot(folder / "third.png").axes[3].get_ylabel() == "position"


@pytest.mark.slow
def test_the_spectrum_of_a_folder(folder, capsys):
    assert main(["spectrum", str(folder), "--omega", "-6", "6", "--points", "7", "--site", "1"]) == 0
    found, atom = table(folder / "spectrum.csv"), tm.Lindbladian(tm.Chain(1)).add_field("x", 2).add_jump("-")
    true = tm.spectrum(atom, None, found["omega"], {0: "+"}, {0: "-"}, progress=False)
    assert found["spectrum"] == pytest.approx(true, abs=2e-3) and (folder / "spectrum.png").exists()
    assert main(["spectrum", str(folder), "--omega", "0", "1", "--site", "3"]) == 2
    assert "A site" in capsys.readouterr().err
