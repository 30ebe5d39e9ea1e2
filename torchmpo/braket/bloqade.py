"""Tasks of bloqade-analog, rewritten in Braket's schema. Beyond that schema, a drive may have a pattern."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from torchmpo.errors import InputError

MICRO = 1e-6
FIRST_POINTS = 1025  # at which a waveform is read, before the table is refined
OFF_TABLE, SHARPEST = 1e-5, 1e-7  # of a waveform's peak, that its table may miss; of the duration, that a jump takes

Waveform = Callable[[float], float]


def from_hardware_task(task: dict[str, Any]) -> dict[str, Any]:
    """Read a task that was compiled for Aquila, or for Braket's simulator."""
    fields = task["effective_hamiltonian"]["rydberg"]
    names = {"amplitude": "rabi_frequency_amplitude", "phase": "rabi_frequency_phase", "detuning": "detuning"}
    drive = {
        ours: {"time_series": fields[theirs].get("global") or fields[theirs]["global_"]}
        for ours, theirs in names.items()
    }
    local = fields["detuning"].get("local")
    shifts = [{"magnitude": {"time_series": local, "pattern": local["lattice_site_coefficients"]}}] if local else []
    return _program(task["lattice"], [drive], shifts)


def from_emulator_task(emulator_ir: Any) -> dict[str, Any]:
    """Read the program of bloqade's Python emulator. Its waveforms are expressions, which bloqade itself evaluates."""
    program = _revived(emulator_ir) if isinstance(emulator_ir, dict) else emulator_ir
    geometry, duration = program.register.geometry, float(program.duration)
    if any(level != "rydberg" for level in program.pulses):
        raise InputError("A hyperfine drive needs three levels. Write that model as a Lindbladian with local_dim=3.")
    filled, drives, shifts = np.flatnonzero(geometry.filling), [], []

    def field(waveform: Waveform, term: Any = None, unit: float = 1 / MICRO) -> dict[str, Any]:
        times, values = _table(waveform, duration)
        pattern = np.zeros(len(geometry.filling))
        for atom, weight in term.operator_data.target_atoms.items() if term else ():
            pattern[filled[atom]] = float(weight)
        return {"time_series": {"times": MICRO * times, "values": unit * values}, "pattern": pattern}

    for fields in program.pulses.values():
        shifts += [{"magnitude": field(term.amplitude.emit(), term)} for term in fields.detuning]
        for term in fields.rabi:  # a phase that glides is no staircase, so each quadrature is a drive of its own
            size, phase = term.amplitude.emit(), term.phase.emit() if term.phase else lambda _: 0.0
            for axis in (0.0, np.pi / 2) if term.phase else (0.0,):
                part = field(lambda t, a=axis, f=size, g=phase: f(t) * np.cos(g(t) - a), term)  # type: ignore[misc]
                steady = [{"time_series": {"times": [0, MICRO * duration], "values": [each] * 2}} for each in (axis, 0)]
                drives.append({"amplitude": part, "phase": steady[0], "detuning": steady[1]})
    register = {"sites": MICRO * np.array(geometry.sites, dtype=float), "filling": geometry.filling}
    return _program(register, drives, shifts) | {"blockade_radius": MICRO * float(program.register.blockade_radius)}


def _program(register: Any, drives: list[Any], shifts: list[Any]) -> dict[str, Any]:
    fields = {"drivingFields": drives, "localDetuning": shifts}
    return {"setup": {"ahs_register": register}, "hamiltonian": fields, "convention": "aquila"}


def _revived(saved: dict[str, Any]) -> Any:
    try:
        from bloqade.analog import loads
    except ImportError:
        raise InputError("A saved task of bloqade's Python emulator needs bloqade-analog. Install that.") from None
    return loads(json.dumps(saved))


def _table(waveform: Waveform, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Return few points whose polygon follows a waveform: bisect where it bends, then thin by Douglas and Peucker."""
    grid = np.linspace(0, duration, FIRST_POINTS).tolist()
    known = {time: float(waveform(min(time, duration * (1 - SHARPEST**2)))) for time in grid}
    allowed, spans = OFF_TABLE * max(map(abs, known.values())), list(zip(grid, grid[1:], strict=False))
    while spans:
        begin, end = spans.pop()
        middle = (begin + end) / 2
        known[middle] = float(waveform(middle))
        if abs(known[middle] - (known[begin] + known[end]) / 2) > allowed and end - middle > SHARPEST * duration:
            spans += [(begin, middle), (middle, end)]
    times, values = np.array(sorted(known.items())).T
    kept = [0, len(times) - 1]
    while (misses := np.abs(values - np.interp(times, times[kept], values[kept]))).max() > allowed:
        kept = sorted([*kept, int(misses.argmax())])
    return times[kept], values[kept]
