"""The map of a list of results over one or two parameters."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmpo import plots
from torchmpo.errors import InputError, array
from torchmpo.runs.result import Result
from torchmpo.symbols import symbol_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOUBTED = {"marker": "x", "color": "#D55E00", "linestyle": "", "label": "not to be trusted"}


@plots.styled()
def plot_map(
    results: Sequence[Result],
    axes: Mapping[str, Any],
    column: str | Callable[[Result], float] = "mz",
    path: str | Path | None = None,
) -> "Figure":
    """Draw the last value of a `column`, or a function of each result, over the parameters that `axes` names.

    One axis gives a curve. Two give a grid, in which the second runs fastest, as in `itertools.product`. Results that
    are not trusted are crossed out.

    >>> import torchmpo as tm
    >>> rates = [0.5, 1.0, 2.0]
    >>> models = [tm.Lindbladian(tm.Chain(1)).add_jump("-", rate) for rate in rates]
    >>> figure = plot_map(tm.evolve(models, "+z", [1.0], progress=False), {"γ": rates})
    >>> figure.axes[0].lines[0].get_ydata().round(3)
    array([ 0.213, -0.264, -0.729])
    """
    if not isinstance(axes, Mapping) or len(axes) not in (1, 2):
        raise InputError("axes must map one or two names to their values, such as {'h': [0, 1, 2]}.")
    grids = [array(name, each).ravel() for name, each in axes.items()]
    shape = tuple(map(len, grids))
    if not isinstance(results, Sequence) or len(results) != np.prod(shape) or not len(results):
        raise InputError(f"results must be a list with one for each of the {' x '.join(map(str, shape))} points.")
    found = np.array([column(each) if callable(column) else each[column][-1] for each in results])
    if found.shape != (len(results),) or np.iscomplexobj(found):
        raise InputError("A map needs one real number of each result. Give a function of the result as the column.")
    order = np.ix_(*map(np.argsort, grids))
    values, doubted = (
        each.reshape(shape)[order] for each in (found, np.array([not r.verdict.trusted for r in results]))
    )
    grids, label = list(map(np.sort, grids)), "" if callable(column) else symbol_of(column, results[0].table)
    figure, ((axis,),) = plots.panels(1, 1, on_screen=path is None)
    if len(grids) == 1:
        axis.plot(grids[0], values, marker="o")
        points = grids[0], values
    else:
        figure.colorbar(axis.pcolormesh(*grids, values.T, shading="nearest"), ax=axis, label=label)
        points = np.meshgrid(*grids, indexing="ij")
    axis.set(**dict(zip(("xlabel", "ylabel"), [*axes, label], strict=False)))
    if doubted.any():
        axis.plot(*(each[doubted] for each in points), **DOUBTED)
        figure.legend(loc="outside upper right")
    if path is not None:
        figure.savefig(path)
    return figure
