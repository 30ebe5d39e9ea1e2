import io
import math

import numpy as np
import pytest
import torch
from oracles import SAMPLED, dense, evolve, random_state

import torchmpo as tm
from torchmpo.methods.runge_kutta.padding import fill_bonds
from torchmpo.model.generators import Generators
from torchmpo.state.transfer import bonds_in_use

BOTH = pytest.mark.parametrize("options", [{"estimator": "contraction"}, SAMPLED], ids=["contraction", "monte-carlo"])
TIMES = np.linspace(0, 1, 6)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("rk23", 3), ("rk45", 5)])
def test_the_order_of_each_integrator(integrator, order):
    model = tm.Lindbladian(tm.Ring(4)).add_field("z", lambda t: 1 + t).add_jump("-", 1.0)
    errors = []
    for step in (0.05, 0.025):
        result = evolve(model, "+x", [1.0], bond_dim=1, integrator=integrator, step=step, shift=1e-15)
        errors.append(abs(result["mx"][0] + 1j * result["my"][0] - np.exp(3j - 0.5)))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.4)


@BOTH
def test_signs_and_a_start_from_a_basis_state(options):
    def run(model, start):
        return evolve(model, start, TIMES, bond_dim=2, **options)

    ring = tm.Ring(6)
    np.testing.assert_allclose(run(tm.Lindbladian(ring).add_field("z"), "+x")["my"], np.sin(2 * TIMES), atol=2e-3)
    np.testing.assert_allclose(run(tm.Lindbladian(ring).add_jump("-"), "+z")["mz"], 2 * np.exp(-TIMES) - 1, atol=2e-3)
    np.testing.assert_allclose(run(tm.Lindbladian(ring).add_field("x"), "-z")["mz"], -np.cos(2 * TIMES), atol=2e-3)


@BOTH
@pytest.mark.parametrize("lattice", [tm.Ring(6), tm.Chain(4), tm.Ring(100)], ids=str)
def test_a_dark_state_and_no_terms_stay_put(options, lattice):
    dark = tm.Lindbladian(lattice).add_jump("-").add_coupling("z", "z")
    for model in (dark, tm.Lindbladian(lattice)):
        result = evolve(model, "-z", [0, 1, 3], bond_dim=3, **options)
        assert all(np.isfinite(column).all() for column in result.table.values()) and result.verdict.trusted
        np.testing.assert_allclose([result["mz"], -result["purity"]], -1, atol=1e-4)


@pytest.mark.slow
@BOTH
def test_a_coupling_at_distance_two_alone_does_not_stay_frozen(options):
    model = tm.Lindbladian(tm.Ring(8)).add_term(["x", "x"], 1.0, offsets=[0, 2])
    result = evolve(model, "+z", TIMES / 2, bond_dim=16 if "samples" not in options else 8, **options)
    np.testing.assert_allclose(
        result["mz"][:4], np.cos(TIMES[:4]) ** 2, atol=2e-3 if "samples" not in options else 2e-2
    )


@pytest.mark.slow
@BOTH
def test_the_unit_of_time_does_not_matter(options):
    results = []
    for scale in (1, 1e6, 1e-6):
        model = tm.models.competing_ising(tm.Ring(6), couplings=[(scale, 3)], field=scale / 2, rate=scale)
        results.append(evolve(model, "-y", TIMES / 2 / scale, bond_dim=3, **options))
    for other in results[1:]:
        for name in ("mx", "czz_1", "error_estimate"):
            np.testing.assert_allclose(other[name], results[0][name], atol=1e-5)


def test_the_same_seed_gives_the_same_result():
    model = tm.models.competing_ising(tm.Ring(6))
    runs = [evolve(model, "-y", [0.2], bond_dim=3, **{**SAMPLED, "seed": seed})["mx"] for seed in (5, 5, 6)]
    assert runs[0] == runs[1] != runs[2]


def test_few_samples_at_a_tight_tolerance_finish():
    model = tm.models.competing_ising(tm.Ring(6))
    result = evolve(model, "-y", [0.2], bond_dim=3, estimator="monte-carlo", samples=100, seed=0, tolerance=1e-8)
    error = abs(result["mz"] - evolve(model, "-y", [0.2], bond_dim=6)["mz"])
    assert error < 5e-3 and result.steps < 2000


@pytest.mark.parametrize("pulse", [
    tm.PiecewiseLinear([50.03, 50.031, 50.032], [0, 500 * math.pi, 0]),
    lambda t: 50 * math.sqrt(math.pi) * math.exp(-(((t - 50.03) / 0.01) ** 2)),
    lambda t: 50 * math.pi * (50.03 < t < 50.04),
], ids=["table", "gaussian", "square"])  # fmt: skip
def test_a_narrow_pulse_after_a_long_idle(pulse):
    model = tm.Lindbladian(tm.Ring(4)).add_field("x", pulse)
    for times in ([0, 100], np.linspace(0, 100, 8)):
        assert evolve(model, "-z", times, bond_dim=2)["mz"][-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("lattice", [tm.Ring(6), tm.Chain(6), tm.Ring(120)], ids=str)
def test_correlations_grow_after_a_long_dark_spell(lattice):
    def run(wait):
        drive = tm.PiecewiseLinear([wait, wait + 0.1], [0, 2])
        model = tm.models.rydberg_array(lattice, rabi=drive, detuning=0.5, c6=2, decay=1)
        return evolve(model, "-z", [wait + 1], bond_dim=6)

    late, early = run(25), run(0)
    assert abs(early["cxx_1"]) > 0.02
    np.testing.assert_allclose([late["mz"], late["cxx_1"]], [early["mz"], early["cxx_1"]], atol=3e-3)


@pytest.mark.parametrize(("lattice", "cell"), [(tm.Ring(5), 1), (tm.Ring(6), 2), (tm.Chain(5), 5)], ids=str)
def test_filling_the_bonds_leaves_the_state_as_it_was(lattice, cell):
    timeline = Generators(tm.models.competing_xyz(lattice), cell, torch.ones(4).double())
    for small in (random_state(lattice, cell, 1), random_state(lattice, cell, 2)):
        filled = fill_bonds(
            small.enlarged(bond_dim=7).tensors.detach(),
            lattice.sites,
            timeline.at(0).channels,
            timeline.coupling_ahead(),
        )
        assert max(bonds_in_use(filled)) == 7
        np.testing.assert_allclose(dense(tm.PeriodicMPO(lattice, filled)), dense(small), atol=1e-10)


@BOTH
@pytest.mark.parametrize("lattice", [tm.Ring(6), tm.Chain(4), tm.Ring(100)], ids=str)
def test_a_saved_optimizer_goes_on_to_the_last_bit(options, lattice):
    def fresh():
        state = tm.PeriodicMPO.product_state(lattice, "-y", bond_dim=3)
        return state, tm.TDVP(state, tm.models.competing_ising(lattice), **options)

    (state, optimizer), (other, resumed), file = fresh(), fresh(), io.BytesIO()
    for _ in range(3):
        optimizer.step()
    torch.save([state.state_dict(), optimizer.state_dict()], file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other.load_state_dict(saved[0])
    resumed.load_state_dict(saved[1])
    assert [optimizer.step() for _ in range(3)] == [resumed.step() for _ in range(3)]
    assert state.tensors.equal(other.tensors) and tm.expectation(state, {}) == pytest.approx(1)


def test_the_optimizer_follows_changes_to_the_state_and_the_model():
    model = tm.Lindbladian(tm.Ring(4))
    state = tm.PeriodicMPO.product_state(model.lattice, "+z", bond_dim=2)
    optimizer = tm.TDVP(state, model)
    optimizer.step(until=1)
    state.load_state_dict(tm.PeriodicMPO.product_state(model.lattice, "-z", bond_dim=2).state_dict())
    model.add_field("x")
    while optimizer.time < 1.5:
        report = optimizer.step(until=1.5)
    assert tm.magnetization(state, "z") == pytest.approx(-math.cos(1), abs=1e-3)
    assert report.rho_dot_squared == pytest.approx(0.8, rel=1e-2)  # |ṁ|² g²/(1 + g²)


@pytest.mark.parametrize("options", [{"tolerance": 1e-30}, {"integrator": "euler", "step": 5.0}])
def test_a_run_that_fails_explains_itself_and_keeps_its_rows(options):
    with pytest.raises(tm.EvolutionError, match="stopped at t = .* Try") as caught:
        evolve(tm.models.heisenberg(tm.Ring(5)), "+x", np.arange(0, 5000, 5), bond_dim=3, **options)
    assert caught.value.result["mx"][0] == pytest.approx(1)
