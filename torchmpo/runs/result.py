"""What a run returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmpo import plots
from torchmpo.errors import unknown
from torchmpo.runs.verdict import Verdict
from torchmpo.state.mpo import PeriodicMPO

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result:
    """`result["mz"]` is a column of `table`, which has one row for each save time.

    `profiles` holds ⟨x⟩, ⟨y⟩, ⟨z⟩ on each site of the unit cell: (rows, D, 3). `state` is ρ at `time`.
    `converged` is None unless a steady state was sought. `settings` are the options as they were resolved.
    `states` holds ρ at each save time, if the run was asked to keep them.
    """

    table: dict[str, np.ndarray]
    profiles: np.ndarray
    state: PeriodicMPO
    time: float
    steps: int
    verdict: Verdict
    converged: bool | None
    settings: dict[str, Any]
    solve_seconds: float
    states: tuple[PeriodicMPO, ...] = ()

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.table:
            raise unknown("column", column, self.table)
        return self.table[column]

    @property
    def times(self) -> np.ndarray:
        return self.table["t"]

    def plot(self, path: str | Path | None = None, *, baseline: "Result | None" = None) -> "Figure":
        """Draw the magnetisations, correlators and entropy, with `baseline` dashed. Save to `path` if given.

        Sites that differ are drawn too: against time for a chain, and as a map for an array.
        """
        tables = {"": self.table} if baseline is None else {"result": self.table, "baseline": baseline.table}
        return plots.curves(tables, path, plots.Sites.of(self.state.lattice.positions, self.times, self.profiles))

    def __str__(self) -> str:
        columns = [name for name in ("t", "mx", "my", "mz", "cxx_1", "cyy_1", "czz_1", "renyi2") if name in self.table]
        count = len(self.table.get("t", ()))
        shown = np.unique(np.linspace(0, count - 1, min(count, 21)).round().astype(int))
        lines = ["".join(f"{name:>11}" for name in columns)]
        for row in shown:
            values = "".join(f"{round(self.table[name][row], 5) + 0:11.5f}" for name in columns[1:])
            lines.append(f"{self.times[row]:11.5g}{values}")
        if self.converged is not None and count:
            outcome = "Steady" if self.converged else "Not steady"
            lines.append(f"{outcome} at t = {self.time:g}, with |ρ̇|²/N = {self.table['rho_dot_squared'][-1]:.1e}.")
        return "\n".join([*lines, *[self.choice()] * ("accuracy" in self.settings), str(self.verdict)])

    def choice(self) -> str:
        """Say which settings the result comes from, and its error."""
        settings = self.settings
        form = "an open MPO" if self.state.unit_cell == self.state.lattice.sites else "a ring"
        steps = f"tolerance = {settings['tolerance']:.1e}" if settings["tolerance"] else f"step = {settings['step']:g}"
        kind = f"measured from {settings['runs']} runs" if settings.get("runs", 1) > 1 else "estimated"
        error = f"error {self.verdict.error_estimate:.1e}, {kind}"
        return f"Chose bond_dim = {self.state.bond_dim} and {steps} on {form}; {error}."
