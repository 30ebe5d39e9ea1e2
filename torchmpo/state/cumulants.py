"""A density matrix as the cumulants of small sets of sites."""

import functools
import importlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.family import Family
from torchmpo.clusters.moments import Moments
from torchmpo.clusters.products import can_compile, offsets
from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.errors import InputError
from torchmpo.model.helix import default_width
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.lattice import Lattice, is_small
from torchmpo.model.operators import hermitian_basis
from torchmpo.state.base import State
from torchmpo.state.traced_cumulants import TracedCumulants, TracedInfiniteCumulants

REMEMBERED = 64  # lookups of sets, which each row of a table repeats
# A run on a larger cell has no symmetry to save work. So it keeps this order, down to this share of its largest set.
STABILITY_ORDER, FAINT = 2, 0.03
ROUGH_ENTROPY = 1e-2  # the error at which any run warns


@dataclass(eq=False)
class Cumulants(State):
    """`tensors[n − 1]` (rows, pⁿ) has the cumulants of the sets of n sites in `family`. All others are 0.

    Their operators are the p = d² − 1 traceless ones of the Hermitian basis, times √d: for spins x, y and z.
    `period` is the unit cell that is reported on a finite lattice. `entropy` is that of `renyi2`, where it is
    conserved. `origin` has the calls that give this state as an MPO, if they could be recorded. The entropy
    `may_diverge` under couplings with a slow tail, even where the means converge.
    """

    kind = "cumulants"
    family: Family
    tensors: list[Tensor]
    period: int | None = None
    entropy: float | None = None
    origin: dict[str, Any] | None = None
    may_diverge: bool = False
    _solved: list[State] = field(default_factory=list, init=False, repr=False)  # shared with copies

    def __post_init__(self) -> None:
        self.lattice = self.family.group.lattice

    def __repr__(self) -> str:
        return f"Cumulants({self.lattice}, order={self.order}, sets={sum(self.family.counts)})"

    @classmethod
    def product(cls, group: SpaceGroup, components: np.ndarray, period: int | None = None) -> Self:
        """Return the state with these components (cell, d²) on the sites of a cell."""
        family = Family.closed(group)
        own = components[group.locate(family.sets[0][:, 0])[1]]
        return cls(family, [torch.as_tensor(own[:, 1:] / own[:, :1], device="cpu")], period)

    @property
    def order(self) -> int:
        return len(self.tensors)

    @property
    def form(self) -> str:
        return f"cumulants of order {self.order}"

    @property
    def local_dim(self) -> int:
        return math.isqrt(self.tensors[0].shape[-1] + 1)

    @property
    def bond_dim(self) -> int:
        return 1

    @property
    def unit_cell(self) -> int:
        return self.period or len(self.family.group.sites)

    @property
    def device(self) -> torch.device:
        return self.tensors[0].device

    @property
    def typical_bond(self) -> float:
        return sum(each.numel() for each in self.tensors) ** (1 / 3)

    @property
    def is_product(self) -> bool:
        return not any(each.any() for each in self.tensors[1:])

    @property
    def cell_sites(self) -> np.ndarray:
        """The sites that `profile` lists."""
        return np.arange(self.unit_cell) if self.lattice.is_finite else self.family.group.sites

    def traced(self) -> TracedCumulants:
        return TracedCumulants(self) if self.lattice.is_finite else TracedInfiniteCumulants(self)

    def of_sets(self, sets: np.ndarray) -> Any:
        """Return the cumulants of any sets (count, n), with the axes in the order of their members: (count, pⁿ).

        They are an array on the host, or a tensor if they have a graph.
        """
        (count, order), size, key = sets.shape, self.tensors[0].shape[-1], (sets.shape, sets.tobytes())
        known = self.family.cache.setdefault("lookups", {})
        if key not in known:
            rows, ranks = self.family.find(sets)
            known[key] = rows.clip(0)[:, None] * size**order + offsets(ranks, size, order), rows[:, None] >= 0
        entries, is_kept = known[key] if len(known) <= REMEMBERED else known.pop(key)
        if order > self.order:
            return np.zeros((count, size**order))
        if (tensor := self.tensors[order - 1]).requires_grad:
            return tensor.take(torch.as_tensor(entries, device=self.device)) * tensor.new_tensor(is_kept)
        return tensor.cpu().numpy().reshape(*tensor.shape[:-2], -1).take(entries, axis=-1) * is_kept

    def on(self, family: Family) -> Self:
        """Return the state on other sets, whose symmetries it must have."""
        return replace(
            self,
            family=family,
            tensors=[torch.as_tensor(self.of_sets(each), device=self.device) for each in family.sets],
        )

    @classmethod
    def stacked(cls, states: Sequence[Self]) -> Self:
        orders = zip(*(each.tensors for each in states), strict=True)
        return replace(states[0], tensors=[torch.stack(each) for each in orders])

    def purity_by_order(self) -> np.ndarray:
        """The linked-cluster expansion of ln d + ln(tr ρ²)/N: each set adds what its subsets leave of it.

        Returns what the sets of each size add: (order, members of a batch).
        """
        family, tensors = self.family, [each.detach().reshape(-1, *each.shape[-2:]) for each in self.tensors]
        moments = Moments.of(family, tensors[0].shape[2], self.device)(tensors, can_compile(tensors))
        squares = torch.cat([each.square().sum(2) for each in moments], dim=1).cpu().numpy()
        subsets, weights = family.linked_clusters
        return weights @ np.log1p(subsets @ squares.T)

    def renyi2(self) -> Any:
        """It is NaN if the orders that are left out may add much, unless the search holds it to the accuracy.

        Those are taken to fall as the higher orders do from the pairs, and not to fall where the sum may diverge.
        """
        if self.entropy is not None:
            return self.entropy
        orders = self.purity_by_order()
        entropies = (math.log(self.local_dim) - orders.sum(0)).clip(0)
        pairs, higher = np.abs(orders[1:2]).sum(0), np.abs(orders[2:]).sum(0)
        if self.may_diverge or not (self.lattice.is_line or is_small(self.lattice)):
            left_out = higher if self.may_diverge else higher**2 / np.maximum(pairs, higher).clip(ROUGH_ENTROPY)
            entropies[left_out > ROUGH_ENTROPY] = math.nan
        return entropies.reshape(self.tensors[0].shape[:-2]).tolist()

    def correlation_length(self, direction: Any = None) -> float:
        """Return the decay length along a displacement of cells, or else the longest along the axes and diagonals.

        The length lies in far, faint pairs. On a chain an MPO holds those better, so a run by default asks it.
        """
        traced, axes = TracedInfiniteCumulants(self), len(self.lattice.shape)
        if axes == 1 and self.is_by_default:
            return self.solved().correlation_length(direction)
        if direction is not None:
            return traced.decay_length(traced.checked_direction(direction))
        steps = (each for each in itertools.product((-1, 0, 1), repeat=axes) if each > (0,) * axes)
        return max(traced.decay_length(np.array(each)) for each in steps)

    def record(self) -> dict[str, Any]:
        if "record" not in self.family.cache:
            sets = [torch.from_numpy(each) for each in self.family.sets]
            self.family.cache["record"] = {"group": self.family.group.record(), "sets": sets}
        own = {"period": self.period, "entropy": self.entropy, "origin": self.origin, "may_diverge": self.may_diverge}
        tensors = [each.detach().cpu().clone() for each in self.tensors]
        return {"kind": self.kind, "tensors": tensors, **self.family.cache["record"], **own}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        family = Family(SpaceGroup.from_record(lattice, record["group"]), [each.numpy() for each in record["sets"]])
        tensors = [each.to(device) for each in record["tensors"]]
        may_diverge = record.get("may_diverge", False)
        return cls(family, tensors, record["period"], record["entropy"], record["origin"], may_diverge)

    def copy(self, device: torch.device | None = None) -> Self:
        other = replace(self, tensors=[each.to(device or self.device) for each in self.tensors])
        other._solved = self._solved
        return other

    def one_site_states(self) -> np.ndarray:
        """Return the state of one site of each class, with a first entry of 1: (classes, q)."""
        return np.pad(self.tensors[0].detach().cpu().numpy(), [(0, 0), (1, 0)], constant_values=1)

    def map_sites(self, channels: Any) -> None:
        """Apply a superoperator to each class of sites: (classes, q, q). It maps each cumulant onto itself."""
        channels, tensors = torch.as_tensor(channels, device=self.device), []
        for sets, tensor in zip(self.family.sets, self.tensors, strict=True):
            for classes in self.family.classes_of(sets).T:
                matrices = channels[torch.as_tensor(classes, device=self.device), 1:, 1:]
                tensor = (matrices @ tensor.unflatten(1, (matrices.shape[2], -1))).mT.flatten(1)
            tensors.append(tensor)
        self.tensors, self._solved = [tensors[0] + channels[:, 1:, 0], *tensors[1:]], []

    def extrapolate(self, records: Sequence[dict[str, Any]], weights: np.ndarray) -> None:
        self.tensors = [
            own
            + sum(float(w) * (each["tensors"][order].to(own) - own) for w, each in zip(weights, records, strict=True))
            for order, own in enumerate(self.tensors)
        ]

    def larger_cells(self) -> Iterator[tuple[int, Self]]:
        """A chain may order with the period 2 or 3, and other lattices on the sublattices that neighbours favour."""
        group, lattice = self.family.group, self.lattice
        is_plane = isinstance(lattice, InfiniteLattice) and len(lattice.shape) == 2
        favoured = max(2, default_width(lattice)[1]) if is_plane else 2  # type: ignore[arg-type]
        for multiple in (2, 3) if lattice.is_line else (favoured,):
            cell = tuple(np.multiply(group.cell, np.where(group.repeats % multiple, 1, multiple)).tolist())
            if cell != group.cell:
                larger, orders = SpaceGroup(lattice, cell), range(2, min(self.order, STABILITY_ORDER) + 1)
                sets = [self.family.unfolded(order, larger) for order in orders]
                sizes = [np.abs(self.of_sets(each)).max(1) for each in sets]
                family = Family.closed(larger, [a[b >= FAINT * b.max()] for a, b in zip(sets, sizes, strict=True)])
                yield multiple, replace(self.on(family), origin=None)

    def contrast(self, smaller: Any) -> float:
        sites, group = self.family.group.sites, smaller.family.group
        own, homes = (self.of_sets(each[:, None]) for each in (sites, group.sites[group.locate(sites)[1]]))
        return float(np.abs(own - homes).max())

    def as_start(self) -> Any:
        """Return the one-site states, as `evolve` takes them."""
        states = np.tensordot(self.traced().site_marginals().cpu().numpy(), hermitian_basis(self.local_dim), 1)
        listed = np.array([{"matrix": each} for each in states])
        cell = self.family.group.cell
        return (listed if self.lattice.is_finite else listed.reshape(*cell[:0:-1], -1)).tolist()

    def solved(self) -> Any:
        """Return the state by a method that holds all of it. That is run when it is first asked for."""
        if not self._solved:
            self._solved.append(importlib.import_module("torchmpo.replay").replayed(self))  # it lies above this
        return self._solved[0]

    @property
    def shown_bond_dim(self) -> int:
        return self.solved().bond_dim if self.is_by_default or self._solved else 1

    def as_mpo(self) -> Any:
        solved = self.solved()
        if not self.lattice.is_finite:
            return solved
        return solved.as_mpo().enlarged(unit_cell=self.unit_cell)

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        return self.solved().draw(shots, bases, source)

    def fidelity(self, ket: Any) -> float:
        return self.solved().fidelity(ket)

    @functools.cached_property
    def is_by_default(self) -> bool:
        """Whether the user did not ask for cumulants, and so may expect all that an MPO gives."""
        return self.origin is not None and self.origin["legs"][-1]["by_default"]

    def refusal(self) -> InputError:
        """Return the error for what needs an MPO, if none can be had."""
        return InputError(
            f"This needs an MPO, which cannot be made for these {self.form}: that takes at most two infinite axes, "
            "no fixed order, and pulses that are tables. Use reduced_density_matrix, or name another method."
        )
