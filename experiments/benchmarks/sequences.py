"""Pulser sequences on the backend, beside the same run file and beside one trajectory of emu-mps."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pulser
from pulser.backend import Occupation

from experiments import common
from experiments.benchmarks.lab import warm_up
from torchmpo.pulser import MPOBackend, MPOConfig

NOISE = pulser.NoiseModel(relaxation_rate=0.01, dephasing_rate=0.05)
SHARES = np.linspace(0, 1, 13)[1:].tolist()


def sweep(width: int, height: int = 1, speed: int = 1) -> pulser.Sequence:
    """Return the sweep of the case rydberg_sweep_51: a blockade of 150 rad/µs in a row, and of 40 in an array."""
    spacing = (pulser.MockDevice.interaction_coeff / (150 if height == 1 else 40)) ** (1 / 6)
    sequence = pulser.Sequence(pulser.Register.rectangle(height, width, spacing, prefix="q"), pulser.MockDevice)
    sequence.declare_channel("main", "rydberg_global")
    for duration, rabi, detuning in (
        (500, (0, 12.6), (-50, -50)),
        (2000, (12.6, 12.6), (-50, 50)),
        (500, (12.6, 0), (50, 50)),
    ):
        # A ramp's last sample lies one nanosecond before its end.
        count = duration // speed
        ramps = [pulser.RampWaveform(count, begin, end - (end - begin) / count) for begin, end in (rabi, detuning)]
        sequence.add(pulser.Pulse(ramps[0], ramps[1], 0), "main")
    return sequence


def ours(sequence: pulser.Sequence, noise: Any, **options: Any) -> tuple[dict[str, Any], np.ndarray]:
    config = MPOConfig(observables=[Occupation()], default_evaluation_times=SHARES, noise_model=noise, **options)
    backend = MPOBackend(sequence, config=config)
    seconds, results = common.timed(backend.run)
    run = backend.runs[0]
    row = {"method": f"torchmpo, χ = {run.state.bond_dim}", "seconds": seconds, "steps": run.steps}
    return row | {"error_estimate": run.verdict.error_estimate}, np.array(results.occupation)


def theirs(sequence: pulser.Sequence, noise: Any) -> tuple[dict[str, Any], np.ndarray]:
    import emu_mps

    common_options = {"observables": [emu_mps.Occupation(evaluation_times=SHARES)], "noise_model": noise}
    config = emu_mps.MPSConfig(gpu=False, log_level=logging.ERROR, n_trajectories=1, **common_options)
    seconds, results = common.timed(emu_mps.MPSBackend(sequence, config=config).run)
    return {"method": "emu-mps, one trajectory", "seconds": seconds}, np.array(results.occupation)


def rows(quick: bool) -> Iterator[dict[str, Any]]:
    if quick:
        yield {"case": "4 atoms", **ours(sweep(4, speed=10), NOISE, bond_dim=16)[0]}
        return
    table = common.case("lab/rydberg_sweep_51")[-1]
    true = np.array([(1 + table[f"mz@{site}"][1:]) / 2 for site in range(51)]).T
    seconds, result = common.timed(lambda: common.run_case("lab/rydberg_sweep_51", bond_dim=32))
    errors = {"error_of_z": common.largest_error(common.with_sites(result), table, lambda name: "@" in name)}
    yield {"case": "51, noisy", "method": "run file, χ = 32", "seconds": seconds, "steps": result.steps, **errors}
    row, found = ours(sweep(51), NOISE, bond_dim=32)
    yield {"case": "51, noisy", **row, "error_of_z": 2 * np.abs(found - true).max()}
    yield {"case": "51, noisy", **theirs(sweep(51), NOISE)[0]}
    # Without noise one trajectory is the whole answer, and serves as the truth.
    row, true = theirs(sweep(21), None)
    yield {"case": "21, no noise", **row}
    row, found = ours(sweep(21), None, bond_dim=32)
    yield {"case": "21, no noise", **row, "error_of_z": 2 * np.abs(found - true).max()}
    yield {"case": "4 x 4, noisy", **ours(sweep(4, 4), NOISE, bond_dim=48)[0]}
    yield {"case": "4 x 4, noisy", **theirs(sweep(4, 4), NOISE)[0]}


def study(quick: bool) -> tuple[list[dict[str, Any]], None]:
    warm_up()
    return common.listed(rows(quick)), None
