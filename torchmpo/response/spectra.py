"""Spectra: of a steady state, of a limit cycle, and of a pulse."""

import functools
import math
from typing import Any

import numpy as np

from torchmpo import limits
from torchmpo.dense.generator import LARGEST
from torchmpo.dense.levels import Liouvillian, matrix_of
from torchmpo.errors import InputError, array, number, real, require_few
from torchmpo.machine.processes import independent
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.fingerprint import digest
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.settling import decay_time, settling_time
from torchmpo.model.symmetries import common_rotation, conserves_a_sum
from torchmpo.model.terms import HamiltonianTerm
from torchmpo.response import unsteady
from torchmpo.response.correlations import digests, faintness_of, natural_size, operators_of, shaped
from torchmpo.response.correlator import Correlator, Source
from torchmpo.response.origins import Origin, steady_origin
from torchmpo.response.request import Request
from torchmpo.response.transform import Tail, fourier_integral
from torchmpo.runs.calculation import Outcome
from torchmpo.runs.convergence import Estimate
from torchmpo.runs.findings import Finding, note, warn
from torchmpo.runs.progress import progress_bar
from torchmpo.state.module import refuse_module
from torchmpo.state.products import Operator
from torchmpo.state.spectra import density_matrix
from torchmpo.stepping.stepper import StepOptions

SAMPLING = 0.7  # the spacing of τ, times the fastest frequency
LONGEST, MOST_SAMPLES = 200, 20_000  # of τ, in decay times and in samples


@independent()
def spectrum(
    model: Lindbladian,
    start: Any,
    omegas: Any,
    a: Any,
    b: Any,
    *,
    period: float | None = None,
    t_end: float | None = None,
    progress: bool = True,
    **options: Any,
) -> np.ndarray:
    """Return S(ω) = 2 Re ∫₀^∞ (⟨A(τ) B(0)⟩ − ⟨A⟩⟨B⟩) e^{−iωτ} dτ in the steady state.

    For B = A† that is the integral over all τ. `start` is the result of `steady_state`. From any other start, or
    None, the steady state is found first. With `period`, S is the mean over the limit cycle. With `t_end` it is the
    spectrum of all that is emitted from the start until then: 2 Re ∫∫ ⟨A(t′) B(t)⟩ e^{−iω(t′ − t)} over t ≤ t′.
    `accuracy` is relative to the peak. The other arguments are those of `two_time`.

    >>> import torchmpo as tm
    >>> atom = tm.Lindbladian(tm.Chain(1)).add_jump("-", 1.0).add_jump("+", 1.0)
    >>> spectrum(atom, None, [0, 1], {0: "+"}, {0: "-"}, progress=False).round(6)
    array([1. , 0.5])
    """
    refuse_module(start, "spectrum")
    request = Request.of("spectrum", model, progress, options)
    require_few("omegas", omegas, limits.POINTS)
    frequencies, late, early = np.atleast_1d(array("omegas", omegas)), operators_of(model, a), operators_of(model, b)
    if frequencies.ndim != 1 or not len(frequencies):
        raise InputError(f"omegas must be a list of frequencies, got the shape {frequencies.shape}.")
    if period is not None and t_end is not None:
        raise InputError("period asks for the spectrum of a limit cycle, and t_end for that of a pulse. Give one.")
    span = None if period is None else number("period", period), None if t_end is None else real("t_end", t_end)
    is_steady, shape = span == (None, None), (len(late), len(early), len(frequencies))
    is_dense = request.is_dense(LARGEST if is_steady else 0)
    until = settling_time(model) if is_steady else span[1] or span[0] or 0.0  # the first refuses a drive that goes on
    asked = digests({"a": late, "b": early}) | {
        "the list of omegas": digest(frequencies),
        "the period or t_end": list(span),
    }
    with request.measuring([*late, *early]).opened(start, until, asked) as request:
        if not is_steady:
            calculate, doubts, share = unsteady.calculation(request, start, frequencies, late, early, *span)
            return shaped(request.refined(calculate, shape, doubts, share), a, b)
        if is_dense:
            origin = steady_origin(request, start)
            values, findings = request.solved(lambda: _from_matrix(request, origin, frequencies, late, early), shape)
            warn([*origin.findings, *findings], stacklevel=3)
            return shaped(values, a, b)
        faintness = functools.partial(faintness_of, early)
        origin = steady_origin(request, start, faintness)
        share, sampled = faintness(origin.state), _Sampled(request, origin, frequencies, late, early)
        doubts = origin.doubts(request, share)
        return shaped(
            request.refined(lambda settings: sampled(settings)._replace(faintness=share), shape, doubts, share), a, b
        )


def _from_matrix(
    request: Request, origin: Origin, omegas: np.ndarray, late: list[Operator], early: list[Operator]
) -> Outcome:
    """Use the resolvent. A very faint spectrum is taken twice, with other roundings, to see what is left of it."""
    liouvillian, start = Liouvillian(request.model.frozen_at(origin.time)), density_matrix(origin.state)
    firsts, seconds = ([matrix_of(each) for each in operators] for operators in (late, early))

    def values(rho: np.ndarray) -> tuple[np.ndarray, float]:
        centred = [[each - np.trace(each @ rho) * np.eye(len(rho)) for each in part] for part in (firsts, seconds)]
        rows, sources = np.array([each.T.ravel() for each in centred[0]]), [(each @ rho).ravel() for each in centred[1]]
        found = np.stack([2 * liouvillian.transform(rows, source, omegas).real for source in sources], axis=1)
        return found, float(np.abs(rows @ np.transpose(sources)).max())

    rho = liouvillian.limit(start)
    found, variance = values(rho)
    natural = max(map(natural_size, late)) * max(map(natural_size, early))
    if variance > 1e-10 * natural or np.abs(found).max() * liouvillian.norm < 1e-25 * natural:
        return Outcome(found, 1.0, Estimate(0.0, 0.0))
    error = np.abs(values(liouvillian.limit(rho / 3))[0] - found).max() / np.abs(found).max()
    details = {"subject": "this spectrum", "advice": "It is too faint for double precision."}
    return Outcome(
        found, 1.0, Estimate(0.0, 0.0), (Finding("error", error, details),) * bool(error > request.accuracy / 3)
    )


class _Sampled:
    """Follows the correlation in τ until what is left of it is negligible, or a single mode."""

    def __init__(
        self, request: Request, origin: Origin, omegas: np.ndarray, late: list[Operator], early: list[Operator]
    ) -> None:
        model, traced = request.model.frozen_at(origin.time), origin.state.traced()
        self._request, self._origin, self._decay = request, origin, decay_time(request.model)
        terms = CompiledTerms(model, model.lattice.sites)
        self._conserves, self._late = conserves_a_sum(terms, np.ones(1)), late
        self._sources, self._means = [Source(each) for each in early], np.array([each.mean(traced) for each in early])
        # A rotation of all sites that commutes with the rest of L only moves the lines, so it need not be followed.
        field = common_rotation(terms)
        carriers = [_turning_rate(each, field) for each in late]
        self._model, self._omegas = model, np.tile(omegas, (len(late), 1))
        if field.any() and None not in carriers:
            sites = model.lattice.sites
            undo = HamiltonianTerm("frame", -field, np.arange(sites)[:, None], np.ones(sites), sites, None)
            self._model, self._omegas = model.with_terms([*model.terms, undo]), omegas - np.array(carriers)[:, None]

    def __call__(self, settings: StepOptions) -> Outcome:
        correlator = Correlator(self._model, [self._origin], self._late, [*self._sources, Source()], settings)
        spacing, samples = SAMPLING / correlator.frequency, list[np.ndarray]()
        count, look = max(32, min(MOST_SAMPLES, math.ceil(LONGEST * self._decay / spacing))), 16
        with progress_bar(0, count * spacing, self._request.progress) as show:
            while True:
                values = correlator.at(len(samples) * spacing, self._decay)
                samples.append(values[:, :-1] - values[:, -1:] * self._means)
                show(len(samples) * spacing)
                if len(samples) in (look, count):
                    tail, look = Tail(np.array(samples), spacing, settings.tolerance), look + max(8, look // 8)
                    if len(samples) == count or tail.suffices(self._request.accuracy, self._decay):
                        break
        found, peak = fourier_integral(np.array(samples), spacing, self._omegas)
        found = 2 * (found + tail.integral(self._omegas)).real
        peak = max(peak, float(np.abs(found).max()))
        doubt = (
            f"The correlation has not decayed by τ = {len(samples) * spacing:.3g}: lines narrower than 1/τ are wrong."
        )
        unknown = tail.uncertainty(self._omegas, self._decay, self._conserves)
        findings = (note(doubt),) * bool(unknown > 2 * self._request.accuracy * peak + 1e-14 * spacing)
        return Outcome(found, peak or 1.0, Estimate(*correlator.errors), findings)


def _turning_rate(operator: Operator, field: np.ndarray) -> float | None:
    """Return ν with [Σ field, A] = ν A, or None if A has several frequencies."""
    levels, rates = field.diagonal().real, []
    for _, product in operator.terms:
        parts = [
            (levels[:, None] - levels)[np.abs(op) > 1e-14 * np.abs(op).max()] for op in product.values() if op.any()
        ]
        rates += [sum(each.min() for each in parts), sum(each.max() for each in parts)]
    return float(rates[0]) if rates and np.ptp(rates) <= 1e-12 * np.abs(levels).max() else None
