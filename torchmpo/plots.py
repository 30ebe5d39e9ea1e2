"""Figures of tables. Matplotlib loads on first use."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from torchmpo.symbols import symbol_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = Mapping[str, np.ndarray]
STYLE = Path(__file__).with_name("journal.mplstyle")
PANELS = {
    "magnetisation": ("mx", "my", "mz"),
    "connected correlator": ("cxx_1", "cyy_1", "czz_1"),
    "Rényi-2 entropy per site": ("renyi2",),
}
DASHES = ("-", "--", ":", "-.")


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Draw in torchmpo's style, and leave the user's own settings as they were."""
    import matplotlib

    own = matplotlib.rc_params_from_file(STYLE, use_default_template=False)
    # `rc_context` would also undo what a notebook's backend sets when the first figure loads it.
    before = {name: matplotlib.rcParams[name] for name in own}
    matplotlib.rcParams.update(own)
    try:
        yield
    finally:
        matplotlib.rcParams.update(before)


def colour(index: int) -> str:
    """Return a colour of the current style. Unlike "C0", it stays when the style ends."""
    from matplotlib.colors import to_hex

    return to_hex(f"C{index}")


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


def key(figure: "Figure", styles: Mapping[str, Mapping[str, Any]], columns: int = 4) -> None:
    """Say below the panels what each kind of line stands for."""
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], **{"color": "k", **style}) for style in styles.values()]
    figure.legend(handles, list(styles), loc="outside lower center", ncols=columns, handlelength=2.5)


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

    def draw(self, axis: Any, is_pauli: bool = True) -> None:
        """Draw a line of sites against time, and any other array as it is at the last time."""
        from matplotlib.ticker import MaxNLocator

        extents = np.ptp(self.positions, axis=0)
        label = r"$\langle\sigma^z_i\rangle$" if is_pauli else r"$\langle z_i\rangle$"
        if (extents > 1e-9 * extents.max()).sum() == 1:
            places = self.positions[:, extents.argmax()]
            values = self.values[:, places.argsort()].T
            image = axis.pcolormesh(self.times, np.sort(places), values, shading="nearest", **_scale(values))
            axis.set(xlabel="$t$", ylabel="position")
        else:
            x, y = self.positions[:, np.sort(np.argsort(-extents)[:2])].T
            values, label = self.values[-1], f"{label} at $t$ = {self.times[-1]:g}"
            image = axis.scatter(x, y, c=values, s=min(400, 9000 / len(x)), edgecolors="grey", **_scale(values))
            axis.set(xlabel="$x$", ylabel="$y$", aspect="equal")
            axis.margins(0.15)
            axis.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        axis.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        axis.figure.colorbar(image, ax=axis, label=label)


def _scale(values: np.ndarray) -> dict[str, Any]:
    """Return a colour scale that is white at zero if the sign changes, and otherwise spans the values."""
    largest = np.abs(values).max()
    return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if values.min() < 0 < values.max() else {}


@styled()
def curves(tables: Mapping[str, Table], path: str | Path | None = None, sites: Sites | None = None) -> "Figure":
    """Draw the main columns against time: one colour for each column, one dash for each table.

    A mean over trajectories has a band of two standard errors.
    """
    tables = {name: with_plain_names(table) for name, table in tables.items()}
    known = {column for table in tables.values() for column in table}
    shown = {title: columns for title, columns in PANELS.items() if known & set(columns)} or PANELS
    dashes: dict[str, dict[str, Any]] = {
        name: {"linestyle": DASHES[index % len(DASHES)], "alpha": 0.6 ** (index // len(DASHES))}
        for index, name in enumerate(tables)
    }
    figure, (axes,) = panels(1, len(shown) + (sites is not None), on_screen=path is None)
    if sites is not None:
        sites.draw(axes[-1], is_pauli=not any(re.fullmatch(r"p2(_d\d+)?", name) for name in known))
    for axis, (title, columns) in zip(axes, shown.items(), strict=False):
        first: dict[str, Any] = {}
        for name, table in tables.items():
            for index, column in ((index, each) for index, each in enumerate(columns) if each in table):
                style = {"color": colour(index), "marker": "o" if len(table["t"]) == 1 else "", **dashes[name]}
                first.setdefault(symbol_of(column, table), *axis.plot(table["t"], table[column], **style))
                if (error := table.get(f"{column}_stderr")) is not None:
                    band = table[column] - 2 * error, table[column] + 2 * error
                    axis.fill_between(table["t"], *band, color=colour(index), alpha=0.25, linewidth=0)
        axis.set(xlabel="$t$", ylabel=title)
        if first and len(columns) > 1:
            above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}  # where it covers nothing
            axis.legend(first.values(), first, ncols=len(first), **above)
    if len(tables) > 1:
        key(figure, dashes, columns=3)
    if path is not None:
        figure.savefig(path)
    return figure


@styled()
def lines(
    columns: Sequence[str], xlabel: str, series: Mapping[str, tuple[Sequence[Any], Table]], path: str | Path
) -> "Figure":
    """Draw one panel for each column, with one line for each named (x, table) of `series`."""
    figure, axes = panels(-(-len(columns) // 3), min(3, len(columns)))
    known = {column for _, table in series.values() for column in table}
    styles: dict[str, dict[str, Any]] = {
        name: {"color": colour(index), "linestyle": DASHES[index // 7 % len(DASHES)]}
        for index, name in enumerate(series)
    }
    for axis, column in zip(axes.flat, columns, strict=False):
        for name, (x, table) in series.items():
            axis.plot(x, table[column], marker="o" if len(x) < 15 else "", **styles[name])
        axis.set(xlabel=symbol_of(xlabel), ylabel=symbol_of(column, known))
    for axis in axes.flat[len(columns) :]:
        axis.set_visible(False)
    if any(series) and len(series) <= 12:
        key(figure, styles, columns=axes.shape[1])
    figure.savefig(path)
    return figure
