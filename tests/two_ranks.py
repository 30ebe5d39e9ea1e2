"""Started by test_processes.py, once for each rank: two_ranks.py MODE FOLDER."""

import sys
from pathlib import Path

import torch

import torchmpo as tm


def training_loop(folder):
    rank, saved = tm.launch().rank, {}
    for name, lattice in (("ring", tm.Ring(10)), ("open", tm.Chain(5))):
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


def scan(folder):
    rank, saved = tm.launch().rank, {"refusals": []}
    ring, quiet = tm.Ring(6), {"bond_dim": 4, "progress": False}
    model = tm.Lindbladian(ring).add_coupling("z", "z", 0.3).add_jump("-")
    for call in (
        lambda: tm.evolve(model, ["-z", "+z"][rank], [0, 1], **quiet),
        lambda: tm.evolve(tm.Lindbladian(ring).add_jump("-", 1 + rank), "+z", [0, 1], **quiet),
        lambda: tm.evolve(model, "+z", [0.1 * rank, 1], **quiet),
        lambda: tm.evolve(model, "+z", [0, 1], tolerance=1e-4 / (1 + rank), **quiet),
    ):
        try:
            call()
        except tm.InputError as error:
            saved["refusals"].append(str(error))
    if torch.distributed.is_initialized():
        own = [torch.distributed.new_group([each]) for each in (0, 1)][rank]
    else:
        from mpi4py import MPI

        own = MPI.COMM_WORLD.Split(rank)
    for name, group in (("alone", None), ("group", own)):
        with tm.independent(group):
            saved[name] = float(tm.evolve(model, ["-z", "+z"][rank], [0, 1], **quiet)["mz"][-1])
    torch.save(saved, folder / f"{rank}.pt")


def shared(folder):
    import pulser

    from torchmpo.pulser import MPOBackend, MPOConfig

    model = tm.Lindbladian(tm.Patch(3, 3)).add_field("x", lambda t: t).add_coupling("z", "z", 0.5, alpha=3)
    model.add_term(["x", "y", "z"], 0.2, sites=[0, 4, 8]).add_jump("-")
    sequence = pulser.Sequence(pulser.Register.square(2, 8, prefix="q"), pulser.MockDevice)
    sequence.declare_channel("main", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(100, 9, 0, 0), "main")
    draws = {"noise_model": pulser.NoiseModel(amp_sigma=0.2), "n_trajectories": 3, "seed": 0, "bond_dim": 16}

    def run():
        backend = MPOBackend(sequence, config=MPOConfig(observables=[pulser.backend.Occupation()], **draws))
        profiles = tm.evolve(model, "+x", [0.5], bond_dim=20, progress=False).profiles
        return torch.tensor(profiles), torch.tensor(backend.run().occupation), len(backend.runs)

    together = run()
    with tm.independent():
        torch.save((together, run()), folder / f"{tm.launch().rank}.pt")


def modules(folder):
    found, model = {}, tm.Lindbladian(tm.Ring(5)).add_field("x", 0.5).add_coupling("z", "z", 0.3).add_jump("-")
    for samples in (40, 500, 1024):  # fewer than the parameters, more, and exact sums
        module = tm.ansatz.Jastrow(model, "-y")
        result = tm.evolve(model, module, [0.2], samples=samples, seed=1, out=folder / str(samples), progress=False)
        found[samples] = result.state.vector, float(result["mz"][0])
    if tm.launch("cpu").size > 1 and torch.distributed.is_initialized():
        optimizer = tm.TDVP(torch.nn.parallel.DistributedDataParallel(module), model, tm.MonteCarlo(100))
        optimizer.step()
        found["wrapped"] = module.terms[1].weights.detach(), None
    torch.save(found, folder / f"{tm.launch().rank}.pt")


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
