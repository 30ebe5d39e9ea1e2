"""A run of trajectories: its settings, the number that an accuracy takes, and the share of each rank."""

import logging
import math
import secrets
import signal
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torchmpo import limits
from torchmpo.driver import deferred_signals
from torchmpo.errors import InputError, Interrupted, choice, integer
from torchmpo.files import storage
from torchmpo.files.folder import describe
from torchmpo.machine.clock import OutOfTime, deadline, deadline_after
from torchmpo.machine.processes import current_group, independent, require_agreement
from torchmpo.methods.base import Problem, Resolution
from torchmpo.methods.choice import BY_NAME, ket_plan
from torchmpo.methods.exponential import TOLERANCE
from torchmpo.options import RunOptions
from torchmpo.runs import timing
from torchmpo.runs.convergence import ConvergenceStudy, Estimate
from torchmpo.runs.findings import Finding, note
from torchmpo.runs.measurements import is_local_observable
from torchmpo.runs.result import Result
from torchmpo.runs.table import observables_of
from torchmpo.runs.verdict import Verdict
from torchmpo.unravelling import folder
from torchmpo.unravelling.chunks import Chunk, Worker
from torchmpo.unravelling.members import Source
from torchmpo.unravelling.statistics import count_of, result_of

DEFAULT_ACCURACY = 2e-2
DEVIATIONS = 2  # an accuracy is so many standard errors
FIRST_COUNT, PILOTS = 64, 2  # trajectories that show the spread, and that show the bias
FEWEST_STRATIFIED = 8  # with fewer trajectories, the path without jumps is not worth a run of its own
LONG = 600  # seconds; a longer run says its cost even if it was told to be quiet

log = logging.getLogger("torchmpo")


class EnsembleRun:
    """`count` is the number of trajectories that was asked for, or None if the accuracy decides."""

    def __init__(
        self, model: Any, start: Any, times: Any, options: RunOptions, count: Any, unravelling: str, saved: Any = None
    ) -> None:
        numerics, self._group = options.numerics, current_group()
        _refuse_unused(options)
        self._deadline, self._after = deadline_after(options.time_limit), start if isinstance(start, Result) else None
        self.count = None if count is None else integer("trajectories", count, 1, limits.TRAJECTORIES)
        t_start = timing.start_time(options.t_start, self._after)
        self.times, self._options = timing.checked_times(times, t_start), replace(options, t_start=t_start)
        given = numerics.sampling.seed
        drawn = saved["settings"]["seed"] if saved else self._group.share(secrets.randbits(62))
        self._given: dict[str, Any] = {
            "seed": drawn if given is None else given,
            "unravelling": choice("unravelling", unravelling, ["auto", "physical"]),
        }
        start, is_physical = self._after.state if self._after else start, self._given["unravelling"] == "physical"
        self.source = Source(model, start, (t_start, self.times[-1]), self._given["seed"], is_physical)
        for name, each in observables_of(options.observables, self.source.model).items():
            if each.scale is None:
                raise InputError(
                    f"The observable {name!r} is a function, whose mean over kets need not be its value on ρ. "
                    "Give operators, or apply it to the states that keep_states keeps."
                )
        self._identity = (
            self.source.identity() | self._given | {"the times": self.times, "keep_states": options.keep_states}
        )
        self._identity |= {"the observables": sorted(map(str, options.observables or ())), "bond_dim": options.bond_dim}
        self._identity |= {"method": numerics.method, "the steps": list(asdict(numerics.stepping).values())}
        if self._group.size > 1:
            require_agreement(self._group, self._identity | {"trajectories": self.count, "accuracy": options.accuracy})
        for name in (name for name in self._identity if saved and saved["identity"].get(name) != self._identity[name]):
            raise InputError(f"Cannot resume: {name} differs from the saved trajectories. Start a new run.")
        self.plan: dict[str, Any] = saved
        self.chunks: list[Chunk] = []

    def describe(self) -> str:
        """Return the model and the method, without running anything."""
        count = self.count or "as many as the accuracy takes"
        return f"{self.source.model}\n{len(self.times)} rows; trajectories: {count}; method: {self._method()}."

    def prepared(self, progress: bool) -> Worker:
        """Settle the method and its resolution, unless a saved plan has them, and return the worker."""
        started, source = time.monotonic(), self.source
        if self.plan is not None:
            settings = self.plan["settings"]
            worker = self._worker(settings["method"], Resolution(settings["bond_dim"], settings["tolerance"]))
            if self.plan["quiet"] is not None:
                worker.follow_quiet_path()
            return worker
        weight = source.quiet_weight()
        weight *= weight == 1 or (self.count or FIRST_COUNT) >= FEWEST_STRATIFIED
        with independent():
            method, resolution, study = self._group.on_root(lambda: self._resolution(progress))
        worker = self._worker(method, resolution)
        if weight:
            worker.follow_quiet_path()
        span = {"t_start": self._options.t_start, "t_end": self.times[-1], "device": worker.device.type}
        settings = {"method": method, "bond_dim": resolution.bond_dim, "tolerance": resolution.tolerance, **self._given}
        settings |= span | {"step": self._options.numerics.stepping.step, "unit_cell": source.model.lattice.sites}
        self.plan = self._plain_plan(settings) | {
            "quiet": worker.quiet,
            "quiet_weight": weight,
            "bias": study and study.best_guess,
            "findings": [asdict(study.finding(study.best_guess))] if study and not study.is_met else [],
            "batch": self._group.share(worker.batch_size(self.count or 4 * FIRST_COUNT)),
            "seconds": time.monotonic() - started,
        }
        return worker

    def carry_out(self, progress: bool, path: Path | None = None, config: Any = None, shots: int = 0) -> Result:
        """Run what is missing. A folder at `path` must have been claimed. Each member adds `shots` to its chunk."""
        group, shown = self._group, progress and self._group.rank == 0
        worker = self.prepared(shown)
        worker.shots, worker.kept = shots, 2 if shots else worker.kept
        chunks = self.chunks = group.on_root(lambda: folder.saved_chunks(path)) if path else []
        accuracy, is_exact = self._options.accuracy or DEFAULT_ACCURACY, self.plan["quiet_weight"] == 1
        if self.count is not None and self.count < count_of(chunks):
            raise InputError(f"The folder has {count_of(chunks)} trajectories already, more than {self.count}.")
        goal, stop = 0 if is_exact else self.count or FIRST_COUNT, None
        with deferred_signals(path is not None) as signals:
            while True:
                self.plan["count"] = goal
                if path is not None:
                    group.on_root(lambda: self._save_plan(path, config))
                stop = self._fill(worker, chunks, goal, shown, path, signals)
                if stop or self.count or is_exact:
                    break
                error = result_of(
                    self.plan, [each for each in chunks if each["first"] < goal], []
                ).verdict.standard_error
                if DEVIATIONS * error <= accuracy or goal >= limits.TRAJECTORIES:
                    break
                needed = 1.1 * goal * (DEVIATIONS * error / accuracy) ** 2
                goal = min(limits.TRAJECTORIES, self.plan["batch"] * math.ceil(needed / self.plan["batch"]))
                self._say_cost(chunks, goal, shown)
        result = (
            result_of(self.plan, chunks, self._findings(stop, chunks, goal), worker.device)
            if chunks or is_exact
            else None
        )
        if path is not None and result is not None:
            status = "finished" if stop is None else "stopped" if stop == "time" else "interrupted"
            group.on_root(lambda: folder.write_ensemble(path, result, self.source.model, status, config))
        if stop not in (None, "time"):
            interrupt = KeyboardInterrupt() if stop == "key" else Interrupted(signals[0] if signals else signal.SIGTERM)
            interrupt.result = result  # type: ignore[attr-defined]
            raise interrupt
        assert result is not None
        return result

    def _method(self) -> str:
        options = self._options
        is_cap = options.accuracy is not None or options.bond_dim is None
        return (
            ket_plan(self.source.first.model, options.bond_dim, is_cap).method
            if options.numerics.method == "auto"
            else options.numerics.method
        )

    def _worker(self, method: str, resolution: Resolution) -> Worker:
        numerics = self._options.numerics.by(method)
        numerics = replace(numerics, stepping=BY_NAME[method].tuned(numerics.stepping, resolution.tolerance))
        options = replace(self._options, numerics=numerics, bond_dim=resolution.bond_dim)
        return Worker(self.source, self.times, options, self._after is not None)

    def _resolution(self, progress: bool) -> tuple[str, Resolution, ConvergenceStudy | None]:
        """Find the bonds and the steps on a few trajectories, whose draws are the same in each run."""
        options, method = self._options, self._method()
        problem = Problem(self.source.model, None, options, 0.0)
        if options.accuracy is None and options.bond_dim is not None:
            return method, Resolution(options.bond_dim, options.numerics.stepping.tolerance or TOLERANCE), None
        study = ConvergenceStudy(
            (options.accuracy or DEFAULT_ACCURACY) / DEVIATIONS, options.bond_dim, BY_NAME[method].bounds(problem)
        )
        resolution = study.first(hurried=options.time_limit is not None)
        if method == "vector" and options.accuracy is None:  # its own estimate will do
            return method, resolution._replace(tolerance=TOLERANCE), None
        halfway = (time.monotonic() + self._deadline) / 2
        while True:
            started, worker = time.monotonic(), self._worker(method, resolution)
            try:
                with deadline(halfway if study.resolutions else math.inf):
                    pilots = worker.chunk(0, PILOTS if self.source.quiet_weight() < 1 else 1)
            except OutOfTime:
                study.stopped_by = "half the time_limit has passed. Raise it"
                return method, study.resolutions[-1], study
            plan = self._plain_plan({"unravelling": "auto", "bond_dim": resolution.bond_dim})
            found = result_of(plan | {"keep_states": False}, [pilots], [])
            values = np.concatenate(
                [found.profiles.ravel(), *(found[name] for name in found.table if is_local_observable(name))]
            )
            projection, stepping = pilots["errors"].mean(0).tolist()
            study.add(resolution, values, Estimate(projection, stepping, method == "vector"))
            if (following := study.following()) is None:
                return method, resolution, study
            if progress:
                print(study.progress(time.monotonic() - started, following), file=sys.stderr)
            resolution = following

    def _plain_plan(self, settings: dict[str, Any]) -> dict[str, Any]:
        source = self.source
        return {
            "identity": self._identity,
            "physics": None,
            "lattice": source.model.lattice.description(),
            "times": self.times,
            "settings": settings,
            "exposure": [source.first.exposure(time) for time in self.times],
            "is_random": source.quiet_weight() < 1,
            "has_bosons": source.model.has_bosons,
            "keep_states": self._options.keep_states,
            "inherited": self._after.verdict.error_estimate if self._after else 0.0,
            **{"quiet": None, "quiet_weight": 0.0, "bias": None, "findings": [], "seconds": 0.0, "count": 0},
        }

    def _save_plan(self, path: Path, config: Any) -> None:
        storage.save_checkpoint(path, {"ensemble": self.plan})
        progress = {
            "status": "running",
            "time": self._options.t_start,
            "steps": 0,
            "converged": None,
            "solve_seconds": 0.0,
        }
        describe(
            path,
            progress,
            self.source.model,
            self.plan["settings"],
            Verdict(0.0, 0.0, 0.0, 0.0, ()).with_findings([note("The run has not finished.")]),
            config,
        )

    def _fill(
        self, worker: Worker, chunks: list[Chunk], goal: int, shown: bool, path: Path | None, signals: list[int]
    ) -> str | None:
        """Run this rank's share of what is missing below `goal`, and add all ranks' chunks.

        Returns why it stopped early.
        """
        done = np.zeros(goal + 1, dtype=bool)
        for each in chunks:
            done[each["first"] : each["last"]] = True
        done[goal], size = True, self.plan["batch"]
        edges = np.union1d(np.arange(0, goal + 1, size), np.flatnonzero(np.diff(done)) + 1).tolist()
        missing = [(first, last) for first, last in zip(edges, edges[1:], strict=False) if not done[first]]
        share, stop = missing[self._group.rank :: self._group.size], None
        own: list[Chunk] = []
        with (
            independent(),
            tqdm(total=goal, initial=count_of(chunks), disable=not shown, unit=" trajectories", mininterval=1) as bar,
        ):
            for first, last in share:
                started = time.monotonic()
                try:
                    with deadline(self._deadline if own or chunks else math.inf):
                        own.append(worker.chunk(first, last) | {"seconds": 0.0})
                except (OutOfTime, KeyboardInterrupt) as reason:
                    stop = "time" if isinstance(reason, OutOfTime) else "key"
                    break
                own[-1]["seconds"] = (time.monotonic() - started) / self._group.size
                if path is not None:
                    folder.save_chunk(path, own[-1])
                bar.update(min((last - first) * self._group.size, goal - bar.n))
                if signals:
                    stop = "signal"
                    break
        parts = self._group.gather((own, stop))
        chunks += [chunk for each, _ in parts for chunk in each]
        return min((reason for _, reason in parts if reason), default=None)

    def _say_cost(self, chunks: list[Chunk], goal: int, shown: bool) -> None:
        seconds = sum(each["seconds"] for each in chunks) * (goal / count_of(chunks) - 1)
        message = f"The accuracy takes {goal} trajectories. The rest will take about {seconds:.0f} s."
        if shown:
            print(message, file=sys.stderr)
        elif seconds > LONG and self._group.rank == 0:
            log.warning(message)

    def _findings(self, stop: str | None, chunks: list[Chunk], goal: int) -> list[Finding]:
        cause = (
            f"the time_limit of {self._options.time_limit:g} s has passed"
            if stop == "time"
            else "the run was cut short"
        )
        return [note(f"Only {count_of(chunks)} of {goal} trajectories have finished: {cause}.")] * bool(stop)


def _refuse_unused(options: RunOptions) -> None:
    numerics = options.numerics
    if numerics.method not in ("auto", "ket", "vector") or (numerics.method == "auto" and numerics.names_an_mpo):
        raise InputError(
            "trajectories evolves kets: method may be 'ket' or 'vector', and the options of an MPO do not apply."
        )
    unused = {name: getattr(options, name) for name in ("unit_cell", "steady", "period", "width")}
    for name in (name for name, value in (unused | {"samples": numerics.sampling.samples}).items() if value):
        raise InputError(f"trajectories would ignore {name}: drop it.")
