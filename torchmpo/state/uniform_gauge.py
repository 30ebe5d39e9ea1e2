"""The canonical form and the fixed points of a train that repeats for ever.

A cell is a list of tensors (q, left bond, right bond). Bond i lies left of site i.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmpo.machine.clock import check_stop
from torchmpo.machine.devices import svd
from torchmpo.saving import saved
from torchmpo.state.trains import Train
from torchmpo.state.transfer import bonds_in_use, identity

MOST_LAPS = 400
SQUARINGS = 14  # of a transfer matrix, which then reaches over 16,000 cells


@saved
class MixedGauge(NamedTuple):
    """left[i] bonds[i + 1] = bonds[i] right[i], with isometries `left` and `right`, and bonds of norm 1."""

    left: Train
    right: Train
    bonds: list[Tensor]

    @property
    def centres(self) -> Train:
        return [tensor @ bond for tensor, bond in zip(self.left, rolled(self.bonds), strict=True)]

    def mirrored(self) -> "MixedGauge":
        """Return the same state, read from right to left. Site i becomes −1 − i, and bond i becomes −i."""
        bonds = [self.bonds[-index].T for index in range(len(self.bonds))]
        return MixedGauge(mirrored(self.right), mirrored(self.left), bonds)


def rolled(items: list, steps: int = 1) -> list:
    """Return the list that has the item i + `steps` in place i."""
    return [items[(index + steps) % len(items)] for index in range(len(items))]


def mirrored(cell: Train) -> Train:
    return [tensor.mT for tensor in reversed(cell)]


def left_isometries(cell: Train, guess: Tensor, tolerance: float) -> tuple[Train, list[Tensor]]:
    """Return isometries Q and triangles R with R[i] cell[i] ∝ Q[i] R[i + 1], by repeated QR from R[0] = `guess`."""
    rest = guess / guess.norm()
    for _ in range(MOST_LAPS):
        check_stop()
        isometries, rests = [], [rest]
        for tensor in cell:
            basis, rest = torch.linalg.qr((rest @ tensor).flatten(0, 1))
            signs = torch.where(rest.diagonal() < 0, -1.0, 1.0).to(rest)
            rest = signs[:, None] * rest / rest.norm()
            isometries.append((basis * signs).unflatten(0, (len(tensor), -1)))
            rests.append(rest)
        if rest.shape == rests[0].shape and float((rest - rests[0]).norm()) <= tolerance:
            break
    return isometries, rests[:-1]


def from_left(left: Train, guess: Tensor, tolerance: float) -> MixedGauge:
    """Return the gauge of left isometries, with diagonal bonds. `guess` is about the matrix of bond 0."""
    turned, rests = left_isometries(mirrored(left), guess.T, tolerance)
    factors = [svd(rests[-index].T) for index in range(len(left))]
    pairs = list(zip(factors, rolled(factors), strict=True))
    return MixedGauge(
        [a[0].T @ tensor @ b[0] for tensor, (a, b) in zip(left, pairs, strict=True)],
        [a[2] @ tensor @ b[2].T for tensor, (a, b) in zip(mirrored(turned), pairs, strict=True)],
        [torch.diag(values) for _, values, _ in factors],
    )


def canonical(cell: Train, tolerance: float) -> MixedGauge:
    """Return the gauge of any cell."""
    left = left_isometries(cell, identity(cell[0].shape[1], cell[0]), tolerance)[0]
    return from_left(left, identity(left[0].shape[1], left[0]), tolerance)


def minimal(cell: Train, tolerance: float) -> Train:
    """Drop the bond states that nothing leads to, from either side. QR would choose them anew in each lap, for ever."""
    return mirrored(_reached(mirrored(_reached(cell, tolerance)), tolerance))


def _reached(cell: Train, tolerance: float) -> Train:
    cell, before = list(cell), None
    while before != (before := [each.shape for each in cell]):
        for index, following in enumerate(rolled([*range(len(cell))])):
            _, values, basis = svd(cell[index].flatten(0, 1))
            basis = basis[values > tolerance * values[0]]
            cell[index] = cell[index] @ basis.T
            cell[following] = basis @ cell[following]
    return cell


def truncated(gauge: MixedGauge, bond_dim: int, cutoff: float, tolerance: float) -> tuple[MixedGauge, list[float]]:
    """Cut a gauge with diagonal bonds. Returns it with the norm that each bond has lost."""
    values = [bond.diagonal() for bond in gauge.bonds]
    kept = [max(1, min(bond_dim, int((each > cutoff).sum()))) for each in values]
    lost = [float(each[count:].norm()) for each, count in zip(values, kept, strict=True)]
    if kept == [len(each) for each in values]:
        return gauge, lost
    cell = [tensor[:, :a, :b] for tensor, a, b in zip(gauge.left, kept, rolled(kept), strict=True)]
    left = left_isometries(cell, identity(kept[0], cell[0]), max(tolerance, 1e-6))[0]
    return from_left(left, gauge.bonds[0][: left[0].shape[1], : left[0].shape[1]], tolerance), lost


def from_centres(centres: Train, bonds: list[Tensor]) -> MixedGauge:
    """Return the isometries that fit best, from polar factors. No bond is inverted."""
    turns = [polar(bond) for bond in bonds]
    left = [polar(each.flatten(0, 1)).view_as(each) @ turn.T for each, turn in zip(centres, rolled(turns), strict=True)]
    turned = [polar(each.mT.flatten(0, 1)).view(each.mT.shape).mT for each in centres]
    return MixedGauge(left, [turn.T @ each for each, turn in zip(turned, turns, strict=True)], bonds)


def polar(matrix: Tensor) -> Tensor:
    """Return the isometry that is closest to a matrix."""
    left, _, right = svd(matrix)
    return left @ right


def fixed_points(matrices: list[Tensor]) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """Return the dominant vectors of a repeated product on each bond, from the left and from the right.

    They have the overlap 1, and the third list has the factor by which each matrix grows them.
    """
    power = matrices[0] if len(matrices) == 1 else torch.linalg.multi_dot(matrices)
    for _ in range(SQUARINGS // 2):
        power = torch.linalg.matrix_power(power / power.norm(), 4)
    lefts, rights = [power[power.norm(dim=1).argmax()]], [power[:, power.norm(dim=0).argmax()]]
    for matrix, mirror in zip(matrices[:-1], matrices[:0:-1], strict=True):
        lefts.append(lefts[-1] @ matrix)
        rights.append(mirror @ rights[-1])
    lefts = [each / each.norm() for each in lefts]
    rights = [rights[-index] / (left @ rights[-index]) for index, left in enumerate(lefts)]
    return lefts, rights, [a @ matrix @ b for a, matrix, b in zip(lefts, matrices, rolled(rights), strict=True)]


def one_site_states(cell: Train) -> Tensor:
    """Return each site's components, with a first entry of 1: (D, q)."""
    lefts, rights, scales = fixed_points([tensor[0] for tensor in cell])
    parts = zip(lefts, cell, rolled(rights), scales, strict=True)
    return torch.stack([left @ tensor @ right / scale for left, tensor, right, scale in parts])


def in_use(tensors: Tensor) -> Train:
    """Return padded tensors (D, q, χ, χ) as a cell without the padding."""
    sizes = [max(1, size) for size in bonds_in_use(tensors)]
    return [tensor[:, :a, :b] for tensor, a, b in zip(tensors, sizes, rolled(sizes), strict=True)]
