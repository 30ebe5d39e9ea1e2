"""From an analog program in SI units to a Lindbladian in µs, µm and rad/µs. No part of this needs the SDK."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial.distance import pdist

from torchmpo.braket.bloqade import MICRO, from_emulator_task, from_hardware_task
from torchmpo.errors import InputError, array, choice, number
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.noise import SHOT_TO_SHOT, AtomNoise
from torchmpo.model.schedules import PiecewiseConstant, PiecewiseLinear

C6 = 5.42e-24  # rad m⁶/s
GROUND = "-z"
SCHEMA = "braket.ir.ahs.program"
CONVENTIONS = {"braket": 1, "aquila": -1}  # the sign of the phase in e^{±iφ}|r⟩⟨g|
FARTHEST, LONGEST = 1e4, 1e4  # µm between the closest two atoms, and µs, beyond which the units must have slipped
BLOCKADED = 10  # times the drive and the detuning: an interaction that keeps two atoms from both being excited


class Series(NamedTuple):
    times: np.ndarray
    values: np.ndarray


class Drive(NamedTuple):
    """The phase is piecewise constant, and has Braket's sign. Each atom has a weight."""

    amplitude: Series
    phase: Series
    weights: np.ndarray


@dataclass(frozen=True)
class Program:
    """`points` are the filled sites. A detuning is (series, weight of each atom). `convention` was its source's."""

    filling: np.ndarray
    points: np.ndarray
    drives: list[Drive]
    detunings: list[tuple[Series, np.ndarray]]
    duration: float
    c6: float
    convention: str

    @classmethod
    def of(
        cls, source: Any, c6: float = C6, convention: str | None = None, usual: str | None = None, radius: Any = None
    ) -> Self:
        """Read a program, its JSON, or a task of bloqade-analog, and warn of what may not be meant.

        Without a `convention` the phase has the `usual` one, or else that of the source. `radius` is a blockade's.
        """
        try:
            plain = _plain(source)
            chosen = choice("convention", convention or usual or plain.get("convention", "braket"), CONVENTIONS)
            program = cls._read(plain, number("rydberg_interaction_coef", c6, zero=True) / MICRO**5, chosen)
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            lacks = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(f"This is no well-formed analog Hamiltonian program: {lacks}.") from None
        radius = number("blockade_radius", radius or plain.get("blockade_radius", 0), zero=True) / MICRO
        for doubt in program._doubts(convention is None, radius):
            warnings.warn(doubt, stacklevel=3)
        return program

    def _doubts(self, is_implied: bool, radius: float) -> Iterator[str]:
        distances = pdist(self.points)
        if distances.size and distances.min() > FARTHEST:
            yield f"The closest two atoms are {MICRO * distances.min():g} m apart. A program's positions are in metres."
        if self.duration > LONGEST:
            yield f"The program lasts {MICRO * self.duration:g} s. Its times are in seconds."
        rates = [np.abs(each.amplitude.values).max() for each in self.drives]
        if 0 < sum(rates) * LONGEST < 1:
            yield f"The drive is at most {sum(rates) / MICRO:g} rad/s. A program's amplitudes are in rad/s, not rad/µs."
        if is_implied and self._has_two_axes():
            other = next(name for name in CONVENTIONS if name != self.convention)
            yield (
                "This program depends on the sign of its phase, on which Aquila and Braket's simulator disagree. "
                f"It runs with convention = {self.convention!r}. Give that, or {other!r}."
            )
        rates += [np.abs(series.values).max() * np.abs(weights).max(initial=0) for series, weights in self.detunings]
        blocked = distances[(distances > 0) & (distances <= radius)]
        if blocked.size and self.c6 / blocked.max() ** 6 < BLOCKADED * max(rates, default=0):
            yield (
                f"blockade_radius would forbid two excitations {blocked.max():.3g} µm apart, which this program can "
                "make. torchmpo keeps them, so its answer differs from that of the smaller space."
            )

    def _has_two_axes(self) -> bool:
        """Say whether the drive points along more than one line of the xy plane. Otherwise no shot shows the sign."""
        times = np.unique(np.concatenate([[0.0], *(part.times for each in self.drives for part in each[:2])]))
        middles = (times[:-1] + times[1:]) / 2
        drive = np.zeros((len(middles), len(self.points)), dtype=complex)
        for amplitude, phase, weights in self.drives:
            angles = phase.values[np.searchsorted(phase.times, middles) - 1]
            drive += np.outer(np.interp(middles, *amplitude) * np.exp(1j * angles), weights)
        squares = drive**2  # which do not tell a direction from its opposite
        return bool((np.abs(squares.sum(0)) < (1 - 1e-9) * np.abs(squares).sum(0)).any())

    @classmethod
    def _read(cls, plain: dict[str, Any], c6: float, convention: str) -> Self:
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

        def weights(name: str, field: dict[str, Any]) -> np.ndarray:
            given = field.get("pattern", "uniform")
            is_uniform = isinstance(given, str) and given == "uniform"
            pattern = np.ones(len(filling)) if is_uniform else _numbers(f"The pattern of the {name}", given)
            if pattern.shape != filling.shape:
                raise InputError(f"The {name} has {pattern.size} weights for {len(filling)} sites.")
            return pattern[filling]

        for field in fields.get("drivingFields") or []:
            if any(field[name].get("pattern", "uniform") != "uniform" for name in ("phase", "detuning")):
                raise InputError("The pattern of a driving field must be 'uniform'.")
            amplitude, phase = field["amplitude"], _series("phase", field["phase"], CONVENTIONS[convention])
            drives.append(Drive(_series("amplitude", amplitude, MICRO), phase, weights("amplitude", amplitude)))
            detunings.append((_series("detuning", field["detuning"], MICRO), np.ones(filling.sum())))
        for field in fields.get("localDetuning") or fields.get("shiftingFields") or []:
            name, magnitude = "local detuning", field["magnitude"]
            detunings.append((_series(name, magnitude, MICRO), weights(name, magnitude)))
        series = [*(part for drive in drives for part in drive[:2]), *(part for part, _ in detunings)]
        ends = [each.times[-1] for each in series] or [0.0]
        if not np.allclose(ends, ends[0], rtol=1e-9, atol=0):
            raise InputError("All time series of the program must end at the same time.")
        return cls(filling, sites[filling], drives, detunings, float(ends[0]), c6, convention)

    def model(self, atoms: Any = slice(None)) -> Lindbladian:
        """Return H = Σ (Ω/2) (e^{iφ} |r⟩⟨g| + h.c.) − Σ Δ n + Σ C₆ n n/r⁶ for some of the atoms. Level 0 is r."""
        if not len(self.points):
            raise InputError("The program has no atom: every site is vacant.")
        model = Lindbladian(Lattice(positions=self.points[atoms]))
        for amplitude, phase, weights in self.drives:
            _add_drive(model, amplitude, phase, None if (weights == 1).all() else weights[atoms])
        for series, weights in self.detunings:
            model.add_field(
                "n", PiecewiseLinear(series.times.tolist(), (-series.values).tolist()), profile=weights[atoms]
            )
        return model.add_coupling("n", "n", self.c6, alpha=6) if model.lattice.sites > 1 else model


def to_model(
    program: Any, noise: Any = None, *, c6: float = C6, convention: str | None = None
) -> tuple[Lindbladian, str, float]:
    """Return the model, the start and the duration in µs, from a program, its JSON, or a task of bloqade-analog.

    The model's sites are the filled ones. Level 0 is the Rydberg state, so "n" counts excitations. `noise` may add
    decay and dephasing. `c6` is in SI units. The drive is e^{iφ}|r⟩⟨g| + h.c. for `convention="braket"`, and
    e^{iφ}|g⟩⟨r| + h.c. for "aquila". By default a program has the first, and a task of bloqade the second.

    >>> def field(value): return {"time_series": {"times": [0, 1e-6], "values": [value, value]}}
    >>> drive = {"amplitude": field(3e6), "phase": field(0), "detuning": field(0)}
    >>> register = {"ahs_register": {"sites": [[0, 0], [0, 6e-6]], "filling": [1, 1]}}
    >>> model, start, duration = to_model({"setup": register, "hamiltonian": {"drivingFields": [drive]}})
    >>> model.lattice.sites, start, duration
    (2, '-z', 1.0)
    """
    read, noise = Program.of(program, c6, convention), AtomNoise.of(noise)
    if others := [name for name in (*SHOT_TO_SHOT, "false_positive", "false_negative") if getattr(noise, name)]:
        raise InputError(
            f"The noise {', '.join(others)} is no Lindblad term. Give it to trajectories, or the simulator."
        )
    return noise.draw(read.model(), np.random.default_rng(0)), GROUND, read.duration


def _plain(source: Any) -> dict[str, Any]:
    """Return any form of a program as the dictionary of Braket's schema."""
    if hasattr(source, "emulator_ir"):
        return from_emulator_task(source.emulator_ir)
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
    if "emulator_ir" in source:
        return from_emulator_task(source["emulator_ir"])
    for key in source.keys() & {"task_ir", "program"}:
        return _plain(source[key])
    if len(source) == 1 and str(key := next(iter(source))).startswith("bloqade."):
        return _plain(source[key])
    return from_hardware_task(source) if "effective_hamiltonian" in source else source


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


def _add_drive(model: Lindbladian, amplitude: Series, phase: Series, profile: np.ndarray | None) -> None:
    """The phase is piecewise constant. So each quadrature is a continuous line plus a staircase."""
    times = np.union1d(amplitude.times, phase.times[:-1])
    times = times[np.append(True, np.diff(times) > 1e-12 * times[-1])]
    phases = phase.values[np.searchsorted(phase.times, (times[:-1] + times[1:]) / 2) - 1]
    sizes = np.interp(times, *amplitude) / 2
    for op, parts in (("x", np.cos(phases)), ("y", -np.sin(phases))):
        line = np.cumsum([sizes[0] * parts[0], *(np.diff(sizes) * parts)])
        stairs = np.cumsum([0, *(sizes[1:-1] * np.diff(parts))])
        if line.any():
            model.add_field(op, PiecewiseLinear(times.tolist(), line.tolist()), profile=profile)
        if stairs.any():
            model.add_field(op, PiecewiseConstant(times[:-1].tolist(), stairs.tolist()), profile=profile)
