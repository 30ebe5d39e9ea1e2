"""Checks of `evolve` by each method, of gates, of trajectories, and of all that reads a state."""

import functools
import math
from typing import Any

import numpy as np
import scipy.integrate
import scipy.special
import scipy.stats

import torchmpo as tm
from tests.harness.cases import Case, draw
from tests.harness.judge import QUIET, check, gap
from tests.harness.oracle import KETS, SPIN

WARNING_LEVEL = 1e-2  # a run at a given bond dimension promises to warn beyond this error
DEVIATIONS = 2.5  # of a random answer that count as its accuracy, so that five are wrong


def evolution_error(case: Case, **options: Any) -> float:
    result = tm.evolve(case.model, case.start, case.times, keep_states=True, **QUIET, **options)
    found = [case.oracle.moments(tm.density_matrix(state)) for state in result.states]
    true = [case.oracle.moments(rho) for rho in case.oracle.evolve(case.rho(), case.times.tolist())]
    return gap(found, true) / options.get("accuracy", WARNING_LEVEL)


def with_gates(case: Case, unitary: bool = False) -> Case:
    for _ in range(case.pick(1, 2, 3)):
        time = case.pick(case.times[1], *case.random.uniform(0, case.duration, 2))
        case.gate(time, case.duration * case.random.uniform(0.3, 0.5) if case.chance(0.2) else None, unitary)
    return case


@check("evolve")
def evolve(random: np.random.Generator) -> float:
    case = draw(random, (1, 6))
    return evolution_error(case, accuracy=case.pick(1e-2, 1e-3, 1e-4), method=case.pick("auto", "auto", "splitting"))


@check("evolve, 8 sites that truncate")
def truncating(random: np.random.Generator) -> float:
    case = draw(random, (8, 8), pulses=False, noise=(-0.3, 0.5), relaxing=True)
    case.times = case.times / 8
    return evolution_error(case, accuracy=case.pick(1e-2, 3e-3), bond_dim=96, method="splitting")


@check("evolve, closed")
def closed(random: np.random.Generator) -> float:
    case = draw(random, (2, 7), noise=None)
    return evolution_error(case, accuracy=case.pick(1e-2, 1e-3, 1e-4), method=case.pick("auto", "ket", "vector"))


@check("evolve, gates")
def gates(random: np.random.Generator) -> float:
    method = random.choice(["auto", "splitting", "dense", "ket", "vector"])
    is_pure = method in ("ket", "vector")
    case = with_gates(draw(random, noise=None) if is_pure else draw(random), is_pure)
    return evolution_error(case, accuracy=case.pick(1e-3, 1e-4), method=str(method))


@check("trajectories")
def trajectories(random: np.random.Generator) -> float:
    """The deviation of one magnetisation or correlator, in its own standard errors and bias."""
    case = draw(random, (2, 4), noise=(-2, 0), spins=True)
    case = with_gates(case) if case.chance(0.25) else case
    op = {0: case.pick(*"xyz")} | ({case.sites - 1: case.pick(*"xyz")} if case.chance(0.5) else {})
    options = {"method": case.pick(*["vector"] * 7, "ket"), "unravelling": case.pick("auto", "auto", "physical")}
    count, seed = 24 if options["method"] == "ket" else 100, int(random.integers(2**31))
    result = tm.trajectories(
        case.model, case.start, case.times, trajectories=count, seed=seed, observables={"a": op}, **QUIET, **options
    )
    true = np.trace(case.oracle.on(op) @ case.oracle.evolve(case.rho(), [case.duration])[0]).real
    return abs(result["a"][-1] - true) / (DEVIATIONS * result["a_stderr"][-1] + result.verdict.error_estimate + 1e-6)


def _evolved(random: np.random.Generator) -> tuple[Case, Any, np.ndarray]:
    """Return a state in any of its forms, and the true ρ."""
    method = str(random.choice(["splitting", "dense", "ket", "vector"]))
    case = draw(random, (3, 5), pulses=False, noise=None if method in ("ket", "vector") else (-2, 0), spins=True)
    state = tm.evolve(case.model, case.start, [case.duration / 2], accuracy=1e-5, method=method, **QUIET).state
    return case, state, case.oracle.evolve(case.rho(), [case.duration / 2])[0]


@check("observables of a state")
def observables(random: np.random.Generator) -> float:
    case, state, rho = _evolved(random)
    oracle, sites, (a, b) = case.oracle, range(case.sites), random.choice(list(SPIN), 2).tolist()
    region = random.permutation(case.sites)[: case.pick(1, 2, 3)].tolist()
    ket, wave = (
        random.normal(size=(oracle.size, 2)) @ [1, 1j],
        random.normal(size=case.model.lattice.positions.shape[1:]),
    )

    def mean(op: Any) -> complex:
        return np.trace(op @ rho)

    phases = np.exp(-1j * case.model.lattice.positions @ wave)
    mode: Any = sum(phase * oracle.on({site: a}) for site, phase in enumerate(phases)) / case.sites
    part, hamiltonian = oracle.reduced(rho, region), oracle.hamiltonian(0)
    singular = np.linalg.svd(rho.reshape(2, len(rho) // 2, 2, -1).swapaxes(1, 2).reshape(4, -1), compute_uv=False)
    scale = np.abs(hamiltonian).max() + 1e-300
    pairs = [
        (tm.profile(state, a), [mean(oracle.on({site: a})) for site in sites]),
        (tm.magnetization(state, b), np.mean([mean(oracle.on({site: b})) for site in sites])),
        (tm.expectation(state, {0: a, 2: b}), mean(oracle.on({0: a, 2: b}))),
        (
            tm.correlation_matrix(state, a, b),
            [[mean(oracle.on({i: a}) @ oracle.on({j: b})) for j in sites] for i in sites],
        ),
        (tm.reduced_density_matrix(state, region), part),
        (tm.purity(state, region), np.trace(part @ part)),
        (tm.purity(state), mean(rho)),
        (tm.renyi2_entropy(state, region), -np.log(np.trace(part @ part)) / len(region)),
        (tm.energy(state, case.model) / scale, mean(hamiltonian) / scale),
        (tm.fidelity(state, ket), np.vdot(ket, rho @ ket) / np.vdot(ket, ket)),
        (tm.smallest_eigenvalue(state), np.linalg.eigvalsh(rho)[0]),
        (tm.schmidt_values(state, 1)[0], singular[0] / np.linalg.norm(singular)),
        (tm.structure_factor(state, a, wave.tolist() if len(wave) > 1 else wave[0]), mean(mode.conj().T @ mode)),
    ]
    ends = [(i, j) for i, j in enumerate(_next_along_x(case.model.lattice)) if j >= 0]
    joint = [mean(oracle.on({i: a, j: b})) - mean(oracle.on({i: a})) * mean(oracle.on({j: b})) for i, j in ends]
    pairs.append((tm.correlator(state, a, b, 1), np.mean(joint)))
    path = list(sites) if state.path is None else state.path.tolist()
    halves = oracle.reduced(rho, path).reshape(4, len(rho) // 4, 4, -1).swapaxes(1, 2).reshape(16, -1)
    weights = np.linalg.svd(halves, compute_uv=False) ** 2
    pairs.append((tm.operator_entanglement(state)[1], scipy.special.entr(weights / weights.sum()).sum()))
    return max(gap(found, true) for found, true in pairs) / 1e-4


def _next_along_x(lattice: tm.Lattice) -> list[int]:
    side, wraps = lattice.shape[0], lattice.periodic[0]
    return [site + 1 if (site + 1) % side else site + 1 - side if wraps else -1 for site in range(lattice.sites)]


@check("mean_field")
def mean_field(random: np.random.Generator) -> float:
    """Each site follows its own part of L ρ, where ρ is the product of the sites' states."""
    case = draw(random, (2, 4), pulses=False, spins=True, stiff=False)
    oracle, sites, generator = case.oracle, range(case.sites), case.oracle.liouvillian() * case.duration / 2

    def slope(share: float, flat: np.ndarray) -> np.ndarray:
        change = generator @ functools.reduce(np.kron, flat.reshape(-1, 2, 2)).ravel()
        return np.ravel([oracle.reduced(change, [site]) for site in sites])

    first = np.ravel([oracle.reduced(case.rho(), [site]) for site in sites])
    last = scipy.integrate.solve_ivp(slope, (0, 1), first, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
    true = np.einsum("sab,kba->sk", last.reshape(-1, 2, 2), [SPIN[axis] for axis in "xyz"]).real
    found = tm.mean_field(case.model, case.start, [case.duration / 2]).profiles[-1]
    return gap(np.resize(found, true.shape), true) / 1e-3


def surprise(counts: np.ndarray, chances: np.ndarray) -> float:
    """Return the deviations of a χ² test with the rare outcomes pooled, in units of `DEVIATIONS`."""
    expected = counts.sum() * chances.clip(0) / chances.clip(0).sum()
    is_rare = expected < 10
    seen, due = (np.append(each[~is_rare], each[is_rare].sum()) for each in (counts, expected))
    statistic = ((seen - due) ** 2 / due.clip(5)).sum()
    return max(0.0, float(scipy.stats.norm.isf(scipy.stats.chi2.sf(statistic, len(seen))))) / DEVIATIONS


@check("sample")
def sample(random: np.random.Generator) -> float:
    case, state, rho = _evolved(random)
    unitary = case.pick(scipy.stats.unitary_group.rvs(2, random_state=random), (SPIN["x"] + SPIN["z"]) / math.sqrt(2))
    axes = random.choice(list("xyz"), case.sites).tolist()
    columns = [np.array([KETS[sign + axis] for sign in "+-"]).T / (1 if axis == "z" else math.sqrt(2)) for axis in axes]
    basis, columns = case.pick((axes, columns), (unitary, [unitary] * case.sites))
    meaning = None if basis is axes else "unitary"
    shots = tm.sample(state, 4000, basis, int(random.integers(2**31)), basis_is=meaning)
    rotation = functools.reduce(np.kron, columns)
    counts = np.bincount(shots @ 2 ** np.arange(case.sites)[::-1], minlength=len(rho))
    return surprise(counts, np.diag(rotation.conj().T @ rho @ rotation).real)
