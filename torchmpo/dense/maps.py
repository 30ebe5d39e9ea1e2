"""The matrices that carry ρ of a small system from one time to the next, while L changes."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm

from torchmpo.dense.generator import parts_of
from torchmpo.machine.clock import check_stop
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.events import Events
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline


def maps_between(
    model: Lindbladian, path: np.ndarray | None, times: list[float], edges: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each map in the Hermitian basis, with the gates on the way. A Magnus step ends on each of the `edges`."""
    terms = CompiledTerms(model, model.lattice.sites, path)
    timeline, events = Timeline(model, terms.coefficients), Events(model.gates)
    parts = np.array([part.toarray() for part in parts_of(terms)])
    for time, target in itertools.pairwise(times):
        total = np.eye(parts.shape[1])
        while time < target:
            check_stop()
            stop = events.stop_before(time, target)
            end = float(edges[(edges > time) & (edges < stop)].min(initial=stop))
            for values in timeline.fit(time, end, times[-1] - times[0]).magnus():
                total = expm((end - time) / 2 * np.tensordot(values, parts, 1)) @ total
            for gate in events.due(end, time):
                for places in (gate.sites if path is None else np.argsort(path)[gate.sites]).tolist():
                    moved = np.moveaxis(total.reshape(*[terms.size] * terms.sites, -1), places, range(len(places)))
                    moved = (gate.superoperator @ moved.reshape(len(gate.superoperator), -1)).reshape(moved.shape)
                    total = np.moveaxis(moved, range(len(places)), places).reshape(total.shape)
            time = end
        yield total
