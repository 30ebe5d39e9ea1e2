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
from torchmpo.estimators.contraction.estimator import Contraction
from torchmpo.machine.processes import current_group, require_agreement
from torchmpo.model.fingerprint import fingerprint
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.options import Numerics, Sampling
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.observables import require_same_system
from torchmpo.state.spectra import renyi2_entropy
from torchmpo.state.traced import traced
from torchmpo.stepping.base import Stepper, StepReport
from torchmpo.stepping.runge_kutta.stepper import RungeKutta
from torchmpo.stepping.splitting import Splitting

FORMAT_VERSION = 2
COPIED = ("mpo", "model", "time", "t_end", "_begin", "_given", "_numerics")  # the rest follows from `state_dict`
BOOKKEEPING = {"params", "name", "initial_lr"}  # keys of a parameter group that are no options


class TDVP(torch.optim.Optimizer):
    """Advances `state` under `model`: by solving S v = f at every Runge-Kutta stage, or by projector splitting.

    `estimator` is `MonteCarlo(...)`, `Contraction()` or a name; the keywords are the options of the manual.
    Steps never pass `t_end`. After each step the state has trace 1. An option that is changed in `param_groups`
    holds from the next step on, and `lr` there reports the size of the last step.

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
        state: PeriodicMPO,
        model: Lindbladian,
        estimator: Estimator | Numerics | str = "auto",
        *,
        time: float = 0.0,
        t_end: float = math.inf,
        **options: Any,
    ) -> None:
        require_same_system(state, current_model(model))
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
        self._take(self._stepper_for(numerics))
        super().__init__(state.parameters(), dict(self._announced))

    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, until: float = math.inf
    ) -> StepReport:
        """Take one step, of the size that the tolerance allows, and not beyond the time `until`."""
        if closure is not None:
            closure()
        target = min(until, self.t_end)
        if not target > self.time:
            raise InputError(f"No step is left: the time is {self.time:g} and the step must end by {target:g}.")
        if self.mpo.tensors.dtype != torch.float64:
            raise InputError("The state must stay in float64. For faster sampling set precision = 'single'.")
        self.model.refresh()
        self._follow_edits()
        horizon = self.t_end - self._begin if math.isfinite(self.t_end) else target - self.time
        with torch.no_grad():
            report = self.stepper.step(self.time, target, horizon)
        self.time, self.steps = report.time, self.steps + 1
        self.param_groups[0]["lr"] = self._announced["lr"] = report.step_size
        return report

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The base class wraps this for torch.compile, whose import takes longer than a small run.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return the time, step size, chains and random state, as `torch.load(weights_only=True)` can read them."""
        own = {"format_version": FORMAT_VERSION, "time": self.time, "steps": self.steps, **self.stepper.state_dict()}
        return {"state": {}, "param_groups": [{**self.defaults, "params": [0]}], "tdvp": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`, with this optimizer's own options. Load the state's `state_dict` as well."""
        own = state_dict["tdvp"]
        if own["format_version"] > FORMAT_VERSION:
            raise InputError(f"This optimizer state has the format {own['format_version']}: upgrade torchmpo.")
        self.time, self.steps = own["time"], own["steps"]
        self.stepper.load_state_dict(own)

    def memory(self) -> float:
        """Estimate the bytes that a step needs on each process."""
        return self.stepper.memory(self.time)

    def __getstate__(self) -> dict[str, Any]:
        self._follow_edits()
        return {name: getattr(self, name) for name in COPIED} | {"saved": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in COPIED}, group=current_group())
        self._take(self._stepper_for(self._numerics))
        super().__init__(self.mpo.parameters(), dict(self._announced))
        self.load_state_dict(state["saved"])

    def _stepper_for(self, numerics: Numerics) -> Stepper:
        state, given = self.mpo, self._given
        is_open = state.unit_cell == state.lattice.sites
        if numerics.stepping.integrator == "splitting" and not is_open:
            raise InputError(f"Splitting needs an open MPO: give unit_cell = {state.lattice.sites}.")
        splits = is_open and numerics.allows_splitting and (given is None or type(given) is Contraction)
        return (Splitting if splits else RungeKutta)(state, self.model, numerics, given, (self.time, self.t_end))

    def _take(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self.estimator, self.options, self.choice = stepper.estimator, stepper.options, stepper.choice
        self._announced = asdict(self.options) | {"lr": 0.0}

    def _follow_edits(self) -> None:
        group = self.param_groups[0]
        edits = {key: group[key] for key in group.keys() - BOOKKEEPING if group[key] != self._announced.get(key)}
        if not edits:
            return
        if "lr" in edits:
            raise InputError("lr only reports the last step's size. Change step, max_step or tolerance instead.")
        numerics = self._numerics.edited(edits)
        stepper = self._stepper_for(numerics)
        stepper.load_state_dict(self.stepper.state_dict())
        self._numerics = numerics
        self._take(stepper)
        group.update(self._announced)
        self.defaults.update(self._announced)

    def _problem(self) -> dict[str, Any]:
        """Return all that the ranks must have in common. Each may have a seed and a device of its own."""
        end = self.t_end if math.isfinite(self.t_end) else self.time + 1
        sampling = getattr(self._given, "options", self._numerics.sampling)
        start = np.append(traced(self.mpo).site_marginals().cpu().numpy(), renyi2_entropy(self.mpo))
        return {
            "the times": (self.time, self.t_end),
            **{f"the model's {name}": each for name, each in fingerprint(self.model, end, self.time).items()},
            "the start": start,
            "bond_dim": self.mpo.bond_dim,
            "the options": replace(self._numerics, sampling=replace(sampling, seed=None)),
        }
