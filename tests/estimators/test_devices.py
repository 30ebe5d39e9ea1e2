"""Without a GPU these can only show that no tensor is left on the CPU, and that a sweep never waits for the device."""

import pytest
import torch
from oracles import evolve, reference_error
from torch._subclasses.fake_tensor import FakeTensorMode

import torchmpo as tm
from torchmpo.estimators.sampling import sampler
from torchmpo.estimators.sampling.products import Amplitudes
from torchmpo.runs.measurements import measure

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("memory", [None, 0, 4])
@pytest.mark.parametrize("proposal", ["heat-bath", "uniform"])
def test_a_sweep_on_fake_tensors(memory, proposal):
    with FakeTensorMode():  # it refuses mixed devices, and any value that the host would have to wait for
        amplitudes = Amplitudes(torch.empty(2, 4, 3, 3, dtype=torch.complex64, device="meta"), 10, memory)
        states = torch.empty(10, 5, dtype=torch.long, device="meta")
        accepted = sampler.sweep(amplitudes, states, torch.empty(10, 5, device="meta"), proposal)
        assert accepted.device == amplitudes.products(states).lefts.device == states.device


@pytest.mark.parametrize("estimator", ["contraction", "monte-carlo"])
@pytest.mark.parametrize("lattice", [tm.Ring(6), tm.Chain(5), tm.Ring(64)], ids=str)
def test_every_tensor_of_a_run_follows_the_state(estimator, lattice):
    """With the default device set to "meta", a tensor that does not follow the state fails as it would on a GPU."""
    model = tm.models.competing_ising(lattice).add_term(["z", "x", "z"], 0.1)
    options = {"samples": 200, "seed": 0, "estimator": estimator} | (
        {"compiled": False} if estimator != "contraction" else {}
    )
    states = [tm.PeriodicMPO.product_state(lattice, "-y", bond_dim=2) for _ in range(2)]
    for state, default in zip(states, ["cpu", "meta"], strict=True):
        optimizer = tm.TDVP(state, model, **options)
        with torch.device(default):
            optimizer.step()
            optimizer.step()
            measure(state)
    assert states[0].tensors.equal(states[1].tensors)


@needs_gpu
@pytest.mark.parametrize(
    "options", [{"estimator": "contraction"}, {"estimator": "monte-carlo"}, {"precision": "single"}]
)
def test_a_run_on_the_gpu(options):
    result = evolve(tm.models.competing_ising(tm.Ring(10)), "-y", [0, 0.1, 0.2], bond_dim=6, device="cuda", **options)
    assert result.state.tensors.is_cuda and reference_error(result.table) < 2e-3
