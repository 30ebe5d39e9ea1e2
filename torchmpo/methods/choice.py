"""Which method a run takes, and why."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchmpo import limits
from torchmpo.errors import InputError, TooLarge, unknown
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.contraction.estimator import Contraction
from torchmpo.estimators.selection import select
from torchmpo.machine.devices import choose_device
from torchmpo.methods.base import Method
from torchmpo.methods.cumulants.choice import cumulants_reason
from torchmpo.methods.cumulants.method import CumulantExpansion
from torchmpo.methods.dense import WholeMatrix
from torchmpo.methods.infinite.method import Infinite, is_long_ring
from torchmpo.methods.kets.mps import KetSplitting
from torchmpo.methods.kets.vector import WholeVector, usual_ket_bond, vector_is_cheaper
from torchmpo.methods.mixed import MixedKet, MixedSplitting
from torchmpo.methods.module.method import AnyModule
from torchmpo.methods.runge_kutta.stepper import RungeKutta
from torchmpo.methods.splitting import Splitting
from torchmpo.model.generators import Generators
from torchmpo.model.levels import is_mixed, refuse_mixed
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import ESTIMATORS, Numerics
from torchmpo.problem import Problem
from torchmpo.state.base import State
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.dense import DenseMatrix
from torchmpo.state.ensemble import Ensemble
from torchmpo.state.lazy import Lazy, compact_form
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.starts import is_own_mpo, is_pure, start_period

BY_NAME: dict[str, type[Method]] = {
    "monte-carlo": RungeKutta,
    "contraction": RungeKutta,
    "splitting": Splitting,
    "mixed": MixedSplitting,
    "mixed-ket": MixedKet,
    "infinite": Infinite,
    "ket": KetSplitting,
    "vector": WholeVector,
    "dense": WholeMatrix,
    "cumulants": CumulantExpansion,
    "module": AnyModule,
}
FEWEST_CELLS = 40  # times the cell's size; a shorter ring is cheaper as a finite MPO or a ket
DEAREST_GIVEN_STAGE = 1e11  # operations of Runge-Kutta on a ring, at a given χ
OPENED_BOND = 64  # a ring that becomes a finite MPO gets the square of its bond dimension, up to this
SMALL_MATRIX = 2**14  # entries of ρ, that cost less than any search over bonds
MATRIX_BREAK_EVEN = 0.5  # entries of ρ that cost as much as one χ³ of a sweep


class Plan(NamedTuple):
    """A method by name, the reason for it, and the unit cell of its state if that is not the smallest."""

    method: str
    reason: str
    unit_cell: int | None = None


def named(numerics: Numerics) -> type[Method]:
    """Return the method that the options name."""
    if numerics.method not in BY_NAME:
        raise unknown("method", numerics.method, ["auto", *BY_NAME])
    if numerics.stepping.weight is not None and not BY_NAME[numerics.method].is_weighted():
        raise InputError(f"weight belongs to the metric of an MPO, and method = {numerics.method!r} would ignore it.")
    return BY_NAME[numerics.method]


def unused_samples(numerics: Numerics, method: str) -> str | None:
    """Say if `samples` has had no effect. It is no error, so that one set of options serves both estimators."""
    message = f"samples is not used: method = {method!r} draws none. To sample, give estimator = 'monte-carlo'."
    return message if numerics.sampling.samples and method not in ("monte-carlo", "module") else None


def warn_if_unsampled(numerics: Numerics, method: str, stacklevel: int) -> None:
    """Warn of `unused_samples`. `stacklevel` is as if the caller had warned."""
    if message := unused_samples(numerics, method):
        warnings.warn(message, stacklevel=stacklevel + 1)


def choose(problem: Problem) -> Plan:
    """Return the method that the options name, or else the one that should reach the answer first."""
    if is_mixed(problem.model):
        return _mixed_plan(problem)
    if problem.options.numerics.method == "module":
        return Plan("module", "since the start is a module of your own")
    if (reason := cumulants_reason(problem)) is None:
        return whole_plan(problem)
    if not problem.model.lattice.is_finite or problem.options.numerics.method != "auto":
        return Plan("cumulants", reason)
    # Profiles list the same sites, whichever method the default takes.
    sites, period = problem.model.lattice.sites, start_period(problem.model, problem.start)
    return Plan("cumulants", reason, sites if sites < FEWEST_CELLS * period**2 else period)


def whole_plan(problem: Problem) -> Plan:
    """Choose among the methods that hold all of the state."""
    model, options = problem.model, problem.options
    numerics, cell = options.numerics, options.unit_cell
    if numerics.method != "auto":
        named(numerics)
    if options.accuracy is not None and numerics.estimator == "monte-carlo":
        raise InputError("Monte Carlo needs bond_dim: an accuracy is reached by contraction only.")
    if not model.lattice.is_finite:
        if numerics.method not in ("auto", "infinite") or not numerics.allows_splitting or numerics.stepping.integrator:
            raise InputError(f"{model.lattice} takes method = 'infinite' only. Drop method, estimator and integrator.")
        return Plan("infinite", "since the lattice is infinite", cell)
    if options.width is not None:
        raise InputError("width belongs to an infinite lattice, and would be ignored here.")
    if numerics.method != "auto":
        return _named(problem)
    sites, period = model.lattice.sites, cell or start_period(model, problem.start)
    is_short, is_free = sites < FEWEST_CELLS * period**2, cell is None and not numerics.names_an_mpo
    if is_free and not options.steady:
        if model.is_closed and is_short and is_pure(model, problem.start):
            return ket_plan(model, options.bond_dim, options.accuracy is not None)
        if _is_dense(problem.start) and options.bond_dim is None:
            return Plan("dense", "as the start is")
        if options.accuracy is not None and _matrix_is_cheaper(problem, 0):
            return Plan("dense", "since the system is small")
    if period == sites and numerics.allows_splitting:
        return Plan("splitting", "since no two sites are alike", sites)
    if can_open(problem) and (numerics.stepping.integrator or (is_short and options.accuracy is not None)):
        return Plan("splitting", "since a short ring is cheaper as a finite MPO", sites)
    if options.accuracy is None:
        return _ring_plan(problem, period)
    if is_free and is_long_ring(problem):
        return Plan("infinite", "since the ring is too long for its size to show")
    return Plan("contraction", "since an accuracy needs contraction", cell)


def keeps_bond_dim(model: Lindbladian, start: Any) -> bool:
    """Say whether a run goes on at the start's own bond dimension, if it is given neither one nor an accuracy."""
    is_compact = isinstance(start, Lazy) and start.compact is not None
    return (
        isinstance(start, State)
        and not hasattr(start, "beta")  # a thermal state has the bonds that it needs itself
        and not isinstance(compact_form(start), Ensemble | Cumulants)
        and (not is_compact or _is_dense(start) or (model.is_closed and is_pure(model, start)))
    )


def resumed(problem: Problem, state: State, settings: dict[str, Any], bond_dim: int) -> Plan:
    """Return the plan of a saved run. The method stays, on any machine, unless the options now ask for another."""
    options, name = problem.options, settings["method"]
    numerics, cell = options.numerics, state.unit_cell
    if is_mixed(problem.model):
        _mixed_plan(replace(problem, start=state))
    elif numerics.method != "auto":
        name = numerics.method
        named(numerics)
    elif isinstance(state, PeriodicMPO) and (numerics.names_an_mpo or bond_dim != state.bond_dim):
        is_kept = name in ESTIMATORS and state.is_open and not numerics.names_an_mpo
        changed = replace(options, unit_cell=cell, bond_dim=bond_dim)
        name = (
            name if is_kept or name == "infinite" else whole_plan(replace(problem, start=state, options=changed)).method
        )
    if not isinstance(state, BY_NAME[name].forms):
        raise InputError(f"Cannot resume {state.form} by method = {name!r}. Start a new run from this one's state.")
    return Plan(name, settings.get("reason", "as in the saved run") if name == settings["method"] else "as asked", cell)


def ket_plan(
    model: Lindbladian, bond_dim: int | None, is_cap: bool, reason: str = "since the state stays pure"
) -> Plan:
    """Return the cheaper form of a pure state."""
    usual = usual_ket_bond(model)
    bond = usual if bond_dim is None else min(bond_dim, usual) if is_cap else bond_dim
    return Plan("vector" if vector_is_cheaper(model, bond) else "ket", reason)


def can_open(problem: Problem) -> bool:
    """Say whether a ring may begin again as a finite MPO."""
    options = problem.options
    is_allowed = options.unit_cell is None and options.numerics.allows_splitting and options.numerics.method == "auto"
    return is_allowed and problem.start is not None and problem.model.lattice.is_finite


def opened(
    problem: Problem, plan: Plan, method: Method, carry: Any, is_slow: bool, error: float
) -> tuple[Plan, int] | None:
    """Return the plan and bond dimension of a finite MPO, if a ring under way should give up for one.

    `is_slow` says that evolution would take too long to reach the steady state. `error` is the run's own estimate.
    """
    options, bond_dim = problem.options, method.bond_dim
    if plan.method not in (*ESTIMATORS, "infinite") or not can_open(problem):
        return None
    if not (is_slow or (options.accuracy is not None and method.is_outgrown(carry, max(error, options.accuracy)))):
        return None
    larger = min(bond_dim**2, OPENED_BOND) if options.accuracy is None else min(2 * bond_dim, options.bond_dim or 2**30)
    reason = "which has short cuts to a steady state" if is_slow else "since correlations reach round the ring"
    return Plan("splitting", reason, problem.model.lattice.sites), max(bond_dim, larger)


def whole_state_plan(problem: Problem, plan: Plan, bond_dim: int) -> Plan | None:
    """Return the plan that holds the whole state, if that is cheaper than the next run of a convergence study."""
    model, options = problem.model, problem.options
    if options.numerics.method != "auto" or options.numerics.names_an_mpo or options.unit_cell or options.steady:
        return None
    reason = f"since the whole state is cheaper than bond_dim = {bond_dim}"
    if plan.method == "ket" and vector_is_cheaper(model, bond_dim):
        return Plan("vector", reason)
    return Plan("dense", reason) if plan.method == "splitting" and _matrix_is_cheaper(problem, bond_dim) else None


def method_for(state: State, numerics: Numerics, given: Estimator | None) -> type[Method]:
    """Return the method that advances a state which exists already."""
    if numerics.method != "auto":
        method = named(numerics)
        if not isinstance(state, method.forms):
            raise InputError(f"method = {numerics.method!r} does not advance {state.form}. Use evolve, or drop method.")
        return method
    if not isinstance(state, PeriodicMPO):
        if isinstance(state, Infinite.forms):
            return Infinite
        raise InputError(f"No method advances {state.form}.")
    splits = numerics.allows_splitting and (given is None or type(given) is Contraction)
    return Splitting if numerics.stepping.integrator == "splitting" or (splits and state.is_open) else RungeKutta


def _named(problem: Problem) -> Plan:
    model, options = problem.model, problem.options
    name, sites = options.numerics.method, model.lattice.sites
    if name in (*ESTIMATORS, "infinite"):
        return Plan(name, "as asked", options.unit_cell)
    if options.unit_cell not in (None, sites):
        raise InputError(f"method = {name!r} holds every site by itself: drop unit_cell.")
    if name != "splitting" and options.steady:
        raise InputError(
            f"method = {name!r} does not look for steady states. Drop it: small systems are solved directly."
        )
    if name in ("ket", "vector") and not (model.is_closed and is_pure(model, problem.start)):
        raise InputError(
            f"method = {name!r} needs a model without jumps or Kraus gates, and a start that is given as a ket. "
            "For kets under noise, use trajectories."
        )
    return Plan(name, "as asked", sites)


def _mixed_plan(problem: Problem) -> Plan:
    model, options, numerics = problem.model, problem.options, problem.options.numerics
    if numerics.method not in ("auto", "splitting", "mixed", "ket", "mixed-ket"):
        refuse_mixed(model, f"method = {named(numerics) and numerics.method!r}", "Drop method.")
    if not numerics.allows_splitting:
        refuse_mixed(model, "Monte Carlo or Runge-Kutta", "Drop their options.")
    if options.steady:
        refuse_mixed(model, "The search for a steady state", "Use evolve, up to a time at which nothing changes.")
    if options.width or options.unit_cell not in (None, model.lattice.sites):
        refuse_mixed(model, "unit_cell or width", "Drop it.")
    is_ket = model.is_closed and is_pure(model, problem.start)
    if numerics.method.endswith("ket") and not is_ket:
        raise InputError(
            "method = 'ket' needs a model without jumps or Kraus gates, and a start that is given as a ket."
        )
    if numerics.method.endswith("ket") or (is_ket and numerics.method == "auto" and not numerics.names_an_mpo):
        return Plan("mixed-ket", "since the state stays pure", model.lattice.sites)
    return Plan("mixed", "since the sites have several dimensions", model.lattice.sites)


def _ring_plan(problem: Problem, cell: int) -> Plan:
    """Weigh Monte Carlo, contraction and the finite MPO, at a given bond dimension."""
    model, options = problem.model, problem.options
    if options.numerics.estimator != "auto" and not can_open(problem):
        return Plan(options.numerics.estimator, "as asked", options.unit_cell)
    bond, size = options.bond_dim or problem.start.bond_dim, model.local_dim**2
    shape: Any = torch.zeros((), device=choose_device(problem.device, bond)).double().expand(cell, size, bond, bond)
    generator = Generators(model, cell, torch.ones(size, dtype=torch.float64, device="cpu")).at(options.t_start or 0.0)
    try:
        estimator, reason = select(options.numerics.estimator, options.numerics.sampling, shape, generator)
        cost = estimator.cost(shape, generator)
    except TooLarge:
        if not can_open(problem):
            raise
        cost = math.inf
    if cost > DEAREST_GIVEN_STAGE and can_open(problem) and cell > 1 or math.isinf(cost):
        why = "would not fit the memory" if math.isinf(cost) else f"would take {cost:.0e} operations for each stage"
        return Plan("splitting", f"since Runge-Kutta on the ring {why}", model.lattice.sites)
    return Plan(estimator.name, reason, options.unit_cell)


def _matrix_is_cheaper(problem: Problem, bond_dim: int) -> bool:
    model = problem.model
    if problem.options.bond_dim is not None or is_own_mpo(problem.start):
        return False
    entries = model.local_dim ** (2 * min(model.lattice.sites, 20))
    return entries <= min(limits.WHOLE_MATRIX / 4, max(SMALL_MATRIX, MATRIX_BREAK_EVEN * bond_dim**3))


def _is_dense(start: Any) -> bool:
    return isinstance(start, State) and isinstance(compact_form(start), DenseMatrix)
