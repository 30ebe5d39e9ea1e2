"""Checks of the Pulser and Braket backends and of the noise of atoms, against Hamiltonians that are built by hand."""

import itertools
import math
import types
from typing import Any

import numpy as np
import scipy.linalg

import torchmpo as tm
from tests.harness.dynamics import DEVIATIONS, surprise
from tests.harness.judge import QUIET, check, gap
from tests.harness.oracle import Oracle, constant


def register(random: np.random.Generator, count: int) -> np.ndarray:
    cells = random.permutation(9)[:count]
    return random.uniform(6, 9) * (np.column_stack([cells % 3, cells // 3]) + random.uniform(-0.05, 0.05, (count, 2)))


def rydberg(points: np.ndarray, c6: float, decay: float, dephasing: float) -> Oracle:
    oracle = Oracle(len(points))
    for i, j in itertools.combinations(range(len(points)), 2):
        oracle.terms.append((oracle.on({i: "n", j: "n"}), constant(c6 / math.dist(points[i], points[j]) ** 6)))
    for site, (op, rate) in itertools.product(range(len(points)), [("-", decay), ("n", dephasing)]):
        oracle.jumps.append((oracle.on({site: op}), constant(rate)))
    return oracle


def total(oracle: Oracle, op: str, weights: Any = None) -> Any:
    weights = np.ones(oracle.sites) if weights is None else weights
    return sum(weight * oracle.on({site: op}) for site, weight in enumerate(weights))


@check("Pulser")
def pulser_backend(random: np.random.Generator) -> float:
    """Several channels on one transition, each with its own phase, and one that may be idle."""
    import pulser
    from pulser.backend import CorrelationMatrix

    from torchmpo.pulser import MPOBackend, MPOConfig

    points, rates = register(random, int(random.integers(1, 5))), random.uniform(0.05, 1, 2) * random.integers(2)
    names, device, duration = [f"q{k}" for k in range(len(points))], pulser.MockDevice, int(random.integers(100, 400))
    sequence = pulser.Sequence(pulser.Register(dict(zip(names, points, strict=True))), device)
    oracle, times = rydberg(points, device.interaction_coeff, rates[0], 2 * rates[1]), np.arange(duration + 1) / 1e3
    for index in range(random.integers(1, 4)):
        is_local, phase, ends = random.random() < 0.4, random.uniform(0, 6), random.uniform(0, 9, 4)
        kind = {"channel_id": "rydberg_local", "initial_target": "q0"} if is_local else {"channel_id": "rydberg_global"}
        sequence.declare_channel(str(index), **kind)
        waveforms = pulser.RampWaveform(duration, *ends[:2]), pulser.RampWaveform(duration, *ends[2:] - 4)
        sequence.add(pulser.Pulse(*waveforms, phase), str(index), protocol="no-delay")
        weights = np.eye(len(points))[0] if is_local else None
        drive = (math.cos(phase) * total(oracle, "x", weights) - math.sin(phase) * total(oracle, "y", weights)) / 2
        for matrix, waveform in zip((drive, -total(oracle, "n", weights)), waveforms, strict=True):
            samples = np.append(waveform.samples.as_array(), 0)
            oracle.terms.append((matrix, lambda t, samples=samples: np.interp(t, times, samples)))  # type: ignore[misc]
    if random.random() < 0.2:
        sequence.declare_channel("idle", "raman_local", initial_target="q0")
    noise = pulser.NoiseModel(relaxation_rate=rates[0], dephasing_rate=rates[1])
    config = MPOConfig(observables=[CorrelationMatrix()], noise_model=noise, accuracy=1e-3)
    found = MPOBackend(sequence, config=config).run().correlation_matrix[-1]
    oracle.corners.add(times[-2])
    rho, sites = oracle.evolve(oracle.product(["-z"]), [times[-1]])[0], range(len(points))
    return gap(found, [[np.trace(oracle.on({i: "n", j: "n"}) @ rho) for j in sites] for i in sites]) / 1e-3


def braket_program(
    random: np.random.Generator, count: int, rates: Any = (0, 0), sign: int = 1
) -> tuple[Any, Oracle, float]:
    """Return a program with a vacancy, steps of the phase and a local detuning, its oracle, and its duration.

    The `sign` of the phase is 1 in Braket's simulator, and −1 on Aquila.
    """
    from braket import ahs
    from braket.timings.time_series import TimeSeries

    points, duration = register(random, count + 1), round(random.uniform(0.2, 0.8), 3)
    points[-1] += random.choice([0, 25, 60])  # an atom may stand apart
    filled = np.arange(count + 1) != random.integers(count)
    atoms, pattern = ahs.AtomArrangement(), random.random(count + 1)
    for point, is_filled in zip(points, filled, strict=True):
        atoms.add((point * 1e-6).tolist(), ahs.SiteType.FILLED if is_filled else ahs.SiteType.VACANT)
    times = np.array([0, *np.sort(random.choice(range(1, 20), 2, replace=False)) * duration / 20, duration])
    amplitude, phase = np.array([0, *random.uniform(3, 15, 2), 0]), np.array([0, *random.uniform(-3, 3, 3)])
    detuning, local = random.uniform(-10, 10, 4), np.array([0, *random.uniform(0, 10, 2), 0])

    def series(values: np.ndarray, unit: float = 1e6) -> Any:
        return TimeSeries.from_lists((times * 1e-6).tolist(), (values * unit).tolist())

    fields = ahs.DrivingField(amplitude=series(amplitude), phase=series(phase, 1), detuning=series(detuning))
    shift = ahs.LocalDetuning(ahs.Field(series(local), ahs.Pattern(pattern.tolist())))
    oracle = rydberg(points[filled], 5.42e6, *rates)

    def rabi(t: float) -> complex:
        return np.interp(t, times, amplitude) / 2 * np.exp(1j * sign * phase[np.searchsorted(times, t) - 1])

    oracle.terms += [(total(oracle, "x"), lambda t: rabi(t).real), (total(oracle, "y"), lambda t: -rabi(t).imag)]
    oracle.terms.append((total(oracle, "n"), lambda t: -np.interp(t, times, detuning)))
    oracle.terms.append((total(oracle, "n", pattern[filled]), lambda t: -np.interp(t, times, local)))
    oracle.corners |= set(times)
    return ahs.AnalogHamiltonianSimulation(atoms, fields + shift), oracle, duration


def counts_of(result: Any) -> np.ndarray:
    """Return how often each outcome of the filled sites was seen, with level 0 as the Rydberg state."""
    filled = result.measurements[0].pre_sequence == 1
    levels = np.array([each.post_sequence[filled] for each in result.measurements])
    return np.bincount(levels @ 2 ** np.arange(filled.sum())[::-1], minlength=2 ** filled.sum())


@check("Braket")
def braket_backend(random: np.random.Generator) -> float:
    """Shots under jumps, detection errors and sometimes a detuning that changes from shot to shot."""
    from braket.devices import LocalSimulator

    rates, wrong = random.uniform(0, 1, 2) * random.integers(2), random.uniform(0, 0.1, 2) * random.integers(2)
    spread = random.uniform(1, 3) * (random.random() < 0.15)
    program, oracle, duration = braket_program(random, int(random.integers(1, 4 if spread else 6)), rates)
    noise = dict(zip(("decay", "dephasing", "false_positive", "false_negative"), [*rates, *wrong], strict=True))
    options = {"noise": noise | {"detuning": spread}, "seed": int(random.integers(2**31))}
    result = LocalSimulator("torchmpo").run(program, shots=200 if spread else 2000, **options).result()
    (shifts, weights), shift = np.polynomial.hermite_e.hermegauss(7 if spread else 1), [0.0]
    oracle.terms.append((total(oracle, "n"), lambda t: shift[0]))
    chances = np.zeros(oracle.size)
    for shift[0], weight in zip(spread * shifts, weights, strict=True):
        chances += weight * oracle.evolve(oracle.product(["-z"]), [duration])[0].diagonal().real
    camera = np.array([[1 - wrong[1], wrong[0]], [wrong[1], 1 - wrong[0]]])
    return surprise(counts_of(result), oracle.on(dict.fromkeys(range(oracle.sites), camera)).real @ chances)


@check("Braket, to_model")
def braket_model(random: np.random.Generator) -> float:
    program, oracle, duration = braket_program(random, int(random.integers(1, 7)))
    return _final_error(program if random.random() < 0.5 else program.to_ir().json(), oracle, duration)


def _final_error(source: Any, oracle: Oracle, true_duration: float, **options: Any) -> float:
    from torchmpo.braket import to_model

    model, start, duration = to_model(source, **options)
    found = tm.density_matrix(tm.evolve(model, start, [duration], accuracy=1e-3, **QUIET).state)
    return gap(oracle.moments(found), oracle.moments(oracle.evolve(oracle.product(["-z"]), [true_duration])[0])) / 1e-3


@check("Braket, Aquila's sign")
def aquila(random: np.random.Generator) -> float:
    """A program with the option, or the same as a task of bloqade, which implies it."""
    program, oracle, duration = braket_program(random, int(random.integers(1, 6)), sign=-1)
    if random.random() < 0.4:
        return _final_error(program, oracle, duration, convention="aquila")
    plain = program.to_ir().dict()
    (drive,), (shift,) = (plain["hamiltonian"][name] for name in ("drivingFields", "localDetuning"))
    fields = {f"rabi_frequency_{name}": {"global": drive[name]["time_series"]} for name in ("amplitude", "phase")}
    local = shift["magnitude"]["time_series"] | {"lattice_site_coefficients": shift["magnitude"]["pattern"]}
    fields["detuning"] = {"global": drive["detuning"]["time_series"], "local": local}
    task = {"lattice": plain["setup"]["ahs_register"], "effective_hamiltonian": {"rydberg": fields}}
    return _final_error(task, oracle, duration)


@check("Braket, bloqade's emulator")
def emulator(random: np.random.Generator) -> float:
    """A stand-in for its task, with smooth and jumping waveforms, a gliding phase and a weight for each atom."""
    thing, count, duration = types.SimpleNamespace, int(random.integers(1, 5)), random.uniform(0.2, 0.8)
    points, (sizes, speeds), edge = register(random, count), random.uniform(1, 9, (2, 3)), duration * random.random()
    oracle, weights = rydberg(points, 5.42e6, 0, 0), random.random((2, count))
    waveforms = [
        lambda t: sizes[0] * np.sin(speeds[0] * t),
        lambda t: sizes[1] / 3 * np.cos(speeds[1] * t),
        lambda t: sizes[2] * (t > edge) - speeds[2] * t,
    ]
    drive, phase, detuning = (thing(emit=lambda each=each: each) for each in waveforms)
    atoms = [thing(target_atoms=dict(enumerate(each))) for each in weights]
    fields = thing(
        rabi=[thing(amplitude=drive, phase=phase, operator_data=atoms[0])],
        detuning=[thing(amplitude=detuning, operator_data=atoms[1])],
    )
    geometry = thing(geometry=thing(sites=points.tolist(), filling=[1] * count), blockade_radius=0)
    task = thing(emulator_ir=thing(register=geometry, duration=duration, pulses={"rydberg": fields}))
    for op, part in (("x", np.cos), ("y", np.sin)):
        oracle.terms.append((total(oracle, op, weights[0]), lambda t, f=part: waveforms[0](t) / 2 * f(waveforms[1](t))))
    oracle.terms.append((-total(oracle, "n", weights[1]), waveforms[2]))
    oracle.corners.add(edge)
    return _final_error(task, oracle, duration)


@check("fit_noise")
def noise_fit(random: np.random.Generator) -> float:
    """The oracle draws the shots of three programs. One fitted parameter is judged by its own standard error."""
    from torchmpo.braket import fit_noise

    rates, wrong, programs, results = random.uniform(0.1, 1, 2), random.uniform(0.01, 0.1, 2), [], []
    for _ in range(3):
        program, oracle, duration = braket_program(random, int(random.integers(1, 3)), rates)
        chances = oracle.evolve(oracle.product(["-z"]), [duration])[0].diagonal().real.clip(0)
        outcomes = random.choice(oracle.size, 4000, p=chances / chances.sum())
        levels = np.column_stack(np.unravel_index(outcomes, (2,) * oracle.sites))
        before = np.tile([site.site_type.value == "Filled" for site in program.register], (len(levels), 1))
        after = np.zeros(before.shape, dtype=int)
        after[before] = (levels ^ (random.random(levels.shape) < wrong[::-1][levels])).ravel()
        programs.append(program)
        results.append([before.astype(int), after])
    true = dict(zip(("decay", "dephasing", "false_positive", "false_negative"), [*rates, *wrong], strict=True))
    names = random.permutation(list(true))[:2].tolist()
    known = {name: value for name, value in true.items() if name not in names}
    fit = fit_noise(programs, results, names, noise=known, convention="braket", **QUIET)
    return abs(getattr(fit.noise, names[0]) - true[names[0]]) / (DEVIATIONS * fit.errors[names[0]])


@check("trajectories, noise from shot to shot")
def shot_to_shot(random: np.random.Generator) -> float:
    """Two atoms under one kind of noise. The oracle averages over it by quadrature."""
    kind = str(random.choice(["detuning", "doppler", "amplitude", "position", "height", "missing"]))
    size, (rabi, detuning, coupling) = random.uniform(0.05, 0.15), random.uniform(1, 4, 3)
    noise = {kind: size * {"detuning": 10, "doppler": 10, "position": 0.3, "height": 2, "missing": 3}.get(kind, 1)}
    model = tm.Lindbladian(tm.Chain(2)).add_field("x", rabi / 2).add_field("n", -detuning)
    model.add_coupling("n", "n", coupling, alpha=6)
    seed = int(random.integers(2**31))
    result = tm.trajectories(model, "-z", [1], noise=tm.AtomNoise(**noise), trajectories=100, seed=seed, **QUIET)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    points = list(zip(noise[kind] * nodes, weights / weights.sum(), strict=True))
    points = [(0, noise[kind]), (1, 1 - noise[kind])] if kind == "missing" else points
    oracle, true = Oracle(2), 0.0
    for (first, weight), (second, other) in itertools.product(points, repeat=2):
        present = [first, second] if kind == "missing" else [1, 1]
        shifts = {"detuning": [first, first], "doppler": [first, second]}.get(kind, [0, 0])
        apart = {"position": (1 + 2**0.5 * first, 2**0.5 * second), "height": (1, first - second)}
        distance = math.hypot(*apart.get(kind, (1, 0)))
        hamiltonian = rabi / 2 * (1 + first * (kind == "amplitude")) * total(oracle, "x", present)
        hamiltonian -= total(oracle, "n", np.add(detuning, shifts))
        hamiltonian += coupling / distance**6 * oracle.on({0: "n", 1: "n"})
        ket = scipy.linalg.expm(-1j * hamiltonian)[:, -1]
        true += weight * other * np.vdot(ket, total(oracle, "z") @ ket).real / 2
    return abs(result["mz"][-1] - true) / (DEVIATIONS * result["mz_stderr"][-1] + 1e-4)
