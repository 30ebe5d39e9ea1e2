"""Recover an ion chain's coupling, its exponent and a rate of dephasing from simulated shots, under Lightning."""

from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

import torchmpo as tm
from experiments import common, drawing

TRUE = {"coupling": 0.6, "exponent": 1.5, "rate": 0.3}
LABELS = ("coupling $J$", "exponent $α$", "rate of dephasing $γ$")
GUESS = [0.4, 2.2, 0.15]
TIMES, START, SHOTS = [0.3, 0.6, 0.9], "+x", 4000
SIZES = {"quick": (3, 4, 2), "default": (12, 24, 12)}  # ions, χ, iterations


def ion_chain(ions: int, coupling: Any, exponent: Any, rate: Any) -> tm.Lindbladian:
    model = tm.Lindbladian(tm.Chain(ions)).add_field("x", 0.5).add_coupling("z", "z", coupling, alpha=exponent)
    return model.add_jump("z", rate)


def partners(ions: int) -> dict[str, list[list[int]]]:
    """Return the ions whose readings along x are multiplied and averaged: single ones, and pairs 1 and 2 apart."""
    return {"x": [[i] for i in range(ions)]} | {f"xx{d}": [[i, i + d] for i in range(ions - d)] for d in (1, 2)}


def measured(ions: int, bond_dim: int) -> tuple[Tensor, Tensor]:
    """Return the means of shots at each time (times, observables), and the inverse of their covariance."""
    states = common.run(ion_chain(ions, **TRUE), START, TIMES, bond_dim=2 * bond_dim, keep_states=True).states
    records = []
    for seed, state in enumerate(states):
        spins = 1 - 2 * tm.sample(state, SHOTS, "x", seed)
        records.append([spins[:, groups].prod(2).mean(1) for groups in partners(ions).values()])
    return torch.tensor(np.mean(records, axis=2)), torch.tensor(
        SHOTS * np.linalg.inv([np.cov(each) for each in records])
    )


class Fit(pl.LightningModule):
    """Minimises χ² over the logarithms of the three values, by L-BFGS."""

    def __init__(self, ions: int, bond_dim: int) -> None:
        super().__init__()
        self.ions, self.bond_dim, self.history = ions, bond_dim, list[list[float]]()
        self.logs = torch.nn.Parameter(torch.tensor(GUESS, dtype=torch.float64).log())

    def forward(self, logs: Tensor) -> Tensor:
        means = {
            name: [(1 / len(groups), dict.fromkeys(group, "x")) for group in groups]
            for name, groups in partners(self.ions).items()
        }
        found = tm.differentiable_evolve(ion_chain(self.ions, *logs.exp()), START, TIMES, means, bond_dim=self.bond_dim)
        return torch.stack(list(found.values()), dim=1)

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        means, precisions = batch
        residuals = self(self.logs) - means
        chi_squared = torch.einsum("ta,tab,tb->", residuals, precisions, residuals)
        self.history.append(self.logs.detach().exp().tolist())
        self.log_dict({"chi_squared": chi_squared, **dict(zip(TRUE, self.history[-1], strict=True))}, batch_size=1)
        return chi_squared / precisions.diagonal(dim1=1, dim2=2).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.LBFGS([self.logs], max_iter=1, max_eval=8, line_search_fn="strong_wolfe")

    def standard_errors(self, precisions: Tensor) -> Tensor:
        """Return the shot noise of the three values, from the Fisher information."""
        with torch.no_grad():
            slopes = (
                torch.stack([self(self.logs + step) - self(self.logs - step) for step in 0.02 * torch.eye(3)]) / 0.04
            )
            fisher = torch.einsum("ita,tab,jtb->ij", slopes, precisions, slopes)
            return self.logs.exp() * fisher.inverse().diagonal().sqrt()


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, __file__, paper=False)
    parser.add_argument("--board", type=Path, default=Path("runs/fit_model"), help="for TensorBoard")
    flags = parser.parse_args(arguments)
    ions, bond_dim, iterations = SIZES[flags.size]
    data, fit = measured(ions, bond_dim), Fit(ions, bond_dim)
    data_set = torch.utils.data.TensorDataset(*(each[None] for each in data))
    options: dict[str, Any] = {"accelerator": "cpu", "log_every_n_steps": 1, "enable_checkpointing": False}
    pl.Trainer(default_root_dir=flags.board, max_epochs=iterations, **options).fit(
        fit, torch.utils.data.DataLoader(data_set, batch_size=None)
    )

    values, errors = fit.logs.detach().exp().tolist(), fit.standard_errors(data[1]).tolist()
    rows = [
        {"name": name, "true": TRUE[name], "fitted": values[k], "shot_noise": errors[k]} for k, name in enumerate(TRUE)
    ]
    figure, (axes,) = drawing.panels(1, 3)
    for axis, name, true, error, course in zip(
        axes, LABELS, TRUE.values(), errors, np.transpose(fit.history), strict=True
    ):
        axis.axhspan(true - error, true + error, color="grey", alpha=0.4, linewidth=0)
        axis.plot(course, ".-")
        axis.set(xlabel="evaluation", ylabel=name)
    band = {"color": "grey", "alpha": 0.4, "linewidth": 6}
    drawing.key(figure, {"fit": {"color": "C0", "marker": "."}, "true value ± shot noise": band})
    figure.set_size_inches(10, 3)
    common.save(flags.out, "fit_model", common.listed(rows), figure)


if __name__ == "__main__":
    main()
