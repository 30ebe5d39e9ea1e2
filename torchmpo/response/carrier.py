"""Carry a real chain through time: an observable backwards, or a disturbed state forwards."""

import math
from dataclasses import replace

import numpy as np

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.courses import Courses
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.splitting import frames
from torchmpo.splitting.flow import Flow, FlowOptions
from torchmpo.splitting.ledger import Ledger
from torchmpo.splitting.operator import ChainOperator
from torchmpo.state import chains
from torchmpo.state.chains import Chain
from torchmpo.stepping.splitting import error_gain


class Carrier:
    """`backwards`, the chain follows Lᵀ, and `time` runs down. The errors are relative to the largest norm so far.

    `means` (N, q) are the one-site states that an observable will be read in, and centre its frames.
    """

    def __init__(
        self,
        model: Lindbladian,
        path: np.ndarray | None,
        options: FlowOptions,
        backwards: bool,
        means: np.ndarray | None = None,
    ) -> None:
        terms = CompiledTerms(model, model.lattice.sites, path)
        self.operator, self.courses = ChainOperator(terms, backwards), Courses(model, terms.courses, backwards)
        self._options = options if means is not None else replace(options, centring=0.0)
        self.means = np.tile(np.eye(1, terms.size), (terms.sites, 1)) if means is None else means
        self._sign, self._gain = -1 if backwards else 1, error_gain(options.weight, model.local_dim)
        self._flow: Flow | None = None
        self.time = self._log_scale = 0.0
        self.forget()

    def forget(self) -> None:
        """Count the errors anew."""
        self._ledger, self._largest = Ledger(), -math.inf
        self.projection = self.stepping = self._cut = 0.0

    def frames(self) -> np.ndarray:
        make = frames.observable_frames if self.operator.transposed else frames.state_frames
        return make(self.means, self._options.weight, self._options.centring)

    def begin(self, chain: Chain, time: float) -> float:
        """Take up a chain, cut to the bond dimension, and return the logarithm of its norm."""
        options, before = self._options, self._flow
        found = chains.fitted(chain, self.frames(), options.bond_dim, options.tolerance / 100)
        self.time, self._log_scale, self._flow, self._zero = time, found.log_norm, None, found.chain
        if math.isfinite(found.log_norm):
            self._flow = Flow(self.operator, self.courses, found.chain, self.means, options, False)
            self._largest = max(self._largest, found.log_norm)
            self._cut += found.lost * math.exp(found.log_norm - self._largest) / options.weight
            self.projection = max(self.projection, self._cut)
            if before is not None:
                self._flow.follow(before)
        return found.log_norm

    def advance(self, time: float, horizon: float) -> None:
        """Go on to `time`."""
        flow, now, target = self._flow, self._sign * self.time, self._sign * time
        while flow is not None and now < target:
            flow.recentre(self.means)
            step = flow.step(now, target, horizon)
            log_norm = self._log_scale + flow.chain.log_norm
            self._largest, now = max(self._largest, log_norm), step.end
            share = math.exp(log_norm - self._largest)
            step.tally.residuals *= share**2
            self.stepping += share * self._ledger.add(step, self._relaxation_rate(step.values))[1]
            self.projection = max(self.projection, self._cut + self._gain * self._ledger.projection)
        self.time = time

    def chain(self) -> Chain:
        """Return the chain now, in the plain Hermitian basis."""
        if self._flow is None:
            return [0 * each for each in self._zero]
        return chains.scaled(self._flow.unpadded(), self._log_scale + self._flow.chain.log_norm)

    def _relaxation_rate(self, values: np.ndarray) -> float:
        """A disturbed state forgets its errors. An observable's are counted against its norm, which itself decays."""
        return 0.0 if self.operator.transposed else self.operator.relaxation_rate(values)
