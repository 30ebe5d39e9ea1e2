"""Every method on a strict stand-in for CUDA: the CPU's numbers, no mixed devices, and few waits."""

import numpy as np
import pytest
import torch
from fake_cuda import FakeCuda
from oracles import evolve

import torchmpo as tm
from torchmpo.command.main import main

SWEEP_LOOPS = "_along", "rebuild", "masked_split", "_graded", "unread_exponential", "_site_terms"


def ising(lattice, field=0.5, rate=1.0):
    model = tm.Lindbladian(lattice).add_field("x", tm.PiecewiseLinear([0, 1], [field, 2 * field]))
    model.add_coupling("z", "z", 0.5, alpha=3 if lattice.is_line else None)
    return model.add_jump("-", rate) if rate else model


@pytest.fixture
def gpu():
    with FakeCuda() as gpu:
        yield gpu
    assert not gpu.faults


def test_the_stand_in_sees_faults_kernels_and_waits():
    with FakeCuda() as gpu:
        there = torch.ones(3, device="cuda") * 2
        assert there.is_cuda and there.sum().item() == 6 and (gpu.kernels, gpu.waits.total()) == (3, 1)
        there + torch.ones(3), there.numpy(), torch.ones(3)[there.long()]
    assert len(gpu.faults) == 3


@pytest.mark.parametrize(("model", "options"), [
    (ising(tm.Chain(8)), {"method": "splitting", "bond_dim": 6}),
    (ising(tm.Chain(8), rate=0), {"method": "ket", "bond_dim": 4}),
    (ising(tm.Chain(6)).add_jump([*"zzzzz-"]).add_term([*"xyxyxy"]), {"method": "splitting", "bond_dim": 64}),
    (ising(tm.Chain(7), rate=0), {"method": "vector"}),
    (ising(tm.Chain(3), rate=0).add_gate("y", angle=1, times=0.05), {"method": "vector"}),
    (ising(tm.Chain(4)), {"method": "dense"}),
    (ising(tm.Ring(6)), {"method": "contraction", "bond_dim": 3}),
    (ising(tm.Chain(5)), {"method": "monte-carlo", "bond_dim": 2, "samples": 300, "seed": 0, "step": 0.05}),
    (ising(tm.Ring(6)), {"method": "monte-carlo", "bond_dim": 2, "samples": 300, "seed": 0, "step": 0.05}),
    (ising(tm.InfiniteChain()), {"method": "infinite", "bond_dim": 4}),
    (ising(tm.InfinitePlane()), {"method": "cumulants", "order": 2, "accuracy": 1e-2}),
], ids=lambda each: each["method"] if isinstance(each, dict) else "")  # fmt: skip
def test_a_method_gives_what_the_cpu_gives(model, options):
    true = evolve(model, "-y", [0, 0.1], device="cpu", **options)
    with FakeCuda() as gpu:
        found = evolve(model, "-y", [0, 0.1], device="cuda", **options)
        assert found.state.device.type == found.settings["device"] == "cuda"
    assert not gpu.faults and found.profiles == pytest.approx(true.profiles, abs=2e-5)
    assert not [each for each in [*gpu.waits, *gpu.uploads] if each.endswith(SWEEP_LOOPS)]


@pytest.mark.slow
def test_a_module_a_steady_state_and_a_gradient(gpu):
    lattice, rate = tm.Chain(3), torch.tensor(1.0, requires_grad=True)
    free = tm.Lindbladian(lattice).add_jump("-", rate)
    found = tm.differentiable_evolve(free, "+z", [0.2], {"n": {0: "n"}}, device="cuda")["n"][0]
    found.backward()
    assert found.is_cuda and rate.grad.item() == pytest.approx(-0.2 * np.exp(-0.2), rel=1e-2)
    turning = tm.Lindbladian(lattice).add_field("z")
    module = evolve(turning, tm.ansatz.Jastrow(turning, "+x"), [0.05], device="cuda")
    assert module["mx"][0] == pytest.approx(np.cos(0.1), abs=1e-3)
    pumped = tm.Lindbladian(tm.Chain(7)).add_jump("-", 3).add_jump("+").add_coupling("z", "z", 0.2)
    assert tm.steady_state(pumped, bond_dim=2, device="cuda", progress=False)["mz"][-1] == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.parametrize("loss", [0.0, 1.0])
def test_several_dimensions_stay_on_the_cpu(gpu, loss):
    model, start = tm.models.cavity(14, 3, coupling=0.1, loss=loss), ["0", *["-z"] * 14]
    assert evolve(model, start, [0.01], bond_dim=128).settings["device"] == "cpu"
    with pytest.raises(tm.InputError, match="CPU"):
        evolve(model, start, [0.01], bond_dim=2, device="cuda")


def test_a_start_on_the_device_stays_there(gpu):
    start = tm.PeriodicMPO.product_state(tm.Chain(3), "+z", bond_dim=2).to("cuda")
    result = evolve(tm.Lindbladian(tm.Chain(3)).add_jump("-"), start, [0.1])
    assert result.state.tensors.is_cuda and result["mz"][0] == pytest.approx(2 * np.exp(-0.1) - 1, abs=1e-5)


@pytest.mark.slow
def test_more_trajectories_or_models_take_hardly_more_kernels_and_waits(gpu):
    def counted(call):
        gpu.reset()
        return call(), gpu.kernels, gpu.waits.total()

    options = {"bond_dim": 4, "device": "cuda", "tolerance": 1e-4, "progress": False}
    model = ising(tm.Chain(6), rate=0.2)
    jobs = [
        lambda n: tm.trajectories(
            model, "+z", [0, 0.5], trajectories=n, method="ket", seed=0, unravelling="physical", **options
        ),
        lambda n: tm.evolve([ising(tm.Chain(8), h) for h in np.linspace(0.4, 0.5, n)], "+z", [0, 0.1], **options),
    ]
    for job in jobs:
        (_, *few), (_, *many) = counted(lambda job=job: job(4)), counted(lambda job=job: job(16))
        assert (np.array(many) < 1.5 * np.array(few)).all()


@pytest.mark.slow
def test_a_monte_carlo_step_on_a_long_ring():
    model = tm.models.competing_ising(tm.Ring(200))
    state, reports = evolve(model, "-y", [0.3], bond_dim=3).state, []
    with FakeCuda() as gpu:
        for device in ("cpu", "cuda"):
            optimizer = tm.TDVP(state.copy().to(device), model, estimator="monte-carlo", samples=200, seed=0)
            optimizer.step(), gpu.reset(), reports.append(optimizer.step())
    assert not gpu.faults and gpu.kernels <= 5000 and gpu.waits.total() <= 10
    assert reports[1].residual == pytest.approx(reports[0].residual, rel=1e-3)


def test_the_command_that_checks_a_device(capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main(["check-device"]) == 2 and "no GPU" in capsys.readouterr().err
    with FakeCuda():
        assert main(["check-device", "--seconds", "0", "--only", "dense"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[:3:2] == ["dense", "yes"]
