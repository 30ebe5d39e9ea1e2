"""Two-time correlations and spectra, by the quantum regression theorem. The conventions are QuTiP's."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from torchmpo.errors import InputError, array, flag
from torchmpo.machine.processes import independent
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import RunOptions
from torchmpo.response.correlator import Correlator, Origin, Source
from torchmpo.response.refine import Outcome, checked_options, refined
from torchmpo.runs.progress import progress_bar, run_to_end
from torchmpo.runs.result import Result
from torchmpo.runs.run import DEFAULT_ACCURACY, Run
from torchmpo.runs.steady.criterion import decay_time, search_times
from torchmpo.runs.timing import checked_times
from torchmpo.state.products import Operator, is_one_operator
from torchmpo.stepping.integrator import StepOptions

SAMPLING = 0.7  # the spacing of τ for a spectrum, times the fastest frequency
REFINEMENT = 16  # points of the spline between two samples
LONGEST, MOST_SAMPLES = 200, 50_000  # of τ, in decay times and in samples


@independent()
def two_time(
    model: Lindbladian,
    start: Any,
    taus: Any,
    a: Any,
    b: Any,
    c: Any = None,
    *,
    reverse: bool = False,
    progress: bool = True,
    **options: Any,
) -> np.ndarray:
    """Return ⟨A(τ) B(0)⟩; with `reverse`, ⟨A(0) B(τ)⟩; and with `c`, ⟨A(0) B(τ) C(0)⟩.

    Time 0 is that of `start`, which is as in `evolve`, or None for the steady state. `a` or `b` may be a list of
    operators, which adds a leading axis. Give `accuracy` or `bond_dim`, and any options of splitting.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Chain(1)).add_jump("-", 2.0)
    >>> two_time(model, "+z", [0, 1], {0: "+"}, {0: "-"}, progress=False).round(3)  # e^−τ
    array([1.   +0.j, 0.368+0.j])
    """
    checked, delays = checked_options("two_time", model, options), _delays(taus)
    firsts, seconds = _operators(model, a), _operators(model, b)
    if c is not None and (flag("reverse", reverse) or not is_one_operator(a) or not is_one_operator(c)):
        raise InputError("⟨A(0) B(τ) C(0)⟩ takes one operator each for a and c, and has no reverse.")
    if c is not None:
        late, sources = seconds, [Source(_operators(model, c)[0], firsts[0])]
    elif flag("reverse", reverse):
        late, sources = seconds, [Source(right=each) for each in firsts]
    else:
        late, sources = firsts, [Source(each) for each in seconds]
    origin = Origin.of(model, _steady(model, "mixed", checked, progress) if start is None else start, checked)

    def calculate(settings: StepOptions) -> Outcome:
        correlator = Correlator(model, origin, late, sources, settings)
        values = _sampled(correlator, delays, progress)
        return Outcome(values, max(1.0, np.abs(values).max()), *correlator.errors)

    values = refined(calculate, model, checked, progress, origin.warnings)
    return _shaped(values if late is firsts else values.swapaxes(0, 1), a, b)


@independent()
def g2(model: Lindbladian, start: Any, taus: Any, a: Any, *, progress: bool = True, **options: Any) -> np.ndarray:
    """Return ⟨A†(0) A†(τ) A(τ) A(0)⟩ / ⟨A†A⟩(0) ⟨A†A⟩(τ), for the field `a`. The other arguments are `two_time`'s."""
    checked, delays = checked_options("g2", model, options), _delays(taus)
    field = Operator.of(a, model.lattice.sites, model.local_dim)
    origin = Origin.of(model, _steady(model, "mixed", checked, progress) if start is None else start, checked)

    def calculate(settings: StepOptions) -> Outcome:
        sources = [Source(field, field.adjoint()), Source()]
        correlator = Correlator(model, origin, [field.adjoint().times(field)], sources, settings)
        joint, intensity = _sampled(correlator, [0.0, *delays], progress)[0].real
        if not (intensity > 0).all():
            raise InputError("g2 is not defined: the intensity ⟨A†A⟩ vanishes. Start from a state that emits.")
        values = joint[1:] / (intensity[0] * intensity[1:])
        return Outcome(values, max(1.0, np.abs(values).max()), *correlator.errors)

    return refined(calculate, model, checked, progress, origin.warnings)


@independent()
def spectrum(
    model: Lindbladian, start: Any, omegas: Any, a: Any, b: Any, *, progress: bool = True, **options: Any
) -> np.ndarray:
    """Return S(ω) = 2 Re ∫₀^∞ (⟨A(τ) B(0)⟩ − ⟨A⟩⟨B⟩) e^{−iωτ} dτ, which for B = A† is the integral over all τ.

    `start` is the result of `steady_state`. From any other start, or None, the steady state is found first.
    `accuracy` is relative to the peak. The other arguments are those of `two_time`.
    """
    checked, frequencies = checked_options("spectrum", model, options), np.atleast_1d(array("omegas", omegas))
    if frequencies.ndim != 1:
        raise InputError(f"omegas must be a list of frequencies, got the shape {frequencies.shape}.")
    late, sources = _operators(model, a), [*map(Source, _operators(model, b)), Source()]
    decay, accuracy = decay_time(model), checked.accuracy or DEFAULT_ACCURACY
    if not (isinstance(start, Result) and start.converged):
        start = _steady(model, "mixed" if start is None else getattr(start, "state", start), checked, progress)
    origin = Origin.of(model, start, checked)
    if origin.time < max(model.corners, default=-math.inf):
        raise InputError(f"The model changes until t = {max(model.corners):g}. Give a start from after that.")
    model = model.frozen_at(origin.time)  # so that the observables can go backwards
    means = np.array([each.left.mean(origin.state.traced()) for each in sources if each.left])

    def calculate(settings: StepOptions) -> Outcome:
        correlator, has_ended = Correlator(model, origin, late, sources, settings), False
        samples: list[np.ndarray] = []
        spacing = SAMPLING / correlator.frequency
        count = min(MOST_SAMPLES, math.ceil(LONGEST * decay / spacing))
        with progress_bar(0, count * spacing, progress) as show:
            while not has_ended and len(samples) <= max(count, 16):
                values = correlator.at(len(samples) * spacing, decay)
                samples.append(values[:, :-1] - values[:, -1:] * means)
                show(len(samples) * spacing)
                has_ended = len(samples) % 16 == 0 and _has_decayed(np.abs(samples), accuracy)
        values, peak = _transformed(np.array(samples), spacing, frequencies)
        unfinished = (
            f"The correlation has not decayed by τ = {len(samples) * spacing:.3g}: lines narrower than 1/τ are wrong."
        )
        return Outcome(values, peak or 1.0, *correlator.errors, warnings=() if has_ended else (unfinished,))

    return _shaped(refined(calculate, model, checked, progress, origin.warnings), a, b)


def _has_decayed(sizes: np.ndarray, accuracy: float) -> bool:
    """Say whether the last quarter, were it to last as long again as the whole, would add little to the integral."""
    envelope = sizes.max(axis=(1, 2))
    return bool(envelope[3 * len(envelope) // 4 :].max() <= accuracy * envelope.mean() + 1e-13)


def _transformed(samples: np.ndarray, spacing: float, frequencies: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the spectrum (a, b, ω) of a spline through the samples, and its peak over all ω."""
    step = spacing / REFINEMENT
    delays = step * np.arange(REFINEMENT * (len(samples) - 1) + 1)
    fine = make_interp_spline(delays[::REFINEMENT], samples, k=5)(delays)
    # Straight pieces integrate exactly at any ω: an inner point has the weight sinc², and the first the half of a hat.
    turns = frequencies * step
    inner = np.sinc(turns / (2 * np.pi)) ** 2
    safe = np.where(np.abs(turns) < 1e-3, 1.0, turns)
    first = inner / 2 - 1j * np.where(np.abs(turns) < 1e-3, turns / 6, (safe - np.sin(safe)) / safe**2)
    sums = np.stack([np.tensordot(np.exp(-1j * omega * delays[1:]), fine[1:], 1) for omega in frequencies], axis=-1)
    peak = 2 * spacing * np.abs(np.fft.fft(samples, 2 * len(samples), axis=0) - samples[0] / 2).max()
    return 2 * step * (inner * sums + first * fine[0][..., None]).real, float(peak)


def _steady(model: Lindbladian, start: Any, options: RunOptions, progress: bool) -> Result:
    accuracy = options.accuracy or (None if options.bond_dim else DEFAULT_ACCURACY)
    cell = model.lattice.sites if accuracy is None else None
    steady = replace(options, steady=True, accuracy=accuracy, unit_cell=cell)
    return run_to_end(Run(model, start, search_times(model, options.t_start or 0.0), steady), progress)


def _delays(taus: Any) -> list[float]:
    try:
        return checked_times(taus, 0.0)
    except InputError:
        raise InputError(f"taus must be delays that rise from 0 or later, got {taus!r:.80}.") from None


def _operators(model: Lindbladian, given: Any) -> list[Operator]:
    listed = [given] if is_one_operator(given) else given
    return [Operator.of(each, model.lattice.sites, model.local_dim) for each in listed]


def _sampled(correlator: Correlator, delays: list[float], progress: bool) -> np.ndarray:
    values = []
    with progress_bar(0, delays[-1], progress) as show:
        for delay in delays:
            values.append(correlator.at(delay, delays[-1]))
            show(delay)
    return np.stack(values, axis=-1).astype(complex)


def _shaped(values: np.ndarray, a: Any, b: Any) -> np.ndarray:
    """Drop the axis of an argument that was one operator."""
    return values[0 if is_one_operator(a) else slice(None), 0 if is_one_operator(b) else slice(None)]
