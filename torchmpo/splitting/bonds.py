"""Choosing a bond's basis: drop the states without weight, and add those that L is about to fill."""

import math
from typing import NamedTuple

from torchmpo.splitting.arrays import Arrays
from torchmpo.splitting.local import Array

GROW = 3  # a new state must promise this many times the cutoff, so that it is not dropped at once
SWAP = 3  # sweeps, over which a new state's promise is compared with the weight of the weakest old one


class Split(NamedTuple):
    """x = basis · rest. `residual` is the norm of the part of L x that the bond has no room for.

    `dropped` is the norm of what was cut off.
    """

    basis: Array
    rest: Array
    residual: float
    dropped: float


def split(
    arrays: Arrays, matrix: Array, sketch: Array | None, room: int, cutoff: float, time: float, review: bool
) -> Split:
    """Split a tall matrix of norm 1, into a basis of at most `room` states.

    With `review`, Schmidt values below `cutoff` go. `sketch` holds samples of where L leads: a direction that it
    would fill to more than the cutoff within `time` joins the basis, without weight. At a full bond it takes the
    place of a weaker one.
    """
    basis, rest = arrays.qr(matrix)
    dropped, values = 0.0, None
    if review or len(rest) > room:
        rotation, values = arrays.svd(rest)
        kept = min(room, max(1, int((values > cutoff).sum())))
        if kept < len(rest) or kept == room:
            dropped = math.sqrt(float(values[kept:] @ values[kept:]))
            basis, rest = basis @ rotation[:, :kept], rotation[:, :kept].T @ rest
        values = values[:kept]
    if sketch is None or len(rest) == len(matrix):
        return Split(basis, rest, 0.0, dropped)
    (outside, residual), free = arrays.outside(basis, sketch), min(room, len(matrix)) - len(rest)
    if not free and values is None:
        return Split(basis, rest, residual, dropped)
    worth = max(GROW * cutoff / time, 30 * arrays.rounding * arrays.norm(sketch))
    if not residual > worth or not (free or (values is not None and SWAP * residual * time > values[-1])):
        return Split(basis, rest, residual, dropped)
    directions, rates = arrays.svd(outside)
    wanted = min(int((rates > worth).sum()), len(matrix) - len(rest))
    added = min(wanted, free)
    if values is not None and not free:
        while added < min(wanted, len(rest) // 2) and SWAP * rates[added] * time > values[-1 - added]:
            added += 1
        dropped = math.hypot(dropped, *values[len(values) - added :].tolist())
    if not added:
        return Split(basis, rest, residual, dropped)
    new = arrays.qr(arrays.local.outside(basis, arrays.array(directions[:, :added]))[0])[0]
    kept = min(len(rest), room - added)
    basis = arrays.joined([basis[:, :kept], new], 1)
    rest = arrays.joined([rest[:kept], arrays.zeros(added, rest.shape[1])], 0)
    return Split(basis, rest, math.sqrt(float(rates[added:] @ rates[added:])), dropped)
