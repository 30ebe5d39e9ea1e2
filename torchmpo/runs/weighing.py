"""How a run chooses its weight, and changes it when a simulation shows that it must."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torchmpo.methods.base import BALANCED, TOLERANCE, Method
from torchmpo.model.settling import is_damped
from torchmpo.options import RunOptions
from torchmpo.problem import Problem
from torchmpo.runs import strings, twin
from torchmpo.runs.simulation import Simulation
from torchmpo.runs.verdict import WARN_ERROR
from torchmpo.saving import saved
from torchmpo.state.base import State

UNDAMPED_WEIGHT = 0.85  # a low weight gives H spurious growing modes, which only noise on the sites would damp


@saved
@dataclass(frozen=True)
class Weighing:
    """The chosen `weight`, or None for the method's own. It may be `on_trial`, or `unchecked` by the twin.

    `missed` is a return of long strings that the run cannot see, and `ket` is the twin's at the end.
    """

    weight: float | None = None
    on_trial: bool = False
    unchecked: bool = False
    missed: float = 0.0
    ket: dict[str, Any] | None = None

    @classmethod
    def first(cls, problem: Problem, method: type[Method]) -> Self:
        """Where long strings may return, a search tries the weight 1. So does a leg that follows one at that weight."""
        if not is_free(problem, method):
            return cls()
        if problem.options.steady and method.takes_any_weight and not is_damped(problem.model):
            return cls(UNDAMPED_WEIGHT)
        may_return, after = strings.may_return(problem), problem.after
        is_worth = problem.options.accuracy is not None or (after is not None and after.settings.get("weight") == 1)
        if may_return and is_worth and _can_raise(problem, method):
            return cls(1.0, on_trial=True)
        return cls(strings.weight_for(problem), unchecked=may_return)

    def extended(self, problem: Problem, method: type[Method]) -> Self:
        """Return the choice for a saved run that now goes on for longer."""
        is_open = is_free(problem, method) and self.weight != 1
        return replace(self, unchecked=strings.may_return(problem)) if is_open else self

    def given_up(self, problem: Problem) -> Self:
        """Return the choice after a trial has failed."""
        return type(self)(strings.weight_for(problem), unchecked=True)

    def after_step(self, problem: Problem, simulation: Simulation) -> Self:
        """End a trial that loses more than the accuracy, and lower the usual weight for a mixture.

        A search raises the weight if the bonds have room, and yet the purity shows that long strings are wrong.
        """
        method, is_hidden = type(simulation.solver.method), simulation.imbalance > BALANCED
        has_room = simulation.estimate().projection <= strings.accuracy_of(problem)
        if self.on_trial:
            return (
                self.given_up(problem) if is_hidden or not has_room else replace(self, on_trial=not simulation.finished)
            )
        if not is_free(problem, method):
            return self
        if is_hidden and self.weight is None:
            return replace(self, weight=strings.weight_for_mixture(problem))
        is_too_pure = simulation.finished and simulation.monitor.excess_purity > WARN_ERROR
        if is_too_pure and has_room and problem.options.accuracy is not None and _can_raise(problem, method):
            return replace(self, weight=strings.raised(problem, self.weight))
        return self

    def checked(self, problem: Problem, method: type[Method], state: State) -> Self:
        """Take the weight 1 if the twin shows that a simulation was blind, or else keep that for the verdict.

        The errors of the steps return with the strings. So a search raises the weight if the twin is simple.
        """
        if not method.is_weighted():
            return replace(self, unchecked=False)
        missed, ket, is_simple = twin.checked(problem, state, self.weight)
        if missed and _can_raise(problem, method):
            return type(self)(1.0)
        is_raised = is_simple and problem.options.accuracy is not None and _can_raise(problem, method)
        missed = missed or twin.amplified(problem, state, self.weight)
        return type(self)(strings.raised(problem, self.weight) if is_raised else self.weight, missed=missed, ket=ket)

    def options(self, problem: Problem, method: type[Method], tolerance: float | None) -> RunOptions:
        """Return the options of a simulation, at the `tolerance` of a search if there is one."""
        usual = strings.usual_weight(problem)
        fainter = min(1.0, (self.weight or usual) / usual) ** 2  # by which a pair counts less than it usually does
        is_taken = method.takes_any_weight or (fainter < 1 and method.is_weighted())
        options = strings.with_weight(problem.options, self.weight if is_taken else None)
        if tolerance is None and not (fainter < 1 and method.takes_any_weight):
            return options
        stepping = method.tuned(options.numerics.stepping, fainter * (tolerance or TOLERANCE))
        return replace(options, numerics=replace(options.numerics, stepping=stepping))


def is_free(problem: Problem, method: type[Method]) -> bool:
    """Say whether the run has a weight to choose, and a start to go back to."""
    return method.is_weighted() and problem.options.numerics.stepping.weight is None and problem.start is not None


def _can_raise(problem: Problem, method: type[Method]) -> bool:
    """A higher weight is of no use after a leg that has dropped its long strings."""
    return method.takes_any_weight and (problem.after is None or problem.after.twin is None)
