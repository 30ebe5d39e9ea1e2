"""A limit cycle over one period, and responses at a multiple of that."""

from collections.abc import Generator
from typing import Any

import numpy as np
import torch

from torchmpo.methods.evolution import Evolution
from torchmpo.runs.measurements import measure
from torchmpo.runs.steady.far_starts import steps_to
from torchmpo.runs.table import Table
from torchmpo.state.user_columns import Observables

LONGEST_RESPONSE = 8  # periods of the drive, that are looked for
CURVE_POINTS = 32
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(2)


def persists(values: np.ndarray, multiple: int, tolerance: float) -> bool:
    """Say whether the swing within a longer period is large, and shows no sign of fading."""
    swing, earlier = (
        np.ptp(part, axis=0).max() for part in (values[-multiple:], values[len(values) // 2 :][:multiple])
    )
    return bool(swing > 30 * tolerance and abs(earlier - swing) <= tolerance)


def one_period(
    solver: Evolution, period: float, points: int, observables: Observables | None
) -> Generator[None, None, dict[str, Any]]:
    """Return the table over one period, and its mean by Gauss's rule between the rows, corners and gates."""
    model, start = solver.method.model, solver.time
    twin = solver.twin(solver.state, period)
    rows = np.linspace(start, twin.t_end, points + 1)
    breaks = [*model.corners, *(time for gate in model.gates for time in gate.instants(start, twin.t_end))]
    edges = np.union1d(np.linspace(start, twin.t_end, CURVE_POINTS + 1), np.clip(breaks, start, twin.t_end))
    edges = edges[np.append(np.diff(edges) > 1e-9 * period, True)]
    halves = np.diff(edges)[:, None] / 2
    nodes, weights = (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel() / period
    times, table = np.union1d(rows, nodes), Table(model, observables, False)
    for time in times.tolist():
        yield from steps_to(twin, time)
        measured, profiles = measure(twin.state)
        table.add({"t": time, **measured}, profiles, twin.state)
    columns = {name: np.array([row[name] for row in table.rows]) for name in table.rows[0]}
    columns |= {"t": times - start, "profiles": np.array(table.profiles)}
    at_rows, at_nodes = np.searchsorted(times, rows), np.searchsorted(times, nodes)
    means = {name: np.tensordot(weights, each[at_nodes], 1) for name, each in columns.items() if name != "t"}
    return {
        "curve": {name: torch.from_numpy(each[at_rows]) for name, each in columns.items()},
        "mean": {name: torch.tensor(each) for name, each in means.items()},
    }
