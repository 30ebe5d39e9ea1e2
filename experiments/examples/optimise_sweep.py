"""Shape a Rydberg ramp for the largest staggered order under noise, by gradient descent on its tables."""

from pathlib import Path

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

import torchmpo as tm
from experiments import common, drawing

DURATION, RABI, DETUNING = 0.8, 12.6, 25.0  # µs, and the largest values in rad/µs that the lasers reach
NODES = np.linspace(0, DURATION, 9)
SIZES = {"quick": (3, 4, 16, 2), "default": (15, 16, 48, 20)}  # atoms, χ to train and to check, iterations


class Sweep(torch.nn.Module):
    """Two tables. They begin as the linear ramp, whose drive rises and falls in the first and last interval."""

    def __init__(self, atoms: int) -> None:
        super().__init__()
        self.atoms = atoms
        self.rabi = torch.nn.Parameter(torch.ones(len(NODES) - 2, dtype=torch.float64))
        self.detuning = torch.nn.Parameter(torch.linspace(-1, 1, len(NODES), dtype=torch.float64))

    def pulses(self) -> dict[str, tm.PiecewiseLinear]:
        rabi = RABI * torch.nn.functional.pad(self.rabi, (1, 1))
        tables = {"rabi": rabi, "detuning": DETUNING * self.detuning}
        return {name: tm.PiecewiseLinear(NODES.tolist(), values) for name, values in tables.items()}

    def model(self) -> tm.Lindbladian:
        return tm.models.rydberg_array(tm.Chain(self.atoms), c6=40, decay=0.05, dephasing=0.3, **self.pulses())

    def forward(self, bond_dim: int) -> torch.Tensor:
        """Return the staggered order Σ (−1)^i ⟨z_i⟩/N at the end."""
        order = [((-1) ** site / self.atoms, {site: "z"}) for site in range(self.atoms)]
        found = tm.differentiable_evolve(self.model(), "-z", [DURATION], {"order": order}, bond_dim=bond_dim)
        return found["order"][0]


def train(sweep: Sweep, bond_dim: int, iterations: int, board: Path) -> list[float]:
    optimizer, history = torch.optim.Adam(sweep.parameters(), lr=0.08, betas=(0.6, 0.9), maximize=True), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    with SummaryWriter(str(board)) as writer:
        for iteration in range(iterations):
            optimizer.zero_grad()
            order = sweep(bond_dim)
            order.backward()
            optimizer.step()
            schedule.step()
            with torch.no_grad():
                sweep.rabi.clamp_(0, 1)
                sweep.detuning.clamp_(-1, 1)
            history.append(order.item())
            writer.add_scalar("staggered_order", history[-1], iteration)
            common.say(f"Iteration {iteration}: {history[-1]:.4f}")
    return history


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, __file__, paper=False)
    parser.add_argument("--board", type=Path, default=Path("runs/optimise_sweep"), help="for TensorBoard")
    flags = parser.parse_args(arguments)
    atoms, bond_dim, larger, iterations = SIZES[flags.size]
    sweeps, rows = {"linear": Sweep(atoms), "optimised": Sweep(atoms)}, []
    history = train(sweeps["optimised"], bond_dim, iterations, flags.board)

    figure, ((progress, pulses, sites),) = drawing.panels(1, 3)
    progress.plot(history, ".-")
    for (name, sweep), dash in zip(sweeps.items(), ("--", "-"), strict=True):
        check = common.run(sweep.model(), "-z", [DURATION], bond_dim=larger)
        z = tm.profile(check.state, "z")
        order = np.mean(z * (-1) ** np.arange(atoms))
        rows.append({"sweep": name, "bond_dim": larger, "order": order, "error_estimate": check.verdict.error_estimate})
        for colour, (symbol, table) in enumerate(zip("ΩΔ", sweep.pulses().values(), strict=True)):
            pulses.plot(table.times, table.values, dash, color=f"C{colour}", label=symbol if dash == "-" else None)
        sites.plot((1 + z) / 2, "o" + dash, color="C2" if dash == "-" else "grey")
    progress.set(xlabel="iteration", ylabel="staggered order")
    progress.locator_params(axis="x", integer=True)
    pulses.set(xlabel="$t$ (µs)", ylabel="frequency (rad/µs)")
    sites.set(xlabel="atom", ylabel="Rydberg population", ylim=(0, 1))
    for axis in (progress, pulses, sites):
        drawing.head(axis)
    drawing.key(figure, {"linear": {"linestyle": "--"}, "optimised": {}})
    figure.set_size_inches(10, 3.3)
    common.save(flags.out, "optimise_sweep", common.listed(rows), figure)


if __name__ == "__main__":
    main()
