"""Spectra of states that change: the double integral of ⟨A(t′) B(t)⟩ e^{−iω(t′ − t)} over t ≤ t′.

Time is cut into panels between the corners and gates. On each pair of panels the correlation is a polynomial through
Gauss points, and that is integrated against the exponential. So the cost does not depend on ω.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from torchmpo.errors import InputError, OutOfTime
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.settling import decay_time
from torchmpo.model.timeline import StepFit, Timeline, even_end
from torchmpo.response import maps
from torchmpo.response.correlations import faintness_of
from torchmpo.response.correlator import Correlator, Source, correlations
from torchmpo.response.origins import Origin, origins_at, steady_origin
from torchmpo.response.request import Request
from torchmpo.runs.calculation import Outcome
from torchmpo.runs.convergence import Estimate
from torchmpo.runs.findings import Finding, note
from torchmpo.state.products import Operator
from torchmpo.stepping.stepper import StepOptions

ORDER = 6  # Gauss points of a panel
PANEL, PANEL_TOLERANCE = 3.5, 3e-5  # a panel's length times the fastest frequency, at this tolerance of the steps
LONGEST = 200  # decay times, for which the correlation of a cycle is followed
GLIMPSES = 16  # times at which a first run sees how bright a pulse is
NODES, WEIGHTS = legendre.leggauss(ORDER)
Calculation = Callable[[StepOptions], Outcome]


def calculation(
    request: Request,
    start: Any,
    omegas: np.ndarray,
    late: list[Operator],
    early: list[Operator],
    period: float | None,
    t_end: float | None,
) -> tuple[Calculation, list[Finding], float]:
    """Return the calculation of a cycle's spectrum or of a pulse's, the findings of its start, and its faintness.

    The matrices of a small system carry the state too, so faint light needs no more care there.
    """
    model, findings, share, is_dense = request.model, [], 1.0, request.is_dense(maps.LARGEST, True)
    if period is not None:
        faintness = functools.partial(faintness_of, early)
        origin = steady_origin(request, start, None if is_dense else faintness, period)
        share = 1.0 if is_dense else faintness(origin.state)
        begin, end, findings = origin.time, origin.time + period, origin.doubts(request, share)
        # The gates at the cycle's own time have acted, so the run starts just after them.
        start, request = (
            origin.state,
            request._replace(options=replace(request.options, t_start=begin + 1e-9 * max(period, abs(begin) / 100))),
        )
    else:
        assert t_end is not None
        begin, end = request.start_time(start), t_end
        if start is None or not end > begin:
            raise InputError(f"The spectrum of a pulse needs a start, and a t_end after its time of {begin:g}.")
        if not is_dense:
            rough = origins_at(request, start, np.linspace(begin, end, GLIMPSES + 1)[1:].tolist())
            share = max(faintness_of(early, each.state, connected=False) for each in rough)

    def calculate(settings: StepOptions) -> Outcome:
        edges = _panels(model, begin, end, PANEL * min(1.0, settings.tolerance / share / PANEL_TOLERANCE) ** (1 / 8))
        nodes = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + NODES) / 2).ravel()
        origins, errors = origins_at(request, start, nodes[: 1 if is_dense else None].tolist(), share), [(0.0, 0.0)]
        if is_dense:
            tables = maps.correlations_by_period(model, origins[0], nodes.tolist(), edges, (late, early), period)
        else:
            tables = _swept_by_period(request, origins, (late, early), period, settings, errors)
        table, doubts = (next(tables), []) if period is None else _until_decayed(request, tables, period)
        shifts = (period or 0.0) * np.arange(table.shape[1] // len(nodes))
        later = np.append(edges[:-1] + shifts[:, None], edges[-1] + shifts[-1])
        own = np.linspace(-1, 1, 41) * PANEL / np.diff(edges).max()  # the peak may lie outside the given frequencies
        values = 2 * _double_integral(table, later, np.concatenate([omegas, own])).real / (period or 1)
        return Outcome(
            values[..., : len(omegas)],
            float(np.abs(values).max()) or 1.0,
            Estimate(*errors[-1]),
            (*origins[0].findings, *doubts),
            share,
        )

    return calculate, findings, share


def _swept_by_period(
    request: Request,
    origins: list[Origin],
    operators: tuple[list[Operator], list[Operator]],
    period: float | None,
    settings: StepOptions,
    errors: list[tuple[float, float]],
) -> Iterator[np.ndarray]:
    """Yield what `maps.correlations_by_period` does, by sweeps. Before each table its estimates join `errors`."""
    (late, early), nodes = operators, np.array([each.time for each in origins])
    sources, shape = [Source(each) for each in early], (len(nodes), len(nodes), len(late), len(early))
    if period is None:
        delays, table = [nodes[index:] - time for index, time in enumerate(nodes)], np.zeros(shape, dtype=complex)
        rows, own = correlations(request.model, origins, delays, (late, sources), settings, request.progress)
        if any(np.isnan(row).any() for row in rows):
            raise OutOfTime
        for index, row in enumerate(rows):
            table[index, index:] = row
        errors.append(own)
        yield table
        return
    means = np.array([[each.mean(origin.state.traced()) for each in early] for origin in origins])
    correlators = [Correlator(request.model, [each], late, [*sources, Source()], settings) for each in origins]
    for turn in itertools.count():
        table = np.zeros(shape, dtype=complex)
        for first, correlator in enumerate(correlators):
            for second in range(0 if turn else first, len(nodes)):
                values = correlator.at(nodes[second] + turn * period - nodes[first], period)
                table[first, second] = values[:, :-1] - values[:, -1:] * means[first]
        errors.append(tuple(np.max([each.errors for each in correlators], axis=0).tolist()))
        yield table


def _until_decayed(request: Request, tables: Iterator[np.ndarray], period: float) -> tuple[np.ndarray, list[Finding]]:
    """Join the tables of successive periods, until the rest no longer matters."""
    decay, kept, area = decay_time(request.model, period), [], 0.0
    for table in itertools.islice(tables, max(3, math.ceil(LONGEST * decay / period))):
        kept.append(table)
        height = float(np.abs(table).max())
        area += height * period
        if len(kept) > 1 and height * max(decay, period) <= request.accuracy * area / 3:
            return np.concatenate(kept, axis=1), []
    doubt = f"The correlation has not decayed within {len(kept)} periods: its narrowest lines are wrong."
    return np.concatenate(kept, axis=1), [note(doubt)]


def _panels(model: Lindbladian, begin: float, end: float, phase: float) -> np.ndarray:
    """Return edges that include every corner and gate, and lie so close that L turns by `phase` in between."""
    terms = CompiledTerms(model, model.lattice.sites)
    timeline, frequencies, edges = Timeline(model, terms.coefficients), terms.frequencies(), [begin]
    gates = [
        time for gate in model.gates for time in gate.instants(begin, end) if not math.isclose(time, end, rel_tol=1e-11)
    ]

    def misses(fit: StepFit, size: float) -> np.ndarray:
        too_long = size * (fit.peak @ frequencies).max() > 1.2 * phase
        return too_long | (size * frequencies.max(axis=1) * fit.off_parabola > 0.01 * phase**3 / PANEL**3)

    while (time := edges[-1]) < end:
        stop = timeline.stop_before(time, min([end, *(each for each in gates if each > time)]))
        frequency = float((np.abs(timeline.at(time + 1e-9 * (stop - time))) @ frequencies).max())
        trial = even_end(time, stop, min(stop - time, phase / (frequency or 1e-300)))
        edges.append(timeline.resolved(time, trial, end - begin, misses)[0])
    return np.array(edges)


def _double_integral(table: np.ndarray, edges: np.ndarray, omegas: np.ndarray) -> np.ndarray:
    """Return ∫∫ C e^{−iω(t′ − t)} from C at the nodes (t, t′, a, b), of which the earlier lie in the first panels."""
    halves, middles, orders = np.diff(edges) / 2, (edges[1:] + edges[:-1]) / 2 - edges[0], np.arange(ORDER)
    to_series = (orders + 0.5)[:, None] * legendre.legvander(NODES, ORDER - 1).T * WEIGHTS
    moments = _legendre_transforms(ORDER, omegas[:, None] * halves)
    weights = (moments @ to_series * (halves * np.exp(-1j * omegas[:, None] * middles))[..., None]).reshape(
        len(omegas), -1
    )
    panels = np.arange(table.shape[1]) // ORDER
    apart = table * (panels[: len(table), None] < panels)[..., None, None]
    total = np.einsum("wi,ijab,wj->abw", weights[:, : len(table)].conj(), apart, weights, optimize=True)
    # Within one panel only the nodes with t ≤ t′ are known. They fix a polynomial of the same total degree.
    first, second = np.triu_indices(ORDER)
    powers = first, ORDER - 1 - second

    def basis(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return legendre.legvander(x, ORDER - 1)[..., powers[0]] * legendre.legvander(y, ORDER - 1)[..., powers[1]]

    fine, fine_weights = legendre.leggauss(ORDER + 1)
    gaps = 1 + fine[:, None]  # t′ − t in half panels. The integral at a fixed gap is a polynomial in it.
    starts = -1 + (2 - gaps) * (1 + NODES) / 2
    along = (
        np.einsum("gnk,n->gk", basis(starts, starts + gaps), WEIGHTS)
        * (2 - gaps)
        / 2
        @ np.linalg.inv(basis(NODES[first], NODES[second]))
    )
    degrees = np.arange(ORDER + 1)
    series = (degrees + 0.5)[:, None] * legendre.legvander(fine, ORDER).T * fine_weights @ along
    for panel, half in enumerate(halves[: len(table) // ORDER]):
        own = _legendre_transforms(ORDER + 1, omegas * half) * np.exp(-1j * omegas * half)[:, None]
        total += half**2 * np.einsum("wk,kab->abw", own @ series, table[ORDER * panel + first, ORDER * panel + second])
    return total


def _legendre_transforms(count: int, turns: np.ndarray) -> np.ndarray:
    """Return ∫ P_n(x) e^{−i turn x} dx from −1 to 1, with a last axis for n < `count`."""
    orders, turns = np.arange(count), turns[..., None]
    return 2 * np.where(turns < 0, 1j, -1j) ** orders * spherical_jn(orders, np.abs(turns))
