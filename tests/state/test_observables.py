import itertools
import math

import numpy as np
import pytest
import qutip
import torch
from oracles import UP, X, Y, Z, dense, on, random_state

import torchmpo as tm
from torchmpo.runs.measurements import measure
from torchmpo.state.gauge import canonical
from torchmpo.state.norms import log_norm
from torchmpo.state.transfer import chain_product, transfer_matrix

SHAPES = [
    (tm.Ring(5), 1),
    (tm.Ring(6), 2),
    (tm.Chain(5), 5),
    (tm.Torus(2, 3), 2),
    (tm.Patch(3, 2), 6),
    (tm.Torus(3, 2), 1),
]


@pytest.fixture(params=SHAPES, ids=str, scope="module")
def case(request):
    state = random_state(*request.param, bond=3)
    count = state.lattice.sites
    rho = qutip.Qobj(dense(state), dims=[[2] * count] * 2)
    return state, rho, lambda operators: (on(count, operators) * rho).tr()


def test_amplitudes_and_the_dense_matrix(case):
    state, rho, _ = case
    count = state.lattice.sites
    np.testing.assert_allclose(tm.density_matrix(state), rho.full(), atol=1e-13)
    assert rho.tr() == pytest.approx(1)
    configurations = torch.randint(4, (20, count), generator=torch.Generator().manual_seed(0))
    places = 2 ** torch.arange(count).flip(0)
    entries = rho.full()[configurations // 2 @ places, configurations % 2 @ places]
    np.testing.assert_allclose(state(configurations).exp().detach(), entries, atol=1e-13)


def test_expectation_values(case):
    state, rho, mean = case
    profile = [mean({site: Y}) for site in range(state.lattice.sites)]
    np.testing.assert_allclose(tm.profile(state, "y"), profile, atol=1e-13)
    assert tm.magnetization(state, "y") == pytest.approx(np.mean(profile))
    assert tm.expectation(state, {3: "+", 0: "z", 1: "x"}) == pytest.approx(mean({3: UP, 0: Z, 1: X}))
    true = rho.ptrace([0, 1, 4]).permute([2, 0, 1]).full()
    np.testing.assert_allclose(tm.reduced_density_matrix(state, [4, 0, 1]), true, atol=1e-13)


def test_correlators_and_structure_factor(case):
    state, _, mean = case
    (width, height), wraps = (*state.lattice.shape, 1)[:2], state.lattice.periodic[0]
    sites = [(x, y) for y in range(height) for x in range(width)]
    for dx, dy in [(1, 0), (-1, 1)] if height > 1 else [(1, 0), (2, 0)]:
        targets = [((x + dx) % width, (y + dy) % height) if wraps else (x + dx, y + dy) for x, y in sites]
        chosen = [(i, sites.index(target)) for i, target in enumerate(targets) if target in sites]
        true = np.mean([mean({i: X, j: Z}) - mean({i: X}) * mean({j: Z}) for i, j in chosen])
        assert tm.correlator(state, "x", "z", (dx, dy) if height > 1 else dx) == pytest.approx(true)
    wave = np.array([0.7, -1.9])
    true = sum(
        np.exp(1j * wave @ np.subtract(sites[i], sites[j])) * (mean({i: Z, j: Z}) if i != j else 1)
        for i, j in itertools.product(range(len(sites)), repeat=2)
    )
    assert tm.structure_factor(state, "z", wave[: len(state.lattice.shape)]) == pytest.approx(true / len(sites) ** 2)


def test_spectra(case):
    state, rho, _ = case
    count, matrix = state.lattice.sites, rho.full()
    assert tm.purity(state) == pytest.approx((rho * rho).tr())
    assert tm.renyi2_entropy(state) == pytest.approx(-math.log((rho * rho).tr().real) / count)
    assert tm.smallest_eigenvalue(state) == pytest.approx(rho.eigenenergies()[0])
    values = np.linalg.svd(np.einsum("abcd->acbd", matrix.reshape(4, -1, 4, len(matrix) // 4)).reshape(16, -1))[1]
    np.testing.assert_allclose(tm.schmidt_values(state, 2), values / np.linalg.norm(values), atol=1e-12)


def test_the_canonical_gauge_is_the_same_state(case):
    state, rho, _ = case
    point = canonical(state.tensors.detach(), state.lattice.sites)
    np.testing.assert_allclose(dense(tm.PeriodicMPO(state.lattice, point.tensors)), rho.full(), atol=1e-11)
    right = torch.einsum("isab,ib,iscb->iac", point.tensors, point.weights.roll(-1, 0), point.tensors)
    torch.testing.assert_close(right, torch.diag_embed(point.weights), atol=1e-10, rtol=0)


@pytest.mark.parametrize(("lattice", "bond"), [(tm.Ring(2000), 14), (tm.Chain(1100), 2)], ids=["ring", "open"])
def test_long_chains_neither_overflow_nor_underflow(lattice, bond):
    state = tm.PeriodicMPO.product_state(lattice, {"bloch": [0, 0, 0.02]}, bond_dim=bond)
    amplitude = state(torch.zeros(1, lattice.sites, dtype=torch.long)).real.item()
    assert amplitude == pytest.approx(lattice.sites * math.log(0.51))
    row, _ = measure(state)
    assert row["purity"] == 0
    assert row["renyi2"] == pytest.approx(-math.log(0.51**2 + 0.49**2))
    assert row["szz_0"] == pytest.approx(0.02**2 + (1 - 0.02**2) / lattice.sites)


def test_the_norm_of_a_long_ring_from_a_few_eigenvalues():
    tensors = random_state(tm.Ring(40), 1, 13, spread=0.12).tensors.detach()
    power, log_scale = chain_product(transfer_matrix(tensors, tensors), 40)
    assert log_norm(tensors, 40) == pytest.approx(float(power.trace().log() + log_scale) / 40, abs=1e-8)
