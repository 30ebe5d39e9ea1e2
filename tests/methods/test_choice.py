"""Each method is chosen where it should be, resumes, and keeps to a time limit."""

import numpy as np
import pytest
import torch
from oracles import evolve

import torchmpo as tm
from torchmpo.options import RunOptions
from torchmpo.runs.run import Run


def closed(lattice):
    return tm.Lindbladian(lattice).add_field("x", 0.7).add_coupling("z", "z", 0.5, alpha=3)


@pytest.mark.parametrize(("model", "options", "method"), [
    (closed(tm.Chain(6)), {}, "vector"), (closed(tm.Chain(30)), {}, "cumulants"),
    (closed(tm.Chain(30)), {"keep_states": True}, "ket"),
    (closed(tm.Chain(6)), {"estimator": "contraction", "bond_dim": 4}, "splitting"),
    (closed(tm.Torus(6, 6)).add_jump("-"), {"bond_dim": 64}, "splitting"),
    (closed(tm.Ring(300)).add_jump("-"), {"accuracy": 1e-3, "keep_states": True}, "infinite"),
    (closed(tm.Ring(300)).add_jump("-"), {"bond_dim": 4}, "contraction"),
])  # fmt: skip
def test_the_choice(model, options, method):
    assert Run(model, "-z", [1], RunOptions.of(**options)).settings()["method"] == method


@pytest.mark.parametrize("method", ["ket", "vector", "dense", "infinite"])
def test_a_resumed_run_applies_each_gate_once(method, tmp_path):
    model = closed(tm.InfiniteChain() if method == "infinite" else tm.Chain(4)).add_gate(
        "y", times=0.2, every=0.2, angle=1
    )
    options = {"method": method, "bond_dim": 12}
    whole, first = (
        evolve(model, "-z", [0.2, 0.5], **options),
        evolve(model, "-z", [0.2], out=tmp_path / "run", **options),
    )
    resumed = evolve(model, "-z", [0.2, 0.5], out=tmp_path / "run", resume=True, **options)
    for found in (resumed, tm.load(tmp_path / "run"), evolve(model, first, [0.5], **options)):
        assert found.profiles[-1] == pytest.approx(whole.profiles[-1], abs=3e-4)


def test_the_state_of_a_ket_is_still_an_mpo():
    result = evolve(closed(tm.Chain(4)), "-z", [0.5], bond_dim=4)
    before = tm.density_matrix(result.state)
    assert isinstance(result.state, tm.PeriodicMPO) and result.state(torch.zeros(1, 4, dtype=torch.long)).isfinite()
    assert tm.density_matrix(tm.PeriodicMPO(tm.Chain(4), result.state.tensors.detach())) == pytest.approx(before)
    assert tm.TDVP(result.state, closed(tm.Chain(4)).add_jump("-")).step().time > 0


@pytest.mark.parametrize("method", ["ket", "vector", "dense", "infinite"])
def test_every_tensor_follows_the_state(method):
    """With the default device set to "meta", a tensor that does not follow the state fails as it would on a GPU."""
    model, options = (
        closed(tm.InfiniteChain() if method == "infinite" else tm.Chain(4)),
        {"method": method, "bond_dim": 4},
    )
    plain = evolve(model, "-z", [0.1], **options)
    with torch.device("meta"):
        assert np.allclose(evolve(model, "-z", [0.1], device="cpu", **options).profiles, plain.profiles)


@pytest.mark.slow
def test_a_time_limit_gives_the_best_finished_run():
    model = tm.models.competing_ising(tm.Patch(4, 4))
    evolve(model, "-y", [0.01], bond_dim=4)  # so that no compiling counts
    with pytest.warns(tm.AccuracyWarning, match="time_limit"):
        result = tm.evolve(model, "-y", [0.5], accuracy=1e-9, time_limit=5, progress=False)
    assert result.time == 0.5 and 1e-9 < result.verdict.error_estimate < 1
