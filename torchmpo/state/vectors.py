"""Whole state vectors, site 0 slowest: one as a `State`, and what acts on and measures a batch of them."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.model.gates import Gate
from torchmpo.model.lattice import Lattice
from torchmpo.model.operators import hermitian_basis, operator
from torchmpo.model.placements import embedded
from torchmpo.state import trains
from torchmpo.state.base import State
from torchmpo.state.draws import enumerated_shots
from torchmpo.state.importing import ket_chain, projector
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.traced import Traced, marginal_of

BLOCK = 16  # one-site matrices are joined up to this size, so that a pass over the vector does enough work
MOST_IMAGES = 2**21  # amplitudes; up to here all pairs come from the images of a vector under each site's operators


def joined(matrices: Tensor) -> list[Tensor]:
    """Return the Kronecker products of runs of one-site matrices (…, N, d, d)."""
    blocks = []
    for first, *others in _runs(*matrices.shape[-3:-1]):
        block = matrices[..., first, :, :]
        for site in others:
            block = (block[..., :, None, :, None] * matrices[..., site, None, :, None, :]).flatten(-4, -3).flatten(-2)
        blocks.append(block)
    return blocks


@functools.cache
def _runs(sites: int, local_dim: int) -> list[list[int]]:
    length = max(1, int(math.log(BLOCK, local_dim) + 1e-9))
    return [run.tolist() for run in np.array_split(np.arange(sites), -(-sites // length))]


def rotated(vectors: Tensor, blocks: Sequence[Tensor]) -> Tensor:
    """Apply `joined` matrices to the vectors (B, D). Each pass moves its sites to the end, so no copy is needed."""
    for block in blocks:
        vectors = (vectors.reshape(len(vectors), block.shape[-1], -1).mT @ block.mT).flatten(1)
    return vectors


def acted(vectors: Tensor, matrix: Any, sites: Sequence[int], local_dim: int) -> Tensor:
    """Apply a matrix on some sites to the vectors (…, D)."""
    grouped, restore = _sites_last(vectors, sites, local_dim)
    return restore(grouped @ torch.as_tensor(matrix, dtype=vectors.dtype, device=vectors.device).T)


def region_overlap(first: Tensor, second: Tensor, sites: Sequence[int], local_dim: int) -> float:
    """Return tr(ρ σ) of the reduced states of two vectors, through the smaller of the region and the rest."""
    one, other = (_sites_last(each, sites, local_dim)[0] for each in (first, second))
    if len(one) < one.shape[1]:
        return float((one.conj() @ other.T).abs().square().sum())
    return float(((one.mH @ one) * (other.mH @ other).conj()).sum().real)


def _sites_last(vectors: Tensor, sites: Sequence[int], local_dim: int) -> tuple[Tensor, Any]:
    """Return the vectors as matrices (…, rest, sites), and the function that undoes this."""
    rising, count = sorted(sites), round(math.log(vectors.shape[-1], local_dim))
    gaps = np.diff([-1, *rising, count]) - 1
    shape = [size for gap in gaps.tolist() for size in (local_dim**gap, local_dim)][:-1]
    axes, last = [2 * rising.index(site) + 1 - len(shape) for site in sites], list(range(-len(sites), 0))
    moved = vectors.unflatten(-1, shape).movedim(axes, last)
    grouped = moved.reshape(*vectors.shape[:-1], -1, local_dim ** len(sites))
    return grouped, lambda each: each.reshape(moved.shape).movedim(last, axes).reshape(vectors.shape)


class Vector(State):
    """A pure state as all its d^N amplitudes. `bond_dim` is that of the ket which it stands in for."""

    kind = "vector"

    def __init__(self, lattice: Lattice, amplitudes: Tensor, bond_dim: int) -> None:
        self.lattice, self.amplitudes, self._bond_dim = lattice, amplitudes, bond_dim

    @property
    def form(self) -> str:
        return "the whole state vector"

    @property
    def typical_bond(self) -> float:
        return len(self.amplitudes) ** (1 / 3)

    @property
    def local_dim(self) -> int:
        return round(self.amplitudes.shape[-1] ** (1 / self.lattice.sites))

    @property
    def bond_dim(self) -> int:
        return self._bond_dim

    @property
    def device(self) -> torch.device:
        return self.amplitudes.device

    def traced(self) -> Traced:
        return TracedVectors(self, self.amplitudes)

    def renyi2(self) -> float:
        return 0.0

    @classmethod
    def stacked(cls, states: Sequence[Self]) -> Self:
        return cls(states[0].lattice, torch.stack([each.amplitudes for each in states]), states[0].bond_dim)

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "amplitudes": self.amplitudes.cpu().clone(), "bond_dim": self._bond_dim}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        return cls(lattice, record["amplitudes"].to(device), record["bond_dim"])

    def copy(self, device: torch.device | None = None) -> Self:
        return type(self)(self.lattice, self.amplitudes.to(device or self.device, copy=True), self._bond_dim)

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        for sites in gate.sites.tolist():
            self.amplitudes = acted(self.amplitudes, gate.kraus[0], sites, self.local_dim)
        return 0.0

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        turned = rotated(self.amplitudes[None], joined(torch.from_numpy(bases).to(self.amplitudes).mH))[0]
        return enumerated_shots(turned.abs().square(), (self.local_dim,) * len(bases), shots, source), 0.0

    def fidelity(self, ket: Any) -> float:
        other = trains.merged(ket_chain(ket, self.lattice.sites, self.local_dim))
        return float(torch.vdot(other.to(self.amplitudes), self.amplitudes).abs()) ** 2

    def region_overlap(self, other: Self, sites: Sequence[int]) -> float:
        """Return tr(ρ σ) of the two states' reduced states."""
        return region_overlap(self.amplitudes, other.amplitudes, sites, self.local_dim)

    def train(self) -> trains.Train:
        """Return the ket as an MPS along the site numbers."""
        return trains.split_up(self.amplitudes.cpu().to(torch.complex128), self.local_dim)

    def as_mpo(self) -> PeriodicMPO:
        return from_chain(self.lattice, projector(self.train()), weight=1.0)[0].to(self.device)


class TracedVectors(Traced):
    """One vector, or a batch (B, D)."""

    def __init__(self, state: Vector, vectors: Tensor) -> None:
        super().__init__(state)
        self._vectors, self._known = vectors, dict[str, Tensor]()

    def marginal(self, sites: Sequence[int]) -> Tensor:
        grouped = _sites_last(self._vectors.to(torch.complex128), sites, self.local_dim)[0]
        return marginal_of(grouped.mT @ grouped.conj(), self.local_dim)

    def product(self, factors: dict[int, Tensor]) -> complex:
        image, basis = self._vectors, torch.as_tensor(hermitian_basis(self.local_dim), device=self.device)
        for site, vector in factors.items():
            image = acted(image, torch.tensordot(vector.to(basis), basis, 1), [site], self.local_dim)
        return complex(torch.vdot(self._vectors, image))

    def log_purity(self, sites: Sequence[int]) -> float:
        return math.log(region_overlap(self._vectors, self._vectors, sites, self.local_dim))

    def site_marginals(self) -> Tensor:
        return self._sites

    @functools.cached_property
    def _sites(self) -> Tensor:
        if self._vectors.shape[-1] <= BLOCK and self.device.type == "cpu":  # all overhead, of which NumPy has less
            ket = self._vectors.resolve_conj().numpy()
            outer = (ket.conj()[..., None] * ket[..., None, :]).reshape(*ket.shape[:-1], -1)
            marginals = (outer @ _site_operators(self.cell, self.local_dim)).real.reshape(
                *ket.shape[:-1], self.cell, -1
            )
            return torch.from_numpy(marginals / (marginals[..., :1] * self.local_dim**0.5))
        levels, vectors, matrices = self.local_dim, self._vectors.reshape(-1, self._vectors.shape[-1]), []
        for run in _runs(self.cell, levels):
            size = levels ** len(run)
            rows = vectors.reshape(len(vectors), size, -1)
            reduced, vectors = (rows @ rows.mH).to(torch.complex128), rows.mT.flatten(1)
            for before in (levels**site for site in range(len(run))):
                shape = (before, levels, size // before // levels)
                matrices.append(torch.einsum("nasbatb->nst", reduced.view(-1, *shape, *shape)))
        basis = torch.as_tensor(hermitian_basis(levels), device=self.device)
        marginals = torch.einsum("suv,invu->nis", basis, torch.stack(matrices)).real
        return (marginals / (marginals[..., :1] * levels**0.5)).reshape(*self._vectors.shape[:-1], self.cell, -1)

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        if self._vectors.numel() * self.cell * self.local_dim**2 > MOST_IMAGES:
            return super().pair_marginals(pairs)
        return self._all_pairs[..., pairs[:, 0], pairs[:, 1], :, :]

    @functools.cached_property
    def _all_pairs(self) -> Tensor:
        """The states of all pairs of distinct sites: (N, N, d², d²)."""
        levels, vectors = self.local_dim, self._vectors.to(torch.complex128)
        basis = torch.as_tensor(hermitian_basis(levels), device=self.device)
        images = [
            torch.einsum("suv,...avb->...saub", basis, vectors.unflatten(-1, (levels**site, levels, -1))).flatten(-3)
            for site in range(self.cell)
        ]
        parts = torch.view_as_real(torch.cat(images, dim=-2)).flatten(-2)
        return (parts @ parts.mT).view(*vectors.shape[:-1], self.cell, levels**2, self.cell, -1).transpose(-3, -2)

    def pair_means(self, ops: Sequence[Any], pairs: np.ndarray) -> Tensor:
        return torch.stack([self._moments(op)[..., pairs[:, 0], pairs[:, 1]] for op in ops], dim=-2)

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        if not (isinstance(op, str) and op in ("x", "y", "z")):
            return super().structure_factors(op, wave_vectors)
        angles = self.lattice.positions @ wave_vectors.T
        cosines = torch.as_tensor(np.cos(angles[:, None] - angles), device=self.device)
        return torch.tensordot(self._moments(op), cosines, 2) / self.cell**2

    def _moments(self, op: str) -> Tensor:
        if op not in self._known:
            self._known[op] = self._second_moments(op)
        return self._known[op]

    def _second_moments(self, op: str) -> Tensor:
        """Return ⟨op_i op_j⟩ for all sites, from the probabilities in op's own basis."""
        sites, levels, vectors = self.cell, self.local_dim, self._vectors.reshape(-1, self._vectors.shape[-1])
        matrix = operator(op, levels)
        values = matrix.diagonal().real
        if np.triu(matrix, 1).any():
            values, columns = np.linalg.eigh(matrix)
            vectors = rotated(vectors, joined(torch.from_numpy(columns).to(vectors).mH.expand(sites, -1, -1)))
        chances = (
            (vectors.real.square() + vectors.imag.square()).double().view(len(vectors), levels ** (sites // 2), -1)
        )
        chances = chances / chances.sum(dim=(1, 2), keepdim=True)
        first, second = (
            torch.as_tensor(values[digits(count, levels)], device=self.device)
            for count in (sites // 2, sites - sites // 2)
        )
        across = first @ chances @ second.T
        upper = torch.cat([first * chances.sum(2)[:, None] @ first.T, across], dim=2)
        lower = torch.cat([across.mT, second * chances.sum(1)[:, None] @ second.T], dim=2)
        return torch.cat([upper, lower], dim=1).reshape(*self._vectors.shape[:-1], sites, sites)


@functools.cache
def _site_operators(sites: int, local_dim: int) -> np.ndarray:
    """Return the Hermitian basis of each site, as flat matrices on all: (d^2N, N d²)."""
    basis = hermitian_basis(local_dim)
    whole = [embedded(each, [site], sites, local_dim).toarray().ravel() for site in range(sites) for each in basis]
    return np.array(whole).T


def digits(sites: int, local_dim: int) -> np.ndarray:
    """Return the level of each site in each configuration: (N, d^N)."""
    return np.arange(local_dim**sites) // local_dim ** np.arange(sites - 1, -1, -1)[:, None] % local_dim
