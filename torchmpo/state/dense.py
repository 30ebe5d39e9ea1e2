"""A mixed state as its whole matrix."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.model.gates import Gate
from torchmpo.model.lattice import Lattice
from torchmpo.state import trains
from torchmpo.state.base import State
from torchmpo.state.draws import enumerated_shots, projectors_of
from torchmpo.state.importing import ket_chain
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.traced import Traced, marginal_of, matrix_of
from torchmpo.state.vectors import acted


class DenseMatrix(State):
    """ρ as a d^N x d^N matrix, site 0 slowest. `bond_dim` is that of an MPO which would hold any such state."""

    kind = "dense"

    def __init__(self, lattice: Lattice, entries: Tensor) -> None:
        """`entries` is the complex matrix, or the flat list of its real `components`."""
        self.lattice, self.entries = lattice, entries

    @property
    def matrix(self) -> Tensor:
        return self.entries if self.entries.is_complex() else matrix_of(self.components, self.local_dim)

    @property
    def components(self) -> Tensor:
        """ρ in the Hermitian basis, with an axis for each site."""
        if self.entries.is_complex():
            return marginal_of(self.entries, self.local_dim).contiguous()
        return self.entries.unflatten(-1, (self.local_dim**2,) * self.lattice.sites)

    @property
    def form(self) -> str:
        return "the whole density matrix"

    @property
    def typical_bond(self) -> float:
        return self.entries.numel() ** (1 / 3)

    @property
    def local_dim(self) -> int:
        return round(self.entries.shape[-1] ** ((1 if self.entries.is_complex() else 0.5) / self.lattice.sites))

    @property
    def bond_dim(self) -> int:
        return int(self.local_dim ** (2 * (self.lattice.sites // 2)))

    @property
    def device(self) -> torch.device:
        return self.entries.device

    def traced(self) -> "TracedDense":
        return TracedDense(self)

    def renyi2(self) -> Any:
        flat = self.entries.flatten(-2) if self.entries.is_complex() else self.entries
        return (-2 * torch.linalg.vector_norm(flat, dim=-1).log() / self.lattice.sites).tolist()

    @classmethod
    def stacked(cls, states: Sequence[Self]) -> Self:
        return cls(states[0].lattice, torch.stack([each.entries for each in states]))

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "matrix": self.matrix.cpu().clone()}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        return cls(lattice, record["matrix"].to(device))

    def copy(self, device: torch.device | None = None) -> Self:
        return type(self)(self.lattice, self.entries.to(device or self.device, copy=True))

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        channel, matrix = sum(np.kron(each, each.conj()) for each in gate.kraus), self.matrix
        flat = matrix.flatten()
        for sites in gate.sites:
            flat = acted(flat, channel, [*sites, *(sites + self.lattice.sites)], self.local_dim)
        self.entries = flat.view_as(matrix)
        return 0.0

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        chances = self.components
        for projectors in torch.as_tensor(projectors_of(bases), device=self.device):
            chances = torch.tensordot(chances, projectors, dims=([0], [1]))
        return enumerated_shots(chances.flatten(), tuple(chances.shape), shots, source), -float(
            chances.clamp_max(0).sum()
        )

    def fidelity(self, ket: Any) -> float:
        matrix = self.matrix
        vector = trains.merged(ket_chain(ket, self.lattice.sites, self.local_dim)).to(matrix)
        return float(torch.vdot(vector, matrix @ vector).real)

    def as_mpo(self) -> PeriodicMPO:
        return from_chain(self.lattice, trains.split_up(self.components, self.local_dim**2))[0]


class TracedDense(Traced):
    """In the Hermitian basis a partial trace picks some components."""

    def __init__(self, state: DenseMatrix) -> None:
        super().__init__(state)
        self.components = state.components

    def marginals(self, sets: np.ndarray) -> Tensor:
        """Return the reduced states of several sets (count, n): (count, d², …, d²)."""
        size, width = self.local_dim**2, sets.shape[1]
        places = np.tensordot(size ** (self.cell - 1 - sets), np.indices((size,) * width), 1)
        picked = self.components.flatten(-self.cell)[..., torch.as_tensor(places, device=self.device)]
        return picked * self.local_dim ** ((self.cell - width) / 2)

    def marginal(self, sites: Sequence[int]) -> Tensor:
        kept = self.components[tuple(slice(None) if site in sites else 0 for site in range(self.cell))]
        return kept.permute(np.argsort(np.argsort(sites)).tolist()) * self.local_dim ** ((self.cell - len(sites)) / 2)

    def site_marginals(self) -> Tensor:
        return self.marginals(np.arange(self.cell)[:, None])

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        return self.marginals(pairs)

    def reduced_states(self, windows: list[list[int]]) -> Tensor:
        return self._matrices(self.marginals(np.array(windows)), windows)
