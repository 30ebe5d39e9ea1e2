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
    """The left factor should be the larger, since the inner loop runs over it."""
    count = left.shape[2]
    column = np.empty(count)
    for member in range(len(total)):
        for use in range(len(targets)):
            target, places = total[member, targets[use]], first_offsets[first[use]]
            for entry in range(right.shape[2]):
                is_empty = True
                for k in range(lefts.shape[1]):
                    factor, row = right[member, np.uint32(rights[use, k]), entry], np.uint32(lefts[use, k])
                    if factor == 0:
                        continue
                    if is_empty:
                        for index in range(count):
                            column[index] = factor * left[member, row, index]
                    else:
                        for index in range(count):
                            column[index] += factor * left[member, row, index]
                    is_empty = False
                if not is_empty:
                    offset = second_offsets[second[use], entry]
                    for index in range(count):
                        target[np.uint32(offset + places[index])] += column[index]
