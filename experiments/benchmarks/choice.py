"""Which method suits which problem: one Rydberg quench, on five lattices and in four regimes, by each method."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common

LATTICES = {
    "chain of 8": tm.Chain(8),
    "chain of 40": tm.Chain(40),
    "4 x 4": tm.Patch(4, 4),
    "8 x 8": tm.Patch(8, 8),
    "infinite plane": tm.InfinitePlane(),
}
REGIMES = [(1.0, 0.3), (8.0, 0.0), (8.0, 0.03), (8.0, 3.0)]  # the energy of two neighbours, and the dephasing
TIMES, ACCURACY, SECONDS = [0.5, 1.0, 1.5], 1e-2, 10


def _methods(model: tm.Lindbladian) -> dict[str, str]:
    """Return the method of each column that takes the model."""
    if not model.lattice.is_finite:
        return {"tensors": "infinite", "cumulants": "cumulants"}
    whole, most = ("vector", 16) if model.is_closed else ("dense", 8)
    columns = {"whole": whole} if model.lattice.sites <= most else {}
    columns |= {"tensors": "ket" if model.is_closed else "splitting", "cumulants": "cumulants"}
    return columns if model.is_closed else columns | {"trajectories": "trajectories"}


def _solved(model: tm.Lindbladian, method: str) -> tm.Result | None:
    """Return a result that has reached the accuracy in time, or None."""
    options: dict[str, Any] = {"accuracy": ACCURACY, "time_limit": SECONDS, "seed": 0, "progress": False, "workers": 1}
    solve: Any = tm.trajectories if method == "trajectories" else partial(tm.evolve, method=method)
    with warnings.catch_warnings(action="ignore", category=tm.AccuracyWarning):
        try:
            result = solve(model, "-z", TIMES, **options)
        except tm.EvolutionError:
            return None
    return result if result.verdict.trusted else None


def study(quick: bool) -> Iterator[dict[str, Any]]:
    """Seconds, or inf where the accuracy is missed. `apart` is the spread of ⟨z⟩ among those that met it."""
    lattices = {"chain of 3": tm.Chain(3)} if quick else LATTICES
    for index, (name, (energy, rate)) in enumerate(itertools.product(lattices, REGIMES[:2] if quick else REGIMES)):
        model = tm.models.rydberg_array(lattices[name], rabi=4, detuning=1, c6=energy, decay=rate / 4, dephasing=rate)
        row: dict[str, Any] = {"lattice": name, "energy": energy, "dephasing": rate}
        curves = []
        for column, method in (_methods(model) | {"default": "auto"}).items():
            if index < 2 and not quick:
                _solved(model, method)  # loads the compiled loops
            seconds, result = common.timed(partial(_solved, model, method))
            row[column] = np.inf if result is None else seconds
            curves += [] if result is None else [result["mz"]]
        chosen = "" if result is None else result.settings["method"]
        yield row | {"chosen": chosen, "apart": np.ptp(curves, axis=0).max() if curves else np.nan}
