"""A chunk is a run of consecutive trajectories: the unit of work, of a rank's share and of a file."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchmpo.machine.devices import choose_device
from torchmpo.machine.memory import free_memory, require_memory
from torchmpo.machine.processes import current_group
from torchmpo.machine.workers import side_by_side
from torchmpo.methods.kets.batch import can_share_batch
from torchmpo.methods.kets.mps import KetSplitting
from torchmpo.options import Numerics
from torchmpo.problem import Problem
from torchmpo.runs.measurements import Columns, Moments
from torchmpo.state import trains
from torchmpo.state.kets import Ket, right_canonical
from torchmpo.state.shots import sample
from torchmpo.state.user_columns import observables_of
from torchmpo.stepping.solver import Point, Solver
from torchmpo.unravelling.ket_batch import JumpingKets, can_batch_kets
from torchmpo.unravelling.members import Member, Source
from torchmpo.unravelling.propagation import JumpingKet, JumpingVectors

CACHE_ENTRIES, LARGEST_BATCH = 2**18, 512  # amplitudes of a batch on a CPU, and its rows anywhere
USUAL_KETS = 32  # in a batch of matrix product states
BYTES_PER_AMPLITUDE = 400  # with the stages, the phases and the checks of a step
KEPT_BYTES, FEWEST_KEPT = 2**30, 64  # of final states; later trajectories add to the tables alone
Chunk = dict[str, Any]


class Batch:
    """Members that share their times and their gates. `errors` is the estimate from the bonds, and from the steps."""

    def __init__(self, stepper: JumpingVectors | JumpingKet | JumpingKets, problem: Problem) -> None:
        carry, lost = stepper.first()
        self.stepper, self.errors, self._horizon = stepper, np.array([lost, 0.0]), problem.times[-1] - problem.t_start
        self.solver = Solver(stepper, Point.first(stepper, carry, problem.t_start), problem.events(stepper.model))
        self.errors[0] += self.solver.apply_gates()

    def advance(self, target: float) -> Any:
        """Go on to a save time, and return the carry there."""
        while self.solver.time < target:
            self.solver.step(target, self._horizon)
            self.errors += self.solver.errors.projection, self.solver.errors.stepping
        return self.solver.point.carry

    def jumps(self) -> list[Any]:
        """Return each member's jumps so far."""
        return list(map(Member.jumps, self.stepper.trajectories, self.stepper.taken(self.solver.point.carry)))


class Worker:
    """Runs chunks at fixed settings, here or in a helper process. `numerics` name the method, "vector" or "ket"."""

    def __init__(self, source: Source, numerics: Numerics, bond_dim: int) -> None:
        problem = self._problem = replace(source.problem, drawn=None)
        model, times, options = problem.model, problem.times, problem.options
        self._times, self._options, self._numerics = times, options, numerics
        self._is_vector, start = numerics.method == "vector", replace(problem, start=source.member(0, False).ket)
        self._like: Ket = KetSplitting.start(start, bond_dim, None, None).state
        self._columns, self._observables = Columns(self._like.traced()), observables_of(options.observables, model)
        sites, levels = model.lattice.sites, model.local_dim
        self._entries = levels**sites if self._is_vector else sites * levels * bond_dim**2
        may_batch = not (self._is_vector or source.draws.vary) and can_batch_kets([source.member(None, False)])
        bond = self._like.typical_bond * (USUAL_KETS if may_batch else 1) ** 0.5
        self.device = choose_device(
            problem.device, (LARGEST_BATCH * self._entries) ** (1 / 3) if self._is_vector else bond
        )
        self._batches_kets = may_batch and (self.device.type != "cpu" or not numerics.sampling.compiled)
        self._state_bytes = 16 * self._entries * (len(times) if options.keep_states else 1)
        self.kept = max(FEWEST_KEPT, KEPT_BYTES // self._state_bytes)
        self.shots = 0  # that each member gives at the last time
        self.quiet: Chunk | None = None
        self._quiet_states: list[Any] = []

    def require_room(self, count: int) -> None:
        """Refuse to begin, if the states that `count` trajectories keep would not fit. Each rank gets them all."""
        kept = min(count, self.kept)
        advice = "Drop keep_states." if self._options.keep_states else "Ask for fewer, or give a smaller bond_dim."
        needed = 2.0 * kept * self._state_bytes  # as records, and as the members of the result
        free = current_group().share(free_memory(torch.device("cpu")))
        require_memory(needed, f"Keeping the states of {kept} trajectories", advice, free)

    def batch_size(self, count: int) -> int:
        """Return how many of `count` trajectories make a chunk. It is even, since neighbours pair up for the purity."""
        if not (self._is_vector or self._batches_kets):
            return 2
        if self._batches_kets and self.device.type == "cpu":
            size = min(count, USUAL_KETS)
        elif self.device.type == "cpu":  # several chunks for the ranks to share, unless they would be all overhead
            size = max(math.ceil(count / 8), min(math.ceil(count / 2), CACHE_ENTRIES // 4 // self._entries))
            size = min(size, CACHE_ENTRIES // self._entries)
        else:
            size = min(count, free_memory(self.device) // BYTES_PER_AMPLITUDE // self._entries)
        return min(LARGEST_BATCH, max(2, size + size % 2))

    def follow_quiet_path(self, source: Source) -> None:
        """Compute the trajectory that has no candidate. All others are then drawn to have at least one."""
        self.quiet, states = self._measured([source.member(None, False)], 0, keep=True)
        self._quiet_states = [each[0] for each in states]

    def chunks(
        self, source: Source, numbers: Sequence[Sequence[int | None]], at_least_one: bool
    ) -> Generator[tuple[int, Chunk], None, None]:
        """Run lists of trajectories, side by side. None stands for the one without any candidate.

        All are drawn in this process, so that a function with a random state of its own never repeats a draw.
        """

        def drawn(own: Sequence[int | None]) -> tuple[list[Member], int]:
            return [source.member(index, at_least_one) for index in own], own[0] or 0

        return side_by_side(self._chunk, numbers, self.device, drawn)

    def pilots(self, source: Source, indices: Sequence[int | None], at_least_one: bool) -> list[Chunk]:
        """Run some trajectories, in as many chunks as the cores could share."""
        numbers = [indices] if self._is_vector or self._batches_kets else [[index] for index in indices]
        found = dict(self.chunks(source, numbers, at_least_one))
        return [found[index] for index in sorted(found)]

    def _chunk(self, task: tuple[list[Member], int]) -> Chunk:
        return self._measured(*task, keep=False)[0]

    def _measured(self, members: list[Member], first: int, keep: bool) -> tuple[Chunk, list[list[Any]]]:
        """Return the chunk, whose arrays are (members, times, …), and if asked the states at all times."""
        batches, rows, kept = self._batches(members), [], []
        for index, time in enumerate(self._times):
            read = [batch.stepper.read(batch.advance(time), self._columns) for batch in batches]
            states = [state for own, _ in read for state in own]
            parts = zip(*(moments for _, moments in read), strict=True)
            row = dict(zip(Moments._fields, map(np.concatenate, parts), strict=True))
            for name, observable in self._observables.items():
                row[f"own {name}"] = np.array([observable.function(time, each) for each in states])
            row["partner"] = np.full(len(states), np.nan)
            for place in range(first % 2, len(states) - 1, 2):
                row["partner"][place : place + 2] = _overlap(*states[place : place + 2])
            row["quiet"] = np.array(
                [_overlap(each, self._quiet_states[index]) if self._quiet_states else 0.0 for each in states]
            )
            rows.append(row)
            if keep or self._options.keep_states or index == len(self._times) - 1:
                kept.append([each.copy() for each in states[: max(0, self.kept - first)]])
        chunk = {
            "first": first,
            "last": first + len(members),
            "rows": {name: torch.from_numpy(np.stack([row[name] for row in rows], axis=1)) for name in rows[0]},
            "errors": torch.from_numpy(
                np.array([batch.errors for batch in batches for _ in batch.stepper.trajectories])
            ),
            "steps": max(batch.solver.point.history.steps for batch in batches),
            "states": [[each.record() for each in row] for row in (kept if self._options.keep_states else kept[-1:])],
            "jumps": [own for batch in batches for own in batch.jumps()],
        }
        if self.shots:
            seeds = [int(each.random.integers(2**62)) for each in members]
            chunk["shots"] = np.array(
                [sample(ket, self.shots, seed=seed) for ket, seed in zip(states, seeds, strict=True)]
            )
        return chunk, kept

    def _batches(self, members: list[Member]) -> list[Batch]:
        numerics, problem, like = self._numerics, self._problem, self._like
        if self._batches_kets and can_batch_kets(members):
            return [Batch(JumpingKets(members, numerics, problem.span, like, self.device), problem)]
        if not self._is_vector:
            return [Batch(JumpingKet(each, numerics, problem.span, like, self.device), problem) for each in members]
        groups: list[list[Member]] = []
        for member in members:
            own, other = member.unravelled, groups[-1][0].unravelled if groups else None
            same_gates = other is own or not (own.model.gates or (other and other.model.gates))
            if other is None or not (same_gates and can_share_batch(own.terms, other.terms)):
                groups.append([])
            groups[-1].append(member)
        return [Batch(JumpingVectors(group, numerics, like.bond_dim, self.device), problem) for group in groups]


def _overlap(first: Any, second: Any) -> float:
    """Return |⟨ψ|φ⟩|² of two kets of one form."""
    if isinstance(first, Ket):
        return (
            abs(
                trains.overlap(
                    [each.conj() for each in right_canonical(first.tensors)], right_canonical(second.tensors)
                )
            )
            ** 2
        )
    return float(torch.vdot(first.amplitudes.to(second.amplitudes), second.amplitudes).abs()) ** 2
