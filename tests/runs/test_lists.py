"""A list of models in place of one."""

import numpy as np
import pytest
import torch

import torchmpo as tm
from torchmpo.model.scans import Scan, structure
from torchmpo.runs import batch

QUIET = {"progress": False}
RATES = np.array([0.5, 1.0, 2.0])


def decaying(rate, lattice=None):
    return tm.Lindbladian(lattice or tm.Chain(2)).add_coupling("z", "z", 0.2).add_jump("-", rate)


@pytest.fixture
def batched(monkeypatch):
    """The number of members in each batch that was stepped."""
    sizes, lockstep = [], batch._in_lockstep
    monkeypatch.setattr(batch, "_in_lockstep", lambda team, own: sizes.append(len(own)) or lockstep(team, own))
    return sizes


@pytest.mark.parametrize(("lattice", "options"), [
    (tm.Chain(3), {}), (tm.InfinitePlane(), {}),
    (tm.Chain(9), {"method": "splitting", "compiled": False, "bond_dim": 4}),
])  # fmt: skip
def test_a_scan_is_one_batch_with_a_verdict_for_each(lattice, options, batched):
    results = tm.evolve([decaying(rate, lattice) for rate in RATES], "+z", [0, 0.5, 1], **options, **QUIET)
    assert np.array([each["mz"] for each in results]) == pytest.approx(
        2 * np.exp(-np.outer(RATES, [0, 0.5, 1])) - 1, abs=1e-4
    )
    assert batched[0] == 3 and all(each.verdict.trusted for each in results)
    later = tm.evolve([decaying(rate, lattice) for rate in RATES], results, [2], **options, **QUIET)
    assert [each["mz"][0] for each in later] == pytest.approx(2 * np.exp(-2 * RATES) - 1, abs=1e-3)


def test_a_member_that_needs_another_method_leaves_the_batch(batched):
    models = [tm.Lindbladian(tm.Patch(2, 7)).add_coupling("z", "z", each).add_jump("z", 0.1) for each in (0.1, 0.15, 3)]
    results = tm.evolve(models, "+x", [0, 0.4], accuracy=3e-2, **QUIET)
    assert [each.settings["method"] for each in results] == ["cumulants", "cumulants", "splitting"] and batched
    turned = np.cos(0.8 * np.array([0.1, 0.15, 3]))
    true = (4 * turned**2 + 10 * turned**3) / 14 * np.exp(-0.08)
    assert [each["mx"][-1] for each in results] == pytest.approx(true, abs=3e-2)


def test_what_has_one_structure():
    def model(field=1.0, pulse=(0, 1), hop=(1, 1), alpha=3):
        own = tm.Lindbladian(tm.Chain(3)).add_field("x", field).add_field("y", tm.PiecewiseLinear([0, 1], pulse))
        return own.add_coupling("+", "-", hop[0], alpha=alpha).add_coupling("-", "+", hop[1], alpha=alpha)

    alike = [model(), model(field=-2), model(pulse=(0, 3)), model(hop=(0.5, 0.5))]
    others = [model(field=[1, 2, 1]), model(pulse=(1, 1)), model(hop=(1, 0.5)), model(alpha=2)]
    assert len({*map(structure, alike)}) == 1 and len({*map(structure, [alike[0], *others])}) == 5
    assert (
        pytest.approx(np.array([[-0.5, 1, -0.5, -0.5], [1, 1, 3, 1], [1, 1, 1, 0.5]]) / [[1], [3], [1]])
        == Scan.of(alike).factors[:, 1:].T
    )


def test_one_that_fails_does_not_lose_the_others():
    models = [decaying(1.0), decaying(lambda t: 1 - 2 * t), "no model"]
    with pytest.warns(tm.AccuracyWarning, match="2 of 3 models are in doubt: 1, 2. Model 1: The rate .* is negative"):
        good, late, wrong = tm.evolve(models, "+z", [0, 0.25, 1], **QUIET)
    assert good.verdict.trusted and good["mz"][-1] == pytest.approx(2 / np.e - 1, abs=1e-4)
    assert late["mz"][1] == pytest.approx(2 * np.exp(-3 / 16) - 1, abs=1e-4) and np.isnan(late["mz"][2])
    assert (
        np.isnan(wrong["mz"]).all()
        and wrong.times.tolist() == [0, 0.25, 1]
        and "Lindbladian" in wrong.verdict.warnings[0]
    )
    with pytest.raises(tm.InputError, match="times must rise"):
        tm.evolve(models[:1] * 2, "+z", [1, 0], **QUIET)
    with pytest.raises(tm.InputError, match="1 states for 3 models"):
        tm.evolve(models, [good], [2], **QUIET)
    assert tm.evolve([], "+z", [1], **QUIET) == []


def test_steady_states_trajectories_and_gradients():
    driven = [tm.Lindbladian(tm.Chain(1)).add_field("x", 0.5).add_jump("-", rate) for rate in RATES]
    assert [each["mz"][-1] for each in tm.steady_state(driven, **QUIET)] == pytest.approx(-1 / (1 + 2 / RATES**2))
    means = tm.trajectories([decaying(rate) for rate in RATES], "+z", [1], trajectories=200, seed=0, **QUIET)
    assert all(
        abs(each["mz"][0] + 1 - 2 * np.exp(-rate)) < 4 * each["mz_stderr"][0]
        for each, rate in zip(means, RATES, strict=True)
    )
    rates = torch.tensor(RATES, requires_grad=True)
    found = tm.differentiable_evolve([decaying(rate) for rate in rates], "+z", [1.0], {"n": {0: "n"}})
    sum(each["n"][0] for each in found).backward()
    assert rates.grad.numpy() == pytest.approx(-np.exp(-RATES), rel=1e-2)


def test_a_list_has_a_folder_for_each_model(tmp_path):
    models = [decaying(rate) for rate in RATES]
    tm.evolve(models, "+z", [0, 1], out=tmp_path, **QUIET)
    with pytest.raises(tm.InputError, match="not empty"):
        tm.evolve(models, "+z", [0, 1], out=tmp_path, **QUIET)
    with pytest.raises(tm.InputError, match="list of models"):
        tm.load(tmp_path)
    tm.evolve(models, "+z", [0, 1, 2], out=tmp_path, resume=True, **QUIET)
    assert tm.load(tmp_path / "model-002")["mz"] == pytest.approx(2 * np.exp([0, -2, -4]) - 1, abs=1e-4)


def test_the_map_over_two_parameters(tmp_path):
    models = [tm.Lindbladian(tm.Chain(1)).add_jump("-", a).add_jump("+", b) for a in (3, 1) for b in (1, 2, -1)[:2]]
    with pytest.warns(tm.AccuracyWarning):
        results = tm.steady_state([*models[:3], None], **QUIET)
    (axis, _), path = (
        tm.plot_map(results, {"loss": [3, 1], "pump": [1, 2]}, path=tmp_path / "map.png").axes,
        tmp_path / "map.png",
    )
    assert axis.collections[0].get_array().filled(9) == pytest.approx(np.array([[0, -0.5], [9, -0.2]]))
    assert axis.lines[0].get_xydata().tolist() == [[1, 2]] and path.exists()
    with pytest.raises(tm.InputError, match="each of the 3 points"):
        tm.plot_map(results, {"loss": [1, 2, 3]})
