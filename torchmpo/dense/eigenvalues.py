"""The gap from the matrix of L: by all its eigenvalues, or by the largest of its exponential."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, expm_multiply

from torchmpo.dense.generator import LARGEST, in_levels, liouvillian
from torchmpo.machine.clock import check_stop, time_left
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian

ZERO = 1e-11  # of ‖L‖: an eigenvalue below this belongs to a steady state
DENSE_SECONDS, SPARSE_SECONDS = 4e-10, 1.5e-9  # for n³ of all eigenvalues, and for an entry of a product
LONGEST_WAIT = 120  # seconds; where the matrix would take longer, the method for large systems takes over
PROPAGATIONS = 120  # that Arnoldi's method needs, about


def matrix_gap(model: Lindbladian, decay: float, insist: bool) -> float | None:
    """Return the gap of a constant model by the cheaper way, or None if neither is quick or sure."""
    terms = CompiledTerms(model, model.lattice.sites)
    real = liouvillian(terms, np.ones(len(terms.coefficients)))
    norm, size = float(abs(real).sum(axis=0).max()), real.shape[0]
    # A symmetry may split L in the Hermitian basis, or in that of the levels. Complex blocks cost three times as much.
    choices = [(1, _blocks(real))] + ([(3, _blocks(in_levels(model)))] if size > 256 else [])
    cost, blocks = min(
        ((factor * sum(each.shape[0] ** 3 for each in parts), parts) for factor, parts in choices),
        key=lambda each: each[0],
    )
    time = 1 / (terms.relaxation_rate(np.ones(len(terms.coefficients))) or 1 / decay)
    by_propagator = 2 * PROPAGATIONS * (3 * norm * time + 100) * (real.nnz + 1e4) * SPARSE_SECONDS
    seconds = np.inf if insist else min(time_left(), np.inf if size <= LARGEST else LONGEST_WAIT)
    if by_propagator < min(cost * DENSE_SECONDS, seconds):
        # Another time turns the eigenvalues to other places on the circle, so that both would not miss the same.
        gaps = [_from_propagator(real[1:, 1:], time * stretch, seed) for seed, stretch in enumerate((1.0, 1.37))]
        if gaps[0] is not None and gaps[1] is not None and abs(gaps[0] - gaps[1]) <= 1e-5 * gaps[0] + 1e-9 / time:
            return min(gaps[0], gaps[1])
    if cost * DENSE_SECONDS > seconds:
        return None
    values = np.concatenate([np.linalg.eigvals(each.toarray()) for each in blocks])
    moving = values[np.abs(values) > ZERO * norm]
    return max(0.0, -float(moving.real.max())) if len(moving) else None


def _blocks(matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """Return the diagonal blocks of the matrix's triangular form, which have all its eigenvalues."""
    labels = connected_components(abs(matrix) > 1e-15 * abs(matrix).max(), connection="strong")[1]
    order = np.argsort(labels, kind="stable")
    ordered, ends = matrix[order][:, order], np.bincount(labels).cumsum().tolist()
    return [ordered[begin:end, begin:end] for begin, end in zip([0, *ends], ends, strict=False)]


def _from_propagator(traceless: sparse.csr_array, time: float, seed: int) -> float | None:
    """The slowest modes of L are the outermost of e^{Lt}, whatever their frequencies.

    Arnoldi's method finds those first.
    """
    generator = time * traceless
    trace = generator.trace()

    def propagated(vector: np.ndarray) -> np.ndarray:
        check_stop()
        return expm_multiply(generator, vector, traceA=trace)

    propagator = LinearOperator(generator.shape, propagated, dtype=float)
    start = generator @ np.random.default_rng(seed).normal(size=generator.shape[0])  # it has no conserved part
    for count in (4, 16):
        try:
            factors = eigs(
                propagator, count, v0=start, ncv=2 * count + 24, tol=1e-8, maxiter=20, return_eigenvectors=False
            )
        except ArpackNoConvergence:
            return None
        if len(moving := np.abs(factors[np.abs(factors - 1) > 1e-7])):
            return max(0.0, -float(np.log(moving.max())) / time) if moving.max() > 1e-6 else None
    return None
