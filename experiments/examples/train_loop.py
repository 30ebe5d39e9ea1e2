"""A plain training loop. It runs unchanged alone, on a GPU, under torchrun and under mpiexec."""

import argparse

from torch.utils.tensorboard import SummaryWriter

import torchmpo as tm


def main(arguments: list[str] | None = None) -> float:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="runs/loop")
    parser.add_argument("--t-end", type=float, default=2.0)
    parser.add_argument("--bond-dim", type=int, default=10)
    parser.add_argument("--samples", type=int, default=5000)
    flags = parser.parse_args(arguments)

    job = tm.launch()
    model = tm.models.competing_ising(tm.Ring(200))
    rho = tm.PeriodicMPO.product_state(model.lattice, "-y", bond_dim=flags.bond_dim).to(job.device)
    optimizer = tm.TDVP(rho, model, tm.MonteCarlo(samples=flags.samples, seed=0), t_end=flags.t_end)
    writer = SummaryWriter(flags.out) if job.rank == 0 else None
    while optimizer.time < flags.t_end:
        report = optimizer.step()
        if writer:
            scalars = {"t": report.time, "mz": tm.magnetization(rho, "z"), "residual": report.residual}
            for name, value in scalars.items():
                writer.add_scalar(name, value, optimizer.steps)
    if writer:
        writer.close()
        print(f"mz = {tm.magnetization(rho, 'z'):.5f} at t = {optimizer.time:g}")
    return tm.magnetization(rho, "z").real


if __name__ == "__main__":
    main()
