"""The rows of a run: the standard columns, the user's observables, and the states if they are kept."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import required_arguments
from torchmpo.state.base import State
from torchmpo.state.products import Operator, is_one_operator
from torchmpo.state.records import public

Observables = Mapping[str, Any]
Row = dict[str, Any]


class Observable(NamedTuple):
    """A user's column: f(t, state), and for operators a bound on their size."""

    function: Callable[[float, State], Any]
    scale: float | None = None


def observables_of(given: Observables | None, model: Lindbladian) -> dict[str, Observable]:
    """Read operators, lists of operators, and functions of the state or of the time and the state."""
    if not isinstance(given or {}, Mapping):
        raise InputError(f"observables must map names to observables, got {type(given).__name__}.")
    # NumPy's strings are strings too, but a checkpoint cannot hold them.
    return {str(name): _observable(name, each, model) for name, each in (given or {}).items()}


def _observable(name: Any, given: Any, model: Lindbladian) -> Observable:
    if not isinstance(name, str):
        raise InputError(f"observables maps names to observables, such as {{'z0': {{0: 'z'}}}}; got the name {name!r}.")
    if callable(given) and not hasattr(given, "dims"):  # a Qobj can be called too
        timed = given if required_arguments(given) == 2 else lambda time, state: given(state)
        return Observable(lambda time, state: timed(time, public(state)))
    try:
        single = is_one_operator(given)
        operators = [Operator.on(model, each) for each in ([given] if single else given)]
    except InputError as error:
        raise InputError(f"The observable {name!r}: {error}") from None
    hermitian = [each.is_hermitian() for each in operators]

    def means(time: float, state: State) -> np.ndarray:
        traced = state.traced()
        values = np.array([each.mean(traced) for each in operators])
        return (values.real if all(hermitian) else np.where(hermitian, values.real, values))[
            0 if single else slice(None)
        ]

    return Observable(means, max(1.0, *(each.norm_bound() for each in operators)))


class Table:
    """A row maps each name to a float, or to an array for an observable that is complex or has several entries."""

    def __init__(self, model: Lindbladian, observables: Observables | None, keep_states: bool) -> None:
        self._observables = observables_of(observables, model)
        self.scales = {name: each.scale for name, each in self._observables.items() if each.scale}
        self._keep_states = keep_states
        self.rows: list[Row] = []
        self.profiles: list[np.ndarray] = []
        self.states: list[dict[str, Any]] = []

    def add(self, standard: Row, profiles: np.ndarray, state: State) -> Row:
        """Measure the user's observables, and keep the row."""
        row = dict(standard)
        for name, (function, _) in self._observables.items():
            if name in row:
                raise InputError(f"The observable {name!r} has the name of a standard column. Choose another.")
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
