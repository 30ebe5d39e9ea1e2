"""Products on more sites than a matrix could hold."""

import numpy as np
import pytest
import qutip
import torch

import torchmpo as tm
from tests.harness.judge import QUIET, judged
from tests.harness.kinds import lossy_fermions
from torchmpo.model.operators import components, operator
from torchmpo.state.flows import flows


def strings(sites=6):
    return tm.Lindbladian(tm.Chain(sites)).add_term(["x"] * sites, 0.7).add_jump(["z"] * (sites - 1) + ["-"], 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_random_models_against_qutip(seed):
    assert judged("long products", seed)["outcome"] == "right"


def test_a_string_of_sixty_turns_every_spin():
    model = tm.Lindbladian(tm.Ring(60)).add_term(["x"] * 60, 0.7, sites=range(60))
    result = tm.evolve(model, "+z", [0.5], **QUIET)
    assert result["mz"][-1] == pytest.approx(np.cos(0.7), abs=1e-3)
    assert tm.energy(tm.PeriodicMPO.product_state(tm.Ring(60), "+x", bond_dim=1), model) == pytest.approx(0.7)


@pytest.mark.parametrize("run", [tm.evolve, tm.trajectories])
def test_fermions_with_loss_follow_their_two_point_equations(run):
    hopping = np.eye(7, k=1) + 0.5 * np.eye(7, k=6)
    model, true = lossy_fermions(hopping + hopping.T, 0.5 * np.eye(7)[5], np.arange(7) % 2, 0.6)
    result = run(
        model, ["-z", "+z"], [0.6], **QUIET, **{"trajectories": 24, "seed": 0} if run is tm.trajectories else {}
    )
    slack = 2e-3 if result.profile_errors is None else 2e-3 + 4 * result.profile_errors[-1, :, 2]
    assert (abs(result.profiles[-1, :, 2] + 1 - 2 * true.diagonal().real) < slack).all()


@pytest.mark.slow
def test_the_weight_follows_a_long_hop_but_not_the_string_of_a_loss():
    def weight(hop):
        hopping = np.eye(10, k=1) + np.eye(10, k=hop)
        model, _ = lossy_fermions(hopping + hopping.T, np.full(10, 3.0), np.arange(10) % 2, 0.01)
        return tm.evolve(model, ["-z", "+z"], [0.01], bond_dim=8, **QUIET).settings["weight"]

    assert weight(7) ** 8 == pytest.approx(weight(3) ** 4) and weight(3) == weight(1) < 1


def test_the_drift_of_each_site_is_that_of_the_whole_matrix():
    """A search for a steady state ends only when that vanishes."""
    model = strings().add_term(["+", *"zxyn", "-"], lambda t: 1j * t).add_term(["-", *"zxyn", "+"], lambda t: -1j * t)
    rho = qutip.rand_dm([2] * 6, rank=2, seed=0)
    state = tm.evolve(model, rho, [0], bond_dim=64, **QUIET).state
    hamiltonian, jumps = tm.to_qutip(model)
    image = qutip.liouvillian(hamiltonian(0.6), jumps)(rho)
    true = [qutip.expect(qutip.sigmaz(), image.ptrace(site)) for site in range(6)]
    found = sum(each.rates[0] for each in flows(state, model, model.terms, 0.6))
    assert found @ components(operator("z", 2)).real == pytest.approx(true, abs=1e-9)


def test_a_long_product_without_its_conjugate_is_refused_at_any_length():
    for sites in (6, 80):
        model = tm.Lindbladian(tm.Chain(sites)).add_field("x", 100.0).add_term(["+", *["n"] * (sites - 1)])
        with pytest.raises(tm.InputError, match="not Hermitian"):
            model.check()
        model.add_term(["-", *["n"] * (sites - 1)]).check()


@pytest.mark.parametrize("call", [
    lambda: tm.evolve(strings(), "+z", [1], estimator="monte-carlo", bond_dim=4),
    lambda: tm.evolve(strings(), "+z", [1], method="contraction", bond_dim=4),
    lambda: tm.evolve(strings(), "+z", [1], method="cumulants"),
    lambda: tm.evolve(tm.Lindbladian(tm.Chain(12)).add_term(["x"] * 12), "+z", [1], method="vector"),
    lambda: tm.evolve(strings(), tm.ansatz.Jastrow(strings(), "+z"), [1]),
    lambda: tm.current(tm.PeriodicMPO.product_state(tm.Chain(6), "+z", bond_dim=1), strings()),
    lambda: tm.differentiable_evolve(
        strings().add_term(["y"] * 6, torch.ones((), requires_grad=True)), "+z", [1], {"z": {0: "z"}}
    ),
    lambda: tm.Lindbladian(tm.InfiniteChain()).add_term(["x"] * 6),
])  # fmt: skip
def test_other_methods_refuse_them(call):
    with pytest.raises(tm.InputError, match="product"):
        call()
