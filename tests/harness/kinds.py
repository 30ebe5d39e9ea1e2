"""Sites of several dimensions, long products, thermal states and emitters, against operators that QuTiP builds."""

import itertools
import math

import numpy as np
import qutip
from scipy.linalg import expm

import torchmpo as tm
from tests.harness.judge import QUIET, Miss, check, gap

Random = np.random.Generator
TIGHT = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**6}


def named(name: str, levels: int) -> qutip.Qobj:
    if name in ("a", "adag", "num"):
        return {"a": qutip.destroy, "adag": qutip.create, "num": qutip.num}[name](levels)
    return qutip.jmat((levels - 1) / 2, name) * (2 if levels == 2 and name in "xyz" else 1)


class Twin:
    """A model, and the same operators in QuTiP."""

    def __init__(self, lattice: tm.Lattice, levels: list[int]) -> None:
        self.levels, self.model = levels, tm.Lindbladian(lattice, levels)
        self.hamiltonian, self.jumps = qutip.QobjEvo(qutip.qzero(levels)), []

    def op(self, product: dict) -> qutip.Qobj:
        own = {k: named(op, self.levels[k]) if isinstance(op, str) else qutip.Qobj(op) for k, op in product.items()}
        return qutip.tensor([own.get(site, qutip.qeye(size)) for site, size in enumerate(self.levels)]).to("csr")

    def add_product(self, random: Random, sites: list[int], pulse=None) -> None:
        """A product of named operators, with a complex strength, and its conjugate."""
        names = [str(random.choice(["x", "y", "z", "+", "-", "a", "adag"])) for _ in sites]
        turned = [{"+": "-", "-": "+", "a": "adag", "adag": "a"}.get(each, each) for each in names]
        op = self.op(dict(zip(sites, names, strict=True)))
        strength = random.uniform(0.3, 1) * np.exp(6j * random.random()) / abs(op.full()).max()
        for factors, part, conjugate in ((names, op, complex), (turned, op.dag(), np.conj)):
            timed = pulse and (lambda t, conjugate=conjugate: conjugate(strength * pulse(t)))
            self.model.add_term(factors, timed or conjugate(strength), sites=sites)
            self.hamiltonian += qutip.QobjEvo([part, lambda t, f=timed: f(t)]) if pulse else conjugate(strength) * part

    def add_jump(self, random: Random, sites: list[int], names: str = "z-+x") -> None:
        factors = [str(random.choice(list(names))) for _ in sites]
        op = self.op(dict(zip(sites, factors, strict=True)))
        rate = random.uniform(0.05, 1) / abs(op.full()).max() ** 2
        self.model.add_jump(factors, rate, sites=sites)
        self.jumps.append(rate**0.5 * op)

    def solved(self, rho: qutip.Qobj, begin: float, end: float) -> qutip.Qobj:
        return qutip.mesolve(self.hamiltonian, rho, [begin, end], self.jumps, options=TIGHT).states[-1]

    def missed_by(self, state, rho: qutip.Qobj) -> float:
        """Return the largest error of any site's x, y, z, and of any element of a pair's state."""
        sites, errors = range(len(self.levels)), []
        for axis in "xyz":
            errors.append(gap(tm.profile(state, axis), [qutip.expect(self.op({k: axis}), rho) for k in sites]))
        for pair in itertools.combinations(sites, 2):
            errors.append(gap(tm.reduced_density_matrix(state, pair), rho.ptrace(pair).full()))
        return max(errors)


def _some(random: Random, count: int, fewest: int, most: int) -> list[int]:
    return random.permutation(count)[: random.integers(fewest, min(most, count) + 1)].tolist()


def _mixed(random: Random, pulses: bool = True) -> Twin:
    levels = [2, int(random.choice([3, 4, 6, 10, 18]))]
    while math.prod(levels) <= 48 and random.random() < 0.85:
        levels.append(int(random.choice([2, 2, 3])))
    levels, count = random.permutation(levels).tolist(), len(levels)
    lattices = [tm.Chain(count), tm.Ring(count), tm.Lattice(positions=random.normal(size=(count, 2)))]
    twin = Twin(lattices[random.integers(3)], levels)
    for axis, strengths in zip("xz", random.normal(size=(2, count)) / np.sqrt(levels), strict=True):
        twin.model.add_field(axis, strengths)
        twin.hamiltonian += sum(each * twin.op({site: axis}) for site, each in enumerate(strengths))
    table = np.triu(random.normal(size=(count, count)), 1) / np.outer(levels, levels)
    twin.model.add_coupling("z", "z", matrix=table)
    twin.hamiltonian += sum(each * twin.op({i: "z", j: "z"}) for (i, j), each in np.ndenumerate(table) if each)
    for _ in range(3):
        pulse = (lambda t: np.exp(2j * t) * np.cos(t)) if pulses and random.random() < 0.3 else None
        twin.add_product(random, _some(random, count, 1, 3), pulse)
    pair = _some(random, count, 2, 2)
    matrix = qutip.rand_herm([levels[k] for k in pair], density=0.1, seed=int(random.integers(2**31))) / 3
    twin.model.add_term(matrix, sites=pair)
    twin.hamiltonian += qutip.expand_operator(matrix, levels, pair)
    twin.model.has_bosons = False  # the oracle has the same top level
    return twin


def _start(random: Random, levels: list[int]) -> tuple[object, qutip.Qobj]:
    kind, seed = random.integers(4), int(random.integers(2**31))
    if kind < 2:
        whole = qutip.rand_ket(levels, seed=seed) if kind else qutip.rand_dm(levels, seed=seed)
        return whole, whole.proj() if kind else whole
    chosen = [int(random.integers(each)) for each in levels]
    return list(map(str, chosen)), qutip.basis(levels, chosen).proj()


@check("several dimensions")
def several_dimensions(random: Random) -> Miss:
    """With a gate half way, and with or without noise."""
    twin, accuracy, time = _mixed(random), float(random.choice([1e-3, 1e-4])), random.uniform(0.3, 1.5)
    levels, (start, rho) = twin.levels, _start(random, twin.levels)
    for _ in range(random.choice([0, 1, 3])):
        twin.add_jump(random, _some(random, len(levels), 1, 2))
    if len(spins := np.flatnonzero(np.array(levels) == 2)) > 1 and random.random() < 0.3:
        shares = np.zeros(len(levels), dtype=complex)
        shares[spins] = random.normal(size=(len(spins), 2)) @ [0.5, 0.5j]
        twin.model.add_jump("-", matrix=np.outer(shares.conj(), shares))
        twin.jumps.append(sum(shares[k] * twin.op({k: "-"}) for k in spins))
    sites = _some(random, len(levels), 1, 2)
    gate = qutip.rand_unitary([levels[k] for k in sites], seed=int(random.integers(2**31)))
    twin.model.add_gate(gate, times=time / 2, sites=sites).has_bosons = False
    whole = qutip.expand_operator(gate, levels, sites)
    rho = twin.solved(whole * twin.solved(rho, 0, time / 2) * whole.dag(), time / 2, time)
    result = tm.evolve(twin.model, start, [0, time], accuracy=accuracy, **QUIET)
    errors = [twin.missed_by(result.state, rho), abs(result["purity"][-1] - rho.purity())]
    for size in set(levels):
        true = np.mean([qutip.expect(twin.op({k: "z"}), rho) for k, each in enumerate(levels) if each == size])
        errors.append(abs(result[f"mz_d{size}"][-1] - true))
    return Miss(max(errors) / accuracy, result.verdict.error_estimate / accuracy)


@check("long products")
def long_products(random: Random) -> Miss:
    levels = [2] * int(random.integers(6, 8)) if random.random() < 0.8 else [3] * 4
    count, accuracy, time = len(levels), float(random.choice([1e-3, 1e-4])), random.uniform(0.3, 1.2)
    twin, shortest = Twin((tm.Chain, tm.Ring)[random.integers(2)](count), levels), min(6, count)
    for fewest, most in [(shortest, count)] * 2 + [(1, 2)] * 4:
        pulse = (lambda t: np.exp(1j * t)) if random.random() < 0.2 else None
        twin.add_product(random, _some(random, count, fewest, most), pulse)
    for _ in range(noisy := random.choice([0, 1, 2])):
        twin.add_jump(random, _some(random, count, shortest, count), "zzx-")
    twin.model.has_bosons = False
    kets = [qutip.rand_ket(each, seed=int(random.integers(2**31))) for each in levels]
    method = str(random.choice(["auto", "splitting", "dense" if noisy else "ket"]))
    result = tm.evolve(twin.model, kets, [0, time], accuracy=accuracy, method=method, **QUIET)
    error = twin.missed_by(result.state, twin.solved(qutip.tensor(kets).proj(), 0, time))
    return Miss(error / accuracy, result.verdict.error_estimate / accuracy)


@check("long products, steady state and correlations")
def long_products_at_rest(random: Random) -> Miss:
    twin, accuracy = Twin(tm.Chain(6), [2] * 6), 1e-3
    for site in range(6):
        twin.add_jump(random, [site], "-+")
        twin.add_product(random, _some(random, 6, *(6, 6) if site < 2 else (1, 2)))
    twin.add_jump(random, _some(random, 6, 6, 6), "zzx-")
    rho, probe = twin.solved(qutip.qeye(twin.levels) / 64, 0, 600), {int(random.integers(6)): "x"}
    result = tm.steady_state(twin.model, accuracy=accuracy, method=str(random.choice(["auto", "splitting"])), **QUIET)
    found = tm.two_time(twin.model, result.state, [0.5], probe, probe, accuracy=accuracy, **QUIET)
    true = qutip.correlation_2op_1t(twin.hamiltonian, rho, [0, 0.5], twin.jumps, *[twin.op(probe)] * 2, options=TIGHT)
    error = max(twin.missed_by(result.state, rho), abs(found[0] - true[1]) / 2)
    return Miss(error / accuracy, result.verdict.error_estimate / accuracy)


@check("thermal_state")
def thermal(random: Random) -> Miss:
    """The state, its free energy, and a quench from it."""
    if random.random() < 0.4:
        twin = _mixed(random, pulses=False)
    else:
        lattice = [tm.Chain(7), tm.Ring(6), tm.Patch(3, 2), tm.Ring(8)][random.integers(4)]
        twin = Twin(lattice, [2] * lattice.sites)
        for _ in range(2 * lattice.sites):
            twin.add_product(random, _some(random, lattice.sites, 1, random.choice([2, 2, 2, 3, 6])))
    beta, accuracy = 10 ** random.uniform(-1, 0.6), float(random.choice([1e-3, 1e-4]))
    hamiltonian, count = twin.hamiltonian(0), len(twin.levels)
    weights = (-beta * hamiltonian).expm()
    state, rho = tm.thermal_state(twin.model, beta, accuracy=accuracy, **QUIET), weights / weights.tr()
    errors = [twin.missed_by(state, rho), abs(state.free_energy + np.log(weights.tr().real) / beta / count)]
    errors.append(abs(state.energy - qutip.expect(hamiltonian, rho).real / count))
    if math.prod(twin.levels) <= 64:
        twin.add_jump(random, [0])
        twin.model.has_bosons = False
        after = tm.evolve(twin.model, state, [0.3], accuracy=accuracy, **QUIET)
        errors.append(twin.missed_by(after.state, twin.solved(rho, 0, 0.3)) / 2)  # each may take the accuracy
    return Miss(max(errors) / accuracy, state.error / accuracy)


def green(apart: np.ndarray, k: float) -> np.ndarray:
    """Return Green's tensor of free space."""
    r = np.linalg.norm(apart)
    along, x = np.outer(apart, apart) / r**2, k * r
    return np.exp(1j * x) / (4 * np.pi * k**2 * r**3) * ((x**2 + 1j * x - 1) * np.eye(3) + (3 - 3j * x - x**2) * along)


def wineland(twin: Twin, rho: qutip.Qobj) -> float:
    """Return ξ² of the spins, by trying directions."""
    spins = [site for site, each in enumerate(twin.levels) if each == 2]
    total = [sum(twin.op({site: axis}) for site in spins) / 2 for axis in "xyz"]
    mean = np.real(qutip.expect(total, rho))
    moments = np.real([[qutip.expect(a * b, rho) for b in total] for a in total])
    first = np.cross(mean, [0.3, 0.5, 0.7])
    across = [each / np.linalg.norm(each) for each in (first, np.cross(mean, first))]
    angles = np.linspace(0, np.pi, 4000)
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ across
    return len(spins) * ((directions @ moments) * directions).sum(1).min() / (mean @ mean)


@check("emitters")
def emitters(random: Random) -> Miss:
    """Their state, the light that they emit, and their squeezing."""
    count, is_guided, accuracy = int(random.integers(2, 6)), random.random() < 0.3, 1e-4
    points, k = np.arange(count)[:, None] * [1, 0, 0] + random.uniform(-0.3, 0.3, (count, 3)), random.uniform(1, 5)
    dipole, wave, towards = random.normal(size=(3, 2)) @ [1, 1j], random.normal(size=3), random.normal(size=3)
    dipole, towards, (rabi, detuning) = (
        dipole / np.linalg.norm(dipole),
        towards / np.linalg.norm(towards),
        random.random(2),
    )
    twin, table = Twin(tm.Lattice(positions=points), [2] * count), np.diag(np.full(count, -0.5j))
    for i, j in itertools.permutations(range(count), 2):
        guided = -0.5j * np.exp(1j * k * abs(points[i, 0] - points[j, 0]))
        table[i, j] = guided if is_guided else -3 * np.pi / k * dipole.conj() @ green(points[i] - points[j], k) @ dipole
    lower = [twin.op({site: "-"}) for site in range(count)]

    def quadratic(weights: np.ndarray) -> qutip.Qobj:
        return sum(each * lower[i].dag() * lower[j] for (i, j), each in np.ndenumerate(weights))

    drive = sum(rabi / 2 * np.exp(-1j * point @ wave) * each for point, each in zip(points, lower, strict=True))
    twin.hamiltonian += quadratic(table.real - detuning * np.eye(count)) + drive + drive.dag()
    rates, modes = np.linalg.eigh(-2 * table.imag)
    twin.jumps = [max(0, rate) ** 0.5 * np.dot(mode, lower) for rate, mode in zip(rates, modes.T, strict=True)]
    options = {"waveguide": is_guided, "rabi": rabi, "detuning": detuning, "wave_vector": wave}
    model, phases = (
        tm.models.emitters(twin.model.lattice, 2 * np.pi / k, dipole, **options),
        np.exp(1j * k * points @ towards),
    )
    light = {"all": tm.emission_rate(model), "one": tm.intensity(model.lattice, 2 * np.pi / k, towards)}
    result = tm.evolve(model, "+x", [0, 0.6], accuracy=accuracy, observables=light | {"xi": tm.squeezing}, **QUIET)
    rho = twin.solved(qutip.tensor([(qutip.basis(2, 0) + qutip.basis(2, 1)).unit()] * count).proj(), 0, 0.6)
    true = {"all": quadratic(-2 * table.imag), "one": quadratic(np.outer(phases, phases.conj()))}
    errors = [abs(result[name][-1] - qutip.expect(each, rho)) / count**2 for name, each in true.items()]
    errors += [twin.missed_by(result.state, rho), abs(1 / result["xi"][-1] - 1 / wineland(twin, rho))]
    return Miss(max(errors) / accuracy, result.verdict.error_estimate / accuracy)


def _shape(random: Random, axes: int):
    """Return an exponential, a dressed or an anisotropic dipolar coupling, as a function of rows of displacements."""
    length, axis, kind = random.uniform(0.6, 1.6), random.normal(size=axes), random.integers(2 + (axes < 3))

    def shape(r: np.ndarray) -> np.ndarray:
        d = np.linalg.norm(r, axis=-1)
        return (
            np.exp((1 - d) / length * 2),
            1 / (1 + (d / length) ** 6),
            (1 - 3 * (r @ axis / d) ** 2 / (axis @ axis)) / d**3 / 2,
        )[kind]

    return shape


@check("couplings by a function")
def by_a_function(random: Random) -> Miss:
    """An Ising quench, whose ⟨x⟩ is a product of cosines. A field along z makes the sign of the sum count."""
    lattices = [tm.Chain(9), tm.Ring(21), tm.Torus(3, 3), tm.Patch(5, 4), tm.InfiniteChain(), tm.InfinitePlane()]
    lattice = [*lattices, tm.InfinitePlane([[1, 0], [0.5, 0.9]]), tm.InfiniteCrystal()][random.integers(8)]
    axes, time, tilt, accuracy = len(lattice.shape), random.uniform(0.05, 0.25), random.uniform(0.3, 1.5), 1e-3
    shape, cutoff = _shape(random, axes), 2.5 if random.random() < 0.3 else None
    side = np.array(lattice.shape if lattice.is_finite else [(4001, 1201, 81)[axes - 1]] * axes)
    steps = np.indices(side).reshape(axes, -1).T - side // 2 * np.array(lattice.periodic)
    apart = steps[steps.any(1)] @ getattr(lattice, "vectors", np.eye(axes))
    couplings = shape(apart) * (np.linalg.norm(apart, axis=1) <= (cutoff or np.inf))
    z, far = np.cos(tilt), 0.0
    if axes == 2 and not (lattice.is_finite or cutoff):  # what a sum of 1/d³ lacks halves as the side doubles
        far = couplings[np.abs(steps[steps.any(1)]).max(1) > side[0] // 4].sum()
    true = np.sin(tilt) * np.prod(np.cos(2 * couplings * time) + 1j * z * np.sin(2 * couplings * time))
    true *= np.exp(2j * z * far * time - 2 * 0.1 * time)
    model = tm.Lindbladian(lattice).add_coupling("z", "z", function=shape, cutoff=cutoff).add_jump("z", 0.1)
    method = "infinite" if axes == 1 and not lattice.is_finite and random.random() < 0.5 else "auto"
    start = [math.cos(tilt / 2), math.sin(tilt / 2)]
    result = tm.evolve(model, start, [0, time], accuracy=accuracy, method=method, time_limit=20, **QUIET)
    return Miss(abs(result.profiles[-1, 0, :2] @ [1, 1j] - true) / accuracy, result.verdict.error_estimate / accuracy)


def symmetric_cavity(spins: int, levels: int, start: tuple[int, bool], times, **rates) -> np.ndarray:
    """Return ⟨z⟩ and the photons of `models.cavity`, from a Fock state and spins that are all up or all down."""
    from qutip import piqs

    decay, dephasing = rates.get("decay", 0), rates.get("dephasing", 0)
    total = {each: (piqs.jspin(spins, each) if decay or dephasing else qutip.jmat(spins / 2, each)) for each in "xz+"}
    size = total["z"].shape[0]
    a = qutip.tensor(qutip.destroy(levels), qutip.qeye(size)).to("csr")
    x, z, up = (qutip.tensor(qutip.qeye(levels), total[each]).to("csr") for each in "xz+")
    half = rates["coupling"] * a * (2 * x if rates.get("counter_rotating") else up) + rates.get("drive", 0) * a
    free = rates.get("cavity_frequency", 0) * a.dag() * a + rates.get("spin_frequency", 0) * z
    generator = qutip.liouvillian(half + half.dag() + free, [rates.get("loss", 0) ** 0.5 * a])
    if decay or dephasing:
        own = piqs.Dicke(spins, emission=decay, dephasing=dephasing).liouvillian().to("csr")
        generator += qutip.super_tensor(qutip.to_super(qutip.qeye(levels)).to("csr"), own)
    rho = qutip.tensor(qutip.fock_dm(levels, start[0]), qutip.fock_dm(size, 0 if start[1] else spins))
    return np.real(qutip.mesolve(generator, rho, times, e_ops=[2 * z / spins, a.dag() * a], options=TIGHT).expect)


@check("large, spins in a cavity")
def cavity(random: Random) -> Miss:
    spins, levels, accuracy = (
        int(random.integers(10, 21)),
        int(random.integers(7, 12)),
        float(random.choice([1e-2, 3e-3])),
    )
    start, rates = (int(random.integers(3)), random.random() < 0.3), {"coupling": spins**-0.5}
    for name, size, chance in (("loss", 4, 0.8), ("decay", 1, 0.4), ("dephasing", 1, 0.3), ("drive", 0.4, 0.4)):
        rates[name] = size * random.random() * (random.random() < chance)
    rates |= {"spin_frequency": random.normal(), "cavity_frequency": random.normal()}
    rates["counter_rotating"], times = (
        random.random() < 0.25,
        np.linspace(0, random.uniform(0.5, 1 if start[1] else 3), 4),
    )
    given = [str(start[0]), *["+z" if start[1] else "-z"] * spins]
    result = tm.evolve(
        tm.models.cavity(spins, levels, **rates), given, times, accuracy=accuracy, time_limit=20, **QUIET
    )
    true = symmetric_cavity(spins, levels, start, times, **rates)[:, : len(result.times)]
    error = gap([result["mz_d2"], result[f"num_d{levels}"]], true)
    return Miss(error / accuracy, result.verdict.error_estimate / accuracy)


def thermal_ising(sites: float, field: float, beta: float, is_ring: bool = False) -> tuple[float, float]:
    """Return the free energy and the mean ⟨x⟩ of H = −Σ z z − field Σ x, by free fermions."""

    def free_energy(h: float) -> float:
        if not is_ring and math.isfinite(sites):
            levels = np.linalg.svd(h * np.eye(int(sites)) + np.eye(int(sites), k=1), compute_uv=False)
            return -np.logaddexp(beta * levels, -beta * levels).mean() / beta
        count = int(sites) if is_ring else 20000
        odd, even = (beta * abs(h - np.exp(2j * np.pi * (np.arange(count) + each) / count)) for each in (0.5, 0))
        logs = [np.logaddexp(each, -each).sum() for each in (odd, even)]
        parity = 1 + np.tanh(odd).prod() + np.exp(logs[1] - logs[0]) * (1 - np.sign(h - 1) * np.tanh(even).prod())
        return -(logs[0] + np.log(parity / 2) * is_ring) / count / beta

    return free_energy(field), (free_energy(field - 1e-5) - free_energy(field + 1e-5)) / 2e-5


@check("large, thermal Ising chains")
def thermal_chains(random: Random) -> Miss:
    sites, field, beta = int(random.integers(16, 70)), random.uniform(0.3, 1.7), 10 ** random.uniform(-0.7, 0.7)
    kind, accuracy = random.integers(3), float(random.choice([1e-3, 1e-4]))
    model = tm.Lindbladian((tm.Chain(sites), tm.Ring(sites), tm.InfiniteChain())[kind])
    model.add_coupling("z", "z", -1).add_field("x", -field)
    state = tm.thermal_state(model, beta, accuracy=accuracy, time_limit=30, **QUIET)
    true = thermal_ising(math.inf if kind == 2 else sites, field, beta, kind == 1)
    return Miss(gap([state.free_energy, tm.magnetization(state, "x")], true) / accuracy, state.error / accuracy)


def lossy_fermions(hopping: np.ndarray, losses: np.ndarray, filled: np.ndarray, time: float) -> tuple:
    """Return the model by Jordan and Wigner's strings, and ⟨c_i† c_j⟩ from its two-point equations."""
    model = tm.Lindbladian(tm.Chain(len(hopping))).add_field("n", hopping.diagonal().real)
    string = np.diag([-1, 1])
    for i, j in np.argwhere(np.triu(hopping, 1)).tolist():
        between, sites = [string] * (j - i - 1), range(i, j + 1)
        model.add_term(["+", *between, "-"], hopping[i, j], sites=sites)
        model.add_term(["-", *between, "+"], hopping[j, i], sites=sites)
    for site in np.flatnonzero(losses).tolist():
        model.add_jump([*[string] * site, "-"], losses[site], sites=range(site + 1))
    moved = expm((-1j * hopping - np.diag(losses) / 2) * time)
    return model, moved.conj() * filled @ moved.T


@check("large, fermions with loss")
def fermions(random: Random) -> Miss:
    sites, accuracy, time = int(random.integers(14, 31)), float(random.choice([1e-2, 3e-3])), random.uniform(0.5, 1.5)
    hopping = np.eye(sites, k=1) * np.exp(1j * random.random()) + np.diag(random.normal(size=sites)) / 4
    first = random.integers(sites - 9)
    hopping[first, first + random.integers(2, 9)] = random.choice([0, 0.6])
    losses = random.uniform(0.2, 2, sites) * (random.random(sites) < random.choice([0.1, 0.5, 1]))
    filled = random.random(sites) < 0.5
    model, true = lossy_fermions(hopping + hopping.conj().T, losses, filled, time)
    start = ["+z" if each else "-z" for each in filled]
    result = tm.evolve(model, start, [0, time], accuracy=accuracy, time_limit=20, **QUIET)
    found = tm.correlation_matrix(result.state, "+", "-")
    error = max(gap(found.diagonal(each), true.diagonal(each)) for each in (0, 1)) * 2 * (result.time == time)
    return Miss(error / accuracy, result.verdict.error_estimate / accuracy)


@check("large, squeezing")
def twisting(random: Random) -> Miss:
    """Ising couplings under dephasing, from +x."""
    lattice = [tm.Patch(6, 6), tm.Chain(30), tm.Torus(4, 4), tm.Ring(40)][random.integers(4)]
    alpha, time, rate, accuracy = (
        random.uniform(2, 4),
        random.uniform(0.03, 0.15),
        random.random(),
        random.choice([1e-2, 3e-3]),
    )
    count, fade = lattice.sites, np.exp(-2 * rate * time)
    angles = 2 * time * (lattice.distances(count) + np.diag(np.full(count, np.inf))) ** -alpha
    mean, across, mixed = fade * np.cos(angles).prod(1).mean(), 1.0, 0.0
    for i, j in itertools.permutations(range(count), 2):
        first, second = np.delete(angles[[i, j]], [i, j], axis=1)
        across += fade**2 * (np.cos(first - second).prod() - np.cos(first + second).prod()) / 2 / count
        mixed += fade * np.sin(angles[i, j]) * np.cos(first).prod() / count
    true = np.linalg.eigvalsh([[across, mixed], [mixed, 1]])[0] / mean**2
    model = tm.Lindbladian(lattice).add_coupling("z", "z", alpha=alpha).add_jump("z", rate)
    options = {"accuracy": accuracy, "observables": {"xi": tm.squeezing}, "time_limit": 20}
    result = tm.evolve(model, "+x", [0, time], **options, **QUIET)
    return Miss(abs(result["xi"][-1] - true) / max(1, true**2) / accuracy, result.verdict.error_estimate / accuracy)
