"""Rows as the lines of observables.csv and sites.csv."""

from pathlib import Path
from typing import Any

import numpy as np

from torchmpo.files import storage
from torchmpo.runs.result import Result
from torchmpo.runs.table import Row, flat


def write_tables(path: Path, result: Result) -> None:
    """Write the tables of a whole result."""
    rows, errors = rows_of(result.table), result.profile_errors
    profiles = result.profiles if errors is None else np.concatenate([result.profiles, errors], axis=2)
    for name, lines in tables_of(rows, list(profiles), complex_names(rows)).items():
        storage.write_whole(path / name, storage.csv_lines(lines))


def tables_of(rows: list[Row], profiles: list[np.ndarray], complex_columns: set[str]) -> dict[str, list[Any]]:
    tables = {"observables.csv": lines_of(rows, complex_columns)}
    if len(profiles[0]) > 1:
        pairs = zip(rows, profiles, strict=True)
        lines = [[row["t"], site, *values] for row, cell in pairs for site, values in enumerate(cell.tolist())]
        names = ["mx", "my", "mz", "mx_stderr", "my_stderr", "mz_stderr"][: profiles[0].shape[1]]
        tables["sites.csv"] = [["t", "site", *names], *lines]
    return tables


def lines_of(rows: list[Row], complex_columns: set[str] | None = None) -> list[Any]:
    flattened = [flat(row, complex_columns) for row in rows]
    return [list(flattened[0]), *([row[name] for name in flattened[0]] for row in flattened)]


def rows_of(columns: dict[str, np.ndarray]) -> list[Row]:
    return [{name: column[index] for name, column in columns.items()} for index in range(len(columns["t"]))]


def complex_names(rows: list[Row]) -> set[str]:
    return {name for row in rows for name, value in row.items() if np.iscomplexobj(value)}
