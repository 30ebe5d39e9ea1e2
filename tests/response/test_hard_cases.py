"""Inputs that are easy to get wrong in silence, with their true values."""

import math

import numpy as np
import pytest
import qutip
import torch

import torchmpo as tm

LIGHT = {0: "+"}, {0: "-"}


@pytest.mark.parametrize("lattice", [tm.Ring(6), tm.Chain(6)], ids=str)
def test_the_gap_has_the_slowest_mode_of_any_sector(lattice):
    model = tm.Lindbladian(lattice).add_jump("-", 0.1)
    for axis in "xyz":
        model.add_coupling(axis, axis, 1.0)
    assert tm.liouvillian_gap(model, progress=False) == pytest.approx(0.05)  # one magnon against the vacuum


@pytest.mark.parametrize("flips", [1e-5, 1e-6])
def test_a_narrow_line(flips):
    model = tm.Lindbladian(tm.Chain(2)).add_field("x", 1.0, profile=[1, 0]).add_coupling("z", "z", 0.002)
    model.add_jump("-", 1.0, sites=[0]).add_jump("x", flips, sites=[1])
    (hamiltonian, jumps), lower = tm.to_qutip(model), qutip.tensor(qutip.sigmam(), qutip.qeye(2))
    true = qutip.spectrum(hamiltonian, np.array([flips, 0.1, 2]), jumps, lower.dag(), lower, solver="pi")
    assert tm.spectrum(model, None, [flips, 0.1, 2], *LIGHT, progress=False) == pytest.approx(true, rel=1e-3)


def test_another_models_steady_state_is_only_a_start():
    weak, strong = (tm.Lindbladian(tm.Chain(1)).add_field("x", drive).add_jump("-") for drive in (0.2, 2.0))
    true = qutip.spectrum(2 * qutip.sigmax(), [0.01, 4], [qutip.sigmam()], qutip.sigmap(), qutip.sigmam())
    found = tm.spectrum(strong, tm.steady_state(weak, progress=False), [0.01, 4], *LIGHT, progress=False)
    assert found == pytest.approx(true, rel=1e-3)


def test_light_under_a_weak_drive_and_far_from_zero_frequency():
    model = tm.Lindbladian(tm.Chain(3)).add_field("x", 1e-3).add_jump("-")
    model.add_coupling("+", "-", 0.7).add_coupling("-", "+", 0.7).add_coupling("n", "n", 1.5)
    assert 1e12 * tm.spectrum(model, None, [0, 0.5, 1], *LIGHT, progress=False) == pytest.approx(
        [2.812, 2.235, 1.410], abs=3e-3
    )
    atom, taus = tm.Lindbladian(tm.Chain(1)).add_field("x", 1e-3).add_jump("-"), np.array([0.5, 1, 3])
    assert tm.g2(atom, None, taus, LIGHT[1], progress=False) == pytest.approx((1 - np.exp(-taus / 2)) ** 2, abs=1e-4)
    fast = tm.Lindbladian(tm.Chain(1)).add_field("n", 100).add_jump("-", 1.0).add_jump("+", 0.2)
    assert tm.spectrum(fast, None, [100], *LIGHT, progress=False) == pytest.approx(2 / 6 / 0.6)


@pytest.mark.parametrize(("drive", "corners", "true"), [
    (lambda t: 1.0 * (t > 1), [1.0], -1 / 9), (lambda t: 1.0 * (1 <= t <= 2), [1.0, 2.0], -1),
    (lambda t: 3 * math.exp(-100 * (t - 5) ** 2), [5.0], -1), (lambda t: math.cos(2 * t) * (t >= 1), [1.0], None),
])  # fmt: skip
def test_a_function_is_followed_beyond_its_last_corner(drive, corners, true):
    drive.corners = corners
    model = tm.Lindbladian(tm.Chain(2)).add_field("x", drive).add_jump("-")
    if true is None:
        with pytest.raises(tm.InputError, match="period"):
            tm.steady_state(model, progress=False)
    else:
        assert tm.steady_state(model, progress=False)["mz"][-1] == pytest.approx(true, abs=1e-3)


@pytest.mark.slow
def test_a_slow_shelf_on_a_ring():
    model = tm.Lindbladian(tm.Ring(50), 3).add_field(np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]), 0.5)
    model.add_jump("|0><1|", 1.0).add_jump("|2><1|", 3e-5).add_jump("|0><2|", 1e-5)
    assert tm.steady_state(model, "0", progress=False)["p2"][-1] == pytest.approx(0.499995, abs=1e-4)


def gradient(pulse, knob):
    model = tm.Lindbladian(tm.Chain(1)).add_field("x", pulse)
    return torch.autograd.grad(tm.differentiable_evolve(model, "-z", [1.0], {"y": {0: "y"}})["y"][-1], knob)[0].numpy()


@pytest.mark.parametrize("size", [0.0, 0.01])
def test_the_gradient_by_small_fast_modes(size):
    class Series(torch.nn.Module):
        def forward(self, t):
            return 0.3 + (self.c * torch.sin(torch.from_numpy(omegas) * t.reshape(-1, 1))).sum(-1).reshape(t.shape)

    omegas, pulse = 8.0 * np.arange(1, 8), Series()
    pulse.c, areas = torch.nn.Parameter(torch.full((7,), size).double()), (1 - np.cos(omegas)) / omegas
    assert gradient(pulse, pulse.c) == pytest.approx(2 * np.cos(0.6 + 2 * size * areas.sum()) * areas, abs=1e-3)


@pytest.mark.slow
def test_the_gradient_by_a_moving_edge():
    end = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    found = gradient(lambda t: torch.sigmoid((end - torch.as_tensor(t)) / 0.002), end)
    assert found == pytest.approx(2 * math.cos(1.2), rel=1e-2)
    with pytest.warns(tm.AccuracyWarning):
        gradient(lambda t: 0.6 / end * (torch.as_tensor(t) < end), end)


def test_tensors_that_are_derived_frozen_or_zero():
    def value(model, op="z", site=0):
        return tm.differentiable_evolve(model, "+z", [1.0], {"o": {site: op}}, bond_dim=4)["o"][-1]

    field = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    direct, derived = (tm.Lindbladian(tm.Chain(1)).add_field("x", each) for each in (field, -field))
    field.requires_grad_(False), value(direct), field.requires_grad_(True)
    field.data += 0.5
    assert value(direct).item() == pytest.approx(math.cos(2.4), abs=1e-4)
    with pytest.warns(tm.AccuracyWarning):
        value(derived)
    matrix = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    model = tm.Lindbladian(tm.Chain(2)).add_field("x", 0.7).add_field("y", 0.4)
    value(model.add_coupling("z", "z", matrix=matrix.triu(1)), "y", 1).backward()
    assert matrix.grad[0, 1].item() == pytest.approx(0.3072, abs=1e-3)
    with pytest.raises(tm.InputError, match="torch.func"):
        torch.func.grad(lambda h: value(tm.Lindbladian(tm.Chain(1)).add_field("x", h)))(torch.tensor(0.7))


def test_a_basis_that_could_be_read_in_two_ways():
    state, hadamard = tm.PeriodicMPO.product_state(tm.Chain(2), "+x", bond_dim=1), np.array([[1, 1], [1, -1]]) / 2**0.5
    assert not tm.sample(state, 100, hadamard, basis_is="unitary").any()
    with pytest.warns(tm.AccuracyWarning, match="basis_is"):
        tm.sample(state, 1, hadamard)


def test_absurd_sizes_are_refused_at_once_and_a_long_chain_is_not():
    atom, many = tm.Lindbladian(tm.Chain(1)).add_jump("-"), np.arange(1e7)
    state = tm.PeriodicMPO.product_state(tm.Chain(100), "+x", bond_dim=1)
    calls = lambda: tm.two_time(atom, "+z", many, *LIGHT), lambda: tm.spectrum(atom, None, many, *LIGHT)
    for call in (*calls, lambda: tm.sample(state, 10**9)):
        with pytest.raises(tm.InputError, match="limit"):
            call()
    assert len(tm.Lindbladian(tm.Chain(100_000)).add_coupling("z", "z", 1.0).terms[0].sites) == 99_999


@pytest.mark.slow
@pytest.mark.parametrize("span", [{"period": 0.1}, {"t_end": 0.3}])
def test_the_sweeps_give_the_spectra_that_the_matrices_do(span):
    model = tm.Lindbladian(tm.Chain(1)).add_jump("-", 10.0).add_gate("x", angle=1.0, times=0.1, every=0.1)
    small, large = (
        tm.spectrum(model, "+z", [0, 7, 30], *LIGHT, accuracy=1e-2, progress=False, method=each, **span)
        for each in ("auto", "splitting")
    )
    assert large == pytest.approx(small, abs=1e-2 * small.max())
