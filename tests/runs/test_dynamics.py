"""Whole runs against QuTiP and a closed form, under both estimators."""

import itertools
import warnings

import numpy as np
import pytest
import qutip
from oracles import (
    DOWN,
    NUMBER,
    SAMPLED,
    X,
    Y,
    Z,
    busy,
    closed_form,
    distance,
    everywhere,
    evolve,
    on,
    pairs,
    product,
    reference_error,
    solve,
    two_site_error,
)  # fmt: skip

import torchmpo as tm


def torus():
    model = tm.models.competing_ising(tm.Torus(2, 3), couplings=[(0.3, 3)])
    return model, sum(everywhere(6, X)) / 2 + pairs([2, 3], Z, Z, lambda d: 0.3 / d**3), everywhere(6, DOWN), "-y"


def patch():
    rates = [0.2, 0.4, 0.6, 0.8]
    model = tm.Lindbladian(tm.Patch(2, 2)).add_coupling("x", "x", 0.6, alpha=3).add_jump("-", rates)
    jumps = [rate**0.5 * each for rate, each in zip(rates, everywhere(4, DOWN), strict=True)]
    return model, pairs([2, 2], X, X, lambda d: 0.6 / d**3, periodic=False), jumps, ["+z", "-z", "-z"]


def tweezers():
    points = [0, 1.1, 2.0, 3.3]
    model = tm.models.rydberg_array(tm.Lattice(positions=points), rabi=lambda t: 4 * t, detuning=1, c6=1.5, decay=0.5)
    static = sum(
        1.5 / (points[j] - points[i]) ** 6 * on(4, {i: NUMBER, j: NUMBER})
        for i, j in itertools.combinations(range(4), 2)
    )
    hamiltonian = [static - sum(everywhere(4, NUMBER)), [sum(everywhere(4, X)), lambda t: 2 * t]]
    return model, hamiltonian, everywhere(4, 0.5**0.5 * DOWN), "-z"


def neel():
    model = tm.models.competing_xyz(tm.Ring(4), couplings=[((0.4, 0.4, 0.2), 3)], field=0.5)
    bonds = sum(pairs([4], a, a, lambda d, j=j: j / d**3) for a, j in ((X, 0.4), (Y, 0.4), (Z, 0.2)))
    return model, bonds + sum(everywhere(4, Z)) / 2, everywhere(4, DOWN), ["+z", "-z"]


def three_sites():
    return *busy(4), np.array([[0.6, 0.3], [0.3, 0.4]])


def superradiance():
    model = tm.Lindbladian(tm.Ring(4)).add_jump("-", matrix=0.3 + 0.7 * np.eye(4))
    return model, 0 * on(4, {}), [0.3**0.5 * sum(everywhere(4, DOWN)), *everywhere(4, 0.7**0.5 * DOWN)], "+z"


def spin_one():
    x, z, lower = (qutip.jmat(1, axis).full() for axis in "xz-")
    model = tm.Lindbladian(tm.Ring(3), 3).add_field(qutip.jmat(1, "x")).add_coupling("z", "z", 0.5).add_jump("-", 0.5)
    hamiltonian = sum(everywhere(3, x, 3)) + pairs([3], z, z, lambda d: 0.5, local_dim=3)
    return model, hamiltonian, everywhere(3, 0.5**0.5 * lower, 3), np.diag([1.0, 0, 0])


def bosons():
    a = qutip.destroy(3).full()
    model = tm.Lindbladian(tm.Chain(3), 3).add_coupling("a", "adag", 0.5).add_coupling("adag", "a", 0.5)
    model.add_field("num", [0, 0.3, 0]).add_jump("a", 0.4).add_jump("|2><0|", 0.2)
    hopping = pairs([3], a, a.T, lambda d: 0.5 * (d == 1), periodic=False, local_dim=3)
    jumps = everywhere(3, 0.4**0.5 * a, 3) + everywhere(3, 0.2**0.5 * np.eye(3, k=-2), 3)
    return (
        model,
        hopping + hopping.dag() + 0.3 * on(3, {1: a.T @ a}, 3),
        jumps,
        [np.diag([0.0, 0, 1]), np.diag([1.0, 0, 0])],
    )


def qutip_error(case, bond_dim, options):
    model, hamiltonian, jumps, start = case()
    result = evolve(model, start, [0.5], bond_dim=bond_dim, **options)
    return two_site_error(result.state, solve(hamiltonian, jumps, product(start, model.lattice.sites), 0.5))


@pytest.mark.parametrize("options", [{"estimator": "contraction"}, SAMPLED], ids=["contraction", "monte-carlo"])
@pytest.mark.parametrize(("case", "bond_dim"), [
    (torus, 7), (patch, 16), (tweezers, 8), (neel, 6), (three_sites, 7), (superradiance, 5), (spin_one, 4), (bosons, 9),
])  # fmt: skip
def test_against_qutip(case, bond_dim, options):
    assert qutip_error(case, bond_dim, options) < (3e-3 if "samples" in options else 2e-3)


@pytest.mark.parametrize("start", ["+z", ["-z", "+z"]])
@pytest.mark.parametrize("options", [{"integrator": "rk45"}, SAMPLED], ids=["contraction", "monte-carlo"])
def test_no_symmetry_keeps_a_bond_state_empty(start, options):
    assert qutip_error(lambda: (*patch()[:3], start), 16, options) < 6e-4


@pytest.mark.parametrize("sites", [6, 12])
def test_runge_kutta_follows_a_bond_that_skips_sites_or_warns(sites):
    ends = np.zeros((sites, sites))
    ends[0, -1] = 1
    model = tm.Lindbladian(tm.Chain(sites)).add_coupling("x", "x", 1.0, matrix=ends)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = tm.evolve(model, "-z", [0.8], bond_dim=16, integrator="rk45", progress=False)
    error = abs(tm.expectation(result.state, {0: "z"}) + np.cos(1.6))
    assert error < 2 * result.verdict.error_estimate
    assert error < 1e-2 or any(each.category is tm.AccuracyWarning for each in caught)


@pytest.mark.parametrize("seed", range(8))
def test_random_small_models(seed):
    random = np.random.default_rng(seed)
    count, periodic = int(random.integers(2, 5)), bool(seed % 2)

    def matrix():
        return random.normal(size=(2, 2, 2)).view(complex)[..., 0] / 3

    field, leg, jump, alpha = matrix(), matrix(), matrix(), random.uniform(0, 4)
    field, leg, start = (
        field + field.conj().T,
        leg + leg.conj().T,
        list(random.choice(["+x", "-y", "-z"], 1 + seed // 6)),
    )
    model = (
        tm.Lindbladian(tm.Lattice(count, periodic)).add_field(field).add_coupling(leg, leg, alpha=alpha).add_jump(jump)
    )
    hamiltonian = sum(everywhere(count, field)) + pairs([count], leg, leg, lambda d: d**-alpha, periodic)
    result = evolve(model, start, [0.6], bond_dim=6 if model.unit_cell < count else 16)
    assert two_site_error(result.state, solve(hamiltonian, everywhere(count, jump), product(start, count), 0.6)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "periodic", "options"), [
    ([200], True, {"bond_dim": 16}), ([20], False, {"bond_dim": 24}), ([200], True, {"bond_dim": 8, **SAMPLED}),
    ([4, 4], True, {"bond_dim": 6}),
], ids=["ring", "open", "sampled", "torus"])  # fmt: skip
def test_against_the_closed_form(shape, periodic, options):
    model = tm.Lindbladian(tm.Lattice(shape, periodic)).add_coupling("z", "z", 0.25, alpha=3).add_jump("-")
    sites, time = range(model.lattice.sites), 1.0 if len(shape) == 1 else 0.2
    couplings = np.array([[0.25 / distance(i, j, shape, periodic) ** 3 if i != j else 0 for j in sites] for i in sites])
    transverse, pair = closed_form(couplings, time, 0, 2)
    state = evolve(model, "+x", [time], **options).state
    tolerance = 1e-4 if options["bond_dim"] >= 16 else 5e-3
    np.testing.assert_allclose(tm.profile(state, "x") + 1j * tm.profile(state, "y"), transverse, atol=tolerance)
    assert tm.expectation(state, {0: "x", 2: "x"}) == pytest.approx(pair, abs=tolerance)


@pytest.mark.parametrize(
    ("options", "tolerance"), [({}, 1e-3), ({"preset": "paper", "samples": 1000, "seed": 0}, 2e-2)]
)
def test_every_column_against_the_reference(options, tolerance):
    result = evolve(tm.models.competing_ising(tm.Ring(10)), "-y", np.arange(6) / 10, bond_dim=6, **options)
    assert reference_error(result.table) < tolerance


def test_mean_field_follows_the_papers_equations():
    from scipy.integrate import solve_ivp

    def equations(t, m, j=-0.5, h=0.5):  # the paper's signs: H = −J Σ z z − h Σ x
        return [
            2 * j * m[1] * m[2] + 1 - m[0],
            -2 * j * m[0] * m[2] + 2 * h * m[2] - m[1] / 2,
            -2 * h * m[1] - m[2] / 2,
        ]

    times = np.linspace(0, 3, 7)
    result = tm.mean_field(tm.models.modulated_ising(tm.Ring(20)), {"bloch": [0, 0.6, 0.8]}, times)
    true = solve_ivp(equations, [0, 3], [0, 0.6, 0.8], t_eval=times, rtol=1e-10, atol=1e-12).y
    np.testing.assert_allclose([result["mx"], result["my"], result["mz"]], true, atol=1e-6)


def test_mean_field_of_three_site_terms_on_an_open_chain():
    model = tm.Lindbladian(tm.Chain(3)).add_term(["z", "z", "z"], 1.0)
    result = tm.mean_field(model, ["+x", {"bloch": [0, 0, 0.5]}, "-z"], [1.0])
    np.testing.assert_allclose(result.profiles[0, 0], [np.cos(1), -np.sin(1), 0], atol=1e-6)
