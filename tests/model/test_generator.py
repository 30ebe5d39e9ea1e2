"""The compiled generator against QuTiP's Liouvillian."""

import functools
import itertools

import numpy as np
import pytest
import qutip
import torch
from oracles import DOWN, NUMBER, UP, X, Y, Z, busy, everywhere, generator, on, pairs, weighted_liouvillian

import torchmpo as tm


def dense(model, cell=None, time=0.0):
    count, terms = model.lattice.sites, generator(model, cell or model.unit_cell, time=time)

    def placed(factors):
        return functools.reduce(torch.kron, [factors.get(i, torch.eye(4)).double().contiguous() for i in range(count)])

    total = sum(placed({i: terms.onsite[i % terms.cell]}) for i in range(count))
    for i, r, (k, channel) in itertools.product(range(count), range(terms.reach), enumerate(terms.channels)):
        partner = torch.tensordot(terms.couplings[i % terms.cell, r, k], terms.channels, 1)
        total += placed({i: channel, (i + r + 1) % count: partner})
    for string, i in itertools.product(terms.strings, range(count)):
        for factors in string.factors:
            legs = {(i + offset) % count: each for offset, each in zip(string.offsets, factors, strict=True)}
            total += string.weights[i % terms.cell] * placed(legs)
    return total


def assert_same(model, hamiltonian, jumps=(), **options):
    true = weighted_liouvillian(hamiltonian, list(jumps), model.lattice.sites, 0.5)
    torch.testing.assert_close(dense(model, **options), true, atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    ("periodic", "staggered", "cell"), [(True, False, 1), (True, True, 2), (True, False, 4), (False, True, 4)]
)
def test_every_kind_of_term(periodic, staggered, cell):
    model, hamiltonian, jumps = busy(4, periodic, staggered)
    assert model.unit_cell == (4 if not periodic else 1 + staggered)
    assert_same(model, hamiltonian, jumps, cell=cell)


def test_a_ring_of_two_has_one_bond():
    assert_same(tm.Lindbladian(tm.Ring(2)).add_coupling("z", "z", 0.7), 0.7 * on(2, {0: Z, 1: Z}))


def test_a_two_by_three_torus_counts_each_bond_once():
    hamiltonian, _ = tm.to_qutip(tm.Lindbladian(tm.Torus(2, 3)).add_coupling("z", "z"))
    bonds = [(0, 1), (2, 3), (4, 5), (0, 2), (2, 4), (0, 4), (1, 3), (3, 5), (1, 5)]
    assert hamiltonian == sum(on(6, {i: Z, j: Z}) for i, j in bonds)


def test_the_order_of_terms_changes_nothing():
    steps = [
        lambda m: m.add_coupling("+", "-", 0.3, alpha=2),
        lambda m: m.add_jump("-", 0.5),
        lambda m: m.add_coupling("n", "n", 1.0),
        lambda m: m.add_coupling("-", "+", 0.3, alpha=2),
    ]
    models = [
        functools.reduce(lambda m, add: add(m), order, tm.Lindbladian(tm.Ring(4))) for order in (steps, steps[::-1])
    ]
    torch.testing.assert_close(dense(models[0]), dense(models[1]), atol=1e-13, rtol=0)


def test_an_asymmetric_jump_keeps_its_orientation():
    model = tm.Lindbladian(tm.Ring(4)).add_jump(["-", "z"], 0.5, sites=[2, 0])
    assert_same(model, 0 * on(4, {}), [0.5**0.5 * on(4, {2: DOWN, 0: Z})])


def test_two_different_operators_run_the_same_way_round_the_ring():
    model = tm.Lindbladian(tm.Ring(4)).add_coupling("x", "y", 1.0, alpha=1)
    terms = [weight * on(4, {i: X, (i + r) % 4: Y}) for i in range(4) for r, weight in ((1, 1), (2, 0.25))]
    assert_same(model, sum(terms))


def test_kac_factor_and_cutoff():
    model = tm.Lindbladian(tm.Ring(5)).add_coupling("z", "z", 2.0, alpha=1, kac=True, cutoff=1)
    assert_same(model, pairs([5], Z, Z, lambda d: 2 / 3 * (d == 1)))
    assert list(model.dropped.values()) == [pytest.approx(1 / 3)]


def test_positions_and_a_coupling_matrix():
    points = np.array([[0, 0], [1.2, 0], [0.3, 0.9]])
    matrix = np.array([[0, 0.2, -0.5], [0, 0, 0.7], [0, 0, 0]])
    model = tm.Lindbladian(tm.Lattice(positions=points)).add_coupling("n", "n", 1.0, alpha=6)
    model.add_coupling("x", "x", 2.0, matrix=matrix).add_coupling("y", "y", matrix=matrix + matrix.T)
    terms = [
        on(3, {i: NUMBER, j: NUMBER}) / np.linalg.norm(points[i] - points[j]) ** 6
        + matrix[i, j] * (2 * on(3, {i: X, j: X}) + on(3, {i: Y, j: Y}))
        for i, j in itertools.combinations(range(3), 2)
    ]
    assert_same(model, sum(terms))


def test_correlated_decay_with_a_complex_matrix():
    modes = np.random.default_rng(0).normal(size=(2, 3, 2)).view(complex)[..., 0]
    model = tm.Lindbladian(tm.Chain(3)).add_jump("-", 0.5, matrix=modes.conj().T @ modes)
    jumps = [0.5**0.5 * sum(c * each for c, each in zip(mode, everywhere(3, DOWN), strict=True)) for mode in modes]
    assert_same(model, 0 * on(3, {}), jumps)
    assert_same(model, *tm.to_qutip(model))


def test_a_jump_that_is_no_product_and_a_complex_hopping():
    matrix = np.kron(DOWN, np.eye(2)) - np.kron(np.eye(2), DOWN)
    model = tm.Lindbladian(tm.Ring(3)).add_jump(matrix, 1.0).add_term(["+", "-"], 1j).add_term(["-", "+"], -1j)
    hopping = sum(1j * on(3, {i: UP, (i + 1) % 3: DOWN}) for i in range(3))
    assert_same(model, hopping + hopping.dag(), [on(3, {i: DOWN}) - on(3, {(i + 1) % 3: DOWN}) for i in range(3)])


def test_tables_and_functions_of_time():
    model = tm.Lindbladian(tm.Ring(3)).add_field(qutip.sigmax(), {"times": [1, 2], "values": [1, 3]})
    model.add_jump("-", lambda t: t**2, profile=[1, 0, 2])
    for time, field in ((0.5, 1), (1.5, 2), (4, 3)):
        jumps = [time * on(3, {0: DOWN}), time * 2**0.5 * on(3, {2: DOWN})]
        assert_same(model, field * sum(everywhere(3, X)), jumps, time=time)


def test_export_to_qutip():
    model, hamiltonian, jumps = busy(4, staggered=True)
    assert (qutip.liouvillian(*tm.to_qutip(model)) - qutip.liouvillian(hamiltonian, jumps)).norm("max") < 1e-12
    state = tm.PeriodicMPO.product_state(tm.Ring(2), ["+z", "-z"], bond_dim=2)
    assert tm.to_qutip(state) == qutip.basis([2, 2], [0, 1]).proj()


def test_the_ready_made_models():
    ring, decay = tm.Ring(4), everywhere(4, DOWN)
    x, z, n = (sum(everywhere(4, each)) for each in (X, Z, NUMBER))
    assert_same(tm.models.competing_ising(ring), x / 2 + pairs([4], Z, Z, lambda d: 0.5 / d**3 - 1 / d**6), decay)
    bonds = [j * pairs([4], a, a, lambda d: d == 1) for j, a in ((1, X), (0.9, Y), (1.2, Z))]
    assert_same(tm.models.heisenberg(ring), z + sum(bonds), decay)
    tails = zip((X, Y, Z), (0.6, -0.5, 0.4), (-0.9, 1, -1.1), strict=True)
    bonds = [pairs([4], a, a, lambda d, j=j, k=k: j / d**3 + k / d**6) for a, j, k in tails]
    assert_same(tm.models.competing_xyz(ring), z / 2 + sum(bonds), decay)
    modulated = pairs([4], Z, Z, lambda d: 1.5 / 2.5 / d - 1 / 2.125 / d**3) - x / 2
    assert_same(tm.models.modulated_ising(ring), modulated, everywhere(4, (Z - 1j * Y) / 2))
    rydberg = tm.models.rydberg_array(ring, rabi=2, detuning=0.5, c6=3, decay=1, dephasing=4)
    blockade = pairs([4], NUMBER, NUMBER, lambda d: 3 / d**6)
    assert_same(rydberg, x - n / 2 + blockade, decay + everywhere(4, 2 * NUMBER))
