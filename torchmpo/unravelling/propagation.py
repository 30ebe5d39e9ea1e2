"""Carry trajectories through their jumps and gates: whole vectors as one batch, and matrix product states in turn."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.machine.devices import plain_arithmetic
from torchmpo.methods.exponential import step_options
from torchmpo.methods.kets.batch import VectorIntegrator
from torchmpo.methods.kets.mps import KetSplitting
from torchmpo.methods.kets.vector import WholeVector, amplitudes_of
from torchmpo.model.gates import Gate
from torchmpo.model.jumps import Jump
from torchmpo.model.timeline import Events, Timeline
from torchmpo.options import RunOptions
from torchmpo.runs.measurements import Columns, Moments
from torchmpo.state import trains
from torchmpo.state.kets import Ket, right_canonical
from torchmpo.state.vectors import TracedVectors, Vector, acted
from torchmpo.stepping.budget import ErrorBudget
from torchmpo.unravelling.members import Member


class Batch(ABC):
    """Members that share their times and their gates. `errors` is the estimate from the bonds, and from the steps."""

    def __init__(self, members: list[Member], span: tuple[float, float], gates_done: bool) -> None:
        self.members, self.time, self._horizon = members, span[0], span[1] - span[0]
        self._model = members[0].unravelled.model
        self._events, self.errors, self.steps = Events(self._model, span[0], gates_done), np.zeros(2), 0

    def advance(self, target: float) -> None:
        """Go on to a save time."""
        while True:
            for gate in self._events.due(self.time):
                self._apply_gate(gate)
            if self.time >= target:
                return
            self.time, self.steps = self._step(self._events.stop_before(target)), self.steps + 1

    @abstractmethod
    def states(self) -> list[Any]:
        """Return each member's ket."""

    @abstractmethod
    def moments(self, columns: Columns) -> Moments:
        """Measure each member."""

    @abstractmethod
    def _step(self, stop: float) -> float:
        """Take a step, with any jumps on the way, and return its end."""

    @abstractmethod
    def _apply_gate(self, gate: Gate) -> None: ...


class VectorBatch(Batch):
    """All rows take the same step, by the worst. Those that meet a candidate within it take it again, in pieces."""

    def __init__(
        self,
        members: list[Member],
        span: tuple[float, float],
        gates_done: bool,
        options: RunOptions,
        device: torch.device,
    ) -> None:
        super().__init__(members, span, gates_done)
        terms, known = [each.unravelled.terms for each in members], {id(each.ket): each.ket for each in members}
        starts = {key: amplitudes_of(ket) for key, ket in known.items()}
        vectors = torch.stack([starts[id(each.ket)] for each in members]).to(device)
        self._bond_dim = options.bond_dim or 1
        settings = step_options(options.numerics, self._bond_dim, self._model.local_dim)
        distinct = terms[:1] if all(each is terms[0] for each in terms) else terms
        self._integrator = VectorIntegrator(distinct, Timeline(self._model, terms[0].coefficients), vectors, settings)
        self._budget = ErrorBudget()

    def states(self) -> list[Any]:
        return [Vector(self._model.lattice, each, self._bond_dim) for each in self._integrator.state]

    def moments(self, columns: Columns) -> Moments:
        vectors = self._integrator.state
        return columns.moments(TracedVectors(Vector(self._model.lattice, vectors[0], 1), vectors))

    def _step(self, stop: float) -> float:
        before, integrator = self._integrator.state, self._integrator
        step = integrator.step(self.time, stop, self._horizon)
        self.errors[1] += WholeVector.step_gain * self._budget.add(step, 0.0)[1]
        rows = np.flatnonzero([each.next_time <= step.end for each in self.members])
        if len(rows):
            fit, times = integrator.timeline.fit(self.time, step.end, self._horizon), np.full(len(rows), self.time)
            vectors = before[rows]
        while len(rows):
            ends = np.array([min(self.members[row].next_time, step.end) for row in rows])
            middles, sizes = (times + ends - self.time - step.end) / step.size, ends - times
            lines = fit.mean + middles[:, None] * fit.slope, sizes[:, None] / step.size * fit.slope
            with integrator.at_work():
                vectors = integrator.moved(vectors, rows, *lines, sizes)
            going = np.array([self.members[row].next_time <= step.end for row in rows])
            integrator.state[rows[~going]] = vectors[~going]
            rows, times, vectors = rows[going], ends[going], vectors[going]
            for vector, row in zip(vectors, rows, strict=True):
                self._try_jump(self.members[row], vector)
        return step.end

    def _try_jump(self, member: Member, vector: Tensor) -> None:
        candidate = member.candidates.popleft()
        jump, levels = candidate.jump, self._model.local_dim
        parts = zip(jump.amplitudes, jump.sites.tolist(), strict=True)
        image: Any = sum(acted(vector, amplitude * jump.matrix, sites, levels) for amplitude, sites in parts)
        if (norm := float(image.norm())) ** 2 > candidate.threshold:
            vector.copy_(image / norm)
            member.note(candidate)
            self._integrator.disturbed = True

    def _apply_gate(self, gate: Gate) -> None:
        vectors = self._integrator.state
        for sites in gate.sites.tolist():
            images = torch.stack([acted(vectors, each, sites, self._model.local_dim) for each in gate.kraus], dim=1)
            norms = torch.linalg.vector_norm(images, dim=2)
            picks = [
                _picked(each, chances) for each, chances in zip(self.members, norms.square().cpu().numpy(), strict=True)
            ]
            vectors = (images / norms[..., None])[list(range(len(picks))), picks]
        self._integrator.state, self._integrator.disturbed = vectors, True


class KetBatch(Batch):
    """One matrix product state, on the sweeps of `KetSplitting`. Its steps end on its candidates."""

    def __init__(
        self,
        member: Member,
        span: tuple[float, float],
        gates_done: bool,
        options: RunOptions,
        device: torch.device,
        like: Ket,
    ) -> None:
        """The state takes the path of `like`, so that the members can be compared."""
        super().__init__([member], span, gates_done)
        given = member.ket
        is_product = all(each.shape[2] == 1 for each in given.tensors)
        tensors = [given.tensors[place] for place in np.argsort(given.path)[like.path]] if is_product else given.tensors
        found = trains.compressed(tensors, like.bond_dim)
        self._ket = Ket(given.lattice, found.chain, like.path if is_product else given.path, like.bond_dim).copy(device)
        self._method = KetSplitting(self._ket, self._model, options.numerics, None, span)
        self.errors[0] = found.largest_loss

    def states(self) -> list[Any]:
        return [Ket(self._ket.lattice, self._ket.tensors, self._ket.path, self._ket.bond_dim)]

    def moments(self, columns: Columns) -> Moments:
        with plain_arithmetic():
            return Moments(*(each[None] for each in columns.moments(self._ket.traced())))

    def _step(self, stop: float) -> float:
        (member,), time = self.members, self.time
        if member.next_time > time:
            report = self._method.step(time, min(stop, member.next_time), self._horizon)
            errors, time = self._method.errors(report), report.time
            self.errors += errors.projection, errors.stepping
        while member.next_time <= time + 1e-12 * abs(time):
            candidate = member.candidates.popleft()
            image = self._image(candidate.jump)
            if math.exp(2 * image.log_norm) > candidate.threshold:
                self._take(image)
                member.note(candidate)
        return time

    def _apply_gate(self, gate: Gate) -> None:
        if len(gate.kraus) == 1:
            self.errors[0] += self._ket.apply_gate(gate)
            return
        for sites in gate.sites:
            images = [self._image(Jump(gate.label, each, sites[None], np.ones(1), 1.0, None)) for each in gate.kraus]
            self._take(images[_picked(self.members[0], np.exp([2 * each.log_norm for each in images]))])

    def _image(self, jump: Jump) -> trains.Compressed:
        """Return the jump on the normalised ket, with its norm."""
        train, places, terms = right_canonical(self._ket.tensors), np.argsort(self._ket.path)[jump.sites], []
        for own in places.tolist():
            factors = trains.operator_train(jump.matrix, own)
            terms.append(
                [trains.times_operator(each, factors[k]) if k in factors else each for k, each in enumerate(train)]
            )
        return trains.compressed(trains.weighted_sum(jump.amplitudes.tolist(), terms), self._ket.bond_dim)

    def _take(self, image: trains.Compressed) -> None:
        self._ket.tensors = image.chain
        self.errors[0] += image.largest_loss


def _picked(member: Member, chances: np.ndarray) -> int:
    if len(chances) == 1:
        return 0
    return int((member.random.random() * chances.sum() >= chances.cumsum()[:-1]).sum())
