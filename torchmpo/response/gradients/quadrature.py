"""Integrals over the uneven steps of a run. Between two breaks, such as save times or corners, all is smooth."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


class Quadrature:
    """Each break is a node twice, once for either side. `nodes[k]` is the index of node k's time."""

    def __init__(self, times: Sequence[float], breaks: Sequence[float]) -> None:
        self.times = np.array(times)
        inner = np.flatnonzero(np.isin(self.times[1:-1], breaks)) + 1
        self._ends = list(zip([0, *inner.tolist()], [*inner.tolist(), len(times) - 1], strict=True))
        self.nodes = np.concatenate([np.arange(first, last + 1) for first, last in self._ends])

    def interpolation(self, points: np.ndarray, width: int) -> sparse.csr_array:
        """Return the matrix that takes values at the nodes to the `points`, by polynomials through `width` nodes."""
        rows, columns, values = zip(*self._stencils(points, width), strict=True)
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, shape=(len(points), len(self.nodes)))

    def _stencils(self, points: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        steps = (np.searchsorted(self.times, points, side="right") - 1).clip(0, len(self.times) - 2)
        for piece, (first, last) in enumerate(self._ends):
            rows, count = np.flatnonzero((first <= steps) & (steps < last)), min(width, last - first + 1)
            stencils = (steps[rows] - (count - 2) // 2).clip(first, last + 1 - count)[:, None] + np.arange(count)
            nodes, others = self.times[stencils], ~np.eye(count, dtype=bool)
            gaps = np.where(others, nodes[:, :, None] - nodes[:, None], 1)
            weights = np.where(others, (points[rows, None] - nodes)[:, None] / gaps, 1).prod(2)
            yield rows.repeat(count), (stencils + piece).ravel(), weights.ravel()


def gauss_points(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss points and weights on the panels between the edges."""
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + NODES)).ravel(), (halves * WEIGHTS).ravel()
