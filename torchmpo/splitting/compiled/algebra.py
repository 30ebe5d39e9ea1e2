"""Loops over flat arrays that the other compiled functions share. Nothing here checks a bound."""

import math
from typing import Any

import numpy as np

from torchmpo.machine.jit import compiler

compiled = compiler(fastmath={"reassoc", "contract"})
inner = compiler(fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
Array = np.ndarray


@inner
def add(target: Array, factor: complex, source: Array, count: int) -> None:
    for index in range(count):
        target[index] += factor * source[index]


@inner
def dot(first: Array, second: Array, count: int) -> Any:
    total = first[0] - first[0]
    for index in range(count):
        total += first[index].conjugate() * second[index]
    return total


@inner
def act(target: Array, matrix: Array, source: Array, stride: int, count: int) -> None:
    """Add matrix[s, t] times block t of `source` to block s of `target`. Most entries of `matrix` are zero."""
    for s in range(len(matrix)):
        for t in range(len(matrix)):
            if matrix[s, t] != 0:
                add(target[s * count :], matrix[s, t], source[t * stride :], count)


@inner
def act_in_place(blocks: Array, matrix: Array, stride: int, count: int) -> None:
    """Replace the blocks, which lie `stride` apart, by `matrix` times them."""
    acted = np.zeros(len(matrix) * count, blocks.dtype)
    act(acted, matrix, blocks, stride, count)
    for s in range(len(matrix)):
        for index in range(count):
            blocks[s * stride + index] = acted[s * count + index]


@inner
def transposed(target: Array, source: Array, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(columns):
            target[column * rows + row] = source[row * columns + column]


@compiled
def householder(matrix: Array, with_basis: bool) -> tuple[Array, Array]:
    """Return Q and R. LAPACK takes several times as long at these sizes."""
    rows, columns = matrix.shape
    rank, work = min(rows, columns), np.empty(rows * columns, matrix.dtype)
    transposed(work, matrix.ravel(), rows, columns)
    triangle, factors = np.zeros((rank, columns), matrix.dtype), np.zeros(rank, matrix.dtype)
    for pivot in range(rank):
        mirror, length = work[pivot * rows + pivot :], rows - pivot
        norm = math.sqrt(dot(mirror, mirror, length).real)
        if norm > 1e-15:  # the matrix has norm 1, or at least no smaller column matters
            triangle[pivot, pivot] = -norm * (mirror[0] / abs(mirror[0]) if abs(mirror[0]) > 1e-30 else 1)
            mirror[0] -= triangle[pivot, pivot]
            factors[pivot] = -1 / (norm * abs(mirror[0]))
        for column in range(pivot + 1, columns):
            other = work[column * rows + pivot :]
            add(other, factors[pivot] * dot(mirror, other, length), mirror, length)
            triangle[pivot, column] = other[0]
    wide, basis = np.zeros(rank * rows, matrix.dtype), np.empty((rows, rank), matrix.dtype)
    for column in range(rank if with_basis else 0):
        wide[column * rows + column] = 1
        for pivot in range(column, -1, -1):
            mirror, other = work[pivot * rows + pivot :], wide[column * rows + pivot :]
            add(other, factors[pivot] * dot(mirror, other, rows - pivot), mirror, rows - pivot)
    transposed(basis.ravel(), wide, rank, rows)
    return basis, triangle
