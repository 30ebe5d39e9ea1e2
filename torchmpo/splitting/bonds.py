"""Choosing a bond's basis: drop the states without weight, and add those that L is about to fill."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.splitting.arrays import Arrays, HostArrays
from torchmpo.splitting.local import Array

GROW = 3  # a new state must promise this many times the cutoff, so that it is not dropped at once
SWAP = 3  # sweeps, over which a new state's promise is compared with the weight of the weakest old one
NOISE = 30  # roundings, below which a direction of the sketch means nothing
SHRINK = 0.75  # the bond of a batch keeps its size until this share of it would do


class Limits(NamedTuple):
    """What decides on a bond's states: its `capacity`, the `cutoff`, and the `time` in which a new one may fill.

    Only with `truncate` may states go that have weight. `counted` is the count of the bond's last `Split`, or 0.
    """

    capacity: int
    cutoff: float
    time: float
    truncate: bool
    counted: int = 0


class Split(NamedTuple):
    """x = basis · rest. There are three `figures`.

    They are the squares of the part of L x that the bond has no room for and of what was cut, and a count of states.
    """

    basis: Array
    rest: Array
    figures: Any


def split(arrays: HostArrays, matrix: Array, sketch: Array | None, limits: Limits) -> Split:
    """Split a tall matrix of norm 1. The count is that of the *heavy* states, far above the cutoff.

    Schmidt values below the cutoff go. `sketch` holds samples of where L leads. A direction that L would fill to more
    than the cutoff joins the basis, without weight. At a full bond it takes the place of a weaker one. States that
    were heavy at the last cut stay: they are not fading but passing through 0, as at a revival.
    """
    (capacity, cutoff, time, truncate, heavy), (whole, rest) = limits, arrays.qr(matrix)
    basis, dropped, truncate, unused = whole, 0.0, truncate or len(rest) > capacity, len(matrix) - len(rest)
    if truncate:
        rotation, values = arrays.svd(rest)
        kept = min(capacity, max(1, min(heavy, len(rest)), int((values > cutoff).sum())))
        heavy = int((values > math.sqrt(cutoff)).sum())
        if kept < len(rest) or kept == capacity:
            dropped = float(values[kept:] @ values[kept:])
            basis, rest = basis @ rotation[:, :kept], rotation[:, :kept].conj().T @ rest
        values = values[:kept]
    if sketch is None or not unused:
        return Split(basis, rest, (0.0, dropped, heavy))
    residual = arrays.norm(outer := arrays.local.outside(whole, sketch))
    free, worth = capacity - len(rest), max(GROW * cutoff / time, NOISE * arrays.rounding * arrays.norm(sketch))
    if not residual > worth or not (free or (truncate and SWAP * residual * time > values[-1])):
        return Split(basis, rest, (residual**2, dropped, heavy))
    directions, rates = arrays.svd(outer)
    wanted = min(int((rates > worth).sum()), unused)
    added = min(wanted, free)
    if not free:
        while added < min(wanted, len(rest) // 2) and SWAP * rates[added] * time > values[-1 - added]:
            added += 1
        dropped += float(np.square(values[len(values) - added :]).sum())
    if added:
        new = arrays.qr(arrays.local.outside(whole, arrays.array(directions[:, :added])))[0]
        kept = min(len(rest), capacity - added)
        basis = arrays.joined([basis[:, :kept], new], 1)
        rest = arrays.joined([rest[:kept], arrays.zeros(added, rest.shape[1])], 0)
    return Split(basis, rest, (float(rates[added:] @ rates[added:]), dropped, heavy))


def masked_split(arrays: Arrays, matrix: Tensor, sketch: Tensor | None, limits: Limits) -> Split:
    """Do the same for a batch, without waiting for the device. The count is that of the states which are *needed*.

    So the size of the bond is settled beforehand: what it needed the last time, and room for all that the sketch may
    find. Old and new states then compete for those places, each member by itself.
    """
    (capacity, cutoff, time, truncate, needed), (rows, columns) = limits, matrix.shape[-2:]
    old, probes = min(rows, columns), 0 if sketch is None else sketch.shape[-1]
    size = min(capacity, rows, old + probes, (needed or old) + (probes or old))
    size = size if size >= old or old > capacity or (truncate and size < SHRINK * old) else old
    both, triangle = torch.linalg.qr(matrix if sketch is None else torch.cat([matrix, sketch], dim=-1))
    rest, new = triangle[..., :old, :columns], both.shape[-1] - old
    if size == old and not new:
        figures = matrix.real.new_zeros(3, *matrix.shape[:-2])
        figures[2] = needed or old
        return Split(both, rest, figures)
    rotation, rest, values = _graded(rest)
    places, states = torch.arange(old, device=rest.device), both[..., :old] @ rotation
    claims, counts = values + 2 * (places < (old + 1) // 2 if truncate else values > cutoff), (values > cutoff).sum(-1)
    if new:
        directions, _, rates = _graded(triangle[..., old:, columns:])
        noise = NOISE * arrays.rounding * torch.linalg.matrix_norm(triangle[..., columns:])
        is_worth = rates > noise.clamp_min(GROW * cutoff / time)[..., None]
        claims = torch.cat([claims, torch.where(is_worth, (SWAP * time * rates).clamp_max(1), -1)], dim=-1)
        states, values = torch.cat([states, both[..., old:] @ directions], dim=-1), torch.cat([values, rates], dim=-1)
        rest, counts = torch.nn.functional.pad(rest, (0, 0, 0, new)), counts + is_worth.sum(-1)
    chosen = claims.topk(size).indices
    lost = values.square().scatter(-1, chosen, 0)
    figures = torch.stack(
        [lost[..., old:].sum(-1), lost[..., :old].sum(-1), counts.clamp(max(1, needed - 1), capacity)]
    )
    return Split(states.take_along_dim(chosen[..., None, :], -1), rest.take_along_dim(chosen[..., None], -2), figures)


def _graded(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a unitary U, U† matrix, and the norms of its rows, which are about the singular values.

    An SVD would wait for the device. This is one step of the QR algorithm, and each sweep starts from the last one's.
    """
    order = torch.linalg.vector_norm(matrix, dim=-1).argsort(descending=True)
    rotation = torch.linalg.qr(matrix @ matrix.take_along_dim(order[..., None], -2).mH)[0]
    turned = rotation.mH @ matrix
    return rotation, turned, torch.linalg.vector_norm(turned, dim=-1)
