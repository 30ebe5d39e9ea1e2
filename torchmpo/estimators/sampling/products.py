"""Partial products L_j and R_j of a batch of configurations (Supplementary Note 1 A).

A partial product is kept as k rows of length χ. On a ring k = χ. One row is exact on an open chain, and also on
a ring so long that a product of `memory` matrices has rank one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmpo.state.transfer import apply_onsite, identity, rescaled

RESCALE_EVERY = 8


class Factors:
    """Matrices M[i, x] from which each sample picks its own. Shape (D, q, χ, columns)."""

    def __init__(self, matrices: Tensor) -> None:
        self.matrices = list(matrices.contiguous())
        self.wide = list(matrices.transpose(1, 2).flatten(2).contiguous())
        self._size, self._offsets = matrices.shape[1], dict[int, Tensor]()

    def candidates(self, rows: Tensor, site: int) -> Tensor:
        """Return row @ M[site, x] for every x. Shapes: rows (n, 1, χ); result (n, q, columns)."""
        return (rows @ self.wide[site % len(self.wide)]).view(rows.shape[0], self._size, -1)

    def picked(self, candidates: Tensor, states: Tensor) -> Tensor:
        """Return each sample's own candidate: (n, 1, columns)."""
        count, size, columns = candidates.shape
        if count not in self._offsets:
            self._offsets[count] = torch.arange(0, count * size, size, device=states.device)
        return candidates.view(-1, 1, columns).index_select(0, self._offsets[count] + states)

    def times(self, rows: Tensor, site: int, states: Tensor) -> Tensor:
        """Return rows @ M[site, states]. Shapes: rows (n, k, χ); states (n,); result (n, k, columns)."""
        if rows.shape[1] == 1:  # one large product for all x beats n small ones, although it wastes a factor q
            return self.picked(self.candidates(rows, site), states)
        return torch.bmm(rows, self.matrices[site % len(self.matrices)].index_select(0, states))


@dataclass(frozen=True, eq=False)
class Products:
    """Rows such that Σ lefts[j] ∘ rights[j] = 1 on every bond j, and lefts[j + 1] = lefts[j] A^{x_j} / scales[j].

    `scales` omits the sites where it is 1. Shapes: states (N, n); lefts, rights (N + 1, n, k, χ); scales (n, 1, 1).
    For single rows, `candidates[j]` is lefts[j] A^x for every x: (n, q, χ).
    """

    states: Tensor
    lefts: Tensor
    rights: Tensor
    scales: dict[int, Tensor]
    candidates: list[Tensor | None]

    def divided(self, rows: Tensor, site: int) -> Tensor:
        """Divide rows that have just passed `site` by its scale, in place."""
        scale = self.scales.get(site % len(self.states))
        return rows if scale is None else rows.div_(scale)

    def scaled_rights(self) -> Tensor:
        """Return the rows that close each site j, so that Σ (lefts[j] A^{x_j}) ∘ result[j] = 1: (N, n, k, χ)."""
        rights = self.rights[1:].clone()
        for site, scale in self.scales.items():
            rights[site] /= scale
        return rights


class Amplitudes:
    """The state as the sampler sees it: matrices (D, q, χ, χ) in the sampling basis, and how to close the chain.

    `memory` is None where full products are needed, and 0 on an open chain. `compiled` asks for the Numba loops,
    which serve real double precision on the CPU.
    """

    def __init__(self, matrices: Tensor, sites: int, memory: int | None, compiled: bool = False) -> None:
        self.matrices, self.sites, self.memory = matrices, sites, memory
        self.size, self.device = matrices.shape[1], matrices.device
        self.compiled = compiled and matrices.device.type == "cpu" and matrices.dtype == torch.float64
        self.forward, self.backward = Factors(matrices), Factors(matrices.mT)
        self.rank = matrices.shape[-1] if memory is None else 1

    def candidates(self, left: Tensor, site: int) -> Tensor | None:
        """Return what `alternatives` and `onward` share, if the rows are single."""
        return self.forward.candidates(left, site) if self.rank == 1 else None

    def onward(self, left: Tensor, site: int, states: Tensor, candidates: Tensor | None) -> Tensor:
        """Return L A^states."""
        return self.forward.times(left, site, states) if candidates is None else self.forward.picked(candidates, states)

    def alternatives(self, left: Tensor, right: Tensor, site: int, candidates: Tensor | None) -> Tensor:
        """Return tr(L A^x R) for every local state x. Shapes: left, right (n, k, χ); result (n, q)."""
        if candidates is not None:
            return (candidates * right).sum(2)
        environment = torch.bmm(left.mT, right)  # one product serves all x
        return environment.flatten(1) @ self.matrices[site % len(self.matrices)].flatten(1).T

    def edge(self, states: Tensor, bond: int, from_left: bool) -> Tensor:
        """Return the rows that stand for everything on one side of `bond`, which is 0 or N unless the rank is one."""
        unit = identity(self.matrices.shape[-1], self.matrices)
        if not self.memory:
            return unit[: self.rank].expand(states.shape[1], -1, -1)
        rows = (1 / (1 + torch.arange(len(unit), device=unit.device) * 2**0.5)).to(unit).expand(states.shape[1], 1, -1)
        path = range(bond - self.memory, bond) if from_left else range(bond + self.memory - 1, bond - 1, -1)
        for site in path:
            rows = (self.forward if from_left else self.backward).times(rows, site, states[site % self.sites])
            rows = normalised(rows) if site % RESCALE_EVERY == 0 else rows
        return normalised(rows)

    def products(self, states: Tensor) -> Products:
        """Return the partial products of configurations (N, n)."""
        sites, scales, candidates = self.sites, {}, []
        lefts = [self.edge(states, 0, from_left=True)]
        for site in range(sites):
            candidates.append(self.candidates(lefts[-1], site))
            lefts.append(self.onward(lefts[-1], site, states[site], candidates[-1]))
            if site % RESCALE_EVERY == RESCALE_EVERY - 1:
                scales[site] = row_norm(lefts[-1])
                lefts[-1] /= scales[site]
        rights = [self.edge(states, sites, from_left=False)]
        # The last scale makes the overlap on the closing bond that of the first, and the rights make both 1.
        overlap = (lefts[0] * rights[0]).sum(dim=(1, 2), keepdim=True)
        last = (lefts[-1] * rights[0]).sum(dim=(1, 2), keepdim=True) / overlap
        lefts[-1] = lefts[-1] / last
        scales[sites - 1] = scales.get(sites - 1, 1) * last
        rights[0] = rights[0] / overlap
        for site in reversed(range(sites)):
            rows = self.backward.times(rights[-1], site, states[site])
            rights.append(rows.div_(scales[site]) if site in scales else rows)
        return Products(states, torch.stack(lefts), torch.stack(rights[::-1]), scales, candidates)


def row_norm(rows: Tensor) -> Tensor:
    """Return the norm of each sample's rows, never zero: (n, 1, 1)."""
    return torch.linalg.vector_norm(rows, dim=(1, 2), keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)


def normalised(rows: Tensor) -> Tensor:
    """Return each sample's rows with norm 1."""
    return rows / row_norm(rows)


def memory_length(matrices: Tensor, states: Tensor, tolerance: float) -> int | None:
    """Return how many matrices it takes for the products of all the given configurations to reach rank one.

    Returns None if half the ring is not enough. Shapes: matrices (D, q, χ, χ); states (N, n).
    """
    factors, bond = Factors(matrices), matrices.shape[-1]
    product = identity(bond, matrices).expand(states.shape[1], -1, -1)
    for site in range(len(states) // 2 if bond > 1 else 0):
        product = factors.times(product, site, states[site])
        if site % RESCALE_EVERY == RESCALE_EVERY - 1:
            product = rescaled(product)[0]
            # A matrix of rank one is the cross through its largest entry.
            largest, samples = product.abs().flatten(1).argmax(1), torch.arange(len(product), device=product.device)
            row, column = product[samples, largest // bond], product[samples, :, largest % bond]
            cross = column[:, :, None] * (row / row[samples, largest % bond, None])[:, None]
            if (product - cross).abs().max() <= tolerance:
                return site + 1
    return None


def in_frame(frame: Tensor, tensors: Tensor) -> Tensor:
    """Return the matrices A^x of the sampling basis, in the frame's precision."""
    return apply_onsite(frame, tensors.to(frame.dtype))
