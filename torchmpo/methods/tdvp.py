"""The time-dependent variational principle, as an optimizer."""

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from torchmpo.errors import InputError, real
from torchmpo.estimators.base import Estimator
from torchmpo.machine.processes import current_group, independent, require_agreement
from torchmpo.methods.base import Method, StepErrors, StepReport
from torchmpo.methods.choice import method_for
from torchmpo.model.fingerprint import fingerprint
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.timeline import Events
from torchmpo.options import Numerics, Sampling
from torchmpo.state.observables import require_same_system

FORMAT_VERSION = 3
COPIED = ("mpo", "model", "time", "t_end", "_begin", "_given", "_numerics")  # the rest follows from `state_dict`
BOOKKEEPING = {"params", "name", "initial_lr"}  # keys of a parameter group that are no options


class TDVP(torch.optim.Optimizer):
    """Advances `state` under `model`: by solving S v = f at every Runge-Kutta stage, or by projector splitting.

    `estimator` is `MonteCarlo(...)`, `Contraction()` or a name; the keywords are the options of the manual.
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
        require_same_system(state, current_model(model))
        getattr(state, "path", None)  # a ket that stands in for an MPO now becomes one
        given = estimator if isinstance(estimator, Estimator) else None
        if isinstance(estimator, Numerics):
            numerics = estimator
        else:
            numerics = Numerics.of({**options, "estimator": given.name if given else estimator})
        if given and numerics.sampling != Sampling():
            raise InputError("Give the sampling options to MonteCarlo(...), or the estimator by name with a preset.")
        self.mpo, self.model, self.group = state, model, current_group()
        self.time, self.t_end = real("time", time), real("t_end", t_end, infinite=True)
        self.steps, self._begin, self._given, self._numerics = 0, min(self.time, 0.0), given, numerics
        if self.group.size > 1:
            require_agreement(self.group, self._problem())
        model.check([self.time, *(corner for corner in model.corners if corner > self.time)])
        self.events = Events(model, self.time, done=False)
        self._take(self._method_for(numerics))
        super().__init__(self._parameter_groups(), dict(self._announced))

    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, until: float = math.inf
    ) -> StepReport:
        """Take one step, of the size that the tolerance allows, and not beyond the time `until`."""
        if closure is not None:
            closure()
        target = min(until, self.t_end)
        if not target > self.time:
            raise InputError(f"No step is left: the time is {self.time:g} and the step must end by {target:g}.")
        if any(each.dtype != torch.float64 for each in self.param_groups[0]["params"]):
            raise InputError("The state must stay in float64. For faster sampling set precision = 'single'.")
        self.model.refresh()
        self._follow_edits()
        horizon = self.t_end - self._begin if math.isfinite(self.t_end) else target - self.time
        lost = self.apply_gates()
        report, errors = self._on_all_ranks(self.time, self.events.stop_before(target), horizon)
        self.time, self.steps = report.time, self.steps + 1
        self.errors = errors._replace(projection=errors.projection + lost + self.apply_gates())
        self.param_groups[0]["lr"] = self._announced["lr"] = report.step_size
        return report

    def apply_gates(self) -> float:
        """Apply the gates that are due now and have not acted yet. Returns about the error of their truncation."""
        with torch.no_grad():
            return sum((self.mpo.apply_gate(gate) for gate in self.events.due(self.time)), 0.0)

    def twin(self, state: Any, duration: float, time: float | None = None) -> "TDVP":
        """Return an optimizer with the same method and model, for a state on which the present gates have acted."""
        time = self.time if time is None else time
        other = TDVP(state, self.model, self._numerics, time=time, t_end=time + duration)
        other.events = Events(self.model, time, done=True)
        return other

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The base class wraps this for torch.compile, whose import takes longer than a small run.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return the time, step size, chains and random state, as `torch.load(weights_only=True)` can read them."""
        own = {"format_version": FORMAT_VERSION, "time": self.time, "steps": self.steps, **self.method.state_dict()}
        own["gates_done"] = self.events.passed >= self.time
        return {"state": {}, "param_groups": [{**self.defaults, "params": [0]}], "tdvp": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`, with this optimizer's own options. Load the state's `state_dict` as well."""
        own = state_dict["tdvp"]
        if own["format_version"] > FORMAT_VERSION:
            raise InputError(f"This optimizer state has the format {own['format_version']}: upgrade torchmpo.")
        self.time, self.steps = own["time"], own["steps"]
        self.events = Events(self.model, self.time, own.get("gates_done", True))
        self.method.load_state_dict(own)

    def memory(self) -> float:
        """Estimate the bytes that a step needs on each process."""
        return self.method.memory(self.time)

    def __getstate__(self) -> dict[str, Any]:
        self._follow_edits()
        return {name: getattr(self, name) for name in COPIED} | {"saved": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in COPIED}, group=current_group())
        self._take(self._method_for(self._numerics))
        super().__init__(self._parameter_groups(), dict(self._announced))
        self.load_state_dict(state["saved"])

    def _method_for(self, numerics: Numerics) -> Method:
        method = method_for(self.mpo, numerics, self._given)
        return method(self.mpo, self.model, numerics, self._given, (self.time, self.t_end))

    def _parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.mpo.parameters()) if isinstance(self.mpo, torch.nn.Module) else []}]

    def _on_all_ranks(self, *span: float) -> tuple[StepReport, StepErrors]:
        """Take the method's step. Unless the ranks share it, rank 0 takes it alone and hands the others its state."""

        def step() -> tuple[StepReport, StepErrors]:
            with torch.no_grad():
                report = self.method.step(*span)
            return report, self.method.errors(report)

        def step_alone() -> tuple[Any, ...]:
            with independent():
                return step(), self.mpo.record(), self.method.is_outgrown

        if self.method.is_shared or self.group.size == 1:
            return step()
        outcome, record, self.method.is_outgrown = self.group.on_root(step_alone)
        if self.group.rank:
            self.mpo.load(record)
        return outcome

    def _take(self, method: Method) -> None:
        self.method = method
        self.estimator, self.options, self.choice = method.estimator, method.options, method.choice
        self._announced = asdict(self.options) | {"lr": 0.0}

    def _follow_edits(self) -> None:
        group = self.param_groups[0]
        edits = {key: group[key] for key in group.keys() - BOOKKEEPING if group[key] != self._announced.get(key)}
        if not edits:
            return
        if "lr" in edits:
            raise InputError("lr only reports the last step's size. Change step, max_step or tolerance instead.")
        numerics = self._numerics.edited(edits)
        method = self._method_for(numerics)
        method.load_state_dict(self.method.state_dict())
        self._numerics = numerics
        self._take(method)
        group.update(self._announced)
        self.defaults.update(self._announced)

    def _problem(self) -> dict[str, Any]:
        """Return all that the ranks must have in common. Each may have a seed and a device of its own."""
        end = self.t_end if math.isfinite(self.t_end) else self.time + 1
        sampling = getattr(self._given, "options", self._numerics.sampling)
        start = np.append(self.mpo.traced().site_marginals().cpu().numpy(), self.mpo.renyi2())
        return {
            "the times": (self.time, self.t_end),
            **{f"the model's {name}": each for name, each in fingerprint(self.model, end, self.time).items()},
            "the start": start,
            "bond_dim": self.mpo.bond_dim,
            "the options": replace(self._numerics, sampling=replace(sampling, seed=None)),
        }
