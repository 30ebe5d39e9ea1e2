"""When a model stops changing, or repeats, and how fast it then relaxes."""

import math

import numpy as np

from torchmpo.errors import InputError
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.factored import norm_of
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseLinear, Schedule, value_at, values_at
from torchmpo.model.terms import JumpTerm, Term
from torchmpo.model.timeline import Timeline

CONSTANT = 1e-7  # of its peak: a function that moves by less has settled
PROBES = np.geomspace(1e-9, 1e6, 4000)  # after the last corner, in units of the pulse's own time scale
PERIODS = (0, 1, 2, 7, 100)  # that are compared, to tell whether a drive repeats
FAR_APART = 1e3  # a ratio of two rates
LONGEST_SEARCH = 200  # decay times
SHORT_SIDE = 10  # sites, across which transport takes no longer than a decay


def settling_time(model: Lindbladian, start: float = 0.0) -> float:
    """Return the time from which the model stays as it is. A function is followed beyond its last corner."""
    for gate in (gate for gate in model.gates if gate.every):
        raise InputError(f"{gate.label} repeats for ever. For the limit cycle, give period = {gate.every:g}.")
    ends = [_settled(term, model) for term in model.terms if term.schedule is not None]
    return max([start, *ends, *(gate.times[-1] for gate in model.gates)])


def repeating_time(model: Lindbladian, period: float, start: float = 0.0) -> float:
    """Return the first whole number of periods from which the drive has this period. Refuses one that never has."""
    for gate in (gate for gate in model.gates if gate.every):
        offsets = np.array(gate.instants(gate.times[-1], gate.times[-1] + period))
        later = np.array(gate.instants(gate.times[-1] + period, gate.times[-1] + 2 * period)) - period
        repeats = period / (gate.every or period) * len(gate.times)
        if (
            not math.isclose(repeats, len(offsets), rel_tol=1e-9)
            or offsets.shape != later.shape
            or not np.allclose(offsets, later, rtol=0, atol=1e-9 * period)
        ):
            raise InputError(f"{gate.label} repeats every {gate.every:g}, so it does not have the period {period:g}.")
    first = max([start, *(gate.times[-1] - (gate.every or 0) for gate in model.gates)])
    for term in (term for term in model.terms if term.schedule is not None):
        if not _repeats(term, period, first):
            try:
                first = max(first, _settled(term, model))
            except InputError:
                raise InputError(f"{term.label} does not have the period {period:g}.") from None
            if isinstance(term.schedule, PiecewiseLinear) and _has_tables_alone(model):
                raise InputError(
                    f"{term.label} is a table, which is constant after its end, and so does not have the period "
                    f"{period:g}. Give a function such as lambda t: table(t % {period:g})."
                )
    return math.ceil(first / period - 1e-9) * period


def decay_time(model: Lindbladian, period: float | None = None) -> float:
    """Return the inverse of the weakest jump's rate, once the model has settled or as a mean over its period."""
    if period is None:
        times = np.array([settling_time(model)])
    else:
        times = repeating_time(model, period) + period * (np.arange(256) + 0.5) / 256
    rates = [
        term.weights.max(initial=0)
        * norm_of(term.matrix) ** 2
        * (1 if term.schedule is None else values_at(term.schedule, times, term.label).real.mean())
        for term in model.terms
        if isinstance(term, JumpTerm) and not _dies_out(term, times)
    ]
    for gate in (gate for gate in model.gates if gate.every and len(gate.kraus) > 1):
        shrinking = 1 - np.abs(np.linalg.eigvals(gate.superoperator)).min()
        rates.append(shrinking * len(gate.times) / (gate.every or 1))
    if not any(rates):
        raise InputError("Without a jump nothing relaxes, so there is no steady state to find. Use evolve.")
    weakest = min(rate for rate in rates if rate)
    # A faint jump beside a decay of every site is no slow mode.
    if max(rates) > FAR_APART * weakest and model.lattice.is_finite:
        terms = CompiledTerms(model, model.unit_cell)
        timeline = Timeline(model, terms.coefficients)
        own = terms.relaxation_rate(np.mean([timeline.at(time) for time in times], axis=0))
        weakest = own if own > FAR_APART * weakest else weakest
    return float(1 / weakest)


def crossing(model: Lindbladian) -> float:
    """Return by how much longer than a decay a change takes to cross the lattice, if sites only relax through others.

    Diffusion takes the square of that.
    """
    lattice = model.lattice
    side = (max(lattice.shape) if lattice.is_grid else lattice.sites) if lattice.is_finite else 0
    if side <= SHORT_SIDE:
        return 1.0
    terms = CompiledTerms(model, model.unit_cell)
    values = Timeline(model, terms.coefficients).at(max([0.0, *model.corners]))
    return 1.0 if terms.relaxation_rate(values) else min(side / SHORT_SIDE, LONGEST_SEARCH)


def is_damped(model: Lindbladian) -> bool:
    """Say whether noise acts on most sites, and not only at the edges."""
    if not model.lattice.is_finite or any(len(gate.kraus) > 1 and gate.every for gate in model.gates):
        return True
    cell, touched = model.unit_cell, set[int]()
    for term in (term for term in model.terms if isinstance(term, JumpTerm)):
        touched.update(np.unique(term.placements(cell, model.lattice.sites)[0] % cell).tolist())
    return 2 * len(touched) >= cell


def _dies_out(term: Term, times: np.ndarray) -> bool:
    """A rate that has faded away, as a Gaussian does, is no slow decay."""
    corners = getattr(term.schedule, "corners", ())
    if len(times) > 1 or isinstance(term.schedule, PiecewiseLinear) or not len(corners):
        return False
    values = _probed(term, np.linspace(min(corners), times[0], 200))
    return bool(abs(values[-1]) <= 10 * CONSTANT * np.nanmax(np.abs(values)))


def _settled(term: Term, model: Lindbladian) -> float:
    schedule: Schedule | None = term.schedule
    if isinstance(schedule, PiecewiseLinear):
        return schedule.times[-1]
    if not hasattr(getattr(schedule, "function", schedule), "corners"):
        raise InputError(
            f"{term.label} may change for ever. A steady state needs numbers or tables, and a limit cycle its period."
        )
    corners = sorted(schedule.corners) or [0.0]  # type: ignore[union-attr]
    fastest = max((each.size * np.abs(each.weights).max(initial=0) for each in model.terms), default=0.0)
    times = corners[-1] + (max(abs(corners[-1]), corners[-1] - corners[0]) or 1 / (fastest or 1)) * PROBES
    values = _probed(term, np.concatenate([corners, times]))
    peak, known = np.nanmax(np.abs(values)), np.isfinite(values[len(corners) :])
    times, values = times[known], values[len(corners) :][known]
    moving = np.flatnonzero(np.abs(values - values[-1]) > CONSTANT * peak)
    settled = times[moving[-1] + 1] if len(moving) else times[0]
    if 3 * (settled - corners[-1]) > times[-1] - corners[-1]:
        raise InputError(
            f"{term.label} keeps changing after its last corner at t = {corners[-1]:g}, so there is no steady state. "
            "For the limit cycle of a periodic drive, give its period."
        )
    return float(settled)


def _probed(term: Term, times: np.ndarray) -> np.ndarray:
    """Return a function's values, and NaN where it overflows, as the exponential in a smooth step does."""

    def value(time: float) -> complex:
        try:
            return value_at(term.schedule, time, term.label)
        except OverflowError:
            return math.nan

    with np.errstate(all="ignore"):
        return np.array([value(time) for time in times.tolist()])


def _repeats(term: Term, period: float, start: float) -> bool:
    shares = (np.arange(200) + np.random.default_rng(0).random(200)) / 200
    values = np.array([_probed(term, start + period * (count + shares)) for count in PERIODS])
    return bool(np.abs(values - values[0]).max() <= 1e-5 * np.abs(values).max())


def _has_tables_alone(model: Lindbladian) -> bool:
    """Say whether nothing but tables drives the model, so that the period was meant for them."""
    functions = any(
        each.schedule is not None and not isinstance(each.schedule, PiecewiseLinear) for each in model.terms
    )
    return not functions and not any(gate.every for gate in model.gates)
