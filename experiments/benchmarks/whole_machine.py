"""All cores, batches of models, the work that a GPU would get, and the choice of the method."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common
from torchmpo.files import runfile

Rows = Iterator[dict[str, Any]]
QUIET: dict[str, Any] = {"progress": False}
SHORT = np.linspace(0, 2, 21)
METHODS = ("vector", "ket", "dense", "splitting", "infinite", "cumulants")
GRID_SEED = 6


def noisy_chain(sites: int, rabi: float = 4.0, noise: float = 0.1) -> tm.Lindbladian:
    return tm.models.rydberg_array(tm.Chain(sites), rabi=rabi, detuning=1.0, c6=8.0, decay=noise / 4, dephasing=noise)


def cores(quick: bool) -> Rows:
    """Seconds by the clock. The first call on two cores also starts the helper process, and a later one finds it."""
    sites, end = (4, 0.2) if quick else (24, 3.0)
    times, ring = np.linspace(0, end, 7), tm.models.competing_ising(tm.Ring(8 if quick else 200))
    scan = [noisy_chain(sites, rabi) for rabi in np.linspace(3, 5, 8)]
    sweep, start, rows = common.case("lab/rydberg_sweep_51")[:3]
    jobs: dict[str, Callable[..., Any]] = {
        "trajectories": partial(
            tm.trajectories, scan[0], "-z", times, trajectories=32, bond_dim=16, method="ket", seed=0
        ),
        "list": partial(tm.evolve, scan, "-z", times, bond_dim=40),
        "monte-carlo": partial(
            tm.evolve, ring, "-y", [end / 15], bond_dim=10, samples=5000, seed=0, method="monte-carlo"
        ),
        "search": partial(tm.evolve, sweep, start, rows[: 2 if quick else None]),
    }
    tm.evolve(ring, "-y", [0.01], bond_dim=4, samples=500, method="monte-carlo", t_start=0, **QUIET)
    common.run(noisy_chain(sites, noise=0), "-z", [0.1], bond_dim=16, method="ket")
    for name, job in jobs.items():
        (one, first), (two, second) = (_by_the_clock(partial(job, workers=each, t_start=0, **QUIET)) for each in (1, 2))
        pairs = zip(first, second, strict=True) if name == "list" else [(first, second)]
        apart = max(np.abs(a.profiles - b.profiles).max() for a, b in pairs)
        yield {"job": name, "one_core": one, "two_cores": two, "gain": one / two, "apart": apart}


def lists(quick: bool) -> Rows:
    """A scan of the field, with 21 rows, on one core. The error is that of ⟨z⟩, against a much finer run."""
    fields = np.linspace(0.3, 2, 4 if quick else 64)
    spins = [
        tm.Lindbladian(tm.Chain(5)).add_field("x", h).add_coupling("z", "z", alpha=3).add_jump("-", 0.5) for h in fields
    ]
    planes = [
        tm.Lindbladian(tm.InfinitePlane()).add_field("x", h).add_coupling("z", "z", 0.25).add_jump("-") for h in fields
    ]
    for case, scan, finer in (("five spins", spins, 1e-8), ("planes", planes, 1e-3 if quick else 1e-4)):

        def mz(scan: Any, **options: Any) -> np.ndarray:
            results = tm.evolve(scan, "-z", SHORT, **options, **QUIET)
            return np.array([each["mz"] for each in results]) if isinstance(results, list) else results["mz"]

        runs: dict[str, Callable[[], Any]] = {"list": partial(mz, scan), "loop": lambda scan=scan: list(map(mz, scan))}  # type: ignore[misc]
        if scan is spins:
            runs |= {"QuTiP": partial(_qutip, spins)} | ({} if quick else {"dynamiqs": _dynamiqs(spins)})
        true = mz(scan[::9], accuracy=finer)
        for code, run in runs.items():
            seconds, found = common.timed(run)
            yield {"case": case, "code": code, "seconds": seconds, "error": np.abs(np.array(found)[::9] - true).max()}


def launches(quick: bool) -> Rows:
    """Counts under the stand-in for CUDA, and the time of the same batched sweep on the CPU."""
    from tests.fake_cuda import FakeCuda

    ring = tm.models.competing_ising(tm.Ring(100 if quick else 200))
    state = common.run(ring, "-y", [0.5], bond_dim=4 if quick else 10).state
    with FakeCuda() as gpu:
        optimizer = tm.TDVP(state.to("cuda"), ring, estimator="monte-carlo", samples=300 if quick else 2000, seed=0)
        optimizer.step(), gpu.reset(), optimizer.step()
    yield {"job": "a Monte Carlo step", "kernels": gpu.kernels, "waits": gpu.waits.total()}
    options: dict[str, Any] = {"bond_dim": 16, "method": "ket", "seed": 0, "t_start": 0, "tolerance": 1e-5, **QUIET}
    model, times = noisy_chain(4 if quick else 30), [0.1] if quick else [0.5, 1.0]
    for count in (1, 32):
        run: Any = partial(tm.trajectories, model, "-z", times, trajectories=count, unravelling="physical", **options)
        with FakeCuda() as gpu, warnings.catch_warnings(action="ignore"):
            result = run(device="cuda")
        row = {"job": f"{count} trajectories", "kernels": gpu.kernels, "waits": gpu.waits.total()}
        seconds = {
            name: common.timed(partial(run, compiled=name == "compiled"))[0] / count for name in ("batched", "compiled")
        }
        yield row | {"jumps": sum(map(len, result.jumps or ()))} | seconds


def small(quick: bool) -> Rows:
    """Three atoms beside the simulators of Braket and Pulser. Each has its best of three runs."""
    import pulser
    from braket import ahs
    from braket.devices import LocalSimulator
    from pulser.backend import EmulationConfig, Occupation
    from pulser_simulation import QutipBackendV2, QutipConfig

    from torchmpo.pulser import MPOBackend

    atoms = ahs.AtomArrangement().add((0, 0)).add((0, 3e-6)).add((3e-6, 0))
    drive = ahs.DrivingField.from_lists([0, 3e-7, 1.9e-6, 2.2e-6], [0, 15e6, 15e6, 0], [-3e7, -3e7, 4e7, 4e7], [0] * 4)
    sequence = pulser.Sequence(pulser.Register.rectangle(1, 3, 20, prefix="q"), pulser.MockDevice)
    sequence.declare_channel("drive", "mw_global")
    sequence.add(pulser.Pulse.ConstantPulse(100 if quick else 2000, 3.0, 0, 0), "drive")

    def close_atoms(name: str) -> float:
        result = LocalSimulator(name).run(ahs.AnalogHamiltonianSimulation(atoms, drive), shots=1000).result()
        return float(np.mean(result.get_avg_density()))

    def every_nanosecond(backend: Any, config: Any) -> float:
        settings = config(observables=[Occupation()], default_evaluation_times="Full")
        return float(np.mean(backend(sequence, config=settings).run().occupation))

    cases = {
        "close atoms": (partial(close_atoms, "torchmpo"), partial(close_atoms, "braket_ahs")),
        "every nanosecond": (
            partial(every_nanosecond, MPOBackend, EmulationConfig),
            partial(every_nanosecond, QutipBackendV2, QutipConfig),
        ),
    }
    for case, runs in cases.items():
        with warnings.catch_warnings(action="ignore"):
            (ours, found), (theirs, true) = (min(common.timed(run) for _ in range(1 if quick else 3)) for run in runs)
        yield {"case": case, "torchmpo": ours, "peer": theirs, "ratio": ours / theirs, "apart": abs(found - true)}


def default(quick: bool, seed: int = GRID_SEED) -> Rows:
    """Random problems by default, and by each method that takes them. A named method gets the default's time."""
    sizes = [3] if quick else [2, 4, 6, 8, 10, 12, 16, 20, 36, 60]
    for index, (sites, noise) in enumerate(itertools.product(sizes, (0.0, 0.05, 2.0))):
        model, accuracy = _random_problem(np.random.default_rng([seed, index]), sites, noise)
        end = 1 + 2 * (model.lattice.is_line or sites <= 12) * (index % 2)
        run = partial(common.run, model, "-z", np.linspace(0, end, 6).tolist(), accuracy=accuracy)
        if not index:
            for name in METHODS[:4]:
                run(method=name)
        own, result = common.timed(partial(run, time_limit=30))
        seconds = dict[str, float]()
        for name in (name for name in METHODS if name != "infinite" or model.unit_cell == 1):
            try:
                found = common.timed(partial(run, method=name, time_limit=own + 0.1))
            except (tm.InputError, tm.EvolutionError):
                continue
            seconds |= {name: found[0]} if found[1].verdict.trusted else {}
        best, case = min(seconds, key=seconds.__getitem__, default=None), f"{model.lattice}; {_kind(model)}"
        row = {
            "case": case,
            "noise": noise,
            "time": end,
            "accuracy": accuracy,
            "default": result.settings["method"],
            "seconds": own,
        }
        yield row | {
            "warned": int(not result.verdict.trusted),
            "best": best,
            "ratio": max(1.0, own / seconds.get(best or "", own)),
        }


def noisy_array(quick: bool) -> Rows:
    """The staggered order after the sweep of `closed_7x7`, with decay and dephasing, from an hour on two cores."""
    config, (_, start, times, _, _) = (
        runfile.read_config(common.CASES / "machines/closed_7x7.toml"),
        common.case("machines/closed_7x7"),
    )
    side = 3 if quick else 7
    model = runfile.build_model(config | {"lattice": config["lattice"] | {"shape": [side, side]}})
    order = [((-1) ** (site % side + site // side) / side**2, {site: "z"}) for site in range(side**2)]
    options: dict[str, Any] = {
        "trajectories": 4 if quick else 1000,
        "bond_dim": 32,
        "tolerance": 1e-4,
        "time_limit": 3600,
        "seed": 0,
    }
    run = partial(
        tm.trajectories, model.add_jump("-", 0.01).add_jump("n", 0.1), start, times[-1:], t_start=0, workers=2
    )
    seconds, result = _by_the_clock(partial(run, observables={"order": order}, **options, **QUIET))
    figures = {"order": result["order"][-1], "order_stderr": result["order_stderr"][-1]}
    yield {"seconds": seconds, "trajectories": result.settings["trajectories"], **figures}


def _by_the_clock(job: Callable[[], Any]) -> tuple[float, Any]:
    with warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        outcome = job()
    return time.perf_counter() - started, outcome


def _qutip(scan: list[tm.Lindbladian]) -> np.ndarray:
    mean = sum(common.qutip_operator(5, site, "z") for site in range(5)) / 5
    return np.array(
        [common.solved(each, "-z", SHORT.tolist(), {"mz": mean}, rtol=1e-4, atol=1e-6)["mz"] for each in scan]
    )


def _dynamiqs(scan: list[tm.Lindbladian]) -> Callable[[], np.ndarray]:
    """Return its batched solve, which has been compiled already."""
    import dynamiqs

    hamiltonians, jumps = zip(*map(tm.to_qutip, scan), strict=True)
    batch = dynamiqs.stack([dynamiqs.asqarray(each.full()) for each in hamiltonians])
    mean, rho = sum(common.qutip_operator(5, site, "z") for site in range(5)) / 5, np.diag(np.eye(32)[-1]) + 0j
    ops = [dynamiqs.asqarray(each.full(), layout=dynamiqs.dia) for each in jumps[0]]
    options = {"method": dynamiqs.method.Tsit5(rtol=1e-4, atol=1e-6), "save_states": False, "progress_meter": False}

    def solve() -> np.ndarray:
        return np.real(dynamiqs.mesolve(batch, ops, rho, SHORT, exp_ops=[mean.full()], **options).expects[:, 0])  # type: ignore[union-attr]

    solve()
    return solve


def _random_problem(random: np.random.Generator, sites: int, noise: float) -> tuple[tm.Lindbladian, float]:
    """Return a Rydberg, dipolar or Ising model with a phase of about 1 between neighbours, and an accuracy."""
    rows = max(each for each in range(1, int(sites**0.5) + 1) if sites % each == 0)
    lattices = [tm.Chain(sites), tm.Ring(sites), *[tm.Patch(sites // rows, rows)] * (rows > 1)]
    lattice, kind = lattices[random.integers(len(lattices))], random.choice(["nn", "+-", "zz"])
    strength = random.uniform(0.6, 1.6) * (1 if lattice.is_line else 0.5 if sites <= 20 else 0.25)
    model = tm.Lindbladian(lattice).add_field("x", random.uniform(0.7, 2)).add_field("z", random.uniform(-1, 1))
    if kind == "+-":
        model.add_coupling("+", "-", strength, alpha=3).add_coupling("-", "+", strength, alpha=3)
    else:
        model.add_coupling(kind[0], kind[1], strength * (3 if kind == "nn" else 0.7), alpha=6 if kind == "nn" else 3)
    model = model.add_jump("-", noise).add_jump("z", noise / 4) if noise else model
    return model, float(random.choice([1e-2, 3e-3, 1e-3] if sites <= 20 else [1e-2, 3e-3]))


def _kind(model: tm.Lindbladian) -> str:
    return model.terms[2].label.partition(" ")[2]
