"""What a run asks of a method."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple, Self

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.contraction.estimator import Contraction
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.machine.processes import current_group
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.gates import Gate
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.symmetries import conserves_a_sum
from torchmpo.model.timeline import StepFit, Timeline
from torchmpo.options import Numerics, Stepping, default_weight
from torchmpo.problem import Problem
from torchmpo.saving import saved
from torchmpo.state.base import State
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.starts import Start, given_state, is_own_mpo, starting_state
from torchmpo.stepping.stepper import StepOptions, Stepper

FIRST_BOND, SMALL_FIRST_BOND = 16, 6  # of a search; the second for rings and long chains
EXACT_BOND = 64  # a system that this holds whole starts there
TOLERANCE, TIGHTEST = 2e-6, 1e-13
BALANCED = 30  # an `imbalance` that the margin between a tolerance and an accuracy still covers
WEIGHT, CENTRING = 0.8, 0.7  # the weight is relative to that of Runge-Kutta, whose metric is not centred


@saved
class Probed(NamedTuple):
    """A setting whose error no run can estimate by itself, so that it is measured against a `coarser` value.

    It begins at `first`, and rises by `step`. Each step leaves the share `ratio` of its error.
    """

    name: str
    first: int
    step: int
    coarser: int | None
    ratio: float


@saved
class Bounds(NamedTuple):
    """The settings that a search refines, beside the tolerance. One is a size, called `name`, and one may be `probed`.

    The size begins at `first`, may not be below `smallest`, and at `largest` holds any state. If it `is_series`, it is
    the level of an expansion, and rises by one. Otherwise it rises by the factor `growth` at most. If the error
    `is_erratic`, it does not fall steadily with the size, so that two runs can agree by chance.
    """

    first: int
    smallest: int
    largest: int
    name: str = "bond_dim"
    probed: Probed | None = None
    is_series: bool = False
    growth: float = 2.5
    is_erratic: bool = False


class Method(Stepper):
    """A model, compiled for states of one shape. It steps a carry, and turns that into a `State` and back.

    The class methods say how a run begins. `options` are those in force, and `choice` says how the method works.
    """

    name: str
    choice: str
    terms: CompiledTerms
    estimator: Estimator = Contraction()
    forms: tuple[type[State], ...] = (PeriodicMPO,)  # of the states that it advances
    takes_any_weight = False  # up to 1, at about the same cost
    is_exact = False  # apart from its steps
    is_shared = False  # among the ranks; otherwise rank 0 steps alone
    has_shortcuts = False  # to a steady state
    is_series = False  # whose terms follow from the whole span, and may not converge
    batches_on: tuple[str, ...] = ()  # the kinds of device on which it steps a `Scan`, by its `scales`
    interpolated_phase = 0.0  # a step that turns by less may pass over save times, and gives their states by `between`
    samples = 0  # over all processes
    operations = 0.0  # of one stage, where that can be told before it is taken

    def __init__(
        self, state: Any, model: Lindbladian, numerics: Numerics, given: Estimator | None, span: tuple[float, float]
    ) -> None:
        """Get ready for states like `state`, over the times `span`. `given` is the user's own estimator."""
        self.model, self.numerics, self.span, self.estimator = model, numerics, span, given or self.estimator
        self.lattice, self.bond_dim, self.device = state.lattice, state.bond_dim, state.device
        self.stepping = step_options(numerics, state.bond_dim, model.local_dim)
        if not self.is_weighted():
            self.stepping = replace(self.stepping, weight=1.0, centring=0.0)
        self.options = replace(
            numerics.stepping,
            weight=self.stepping.weight if self.is_weighted() else None,
            tolerance=None if self.stepping.step else self.stepping.tolerance,
        )
        self.compile(state)
        self._require_few_steps()
        self._require_room()

    def compile(self, state: Any) -> None:
        """Set `terms`, `timeline` and `frequencies`, and whatever else all steps share."""
        self.terms = CompiledTerms(self.model, state.unit_cell)
        self.timeline, self.frequencies = Timeline(self.model, self.terms.coefficients), self.terms.frequencies()

    @abstractmethod
    def init(self, state: Any) -> Any:
        """Return the carry of a state."""

    @abstractmethod
    def state(self, carry: Any) -> Any:
        """Return a new `State`, such that no change to it reaches the carry."""

    def restarted(self, carry: Any, state: Any) -> Any:
        """Return the carry of a state that takes the place of another, as after a gate."""
        return self.init(state)

    def apply(self, carry: Any, gates: Sequence[Gate]) -> tuple[Any, float]:
        state = self.state(carry)
        lost = sum(state.apply_gate(gate, self.stepping.weight) for gate in gates)
        return self.restarted(carry, state), lost

    def between(self, carry: Any, lines: StepFit, sizes: np.ndarray) -> list[Any]:
        """Return the states after several parts of one step from `carry`, of these `sizes` and coefficients."""
        raise NotImplementedError

    @classmethod
    def gains_from_batch(cls, state: Any) -> bool:
        """Say whether the members of a `Scan` are faster together, at the size of this state."""
        return True

    def repeated(self, carry: Any, count: int) -> Any:
        """Return the carry of a batch whose members are all alike."""
        raise NotImplementedError

    def members(self, carry: Any, are_read: bool) -> list[Any]:
        """Return each member's carry. Those that `are_read` come to the host, all at once."""
        raise NotImplementedError

    def of_member(self, index: int, model: Lindbladian, state: Any) -> Self:
        """Return the method that reads and judges one member of the batch, which starts in `state`."""
        own = copy.copy(self)
        own.model, own.scales, own.interpolated_phase = model, self.scales[index], 0.0
        return own

    @classmethod
    def share_set_up(cls, template: Problem, member: Problem, scales: Callable[[Any], np.ndarray]) -> None:
        """Let a member of a scan use what was found for the template. `scales` gives its factors on coefficients."""

    @classmethod
    def starts(
        cls, problems: Sequence[Problem], size: int | None, unit_cell: int | None, probed: int | None
    ) -> list[Start]:
        """Return the `start` of each member of a scan, all of one shape."""
        return [cls.start(problems[0], size, unit_cell, probed)] * len(problems)

    @classmethod
    def is_weighted(cls) -> bool:
        """Say whether the state is an MPO, with the weighted metric."""
        return PeriodicMPO in cls.forms

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        """Return a new state for the problem's start, at these values of the settings that `bounds` names."""
        return starting_state(problem.model, problem.start, size, unit_cell, problem.options.numerics.stepping.weight)

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        """Return the settings that a search for an accuracy refines."""
        return mpo_bounds(problem, SMALL_FIRST_BOND)

    @classmethod
    def tuned(cls, stepping: Stepping, tolerance: float) -> Stepping:
        """Return the options for the tolerance of a search, keeping what the user has set."""
        return stepping if stepping.tolerance or stepping.step else replace(stepping, tolerance=tolerance)

    @classmethod
    def foreseen(cls, problem: Problem, size: int, probed: int | None, state: Any) -> dict[str, Any]:
        """Return the fields of a run's `Estimate` that follow from its size alone."""
        return {}

    @classmethod
    def watched(cls, problem: Problem, state: Any, row: dict[str, Any]) -> np.ndarray:
        """Return what two runs are compared by, beside what an accuracy bounds."""
        return np.zeros(0)

    @classmethod
    def revived(cls, problem: Problem, state: State) -> State:
        """Return a saved state, with whatever a file cannot hold."""
        return state

    @classmethod
    def size_in_words(cls, settings: dict[str, Any]) -> str:
        """Say how large the ansatz is."""
        return f"bond_dim {settings['bond_dim']}" + (f", width {settings['width']}" if settings.get("width") else "")

    @property
    def cell(self) -> int:
        """The number of sites after which the compiled terms repeat."""
        return self.terms.cell

    def remedy(self, carry: Any) -> str:
        """Say what to try if the size is what limits the accuracy."""
        return f"Raise bond_dim (now {self.bond_dim}) until the curve stops changing."

    def conserves_a_sum(self, values: np.ndarray) -> bool:
        """Say whether a sum over the sites is conserved, at these coefficients."""
        return conserves_a_sum(self.terms, values)

    def settings(self, carry: Any) -> dict[str, Any]:
        """Return the options as they were resolved."""
        return asdict(self.options)

    def memory(self) -> float:
        """Estimate the bytes that a step needs on each process."""
        return 0.0

    def is_outgrown(self, carry: Any, error: float) -> bool:
        """Say whether a ring has become a case for the finite MPO, beside the `error` that it has anyway."""
        return False

    def unseen(self, carry: Any, time: float) -> float:
        """Return about the error of what the method supposes at any size and tolerance."""
        return 0.0

    def imbalance(self, carry: Any) -> float:
        """Return by how much the norm of one part of a mixture hides another part, beside their shares of the trace."""
        return 1.0

    def free_parameters(self) -> int:
        """Return the number of parameters that the samples must determine."""
        return 0

    def relaxation_rate(self, values: np.ndarray) -> float:
        return self.terms.relaxation_rate(values)

    def _require_few_steps(self) -> None:
        """Refuse a run that could never end, as after a slip in the units."""
        (time, t_end), options = self.span, self.options
        phase = 1 if self.embedded_order else 10  # that a step can turn
        natural = phase / (self.frequency_from(time) or 1e-300)
        longest = min(options.step or math.inf, options.max_step or math.inf, natural)
        if math.isfinite(t_end) and not t_end - time <= limits.STEPS * longest:
            raise InputError(
                f"With steps of about {longest:.1e}, t_end = {t_end:g} is beyond the limit of {limits.STEPS:.0e} "
                "steps. Check that strengths and times are in the same unit."
            )

    def _require_room(self) -> None:
        what = f"The method {self.name!r} at bond_dim = {self.bond_dim} on {self.lattice}"
        require_memory(self.memory(), what, "Lower bond_dim.", current_group().share(free_memory(self.device)))


def step_options(numerics: Numerics, bond_dim: int, local_dim: int) -> StepOptions:
    """Fill in the defaults for an MPO. The centring fades towards the weight 1, which is the Hilbert-Schmidt norm."""
    stepping, usual = numerics.stepping, WEIGHT * default_weight(local_dim)
    weight = stepping.weight or usual
    return StepOptions(
        bond_dim=bond_dim,
        tolerance=max(stepping.tolerance or TOLERANCE, TIGHTEST),
        weight=weight,
        centring=CENTRING * min(1.0, (1 - weight) / (1 - usual)),
        step=stepping.step,
        max_step=stepping.max_step,
        compiled=numerics.sampling.compiled,
    )


def error_gain(weight: float, local_dim: int) -> float:
    """Return the factor that makes up for a weight other than the default: the residual goes as its third power."""
    relative = weight / (WEIGHT * default_weight(local_dim))
    return relative ** (-3 if relative < 1 else -1)


def mpo_bounds(problem: Problem, first: int) -> Bounds:
    """Return the bounds for an MPO. The user's own state can only grow."""
    model, own = problem.model, is_own_mpo(problem.start)
    largest = model.local_dim ** (2 * min(model.lattice.sites // 2, 10))
    given = given_state(model, problem.start).bond_dim
    return Bounds(max(first, min(given, EXACT_BOND)), given if own else 1, largest)
