"""Expectation values, by exact contraction of the state. Nothing here samples, and nothing costs N² on a ring."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError, array, integer
from torchmpo.machine.memory import require_memory
from torchmpo.model.operators import components, hermitian_basis, operator
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.transfer import chain_product, rescaled, trace, unit_trace


class Traced:
    """The chain with every site traced out. It keeps the stretches between sites, for many observables to share."""

    def __init__(self, state: PeriodicMPO) -> None:
        self.lattice, self.local_dim, self.cell = state.lattice, state.local_dim, state.unit_cell
        self.tensors = unit_trace(state.tensors.detach().double(), self.lattice.sites)[0]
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
        """Return the reduced state of distinct `sites` in the Hermitian basis: one axis of d² for each, in order."""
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

    def vector(self, op: Any) -> Tensor:
        """Return tr(B_s op), real if `op` is Hermitian."""
        vector = components(operator(op, self.local_dim))
        is_real = np.abs(vector.imag).max() <= 1e-14 * np.abs(vector).max()
        return torch.as_tensor(vector.real.copy() if is_real else vector, device=self.tensors.device)

    def profile(self, op: Any) -> Tensor:
        """Return ⟨op_i⟩ for the sites of one cell."""
        vector = self.vector(op)
        return torch.stack([self.marginal([site]) for site in range(self.cell)]).to(vector.dtype) @ vector

    def pair_moments(self, displacement: int | Sequence[int], connected: bool = True) -> Tensor:
        """Return the mean two-site state over the pairs `displacement` apart, less its product part: (d², d²)."""
        rows = int(np.lcm(self.cell, self.lattice.period))
        pairs = [(i, int(j)) for i, j in enumerate(self.lattice.shifted(displacement)[:rows]) if j not in (-1, i)]
        if not pairs:
            raise InputError(f"No two distinct sites lie {displacement} apart on {self.lattice}.")
        moments = torch.stack([self.marginal(pair) for pair in pairs])
        if connected:
            moments = moments - self.local_dim * moments[:, :, :1] * moments[:, :1, :]
        return moments.mean(0)

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        """Return (1/N²) Σ_ij e^{iq(r_i − r_j)} ⟨op_i† op_j⟩ for each q of (count, axes).

        The double sum is one corner of a product of 4 x 4 block matrices: no site chosen yet, i chosen, j chosen,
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

    def reduced(self, sites: Sequence[int]) -> Tensor:
        """Return the reduced density matrix of `sites`, the first one slowest."""
        result = self.marginal(sites).to(torch.complex128)
        basis = torch.as_tensor(hermitian_basis(self.local_dim), device=result.device)
        for _ in sites:
            result = torch.tensordot(result, basis, dims=([0], [0]))
        count = len(sites)
        return result.permute(*range(0, 2 * count, 2), *range(1, 2 * count, 2)).reshape((self.local_dim**count,) * 2)


def expectation(state: PeriodicMPO, operators: Mapping[int, Any]) -> float | complex:
    """Return ⟨Π_i op_i⟩ for a mapping from sites to operators. It is complex only if an operator is not Hermitian.

    >>> import torchmpo as tm
    >>> neel = tm.PeriodicMPO.product_state(tm.Ring(4), ["+z", "-z"], bond_dim=1)
    >>> round(expectation(neel, {0: "z", 3: "z"}), 12)
    -1.0
    """
    chain = Traced(state)
    vectors = [chain.vector(op) for op in operators.values()]
    matrices = chain.traced.repeat(state.lattice.sites // chain.cell, 1, 1).to(torch.complex128)
    for site, vector in zip(_checked_sites(state, list(operators)), vectors, strict=True):
        matrices[site] = torch.tensordot(vector.to(matrices), chain.tensors[site % chain.cell].to(matrices), 1)
    product, log_scale = chain_product(matrices)
    value = complex(trace(product) * log_scale.exp())
    return value if any(vector.is_complex() for vector in vectors) else value.real


def profile(state: PeriodicMPO, op: Any) -> np.ndarray:
    """Return ⟨op_i⟩ for every site: shape (N,)."""
    return np.tile(Traced(state).profile(op).cpu().numpy(), state.lattice.sites // state.unit_cell)


def magnetization(state: PeriodicMPO, op: Any) -> float | complex:
    """Return the site average of ⟨op_i⟩."""
    return Traced(state).profile(op).mean().item()


def correlator(
    state: PeriodicMPO, first: Any, second: Any, displacement: int | Sequence[int] = 1, *, connected: bool = True
) -> float | complex:
    """Return ⟨a_i b_j⟩ − ⟨a_i⟩⟨b_j⟩, averaged over the pairs with j lying `displacement` = dx or (dx, dy) from i."""
    chain = Traced(state)
    weights = torch.outer(chain.vector(first), chain.vector(second))
    return (weights * chain.pair_moments(displacement, connected)).sum().item()


def structure_factor(state: PeriodicMPO, op: Any, wave_vector: float | Sequence[float]) -> float:
    """Return (1/N²) Σ_ij e^{iq(r_i − r_j)} ⟨op_i† op_j⟩ at q or (qx, qy)."""
    vector, axes = np.atleast_1d(array("wave_vector", wave_vector)), state.lattice.positions.shape[1]
    if vector.shape != (axes,):
        raise InputError(f"wave_vector must have {axes} components on this lattice, got {wave_vector!r}.")
    return float(Traced(state).structure_factors(op, vector[None])[0])


def reduced_density_matrix(state: PeriodicMPO, sites: Sequence[int]) -> np.ndarray:
    """Return the density matrix of `sites`, in the order given: shape (d^n, d^n)."""
    chosen = _checked_sites(state, sites)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"sites must be distinct, and at least one, got {chosen}.")
    entries = float(state.local_dim) ** min(2 * len(chosen), 200)
    require_memory(64 * entries, f"The density matrix of {len(chosen)} sites", "Ask for fewer sites.")
    return Traced(state).reduced(chosen).cpu().numpy()


def _checked_sites(state: PeriodicMPO, sites: Sequence[int]) -> list[int]:
    return [integer("A site", site, 0, state.lattice.sites - 1) for site in sites]
