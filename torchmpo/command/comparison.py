"""The table, the plot and the summary of a sweep."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from torchmpo import plots
from torchmpo.files import storage
from torchmpo.files.tables import rows_of
from torchmpo.runs.findings import message
from torchmpo.runs.measurements import is_local_observable
from torchmpo.runs.result import Result
from torchmpo.runs.table import flat

Point = dict[str, Any]
PLOTTED = ("mx", "my", "mz", "cxx_1", "cyy_1", "czz_1", "szz_0", "szz_2pi/L", "szz_pi")


def label(point: Point) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def difference(first: Result, second: Result) -> float:
    """Return the largest difference of any local observable: at shared times, or between two steady states."""
    if first.converged is not None and second.converged is not None:
        mine = theirs = np.array([-1])
    else:
        _, mine, theirs = np.intersect1d(first.times, second.times, return_indices=True)
    shared = [name for name in first.table if is_local_observable(name) and name in second.table]
    return max(float(np.abs(first[name][mine] - second[name][theirs]).max()) for name in shared)


def report(done: list[tuple[Point, Result]], path: Path) -> None:
    """Write the table and the plot of the points that are done, and print how far their curves differ."""
    keys, steady = list(done[0][0]), all(result.converged is not None for _, result in done)
    is_complex = {name for _, result in done for name, column in result.table.items() if np.iscomplexobj(column)}
    rows = [[flat(row, is_complex) for row in rows_of(result.table)[-1 if steady else 0 :]] for _, result in done]
    columns = [name for name in rows[0][0] if all(name in each[0] for each in rows)]
    lines: list[list[Any]] = [[*keys, *columns, "trusted"]]
    for (point, result), own in zip(done, rows, strict=True):
        lines += [[*point.values(), *(row[name] for name in columns), int(result.verdict.trusted)] for row in own]
    storage.write_whole(path / "sweep.csv", storage.csv_lines(lines))
    plotted = [name for name in columns if name.partition("_d")[0] in PLOTTED]
    series: dict[str, tuple[Any, Any]] = {label(point): (result.times, result.table) for point, result in done}
    if steady:  # the final values against the last key, one line for each setting of the others
        series = {}
        for point, result in done:
            others = label({key: point[key] for key in keys[:-1]})
            x, table = series.setdefault(others, ([], {name: [] for name in columns}))
            x.append(point[keys[-1]] if isinstance(point[keys[-1]], int | float) else str(point[keys[-1]]))
            for name in plotted:
                table[name].append(result[name][-1])
    plots.lines(plotted, keys[-1] if steady else "t", series, path / "sweep.png")
    width = max(len(label(point)) for point, _ in done)
    print(
        f"{'Largest difference of the observables':{width}}\n{'':{width}}  from previous    from last  estimated error"
    )
    for index, (point, result) in enumerate(done):
        previous = f"{difference(result, done[index - 1][1]):.1e}" if index else "-"
        last = f"{difference(result, done[-1][1]):.1e}" if index < len(done) - 1 else "-"
        print(f"{label(point):{width}}  {previous:>13}  {last:>11}  {result.verdict.error_estimate:15.1e}")
    print(f"Table: {path / 'sweep.csv'}\nPlot:  {path / 'sweep.png'}")
    for point, result in done:
        if doubt := message(result.verdict.findings):
            print(f"warning: {label(point)}: {doubt}", file=sys.stderr)
