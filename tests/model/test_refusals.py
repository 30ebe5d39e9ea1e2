import math

import numpy as np
import pytest

import torchmpo as tm

NOT_POSITIVE = np.eye(4) + 2 * np.eye(4)[::-1] * np.array([1, 0, 0, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: m.add_field("+"), r"not Hermitian.*hamiltonian\[0\] \(\+\)"),
        (lambda m: m.add_coupling("+", "-").add_coupling("-", "+", 1.001), "not Hermitian"),
        (lambda m: m.add_term(["+", "-"]).add_term(["-", "+"], offsets=[1, 0]), "not Hermitian"),
        (lambda m: m.add_field("x", 1e6).add_field("x", 1e-6j), "not Hermitian"),
        (lambda m: m.add_field("+", 1).add_field("-", {"times": [0, 1], "values": [1, 2]}), "Hermitian at t = 1"),
        (lambda m: m.add_jump("-", [1, 1, -1, 1]), "negative on site 2"),
        (lambda m: m.add_jump("-", {"times": [0, 1], "values": [1, -1]}), "negative at t = 1"),
        (lambda m: m.add_jump("-", -1, matrix=np.eye(4)), "negative"),
        (lambda m: m.add_field("x", math.nan), "strength must be finite"),
        (lambda m: m.add_field("x", lambda t: math.nan), "must be finite"),
        (lambda m: m.add_field("x", [1, 2]), "each of 4 sites"),
        (lambda m: m.add_field("sx"), "Unknown operator 'sx'. Did you mean 'x'"),
        (lambda m: m.add_field(np.eye(3)), "2 x 2"),
        (lambda m: m.add_field("x", {"times": [1, 0], "values": [1, 2]}), "times must rise"),
        (lambda m: m.add_coupling("z", "z", alpha=-1), "alpha"),
        (lambda m: m.add_coupling("z", "z", alpha=3, cutoff=0.5), "drops every pair"),
        (lambda m: m.add_coupling("z", "z", matrix=np.zeros((3, 3))), "4 x 4"),
        (lambda m: m.add_coupling("z", "z", matrix=np.eye(4)), r"matrix\[0, 0\]"),
        (lambda m: m.add_coupling("z", "z", matrix=np.eye(4, k=1) + 2 * np.eye(4, k=-1)), r"matrix\[0, 1\] = 1"),
        (lambda m: m.add_jump("-", matrix=NOT_POSITIVE), r"not positive.*matrix\[0, 3\]"),
        (lambda m: m.add_term(["z", "z"], sites=[1, 1]), "distinct"),
        (lambda m: m.add_term(["z", "z"], sites=[1, 4]), "limit of 3"),
        (lambda m: tm.Lattice(positions=[[0, 0], [1, 0], [0, 0]]), r"positions\[0\] and positions\[2\]"),
        (lambda m: tm.Ring(10**9), "limit"),
        (lambda m: tm.PeriodicMPO.product_state(m.lattice, "+x", bond_dim=2, unit_cell=3), "does not divide"),
        (lambda m: tm.PeriodicMPO.product_state(m.lattice, {"bloch": [1, 1, 0]}, bond_dim=2), "positive"),
        (lambda m: tm.PeriodicMPO.product_state(m.lattice, "up", bond_dim=2), "Unknown initial state"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    model = tm.Lindbladian(tm.Ring(4))
    with pytest.raises(tm.InputError, match=message):
        build(model)
        tm.evolve(model, "+x", [0, 0.1], bond_dim=2, progress=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerence": 1}, "Did you mean 'tolerance'"),
        ({"estimator": "contraction", "sweeps": 3}, "would ignore it"),
        ({"integrator": "euler"}, "fixed step"),
        ({"step": 0.1, "tolerance": 1e-3}, "drop step"),
        ({"samples": 10**12}, "limit"),
        ({"bond_dim": 500, "method": "contraction"}, "GB of memory"),
        ({"device": "cuda:99"}, "GPUs"),
        ({"preset": "paper"}, "vanish in the computational basis"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tm.InputError, match=message):
        tm.evolve(tm.models.competing_ising(tm.Ring(6)), "-z", [0, 0.1], progress=False, **{"bond_dim": 2, **options})


def test_a_rate_that_turns_negative_stops_the_run_and_keeps_its_rows():
    model = tm.Lindbladian(tm.Ring(4)).add_jump("-", lambda t: 0.25 - t)
    with pytest.raises(tm.InputError, match="negative at t") as caught:
        tm.evolve(model, "+z", [0, 0.1, 0.2, 0.3], bond_dim=1, progress=False)
    assert caught.value.result.times.tolist() == [0, 0.1, 0.2]
