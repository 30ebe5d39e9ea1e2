"""One run as the start of another, and what a run must leave as it found it."""

import csv
import math

import numpy as np
import pytest
import torch

import torchmpo as tm
from torchmpo.command.main import main
from torchmpo.files.storage import csv_lines, read_table
from torchmpo.model.events import Events

QUIET = {"progress": False}


@pytest.mark.parametrize("second", [tm.evolve, tm.trajectories])
@pytest.mark.parametrize("first", [tm.evolve, tm.trajectories])
def test_at_a_join_only_the_gates_that_have_not_acted_do(first, second, tmp_path):
    def turns(*angles):
        model = tm.Lindbladian(tm.Chain(2)).add_field("z")
        return [model.add_gate("y", angle=angle, times=1.0) for angle in angles][-1]

    first(turns(0.3), "+z", [1], out=tmp_path / "run", **QUIET)
    for angles, total in (((0.3,), 0.3), ((0.5,), 0.8), ((0.3, 0.5), 0.8), ((0.3, 0.3), 0.6)):
        joined = second(turns(*angles), tm.load(tmp_path / "run"), [1], **QUIET)
        again = second(turns(*angles), joined, [2], **QUIET)
        found = tm.two_time(turns(*angles), tm.load(tmp_path / "run"), [0], {0: "z"}, {}, **QUIET)[0]
        assert [joined["mz"][0], again["mz"][0], found] == pytest.approx([math.cos(total)] * 3, abs=1e-4)


def test_the_index_of_gates_agrees_with_asking_each():
    random, model = np.random.default_rng(0), tm.Lindbladian(tm.Chain(1))
    for index in range(40):
        times = random.integers(0, 20, 2) / 10 * (1 + random.choice([0, 3e-16, -3e-16]))
        model.add_gate("x", times=times, every=0.7 if index % 9 == 0 else None)
    events, time, passed, seen = Events(model.gates), 0.0, -math.inf, []
    while passed < 2.5:
        seen, passed = seen + events.due(time, passed), time
        time = events.stop_before(time, 2.5)
    assert [seen.count(gate) for gate in model.gates] == [len(gate.instants(-1, 2.5)) for gate in model.gates]


def test_trajectories_go_on_with_the_error_of_their_start():
    model, true = tm.Lindbladian(tm.Chain(3)).add_jump("-", 0.4), 2 * math.exp(-0.8) - 1
    first = tm.trajectories(model, "+z", [1], trajectories=100, seed=0, **QUIET)
    second = tm.trajectories(model, first, [2], trajectories=2000, seed=1, **QUIET)
    assert abs(second["mz"][0] - true) < 3 * second["mz_stderr"][0]
    assert second["mz_stderr"][0] > math.exp(-0.4) * first["mz_stderr"][0]
    with pytest.warns(tm.AccuracyWarning, match="Do not trust"):
        onward = tm.evolve(model, first, [2], **QUIET)
    assert onward["mz"][0] + 1 == pytest.approx(math.exp(-0.4) * (first["mz"][0] + 1), abs=1e-3)
    noisy = {"noise": {"detuning": 1.0}, "trajectories": 4, **QUIET}
    with pytest.raises(tm.InputError, match="both legs in one call"):
        tm.trajectories(model, tm.trajectories(model, "+x", [1], **noisy), [2], **noisy)


def test_trajectories_outlive_every_checkpoint_and_refuse_other_noise(tmp_path):
    def run(count, **more):
        model, options = tm.Lindbladian(tm.Chain(2)).add_field("x").add_jump("-", 0.3), {"seed": 1, **QUIET} | more
        return tm.trajectories(model, "+z", [1], trajectories=count, out=tmp_path / "run", resume=True, **options)

    whole = run(16)
    chunks = {path: path.stat().st_mtime_ns for path in tmp_path.glob("run/trajectories/*")}
    for path in tmp_path.glob("run/*.pt"):
        path.write_bytes(b"damaged")
    with pytest.raises(tm.InputError, match="differs"):
        run(16, noise={"missing": 1e-9})
    assert run(16)["mz"] == whole["mz"] and {path: path.stat().st_mtime_ns for path in chunks} == chunks


@pytest.mark.parametrize("method", ["ket", "vector", "dense"])
def test_reading_a_state_does_not_change_it_and_an_edit_does(method):
    model = tm.Lindbladian(tm.Ring(4)).add_field("x").add_coupling("z", "z", 0.5)
    state = tm.evolve(model, "+z", [0.5], bond_dim=3, method=method, **QUIET).state

    def seen():
        onward = tm.evolve(model, state, [0.1], **QUIET)
        return (
            state.form,
            state.bond_dim,
            tm.sample(state, 20, seed=0).tolist(),
            onward.settings["method"],
            onward["mz"],
        )

    before, other = seen(), tm.PeriodicMPO.product_state(model.lattice, "+z", bond_dim=3)
    other.load_state_dict(state.state_dict())  # which has another cell and other bonds
    assert seen() == before and tm.density_matrix(other) == pytest.approx(tm.density_matrix(state), abs=1e-9)
    state.load_state_dict(tm.PeriodicMPO.product_state(model.lattice, "-z", bond_dim=2, unit_cell=4).state_dict())
    assert tm.magnetization(state, "z") == pytest.approx(-1)


def test_a_state_that_has_diverged_does_not_hide_the_error(monkeypatch):
    def diverged(method, before, trial, step):
        before.plain.fill_(math.nan)
        raise tm.EvolutionError("diverged")

    monkeypatch.setattr("torchmpo.methods.splitting.Splitting.finished", diverged)
    with pytest.raises(tm.EvolutionError, match="diverged") as caught:
        tm.evolve(tm.Lindbladian(tm.Chain(3)).add_jump("-"), "+z", [0, 1], bond_dim=2, **QUIET)
    assert caught.value.result["mz"] == pytest.approx([1])


def test_an_inherited_precision_stays_inherited():
    torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        tm.evolve(tm.Lindbladian(tm.Chain(2)).add_field("x"), "-z", [0.1], **QUIET)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


def test_what_cannot_end_or_would_be_ignored_is_named():
    model = tm.Lindbladian(tm.Ring(6)).add_field("x").add_jump("-")
    with pytest.warns(UserWarning, match="samples is not used"):
        tm.evolve(model, "+z", [0.01], bond_dim=2, samples=100, method="contraction", **QUIET)
    with pytest.raises(tm.InputError, match="unit_cell = 1000000000 is beyond"):
        tm.evolve(tm.Lindbladian(tm.InfiniteChain()), "+z", [1], unit_cell=10**9)
    with pytest.raises(tm.InputError, match="Check the unit of every"):
        tm.evolve(model.add_gate("x", every=1e-12), "+z", [1])
    plane = tm.Lindbladian(tm.InfinitePlane()).add_coupling("z", "z", alpha=3)
    with pytest.warns(tm.AccuracyWarning, match="time_limit"):  # its first step would take minutes
        assert tm.evolve(plane, "+x", [0, 1], width=1000, bond_dim=2, time_limit=20, **QUIET).time == 0


def test_names_stay_text_and_a_sweep_keeps_complex_columns(run_file, tmp_path):
    names = ["=1+1", "'=quoted", "+x", "-f(1)", "cr\rlf\n", 'a,"b']
    (path := tmp_path / "table.csv").write_bytes(csv_lines([names, range(6)]))
    with path.open(newline="") as file:
        assert next(csv.reader(file))[:4] == ["'=1+1", "''=quoted", "+x", "'-f(1)"]
    assert list(read_table(path)) == names
    run_file.write_text(run_file.read_text() + '[output]\ntensorboard = false\nobservables.up = {0 = "+"}\n')
    assert main(["sweep", str(run_file), "--out", str(tmp_path / "sweep"), "--over", "evolve.t_end=0.1,0.2"]) == 0
    found = read_table(tmp_path / "sweep/sweep.csv")
    assert found["up.imag"] == pytest.approx(found["my"] / 2) and found["up.real"] == pytest.approx(found["mx"] / 2)
