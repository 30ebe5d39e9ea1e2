"""Projector splitting against QuTiP and closed forms, and its promises about numbering, units and resuming."""

import io
import itertools
import shutil

import numpy as np
import pytest
import qutip
import torch
from oracles import (
    DOWN,
    NUMBER,
    ROOT,
    X,
    Z,
    busy,
    closed_form,
    distance,
    everywhere,
    evolve,
    on,
    pairs,
    product,
    solve,
    table,
    two_site_error,
)
from scipy.linalg import expm

import torchmpo as tm
from torchmpo.command.main import main
from torchmpo.methods.splitting import Splitting

PLAIN = {"integrator": "splitting", "compiled": False}
BOTH = pytest.mark.parametrize("path", [{}, PLAIN], ids=["compiled", "pytorch"])


def random_matrix(random, size):
    return random.normal(size=(size, size, 2)).view(complex)[..., 0] / size


@pytest.mark.parametrize("seed", range(12))
def test_random_models_at_full_bond_dimension(seed):
    random = np.random.default_rng(seed)
    levels = 3 if seed % 4 == 3 else 2
    count = int(random.integers(3, 7 if levels == 2 else 4))
    field, first, second = (each + each.conj().T for each in (random_matrix(random, levels) for _ in range(3)))
    jump, couplings = random_matrix(random, levels), np.triu(random.normal(size=(count, count)), 1)
    modes, triple = random.normal(size=(2, count, 2)).view(complex)[..., 0] / 3, random.permutation(count)[:3].tolist()
    ramp = tm.PiecewiseLinear([0, 0.3, 0.5], [0, 2, -1])
    model = tm.Lindbladian(tm.Chain(count), levels).add_field(field, np.cos)
    model.add_coupling(first, second, ramp, matrix=couplings).add_jump(jump, matrix=modes.conj().T @ modes)
    model.add_term([first, field, second], 0.7, sites=triple)
    bonds = sum(
        couplings[i, j] * on(count, {i: first, j: second}, levels) for i, j in itertools.combinations(range(count), 2)
    )
    static = 0.7 * on(count, dict(zip(triple, [first, field, second], strict=True)), levels)
    hamiltonian = [static, [sum(everywhere(count, field, levels)), lambda t: np.cos(t)], [bonds, lambda t: ramp(t)]]
    jumps = [sum(c * each for c, each in zip(mode, everywhere(count, jump, levels), strict=True)) for mode in modes]
    start = [qutip.rand_dm(levels, seed=int(each)).full() for each in random.integers(99, size=count)]
    result = evolve(model, start, [0.6], bond_dim=64, **(PLAIN if seed % 2 else {}))
    assert two_site_error(result.state, solve(hamiltonian, jumps, product(start, count), 0.6)) < 2e-5


@BOTH
def test_every_kind_of_term_on_bonds_that_are_cut(path):
    model, hamiltonian, jumps = busy(7, periodic=False, staggered=True)
    model.add_coupling("x", "x", lambda t: 1 - t, alpha=2)
    hamiltonian = [hamiltonian, [pairs([7], X, X, lambda d: d**-2, False), lambda t: 1 - t]]
    result = evolve(model, ["+z", "-y"], [0.4], bond_dim=40, **path)
    error = two_site_error(result.state, solve(hamiltonian, jumps, product(["+z", "-y"], 7), 0.4))
    assert error < min(2e-4, result.verdict.error_estimate)


@pytest.mark.parametrize(("count", "bond_dim"), [(5, 8), (20, 16), (150, 4)])
def test_a_bond_that_skips_every_site(count, bond_dim):
    couplings, times = np.zeros((count, count)), np.linspace(0, 1, 5)
    couplings[0, -1] = 1
    model = tm.Lindbladian(tm.Chain(count)).add_coupling("x", "x", matrix=couplings).add_jump("-", 0.1)
    true = qutip.mesolve(
        on(2, {0: X, 1: X}), product("-z", 2), times, everywhere(2, 0.1**0.5 * DOWN), e_ops=[on(2, {0: Z})]
    )
    result = evolve(model, "-z", times, bond_dim=bond_dim)
    np.testing.assert_allclose(result.profiles[:, [0, -1], 2].T, [true.expect[0]] * 2, atol=1e-4)


def test_a_distant_bond_opens_across_a_state_whose_path_is_fixed():
    model = tm.Lindbladian(tm.Chain(30)).add_term(["z", "z"], 0.3, sites=[14, 15])
    first = evolve(model, "+x", [0.5], bond_dim=16)
    model.add_term(["z", "z"], 1.0, sites=[0, 29])
    result = evolve(model, first, [1.0])
    assert result.state.path is None
    assert tm.profile(result.state, "x")[[0, 14, 29]] == pytest.approx(np.cos([1, 0.6, 1]), abs=1e-5)


@pytest.mark.parametrize(("count", "bond_dim"), [(6, 8), (20, 16)])
def test_one_excitation_goes_round_a_ring(count, bond_dim):
    model = tm.Lindbladian(tm.Ring(count)).add_coupling("+", "-").add_coupling("-", "+").add_jump("-", 0.1)
    times, hops = np.linspace(0, 1, 5), np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0)
    true = [2 * np.exp(-0.1 * t) * abs(expm(-1j * hops * t)[:, 0]) ** 2 - 1 for t in times]
    result = evolve(model, ["+z"] + ["-z"] * (count - 1), times, bond_dim=bond_dim)
    np.testing.assert_allclose(result.profiles[:, :, 2], true, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_sites_does_not_matter(seed):
    random = np.random.default_rng(seed)
    points = np.column_stack([np.arange(10) * 1.1, random.uniform(0, 0.6, 10)])
    order, start, fields = random.permutation(10), random.choice(["+x", "-z", "+y"], 10), random.normal(size=10)

    def run(order):
        model = tm.Lindbladian(tm.Lattice(positions=points[order])).add_field("x", fields[order]).add_jump("-", 0.5)
        return evolve(model.add_coupling("n", "n", 2, alpha=6), start[order].tolist(), [0.5, 1], bond_dim=16)

    plain, listed = run(np.arange(10)), run(order)
    assert plain.state.path is None and np.abs(np.diff(order[listed.state.path])).max() == 1
    bound = plain.verdict.error_estimate + listed.verdict.error_estimate
    assert np.abs(listed.profiles - plain.profiles[:, order]).max() < bound < 5e-3
    for state in (listed.state, tm.PeriodicMPO(listed.state.lattice, listed.state.tensors)):
        found = tm.reduced_density_matrix(state, [7, 2, 4])
        np.testing.assert_allclose(found, tm.reduced_density_matrix(plain.state, order[[7, 2, 4]]), atol=bound)
    wave, levels = [0.4, -1.0], torch.as_tensor(random.integers(2, size=(1, 10)) * 3)
    assert tm.structure_factor(listed.state, "+", wave) == pytest.approx(
        tm.structure_factor(plain.state, "+", wave), abs=bound
    )
    assert listed.state(levels[:, order]).exp().item() == pytest.approx(plain.state(levels).exp().item(), abs=bound)


def test_the_long_side_of_a_grid_may_be_either():
    wide, tall = (
        evolve(
            tm.Lindbladian(tm.Patch(*shape)).add_coupling("z", "z", 0.25, alpha=3).add_jump("-"), "+x", [1], bond_dim=16
        )
        for shape in ((7, 2), (2, 7))
    )
    couplings = np.array(
        [[0.25 / distance(i, j, [7, 2], False) ** 3 if i != j else 0 for j in range(14)] for i in range(14)]
    )
    true = closed_form(couplings, 1, 0, 1)[0].real
    assert tall.state.path is None and wide.state.path is not None
    np.testing.assert_allclose(wide.profiles[0, :, 0], true, atol=1e-4)
    np.testing.assert_allclose(tall.profiles[0, :, 0].reshape(7, 2).T.ravel(), true, atol=1e-4)
    assert wide["cyy_y1"] == pytest.approx(tall["cyy_1"], abs=wide.verdict.error_estimate)


def sweep(count, unit=1.0):
    rabi = tm.PiecewiseLinear(np.array([0, 0.2, 0.6, 0.8]) / unit, np.array([0, 12, 12, 0]) * unit)
    detuning = tm.PiecewiseLinear(np.array([0.2, 0.6]) / unit, np.array([-30, 30]) * unit)
    return tm.models.rydberg_array(tm.Chain(count), rabi=rabi, detuning=detuning, c6=150 * unit, dephasing=0.1 * unit)


@pytest.mark.slow
def test_a_stiff_sweep_in_any_unit_and_its_verdict():
    hamiltonian = [
        pairs([7], NUMBER, NUMBER, lambda d: 150 / d**6, False),
        [sum(everywhere(7, X)) / 2, lambda t: np.interp(t, [0, 0.2, 0.6, 0.8], [0, 12, 12, 0])],
        [-sum(everywhere(7, NUMBER)), lambda t: np.interp(t, [0.2, 0.6], [-30, 30])],
    ]
    true = solve(hamiltonian, everywhere(7, 0.1**0.5 * NUMBER), product("-z", 7), 0.8)
    for unit, bond_dim, bound in ((1e6, 24, 1e-3), (1e-3, 24, 1e-3), (1, 5, 0.3)):
        result = evolve(sweep(7, unit), "-z", [0.8 / unit], bond_dim=bond_dim)
        error = np.abs(result.profiles[0, :, 2] - qutip.expect(everywhere(7, Z), true)).max()
        assert error < min(bound, 1.5 * result.verdict.error_estimate) and result.verdict.trusted == (bond_dim > 5)


def test_the_verdict_sees_an_error_on_two_sites_of_many():
    model = tm.Lindbladian(tm.Chain(100)).add_term(["x", "x"], 1.0, sites=[40, 41])
    result = evolve(model, "-z", [0.1], bond_dim=1)
    assert abs(result.profiles[0, 40, 2] + np.cos(0.2)) > 1e-2 and not result.verdict.trusted


def test_a_trace_that_turns_negative_stops_the_run(monkeypatch):
    tensors = Splitting.tensors
    monkeypatch.setattr(Splitting, "tensors", lambda *given: -tensors(*given))  # on an odd number of sites
    model = tm.Lindbladian(tm.Chain(9)).add_coupling("z", "z").add_jump("-")
    with pytest.raises(tm.EvolutionError, match="lost its trace"):
        evolve(model, "+x", [0.1], bond_dim=4, weight=0.4)


def test_bonds_grow_and_shrink():
    gate = tm.PiecewiseLinear([0.5, 0.5], [1, 0])
    model = tm.Lindbladian(tm.Chain(10)).add_coupling("x", "x", gate, alpha=2).add_jump("-", 2.0)
    state = tm.PeriodicMPO.product_state(model.lattice, "+z", bond_dim=18)
    optimizer, sizes = tm.TDVP(state, model, t_end=12, max_step=0.5), []
    while optimizer.time < 12:
        sizes.append(optimizer.step().estimator["largest_bond"])
    assert max(sizes) == 18 and tm.schmidt_values(state)[1] < 1e-8 and not state.tensors[5, :, 4:].any()


@BOTH
@pytest.mark.parametrize("bond_dim", [6, 24])
def test_a_saved_optimizer_goes_on_to_the_last_bit(path, bond_dim):
    def fresh():
        model = tm.models.competing_ising(tm.Patch(5, 2), field=lambda t: 3 + t)
        state = tm.PeriodicMPO.product_state(model.lattice, ["+z", "-y", "+x"], bond_dim=bond_dim)
        return state, tm.TDVP(state, model, t_end=2, **path)

    (state, optimizer), (other, resumed), file = fresh(), fresh(), io.BytesIO()
    for _ in range(9):
        optimizer.step()
    torch.save([state.state_dict(), optimizer.state_dict()], file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other.load_state_dict(saved[0])
    resumed.load_state_dict(saved[1])
    assert [optimizer.step() for _ in range(5)] == [resumed.step() for _ in range(5)]
    assert state.tensors.equal(other.tensors) and tm.expectation(state, {}) == pytest.approx(1)


def test_the_options_choose_the_stepper():
    model = tm.models.competing_ising(tm.Chain(4))
    for options, integrator in (
        ({}, "splitting"),
        ({"step": 0.05}, "splitting"),
        ({"shift": 1e-8}, "rk45"),
        ({"damping": 1}, "rk45"),
        ({"integrator": "heun"}, "heun"),
    ):
        assert evolve(model, "-y", [0.05], bond_dim=4, **options).settings["integrator"] == integrator
    with pytest.raises(tm.InputError, match="belongs to Runge-Kutta"):
        evolve(model, "-y", [0.05], bond_dim=4, integrator="splitting", shift=1e-8)
    ring = evolve(tm.models.competing_ising(tm.Ring(4)), "-y", [0.05], bond_dim=4, integrator="splitting")
    assert ring.state.unit_cell == 4


def test_runge_kutta_goes_on_from_a_state_with_a_path():
    model = tm.Lindbladian(tm.Patch(4, 2)).add_coupling("z", "z", 0.3).add_field("z", np.arange(8.0))
    first = evolve(model, "+x", [0.3], bond_dim=16, method="splitting")
    result = evolve(model, first, [0.5], integrator="rk45")
    neighbours = np.array([2, 3, 3, 2] * 2)
    assert first.state.path is not None
    np.testing.assert_allclose(result.profiles[0, :, 0], np.cos(np.arange(8)) * np.cos(0.3) ** neighbours, atol=1e-3)


def test_a_released_folder_of_an_open_chain_goes_on(tmp_path):
    source = ROOT / "tests/data/open-format-1"
    folder = shutil.copytree(source, tmp_path / "run")
    assert main(["resume", str(folder), "--set", "evolve.t_end=0.5"]) == 0
    hamiltonian = [
        pairs([5], Z, Z, lambda d: 0.5 / d**3, False),
        [sum(everywhere(5, X)), lambda t: np.interp(t, [0, 0.3], [0.5, 1])],
    ]
    assert two_site_error(tm.load(folder).state, solve(hamiltonian, everywhere(5, DOWN), product("-y", 5), 0.5)) < 2e-4
    assert table(folder / "sites.csv")["mz"][:15].tolist() == table(source / "sites.csv")["mz"].tolist()
