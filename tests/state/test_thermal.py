"""Thermal states, and TeNPy's purifications and infinite states as starts."""

import math

import numpy as np
import pytest
from tenpy.algorithms.purification import PurificationTEBD
from tenpy.algorithms.tebd import RandomUnitaryEvolution
from tenpy.models.tf_ising import TFIChain
from tenpy.networks.mps import MPS
from tenpy.networks.purification_mps import PurificationMPS
from tenpy.networks.site import SpinHalfSite

import torchmpo as tm
from tests.harness.judge import QUIET, judged
from tests.harness.kinds import thermal_ising
from torchmpo.command.main import main

RUN_FILE = """
[lattice]
shape = [3]
[[hamiltonian]]
op = "z"
strength = 1.0
[[jump]]
op = "-"
rate = 1.0
[initial]
beta = 0.5
[evolve]
t_end = 0.5
save_every = 0.5
"""


def ising(lattice, field=0.8):
    return tm.Lindbladian(lattice).add_coupling("z", "z", -1).add_field("x", -field)


def test_a_random_model_against_qutip():
    assert judged("thermal_state", 1)["outcome"] == "right"


@pytest.mark.parametrize("lattice", [tm.Chain(14), tm.Ring(7), tm.Ring(60), tm.InfiniteChain()])
def test_the_ising_chain_against_free_fermions(lattice):
    state = tm.thermal_state(ising(lattice), 0.6, accuracy=1e-4, **QUIET)
    true = thermal_ising(lattice.sites if lattice.is_finite else math.inf, 0.8, 0.6, isinstance(lattice, tm.Ring))
    assert [state.free_energy, tm.magnetization(state, "x")] == pytest.approx(true, abs=1e-4)
    assert state.verdict.trusted and state.error < 1e-4


def test_a_run_takes_over_the_error_and_the_doubt_of_its_start():
    with pytest.warns(tm.AccuracyWarning, match="accuracy"):
        state = tm.thermal_state(ising(tm.Chain(10)), 3.0, bond_dim=3, **QUIET)
    with pytest.warns(tm.AccuracyWarning, match="The start comes from"):
        result = tm.evolve(ising(tm.Chain(10)), state, [0.01], **QUIET)
    assert result.verdict.error_estimate >= state.error and "accuracy" in result.settings


def test_infinite_temperature_and_a_mode_that_is_too_hot():
    assert tm.purity(tm.thermal_state(ising(tm.Chain(4)), 0, **QUIET)) == pytest.approx(1 / 16)
    with pytest.warns(tm.AccuracyWarning, match="top level"):
        tm.thermal_state(tm.models.cavity(1, 4, coupling=0.1, cavity_frequency=1.0), 0.5, **QUIET)
    for lattice, beta in ((tm.Chain(2), -1), (tm.InfinitePlane(), 1)):
        with pytest.raises(tm.InputError):
            tm.thermal_state(ising(lattice), beta)


def test_a_run_file_starts_from_beta_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(RUN_FILE)
    assert main(["run", "run.toml", "--out", "run"]) == main(["resume", "run", "--set", "evolve.t_end=1"]) == 0
    assert tm.load("run")["mz"] == pytest.approx((1 - math.tanh(0.5)) * np.exp([0, -0.5, -1]) - 1, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ends", ["finite", "infinite"])
def test_tenpys_purification_is_a_start(ends):
    chain = TFIChain({"L": 4, "J": 1.0, "g": 0.8, "bc_MPS": ends, "conserve": None})
    psi = PurificationMPS.from_infiniteT(chain.lat.mps_sites(), bc=ends)
    cooling = PurificationTEBD(psi, chain, {"trunc_params": {"chi_max": 6}})
    cooling.calc_U(2, 0.1, type_evo="imag")
    cooling.evolve(3, 0.1)
    psi.canonical_form()
    state = tm.evolve(ising(tm.Chain(4) if ends == "finite" else tm.InfiniteChain()), psi, [0], **QUIET).state
    assert tm.profile(state, "z") == pytest.approx(psi.expectation_value("Sigmaz"), abs=1e-4)
    true = psi.correlation_function("Sigmax", "Sigmax", [0], [2]).item()
    assert tm.expectation(state, {0: "x", 2: "x"}) == pytest.approx(true, abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_tenpys_infinite_mps_is_a_start():
    np.random.seed(0)
    psi = MPS.from_product_state([SpinHalfSite(None)] * 2, ["up", "down"], bc="infinite")
    RandomUnitaryEvolution(psi, {"N_steps": 1, "trunc_params": {"chi_max": 4}}).run()
    psi.canonical_form()
    result = tm.evolve(tm.Lindbladian(tm.InfiniteChain()).add_jump("z", 0.5), psi, [0, 0.3], **QUIET)
    assert result.profiles[-1, :, 1] == pytest.approx(psi.expectation_value("Sigmay") * math.exp(-0.3), abs=1e-4)
    true = psi.correlation_function("Sigmaz", "Sigmaz", [0], [3]).item()
    assert tm.expectation(result.state, {0: "z", 3: "z"}) == pytest.approx(true, abs=1e-4)
