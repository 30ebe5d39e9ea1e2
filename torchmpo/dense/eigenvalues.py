"""The slowest eigenvalues from the matrix of L: among all of them, or as the largest of its exponential."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, expm_multiply

from torchmpo.dense.generator import LARGEST, in_levels, liouvillian
from torchmpo.machine.clock import check_stop, time_left
from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.symmetries import conserves_a_sum

ZERO = 1e-11  # of ‖L‖: an eigenvalue below this belongs to a steady state
SAME = 1e-6  # relative; rounding splits a multiple eigenvalue by about as much
DENSE_SECONDS, SPARSE_SECONDS = 4e-10, 1.5e-9  # for n³ of all eigenvalues, and for an entry of a product
LONGEST_WAIT = 120  # seconds; where the matrix would take longer, the method for large systems takes over
PROPAGATIONS = 120  # that Arnoldi's method needs, about


def slowest_eigenvalues(model: Lindbladian, count: int, decay: float, insist: bool) -> np.ndarray | None:
    """Return up to `count` of a constant model's by the cheaper way, or None if neither is quick or sure."""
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
    if by_propagator < min(cost * DENSE_SECONDS, seconds) and 32 * count + 26 < size:
        # Another time turns the eigenvalues to other places on the circle, so that both would not miss the same.
        conserves = conserves_a_sum(terms, np.ones(len(terms.coefficients)))
        first, second = (
            _from_propagator(real[1:, 1:], count, time * stretch, seed, conserves)
            for seed, stretch in enumerate((1.0, 1.37))
        )
        if first is not None and second is not None and np.allclose(first.real, second.real, 1e-5, 1e-9 / time):
            return first
    if cost * DENSE_SECONDS > seconds:
        return None
    values = np.concatenate([np.linalg.eigvals(each.toarray()) for each in blocks])
    moving = values[np.abs(values) > ZERO * norm]
    return _distinct(moving, count) if len(moving) else None


def _distinct(values: np.ndarray, count: int) -> np.ndarray:
    """Return the slowest values, each once and without its conjugate. Among equally slow ones the frequency rises."""
    values, found = values.real.clip(None, 0) + 1j * np.abs(values.imag), list[complex]()
    while len(values) and len(found) < count:
        slowest = values[values.real >= values.real.max() * (1 + SAME)]
        found.append(slowest[slowest.imag.argmin()])
        values = values[np.abs(values - found[-1]) > SAME * abs(found[-1])]
    return np.array(found)


def _blocks(matrix: sparse.csr_array) -> list[sparse.csr_array]:
    """Return the diagonal blocks of the matrix's triangular form, which have all its eigenvalues."""
    labels = connected_components(abs(matrix) > 1e-15 * abs(matrix).max(), connection="strong")[1]
    order = np.argsort(labels, kind="stable")
    ordered, ends = matrix[order][:, order], np.bincount(labels).cumsum().tolist()
    return [ordered[begin:end, begin:end] for begin, end in zip([0, *ends], ends, strict=False)]


def _from_propagator(
    traceless: sparse.csr_array, count: int, time: float, seed: int, conserves: bool
) -> np.ndarray | None:
    """The slowest modes of L are the outermost of e^{Lt}, whatever their frequencies.

    Arnoldi's method finds those first. It cannot tell a very slow one from one that is conserved.
    """
    generator = time * traceless
    trace = generator.trace()

    def propagated(vector: np.ndarray) -> np.ndarray:
        check_stop()
        return expm_multiply(generator, vector, traceA=trace)

    propagator = LinearOperator(generator.shape, propagated, dtype=float)
    start = np.random.default_rng(seed).normal(size=generator.shape[0])
    start = generator @ start if conserves else start  # so that it has no conserved part
    for wanted in (4 * count, 16 * count):
        try:
            factors, modes = eigs(propagator, wanted, v0=start, ncv=2 * wanted + 24, tol=1e-8, maxiter=20)
        except ArpackNoConvergence:
            return None
        moves = np.abs(factors - 1) > 1e-7
        if not (conserves or moves.all()):
            return None
        modes = modes[:, moves & (np.abs(factors) > 1e-6)]
        if len(found := _distinct((modes.conj() * (traceless @ modes)).sum(0), count)) == count:
            return found
    return None
