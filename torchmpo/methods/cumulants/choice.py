"""When a run takes the cumulants."""

from torchmpo.errors import InputError
from torchmpo.methods.cumulants.method import has_mpo
from torchmpo.methods.cumulants.setting import NEAR, Setting, obstacle, start_of
from torchmpo.methods.kets.vector import usual_ket_bond, vector_is_cheaper
from torchmpo.model.lattice import is_small
from torchmpo.model.records import can_record
from torchmpo.problem import Problem
from torchmpo.state.traced_cumulants import SMALL_SET
from torchmpo.state.user_columns import observables_of

LARGEST_PHASE = 3.0  # of one coupling, up to which the series is worth a try


def cumulants_reason(problem: Problem) -> str | None:
    """Return why the run takes the cumulants, or None if it does not."""
    options, lattice = problem.options, problem.model.lattice
    numerics = options.numerics
    if numerics.method == "cumulants" or not has_mpo(problem):
        if numerics.method not in ("auto", "cumulants") or (numerics.method == "auto" and numerics.names_an_mpo):
            raise InputError(f"{lattice} takes method = 'cumulants' only. Drop method, and the options of an MPO.")
        unused = {"unit_cell": options.unit_cell, "width": options.width}
        for name in (name for name, each in (unused | {"bond_dim": options.accuracy is None}).items() if each):
            raise InputError(f"Cumulants would ignore {name}: drop it. An accuracy or an order says how far they go.")
        return "as asked" if numerics.method == "cumulants" else "since no MPO holds an infinite crystal"
    is_free = numerics.method == "auto" and not (numerics.names_an_mpo or numerics.needs_whole_state)
    if not is_free or options.accuracy is None or options.unit_cell or options.width or problem.start is None:
        return None
    if obstacle(problem) or not _suits(problem) or not _mpo_can_follow(problem):
        return None
    try:
        setting = Setting.of(problem)
    except InputError:
        return None
    if not 0 < setting.phase <= LARGEST_PHASE or (_prefers_mpo(problem) and not setting.has_slow_tail):
        return None
    return "since the couplings are weak enough for the series to converge"


def _suits(problem: Problem) -> bool:
    """A closed model that is cheap as a whole vector is solved exactly."""
    model, lattice = problem.model, problem.model.lattice
    if not lattice.is_finite:
        return not _prefers_mpo(problem) or any(term.spread and term.spread.law for term in model.terms)
    is_cheap = is_small(lattice) or (model.is_closed and vector_is_cheaper(model, usual_ket_bond(model)))
    reach = max((len(term.weights) / term.period for term in model.terms if term.sites.shape[1] == 2), default=0)
    return not is_cheap and (not _prefers_mpo(problem) or reach > NEAR)


def _prefers_mpo(problem: Problem) -> bool:
    """On a line an MPO is cheap. Where whole states or a limit are wanted, it goes first unless couplings reach far."""
    return problem.model.lattice.is_line and (problem.options.steady or problem.options.keep_states)


def _mpo_can_follow(problem: Problem) -> bool:
    """Say whether all that a program may ask of an MPO can still be had, by repeating the run later."""
    options, start = problem.options, start_of(problem.model, problem.start)
    observables = observables_of(options.observables, problem.model).values()
    are_small = all(each.scale is not None and each.width <= SMALL_SET for each in observables)
    can_repeat = can_record(problem.model) and (start.is_product or start.origin is not None)
    return are_small and can_repeat and not (options.steady and options.keep_states)
