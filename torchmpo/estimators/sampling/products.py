"""Partial products L_j and R_j of a batch of configurations (Supplementary Note 1 A).

A partial product is kept as k rows of length χ. On a ring k = χ. One row is exact on an open chain, and also on
a ring so long that a product of `memory` matrices has rank one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmpo.state.transfer import apply_onsite, identity

RESCALE_EVERY, LOOK_EVERY = 8, 64  # sites; a look at the rank of the products waits for the device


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

    Shapes: states (N, n); lefts, rights (N + 1, n, k, χ); scales (N, n, 1, 1).
    """

    states: Tensor
    lefts: Tensor
    rights: Tensor
    scales: Tensor

    def divided(self, rows: Tensor, site: int) -> Tensor:
        """Divide rows that have just passed `site` by its scale, in place."""
        return rows.div_(self.scales[site % len(self.scales)])

    def scaled_rights(self) -> Tensor:
        """Return the rows that close each site j, so that Σ (lefts[j] A^{x_j}) ∘ result[j] = 1: (N, n, k, χ)."""
        return self.rights[1:] / self.scales


class Amplitudes:
    """The state as the sampler sees it: matrices (D, q, χ, χ) in the sampling basis, and how to close the chain.

    `memory` is None where full products are needed, and 0 on an open chain. `compiled` asks for the Numba loops,
    which serve real double precision on the CPU. A GPU `scans`: it forms the products of all sites at once, in log N
    rounds, at χ times the operations.
    """

    def __init__(self, matrices: Tensor, sites: int, memory: int | None, compiled: bool = False) -> None:
        self.matrices, self.sites, self.memory = matrices, sites, memory
        self.size, self.device = matrices.shape[1], matrices.device
        self.compiled = compiled and matrices.device.type == "cpu" and matrices.dtype == torch.float64
        self.forward, self.backward = Factors(matrices), Factors(matrices.mT)
        self.rank, self.scans = matrices.shape[-1] if memory is None else 1, self.device.type != "cpu"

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

    def all_alternatives(self, lefts: Tensor, rights: Tensor) -> Tensor:
        """Do the same on all sites. Shapes: lefts, rights (N, n, k, χ); result (N, n, q)."""
        lefts, rights = (each.unflatten(0, (-1, len(self.matrices))) for each in (lefts, rights))
        if self.rank > 1:
            return ((lefts.mT @ rights).flatten(3) @ self.matrices.flatten(2).mT).flatten(0, 1)
        candidates = torch.einsum("cina,ixab->cinxb", lefts[:, :, :, 0], self.matrices)
        return (candidates * rights).sum(4).flatten(0, 1)

    def rows_around(self, states: Tensor, begin: int, end: int) -> tuple[Tensor, list[Tensor]]:
        """Return the rows left of the site `begin`, and those right of each site up to `end`, the last first."""
        if self.scans:
            lefts, rights = self._scanned(self._own_matrices(states), states)
            return lefts[begin], list(rights[begin:end].flip(0))
        found = [self.edge(states, end, from_left=False)]
        for site in range(end - 1, begin, -1):
            rows = self.backward.times(found[-1], site, states[site])
            found.append(normalised(rows) if site % RESCALE_EVERY == 0 else rows)
        return self.edge(states, begin, from_left=True), found

    def edge(self, states: Tensor, bond: int, from_left: bool) -> Tensor:
        """Return the rows that stand for everything on one side of `bond`, which is 0 or N unless the rank is one."""
        rows = self._first_rows(states.shape[1])
        if not self.memory:
            return rows
        path = range(bond - self.memory, bond) if from_left else range(bond + self.memory - 1, bond - 1, -1)
        for site in path:
            rows = (self.forward if from_left else self.backward).times(rows, site, states[site % self.sites])
            rows = normalised(rows) if site % RESCALE_EVERY == 0 else rows
        return normalised(rows)

    def products(self, states: Tensor) -> Products:
        """Return the partial products of configurations (N, n)."""
        return self._by_scan(states) if self.scans else self._site_by_site(states)

    def _site_by_site(self, states: Tensor) -> Products:
        sites, scales = self.sites, self.matrices.new_ones(*states.shape, 1, 1)
        lefts, rescaled = [self.edge(states, 0, from_left=True)], range(RESCALE_EVERY - 1, self.sites, RESCALE_EVERY)
        for site in range(sites):
            lefts.append(self.forward.times(lefts[-1], site, states[site]))
            if site in rescaled:
                scales[site] = row_norm(lefts[-1])
                lefts[-1] /= scales[site]
        rights = [self.edge(states, sites, from_left=False)]
        # The last scale makes the overlap on the closing bond that of the first, and the rights make both 1.
        overlap = _overlaps(lefts[0], rights[0])
        last = _overlaps(lefts[-1], rights[0]) / overlap
        lefts[-1], scales[-1], rights[0] = lefts[-1] / last, scales[-1] * last, rights[0] / overlap
        for site in reversed(range(sites)):
            rows = self.backward.times(rights[-1], site, states[site])
            rights.append(rows.div_(scales[site]) if site in rescaled or site == sites - 1 else rows)
        return Products(states, torch.stack(lefts), torch.stack(rights[::-1]), scales)

    def _by_scan(self, states: Tensor) -> Products:
        own = self._own_matrices(states)
        lefts, rights = self._scanned(own, states)
        lefts = normalised(lefts)
        images = lefts @ own
        scales = row_norm(images).to(own.dtype)
        scales[-1] = _overlaps(images[-1], rights[-1]) / _overlaps(lefts[0], rights[-1])
        lefts, rights = torch.cat([lefts[:1], images / scales]), torch.cat([rights[:1] @ own[0].mT, rights])
        return Products(states, lefts, rights / _overlaps(lefts, rights), scales)

    def _scanned(self, own: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rows on either side of each site, up to a positive factor, by Blelloch's scan of a tree."""
        levels, unit = [], identity(own.shape[-1], own).expand_as(own[:1])
        while len(own) > 1:
            levels.append(own := torch.cat([own, unit]) if len(own) % 2 else own)
            own = normalised(own[::2] @ own[1::2])
        lefts = rights = self._first_rows(states.shape[1])[None]
        if self.memory:
            lefts, rights = lefts @ own, rights @ own.mT
        for level in reversed(levels):
            lefts, rights = lefts[: len(level) // 2], rights[: len(level) // 2]
            lefts = torch.stack([lefts, lefts @ level[::2]], dim=1).flatten(0, 1)
            rights = torch.stack([rights @ level[1::2].mT, rights], dim=1).flatten(0, 1)
        return lefts[: self.sites], rights[: self.sites]

    def _own_matrices(self, states: Tensor) -> Tensor:
        return self.matrices[torch.arange(self.sites, device=self.device)[:, None] % len(self.matrices), states]

    def _first_rows(self, count: int) -> Tensor:
        """Where the products forget their start, any row will do."""
        bond = self.matrices.shape[-1]
        if not self.memory:
            return identity(bond, self.matrices)[: self.rank].expand(count, -1, -1)
        return (1 / (1 + torch.arange(bond, device=self.device) * 2**0.5)).to(self.matrices).expand(count, 1, -1)


def _overlaps(lefts: Tensor, rights: Tensor) -> Tensor:
    return (lefts * rights).sum(dim=(-2, -1), keepdim=True)


def row_norm(rows: Tensor) -> Tensor:
    """Return the norm of each sample's rows, never zero: (…, 1, 1)."""
    return torch.linalg.vector_norm(rows, dim=(-2, -1), keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)


def normalised(rows: Tensor) -> Tensor:
    """Return each sample's rows with norm 1."""
    return rows / row_norm(rows)


def memory_length(matrices: Tensor, states: Tensor, tolerance: float) -> int | None:
    """Return how many matrices it takes for the products of all the given configurations to reach rank one.

    Returns None if half the ring is not enough. Shapes: matrices (D, q, χ, χ); states (N, n).
    """
    factors, bond = Factors(matrices), matrices.shape[-1]
    product, longest = identity(bond, matrices).expand(states.shape[1], -1, -1), len(states) // 2 if bond > 1 else 0
    for first in range(0, longest - RESCALE_EVERY + 1, LOOK_EVERY):
        found = []
        for site in range(first, min(first + LOOK_EVERY, longest)):
            product = factors.times(product, site, states[site])
            if site % RESCALE_EVERY == RESCALE_EVERY - 1:
                found.append(product := normalised(product))
        # A matrix of rank one is the cross through its largest entry.
        stack = torch.stack(found)
        largest = stack.abs().flatten(2).argmax(2)[..., None, None]
        stack = stack / stack.flatten(2).take_along_dim(largest[..., 0], 2)[..., None]
        cross = stack.take_along_dim(largest % bond, 3) * stack.take_along_dim(largest // bond, 2)
        for index, miss in enumerate((stack - cross).abs().amax(dim=(1, 2, 3)).tolist(), 1):
            if miss <= tolerance:
                return first + index * RESCALE_EVERY
    return None


def in_frame(frame: Tensor, tensors: Tensor) -> Tensor:
    """Return the matrices A^x of the sampling basis, in the frame's precision."""
    return apply_onsite(frame, tensors.to(frame.dtype))
