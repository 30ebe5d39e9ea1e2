"""The step control, the error budget and the split of a bond, each by itself."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import X, Z, evolve

import torchmpo as tm
from torchmpo.splitting.arrays import ArrayKind, arrays_of
from torchmpo.splitting.bonds import Limits, masked_split, split
from torchmpo.stepping.attempts import Difference, judged
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.stepping.control import Controller


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_the_size_settles_where_a_cubic_error_meets_the_tolerance(unit):
    control = Controller(0.03)
    for _ in range(8):
        size = control.proposal(unit)
        best, stands = judged(Difference(0.01 * (size * unit) ** 3, 0, 0), size, unit, 1e-6)
        control = control.adapted(size, unit, best)
        assert stands
    assert 0.5e-6 < 0.01 * (control.proposal(unit) * unit) ** 3 < 1e-6


def test_a_large_error_is_rejected_unless_the_bonds_lose_more():
    best, stands = judged(Difference(1e-4, 0, 0), 0.5, 1, 1e-6)
    assert not stands and best < 0.15
    best, stands = judged(Difference(1e-4, 1e-4, 0), 0.5, 1, 1e-6)
    control = Controller(0.03, 0.5, 1).adapted(0.5, 1, best)
    assert stands and control.proposal(100) < control.proposal(1) / 10


@pytest.mark.parametrize("times", [[12.0], [5.1, 12.0]], ids=["on a long step", "on a short step"])
def test_a_pulse_that_begins_beneath_a_faster_coupling_gets_its_own_check(times):
    """Until the pulse all terms commute, and so any step is exact."""
    model = tm.Lindbladian(tm.Chain(2)).add_coupling("z", "z", 3.0).add_field("x", tm.PiecewiseConstant([0, 5], [0, 1]))
    hamiltonian = 3 * np.kron(Z, Z) + np.kron(X, np.eye(2)) + np.kron(np.eye(2), X)
    ket = scipy.linalg.expm(-7j * hamiltonian)[:, 0]
    result = evolve(model, "+z", times, accuracy=1e-2, method="vector")
    assert result["mz"][-1] == pytest.approx(abs(ket) ** 2 @ [1, 0, 0, -1], abs=1e-2)


@pytest.mark.parametrize(("lattice", "strength", "tolerance", "bound"), [
    (tm.Chain(24), 0.5, None, 4e-4), (tm.InfiniteChain(), 0.5, 3e-5, 4e-4), (tm.Patch(4, 4), 0.25, None, 1e-3),
], ids=str)  # fmt: skip
def test_a_gate_that_ends_a_long_rest_is_as_good_as_a_start(lattice, strength, tolerance, bound):
    def last_row(start, rest):
        model = tm.Lindbladian(lattice).add_coupling("z", "z", strength, alpha=2).add_jump("-", 0.4)
        model = model.add_gate("y", times=rest, angle=-math.pi / 2) if rest else model
        result = evolve(model, start, [rest + 0.6], bond_dim=32, tolerance=tolerance)
        return [result[name][-1] for name in ("mx", "my", "cxx_1", "cyy_1", "cyy_2")]

    assert last_row("-z", 3.0) == pytest.approx(last_row("+x", 0.0), abs=bound)


@pytest.mark.parametrize("rate", [0, 1])
def test_the_budget_lies_above_a_random_walk_and_leaks_with_the_dissipation(rate):
    budget, seen = ErrorBudget(), []
    for _ in range(400):
        budget = budget.added(np.full(3, 1e-3), 0.1, 10, rate)[0]
        seen.append(budget.projection)
    assert seen[9] > 1e-3 * math.sqrt(1 / 10)
    assert seen[-1] == pytest.approx(seen[199]) if rate else seen[-1] > 1.4 * seen[199]


@pytest.mark.parametrize("compiled", [False, True])
def test_a_split_drops_small_values_and_takes_in_where_l_leads(compiled):
    arrays = arrays_of(ArrayKind(compiled, False), torch.device("cpu"), False)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    matrix, sketch = (arrays.array(each.copy()) for each in (turn[:, :3] * [0.8, 0.6, 1e-7], turn[:, 5:6]))
    choose = split if compiled else masked_split
    cut = choose(arrays, matrix, None, Limits(4 if compiled else 2, 1e-5, 0.1, True))
    assert cut.basis.shape[1] == 2 and float(cut.figures[1]) == pytest.approx(1e-14, rel=0.4)
    grown, full = (choose(arrays, matrix, sketch, Limits(capacity, 1e-9, 0.1, False)) for capacity in (4, 3))
    assert np.abs(turn[:, 5] @ np.asarray(grown.basis)).max() == pytest.approx(1) and grown.figures[0] < 1e-18
    assert np.asarray(grown.basis @ grown.rest) == pytest.approx(np.asarray(matrix))
    assert float(full.figures[0]) == pytest.approx(1)
