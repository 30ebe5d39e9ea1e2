"""The runs of a scan, stepped as one batch. Each keeps its own rows, its own search and its own verdict."""

import contextlib
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchmpo.errors import EvolutionError, InputError, TooLarge
from torchmpo.machine.devices import choose_device, plain_arithmetic
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.methods.base import Method
from torchmpo.methods.choice import BY_NAME, Plan
from torchmpo.methods.evolution import Evolution
from torchmpo.model.events import Events
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.scans import Scan
from torchmpo.options import RunOptions
from torchmpo.problem import Problem
from torchmpo.runs.convergence import Resolution
from torchmpo.runs.measurements import Measured, measure_each
from torchmpo.runs.pace import Pace
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run
from torchmpo.runs.simulation import Simulation
from torchmpo.state.starts import Start
from torchmpo.stepping.solver import Point, Solver, StepReport
from torchmpo.stepping.stepper import Step, StepErrors, Trial


def solved_together(models: Sequence[Lindbladian], start: Any, times: Any, options: RunOptions) -> list[Result | None]:
    """Return the result of each model of one structure, or None for one that had better run by itself."""
    results: list[Result | None] = [None] * len(models)
    with contextlib.suppress(InputError):  # the single runs will say whose it is
        ends = [Member(each, start, times, options) for each in (models[0], models[-1])]
        place = choose_device(ends[0].problem.device)
        for end in [each for each in ends if _may_batch(BY_NAME[each.plan.method], place, options)][:1]:
            batch = Batch(Scan.of(models), end.problem, BY_NAME[end.plan.method])
            members = [Member(model, start, times, options, batch.prepare(index)) for index, model in enumerate(models)]
            batch.finish(dict(enumerate(members)))
            results = [each.result() if each.wish is None else None for each in members]
    return results


class Wish(NamedTuple):
    """The next simulation of a member: its problem with the weight and the tolerance, and its shape."""

    problem: Problem
    size: int | None
    probed: int | None


class Member(Run):
    """A run that sets no simulation up by itself. It states its `wish`, and waits to be `seated`."""

    wish: Wish | None
    simulation: "Seated"

    def __init__(
        self,
        model: Lindbladian,
        start: Any,
        times: Any,
        options: RunOptions,
        prepare: Callable[[Problem], None] = lambda problem: None,
    ) -> None:
        self._prepare = prepare
        super().__init__(model.snapshot(), start, times, options)

    def seated(self, simulation: "Seated", pace: Pace) -> None:
        self.simulation, self._pace, self.wish, self._past.compared = simulation, pace, None, []

    def _begin_first(self, plan: Plan | None = None) -> None:
        self._prepare(self.problem)
        super()._begin_first(plan)

    def _simulate(self, plan: Plan, resolution: Resolution | None, size: int | None, start: Any = None) -> None:
        self.plan, self.wish = plan, Wish(self._tuned(plan, resolution), size, resolution and resolution.probed)


class Seat(Evolution):
    """A member's solver takes over the step that is `due`, which the batch has taken."""

    due: tuple[Step, Trial, int]

    def coming_state(self) -> Any:
        """Return the state after that step."""
        carry = self.due[1].carry
        self._read = carry, self.method.state(carry)
        return self._read[1]

    def _stepped(self, point: Point, target: float, horizon: float) -> tuple[Point, StepReport, StepErrors]:
        step, trial, rejected = self.due
        return self._accepted(point, step._replace(history=point.history), trial, rejected)


class Seated(Simulation):
    """A member's simulation finds its next row `ready`."""

    solver: Seat
    ready: Measured

    def measured(self, states: list[Any]) -> list[Measured]:
        return [self.ready]


class Team(Solver):
    """Steps all members, as far as the worst of them allows."""

    stepper: Method

    def __init__(self, method: Method, state: Any, seats: list[Seat]) -> None:
        carry = method.repeated(method.init(state), len(seats))
        super().__init__(method, Point.first(method, carry, method.span[0]), Events([]))
        self._seats, self._target = seats, 0.0

    def step(self, target: float, horizon: float) -> StepReport:
        self._target = target
        return super().step(target, horizon)

    def _accepted(self, point: Point, step: Step, trial: Trial, rejected: int) -> tuple[Point, StepReport, StepErrors]:
        carries = self.stepper.members(trial.carry, step.end == self._target)
        for seat, carry, own in zip(self._seats, carries, trial.members, strict=True):
            seat.due = step, trial._replace(carry=carry, **own), rejected
        point = point._replace(time=step.end, carry=trial.carry, history=self._history(step, trial))
        return point, self._report(step, trial, point.history.residual, rejected), StepErrors(0, 0, 0, 0)


class Batch:
    """Grants the wishes of a scan's members, by one `kind` of method. A member whose wish stays open has left."""

    def __init__(self, scan: Scan, like: Problem, kind: type[Method]) -> None:
        self._scan, self._template, self._kind = scan, replace(like, model=scan.template), kind

    def prepare(self, index: int) -> Callable[[Problem], None]:
        """Return what a member calls before it chooses its method."""
        return lambda own: self._kind.share_set_up(self._template, own, lambda each: self._scan.scales(each)[index])

    def finish(self, members: dict[int, Member]) -> None:
        """Run the members, by their numbers in the scan, until each has finished or left."""
        groups: dict[Any, dict[int, Member]] = {}
        for index, member in members.items():
            if (wish := member.wish) and BY_NAME[member.plan.method] is self._kind:
                weight = wish.problem.options.numerics.stepping.weight
                groups.setdefault((wish.size, wish.probed, weight, member.plan.unit_cell), {})[index] = member
        for group in (each for each in groups.values() if len(each) > 1):
            pairs, wishes = list(group.items()), [each.wish for each in group.values()]
            try:
                parts = [pairs] * self._simulated(group)
            except (EvolutionError, TooLarge):  # some member diverges, or they do not fit the memory
                for member, wish in zip(group.values(), wishes, strict=True):
                    member.wish = member.wish or wish
                parts = [pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]]
            for part in parts:
                self.finish(dict(part))

    def _simulated(self, group: dict[int, Member]) -> bool:
        """Grant one wish of each member, if a batch is worth it."""
        members, wishes = list(group.values()), [each.wish for each in group.values() if each.wish]
        plan, (finest, size, probed) = members[0].plan, min(wishes, key=_tolerance)
        starts = self._kind.starts([each.problem for each in wishes], size, plan.unit_cell, probed)
        device = choose_device(finest.device, starts[0].state.typical_bond * len(members) ** 0.5)
        state = starts[0].on(device).state
        if not (_may_batch(self._kind, device, finest.options) and self._kind.gains_from_batch(state)):
            return False
        method = self._kind(state, self._scan.template, finest.options.numerics.by(plan.method), None, finest.span)
        require_memory(len(members) * method.memory(), "The batch", "", free_memory(device))
        method.scales = self._scan.scales(method.timeline.coefficients)[list(group)]
        simulations = [
            _seated(method, index, member, start.on(torch.device("cpu")))
            for index, (member, start) in enumerate(zip(members, starts, strict=True))
        ]
        pace = Pace(simulations[0])
        for member, simulation in zip(members, simulations, strict=True):
            member.seated(simulation, pace)
        _in_lockstep(Team(method, state, [each.solver for each in simulations]), members)
        for member in members:
            while not (member.wish or member.finished):
                member.advance()
        return True


def _may_batch(kind: type[Method], device: torch.device, options: RunOptions) -> bool:
    """Without its compiled loops a CPU works as a GPU does."""
    return (device.type if options.numerics.sampling.compiled else "cuda") in kind.batches_on


def _seated(method: Method, index: int, member: Member, start: Start) -> Seated:
    own = method.of_member(index, member.model, start.state)
    return Seated(member.problem, start, method.numerics, solver=Seat(own, start.state, member.problem.events()))


@plain_arithmetic()
def _in_lockstep(team: Team, members: list[Member]) -> None:
    """Take the members through all their rows. One that has a new wish on the way stops there."""
    problem, present = members[0].problem, members
    for target in problem.times:
        is_row = False
        while present and not is_row:
            started, moves = time.perf_counter(), team.time < target
            if moves:
                team.step(target, problem.times[-1] - min(problem.t_start, 0.0))
            if is_row := team.time == target:
                seats = [each.simulation.solver for each in present]
                states = [each.coming_state() if moves else each.state for each in seats]
                for member, row in zip(present, measure_each(states, present[0].simulation.columns), strict=True):
                    member.simulation.ready = row
            share = (time.perf_counter() - started) / len(present)
            for member in present:
                member.simulation.seconds += share
                member.advance()
            present = [each for each in present if not each.wish]


def _tolerance(wish: Wish) -> float:
    return wish.problem.options.numerics.stepping.tolerance or 0.0
