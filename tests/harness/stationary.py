"""Checks of steady states, limit cycles and the gap."""

import math
from typing import Any
from unittest.mock import patch

import numpy as np

import torchmpo as tm
from tests.harness.cases import Case, draw
from tests.harness.judge import QUIET, check, gap

LARGE: dict[str, Any] = {"method": "splitting"}  # the route of a system that is too large for the matrix of L


def moments_error(case: Case, state: Any, rho: np.ndarray) -> float:
    return gap(case.oracle.moments(tm.density_matrix(state)), case.oracle.moments(rho))


def true_gap(case: Case) -> float:
    values = np.linalg.eigvals(case.oracle.liouvillian())
    return float(-values[np.abs(values) > 1e-12 * np.abs(values).max()].real.max())


def periodic(
    random: np.random.Generator, sites: tuple[int, int], quick: bool = False, wide: bool = True
) -> tuple[Case, float]:
    """Return a case under a smooth drive or under kicks, and its period. A `quick` one relaxes in a few periods."""
    case = draw(
        random, sites, pulses=False, noise=(0, 0.3) if quick else (-1, 0.3), relaxing=True, spins=True, stiff=not quick
    )
    period, size = case.duration / 2, case.unit * random.uniform(0.5, 2)
    if case.chance(0.5):
        case.field("x", lambda t: size * np.sin(2 * math.pi * t / period))
    else:
        case.gate(period * random.uniform(0.1, 0.9), period, unitary=True, wide=wide)
    return case, period


def true_cycle(case: Case, period: float) -> np.ndarray:
    return case.oracle.limit(case.rho(), case.oracle.period_map(period) - np.eye(case.oracle.size**2))


@check("steady_state")
def steady_state(random: np.random.Generator) -> float:
    case = draw(random, (1, 4), pulses=False, noise=(-4, 1), relaxing=random.random() < 0.9)
    accuracy = case.pick(1e-3, 1e-4)
    result = tm.steady_state(case.model, case.start, accuracy=accuracy, time_limit=20, **QUIET)
    return moments_error(case, result.state, case.oracle.limit(case.rho())) / accuracy


@check("steady_state, large route")
def large_steady_state(random: np.random.Generator) -> float:
    case = draw(random, (2, 4), pulses=False, noise=(-1, 0.5), relaxing=True)
    with patch("torchmpo.runs.steady.aim.LARGEST", 0):
        result = tm.steady_state(case.model, case.start, accuracy=1e-3, **QUIET, **LARGE)
    return moments_error(case, result.state, case.oracle.limit(case.rho())) / 1e-3


@check("steady_state, limit cycle")
def limit_cycle(random: np.random.Generator, **options: Any) -> float:
    case, period = periodic(random, (1, 3), quick=bool(options), wide=not options)
    result = tm.steady_state(case.model, case.start, period=period, accuracy=1e-3, **options, **QUIET)
    if result.cycle is None:  # the search gave up, and must have said so
        return math.inf
    times = (result.cycle["t"] - result.cycle["t"][0]).tolist()
    states = case.oracle.evolve(true_cycle(case, period), times)
    total = sum(case.oracle.on({site: "z"}) for site in range(case.sites)) / case.sites
    curve = gap(result.cycle["mz"], np.einsum("ab,tba->t", total, states))
    return max(curve, moments_error(case, result.state, states[0])) / 1e-3


@check("liouvillian_gap")
def liouvillian_gap(random: np.random.Generator) -> float:
    case = draw(random, (1, 4), pulses=False, noise=(-4, 1), relaxing=True)
    return abs(tm.liouvillian_gap(case.model, **QUIET) / true_gap(case) - 1) / 1e-3


@check("liouvillian_gap, large route")
def large_gap(random: np.random.Generator) -> float:
    case = draw(random, (2, 3), pulses=False, noise=(-0.7, 0.5), relaxing=True)
    return abs(tm.liouvillian_gap(case.model, accuracy=1e-2, **QUIET, **LARGE) / true_gap(case) - 1) / 1e-2
