"""S and f on a ring of any length, from the powers of the transfer matrix E = Σ_s A^s ⊗ A^s.

E is never formed: the ket and the bra are applied one after the other, at a cost of q χ⁵ each. The ket's half
serves the next power, every channel, and S. Only S costs χ⁶, in N D/2 large matrix products.
"""

import functools

import torch
from torch import Tensor

from torchmpo.estimators.systems import DenseSystem
from torchmpo.model.generator import Generator
from torchmpo.state.transfer import apply_onsite, identity, trace, transfer_matrix

CHUNK_ENTRIES = 2**20


def ring_system(tensors: Tensor, generator: Generator) -> DenseSystem:
    """Contract S and f exactly. f is the gradient of ⟨ρ|L|ρ⟩ with respect to the bra."""
    sites, arcs = generator.sites, _Arcs(tensors, generator)
    value, gradient = arcs.force()
    last = arcs.power(sites - 1)[1 % generator.cell]
    norm = (arcs.power(1)[0] * last.T).sum() * generator.cell
    metric = arcs.metric().div_(norm)
    # The holes of either copy, filled with the tensors themselves, give N times ρ.
    mean_derivative = metric @ tensors.flatten() / sites
    mean_value = float(value / norm)
    metric.addr_(mean_derivative, mean_derivative, alpha=-sites)
    force = gradient.flatten() / norm - sites * mean_value * mean_derivative
    return DenseSystem(tensors, metric, force, apply_onsite(generator.onsite, tensors), mean_derivative, mean_value)


class _Arcs:
    """The stretches of the double chain, of every length and from every site i of the cell.

    With P the product of k sites from i + 1, `halves[k, i]` is (1 ⊗ A_i^t) P, with the axes (bra, t, ket, χ²),
    and `arcs[k][i, l]` is E_l P. Channel 0 is the identity; the others are kept only where a pair needs them.
    """

    def __init__(self, tensors: Tensor, generator: Generator) -> None:
        self.tensors, self.generator = tensors, generator
        self.cell, self.size, self.bond, _ = cell, size, bond, _ = tensors.shape
        unit = identity(size, tensors)[None]
        self.channels = torch.cat([unit, generator.channels])
        bras = apply_onsite(self.channels.mT, tensors[:, None])
        self.bras = bras.permute(0, 1, 3, 4, 2).reshape(cell, -1, bond * size)  # rows (l, a), columns (b, t)
        self.kets = tensors.reshape(cell, 1, size * bond, bond)
        self.couplings = self._both_ways_round()
        coupled = self.couplings.flatten(1).any(dim=1).tolist()
        self.rows = [len(self.channels) * bond if needed else bond for needed in coupled]
        self.halves = tensors.new_empty(generator.sites - 1, cell, bond, size * bond, bond**2)
        self.arcs: list[Tensor] = []
        for length, rows in enumerate(self.rows):
            torch.matmul(
                self.kets, self._next(self.power(length), -1).view(cell, bond, bond, -1), out=self.halves[length]
            )
            arcs = torch.bmm(self.bras[:, :rows], self.halves[length].view(cell, bond * size, -1))
            self.arcs.append(arcs.view(cell, -1, bond**2, bond**2))

    def power(self, length: int) -> Tensor:
        """Return the product of `length` sites from each site: (D, χ², χ²)."""
        if length:
            return self.arcs[length - 1][:, 0]
        return identity(self.bond**2, self.tensors).expand(self.cell, -1, -1)

    def force(self) -> tuple[Tensor, Tensor]:
        """Return the interactions' ⟨ρ|L|ρ⟩ for one cell, and its gradient, by one pass back through the arcs."""
        cell, size, bond, sites = self.cell, self.size, self.bond, self.generator.sites
        value, gradient, from_strings = self._strings()
        by_bras = torch.zeros_like(self.bras)
        by_power = torch.zeros_like(self.power(1))
        for length in reversed(range(sites - 1)):
            rows, by_arcs = self.rows[length], torch.empty_like(self.arcs[length])
            by_arcs[:, 0] = by_power + from_strings[length + 1] if length + 1 in from_strings else by_power
            if rows > bond:  # the arc that completes the ring holds the pair's other leg
                partners = self._next(self.arcs[sites - 2 - length][:, 1:], -length - 1).flatten(2)
                by_arcs[:, 1:] = (self.couplings[length] @ partners).view(cell, -1, bond**2, bond**2).mT
                value = value + torch.dot(by_arcs[:, 1:].flatten(), self.arcs[length][:, 1:].flatten()) / 2
            by_arcs = by_arcs.view(cell, rows, -1)
            by_bras[:, :rows] += torch.bmm(by_arcs, self.halves[length].view(cell, bond * size, -1).mT)
            if length:
                by_halves = torch.bmm(self.bras[:, :rows].mT, by_arcs).view(cell, bond, size * bond, -1)
                by_power = self._next((self.kets.mT @ by_halves).view(cell, bond**2, -1), 1)
        by_bras = by_bras.view(cell, -1, bond, bond, size)
        return value, gradient + torch.einsum("ilabt,lst->isab", by_bras, self.channels)

    def metric(self) -> Tensor:
        """Return Σ ⟨∂ρ|∂ρ⟩ over the bra's holes in one cell and the ket's holes everywhere: (P, P).

        Distances beyond half the ring are the transpose of those below, so each is contracted once.
        """
        cell, size, bond, sites = self.cell, self.size, self.bond, self.generator.sites
        halves = self.halves.view(sites - 1, cell, bond, size, bond, bond, bond)
        half = halves.new_zeros(cell, size, bond, bond, cell, size, bond, bond)
        chunk, width = max(1, CHUNK_ENTRIES // (size * bond**4)), size * bond**2
        for first in range(cell):
            for second in range(cell):
                distances = range((second - first - 1) % cell + 1, sites // 2 + 1, cell)
                block = halves.new_zeros(width, width)
                for begin in range(0, len(distances), chunk):
                    chosen = distances[begin : begin + chunk]
                    # Rows: the distance, and the two bonds on which the arcs meet. Columns: each arc's open legs.
                    # E does not change when bra and ket are swapped, so the outer arc is a ket's half too.
                    inner = torch.stack([halves[r - 1, first].permute(2, 3, 0, 1, 4) for r in chosen])
                    outer = torch.stack([halves[sites - r - 1, second].permute(3, 2, 0, 1, 4) for r in chosen])
                    if 2 * chosen[-1] == sites:
                        inner[-1] /= 2
                    block.addmm_(inner.view(-1, width).T, outer.view(-1, width))
                half[first, :, :, :, second] = block.view(bond, size, bond, bond, size, bond).permute(1, 5, 0, 4, 2, 3)
            same_site = self.power(sites - 1)[(first + 1) % cell].view((bond,) * 4).permute(2, 0, 3, 1) / 2
            half[first, :, :, :, first].diagonal(dim1=0, dim2=3).add_(same_site[..., None])
        flat = half.view(cell * width, -1)
        return flat.T.contiguous().add_(flat)

    def _next(self, by_site: Tensor, shift: int) -> Tensor:
        return by_site.roll(shift, 0) if shift % self.cell else by_site

    def _both_ways_round(self) -> Tensor:
        """Return the coupling of site i to the site k + 1 further on, whichever way the pair runs: (N − 1, D, l, m)."""
        couplings, sites = self.generator.couplings.transpose(0, 1), self.generator.sites
        forward = torch.nn.functional.pad(couplings, (0, 0, 0, 0, 0, 0, 0, sites - 1 - len(couplings)))
        lengths = torch.arange(sites - 1, device=couplings.device)[:, None]
        partners = (torch.arange(self.cell, device=couplings.device) + lengths + 1) % self.cell
        return forward + forward[sites - 2 - lengths, partners].mT

    def _strings(self) -> tuple[Tensor, Tensor, dict[int, Tensor]]:
        """Return the strings' value, and its gradients by the bra at their own sites and by the powers between."""
        value, ket, sites = self.tensors.new_zeros(()), self.tensors, self.generator.sites
        if not self.generator.strings:
            return value, torch.zeros_like(ket), {}
        with torch.enable_grad():
            bra = ket.clone().requires_grad_()
            powers: dict[int, Tensor] = {}
            for string in self.generator.strings:
                blocks = []
                for offset, end in zip(string.offsets, [*string.offsets[1:], sites], strict=True):
                    acted = apply_onsite(string.factor(offset), ket.roll(-offset, 0)[:, None])
                    blocks.append(transfer_matrix(bra.roll(-offset, 0)[:, None], acted))
                    if gap := end - offset - 1:
                        power = powers.setdefault(gap, self.power(gap).clone().requires_grad_())
                        blocks.append(power.roll(-offset - 1, 0)[:, None])
                value = value + string.weights @ trace(functools.reduce(torch.matmul, blocks)).sum(1)
            by_bra, *by_powers = torch.autograd.grad(value, [bra, *powers.values()])
        return value.detach(), by_bra, dict(zip(powers, by_powers, strict=True))
