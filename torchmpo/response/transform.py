"""From samples of a correlation to its Fourier integral, and what lies beyond the last sample."""

import numpy as np
from scipy.interpolate import make_interp_spline

REFINEMENT = 16  # points of the spline between two samples


def fourier_integral(samples: np.ndarray, spacing: float, omegas: np.ndarray) -> tuple[np.ndarray, float]:
    """Return ∫ C e^{−iωτ} dτ of a spline through the samples (τ, a, b), and about twice its peak over all ω.

    Shapes: omegas (a, ω); result (a, b, ω).
    """
    step = spacing / REFINEMENT
    delays = step * np.arange(REFINEMENT * (len(samples) - 1) + 1)
    fine = make_interp_spline(delays[::REFINEMENT], samples, k=5)(delays)
    # Straight pieces integrate exactly at any ω: an inner point has the weight sinc², and an end the half of a hat.
    turns = omegas[:, None] * step
    inner, safe = np.sinc(turns / (2 * np.pi)) ** 2, np.where(np.abs(turns) < 1e-3, 1.0, turns)
    first = inner / 2 - 1j * np.where(np.abs(turns) < 1e-3, turns / 6, (safe - np.sin(safe)) / safe**2)
    sums = np.array(
        [
            [np.exp(-1j * omega * delays[1:-1]) @ own for omega in row]
            for row, own in zip(omegas, fine[1:-1].swapaxes(0, 1), strict=True)
        ]
    )
    ends = first * fine[0][..., None] + first.conj() * fine[-1][..., None] * np.exp(-1j * omegas[:, None] * delays[-1])
    peak = 2 * spacing * np.abs(np.fft.fft(samples, 2 * len(samples), axis=0) - samples[0] / 2).max()
    return step * (inner * sums.swapaxes(1, 2) + ends), float(peak)


class Tail:
    """The last half of the samples as one mode h e^{λτ}, which then continues them.

    A spectrum weighs a tail by its area. So a low tail is negligible only if it would be so after a whole `decay`
    time of the weakest jump. `noise` is the error of the samples, relative to the first.
    """

    def __init__(self, samples: np.ndarray, spacing: float, noise: float) -> None:
        late, self._end = samples[len(samples) // 2 :], spacing * (len(samples) - 1)
        self._area = spacing * float(np.abs(np.fft.fft(samples, axis=0) - samples[0] / 2).max())
        self._noise, self._height = noise * float(np.abs(samples).max()), float(np.abs(late[len(late) // 2 :]).max())
        ratios = (late[1:] * late[:-1].conj()).sum(0) / (np.abs(late[:-1]) ** 2).sum(0).clip(1e-300)
        rates = np.log(np.where(np.abs(ratios) > 0.05, ratios, 0.05))
        rates = rates.real.clip(max=0) + 1j * rates.imag
        modes = np.exp(np.arange(len(late))[:, None, None] * rates)
        heights = (late * modes.conj()).sum(0) / (np.abs(modes) ** 2).sum(0)
        self._misfit = float(np.abs(late - heights * modes)[len(late) // 4 :].max())
        self._is_mode = self._misfit < 0.1 * self._height
        fall = np.abs(heights) * -np.expm1(rates.real * len(late))
        self._is_flat = (fall < 10 * self._misfit + self._noise) & (np.abs(heights) > 0.1 * self._height)
        self._rates = np.where(self._is_flat, 1j * rates.imag, rates) / spacing
        self._last = heights * modes[-1] * self._is_mode

    def suffices(self, accuracy: float, decay: float) -> bool:
        """Say whether more samples would change little, or could tell no more."""
        allowed, longest = accuracy * self._area / 2, max(decay, self._end / 2)
        if self._height * longest <= allowed or self._height <= self._noise / 100:
            return True
        is_slow = bool((np.abs(self._rates.real) * self._end < 2)[np.abs(self._last) > 0.1 * self._height].all())
        return self._is_mode and self._misfit * (self._end if is_slow else longest) <= allowed / 10

    def integral(self, omegas: np.ndarray) -> np.ndarray:
        """Return the Fourier integral beyond the last sample: (a, b, ω). A line of no width is left out."""
        poles = 1j * omegas[:, None] - self._rates[..., None]
        on_line = self._is_flat[..., None] & (np.abs(poles) * self._end < 1e-3)
        beyond = np.where(on_line, -self._end, np.exp(-1j * omegas[:, None] * self._end) / np.where(on_line, 1, poles))
        return self._last[..., None] * beyond

    def uncertainty(self, omegas: np.ndarray, decay: float, conserves: bool) -> float:
        """Return by how much the spectrum may be off, for all that the samples cannot tell about the tail."""
        if not self._is_mode:
            return self._height * max(decay, self._end / 2)
        hidden = self._misfit * self._end
        if conserves or not self._is_flat.any():
            return hidden
        # A line whose width has not shown yet: its wings are at most these.
        detunings = np.abs(omegas[:, None] - self._rates.imag[..., None])[self._is_flat].min()
        return hidden + 4 * (10 * self._misfit + self._noise) / (self._end * max(detunings**2, 1e-200))
