"""A Lindbladian at one time, in the one form that all estimators read."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchmpo.model.lattice import is_open


@dataclass(frozen=True, eq=False)
class String:
    """Σ_i weights[i] Σ_k ⊗_p factors[k, p] on the sites i + offsets[p], for three or more rising offsets from 0.

    Shapes: factors (products, len(offsets), q, q); weights (D,), which carry the term's size.
    """

    offsets: tuple[int, ...]
    factors: Tensor
    weights: Tensor

    def factor(self, offset: int) -> Tensor:
        """Return the superoperators at `offset`, identities where the string skips a site: (products, q, q)."""
        if offset in self.offsets:
            return self.factors[:, self.offsets.index(offset)]
        first = self.factors[:, 0]
        return torch.eye(first.shape[-1], dtype=first.dtype, device=first.device).expand_as(first)


@dataclass(frozen=True, eq=False)
class Generator:
    """L = Σ_i onsite[i] + Σ couplings[i, r − 1, l, m] channels[l]_i channels[m]_{i+r} + strings.

    Site i stands for i, i + D, i + 2D, …. With D < N a term goes the short way round the ring; with D = N no
    term crosses from the last site to the first. q = d².
    Shapes: onsite (D, q, q); channels (channels, q, q); couplings (D, reach, channels, channels).
    """

    sites: int
    onsite: Tensor
    channels: Tensor
    couplings: Tensor
    strings: tuple[String, ...]

    @functools.cached_property
    def on_host(self) -> Self:
        """The same generator on the host, where a look at it keeps no device waiting."""
        return self if self.onsite.is_cpu else self.to(torch.device("cpu"))

    def to(self, device: torch.device) -> Self:
        """Return the generator on a device."""
        strings = tuple(String(s.offsets, s.factors.to(device), s.weights.to(device)) for s in self.strings)
        onsite, channels, couplings = (each.to(device) for each in (self.onsite, self.channels, self.couplings))
        moved = type(self)(self.sites, onsite, channels, couplings, strings)
        if self.onsite.is_cpu:
            vars(moved)["on_host"] = self
        return moved

    @property
    def is_open(self) -> bool:
        return is_open(self.cell, self.sites)

    @property
    def cell(self) -> int:
        return len(self.onsite)

    @property
    def reach(self) -> int:
        """The largest difference of site numbers in a pair term."""
        return self.couplings.shape[1]

    @property
    def span(self) -> int:
        """The largest difference of site numbers in a string."""
        return max((string.offsets[-1] for string in self.strings), default=0)

    def rate(self) -> float:
        """Return the size of L per site: the inverse of its fastest time scale."""
        total = self.onsite.flatten(1).norm(dim=1).max() + self.couplings.flatten(2).norm(dim=2).sum(1).max()
        return float(total) + sum(float(string.weights.abs().max()) for string in self.strings)

    @functools.cached_property
    def remaining(self) -> list[float]:
        """For r = 1, 2, …, the largest coupling of range r or more, relative to the largest of all."""
        if not self.couplings.any():
            return []
        sizes = self.couplings.abs().amax(dim=(0, 2, 3))
        return (sizes.flip(0).cummax(0).values.flip(0) / sizes.max()).tolist()

    def transformed(self, forward: Tensor, backward: Tensor) -> Self:
        """Return the generator that acts on `forward` @ (one-site vectors), with `backward` the inverse."""

        def convert(superoperators: Tensor) -> Tensor:
            return forward @ superoperators.to(forward.dtype) @ backward

        strings = tuple(String(s.offsets, convert(s.factors), s.weights.to(forward.dtype)) for s in self.strings)
        couplings = self.couplings.to(forward.dtype)
        return type(self)(self.sites, convert(self.onsite), convert(self.channels), couplings, strings)

    def mean_field(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """Return the one-site superoperators (D, q, q) and the constant per site that centring the pairs frees.

        With `means` (D, channels): a ⊗ b = (a − ā) ⊗ (b − b̄) + ā b + a b̄ − ā b̄.
        """
        distances = torch.arange(1, self.reach + 1, device=means.device)
        partners = (torch.arange(self.cell, device=means.device)[:, None] + distances) % self.cell
        on_first = torch.einsum("irlm,irm->il", self.couplings, means[partners])
        on_second = torch.einsum("irlm,il->irm", self.couplings, means)
        fields = on_first.index_add(0, partners.flatten(), on_second.flatten(0, 1))
        return torch.einsum("il,lst->ist", fields, self.channels), -(on_first * means).sum() / self.cell

    def shortened(self, sites: int, means: Tensor) -> Self:
        """Return the generator of a shorter ring, with the pairs that do not fit replaced by their mean field."""
        reach = min(self.reach, sites // 2)
        far = self.couplings.clone()
        far[:, :reach] = 0
        fields, _ = replace(self, couplings=far).mean_field(means)
        return replace(self, sites=sites, onsite=self.onsite + fields, couplings=self.couplings[:, :reach])
