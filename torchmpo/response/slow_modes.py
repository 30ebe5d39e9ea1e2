"""The slowest eigenvalues of a large system: from how a random observable dies away, and from long-lived states."""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchmpo.methods.evolution import Evolution
from torchmpo.methods.splitting import Splitting
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import Numerics
from torchmpo.response.propagator import Propagator
from torchmpo.runs.measurements import local_moments
from torchmpo.runs.steady.far_starts import steps_to
from torchmpo.state import trains
from torchmpo.state.trains import Train
from torchmpo.stepping.modes import modes_of

SNAPSHOTS, SPACING, CYCLES = 12, 0.35, 12  # in each cycle; their spacing times the rate
SAME = 1e-3  # two modes whose factors between snapshots differ by less are one
FADED = 1e-3  # of its first size, below which a cycle does not follow the observable
MOST_SLOWING = 8  # of the rate from one cycle to the next
GLIMPSE = 0.25  # over the fastest frequency: a time too short for a mode to turn round
TOLERANCES, SETTLING = (1e-6, 1e-8, 1e-10, 1e-12), 3  # of a long-lived state's steps; a site's times between two looks


def from_decay(
    propagator: Propagator, rate: float, known: Sequence[complex], accuracy: float, show: Callable[..., None]
) -> Iterator[tuple[complex, float]]:
    """Yield the slowest eigenvalue that is not `known`, and its last relative change, after each cycle of restarts.

    A product of random one-site operators has a part in every sector. The identity never decays, and is left out.
    Errors bring known and conserved modes back, so those are taken out after each cycle in which they show.
    """
    sites, size = propagator.means.shape
    draws = np.random.default_rng(0).normal(size=(sites, size, 1, 1)) * min(0.7, 2 / math.sqrt(sites))
    draws[:, 0] = 1
    chain, change, mode, blur = list(torch.as_tensor(draws, device=propagator.stepper.device)), math.inf, None, math.inf
    for cycle in range(CYCLES + 2 * len(known)):
        spacing = SPACING / rate
        glimpse = min(spacing / 2, GLIMPSE / propagator.stepper.frequency_from(0.0))
        snapshots, parts, later = _snapshots(propagator, chain, spacing, glimpse)
        if len(snapshots) <= SNAPSHOTS:  # what is left would soon be noise, so go on from before that, at a higher rate
            chain, rate, change, mode = snapshots[-1], -math.log(FADED) / (len(snapshots) * spacing), math.inf, None
            yield -rate, change
            continue
        gram = _overlaps(parts)
        modes = modes_of(gram, min(1e-2, max(1e-5, propagator.projection / 10 + propagator.stepping)))
        roots = np.exp(spacing * np.array([0, *known, *(each.conjugate() for each in known if each.imag)]))
        apart = np.abs(modes.factors[:, None] - roots)
        is_old = (apart < np.maximum(SAME, 3 * accuracy * np.abs(roots * np.log(np.abs(roots))))).any(axis=1)
        if apart[modes.credible.argmax(), 0] < SAME:  # differences hold no conserved part
            chain = trains.summed([snapshots[-1], [-snapshots[-2][0], *snapshots[-2][1:]]])
            continue
        old = (modes.parts @ (modes.factors * is_old)).real
        chain = trains.weighted_sum([*-old, 1.0], snapshots) if known else snapshots[-1]
        if not (modes.credible & ~is_old).any():
            continue
        index = int((modes.credible & ~is_old).argmax())
        factor, part = complex(modes.factors[index]), modes.parts[:, index]
        could_be = ~is_old & (np.abs(modes.factors) - modes.residuals / 3 > abs(factor))
        rival = np.abs(modes.factors[could_be]).max(initial=abs(factor))
        found = max(-math.log(abs(factor)) / spacing, rate / MOST_SLOWING)
        # The snapshots give the frequency only up to a whole number of turns between them.
        turned = cmath.phase(part.conj() @ _overlaps(parts[:-1], later) @ part) / glimpse
        turns = round((turned * spacing - cmath.phase(factor)) / math.tau)
        earlier, before, mode = change, mode, complex(-found, abs(cmath.phase(factor) + turns * math.tau) / spacing)
        last_blur, blur = blur, modes.errors[index] / abs(factor) / spacing
        if before is not None:
            # Two modes may have the same rate by chance. Then the new one must be a good mode by itself.
            # A cluster of nearly parallel modes is resolved only as 1/t, so a small step may leave a long way.
            # A mode whose error grows is giving way to a slower one, however little it has moved so far.
            doubt = max(min(abs(mode - before) * cycle / 3, blur), blur - last_blur)
            change = max(abs(found - rate), doubt, math.log(rival / abs(factor)) / spacing) / rate
        rate = found
        yield mode, change
        show(min(cycle + 1, CYCLES), f"rate = {rate:.4g}")
        if max(change, earlier / 3) < accuracy / 2:
            break


def escape_rate(
    model: Lindbladian, states: Sequence[Any], numerics: Numerics, bond_dim: int, pace: float, accuracy: float
) -> tuple[float, float]:
    """Return the rate at which the most lasting difference between long-lived states fades, and its error.

    So slow a change shows only once the steps' errors are slower still. So the tolerance falls for as long as it helps.
    """
    states, found = [each.enlarged(bond_dim=max(bond_dim, each.bond_dim)) for each in states], (0.0, math.inf)
    for tolerance in TOLERANCES:
        own = replace(numerics, stepping=replace(numerics.stepping, tolerance=tolerance, step=None))
        solvers = [Evolution(Splitting(each, model, own, None, (0.0, 4 * SETTLING * pace)), each) for each in states]
        distances, lost = [], 0.0
        for look in range(2, 5):
            for solver in solvers:
                steps = sum(solver.errors.projection for _ in steps_to(solver, look * SETTLING * pace))
                lost += steps * (look == 4)
            moments = np.array([local_moments(each.state) for each in solvers])
            distances.append(np.linalg.norm(moments[1:] - moments[0], axis=1))
        rates = -np.diff(np.log(distances), axis=0) / (SETTLING * pace)
        slowest, states = int(rates[1].argmin()), [each.state for each in solvers]
        error = abs(rates[1, slowest] - rates[0, slowest]) + lost / (SETTLING * pace) / np.ptp(moments, axis=0).max()
        before, found = found, (float(rates[1, slowest]), float(error))
        if error <= accuracy * found[0] / 3 or error > before[1] / 2:
            break
    return found


def _snapshots(
    propagator: Propagator, chain: Train, spacing: float, glimpse: float
) -> tuple[list[Train], list[Train], list[Train]]:
    """Return the chain at equal times until it has faded, its parts in the metric, and those a `glimpse` later."""
    propagator.begin(trains.compressed(_without_identity(chain)).chain, 0.0, anew=True)
    snapshots, parts, later, squares = [], [], [], []

    def part() -> Train:
        return _without_identity(trains.acted_on(propagator.chain(), propagator.frames()))

    for index in range(SNAPSHOTS + 1):
        propagator.advance(-index * spacing, math.inf)
        squares.append(trains.overlap(own := part(), own).real)
        if squares[-1] < FADED**2 * squares[0]:
            break
        snapshots.append(propagator.chain())
        parts.append(own)
        if index < SNAPSHOTS:
            propagator.advance(-index * spacing - glimpse, math.inf)
            later.append(part())
    return snapshots, parts, later


def _overlaps(first: list[Train], second: list[Train] | None = None) -> np.ndarray:
    if second is not None:
        return np.array([[trains.overlap(one, other).real for other in second] for one in first])
    gram = np.zeros((len(first),) * 2)
    for row, column in zip(*np.triu_indices(len(first)), strict=True):
        gram[row, column] = gram[column, row] = trains.overlap(first[row], first[column]).real
    return gram


def _without_identity(chain: Train) -> Train:
    unit = trains.identity_like(chain)
    return trains.summed([chain, [-trains.overlap(unit, chain).real * unit[0], *unit[1:]]])
