"""A pure state as a matrix product state."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.machine.devices import typical_bond
from torchmpo.machine.memory import require_memory
from torchmpo.model.gates import Gate
from torchmpo.model.lattice import Lattice
from torchmpo.model.levels import fewest, is_mixed, local_dim_of
from torchmpo.model.operators import components, hermitian_basis, operator, sparse_basis
from torchmpo.state import trains
from torchmpo.state.base import State
from torchmpo.state.draws import batch_sizes, picked
from torchmpo.state.importing import ket_chain, projector
from torchmpo.state.mixed import MixedMPO
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.traced import Traced
from torchmpo.state.traced_mixed import TracedMixed
from torchmpo.state.trains import Train
from torchmpo.state.vectors import region_overlap

DENSE = 2**18  # amplitudes, up to which the purity of a region is read from the whole vector


class Ket(State):
    """`tensors` (d, left bond, right bond) run along `path`, in any gauge and of any norm."""

    kind = "ket"

    def __init__(self, lattice: Lattice, tensors: Train, path: Any, bond_dim: int) -> None:
        self.lattice, self.tensors, self._bond_dim = lattice, tensors, bond_dim
        self.path = np.arange(lattice.sites) if path is None else np.asarray(path)
        self._levels = local_dim_of([tensors[place].shape[-3] for place in np.argsort(self.path)])

    @property
    def form(self) -> str:
        return "a ket"

    @property
    def typical_bond(self) -> float:
        return 1.0 if is_mixed(self) else typical_bond(self._bond_dim, len(self.tensors), self.local_dim)

    @property
    def local_dim(self) -> int:
        return self._levels

    @property
    def bond_dim(self) -> int:
        return self._bond_dim

    @property
    def device(self) -> torch.device:
        return self.tensors[0].device

    def traced(self) -> Traced:
        return TracedMixedKet(self) if is_mixed(self) else TracedKet(self)

    def sites_with(self, levels: int) -> PeriodicMPO:
        """Among several dimensions, return the state of all the sites with so many levels."""
        return self.as_mpo().sites_with(levels)

    def renyi2(self) -> float:
        return 0.0

    def record(self) -> dict[str, Any]:
        tensors = [each.cpu().clone() for each in self.tensors]
        return {"kind": self.kind, "tensors": tensors, "path": self.path.tolist(), "bond_dim": self._bond_dim}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        return cls(lattice, [each.to(device) for each in record["tensors"]], record["path"], record["bond_dim"])

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        return self.act(gate.kraus[0], gate.sites)

    def act(self, matrix: np.ndarray, sites: np.ndarray) -> float:
        """Apply a matrix on each row of `sites` in turn, and return the norm of what truncation has lost."""
        places = np.argsort(self.path)[sites]
        self.tensors, lost = trains.with_operator(self.tensors, matrix, places, None, self._bond_dim)
        return lost

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        turns = bases if is_mixed(self) else torch.as_tensor(bases, device=self.device)
        pairs = zip(self.path.tolist(), right_canonical(self.tensors), strict=True)
        tensors = [torch.tensordot(torch.as_tensor(turns[site] + 0j).mH, tensor, 1) for site, tensor in pairs]
        batches = []
        for count in batch_sizes(shots, max(each[:, 0].numel() for each in tensors)):
            rows, levels, members = tensors[0].new_ones(count, 1), [], torch.arange(count, device=self.device)
            for tensor in tensors:
                options = rows @ tensor
                levels.append(picked(torch.view_as_real(options).square().sum(dim=(2, 3)).T, source))
                rows = torch.nn.functional.normalize(options[levels[-1], members], dim=1)
            batches.append(torch.stack(levels, dim=1).cpu())
        return torch.cat(batches).numpy()[:, np.argsort(self.path)], 0.0

    def fidelity(self, ket: Any) -> float:
        path = None if (np.diff(self.path) > 0).all() else self.path
        other = [each.to(self.device).conj() for each in ket_chain(ket, self.lattice.sites, self.local_dim, path)]
        return abs(trains.overlap(other, right_canonical(self.tensors))) ** 2

    def region_overlap(self, other: Self, sites: Sequence[int]) -> float:
        """Return tr(ρ σ) of the two states' reduced states. They must share their path."""
        first, second = right_canonical(self.tensors), right_canonical(other.tensors)
        places = np.argsort(self.path)[list(sites)].tolist()
        if not is_mixed(self) and self.local_dim ** len(first) <= DENSE:
            return region_overlap(trains.merged(first), trains.merged(second), places, self.local_dim)
        return _swapped_overlap(first, second, np.isin(np.arange(len(first)), places).tolist())

    def train(self) -> Train:
        """Return the ket as an MPS along `path`."""
        return [each.cpu().to(torch.complex128) for each in self.tensors]

    def as_mpo(self) -> Any:
        if is_mixed(self):
            return MixedMPO(self.lattice, projector(self.train()), self.path)
        return from_chain(self.lattice, projector(self.train()), self.path, weight=1.0)[0].to(self.device)


class TracedKet(Traced):
    """The tensors are right-canonical, so only the environments from the left are kept: [bra, ket] on each bond."""

    def __init__(self, state: Ket) -> None:
        super().__init__(state)
        self._state, self._places, self._tensors = state, np.argsort(state.path), right_canonical(state.tensors)
        self._basis_of = functools.cache(lambda levels: torch.as_tensor(hermitian_basis(levels), device=self.device))
        self._basis = self._basis_of(fewest(self.local_dim))
        self._lefts = [self._tensors[0].new_ones(1, 1)]
        for tensor in self._tensors[:-1]:
            self._lefts.append(_passed(self._lefts[-1], tensor, tensor))

    def marginal(self, sites: Sequence[int]) -> Tensor:
        places = self._places[list(sites)]
        rising, half = sorted(places.tolist()), len(sites) // 2
        # Two halves meet in one product, so the bonds never multiply the size of the result.
        rows = self._lefts[rising[0]][None]
        columns = torch.eye(self._tensors[rising[-1]].shape[2], dtype=rows.dtype, device=self.device)[None]
        for place in range(rising[0], rising[half]):
            tensor = self._tensors[place]
            rows = self._opened(rows, tensor).flatten(0, 1) if place in rising else _passed(rows, tensor, tensor)
        for place in range(rising[-1], rising[half] - 1, -1):
            tensor = self._tensors[place].mT
            opened = place in rising
            columns = (
                self._opened(columns, tensor).transpose(0, 1).flatten(0, 1)
                if opened
                else _passed(columns, tensor, tensor)
            )
        values = (rows.flatten(1) @ columns.flatten(1).T).real
        shape = [len(self._tensors[place]) ** 2 for place in rising]
        return values.reshape(shape).permute(places.argsort().argsort().tolist())

    def product(self, factors: dict[int, Tensor]) -> complex:
        vectors = {int(self._places[site]): vector.to(self._basis) for site, vector in factors.items()}
        environment = self._lefts[min(vectors, default=0)]
        for place in range(min(vectors, default=0), max(vectors, default=0) + 1):
            bra = ket = self._tensors[place]
            if place in vectors:
                ket = torch.tensordot(torch.tensordot(vectors[place], self._basis_of(len(ket)), 1), ket, 1)
            environment = _passed(environment, bra, ket)
        return complex(environment.trace())

    def log_purity(self, sites: Sequence[int]) -> float:
        return math.log(self._state.region_overlap(self._state, sites))

    def site_marginals(self) -> Tensor:
        pairs = zip(self._lefts, self._tensors, strict=True)
        overlaps = torch.stack([tensor.flatten(1).conj() @ (left @ tensor).flatten(1).T for left, tensor in pairs])
        return (overlaps.flatten(1) @ self._basis.flatten(1).T).real[self._places.tolist()]

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        size = self.local_dim**2
        return self._pairs(self._basis, pairs).real.reshape(len(pairs), size, size)

    def pair_means(self, ops: Sequence[Any], pairs: np.ndarray) -> Tensor:
        matrices = torch.as_tensor(np.array([operator(op, self.local_dim) for op in ops]), device=self.device)
        return self._pairs(matrices, pairs).diagonal(dim1=1, dim2=2).real.T

    def structure_factors(self, op: Any, wave_vectors: np.ndarray) -> Tensor:
        matrix = torch.as_tensor(operator(op, self.local_dim), device=self.device)
        phases = np.exp(1j * self.lattice.positions[self._state.path] @ wave_vectors.T)
        arrived, total = matrix.new_zeros(len(wave_vectors), 1, 1), matrix.new_zeros(len(wave_vectors))
        for left, tensor, phase in zip(
            self._lefts, self._tensors, torch.as_tensor(phases, dtype=matrix.dtype, device=matrix.device), strict=True
        ):
            image = torch.tensordot(matrix, tensor, 1)
            closer = (tensor.conj() @ image.mT).sum(0)
            total += 2 * phase.conj() * (arrived * closer).sum(dim=(1, 2)) + _passed(left, image, image).trace()
            arrived = _passed(arrived, tensor, tensor) + phase[:, None, None] * _passed(left, image, tensor)
        return total.real / self.cell**2

    def _opened(self, environments: Tensor, tensor: Tensor, matrices: Tensor | None = None) -> Tensor:
        """Pass a site with each of some matrices on it, by default the Hermitian basis: (n, ·, ·) to (n, k, ·, ·)."""
        blocks = tensor.mH[:, None] @ (environments[:, None] @ tensor)[:, None]
        return torch.einsum("kuv,nuvab->nkab", self._basis_of(len(tensor)) if matrices is None else matrices, blocks)

    def _pairs(self, matrices: Tensor, pairs: np.ndarray) -> Tensor:
        """Return ⟨a_i b_j⟩ for all a and b among `matrices`. All first legs travel together, as far as is needed."""
        places = self._places[pairs]
        firsts, seconds, count = places.min(1), places.max(1), len(matrices)
        ends = np.full(self.cell, -1)
        np.maximum.at(ends, firsts, seconds)
        result, origins = matrices.new_empty(len(pairs), count, count), np.zeros(0, dtype=int)
        carried = matrices.new_zeros(0, count, 1, 1)
        for place, tensor in enumerate(self._tensors):
            if len(chosen := np.flatnonzero(seconds == place)):
                closers = torch.einsum("kuv,uvab->kab", matrices, tensor.conj()[:, None] @ tensor.mT)
                rows = np.searchsorted(origins, firsts[chosen]).tolist()
                result[chosen.tolist()] = carried[rows].flatten(2) @ closers.flatten(1).T
            onward = np.flatnonzero(ends[origins] > place)
            carried, origins = _passed(carried[onward.tolist()], tensor, tensor), origins[onward]
            if ends[place] >= 0:
                carried = torch.cat([carried, self._opened(self._lefts[place][None], tensor, matrices)])
                origins = np.append(origins, place)
        flipped = torch.as_tensor(places[:, 0] > places[:, 1], device=self.device)
        return torch.where(flipped[:, None, None], result.mT, result)


class TracedMixedKet(TracedMixed, TracedKet):
    """The same on sites of several dimensions."""

    def marginal(self, sites: Sequence[int]) -> Tensor:
        if len(sites) > 1:
            return super().marginal(sites)
        left, tensor = self._lefts[place := self.places[sites[0]]], self._tensors[place]
        return torch.from_numpy(components(((left @ tensor).flatten(1) @ tensor.flatten(1).mH).numpy()).real.copy())

    def site_marginals(self) -> Tensor:
        return torch.nn.utils.rnn.pad_sequence([self.marginal([site]) for site in range(self.cell)], batch_first=True)

    def _opened_at(self, place: int, vectors: np.ndarray) -> np.ndarray:
        tensor = self._tensors[place]
        return torch.stack([_passed(self._lefts[place], tensor, each) for each in self._images(place, vectors)]).numpy()

    def _past(self, rows: np.ndarray, place: int) -> np.ndarray:
        return _passed(torch.from_numpy(rows), self._tensors[place], self._tensors[place]).numpy()

    def _closed(self, place: int, vectors: np.ndarray) -> np.ndarray:
        return (self._tensors[place].conj() @ self._images(place, vectors).mT).sum(1).flatten(1).numpy()

    def _images(self, place: int, vectors: np.ndarray) -> Tensor:
        tensor = self._tensors[place]
        matrices = (vectors @ sparse_basis(len(tensor))).reshape(-1, len(tensor), len(tensor))
        return torch.tensordot(torch.from_numpy(matrices), tensor, 1)


def right_canonical(tensors: Train) -> Train:
    """Return the ket with norm 1, in double precision, and with Σ_s A^s A^s† = 1 on every site."""
    result, rest = [], tensors[0].new_ones(1, 1, dtype=torch.complex128)
    for tensor in reversed(tensors):
        turned = (tensor.to(rest) @ rest).mT
        basis, triangle = torch.linalg.qr(turned.flatten(0, 1))
        result.append(basis.unflatten(0, turned.shape[:2]).mT)
        rest = triangle.T / triangle.norm()
    return result[::-1]


def _passed(environments: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    """Carry environments (…, bra bond, ket bond) past one site."""
    wide = ket.transpose(0, 1).flatten(1)
    halves = (environments @ wide).reshape(*environments.shape[:-2], bra.shape[1] * len(bra), ket.shape[2])
    return bra.transpose(0, 1).flatten(0, 1).mH @ halves


def _swapped_overlap(first: Train, second: Train, inside: list[bool]) -> float:
    """Return ⟨ψφ| swap of the region |ψφ⟩. The four layers fall into two pairs up to the first edge of the region,
    and from the last. Between those, each site costs χ⁵.
    """

    def pairs(one: Train, other: Train, swapped: bool) -> Tensor:
        """Return the environment [bra ψ, bra φ, ket ψ, ket φ] of a stretch that is all inside or all outside."""
        kets, parts = (other, one) if swapped else (one, other), []
        for bras, partner in zip((one, other), kets, strict=True):
            parts.append(first[0].new_ones(1, 1))
            for bra, ket in zip(bras, partner, strict=True):
                parts[-1] = _passed(parts[-1], bra, ket)
        return torch.einsum("ae,bc->abce" if swapped else "ac,be->abce", *parts)

    edges = [place for place in range(1, len(inside)) if inside[place] != inside[place - 1]] or [len(inside)]
    bond = max(each.shape[2] for each in first[edges[0] - 1 : edges[-1]] + second[edges[0] - 1 : edges[-1]])
    require_memory(80.0 * len(first[0]) ** 2 * bond**4, "The purity of this region", "Lower bond_dim.")
    environment = pairs(first[: edges[0]], second[: edges[0]], inside[0])
    for place in range(edges[0], edges[-1]):
        one, other = first[place], second[place]
        opened = torch.einsum("absfe,teh->abstfh", torch.einsum("abce,scf->absfe", environment, one), other)
        opened = opened.transpose(2, 3) if inside[place] else opened
        environment = torch.einsum(
            "cbtfh,tbe->cefh", torch.einsum("abstfh,sac->cbtfh", opened, one.conj()), other.conj()
        )
    ends, other_ends = ([each.mT for each in reversed(train[edges[-1] :])] for train in (first, second))
    return float((environment * pairs(ends, other_ends, inside[-1])).sum().real)
