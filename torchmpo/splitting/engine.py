"""exp(∫L dt) on a finite train of tensors, a step at a time: the sweeps, with their frames and their precision."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import StepFit, Timeline
from torchmpo.splitting.arrays import ArrayKind, arrays_of
from torchmpo.splitting.operator import ChainOperator
from torchmpo.splitting.sweep import CanonicalTrain
from torchmpo.state import frames
from torchmpo.state.trains import distance, one_site_means, padded
from torchmpo.stepping.control import RUN_SHARE
from torchmpo.stepping.integrator import Integrator, StepOptions, SweepStatistics

DROPPED_PHASE = 15  # tolerances, that the couplings left out of L's MPO may turn
COUPLING_SHARE = 0.02  # of what the bonds have lost; where that exceeds the tolerance, it takes its place
SINGLE_BOND, SINGLE_TOLERANCE = 20, 1e-6  # from these on, single precision is faster and accurate enough
LARGE_WORK = 5e7  # operations of one product: from here on, threads pay
COMPILED_THREADS = 2  # the compiled loops, on one thread, keep up with PyTorch on so many


class SweepEngine(Integrator):
    """Carries tensors (q, left bond, right bond) along L, or along Lᵀ if the operator is transposed.

    `means` (N, q) centre the frames. The errors of a state are counted per √site, and those of anything else in full.
    """

    state: CanonicalTrain

    def __init__(
        self,
        operator: ChainOperator,
        timeline: Timeline,
        tensors: Sequence[Tensor],
        means: np.ndarray,
        options: StepOptions,
        is_state: bool,
    ) -> None:
        super().__init__(timeline, operator.frequencies, options)
        self.operator, self._is_state, self._device = operator, is_state, tensors[0].device
        self._kind: ArrayKind | None = None
        self.restart(tensors, means)

    @classmethod
    def of(
        cls,
        model: Lindbladian,
        path: np.ndarray | None,
        tensors: Sequence[Tensor],
        means: np.ndarray,
        options: StepOptions,
        is_state: bool = False,
    ) -> Self:
        """Compile the model for this engine alone."""
        terms = CompiledTerms(model, model.lattice.sites, path)
        return cls(ChainOperator(terms), Timeline(model, terms.coefficients), tensors, means, options, is_state)

    def restart(self, tensors: Sequence[Tensor], means: np.ndarray) -> None:
        """Go on with other tensors, as after a gate or a jump. The size of the steps stays."""
        self.state, self.means = CanonicalTrain(self.operator, tensors, self.options.bond_dim), means
        self.frames = np.tile(np.eye(self.operator.size), (self.operator.sites, 1, 1))
        self._stale = self._is_new = True
        self.disturbed = self._steps > 0

    def recentre(self, means: np.ndarray) -> None:
        """Let the frames follow these one-site states, once they have moved far enough to be worth a sweep."""
        if self.options.centring and not self.state.whole and np.abs(means - self.means).max() > frames.RECENTRE:
            self.means, self._stale = means, True

    def tensors(self, state: CanonicalTrain | None = None) -> Tensor:
        """Return padded tensors (N, q, χ, χ) in the plain basis. They lack the factor e^`state.log_norm`."""
        tensors = padded((state or self.state).in_site_order(), self._device)
        return (torch.from_numpy(np.linalg.inv(self.frames)).to(tensors) @ tensors.flatten(2)).view_as(tensors)

    def unpadded(self) -> list[Tensor]:
        """Return what `tensors` does, as a list without padding."""
        pairs = zip(self.tensors(), self.state.in_site_order(), strict=True)
        return [tensor[:, : own.shape[1], : own.shape[2]] for tensor, own in pairs]

    def prepare(self, fit: StepFit, size: float) -> None:
        """Fit the MPO of L, the frames and the kind of array to the coming step, and rebuild if any has changed."""
        cuts = self._cuts(fit, size)
        changed = not np.array_equal(cuts, self.operator.cuts)
        self.operator.compress(cuts)
        kind = self._suitable_kind()
        if not (self._stale or changed or kind != self._kind):
            return
        make = frames.observable_frames if self.operator.transposed else frames.state_frames
        new = make(self.means, self.options.weight, 0 if self.state.whole else self.options.centring)
        change, self.frames, self._stale = new @ np.linalg.inv(self.frames), new, False
        self._adopt(kind)
        with self.at_work():
            self.state.rebuild(fit.mean, change)
            if self._is_new and self.state.has_capacity:
                statistics = SweepStatistics.empty(self.operator.sites)
                self.state.sweep(fit.mean, size, self.precision(size), statistics, still=True)
        self._is_new = False

    def work(self) -> float:
        return 4.0 * self.operator.size * self.state.largest_bond**3 * (self.operator.widest + 3)

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed engine needs to go on to the last bit."""
        arrays = {"means": self.means, "frames": self.frames, "cuts": self.operator.cuts}
        own = {"stale": self._stale, "kind": list(self._kind or ()), "chain": self.state.state_dict()}
        return super().state_dict() | own | {name: torch.from_numpy(each.copy()) for name, each in arrays.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.means, self.frames, cuts = (state[name].cpu().numpy().copy() for name in ("means", "frames", "cuts"))
        self.disturbed, self._stale, self._is_new, self.state.tensors = (
            False,
            state["stale"],
            False,
            state["chain"]["tensors"],
        )
        self.operator.compress(cuts)
        self._adopt(ArrayKind(*state["kind"][:2]))
        with self.at_work():
            self.state.load_state_dict(state["chain"])

    def _cuts(self, fit: StepFit, size: float) -> np.ndarray:
        """A weak coupling matters once it has had time to turn a phase, so the cut sinks as the run goes on."""
        sizes, tolerance = self._sizes, self.options.tolerance
        phases = np.maximum(self._phases + fit.peak * size * sizes, 4.0)
        excess = max(1.0, COUPLING_SHARE * self._lost / tolerance)
        levels = np.ceil(np.log(phases / excess) / np.log(4) - 1e-9)  # coarse, since each change costs a sweep
        is_coupled = np.isin(np.arange(len(sizes)), self.operator.coupled_coefficients)
        return is_coupled * DROPPED_PHASE * tolerance * sizes / 4**levels

    def _suitable_kind(self) -> ArrayKind:
        was_single = bool(self._kind and self._kind.single)
        # Rounding may hide beneath what the bonds lose. The way back is stricter, so that the kind does not flicker.
        tolerated = max(self.options.tolerance, RUN_SHARE * self._lost * (3 if was_single else 1))
        is_large = was_single or self.operator.is_complex or self.state.largest_bond >= SINGLE_BOND
        threaded = self.work() >= LARGE_WORK and torch.get_num_threads() > COMPILED_THREADS
        single = is_large and tolerated >= SINGLE_TOLERANCE and not self.state.whole
        return ArrayKind(compiled=self.options.compiled and not threaded, single=single)

    def _adopt(self, kind: ArrayKind) -> None:
        self._kind, self.state.arrays = kind, arrays_of(kind, self._device, self.operator.is_complex)
        self.operator.configure(self.state.arrays, self.frames)

    def _advanced(
        self, state: CanonicalTrain, fit: StepFit, size: float, truncate: bool
    ) -> tuple[CanonicalTrain, SweepStatistics]:
        """Sweep there and back. With L taken a third of a step off the middle, this is Magnus's fourth order."""
        statistics, precision = SweepStatistics.empty(self.operator.sites), self.precision(size)
        state.sweep(fit.mean - 2 / 3 * fit.slope, size / 2, precision, statistics, probing=truncate or state.is_growing)
        state.sweep(
            fit.mean + 2 / 3 * fit.slope, size / 2, precision, statistics, truncate=truncate, probing=state.is_growing
        )
        return state, statistics

    def _shed(self, state: CanonicalTrain) -> None:
        state.environments = []  # so that no more than two sets are alive

    def _norm(self, squares: np.ndarray) -> float:
        return super()._norm(squares) if self._is_state else math.sqrt(squares.sum())

    def _distance(self, first: CanonicalTrain, second: CanonicalTrain) -> float:
        ratio = 1.0 if self._is_state else math.exp(min(50.0, second.log_norm - first.log_norm))
        apart = distance(first.arrays, first.in_site_order(), second.in_site_order(), ratio)
        return apart / math.sqrt(self.operator.sites) if self._is_state else apart

    def _site_distance(self, first: CanonicalTrain, second: CanonicalTrain) -> float | None:
        """An error on a few sites of many would vanish in the norm per √site."""
        if not self._is_state:
            return None
        means = [one_site_means(self.tensors(each)) for each in (first, second)]
        return self.options.weight * float(np.abs(means[0] - means[1]).max())
