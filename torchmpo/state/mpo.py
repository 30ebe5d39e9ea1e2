"""The density matrix as a periodic matrix product operator."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo import limits
from torchmpo.errors import InputError, array, integer
from torchmpo.machine.devices import typical_bond
from torchmpo.machine.memory import require_memory
from torchmpo.model.gates import Gate
from torchmpo.model.lattice import Lattice, is_open
from torchmpo.model.operators import hermitian_basis
from torchmpo.model.starts import product_components
from torchmpo.options import default_weight
from torchmpo.state import trains
from torchmpo.state.amplitudes import computational_frame, log_amplitudes
from torchmpo.state.base import State
from torchmpo.state.draws import mpo_shots
from torchmpo.state.frames import weighted_frames
from torchmpo.state.importing import ket_chain
from torchmpo.state.norms import log_norm
from torchmpo.state.traced import Traced
from torchmpo.state.traced_mpo import TracedChain, TracedRing
from torchmpo.state.trains import Train
from torchmpo.state.transfer import apply_onsite, bond_limits, bond_masks, identity, trimmed, unit_trace


class PeriodicMPO(nn.Module, State):
    """ρ = Σ tr(A_1^{s_1} ⋯ A_N^{s_N}) B_{s_1} ⊗ ⋯ ⊗ B_{s_N}, with A_{i+D} = A_i.

    The B_s are orthonormal and Hermitian, (1, X, Y, Z)/√2 for two levels, so the parameter `tensors`, of shape
    (D, d², χ, χ), is real. With D = N the chain is open: the bond from the last site to the first has size 1.
    An open chain may visit the sites in an order of its own: tensor p then belongs to the site `path[p]`.

    >>> from torchmpo import Ring
    >>> rho = PeriodicMPO.product_state(Ring(2000), "+x", bond_dim=4)
    >>> round(rho(torch.zeros(1, 2000, dtype=torch.long)).real.item() / math.log(2))
    -2000
    """

    kind = "mpo"

    def __init__(self, lattice: Lattice, tensors: Tensor, path: Any = None) -> None:
        super().__init__()
        shape = tuple(tensors.shape)
        if len(shape) != 4 or shape[2] != shape[3] or math.isqrt(shape[1]) ** 2 != shape[1] or shape[1] < 4:
            raise InputError(f"tensors must have the shape (D, d², χ, χ), got {shape}.")
        if tensors.is_complex() or not tensors.isfinite().all():
            raise InputError("tensors must be real and finite.")
        _require_divisor(shape[0], lattice.sites)
        masks = bond_masks(bond_limits(shape, lattice.sites), tensors)
        if (tensors * (1 - masks[:, None, :, None] * masks.roll(-1, 0)[:, None, None, :])).any():
            raise InputError("With D = N the chain is open: bond i has at most d^(2 min(i, N − i)) states in use.")
        self.lattice = lattice
        self.tensors = nn.Parameter(unit_trace(tensors.detach().double(), lattice.sites))
        self.path = getattr(tensors, "path", None) if path is None else path

    @property
    def path(self) -> np.ndarray | None:
        """The sites in the order of the tensors, or None if that is the order of their numbers."""
        return self._path

    @path.setter
    def path(self, path: Any) -> None:
        sites = np.arange(self.lattice.sites)
        order = sites if path is None else array("path", path)
        if path is not None and (not self.is_open or not np.array_equal(np.sort(order), sites)):
            raise InputError(f"path must list each of the {len(sites)} sites of an open chain (D = N) once.")
        self._path = None if np.array_equal(order, sites) else order.astype(int)
        self.tensors.path = self._path  # type: ignore[attr-defined]  # so that a state made from them has it too

    def reordered(self, path: np.ndarray | None) -> None:
        """Let an open product state take another path."""
        positions = np.arange(self.lattice.sites) if self.path is None else np.argsort(self.path)
        with torch.no_grad():
            self.tensors.copy_(self.tensors[(positions if path is None else positions[path]).tolist()])
        self.path = path

    @property
    def is_product(self) -> bool:
        return not self.tensors.flatten(2)[..., 1:].any()

    @classmethod
    def product_state(
        cls, lattice: Lattice, state: Any, *, bond_dim: int, unit_cell: int | None = None, local_dim: int = 2
    ) -> Self:
        """Return a product of one-site states: one for all sites, or a list that repeats along the site numbers.

        The unit cell is by default the smallest that the lattice and the list share.
        """
        if isinstance(local_dim, list | tuple):
            raise InputError("A PeriodicMPO has one local_dim for all sites. Give evolve the list of one-site states.")
        vectors = torch.as_tensor(product_components(state, lattice.sites, local_dim), device="cpu")
        single = cls(lattice, vectors[:, :, None, None])
        cell = math.lcm(lattice.period, len(vectors)) if unit_cell is None else unit_cell
        return cls(lattice, single.enlarged(bond_dim=bond_dim, unit_cell=cell).tensors)

    def enlarged(self, *, bond_dim: int | None = None, unit_cell: int | None = None) -> "PeriodicMPO":
        """Return the same ρ with a larger bond dimension or unit cell. `TDVP` puts the new room to use.

        A correlated ring that becomes an open chain (`unit_cell` = N) needs bonds of up to χ². It gets those, or is
        cut to `bond_dim` if that is given.
        """
        declared, own = self.bond_dim, self.tensors.shape[2]  # these differ for the MPO of a ket
        bond = max(own, integer("bond_dim", declared if bond_dim is None else bond_dim, declared, limits.BOND_DIM))
        cell = integer("unit_cell", self.unit_cell if unit_cell is None else unit_cell, 1)
        _require_divisor(cell, self.lattice.sites)
        if cell % self.unit_cell:
            raise InputError(f"unit_cell = {cell} must be a multiple of the state's period, {self.unit_cell}.")
        if not self.is_open and is_open(cell, self.lattice.sites) and not self.is_product:
            opened = from_chain(self.lattice, self.chain(), None, bond_dim)[0]
            return opened.enlarged(bond_dim=max(bond, opened.bond_dim))
        require_memory(32.0 * cell * (self.local_dim * bond) ** 2, "The state", "Lower bond_dim.")
        padded = nn.functional.pad(self.tensors.detach(), (0, bond - own) * 2)
        return PeriodicMPO(self.lattice, padded.repeat(cell // self.unit_cell, 1, 1, 1), self.path)

    def chain(self) -> Train:
        """Return ρ as an exact open chain along `path`, without padding."""
        tensors = self.tensors.detach()
        if self.is_open:
            return trains.unpadded(tensors)
        tensors = trimmed(tensors)
        needed = 32.0 * self.lattice.sites * tensors.shape[1] * tensors.shape[2] ** 4
        require_memory(needed, "The ring as an open chain", "Evolve it with unit_cell = N from the start.")
        return trains.unrolled(tensors, self.lattice.sites)

    @property
    def unit_cell(self) -> int:
        return self.tensors.shape[0]

    @property
    def local_dim(self) -> int:
        return math.isqrt(self.tensors.shape[1])

    @property
    def bond_dim(self) -> int:
        return self.tensors.shape[2]

    @property
    def device(self) -> torch.device:
        return self.tensors.device

    @property
    def form(self) -> str:
        return "a finite MPO" if self.is_open else "a ring"

    @property
    def typical_bond(self) -> float:
        return typical_bond(self.bond_dim, self.unit_cell, self.local_dim**2) if self.is_open else self.bond_dim

    @property
    def has_own_forward(self) -> bool:
        """Whether a subclass has changed the amplitudes, so that the tensors are not all of the state."""
        return type(self).forward is not PeriodicMPO.forward

    def traced(self) -> Traced:
        self._require_plain()
        return TracedChain(self) if self.is_open else TracedRing(self)

    def renyi2(self) -> float:
        self._require_plain()
        return -log_norm(unit_trace(self.tensors.detach().double(), self.lattice.sites), self.lattice.sites)

    def record(self) -> dict[str, Any]:
        path = None if self.path is None else self.path.tolist()
        return {"kind": self.kind, "tensors": self.tensors.detach().cpu().clone(), "path": path}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        return cls.holding(lattice, record["tensors"].to(device, copy=True), record["path"])

    @classmethod
    def holding(cls, lattice: Lattice, tensors: Tensor, path: Any) -> Self:
        """Return the state of these very tensors, neither checked nor rescaled."""
        state = cls.__new__(cls)
        nn.Module.__init__(state)
        state.lattice, state.tensors = lattice, nn.Parameter(tensors)
        state.path = path
        return state

    def load(self, record: dict[str, Any]) -> None:
        self.path = record["path"]
        self.tensors.data.copy_(record["tensors"])

    def as_mpo(self) -> "PeriodicMPO":
        self._require_plain()
        return self

    def one_site_states(self) -> np.ndarray:
        """Return the state of each tensor's site, with a first entry of 1: (D, q)."""
        marginals = self.traced().site_marginals().cpu().numpy()
        return (marginals / marginals[:, :1])[slice(None) if self.path is None else self.path]

    def far_correlation(self) -> float:
        """Return the largest connected correlation between two sites that are half the lattice apart."""
        pair = self.traced().marginal([0, self.lattice.sites // 2]) * self.local_dim
        return float((pair - torch.outer(pair[:, 0], pair[0])).abs().max())

    def map_sites(self, channels: np.ndarray) -> None:
        """Apply a superoperator to each tensor's site, in place: (D, q, q)."""
        tensors = self.tensors.data
        tensors.copy_(apply_onsite(torch.from_numpy(channels).to(tensors), tensors))

    def as_product(self, sites: np.ndarray, bond_dim: int) -> "PeriodicMPO":
        tensors = torch.from_numpy(sites).to(self.tensors)[:, :, None, None]
        return PeriodicMPO(self.lattice, tensors, self.path).enlarged(bond_dim=bond_dim)

    def extrapolate(self, records: Sequence[dict[str, Any]], weights: np.ndarray) -> None:
        if not self.is_open:
            return
        tensors = [self.tensors.detach(), *(each["tensors"].to(self.tensors) for each in records)]
        chains = [trains.unpadded(unit_trace(each, self.unit_cell)) for each in tensors]
        total = trains.weighted_sum([1 - float(weights.sum()), *weights.tolist()], chains)
        state, _ = from_chain(self.lattice, total, self.path, self.bond_dim)
        self.load(state.enlarged(bond_dim=self.bond_dim).record())

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        size, weight = self.local_dim**2, max(weight, default_weight(self.local_dim))
        places = gate.sites if self.path is None else np.argsort(self.path)[gate.sites]
        if places.shape[1] == 1:
            channels = np.tile(np.eye(size), (self.unit_cell, 1, 1))
            channels[places[places < self.unit_cell]] = gate.superoperator
            self.map_sites(channels)
            return 0.0
        frames = weighted_frames(self.unit_cell, size, weight)
        train, lost = trains.with_operator(self.chain(), gate.superoperator, places, frames, self.bond_dim)
        self.load(
            from_chain(self.lattice, train, self.path, weight=weight)[0].enlarged(bond_dim=self.bond_dim).record()
        )
        return lost / weight**2

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        self._require_plain()
        order = np.arange(len(bases)) if self.path is None else self.path
        levels, dropped = mpo_shots(trimmed(self.tensors.detach().double()), bases[order], shots, source)
        return levels.numpy()[:, np.argsort(order)], dropped

    def fidelity(self, ket: Any) -> float:
        tensors = self.traced().tensors  # type: ignore[attr-defined]
        basis = torch.as_tensor(hermitian_basis(self.local_dim), device=tensors.device)
        edge = identity(tensors.shape[-1], basis)[: 1 if self.is_open else None]
        environment, log_scale = edge[:, :, None, None], 0.0
        for place, tensor in enumerate(ket_chain(ket, self.lattice.sites, self.local_dim, self.path)):
            tensor, matrices = (
                tensor.to(basis),
                torch.einsum("suv,sab->uvab", basis, tensors[place % len(tensors)].to(basis)),
            )
            with_bra = torch.einsum("kace,ucf->kaeuf", environment, tensor.conj())
            environment = torch.einsum("kevbf,veh->kbfh", torch.einsum("kaeuf,uvab->kevbf", with_bra, matrices), tensor)
            largest = float(environment.abs().max()) or 1.0
            environment, log_scale = environment / largest, log_scale + math.log(largest)
        return float((environment[:, :, 0, 0] * edge).sum().real) * math.exp(log_scale)

    def forward(self, configurations: Tensor) -> Tensor:
        """Return log ⟨σ|ρ|σ′⟩, complex, for configurations x_i = d σ_i + σ′_i. Shapes: (batch, N) to (batch,)."""
        if configurations.shape[-1:] != (self.lattice.sites,):
            raise InputError(f"configurations must be (batch, {self.lattice.sites}), got {configurations.shape}.")
        ordered = configurations if self.path is None else configurations[..., torch.as_tensor(self.path)]
        return log_amplitudes(self.tensors, computational_frame(self.tensors), ordered)

    def _require_plain(self) -> None:
        """A subclass that only watches `forward` can still be contracted."""
        if self.has_own_forward:
            source = torch.Generator().manual_seed(0)
            batch = torch.randint(self.local_dim**2, (8, self.lattice.sites), generator=source).to(self.device)
            with torch.no_grad():
                own, plain = self(batch), PeriodicMPO.forward(self, batch)
            if not torch.allclose(own.to(plain), plain):
                raise InputError("This subclass changes forward, so its tensors are not ρ. Measure optimizer.rho.")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.path is not None:
            destination[prefix + "path"] = torch.from_numpy(self.path)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        own = self.tensors
        shape: Any = getattr(state_dict.get(prefix + "tensors"), "shape", ())
        if len(shape) == 4 and shape != own.shape and shape[1] == own.shape[1] and self.lattice.sites % shape[0] == 0:
            own.data, own.grad = own.new_empty(shape), None  # the module takes the saved unit cell and bond dimension
        self.path = state_dict.pop(prefix + "path", None)
        super()._load_from_state_dict(state_dict, prefix, *more)

    def extra_repr(self) -> str:
        return f"{self.lattice}, unit_cell={self.unit_cell}, bond_dim={self.bond_dim}, local_dim={self.local_dim}"


def from_chain(
    lattice: Lattice,
    chain: Train,
    path: np.ndarray | None = None,
    bond_dim: int | None = None,
    cutoff: float = 1e-11,
    weight: float | None = None,
) -> tuple[PeriodicMPO, float]:
    """Return the state of an open chain, cut to `bond_dim`, and about the error of that.

    The metric has the usual weight, or a larger `weight`. At 1 it keeps all coherences of a pure state.
    """
    size = len(chain[0])
    weight = max(weight or 0.0, default_weight(math.isqrt(size)))
    frames = weighted_frames(len(chain), size, weight)
    found = trains.fitted(chain, frames, bond_dim or limits.BOND_DIM, cutoff)
    return PeriodicMPO(lattice, trains.padded(found.chain, chain[0].device), path), found.largest_loss / weight**2


def _require_divisor(cell: int, sites: int) -> None:
    if cell < 1 or sites % cell:
        raise InputError(f"The unit cell of {cell} does not divide the {sites} sites.")
