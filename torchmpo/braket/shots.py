"""The shots of a program under noise, by the method that should give them first."""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchmpo import limits
from torchmpo.braket.groups import Group, solved, split
from torchmpo.braket.program import GROUND, Program
from torchmpo.driver import drive
from torchmpo.errors import integer
from torchmpo.machine.processes import current_group
from torchmpo.model.noise import AtomNoise
from torchmpo.options import RunOptions
from torchmpo.runs.findings import warn
from torchmpo.runs.result import Result
from torchmpo.runs.verdict import Verdict
from torchmpo.state.shots import sample
from torchmpo.unravelling.members import Unravelled, favours_kets
from torchmpo.unravelling.run import EnsembleRun

COARSEST = 0.03  # the default accuracy of few shots


class Shots(NamedTuple):
    """`before` is 1 where an atom was loaded, and `after` where one was seen in its ground state: (shots, sites)."""

    before: np.ndarray
    after: np.ndarray
    verdict: Verdict
    methods: list[str]


def simulate(program: Program, shots: int, noise: AtomNoise, seed: int | None, options: dict[str, Any]) -> Shots:
    """`options` are accuracy, bond_dim, time_limit, device and progress. The default accuracy is the shot noise."""
    shots, started = integer("shots", shots, 1, limits.SHOT_ENTRIES // max(1, len(program.filling))), time.monotonic()
    RunOptions.of(**{name: each for name, each in options.items() if name != "progress"}, seed=seed)
    random = np.random.default_rng(current_group().share(np.random.SeedSequence(seed).entropy))
    accuracy = options["accuracy"] or min(COARSEST, 0.5 / math.sqrt(shots))
    is_fixed = options["accuracy"] is None and options["bond_dim"] is not None

    def now(runs_left: int) -> dict[str, Any]:
        """Return the options of a run. ⟨z⟩ moves twice as far as a probability, so half the accuracy is left over."""
        limit = options["time_limit"] and max(1e-3, options["time_limit"] + started - time.monotonic()) / runs_left
        return options | {"accuracy": None if is_fixed else accuracy, "time_limit": limit}

    groups, error = split(program, accuracy / 2, now(3)) if len(program.points) else ([], 0.0)
    levels, present = np.ones((2, shots, len(program.points)), dtype=int)
    shared, results = random.normal(size=(min(shots, math.ceil(0.25 / accuracy**2)), 2)), []
    for index, group in enumerate(groups):
        own, seed = now(len(groups) - index), int(random.integers(2**62))
        if noise.varies:
            result, drawn, there = _of_draws(group, program.duration, noise, shared, shots, seed, own)
            present[:, group.copies] = there
        else:
            result = _state_of(group, program.duration, noise, len(shared) * len(group.copies), seed, own)
            drawn = sample(result.state, shots * len(group.copies), seed=seed).reshape(shots, *group.copies.shape)
        levels[:, group.copies] = drawn
        results.append(result)
    before, after = np.zeros((2, shots, len(program.filling)), dtype=int)
    before[:, program.filling], after[:, program.filling] = present, present * noise.detected(levels, random)
    return Shots(before, after, _verdict(results, error), [each.state.form for each in results])


def _state_of(group: Group, duration: float, noise: AtomNoise, kets: int, seed: int, options: dict[str, Any]) -> Result:
    model = noise.draw(group.model, np.random.default_rng(0))
    if model.is_closed:
        return group.result or solved(model, [duration], options)
    jumps = Unravelled(model, (0.0, duration), False).exposure(duration)
    if not favours_kets(model, jumps):
        return solved(model, [duration], options)
    count = max(8, math.ceil(-kets * math.expm1(-jumps)))
    return drive(_run(model, duration, count, seed, options), progress=options["progress"])


def _of_draws(
    group: Group, duration: float, noise: AtomNoise, shared: np.ndarray, shots: int, seed: int, options: dict[str, Any]
) -> tuple[Result, np.ndarray, np.ndarray]:
    """Return the levels and the presence of the atoms, (shots, copies, atoms). The copies share the laser's noise."""
    (copies, atoms), has_own = (
        group.copies.shape,
        noise.decay + noise.dephasing + noise.doppler + noise.position + noise.height + noise.missing,
    )
    kets = copies if has_own else 1  # for each draw of the laser's noise

    def drawn(index: int, random: np.random.Generator) -> Any:
        return noise.draw(group.model, random, shared[index // kets])

    run = _run(drawn, duration, len(shared) * kets, seed, options, math.ceil(shots / len(shared)) * copies // kets)
    result = drive(run, progress=options["progress"])
    members = [(index, levels) for chunk in run.chunks for index, levels in enumerate(chunk["shots"], chunk["first"])]
    members.sort(key=lambda member: member[0])
    # A time limit may leave fewer members than were due. They then take turns, and the verdict says so.
    shot, copy = np.indices((shots, copies))
    owner = (shot % len(shared) * kets + copy % kets) % len(members)
    levels = np.array([each for _, each in members])[owner, shot // len(shared) * (copies // kets) + copy // kets]
    present = np.array([noise.present(atoms, run.source.draws.stream(index)) for index, _ in members])
    return result, levels, present[owner]


def _run(model: Any, duration: float, count: int, seed: int, options: dict[str, Any], shots: int = 0) -> EnsembleRun:
    given = {name: each for name, each in options.items() if name != "progress"}
    return EnsembleRun(model, GROUND, [duration], RunOptions.of(**given, seed=seed, t_start=0.0), count, shots=shots)


def _verdict(results: list[Result], dropped: float) -> Verdict:
    """Return the worst group's verdict, with the error of the couplings that were dropped, and give its warnings."""
    verdicts = [each.verdict for each in results] or [Verdict(0.0, 0.0, 0.0, 0.0, ())]
    worst = max(verdicts, key=lambda each: (not each.trusted, each.error_estimate))
    warn(worst.findings if current_group().rank == 0 else (), stacklevel=4)
    return replace(worst, error_estimate=worst.error_estimate + dropped)
