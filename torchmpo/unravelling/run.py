"""A run of trajectories: the number that an accuracy takes, and the share of each rank."""

import contextlib
import logging
import math
import secrets
import time
from collections.abc import Callable, Generator
from dataclasses import asdict
from typing import Any

import numpy as np

from torchmpo import limits
from torchmpo.errors import EvolutionError, InputError, OutOfTime, choice, integer
from torchmpo.machine.clock import check_stop
from torchmpo.machine.processes import current_group, independent, require_agreement
from torchmpo.machine.workers import warming_up
from torchmpo.model.levels import refuse_mixed
from torchmpo.model.noise import AtomNoise
from torchmpo.options import RunOptions
from torchmpo.problem import COMPARED_DRAWS, Problem
from torchmpo.runs.convergence import Resolution, samples_needed
from torchmpo.runs.findings import Stop
from torchmpo.runs.job import Checkpoint, Job, Position, require_kind
from torchmpo.runs.result import Result
from torchmpo.state.user_columns import observables_of
from torchmpo.unravelling import planning
from torchmpo.unravelling.chunks import Chunk, Worker
from torchmpo.unravelling.members import Draws, Source
from torchmpo.unravelling.statistics import bias_of, count_of, result_of

FIRST_COUNT = 64  # trajectories that show the spread
FEWEST_STRATIFIED = 8  # with fewer trajectories, the path without jumps is not worth a run of its own
MOST_REPEATS = 2  # of all trajectories, at a finer resolution
LONG = 600  # seconds; a longer run says its cost even if it was told to be quiet

log = logging.getLogger("torchmpo")


class EnsembleRun(Job):
    """`count` is the number of trajectories that was asked for, or None if the accuracy decides.

    A piece of work is a chunk, which is then the `newest`. Each rank works through its share alone, and the ranks
    meet when that is done or when they stop. Each member adds `shots` to its chunk.
    """

    kind = "trajectories"

    def __init__(
        self,
        model: Any,
        start: Any,
        times: Any,
        options: RunOptions,
        count: Any,
        unravelling: str = "auto",
        checkpoint: Checkpoint | None = None,
        noise: AtomNoise | None = None,
        shots: int = 0,
    ) -> None:
        numerics, self._shots = options.numerics, shots
        planning.refuse_unused(options)
        self.count = None if count is None else integer("trajectories", count, 1, limits.TRAJECTORIES)
        if checkpoint is not None:
            require_kind(checkpoint, self.kind)
        seed = checkpoint["problem"]["the seed"] if checkpoint else current_group().share(secrets.randbits(62))
        draws = Draws(model, seed if numerics.sampling.seed is None else numerics.sampling.seed)
        asked = {
            "the seed": draws.seed,
            "the unravelling": (unravelling := choice("unravelling", unravelling, ["auto", "physical"])),
            "the noise": (noise or AtomNoise()).in_the_model(),
            "the setting of keep_states": options.keep_states,
            "the bond_dim": options.bond_dim,
            "the method": numerics.method,
            "the step control": list(asdict(numerics.stepping).values()),
        }
        compared = range(min(COMPARED_DRAWS, self.count or COMPARED_DRAWS))
        drawn = (lambda: [draws.at(index)[0] for index in compared]) if draws.vary else None
        refuse_mixed(draws.first, "trajectories")
        for name in (name for name, each in observables_of(options.observables, draws.first).items() if each.bounds):
            raise InputError(f"{name!r} is no mean over trajectories. Give keep_states, and measure result.states.")
        problem = Problem.of(draws.first, start, times, options, drawn=drawn, asked=asked)
        asked["the list of times"] = problem.times
        self.source = Source(problem, draws, unravelling == "physical", noise.missing if noise else 0.0)
        super().__init__(problem, checkpoint)
        if self.group.size > 1:
            require_agreement(self.group, problem.shared() | {"trajectories": self.count})
        self.plan: Any = checkpoint and checkpoint["ensemble"]
        self.chunks: list[Chunk] = checkpoint["chunks"] if checkpoint else []
        if self.count is not None and self.count < count_of(self.chunks):
            raise InputError(f"The folder has {count_of(self.chunks)} trajectories already, more than {self.count}.")
        self.newest: Chunk | None = None
        self._worker: Worker | None = None
        self._share: Generator[tuple[int, Chunk], None, None] | None = None
        self._due, self._since = 0, time.monotonic()
        self._own: list[Chunk] = []
        self._news: str | None = None
        self._is_done = False
        self._coarser: tuple[dict[str, Any], list[Chunk]] | None = None

    @property
    def finished(self) -> bool:
        return self._is_done or bool(self.stopped_by)

    @property
    def has_answer(self) -> bool:
        return bool(
            self.chunks
            or self._own
            or self._coarser
            or (self.plan and self.plan["quiet"] and self.plan["quiet_weight"] == 1)
        )

    def advance(self) -> None:
        self.newest = None
        if self._worker is None:
            self._prepare()
        elif not self._due:
            self._meet(None)
            self._coarser = None
            self._refine() if self._is_too_coarse() else self._set_goal(self._needed())
        elif reason := _cut_short(self._run_chunk):
            self._meet(reason)

    def poll(self) -> None:
        """The ranks stop one by one, within a chunk."""

    def close(self) -> None:
        if self._share is not None:
            self._share.close()

    def run_out_of_time(self) -> None:
        if not self.has_answer:
            raise EvolutionError(f"{self.late.cause} before any trajectory had finished. {self.late.advice}")
        super().run_out_of_time()

    def result(self) -> Result:
        stop = self.stopped_by or (None if self._is_done else Stop("The run was cut short", "Resume it."))
        plan, chunks = self._coarser or (self.plan, [*self.chunks, *self._own])
        return result_of(plan, chunks, stop, self._worker.device if self._worker else None)

    def checkpoint(self, until: float | None = None) -> Checkpoint:
        return super().checkpoint() | {"ensemble": self.plan}

    def describe(self) -> str:
        """Return the model and the method, without running anything."""
        count, method = self.count or "as many as the accuracy takes", planning.method_of(self.source)
        return f"{self.problem.model}\n{len(self.problem.times)} rows; trajectories: {count}; method: {method}."

    def announcement(self) -> str | None:
        return self._news

    def position(self) -> Position | None:
        done = count_of(self.chunks) + count_of(self._own) * self.group.size
        goal = self.plan["count"] if self._worker else 0
        return Position(0, goal, min(done, goal), label="trajectories")

    def _is_too_coarse(self) -> bool:
        """Say whether the trajectories lose too much where the pilots did not, and a finer run could mend that."""
        plan = self.plan
        is_biased = bias_of(plan, self.chunks) > plan["allowed_bias"]
        return self.group.share(is_biased and not plan["stop"] and plan["attempt"] < MOST_REPEATS)

    def _refine(self) -> None:
        """Plan again, on the trajectories that have lost most. If these need more, all are repeated."""
        before, pilots = self.plan, planning.worst_pilots(self.plan, self.chunks)
        plan = self.group.on_root(
            lambda: planning.planned(self.source, before["quiet_weight"], self.deadline, self.is_shown, pilots)
        )
        now, then = plan["settings"], before["settings"]
        if now["bond_dim"] <= then["bond_dim"] and now["tolerance"] >= then["tolerance"]:
            self.plan = before | {name: plan[name] for name in ("bias", "pilots_estimate", "stop", "findings")}
            self._set_goal(self._needed())
            return
        self._coarser, self.chunks = (before, self.chunks), []
        self.plan, self._worker = plan | {"attempt": before["attempt"] + 1}, None
        self._news = (
            f"Some trajectories lose more than the first did. All are repeated at bond_dim = {now['bond_dim']}."
        )

    def _prepare(self) -> None:
        """Settle the method and its resolution, unless a saved plan has them, and follow the path without jumps."""
        started, source, plan = time.monotonic(), self.source, self.plan
        if plan is None:
            weight = source.quiet_weight()
            weight *= weight == 1 or (self.count or FIRST_COUNT) >= FEWEST_STRATIFIED
            plan = self.group.on_root(lambda: planning.planned(source, weight, self.deadline, self.is_shown))
        settings = plan["settings"]
        worker = planning.worker_for(
            source, settings["method"], Resolution(settings["bond_dim"], settings["tolerance"])
        )
        if plan["quiet_weight"]:
            with warming_up(self.count or FIRST_COUNT) if plan["quiet_weight"] < 1 else contextlib.nullcontext():
                self._meet(_cut_short(lambda: worker.follow_quiet_path(source)))
        if "batch" not in plan:
            plan["batch"] = self.group.share(worker.batch_size(self.count or 4 * FIRST_COUNT))
            plan["seconds"], settings["device"] = time.monotonic() - started, worker.device.type
        worker.shots, worker.kept = self._shots, 2 if self._shots else worker.kept
        worker.require_room(0 if plan["quiet_weight"] == 1 else self.count or FIRST_COUNT)
        self._worker, self.plan = worker, plan | {"quiet": worker.quiet, "count": -1}
        self._set_goal(0 if plan["quiet_weight"] == 1 else self.count or FIRST_COUNT)

    def _needed(self) -> int:
        """Return the number of trajectories that is wanted, now that those of the present goal are there."""
        goal, size = self.plan["count"], self.plan["batch"]
        if self.count or not goal:
            return goal
        error = result_of(self.plan, [each for each in self.chunks if each["first"] < goal]).verdict.standard_error
        needed = samples_needed(goal, error, self.problem.options.accuracy or planning.DEFAULT_ACCURACY)
        return goal if needed == goal else min(limits.TRAJECTORIES, size * math.ceil(needed / size))

    def _set_goal(self, goal: int) -> None:
        """Give each rank its share of what is missing below `goal`. The run is done if the goal stays."""
        before, self._is_done = self.plan["count"], goal == self.plan["count"]
        if self._is_done:
            return
        done = np.zeros(goal + 1, dtype=bool)
        for each in self.chunks:
            done[each["first"] : each["last"]] = True
        done[goal] = True
        edges = np.union1d(np.arange(0, goal + 1, self.plan["batch"]), np.flatnonzero(np.diff(done)) + 1).tolist()
        missing = [(first, last) for first, last in zip(edges, edges[1:], strict=False) if not done[first]]
        own = [range(*each) for each in missing[self.group.rank :: self.group.size]]
        assert self._worker is not None
        self._share = self._worker.chunks(self.source, own, self._worker.quiet is not None)
        self._due, self._since, self.plan["count"] = len(own), time.monotonic(), goal
        self.restarts += 1
        if before > 0 and missing:
            seconds = sum(each["seconds"] for each in self.chunks) * (goal / count_of(self.chunks) - 1)
            self._news = f"The accuracy takes {goal} trajectories. The rest will take about {seconds:.0f} s."
            if seconds > LONG and self.group.rank == 0 and not self.is_shown:
                log.warning(self._news)

    def _run_chunk(self) -> None:
        """A chunk counts the time by the clock since the one before, as a share of all ranks'."""
        assert self._share is not None
        chunk, since, self._since = next(self._share)[1], self._since, time.monotonic()
        self.newest = chunk | {"seconds": (self._since - since) / self.group.size, "attempt": self.plan["attempt"]}
        self._own.append(self.newest)
        self._due -= 1

    def _meet(self, reason: BaseException | None) -> None:
        """Gather all ranks' chunks. If one of them has a `reason` to stop, all raise it; the clock's comes last."""
        self.close()
        parts = self.group.gather((len(self._own), reason))
        for index in range(max(count for count, _ in parts)):  # one chunk a message, so that none is large
            self.chunks += [chunk for each in self.group.gather(self._own[index : index + 1]) for chunk in each]
        self._own = []
        for first in sorted(filter(None, (each for _, each in parts)), key=lambda each: isinstance(each, OutOfTime)):
            raise first


def _cut_short(work: Callable[[], None]) -> BaseException | None:
    """Do some work on this rank alone, and return what has ended it early, if anything."""
    try:
        with independent():
            check_stop()
            work()
    except (OutOfTime, KeyboardInterrupt, InputError, EvolutionError) as reason:
        return reason
    return None
