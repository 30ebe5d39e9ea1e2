"""The time-dependent variational principle, as an optimizer."""

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch

from torchmpo.errors import InputError, real
from torchmpo.estimators.base import Estimator
from torchmpo.machine.processes import current_group, require_agreement
from torchmpo.methods.base import Method
from torchmpo.methods.choice import method_for, warn_if_unsampled
from torchmpo.methods.evolution import Evolution
from torchmpo.methods.module.method import numerics_for_module
from torchmpo.migrations import FORMAT_VERSION, solver_in_format_4
from torchmpo.model.events import Events
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.options import Numerics, RunOptions, Sampling
from torchmpo.problem import Problem
from torchmpo.state.lazy import Lazy
from torchmpo.state.module import ModuleState, as_state
from torchmpo.state.observables import require_same_system
from torchmpo.state.wrapped import unwrapped
from torchmpo.stepping.solver import StepReport

BOOKKEEPING = {"params", "name", "initial_lr"}  # keys of a parameter group that are no options


class TDVP(torch.optim.Optimizer):
    """Advances `state` under `model`: by solving S v = f at every Runge-Kutta stage, or by projector splitting.

    `state` is a `PeriodicMPO`, or any module whose `forward` gives log-amplitudes. `estimator` is `MonteCarlo(...)`,
    `Contraction()` or a name; the keywords are the options of the manual.
    Steps never pass `t_end` or a gate, and gates act when a step ends on them. After each step the state has trace 1.
    An option that is changed in `param_groups` holds from the next step on, and `lr` there reports the size of the last
    step.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Ring(4)).add_jump("-", 1.0)
    >>> rho = tm.PeriodicMPO.product_state(model.lattice, "+z", bond_dim=1)
    >>> optimizer = TDVP(rho, model, t_end=math.log(2))
    >>> while optimizer.time < optimizer.t_end:
    ...     report = optimizer.step()
    >>> abs(tm.magnetization(rho, "z")) < 1e-3
    True
    """

    _loaded: dict[str, Any] | None  # a `state_dict` that no step has followed yet
    _written: Any  # the state that the module was last given

    def __init__(
        self,
        state: Any,
        model: Lindbladian,
        estimator: Estimator | Numerics | str = "auto",
        *,
        time: float = 0.0,
        t_end: float = math.inf,
        **options: Any,
    ) -> None:
        state = unwrapped(state)
        start = _start_of(state, current_model(model))
        require_same_system(start, model)
        if isinstance(state, Lazy):
            state.become_mpo()
        given = estimator if isinstance(estimator, Estimator) else None
        if isinstance(estimator, Numerics):
            numerics = estimator
        else:
            numerics = Numerics.of({**options, "estimator": given.name if given else estimator})
        if given and numerics.sampling != Sampling():
            raise InputError("Give the sampling options to MonteCarlo(...), or the estimator by name with a preset.")
        if isinstance(start, ModuleState):
            numerics, given = numerics_for_module(numerics, given), None
        span = real("time", time), real("t_end", t_end, infinite=True)
        _require_agreement(start, model, numerics, given, span)
        self._begin(state, model, numerics, given, span, start)
        warn_if_unsampled(numerics, self.method.name, stacklevel=2)

    @classmethod
    def around(cls, solver: Evolution, state: Any) -> Self:
        """Return the optimizer that takes a solver's steps, and keeps its state in the module `state`."""
        optimizer = cls.__new__(cls)
        optimizer._attach(solver, state, None)
        return optimizer

    @property
    def time(self) -> float:
        return self.solver.time

    @time.setter
    def time(self, time: float) -> None:
        self.solver.point = self.solver.point._replace(time=time, passed=min(self.solver.point.passed, time))

    @property
    def t_end(self) -> float:
        return self.solver.t_end

    @t_end.setter
    def t_end(self, t_end: float) -> None:
        self.solver.t_end = t_end

    @property
    def steps(self) -> int:
        return self.solver.steps

    @property
    def rho(self) -> Any:
        """The present state, for observables. It serves any module, and later steps leave it as it is."""
        self._follow_edits()
        return self.solver.new_state()

    @property
    def method(self) -> Method:
        return self.solver.method

    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, until: float = math.inf
    ) -> StepReport:
        """Take one step, of the size that the tolerance allows, and not beyond the time `until`."""
        if closure is not None:
            closure()
        if not (target := min(until, self.t_end)) > self.time:
            raise InputError(f"No step is left: the time is {self.time:g} and the step must end by {target:g}.")
        if self.method.name != "module" and any(each.dtype != torch.float64 for each in self.param_groups[0]["params"]):
            raise InputError("The state must stay in float64. For faster sampling set precision = 'single'.")
        self._follow_edits()
        report = self.solver.advance(until)
        self.errors, self._loaded = self.solver.errors, None
        self.write_state()
        self.param_groups[0]["lr"] = self._announced["lr"] = report.step_size
        return report

    def apply_gates(self) -> float:
        """Apply the gates that are due now and have not acted yet. Returns about the error of their truncation."""
        self._follow_edits()
        lost = self.solver.apply_gates()
        self.write_state()
        return lost

    def write_state(self) -> None:
        """Copy the solver's state into the module."""
        if self._written is self.solver.state:
            return
        self._written = self.solver.state
        if isinstance(self._written, ModuleState):
            self.mpo.load_state_dict(self._written.state_dict())
            return
        self.mpo.load({"tensors": self._written.tensors.detach(), "path": getattr(self._written, "path", None)})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The base class wraps this for torch.compile, whose import takes longer than a small run.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return the time, step size, chains and random state, as `torch.load(weights_only=True)` can read them."""
        own = {"format_version": FORMAT_VERSION, **(self._loaded or self.solver.state_dict())}
        return {"state": {}, "param_groups": [{**self.defaults, "params": [0]}], "tdvp": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`, with this optimizer's own options. Load the state's `state_dict` as well."""
        own = state_dict["tdvp"]
        if own["format_version"] > FORMAT_VERSION:
            raise InputError(f"This optimizer state has the format {own['format_version']}: upgrade torchmpo.")
        self._loaded = own if own["format_version"] > 3 else solver_in_format_4(own)
        self._recompile(self.method.numerics)

    def memory(self) -> float:
        """Estimate the bytes that a step needs on each process."""
        return self.method.memory()

    def __getstate__(self) -> dict[str, Any]:
        self._follow_edits()
        span = self.method.span[0], self.t_end
        return {
            "arguments": (self.mpo, self.model, self.method.numerics, self._given, span),
            "saved": self.state_dict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        released = [state.get(name) for name in ("mpo", "model", "_numerics", "_given", "time", "t_end")]
        self._begin(*state.get("arguments", (*released[:4], tuple(released[4:]))))
        self.load_state_dict(state["saved"])

    def _begin(
        self,
        state: Any,
        model: Lindbladian,
        numerics: Numerics,
        given: Estimator | None,
        span: tuple[float, float],
        start: Any = None,
    ) -> None:
        model.check([span[0], *(corner for corner in model.corners if corner > span[0])])
        events = Events(model.gates)
        events.require_few(*span)
        start = _start_of(state, model) if start is None else start
        method = method_for(start, numerics, given)(start, model, numerics, given, span)
        self._attach(Evolution(method, start, events), state, given)

    def _attach(self, solver: Evolution, state: Any, given: Estimator | None) -> None:
        self.solver, self.mpo, self.model, self.group = solver, state, solver.method.model, solver.group
        self._given, self._loaded, self._written = given, None, None
        self._announce()
        super().__init__([{"params": list(state.parameters())}], dict(self._announced))

    def _announce(self) -> None:
        method, self._revision = self.method, self.model.revision
        self.estimator, self.options, self.choice = method.estimator, method.options, method.choice
        self._announced = asdict(self.options) | {"lr": 0.0}
        self.write_state()

    def _follow_edits(self) -> None:
        """Take over whatever the user has done to the options, the model or the module since the last step."""
        group = self.param_groups[0]
        edits = {key: group[key] for key in group.keys() - BOOKKEEPING if group[key] != self._announced.get(key)}
        if "lr" in edits:
            raise InputError("lr only reports the last step's size. Change step, max_step or tolerance instead.")
        if isinstance(self._written, ModuleState):
            if edits or not self._written.is_held_by(self.mpo) or self.model.refresh().revision != self._revision:
                numerics = replace(self.method.numerics, method="auto", estimator="auto").edited(edits)
                self._recompile(numerics_for_module(numerics))
            return
        own, written = self.mpo.tensors.detach(), self._written.tensors.detach()
        paths: list[Any] = [getattr(each, "path", None) for each in (self.mpo, self._written)]
        is_alike = (own.shape, own.device) == (written.shape, written.device) and np.array_equal(*paths)
        if edits or not is_alike or self.model.refresh().revision != self._revision:
            self._recompile(self.method.numerics.edited(edits) if edits else self.method.numerics)
        elif not own.equal(written):
            if self._loaded:  # the module was loaded after the optimizer
                self.solver.load_state_dict(self._loaded, self.mpo)
            else:
                self.solver.restart(self.mpo)
            self.write_state()

    def _recompile(self, numerics: Numerics) -> None:
        solver, saved = self.solver, self._loaded or self.solver.state_dict()
        if self.model.refresh().revision != self._revision:  # the carry holds parts of the old L
            saved, solver.events = saved | {"options": None}, Events(self.model.gates)
        span = self.method.span[0], self.t_end
        start = _start_of(self.mpo, self.model)
        solver.stepper = method_for(start, numerics, self._given)(start, self.model, numerics, self._given, span)
        solver.load_state_dict(saved, start)
        self._announce()
        self.param_groups[0].update(self._announced)
        self.defaults.update(self._announced)


def _start_of(module: Any, model: Lindbladian) -> Any:
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"TDVP advances a PeriodicMPO or another nn.Module, got {type(module).__name__}.")
    return as_state(module, model)


def _require_agreement(
    state: Any, model: Lindbladian, numerics: Numerics, given: Estimator | None, span: tuple[float, float]
) -> None:
    """Refuse ranks that have different problems. Each may have a seed and a device of its own."""
    if (group := current_group()).size > 1:
        end = span[1] if math.isfinite(span[1]) else span[0] + 1
        sampling = replace(getattr(given, "options", numerics.sampling), seed=None)
        options = RunOptions(replace(numerics, sampling=sampling), state.bond_dim, t_start=span[0])
        require_agreement(group, Problem(model, state, [span[0], end], options).shared())
