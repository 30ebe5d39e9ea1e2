"""Two-time correlations, spectra and the gap, against QuTiP and closed forms."""

import numpy as np
import pytest
import qutip
from oracles import DOWN, NUMBER, UP, X, Y, Z, everywhere, on, pairs, product, solve
from scipy.linalg import expm

import torchmpo as tm

pytestmark = pytest.mark.filterwarnings("error::torchmpo.errors.AccuracyWarning")
TAUS = np.linspace(0, 1.5, 7)
QUIET = {"progress": False}
TIGHT = {"options": {"rtol": 1e-9, "atol": 1e-11}}


def ising(shape, periodic):
    count = int(np.prod(shape))
    model = tm.models.competing_ising(tm.Lattice(shape, periodic), couplings=[(0.6, 3)], field=0.8)
    return (
        model,
        0.8 * sum(everywhere(count, X)) + pairs(shape, Z, Z, lambda d: 0.6 / d**3, periodic),
        everywhere(count, DOWN),
    )


LATTICES = pytest.mark.parametrize(
    ("shape", "periodic"), [([4], True), ([5], False), ([2, 2], False)], ids=["ring", "chain", "array"]
)


@LATTICES
@pytest.mark.slow
def test_every_order_of_operators_in_the_steady_state(shape, periodic):
    model, hamiltonian, jumps = ising(shape, periodic)
    count, steady = model.lattice.sites, tm.steady_state(model, accuracy=1e-4, **QUIET)
    rho, mode = (
        qutip.steadystate(hamiltonian, jumps),
        sum(np.exp(0.7j * x) * on(count, {i: DOWN}) for i, x in enumerate(model.lattice.positions[:, 0])),
    )
    a, b, field = (
        on(count, {0: UP, 2: Z}),
        on(count, {1: DOWN}),
        tm.fourier_mode(model.lattice, "-", [0.7, 0][: len(shape)]),
    )
    for reverse in (False, True):
        true = qutip.correlation_2op_1t(hamiltonian, rho, TAUS, jumps, a, b, reverse=reverse, **TIGHT)
        np.testing.assert_allclose(
            tm.two_time(model, steady, TAUS, {0: "+", 2: "z"}, {1: "-"}, reverse=reverse, **QUIET), true, atol=1e-3
        )
    true = qutip.correlation_3op_1t(hamiltonian, rho, TAUS, jumps, a, mode, b, **TIGHT)
    np.testing.assert_allclose(tm.two_time(model, steady, TAUS, a, field, b, **QUIET), true, atol=1e-3)
    true = qutip.coherence_function_g2(hamiltonian, rho, TAUS, jumps, mode, **TIGHT)[0]
    np.testing.assert_allclose(tm.g2(model, steady, TAUS, field, **QUIET), true.real, atol=1e-3)
    omegas = np.linspace(-5, 5, 11) + 0.01
    true = qutip.spectrum(
        hamiltonian, omegas, jumps, b.dag() - qutip.expect(b.dag(), rho), b - qutip.expect(b, rho), solver="solve"
    )
    np.testing.assert_allclose(
        tm.spectrum(model, steady, omegas, {1: "+"}, {1: "-"}, **QUIET), true, atol=2e-3 * true.max()
    )


def test_many_operators_on_either_side_with_bonds_that_are_cut():
    model, hamiltonian, jumps = ising([7], False)
    many, rho, taus = [{site: "y"} for site in (0, 3, 4)], product(["+z", "-y"], 7), TAUS[:4]
    late = [
        qutip.correlation_2op_1t(hamiltonian, rho, taus, jumps, on(7, {site: Y}), on(7, {3: DOWN}))
        for site in (0, 3, 4)
    ]
    early = [
        qutip.correlation_2op_1t(hamiltonian, rho, taus, jumps, on(7, {3: DOWN}), on(7, {site: Y}))
        for site in (0, 3, 4)
    ]
    np.testing.assert_allclose(
        tm.two_time(model, ["+z", "-y"], taus, many, {3: "-"}, bond_dim=24, **QUIET), late, atol=1e-3
    )
    np.testing.assert_allclose(
        tm.two_time(model, ["+z", "-y"], taus, {3: "-"}, many, bond_dim=24, **QUIET), early, atol=1e-3
    )
    with pytest.warns(tm.AccuracyWarning, match="Raise bond_dim"):
        tm.two_time(model, "-y", taus, {3: "x"}, {3: "x"}, bond_dim=2, **QUIET)


def test_a_pulse_goes_on_from_the_time_of_the_result():
    model = (
        tm.Lindbladian(tm.Patch(3, 2))
        .add_field("x", np.sin, profile=np.arange(6) / 3)
        .add_coupling("z", "z", 0.5)
        .add_jump("-", 0.3)
    )
    drive = sum(site / 3 * each for site, each in enumerate(everywhere(6, X)))
    hamiltonian = qutip.QobjEvo([pairs([3, 2], Z, Z, lambda d: 0.5 * (d == 1), False), [drive, lambda t: np.sin(t)]])
    jumps = everywhere(6, 0.3**0.5 * DOWN)
    rho = solve(hamiltonian, jumps, product("+x", 6), 0.7)
    true = qutip.mesolve(
        hamiltonian, on(6, {4: X}) * rho, 0.7 + TAUS[:3], jumps, e_ops=[on(6, {1: Y})], **TIGHT
    ).expect[0]
    first = tm.evolve(model, "+x", [0.7], bond_dim=64, **QUIET)
    np.testing.assert_allclose(
        tm.two_time(model, first, TAUS[:3], {1: "y"}, {4: "x"}, bond_dim=64, **QUIET), true, atol=1e-4
    )


def test_a_ring_state_as_the_start():
    model, hamiltonian, jumps = ising([5], True)
    first = tm.evolve(model, "-y", [0.5], bond_dim=6, **QUIET)
    true = qutip.correlation_2op_1t(
        hamiltonian, solve(hamiltonian, jumps, product("-y", 5), 0.5), TAUS, jumps, on(5, {0: X}), on(5, {4: NUMBER})
    )
    np.testing.assert_allclose(tm.two_time(model, first, TAUS, {0: "x"}, {4: "n"}, **QUIET), true, atol=1e-3)


def test_the_mollow_triplet():
    rabi, omegas = 6.0, np.linspace(-12, 12, 49)
    model = tm.Lindbladian(tm.Chain(1)).add_field("x", rabi / 2).add_jump("-", 1.0)
    # Mollow's incoherent spectrum, at resonance and for a unit rate of decay.
    below = (omegas**2 + 0.25) * ((rabi**2 + 0.5 - omegas**2) ** 2 + 2.25 * omegas**2)
    true = rabi**4 / (1 + 2 * rabi**2) * (omegas**2 + rabi**2 / 2 + 1) / below
    np.testing.assert_allclose(
        tm.spectrum(model, "-z", omegas, {0: "+"}, {0: "-"}, **QUIET), true, atol=1e-3 * true.max()
    )
    assert tm.g2(model, None, [0, 30], {0: "-"}, **QUIET) == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.slow
def test_the_dephased_xx_chain_of_32():
    model = tm.Lindbladian(tm.Chain(32)).add_coupling("x", "x").add_coupling("y", "y").add_jump("z", 0.25)
    hops, unit = 2 * (np.eye(32, k=1) + np.eye(32, k=-1)), np.eye(32)
    step = expm(0.5 * (-1j * (np.kron(hops, unit) - np.kron(unit, hops)) - np.diag(1 - unit.ravel())))
    matrix, true = np.diag(unit[12]).ravel(), []
    for _ in range(5):
        true.append(matrix.reshape(32, 32).diagonal())
        matrix = step @ matrix
    found = tm.two_time(model, "mixed", np.arange(5) / 2, {12: "z"}, [{site: "z"} for site in range(32)], **QUIET)
    np.testing.assert_allclose(found.T, true, atol=1e-3)


def dense_gap(hamiltonian, jumps):
    values = np.linalg.eigvals(qutip.liouvillian(hamiltonian, jumps).full())
    return -values[np.abs(values) > 1e-9].real.max()


def gap_cases():
    yield ising([2, 2], False)
    # Dephasing conserves the magnetisation, and the slowest mode is the longest wave that is not uniform.
    hopping = tm.Lindbladian(tm.Ring(4)).add_coupling("x", "x", 0.3).add_coupling("y", "y", 0.3).add_jump("z", 1.0)
    yield hopping, sum(pairs([4], a, a, lambda d: 0.3 * (d == 1)) for a in (X, Y)), everywhere(4, Z)
    pumped = tm.Lindbladian(tm.Chain(4)).add_coupling("x", "x").add_coupling("y", "y").add_jump("+", sites=[0])
    yield pumped, sum(pairs([4], a, a, lambda d: 1.0 * (d == 1), False) for a in (X, Y)), [on(4, {0: UP})]


@pytest.mark.parametrize("by_decay", [False, True], ids=["matrix", "decay"])
@pytest.mark.parametrize(("model", "hamiltonian", "jumps"), list(gap_cases()), ids=["array", "wave", "edge"])
def test_the_gap(model, hamiltonian, jumps, by_decay, monkeypatch):
    if by_decay:
        monkeypatch.setattr("torchmpo.response.gap.SPARSE", 0)
    assert tm.liouvillian_gap(model, **QUIET) == pytest.approx(
        dense_gap(hamiltonian, jumps), rel=1e-2 if by_decay else 1e-8
    )


@pytest.mark.slow
def test_the_diffusive_gap_settles_beside_a_conserved_sum(monkeypatch):
    monkeypatch.setattr("torchmpo.response.gap.SPARSE", 0)
    model = tm.Lindbladian(tm.Chain(5)).add_coupling("x", "x", 0.5, cutoff=1).add_coupling("y", "y", 0.5, cutoff=1)
    hopping = sum(pairs([5], a, a, lambda d: 0.5 * (d == 1), False) for a in (X, Y))
    assert tm.liouvillian_gap(model.add_jump("z"), **QUIET) == pytest.approx(dense_gap(hopping, everywhere(5, Z)), 1e-3)


def test_the_gap_of_six_spins_that_do_not_interact():
    model = tm.Lindbladian(tm.Chain(6)).add_field("z", np.arange(6.0)).add_jump("-", [1, 1, 0.4, 1, 2, 1])
    assert tm.liouvillian_gap(model) == pytest.approx(0.2, rel=1e-6)


@pytest.mark.parametrize(("call", "message"), [
    (lambda m: tm.two_time(m, "+z", [1, 0], {0: "z"}, {0: "z"}), "taus must"),
    (lambda m: tm.two_time(m, "+z", [0], "z", {0: "z"}), "An operator is a product"),
    (lambda m: tm.two_time(m, "+z", [0], {0: "z"}, {0: "z"}, estimator="monte-carlo"), "works by splitting"),
    (lambda m: tm.two_time(m, "+z", [0], {0: "z"}, {0: "z"}, keep_states=True), "would ignore keep_states"),
    (lambda m: tm.g2(m, "-z", [0], {0: "-"}, progress=False), "intensity"),
])  # fmt: skip
def test_refusals(call, message):
    with pytest.raises(tm.InputError, match=message):
        call(tm.Lindbladian(tm.Chain(2)).add_jump("-"))
