"""The functions of `splitting.local`, with the same names and arguments."""

import math

import numpy as np

from torchmpo.splitting.compiled.algebra import Array, act, act_in_place, add, compiled, dot, transposed
from torchmpo.splitting.compiled.blas import gemm


@compiled
def mixed(weights: Array, channels: Array) -> Array:
    count, rows, columns = channels.shape
    result = np.zeros((len(weights), rows, columns), weights.dtype)
    gemm(False, len(weights), rows * columns, count, weights, channels, 1.0, result)
    return result


@compiled
def absorbed(rest: Array, following: Array) -> Array:
    size, columns, shared = following.shape
    result, turned = np.empty((size, len(rest), columns), rest.dtype), np.empty(shared * columns, rest.dtype)
    for s in range(size):
        transposed(turned, following[s].ravel(), columns, shared)
        gemm(False, len(rest), columns, shared, rest, turned, 0.0, result[s])
    return result


@compiled
def outside(basis: Array, matrix: Array) -> Array:
    (rows, rank), columns = basis.shape, matrix.shape[1]
    overlaps, result = np.empty(rank * columns, basis.dtype), np.empty((rows, columns), basis.dtype)
    gemm(True, rank, columns, rows, basis, matrix, 0.0, overlaps)
    gemm(False, rows, columns, rank, basis, overlaps, 0.0, result)
    flat, given = result.ravel(), matrix.ravel()
    for index in range(len(flat)):
        flat[index] = given[index] - flat[index]
    return result


@compiled
def dominant_state(tensor: Array) -> Array:
    size, flat = len(tensor), tensor.ravel()
    block, best, result = len(flat) // size, 0, np.empty(size, tensor.dtype)
    for s in range(size):
        result[s] = dot(flat[s * block :], flat[s * block :], block)
        best = s if result[s].real > result[best].real else best
    for s in range(size):
        result[s] = dot(flat[best * block :], flat[s * block :], block)
    norm = math.sqrt(dot(result, result, size).real)
    for s in range(size):
        result[s] /= norm
    return result


@compiled
def completed(basis: Array, onsite: Array, left_done: Array, closers: Array, closing: Array) -> Array:
    size, rows, columns = basis.shape
    block, flat = rows * columns, basis.ravel()
    image, work = np.zeros(size * block, basis.dtype), np.empty(size * block, basis.dtype)
    act(image, onsite, flat, block, block)
    for s in range(size):
        gemm(False, rows, columns, rows, left_done, basis[s], 1.0, image[s * block :])
    for term in range(len(closing)):
        for s in range(size):
            gemm(False, rows, columns, rows, closers[term], basis[s], 0.0, work[s * block :])
        act(image, closing[term], work, block, block)
    result = np.empty((columns, columns), basis.dtype)
    gemm(True, columns, columns, size * rows, basis, image, 0.0, result)
    return result


@compiled
def with_sketch(basis: Array, passing: Array, noise: Array) -> Array:
    (size, rows, columns), probes = basis.shape, noise.shape[1]
    bra = np.zeros((size, rows + probes, columns + probes), basis.dtype)
    fresh = outside(basis.reshape(size * rows, columns), noise[: size * rows])
    onward, along = noise[size * rows :].ravel(), np.zeros(probes * probes, basis.dtype)
    for s in range(size):
        add(along, -passing[s].conjugate(), onward[s * probes * probes :], probes * probes)
    for probe in range(probes):
        along[probe * probes + probe] += 1
    for s in range(size):
        for row in range(rows):
            for column in range(columns):
                bra[s, row, column] = basis[s, row, column]
            for probe in range(probes):
                bra[s, row, columns + probe] = fresh[s * rows + row, probe]
        for index in range(probes * probes):
            value = onward[s * probes * probes + index] + passing[s] * along[index]
            bra[s, rows + index // probes, columns + index % probes] = value
    return bra


@compiled
def carried(basis: Array, bra: Array, through: Array, to_right: Array, opening: Array, middle: Array) -> Array:
    (size, rows, columns), (_, tall, wide) = basis.shape, bra.shape
    block, flat = tall * columns, basis.ravel()
    terms, work = np.empty((len(to_right), wide, columns), basis.dtype), np.empty(size * block, basis.dtype)
    for term in range(len(opening)):
        for index in range(size * block):
            work[index] = 0
        for s in range(size):
            for t in range(size):
                if opening[term, s, t] != 0:
                    add(work[s * block :], opening[term, s, t], flat[t * rows * columns :], rows * columns)
        gemm(True, wide, columns, size * tall, bra, work, 0.0, terms[term])
    for term in range(len(through)):
        for s in range(size):
            gemm(False, tall, columns, rows, through[term], basis[s], 0.0, work[s * block :])
        if term >= len(through) - len(middle):
            act_in_place(work, middle[term - len(through) + len(middle)], block, block)
        gemm(True, wide, columns, size * tall, bra, work, 0.0, terms[len(opening) + term])
    result = np.zeros((to_right.shape[1], wide, columns), basis.dtype)
    gemm(True, len(result), wide * columns, len(terms), to_right, terms, 1.0, result)
    return result


@compiled
def sketched(tensor: Array, through: Array, right: Array, opening: Array, middle: Array) -> Array:
    size, rows, columns = tensor.shape
    probes = right.shape[1] - columns
    block, result = rows * probes, np.zeros((size * rows, probes), tensor.dtype)
    flat, work, turned = result.ravel(), np.empty(size * block, tensor.dtype), np.empty(columns * probes, tensor.dtype)
    for term in range(len(right)):
        transposed(turned, right[term].ravel()[columns * columns :], probes, columns)
        gemm(False, size * rows, probes, columns, tensor, turned, 0.0, work)
        if term < len(opening):
            act(flat, opening[term], work, block, block)
            continue
        if term >= len(right) - len(middle):
            act_in_place(work, middle[term - len(right) + len(middle)], block, block)
        for s in range(size):
            gemm(False, rows, probes, rows, through[term - len(opening)], work[s * block :], 1.0, flat[s * block :])
    return result
