"""The Liouvillian gap: from the matrix of a small system, or from how a random observable dies away."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchmpo.dense.eigenvalues import matrix_gap
from torchmpo.errors import InputError, OutOfTime
from torchmpo.machine.devices import choose_device, typical_bond
from torchmpo.machine.processes import independent
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.settling import decay_time, settling_time
from torchmpo.response.propagator import Propagator
from torchmpo.response.request import Request
from torchmpo.runs.calculation import Outcome
from torchmpo.runs.convergence import Estimate
from torchmpo.runs.findings import note
from torchmpo.runs.progress import progress_bar
from torchmpo.splitting.path import best_path
from torchmpo.state import trains
from torchmpo.state.trains import Train
from torchmpo.stepping.stepper import StepOptions

SPARSE = 4**8  # entries of ρ, up to which the matrix of L is built
SNAPSHOTS, SPACING, CYCLES = 12, 0.35, 12  # in each cycle; their spacing times the rate
CONSERVED = 1e-3  # a mode that changes by less between snapshots, which a faster one has set, is filtered out
FADED = 1e-3  # of its first size, below which a cycle does not follow the observable
MOST_SLOWING = 8  # of the rate from one cycle to the next
DEFAULT_ACCURACY = 1e-2


@independent()
def liouvillian_gap(model: Lindbladian, *, progress: bool = True, **options: Any) -> float:
    """Return the smallest −Re λ over the eigenvalues λ ≠ 0 of L, in any momentum and symmetry sector.

    Up to six spins it is exact, and up to eight where that is quick. Beyond that, give a relative `accuracy` (by
    default 1e-2) or a `bond_dim`.

    >>> import torchmpo as tm
    >>> round(liouvillian_gap(tm.Lindbladian(tm.Ring(3)).add_jump("-", 1.0)), 9)
    0.5
    """
    if options.get("bond_dim") is None:
        options["accuracy"] = options.get("accuracy") or DEFAULT_ACCURACY
    request = Request.of("liouvillian_gap", model, progress, options)
    checked = request.options
    if not any(term.weights.any() for term in model.terms):
        raise InputError("The model has no terms, so L has no eigenvalue but 0.")
    decay, frozen = decay_time(model), model.frozen_at(settling_time(model))
    is_dense = request.is_dense(SPARSE)
    sites, size = model.lattice.sites, model.local_dim**2
    path, device = best_path(model), choose_device(checked.device, typical_bond(checked.bond_dim or 1, sites, size))

    def from_matrix() -> Outcome:
        gap = matrix_gap(frozen, decay, checked.numerics.method == "dense")
        return Outcome(np.array(math.nan if gap is None else gap), 1.0, Estimate(0.0, 0.0))

    def calculate(settings: StepOptions) -> Outcome:
        # The errors are relative to the identity's part, which stays while the modes fade.
        settings = replace(settings, tolerance=settings.tolerance / (100 if checked.accuracy else 1))
        propagator = Propagator(frozen, path, settings, device, backwards=True)
        rate, change = 1 / decay, math.inf
        try:
            for found in _from_decay(propagator, rate, request.accuracy, progress):
                rate, change = found
        except OutOfTime:
            return Outcome(np.array(math.log(rate)), 1.0, Estimate(math.inf, 0.0), is_partial=True)
        moving = f": it still changes by {change:.0%}" if math.isfinite(change) else ""
        doubt = note(f"The gap has not settled{moving}. Many modes may be about as slow.")
        estimate = Estimate(propagator.projection / 3, propagator.stepping)
        return Outcome(
            np.array(math.log(rate)), 1.0, estimate, (doubt,) * bool(change > max(request.accuracy, DEFAULT_ACCURACY))
        )

    with request.opened(None, settling_time(model), {}) as request:
        if is_dense and not math.isnan(gap := float(request.solved(from_matrix, ())[0])):
            return gap
        try:
            return math.exp(request.refined(calculate, ()))
        except KeyboardInterrupt as interrupt:
            best = getattr(interrupt, "result", None)
            interrupt.result = None if best is None else math.exp(best)  # type: ignore[attr-defined]
            raise


def _from_decay(propagator: Propagator, rate: float, accuracy: float, progress: bool) -> Iterator[tuple[float, float]]:
    """Yield the rate and its last relative change after each cycle of restarted harmonic inversion.

    A product of random one-site operators has a part in every sector. The identity never decays, and is left out.
    """
    sites, size = propagator.means.shape
    device = propagator.stepper.device
    factors = np.random.default_rng(0).normal(size=(sites, size, 1, 1)) * min(0.7, 2 / math.sqrt(sites))
    factors[:, 0] = 1
    chain, change, mode, blur = list(torch.as_tensor(factors, device=device)), math.inf, None, math.inf
    with progress_bar(0, CYCLES, progress, label="cycle") as show:
        for cycle in range(CYCLES):
            spacing = SPACING / rate
            propagator.begin(trains.compressed(_without_identity(chain)).chain, 0.0, anew=True)
            snapshots, parts, squares = [], [], []
            for index in range(SNAPSHOTS + 1):
                propagator.advance(-index * spacing, math.inf)
                snapshots.append(propagator.chain())
                parts.append(_without_identity(trains.acted_on(snapshots[-1], propagator.frames())))
                squares.append(trains.overlap(parts[-1], parts[-1]).real)
                if has_faded := squares[-1] < FADED**2 * squares[0]:
                    break
            if has_faded:  # what is left would soon be noise, so go on from before that, at a higher rate
                chain, rate, change, mode = snapshots[-2], -math.log(FADED) / (index * spacing), math.inf, None
                yield rate, change
                continue
            noise = min(1e-2, max(1e-5, propagator.projection / 10 + propagator.stepping))
            chain, (factor, error, rival) = snapshots[-1], _slowest(parts, noise)
            if abs(factor - 1) < CONSERVED:  # differences hold no conserved part, though errors bring it back
                chain = trains.summed([chain, [-snapshots[-2][0], *snapshots[-2][1:]]])
                continue
            found = max(-math.log(abs(factor)) / spacing, rate / MOST_SLOWING)
            earlier, before, mode = change, mode, complex(found, abs(cmath.phase(factor)) / spacing)
            last_blur, blur = blur, error / abs(factor) / spacing
            if before is not None:
                # Two modes may have the same rate by chance. Then the new one must be a good mode by itself.
                # A cluster of nearly parallel modes is resolved only as 1/t, so a small step may leave a long way.
                # A mode whose error grows is giving way to a slower one, however little it has moved so far.
                doubt = max(min(abs(mode - before) * cycle / 3, blur), blur - last_blur)
                change = max(abs(found - rate), doubt, math.log(rival / abs(factor)) / spacing) / rate
            rate = found
            yield rate, change
            show(cycle + 1, f"gap = {rate:.4g}")
            if max(change, earlier / 3) < accuracy / 2:
                break


def _without_identity(chain: Train) -> Train:
    unit = trains.identity_like(chain)
    return trains.summed([chain, [-trains.overlap(unit, chain).real * unit[0], *unit[1:]]])


def _slowest(snapshots: list[Train], noise: float) -> tuple[complex, float, float]:
    """Return the largest factor by which a mode of the snapshots changes from one to the next, and its error.

    That is a third of its residual if the modes are orthogonal, and grows with its condition number.
    The third value is the size of the largest factor that is not yet credible, but may well be a slower mode.
    """
    gram = np.zeros((len(snapshots),) * 2)
    for row, column in zip(*np.triu_indices(len(snapshots)), strict=True):
        gram[row, column] = gram[column, row] = trains.overlap(snapshots[row], snapshots[column]).real
    norms = np.sqrt(gram.diagonal()[:-1].clip(1e-300))
    before, across, after = (part / np.outer(norms, norms) for part in (gram[:-1, :-1], gram[:-1, 1:], gram[1:, 1:]))
    weights, vectors = np.linalg.eigh(before)
    basis = vectors[:, weights > noise**2 * weights[-1]] / np.sqrt(weights[weights > noise**2 * weights[-1]])
    factors, modes = np.linalg.eig(basis.T @ across @ basis)
    conditions, modes = np.linalg.norm(np.linalg.pinv(modes), axis=1), basis @ modes
    residuals = np.sqrt((np.einsum("im,ij,jm->m", modes.conj(), after, modes).real - np.abs(factors) ** 2).clip(0))
    # A mode made of noise has next to no share in the last snapshot.
    shares = np.abs(np.linalg.lstsq(basis.T @ before @ modes, basis.T @ before[:, -1], rcond=None)[0])
    present = shares >= min(30 * noise, 0.1) * shares.max()
    credible = present & (residuals <= max(3 * residuals[present].min(), 0.02))
    slowest = np.flatnonzero(credible)[np.abs(factors[credible]).argmax()]
    rivals = present & (np.abs(factors) - residuals / 3 > abs(factors[slowest]))
    rival = np.abs(factors[rivals]).max(initial=abs(factors[slowest]))
    return complex(factors[slowest]), float(residuals[slowest] * (conditions[slowest] - 2 / 3)), float(rival)
