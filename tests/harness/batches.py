"""Checks of lists of models, of rows within a step, and of the sweep that a GPU runs."""

import copy
from typing import Any

import numpy as np

import torchmpo as tm
from tests.harness import families
from tests.harness.cases import draw
from tests.harness.dynamics import DEVIATIONS, evolution_error, with_gates
from tests.harness.judge import QUIET, Miss, check, gap


@check("a list of models")
def listed(random: np.random.Generator) -> float:
    """The members differ by a field, a coupling, a rate or the height of a pulse. One may be of another structure."""
    method = str(random.choice(["auto", "auto", "splitting", "ket", "vector"]))
    first = draw(random, (2, 5), noise=None if method in ("ket", "vector") else (-2, 0.5), spins=True, stiff=False)
    pulse, cases = first.pulse(first.unit), []
    for factors in random.uniform(-2, 2, (first.pick(2, 3, 5), 4)) ** (random.random(4) < 0.7):
        case = copy.copy(first)
        case.model, case.oracle = first.model.snapshot(), copy.deepcopy(first.oracle)
        is_table = isinstance(pulse, tm.PiecewiseLinear)
        case.field("y", type(pulse)(pulse.times, factors[0] * np.array(pulse.values)) if is_table else pulse)
        case.field("x", factors[1] * case.unit)
        case.coupling("z", "z", factors[2] * case.unit / 2, 3)
        if not first.model.is_closed:
            case.jump("+", abs(factors[3]) * case.unit / 4)
        cases.append(with_gates(case, unitary=True) if case.chance(0.1) else case)
    options: dict[str, Any] = {"accuracy": first.pick(1e-3, 1e-4), "method": method, "keep_states": True}
    options |= {"compiled": False} if method in ("splitting", "ket") else {}
    results, errors = tm.evolve([each.model for each in cases], first.start, first.times, **options, **QUIET), []
    for case, result in zip(cases, results, strict=True):
        true = [case.oracle.moments(rho) for rho in case.oracle.evolve(case.rho(), case.times.tolist())]
        errors.append(gap([case.oracle.moments(tm.density_matrix(each)) for each in result.states], true))
    return max(errors) / options["accuracy"]


@check("large, a list of Ising models")
def large_list(random: np.random.Generator) -> Miss:
    """Chains as a batch of MPOs, and arrays as one of cumulants."""
    is_chain, time, accuracy = random.random() < 0.4, random.uniform(0.2, 0.6), float(random.choice([1e-2, 3e-3]))
    lattice = tm.Chain(int(random.integers(14, 22))) if is_chain else random.choice([tm.Torus(6, 6), tm.Patch(5, 4)])
    sites, alpha, cases = lattice.sites, random.uniform(3, 6), []
    couplings = (lattice.distances(sites) + np.diag(np.full(sites, np.inf))) ** -alpha
    parts = [(1, np.array([families.pure("+x")] * sites))]
    for strength, rate in random.uniform(0.2, 1, (4, 2)) * [1 if is_chain else 0.4, 1]:
        model = tm.Lindbladian(lattice).add_coupling("z", "z", strength, alpha=alpha)
        legs, same_noise = [(time / 2, 1, None)] * 2, np.random.default_rng(sites)
        cases.append(families.ising_case(same_noise, model, strength * couplings, legs, "+x", parts, rate=rate))
    options: dict[str, Any] = (
        {"method": "splitting", "compiled": False, "bond_dim": 48} if is_chain else {"method": "cumulants"}
    )
    results = tm.evolve([each.model for each in cases], "+x", cases[0].times, accuracy=accuracy, **options, **QUIET)
    return max(families.miss_of(result, case, accuracy) for result, case in zip(results, cases, strict=True))


@check("evolve, rows within a step")
def dense_rows(random: np.random.Generator) -> float:
    case = draw(random, (1, 4), noise=None if random.random() < 0.5 else (-2.5, 0.7))
    case = with_gates(case, unitary=case.model.is_closed) if case.chance(0.2) else case
    rows = random.uniform(0, case.duration, 60) if case.chance(0.5) else np.linspace(0, case.duration, 101)[1:-1]
    case.times = np.union1d(case.times[[0, -1]], rows)
    return evolution_error(case, accuracy=case.pick(1e-3, 1e-4, 1e-5))


@check("evolve, the sweep of a GPU")
def in_pytorch(random: np.random.Generator) -> float:
    is_closed = random.random() < 0.5
    case = draw(random, (6, 9) if is_closed else (4, 7), noise=None if is_closed else (-1, 0.5), stiff=False)
    case.times = case.times / 3
    options = {"accuracy": case.pick(1e-2, 1e-3), "method": "ket" if is_closed else "splitting", "compiled": False}
    return evolution_error(case, **options)


@check("large, the sweep of a GPU")
def large_in_pytorch(random: np.random.Generator) -> Miss:
    case = (families.ising_graph if random.random() < 0.5 else families.fermions)(random)
    options = {"method": "splitting", "compiled": False, "time_limit": 3 * families.SECONDS}
    return families.missed_by(case._replace(options=case.options | options), 1e-2)


@check("trajectories, a batch of kets")
def ket_batch(random: np.random.Generator) -> float:
    """Against the exact mean, in its standard errors. The same seed by whole vectors must give the very same jumps."""
    case = draw(random, (3, 7), noise=None, spins=True, stiff=False)
    case.times, rate = case.times / 2, case.unit * 10 ** random.uniform(-1, 0)
    case.jump(case.pick("-", "z", "n"), tm.PiecewiseLinear([0, case.duration], [rate, 0]) if case.chance(0.3) else rate)
    options = {"trajectories": 24, "seed": int(random.integers(2**31)), "unravelling": "physical", "tolerance": 1e-6}
    kets, vectors = (
        tm.trajectories(case.model, case.start, case.times, bond_dim=8, **options, **own, **QUIET)
        for own in ({"method": "ket", "compiled": False}, {"method": "vector"})
    )
    true = np.trace(case.oracle.on({0: "z"}) @ case.oracle.evolve(case.rho(), [case.times[-1]])[0]).real
    assert kets.profile_errors is not None
    scatter = abs(kets.profiles[-1, 0, 2] - true) / (DEVIATIONS * kets.profile_errors[-1, 0, 2] + 1e-3)
    return max(scatter, gap(kets.profiles, vectors.profiles) / 1e-3)
