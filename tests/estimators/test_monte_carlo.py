import itertools

import numpy as np
import pytest
import torch
from estimators.test_contraction import EXACT, long_model
from oracles import busy, coefficients, enumerated, generator, random_state, weighted_liouvillian
from scipy.stats import chisquare

import torchmpo as tm
from torchmpo.estimators.contraction.canonical import canonical_system
from torchmpo.estimators.contraction.ring import ring_system
from torchmpo.estimators.sampling import kernels, sampler
from torchmpo.estimators.sampling.batch import FLATTENING
from torchmpo.estimators.sampling.derivatives import InFrame, cached_derivatives
from torchmpo.estimators.sampling.local import LocalEstimator
from torchmpo.estimators.sampling.products import Amplitudes, in_frame
from torchmpo.state.bases import frame
from torchmpo.state.gauge import canonical
from torchmpo.state.norms import unit_norm
from torchmpo.state.transfer import apply_onsite

BASES = ["measurement", "computational"]


def in_basis(vector, basis, count):
    tensor = vector.to(basis.dtype).view((4,) * count)
    for _ in range(count):
        tensor = torch.tensordot(tensor, basis, dims=([0], [1]))
    return tensor.flatten()


def local_estimator(tensors, terms, basis, memory, reach=None, compiled=False):
    amplitudes = Amplitudes(in_frame(basis, tensors), terms.sites, memory, compiled)
    return LocalEstimator(amplitudes, terms.transformed(basis, basis.mH), reach)


def random_states(count, samples):
    return torch.randint(4, (count, samples), generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("cell", "options"), [
    (1, {}), (1, {"compiled": False}), (3, {}), (1, {"proposal": "uniform"}), (3, {"basis": "computational"}),
    (1, {"basis": "computational", "proposal": "uniform", "chains": 7000, "sweeps": 12}),
])  # fmt: skip
def test_the_samples_follow_the_squared_amplitudes(cell, options):
    model = tm.Lindbladian(tm.Ring(3))
    tensors = random_state(model.lattice, cell, 2, spread=0.5).tensors.detach()
    tensors[:, 1:] *= 1 if "basis" in options else 6  # far from uniform even when flattened
    # With as many samples as configurations, an open chain would be enumerated.
    samples, draws = (50, 400) if cell == 3 and "basis" not in options else (20000, 1)
    estimator, counts = tm.MonteCarlo(samples, seed=0, burn_in=40, **options), 0
    for _ in range(draws):
        estimator.prepare(tensors, generator(model, cell))
        counts += np.bincount(np.array([16, 4, 1]) @ estimator.batch.configurations.numpy(), minlength=64)
    if estimator.options.basis == "measurement":  # a short chain is drawn at a lower weight, and reweighted
        tensors[:, 1:] *= 1 - FLATTENING / 3**0.5
    weights = in_basis(coefficients(tensors, 3), frame(estimator.options.basis, tensors), 3).abs().square().numpy()
    assert chisquare(counts, 20000 * weights / weights.sum()).pvalue > 1e-3
    assert 0.25 < estimator.diagnostics()["acceptance"] <= 1


def test_the_autocorrelation_shows_chains_that_stick():
    terms, tensors = generator(tm.Lindbladian(tm.Ring(20)), 1), torch.tensor([1, 0, 0, 0.5]).double().view(1, 4, 1, 1)
    figures = []
    for proposal in ("heat-bath", "uniform"):
        estimator = tm.MonteCarlo(4000, seed=0, proposal=proposal)
        estimator.prepare(tensors, terms)
        figures.append(estimator.diagnostics()["autocorrelation"])
    assert abs(figures[0]) < 0.06 < 0.3 < figures[1]


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize(("count", "cell", "periodic"), [(5, 1, True), (4, 2, True), (5, 5, True), (5, 5, False)])
def test_local_estimator_and_derivatives_by_full_enumeration(name, count, cell, periodic):
    model, hamiltonian, jumps = busy(count, periodic, staggered=cell > 1)
    tensors, terms = random_state(model.lattice, cell, 3).tensors.detach(), generator(model, cell)
    basis, liouvillian = frame(name, tensors), weighted_liouvillian(hamiltonian, jumps, count, 0.5)
    states = torch.tensor(list(itertools.product(range(4), repeat=count))).T
    products, rights, values = local_estimator(tensors, terms, basis, 0 if cell == count else None).evaluate(states)
    derivatives = cached_derivatives(products, rights, basis, cell)
    values = values + derivatives @ apply_onsite(terms.onsite, tensors).flatten().to(basis.dtype)
    vector = coefficients(tensors, count)
    amplitudes = in_basis(vector, basis, count)
    torch.testing.assert_close(values * amplitudes, in_basis(liouvillian @ vector, basis, count), atol=1e-12, rtol=0)

    used = tensors.flatten() != 0
    automatic = tm.log_derivatives(InFrame(tensors, basis), states.T)
    torch.testing.assert_close(derivatives[:, used], automatic[:, used], atol=1e-7, rtol=1e-7)

    weights = amplitudes.abs().square() / vector.square().sum()
    centred = (derivatives - weights.to(basis.dtype) @ derivatives)[:, used]
    metric, force = enumerated(tensors, liouvillian, count)
    torch.testing.assert_close((centred.mH * weights @ centred).real / count, metric[used][:, used])
    torch.testing.assert_close((centred.mH * weights @ values).real / count, force[used])


def test_diagonal_couplings_need_no_contraction():
    tensors = random_state(tm.Ring(30), 1, 2).tensors.detach()
    for weight in (1.0, 0.5):
        terms = generator(tm.models.competing_ising(tm.Ring(30)), 1, weight)
        assert local_estimator(tensors, terms, frame("computational", tensors), None).window == 0


def test_log_derivatives_of_a_module_of_ones_own():
    class Jastrow(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.real = torch.nn.Parameter(torch.tensor([0.3, 0.1]))
            self.complex = torch.nn.Parameter(torch.tensor(0.5 + 2j))

        def forward(self, x):
            return (1 + 2j) * (x.float() @ self.real) + self.complex**2 * x[:, 0]

    true = torch.tensor([[3 + 6j, 1 + 2j, 3 * (1 + 4j)]])
    torch.testing.assert_close(tm.log_derivatives(Jastrow(), torch.tensor([[3, 1]])), true)


@pytest.mark.parametrize("name", BASES)
def test_single_rows_equal_full_products_on_a_long_ring(name):
    terms, tensors = generator(long_model(100, True), 2), random_state(tm.Ring(100), 2, 3, spread=0.1).tensors.detach()
    tensors[:, 1:, 0, 0] = 0.2 if name == "measurement" else 0.5
    basis, states = frame(name, tensors), random_states(100, 6)
    results = []
    for memory, reach in ((None, None), (45, None), (45, 20)):
        products, rights, values = local_estimator(tensors, terms, basis, memory, reach).evaluate(states)
        results.append((values, cached_derivatives(products, rights, basis, 2)))
    torch.testing.assert_close(results[1], results[0], atol=1e-8, rtol=1e-8)
    torch.testing.assert_close(results[2], results[0], atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(("count", "cell", "bond", "memory", "reach", "cutoff"), [
    (2, 1, 1, None, None, None), (7, 1, 3, None, None, None), (12, 3, 9, None, None, 2), (40, 2, 10, 16, 5, None),
    (40, 1, 17, 16, None, 1), (8, 1, 8, None, None, 0),
])  # fmt: skip
def test_the_compiled_loops_equal_the_plain_path(count, cell, bond, memory, reach, cutoff):
    lattice = tm.Ring(count)
    model = (
        tm.Lindbladian(lattice) if cutoff == 0 else tm.models.competing_xyz(lattice, cutoff=cutoff).add_term(["x", "z"])
    )
    terms, tensors = generator(model, cell), random_state(lattice, cell, bond, spread=0.05).tensors.detach()
    basis, states = frame("measurement", tensors), random_states(count, 9)
    products, rights, values = local_estimator(tensors, terms, basis, memory, reach).evaluate(states)
    local = local_estimator(tensors, terms, basis, memory, reach, compiled=True)
    true = cached_derivatives(products, rights, basis, cell), values
    torch.testing.assert_close(kernels.load().evaluate(local, basis, states), true, atol=1e-9, rtol=1e-9)
    uniforms = torch.rand(states.shape, generator=torch.Generator().manual_seed(1))
    for proposal in ("heat-bath", "uniform"):
        swept = [states.clone(), states.clone()]
        counts = [
            f(local.amplitudes, s, uniforms, proposal)
            for f, s in zip((kernels.load().sweep, sampler.sweep), swept, strict=True)
        ]
        assert swept[0].equal(swept[1]) and counts[0] == counts[1]


@pytest.mark.parametrize("options", [{}, {"precision": "single"}, {"basis": "computational"}])
def test_monte_carlo_agrees_with_contraction_within_its_error_bars(options):
    terms = generator(tm.models.competing_xyz(tm.Ring(50)), 1)
    tensors = random_state(tm.Ring(50), 1, 2, spread=0.1).tensors.detach()
    tensors[:, 1:, 0, 0] = 0.25
    tensors, estimator = unit_norm(tensors, 50), tm.MonteCarlo(400, seed=3, **options)
    systems = [estimator.estimate(estimator.prepare(tensors, terms), terms) for _ in range(24)]
    draws = torch.stack([torch.cat([each.force, each.metric.flatten()]) for each in systems])
    exact = ring_system(tensors, terms)
    scores = (draws.mean(0) - torch.cat([exact.force, exact.metric.flatten()])) / (draws.std(0) / 24**0.5)
    assert scores.abs().max() < 4.5
    misses = torch.tensor([exact.norm(each.solve(EXACT).velocity - exact.solve(EXACT).velocity) for each in systems])
    noise = np.mean([each.solve(EXACT).noise for each in systems])
    assert 0.5 < misses.square().mean().sqrt() / noise < 2


@pytest.mark.parametrize("name", BASES)
def test_the_fit_on_an_open_chain_agrees_with_contraction(name):
    model = busy(6, periodic=False)[0]
    terms, estimator = generator(model, 6), tm.MonteCarlo(20000, seed=0, basis=name)
    tensors = random_state(model.lattice, 6, 2, spread=0.05).tensors.detach()
    tensors[:, 1:, 0, 0] = 0.15  # well inside the physical states
    tensors = estimator.prepare(tensors, terms)
    # A fit of the 68 free parameters errs by √(P/M) of the residual.
    motion, exact = estimator.estimate(tensors, terms).solve(EXACT), canonical_system(canonical(tensors, 6), terms)
    assert exact.norm(motion.velocity - exact.solve(EXACT).velocity) < 2 * motion.residual * (68 / 20000) ** 0.5


def test_torch_func_and_threads_give_the_same_system():
    terms, tensors = generator(busy(6, long_strings=False)[0], 2), random_state(tm.Ring(6), 2, 2).tensors.detach()
    systems = []
    for threads, derivatives in ((1, "cached"), (1, "torch.func"), (2, "cached")):
        torch.set_num_threads(threads)
        estimator = tm.MonteCarlo(3000, seed=0, derivatives=derivatives)
        system = estimator.estimate(estimator.prepare(tensors, terms), terms)
        systems.append((system.metric, system.force, torch.get_num_threads() - threads))
    torch.set_num_threads(1)
    torch.testing.assert_close(systems[1:], systems[:1] * 2)


@pytest.mark.parametrize("local_dim", [2, 3, 4, 5])
def test_no_amplitude_vanishes_in_the_measurement_basis(local_dim):
    from torchmpo.model.operators import hermitian_basis
    from torchmpo.options import default_weight

    basis = frame("measurement", torch.zeros(1, local_dim**2, 1, 1).double()).numpy()
    np.testing.assert_allclose(basis @ basis.T, np.eye(local_dim**2), atol=1e-12)
    basis = basis * np.array([1] + [default_weight(local_dim)] * (local_dim**2 - 1))
    assert np.linalg.eigvalsh(np.tensordot(basis, hermitian_basis(local_dim), 1)).min() > 0.1 / local_dim**1.5


def test_a_strong_far_coupling_is_contracted_before_correlations_show():
    terms = generator(tm.Lindbladian(tm.Ring(100)).add_term(["z", "z"], offsets=[0, 5]), 1)
    tensors = tm.PeriodicMPO.product_state(tm.Ring(100), "mixed", bond_dim=2).tensors.detach()
    estimator = tm.MonteCarlo(10, seed=0)
    estimator.prepare(tensors, terms)
    assert estimator.batch.memory and estimator.batch.reach >= 5
