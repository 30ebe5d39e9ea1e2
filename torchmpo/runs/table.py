"""The rows of a run: the standard columns, the user's observables, and the states if they are kept."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.runs.measurements import sem, standard_columns
from torchmpo.state.base import State
from torchmpo.state.user_columns import Observables, observables_of

NEGLIGIBLE = 1e-10  # of an operator's norm: a smaller mean counts as that large
Row = dict[str, Any]


class Table:
    """A row maps each name to a float, or to an array for an observable that is complex or has several entries."""

    def __init__(
        self, model: Lindbladian, observables: Observables | None, keep_states: bool, share: float = 0.0
    ) -> None:
        """`share` is the accuracy over the relative accuracy, if one is asked for."""
        self._share = share
        self.observables = observables_of(observables, model)
        self.scales = {name: each.scale for name, each in self.observables.items() if each.scale}
        self._keep_states = keep_states
        self.rows: list[Row] = []
        self.profiles: list[np.ndarray] = []
        self.states: list[dict[str, Any]] = []

    def require_free_names(self, state: State, more: Iterable[str] = (), with_errors: bool = False) -> None:
        """Refuse an observable that would overwrite a standard column of such a state, its error, or one of `more`."""
        taken = [*standard_columns(state), *more] if self.observables else []
        taken += [f"{name}_stderr" for name in [*taken, *self.observables] if with_errors]
        for name in self.observables.keys() & set(taken):
            raise InputError(f"The observable {name!r} has the name of a standard column. Choose another.")

    def add(self, standard: Row, profiles: np.ndarray, state: State) -> Row:
        """Measure the user's observables, and keep the row."""
        row = dict(standard)
        for name, (function, *_) in self.observables.items():
            row[name] = as_numbers(name, function(row["t"], state))
            if self.rows and np.shape(row[name]) != np.shape(self.rows[0].get(name, row[name])):
                raise InputError(f"The observable {name!r} has changed its shape, to {np.shape(row[name])}.")
        if self.rows and set(row) != set(self.rows[0]):
            raise InputError(f"The observables differ from those of the rows so far: {set(row) ^ set(self.rows[0])}.")
        self.rows.append(row)
        self.profiles.append(profiles)
        if self._keep_states:
            self.states.append(state.record())
        return row

    def truncate(self, count: int) -> None:
        """Keep only the first rows."""
        del self.rows[count:], self.profiles[count:], self.states[count:]

    def bounded(self, row: Row) -> np.ndarray:
        """Return the entries of the observables that a relative accuracy bounds, as real numbers."""
        parts = [np.ravel(row[name]) for name in self.observables if self._share]
        return np.concatenate([np.zeros(0), *(part for each in parts for part in (each.real, each.imag))])

    def gains(self, rows: list[Row]) -> np.ndarray:
        """Return the factors after which those entries need just the accuracy. An observable's size is its largest."""
        gains: list[float] = []
        for name, each in self.observables.items() if self._share else ():
            size = max(NEGLIGIBLE * (each.scale or 1), np.abs([row[name] for row in rows]).max())
            gains += [self._share / size] * 2 * np.size(rows[0][name])
        return np.array(gains)

    def standard_errors(self, parts: list[Any]) -> Row:
        """Return those of the user's operators, from independent estimates of a state."""
        found = {name: [self.observables[name].function(0.0, each) for each in parts] for name in self.scales if parts}
        return {f"{name}_stderr": as_numbers(name, sem(values)) for name, values in found.items()}

    def record(self) -> dict[str, Any]:
        """Return the rows as tensors: real numbers in one matrix, and each other observable by itself."""
        columns = {name: np.array([row[name] for row in self.rows]) for name in (self.rows[0] if self.rows else ())}
        plain = [name for name, column in columns.items() if column.ndim == 1 and not np.iscomplexobj(column)]
        return {
            "columns": plain,
            "rows": torch.from_numpy(np.array([columns[name] for name in plain]).T.copy()),
            "arrays": {name: torch.from_numpy(column) for name, column in columns.items() if name not in plain},
            "profiles": torch.from_numpy(np.array(self.profiles)),
            "states": list(self.states),
        }

    def restore(self, record: dict[str, Any]) -> None:
        """Take over the rows of a `record`."""
        columns = columns_of(record)
        self.rows = [
            {name: as_numbers(name, column[index]) for name, column in columns.items()}
            for index in range(len(record["rows"]))
        ]
        self.profiles, self.states = list(record["profiles"].cpu().numpy()), list(record.get("states", ()))
        if self._keep_states and len(self.states) < len(self.rows):
            raise InputError("Cannot resume with keep_states: the saved run has not kept its earlier states.")
        self._keep_states |= bool(self.states)


def columns_of(record: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the columns that `Table.record` holds. Format 1 has real numbers only."""
    rows = record["rows"].cpu().numpy()
    plain = {name: rows[:, index].copy() for index, name in enumerate(record["columns"])}
    return plain | {name: column.cpu().numpy() for name, column in record.get("arrays", {}).items()}


def flat(row: Row, complex_names: set[str] | None = None) -> dict[str, float]:
    """Return a row as real numbers: name[i] for the entries of an array, name.real and name.imag for complex ones."""
    result: dict[str, float] = {}
    for name, value in row.items():
        is_complex = np.iscomplexobj(value) or name in (complex_names or ())
        for index, entry in np.ndenumerate(value):
            label = name + "".join(f"[{each}]" for each in index)
            result |= (
                {f"{label}.real": float(entry.real), f"{label}.imag": float(entry.imag)}
                if is_complex
                else {label: float(entry.real)}
            )
    return result


def as_numbers(name: str, value: Any) -> Any:
    values = np.array(value.detach().cpu().resolve_conj().numpy() if isinstance(value, torch.Tensor) else value)
    if values.dtype.kind not in "biufc":
        raise InputError(f"The observable {name!r} must return numbers, got {value!r:.80}.")
    values = values.astype(complex if values.dtype.kind == "c" else float)
    return values if values.ndim or values.dtype.kind == "c" else float(values)
