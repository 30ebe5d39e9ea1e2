"""The density matrix of sites with several dimensions, as an open chain without padding."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model.gates import Gate
from torchmpo.model.lattice import Lattice
from torchmpo.model.levels import Levels
from torchmpo.model.operators import sparse_basis
from torchmpo.options import default_weight
from torchmpo.state import trains
from torchmpo.state.base import State
from torchmpo.state.draws import mpo_shots
from torchmpo.state.importing import ket_chain, projector
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.traced_mixed import TracedMixedChain
from torchmpo.state.trains import Train


class MixedMPO(State):
    """`tensors` (d², left bond, right bond) run along `path`, in the basis of `PeriodicMPO` and of any trace."""

    kind = "mixed"

    def __init__(self, lattice: Lattice, tensors: Train, path: Any, bond_dim: int | None = None) -> None:
        self.lattice, self.tensors = lattice, tensors
        self.path = np.arange(lattice.sites) if path is None else np.asarray(path)
        self._bond_dim = bond_dim or max(each.shape[2] for each in tensors)
        self._levels = Levels(math.isqrt(len(tensors[place])) for place in np.argsort(self.path))

    @property
    def form(self) -> str:
        return f"an MPO on sites of {self._levels} levels"

    @property
    def local_dim(self) -> Any:
        return self._levels

    @property
    def bond_dim(self) -> int:
        return self._bond_dim

    @property
    def device(self) -> torch.device:
        return torch.device("cpu")

    @property
    def typical_bond(self) -> float:
        return 1.0  # so that it stays on the CPU

    @property
    def is_product(self) -> bool:
        return all(each.shape[2] == 1 for each in self.tensors)

    def sites_with(self, levels: int) -> PeriodicMPO:
        """Return the state of all the sites with so many levels, in the order of their numbers."""
        traced, chosen = self.traced(), [site for site, each in enumerate(self._levels) if each == levels]
        if not chosen:
            raise InputError(f"No site has {levels!r} levels. They have {self._levels}.")
        chain, passed = list[Tensor](), np.ones((1, 1))
        for site, tensor, matrix in zip(self.path, traced.tensors, traced.matrices, strict=True):
            if self._levels[site] == levels:
                chain.append(torch.from_numpy(passed @ tensor))
            passed = np.eye(tensor.shape[2]) if self._levels[site] == levels else passed @ matrix
        chain[-1] = chain[-1] @ torch.from_numpy(passed)
        is_row = self.lattice.is_grid and len(self.lattice.shape) == 1 and np.ptp(chosen) < len(chosen)
        lattice = Lattice([len(chosen)], False) if is_row else Lattice(positions=self.lattice.positions[chosen])
        return from_chain(lattice, chain, np.searchsorted(chosen, self.path[np.isin(self.path, chosen)]))[0]

    def one_site_states(self) -> list[np.ndarray]:
        """Return the components of each tensor's site."""
        marginals = self.traced().site_marginals().numpy()[self.path]
        return [each[: len(tensor)] for each, tensor in zip(marginals, self.tensors, strict=True)]

    def traced(self) -> TracedMixedChain:
        return TracedMixedChain(self)

    def renyi2(self) -> float:
        return -self.traced().log_purity(range(self.lattice.sites)) / self.lattice.sites

    def record(self) -> dict[str, Any]:
        tensors = [each.clone() for each in self.tensors]
        return {"kind": self.kind, "tensors": tensors, "path": self.path.tolist(), "bond_dim": self._bond_dim}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        if device.type != "cpu":
            raise InputError("Sites of several dimensions run on the CPU only. Drop device.")
        return cls(lattice, list(record["tensors"]), record["path"], record["bond_dim"])

    def as_mpo(self) -> Self:
        return self

    def chain(self) -> Train:
        """Return ρ with the trace 1."""
        return list(map(torch.from_numpy, self.traced().tensors))

    def cut(self, bond_dim: int, weight: float | None = None) -> float:
        """Truncate in place, at no less than the usual weight, and return about the error of that."""
        weight = max(weight or 0.0, default_weight(self._levels))
        own = site_weights(self._levels, weight)[self.path]
        scales = [
            torch.tensor([1.0] + [g] * (len(each) - 1)).double()[:, None, None]
            for g, each in zip(own, self.tensors, strict=True)
        ]
        found = trains.compressed(list(map(torch.mul, self.tensors, scales)), bond_dim, 100 * trains.ROUNDING)
        self.tensors, self._bond_dim = list(map(torch.div, found.chain, scales)), bond_dim
        return found.largest_loss / weight**2

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        lost = 0.0
        for places in np.argsort(self.path)[gate.sites].tolist():
            images = [self._sandwiched(each, places) for each in gate.kraus]
            if len(places) == 1:
                self.tensors = [*self.tensors]
                self.tensors[places[0]] = torch.stack([each[places[0]].real for each in images]).sum(0)
            else:
                self.tensors = trains.real_parts(trains.weighted_sum([1.0] * len(images), images))[0]
                lost += self.cut(self._bond_dim, weight)
        return lost

    def draw(self, shots: int, bases: Any, source: torch.Generator) -> tuple[np.ndarray, float]:
        levels, dropped = mpo_shots(self.chain(), [bases[site] for site in self.path], shots, source)
        return levels.numpy()[:, np.argsort(self.path)], dropped

    def fidelity(self, ket: Any) -> float:
        path = None if (np.diff(self.path) > 0).all() else self.path
        return trains.overlap(projector(ket_chain(ket, len(self.path), self.local_dim, path)), self.chain()).real

    def _sandwiched(self, kraus: np.ndarray, places: list[int]) -> Train:
        """Return the complex chain of K ρ K†."""
        chain = [each.to(torch.complex128) for each in self.tensors]
        for place, factor in trains.operator_train(kraus, places, [self._levels[site] for site in self.path]).items():
            basis, (size, _, left, _), tensor = sparse_basis(len(factor)), factor.shape, chain[place].numpy()
            rho = (basis.T @ tensor.reshape(size**2, -1)).reshape(size, size, *tensor.shape[1:])
            image = np.einsum("sukl,uvab,tvmn->stkmalnb", factor, rho, factor.conj(), optimize=True)
            flat = basis.conj() @ image.reshape(size**2, -1)
            chain[place] = torch.from_numpy(flat).view(size**2, left**2 * tensor.shape[1], -1)
        return chain


def site_weights(levels: Any, weight: float) -> np.ndarray:
    """Return each site's weight, from that of the smallest. All reach their usual one together, and then 1."""
    usual = np.log([default_weight(each) for each in levels])
    return weight ** (usual / usual.max())
