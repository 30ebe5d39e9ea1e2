"""⟨O| X |ρ⟩ for a superoperator X on any one site, any two, or a few: all from one pass each way."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchmpo.state.trains import Train


class Overlaps:
    """Both chains must share their scale evenly among the sites, since nothing is rescaled here."""

    def __init__(self, bra: Train, ket: Train) -> None:
        self._bra, self._ket = bra, ket
        unit = bra[0].new_ones(1, 1)
        self._lefts, self._closed, self._rights = [unit], [], [unit]
        for one, other in zip(bra, ket, strict=True):
            self._closed.append(self._lefts[-1] @ other)
            self._lefts.append(one.flatten(0, 1).T @ self._closed[-1].flatten(0, 1))
        self._opened: list[Tensor] = []
        for one, other in zip(bra[::-1], ket[::-1], strict=True):
            self._opened.insert(0, one @ self._rights[0])
            self._rights.insert(0, (self._opened[0] @ other.mT).sum(0))

    def total(self) -> float:
        return float(self._lefts[-1])

    def onsite(self) -> Tensor:
        """Return G with ⟨O| X_i |ρ⟩ = Σ X_st G[i, s, t]: (N, q, q)."""
        pairs = zip(self._opened, self._closed, strict=True)
        return torch.stack([opened.flatten(1) @ closed.flatten(1).T for opened, closed in pairs])

    def pairs(self, legs: Tensor, reach: int) -> Tensor:
        """Return ⟨O| legs[l]_i legs[m]_{i+r} |ρ⟩ as [i + r, r − 1, l, m]. The first legs all travel together."""
        count, size = len(legs), legs.shape[1]
        result, carried = legs.new_zeros(len(self._bra), reach, count, count), legs.new_zeros(0, 1, 1)
        for site, (bra, ket) in enumerate(zip(self._bra, self._ket, strict=True)):
            acted = (legs.flatten(0, 1) @ ket.flatten(1)).view(count, *ket.shape)
            closers = (self._opened[site] @ acted.mT).sum(1)
            result[site, : len(carried) // count] = (carried.flatten(1) @ closers.flatten(1).T).view(-1, count, count)
            onward = carried[: (reach - 1) * count]
            passed = (onward.flatten(0, 1) @ ket.transpose(0, 1).flatten(1)).view(*onward.shape[:2], size, ket.shape[2])
            opened = (self._lefts[site] @ acted).transpose(1, 2)
            carried = bra.transpose(0, 1).flatten(0, 1).T @ torch.cat([opened, passed]).flatten(1, 2)
        return result

    def products(self, factors: Mapping[int, Tensor]) -> float:
        """Return the overlap of a sum of products: each site's factors have the shape (products, q, q)."""
        carried = self._lefts[min(factors)][None, None]
        for site in range(min(factors), max(factors) + 1):
            ket = self._ket[site]
            acted = (factors[site] @ ket.flatten(1)).unflatten(2, ket.shape[1:]) if site in factors else ket
            carried = (self._bra[site].mT @ carried @ acted).sum(1, keepdim=True)
        return float((carried * self._rights[max(factors) + 1]).sum())
