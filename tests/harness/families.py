"""Checks at 16 to 100 sites and on infinite lattices, in which long strings, cats, hubs and rare events matter.

Most cases keep to what bonds of `CAP` can hold within `SECONDS`. The others must warn, and give their error.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch

import torchmpo as tm
from tests.harness import solvable
from tests.harness.judge import QUIET, Miss, check
from tests.harness.oracle import KETS, X, Y, Z

CAP, SECONDS = 96, 15
AXES = np.array([X, Y, Z])
Random = np.random.Generator


class Case(NamedTuple):
    """`profiles` (times, sites, 3) and `columns` are true, or NaN if unknown. `strings` become observables."""

    model: tm.Lindbladian
    start: Any
    times: Any
    profiles: np.ndarray
    strings: dict[str, Any] = {}
    columns: dict[str, Any] = {}
    options: dict[str, Any] = {}


def missed_by(case: Case, accuracy: float) -> Miss:
    options = {"accuracy": accuracy, "bond_dim": CAP, "time_limit": SECONDS} | case.options
    result = tm.evolve(case.model, case.start, case.times, t_start=0, observables=case.strings, **options, **QUIET)
    return miss_of(result, case, accuracy)


def miss_of(result: tm.Result, case: Case, accuracy: float) -> Miss:
    """A run that says that it has stopped early is judged by the rows that it has."""
    found, rows = result.profiles[:, np.arange(case.profiles.shape[1]) % result.profiles.shape[1]], len(result.times)
    errors = [np.nanmax(np.abs(found - case.profiles[:rows]))]
    columns = {name: np.broadcast_to(true, len(case.profiles))[:rows] for name, true in case.columns.items()}
    errors += [np.nanmax(np.abs(result[name] - true), initial=0) for name, true in columns.items()]
    is_faulty = result["purity"].max() > 1 or rows < len(case.profiles)
    errors.append(math.inf if result.verdict.trusted and is_faulty else 0.0)
    return Miss(max(errors) / accuracy, result.verdict.error_estimate / accuracy)


def family(name: str, accuracies: tuple[float, ...] = (1e-2, 3e-3, 1e-3)) -> Callable[[Callable[[Random], Case]], Any]:
    def entered(draw: Callable[[Random], Case]) -> Any:
        check(f"large, {name}")(lambda random: missed_by(draw(random), float(random.choice(accuracies))))
        return draw

    return entered


def _sites(random: Random, most: int) -> int:
    return round(16 * (most / 16) ** random.random() ** 2)


def _noise(random: Random, time: float, sites: int) -> float:
    """Return no rate, or one between a hundredth of a jump in the whole system and two jumps on each site."""
    return 0.0 if random.random() < 0.1 else 10 ** random.uniform(-2, math.log10(2 * sites)) / sites / time


def pure(name: str) -> np.ndarray:
    return np.outer(KETS[name], np.conj(KETS[name])) / np.vdot(KETS[name], KETS[name])


def ising_case(
    random: Random, model: tm.Lindbladian, couplings: Any, legs: list[Any], start: Any, parts: list[Any], **more: Any
) -> Case:
    """Add the noise to an Ising model, and solve it at the end of each leg. `parts` are the start, for the oracle."""
    sites, times = len(parts[0][1]), np.cumsum([0, *(leg[0] for leg in legs)])
    rate = more.pop("rate", None)
    rate = _noise(random, times[-1], min(sites, 100)) if rate is None else rate
    decay, dephasing = rate * np.array([[1, 0], [0, 0.5], [0.5, 0.25]][random.integers(3)])
    for op, each in (("-", decay), ("z", dephasing)):
        model = model.add_jump(op, each) if each else model
    exact = solvable.Ising(couplings, np.full(sites, decay), np.full(sites, dephasing), legs)
    asked = more.pop("asked", range(sites))
    profiles = [[[exact.mean(parts, {i: axis}, time).real for axis in "xyz"] for i in asked] for time in times]
    columns = {
        name: [exact.mean(parts, each, time) for time in times] for name, each in more.get("strings", {}).items()
    }
    return Case(model, start, times, np.array(profiles), columns=columns, **more)


def _graph(random: Random) -> tuple[tm.Lattice, np.ndarray, float]:
    """Return a lattice, couplings, and a time to which they can be followed."""
    kind, sites = random.choice(["hub", "flat", "near", "power", "array"]), _sites(random, 100)
    if kind == "hub":  # a few centres, whose partners are all alike or nearly so
        hubs = 1 + (random.random() < 0.25)
        sites = min(sites, 40 // hubs)
        couplings, spread = np.zeros((sites, sites)), random.choice([0, 0.01, 0.3])
        for hub in random.choice(sites, hubs, replace=False):
            couplings[hub] = couplings[:, hub] = 1 + spread * random.normal(size=sites)
        return (
            tm.Chain(sites),
            couplings - np.diag(couplings.diagonal()),
            random.choice([0.5, math.pi / 4, math.pi / 2]),
        )
    if kind == "flat":
        sites = min(sites, 24)
        return tm.Chain(sites), 1 - np.eye(sites), random.uniform(0.5, 2.5) / sites
    if kind == "array":
        lattice = tm.Patch(int(random.integers(6, 10)), 3) if random.random() < 0.5 else tm.Patch(4, 4)
        return lattice, 1.0 * np.isclose(lattice.distances(lattice.sites), 1), random.uniform(0.1, 0.4)
    is_ring = random.random() < 0.5  # whose bonds carry two cuts
    lattice = tm.Ring(sites) if is_ring else tm.Chain(sites)
    apart = lattice.distances(sites) + np.diag(np.full(sites, np.inf))
    if kind == "near":
        return (
            lattice,
            1.0 * (apart == 1) + (not is_ring) * random.choice([0, 1, 0.5]) * (apart == 2),
            random.uniform(0.3, 1.6),
        )
    return lattice, apart ** -random.uniform(2, 4), random.uniform(0.15, 0.35 if is_ring else 0.7)


@family("Ising graphs")
def ising_graph(random: Random) -> Case:
    """A quench, or an echo: by the sign of the couplings, or by a flip of every second site."""
    lattice, couplings, time = _graph(random)
    sites, echo, model = lattice.sites, random.choice(["none", "sign", "flip"]), tm.Lindbladian(lattice)
    flip = np.arange(sites) % 2 == 0 if echo == "flip" else None
    legs = [(time / 2, 1, None)] * 2 if echo == "none" else [(time, 1, flip), (time, -1 if flip is None else 1, None)]
    model.add_coupling("z", "z", tm.PiecewiseConstant([0, time], [1, -1]) if echo == "sign" else 1.0, matrix=couplings)
    if flip is not None:
        model.add_gate("x", profile=flip, times=time)
    names = [str(each) for each in random.choice(["+x", "+x", "-y"], random.choice([1, 2]))] * sites
    parts = [(1, np.array([pure(each) for each in names[:sites]]))]
    site = int(random.integers(sites))
    stabiliser = {site: "x"} | dict.fromkeys(np.flatnonzero(couplings[site] > 0.9).tolist()[: sites - 2], "z")
    strings = {"string": stabiliser} if random.random() < 0.25 else {}
    return ising_case(random, model, couplings, legs, names[:sites], parts, strings=strings)


@family("cats and mixtures")
def cat(random: Random) -> Case:
    """Two opposite orders, coherent or mixed, under Ising couplings. A mixture may lie on a ring, with one cell."""
    sites, time, share = 2 * (_sites(random, 100) // 2), random.uniform(0.3, 1.5), random.choice([0.5, 0.7, 0.98])
    is_ring, is_coherent, axis = random.random() < 0.5, random.random() < 0.4, random.choice(["z", "z", "x"])
    lattice = tm.Ring(sites) if is_ring else tm.Chain(sites)
    strength = random.choice([0, random.uniform(0.1, 0.5)]) / (1 if axis == "z" else 2)
    model = tm.Lindbladian(lattice).add_coupling("z", "z", strength)
    orders, weights = [sign + axis for sign in "+-"], [share, 1 - share]
    kets = np.array([KETS[each] / np.linalg.norm(KETS[each]) for each in orders])
    pairs = itertools.product(range(2), repeat=2) if is_coherent else [(0, 0), (1, 1)]
    parts = [(math.sqrt(weights[a] * weights[b]), np.tile(np.outer(kets[a], kets[b]), (sites, 1, 1))) for a, b in pairs]
    strings = {"far": {0: axis, sites // 2: axis}} if random.random() < 0.5 else {}
    if is_coherent:
        bulk = np.einsum("ab,as->asb", np.eye(2), kets)
        start: Any = [np.tensordot(np.sqrt(weights), bulk, 1)[None], *[bulk] * (sites - 2), bulk.sum(2)[..., None]]
        strings |= {"parity": dict.fromkeys(range(sites), "x")} if axis == "z" and random.random() < 0.7 else {}
    else:
        tensors = torch.zeros(1, 4, 2, 2, dtype=torch.float64)
        for k, order in enumerate(orders):
            alone = tm.PeriodicMPO.product_state(tm.Ring(sites), order, bond_dim=1).tensors.detach()
            tensors[..., k, k] = weights[k] ** (1 / sites) * alone[..., 0, 0]
        start = tm.PeriodicMPO(tm.Ring(sites), tensors)
        start = start if is_ring else tm.PeriodicMPO(lattice, start.enlarged(unit_cell=sites).tensors)
    couplings = strength * (lattice.distances(sites) == 1)
    return ising_case(random, model, couplings, [(time / 2, 1, None)] * 2, start, parts, strings=strings)


@family("infinite Ising", (1e-2, 3e-3))
def infinite_ising(random: Random) -> Case:
    """Flat couplings up to a distance, on a chain or on a plane that may be stretched along either axis."""
    is_plane, is_echo = random.random() < 0.4, random.random() < 0.3
    vectors = np.diag([[1, 1], [10, 1], [1, 10]][random.integers(3)]) if is_plane else np.eye(1)
    reach = int(random.integers(1, 7))
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(vectors))))
    apart = np.sort(np.linalg.norm(steps @ vectors, axis=1))
    row = 1.0 * ((apart > 0) & (apart <= reach))
    time = random.uniform(0.02, 0.1 if is_plane else 0.45) / math.sqrt(row.sum())
    model = tm.Lindbladian(tm.InfinitePlane(vectors) if is_plane else tm.InfiniteChain())
    model.add_coupling("z", "z", tm.PiecewiseConstant([0, time], [1, -1]) if is_echo else 1.0, alpha=0, cutoff=reach)
    legs, parts = [(time, 1, None), (time, -1 if is_echo else 1, None)], np.tile(pure("+x"), (len(row), 1, 1))
    return ising_case(random, model, [row], legs, "+x", [(1, parts)], asked=[0])


@family("Monte Carlo", (1e-2,))
def monte_carlo(random: Random) -> Case:
    """The paper's regime on a ring, and now and then weak noise. The accuracy is the error from which a run warns."""
    sites, time, alpha = _sites(random, 100), random.uniform(0.2, 0.6), random.uniform(2, 6)
    lattice, strength = tm.Ring(sites), random.uniform(0.1, 0.6)
    couplings = strength * (lattice.distances(sites) + np.diag(np.full(sites, np.inf))) ** -alpha
    model = tm.Lindbladian(lattice).add_coupling("z", "z", strength, alpha=alpha)
    options = {"accuracy": None, "bond_dim": 4, "method": "monte-carlo", "seed": int(random.integers(2**31))}
    rate, parts = random.choice([0.01, 1, 2]), [(1, np.tile(pure("+x"), (sites, 1, 1)))]
    legs = [(time / 2, 1, None)] * 2
    return ising_case(random, model, couplings, legs, "+x", parts, asked=[0], rate=rate, options=options)


@family("Clifford circuits")
def clifford(random: Random) -> Case:
    """A ladder or a few layers of bricks, Pauli noise, and in most cases the way back, perhaps after a kick."""
    sites, named = _sites(random, 60), {"h": (X + Z) / 2**0.5, "s": np.diag([1, 1j]), "z": Z}
    cx, cz = np.eye(4)[[0, 1, 3, 2]], np.diag([1.0, 1, 1, -1])
    if random.random() < 0.5:
        length = int(random.integers(6, sites + 1))
        hub = random.random() < 0.3
        names, layers = ["+x", *["+z"] * (sites - 1)], [(cx, [[0 if hub else i, i + 1] for i in range(length - 1)])]
    else:
        names, layers = [str(each) for each in random.choice(["+x", "+z", "+y"], sites)], []
        for depth in range(random.integers(2, 5)):
            layers.append(
                (named[random.choice(["h", "s"])], [[i] for i in range(sites) if random.random() < 0.5 or not i])
            )
            layers.append(([cx, cz][random.integers(2)], [[i, i + 1] for i in range(depth % 2, sites - 1, 2)]))
    middle = len(layers)
    if is_echo := random.random() < 0.7:
        layers += [(Z, [[int(random.integers(sites))]])] * (random.random() < 0.3)
        layers += [(gate.conj().T, places[::-1]) for gate, places in layers[middle - 1 :: -1]]
    rates = _noise(random, len(layers), sites) * np.array(
        [[0, 0, 0.5], [0.2, 0.2, 0.2], [0.5, 0, 0]][random.integers(3)]
    )
    model = tm.Lindbladian(tm.Chain(sites))
    for axis, rate in zip("xyz", rates, strict=True):
        model = model.add_jump(axis, rate) if rate else model
    for time, (gate, places) in enumerate(layers, 1):
        model.add_gate(gate, sites=places, times=time)

    def mean(string: dict[int, str], depth: int) -> float:
        value = 1.0
        for gate, places in layers[:depth][::-1]:
            for place in (each for each in places[::-1]):
                if string.keys() & set(place):
                    string, sign = solvable.conjugated(string, gate, place)
                    value *= sign
            value *= math.exp(-2 * sum(rates.sum() - rates["xyz".index(axis)] for axis in string.values()))
        return value * all(names[site][1] == axis for site, axis in string.items())

    times, string = sorted({0, middle, len(layers)}), {0: names[0][1]}
    for gate, places in layers[:middle]:  # what the first site's own axis has become
        for place in places:
            string = solvable.conjugated(string, gate.conj().T, place)[0]
    strings = {"string": string} if not is_echo or random.random() < 0.3 else {}
    profiles = [[[mean({site: axis}, time) for axis in "xyz"] for site in range(sites)] for time in times]
    columns = {name: [mean(each, time) for time in times] for name, each in strings.items()}
    return Case(model, names, times, np.array(profiles), strings, columns)


@family("free fermions")
def fermions(random: Random) -> Case:
    """Hopping with dephasing and driven ends. One or two particles may cross the whole chain, or come back."""
    kind = random.choice(["transfer", "wall", "pattern"])
    sites = _sites(random, 28 if kind == "transfer" else 60)
    hopping, filling, bonds = np.ones(sites - 1), np.zeros(sites), np.arange(1, sites)
    if kind == "transfer":
        hopping, time = np.sqrt(bonds * (sites - bonds)) / sites, sites * math.pi / 4 * random.choice([0.3, 1])
        filling[: random.integers(1, 3)] = 1
    else:
        time = random.uniform(0.3, 1.6 if kind == "wall" else 0.7)
        filling = 1.0 * (np.arange(sites) < sites // 2 if kind == "wall" else np.arange(sites) % 2)
    sign, rate = random.choice([1, -1]), _noise(random, 2 * time, sites)
    single, ends = np.diag(hopping, 1) + np.diag(hopping, -1), random.choice([0, 0, 1]) * random.random() / time
    strength, gain, loss = tm.PiecewiseConstant([0, time], [1, sign]), ends * np.eye(sites)[0], ends * np.eye(sites)[-1]
    model = tm.Lindbladian(tm.Chain(sites))
    model.add_coupling("+", "-", strength, matrix=single).add_coupling("-", "+", strength, matrix=single)
    for op, each in (("n", rate), ("+", gain), ("-", loss)):
        model = model.add_jump(op, each) if np.any(each) else model
    exact = solvable.fermion_correlations(filling, [(time, single), (time, sign * single)], rate, gain, loss)
    profiles = [np.outer(2 * each.diagonal().real - 1, [0, 0, 1]) for each in exact]
    first = int(random.integers(sites // 2 - 5, sites // 2))
    last = first + int(random.integers(2, 9))
    string = {first: "+", **dict.fromkeys(range(first + 1, last), -Z), last: "-"}
    strings = {"string": string} if random.random() < 0.3 else {}
    columns = {name: [each[last, first] for each in exact] for name in strings}
    return Case(
        model, ["+z" if each else "-z" for each in filling], [time, 2 * time], np.array(profiles), strings, columns
    )


def dicke(random: Random) -> tuple[Case, float]:
    """Flat xx couplings, a field, and collective and local decay, by QuTiP's solver for such models.

    The number is the last Rényi entropy per site.
    """
    import qutip
    from qutip.piqs import piqs

    sites, time = int(random.integers(16, 21)), random.uniform(0.3, 0.8)
    coupling, field, shared = random.uniform(0, 1) / sites, random.uniform(0, 1), random.choice([0, 1]) / sites
    rate, start, everyone = _noise(random, time, sites), str(random.choice(["+z", "-z"])), np.ones((sites, sites))
    model = tm.Lindbladian(tm.Chain(sites)).add_coupling("x", "x", coupling, alpha=0).add_field("y", field)
    model.add_jump("-", matrix=shared * everyone + rate * np.eye(sites))
    spins = piqs.jspin(sites)
    hamiltonian = 2 * coupling * spins[0] ** 2 + 2 * field * spins[1]
    generator = piqs.Dicke(sites, hamiltonian, emission=rate, collective_emission=shared).liouvillian()
    first = (piqs.excited if start == "+z" else piqs.ground)(sites)
    solved = qutip.mesolve(generator, first, [0, time], e_ops=spins, options={"store_final_state": True})
    profiles = np.tile(2 * np.real(solved.expect).T[:, None] / sites, (1, sites, 1))
    return Case(model, start, [0, time], profiles), -math.log(piqs.purity_dicke(solved.final_state).real) / sites


@family("permutation symmetry", (1e-2, 3e-3))
def symmetric(random: Random) -> Case:
    return dicke(random)[0]


@family("rate equations")
def rate_equation(random: Random) -> Case:
    """A contact process, the East model or Glauber's flips. A rare seed may set off all that happens."""
    sites, is_ring, time = int(random.integers(16, 18)), random.random() < 0.3, random.uniform(0.5, 2)
    left, own, right = 1 - np.indices((2, 2, 2))  # whether each is up
    spread, coupling = random.uniform(0.5, 2), random.uniform(0.2, 1)
    glauber = (1 - np.tanh(2 * coupling) * (2 * own - 1) * (left + right - 1)) / 2
    rates = [np.where(own, 1.0, spread * (left + right) / 2), left * np.where(own, 1, spread / 2), glauber][
        random.integers(3)
    ]
    chances = np.full(sites, random.choice([0.002, 0.02, 0.5, 1]))
    model, level = tm.Lindbladian(tm.Ring(sites) if is_ring else tm.Chain(sites)), ["|0><0|", "|1><1|"]
    for a, b, c in np.argwhere(rates):
        model.add_jump([level[a], "-+"[b], level[c]], rates[a, b, c])
    levels, found = solvable.chain_probabilities(rates, chances, is_ring, time)
    strings = {"empty": dict.fromkeys(range(sites), "|1><1|")} if random.random() < 0.4 else {}
    profiles, start = np.outer(found @ (1 - 2.0 * levels), [0, 0, 1]), {"bloch": [0, 0, 2 * chances[0] - 1]}
    return Case(model, start, [time], profiles[None], strings, dict.fromkeys(strings, found[-1]))


@family("Prosen's chain")
def prosen(random: Random) -> Case:
    """The exact steady state of an XXZ chain that is driven at its ends must stay as it is."""
    sites, rate, anisotropy = _sites(random, 40), random.uniform(0.5, 3), math.cos(math.pi / random.choice([2, 3, 4]))
    model = tm.Lindbladian(tm.Chain(sites)).add_coupling("x", "x").add_coupling("y", "y")
    model.add_coupling("z", "z", anisotropy).add_jump("+", rate, sites=[0]).add_jump("-", rate, sites=[sites - 1])
    basis, chain = np.array([np.eye(2), *AXES]) / 2**0.5, []
    for factor in solvable.prosen_state(sites, anisotropy, rate):
        both = np.einsum("sba,ackl,bcmn->skmln", basis, factor, factor.conj())
        chain.append(both.reshape(4, factor.shape[2] ** 2, -1))
    means = []
    for site in range(sites):
        parts = [each if k == site else each[:1] for k, each in enumerate(chain)]
        means.append(np.real([np.linalg.multi_dot([each[s % len(each)] for each in parts]).item() for s in range(4)]))
    profiles = (np.array(means)[:, 1:] / np.array(means)[:, :1])[None]
    return Case(model, _real_mpo(model.lattice, chain), [random.uniform(1, 6)], profiles)


def _real_mpo(lattice: tm.Lattice, chain: list[np.ndarray]) -> tm.PeriodicMPO:
    """Return the state of a chain whose bonds are pairs (k, m), such that swapping them conjugates it."""
    size = math.isqrt(chain[1].shape[1])
    swap = np.eye(size**2).reshape(size, size, -1).swapaxes(0, 1).reshape(size**2, -1)
    turn, tensors = scipy.linalg.sqrtm(swap.astype(complex)), np.zeros((len(chain), 4, size**2, size**2))
    rest = np.ones((1, 1))
    real = [
        (turn.conj().T if k else rest) @ each @ (turn if k < len(chain) - 1 else rest) for k, each in enumerate(chain)
    ]
    for _ in range(2):  # there and back, so that no bond is larger than its end of the chain can fill
        for k, each in enumerate(real):
            basis, rest = np.linalg.qr((rest @ each.real).reshape(-1, each.shape[2]))
            real[k] = basis.reshape(4, -1, basis.shape[1])
        real, rest = [each.swapaxes(1, 2) for each in real[::-1]], np.sign(rest)
    for k, each in enumerate(real):
        tensors[k, :, : each.shape[1], : each.shape[2]] = each * (rest.item() if k == 0 else 1)
    return tm.PeriodicMPO(lattice, torch.from_numpy(tensors))
