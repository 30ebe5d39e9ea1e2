"""Checks beyond any dense oracle: closed forms on infinite lattices, and properties of 30 sites and more."""

import itertools
import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.stats

import torchmpo as tm
from tests.harness.judge import QUIET, check, gap
from tests.harness.oracle import SPIN, ising_with_decay


def _ising_quench(
    random: np.random.Generator, lattice: Any, pair: list, distances: np.ndarray, rate: float, **options: Any
) -> float:
    """Return the error of a `pair` of sites under Ising couplings and decay, from +x. `distances` is (2, sites).

    In half the cases the spins rest until a gate turns them, so that the correlations begin in a long step.
    """
    is_plane, unit = len(lattice.shape) == 2, 10.0 ** random.integers(-6, 10)
    alpha, strength = random.uniform(4 if is_plane else 2, 6), random.uniform(0.05, 0.25 if is_plane else 0.8)
    time, rest = random.uniform(0.3, 1.2), max(0.0, random.uniform(-3, 3))
    model = tm.Lindbladian(lattice).add_coupling("z", "z", strength * unit, alpha=alpha)
    if rate:
        model.add_jump("-", rate * unit)
    if rest:
        model.add_gate(np.array([[1, 1], [-1, 1]]) / 2**0.5, times=rest / unit)
    state = tm.evolve(model, "-z" if rest else "+x", [(rest + time) / unit], **options, **QUIET).state

    def coherence(couplings: np.ndarray) -> complex:
        return np.exp(-rate * time / 2) * ising_with_decay(couplings, rate, time).prod()

    means = np.array([coherence(strength / each[each > 1e-9] ** alpha) for each in distances])
    first, second = strength / distances[:, distances.min(0) > 1e-9] ** alpha
    alike, unlike = (np.exp(-rate * time / 2) * coherence(first + sign * second).real for sign in (1, -1))
    errors = []
    for axis, true, both in (("x", means.real, (unlike + alike) / 2), ("y", means.imag, (unlike - alike) / 2)):
        found = np.array([tm.expectation(state, {site: axis}) for site in pair])
        connected = tm.expectation(state, dict.fromkeys(pair, axis)) - found.prod()
        errors += [*(found - true), connected - (both - true.prod())]
    return gap(errors, 0)


@check("evolve, 14 to 30 sites")
def finite_product_formula(random: np.random.Generator) -> float:
    """A chain or a ring, closed or with decay."""
    sites, is_ring = int(random.integers(14, 31)), random.random() < 0.3
    pair = (random.integers(sites - 1) + np.arange(2)).tolist()
    apart = np.abs(np.subtract.outer(pair, range(sites)))
    lattice, distances = (tm.Ring(sites), np.minimum(apart, sites - apart)) if is_ring else (tm.Chain(sites), apart)
    return _ising_quench(random, lattice, pair, distances, max(0.0, random.uniform(-1, 2)), accuracy=1e-3) / 1e-3


@check("infinite, product formula")
def product_formula(random: np.random.Generator) -> float:
    """A chain, or a square, triangular, oblique or honeycomb lattice."""
    slanted, basis = np.array([[1, 0], [0.5, 3**0.5 / 2]]), np.zeros((1, 2))
    oblique = np.array([[1, 0], [random.uniform(0, 0.4), random.uniform(1, 1.3)]])
    planes = [(np.eye(2), basis), (slanted, basis), (oblique, basis), (3**0.5 * slanted, np.array([[0, 0], [0, 1.0]]))]
    is_plane = random.random() < 0.4
    vectors, basis = planes[random.integers(4)] if is_plane else (np.eye(1), np.zeros((1, 1)))
    reach, accuracy = (np.arange(-150, 151), 1e-2) if is_plane else (np.arange(-(10**5), 10**5 + 1), 1e-3)
    cells = np.stack(np.meshgrid(*[reach] * len(vectors)), -1).reshape(-1, len(vectors)) @ vectors
    places = (cells[:, None] + basis).reshape(-1, len(vectors))
    distances = np.linalg.norm(places - np.outer([0, 1], vectors[0])[:, None], axis=2)
    lattice = tm.InfinitePlane(vectors, basis) if is_plane else tm.InfiniteChain()
    return _ising_quench(random, lattice, [(0,), (1,)], distances, random.uniform(0.5, 2), accuracy=accuracy) / accuracy


@check("infinite, free fermions")
def free_fermions(random: np.random.Generator) -> float:
    """Hopping with dephasing from a pattern that repeats: the matrix ⟨c†c⟩ obeys a closed equation."""
    hopping, rate, time = random.uniform(0.3, 1), random.uniform(0.3, 2), random.uniform(0.3, 1.5)
    pattern, sites = [["+z", "-z"], ["+z", "-z", "-z"]][random.integers(2)], 24
    fields = random.normal(size=len(pattern))
    model = tm.Lindbladian(tm.InfiniteChain()).add_coupling("+", "-", hopping).add_coupling("-", "+", hopping)
    result = tm.evolve(
        model.add_field("n", profile=fields).add_jump("n", rate), pattern, [time], accuracy=1e-3, **QUIET
    )
    one = np.eye(sites)
    single = hopping * (np.roll(one, 1, 0) + np.roll(one, -1, 0)) + np.diag(np.resize(fields, sites))
    generator = -1j * (np.kron(single, one) - np.kron(one, single)) - rate * np.diag(1 - one.ravel())
    filled = np.diag(np.resize([each == "+z" for each in pattern], sites)).ravel()
    true = 2 * np.diag((scipy.linalg.expm(generator * time) @ filled).reshape(sites, sites)).real - 1
    return gap(result.profiles[-1, :, 2], true[: len(pattern)]) / 1e-3


@check("infinite, against a ring")
def against_a_ring(random: np.random.Generator) -> float:
    """Pulses, gates and a three-site term, too briefly for 24 sites to show their number."""
    drive, coupling, triple, angle, time = random.uniform(0.2, 0.9, 5)

    def run(lattice: Any, **options: Any) -> np.ndarray:
        model = tm.Lindbladian(lattice).add_field("x", tm.PiecewiseLinear([0, time], [drive, 2 * drive]))
        model.add_coupling("z", "z", coupling).add_term(["z", "x", "z"], triple / 4).add_jump("-", 1.0)
        result = tm.evolve(model.add_gate("y", times=time / 2, angle=angle), "-z", [time], **QUIET, **options)
        return np.array([result[name] for name in ("mx", "my", "mz", "cxx_1", "czz_1")])

    return gap(run(tm.InfiniteChain(), accuracy=1e-3), run(tm.Ring(24), bond_dim=8, method="contraction")) / 1e-3


@check("infinite, observables")
def gibbs_chain(random: np.random.Generator) -> float:
    """Glauber's flips, in a random basis, relax to the Gibbs state of an Ising chain. Its correlators are tanhᵈ K."""
    coupling, unit = random.uniform(0.1, 0.5) * random.choice([1, -1]), 10.0 ** random.integers(-6, 10)
    kets = dict(zip([1, -1], scipy.stats.unitary_group.rvs(2, random_state=random), strict=True))
    model, t = tm.Lindbladian(tm.InfiniteChain()), math.tanh(coupling)
    for spins in itertools.product(kets, repeat=3):
        legs = [np.outer(kets[sign * spin], kets[spin].conj()) for sign, spin in zip([1, -1, 1], spins, strict=True)]
        model.add_jump(legs, unit / (1 + math.exp(2 * coupling * spins[1] * (spins[0] + spins[2]))))
    if random.random() < 0.1:
        state = tm.steady_state(model, "mixed", accuracy=1e-3, **QUIET).state
    else:  # the domain walls relax at a rate above 0.45
        state = tm.evolve(model, "mixed", [16 / unit], accuracy=1e-3, **QUIET).state
    z = sum(spin * np.outer(ket, ket.conj()) for spin, ket in kets.items())
    distance, wave = int(random.integers(1, 5)), random.uniform(0, math.pi)
    errors = [
        tm.correlator(state, z, z, distance) - t**distance,
        tm.renyi2_entropy(state) + math.log((1 + t**2) / 2),
        # The next two are sums over many correlators, and may be off by a few times the accuracy.
        (tm.structure_factor(state, z, wave) * (1 + t**2 - 2 * t * math.cos(wave)) / (1 - t**2) - 1) / 5,
        (math.exp(-1 / tm.correlation_length(state)) - abs(t)) / 5,
    ]
    return gap(errors, 0) / 1e-3


@check("properties of 30 sites")
def properties(random: np.random.Generator) -> float:
    """One of: a change of units, a relabelling of the sites, a rotation of the basis, or two halves of a run."""
    sites, time, kind = int(random.integers(30, 37)), random.uniform(0.3, 0.8), random.integers(4)
    fields, places = random.normal(size=sites), np.arange(sites) + random.uniform(-0.05, 0.05, sites)
    strengths, is_closed = random.uniform(0.3, 1, 3), random.random() < 0.3

    def run(unit: float, order: np.ndarray, turn: np.ndarray, stops: list[float]) -> np.ndarray:
        ops = {name: turn @ each @ turn.conj().T for name, each in SPIN.items()}
        model = tm.Lindbladian(tm.Lattice(positions=np.column_stack([places[order], 0 * places])))
        model.add_field(ops["x"], unit * strengths[0]).add_field(ops["z"], unit, profile=fields[order])
        model.add_coupling(ops["z"], ops["z"], unit * strengths[1], alpha=3)
        model = model if is_closed else model.add_jump(ops["-"], unit * strengths[2])
        result: Any = [turn[:, 1]]
        for _, stop in itertools.pairwise([0, *stops]):
            result = tm.evolve(model, result, [stop / unit], accuracy=1e-3, **QUIET)
        return np.array([tm.profile(result.state, ops[axis])[np.argsort(order)] for axis in "xyz"])

    plain: list[Any] = [1.0, np.arange(sites), np.eye(2), [time]]
    changed: list[Any] = [
        10.0 ** random.integers(-6, 10),
        random.permutation(sites),
        scipy.stats.unitary_group.rvs(2, random_state=random),
        [time / math.e, time],
    ]
    return gap(run(*plain), run(*(changed[k] if k == kind else plain[k] for k in range(4)))) / 1e-3
