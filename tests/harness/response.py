"""Checks of correlations, spectra and gradients."""

import math
from typing import Any

import numpy as np
import scipy.integrate
import scipy.linalg
import torch

import torchmpo as tm
from tests.harness.cases import Case, draw
from tests.harness.dynamics import with_gates
from tests.harness.judge import QUIET, check, gap
from tests.harness.oracle import X
from tests.harness.stationary import LARGE, periodic, true_cycle

LARGE_SHARE = 0.02  # of the spectra of pulses and cycles take the large route, which is slow for them


def correlation(case: Case, rho: np.ndarray, time: float, delays: Any, a: Any, b: Any) -> np.ndarray:
    """Return ⟨A(t + τ) B(t)⟩ for τ ≥ 0, from ρ at t."""
    return np.einsum("ab,tba->t", a, case.oracle.evolve(b @ rho, [time + each for each in delays], time))


@check("two_time")
def two_time(random: np.random.Generator) -> float:
    case = draw(random, (1, 4), spins=True)
    case, oracle = with_gates(case) if case.chance(0.3) else case, case.oracle
    a, b = ({int(random.integers(case.sites)): case.pick(*"xyz+-")} for _ in range(2))
    times, delays = case.duration * np.array([0.31, 0.47]), case.duration * np.array([-0.2, 0, 0.11, 0.4])
    found = tm.two_time(
        case.model, case.start, delays, a, b, times=times, accuracy=1e-3, **QUIET, **case.pick({}, LARGE)
    )
    true = []
    for time in times:
        before, now = oracle.evolve(case.rho(), [time + delays[0], time])
        earlier = np.trace(oracle.on(b) @ oracle.evolve(before @ oracle.on(a), [time], time + delays[0])[0])
        true.append([earlier, *correlation(case, now, time, delays[1:], oracle.on(a), oracle.on(b))])
    return gap(found, true) / 1e-3


def _emitter(random: np.random.Generator, is_large: bool) -> tuple[Case, np.ndarray, dict[int, Any]]:
    """Return a driven case, its steady state and a field."""
    case = draw(
        random, (1 + is_large, 3), pulses=False, noise=(-0.7 if is_large else -3, 0.5), relaxing=True, spins=True
    )
    case.field("x", case.unit * 10 ** random.uniform(-1 if is_large else -2.5, 0))
    rho, generator = case.oracle.limit(case.rho()), case.oracle.liouvillian()
    deflated = generator - case.unit * np.outer(rho.ravel(), np.eye(len(rho)).ravel())
    for _ in range(2):  # Newton's steps give the tiny entries of a weak drive their digits
        rho = rho - np.linalg.solve(deflated, generator @ rho.ravel()).reshape(rho.shape)
    return case, rho, {int(random.integers(case.sites)): "-"}


def _g2(random: np.random.Generator, route: dict[str, Any]) -> float:
    (case, rho, field), accuracy = _emitter(random, bool(route)), 1e-2 if route else 1e-3
    a, generator = case.oracle.on(field), case.oracle.liouvillian()
    later = [scipy.linalg.expm(generator * delay) @ (a @ rho @ a.T).ravel() for delay in case.times]
    true = np.real(np.array(later) @ (a.T @ a).T.ravel() / np.trace(a.T @ a @ rho) ** 2)
    found = tm.g2(case.model, None, case.times, field, accuracy=accuracy, **QUIET, **route)
    return gap(found, true) / max(1, true.max()) / accuracy


def _spectrum(random: np.random.Generator, route: dict[str, Any]) -> float:
    (case, rho, field), accuracy = _emitter(random, bool(route)), 1e-2 if route else 1e-3
    b, generator = case.oracle.on(field), case.oracle.liouvillian()
    lines = np.linalg.eigvals(generator).imag
    omegas = np.unique([0.0, *lines, *case.unit * random.normal(size=8) * 5])
    source, one = (b @ rho - np.trace(b @ rho) * rho).ravel(), np.eye(len(generator))
    deflated = generator - case.unit * np.outer(rho.ravel(), np.eye(len(rho)).ravel())
    true = np.array([2 * (b.ravel() @ np.linalg.solve(1j * each * one - deflated, source)).real for each in omegas])
    found = tm.spectrum(case.model, None, omegas, dict.fromkeys(field, "+"), field, accuracy=accuracy, **QUIET, **route)
    return gap(found, true) / np.abs(true).max() / accuracy


check("g2")(lambda random: _g2(random, {}))
check("g2, large route")(lambda random: _g2(random, LARGE))
check("spectrum")(lambda random: _spectrum(random, {}))
check("spectrum, large route")(lambda random: _spectrum(random, LARGE))


@check("spectrum, pulsed")
def pulsed_spectrum(random: np.random.Generator) -> float:
    """The oracle is a filter: y′ = (L − iω) y + Bρ, so that S = 2 Re ∫ tr(A y)."""
    case = draw(random, (1, 2), relaxing=True, noise=(-0.5, 0.5), spins=True, stiff=False)
    case.duration /= 2
    oracle, omegas, case.start = case.oracle, case.unit * np.linspace(-6, 6, 13), [case.pick("+z", "+z", "-z")]
    case.field("x", case.unit * 10 ** random.uniform(-2.5, 0))  # from −z the light may be faint, but is never none
    b, size = np.kron(oracle.on({0: "-"}), np.eye(oracle.size)), oracle.size**2

    def slope(share: float, flat: np.ndarray) -> np.ndarray:
        rho, filtered = flat[:size], flat[size : -len(omegas)].reshape(size, -1)
        generator = oracle.liouvillian(share * case.duration)
        change = generator @ filtered - 1j * omegas * filtered + case.unit * (b @ rho)[:, None]
        return case.duration * np.concatenate(
            [generator @ rho, change.ravel(), case.unit * oracle.on({0: "-"}).ravel() @ filtered]
        )

    first = np.append(case.rho().ravel(), np.zeros((size + 1) * len(omegas)))
    last = scipy.integrate.solve_ivp(slope, (0, 1), first, rtol=1e-7, atol=1e-13, max_step=0.01).y[:, -1]
    true = 2 * last[-len(omegas) :].real / case.unit**2
    options: dict[str, Any] = {"t_end": case.duration, "accuracy": 1e-2} | (LARGE if case.chance(LARGE_SHARE) else {})
    found = tm.spectrum(case.model, case.start, omegas, {0: "+"}, {0: "-"}, **options, **QUIET)
    return gap(found, true) / np.abs(true).max() / 1e-2


@check("spectrum, limit cycle")
def cycle_spectrum(random: np.random.Generator) -> float:
    """The oracle sums the periods as a geometric series, on a fine grid that has the kick on one of its points."""
    (case, period), count = periodic(random, (1, 1), quick=True), 300
    oracle, omegas, b = case.oracle, case.unit * np.linspace(-6, 6, 13), case.oracle.on({0: "-"})
    first = oracle.gates[0][0] if oracle.gates else 0.0
    times = (first + period * (np.arange(count) + 0.5) / count).tolist()
    units = np.eye(4, dtype=complex).reshape(4, 2, 2)
    maps = oracle.evolve(units, [*times, times[0] + period], times[0]).reshape(-1, 4, 4).swapaxes(1, 2)
    states = oracle.evolve(true_cycle(case, period), times)
    sources = np.array(
        [
            np.linalg.solve(each, (b @ rho - np.trace(b @ rho) * rho).ravel())
            for each, rho in zip(maps, states, strict=False)
        ]
    )
    turn, true = maps[-1] - np.outer(states[0].ravel(), np.eye(2).ravel()), []
    for omega in omegas:
        phases, step = np.exp(-1j * omega * np.array(times))[:, None], np.exp(-1j * omega * period) * turn
        readers, fed = phases * (b.ravel() @ maps[:-1]), sources / phases
        later = readers.sum(0) @ step @ np.linalg.solve(np.eye(4) - step, fed.sum(0))
        true.append(2 * (later + (readers * (fed.cumsum(0) - fed / 2)).sum()).real * period / count**2)
    options: dict[str, Any] = {"period": period, "accuracy": 1e-2} | (LARGE if case.chance(LARGE_SHARE) else {})
    found = tm.spectrum(case.model, None, omegas, {0: "+"}, {0: "-"}, **options, **QUIET)
    return gap(found, true) / np.abs(true).max() / 1e-2


@check("differentiable_evolve")
def gradients(random: np.random.Generator, **options: Any) -> float:
    """A strength, a fast mode, a moving edge, a rate and a gate's angle, against central differences of the oracle."""
    case = draw(random, (1, 3), spins=True)
    unit, duration, oracle = case.unit, case.duration, case.oracle
    point = np.array([case.pick(0.0, 0.7), case.pick(0.0, 1e-3, 0.5), random.uniform(0.3, 0.7), 0.4, random.normal()])
    knobs, mode, width = torch.tensor(point, requires_grad=True), case.pick(3, 20, 90), case.pick(0.05, 0.005)

    def pulse(t: Any, values: Any, library: Any) -> Any:
        edge = (1 + library.tanh((values[2] - t / duration) / width / 2)) / 2
        return unit * (values[1] * library.sin(mode * t / duration) + edge)

    def timed(function: Any) -> Any:
        return lambda t: function(torch.as_tensor(t, dtype=torch.float64))

    case.model.add_field("z", timed(lambda t: unit * knobs[0] + 0 * t))
    case.model.add_field("y", timed(lambda t: pulse(t, knobs, torch)))
    case.model.add_jump("-", timed(lambda t: unit * knobs[3] + 0 * t))
    case.model.add_gate("x", times=0.8 * duration, sites=[0], angle=knobs[4])
    op = {0: case.pick(*"xyz")}
    tm.differentiable_evolve(case.model, case.start, [duration], {"a": op}, accuracy=1e-4, **options)["a"][
        -1
    ].backward()
    values, oracle.longest_step = point.copy(), duration / 25
    case.term(sum(oracle.on({site: "z"}) for site in range(case.sites)), lambda t: unit * values[0])
    total = sum(oracle.on({site: "y"}) for site in range(case.sites))
    case.term(total, lambda t: pulse(t, values, math))
    oracle.jumps += [(oracle.on({site: "-"}), lambda t: unit * values[3]) for site in range(case.sites)]

    def loss(shift: np.ndarray) -> float:
        values[:] = point + shift
        oracle.gates = [(0.8 * duration, [oracle.on({0: scipy.linalg.expm(-0.5j * values[4] * X)})])]
        return np.trace(oracle.on(op) @ oracle.evolve(case.rho(), [duration])[0]).real

    step = 1e-4 * np.eye(5)[which := random.integers(5)]
    true = (loss(step) - loss(-step)) / 2e-4
    assert knobs.grad is not None
    return abs(knobs.grad[which].item() - true) / (1e-2 * abs(true) + 3e-4)
