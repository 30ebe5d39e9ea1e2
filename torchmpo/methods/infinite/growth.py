"""New bond states for an infinite MPO: those that the open couplings lead to, on each side by itself."""

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo.machine.devices import svd
from torchmpo.methods.infinite.environments import open_terms
from torchmpo.methods.infinite.operator import Side
from torchmpo.splitting.local import mixed, with_sketch
from torchmpo.state.trains import Train
from torchmpo.state.transfer import identity
from torchmpo.state.uniform_gauge import MixedGauge, rolled

SHARE = 0.4  # in one round, the states that promise this share of the best one's rate join together


def probed(gauge: MixedGauge, side: Side, probes: int, seed: int) -> list[Tensor]:
    """Return the open terms of each bond between random states outside the left basis and that basis.

    Shapes: (channels, probes, χ).
    """
    bras = []
    for site, tensor in enumerate(gauge.left):
        size, rows, _ = tensor.shape
        random = np.random.default_rng([seed, site])
        # The same tensor serves every cell, so the probes are turned as they pass, or their parts would add up alike.
        turns = np.linalg.qr(random.normal(size=(size, probes, probes)))[0]
        fresh = random.normal(size=(size * rows, probes)) / probes**0.5
        noise = torch.as_tensor(
            np.concatenate([fresh, turns.reshape(-1, probes)]), dtype=tensor.dtype, device=tensor.device
        )
        bras.append(with_sketch(tensor, tensor.new_zeros(size), noise))
    # The same turns at every distance would make some parts grow without bound.
    signs = torch.as_tensor(
        random.choice([-1.0, 1.0], (len(side.sizes), size)), dtype=tensor.dtype, device=tensor.device
    )
    return [each[:, -probes:] for each in open_terms(gauge.left, bras, side, signs)]


class Growth:
    """Finds where L leads out of the left basis, as seen by `partners`: states outside the right basis.

    A new state is built on those that are there already, old or new. So rounds of growth reach ever further back.
    `partners[i]` (channels, count, χ) are the right side's open terms on the bond i, in the mirrored numbering.
    """

    def __init__(self, gauge: MixedGauge, sides: tuple[Side, Side], partners: list[Tensor]) -> None:
        (own, other), self.cell = sides, list(gauge.left)
        self._old = [tensor.shape[2] for tensor in self.cell]
        self.open = open_terms(self.cell, self.cell, own)
        starts = np.cumsum([0, *own.sizes])
        self._parents = [
            channel
            for start, size in zip(starts, own.sizes[1:], strict=False)
            for channel in range(start, start + size)
        ]
        self._fresh, self._kets, self._acted, self._targets = own.sizes[0], list(self.cell), [], []
        # Few channels act on a site. The others only pass it.
        ends = zip(starts[1:], own.layers, strict=False)
        self._acting = [channel for end, layer in ends for channel in range(end - layer.shape[1], end)]
        for site, (tensor, bond) in enumerate(zip(self.cell, rolled(gauge.bonds), strict=True)):
            following, layers = (site + 1) % len(self.cell), torch.cat([layer[site] for layer in own.layers])
            acted = (layers @ tensor.flatten(1)).unflatten(2, tensor.shape[1:])
            coupled = bond @ mixed(own.across[following].T @ other.across[-following], partners[-following]).mT
            targets = tensor.transpose(0, 1).flatten(0, 1) @ coupled
            targets[self._acting] = acted.transpose(1, 2).flatten(1, 2) @ coupled[self._acting]
            self._acted.append(acted.flatten(1, 2))
            self._targets.append(targets.view(len(targets) * tensor.shape[1], -1))
        self._earlier = [self._continued(each) for each in self.open]

    def residuals(self) -> np.ndarray:
        """Return the norm of what L leads to outside both bases, on the bond after each site."""
        return torch.stack([self._outside(site).norm() for site in range(len(self.cell))]).cpu().numpy()

    def extend(self, worth: float, most: list[int]) -> None:
        """Add the states whose rate exceeds `worth`, the best first, and no more than `most` after each site."""
        while True:
            found = [svd(self._outside(site))[:2] for site in range(len(self.cell))]
            free = [
                limit - tensor.shape[2] + old for limit, tensor, old in zip(most, self.cell, self._old, strict=True)
            ]
            best = max(
                (float(rates[0]) for (_, rates), left in zip(found, free, strict=True) if left and len(rates)),
                default=0.0,
            )
            if not best > worth:
                return
            columns = []
            for (directions, rates), left, tensor in zip(found, free, self.cell, strict=True):
                count = min(left, int((rates > max(worth, SHARE * best)).sum()), len(directions) - tensor.shape[2])
                basis, new = tensor.flatten(0, 1), directions[:, :count]
                columns.append(torch.linalg.qr(new - basis @ (basis.T @ new))[0].view(*tensor.shape[:2], count))
            if not any(each.shape[2] for each in columns):
                return
            self._add(columns)

    def new_terms(self) -> list[Tensor]:
        """Return the open terms between the new states of each bond and the old ones."""
        return [each[:, old:] for each, old in zip(self.open, rolled(self._old, -1), strict=True)]

    def _continued(self, channels: Tensor) -> Tensor:
        """Return, for each channel after a site, the open term that it continues; 1 for those that begin there.

        Shapes: (channels, bra, ket) to (bra, channels, ket).
        """
        unit = identity(channels.shape[1], channels)[:, None, : channels.shape[2]]
        return torch.cat([unit.expand(-1, self._fresh, -1), channels[self._parents].transpose(0, 1)], 1)

    def _outside(self, site: int) -> Tensor:
        image = self._earlier[site].flatten(1) @ self._targets[site]
        image = image.unflatten(1, (len(self.cell[site]), -1)).transpose(0, 1).flatten(0, 1)
        basis = self.cell[site].flatten(0, 1)
        return image - basis @ (basis.T @ image)

    def _add(self, columns: Train) -> None:
        rows = []
        for new, earlier, ket, acted in zip(columns, self._earlier, self._kets, self._acted, strict=True):
            halves = torch.tensordot(new, earlier, ([1], [0])).permute(2, 1, 0, 3).flatten(2)
            rows.append(halves @ ket.flatten(0, 1))
            rows[-1][self._acting] = halves[self._acting] @ acted
        self.open = [torch.cat(pair, dim=1) for pair in zip(self.open, rolled(rows, -1), strict=True)]
        self._earlier = [self._continued(each) for each in self.open]
        parts = zip(self.cell, columns, rolled(columns, -1), strict=True)
        self.cell = [
            nn.functional.pad(torch.cat([old, new], 2), (0, 0, 0, before.shape[2])) for old, new, before in parts
        ]
