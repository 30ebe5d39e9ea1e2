"""The same run under a Lightning Trainer. Pass --resume CHECKPOINT to go on from one."""

import argparse

import numpy as np
import pytorch_lightning as pl

import torchmpo as tm
from torchmpo.lightning import TDVPModule, trainer_options


def main(arguments: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="runs/lightning")
    parser.add_argument("--t-end", type=float, default=2.0)
    parser.add_argument("--bond-dim", type=int, default=10)
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--resume")
    flags = parser.parse_args(arguments)

    model, times = tm.models.competing_ising(tm.Ring(200)), np.linspace(0, flags.t_end, 1 + round(10 * flags.t_end))
    options = {"bond_dim": flags.bond_dim, "estimator": "monte-carlo", "samples": flags.samples, "seed": 0}
    module = TDVPModule(model, "-y", times, **options)
    saver = pl.callbacks.ModelCheckpoint(save_last=True)
    trainer = pl.Trainer(default_root_dir=flags.out, callbacks=[saver], log_every_n_steps=1, **trainer_options())
    trainer.fit(module, ckpt_path=flags.resume)
    if tm.launch().rank == 0:
        print(module.result)
    return float(module.result["mz"][-1])


if __name__ == "__main__":
    main()
