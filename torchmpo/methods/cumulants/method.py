"""The cumulant expansion as a method. Its carry is the list of all cumulants, stepped by Runge-Kutta."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo import limits
from torchmpo.clusters.family import Family
from torchmpo.clusters.products import can_compile
from torchmpo.errors import EvolutionError, InputError, TooLarge
from torchmpo.machine.memory import host_memory
from torchmpo.methods.base import Bounds
from torchmpo.methods.cumulants.equations import slopes_of
from torchmpo.methods.cumulants.plan import Plan, Strengths
from torchmpo.methods.cumulants.selection import family_at, work_of
from torchmpo.methods.cumulants.setting import Compiled, Setting, compiled_for, obstacle
from torchmpo.methods.cumulants.symmetry import gate_places
from torchmpo.methods.cumulants.wide import WideTerms
from torchmpo.methods.runge_kutta.embedded import Embedded
from torchmpo.methods.runge_kutta.tableaus import TABLEAUS
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.gates import Gate
from torchmpo.model.lattice import is_small
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.records import can_record, record_of
from torchmpo.model.symmetries import conserves_a_sum
from torchmpo.model.timeline import margin
from torchmpo.options import DEFAULT_ACCURACY, Numerics
from torchmpo.problem import Problem
from torchmpo.saving import saved
from torchmpo.state.cumulants import ROUGH_ENTROPY, Cumulants
from torchmpo.state.starts import Start
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.stepping.stepper import Step, StepErrors, Trial, Unstable

ROUGH = 5e-5  # a tolerance from which the method of fourth order is the cheaper
SAFE_LEVEL, SAFE_PARTNERS = 3, 30  # a run that is cheap on any lattice
FEEDBACK = 0.4  # share of a cumulant's error that reaches the sets with one site less
RUNAWAY = 4  # times the largest value that a state allows for a mean or a pair's cumulant
BYTES_PER_CANDIDATE = 400  # that the choice of the sets takes, for each site of a set that it tries
MPO_WORK = 1e7  # per site: one evaluation that makes a run as dear as an MPO's search to 1e-3 in an array
INFINITE_SITES = 100  # that cost an MPO as much as the infinite plane
MOST_WORK = 3e10  # of one evaluation: a run then takes about an hour
BATCHED_ENTRIES = 2**17  # beyond so many cumulants the equations take all the time, so a CPU gains nothing from a batch
Slope = Callable[[Tensor, float], Tensor]


@saved
@dataclass(frozen=True)
class Expansion:
    """All cumulants (batch, entries) at a `time`, and their `slope` there if it is known."""

    values: Tensor
    time: float
    slope: Tensor | None = None


class Motion:
    """dκ/dt of all terms, on flat lists (batch, entries)."""

    def __init__(self, family: Family, compiled: Compiled, device: torch.device, may_compile: bool) -> None:
        size, self._may_compile = compiled.terms.size - 1, may_compile
        self._shapes = [(count, size**order) for order, count in enumerate(family.counts, 1)]
        self.plan = Plan(family, compiled.channels, device)
        self._wide = WideTerms(family, compiled.wide, device) if compiled.wide else None
        ends = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self._slices = list(map(slice, ends[:-1], ends[1:]))

    def tables(self, values: Any) -> list[Any]:
        """Return the cumulants of each order: (…, rows, pⁿ)."""
        parts = zip(self._slices, self._shapes, strict=True)
        return [values[..., own].reshape(*values.shape[:-1], *shape) for own, shape in parts]

    def __call__(self, values: Tensor, coefficients: Tensor, strengths: Strengths) -> Tensor:
        compiled = self._may_compile and can_compile([values, coefficients, strengths.onsite, strengths.mean])
        if compiled:
            slope = torch.empty_like(values)
            slopes, cumulants = (zip(*self.tables(each.numpy()), strict=True) for each in (slope, values))
            for member, own in enumerate(zip(slopes, cumulants, strict=True)):
                self._twin.write(*own, strengths, member)
        else:
            slope = flattened(slopes_of(self.plan, self.tables(values), strengths))
        return (
            slope + flattened(self._wide.slopes(self.tables(values), coefficients, compiled)) if self._wide else slope
        )

    @functools.cached_property
    def _twin(self) -> Any:
        from torchmpo.methods.cumulants.twin import Twin

        return Twin(self.plan)


def flattened(tables: Sequence[Tensor]) -> Tensor:
    return torch.cat([each.flatten(1) for each in tables], 1)


class CumulantExpansion(Embedded):
    """A search raises the *level*, which sets the order and the reach together. `probed` asks for its narrow form."""

    name, choice, forms = "cumulants", "by the cumulant expansion", (Cumulants,)
    has_shortcuts, is_series, advice = True, True, "another method"
    batches_on = "cpu", "cuda"

    def __init__(
        self,
        state: Any,
        model: Lindbladian,
        numerics: Numerics,
        given: Any,
        span: tuple[float, float],
        compiled: Compiled | None = None,
    ) -> None:
        self.compiled = compiled or compiled_for(model, state.family.group)
        super().__init__(state, model, numerics, given, span)

    @classmethod
    def start(cls, problem: Problem, size: int | None, unit_cell: int | None, probed: int | None) -> Start:
        return cls.starts([problem], size, unit_cell, probed)[0]

    @classmethod
    def starts(
        cls, problems: Sequence[Problem], size: int | None, unit_cell: int | None, probed: int | None
    ) -> list[Start]:
        """A batch keeps the sets of all its members. Links that differ by a factor need those of the two extremes."""
        if reason := obstacle(problems[0]):
            raise InputError(f"method = 'cumulants' is not available: {reason}.")
        alike = dict[bytes, list[Problem]]()
        for problem in sorted(problems, key=lambda each: Setting.of(each).links.heaviest):
            alike.setdefault(Setting.of(problem).links.shape, []).append(problem)
        ends = dict.fromkeys(each for own in alike.values() for each in (own[0], own[-1]))
        family, *others = (cls.family_for(Setting.of(each), each, size or 1, bool(probed)) for each in ends)
        if others:
            family = Family.closed(family.group, [sets for each in (family, *others) for sets in each.sets])
        return [Start(cls.start_on(family, Setting.of(each), each, unit_cell)) for each in problems]

    @classmethod
    def share_set_up(cls, template: Problem, member: Problem, scales: Callable[[Any], np.ndarray]) -> None:
        setting = Setting.of(template)
        setting.lend(member, scales(setting.compiled.timeline.coefficients))

    @classmethod
    def family_for(cls, setting: Setting, problem: Problem, level: int, is_narrow: bool) -> Family:
        """Return the sets of a level."""
        most = min(host_memory() / BYTES_PER_CANDIDATE, affordable_work(problem))
        family = family_at(
            setting.links,
            setting.links.least_merit(level, is_narrow),
            min(level, problem.options.order or limits.ORDER),
            most,
            setting.inherited,
        )
        if cls.cost(problem, setting.compiled, family) > 1:
            raise TooLarge(f"Cumulants of the order {family.order} would take too long.")
        return family

    @classmethod
    def start_on(cls, family: Family, setting: Setting, problem: Problem, unit_cell: int | None) -> Cumulants:
        """Return the start on these sets."""
        period = math.lcm(unit_cell or 1, setting.start.unit_cell, problem.model.unit_cell)
        entropy = setting.start.renyi2() if problem.model.is_closed else None
        own = {"period": period if problem.model.lattice.is_finite else None, "origin": _origin(problem, setting.start)}
        may_diverge = not is_small(problem.model.lattice) and setting.has_slow_tail
        return replace(setting.start.on(family), entropy=entropy, may_diverge=may_diverge, **own)  # type: ignore[arg-type]

    @classmethod
    def gains_from_batch(cls, state: Cumulants) -> bool:
        return state.device.type != "cpu" or sum(each.numel() for each in state.tensors) <= BATCHED_ENTRIES

    @classmethod
    def cost(cls, problem: Problem, compiled: Compiled, family: Family) -> float:
        """Return the work on some sets, as a share of what would be better spent on an MPO."""
        wider = sum((2 * compiled.terms.size) ** (part.width - 1) / 2 for part in compiled.wide)
        channels = len(compiled.channels.acting) + math.ceil(wider)
        return work_of(family, compiled.terms.size - 1, channels) / affordable_work(problem)

    @classmethod
    def foreseen(cls, problem: Problem, size: int, probed: int | None, state: Cumulants) -> dict[str, Any]:
        setting, lattice = Setting.of(problem), state.lattice
        is_exact = not (setting.links.heaviest or setting.inherited) or (
            lattice.is_finite and state.order == lattice.sites
        )
        own = {
            "is_exact": is_exact,
            "unseen": setting.unseen,
            "cost": cls.cost(problem, setting.compiled, state.family),
        }
        return own | {"left_out": 0.0 if is_exact else FEEDBACK * setting.links.least_merit(size, bool(probed))}

    @classmethod
    def watched(cls, problem: Problem, state: Cumulants, row: dict[str, Any]) -> np.ndarray:
        """The couplings may lie along a direction that no column looks at. As in a column, their pairs are averaged.

        The entropy sums over all sets, so it converges more slowly. On a line, where an MPO can take over, it is held
        to the accuracy, and elsewhere to `ROUGH_ENTROPY`. Where it may diverge, the state checks it by itself.
        """
        setting, accuracy = Setting.of(problem), problem.options.accuracy or DEFAULT_ACCURACY
        pairs = np.abs(state.of_sets(setting.strongest))
        share = 1.0 if problem.model.lattice.is_line else min(1.0, accuracy / ROUGH_ENTROPY)
        is_watched = state.entropy is None and not state.may_diverge  # one that is conserved may be the start's NaN
        entropy = row["renyi2"] if is_watched else 0.0
        if is_watched and not entropy > 0:  # the column hides a sum that fails, as NaN or as 0
            entropy = math.log(state.local_dim) - state.purity_by_order().sum()
        return np.append(pairs.sum(0) / max(1, len(pairs)), share * entropy)

    @classmethod
    def bounds(cls, problem: Problem) -> Bounds:
        """A search compares its last level with two before. Lower ones are skipped, if that risks no large run."""
        first, accuracy = 1, problem.options.accuracy or DEFAULT_ACCURACY
        if not (problem.options.order or obstacle(problem)):
            links = Setting.of(problem).links
            partners = np.bincount(links.firsts[links.weights >= links.least_merit(SAFE_LEVEL)], minlength=1).max()
            if partners <= SAFE_PARTNERS:
                first += sum(FEEDBACK * links.least_merit(level + 1) > accuracy for level in range(2, SAFE_LEVEL + 1))
        return Bounds(first, 1, limits.LEVEL, "order", is_series=True)

    @classmethod
    def size_in_words(cls, settings: dict[str, Any]) -> str:
        return f"order {settings['order']}, {settings['sets']} sets"

    def compile(self, state: Cumulants) -> None:
        self._like = state.copy()
        self.timeline, self.frequencies = self.compiled.timeline, self.compiled.frequencies
        self.compiled.terms.finite.check([self.span[0], *(each for each in self.model.corners if each > self.span[0])])
        self._require_room()
        self.motion = Motion(state.family, self.compiled, self.device, self.stepping.compiled)
        self.tableau = TABLEAUS["rk43" if self.stepping.tolerance >= ROUGH and not self.stepping.step else "rk45"]
        self.embedded_order = self.tableau.error_order
        self._scales = flattened(
            [torch.full_like(each, FEEDBACK ** max(0, n - 1))[None] for n, each in enumerate(state.tensors)]
        )
        self._present: tuple[np.ndarray, Tensor, Strengths] | None = None

    @property
    def cell(self) -> int:
        return len(self._like.family.group.sites)

    def init(self, state: Cumulants) -> Expansion:
        return Expansion(flattened([each[None] for each in state.tensors]), self.span[0])

    def restarted(self, carry: Expansion, state: Cumulants) -> Expansion:
        return replace(self.init(state), time=carry.time)

    def state(self, carry: Expansion) -> Cumulants:
        origin = self._like.origin and self._like.origin | {"time": carry.time}
        return replace(self._like, tensors=[each[0] for each in self.motion.tables(carry.values)], origin=origin)

    def repeated(self, carry: Expansion, count: int) -> Expansion:
        return Expansion(carry.values.repeat(count, 1), carry.time)

    def members(self, carry: Expansion, are_read: bool) -> list[Expansion]:
        return [Expansion(each, carry.time) for each in (carry.values.cpu() if are_read else carry.values).split(1)]

    def of_member(self, index: int, model: Lindbladian, state: Cumulants) -> Self:
        own = super().of_member(index, model, state)
        own._like = state
        return own

    def apply(self, carry: Expansion, gates: Sequence[Gate]) -> tuple[Expansion, float]:
        return self.turned(
            carry, [(gate, torch.as_tensor(gate.superoperator, device=self.device)) for gate in gates]
        ), 0.0

    def turned(self, carry: Expansion, gates: Sequence[tuple[Gate, Tensor]]) -> Expansion:
        """Apply one-site gates, each by the matrix that comes with it."""
        state = self.state(carry)
        for gate, matrix in gates:
            places, weights = gate_places(gate, state.family.group)
            which, _, rows = places.around(state.family.sets[0][:, 0], 0)
            acts = torch.as_tensor(np.bincount(which, weights[rows], state.family.counts[0]), device=matrix.device)
            unit = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
            state.map_sites(unit + acts[:, None, None] * (matrix - unit))
        return self.restarted(carry, state)

    def slope(self, values: Tensor, time: float) -> Tensor:
        """Return dκ/dt."""
        coefficients = self.timeline.at(time)
        if self._present is None or not np.array_equal(coefficients, self._present[0]):
            own = torch.as_tensor(np.atleast_2d(coefficients * self.scales), device=self.device)
            self._present = coefficients, own, self.motion.plan.strengths(own)
        return self.motion(values, *self._present[1:])

    def stages(
        self, slope: Slope, values: Tensor, first: Tensor | None, time: float, end: float
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the values after one step, and the slopes on the way."""
        size, inset = end - time, margin(time, end)
        slopes = [slope(values, time + inset) if first is None else first]
        for row in self.tableau.stages:
            slopes.append(slope(_combined(values, size, row, slopes), min(end - inset, time + size * sum(row))))
        return _combined(values, size, self.tableau.weights, slopes), slopes

    def step(self, carry: Expansion, step: Step) -> Trial:
        first = None if self.timeline.jumps_at(step.time) else carry.slope
        values, slopes = self.stages(self.slope, carry.values, first, step.time, step.end)
        slopes.append(self.slope(values, step.end - margin(step.time, step.end)))
        wrong = _combined(torch.zeros_like(values), step.size, self.tableau.errors, slopes) * self._scales
        sizes = [each.abs().amax(dim=(1, 2)) for each in self.motion.tables(values)]
        speeds = self.motion.tables(slopes[-1])[0].square().sum(2).mean(1)
        figures = torch.stack([wrong.abs().amax(1), speeds, *sizes], dim=1).cpu().numpy()
        if not np.isfinite(figures[:, 0]).all():
            raise Unstable
        worst, *members = (
            {
                "error": error,
                "speed_squared": speed,
                "figures": {f"largest_cumulant_{n}": each for n, each in enumerate(own, 1)},
            }
            for error, speed, *own in [figures.max(0).tolist(), *figures.tolist()]
        )
        return Trial(
            Expansion(values, step.end, slopes[-1]), step.end, products=len(slopes) - 1, members=members, **worst
        )

    def finished(self, before: Expansion, trial: Trial, step: Step) -> Trial:
        if max([*trial.figures.values()][:2]) > RUNAWAY * (self.model.local_dim - 1):
            raise EvolutionError(f"The run stopped at t = {step.end:.6g}: the {self._like.form} have left all bounds.")
        return trial

    def errors(self, trial: Trial, step: Step, budget: ErrorBudget) -> tuple[StepErrors, ErrorBudget]:
        """The series is judged by its last term. An error that it has made fades as the sites relax."""
        rate, sizes = self.relaxation_rate(step.fit.mean * self.scales), list(trial.figures.values())
        before = math.exp(-rate * step.size) * float(budget.linear)
        now = max(before, self.last_term(sizes))
        return StepErrors(now - before, 0.0, trial.error, rate), ErrorBudget(now)

    def sizes_of(self, carry: Expansion) -> list[float]:
        """Return the largest cumulant of each order."""
        return torch.stack([each.abs().max() for each in self.motion.tables(carry.values)]).tolist()

    def last_term(self, sizes: list[float]) -> float:
        """Return about the error of the series, from the largest cumulant of its highest order."""
        lattice = self.model.lattice
        is_whole = lattice.is_finite and len(sizes) == lattice.sites
        return 0.0 if is_whole or len(sizes) == 1 else sizes[-1] * FEEDBACK ** len(sizes)

    def conserves_a_sum(self, values: np.ndarray) -> bool:
        finite = self.compiled.terms.finite
        return not self.relaxation_rate(values) and conserves_a_sum(CompiledTerms(finite, finite.unit_cell), values)

    def distance(self, first: Expansion, second: Expansion) -> float:
        return float(((first.values - second.values) * self._scales).abs().max())

    def remedy(self, carry: Expansion) -> str:
        return "Raise the order, or use another method."

    @property
    def first_phase(self) -> float:
        return 5 * self.stepping.tolerance ** (1 / self.tableau.error_order)

    def relaxation_rate(self, values: np.ndarray) -> float:
        return self.compiled.relaxation_rate(values)

    def work(self, carry: Expansion) -> float:
        return 0.0 if self.stepping.compiled else carry.values.numel() * 2.0**self._like.order

    def memory(self) -> float:
        channels, size = len(self.compiled.channels.acting), self.model.local_dim**2 - 1
        counts = enumerate(self._like.family.counts, 1)
        return 8.0 * sum(
            count * (size**n * (16 + n * (6 + 8 * channels)) + 2**n * n * (2 + 4 * channels)) for n, count in counts
        )

    def settings(self, carry: Expansion) -> dict[str, Any]:
        own = {name: each for name, each in asdict(self.options).items() if name != "weight"}
        shape = {
            "order": self._like.order,
            "sets": sum(self._like.family.counts),
            "symmetries": self.compiled.group.size,
        }
        return own | shape | {"bond_dim": None}


def has_mpo(problem: Problem) -> bool:
    """Say whether some method holds this lattice as an MPO."""
    return problem.model.lattice.is_finite or len(problem.model.lattice.shape) < 3


def affordable_work(problem: Problem) -> float:
    """Return the operations of one evaluation beyond which a run by default is better left to an MPO."""
    lattice, options = problem.model.lattice, problem.options
    if options.numerics.method == "cumulants" or not has_mpo(problem):
        return MOST_WORK
    sites = lattice.sites if lattice.is_finite else INFINITE_SITES
    across = 1 / 3 if lattice.is_line else (min(sites, 1000) / 64) ** 1.5
    return min(MOST_WORK, MPO_WORK * sites * across * DEFAULT_ACCURACY / (options.accuracy or DEFAULT_ACCURACY))


def _combined(values: Tensor, size: float, weights: Sequence[float], slopes: Sequence[Tensor]) -> Tensor:
    """All terms go into one new tensor, since a large one costs more to allocate than to add to."""
    total = values.add(slopes[0], alpha=size * weights[0])
    for weight, slope in zip(weights[1:], slopes[1:], strict=True):
        total = total.add_(slope, alpha=size * weight) if weight else total
    return total


def _origin(problem: Problem, start: Cumulants) -> dict[str, Any] | None:
    """Return the calls that lead to the states of a run, if they can be saved and an MPO could repeat them."""
    options, earlier = problem.options, start.origin
    if options.order or not (has_mpo(problem) and can_record(problem.model) and (earlier or start.is_product)):
        return None
    names = ("accuracy", "bond_dim", "t_start", "steady", "steady_tolerance", "period")
    leg: dict[str, Any] = {
        "model": record_of(problem.model),
        "options": {name: getattr(options, name) for name in names},
    }
    leg |= {"by_default": options.numerics.method == "auto", "goes_on": problem.after is not None and bool(earlier)}
    if earlier is None:
        return {"start": replace(start, origin=None).record(), "legs": [leg], "ends": []}
    return {"start": earlier["start"], "legs": [*earlier["legs"], leg], "ends": [*earlier["ends"], earlier["time"]]}
