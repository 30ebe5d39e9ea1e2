"""exp(∫L dt) on a finite train of tensors, a step at a time: the sweeps, with their frames and their precision."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.timeline import Timeline
from torchmpo.saving import saved
from torchmpo.splitting.arrays import ArrayKind, Arrays, arrays_of
from torchmpo.splitting.operator import ChainOperator
from torchmpo.splitting.sweep import CanonicalTrain, Room, SweepStatistics, Swept
from torchmpo.state import frames
from torchmpo.state.trains import distance, padded
from torchmpo.stepping.control import RUN_SHARE
from torchmpo.stepping.stepper import Step, StepOptions, Stepper, Trial

DROPPED_PHASE = 15  # tolerances, that the couplings left out of L's MPO may turn
COUPLING_SHARE = 0.02  # of what the bonds have lost; where that exceeds the tolerance, it takes its place
SINGLE_BOND, SINGLE_TOLERANCE = 20, 1e-6  # from these on, single precision is faster and accurate enough


@saved
@dataclass(frozen=True, kw_only=True)
class Framed:
    """A train in its `frames` (N, q, q), as arrays of some `kind`, under the MPO of L that the `cuts` leave.

    The one-site states `means` (N, q) centre the frames, unless those are `stale`. In a batch, the members are the
    second axis of both.
    """

    train: Swept
    means: np.ndarray
    frames: np.ndarray
    cuts: np.ndarray = field(default_factory=lambda: np.zeros(0))
    kind: ArrayKind | None = None
    stale: bool = True


Carry = TypeVar("Carry", bound=Framed)


class SweepStepper(Stepper):
    """Carries tensors (q, left bond, right bond) along L, or `backwards` along Lᵀ."""

    operator_type = ChainOperator

    def __init__(
        self,
        terms: CompiledTerms,
        timeline: Timeline,
        options: StepOptions,
        device: torch.device,
        backwards: bool = False,
    ) -> None:
        self.operator, self.timeline, self.stepping = self.operator_type(terms, backwards), timeline, options
        self.frequencies, self.device = self.operator.frequencies, device
        self.room = Room.of(terms.sizes, options.bond_dim)
        self._configured: tuple[Any, ...] = (None, None, None)

    def begun(self, tensors: Sequence[Tensor], means: np.ndarray) -> dict[str, Any]:
        """Return the fields of a carry that holds tensors of the plain basis, in any gauge."""
        return {"train": Swept.of(tensors), "means": means, "frames": self.plain_frames(), "stale": True}

    def plain_frames(self) -> np.ndarray:
        return np.tile(np.eye(self.operator.size), (self.operator.sites, 1, 1))

    def reframe(self, train: CanonicalTrain, values: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
        """Rebuild a train in new frames."""
        train.rebuild(values, new @ np.linalg.inv(old))

    def repeated(self, carry: Carry, count: int) -> Carry:
        """Return the carry of a batch whose members are all alike."""
        train = Swept.of([each.expand(count, -1, -1, -1) for each in carry.train.in_site_order()])
        return replace(
            carry,
            train=train,
            means=carry.means[:, None].repeat(count, 1),
            frames=carry.frames[:, None].repeat(count, 1),
        )

    def recentred(self, carry: Carry, means: np.ndarray) -> Carry:
        """Let the frames follow these one-site states, once they have moved far enough to be worth a sweep."""
        if self.stepping.centring and not self.room.whole and np.abs(means - carry.means).max() > frames.RECENTRE:
            return replace(carry, means=means, stale=True)
        return carry

    def frames_at(self, means: np.ndarray, centring: float) -> np.ndarray:
        make = frames.observable_frames if self.operator.transposed else frames.state_frames
        return make(means, self.stepping.weight, centring)

    def tensors(self, carry: Framed) -> Tensor:
        """Return padded tensors (N, q, χ, χ) in the plain basis. They lack the factor e^`train.log_norm`."""
        tensors = padded(carry.train.in_site_order(), self.device)
        return (torch.from_numpy(np.linalg.inv(carry.frames)).to(tensors) @ tensors.flatten(-2)).view_as(tensors)

    def unpadded(self, carry: Framed) -> list[Tensor]:
        """Return what `tensors` does, as a list without padding."""
        pairs = zip(self.tensors(carry), carry.train.in_site_order(), strict=True)
        return [tensor[..., : own.shape[-2], : own.shape[-1]] for tensor, own in pairs]

    def opened(self, carry: Framed) -> CanonicalTrain:
        """Return a copy of the train to sweep on, with the operator set up for it."""
        arrays = self._arrays(carry)
        self.operator.compress(carry.cuts)
        wanted = arrays, self.operator.cuts, carry.frames
        if any(now is not before for now, before in zip(wanted, self._configured, strict=True)):
            self.operator.configure(arrays, carry.frames)
            self._configured = wanted
        return CanonicalTrain(carry.train, self.operator, arrays, self.room)

    def prepared(self, carry: Carry, step: Step) -> Carry:
        """Fit the MPO of L, the frames and the kind of array to the coming step, and rebuild if any has changed."""
        cuts = self._cuts(step)
        self.operator.compress(cuts)
        kind = self._suitable_kind(carry, step)
        if not carry.stale and kind == carry.kind and np.array_equal(cuts, carry.cuts):
            if carry.train.environments:
                return carry
            with self.at_work(carry):
                return replace(carry, train=self.opened(carry).with_environments())
        self.shed(carry)
        new = self.frames_at(carry.means, 0 if self.room.whole else self.stepping.centring)
        old, values = carry.frames, step.fit.mean * self.scales
        train = (
            carry.train
            if carry.kind is None or carry.kind.compiled == kind.compiled
            else replace(carry.train, heavy=[])
        )
        train = self.opened(carry := replace(carry, train=train, frames=new, cuts=cuts, kind=kind, stale=False))
        with self.at_work(carry):
            self.reframe(train, values, old, new)
            if not carry.train.sweeps and train.has_capacity:
                train.sweep(values, step.size, self.precision(step), SweepStatistics.empty(train), still=True)
        return replace(carry, train=train.value())

    def step(self, carry: Framed, step: Step) -> Trial:
        """Sweep there and back, each time with one half of Magnus's step."""
        train, precision, (first, second) = self.opened(carry), self.precision(step), self.halves(carry, step)
        seen = SweepStatistics.empty(train)
        train.sweep(first, step.size / 2, precision, seen, probing=step.truncate or train.is_growing)
        train.sweep(second, step.size / 2, precision, seen, truncate=step.truncate, probing=train.is_growing)
        figures = {"largest_bond": train.largest_bond, "channels": self.operator.widest + 2}
        own: dict[str, Any] = {
            "speed_squared": seen.speed_squared / 2,
            "residuals": seen.residuals / 2,
            "dropped": seen.dropped,
        }
        if train.batch:
            members = [dict(zip(own, each, strict=True)) for each in zip(*own.values(), strict=True)]
            own = {name: self.pooled(each) for name, each in own.items()} | {"members": members}
        own["speed_squared"] = float(own["speed_squared"])
        return Trial(replace(carry, train=train.value()), step.end, products=seen.products, figures=figures, **own)

    def halves(self, carry: Any, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of the two sweeps."""
        return step.fit.scaled(self.scales).magnus()

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """Return the figure that stands for all members of a batch."""
        return squares.max(axis=0)

    def distance(self, first: Framed, second: Framed) -> float:
        return self.separation(first, second, 1.0) / math.sqrt(self.operator.sites)

    def separation(self, first: Framed, second: Framed, ratio: float) -> float:
        """Return the distance of two trains, of which the first has the norm 1 and the second the norm `ratio`."""
        apart = distance(self._arrays(first), first.train.in_site_order(), second.train.in_site_order(), ratio)
        return math.sqrt(self.pooled(np.atleast_1d(apart) ** 2))

    def has_room(self, carry: Framed) -> bool:
        worst = int(carry.train.residuals.argmax())
        return carry.train.in_site_order()[worst].shape[-2] < self.room.capacity[worst]

    def shed(self, carry: Framed) -> None:
        carry.train.environments.clear()  # so that no more than two sets are alive

    def work(self, carry: Framed) -> float:
        return (
            4.0
            * math.prod(carry.train.batch)
            * self.operator.size
            * carry.train.largest_bond**3
            * (self.operator.widest + 3)
        )

    def _arrays(self, carry: Framed) -> Arrays:
        return arrays_of(carry.kind, self.device, self.operator.is_complex)

    def _cuts(self, step: Step) -> np.ndarray:
        """A weak coupling matters once it has had time to turn a phase, so the cut sinks as the run goes on."""
        sizes, tolerance = self.sizes, self.stepping.tolerance
        phases = np.maximum(step.history.phases + step.fit.peak * step.size * sizes, 4.0)
        excess = max(1.0, COUPLING_SHARE * step.history.lost / tolerance)
        levels = np.ceil(np.log(phases / excess) / np.log(4) - 1e-9)  # coarse, since each change costs a sweep
        is_coupled = np.isin(np.arange(len(sizes)), self.operator.coupled_coefficients)
        return is_coupled * DROPPED_PHASE * tolerance * sizes / 4**levels

    def _suitable_kind(self, carry: Framed, step: Step) -> ArrayKind:
        was_single = bool(carry.kind and carry.kind.single)
        # Rounding may hide beneath what the bonds lose. The way back is stricter, so that the kind does not flicker.
        tolerated = max(self.stepping.tolerance, RUN_SHARE * step.history.lost * (3 if was_single else 1))
        is_large = was_single or self.operator.is_complex or carry.train.largest_bond >= SINGLE_BOND
        single = is_large and tolerated >= SINGLE_TOLERANCE and not self.room.whole
        return ArrayKind(compiled=self.stepping.compiled and not carry.train.batch, single=single)
