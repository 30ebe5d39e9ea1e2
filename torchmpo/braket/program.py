"""From an analog program in SI units to a Lindbladian in µs, µm and rad/µs. No part of this needs the SDK."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from torchmpo.errors import InputError, array, number
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.noise import SHOT_TO_SHOT, AtomNoise
from torchmpo.model.schedules import PiecewiseConstant, PiecewiseLinear

C6 = 5.42e-24  # rad m⁶/s
MICRO = 1e-6
GROUND = "-z"
SCHEMA = "braket.ir.ahs.program"


class Series(NamedTuple):
    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Program:
    """`points` are the filled sites. A drive is (amplitude, phase), and a detuning is (series, weight of each atom)."""

    filling: np.ndarray
    points: np.ndarray
    drives: list[tuple[Series, Series]]
    detunings: list[tuple[Series, np.ndarray]]
    duration: float
    c6: float

    @classmethod
    def of(cls, source: Any, c6: float = C6) -> Self:
        """Read a program, its JSON, or a task of bloqade-analog."""
        try:
            return cls._read(_plain(source), number("rydberg_interaction_coef", c6, zero=True) / MICRO**5)
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            lacks = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(f"This is no well-formed analog Hamiltonian program: {lacks}.") from None

    @classmethod
    def _read(cls, plain: dict[str, Any], c6: float) -> Self:
        register, fields = plain["setup"]["ahs_register"], plain["hamiltonian"]
        sites, filling = _numbers("sites", register["sites"]) / MICRO, _numbers("filling", register["filling"])
        if (
            sites.ndim != 2
            or sites.shape[1] != 2
            or filling.shape != (len(sites),)
            or not np.isin(filling, [0, 1]).all()
        ):
            raise InputError("The register needs (x, y) and a filling of 0 or 1 for each of its sites.")
        filling = filling.astype(bool)
        drives, detunings = [], []
        for field in fields["drivingFields"]:
            if any(field[name].get("pattern", "uniform") != "uniform" for name in ("amplitude", "phase", "detuning")):
                raise InputError("The pattern of a driving field must be 'uniform'.")
            drives.append((_series("amplitude", field["amplitude"], MICRO), _series("phase", field["phase"], 1.0)))
            detunings.append((_series("detuning", field["detuning"], MICRO), np.ones(filling.sum())))
        for field in fields.get("localDetuning") or fields.get("shiftingFields") or []:
            pattern = _numbers("The pattern of the local detuning", field["magnitude"]["pattern"])
            if pattern.shape != filling.shape:
                raise InputError(f"The local detuning has {pattern.size} weights for {len(filling)} sites.")
            detunings.append((_series("local detuning", field["magnitude"], MICRO), pattern[filling]))
        ends = [
            each.times[-1] for each in (*(part for drive in drives for part in drive), *(part for part, _ in detunings))
        ]
        if not ends or not np.allclose(ends, ends[0], rtol=1e-9, atol=0):
            raise InputError("The program needs at least one field, and all its time series must end at the same time.")
        return cls(filling, sites[filling], drives, detunings, float(ends[0]), c6)

    def model(self, atoms: Any = slice(None)) -> Lindbladian:
        """Return H = Σ (Ω/2) (e^{iφ} |r⟩⟨g| + h.c.) − Σ Δ n + Σ C₆ n n/r⁶ for some of the atoms. Level 0 is r."""
        if not len(self.points):
            raise InputError("The program has no atom: every site is vacant.")
        model = Lindbladian(Lattice(positions=self.points[atoms]))
        for amplitude, phase in self.drives:
            _add_drive(model, amplitude, phase)
        for series, weights in self.detunings:
            model.add_field(
                "n", PiecewiseLinear(series.times.tolist(), (-series.values).tolist()), profile=weights[atoms]
            )
        return model.add_coupling("n", "n", self.c6, alpha=6) if model.lattice.sites > 1 else model


def to_model(program: Any, noise: Any = None, *, c6: float = C6) -> tuple[Lindbladian, str, float]:
    """Return the model, the start and the duration in µs, from a program, its JSON, or a task of bloqade-analog.

    The model's sites are the filled ones. Level 0 is the Rydberg state, so "n" counts excitations. `noise` may add
    decay and dephasing. `c6` is in SI units.

    >>> def field(value): return {"time_series": {"times": [0, 1e-6], "values": [value, value]}}
    >>> drive = {"amplitude": field(3e6), "phase": field(0), "detuning": field(0)}
    >>> register = {"ahs_register": {"sites": [[0, 0], [0, 6e-6]], "filling": [1, 1]}}
    >>> model, start, duration = to_model({"setup": register, "hamiltonian": {"drivingFields": [drive]}})
    >>> model.lattice.sites, start, duration
    (2, '-z', 1.0)
    """
    read, noise = Program.of(program, c6), AtomNoise.of(noise)
    if others := [name for name in (*SHOT_TO_SHOT, "false_positive", "false_negative") if getattr(noise, name)]:
        raise InputError(
            f"The noise {', '.join(others)} is no Lindblad term. Give it to trajectories, or the simulator."
        )
    return noise.draw(read.model(), np.random.default_rng(0)), GROUND, read.duration


def _plain(source: Any) -> dict[str, Any]:
    """Return any form of a program as the dictionary of Braket's schema."""
    source = getattr(source, "task_ir", source)
    source = getattr(source, "program", source)
    source = source.to_ir() if hasattr(source, "to_ir") else source
    source = source.dict(by_alias=True) if hasattr(source, "dict") else source
    if isinstance(source, str | bytes):
        try:
            source = json.loads(source.removeprefix("\ufeff") if isinstance(source, str) else source)
        except ValueError as error:
            raise InputError(f"The program is no valid JSON: {error}.") from None
    if not isinstance(source, dict):
        raise InputError(f"Expected an analog Hamiltonian program or its JSON, got {type(source).__name__}.")
    if (kind := (source.get("braketSchemaHeader") or {}).get("name", SCHEMA)) != SCHEMA:
        raise InputError(f"This is a program of the kind {kind}. Only analog Hamiltonian simulations are supported.")
    for key in source.keys() & {"task_ir", "program"}:
        return _plain(source[key])
    if len(source) == 1 and str(key := next(iter(source))).startswith("bloqade."):
        return _plain(source[key])
    return _from_bloqade(source) if "effective_hamiltonian" in source else source


def _from_bloqade(task: dict[str, Any]) -> dict[str, Any]:
    fields = task["effective_hamiltonian"]["rydberg"]
    names = {"amplitude": "rabi_frequency_amplitude", "phase": "rabi_frequency_phase", "detuning": "detuning"}
    drive = {
        ours: {"time_series": fields[theirs].get("global") or fields[theirs]["global_"]}
        for ours, theirs in names.items()
    }
    local = fields["detuning"].get("local")
    shifts = [{"magnitude": {"time_series": local, "pattern": local["lattice_site_coefficients"]}}] if local else []
    return {
        "setup": {"ahs_register": task["lattice"]},
        "hamiltonian": {"drivingFields": [drive], "localDetuning": shifts},
    }


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        return array(name, np.array(values, dtype=float))  # the schema writes decimals as strings
    except ValueError as error:
        raise InputError(f"{name} must be finite numbers: {error}") from None


def _series(name: str, field: dict[str, Any], unit: float) -> Series:
    times, values = (_numbers(f"The {key} of the {name}", field["time_series"][key]) for key in ("times", "values"))
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2 or times[0] or (np.diff(times) <= 0).any():
        raise InputError(f"The {name} needs two or more times that rise from 0, and a value for each.")
    return Series(times / MICRO, values * unit)


def _add_drive(model: Lindbladian, amplitude: Series, phase: Series) -> None:
    """The phase is piecewise constant. So each quadrature is a continuous line plus a staircase."""
    times = np.union1d(amplitude.times, phase.times[:-1])
    times = times[np.append(True, np.diff(times) > 1e-12 * times[-1])]
    phases = phase.values[np.searchsorted(phase.times, (times[:-1] + times[1:]) / 2) - 1]
    sizes = np.interp(times, *amplitude) / 2
    for op, parts in (("x", np.cos(phases)), ("y", -np.sin(phases))):
        line = np.cumsum([sizes[0] * parts[0], *(np.diff(sizes) * parts)])
        stairs = np.cumsum([0, *(sizes[1:-1] * np.diff(parts))])
        if line.any():
            model.add_field(op, PiecewiseLinear(times.tolist(), line.tolist()))
        if stairs.any():
            model.add_field(op, PiecewiseConstant(times[:-1].tolist(), stairs.tolist()))
