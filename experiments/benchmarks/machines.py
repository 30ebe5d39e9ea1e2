"""Nearly closed arrays: kets and trajectories beside emu-mps and Braket's simulator, each peer at several settings."""

import functools
import itertools
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pulser
from pulser.backend import BitStrings, Occupation

import torchmpo as tm
from experiments import common
from torchmpo.files import runfile
from torchmpo.pulser import MPOBackend, MPOConfig

SHARES = np.linspace(0, 1, 13)[1:].tolist()
ARRAYS = [(7, 0, 16), (7, 0, 32), (7, 0, 64), (7, 16, 16), (10, 0, 16), (10, 0, 32)]  # side, trajectories, χ
Row = dict[str, Any]


def sweep(width: int, height: int = 1, speed: int = 1) -> pulser.Sequence:
    """Return the sweep of the cases in `machines`: a blockade of 150 rad/µs in a row, and of 40 in an array."""
    spacing = (pulser.MockDevice.interaction_coeff / (150 if height == 1 else 40)) ** (1 / 6)
    sequence = pulser.Sequence(pulser.Register.rectangle(height, width, spacing, prefix="q"), pulser.MockDevice)
    sequence.declare_channel("main", "rydberg_global")
    stages = (500, (0, 12.6), (-50, -50)), (2000, (12.6, 12.6), (-50, 50)), (500, (12.6, 0), (50, 50))
    for duration, rabi, detuning in stages:
        count = duration // speed  # a ramp's last sample lies one nanosecond before its end
        ramps = [pulser.RampWaveform(count, begin, end - (end - begin) / count) for begin, end in (rabi, detuning)]
        sequence.add(pulser.Pulse(ramps[0], ramps[1], 0), "main")
    return sequence


def ramped(sequence: pulser.Sequence, **options: Any) -> np.ndarray:
    """Return 1 + ⟨z⟩ of each atom at each time."""
    config = MPOConfig(observables=[Occupation()], default_evaluation_times=SHARES, **options)
    return 2 * np.array(MPOBackend(sequence, config=config).run().occupation)


def ours(sequence: pulser.Sequence, **options: Any) -> tuple[float, np.ndarray]:
    return common.timed(functools.partial(ramped, sequence, **options))


def theirs(sequence: pulser.Sequence, **options: Any) -> tuple[float, np.ndarray]:
    import emu_mps

    observables = [emu_mps.Occupation(evaluation_times=SHARES)]
    config = emu_mps.MPSConfig(gpu=False, log_level=logging.ERROR, observables=observables, **options)
    seconds, results = common.timed(emu_mps.MPSBackend(sequence, config=config).run)
    return seconds, 2 * np.array(results.occupation)


def kets(quick: bool) -> Iterator[Row]:
    """Both codes run the same Pulser sequence. The error is that of ⟨z⟩, against a much finer run."""
    cases: dict[str, Any] = {"4 x 4": (sweep(4, 4), {"accuracy": 3e-5}), "chain of 51": (sweep(51), {"bond_dim": 20})}
    for name, (sequence, finest) in ({"4 atoms": (sweep(4, speed=10), {"accuracy": 1e-5})} if quick else cases).items():
        true, runs = (
            ours(sequence, **finest)[1],
            [(ours, each) for each in ({"accuracy": 2e-3}, {"accuracy": 2e-2}, {"bond_dim": 8})],
        )
        peer = [{"dt": 25, "precision": 1e-3, "max_bond_dim": 16}, {"dt": 10, "precision": 3e-4, "max_bond_dim": 16}]
        peer = [{"dt": 25, "precision": 1e-3, "max_bond_dim": 8}] if name.startswith("chain") else peer
        for run, options in runs + [(theirs, each) for each in ([] if quick else peer)]:
            seconds, found = run(sequence, **options)
            code = "torchmpo" if run is ours else "emu-mps"
            yield {
                "case": name,
                "code": code,
                "settings": str(options),
                "seconds": seconds,
                "error": np.abs(found - true).max(),
            }


def trajectories(quick: bool) -> Iterator[Row]:
    """The noisy 4 x 4 under both unravellings. `deviations` is the worst site's error over its standard error."""
    model, start, times, _, true = common.case("machines/noisy_4x4")
    times, count = times[:2] if quick else times, 8 if quick else 48
    for unravelling in ("auto", "physical"):
        options: dict[str, Any] = {"trajectories": count, "unravelling": unravelling, "bond_dim": 32, "tolerance": 2e-4}
        seconds, result = common.timed(
            functools.partial(tm.trajectories, model, start, times, seed=1, progress=False, **options)
        )
        sites = [int(name[3:]) for name in true if name.startswith("mz@")]
        misses = np.abs(result.profiles[:, sites, 2] - np.array([true[f"mz@{site}"][: len(times)] for site in sites]).T)
        assert result.profile_errors is not None
        errors = result.profile_errors[:, sites, 2]
        figures = {
            "seconds_each": seconds / count,
            "error": misses.max(),
            "deviations": (misses / (errors + 1e-3)).max(),
        }
        yield {"unravelling": unravelling, **figures, "variance": count * np.mean(errors[-1] ** 2)}
    if not quick:
        noise = pulser.NoiseModel(relaxation_rate=0.01, dephasing_rate=0.05)
        seconds = theirs(sweep(4, 4), noise_model=noise, n_trajectories=1, dt=25, precision=1e-3, max_bond_dim=16)[0]
        yield {"unravelling": "emu-mps", "seconds_each": seconds}


def arrays(quick: bool) -> Iterator[Row]:
    """The sweep of the case `closed_7x7`. It has no true values, but it has the symmetries of the square."""
    config = runfile.read_config(common.CASES / "machines/closed_7x7.toml")
    _, start, times, _, _ = common.case("machines/closed_7x7")
    for side, count, bond_dim in [(7, 0, 4)] if quick else ARRAYS:
        model = runfile.build_model(config | {"lattice": config["lattice"] | {"shape": [side, side]}})
        run = functools.partial(common.run, model, start, times[: 2 if quick else None], bond_dim=bond_dim)
        signs = (-1) ** np.add.outer(range(side), range(side))
        if count:
            order = [(sign / side**2, {site: "z"}) for site, sign in enumerate(signs.ravel())]
            options: Row = {"trajectories": count, "seed": 0, "observables": {"order": order}, "progress": False}
            noisy = model.add_jump("-", 0.01).add_jump("n", 0.1)
            run = functools.partial(tm.trajectories, noisy, start, times, bond_dim=bond_dim, **options)
        seconds, result = common.timed(run)
        z = result.profiles[:, :, 2].reshape(-1, side, side)
        asymmetry = max(np.abs(z - image).max() for image in (z[:, ::-1], z[:, :, ::-1], z.swapaxes(1, 2)))
        row = {"side": side, "trajectories": count, "bond_dim": bond_dim, "seconds": seconds, "asymmetry": asymmetry}
        yield row | {"order": (z[-1] * signs).mean(), "order_stderr": result["order_stderr"][-1] if count else 0.0}


def noisy_shots(quick: bool) -> Iterator[Row]:
    """1000 shots of a Pulser sequence with Doppler, amplitude and SPAM noise, and dephasing."""
    errors: Row = {"state_prep_error": 0.005, "p_false_pos": 0.01, "p_false_neg": 0.05}
    noise = pulser.NoiseModel(temperature=50, amp_sigma=0.02, dephasing_rate=0.05, **errors)
    sequence, draws = (sweep(4, speed=10), 2) if quick else (sweep(4, 4), 20)
    options: Row = {"noise_model": noise, "n_trajectories": draws, "accuracy": 0.03, "seed": 0}
    backend = MPOBackend(sequence, config=MPOConfig(observables=[BitStrings(num_shots=1000 // draws)], **options))
    seconds, results = common.timed(backend.run)
    kets = sum(each.settings.get("trajectories", 0) for each in backend.runs)
    yield {"code": "torchmpo", "seconds": seconds, "kets": kets, "shots": sum(results.final_bitstrings.values())}
    if not quick:
        seconds = theirs(sequence, noise_model=noise, n_trajectories=1, dt=25, precision=1e-3, max_bond_dim=16)[0]
        yield {"code": "emu-mps", "seconds": seconds, "kets": 1}


def braket(quick: bool) -> Iterator[Row]:
    """A sweep of 4 µs on chains of 11 atoms, with 1000 shots. Both simulators are at their defaults."""
    from braket import ahs
    from braket.devices import LocalSimulator

    def program(copies: int) -> Any:
        atoms, times = ahs.AtomArrangement(), [0, 0.8e-6, 3.2e-6, 4e-6]
        for copy, atom in itertools.product(range(copies), range(3 if quick else 11)):
            atoms.add((6.1e-6 * atom, 24e-6 * copy))
        fields = [0, 15.8e6, 15.8e6, 0], [-16.33e6, -16.33e6, 16.33e6, 16.33e6], [0.0] * 4
        return ahs.AnalogHamiltonianSimulation(atoms, ahs.DrivingField.from_lists(times, *fields))

    for name, copies in (("torchmpo", 1), ("torchmpo", 1), ("torchmpo", 4), ("braket_ahs", 1)):
        device = LocalSimulator(name)
        seconds, result = common.timed(functools.partial(device.run, program(copies), shots=1000))
        yield {
            "simulator": name,
            "copies": copies,
            "seconds": seconds,
            "density": result.result().get_avg_density().mean(),
        }


def cycles(quick: bool) -> Iterator[Row]:
    """A limit cycle with a slow mode, beside the plain evolution that comes within its tolerance of a longer one."""
    model = tm.Lindbladian(tm.Chain(2 if quick else 8)).add_field("x", lambda t: 0.3 * np.cos(2 * np.pi * t))
    model.add_field("z", 1.0).add_coupling("z", "z", 0.2).add_jump("z", 0.5).add_jump("-", 0.1 if quick else 0.01)
    own, cycle = common.timed(lambda: common.run(model, "+z", None, period=1.0, bond_dim=8))
    times = np.arange(0, 151 if quick else 1201, 10.0)
    seconds, plain = common.timed(lambda: common.run(model, "+z", times.tolist(), bond_dim=8))
    error = np.abs(cycle.profiles[-1] - plain.profiles[-1]).max()
    yield {"method": "steady_state", "periods": cycle.time, "seconds": own, "error": error}
    errors = np.abs(plain.profiles - plain.profiles[-1]).max(axis=(1, 2))
    row = np.argmax(errors <= max(error, cycle.settings["steady_tolerance"]))
    yield {"method": "evolve", "periods": times[row], "seconds": seconds * times[row] / times[-1], "error": errors[row]}


def gates(quick: bool) -> Iterator[Row]:
    """What a global gate costs: the same run with and without a small rotation at each save time."""
    times, curves = np.linspace(0, 2, 5 if quick else 41).tolist(), []
    for count in (0, len(times) - 1):
        model = tm.models.competing_ising(tm.Chain(4 if quick else 100))
        if count:
            model.add_gate("x", angle=1e-3, times=times[1:])
        seconds, result = common.timed(functools.partial(common.run, model, "-y", times, bond_dim=16))
        curves.append(result.profiles)
        moved = np.abs(curves[-1] - curves[0]).max()
        yield {"gates": count, "steps": result.steps, "seconds": seconds, "moved": moved}
