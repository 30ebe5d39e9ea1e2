"""Choosing a bond's basis: drop the states without weight, and add those that L is about to fill."""

import math
from typing import NamedTuple

from torchmpo.splitting.arrays import Arrays
from torchmpo.splitting.local import Array

GROW = 3  # a new state must promise this many times the cutoff, so that it is not dropped at once
SWAP = 3  # sweeps, over which a new state's promise is compared with the weight of the weakest old one


class Split(NamedTuple):
    """x = basis · rest. `residual` is the norm of the part of L x that the bond has no room for.

    `dropped` is the norm of what was cut off. `heavy` counts the states far above the cutoff.
    """

    basis: Array
    rest: Array
    residual: float
    dropped: float
    heavy: int


def split(
    arrays: Arrays,
    matrix: Array,
    sketch: Array | None,
    capacity: int,
    cutoff: float,
    time: float,
    truncate: bool,
    heavy: int = 0,
) -> Split:
    """Split a tall matrix of norm 1, into a basis of at most `capacity` states.

    With `truncate`, Schmidt values below `cutoff` go. `sketch` holds samples of where L leads. A direction that L
    would fill to more than the cutoff within `time` joins the basis, without weight. At a full bond it takes the
    place of a weaker one. States that were `heavy` at the last cut stay: they are not fading but passing through 0,
    as at a revival.
    """
    whole, rest = arrays.qr(matrix)
    basis, dropped, truncate = whole, 0.0, truncate or len(rest) > capacity
    unused = len(matrix) - len(rest)
    sketch = sketch if unused else None
    if sketch is None and not truncate:
        return Split(basis, rest, 0.0, 0.0, heavy)
    rotation, values, residual, total, outer = arrays.survey(whole, rest if truncate else None, sketch)
    if truncate:
        kept = min(capacity, max(1, min(heavy, len(rest)), int((values > cutoff).sum())))
        heavy = int((values > math.sqrt(cutoff)).sum())
        if kept < len(rest) or kept == capacity:
            dropped = math.sqrt(float(values[kept:] @ values[kept:]))
            basis, rest = basis @ rotation[:, :kept], rotation[:, :kept].conj().T @ rest
        values = values[:kept]
    free, worth = capacity - len(rest), max(GROW * cutoff / time, 30 * arrays.rounding * total)
    if not residual > worth or not (free or (truncate and SWAP * residual * time > values[-1])):
        return Split(basis, rest, residual, dropped, heavy)
    directions, rates = outer()
    wanted = min(int((rates > worth).sum()), unused)
    added = min(wanted, free)
    if not free:
        while added < min(wanted, len(rest) // 2) and SWAP * rates[added] * time > values[-1 - added]:
            added += 1
        dropped = math.hypot(dropped, *values[len(values) - added :].tolist())
    if not added:
        return Split(basis, rest, residual, dropped, heavy)
    new = arrays.qr(arrays.local.outside(whole, arrays.array(directions[:, :added])))[0]
    kept = min(len(rest), capacity - added)
    basis = arrays.joined([basis[:, :kept], new], 1)
    rest = arrays.joined([rest[:kept], arrays.zeros(added, rest.shape[1])], 0)
    return Split(basis, rest, math.sqrt(float(rates[added:] @ rates[added:])), dropped, heavy)
