"""A mixed state as its whole matrix."""

import math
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
from torchmpo.state.traced import Traced, marginal_of
from torchmpo.state.vectors import acted


class DenseMatrix(State):
    """ρ as a d^N x d^N matrix, site 0 slowest. `bond_dim` is that of an MPO which would hold any such state."""

    kind = "dense"

    def __init__(self, lattice: Lattice, matrix: Tensor) -> None:
        self.lattice, self.matrix = lattice, matrix

    @property
    def form(self) -> str:
        return "the whole density matrix"

    @property
    def typical_bond(self) -> float:
        return self.matrix.numel() ** (1 / 3)

    @property
    def local_dim(self) -> int:
        return round(len(self.matrix) ** (1 / self.lattice.sites))

    @property
    def bond_dim(self) -> int:
        return int(self.local_dim ** (2 * (self.lattice.sites // 2)))

    @property
    def device(self) -> torch.device:
        return self.matrix.device

    def traced(self) -> "TracedDense":
        return TracedDense(self)

    def renyi2(self) -> float:
        return -2 * math.log(float(self.matrix.norm())) / self.lattice.sites

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "matrix": self.matrix.cpu().clone()}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        return cls(lattice, record["matrix"].to(device))

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        channel, flat = sum(np.kron(each, each.conj()) for each in gate.kraus), self.matrix.flatten()
        for sites in gate.sites:
            flat = acted(flat, channel, [*sites, *(sites + self.lattice.sites)], self.local_dim)
        self.matrix = flat.view_as(self.matrix)
        return 0.0

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        chances = self.traced().components
        for projectors in torch.as_tensor(projectors_of(bases), device=self.device):
            chances = torch.tensordot(chances, projectors, dims=([0], [1]))
        return enumerated_shots(chances.flatten(), tuple(chances.shape), shots, source), -float(
            chances.clamp_max(0).sum()
        )

    def fidelity(self, ket: Any) -> float:
        vector = trains.merged(ket_chain(ket, self.lattice.sites, self.local_dim)).to(self.matrix)
        return float(torch.vdot(vector, self.matrix @ vector).real)

    def as_mpo(self) -> PeriodicMPO:
        return from_chain(self.lattice, trains.split_up(self.traced().components, self.local_dim**2))[0]


class TracedDense(Traced):
    """In the Hermitian basis a partial trace is a slice."""

    def __init__(self, state: DenseMatrix) -> None:
        super().__init__(state)
        self.components = marginal_of(state.matrix, self.local_dim)

    def marginal(self, sites: Sequence[int]) -> Tensor:
        kept = self.components[tuple(slice(None) if site in sites else 0 for site in range(self.cell))]
        return kept.permute(np.argsort(np.argsort(sites)).tolist()) * self.local_dim ** ((self.cell - len(sites)) / 2)
