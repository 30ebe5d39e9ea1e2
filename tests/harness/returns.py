"""Checks at real sizes of what one call of `evolve` does not show: legs, correlations, repeats, lengths and gates."""

import itertools
import math

import numpy as np

import torchmpo as tm
from tests.harness.families import CAP, SECONDS, Random, cat, ising_graph, miss_of
from tests.harness.judge import QUIET, Miss, check, gap

LIMITS = {"bond_dim": CAP, "time_limit": SECONDS}


@check("large, an echo in two calls")
def two_legs(random: Random) -> Miss:
    case, accuracy = ising_graph(random), float(random.choice([1e-2, 3e-3]))
    options = {"accuracy": accuracy, "observables": case.strings, **LIMITS, **QUIET}
    first = tm.evolve(case.model, case.start, case.times[:2], **options)
    last = case._replace(profiles=case.profiles[2:], columns={name: each[2:] for name, each in case.columns.items()})
    # Each leg may take the whole accuracy.
    return miss_of(tm.evolve(case.model, first, case.times[2:], **options), last, 2 * accuracy)


@check("large, two_time")
def regression(random: Random) -> float:
    """With B = 1 the correlation is the mean of A at the later time. A is a string, or the spin that moves most."""
    case = (ising_graph, cat)[random.integers(2)](random)
    site, axis = np.unravel_index(np.abs(case.profiles[2] - case.profiles[1]).argmax(), case.profiles.shape[1:])
    name = max(case.strings, key=lambda each: len(case.strings[each]), default=None)
    op, true = (
        (case.strings[name], case.columns[name][2]) if name else ({site: "xyz"[axis]}, case.profiles[2, site, axis])
    )
    time = case.times[random.integers(2)]
    found = tm.two_time(
        case.model, case.start, [case.times[2] - time], op, {}, times=[time], accuracy=1e-2, **LIMITS, **QUIET
    )
    return gap(np.nan_to_num(found, nan=np.inf), true) / 1e-2


@check("large, trajectories unlike their pilots")
def repeats(random: Random) -> Miss:
    """Each member is a closed Ising chain of its own strength, and the first few have none."""
    sites, alpha, accuracy = int(random.integers(16, 25)), random.uniform(1.5, 3), float(random.choice([1e-3, 1e-4]))
    strengths = random.uniform(0.3, 1.2, 5) * (np.arange(5) >= random.integers(2, 5))
    couplings = (tm.Chain(sites).distances(sites) + np.diag(np.full(sites, np.inf))) ** -alpha

    def member(index: int, _: Random) -> tm.Lindbladian:
        return tm.Lindbladian(tm.Chain(sites)).add_coupling("z", "z", strengths[index], alpha=alpha)

    options = {"trajectories": len(strengths), "seed": 0, "method": "ket", "accuracy": accuracy}
    result = tm.trajectories(member, "+x", [1], t_start=0, **options, **LIMITS, **QUIET)
    true = np.cos(2 * strengths[:, None, None] * couplings).prod(2).mean(0)
    return Miss(gap(result.profiles[0, :, 0], true) / accuracy, result.verdict.error_estimate / accuracy)


@check("large, commuting gates")
def commuting_gates(random: Random) -> Miss:
    """Rotations about zz on all bonds of a chain or a plane, under dephasing."""
    is_plane, rate = random.random() < 0.3, random.choice([0, 0.1, 1])
    steps = [(1, 0), (0, 1)] if is_plane else [(1,), (2,), (3,)][: random.integers(1, 4)]
    angles = random.uniform(0.02, 0.2 if is_plane else 1.5, len(steps))
    model = tm.Lindbladian(tm.InfinitePlane() if is_plane else tm.InfiniteChain()).add_jump("z", rate)
    for step, angle in zip(steps, angles, strict=True):
        model.add_gate(["z", "z"], angle=angle, times=random.uniform(0, 0.5), offsets=[(0,) * len(step), step])
    accuracy = 1e-2 if is_plane else 1e-3
    result = tm.evolve(model, "+x", [0.5], t_start=0, accuracy=accuracy, **LIMITS, **QUIET)
    true = math.exp(-rate) * np.cos(angles).prod() ** 2
    return Miss(gap(result["mx"], true) / accuracy, result.verdict.error_estimate / accuracy)


@check("large, correlation lengths")
def lengths(random: Random) -> float:
    """Glauber's flips along one direction of a stretched plane. The correlators fall by tanh K from site to site."""
    step, coupling = np.array([(1, 0), (0, 1), (1, 1)][random.integers(3)]), random.uniform(0.1, 0.3)
    vectors, level = np.diag(random.uniform(1, 1.5, 2)), {1: "|0><0|", -1: "|1><1|"}
    model, offsets = tm.Lindbladian(tm.InfinitePlane(vectors)), np.outer(range(3), step).tolist()
    for left, own, right in itertools.product(level, repeat=3):
        rate = 1 / (1 + math.exp(2 * coupling * own * (left + right)))
        model.add_jump([level[left], "-" if own > 0 else "+", level[right]], rate, offsets=offsets)
    state = tm.evolve(model, "mixed", [16], bond_dim=32 if step[1] else 4, width=7 - 3 * step[1], **QUIET).state
    length = tm.correlation_length(state, (step * random.choice([1, -1, 2])).tolist())
    return abs(math.exp(-np.linalg.norm(step @ vectors) / length) - math.tanh(coupling)) / 1e-2
