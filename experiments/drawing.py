"""What the figures of the experiments share. Importing it sets torchmpo's style."""

from collections.abc import Sequence
from typing import Any

import matplotlib.style

from torchmpo import plots
from torchmpo.plots import Table, key, panels
from torchmpo.symbols import symbol_of

__all__ = ["TIME", "Table", "against_time", "head", "key", "panels", "symbol_of"]

TIME = r"$\gamma t$"
QUANTITIES = {"m": "magnetisation", "c": "connected correlator"}

matplotlib.style.use(plots.STYLE)


def against_time(axis: Any, table: Table, columns: Sequence[str], label: bool = False, **style: Any) -> None:
    """Draw magnetisations or correlators, each in its own colour."""
    for index, name in enumerate(columns):
        axis.plot(table["t"], table[name], color=f"C{index}", label=symbol_of(name) if label else None, **style)
    axis.set(xlabel=TIME, ylabel=QUANTITIES[columns[0][0]])


def head(axis: Any, text: str = "", columns: int = 3) -> None:
    """Write a panel's title above it, with its legend. One of several panels gets its letter."""
    grid = axis.get_subplotspec().get_topmost_subplotspec()
    rows, across, index, _ = grid.get_geometry()
    text = f"({chr(ord('a') + index)}) {text}" if rows * across > 1 else text
    if axis.get_legend_handles_labels()[0]:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "borderpad": 0.2}
        axis.legend(title=text or None, alignment="left", ncols=columns, **place)
    else:
        axis.set_title(text, loc="left")
