"""The twin of `OuterSum` for the CPU. It forms no copy of the factors, and skips their zeros."""

import numpy as np

from torchmpo.machine.jit import compiler

Array = np.ndarray


@compiler(fastmath={"reassoc", "contract"})
def add_outer_products(
    total: Array,
    left: Array,
    right: Array,
    targets: Array,
    lefts: Array,
    rights: Array,
    first: Array,
    second: Array,
    first_offsets: Array,
    second_offsets: Array,
) -> None:
    """The left factor should be the larger, since the inner loops run over it. They take four of its rows at once."""
    inner, count = lefts.shape[1], left.shape[2]
    column, rows, factors = np.empty(count), np.zeros(inner + 3, dtype=np.uint32), np.zeros(inner + 3)
    for member in range(len(total)):
        table = left[member]
        for use in range(len(targets)):
            target, own = np.uint32(targets[use]), np.uint32(first[use])
            for entry in range(right.shape[2]):
                found, offset = 0, second_offsets[second[use], entry]
                for k in range(inner):
                    factor = right[member, np.uint32(rights[use, k]), entry]
                    if found and rows[found - 1] == lefts[use, k]:
                        factors[found - 1] += factor
                    elif factor != 0:
                        rows[found], factors[found] = lefts[use, k], factor
                        found += 1
                if found == 1:
                    row, factor = rows[0], factors[0]
                    for index in range(count):
                        total[member, target, np.uint32(offset + first_offsets[own, index])] += (
                            factor * table[row, index]
                        )
                elif found:
                    for k in range(found, found + 3):
                        rows[k], factors[k] = rows[0], 0.0
                    for index in range(count):
                        column[index] = 0.0
                    for k in range(0, found, 4):
                        a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
                        w, x, y, z = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
                        for index in range(count):
                            column[index] += (
                                w * table[a, index] + x * table[b, index] + y * table[c, index] + z * table[d, index]
                            )
                    for index in range(count):
                        total[member, target, np.uint32(offset + first_offsets[own, index])] += column[index]
