"""How often two standard errors of trajectories cover the truth, where that rests on a rare event.

Each seed draws a number of trajectories, such that between a third of an event and a dozen are expected.
"""

import argparse
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import torchmpo as tm
from tests.harness.judge import QUIET
from tests.harness.oracle import X

CHANCE = 0.02
Event = tuple[tm.Lindbladian, Any, float, dict[str, Any]]  # a model, its start, the true mz at t = 1, and options


def _copied(sites: int) -> tm.Lindbladian:
    """At the end every spin copies the first, so that one event changes them all."""
    return tm.Lindbladian(tm.Chain(sites)).add_gate("cx", sites=[[0, k] for k in range(1, sites)], times=0.9)


def flip() -> Event:
    kraus = [math.sqrt(1 - CHANCE) * np.eye(2), math.sqrt(CHANCE) * X]
    return _copied(6).add_gate(kraus, sites=[0], times=0.5), "+z", 1 - 2 * CHANCE, {}


def measurement() -> Event:
    start = [[math.sqrt(1 - CHANCE), math.sqrt(CHANCE)], *["+z"] * 5]
    return _copied(6).add_gate([np.diag([1, 0]), np.diag([0, 1])], sites=[0], times=0.5), start, 1 - 2 * CHANCE, {}


def mixed_start() -> Event:
    return _copied(6), [{"bloch": [0, 0, 1 - 2 * CHANCE]}, *["+z"] * 5], 1 - 2 * CHANCE, {}


def missing_atom() -> Event:
    model = tm.Lindbladian(tm.Chain(2)).add_field("x", math.pi / 2)
    return model, "-z", 1 - CHANCE, {"noise": tm.AtomNoise(missing=CHANCE / 2)}


def jump() -> Event:
    """A rare flip hides among frequent jumps that do nothing."""
    model = _copied(6).add_jump("x", CHANCE, sites=[0]).add_jump("z", 1.0)
    first = math.exp(-2 * CHANCE * 0.9)
    return model, "+z", (5 * first + math.exp(-2 * CHANCE)) / 6, {"unravelling": "physical"}


EVENTS: dict[str, Callable[[], Event]] = {
    each.__name__: each for each in (flip, measurement, mixed_start, missing_atom, jump)
}


def coverage(name: str, seeds: range) -> float:
    model, start, true, options = EVENTS[name]()
    covered = 0
    for seed in seeds:
        count = round(np.exp(np.random.default_rng(seed).uniform(math.log(1 / 3), math.log(12))) / CHANCE)
        found = tm.trajectories(model, start, [1], trajectories=count, seed=seed, t_start=0, **options, **QUIET)
        covered += abs(found["mz"][0] - true) <= 2 * found["mz_stderr"][0]
    return covered / len(seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    flags = parser.parse_args()
    for event in EVENTS:
        print(f"{event}: {coverage(event, range(flags.seed, flags.seed + flags.cases)):.1%}", flush=True)
