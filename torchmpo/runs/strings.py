"""The weight that a problem needs. A weight g counts a string of n sites gⁿ times, so the bonds drop long strings.

Every run of a search drops them alike. That is harmless unless they are measured, or feed short ones.
"""

import math
from dataclasses import replace

import numpy as np

from torchmpo.methods.base import step_options
from torchmpo.model.excerpts import excerpt
from torchmpo.model.levels import fewest
from torchmpo.model.mixed_terms import open_terms
from torchmpo.model.terms import HamiltonianTerm
from torchmpo.model.timeline import Timeline
from torchmpo.options import DEFAULT_ACCURACY, Numerics, RunOptions
from torchmpo.problem import Problem
from torchmpo.state.user_columns import observables_of

SHORT_STRING = 4  # sites; the usual weight was chosen for observables of no more
EXCERPT = 32  # sites, that stand for a lattice whose cell repeats


def accuracy_of(problem: Problem) -> float:
    return problem.options.accuracy or DEFAULT_ACCURACY


def with_weight(options: RunOptions, weight: float | None) -> RunOptions:
    """Return the options with this weight, or as they are for None."""
    stepping = replace(options.numerics.stepping, weight=weight or options.numerics.stepping.weight)
    return replace(options, numerics=replace(options.numerics, stepping=stepping))


def usual_weight(problem: Problem) -> float:
    return step_options(Numerics(), 1, problem.model.local_dim).weight


def weight_for(problem: Problem) -> float | None:
    """Return the weight at which the longest string that matters counts as a short one does. None is the usual one.

    That is an observable, or a term of H, since it moves each of its sites by the mean of a string as long as itself.
    """
    observables = observables_of(problem.options.observables, problem.model).values()
    widths = [term.sites.shape[1] for term in problem.model.terms if isinstance(term, HamiltonianTerm)]
    longest = max([*widths, *(each.width for each in observables)], default=0)
    return usual_weight(problem) ** (SHORT_STRING / longest) if longest > SHORT_STRING else None


def weight_for_mixture(problem: Problem) -> float:
    """Return a weight at which any two product states have about the same norm, so that neither hides the other."""
    return min(
        usual_weight(problem), math.sqrt(2 / (fewest(problem.model.local_dim) - 1) / problem.model.lattice.sites)
    )


def raised(problem: Problem, weight: float | None) -> float | None:
    """Return the weight that sees strings of twice the length, up to four times the usual. A mixture's stays."""
    usual = usual_weight(problem)
    return math.sqrt(weight or usual) if usual <= (weight or usual) <= math.sqrt(usual) else weight


def may_return(problem: Problem) -> bool:
    """Say whether strings can grow so long that the weight hides them, and shrink again before the noise has done so.

    Couplings with the root sum of squares ω make strings of about (ω t)² sites. A gate takes no time.
    """
    weight, (start, end) = usual_weight(problem), problem.span
    hidden = math.log(accuracy_of(problem)) / math.log(weight)
    lattice = problem.model.lattice
    if problem.options.steady or (lattice.is_finite and lattice.sites <= max(hidden, 2 * SHORT_STRING)):
        return False
    model = excerpt(problem.model, EXCERPT, problem.model.unit_cell)
    if any(gate.sites.shape[1] > 1 for gate in model.gates):
        return True
    if end <= start:
        return False
    terms = open_terms(model)
    fit = Timeline(model, terms.coefficients).fit(start, end, end - start)
    spread = float(np.max(fit.peak @ terms.spreading_rates()))
    growing = math.sqrt(hidden) / spread if spread else math.inf
    is_long_enough = growing < end - start or (spread and not problem.has_product_start)
    return bool(is_long_enough) and math.exp(-2 * growing * terms.fading_rate(fit.mean)) > weight
