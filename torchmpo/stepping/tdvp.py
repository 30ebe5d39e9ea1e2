"""The time-dependent variational principle, as an optimizer."""

import inspect
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch

from torchmpo.errors import InputError, real
from torchmpo.estimators.base import Estimator
from torchmpo.estimators.contraction.estimator import Contraction
from torchmpo.machine.processes import current_group
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.options import Numerics, Sampling
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.observables import require_same_system
from torchmpo.stepping.base import Stepper, StepReport
from torchmpo.stepping.runge_kutta.stepper import RungeKutta
from torchmpo.stepping.splitting import Splitting

FORMAT_VERSION = 2


class TDVP(torch.optim.Optimizer):
    """Advances `state` under `model` by solving S v = f at every stage of a Runge-Kutta step.

    `estimator` is `MonteCarlo(...)`, `Contraction()` or a name; the keywords are the options of the manual.
    Steps never pass `t_end`. After each step the state has trace 1.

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
        self.steps, self._begin = 0, min(self.time, 0.0)
        model.check([self.time, *(corner for corner in model.corners if corner > self.time)])
        is_open = state.unit_cell == state.lattice.sites
        if numerics.stepping.integrator == "splitting" and not is_open:
            raise InputError(f"Splitting needs an open MPO: give unit_cell = {state.lattice.sites}.")
        splits = is_open and numerics.allows_splitting and (given is None or type(given) is Contraction)
        self.stepper: Stepper = (Splitting if splits else RungeKutta)(
            state, model, numerics, given, (self.time, self.t_end)
        )
        self.estimator, self.options, self.choice = self.stepper.estimator, self.stepper.options, self.stepper.choice
        super().__init__(state.parameters(), asdict(self.options))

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
        horizon = self.t_end - self._begin if math.isfinite(self.t_end) else target - self.time
        with torch.no_grad():
            report = self.stepper.step(self.time, target, horizon)
        self.time, self.steps = report.time, self.steps + 1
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
