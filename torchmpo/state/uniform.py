"""The density matrix of an infinite lattice, as an MPO that repeats along a helix."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs
from torch import Tensor, nn

from torchmpo.errors import AccuracyWarning, InputError
from torchmpo.model.gates import Gate
from torchmpo.model.helix import Helix, default_width
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.operators import components, operator
from torchmpo.options import default_weight
from torchmpo.state import trains, uniform_gauge
from torchmpo.state.base import State
from torchmpo.state.frames import weighted_frames
from torchmpo.state.norms import region_log_norm
from torchmpo.state.traced_infinite import VISIBLE, TracedInfinite
from torchmpo.state.transfer import apply_onsite
from torchmpo.state.uniform_gauge import in_use, rolled

WIDEST_GATE = 4096  # states on a bond, between a gate and the truncation after it
FADED, LONGEST_SUM = 1e-10, 100_000  # a sum over distances ends where the correlation has faded, or after so many sites
MOST_PASSES = 300  # of the search for the leading eigenvalue of the purity's transfer matrix


class UniformMPO(nn.Module, State):
    """`tensors` (period, d², χ, χ) repeat for ever along `helix`, in the basis of `PeriodicMPO`."""

    kind = "uniform"
    lattice: InfiniteLattice

    def __init__(self, helix: Helix, tensors: Tensor) -> None:
        super().__init__()
        self.lattice, self.helix, self.tensors = helix.lattice, helix, nn.Parameter(tensors.detach().double())

    @property
    def form(self) -> str:
        return f"a helix of width {self.helix.width}" if self.helix.width else "an infinite MPO"

    @property
    def local_dim(self) -> int:
        return math.isqrt(self.tensors.shape[1])

    @property
    def bond_dim(self) -> int:
        return self.tensors.shape[2]

    @property
    def unit_cell(self) -> int:
        return len(self.helix.cell)

    @property
    def device(self) -> torch.device:
        return self.tensors.device

    @property
    def is_product(self) -> bool:
        return not self.tensors.flatten(2)[..., 1:].any()

    def enlarged(self, *, bond_dim: int | None = None, columns: int | None = None) -> "UniformMPO":
        """Return the same ρ with more room in its bonds, or with a period of more cells along x."""
        if bond_dim is not None and bond_dim < self.bond_dim:
            raise InputError(f"bond_dim can only grow, from the state's {self.bond_dim}, got {bond_dim}.")
        helix = replace(self.helix, columns=columns or self.helix.columns)
        padded = nn.functional.pad(self.tensors.detach(), (0, (bond_dim or self.bond_dim) - self.bond_dim) * 2)
        return UniformMPO(helix, padded.repeat(helix.period // len(padded), 1, 1, 1))

    def larger_cells(self) -> Iterator[tuple[int, Any]]:
        """A chain may order with the period 2 or 3, and a plane on the sublattices that its neighbours favour."""
        for multiple in (max(2, default_width(self.lattice)[1]),) if self.helix.width else (2, 3):
            yield multiple, self.enlarged(columns=multiple * self.helix.columns)

    def traced(self) -> "TracedUniform":
        return TracedUniform(self)

    def renyi2(self) -> float:
        cell = [each.cpu().numpy() for each in self.traced().tensors]
        bond = cell[0].shape[1]

        def passed(vector: np.ndarray) -> np.ndarray:
            environment = vector.reshape(bond, bond)
            for tensor in cell:
                environment = tensor.reshape(-1, tensor.shape[2]).T @ (environment @ tensor).reshape(
                    -1, tensor.shape[2]
                )
            return environment.ravel()

        if bond <= 2:
            values = np.linalg.eigvals([passed(each) for each in np.eye(bond**2)])
        else:
            transfer = LinearOperator((bond**2, bond**2), passed, dtype=float)
            vector = np.eye(bond).ravel()
            try:
                values = eigs(transfer, 1, v0=vector, tol=1e-8, maxiter=MOST_PASSES, return_eigenvectors=False)
            except ArpackNoConvergence:  # many eigenvalues are about as large, and then the power method's will do
                for _ in range(MOST_PASSES):
                    vector = passed(vector / np.linalg.norm(vector))
                values = np.array([np.linalg.norm(vector)])
        return -math.log(np.abs(values).max()) / len(cell)

    def correlation_length(self, direction: Any = None) -> float:
        """Return the decay length along a displacement of cells, or else the longest, in the lattice's unit."""
        traced, vectors, helix = self.traced(), self.lattice.vectors, self.helix
        if direction is not None:
            steps = traced.checked_direction(direction)
            if helix.width:
                return traced.decay_length(steps)
        factor = traced.slowest_decay()
        cells = helix.columns / max(1e-300, -math.log(factor)) if factor > 1e-12 else 0.0
        if not helix.width:
            return cells * abs(float(vectors[0, 0]))
        row_spacing = float(abs(np.linalg.det(vectors)) / np.linalg.norm(vectors[0]))
        along = (traced.decay_length(np.array(steps)) for steps in ((1, 0), (1, 1), (1, -1)))
        return max(cells / helix.width * helix.stack * row_spacing, *along)

    def record(self) -> dict[str, Any]:
        helix = [self.helix.columns, self.helix.width, self.helix.stack]
        return {"kind": self.kind, "tensors": self.tensors.detach().cpu().clone(), "helix": helix}

    @classmethod
    def from_record(cls, lattice: InfiniteLattice, record: dict[str, Any], device: torch.device) -> Self:
        return cls(Helix(lattice, *record["helix"]), record["tensors"].to(device, copy=True))

    def load(self, record: dict[str, Any]) -> None:
        self.tensors.data.copy_(record["tensors"])

    def one_site_states(self) -> np.ndarray:
        """Return the state of each tensor's site, with a first entry of 1: (period, q)."""
        return uniform_gauge.one_site_states(in_use(self.tensors.detach())).cpu().numpy()

    def map_sites(self, channels: np.ndarray) -> None:
        """Apply a superoperator to each tensor's site, in place: (period, q, q)."""
        self.tensors.data.copy_(apply_onsite(torch.from_numpy(channels).to(self.tensors), self.tensors.data))

    def as_product(self, sites: np.ndarray, bond_dim: int) -> "UniformMPO":
        tensors = torch.from_numpy(sites / math.sqrt(self.local_dim)).to(self.tensors)[:, :, None, None]
        return UniformMPO(self.helix, tensors).enlarged(bond_dim=bond_dim)

    def bond_after(self, gate: Gate) -> float:
        """Return the largest bond when all copies of a gate have acted, before it is cut."""
        bonds = [float(each.shape[2]) for each in in_use(self.tensors.detach())]
        for places in self.helix.gate_places(gate).tolist():
            for place, factor in trains.operator_train(gate.superoperator, places).items():
                bonds[place % len(bonds)] *= factor.shape[3]
        return max(bonds)

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        cell, placements = in_use(self.tensors.detach()), self.helix.gate_places(gate)
        if self.bond_after(gate) > WIDEST_GATE:
            raise InputError(f"{gate.label} crosses too many bonds of the helix at once. Lower bond_dim or width.")
        for places in placements.tolist():
            for place, factor in trains.operator_train(gate.superoperator, places).items():
                cell[place % len(cell)] = trains.times_operator(cell[place % len(cell)], factor)
        weight, lost = max(weight, default_weight(self.local_dim)), 0.0
        if placements.shape[1] > 1:
            cell, lost = cut_cell(cell, weight, self.bond_dim, 100 * FADED)
        write_cell(self.tensors.data, cell)
        return lost

    def extra_repr(self) -> str:
        return f"{self.lattice}, {self.form}, unit_cell={self.unit_cell}, bond_dim={self.bond_dim}"


def cut_cell(cell: trains.Train, weight: float, bond_dim: int, cutoff: float) -> tuple[trains.Train, float]:
    """Return a cell that is truncated in the weighted metric, and about the error of that."""
    frames = weighted_frames(len(cell), len(cell[0]), weight)
    gauge = uniform_gauge.canonical(uniform_gauge.minimal(trains.acted_on(cell, frames), FADED), FADED)
    gauge, lost = uniform_gauge.truncated(gauge, bond_dim, cutoff, FADED)
    return trains.acted_on(gauge.left, np.linalg.inv(frames)), max(lost) / weight**2


def write_cell(tensors: Tensor, cell: trains.Train) -> None:
    """Fill padded tensors with a cell, scaled so that the trace is 1 at any length."""
    scales = uniform_gauge.fixed_points([tensor[0] for tensor in cell])[2]
    tensors.zero_()
    for target, tensor, scale in zip(tensors, cell, scales, strict=True):
        target[:, : tensor.shape[1], : tensor.shape[2]] = tensor / (scale * len(tensor) ** 0.25)


class TracedUniform(TracedInfinite):
    """Sites that lie half way round the helix from one another, or further, count as uncorrelated."""

    def __init__(self, state: UniformMPO) -> None:
        super().__init__(state)
        self.helix, cell = state.helix, in_use(state.tensors.detach())
        self._lefts, self._rights, scales = uniform_gauge.fixed_points([each[0] * self.local_dim**0.5 for each in cell])
        self.tensors = [tensor / scale for tensor, scale in zip(cell, scales, strict=True)]
        self._traced = [tensor[0] * self.local_dim**0.5 for tensor in self.tensors]
        self.addresses = self.helix.cell

    def resolves(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.helix.resolves(first, second)

    def stretch(self, start: int, length: int) -> Tensor:
        """Return the product of `length` traced sites from the place `start`."""
        matrices, period = rolled(self._traced, start), len(self._traced)
        result = torch.eye(len(matrices[0]), dtype=torch.float64, device=self.device)
        if length >= period:
            whole = matrices[0] if period == 1 else torch.linalg.multi_dot(matrices)
            result = torch.linalg.matrix_power(whole, length // period)
        for matrix in matrices[: length % period]:
            result = result @ matrix
        return result

    def slowest_decay(self) -> float:
        """Return the factor by which the correlators of two sites fall from cell to cell, far apart.

        A bond also holds states that are little more than its error, and the transfer matrix gives them any
        eigenvalue. So a mode counts only if it makes up some share of the correlators.
        """
        period, ends = len(self.tensors), zip(self._lefts, self.tensors, rolled(self._rights), strict=True)
        legs = [
            (left @ own[1:] @ self.stretch(site + 1, period - site - 1), own[1:] @ right @ self.stretch(0, site).T)
            for site, (left, own, right) in enumerate(ends)
        ]
        opening, closing = (torch.cat(each).cpu().numpy() for each in zip(*legs, strict=True))
        factors, modes = np.linalg.eig(self.stretch(0, period).cpu().numpy())
        firsts, seconds, order = opening @ modes, np.linalg.pinv(modes) @ closing.T, np.argsort(-np.abs(factors))
        nearest = np.linalg.norm(opening @ closing.T - np.outer(firsts[:, order[0]], seconds[order[0]]))
        amplitudes = np.linalg.norm(firsts, axis=0) * np.linalg.norm(seconds, axis=1)
        shown = [abs(factors[k] / factors[order[0]]) for k in order[1:] if amplitudes[k] > VISIBLE * nearest + 1e-14]
        return float(max(shown, default=0.0))

    def marginal(self, sites: Sequence[int]) -> Tensor:
        blocks, order = self._blocks(sites)
        return trains.merged(blocks).view((self.local_dim**2,) * len(sites)).permute(np.argsort(order).tolist())

    def product(self, factors: dict[int, Tensor]) -> complex:
        if not factors:
            return 1.0
        (blocks, order), vectors = self._blocks(list(factors)), list(factors.values())
        rows = [vectors[index].to(torch.complex128)[None] for index in order]
        return complex(
            trains.merged([torch.tensordot(row, block.to(row), 1) for row, block in zip(rows, blocks, strict=True)])
        )

    def log_purity(self, sites: Sequence[int]) -> float:
        return region_log_norm(self._blocks(sites)[0])

    def site_marginals(self) -> Tensor:
        parts = zip(self._lefts, self.tensors, rolled(self._rights), strict=True)
        marginals = torch.stack([left @ tensor @ right for left, tensor, right in parts])
        return marginals[(self.helix.positions(self.addresses) % len(marginals)).tolist()]

    def pair_means(self, ops: Sequence[Any], pairs: np.ndarray) -> Tensor:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # a study of the width sees this error
            return super().pair_means(ops, pairs)

    def windows(self, width: int) -> list[list[int]]:
        runs = np.array(super().windows(width))
        addresses = self.lattice.addresses(runs)
        return runs[:, : None if self.helix.resolves(addresses[:, 0], addresses[:, -1]).all() else 1].tolist()

    def connected_structure_factor(self, op: Any, wave_vector: np.ndarray) -> float:
        matrix, period, helix = operator(op, self.local_dim), len(self.tensors), self.helix
        plain, adjoint, square = components(np.stack([matrix, matrix.conj().T, matrix.conj().T @ matrix]))
        tensors, lefts, rights, traced = (
            [each.cpu().numpy() for each in part]
            for part in (self.tensors, self._lefts, rolled(self._rights), self._traced)
        )
        closers = [plain @ (tensor @ right) for tensor, right in zip(tensors, rights, strict=True)]
        total = 0.0
        for first in range(period):
            opened = lefts[first] @ tensors[first]
            mean = adjoint @ opened @ rights[first]
            row = adjoint @ opened - mean * lefts[(first + 1) % period]
            values: list[Tensor] = []
            while np.abs(row).max() > FADED * np.abs(opened).max() and len(values) < LONGEST_SUM:
                place = (first + 1 + len(values)) % period
                values.append(row @ closers[place])
                row = row @ traced[place]
            points = self.lattice.points(helix.addresses(first + np.arange(len(values) + 1)))
            apart = points[1:] - points[0]
            if helix.width:  # of all the displacements that a distance along the helix stands for, the shortest
                turn = np.array([helix.width, -helix.stack]) @ self.lattice.vectors
                apart -= np.outer(np.round(apart @ turn / (turn @ turn)), turn)
            total += (square @ opened @ rights[first]).real - abs(mean) ** 2
            total += 2 * (np.exp(-1j * apart @ wave_vector) @ np.array(values, dtype=complex)).real
        return float(total / period)

    def _blocks(self, sites: Sequence[int]) -> tuple[trains.Train, list[int]]:
        """Return the sites' tensors as a finite train, with all between them traced out, and their order in it."""
        addresses = self.lattice.addresses(np.array(sites))
        places, period = self.helix.positions(addresses), len(self.tensors)
        resolved = self.helix.resolves(addresses[:, None], addresses)
        groups = connected_components(resolved)[1] if not resolved.all() else np.zeros(len(sites), dtype=int)
        if (resolved != (groups[:, None] == groups)).any():
            raise InputError(f"These sites reach half way round the helix of width {self.helix.width}. Raise width.")
        if groups.any():
            message = f"A helix of width {self.helix.width} cannot hold sites so far apart: they count as uncorrelated."
            warnings.warn(message + " Raise width.", AccuracyWarning, stacklevel=2)
        order, blocks = np.lexsort([places, groups]).tolist(), []
        for position, index in enumerate(order):
            place, block = int(places[index]), self.tensors[places[index] % period]
            if position and groups[order[position - 1]] == groups[index]:
                start = int(places[order[position - 1]]) + 1
                block = self.stretch(start, place - start) @ block
            else:
                block = self._lefts[place % period][None] @ block
            if position + 1 == len(order) or groups[order[position + 1]] != groups[index]:
                block = block @ self._rights[(place + 1) % period][:, None]
            blocks.append(block)
        return blocks, order
