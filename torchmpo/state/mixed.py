"""The density matrix of sites with several dimensions, as an open chain without padding."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model.gates import Gate
from torchmpo.model.lattice import Lattice
from torchmpo.model.levels import Levels, per_site, refuse_mixed
from torchmpo.model.operators import components, operator, sparse_basis
from torchmpo.options import default_weight
from torchmpo.state import trains
from torchmpo.state.base import State
from torchmpo.state.draws import mpo_shots
from torchmpo.state.importing import ket_chain, projector
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.norms import region_log_norm
from torchmpo.state.traced import Traced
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

    def traced(self) -> "TracedMixed":
        return TracedMixed(self)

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


class TracedMixed(Traced):
    """`matrices` are the traces of the `tensors`. They are scaled so that `lefts` and `rights` have the overlap 1.

    `site_marginals` are filled up with zeros to the largest size.
    """

    def __init__(self, state: MixedMPO) -> None:
        super().__init__(state)
        self.levels, self.path, self.places = per_site(state.local_dim, self.cell), state.path, np.argsort(state.path)
        self.tensors, self.matrices, self.lefts = list[np.ndarray](), list[np.ndarray](), [np.ones(1)]
        self.log_trace = 0.0  # of the given tensors; NaN unless that is positive
        for tensor in (each.numpy() for each in state.tensors):
            matrix = tensor[0] * len(tensor) ** 0.25
            row = self.lefts[-1] @ matrix
            scale = row[0] if len(self.lefts) == self.cell else np.linalg.norm(row)
            self.tensors.append(tensor / scale), self.matrices.append(matrix / scale), self.lefts.append(row / scale)  # type: ignore[func-returns-value]
            self.log_trace += math.log(scale) if scale > 0 else math.nan
        self.rights = [np.ones(1)]
        for matrix in reversed(self.matrices):
            self.rights.insert(0, matrix @ self.rights[0])

    def marginal(self, sites: Sequence[int]) -> Tensor:
        places = self.places[list(sites)]
        rows = self.lefts[places.min()][None]
        for place in range(places.min(), places.max()):
            is_open = place in places
            rows = (rows @ self.tensors[place]).swapaxes(0, 1) if is_open else rows @ self.matrices[place]
            rows = rows.reshape(-1, rows.shape[-1])
        values = rows @ (self.tensors[places.max()] @ self.rights[places.max() + 1]).T
        shape = [len(self.tensors[place]) for place in np.sort(places)]
        return torch.from_numpy(values.reshape(shape).transpose(places.argsort().argsort()))

    def product(self, factors: dict[int, Tensor]) -> complex:
        vectors = {int(self.places[site]): np.asarray(vector) for site, vector in factors.items()}
        first, last = min(vectors, default=0), max(vectors, default=0)
        row = self.lefts[first]
        for place in range(first, last + 1):
            row = vectors[place] @ (row @ self.tensors[place]) if place in vectors else row @ self.matrices[place]
        return complex(row @ self.rights[last + 1])

    def log_purity(self, sites: Sequence[int]) -> float:
        inside = np.isin(self.path, list(sites))
        blocks = (a if own else b[None] for own, a, b in zip(inside, self.tensors, self.matrices, strict=True))
        return region_log_norm(list(map(torch.from_numpy, blocks)))

    def site_marginals(self) -> Tensor:
        result = np.zeros((self.cell, max(self.levels) ** 2))
        for site, left, tensor, right in zip(self.path, self.lefts, self.tensors, self.rights[1:], strict=False):
            result[site, : len(tensor)] = tensor @ right @ left
        return torch.from_numpy(result)

    def pair_products(self, first: Sequence[np.ndarray], second: Sequence[np.ndarray], pairs: np.ndarray) -> np.ndarray:
        """Return ⟨a_i b_j⟩ for the components (k, q) that `first` and `second` list for each site: (pairs, k, k)."""

        @functools.cache
        def passed(begin: int, end: int, is_first: bool) -> np.ndarray:
            rows = (first if is_first else second)[self.path[begin]] @ (self.lefts[begin] @ self.tensors[begin])
            return functools.reduce(np.matmul, self.matrices[begin + 1 : end], rows)

        @functools.cache
        def closed(place: int, is_first: bool) -> np.ndarray:
            return (first if is_first else second)[self.path[place]] @ (self.tensors[place] @ self.rights[place + 1])

        return np.array(
            [
                passed(a, b, True) @ closed(b, False).T if a < b else closed(a, True) @ passed(b, a, False).T
                for a, b in self.places[pairs].tolist()
            ]
        ).reshape(len(pairs), len(first[0]), len(second[0]))

    def vectors(self, op: Any) -> list[np.ndarray]:
        """Return tr(B_s op) for each site. It is NaN on those that have no such operator, unless none has."""
        found, errors = {}, []
        for size in set(self.levels):
            try:
                found[size] = np.real_if_close(components(operator(op, size)))
            except InputError as error:
                found[size], errors = np.full(size**2, np.nan), [*errors, error]
        if len(errors) == len(found):
            raise errors[0]
        return [found[size] for size in self.levels]

    def profile(self, op: Any) -> Tensor:
        pairs = zip(self.site_marginals().numpy(), self.vectors(op), strict=True)
        return torch.from_numpy(np.array([marginal[: len(vector)] @ vector for marginal, vector in pairs]))

    def correlation_matrix(self, first: Any, second: Any, connected: bool) -> np.ndarray:
        """Return ⟨a_i b_j⟩ for all sites."""
        (a, b), pairs = map(self.vectors, (first, second)), np.argwhere(~np.eye(self.cell, dtype=bool))
        result = np.zeros((self.cell, self.cell), dtype=complex)
        result[*pairs.T] = self.pair_products([each[None] for each in a], [each[None] for each in b], pairs)[:, 0, 0]
        for site, size in enumerate(self.levels):
            one, other = ((sparse_basis(size).T @ each[site]).reshape(size, size) for each in (a, b))
            result[site, site] = np.trace(self.reduced([site]).numpy() @ one @ other)
        result -= np.outer(self.profile(first), self.profile(second)) if connected else 0
        return result if np.nanmax(np.abs(result.imag), initial=0) > trains.ROUNDING else result.real

    def reduced(self, sites: Sequence[int]) -> Tensor:
        tensor, levels = self.marginal(sites).numpy(), [self.levels[site] for site in sites]
        for size in levels:
            tensor = tensor.reshape(size**2, -1).T @ sparse_basis(size)
        order = [*range(0, 2 * len(levels), 2), *range(1, 2 * len(levels), 2)]
        return torch.from_numpy(tensor.reshape(np.repeat(levels, 2)).transpose(order).reshape(math.prod(levels), -1))

    def _refuse(self, *_: Any) -> Any:
        refuse_mixed(self, "A mean over the lattice", f"Take one kind, as in state.sites_with({min(self.levels)}).")

    vector = pair_marginals = structure_factors = connected_structure_factor = _refuse


def site_weights(levels: Any, weight: float) -> np.ndarray:
    """Return each site's weight, from that of the smallest. All reach their usual one together, and then 1."""
    usual = np.log([default_weight(each) for each in levels])
    return weight ** (usual / usual.max())
