"""The steady state of a small system, by one dense solve."""

import functools
import warnings

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, expm_multiply

UNIQUE = 1e-13  # a reciprocal condition number below this means several steady states
LONG_STEP, STEPS, SETTLED = 1e9, 60, 1e-6  # in units of 1/‖L‖; a longer step would let rounding move what is conserved
LONGEST_WATCH = 2**14  # in units of 1/‖L‖
SQUARED = 1024  # up to this size, squaring exp(L) follows the motion for the square of that time


def limit(generator: sparse.csr_array, start: np.ndarray) -> np.ndarray | None:
    """Return lim exp(L t) `start`, or None if it goes on oscillating or moves too slowly to be resolved."""
    norm = float(abs(generator).sum(axis=0).max())
    if not norm:
        return start
    generator = generator / norm
    bordered = generator.toarray(order="F")
    bordered[0, 0] = 1  # L keeps the trace, so its first row is free to fix that
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        factors = linalg.lu_factor(bordered, overwrite_a=True, check_finite=False)
    if linalg.lapack.dgecon(factors[0], 1.0)[0] > UNIQUE:
        return linalg.lu_solve(factors, start[0] * np.eye(len(start), 1)[:, 0])
    # Implicit Euler steps keep every conserved quantity at its starting value.
    factors, vector = linalg.lu_factor(np.eye(len(start)) - LONG_STEP * generator.toarray(), overwrite_a=True), start
    for _ in range(STEPS):
        vector, before = linalg.lu_solve(factors, vector), vector
        vector *= start[0] / vector[0]
        if np.abs(vector - before).max() <= SETTLED * start[0]:
            return None if _keeps_oscillating(generator, start - vector, start[0]) else vector
    return None


def leading_vector(generator: sparse.csr_array, start: np.ndarray) -> np.ndarray | None:
    """Return the leading eigenvector of a tilted generator, with the trace of `start`.

    Its eigenvalue is real, and the first row bounds it. So it is the nearest one to any shift beyond that bound.
    """
    norm, size = float(abs(generator).sum(axis=0).max()), len(start)
    shift, vector = float(abs(generator[[0]]).sum()) + 1e-6 * norm, start
    for _ in range(2):  # the second shift is so close that all digits come out
        factors = linalg.lu_factor(shift * np.eye(size) - generator.toarray(), overwrite_a=True, check_finite=False)
        inverse = LinearOperator(generator.shape, functools.partial(linalg.lu_solve, factors), dtype=float)
        try:
            values, vectors = eigs(inverse, 1, v0=vector, ncv=min(size, 40), tol=1e-12)
        except ArpackNoConvergence:
            return None
        if abs(vectors[0, 0]) < 1e-9:  # an oscillation that is as slow
            return None
        vector, shift = (vectors[:, 0] * start[0] / vectors[0, 0]).real, shift - (1 / values[0]).real + 1e-9 * norm
        if np.abs(generator @ vector - (generator @ vector)[0] / vector[0] * vector).max() < 1e-14 * norm * start[0]:
            break
    return vector


def _keeps_oscillating(generator: sparse.csr_array, excess: np.ndarray, scale: float) -> bool:
    """Implicit steps give the time average, also of a motion that never ends. Follow that motion for a while."""
    propagator = linalg.expm(generator.toarray()) if len(excess) <= SQUARED else None
    speed, longest = np.inf, LONGEST_WATCH if propagator is None else LONGEST_WATCH**2
    for duration in 2.0 ** np.arange(np.log2(longest) + 1):
        if propagator is None:
            excess = expm_multiply(duration * generator, excess)
        else:
            excess, propagator = propagator @ excess, propagator @ propagator
        speed, before = float(np.linalg.norm(generator @ excess)), speed
        if np.abs(excess).max() < 1e-5 * scale or speed * longest < 0.01 * np.linalg.norm(excess):
            return False
    return bool(speed > 0.99 * before and speed * longest > 10 * np.linalg.norm(excess))
