import math

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from oracles import SAMPLED, evolve
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchmpo as tm
from torchmpo.lightning import TDVPModule, trainer_options

MODEL, TIMES = tm.models.competing_ising(tm.Ring(6)), [0, 0.1, 0.2, 0.3]
pytestmark = pytest.mark.filterwarnings("ignore::torchmpo.errors.AccuracyWarning")


def trainer(folder, **options):
    return pl.Trainer(
        accelerator="cpu", devices=1, max_epochs=-1, default_root_dir=folder, enable_progress_bar=False, **options
    )


@pytest.mark.parametrize("options", [{}, SAMPLED], ids=["contraction", "monte-carlo"])
def test_fit_gives_the_curve_of_evolve_also_from_a_checkpoint(options, tmp_path):
    true = evolve(MODEL, "-y", TIMES, bond_dim=4, device="cpu", **options)
    saver = pl.callbacks.ModelCheckpoint(tmp_path, filename="{step}", every_n_train_steps=3, save_top_k=-1)
    module, first = TDVPModule(MODEL, "-y", TIMES, bond_dim=4, **options), trainer(tmp_path, callbacks=[saver])
    first.fit(module)
    np.testing.assert_equal(module.result.table, true.table)
    assert first.global_step == module.simulation.solver.steps
    logged = [event.value for event in EventAccumulator(first.logger.log_dir).Reload().Scalars("mz")]
    np.testing.assert_allclose(logged, true["mz"], atol=1e-7)

    resumed = TDVPModule(MODEL, "-y", TIMES, bond_dim=4, **options)
    torch.load(tmp_path / "step=3.ckpt", weights_only=True)  # it holds no code
    trainer(tmp_path).fit(resumed, ckpt_path=tmp_path / "step=3.ckpt")
    np.testing.assert_equal(resumed.result.table, true.table)

    other = TDVPModule(tm.models.competing_ising(tm.Ring(6), rate=2), "-y", TIMES, bond_dim=4, **options)
    with pytest.raises(tm.InputError, match=r"jump\[0\]"):
        trainer(tmp_path).fit(other, ckpt_path=tmp_path / "step=3.ckpt")


def test_under_sbatch_with_several_tasks_and_a_monitor_of_the_step(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    module = TDVPModule(tm.Lindbladian(tm.Chain(3)).add_jump("-"), "+z", [0, 0.5])
    logged, log = [], module.log
    module.log = lambda name, value, **options: logged.append((value, options)) or log(name, value, **options)
    monitor = pl.callbacks.LearningRateMonitor("step")
    pl.Trainer(default_root_dir=tmp_path, callbacks=[monitor], log_every_n_steps=1, **trainer_options()).fit(module)
    assert module.result["mz"][-1] == pytest.approx(2 * math.exp(-0.5) - 1, abs=1e-4)
    assert 0 < max(monitor.lrs["lr-TDVP"]) <= 0.5
    synced = [value.device for value, options in logged if options.get("sync_dist")]
    assert set(synced) == {module.device}  # a group of NCCL takes no others
