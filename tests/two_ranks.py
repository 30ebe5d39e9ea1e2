"""Started by test_processes.py, once for each rank: two_ranks.py MODE FOLDER."""

import sys
from pathlib import Path

import torch

import torchmpo as tm


def training_loop(folder):
    rank, saved = tm.launch().rank, {}
    for name, lattice in (("ring", tm.Ring(10)), ("open", tm.Chain(4))):
        state = tm.PeriodicMPO.product_state(lattice, "-y", bond_dim=4)
        optimizer = tm.TDVP(state, tm.models.competing_ising(lattice), tm.MonteCarlo(1001, chains=400), t_end=0.2)
        while optimizer.time < 0.2:
            optimizer.step()
        saved[name] = state.tensors.detach(), optimizer.estimator.batch.configurations, tm.magnetization(state, "y")
    torch.save({**saved, "threads": torch.get_num_threads()}, folder / f"{rank}.pt")


def failure(folder):
    def field(time):
        if time > 0.05 and tm.launch().rank == 1:
            raise RuntimeError("rank 1 broke")
        return 0.5

    tm.evolve(
        tm.models.competing_ising(tm.Ring(6), field=field),
        "-y",
        [0, 1],
        bond_dim=2,
        estimator="monte-carlo",
        samples=200,
    )


def lightning(folder):
    import pytorch_lightning as pl

    from torchmpo.lightning import TDVPModule, trainer_options

    model = tm.models.competing_ising(tm.Ring(10))
    module = TDVPModule(model, "-y", [0, 0.1, 0.2], bond_dim=4, estimator="monte-carlo", samples=1000)
    pl.Trainer(default_root_dir=folder, **trainer_options()).fit(module)
    torch.save(
        {name: torch.tensor(column) for name, column in module.result.table.items()}, folder / f"{tm.launch().rank}.pt"
    )


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
