"""Matrix product states that jump, as one batch. Each keeps its own clock, so no member's jump holds the others up."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import EvolutionError
from torchmpo.methods.kets.mps import KetSplitting
from torchmpo.options import Numerics
from torchmpo.runs.measurements import Columns, Moments
from torchmpo.splitting.engine import Framed
from torchmpo.splitting.local import mixed
from torchmpo.splitting.sweep import Swept
from torchmpo.state import trains
from torchmpo.state.kets import Ket
from torchmpo.stepping.stepper import Step, Trial, Unstable
from torchmpo.unravelling.members import Member
from torchmpo.unravelling.propagation import moments_of, start_of

LONGEST_LAG = 2  # steps, by which a member may fall behind


@dataclass(frozen=True, kw_only=True)
class Lagging(Framed):
    """While the solver takes the step `window`, each member goes from its `clocks` to its `ends`.

    It has `tried` so many candidates. Which of them it has `taken` (members, candidates) stays on the device.
    """

    clocks: np.ndarray
    ends: np.ndarray
    window: tuple[float, float]
    tried: np.ndarray
    taken: Tensor


def can_batch_kets(members: list[Member]) -> bool:
    """Say whether the members share a model without gates, whose jumps act on one site each, and their path."""
    first = members[0]
    is_plain = not first.unravelled.model.gates and all(each.sites.size == 1 for each in first.unravelled.jumps)
    return is_plain and all(
        each.unravelled is first.unravelled and each.ket.path.tolist() == first.ket.path.tolist() for each in members
    )


class JumpingKets(KetSplitting):
    """A member's step ends on its next candidate. So it falls behind, and catches up in further steps.

    Those are taken where the solver arrives, and when a member lags too far. Most of them serve several members.
    """

    def __init__(
        self, members: list[Member], numerics: Numerics, span: tuple[float, float], like: Ket, device: torch.device
    ) -> None:
        self.trajectories, self._starts = members, [start_of(each, like) for each in members]
        super().__init__(self._starts[0].state.copy(device), members[0].unravelled.model, numerics, None, span)
        self._times = np.full((len(members), max(len(each.candidates) for each in members) + 1), math.inf)
        for times, member in zip(self._times, members, strict=True):
            times[: len(member.candidates)] = [each.time for each in member.candidates]

    def first(self) -> tuple[Lagging, float]:
        """Return the carry at the start, and what it has lost."""
        count, sites, tensors = len(self._starts), zip(*(each.state.tensors for each in self._starts), strict=True), []
        for own in sites:
            left, right = (max(each.shape[axis] for each in own) for axis in (1, 2))
            tensors.append(trains.padded(own, torch.device("cpu"))[..., :left, :right].to(self.device))
        alike = self.repeated(self.init(self._starts[0].state), count)
        clocks, taken = (
            np.full(count, self.span[0]),
            torch.zeros(self._times.shape, dtype=torch.bool, device=self.device),
        )
        own_fields = {
            "clocks": clocks,
            "ends": clocks,
            "window": self.span,
            "tried": np.zeros(count, int),
            "taken": taken,
        }
        carry = Lagging(**vars(alike) | {"train": Swept.of(tensors)}, **own_fields)  # type: ignore[arg-type]
        return carry, float(np.mean([each.error for each in self._starts]))

    def read(self, carry: Lagging, columns: Columns) -> tuple[list[Any], Moments]:
        """Return the states and their moments, on the host."""
        states = list(map(self.state, self.members(carry, are_read=True)))
        return states, moments_of(states, columns)

    def taken(self, carry: Lagging) -> list[list[int]]:
        """Return the candidates at which each member has jumped."""
        return [np.flatnonzero(each).tolist() for each in carry.taken.cpu().numpy()]

    def prepared(self, carry: Lagging, step: Step) -> Lagging:  # type: ignore[override]
        return self._aimed(super().prepared(carry, step), step)

    def halves(self, carry: Lagging, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """A member's shorter step is the common one under a weaker L. Half of the window is half of its own way."""
        (time, end), ways = carry.window, carry.ends - carry.clocks
        begins, ends = (carry.clocks + ways * (each - time) / (end - time) for each in (step.time, step.end))
        fits = self.timeline.fits(begins.tolist(), ends.tolist(), step.horizon)
        return fits.scaled(ways[:, None] / (end - time)).magnus()

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """Only the mean of the trajectories counts."""
        return squares.mean(axis=0)

    def finished(self, before: Lagging, trial: Trial, step: Step) -> Trial:
        carry, lost = self._arrived(trial.carry), 0.0
        allowed = 0.0 if step.arrives or self.timeline.jumps_at(step.end) else LONGEST_LAG * step.size
        size = max(step.size, (step.end - carry.clocks.min()) / (LONGEST_LAG + 1))  # no longer than a recent step
        more = step._replace(time=step.end - size, size=size, truncate=False)
        while step.end - carry.clocks.min() > allowed:
            try:
                with self.at_work(carry):
                    found = self.step(self._aimed(carry, more), more)
            except Unstable:
                raise EvolutionError(
                    f"The run stopped at t = {step.end:.6g}: a ket diverged. Try a lower tolerance."
                ) from None
            carry, lost = self._arrived(found.carry), lost + float(np.max(self.bond_gain * found.residuals**0.5)) * size
        return trial._replace(carry=carry, lost=lost, has_jumped=bool((carry.tried != before.tried).any()))

    def _aimed(self, carry: Lagging, step: Step) -> Lagging:
        is_within = carry.clocks >= step.time - 1e-9 * step.size
        ends = np.minimum(np.where(is_within, step.end, carry.clocks + step.size), self._coming(carry))
        return replace(carry, ends=ends, window=(step.time, step.end))

    def _coming(self, carry: Lagging) -> np.ndarray:
        return self._times[np.arange(len(self._times)), carry.tried]

    def _arrived(self, carry: Lagging) -> Lagging:
        """Let the members that have reached a candidate decide on it, on the device."""
        carry = replace(carry, clocks=carry.ends)
        if not len(due := np.flatnonzero(self._coming(carry) <= carry.clocks)):
            return carry
        unit, places = np.eye(self.terms.size, dtype=complex), np.argsort(self.path)
        jumps, thresholds = np.tile(unit, (len(places), len(carry.clocks), 1, 1)), np.full(len(carry.clocks), math.inf)
        for row in due:
            _, jump, thresholds[row] = self.trajectories[row].candidates[carry.tried[row]]
            jumps[places[jump.sites.item()], row] = jump.amplitudes.item() * jump.matrix
        with self.at_work(carry):
            train = self.opened(carry)
            matrices = train.arrays.array(jumps)
            happens = _squared_norms(matrices, train.in_site_order()) > torch.as_tensor(thresholds, device=self.device)
            train.rebuild(train.values, torch.where(happens[:, None, None], matrices, train.arrays.array(unit)), False)
        taken = carry.taken.scatter(1, torch.as_tensor(carry.tried[:, None], device=self.device), happens[:, None])
        tried = carry.tried + np.isfinite(thresholds)
        return replace(carry, train=replace(train.value(), is_growing=True), tried=tried, taken=taken)


def _squared_norms(matrices: Tensor, tensors: list[Tensor]) -> Tensor:
    """Return those of a batch of kets, after one matrix on each site."""
    overlaps = tensors[0].new_ones(1, 1, 1)
    for matrix, tensor in zip(matrices, tensors, strict=True):
        image = mixed(matrix, tensor)
        overlaps = image.flatten(1, 2).mH @ (overlaps[:, None] @ image).flatten(1, 2)
    return overlaps[:, 0, 0].real
