"""Runs that are asked for an accuracy: they reach it, or say that they have not."""

import json
import logging

import numpy as np
import pytest
from oracles import CASES, DOWN, X, Z, closed_form, everywhere, pairs, product, solve, table, two_site_error

import torchmpo as tm
from torchmpo.cli import main
from torchmpo.errors import TooLarge
from torchmpo.runs import pace
from torchmpo.runs.run import Run

pytestmark = pytest.mark.filterwarnings("error::torchmpo.errors.AccuracyWarning")


@pytest.fixture(scope="module")
def chain():
    """A chain of 8 whose bonds must be cut, and its true state at t = 1."""
    hamiltonian = sum(everywhere(8, X)) + pairs([8], Z, Z, lambda d: d**-2, False)
    model = tm.models.competing_ising(tm.Chain(8), couplings=[(1, 2)], field=1)
    return model, solve(hamiltonian, everywhere(8, DOWN), product("-y", 8), 1)


@pytest.mark.parametrize("accuracy", [None, 1e-2, 1e-4])
def test_the_accuracy_is_reached_and_reported(chain, accuracy, capsys):
    result = tm.evolve(chain[0], "-y", [0.5, 1], accuracy=accuracy)
    assert max(two_site_error(result.state, chain[1]), result.verdict.error_estimate) <= (accuracy or 1e-3)
    assert f"Chose bond_dim = {result.state.bond_dim}" in capsys.readouterr().err and result.settings["runs"] > 1


def test_a_cap_or_the_memory_ends_the_search_with_a_warning(chain, monkeypatch):
    with pytest.warns(tm.AccuracyWarning) as caught:
        result = tm.evolve(chain[0], "-y", [1], accuracy=1e-5, bond_dim=10, progress=False)
    assert "bond_dim = 10 is the limit" in str(caught[0].message) and result.state.bond_dim == 10

    def tight(needed, what, *more):
        if "bond_dim = 16 " not in what:
            raise TooLarge(what)

    monkeypatch.setattr("torchmpo.methods.base.require_memory", tight)
    with pytest.warns(tm.AccuracyWarning, match="would not fit the memory"):
        result = tm.evolve(chain[0], "-y", [1], accuracy=1e-5, progress=False)
    assert result.time == 1 and two_site_error(result.state, chain[1]) < 1e-2


def test_a_long_ring_stays_a_ring_and_a_short_one_opens():
    for sites, cell in ((200, 1), (12, 12)):
        model = tm.Lindbladian(tm.Ring(sites)).add_coupling("z", "z", 0.5, alpha=3).add_jump("-")
        result, distances = tm.evolve(model, "+x", [0.6], progress=False), model.lattice.distances(sites)
        true = closed_form(0.5 * (distances > 0) / np.maximum(distances, 1) ** 3, 0.6, 0, 1)[0].real
        assert result.state.unit_cell == cell and np.abs(tm.profile(result.state, "x") - true).max() < 1e-3


def test_the_default_accuracy_on_the_long_competing_ring():
    true = table(CASES / "competing_ising_200.csv")
    result = tm.evolve(tm.models.competing_ising(tm.Ring(200)), "-y", true["t"], progress=False)
    assert max(np.abs(result[name] - column).max() for name, column in true.items()) < 1e-3


def test_a_result_keeps_its_bond_dimension(chain):
    first = tm.evolve(chain[0], "-y", [0.1], bond_dim=9, progress=False)
    later = tm.evolve(chain[0], first, [0.2], progress=False)
    assert later.state.bond_dim == 9 and "accuracy" not in later.settings


@pytest.mark.parametrize("restarts", [0, 1])
def test_an_interrupted_search_resumes_to_the_same_table(run_file, tmp_path, monkeypatch, restarts):
    run_file.write_text(run_file.read_text().replace("bond_dim = 4", "accuracy = 1e-3").replace("[6]", "[10]"))
    flags = [str(run_file), "--set=output.checkpoint_every=0", "--set=output.tensorboard=false", "--out"]
    assert main(["run", *flags, str(tmp_path / "whole")]) == 0
    advance = Run.advance

    def interrupted(run):
        if run.restarts == restarts and run.simulation.solver.time > 0.15:
            raise KeyboardInterrupt
        return advance(run)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "advance", interrupted)
        assert main(["run", *flags, str(tmp_path / "cut")]) == 130
    assert main(["resume", str(tmp_path / "cut")]) == 0
    whole, cut = (table(tmp_path / name / "observables.csv") for name in ("whole", "cut"))
    assert all(np.array_equal(whole[name], cut[name]) for name in whole)
    assert json.loads((tmp_path / "cut/run.json").read_text())["verdict"]["error_estimate"] <= 1e-3


def test_a_reference_case_in_every_column():
    true = table(CASES / "competing_ising.csv")
    result = tm.evolve(tm.models.competing_ising(tm.Ring(10)), "-y", true["t"][:11], accuracy=2e-4, progress=False)
    assert max(np.abs(result[name] - column[:11]).max() for name, column in true.items()) < 2e-4


@pytest.mark.parametrize(("options", "cause"), [({}, "jump[0] (-)"), ({"max_step": 2e-9}, "max_step = 2e-09")])
def test_a_crawl_is_announced_with_its_cause(options, cause, monkeypatch, caplog):
    monkeypatch.setattr(pace, "FIRST_LOOK", 0.2)

    class Told(logging.Handler):
        def emit(self, record):
            raise KeyboardInterrupt(record.getMessage())

    monkeypatch.setattr(pace.log, "handlers", [Told()])
    model = tm.Lindbladian(tm.Ring(50)).add_coupling("x", "x").add_jump("-", 1 if options else 2e7)
    with pytest.raises(KeyboardInterrupt, match="will take about") as told:
        tm.evolve(model, "+z", [1], bond_dim=2, progress=False, **options)
    assert cause in str(told.value)
