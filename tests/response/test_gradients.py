"""Gradients against finite differences of QuTiP, and against the derivative of a closed form."""

import itertools

import numpy as np
import pytest
import qutip
import torch
from oracles import DOWN, NUMBER, UP, X, Y, Z, closed_form, everywhere, evolve, on, product

import torchmpo as tm

pytestmark = pytest.mark.filterwarnings("error::torchmpo.errors.AccuracyWarning")
TIMES = [0, 0.4, 1.0]
OBSERVABLES = {"z": {0: "z"}, "pair": [(0.5, {1: "x", 2: "y"}), (1, {2: "z"})], "plus": {1: "+"}}


def loss_of(z, pair, plus):
    return z[1] + 3 * pair[2] ** 2 + pair[1] * z[2] + (plus[2] * (1 + 2j)).real


def bonds(strengths, first, second):
    count = len(strengths)
    return sum(strengths[i][j] * on(count, {i: first, j: second}) for i, j in itertools.combinations(range(count), 2))


def strengths_and_profiles(p):
    if isinstance(p, torch.Tensor):
        model = tm.Lindbladian(tm.Chain(4)).add_field("x", p[0], profile=p[1:5]).add_coupling("z", "z", p[5])
        return (
            model.add_jump("-", p[6]).add_jump("z", [p[7], 0.1, 0, 0]).add_term(["z", "x", "z"], p[8], sites=[3, 0, 2])
        )
    field = sum(p[0] * h * each for h, each in zip(p[1:5], everywhere(4, X), strict=True))
    jumps = [*everywhere(4, p[6] ** 0.5 * DOWN), p[7] ** 0.5 * on(4, {0: Z}), 0.1**0.5 * on(4, {1: Z})]
    return field + bonds(p[5] * np.eye(4, k=1), Z, Z) + p[8] * on(4, {3: Z, 0: X, 2: Z}), jumps


def positions_and_an_exponent(p):
    if isinstance(p, torch.Tensor):
        model = tm.Lindbladian(tm.Lattice(positions=p[:8].reshape(4, 2))).add_field("x", 1.0).add_jump("-", 1e-3)
        return model.add_coupling("n", "n", 4.0, alpha=p[8], kac=True)
    points = p[:8].reshape(4, 2)
    strengths = (np.linalg.norm(points[:, None] - points, axis=2) + np.eye(4)) ** -p[8] * (1 - np.eye(4))
    return sum(everywhere(4, X)) + bonds(16 * strengths / strengths.sum(), NUMBER, NUMBER), everywhere(
        4, 1e-3**0.5 * DOWN
    )


def matrices(p):
    if isinstance(p, torch.Tensor):
        couplings, mode = (
            torch.zeros(3, 3).double().index_put(tuple(torch.triu_indices(3, 3, 1)), p[:3]),
            torch.complex(p[3:6], p[6:9]),
        )
        model = tm.Lindbladian(tm.Ring(3)).add_coupling("x", "x", matrix=couplings + couplings.T)
        return model.add_jump("-", matrix=torch.outer(mode.conj(), mode))
    mode = sum(c * each for c, each in zip(p[3:6] + 1j * p[6:9], everywhere(3, DOWN), strict=True))
    return bonds([[0, p[0], p[1]], [0, 0, p[2]], [0, 0, 0]], X, X), [mode]


def tables_on_a_ring(p):
    nodes = [0, 0.3, 0.5, 0.9]
    if isinstance(p, torch.Tensor):
        model = (
            tm.Lindbladian(tm.Ring(4))
            .add_field("y", tm.PiecewiseLinear(nodes, p[:4]))
            .add_jump("-", lambda t: p[4] * (1 + t))
        )
        return model.add_coupling("x", "z", {"times": [0, 0.6], "values": p[5:7], "interpolation": "constant"})
    ring = sum(on(4, {i: X, (i + 1) % 4: Z}) for i in range(4))
    hamiltonian = [[sum(everywhere(4, Y)), lambda t: np.interp(t, nodes, p[:4])], [ring, lambda t: p[5 + (t >= 0.6)]]]
    return hamiltonian, [qutip.QobjEvo([each, lambda t: (p[4] * (1 + t)) ** 0.5]) for each in everywhere(4, DOWN)]


def a_complex_drive(p):
    if isinstance(p, torch.Tensor):
        model = tm.Lindbladian(tm.Chain(3)).add_coupling("z", "z", 0.5).add_jump("-", 0.2)
        return model.add_field("+", lambda t: p[0] * torch.exp(1j * p[1] * t)).add_field(
            "-", lambda t: p[0] * torch.exp(-1j * p[1] * t)
        )
    drives = [[sum(everywhere(3, op)), lambda t, s=s: p[0] * np.exp(s * p[1] * t)] for op, s in ((UP, 1j), (DOWN, -1j))]
    return [bonds(0.5 * np.eye(3, k=1), Z, Z), *drives], everywhere(3, 0.2**0.5 * DOWN)


def true_loss(case, values, count):
    hamiltonian, jumps = case(values)
    means = [on(count, {0: Z}), on(count, {1: X, 2: Y}) / 2 + on(count, {2: Z}), on(count, {1: UP})]
    options = {"rtol": 1e-9, "atol": 1e-11}
    return loss_of(
        *qutip.mesolve(hamiltonian, product(["+z", "+x"], count), TIMES, jumps, e_ops=means, options=options).expect
    )


@pytest.mark.parametrize(("case", "values"), [
    (strengths_and_profiles, [1.2, 1, 0.5, 0, -1, 0, 0.4, 0.2, 0.3]),
    (positions_and_an_exponent, [0, 0, 2.1, 0.2, 1, -0.1, 1.2, 1, 4]),
    (matrices, [0.7, 0, -0.4, 0.6, 0.2, -0.5, 0, 0.4, 0.1]),
    (tables_on_a_ring, [0, 3, -1, 2, 0.3, 0.8, -0.4]),
    (a_complex_drive, [1.5, 9]),
])  # fmt: skip
def test_each_kind_of_parameter(case, values):
    parameters = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    model = case(parameters)
    loss = loss_of(*tm.differentiable_evolve(model, ["+z", "+x"], TIMES, OBSERVABLES, bond_dim=16).values())
    loss.backward()
    count, steps = model.lattice.sites, 1e-3 * np.eye(len(values))
    true = [(true_loss(case, values + step, count) - true_loss(case, values - step, count)) / 2e-3 for step in steps]
    assert loss.item() == pytest.approx(true_loss(case, np.array(values, dtype=float), count), abs=1e-4)
    assert np.linalg.norm(parameters.grad.numpy() - true) < 3e-3 * np.linalg.norm(true)


def test_a_network_as_the_pulse_and_a_value_that_is_zero():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    torch.nn.init.zeros_(network[2].weight), torch.nn.init.zeros_(network[2].bias)
    model = tm.Lindbladian(tm.Chain(2)).add_field("x", network)
    value = tm.differentiable_evolve(model, "+z", [2.0], {"y": {1: "y"}}, bond_dim=4)["y"][0]
    times = torch.linspace(0, 2, 2001)
    true = torch.autograd.grad(
        -torch.sin(2 * torch.trapezoid(network(times[:, None])[:, 0], times)), network[2].weight
    )[0]
    value.backward()
    assert abs(value.item()) < 1e-12 and torch.allclose(network[2].weight.grad, true, rtol=1e-3)


@pytest.mark.parametrize("budget", [2**26, 0], ids=["stored", "checkpointed"])
def test_the_closed_form_on_a_long_chain(budget, monkeypatch):
    monkeypatch.setattr("torchmpo.runs.tape.BUDGET", budget)
    monkeypatch.setattr("torchmpo.runs.tape.FEWEST_KEPT", 3)
    count = 50 if budget else 12
    parameters, gaps = (
        torch.tensor([0.5, 3.0], requires_grad=True),
        np.abs(np.subtract.outer(range(count), range(count))),
    )
    model = tm.Lindbladian(tm.Chain(count)).add_coupling("z", "z", parameters[0], alpha=parameters[1]).add_jump("-")
    mean = [(1 / count, {site: "x"}) for site in range(count)]
    tm.differentiable_evolve(model, "+x", [1.0], {"mx": mean}, bond_dim=12)["mx"][0].backward()

    def true(strength, alpha):
        return closed_form(strength * (gaps > 0) / np.maximum(gaps, 1) ** alpha, 1.0, 0, 1)[0].real.mean()

    slopes = [(true(*([0.5, 3] + step)) - true(*([0.5, 3] - step))) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(parameters.grad, slopes, rtol=1e-2)


def test_an_update_in_place_reaches_the_next_run():
    field, values = torch.nn.Parameter(torch.ones(4)), torch.nn.Parameter(torch.tensor([1.0, 1.0]))
    table = tm.PiecewiseLinear([0, 1], values)
    model = tm.Lindbladian(tm.Ring(4)).add_jump("z", 0.0).add_field("x", table, profile=field)
    optimizer = torch.optim.SGD([field, values], lr=0.1)
    tm.differentiable_evolve(model, "+z", [1.0], {"z": {0: "z"}})["z"].sum().backward()
    optimizer.step()
    assert field[0] != field[1] and table(0.5) == pytest.approx(values.mean().item())
    true = torch.cos(2 * field * values.mean()).detach()
    np.testing.assert_allclose(tm.profile(evolve(model, "+z", [1.0], bond_dim=2).state, "z"), true, atol=1e-5)


def test_a_tensor_without_a_gradient_is_a_plain_number():
    models = [tm.Lindbladian(tm.Chain(3)).add_coupling("x", "x", alpha=each) for each in (torch.tensor(1.5), 1.5)]
    first, second = (evolve(model, "+z", [1.0], bond_dim=4)["mz"] for model in models)
    assert first == second


def test_what_has_no_gradient_is_refused_by_name():
    free = torch.eye(2, requires_grad=True)
    for model, start, observable, message in (
        (tm.Lindbladian(tm.Chain(2)).add_field(free), "+x", {0: "z"}, r"hamiltonian\[0\].*op cannot"),
        (
            tm.Lindbladian(tm.Chain(2)).add_field("x", tm.PiecewiseLinear(free[1], [0, 1])),
            "+x",
            {0: "z"},
            "times of a table",
        ),
        (tm.Lindbladian(tm.Chain(2)), free / 2, {0: "z"}, "start cannot"),
        (tm.Lindbladian(tm.Chain(2)), "+x", {0: free}, "observables cannot"),
        (tm.Lindbladian(tm.Chain(2)), "+x", tm.purity, "a function has no gradient"),
    ):
        with pytest.raises(tm.InputError, match=message):
            tm.differentiable_evolve(model, start, [1.0], {"o": observable}, bond_dim=2)
