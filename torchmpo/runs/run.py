"""What the user asked for: one simulation, or as many as it takes to reach an accuracy."""

import copy
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from torchmpo.errors import EvolutionError, InputError, TooLarge, array
from torchmpo.machine.devices import choose_device
from torchmpo.machine.processes import current_group, require_agreement
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import RunOptions
from torchmpo.runs.ladder import Ladder, Rung
from torchmpo.runs.measurements import compared_values
from torchmpo.runs.result import Result
from torchmpo.runs.simulation import Simulation, result_from
from torchmpo.runs.starts import given_state, starting_state
from torchmpo.runs.table import Row
from torchmpo.runs.verdict import Verdict
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.stepping.base import StepReport

DEFAULT_ACCURACY = 1e-3
FIRST_BOND, FIRST_RING_BOND, EXACT_BOND = 16, 6, 64  # a system that EXACT_BOND holds whole starts there
LONG_CHAIN = 100  # sites; from here on even small bonds take time, and an open chain starts as a ring does
SHIFT_PER_TOLERANCE, LARGEST_SHIFT = 10, 1e-9  # a ring's shift leaves an error of about its square root
LONG_RING = 40  # cells; a shorter ring is cheaper as an open MPO
DEAREST_RING_STAGE = 1e9  # operations; a ring whose correlations reach round it may pass this, and is then opened
OPENED_BOND = 64  # an opened ring gets the square of its bond dimension, up to this


class Run:
    """`simulation` is the present one. `restarts` counts how often it was replaced, and its rows with it."""

    def __init__(
        self, model: Lindbladian, start: Any, times: Any, options: RunOptions, checkpoint: dict[str, Any] | None = None
    ) -> None:
        if (group := current_group()).size > 1:  # the optimizer compares the rest
            shape = {name: getattr(options, name) for name in ("accuracy", "bond_dim", "steady", "steady_tolerance")}
            require_agreement(group, {"the times": np.ravel(array("times", times)).tolist(), **shape})
        saved = (checkpoint or {}).get("run") or {}
        has_own = isinstance(start, PeriodicMPO | Result) or (checkpoint is not None and not saved.get("ladder"))
        if options.accuracy is None and options.bond_dim is None and not has_own:
            options = replace(options, accuracy=DEFAULT_ACCURACY)
        if options.accuracy is not None:
            if options.numerics.estimator == "monte-carlo":
                raise InputError("Monte Carlo needs bond_dim: an accuracy is reached by contraction only.")
            options = replace(options, numerics=replace(options.numerics, estimator="contraction"))
        self.start_is_implied = options.t_start is None and not isinstance(start, Result) and checkpoint is None
        self.model, self._start, self._times, self._options = model, start, times, options
        self._after = start if isinstance(start, Result) else None
        self.ladder: Ladder | None = None
        self.restarts, self._spent, self._opened = 0, saved.get("spent", 0.0), saved.get("opened", False)
        self._best: dict[str, Any] | None = saved.get("best")
        self._compared: list[np.ndarray] = [each.numpy() for each in saved.get("compared", ())]
        self._judged: Ladder | None = None
        if options.accuracy is not None:
            whole = model.local_dim ** (2 * min(model.lattice.sites // 2, 10))
            self.ladder = Ladder(options.accuracy, options.bond_dim, whole)
        if checkpoint is not None:
            self._resume(checkpoint, saved)
        elif self.ladder is None:
            self._begin(None, options.bond_dim, options.unit_cell)
        else:
            self._begin_ladder(self.ladder, self._opens())

    @property
    def finished(self) -> bool:
        return self.simulation.finished and (self.ladder is None or self._judged is not None)

    def advance(self, step: Callable[..., StepReport] | None = None) -> Row | None:
        """Do one piece of work, by `step` if given. Returns the row if a save time was reached."""
        simulation = self.simulation
        if simulation.finished:
            self._judge(failed=False)
            return None
        try:
            row = simulation.advance(step)
        except EvolutionError:
            if self.ladder is None or not self._judge(failed=True):
                raise
            return None
        if row is not None and self.ladder is not None:
            self._compared = [*([] if simulation.search else self._compared), compared_values(simulation.state, row)]
        if self._should_open():
            self._open()
            return None
        return row

    def settings(self) -> dict[str, Any]:
        """Return every option as it was resolved."""
        ladder = self._judged or self.ladder
        chosen = {"accuracy": ladder.accuracy, "runs": len(ladder.rungs) + (self._judged is None)} if ladder else {}
        return self.simulation.settings() | chosen

    def verdict(self) -> Verdict:
        """Judge the run. Once runs have been compared, the error is the measured one."""
        ladder = self._judged
        if ladder is None:
            return self.simulation.verdict()
        inherited = self.simulation.inherited if self._after else 0.0
        error = ladder.error if math.isfinite(ladder.error) else ladder.estimates[-1]
        verdict = self.simulation.verdict(error + inherited)
        if ladder.is_met and self._after is None:  # the user has asked for no more
            return replace(verdict, warnings=tuple(each for each in verdict.warnings if "Do not trust" not in each))
        return verdict if ladder.is_met else replace(verdict, warnings=(ladder.warning(error), *verdict.warnings))

    @property
    def seconds(self) -> float:
        return self._spent + self.simulation.seconds

    def record(self) -> dict[str, Any]:
        """Return the present simulation's record, with the whole run's verdict, settings and time."""
        return self.simulation.record() | {
            "verdict": asdict(self.verdict()),
            "settings": self.settings(),
            "seconds": self.seconds,
        }

    def state_dict(self) -> dict[str, Any]:
        """Return what a resume needs beside the record and the optimizer."""
        own = {
            "spent": self._spent,
            "opened": self._opened,
            "best": self._best,
            "rung": self._rung and list(self._rung),
        }
        compared = [torch.from_numpy(each) for each in self._compared]
        return own | {"ladder": self.ladder and self.ladder.state_dict(), "compared": compared}

    def result(self) -> Result:
        """Return the run so far. If that is unfinished and an earlier one is complete, return the earlier one."""
        result = result_from(self._best if self._best and not self.simulation.finished else self.record())
        result.state.to(self.simulation.state.tensors.device)
        return result

    def _opens(self) -> bool:
        """Say whether the open MPO is the cheaper way to an accuracy."""
        model, state = self.model, given_state(self.model, self._start)
        cell = self._options.unit_cell or math.lcm(model.unit_cell, state.unit_cell)
        return cell == model.lattice.sites or (self._may_open and model.lattice.sites < LONG_RING * cell**2)

    @property
    def _may_open(self) -> bool:
        return self._options.unit_cell is None and self._options.numerics.allows_splitting and self._start is not None

    def _begin_ladder(self, ladder: Ladder, is_open: bool) -> None:
        state, sites = given_state(self.model, self._start), self.model.lattice.sites
        first = ladder.largest if ladder.largest <= EXACT_BOND else FIRST_BOND
        if not is_open or sites >= LONG_CHAIN:
            first = FIRST_RING_BOND
        keeps_bonds = isinstance(self._start, PeriodicMPO | Result)
        rung = ladder.first(max(first, min(state.bond_dim, EXACT_BOND)), state.bond_dim if keeps_bonds else 1)
        self._begin(rung, rung.bond_dim, sites if is_open else self._options.unit_cell)

    def _begin(self, rung: Rung | None, bond_dim: int | None, unit_cell: int | None, start: Any = None) -> None:
        options, stepping = self._options, self._options.numerics.stepping
        if rung is not None:
            splits = unit_cell == self.model.lattice.sites and options.numerics.allows_splitting
            tolerance = rung.tolerance if splits else rung.runge_kutta_tolerance
            if stepping.tolerance is None and stepping.step is None:
                stepping = replace(stepping, tolerance=tolerance)
            if stepping.shift is None and not splits:
                stepping = replace(stepping, shift=min(LARGEST_SHIFT, max(1e-14, SHIFT_PER_TOLERANCE * tolerance**2)))
            options = replace(options, numerics=replace(options.numerics, stepping=stepping))
        begun = starting_state(self.model, self._start if start is None else start, bond_dim, unit_cell)
        begun.state.to(choose_device(options.device, begun.state.bond_dim, options.numerics.estimator == "monte-carlo"))
        self.simulation: Simulation = Simulation(self.model, begun, self._times, options, self._after, self._may_open)
        self._rung = rung

    def _replace(self, rung: Rung | None, bond_dim: int, unit_cell: int) -> None:
        seconds = self.seconds
        self._begin(rung, bond_dim, unit_cell)
        self._spent, self._compared, self.restarts = seconds, [], self.restarts + 1

    def _resume(self, checkpoint: dict[str, Any], saved: dict[str, Any]) -> None:
        record, options = checkpoint["record"], self._options
        earlier, settings = result_from(record).state, record["settings"]
        if options.unit_cell not in (None, earlier.unit_cell):
            raise InputError("Cannot resume with another unit_cell. Start a new run from this one's state.")
        t_start = settings.get("t_start", 0.0)
        if options.t_start not in (None, t_start):
            raise InputError(f"Cannot resume with another t_start than {t_start:g}. Start a new run.")
        bond_dim = earlier.bond_dim if self.ladder or self._opened else options.bond_dim or earlier.bond_dim
        if options.numerics.estimator == "auto" and bond_dim == earlier.bond_dim:  # it must not change with the machine
            options = replace(options, numerics=replace(options.numerics, estimator=settings["estimator"]))
        self._options = options if self._after else replace(options, t_start=t_start)
        rung = None
        if self.ladder is not None:
            if saved.get("ladder"):
                self.ladder.resumed(saved["ladder"])
            rung = Rung(*saved["rung"]) if saved.get("rung") else Rung(bond_dim, settings["tolerance"] or 1e-5)
        self._begin(rung, bond_dim, earlier.unit_cell, earlier)
        simulation = self.simulation
        simulation.optimizer.load_state_dict(checkpoint["optimizer"])
        if simulation.state.tensors.shape == record["tensors"].shape:  # to the last bit, which rescaling may move
            simulation.state.path = earlier.path
            simulation.state.tensors.data.copy_(record["tensors"])
        simulation.restore(record | {"seconds": record["seconds"] - self._spent})

    def _judge(self, failed: bool) -> bool:
        """Compare the simulation with the one before, and begin the next if one is needed. Says whether it did."""
        assert self.ladder is not None and self._rung is not None
        simulation, ladder = self.simulation, copy.deepcopy(self.ladder)
        projection, _, stepping = simulation.monitor.parts if simulation.search else simulation.monitor.peaks
        projection = max(0.0, projection - (simulation.inherited if self._after else 0.0))
        whole = simulation.search or len(self._compared) == len(simulation.table.rows)
        values = np.array(self._compared) if whole and not failed else None
        ladder.add(self._rung, values, math.inf if failed else projection + stepping, stepping)
        if simulation.converged is False and not failed and projection < ladder.accuracy:
            ladder.stopped_by = "the search has not ended. Raise t_end"
        rung = None if ladder.stopped_by else ladder.following(failed or projection > stepping)
        rung, ladder = simulation.optimizer.group.share((rung, ladder))
        self._judged = ladder
        if rung is None:
            return False
        best = self._best
        if not failed:
            ladder.stopped_by = "the run was cut short. Resume it"
            best, ladder.stopped_by = self.record(), None
        try:
            self._replace(rung, rung.bond_dim, simulation.state.unit_cell)
        except TooLarge:
            ladder.stopped_by = (
                f"bond_dim = {rung.bond_dim} would not fit the memory. Use more of it, or more processes"
            )
            return False
        self.ladder, self._judged, self._best = ladder, None, best
        return True

    def _should_open(self) -> bool:
        simulation = self.simulation
        if simulation.search is not None and simulation.search.needs_open_chain:
            return True
        is_ring = simulation.state.unit_cell < self.model.lattice.sites
        return (
            self.ladder is not None
            and is_ring
            and self._may_open
            and simulation.optimizer.stepper.operations > DEAREST_RING_STAGE
        )

    def _open(self) -> None:
        """Begin again on the open MPO, where a ring's closing bond runs the whole length."""
        bond_dim = self.simulation.state.bond_dim
        bond_dim = max(
            bond_dim,
            min(bond_dim**2, OPENED_BOND) if self.ladder is None else min(2 * bond_dim, self.ladder.cap or 2**30),
        )
        self._opened = True
        if self.ladder is not None:
            self.ladder.values = None  # the estimates of a ring and of an open MPO do not compare
        self._replace(self._rung and self._rung._replace(bond_dim=bond_dim), bond_dim, self.model.lattice.sites)


def settled_options(options: RunOptions, result: Result) -> RunOptions:
    """Return the options that repeat the last run of `result`, with no search for an accuracy."""
    found = result.settings
    stepping = replace(options.numerics.stepping, tolerance=found["tolerance"], shift=found["shift"])
    numerics = replace(options.numerics, estimator=found["estimator"], stepping=stepping)
    return replace(options, numerics=numerics, accuracy=None, bond_dim=found["bond_dim"], unit_cell=found["unit_cell"])
