"""Shots, observables of the whole state, and correlated starts, against dense density matrices."""

import functools

import numpy as np
import pytest
import qutip
from oracles import DOWN, UP, X, Y, Z, busy, chi_squared_p, everywhere, evolve, on, pairs, product, solve

import torchmpo as tm

pytestmark = pytest.mark.filterwarnings("error::torchmpo.errors.AccuracyWarning")


@functools.cache
def evolved(kind):
    """Return a state, and QuTiP's."""
    shape, periodic, bond_dim = {"ring": ([5], True, 8), "chain": ([5], False, 16), "array": ([3, 2], False, 64)}[kind]
    count, model = np.prod(shape), tm.models.competing_ising(tm.Lattice(shape, periodic), couplings=[(0.8, 3)])
    hamiltonian = 0.5 * sum(everywhere(count, X)) + pairs(shape, Z, Z, lambda d: 0.8 / d**3, periodic)
    start = "-y" if periodic else ["-y", "+x", "+z"]
    true = solve(hamiltonian, everywhere(count, DOWN), product(start, count), 0.6)
    return evolve(model, start, [0.6], bond_dim=bond_dim).state, true


KINDS = pytest.mark.parametrize("kind", ["ring", "chain", "array"])


@KINDS
@pytest.mark.parametrize("basis", ["z", ["x", "z", "y"]])
def test_shots_follow_the_true_probabilities(kind, basis):
    state, true = evolved(kind)
    count, kets = (
        state.lattice.sites,
        {name: np.linalg.eigh(op)[1][:, ::-1] for name, op in zip("xyz", (X, Y, Z), strict=True)},
    )
    turn = functools.reduce(np.kron, [kets[basis[site % len(basis)]] for site in range(count)])
    shots = tm.sample(state, 30000, basis, seed=0)
    counts = np.bincount(shots @ 2 ** np.arange(count)[::-1], minlength=2**count)
    assert chi_squared_p(counts, (turn.conj().T @ true.full() @ turn).diagonal().real) > 1e-3
    assert np.array_equal(shots, tm.sample(state, 30000, basis, seed=0))


def test_negative_weight_is_reported():
    tensors = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1).tensors.detach().clone()
    tensors[0, 3] *= 1.2
    with pytest.warns(tm.AccuracyWarning, match="negative probabilities of 1.0e-01"):
        assert not tm.sample(tm.PeriodicMPO(tm.Chain(2), tensors), 10).any()


@KINDS
def test_the_full_matrix_and_the_fidelity(kind):
    state, count = evolved(kind)[0], evolved(kind)[0].lattice.sites
    rho, ket = tm.to_qutip(state), qutip.rand_ket([2] * count, seed=0)
    true = [[qutip.expect(a * b, rho) for b in everywhere(count, Y)] for a in everywhere(count, UP)]
    np.testing.assert_allclose(tm.correlation_matrix(state, "+", "y"), true, atol=1e-10)
    assert tm.fidelity(state, ket) == pytest.approx(qutip.expect(rho, ket))
    assert tm.fidelity(state, ["-y", "+z"]) == pytest.approx((rho * product(["-y", "+z"], count)).tr().real)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_energy(periodic):
    model, hamiltonian, _ = busy(5, periodic)
    state = evolved("ring" if periodic else "chain")[0]
    assert tm.energy(state, model) == pytest.approx(qutip.expect(hamiltonian, tm.to_qutip(state)))


def test_a_bell_pair_has_the_operator_entanglement_log_4():
    ket = qutip.tensor(qutip.bell_state("11"), qutip.basis(2, 0))
    state = evolve(tm.Lindbladian(tm.Chain(3)), ket, [0], bond_dim=4).state
    assert tm.operator_entanglement(state) == pytest.approx([np.log(4), 0], abs=1e-9)


@pytest.mark.parametrize("form", ["ket", "array", "matrix", "mps"])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_correlated_start(form, periodic):
    model, hamiltonian, jumps = busy(4, periodic, long_strings=False)
    random = np.random.default_rng(0)
    mps = [random.normal(size=(a, 2, b, 2)).view(complex)[..., 0] for a, b in ((1, 2), (2, 3), (3, 2), (2, 1))]
    ket = qutip.Qobj(np.einsum("aib,bjc,ckd,dle->ijkl", *mps).ravel(), dims=[[2] * 4, [1] * 4]).unit()
    rho = qutip.rand_dm([2] * 4, seed=0) if form == "matrix" else ket.proj()
    start = {"ket": ket, "array": ket.full().ravel(), "matrix": rho, "mps": mps}[form]
    found = tm.density_matrix(tm.evolve(model, start, [0, 0.5], progress=False).state)
    np.testing.assert_allclose(found, solve(hamiltonian, jumps, rho, 0.5).full(), atol=1e-4)


def test_a_ground_state_from_tenpy():
    from tenpy import MPS, SpinChain
    from tenpy.algorithms import dmrg

    chain = SpinChain({"L": 6, "Jx": 4, "Jy": 4, "Jz": 4, "bc_MPS": "finite", "conserve": "Sz"})
    ket = MPS.from_lat_product_state(chain.lat, [["up"], ["up"], ["down"]])
    energy = dmrg.run(ket, chain, {"trunc_params": {"chi_max": 8}})["E"]
    model = tm.models.heisenberg(tm.Chain(6), coupling=(1, 1, 1), field=0)
    state = tm.evolve(model, ket, [0], progress=False).state
    assert tm.energy(state, model) == pytest.approx(energy, abs=1e-6)
    assert tm.expectation(state, on(6, {1: Z})) == pytest.approx(2 * ket.expectation_value("Sz")[1], abs=1e-6)


def test_a_ring_becomes_an_open_mpo():
    ring = evolved("ring")[0]
    np.testing.assert_allclose(tm.density_matrix(ring.enlarged(unit_cell=5)), tm.density_matrix(ring), atol=1e-9)


@pytest.mark.parametrize(("call", "message"), [
    (lambda state: tm.expectation(state, {5: "z"}), "A site"),
    (lambda state: tm.expectation(state, np.eye(4)), "a matrix on all 5 sites"),
    (lambda state: tm.sample(state, 3, [[1, 1], [0, 1]]), "A basis is"),
    (lambda state: tm.evolve(tm.Lindbladian(tm.Chain(2)), np.diag([2, 0, 0, -1]), [1]), "positive"),
    (lambda state: tm.spectrum(tm.Lindbladian(tm.Chain(1)).add_jump("-", np.cos), None, [0], {}, {}), "may change"),
])  # fmt: skip
def test_refusals(call, message):
    with pytest.raises(tm.InputError, match=message):
        call(evolved("chain")[0])
