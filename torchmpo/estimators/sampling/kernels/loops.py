"""The sweep, the local estimator and the log-derivatives of real amplitudes, sample by sample.

These follow `sampler`, `products`, `local` and `derivatives` step for step, and are tested against them.
Matrices are padded with zeros to (χ, width); `backward` holds the transposes. `memory` is −1 for full products.
"""

import math
from typing import Any

import numpy as np

from torchmpo.estimators.sampling.kernels.simd import add_outer, compiled, copy, dot, multiply, position


@compiled
def _shrink(rows: int, length: int, site: int) -> float:
    """Return the factor that keeps a product of order one: the inverse norm on every fourth site."""
    return 1 / math.sqrt(dot(rows, rows, length) + 1e-300) if site % 4 == 0 else 1.0


@compiled
def _edge(out: Any, spare: Any, matrices: Any, states: Any, bond_index: int, direction: int, memory: int) -> None:
    """Fill `out` (k, width) with the rows for everything before `bond_index`, going in `direction`."""
    cell, _, bond, width = matrices.shape
    out[:] = 0
    if memory <= 0:
        for row in range(len(out)):
            out[row, row] = 1
        return
    for column in range(bond):
        out[0, column] = 1 / (1 + column * math.sqrt(2))
    rows, other = position(out), position(spare)
    for step in range(memory, 0, -1):
        site = (bond_index - step if direction > 0 else bond_index + step - 1) % len(states)
        matrix = position(matrices[site % cell, states[site]])
        multiply(other, rows, matrix, 1, bond, width, width, _shrink(rows, width, step))
        rows, other = other, rows
    copy(position(out), rows, width, _shrink(rows, width, 0))


@compiled
def sweep(forward: Any, backward: Any, memory: int, samples: Any, uniforms: Any, heat_bath: bool, work: Any) -> int:
    """Sweep each row of `samples` (n, N) in place. `work` is (N + 4, k, width). Returns the accepted count."""
    cell, size, bond, width = forward.shape
    sites, rank, block = samples.shape[1], work.shape[1], bond * width
    length, rights, weights = rank * width, position(work), np.empty(size)
    ahead, behind, environment = position(forward), position(backward), np.empty((bond, width))
    accepted = 0
    for sample in range(len(samples)):
        states = samples[sample]
        for half in range(2 if memory > 0 else 1):
            begin, end = half * (sites // 2), sites // 2 if memory > 0 and half == 0 else sites
            _edge(work[end], work[sites + 1], backward, states, end, -1, memory)
            for site in range(end - 1, begin, -1):
                rows, matrix = rights + (site + 1) * length, behind + (site % cell * size + states[site]) * block
                multiply(rows - length, rows, matrix, rank, bond, width, width, _shrink(rows, length, site))
            _edge(work[sites + 2], work[sites + 1], forward, states, begin, 1, memory)
            left, other = rights + (sites + 2) * length, rights + (sites + 3) * length
            for site in range(begin, end):
                matrices, total = ahead + site % cell * size * block, 0.0
                environment[:] = 0
                add_outer(position(environment), left, rights + (site + 1) * length, rank, bond, width, 1.0)
                for state in range(size):
                    weights[state] = dot(position(environment), matrices + state * block, block) ** 2
                    total += weights[state]
                uniform, chosen = uniforms[sample, site], 0
                if heat_bath:
                    threshold, cumulative = uniform * total, 0.0
                    for state in range(size - 1):
                        cumulative += weights[state]
                        chosen += cumulative <= threshold
                    states[site] = chosen
                else:
                    chosen = min(int(uniform * size), size - 1)
                    if (uniform * size - chosen) * weights[states[site]] < weights[chosen]:
                        states[site] = chosen
                accepted += states[site] == chosen
                matrix = matrices + states[site] * block
                multiply(other, left, matrix, rank, bond, width, width, _shrink(left, length, site))
                left, other = other, left
    return accepted


@compiled
def _products(forward: Any, backward: Any, memory: int, states: Any, work: Any, factors: Any) -> None:
    """Fill work[0] with the lefts, work[1] with the rights, and `factors` with the inverse scales."""
    cell, size, bond, width = forward.shape
    sites, rank, block = len(states), work.shape[2], bond * width
    lefts, rights, length = position(work[0]), position(work[1]), rank * width
    _edge(work[0, 0], work[0, 1], forward, states, 0, 1, memory)
    _edge(work[1, sites], work[1, 0], backward, states, sites, -1, memory)
    for site in range(sites):
        rows, matrix = lefts + site * length, position(forward) + (site % cell * size + states[site]) * block
        factors[site] = _shrink(rows, length, site)
        multiply(rows + length, rows, matrix, rank, bond, width, width, factors[site])
    last_left, last_right = lefts + sites * length, rights + sites * length
    overlap = dot(lefts, last_right, length)
    closing = overlap / dot(last_left, last_right, length)
    factors[sites - 1] *= closing
    copy(last_right, last_right, length, 1 / overlap)
    for site in range(sites - 1, 0, -1):
        rows, matrix = rights + (site + 1) * length, position(backward) + (site % cell * size + states[site]) * block
        multiply(rows - length, rows, matrix, rank, bond, width, width, factors[site])


@compiled
def _pairs(
    forward: Any, acted: Any, weights: Any, window: int, states: Any, work: Any, factors: Any, legs: Any, ratios: Any
) -> float:
    """Return the contracted pair terms, and fill in the one-site ratios (N, channels).

    Shapes: acted (2, D, q, channels, χ, width), plain and transposed; weights (N, channels, slots · channels);
    legs (2, slots + 2, channels, k, width).
    """
    _, cell, size, channels, bond, width = acted.shape
    sites, rank, block = len(states), work.shape[2], bond * width
    lefts, rights, length = position(work[0]), position(work[1]), rank * width
    plain, transposed, couplings = position(acted[0]), position(acted[1]), position(weights)
    slots, leg = legs.shape[1] - 2, channels * length
    carried, spare = position(legs[0]), position(legs[1])
    closers, mixed = carried + slots * leg, carried + (slots + 1) * leg
    first, value, filled, slot = -window if slots == window else 0, 0.0, 0, 0
    for step in range(first, sites):
        site = step if step >= 0 else step + sites
        choice, factor, right = site % cell * size + states[site], factors[site], rights + (site + 1) * length
        if filled and step >= 0:
            for channel in range(channels):
                matrix = transposed + (choice * channels + channel) * block
                multiply(closers + channel * length, right, matrix, rank, bond, width, width, factor)
            row = couplings + site * channels * slots * channels
            multiply(mixed, row, carried, channels, filled * channels, length, slots * channels, 1.0)
            value += dot(mixed, closers, leg)
        if filled and step < sites - 1:
            matrix = position(forward) + choice * block
            multiply(spare, carried, matrix, filled * channels * rank, bond, width, width, factor)
            carried, spare = spare, carried
        for channel in range(channels):
            opened, matrix = carried + slot * leg + channel * length, plain + (choice * channels + channel) * block
            multiply(opened, lefts + site * length, matrix, rank, bond, width, width, factor)
            ratios[site, channel] = dot(opened, right, length)
        slot = slot + 1 if slot + 1 < window else 0
        filled = max(filled, min(step - first + 1, window))
        if slots > window == step + 1:
            copy(carried + window * leg, carried, window * leg, 1.0)
            filled = slots
    return value


@compiled
def evaluate(
    matrices: Any, acted: Any, weights: Any, window: int, memory: int, samples: Any, scratch: Any, results: Any
) -> None:
    """Fill in `results`: the contracted pairs (n,), the ratios (n, N, channels) and Δ^x (n, D, q, χ, width).

    `matrices` is (forward, backward); `scratch` is the work (2, N + 1, k, width), the factors (N,) and the legs.
    """
    (forward, backward), (work, factors, legs), (values, ratios, derivatives) = matrices, scratch, results
    cell, size, bond, width = forward.shape
    rank = work.shape[2]
    lefts, rights, length = position(work[0]), position(work[1]), rank * width
    for sample in range(len(samples)):
        states, sums = samples[sample], position(derivatives[sample])
        _products(forward, backward, memory, states, work, factors)
        values[sample] = _pairs(forward, acted, weights, window, states, work, factors, legs, ratios[sample])
        for site in range(len(states)):
            out = sums + (site % cell * size + states[site]) * bond * width
            add_outer(out, lefts + site * length, rights + (site + 1) * length, rank, bond, width, factors[site])
