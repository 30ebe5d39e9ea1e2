"""Ways to the steady state of an open chain that do not pay for every decay time. Each checks its own result."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchmpo.dense.generator import liouvillian
from torchmpo.dense.limit import leading_vector, limit
from torchmpo.errors import EvolutionError, InputError
from torchmpo.methods.base import step_options
from torchmpo.methods.evolution import Evolution
from torchmpo.methods.splitting import Splitting
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline
from torchmpo.options import Numerics
from torchmpo.runs.measurements import local_moments, local_values, populations
from torchmpo.runs.steady.criterion import MOST_WANDERING, in_relative_terms
from torchmpo.runs.steady.far_starts import steps_to
from torchmpo.runs.verdict import Monitor
from torchmpo.splitting.engine import Framed, SweepStepper
from torchmpo.splitting.implicit import relaxed
from torchmpo.state import trains
from torchmpo.state.base import State
from torchmpo.state.flows import imbalance
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.stepping.stepper import History, Step, Unstable

NAMES = ("direct solve", "implicit sweeps", "Newton's method")
STATIONARY = 1e-12  # a state that changes by less is steady whatever the slowest rate
SWEEPS, FINAL_STEP = 40, 100  # the last steps are this many times the slowest relaxation time of a site
WANDERING_SWEEPS = 5  # if so many sweeps all move about as far, the state only wanders
CHECK_PERIODS = 15  # the check evolves for so long, in units of the fastest time scale
FINEST, COARSEST = 1e-12, 1e-7  # tolerances of the sweeps, which follow the smallest population


class Limit(NamedTuple):
    """A steady state, the estimate of its error, |Lρ|²/N, and the `speed` at which evolution moves its observables."""

    state: State
    error: float
    rho_dot_squared: float
    speed: float = 0.0


def solved_directly(model: Lindbladian, state: PeriodicMPO, time: float) -> Limit | None:
    """Solve for all of ρ, and measure what cutting it to the state's bond dimension does."""
    terms = CompiledTerms(model, model.lattice.sites, state.path)
    generator = liouvillian(terms, Timeline(model, terms.coefficients).at(time))
    vector = (leading_vector if model.is_tilted else limit)(generator, trains.merged(state.chain()).cpu().numpy())
    if vector is None:
        return None
    chain = trains.split_up(torch.from_numpy(vector), terms.size)
    exact, cut = (from_chain(model.lattice, chain, state.path, bond, 1e-15)[0] for bond in (None, state.bond_dim))
    error = float(np.abs(local_values(exact) - local_values(cut)).max())
    motion = generator @ vector
    motion -= motion[0] / vector[0] * vector
    return Limit(cut.enlarged(bond_dim=state.bond_dim), error, float(np.mean(motion**2) / np.mean(vector**2)))


def at_rest(solver: Evolution, frequency: float) -> Generator[None, None, Limit | None]:
    """Return the state if it does not move at all. A long evolution would amplify an absorbing one's rounding."""
    state = solver.state
    if not state.is_product or imbalance(state, solver.method.model, solver.time) > STATIONARY:
        return None
    twin = solver.twin(state, 1 / frequency)
    yield from steps_to(twin, twin.t_end)
    is_still = np.abs(local_moments(twin.state) - local_moments(state)).max() <= STATIONARY
    return Limit(state, 0.0, 0.0) if solver.group.share(is_still) else None


def swept(
    model: Lindbladian,
    state: PeriodicMPO,
    numerics: Numerics,
    time: float,
    rate: float,
    tolerance: float,
    is_near: bool = False,
) -> Generator[None, None, Limit | None]:
    """Lengthen the implicit steps until nothing moves, pausing after each sweep. `rate` is a site's relaxation rate.

    A state that `is_near` the limit takes long steps at once.
    The projected L can have spurious growing modes. So the result counts only if real evolution leaves it in place.
    """
    options = replace(step_options(numerics, state.bond_dim, model.local_dim), tolerance=COARSEST)
    terms = CompiledTerms(model, model.lattice.sites, state.path)
    stepper = SweepStepper(terms, Timeline(model, terms.coefficients), options, state.device)
    carry = Framed(**stepper.begun(state.chain(), trains.one_site_means(state.tensors.detach())))
    fit = stepper.timeline.fit(time, time + 1 / rate, 1 / rate)
    frequency = stepper.frequency(fit.mean)
    memory = Step(time, time + 1 / rate, 1 / rate, fit, frequency, History(np.zeros(len(fit.mean))), 1 / rate)
    size, moved, quiet = FINAL_STEP / rate if is_near else 1 / frequency, math.inf, 0
    values: np.ndarray = np.zeros(1)
    movements: list[float] = []
    try:
        for _ in range(SWEEPS):
            bond, (carry, speed) = carry.train.largest_bond, relaxed(stepper, carry, memory, size)
            tensors = stepper.tensors(carry)
            tensors[0] *= trains.trace_sign(tensors)
            found = PeriodicMPO(model.lattice, tensors, state.path)
            levels = populations(found)
            values, before = np.append(local_values(found), in_relative_terms(levels)), values
            moved = float(np.abs(values - before).max())
            is_final = size * rate >= FINAL_STEP and carry.train.largest_bond <= bond
            quiet = quiet + 1 if is_final and moved <= tolerance / 3 else 0
            movements = [*movements[1 - WANDERING_SWEEPS :], moved] if is_final else []
            wanders = len(movements) == WANDERING_SWEEPS and max(movements) < 2 * min(movements)
            if quiet == 2 or wanders:
                break
            size = min(size * (3 if moved > 1e-2 else 10), 1e4 * FINAL_STEP / rate)
            smallest = 10.0 ** math.floor(math.log10(max(FINEST, 1e-3 * np.abs(levels).min())))
            stepper.stepping = replace(stepper.stepping, tolerance=min(stepper.stepping.tolerance, smallest))
            carry = stepper.recentred(carry, trains.one_site_means(tensors))
            yield
        found, duration = found.enlarged(bond_dim=state.bond_dim), min(2 / rate, CHECK_PERIODS / frequency)
        method = Splitting(found, model.frozen_at(time), numerics, None, (time, time + duration))
        twin, monitor = Evolution(method, found.enlarged()), Monitor()
        while twin.time < twin.t_end:
            report = twin.advance()
            monitor.add(report, twin.errors)
            yield
    except (Unstable, EvolutionError, InputError, np.linalg.LinAlgError, torch.linalg.LinAlgError):
        return None
    # The check has seen only part of the time over which errors build up.
    error = monitor.projection * (1 - math.exp(-rate * duration)) ** -0.75
    drift = float(np.abs(local_values(twin.state) - local_values(found)).max())
    allowed = max(tolerance, min(MOST_WANDERING, error))
    if max(drift, speed / rate / 10) > allowed or (not quiet and moved > allowed):
        return None
    return Limit(found, max(error, drift), report.rho_dot_squared, drift / duration)
