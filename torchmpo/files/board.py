"""TensorBoard events. Its step axis is an integer, so it counts physical time in a round unit."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchmpo import plots
from torchmpo.model.levels import is_mixed
from torchmpo.runs.measurements import DIAGNOSTICS
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.table import flat
from torchmpo.state.observables import structure_factor


def time_unit(times: list[float], t_start: float) -> float:
    """Return the power of ten that gives the shortest save interval at least 100 steps."""
    gaps = np.diff([t_start, *times])
    shortest = max(gaps[gaps > 0].min(initial=gaps.sum() or 1.0), 1e-12 * gaps.sum())
    return 10.0 ** (math.floor(math.log10(shortest) + 1e-9) - 2)


class Board:
    """Writes one simulation's events. On a resume, those after the checkpoint are hidden from TensorBoard."""

    def __init__(self, folder: Any, simulation: Simulation, unit: float, is_new: bool = False) -> None:
        """In place of the `folder` it takes a writer that is open already. One that `is_new` begins with all rows."""
        from torch.utils.tensorboard import SummaryWriter

        self._simulation, self._unit = simulation, unit
        rows = simulation.table.rows
        purge = self._step(rows[-1]["t"]) + 1 if rows and not is_new else 0
        is_open = not isinstance(folder, Path)
        self._writer: Any = folder if is_open else SummaryWriter(str(folder), purge_step=purge, flush_secs=5)
        self._seconds, self._samples = simulation.seconds, 0.0
        self._writer.add_text(
            "about", f"Time t = step × {unit:g} + {simulation.t_start:g}.\n\n```\n{simulation.model}\n```", purge
        )
        if is_new:
            self.add(*map(flat, rows))

    def add(self, *rows: dict[str, float]) -> None:
        """Count the step that was just taken, and write the rows that it gave."""
        report = self._simulation.report
        if report is not None:
            self._samples += report.estimator.get("samples", 0) * report.evaluations
        if not rows:
            return
        scalars = dict[str, float]()
        if report is not None:
            figures = {"step_size": report.step_size, "residual": report.residual, **report.estimator}
            if self._samples:
                figures["samples_per_second"] = self._samples / (self._simulation.seconds - self._seconds)
            scalars |= {f"diagnostics/{name}": value for name, value in figures.items()}
        for row in rows:
            for tag, value in ({_tag(name): row[name] for name in row} | scalars).items():
                self._writer.add_scalar(tag, value, self._step(row["t"]))
        self._seconds, self._samples = self._simulation.seconds, 0.0

    def add_figures(self) -> None:
        """Draw the present zz correlator against distance along x, and the structure factor against q."""
        if is_mixed(self._simulation.model):
            return
        lattice, chain = self._simulation.model.lattice, self._simulation.state.traced()
        side = lattice.shape[0] if lattice.is_finite else self._simulation.settings().get("width") or 48
        z, state = chain.vector("z"), self._simulation.state
        distances = list(range(1, min((side - (not lattice.is_finite)) // 2, 24) + 1))
        waves = np.zeros((min(side // 2, 24) + 1, lattice.positions.shape[1]))
        waves[:, 0] = 2 * np.pi / side * np.linspace(0, side // 2, len(waves)).round() / lattice.spacing
        factors = (
            chain.structure_factors("z", waves).tolist()
            if lattice.is_finite
            else [structure_factor(state, "z", q) for q in waves]
        )
        curves = {
            "correlator": ("$d$", "$C^{zz}(d)$", distances, [float(z @ chain.pair_moments(d) @ z) for d in distances]),
            "structure_factor": ("$q_x$", "$S_{zz}(q)$", waves[:, 0], factors),
        }
        time = self._simulation.solver.time
        for name, (xlabel, ylabel, x, y) in curves.items():
            with plots.styled():
                figure, ((axis,),) = plots.panels(1, 1)
                axis.plot(x, y, "o-")
                axis.set(xlabel=xlabel, ylabel=ylabel, title=f"$t$ = {time:g}")
            if name == "structure_factor" and min(y) > 0:
                axis.set_yscale("log")
            self._writer.add_figure(f"figures/{name}", figure, self._step(time), close=False)

    def add_settings(self) -> None:
        """Write the hyperparameters, for comparing runs by their error estimate."""
        from torch.utils.tensorboard.summary import hparams

        settings = {key: value for key, value in self._simulation.settings().items() if value is not None}
        for summary in hparams(settings, {"diagnostics/error_estimate": 0, "observables/mz": 0}):
            self._writer._get_file_writer().add_summary(summary)  # add_hparams would open a second run

    def _step(self, time: float) -> int:
        return round((time - self._simulation.t_start) / self._unit)

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()


def write_columns(folder: Path, table: dict[str, np.ndarray], t_start: float) -> None:
    """Write the events of a finished table, in place of any earlier ones."""
    from torch.utils.tensorboard import SummaryWriter

    unit = time_unit(table["t"].tolist(), t_start)
    with SummaryWriter(str(folder), purge_step=0) as writer:
        for index, time in enumerate(table["t"]):
            for name, value in flat({name: column[index] for name, column in table.items()}).items():
                writer.add_scalar(_tag(name), value, round((time - t_start) / unit))


def _tag(column: str) -> str:
    return f"{'diagnostics' if column in DIAGNOSTICS else 'observables'}/{column}"
