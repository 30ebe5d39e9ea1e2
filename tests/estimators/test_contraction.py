import pytest
import torch
from oracles import busy, coefficients, enumerated, generator, random_state, weighted_liouvillian

import torchmpo as tm
from torchmpo.estimators.contraction.canonical import canonical_system
from torchmpo.estimators.contraction.ring import ring_system
from torchmpo.estimators.contraction.uniform import uniform_gauge, uniform_system
from torchmpo.estimators.probe import Probe
from torchmpo.estimators.systems import Regularisation
from torchmpo.state.gauge import canonical
from torchmpo.state.norms import unit_norm

EXACT = Regularisation(1e-13)


@pytest.mark.parametrize(("count", "cell", "weight"), [(4, 1, 1.0), (5, 1, 0.5), (4, 2, 0.5), (6, 3, 0.7)])
def test_the_ring_equals_full_enumeration(count, cell, weight):
    model, hamiltonian, jumps = busy(count, staggered=cell == 2)
    tensors = unit_norm(random_state(model.lattice, cell, 3).tensors.detach(), count)
    system = ring_system(tensors, generator(model, cell, weight))
    metric, force = enumerated(tensors, weighted_liouvillian(hamiltonian, jumps, count, weight), count)
    torch.testing.assert_close(system.metric, metric, atol=1e-10, rtol=0)
    torch.testing.assert_close(system.force, force, atol=1e-10, rtol=0)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_open_chain_equals_full_enumeration(periodic):
    model, hamiltonian, jumps = busy(5, periodic, staggered=True)
    tensors = random_state(model.lattice, 5, 3).tensors.detach()
    liouvillian = weighted_liouvillian(hamiltonian, jumps, 5, 0.5)
    motion = canonical_system(canonical(tensors, 5), generator(model, 5)).solve(Regularisation(1e-16))
    metric, force = enumerated(tensors, liouvillian, 5)
    used = tensors.flatten() != 0
    torch.testing.assert_close((metric @ motion.velocity.flatten())[used], force[used], atol=1e-10, rtol=0)
    vector = coefficients(tensors, 5)
    assert motion.growth == pytest.approx(float(vector @ liouvillian @ vector / vector.square().sum()) / 5)


def long_model(count, staggered=False):
    model = tm.models.competing_xyz(tm.Ring(count)).add_coupling("x", "z", 0.3, alpha=1)
    return model.add_term(["z", "y", "x"], 0.2, offsets=[0, 1, 3]).add_field("x", [0.1, 0.1 + staggered] * (count // 2))


@pytest.mark.parametrize("cell", [1, 2, 3])
def test_the_long_ring_path_equals_the_full_ring(cell):
    terms = generator(long_model(120, cell == 2), cell)
    tensors = unit_norm(random_state(tm.Ring(120), cell, 3).tensors.detach(), 120)
    full = ring_system(tensors, terms)
    true, fast = full.solve(EXACT), canonical_system(canonical(tensors, 120), terms).solve(EXACT)
    assert full.norm(fast.velocity - true.velocity) < 1e-6 * true.speed
    assert (fast.speed, fast.growth) == pytest.approx((true.speed, true.growth), abs=1e-6)


@pytest.mark.parametrize("bond", [1, 3, 12])
def test_the_uniform_ring_in_numpy_equals_the_general_path(bond):
    terms = generator(tm.models.competing_xyz(tm.Ring(120)).add_coupling("x", "z", 0.3, alpha=1), 1)
    tensors = 1.3 * random_state(tm.Ring(120), 1, bond, spread=0.3 / bond**0.5).tensors.detach()
    systems = canonical_system(canonical(tensors, 120), terms), uniform_system(uniform_gauge(tensors, 120), terms)
    true, fast = (each.solve(Regularisation(1e-9)) for each in systems)
    assert systems[0].norm(fast.velocity - true.velocity) < 1e-6 * true.speed
    assert (fast.speed, fast.growth) == pytest.approx((true.speed, true.growth), abs=1e-6)
    assert systems[1].norm(tensors.flip(2)) == pytest.approx(systems[0].norm(tensors.flip(2)), abs=1e-8)


def test_the_long_ring_path_needs_the_gap():
    terms = generator(tm.models.competing_ising(tm.Ring(120)), 1)
    tensors = random_state(tm.Ring(120), 1, 3).tensors.detach()
    two_phases = torch.stack([torch.block_diag(matrix, matrix) for matrix in tensors[0]])[None]
    for given, full_ring in ((tensors, 0), (two_phases, 1)):
        estimator = tm.Contraction()
        estimator.prepare(given, terms)
        assert estimator.diagnostics()["full_ring"] == full_ring


def test_the_residual_against_the_dense_one():
    model, hamiltonian, jumps = busy(5)
    terms, liouvillian = generator(model, 1), weighted_liouvillian(hamiltonian, jumps, 5, 0.5)
    tensors = unit_norm(random_state(model.lattice, 1, 2, spread=0.1).tensors.detach(), 5)
    motion = ring_system(tensors, terms).solve(EXACT)
    vector = coefficients(tensors, 5)
    change = liouvillian @ vector - 5 * motion.growth * vector
    true = float(change.square().sum() / 5 - motion.speed**2) ** 0.5
    probe = Probe()
    estimates = torch.tensor([probe(tensors, terms, motion.velocity, None) for _ in range(80)])
    assert float(estimates.square().mean().sqrt()) == pytest.approx(true, rel=0.1)
