import numpy as np
import pytest
import torch
from oracles import evolve

import torchmpo as tm
from tests.harness.oracle import ising_with_decay
from torchmpo.command.main import main
from torchmpo.options import RunOptions
from torchmpo.runs.run import Run

HONEYCOMB = {"vectors": [[3**0.5, 0], [3**0.5 / 2, 1.5]], "basis": [[0, 0], [0, 1]]}


def ising(lattice):
    return tm.Lindbladian(lattice).add_coupling("z", "z", 0.2).add_jump("-")


@pytest.mark.parametrize(
    ("lattice", "neighbours"), [(tm.InfiniteChain(), 2), (tm.InfinitePlane(), 4), (tm.InfinitePlane(**HONEYCOMB), 3)]
)
def test_the_product_formula(lattice, neighbours):
    true = np.exp(-0.2) * ising_with_decay(0.2, 1, 0.4) ** neighbours
    result = evolve(ising(lattice), "+x", [0.4], bond_dim=28)
    assert result["mx"][0] + 1j * result["my"][0] == pytest.approx(true, abs=1e-3)


@pytest.fixture(scope="module")
def states():
    lattices = tm.InfiniteChain(), tm.Ring(60)
    return [evolve(tm.models.competing_ising(each), "-y", [0.5], bond_dim=16).state for each in lattices]


@pytest.mark.parametrize(
    "read",
    [
        tm.renyi2_entropy,
        lambda state: tm.correlator(state, "x", "z", 2),
        lambda state: tm.purity(state, [0, 1, 3]),
        lambda state: tm.structure_factor(state, "z", np.pi / 3, connected=True),
    ],
)
def test_what_a_chain_shares_with_a_long_ring(states, read):
    assert read(states[0]) == pytest.approx(read(states[1]), abs=1e-3)


def test_the_correlation_length_passes_over_modes_that_are_too_weak_to_show():
    """ρ sums the paths of a Markov chain, whose modes 0.4 and 0.9 show in z with the amplitudes 0.25 and faint²."""
    for faint, slowest in ((1e-3, 0.4), (0.1, 0.9)):
        tensors = torch.zeros(1, 4, 3, 3, dtype=torch.float64)
        tensors[0, 0] = torch.diag(torch.tensor([1, 0.4, 0.9])) / 2**0.5
        tensors[0, 3, 0, 1:] = tensors[0, 3, 1:, 0] = torch.tensor([0.5, faint]) / 2**0.5
        state = evolve(ising(tm.InfiniteChain()), "+x", [0], bond_dim=3).state
        state.tensors.data.copy_(tensors)
        assert tm.correlation_length(state) == pytest.approx(-1 / np.log(slowest))


@pytest.mark.slow
def test_a_checkerboard_and_a_steady_state():
    free = tm.Lindbladian(tm.InfinitePlane()).add_jump("-")
    result = evolve(free, [["+z", "-z"], ["-z", "+z"]], [1], bond_dim=2)
    assert sorted(set(result.profiles[0, :, 2].round(4))) == pytest.approx([-1, 2 / np.e - 1], abs=1e-4)
    found, ring = (
        tm.steady_state(ising(each).add_field("x", 0.5), bond_dim=6, progress=False)
        for each in (tm.InfiniteChain(), tm.Ring(30))
    )
    assert found.converged and found["mz"][-1] == pytest.approx(ring["mz"][-1], abs=1e-3)


def test_the_run_on_a_narrower_helix_is_never_the_answer():
    model = tm.Lindbladian(tm.InfinitePlane()).add_coupling("z", "z", 0.2).add_jump("-")
    run = Run(model, "+x", [0.2], RunOptions.of(accuracy=1e-2, time_limit=1e3, method="infinite"))
    while not (run.simulation.finished and run.settings()["width"] == 5):
        run.advance()
    run.run_out_of_time()
    assert run.result().settings["width"] == 7 and not run.result().verdict.trusted


def test_mean_field_is_that_of_a_ring():
    def mean(lattice):
        model = tm.Lindbladian(lattice).add_field("x", 1.0).add_coupling("z", "z", 1.0).add_jump("-", 0.5)
        return tm.mean_field(model, "-z", [0.5]).profiles

    assert mean(tm.InfiniteChain()) == pytest.approx(mean(tm.Ring(9)), abs=1e-4)


@pytest.mark.slow
def test_a_run_file(run_file, tmp_path):
    assert main(["run", str(run_file), "--set=lattice.shape=[inf]", "--out", str(tmp_path / "run")]) == 0
    assert main(["resume", str(tmp_path / "run"), "--set=evolve.t_end=0.5"]) == 0
    assert tm.load(tmp_path / "run").settings["method"] == "infinite"


@pytest.mark.parametrize(("call", "words"), [
    (lambda: tm.Lindbladian(tm.InfinitePlane()).add_coupling("z", "z", alpha=2), "diverge"),
    (lambda: tm.density_matrix(evolve(ising(tm.InfiniteChain()), "+x", [0], bond_dim=2).state), "infinite"),
    (lambda: tm.trajectories(ising(tm.InfiniteChain()), "+x", [1]), "finite lattice"),
    (lambda: tm.to_qutip(ising(tm.InfiniteChain())), "infinite"),
    (lambda: tm.liouvillian_gap(ising(tm.InfiniteChain())), "infinite"),
    (lambda: evolve(ising(tm.Chain(4)), "+x", [1], width=5), "width"),
])  # fmt: skip
def test_refusals(call, words):
    with pytest.raises(tm.InputError, match=words):
        call()
