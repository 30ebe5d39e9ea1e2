"""Carry a real chain through time: an observable backwards, or a disturbed state forwards."""

import math
from dataclasses import replace

import numpy as np

from torchmpo.methods.exponential import error_gain
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Events, Timeline
from torchmpo.splitting.engine import SweepEngine
from torchmpo.splitting.operator import ChainOperator
from torchmpo.state import frames, trains
from torchmpo.state.trains import Train
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.stepping.integrator import StepOptions


class Propagator:
    """`backwards`, the chain follows Lᵀ, and `time` runs down. The errors are relative to the largest norm so far.

    `means` (N, q) are the one-site states that an observable will be read in, and centre its frames.
    """

    def __init__(
        self,
        model: Lindbladian,
        path: np.ndarray | None,
        options: StepOptions,
        backwards: bool,
        means: np.ndarray | None = None,
    ) -> None:
        terms = CompiledTerms(model, model.lattice.sites, path)
        self.operator, self.timeline = ChainOperator(terms, backwards), Timeline(model, terms.coefficients, backwards)
        self.options = options if means is not None else replace(options, centring=0.0)
        self.means = np.tile(np.eye(1, terms.size), (terms.sites, 1)) if means is None else means
        self._sign, self._gain = -1 if backwards else 1, error_gain(options.weight, model.local_dim)
        self._engine: SweepEngine | None = None
        self._model, self._path, self._relaxation_of = model, path, terms.relaxation_rate
        self.time = self._log_scale = 0.0
        self.forget()

    def forget(self) -> None:
        """Count the errors anew."""
        self._budget, self._largest = ErrorBudget(), -math.inf
        self.projection = self.stepping = self._cut = 0.0

    def frames(self) -> np.ndarray:
        make = frames.observable_frames if self.operator.transposed else frames.state_frames
        return make(self.means, self.options.weight, self.options.centring)

    def begin(self, chain: Train, time: float) -> float:
        """Take up a chain, cut to the bond dimension, and return the logarithm of its norm."""
        options, before = self.options, self._engine
        found = trains.fitted(chain, self.frames(), options.bond_dim, options.tolerance / 100)
        self.time, self._log_scale, self._engine, self._zero = time, found.log_norm, None, found.chain
        if math.isfinite(found.log_norm):
            self._engine = SweepEngine(self.operator, self.timeline, found.chain, self.means, options, False)
            self._largest = max(self._largest, found.log_norm)
            self._cut += found.lost * math.exp(found.log_norm - self._largest) / options.weight
            self.projection = max(self.projection, self._cut)
            if before is not None:
                self._engine.follow(before)
        return found.log_norm

    def advance(self, time: float, horizon: float) -> None:
        """Go on to `time`. Forwards, the gates on the way act; backwards, the caller must `apply` them."""
        events = Events(self._model, self.time, done=True)
        while self._sign > 0 and self.time < time:
            self._flow_to(events.stop_before(time), horizon)
            for gate in events.due(self.time):
                self.apply(gate.superoperator, gate.sites)
        self._flow_to(time, horizon)

    def apply(self, superoperator: np.ndarray, sites: np.ndarray) -> None:
        """Apply a gate's matrix on each row of `sites`; backwards, its transpose in the opposite order."""
        places = (sites if self._path is None else np.argsort(self._path)[sites])[:: self._sign]
        matrix = superoperator if self._sign > 0 else superoperator.T
        if self._engine is not None:
            train, lost = trains.with_operator(self.chain(), matrix, places, self.frames(), self.options.bond_dim)
            self._cut += lost / self.options.weight
            self.begin(train, self.time)

    def _flow_to(self, time: float, horizon: float) -> None:
        engine, now, target = self._engine, self._sign * self.time, self._sign * time
        while engine is not None and now < target:
            engine.recentre(self.means)
            step = engine.step(now, target, horizon)
            log_norm = self._log_scale + engine.state.log_norm
            self._largest, now = max(self._largest, log_norm), step.end
            share = math.exp(log_norm - self._largest)
            step.statistics.residuals *= share**2
            self.stepping += share * self._budget.add(step, self._relaxation_rate(step.values))[1]
            self.projection = max(self.projection, self._cut + self._gain * self._budget.projection)
        self.time = time

    def chain(self) -> Train:
        """Return the chain now, in the plain Hermitian basis."""
        if self._engine is None:
            return [0 * each for each in self._zero]
        return trains.scaled(self._engine.unpadded(), self._log_scale + self._engine.state.log_norm)

    def _relaxation_rate(self, values: np.ndarray) -> float:
        """A disturbed state forgets its errors. An observable's are counted against its norm, which itself decays."""
        return 0.0 if self.operator.transposed else self._relaxation_of(values)
