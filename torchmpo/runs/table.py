"""The rows of a run: the standard columns, the user's observables, and the states if they are kept."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import required_arguments
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.observables import expectation
from torchmpo.state.products import Operator, is_one_operator

Observables = Mapping[str, Any]
Row = dict[str, Any]


def measuring(name: str, given: Any, model: Lindbladian) -> Callable[[float, PeriodicMPO], Any]:
    """Return f(t, state) for an operator, a list of operators, or a function of the state or of both."""
    if not isinstance(name, str):
        raise InputError(f"observables maps names to observables, such as {{'z0': {{0: 'z'}}}}; got the name {name!r}.")
    if callable(given) and not hasattr(given, "dims"):  # a Qobj can be called too
        return given if required_arguments(given) == 2 else lambda time, state: given(state)
    try:
        single = is_one_operator(given)
        operators = [Operator.of(each, model.lattice.sites, model.local_dim) for each in ([given] if single else given)]
    except InputError as error:
        raise InputError(f"The observable {name!r}: {error}") from None
    return lambda time, state: np.array([expectation(state, each) for each in operators])[0 if single else slice(None)]


class Table:
    """A row maps each name to a float, or to an array for an observable that is complex or has several entries."""

    def __init__(self, model: Lindbladian, observables: Observables | None, keep_states: bool) -> None:
        if not isinstance(observables or {}, Mapping):
            raise InputError(f"observables must map names to observables, got {type(observables).__name__}.")
        self._functions = {name: measuring(name, each, model) for name, each in (observables or {}).items()}
        self._keep_states = keep_states
        self.rows: list[Row] = []
        self.profiles: list[np.ndarray] = []
        self.states: list[torch.Tensor] = []

    def add(self, standard: Row, profiles: np.ndarray, state: PeriodicMPO) -> Row:
        """Measure the user's observables, and keep the row."""
        row = dict(standard)
        for name, function in self._functions.items():
            if name in row:
                raise InputError(f"The observable {name!r} has the name of a standard column. Choose another.")
            row[name] = _numbers(name, function(row["t"], state))
            if self.rows and np.shape(row[name]) != np.shape(self.rows[0].get(name, row[name])):
                raise InputError(f"The observable {name!r} has changed its shape, to {np.shape(row[name])}.")
        if self.rows and set(row) != set(self.rows[0]):
            raise InputError(f"The observables differ from those of the rows so far: {set(row) ^ set(self.rows[0])}.")
        self.rows.append(row)
        self.profiles.append(profiles)
        if self._keep_states:
            self.states.append(state.tensors.detach().cpu().clone())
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
            {name: _numbers(name, column[index]) for name, column in columns.items()}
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


def _numbers(name: str, value: Any) -> Any:
    values = np.array(value.detach().cpu().resolve_conj().numpy() if isinstance(value, torch.Tensor) else value)
    if values.dtype.kind not in "biufc":
        raise InputError(f"The observable {name!r} must return numbers, got {value!r:.80}.")
    values = values.astype(complex if values.dtype.kind == "c" else float)
    return values if values.ndim or values.dtype.kind == "c" else float(values)
