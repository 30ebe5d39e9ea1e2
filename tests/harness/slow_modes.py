"""Checks of steady states that are slow, metastable or counted."""

import contextlib
import itertools
import math
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.linalg
import scipy.stats

import torchmpo as tm
from tests.harness import solvable
from tests.harness.cases import Case, draw
from tests.harness.judge import QUIET, Miss, check, gap
from tests.harness.stationary import LARGE

Move = tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...], float, float]  # sites, from, to, rate, count


def classical(random: np.random.Generator, lattice: Any, moves: list[Move]) -> tuple[tm.Lindbladian, np.ndarray, float]:
    """Return the moves as jumps, in a basis and a unit that may be random. Level 1 is the occupied one."""
    kets = scipy.stats.unitary_group.rvs(2, random_state=random) if random.random() < 0.3 else np.eye(2)[::-1]
    model, unit = tm.Lindbladian(lattice), 10.0 ** random.integers(-6, 10)
    for places, before, after, rate, count in moves:
        legs = [np.outer(kets[new], kets[old].conj()) for old, new in zip(before, after, strict=True)]
        where = {"sites": list(places)} if lattice.is_finite else {"offsets": list(places)}
        model.add_jump(legs if len(legs) > 1 else legs[0], rate * unit, count=count, **where)
    return model, kets, unit


def generator(sites: int, moves: list[Move], s: float = 0.0) -> Any:
    return solvable.rate_matrix(sites, [(*move[:4], math.exp(s * move[4])) for move in moves])


def bistable(random: np.random.Generator, sites: int) -> tuple[Any, list[Move]]:
    """Return a contact process, Schlögl's model, or a magnet whose domains grow or whose walls are slow."""
    is_ring, kind = random.random() < 0.3, random.choice(["contact", "pairs", "voter", "magnet"])
    bonds = [(i, (i + 1) % sites) for i in range(sites - (not is_ring))]
    directed, faint = [*bonds, *(bond[::-1] for bond in bonds)], (random.random() < 0.5) * 10 ** random.uniform(-6, -1)
    down, up = (1.0, faint) if kind in ("contact", "pairs") else 10 ** random.uniform(-4, -1, 2)
    moves: list[Move] = [
        ((i,), (a,), (1 - a,), rate, 0) for i in range(sites) for a, rate in enumerate((up, down)) if rate
    ]
    if kind == "contact":
        spread = 10 ** random.uniform(0, 1.2)
        moves += [(pair, (1, 0), (1, 1), spread, 0) for pair in directed]
    elif kind == "voter":
        rates = random.uniform(0.5, 2, 2)
        moves += [(pair, (a, 1 - a), (a, a), rates[a], 0) for pair in directed for a in (0, 1)]
    else:
        rates = [0.0, 10 ** random.uniform(0.5, 1.3)] if kind == "pairs" else random.uniform(1, 3, 2)
        for first, level in itertools.product(range(sites - 2 * (not is_ring)), (0, 1)):
            triple = tuple((first + step) % sites for step in range(3))
            for target in ((0, 2) if kind == "pairs" else (1,)) if rates[level] else ():
                before = tuple(level ^ (place == target) for place in range(3))
                moves.append((triple, before, (level,) * 3, rates[level], 0))
    return (tm.Ring if is_ring else tm.Chain)(sites), moves


def occupations(state: Any, kets: np.ndarray, chances: np.ndarray) -> float:
    """Return the largest error of a site's ⟨z⟩."""
    sites = state.lattice.sites
    true = chances @ (np.arange(2**sites)[:, None] >> np.arange(sites) & 1)
    return 2 * gap(np.resize(tm.profile(state, np.outer(kets[1], kets[1].conj())), sites), true)


@check("slow, bistable or absorbing")
def metastable(random: np.random.Generator) -> Miss:
    """A state that is called steady must be, and a lifetime must be a lower bound."""
    sites, accuracy = int(random.integers(7, 13)), 10.0 ** -random.integers(2, 4)
    lattice, moves = bistable(random, sites)
    model, kets, unit = classical(random, lattice, moves)
    start = ["mixed", [kets[0]], [kets[1]], "+x"][random.integers(4)]
    result = tm.steady_state(model, start, accuracy=accuracy, time_limit=20, **QUIET)
    values, chances = solvable.leading(generator(sites, moves), 1e-3, 2)
    if result.lifetime is not None and result.lifetime * unit * -values[1].real > 1:
        return Miss(math.inf, 0.0)
    return Miss(occupations(result.state, kets, chances) / accuracy)


@check("slow, the gap of a bistable model")
def metastable_gap(random: np.random.Generator) -> float:
    """The rate matrix is a block of L. Every coherence decays at least half as fast as its sites flip."""
    while True:
        sites = int(random.integers(7, 10))
        lattice, moves = bistable(random, sites)
        matrix = generator(sites, moves)
        true = -solvable.leading(matrix, 1e-3, 2)[0][1].real
        if 1e-9 < true < min(0.1, np.sort(-matrix.diagonal())[1] / 4):
            break
    model, _, unit = classical(random, lattice, moves)
    return abs(tm.liouvillian_gap(model, accuracy=3e-2, time_limit=30, **QUIET, **LARGE) / unit / true - 1) / 3e-2


@check("slow, driven ends")
def driven_ends(random: np.random.Generator) -> float:
    """Free fermions with disorder between two baths, with or without dephasing, under a bias that may be weak."""
    sites, bias, unit = int(random.integers(7, 21)), 10 ** random.uniform(-2, 0), 10.0 ** random.integers(-6, 10)
    fields, dephasing = random.uniform(0, 0.4) * random.normal(size=sites), max(0.0, random.uniform(-1, 1))
    rate, filling = random.uniform(0.5, 2), 0.5 + (1 - bias) * random.uniform(-0.3, 0.3) + np.array([bias, -bias]) / 2
    model = tm.Lindbladian(tm.Chain(sites)).add_coupling("+", "-", unit).add_coupling("-", "+", unit)
    model.add_field("n", unit, profile=fields).add_jump("n", unit * dephasing)
    gain, ends = np.zeros((2, sites))
    for site, share in zip((0, sites - 1), filling, strict=True):
        model.add_jump("+", unit * rate * share, sites=[site]).add_jump("-", unit * rate * (1 - share), sites=[site])
        gain[site], ends[site] = rate * share, rate
    observables = {"j": lambda state: tm.current(state, model, "n")}
    result = tm.steady_state(
        model, accuracy=1e-2, relative_accuracy=3e-2, observables=observables, time_limit=60, **QUIET
    )
    single, one = np.eye(sites, k=1) + np.eye(sites, k=-1) + np.diag(fields), np.eye(sites)
    damping = dephasing * (1 - one) + np.add.outer(ends, ends) / 2
    matrix = 1j * (np.kron(single, one) - np.kron(one, single)) + np.diag(damping.ravel())
    true = np.linalg.solve(matrix, np.diag(gain).ravel()).reshape(sites, sites).diagonal().real
    flow = unit * (gain[0] - rate * true[0])
    return max(2 * gap(tm.profile(result.state, "n"), true) / 1e-2, gap(result["j"][-1] / flow, 1) / 3e-2)


@check("slow, Prosen's chain")
def prosen(random: np.random.Generator) -> float:
    sites, rate = int(random.integers(7, 17)), 10 ** random.uniform(-0.3, 0.6)
    model = tm.Lindbladian(tm.Chain(sites)).add_jump("+", rate, sites=[0]).add_jump("-", rate, sites=[sites - 1])
    for axis in "xyz":
        model.add_coupling(axis, axis)
    result = tm.steady_state(model, accuracy=1e-2, time_limit=60, **QUIET)
    return gap(tm.profile(result.state, "z"), solvable.prosen_profile(sites, rate)) / 1e-2


@check("evolve, relative_accuracy")
def relative(random: np.random.Generator) -> float:
    """A weak drive leaves a small population."""
    case = Case(random, int(random.integers(2, 8)))
    case.field("x", case.unit * 10 ** random.uniform(-3, -1))
    case.field("z", case.unit, random.normal(size=case.sites))
    case.coupling("+", "-", case.unit, 3)
    case.coupling("-", "+", case.unit, 3)
    case.jump("-", case.unit * random.uniform(0.2, 1))
    case.start, product = (
        ["-z"],
        dict.fromkeys(random.permutation(case.sites)[: case.pick(1, 2)].tolist(), case.pick("n", "y")),
    )
    method = case.pick("auto", "splitting", "dense")
    result = tm.evolve(
        case.model, "-z", case.times, observables={"small": product}, relative_accuracy=1e-2, method=method, **QUIET
    )
    true = [
        (case.oracle.on(product) @ each).trace().real for each in case.oracle.evolve(case.rho(), case.times.tolist())
    ]
    return gap(result["small"], true) / max(1e-10, np.abs(true).max()) / 1e-2


@check("current")
def current(random: np.random.Generator) -> float:
    """What flows across a bond of an open chain is what arrives beyond it, under all but the one-site terms."""
    case = Case(random, int(random.integers(2, 6)))
    case.model, case.distances = (
        tm.Lindbladian(tm.Chain(case.sites)),
        np.abs(np.subtract.outer(*[range(case.sites)] * 2)) * 1.0,
    )
    for legs, strength in (("+-", 1), ("-+", 1), ("xy", 0.3), ("yx", -0.3), ("zz", random.normal())):
        case.coupling(*legs, strength * case.unit, 2.0)
    hop = random.permutation(case.sites)[:2].tolist()
    case.model.add_jump(["-", "+"], case.unit, sites=hop)
    case.oracle.jumps.append((case.oracle.on(dict(zip(hop, "-+", strict=True))), case.function(case.unit)))
    state = tm.evolve(
        case.model, [case.pick("+x", "-z", "+y") for _ in range(case.sites)], [case.duration], **QUIET
    ).state
    motion = (case.oracle.liouvillian() @ tm.density_matrix(state).ravel()).reshape(case.oracle.size, -1)
    arriving = np.array([(case.oracle.on({site: "z"}) @ motion).trace().real for site in range(case.sites)])
    return gap(tm.current(state, case.model), -arriving.cumsum()[:-1]) / case.unit / 1e-9


def _counted(random: np.random.Generator, is_large: bool) -> float:
    case = draw(random, (2, 4) if is_large else (1, 4), pulses=False, noise=(-0.7, 0.5), relaxing=True, stiff=False)
    tilts = []
    for op, weight in [(case.lowering, 1.0), (case.lowering.T, case.pick(-1.0, 2.0))][: case.pick(1, 2)]:
        rate, sites = case.unit * random.uniform(0.2, 1), case.pick(None, [0])
        case.model.add_jump(op, rate, sites=sites, count=weight)
        for jump in (case.oracle.on({site: op}) for site in sites or range(case.sites)):
            case.oracle.jumps.append((jump, case.function(rate)))
            tilts.append((weight, rate * np.kron(jump, jump.conj())))
    case.jump(case.lowering.T, 0.1 * case.unit)  # so that no state is dark
    plain, s = case.oracle.liouvillian(), random.uniform(-1, 1, 2)

    def theta(value: float) -> float:
        return np.linalg.eigvals(plain + sum(math.expm1(value * w) * each for w, each in tilts)).real.max()

    trace, rho = np.eye(case.oracle.size).ravel(), case.oracle.limit(case.rho()).ravel()
    first, second, size = (sum(power(w) * each for w, each in tilts) for power in (float, np.square, abs))
    mean, least = (trace @ first @ rho).real, 1e-2 * (trace @ size @ rho).real
    response = np.linalg.solve(plain + case.unit * np.outer(rho, trace), first @ rho - mean * rho)
    noise = (trace @ second @ rho - 2 * trace @ first @ response).real
    with patch("torchmpo.runs.steady.aim.LARGEST", 0) if is_large else contextlib.nullcontext():
        found = tm.counting_statistics(case.model, s, accuracy=3e-3, **QUIET)
    true = np.array([theta(each) for each in s])
    errors = [*((found.theta - true) / np.maximum(np.abs(true), least * np.abs(s))), found.noise / noise - 1]
    return gap([*errors, (found.current - mean) / max(abs(mean), least)], 0) / 3e-3


check("counting_statistics")(lambda random: _counted(random, False))
check("counting_statistics, large route")(lambda random: _counted(random, True))


@check("counting_statistics, reaction and diffusion")
def reactions(random: np.random.Generator) -> float:
    """Particles hop, are born, and annihilate in pairs: on a chain, or on the infinite one, for which a ring stands."""
    is_infinite, s = random.random() < 0.3, random.uniform(-0.5, 0.5)
    sites, (right, left, pair), (birth, death) = (
        12 if is_infinite else int(random.integers(7, 11)),
        random.uniform(0.1, 0.6, 3),
        random.uniform(0.5, 1, 2),
    )
    counts = [(1, -1, 0), (0, 0, 1)][random.integers(2)]
    kinds = [((0,), (1,), birth, 0), ((1,), (0,), death, 0), ((1, 0), (0, 1), right, counts[0])]
    kinds += [((0, 1), (1, 0), left, counts[1]), ((1, 1), (0, 0), pair, counts[2])]

    def moves(firsts: range, last: int) -> list[Move]:
        spans = itertools.product(firsts, kinds)
        return [
            (tuple((i + k) % sites for k in range(len(each[0]))), *each)
            for i, each in spans
            if i + len(each[0]) <= last
        ]

    whole = moves(range(sites), sites + is_infinite)
    lattice, own = (tm.InfiniteChain(), moves(range(1), 2)) if is_infinite else (tm.Chain(sites), whole)
    model, _, unit = classical(random, lattice, own)
    found = tm.counting_statistics(model, s, accuracy=1e-2, **QUIET)
    values = (s, 1e-2, -1e-2)
    theta, ahead, behind = (solvable.leading(generator(sites, whole, each), sites)[0][0].real for each in values)
    true = unit / (sites if is_infinite else 1) * np.array([theta, (ahead - behind) / 2e-2, (ahead + behind) / 1e-4])
    scales = np.maximum(np.abs(true), 1e-2 * true[2] * np.array([abs(s), 1, 1]))
    return gap((np.array([found.theta, found.current, found.noise]) - true) / scales, 0) / 1e-2


def _eigenvalues(random: np.random.Generator, **options: Any) -> float:
    """Each value must be an eigenvalue, and the rates must be the slowest ones."""
    case = draw(random, (2, 3), pulses=False, noise=(-0.7, 0.5), relaxing=True, stiff=False)
    count, accuracy = int(random.integers(2, 4)), options.get("accuracy", 1e-3)
    found, true = (
        tm.liouvillian_gap(case.model, count=count, **options, **QUIET),
        scipy.linalg.eigvals(case.oracle.liouvillian()),
    )
    true = true[np.abs(true) > 1e-9 * np.abs(true).max()]
    apart = np.abs(found[:, None] - true) / np.abs(true)
    skipped = true[(true.imag >= 0) & (apart.min(axis=0) > 5 * accuracy)].real.max(initial=-np.inf)
    return max(apart.min(axis=1).max(), 1 - skipped / found.real.min()) / accuracy


check("liouvillian_gap, count")(_eigenvalues)
check("liouvillian_gap, count, large route")(lambda random: _eigenvalues(random, accuracy=1e-2, **LARGE))
