"""Carry a real chain through time: an observable backwards, or a disturbed state forwards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchmpo.methods.base import error_gain
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.events import Events
from torchmpo.model.gates import Gate
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Timeline
from torchmpo.saving import saved
from torchmpo.splitting.engine import Framed, SweepStepper
from torchmpo.state import trains
from torchmpo.state.trains import Train
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.stepping.solver import Point, Solver
from torchmpo.stepping.stepper import Step, StepErrors, StepOptions, Trial


@saved
@dataclass(frozen=True, kw_only=True)
class Scaled(Framed):
    """A train times e^`log_scale`, whose frames should follow the one-site states `centre`.

    `log_largest` is its largest norm so far, and `cut` what compressions have lost relative to that.
    """

    centre: np.ndarray
    log_scale: float
    log_largest: float
    cut: float

    @property
    def log_norm(self) -> float:
        return self.log_scale + self.train.log_norm


class ChainStepper(SweepStepper):
    """Sweeps a chain that is no state: its norm counts, and its errors are counted in full, not per √site."""

    def __init__(
        self, model: Lindbladian, path: np.ndarray | None, options: StepOptions, device: torch.device, backwards: bool
    ) -> None:
        self._terms, self._path = CompiledTerms(model, model.lattice.sites, path), path
        super().__init__(self._terms, Timeline(model, self._terms.coefficients, backwards), options, device, backwards)

    def init(self, chain: Train, centre: np.ndarray, log_largest: float = -math.inf, cut: float = 0.0) -> Scaled:
        """Return the carry of a chain, cut to the bond dimension."""
        options = self.stepping
        found = trains.fitted(
            chain, self.frames_at(centre, options.centring), options.bond_dim, options.tolerance / 100
        )
        if math.isfinite(found.log_norm):
            log_largest = max(log_largest, found.log_norm)
            cut += found.lost * math.exp(found.log_norm - log_largest) / options.weight
        sizes = {"log_scale": found.log_norm, "log_largest": log_largest, "cut": cut}
        return Scaled(**self.begun(found.chain, centre), centre=centre, **sizes)  # type: ignore[arg-type]

    def chain(self, carry: Scaled) -> Train:
        """Return the chain in the plain Hermitian basis."""
        if math.isinf(carry.log_scale):
            return [0 * each for each in carry.train.in_site_order()]
        return trains.scaled(self.unpadded(carry), carry.log_norm)

    def acted_on(self, carry: Scaled, superoperator: np.ndarray, sites: np.ndarray) -> Scaled:
        """Apply a gate's matrix on each row of `sites`; backwards, its transpose in the opposite order."""
        if math.isinf(carry.log_scale):
            return carry
        places, options = sites if self._path is None else np.argsort(self._path)[sites], self.stepping
        matrix, places = (superoperator.T, places[::-1]) if self.operator.transposed else (superoperator, places)
        frames = self.frames_at(carry.centre, options.centring)
        train, lost = trains.with_operator(self.chain(carry), matrix, places, frames, options.bond_dim)
        return self.init(train, carry.centre, carry.log_largest, carry.cut + lost / options.weight)

    def apply(self, carry: Scaled, gates: Sequence[Gate]) -> tuple[Scaled, float]:
        for gate in gates:
            carry = self.acted_on(carry, gate.superoperator, gate.sites)
        return carry, 0.0

    def prepared(self, carry: Scaled, step: Step) -> Scaled:  # type: ignore[override]
        return super().prepared(self.recentred(carry, carry.centre), step)

    def finished(self, before: Scaled, trial: Trial, step: Step) -> Trial:
        return trial._replace(carry=replace(trial.carry, log_largest=max(before.log_largest, trial.carry.log_norm)))

    def norm(self, squares: np.ndarray) -> float:
        return math.sqrt(squares.sum())

    def distance(self, first: Framed, second: Framed) -> float:
        return self.separation(first, second, math.exp(min(50.0, second.train.log_norm - first.train.log_norm)))

    def errors(self, trial: Trial, step: Step, budget: ErrorBudget) -> tuple[StepErrors, ErrorBudget]:
        """The errors of a disturbed state decay. An observable's are counted against its norm, which itself decays."""
        share, own = math.exp(trial.carry.log_norm - trial.carry.log_largest), super().errors(trial, step, budget)[0]
        rate = 0.0 if self.operator.transposed else self._terms.relaxation_rate(step.fit.mean)
        budget, added = budget.added(share * np.sqrt(trial.residuals), step.size, step.frequency, rate)
        return StepErrors(added, 0.0, share * own.stepping, rate), budget


class Propagator:
    """The solver of such a chain. `backwards`, it follows Lᵀ, and `time` runs down.

    `means` (N, q) are the one-site states that an observable will be read in, and centre its frames. The errors
    `projection` and `stepping` are relative to the largest norm so far.
    """

    def __init__(
        self,
        model: Lindbladian,
        path: np.ndarray | None,
        options: StepOptions,
        device: torch.device,
        backwards: bool,
        means: np.ndarray | None = None,
    ) -> None:
        self.options = options if means is not None else replace(options, centring=0.0)
        self.stepper = ChainStepper(model, path, self.options, device, backwards)
        self.means = np.tile(np.eye(1, model.local_dim**2), (model.lattice.sites, 1)) if means is None else means
        self._sign, self._gain = -1 if backwards else 1, error_gain(options.weight, model.local_dim)
        self._solver = Solver(
            self.stepper, Point.first(self.stepper, None, 0.0), Events([] if backwards else model.gates)
        )
        self.projection = self.stepping = 0.0

    @property
    def time(self) -> float:
        return self._sign * self._solver.time

    def frames(self) -> np.ndarray:
        return self.stepper.frames_at(self.means, self.options.centring)

    def chain(self) -> Train:
        """Return the chain now, in the plain Hermitian basis."""
        return self.stepper.chain(self._solver.point.carry)

    def begin(self, chain: Train, time: float, anew: bool = False) -> float:
        """Take up a chain, and return the logarithm of its norm. The errors go on, unless they are counted `anew`."""
        point, time = self._solver.point, self._sign * time
        sums = () if anew or point.carry is None else (point.carry.log_largest, point.carry.cut)
        if anew:
            point, self.projection, self.stepping = point._replace(budget=ErrorBudget()), 0.0, 0.0
        self._solver.point = point._replace(time=time, passed=time)
        self._take(carry := self.stepper.init(chain, self.means, *sums))
        return carry.log_scale

    def apply(self, superoperator: np.ndarray, sites: np.ndarray) -> None:
        """Apply a gate. Forwards, those of the model act by themselves."""
        self._take(self.stepper.acted_on(replace(self._solver.point.carry, centre=self.means), superoperator, sites))

    def advance(self, time: float, horizon: float) -> None:
        """Go on to `time`."""
        solver, target = self._solver, self._sign * time
        solver.point = solver.point._replace(carry=replace(solver.point.carry, centre=self.means))
        while solver.time < target and math.isfinite(solver.point.carry.log_scale):
            solver.step(target, horizon)
            self.stepping += solver.errors.stepping
            self.projection = max(self.projection, solver.point.carry.cut + self._gain * solver.point.budget.projection)
        solver.point = solver.point._replace(time=target)

    def _take(self, carry: Scaled) -> None:
        self._solver.point, self.projection = self._solver.point.disturbed(carry), max(self.projection, carry.cut)
