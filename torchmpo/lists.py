"""A list of models in place of one: in batches where that is faster, and otherwise side by side."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, overload

import numpy as np

from torchmpo.errors import EvolutionError, InputError
from torchmpo.files.lock import claimed
from torchmpo.machine.clock import deferred_signals
from torchmpo.machine.processes import current_group, require_agreement
from torchmpo.machine.workers import side_by_side, using
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.scans import structure
from torchmpo.options import RunOptions
from torchmpo.runs.batch import solved_together
from torchmpo.runs.findings import Finding, message, note, warn
from torchmpo.runs.progress import progress_bar
from torchmpo.runs.result import Result
from torchmpo.runs.verdict import Verdict
from torchmpo.state.base import State
from torchmpo.state.module import refuse_module

LARGEST_BATCH = 32  # it does not follow the cores, so that the results do not either
NAMED = 8  # models, that a warning lists
Arguments = ParamSpec("Arguments")
Solve = Callable[[Any, Any, RunOptions, Path | None], Any]  # of a model, its start, the options and its folder


class TakesLists(Protocol[Arguments]):
    """A function of a model, which gives a list for a list."""

    @overload
    def __call__(
        self, model: list[Any] | tuple[Any, ...], *more: Arguments.args, **named: Arguments.kwargs
    ) -> list[Result]: ...
    @overload
    def __call__(
        self, model: Lindbladian | Callable[..., Lindbladian], *more: Arguments.args, **named: Arguments.kwargs
    ) -> Result: ...


def takes_lists(function: Callable[Concatenate[Any, Arguments], Any]) -> TakesLists[Arguments]:
    """Tell a type checker what such a function returns."""
    return function  # type: ignore[return-value]


def is_list(model: Any) -> bool:
    return isinstance(model, list | tuple)


class Listed(NamedTuple):
    """One call on several `models`. They share the `start`, unless that lists a result or a state for each."""

    models: Sequence[Any]
    start: Any
    options: RunOptions
    out: str | Path | None
    resume: bool
    progress: bool

    def results(self, solve: Solve, times: Any = None, may_batch: bool = False) -> list[Result]:
        """Return each model's result, and warn once. One that has failed has NaN in the rows that it did not reach."""
        outcomes = self.outcomes(solve, times if may_batch else None)
        found = (getattr(each, "result", None) if isinstance(each, Exception) else each for each in outcomes)
        like = next((each for each in found if each is not None and each.table), None)
        if like is None and outcomes:
            raise outcomes[0]
        results = [_failed(each, like, times) if isinstance(each, Exception) else each for each in outcomes]
        warn_of([each.verdict.findings for each in results], stacklevel=3)
        return results

    def outcomes(self, solve: Solve, batched_times: Any = None) -> list[Any]:
        """Return what `solve` returns or raises for each model. After Ctrl-C, `result` has those that had finished."""
        group, done = current_group(), dict[int, Any]()
        if group.size > 1:
            require_agreement(group, {"the number of models": len(self.models)})
        try:
            with (
                self._claimed(),
                progress_bar(0, len(self.models), self.progress and not group.rank, label="models") as show,
            ):
                for index, outcome in self._finishing(solve, batched_times):
                    done[index] = outcome
                    show(len(done) * group.size)
        except KeyboardInterrupt as error:
            error.result = [done.get(index) for index in range(len(self.models))]  # type: ignore[attr-defined]
            raise
        done = {index: each for part in group.gather(done) for index, each in part.items()}
        return [done[index] for index in range(len(self.models))]

    def starts(self) -> list[Any]:
        """Return each model's start."""
        start, count = self.start, len(self.models)
        is_each = is_list(start) and len(start) > 0 and all(isinstance(each, Result | State) for each in start)
        if is_each and len(start) != count:
            raise InputError(f"start lists {len(start)} states for {count} models. Give one for each, or one for all.")
        for each in start if is_each else [start]:
            refuse_module(each, "A list of models")
        return list(start) if is_each else [start] * count

    def folder(self, index: int) -> Path | None:
        return None if self.out is None else Path(self.out) / f"model-{index:03}"

    @contextlib.contextmanager
    def _claimed(self) -> Iterator[None]:
        if self.out is None and self.resume:
            raise InputError("resume needs out, the folder of the run.")
        path, _ = Path(self.out or ""), self.starts()
        is_new = self.out is not None and not (self.resume and current_group().on_root(self.folder(0).exists))  # type: ignore[union-attr]
        with claimed(path, new=True) if is_new else contextlib.nullcontext():
            if is_new:  # so that a resume finds the list, whichever model was first to be saved
                current_group().on_root(self.folder(0).mkdir)  # type: ignore[union-attr]
            with deferred_signals(self.out is not None), using(self.options.workers):
                yield

    def _finishing(self, solve: Solve, batched_times: Any) -> Iterator[tuple[int, Any]]:
        """Each rank takes its share of the batches, and then of the models that are left."""
        group, starts, options = current_group(), self.starts(), self.options
        scans, done = self._scans(starts) if batched_times is not None else [], set[int]()
        own = scans[group.rank :: group.size]
        together = functools.partial(solved_together, start=self.start, times=batched_times, options=options)
        with contextlib.closing(
            side_by_side(together, [[self.models[k] for k in each] for each in own], options.device)
        ) as found:
            for number, results in found:
                for index, result in zip(own[number], results, strict=True):
                    if result is not None:
                        done.add(index)
                        yield index, result
        left = sorted(set(range(len(starts))).difference(*group.gather(done)))[group.rank :: group.size]
        tasks = [(self.models[index], starts[index], options, self.folder(index)) for index in left]
        with contextlib.closing(
            side_by_side(functools.partial(_tried, solve), tasks, options.device, caught=InputError)
        ) as found:
            for number, outcome in found:
                yield left[number], outcome

    def _scans(self, starts: list[Any]) -> list[list[int]]:
        """Return the models that may share a batch. A folder and a time limit each belong to one run."""
        if self.out is not None or self.options.time_limit or any(each is not self.start for each in starts):
            return []
        alike: dict[Any, list[int]] = {}
        for index, model in enumerate(self.models):
            if isinstance(model, Lindbladian) and (key := structure(model.refresh())) is not None:
                alike.setdefault(key, []).append(index)
        parts = (np.array_split(each, math.ceil(len(each) / LARGEST_BATCH)) for each in alike.values() if len(each) > 1)
        return [part.tolist() for each in parts for part in each]


def warn_of(findings: Sequence[Sequence[Finding]], stacklevel: int) -> None:
    """Raise one warning for all the models that have findings, with those of the first."""
    doubted = [index for index, each in enumerate(findings) if each]
    if doubted and current_group().rank == 0:
        named = ", ".join(map(str, doubted[:NAMED])) + ", …" * (len(doubted) > NAMED)
        text = f"{len(doubted)} of {len(findings)} models are in doubt: {named}. Model {doubted[0]}: "
        warn([note(text + message(findings[doubted[0]]))], stacklevel + 1)


def failure(error: Exception) -> Finding:
    """Return the finding of a model that has raised an error."""
    return Finding("failed", 0.0, {"cause": str(error)})


def _tried(solve: Solve, task: tuple[Any, Any, RunOptions, Path | None]) -> Any:
    try:
        return solve(*task)
    except EvolutionError as error:
        return error


def _failed(error: Exception, like: Any, times: Any) -> Result:
    """Return the rows that a run had reached, and NaN for the others. A search for a steady state gets one such row."""
    reached = getattr(error, "result", None)
    if reached is None or not reached.table:
        table = {name: column[:0] for name, column in like.table.items()}
        reached = Result(table, like.profiles[:0], None, math.nan, 0, Verdict(0, 0, 0, 0, ()), None, {}, 0.0)
    missing = np.ravel([math.nan] if times is None else np.array(times, dtype=float))[
        0 if times is None else len(reached.times) :
    ]

    def padded(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.full((len(missing), *values.shape[1:]), math.nan)])

    table = {name: padded(column) for name, column in reached.table.items()} | {"t": np.append(reached.times, missing)}
    verdict = replace(reached.verdict, error_estimate=math.inf).with_findings(
        [failure(error), *reached.verdict.findings]
    )
    converged = False if times is None else None
    return replace(reached, table=table, profiles=padded(reached.profiles), verdict=verdict, converged=converged)
