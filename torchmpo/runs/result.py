"""What a run returns."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchmpo import plots
from torchmpo.errors import unknown
from torchmpo.model.events import ALL_GATES
from torchmpo.model.infinite import lattice_from
from torchmpo.problem import Earlier
from torchmpo.runs.table import columns_of
from torchmpo.runs.verdict import Verdict
from torchmpo.state.module import ModuleState
from torchmpo.state.records import public, state_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result:
    """`result["mz"]` is a column of `table`, which has one row for each save time.

    `profiles` holds ⟨x⟩, ⟨y⟩, ⟨z⟩ on each site of the unit cell: (rows, D, 3). `state` is ρ at `time`.
    `converged` is None unless a steady state was sought. `settings` are the options as they were resolved.
    `states` holds ρ at each save time, if the run was asked to keep them.
    Where far-apart starts do not meet, `long_lived` has the states that they stay in, this one first. Those last for
    at least the `lifetime`.
    A limit cycle has its table over one period in `cycle`, and the means over that in `cycle_mean`.
    Trajectories add a column such as `mz_stderr` for each standard error, and `profile_errors`. If their `jumps` are
    kept, each trajectory has a list of (time, label, sites). `physics` is a digest of the model, and `acted`
    one of each gate that has acted at `time` itself.

    >>> import torchmpo as tm
    >>> result = tm.evolve(tm.Lindbladian(tm.Chain(2)).add_jump("-"), "+z", [0, 1], progress=False)
    >>> result["mz"].round(3), result.verdict.trusted
    (array([ 1.   , -0.264]), True)
    """

    table: dict[str, np.ndarray]
    profiles: np.ndarray
    state: Any
    time: float
    steps: int
    verdict: Verdict
    converged: bool | None
    settings: dict[str, Any]
    solve_seconds: float
    states: tuple[Any, ...] = ()
    cycle: dict[str, np.ndarray] | None = None
    cycle_mean: dict[str, Any] | None = None
    profile_errors: np.ndarray | None = None
    jumps: list[list[tuple[float, str, tuple[int, ...]]]] | None = None
    physics: dict[str, str] | None = field(default=None, repr=False)
    acted: tuple[str, ...] | None = field(default=None, repr=False)
    long_lived: tuple[Any, ...] = ()
    lifetime: float | None = None
    _twin: dict[str, Any] | None = field(default=None, repr=False)

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self.table:
            raise unknown("column", column, self.table)
        return self.table[column]

    @property
    def times(self) -> np.ndarray:
        return self.table["t"]

    def _as_start(self) -> Earlier:
        """An older result does not say which gates have acted. Then all count as done, unless its model had none."""
        had_gates = self.physics is None or any(name.startswith("gate[") for name in self.physics)
        acted = (ALL_GATES,) * had_gates if self.acted is None else tuple(self.acted)
        verdict = self.verdict if "error_estimate" in self.table else None
        error = float(self["error_estimate"][-1]) + self.verdict.standard_error if verdict else 0.0
        if verdict and self.settings.get("runs", 1) > 1:  # it has been measured
            error = (
                min(error, verdict.error_estimate) if self.settings["method"] != "cumulants" else verdict.error_estimate
            )
        return Earlier(self.state, self.time, acted, error, verdict, self.settings, self._twin)

    def plot(self, path: str | Path | None = None, *, baseline: "Result | None" = None) -> "Figure":
        """Draw the magnetisations, correlators and entropy, with `baseline` dashed. Save to `path` if given.

        Sites that differ are drawn too: against time for a chain, and as a map for an array.
        """
        tables = {"": self.table} if baseline is None else {"result": self.table, "baseline": baseline.table}
        return plots.curves(tables, path, self._sites())

    def _sites(self) -> plots.Sites | None:
        """Return what is drawn of the single sites, or None if they are all alike."""
        lattice = self.state.lattice
        positions = lattice.positions if lattice.is_finite else lattice.points(self.state.traced().addresses)
        return plots.Sites.of(positions, self.times, self.profiles)

    def __str__(self) -> str:
        columns = [
            name
            for name in self.table
            if re.fullmatch(r"t|(m[xyz]|c(xx|yy|zz)_1|num)_d\d+|m[xyz]|c(xx|yy|zz)_1|renyi2", name)
        ]
        count = len(self.table.get("t", ()))
        shown = np.unique(np.linspace(0, count - 1, min(count, 21)).round().astype(int))
        lines = ["".join(f"{name:>11}" for name in columns)]
        for row in shown:
            values = "".join(f"{round(self.table[name][row], 5) + 0:11.5f}" for name in columns[1:])
            lines.append(f"{self.times[row]:11.5g}{values}")
        if self.converged is not None and count:
            outcome = "Steady" if self.converged else "Long-lived" if self.long_lived else "Not steady"
            lines.append(f"{outcome} at t = {self.time:g}, with |ρ̇|²/N = {self.table['rho_dot_squared'][-1]:.1e}.")
        return "\n".join([*lines, *[self.choice()] * ("accuracy" in self.settings), str(self.verdict)])

    def choice(self) -> str:
        """Say which settings the result comes from, and its error."""
        settings = self.settings
        steps = f"tolerance = {settings['tolerance']:.1e}" if settings["tolerance"] else f"step = {settings['step']:g}"
        kind = f"measured from {settings['runs']} runs" if settings.get("runs", 1) > 1 else "estimated"
        error = f"error {self.verdict.error_estimate:.1e}, {kind}"
        limit = (
            f", and limited by {settings['limited_by']}" if settings.get("width") and "limited_by" in settings else ""
        )
        if settings["method"] == "cumulants":
            return f"Chose {self.state.form}, on {settings['sets']} sets, and {steps}; {error}."
        return f"Chose bond_dim = {self.state.bond_dim} and {steps} on {self.state.form}; {error}{limit}."


class CumulantSettings(dict):
    """The settings that only an MPO has are found when they are read, as its tensors are."""

    def __init__(self, settings: dict[str, Any], state: Any = None) -> None:
        super().__init__(settings)
        self._state = state
        self.pop("bond_dim", None)

    def __missing__(self, name: str) -> Any:
        if name == "width" and not self._state.lattice.is_finite:
            return getattr(getattr(self._state, "helix", None), "width", None) or None
        if name == "bond_dim":
            return None if self["reason"] == "as asked" else self._state.bond_dim
        if name in ("weight", "reach"):
            return None
        raise KeyError(name)


def state_of(start: Any) -> Any:
    """Return the state of a `Result`, or any other start as it is."""
    return start.state if isinstance(start, Result) else start


def result_from(record: dict[str, Any], device: torch.device | None = None, live: Any = None) -> Result:
    """Return the result that a run's record holds, with its last state on `device`.

    A record has no code. So the states of a module take that from the run's `live` state.
    """
    lattice, cycle = lattice_from(**record["lattice"]), record.get("cycle")
    state, settings = public(state_from(lattice, record["state"], device)), record["settings"]
    states = tuple(public(state_from(lattice, each)) for each in record["states"])
    if isinstance(live, ModuleState):
        state = live
        states = tuple(each.use(live.module) for each in states if isinstance(each, ModuleState))
    return Result(
        table=columns_of(record),
        profiles=record["profiles"].numpy(),
        state=state,
        time=record["time"],
        steps=record["steps"],
        verdict=Verdict.from_record(record["verdict"]),
        converged=record["converged"],
        settings=CumulantSettings(settings, state) if settings["method"] == "cumulants" else settings,
        solve_seconds=record["seconds"],
        states=states,
        cycle=cycle and {name: each.numpy() for name, each in cycle["curve"].items()},
        cycle_mean=cycle and {name: each.numpy()[()] for name, each in cycle["mean"].items()},
        physics=record.get("physics"),
        acted=record.get("acted"),
        long_lived=tuple(public(state_from(lattice, each)) for each in record.get("long_lived") or ()),
        lifetime=record.get("lifetime"),
        _twin=record.get("twin"),
    )
