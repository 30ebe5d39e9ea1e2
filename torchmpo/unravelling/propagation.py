"""Steppers for kets that jump: whole vectors as one batch, and matrix product states one at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchmpo.machine.devices import plain_arithmetic
from torchmpo.methods.base import step_options
from torchmpo.methods.kets.batch import Vectors, VectorStepper
from torchmpo.methods.kets.mps import KetSplitting
from torchmpo.methods.kets.vector import amplitudes_of
from torchmpo.model.gates import Gate
from torchmpo.model.jumps import Jump
from torchmpo.model.timeline import Timeline
from torchmpo.options import Numerics
from torchmpo.runs.measurements import Columns, Moments
from torchmpo.saving import saved
from torchmpo.splitting.engine import Framed
from torchmpo.state import trains
from torchmpo.state.kets import Ket, right_canonical
from torchmpo.state.starts import Start
from torchmpo.state.vectors import Vector, acted
from torchmpo.stepping.stepper import Step, Trial
from torchmpo.unravelling.members import Member


@saved
class Luck(NamedTuple):
    """How many candidates a member has `tried`, which it has `taken`, and how many Kraus operators it has picked."""

    tried: int = 0
    taken: tuple[int, ...] = ()
    picks: int = 0

    def next_time(self, member: Member) -> float:
        return member.candidates[self.tried].time if self.tried < len(member.candidates) else math.inf

    def after_candidate(self, has_jumped: bool) -> Self:
        return self._replace(tried=self.tried + 1, taken=(*self.taken, *[self.tried] * has_jumped))

    def picking(self, member: Member, chances: np.ndarray) -> tuple[Self, int]:
        """Choose among the Kraus operators of a gate."""
        if len(chances) == 1:
            return self, 0
        pick = int((member.uniform(self.picks) * chances.sum() >= chances.cumsum()[:-1]).sum())
        return self._replace(picks=self.picks + 1), pick


@saved
@dataclass(frozen=True)
class LuckyVectors(Vectors):
    luck: tuple[Luck, ...]


@saved
@dataclass(frozen=True, kw_only=True)
class LuckyKet(Framed):
    luck: tuple[Luck]


class JumpingVectors(VectorStepper):
    """All rows take the same step, by the worst. Those that meet a candidate within it take it again, in pieces."""

    def __init__(self, members: list[Member], numerics: Numerics, bond_dim: int, device: torch.device) -> None:
        self.trajectories, self.model, self._device = members, members[0].unravelled.model, device
        terms, options = (
            [each.unravelled.terms for each in members],
            step_options(numerics, bond_dim, self.model.local_dim),
        )
        distinct = terms[:1] if all(each is terms[0] for each in terms) else terms
        super().__init__(distinct, Timeline(self.model, terms[0].coefficients), options, device)

    def first(self) -> tuple[LuckyVectors, float]:
        """Return the carry at the start, and what it has lost."""
        known = {id(each.ket): each.ket for each in self.trajectories}
        starts = {key: amplitudes_of(ket) for key, ket in known.items()}
        rows = torch.stack([starts[id(each.ket)] for each in self.trajectories]).to(self._device, self.dtype)
        return LuckyVectors(rows, (Luck(),) * len(rows)), 0.0

    def read(self, carry: LuckyVectors, columns: Columns) -> tuple[list[Any], Moments]:
        """Return the states, on the host, and their moments."""
        states = [Vector(self.model.lattice, each, self.stepping.bond_dim) for each in carry.rows.cpu()]
        return states, columns.moments(Vector(self.model.lattice, carry.rows, 1).traced())

    def taken(self, carry: LuckyVectors) -> list[Any]:
        """Return the candidates at which each member has jumped."""
        return [each.taken for each in carry.luck]

    def finished(self, before: LuckyVectors, trial: Trial, step: Step) -> Trial:
        luck, result = list(before.luck), trial.carry.rows  # which nothing else holds yet

        def next_times(rows: Any) -> np.ndarray:
            return np.array([luck[row].next_time(self.trajectories[row]) for row in rows])

        rows = np.flatnonzero(next_times(range(len(luck))) <= step.end)
        times, vectors = np.full(len(rows), step.time), before.rows[rows]
        while len(rows):
            ends, going = next_times(rows).clip(max=step.end), next_times(rows) <= step.end
            lines = step.fit.pieces((times + ends - step.time - step.end) / step.size, (ends - times) / step.size)
            with self.at_work(before):
                vectors = self.moved(vectors, rows, lines, ends - times)
            result[rows[~going]] = vectors[torch.from_numpy(~going)]
            rows, times, vectors = rows[going], ends[going], vectors[torch.from_numpy(going)]
            for vector, row in zip(vectors, rows, strict=True):
                candidate = self.trajectories[row].candidates[luck[row].tried]
                jump, levels = candidate.jump, self.model.local_dim
                parts = zip(jump.amplitudes, jump.sites.tolist(), strict=True)
                image: Any = sum(acted(vector, amplitude * jump.matrix, sites, levels) for amplitude, sites in parts)
                if has_jumped := (norm := float(image.norm())) ** 2 > candidate.threshold:
                    vector.copy_(image / norm)
                luck[row] = luck[row].after_candidate(bool(has_jumped))
        has_jumped = any(now.taken != then.taken for now, then in zip(luck, before.luck, strict=True))
        return trial._replace(carry=LuckyVectors(result, tuple(luck)), has_jumped=has_jumped)

    def apply(self, carry: LuckyVectors, gates: Sequence[Gate]) -> tuple[LuckyVectors, float]:
        vectors, luck = carry.rows, carry.luck
        for kraus, sites in ((gate.kraus, own) for gate in gates for own in gate.sites.tolist()):
            images = torch.stack([acted(vectors, each, sites, self.model.local_dim) for each in kraus], dim=1)
            norms = torch.linalg.vector_norm(images, dim=2)
            luck, picks = zip(*map(Luck.picking, luck, self.trajectories, norms.square().cpu().numpy()), strict=True)
            vectors = (images / norms[..., None])[list(range(len(picks))), list(picks)]
        return LuckyVectors(vectors, luck), 0.0


class JumpingKet(KetSplitting):
    """One matrix product state. Its steps end on its candidates."""

    def __init__(
        self, member: Member, numerics: Numerics, span: tuple[float, float], like: Ket, device: torch.device
    ) -> None:
        self.trajectories, (ket, lost) = [member], start_of(member, like).on(device)
        super().__init__(ket, member.unravelled.model, numerics, None, span)
        self._first = LuckyKet(**vars(self.init(ket)), luck=(Luck(),)), lost

    def first(self) -> tuple[LuckyKet, float]:
        """Return the carry at the start, and what it has lost."""
        return self._first

    def read(self, carry: LuckyKet, columns: Columns) -> tuple[list[Any], Moments]:
        """Return the state, on the host, and its moments."""
        states = [self.state(carry).copy(torch.device("cpu"))]
        return states, moments_of(states, columns)

    def taken(self, carry: LuckyKet) -> list[Any]:
        """Return the candidates at which the member has jumped."""
        return [carry.luck[0].taken]

    def stop_before(self, carry: LuckyKet, target: float) -> float:
        return min(target, carry.luck[0].next_time(self.trajectories[0]))

    def finished(self, before: LuckyKet, trial: Trial, step: Step) -> Trial:
        (member,), (luck,), carry, lost = self.trajectories, before.luck, trial.carry, 0.0
        while luck.next_time(member) <= step.end + 1e-12 * abs(step.end):
            candidate, ket = member.candidates[luck.tried], self.state(carry)
            image = _image(ket, candidate.jump)
            if has_jumped := math.exp(2 * image.log_norm) > candidate.threshold:
                ket.tensors = image.chain
                carry, lost = self.restarted(carry, ket), lost + image.largest_loss
            luck = luck.after_candidate(bool(has_jumped))
        return trial._replace(
            carry=replace(carry, luck=(luck,)), lost=lost, has_jumped=luck.taken != before.luck[0].taken
        )

    def apply(self, carry: LuckyKet, gates: Sequence[Gate]) -> tuple[Any, float]:
        ket, (luck,), lost = self.state(carry), carry.luck, 0.0
        for gate in gates:
            if len(gate.kraus) == 1:
                lost += ket.apply_gate(gate)
                continue
            for sites in gate.sites:
                images = [
                    _image(ket, Jump(gate.label, each, sites[None], np.ones(1), 1.0, None)) for each in gate.kraus
                ]
                luck, pick = luck.picking(self.trajectories[0], np.exp([2 * each.log_norm for each in images]))
                ket.tensors, lost = images[pick].chain, lost + images[pick].largest_loss
        return self.restarted(replace(carry, luck=(luck,)), ket), lost


def start_of(member: Member, like: Ket) -> Start:
    """A product takes the path of `like`, so that the members can be compared."""
    given = member.ket
    is_product = all(each.shape[2] == 1 for each in given.tensors)
    tensors = [given.tensors[place] for place in np.argsort(given.path)[like.path]] if is_product else given.tensors
    found = trains.compressed([each.cpu() for each in tensors], like.bond_dim)
    return Start(
        Ket(given.lattice, found.chain, like.path if is_product else given.path, like.bond_dim), found.largest_loss
    )


@plain_arithmetic()
def moments_of(kets: list[Ket], columns: Columns) -> Moments:
    """Return the moments of several kets, with a leading axis."""
    return Moments(*map(np.stack, zip(*(columns.moments(each.traced()) for each in kets), strict=True)))


def _image(ket: Ket, jump: Jump) -> trains.Compressed:
    """Return the jump on the normalised ket, with its norm."""
    train, places, terms = right_canonical(ket.tensors), np.argsort(ket.path)[jump.sites], []
    for own in places.tolist():
        factors = trains.operator_train(jump.matrix, own)
        terms.append(
            [trains.times_operator(each, factors[k]) if k in factors else each for k, each in enumerate(train)]
        )
    return trains.compressed(trains.weighted_sum(jump.amplitudes.tolist(), terms), ket.bond_dim)
