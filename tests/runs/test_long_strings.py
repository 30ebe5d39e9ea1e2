"""Errors that two runs of one method would share: hidden strings, hidden parts of a mixture, and far pairs."""

import math

import numpy as np
import pytest
import torch
from oracles import evolve

import torchmpo as tm
from torchmpo.methods.base import Bounds
from torchmpo.runs import twin
from torchmpo.runs.convergence import ConvergenceStudy, Estimate

REVIVAL, RATE = math.pi / 2, 0.01
REVIVED = -math.exp(-2 * RATE * REVIVAL)


def star(sites=20, hub=0, strength=1.0):
    couplings = np.zeros((sites, sites))
    couplings[hub] = couplings[:, hub] = 1 - np.eye(sites)[hub]
    return tm.Lindbladian(tm.Chain(sites)).add_coupling("z", "z", strength, matrix=couplings)


def noisy_star():
    return star().add_jump("z", RATE)


def mixture(sites, share):
    tensors = torch.zeros(1, 4, 2, 2, dtype=torch.float64)
    for k, (name, chance) in enumerate([("+z", share), ("-z", 1 - share)]):
        alone = tm.PeriodicMPO.product_state(tm.Ring(sites), name, bond_dim=1).tensors.detach()
        tensors[..., k, k] = chance ** (1 / sites) * alone[..., 0, 0]
    return tm.PeriodicMPO(tm.Ring(sites), tensors)


@pytest.mark.parametrize("options", [{}, {"bond_dim": 8}], ids=["accuracy", "bond_dim"])
@pytest.mark.parametrize("bath", ["+x", "mixed"])
def test_a_central_spin_revives(options, bath):
    result = evolve(noisy_star(), ["+x", *[bath] * 19], [0, REVIVAL], **options)
    assert result.profiles[-1, 0, 0] == pytest.approx(REVIVED, abs=1e-3) and result.verdict.trusted


def test_the_revival_in_a_correlation():
    found = tm.two_time(noisy_star(), "mixed", [0, REVIVAL], {0: "x"}, {0: "x"}, progress=False)
    assert found == pytest.approx([1, REVIVED], abs=1e-3)


@pytest.mark.slow
def test_a_revival_in_two_legs_is_right_or_warns_with_its_size():
    first = evolve(noisy_star(), "+x", [0, REVIVAL / 2])
    assert evolve(noisy_star(), first, [REVIVAL]).profiles[-1, 0, 0] == pytest.approx(REVIVED, abs=1e-3)
    assert evolve(noisy_star(), first.state, [REVIVAL / 2]).profiles[-1, 0, 0] == pytest.approx(REVIVED, abs=1e-3)
    blind = evolve(noisy_star(), evolve(noisy_star(), "+x", [0, REVIVAL / 2], bond_dim=16), [REVIVAL])
    assert blind.verdict.findings[0].kind == "return"
    assert abs(blind.profiles[-1, 0, 0] - REVIVED) < 2 * blind.verdict.error_estimate


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(("bond_dim", "largest"), [(8, 16), (24, 32)])
def test_the_twin_takes_no_larger_bonds_than_the_run_needs(bond_dim, largest, monkeypatch):
    sign, sizes, tracing = tm.PiecewiseConstant([0, 2], [1, -1]), [], twin.Tracing
    monkeypatch.setattr(twin, "Tracing", lambda *given: sizes.append(given[2]) or tracing(*given))
    model = tm.Lindbladian(tm.Chain(16)).add_jump("z", 1e-5)
    for axis in "xyz":
        model.add_coupling(axis, axis, sign)
    with pytest.warns(tm.AccuracyWarning):
        result = tm.evolve(model, ["+z", "-z"], [0, 4], bond_dim=bond_dim, progress=False)
    assert max(sizes) == largest
    assert np.abs(result.profiles[1] - result.profiles[0]).max() < 3 * result.verdict.error_estimate


@pytest.mark.slow
def test_a_ket_that_passes_through_a_product_state_keeps_its_bonds():
    model = star(40, 25, tm.PiecewiseConstant([0, REVIVAL], [1, -1]))
    result = evolve(model, "+x", [REVIVAL, 2 * REVIVAL], bond_dim=8, tolerance=1e-7)
    assert result.profiles[-1, :, 0] == pytest.approx(1, abs=1e-3)


def test_the_parity_and_the_purity_of_a_large_cat():
    sites, bulk = 60, np.einsum("ab,bc->abc", np.eye(2), np.eye(2))
    cat, model = [bulk.sum(0)[None], *[bulk] * (sites - 2), bulk.sum(2)[..., None]], tm.Lindbladian(tm.Chain(sites))
    result = evolve(model.add_jump("z", 1e-3), cat, [0, 1], observables={"parity": dict.fromkeys(range(sites), "x")})
    true = math.exp(-2e-3 * sites)
    assert result["parity"][-1] == pytest.approx(true, abs=1e-3)
    assert result["purity"][-1] == pytest.approx((1 + true**2) / 2, abs=1e-3)


@pytest.mark.parametrize(("sites", "options"), [(36, {"accuracy": 1e-3}), (200, {"bond_dim": 2})])
def test_two_orders_on_a_ring_keep_their_shares(sites, options):
    model = tm.Lindbladian(tm.Ring(sites)).add_jump("-", 0.5).add_coupling("z", "z", 0.5)
    result = evolve(model, mixture(sites, 0.6), [0, 1], **options)
    true = 0.6 * (2 * math.exp(-0.5) - 1) ** 2 + 0.4
    assert tm.correlator(result.state, "z", "z", 20, connected=False) == pytest.approx(true, abs=1e-3)
    assert result.verdict.trusted


def test_decay_on_every_site_keeps_the_usual_weight():
    assert evolve(tm.models.competing_ising(tm.Chain(12)), "-y", [2], accuracy=1e-2).settings["weight"] == 0.4


def test_a_purity_above_one_is_not_trusted():
    sign = tm.PiecewiseConstant([0, 0.35], [1, -1])
    model = tm.Lindbladian(tm.Ring(60)).add_coupling("z", "z", sign, alpha=3).add_jump("z", 1e-3)
    result = evolve(model, "+x", [0.7], bond_dim=14, method="infinite", weight=0.4, tolerance=1e-4)
    assert result["purity"][-1] > 1 and "purity" in [each.kind for each in result.verdict.findings]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vectors", "reach", "strength", "partners"), [(np.eye(2), 20, 0.004, 1256), (np.diag([1, 10]), 5, 0.04, 10)]
)
def test_far_pairs_of_a_plane_are_in_the_error(vectors, reach, strength, partners):
    model = tm.Lindbladian(tm.InfinitePlane(vectors)).add_coupling("z", "z", strength, alpha=0, cutoff=reach)
    result = evolve(model, "+x", [1], accuracy=3e-3)
    error = abs(result["mx"][-1] - math.cos(2 * strength) ** partners)
    assert result.verdict.trusted == (partners == 10)
    assert error < (3e-3 if result.verdict.trusted else 2 * result.verdict.error_estimate)


@pytest.mark.parametrize("spacing", [1.0, 2.0])
def test_the_correlation_length_along_the_rows_of_a_plane(spacing):
    coupling, level = 0.5, {1: "|0><0|", -1: "|1><1|"}
    model = tm.Lindbladian(tm.InfinitePlane(np.diag([spacing, 1])))
    for left, own, right in 1 - 2 * np.argwhere(np.ones((2, 2, 2))):
        rate = 1 / (1 + math.exp(2 * coupling * own * (left + right)))
        model.add_jump([level[left], "-" if own > 0 else "+", level[right]], rate, offsets=[(0, 0), (1, 0), (2, 0)])
    state, true = evolve(model, "mixed", [20], bond_dim=4).state, -spacing / math.log(math.tanh(coupling))
    for direction in (None, (1, 0), (-2, 0)):
        assert tm.correlation_length(state, direction) == pytest.approx(true, rel=0.02)
    assert tm.correlation_length(state, (0, 1)) < 0.2
    with pytest.raises(tm.InputError, match="direction"):
        tm.correlation_length(state, (0, 0))


def test_commuting_gates_on_every_bond():
    cluster = evolve(tm.Lindbladian(tm.InfiniteChain()).add_gate("cz", times=0.5), "+x", [1]).state
    assert tm.expectation(cluster, {0: "z", 1: "x", 2: "z"}) == pytest.approx(1)
    plane = tm.Lindbladian(tm.InfinitePlane())
    for step in ((1, 0), (0, 1)):
        plane.add_gate(["z", "z"], angle=0.1, times=0.5, offsets=[(0, 0), step])
    found = evolve(plane, "+x", [1], bond_dim=20, weight=0.4, tolerance=1e-4)
    assert found["mx"][-1] == pytest.approx(math.cos(0.1) ** 4, abs=2e-3)
    with pytest.raises(tm.InputError, match="does not commute"):
        evolve(tm.Lindbladian(tm.InfiniteChain()).add_gate("cx", times=0.5), "+x", [1])


def test_a_search_that_stalls_says_so_and_stops():
    study = ConvergenceStudy(1e-4, None, Bounds(10, 1, 10**6))
    resolution = study.first()
    while resolution is not None:
        error = 1e-2 / resolution.size**0.3
        study.add(resolution, np.array([error]), Estimate(error, 0.0))
        resolution = study.following()
    assert len(study.resolutions) <= 4 and "do not converge" in study.stopped_by.cause
