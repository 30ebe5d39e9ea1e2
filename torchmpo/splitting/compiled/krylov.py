"""What `krylov.exponential` does for a `LocalProblem`, as loops over flat arrays."""

import math

import numpy as np

from torchmpo.splitting.compiled.algebra import Array, act, act_in_place, add, compiled, dot, inner, transposed
from torchmpo.splitting.compiled.blas import gemm


@inner
def _small_exponential(hessenberg: Array, size: int, time: complex) -> Array:
    """Return the first column of exp(time (H − H₀₀)), with H's last column empty, by scaling and squaring."""
    work = np.zeros((3, size * size), hessenberg.dtype)
    matrix, power, spare = work[0], work[1], work[2]
    norm = 0.0
    for column in range(size - 1):
        total = 0.0
        for row in range(column + 2):
            matrix[row * size + column] = time * (hessenberg[row, column] - (row == column) * hessenberg[0, 0])
            total += abs(matrix[row * size + column])
        norm = max(norm, total)
    scale, squarings = 1.0, 0
    while norm * scale > 0.25 and squarings < 200:
        scale, squarings = scale / 2, squarings + 1
    for order in range(11, 0, -1):
        gemm(False, size, size, size, matrix, power, 0.0, spare)
        for index in range(size * size):
            power[index] = spare[index] * (scale / order)
        for index in range(size):
            power[index * size + index] += 1
    for _ in range(squarings):
        gemm(False, size, size, size, power, power, 0.0, spare)
        power, spare = spare, power
    for index in range(size):
        spare[index] = power[index * size]
    return spare[:size]


@compiled
def laid_out(start: Array, right_done: Array, left: Array, right: Array, closing: Array) -> tuple[Array, Array, Array]:
    """Return the factors without their sketch rows, laid out for products that need no transposes, and work space."""
    _, rows, columns = start.shape
    through = len(left) - len(closing)
    entering, rights = np.empty(rows * through * rows, start.dtype), np.empty((len(right) + 1, columns**2), start.dtype)
    for term in range(through):
        for bra in range(rows):
            for ket in range(rows):
                entering[(bra * through + term) * rows + ket] = left[len(closing) + term, bra, ket]
    for term in range(len(right)):
        transposed(rights[term], right[term].ravel(), columns, columns)
    transposed(rights[-1], right_done.ravel(), columns, columns)
    return entering, rights, np.empty(max(through, 1) * start.size, start.dtype)


@compiled
def product(
    x: Array,
    y: Array,
    onsite: Array,
    left_done: Array,
    left: Array,
    closing: Array,
    opening: Array,
    middle: Array,
    entering: Array,
    rights: Array,
    work: Array,
) -> None:
    """Write L x into y. Both are flat."""
    states, rows, through = len(onsite), len(left_done), len(left) - len(closing)
    block = len(x) // states
    columns = block // rows
    gemm(False, states * rows, columns, columns, x, rights[-1], 0.0, y)
    act(y, onsite, x, block, block)
    for s in range(states):
        gemm(False, rows, columns, rows, left_done, x[s * block :], 1.0, y[s * block :])
    for index in range(len(closing)):
        for s in range(states):
            gemm(False, rows, columns, rows, left[index], x[s * block :], 0.0, work[s * block :])
        act(y, closing[index], work, block, block)
    for index in range(len(opening)):
        gemm(False, states * rows, columns, columns, x, rights[index], 0.0, work)
        act(y, opening[index], work, block, block)
    for s in range(states):
        gemm(False, rows * through, columns, rows, entering, x[s * block :], 0.0, work[s * through * block :])
    for index in range(len(middle)):
        for row in range(rows):
            place = work[((row + 1) * through - len(middle) + index) * columns :]
            act_in_place(place, middle[index], through * block, columns)
    gemm(False, states * rows, columns, through * columns, work, rights[len(opening)], 1.0, y)


@compiled
def exponential(
    start: Array,
    onsite: Array,
    left_done: Array,
    right_done: Array,
    left: Array,
    right: Array,
    closing: Array,
    opening: Array,
    middle: Array,
    time: complex,
    frequency: float,
    tolerance: float,
    most: int,
) -> tuple[Array, float, float, int]:
    """Return the new tensor with norm 1, the logarithm of its norm, the speed, and the products; 0 if it failed.

    `time` is a complex number exactly if the arrays are complex.
    """
    length = start.size
    entering, rights, work = laid_out(start, right_done, left, right, closing)
    basis, hessenberg = np.empty((most + 1, length), start.dtype), np.full((most + 1, most), 0 * time)
    result, flat, factor = np.zeros(start.shape, start.dtype), start.ravel(), np.empty(1, start.dtype)
    norm = math.sqrt(dot(flat, flat, length).real)
    for index in range(length):
        basis[0, index] = flat[index] / norm
    size_of_term, largest = 1.0, frequency
    for step in range(most):
        x, y = basis[step], basis[step + 1]
        product(x, y, onsite, left_done, left, closing, opening, middle, entering, rights, work)

        for earlier in range(step + 1):
            overlap = dot(basis[earlier], y, length)
            hessenberg[earlier, step] = overlap
            add(y, -overlap, basis[earlier], length)
        remainder = math.sqrt(dot(y, y, length).real)
        hessenberg[step + 1, step] = remainder
        factor[0] = 1 / remainder if remainder > 0 else 0.0
        scale = factor[0]
        for index in range(length):
            y[index] *= scale
        largest, size_of_term = max(largest, remainder), size_of_term * abs(time) * remainder / (step + 1)
        largest = max(largest, abs(hessenberg[step, step] - hessenberg[0, 0]))
        beyond = min(1.0, abs(time) * largest / (step + 2)) if step else 1.0
        if size_of_term * beyond < 10 * tolerance or step >= 7 or step + 1 == length:
            weights = _small_exponential(hessenberg, step + 2, time)
            size = math.sqrt(dot(weights, weights, step + 2).real)
            if (abs(weights[-1]) * beyond <= tolerance * size or step + 1 == length) and 0 < size < math.inf:
                exponent = time * hessenberg[0, 0]
                phase = np.exp(exponent - exponent.real)
                for index in range(step + 2):
                    factor[0] = phase * weights[index] / size
                    add(result.ravel(), factor[0], basis[index], length)
                growth = math.log(norm * size) + exponent.real
                return result, growth, hessenberg[1, 0].real, step + 1
    return start, 0.0, 0.0, 0
