"""The solver of a `State`: it reads and replaces the state, saves its point, and serves several ranks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchmpo.machine.processes import current_group, independent
from torchmpo.methods.base import Method
from torchmpo.model.events import Events
from torchmpo.saving import is_same, packed, unpacked
from torchmpo.stepping.solver import Point, Solver, StepReport
from torchmpo.stepping.stepper import StepErrors


class Evolution(Solver):
    """Runs a method over its span. Without `events`, the gates at the start have acted."""

    stepper: Method

    def __init__(self, method: Method, state: Any, events: Events | None = None) -> None:
        time, self.t_end = method.span
        point = Point.first(method, method.init(state), time, -math.inf if events else time)
        super().__init__(method, point, events or Events(method.model.gates))
        self.group, self.steps, self._begin = current_group(), 0, min(time, 0.0)
        self._read: tuple[Any, Any] = None, None

    @property
    def method(self) -> Method:
        return self.stepper

    @property
    def state(self) -> Any:
        """The present state, for reading."""
        if self._read[0] is not self.point.carry:
            self._read = self.point.carry, self.new_state()
        return self._read[1]

    def new_state(self) -> Any:
        """Return the present state as an object of its own, which may be changed."""
        return self.method.state(self.point.carry)

    def restart(self, state: Any) -> None:
        """Go on from another state of the same shape."""
        self.point = self.point.disturbed(self.method.restarted(self.point.carry, state))

    def advance(self, until: float = math.inf) -> StepReport:
        """Take one step, not beyond `until` or the end of the span."""
        target = min(until, self.t_end)
        report = self.step(target, self.t_end - self._begin if math.isfinite(self.t_end) else target - self.time)
        self.steps += 1
        return report

    def between(self, before: Point, times: list[float]) -> list[Any]:
        """Return the states at some `times` that the step from `before` has passed."""
        lines = self.method.timeline.lines(before.time, times, self.t_end - self._begin)
        with self.method.at_work(before.carry):
            return self.method.between(before.carry, lines, np.subtract(times, before.time))

    def twin(self, state: Any, duration: float, loosest: float = 0.0) -> "Evolution":
        """Return a run of the same method and model, from a state on which the present gates have acted.

        Its tolerance is no tighter than `loosest`.
        """
        method, span, numerics = self.method, (self.time, self.time + duration), self.method.numerics
        if loosest > method.stepping.tolerance and not method.stepping.step:
            numerics = replace(numerics, stepping=replace(numerics.stepping, tolerance=loosest))
        other = type(method)(state, method.model, numerics, None, span)
        other.longest_phase = method.longest_phase
        return Evolution(other, state)

    def state_dict(self) -> dict[str, Any]:
        """Return what a resume needs, as tensors and plain values."""
        own = {"time": self.time, "steps": self.steps, "gates_done": self.point.passed >= self.time}
        return own | {"method": self.method.name, "options": self._options(), "point": packed(self.point)}

    def load_state_dict(self, saved: dict[str, Any], state: Any) -> None:
        """Go on from `state`. With the saved state, method and options, that is to the last bit."""
        method, time, self.steps = self.method, saved["time"], saved["steps"]
        point = Point.first(method, None, time, time if saved["gates_done"] else -math.inf)
        before = unpacked(saved["point"], method.device) if saved["method"] == method.name else None
        if before is not None and before.history is None:  # before format 4, Runge-Kutta had none
            before = before._replace(history=point.history)
        if before is None or len(before.history.phases) != len(point.history.phases):
            self.point = point._replace(carry=method.init(state), integrable=self.point.integrable)
        elif saved["options"] != self._options():
            carry = method.init(state) if before.carry is None else method.restarted(before.carry, state)
            kept = {"history": before.history, "budget": before.budget, "integrable": self.point.integrable}
            self.point = point._replace(**kept).disturbed(carry)
        else:
            self.point = before
            if not is_same(self.state.record(), state.record()):
                self.restart(state)

    def _options(self) -> dict[str, Any]:
        return packed(vars(self.method.stepping) | vars(self.method.options) | {"cell": self.method.cell})

    def _stepped(self, point: Point, target: float, horizon: float) -> tuple[Point, StepReport, StepErrors]:
        """Unless the ranks share the method, rank 0 takes the step alone and hands the others its point."""
        if self.method.is_shared or self.group.size == 1:
            return super()._stepped(point, target, horizon)
        own: list[Point] = []

        def alone() -> tuple[Any, StepReport, StepErrors]:
            with independent():
                after, report, errors = Solver._stepped(self, point, target, horizon)
            own.append(after)
            return packed(after), report, errors

        after, report, errors = self.group.on_root(alone)
        return own[0] if own else unpacked(after, self.method.device), report, errors
