"""Checks of the cumulants. Half of the cases are `too_strong` for them, and must warn, hand over, or still be right.

On a few sites the last order is exact at any strength. There such a case is held to a lower one.
"""

import itertools
import math
import warnings
from typing import Any

import numpy as np
import scipy.stats
import torch

import torchmpo as tm
from tests.harness import families, response, solvable, stationary
from tests.harness.cases import Case, draw
from tests.harness.families import Random, ising_case, missed_by, pure
from tests.harness.judge import QUIET, Miss, check, gap
from tests.harness.oracle import ising_with_decay
from torchmpo.state.lazy import compact_form

NAMED: dict[str, Any] = {"method": "cumulants", "time_limit": 6}
SLANTED = np.array([[1, 0], [0.5, 3**0.5 / 2]])
CRYSTALS = [
    (np.eye(1), [[0]]),
    (np.eye(1), [[0], [0.4]]),
    (np.eye(2), [[0, 0]]),
    (np.diag([1, 1.2]), [[0, 0]]),
    (SLANTED, [[0, 0]]),
    (3**0.5 * SLANTED, [[0, 0], [0, 1]]),
    (np.eye(3), [[0, 0, 0]]),
    (np.diag([1, 1, 1.3]), [[0, 0, 0]]),
    (2 / 3**0.5 * np.eye(3), [[0, 0, 0], [3**-0.5] * 3]),
]


def too_strong(random: Random) -> bool:
    return random.random() < 0.5


def pairs_error(case: Case, result: tm.Result, states: Any, true: Any, accuracy: float) -> Miss:
    found = [case.oracle.moments(tm.density_matrix(state)) for state in states]
    error = gap(found, list(map(case.oracle.moments, true))) if len(found) == len(true) else math.inf
    return Miss(error / accuracy, result.verdict.error_estimate / accuracy)


def evolved(case: Case, accuracy: float, **options: Any) -> Miss:
    """Now and then the run has two legs, each of which may take the whole accuracy."""
    start, times, legs = case.start, case.times, case.pick(1, 1, 2) if len(case.times) > 2 else 1
    if legs == 2:
        start, times = tm.evolve(case.model, start, times[:2], accuracy=accuracy, **NAMED, **QUIET), times[2:]
    result = tm.evolve(case.model, start, times, keep_states=True, accuracy=accuracy, **NAMED | options, **QUIET)
    return pairs_error(case, result, result.states, case.oracle.evolve(case.rho(), times.tolist()), legs * accuracy)


@check("cumulants, awkward models")
def awkward(random: Random) -> Miss:
    case = draw(random, (4, 5) if (is_cut := too_strong(random)) else (1, 5))
    for _ in range(case.pick(0, 0, 1, 2)):
        case.gate(case.pick(case.times[1], random.uniform(0, case.duration)), wide=False)
    return evolved(case, case.pick(1e-2, 1e-3, 1e-4), compiled=case.chance(0.8), order=2 if is_cut else None)


def lattice_case(random: Random, shape: tuple[int, ...], is_strong: bool) -> Case:
    """Return a small grid, whose symmetries some terms or the start may break. Its noise acts on every site."""
    case, wraps = Case(random, math.prod(shape)), [bool(each) for each in random.integers(2, size=len(shape))]
    case.model, unit = tm.Lindbladian(tm.Lattice(shape, wraps)), case.unit
    points = np.array(np.unravel_index(np.arange(case.sites), shape, order="F")).T
    apart = np.abs(points[:, None] - points)
    case.distances = np.linalg.norm(np.where(wraps, np.minimum(apart, shape - apart), apart), axis=2)
    profile = case.pick(None, None, (-1.0) ** points.sum(1), np.eye(case.sites)[0], random.normal(size=case.sites))
    case.field("x", unit * case.pick(0, *random.uniform(0.1, 1.5, 2)))
    case.field("z", unit * random.uniform(-1, 1), profile)
    strength = unit * 10 ** (random.uniform(-0.1, 0.6) if is_strong else random.uniform(-1.6, -0.1))
    alpha = case.pick(None, 1, 3, 6)
    for legs in case.pick(["zz"], ["xx"], ["+-", "-+"], ["nn"], ["xx", "zz"]):
        case.coupling(legs[0], legs[1], strength, alpha)
    case.jump(case.pick("-", "-", "+"), unit * random.uniform(0.5, 2))
    if case.chance(0.15):
        case.collective("-", strength, np.ones((1, case.sites)) / 2)
    case.start = [case.pick("+x", "-y", "-z", "+z", "mixed") for _ in range(case.pick(1, 1, 2))]
    return case


@check("cumulants, 8 sites that truncate")
def truncating(random: Random) -> Miss:
    case = lattice_case(random, [(8,), (4, 2), (2, 4), (2, 2, 2)][random.integers(4)], is_strong := too_strong(random))
    case.times, case.duration = case.times / 2, case.duration / 2
    return evolved(case, case.pick(1e-2, 3e-3, 1e-3), order=case.pick(3, 4) if is_strong else None)


@check("cumulants, steady state")
def steady(random: Random) -> Miss:
    case = lattice_case(random, [(4,), (2, 2), (5,), (6,), (3, 2)][random.integers(5)], is_strong := too_strong(random))
    accuracy, order = case.pick(1e-2, 1e-3), case.pick(2, 3) if is_strong else None
    result = tm.steady_state(case.model, case.start, accuracy=accuracy, order=order, **NAMED, **QUIET)
    return pairs_error(case, result, [result.state], case.oracle.evolve(case.rho(), [80 / case.unit]), accuracy)


check("cumulants, limit cycle")(lambda random: stationary.limit_cycle(random, **NAMED))
check("cumulants, gradients")(lambda random: response.gradients(random, **NAMED))


def _lattice(random: Random) -> tuple[Any, np.ndarray, list[int]]:
    """Return a lattice, the distances from its first sites to all, and the sites of a cell."""
    if random.random() < 0.5:
        vectors, basis = CRYSTALS[random.integers(len(CRYSTALS))]
        axes = len(vectors)
        reach = np.arange(-(side := (20000, 90, 14)[axes - 1]), side + 1)
        cells = np.stack(np.meshgrid(*[reach] * axes), -1).reshape(-1, axes) @ vectors
        first_row = np.linalg.norm(cells[:, None] - np.outer(range(3), vectors[0]), axis=2).argmin(0)
        cells = np.concatenate([cells[first_row], np.delete(cells, first_row, axis=0)])
        points = (cells[:, None] + basis).reshape(-1, axes)
        lattice = (tm.InfiniteChain, tm.InfinitePlane, tm.InfiniteCrystal)[axes - 1](vectors, basis)
        return lattice, np.linalg.norm(points - points[: 3 * len(basis), None], axis=2), list(range(len(basis)))
    shape = [(4, 4), (5, 6), (7, 7), (10, 10), (3, 3, 3), (4, 4, 3), (40,)][random.integers(7)]
    lattice = tm.Lattice(shape, bool(random.integers(2)))
    if random.random() < 0.25 and lattice.sites < 50:  # an array with vacancies, whose atoms are out of place
        points = lattice.positions[random.random(lattice.sites) < 0.9]
        lattice = tm.Lattice(positions=points + random.uniform(-0.04, 0.04, points.shape))
    return lattice, lattice.distances(lattice.sites), list(range(lattice.sites))


def _couplings(lattice: Any, distances: np.ndarray, random: Random) -> tuple[np.ndarray, float]:
    """The oracle sums an infinite lattice only so far, so its couplings must fall fast enough."""
    alpha = random.uniform(1 if lattice.is_finite else len(lattice.shape) + (1.5, 2.5, 3)[len(lattice.shape) - 1], 6.5)
    return np.where(distances > 1e-9, distances, np.inf) ** -alpha, alpha


def ising_array(random: Random) -> families.Case:
    """A power law with decay or dephasing, from +x or a pattern. It may be reversed, or have all its spins flipped."""
    lattice, distances, asked = _lattice(random)
    (couplings, alpha), time = _couplings(lattice, distances, random), random.uniform(0.3, 1.2)
    strength = 10 ** random.uniform(*((0, 0.4) if too_strong(random) else (-1.3, -0.3))) / couplings.max()
    sites, echo = couplings.shape[1], random.choice(["none", "none", "sign", "flip"])
    schedule = tm.PiecewiseConstant([0, time], [strength, -strength]) if echo == "sign" else strength
    model = tm.Lindbladian(lattice).add_coupling("z", "z", schedule, alpha=alpha)
    model = model.add_gate("x", times=time) if echo == "flip" else model
    legs = [
        (time, 1, np.ones(sites, dtype=bool) if echo == "flip" else None),
        (time, -1 if echo == "sign" else 1, None),
    ]
    names = random.choice(["+x", "+x", "-y"], 2 if lattice.is_finite else len(asked)).tolist()
    parts = [(1, np.array([pure(each) for each in names])[np.arange(sites) % len(names)])]
    strings = {f"{a}{b}{site}": {0: a, site: b} for a, b in ("xx", "yy", "xz") for site in (1, 2)}
    more = {"asked": asked, "strings": strings, "rate": random.choice([0.05, 1, 1, 2])}
    return ising_case(random, model, strength * couplings, legs, names, parts, **more)


def _named(case: families.Case, random: Random) -> Miss:
    return missed_by(case._replace(options=NAMED), float(random.choice([1e-2, 3e-3, 1e-3])))


check("large, cumulants of arrays and crystals")(lambda random: _named(ising_array(random), random))


@check("large, cumulants where strings are long")
def long_strings(random: Random) -> Miss:
    """Hubs, echoes, ballistic fermions, collective decay and rare seeds."""
    draws = families.ising_graph, families.infinite_ising, families.fermions, families.symmetric, families.rate_equation
    return _named(draws[random.integers(len(draws))](random)._replace(strings={}, columns={}), random)


@check("large, the default in arrays")
def by_default(random: Random) -> Miss:
    """The cumulants, or the MPO that they hand over to."""
    return missed_by(ising_array(random), float(random.choice([1e-2, 3e-3])))


@check("large, cumulants against an MPO")
def against_an_mpo(random: Random) -> Miss:
    """A drive, with couplings and jumps on up to three sites that do not commute, on a ladder or a long chain."""
    lattice = [tm.Lattice([8, 2], False), tm.Chain(24), tm.InfiniteChain()][random.integers(3)]
    levels, strength = 3 if lattice.is_line and random.random() < 0.2 else 2, 10 ** random.uniform(-1.3, -0.3)
    strength = random.uniform(0.7, 1.2) if lattice.is_line and too_strong(random) else strength
    turn, model = scipy.stats.unitary_group.rvs(levels, random_state=random), tm.Lindbladian(lattice, levels)
    model.add_field("x", tm.PiecewiseLinear([0, 1], random.uniform(0, 1, 2))).add_jump("-", random.uniform(0.7, 2))
    model.add_coupling("z", "z", strength, alpha=3).add_coupling("x", "x", strength * random.normal())
    extra = random.integers(4) if levels == 2 else 0
    if extra == 1:
        model.add_term(["z", "x", "z"], strength)
    elif extra == 2:
        model.add_jump(["n", "-"], 2 * strength)
    model.add_gate(turn, times=0.5)
    start = ["-z", "+x"][: random.integers(1, 3)]
    with warnings.catch_warnings(action="ignore", category=tm.AccuracyWarning):  # it would excuse the cumulants
        options = {"accuracy": 3e-4, "weight": 0.4, "time_limit": families.SECONDS}
        true = tm.evolve(model, start, [0.4, 1], t_start=0, **options, **QUIET)
    if not true.verdict.trusted:  # it is no oracle, so another case is drawn
        return against_an_mpo(random)
    columns = {name: true[name] for name in ("cxx_1", "czz_1", "cyy_2")}
    return _named(families.Case(model, start, [0.4, 1], true.profiles, columns=columns), random)


def _long_range_ising(random: Random, is_large: bool) -> tuple[tm.Lindbladian, str, float, float]:
    """Return a model, its start, a time, and the entropy then. Under dephasing alone the couplings do not change it."""
    shape = [(14,), (18,), (4, 4), (5, 4), (40,), (7, 7), (4, 4, 3)][random.integers(7 if is_large else 3)]
    lattice, alpha = tm.Lattice(shape, bool(random.integers(2))), random.choice([6, *random.uniform(0.3, 4, 3)])
    couplings = (lattice.distances(lattice.sites) + np.diag(np.full(lattice.sites, np.inf))) ** -alpha
    time, start = random.uniform(0.3, 2), str(random.choice(["+x", "-y"]))
    strength = 10 ** random.uniform(-1.2, -0.1) / time / np.linalg.norm(couplings[0])
    decay, dephasing = random.uniform(0.2, 1.5) * np.array([[1, 0], [0, 0.25], [0.5, 0.1]][random.integers(3)])
    if not decay and len(shape) < 2 + is_large and random.random() < 0.5:
        lattice, alpha = (tm.InfiniteChain, tm.InfinitePlane)[len(shape) - 1](), len(shape) + random.uniform(0.5, 1)
    model = tm.Lindbladian(lattice).add_coupling("z", "z", strength, alpha=alpha)
    for op, rate in (("-", decay), ("z", dephasing)):
        model = model.add_jump(op, rate) if rate else model
    return model, start, time, solvable.ising_entropy(strength * couplings, pure(start), decay, dephasing, time, random)


def entropy(random: Random, is_named: bool) -> float:
    """Under long-range couplings it is held to 2e-2. Or the column is NaN, and the default then asks an MPO."""
    if random.random() < 0.25:
        case, true = families.dicke(random)
        model, start, time = case.model, case.start, case.times[-1]
    else:
        model, start, time, true = _long_range_ising(random, is_large=is_named)  # an MPO would take minutes
    accuracy, options = float(random.choice([1e-2, 3e-3])), NAMED if is_named else {"time_limit": families.SECONDS}
    result = tm.evolve(model, start, [time], t_start=0, accuracy=accuracy, **options, **QUIET)
    found = result["renyi2"][-1] if is_named else tm.renyi2_entropy(result.state)
    return 0.0 if is_named and math.isnan(found) else abs(found - true) / 2e-2


check("large, the entropy of cumulants")(lambda random: entropy(random, is_named=True))
check("large, the entropy by default")(lambda random: entropy(random, is_named=False))


@check("large, gradients of cumulants")
def gradients(random: Random) -> float:
    """By the strength, the exponent or the rate, against central differences of the product formula."""
    lattice, distances, _ = _lattice(random)
    while lattice.is_finite and lattice.sites > 50:
        lattice, distances, _ = _lattice(random)
    couplings, alpha = _couplings(lattice, distances, random)
    strength = random.uniform(1, 2.5) if too_strong(random) else random.choice([0, *random.uniform(0.03, 0.2, 3)])
    point = np.array([strength / couplings.max(), alpha, random.uniform(0.5, 2)])
    knobs, time, apart = torch.tensor(point, requires_grad=True), random.uniform(0.3, 1), distances[0, 1:]
    model = tm.Lindbladian(lattice).add_coupling("z", "z", knobs[0], alpha=knobs[1]).add_jump("-", knobs[2])
    values = tm.differentiable_evolve(model, "+x", [time], {"a": {0: "+"}}, accuracy=1e-3, **NAMED)["a"]
    (values.real + values.imag).sum().backward()

    def loss(strength: float, alpha: float, rate: float) -> float:
        value = np.exp(-rate * time / 2) * ising_with_decay(strength * apart**-alpha, rate, time).prod() / 2
        return value.real + value.imag

    true = np.array([(loss(*point + step) - loss(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    return gap(knobs.grad, true) / (3e-2 * np.abs(true).max())


@check("large, lengths and structure factors of cumulants")
def readings(random: Random) -> float:
    """Glauber's flips along one direction of a plane or a crystal. The correlators fall by tanh K from site to site.

    Under strong couplings the entropy may be withheld there. The sum behind it must be right all the same.
    """
    axes, is_strong = int(random.integers(1, 4)), too_strong(random)
    coupling = random.uniform(*((0.4, 0.7) if is_strong else (0.03, 0.2)))
    step, vectors = (
        np.append(1, random.integers(2, size=axes - 1))[random.permutation(axes)],
        np.diag(random.uniform(1, 1.5, axes)),
    )
    model = tm.Lindbladian((tm.InfiniteChain, tm.InfinitePlane, tm.InfiniteCrystal)[axes - 1](vectors))
    level, offsets, t = {1: "|0><0|", -1: "|1><1|"}, np.outer(range(3), step).tolist(), math.tanh(coupling)
    for left, own, right in itertools.product(level, repeat=3):
        rate = 1 / (1 + math.exp(2 * coupling * own * (left + right)))
        model.add_jump([level[left], "-" if own > 0 else "+", level[right]], rate, offsets=offsets)
    time = 8 / (1 - math.tanh(2 * coupling))  # by which the domain walls have settled
    state, wave = tm.evolve(model, "mixed", [time], accuracy=3e-3, **NAMED, **QUIET).state, random.normal(size=axes)
    factor = (1 - t**2) / (1 + t**2 - 2 * t * math.cos(wave @ (apart := step @ vectors)))
    if math.isnan(found := tm.renyi2_entropy(state)) and is_strong and axes > 1:
        found = math.log(2) - compact_form(state).purity_by_order().sum()
    errors = [
        found + math.log((1 + t**2) / 2),
        (tm.structure_factor(state, "z", wave) - factor) / 5,
        (math.exp(-np.linalg.norm(apart) / tm.correlation_length(state, step.tolist())) - t) / 5,
    ]
    return gap(errors, 0) / 3e-3
