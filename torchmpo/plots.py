"""Figures of tables. Matplotlib loads on first use."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = Mapping[str, np.ndarray]
PANELS = {
    "magnetisation": {"mx": r"$\langle x\rangle$", "my": r"$\langle y\rangle$", "mz": r"$\langle z\rangle$"},
    "nearest-neighbour correlator": {"cxx_1": "$C^{xx}_1$", "cyy_1": "$C^{yy}_1$", "czz_1": "$C^{zz}_1$"},
    "Rényi-2 entropy per site": {"renyi2": "$S_2/N$"},
}
DASHES = ("-", "--", ":", "-.")


def symbol_of(column: str) -> str:
    """Return the label of a column."""
    return next((each[column] for each in PANELS.values() if column in each), column)


def with_plain_names(table: Table) -> Table:
    """Let the columns of the smallest sites stand for those of the lattice, if it has several dimensions."""
    suffix = next((name.removeprefix("mx") for name in table if re.fullmatch(r"mx(_d\d+)?", name)), "")
    return {name.removesuffix(suffix): column for name, column in table.items()}


def panels(rows: int, columns: int, on_screen: bool = False) -> tuple["Figure", Any]:
    """Return a figure and its grid of axes. One that only goes to a file needs neither pyplot nor a display."""
    layout: dict[str, Any] = {"figsize": (4.2 * columns, 3.3 * rows), "layout": "constrained"}
    from torchmpo.notebook import NotebookFigure

    if on_screen:
        from matplotlib import pyplot

        inline: dict[str, Any] = {"FigureClass": NotebookFigure} if "inline" in pyplot.get_backend() else {}
        figure = pyplot.figure(**layout | inline)
    else:
        figure = NotebookFigure(**layout)
    return figure, figure.subplots(rows, columns, squeeze=False)


class Sites(NamedTuple):
    """⟨z⟩ of each site (rows, N), with the sites' positions (N, axes)."""

    positions: np.ndarray
    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, times: np.ndarray, profiles: np.ndarray) -> Self | None:
        """Return None if all sites are alike. `profiles` are those of a result: (rows, D, 3)."""
        if not len(times) or np.ptp(profiles, axis=1).max() < 1e-3:
            return None
        return cls(positions, times, np.tile(profiles[:, :, 2], len(positions) // profiles.shape[1]))

    def draw(self, axis: Any) -> None:
        """Draw a line of sites against time, and any other array as it is at the last time."""
        extents, style = (
            np.ptp(self.positions, axis=0),
            {"cmap": "RdBu_r", "vmin": -np.abs(self.values).max(), "vmax": np.abs(self.values).max()},
        )
        if (extents > 1e-9 * extents.max()).sum() == 1:
            places = self.positions[:, extents.argmax()]
            image = axis.pcolormesh(
                self.times, np.sort(places), self.values[:, places.argsort()].T, shading="nearest", **style
            )
            axis.set(xlabel="$t$", ylabel="position", title=r"$\langle z_i\rangle$")
        else:
            x, y = self.positions[:, np.sort(np.argsort(-extents)[:2])].T
            image = axis.scatter(x, y, c=self.values[-1], s=min(400, 9000 / len(x)), edgecolors="grey", **style)
            axis.set(
                xlabel="$x$", ylabel="$y$", title=rf"$\langle z_i\rangle$ at $t$ = {self.times[-1]:g}", aspect="equal"
            )
            axis.margins(0.15)
        axis.figure.colorbar(image, ax=axis)


def curves(tables: Mapping[str, Table], path: str | Path | None = None, sites: Sites | None = None) -> "Figure":
    """Draw the main columns against time: one colour for each column, one dash for each table."""
    figure, (axes,) = panels(1, len(PANELS) + (sites is not None), on_screen=path is None)
    if sites is not None:
        sites.draw(axes[-1])
    for axis, (title, columns) in zip(axes, PANELS.items(), strict=False):
        for index, (name, table) in enumerate(zip(tables, map(with_plain_names, tables.values()), strict=True)):
            style = {"linestyle": DASHES[index % len(DASHES)], "alpha": 0.6 ** (index // len(DASHES))}
            for colour, (column, symbol) in enumerate(columns.items()):
                label = name if len(columns) == 1 else "" if index else symbol
                if column in table:
                    axis.plot(table["t"], table[column], color=f"C{colour}", label=label, **style)
        axis.set(xlabel="$t$", title=title)
        if axis.get_legend_handles_labels()[1]:
            axis.legend(frameon=False)
    if path is not None:
        figure.savefig(path, dpi=120)
    return figure


def lines(
    columns: Sequence[str], xlabel: str, series: Mapping[str, tuple[Sequence[Any], Table]], path: str | Path
) -> "Figure":
    """Draw one panel for each column, with one line for each named (x, table) of `series`."""
    figure, axes = panels(-(-len(columns) // 3), min(3, len(columns)))
    for axis, column in zip(axes.flat, columns, strict=False):
        for name, (x, table) in series.items():
            axis.plot(x, table[column], marker="o" if len(x) < 15 else "", markersize=3, label=name)
        axis.set(xlabel=xlabel, ylabel=column)
    for axis in axes.flat[len(columns) :]:
        axis.set_visible(False)
    if any(series) and len(series) <= 12:
        axes.flat[0].legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=120)
    return figure
