"""Folders and checkpoints that release 0.3 wrote in the middle of its work go on, to the right answer."""

import shutil

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from oracles import ROOT

import torchmpo as tm
from torchmpo.lightning import TDVPModule

DATA, TIMES = ROOT / "tests/data", [0, 0.25, 0.5]


def chain(lattice, rate=0.5):
    model = tm.Lindbladian(lattice).add_field("x", 1.0).add_coupling("z", "z", 0.6, alpha=3)
    return model.add_jump("-", rate) if rate else model


def exact(model):
    return tm.evolve(model, "-z", TIMES, method="dense", accuracy=1e-6, progress=False)["mz"]


SAMPLED = {"bond_dim": 4, "estimator": "monte-carlo", "samples": 500, "seed": 0}
CALLS = {
    "search": (tm.evolve, chain(tm.Chain(8)), {"times": TIMES, "accuracy": 1e-3, "bond_dim": 12}),
    "infinite": (tm.evolve, chain(tm.InfiniteChain()), {"times": TIMES, "accuracy": 1e-3}),
    "ket": (tm.evolve, chain(tm.Chain(8), 0), {"times": TIMES, "accuracy": 1e-3, "method": "ket"}),
    "dense": (tm.evolve, chain(tm.Chain(3)), {"times": TIMES, "accuracy": 1e-3, "method": "dense"}),
    "sampled": (tm.evolve, chain(tm.Ring(6)), {"times": TIMES, **SAMPLED}),
    "steady": (tm.steady_state, chain(tm.Ring(50)), {"bond_dim": 3, "estimator": "contraction"}),
    "cycle": (
        tm.steady_state,
        chain(tm.Chain(2)).add_gate("y", angle=1.1, times=0, every=0.5),
        {"period": 0.5, "bond_dim": 4},
    ),
    "trajectories": (
        tm.trajectories,
        chain(tm.Chain(3)),
        {"times": TIMES, "trajectories": 24, "seed": 1, "observables": {"x0": {0: "x"}}},
    ),
}


@pytest.mark.filterwarnings("ignore::torchmpo.errors.AccuracyWarning")
@pytest.mark.parametrize("name", CALLS)
def test_an_unfinished_folder_of_format_3_opens_and_goes_on(name, tmp_path):
    (function, model, options), folder = CALLS[name], shutil.copytree(DATA / f"{name}-format-3", tmp_path / "run")
    options = options | {"progress": False}
    assert tm.load(folder)["mz"][0] == pytest.approx(-1 if name != "cycle" else -np.cos(1.1))
    with pytest.raises(tm.InputError, match="differs"):
        function(model.snapshot().add_field("z"), "-z", out=folder, resume=True, **options)
    resumed = function(model, "-z", out=folder, resume=True, **options)
    whole = function(model, "-z", **options, **{"method": name} if name == "infinite" else {})  # not by cumulants
    assert resumed["mz"][-1] == pytest.approx(whole["mz"][-1], abs=3e-3 if name == "sampled" else 3e-4)
    assert resumed.converged == whole.converged and resumed.settings.get("runs") == whole.settings.get("runs")
    assert tm.load(folder)["mz"].tolist() == resumed["mz"].tolist()


def test_released_trajectories_refuse_another_start(tmp_path):
    (_, model, options), folder = (
        CALLS["trajectories"],
        shutil.copytree(DATA / "trajectories-format-3", tmp_path / "run"),
    )
    with pytest.raises(tm.InputError, match="the start differs"):
        tm.trajectories(model, "+x", out=folder, resume=True, **options)


@pytest.mark.parametrize("optimizer_first", [False, True])
@pytest.mark.parametrize(("name", "lattice"), [("splitting", tm.Chain(4)), ("monte-carlo", tm.Ring(6))])
def test_a_released_optimizer_goes_on(name, lattice, optimizer_first):
    saved = torch.load(DATA / "optimizers-format-3.pt", weights_only=True)[name]
    state = tm.PeriodicMPO.product_state(lattice, "-z", bond_dim=4)
    optimizer = tm.TDVP(state, chain(lattice), t_end=0.5, **{"estimator": name, "samples": 500} if "-" in name else {})
    for key in ("state", "optimizer")[:: -1 if optimizer_first else 1]:
        (state if key == "state" else optimizer).load_state_dict(saved[key])
    assert optimizer.time == 0.25
    while optimizer.time < 0.5:
        optimizer.step()
    assert tm.magnetization(state, "z") == pytest.approx(exact(chain(lattice))[-1], abs=1e-2 if "-" in name else 2e-3)


def test_a_released_checkpoint_of_lightning_goes_on():
    module = TDVPModule(chain(tm.Chain(4)), "-z", TIMES, bond_dim=4)
    trainer = pl.Trainer(
        accelerator="cpu", max_epochs=-1, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(module, ckpt_path=DATA / "lightning-format-3.ckpt")
    assert module.result["mz"] == pytest.approx(exact(chain(tm.Chain(4))), abs=2e-3)
