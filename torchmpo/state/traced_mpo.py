"""Reduced states of a `PeriodicMPO`, on a ring and with open boundaries."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.model.operators import components, operator
from torchmpo.state.norms import region_log_norm
from torchmpo.state.traced import Traced
from torchmpo.state.transfer import boundary_vectors, chain_product, rescaled, trace, trimmed, unit_trace


class TracedRing(Traced):
    """It keeps the stretches between sites, so that nothing costs N² on a ring."""

    def __init__(self, state: Any) -> None:
        super().__init__(state)
        self.tensors = unit_trace(state.tensors.detach().double(), self.lattice.sites)
        self.traced = self.tensors[:, 0] * self.local_dim**0.5
        self._stretches: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def stretch(self, start: int, length: int) -> tuple[Tensor, Tensor]:
        """Return the product of `length` traced sites from `start`, and the logarithm of the factor taken out."""
        key = (start % self.cell, length)
        if key not in self._stretches:
            self._stretches[key] = self._multiply(*key)
        return self._stretches[key]

    def _multiply(self, start: int, length: int) -> tuple[Tensor, Tensor]:
        """Split a stretch at the edge of the cell, so that its parts are heads, tails and powers of the cell."""
        if length <= 1 or (start == 0 and length % self.cell == 0):
            return chain_product(self.traced[start : start + length], max(1, length // self.cell))
        if start + length > self.cell:
            first = self.cell - start if start else length - length % self.cell
        else:
            first = 1 if start else length - 1
            if length > 64:  # halving keeps the recursion shallow
                first = length // 2
        (head, log_head), (tail, log_tail) = self.stretch(start, first), self.stretch(start + first, length - first)
        product, logs = rescaled(head @ tail)
        return product, logs + log_head + log_tail

    def marginal(self, sites: Sequence[int]) -> Tensor:
        order = np.argsort(sites)
        rising = [sites[index] for index in order]
        blocks, log_scale = [], self.traced.new_zeros(())
        for site, following in zip(rising, [*rising[1:], rising[0] + self.lattice.sites], strict=True):
            gap, logs = self.stretch(site + 1, following - site - 1)
            blocks.append(self.tensors[site % self.cell] @ gap)
            log_scale = log_scale + logs
        # Two halves meet in one product, so the bonds never multiply the size of the result.
        halves = [blocks[: len(blocks) // 2] or [self.stretch(0, 0)[0][None]], blocks[len(blocks) // 2 :]]
        first, second = (functools.reduce(lambda a, b: (a[:, None] @ b).flatten(0, 1), half) for half in halves)
        values = first.flatten(1) @ second.mT.flatten(1).T * log_scale.exp()
        return values.view((self.local_dim**2,) * len(sites)).permute(np.argsort(order).tolist())

    def log_purity(self, sites: Sequence[int]) -> float:
        rising = sorted(sites)
        pairs = zip(rising, [*rising[1:], rising[0] + self.lattice.sites], strict=True)
        gaps = [(site, *self.stretch(site + 1, following - site - 1)) for site, following in pairs]
        blocks = [self.tensors[site % self.cell] @ gap for site, gap, _ in gaps]
        return region_log_norm(blocks) + 2 * sum(float(logs) for _, _, logs in gaps)

    def product(self, factors: dict[int, Tensor]) -> complex:
        matrices = self.traced.repeat(self.lattice.sites // self.cell, 1, 1).to(torch.complex128)
        for site, vector in factors.items():
            matrices[site] = torch.tensordot(vector.to(matrices), self.tensors[site % self.cell].to(matrices), 1)
        product, log_scale = chain_product(matrices)
        return complex(trace(product) * log_scale.exp())

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        """The double sum is one corner of a product of 4 x 4 block matrices: no site chosen yet, i chosen, j chosen,
        both. The phase from cell to cell is folded into the blocks, so that the cell can be raised to a power.
        """
        lattice, matrix = self.lattice, operator(op, self.local_dim)
        cell = int(np.lcm(self.cell, lattice.period))
        positions = lattice.positions
        steps = np.diff(positions[np.arange(cell + 1) % lattice.sites], axis=0)
        phases = np.exp(-1j * steps @ wave_vectors.T)
        blocks = np.zeros((cell, len(wave_vectors), 4, 4, self.local_dim**2), dtype=complex)
        unit, plain, adjoint = components(np.stack([np.eye(self.local_dim), matrix, matrix.conj().T]))
        blocks[:, :, range(4), range(4)] = unit
        blocks[:, :, 0, 1] = blocks[:, :, 2, 3] = adjoint
        blocks[:, :, 0, 2] = blocks[:, :, 1, 3] = plain
        blocks[:, :, 0, 3] = components(matrix.conj().T @ matrix)
        blocks[:, :, :, 1] *= phases[..., None, None]
        blocks[:, :, :, 2] *= phases.conj()[..., None, None]
        tensors = self.tensors.repeat(cell // self.cell, 1, 1, 1).to(torch.complex128)
        bond = tensors.shape[-1]
        sums = []
        for block in torch.as_tensor(blocks, device=tensors.device).split(max(1, 2**18 // (cell * bond**2)), dim=1):
            matrices = torch.einsum("inlms,isab->inlamb", block, tensors).flatten(2, 3).flatten(3)
            product, log_scale = chain_product(matrices, lattice.sites // cell)
            sums.append(trace(product[:, :bond, -bond:]).real * log_scale.exp())
        return torch.cat(sums) / lattice.sites**2


class TracedChain(Traced):
    """An open chain needs only vectors: the traces of all sites to the left of a bond, and of all to its right.

    The tensors are scaled so that these have the product 1 on every bond.
    """

    def __init__(self, state: Any) -> None:
        super().__init__(state)
        self.path = np.arange(self.cell) if state.path is None else state.path
        self.positions = np.argsort(self.path)
        tensors = trimmed(state.tensors.detach().double())
        self.lefts, self.rights, scales = boundary_vectors(tensors[:, 0] * self.local_dim**0.5)
        self.tensors = tensors / scales[:, None, None, None]
        self.traced = self.tensors[:, 0] * self.local_dim**0.5
        self.opened = (self.lefts[:-1, None, None] @ self.tensors)[:, :, 0]
        self.closed = (self.tensors @ self.rights[1:, None, :, None])[..., 0]

    def marginal(self, sites: Sequence[int]) -> Tensor:
        places = self.positions[list(sites)]
        rising, half = sorted(places.tolist()), len(sites) // 2
        # Two halves meet in one product, so the bonds never multiply the size of the result.
        rows, columns = self.lefts[rising[0]][None], self.rights[rising[-1] + 1][None]
        for place in range(rising[0], rising[half]):
            rows = (
                (rows @ self.tensors[place]).transpose(0, 1).flatten(0, 1)
                if place in rising
                else rows @ self.traced[place]
            )
        for place in range(rising[-1], rising[half] - 1, -1):
            columns = (
                (columns @ self.tensors[place].mT).flatten(0, 1) if place in rising else columns @ self.traced[place].T
            )
        return (rows @ columns.T).view((self.local_dim**2,) * len(sites)).permute(places.argsort().argsort().tolist())

    def log_purity(self, sites: Sequence[int]) -> float:
        places = set(self.positions[list(sites)].tolist())
        span = range(min(places), max(places) + 1)
        blocks = [self.tensors[place] if place in places else self.traced[place][None] for place in span]
        blocks[0] = self.lefts[span[0]][None] @ blocks[0]
        blocks[-1] = blocks[-1] @ self.rights[span[-1] + 1][:, None]
        return region_log_norm(blocks)

    def product(self, factors: dict[int, Tensor]) -> complex:
        vectors = {int(self.positions[site]): vector.to(torch.complex128) for site, vector in factors.items()}
        first, last = min(vectors, default=0), max(vectors, default=0)
        row = self.lefts[first].to(torch.complex128)
        for place in range(first, last + 1):
            row = (
                vectors[place] @ (row @ self.tensors[place].to(row))
                if place in vectors
                else row @ self.traced[place].to(row)
            )
        return complex(row @ self.rights[last + 1].to(row))

    def site_marginals(self) -> Tensor:
        return (self.opened @ self.rights[1:, :, None])[self.positions.tolist(), :, 0]

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        """All first legs travel together, each as far as its last partner."""
        places = self.positions[pairs]
        firsts, distances = places.min(1), np.ptp(places, axis=1)
        reach = np.zeros(self.cell, dtype=int)
        np.maximum.at(reach, firsts, distances)
        travelling = np.argsort(-reach, kind="stable")
        rank, rows = np.argsort(travelling), self.opened[self._index(travelling)]
        result = rows.new_empty(len(pairs), self.local_dim**2, self.local_dim**2)
        for distance in range(1, reach.max() + 1):
            if len(chosen := np.flatnonzero(distances == distance)):
                partners = self.closed[self._index(firsts[chosen] + distance)]
                result[self._index(chosen)] = rows[self._index(rank[firsts[chosen]])] @ partners.mT
            count = int((reach > distance).sum())
            rows = rows[:count] @ self.traced[self._index(travelling[:count] + distance)]
        return torch.where(self._index(places[:, 0] > places[:, 1])[:, None, None], result.mT, result)

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        matrix = operator(op, self.local_dim)
        plain, adjoint, square = (
            self.vector(each).to(torch.complex128) for each in (matrix, matrix.conj().T, matrix.conj().T @ matrix)
        )
        phases = self._index(np.exp(1j * self.lattice.positions[self.path] @ wave_vectors.T))
        sources = torch.view_as_real(phases[:, None] * (adjoint @ self.opened.to(torch.complex128))[..., None]).flatten(
            2
        )
        arrived = [torch.zeros_like(sources[0])]
        for source, traced in zip(sources[:-1], self.traced.mT, strict=False):
            arrived.append(torch.addmm(source, traced, arrived[-1]))
        rows = torch.view_as_complex(torch.stack(arrived).unflatten(2, (-1, 2)))
        pairs = torch.einsum("ia,ian,in->n", plain @ self.closed.to(torch.complex128), rows, phases.conj())
        return (2 * pairs + self.site_marginals().sum(0).to(torch.complex128) @ square).real / self.lattice.sites**2

    def _index(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.tensors.device)
