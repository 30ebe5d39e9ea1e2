"""What runs, observables, shots and files ask of a state, whatever form it has."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import torch

from torchmpo.errors import InputError
from torchmpo.machine.groups import Group
from torchmpo.model.gates import Gate
from torchmpo.model.lattice import Lattice, is_open
from torchmpo.state.traced import Traced

Reader = TypeVar("Reader", bound=Callable[..., Any])


class State(ABC):
    """A density matrix on a lattice: an MPO, a ket, the whole matrix, or an ensemble of kets.

    `kind` names the form in a saved `record`, and `form` in words.
    """

    kind: ClassVar[str]
    lattice: Lattice

    @property
    @abstractmethod
    def form(self) -> str: ...

    @property
    @abstractmethod
    def local_dim(self) -> int: ...

    @property
    @abstractmethod
    def bond_dim(self) -> int: ...

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @property
    def unit_cell(self) -> int:
        """The number of sites after which the state repeats."""
        return self.lattice.sites

    @property
    def is_open(self) -> bool:
        """Whether every site is held by itself, and no cell repeats."""
        return self.lattice.is_finite and is_open(self.unit_cell, self.lattice.sites)

    @property
    def typical_bond(self) -> float:
        """The bond dimension that says how large the work on one site is, for the choice of a device."""
        return self.bond_dim

    @property
    def shown_bond_dim(self) -> int:
        """The bond dimension that a user reads."""
        return self.bond_dim

    @abstractmethod
    def traced(self) -> Traced:
        """Return what reduced states and expectation values are read from."""

    @abstractmethod
    def renyi2(self) -> float:
        """Return −ln(tr ρ²)/N."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return a copy on the host, as tensors and plain values."""

    @classmethod
    @abstractmethod
    def from_record(cls, lattice: Any, record: dict[str, Any], device: torch.device) -> Self:
        """Undo `record`."""

    @classmethod
    def stacked(cls, states: Sequence[Self]) -> Self | None:
        """Return states of one shape as one with a leading axis, if this form can be measured so.

        That serves `renyi2`, and those parts of `traced` that the standard columns read.
        """
        return None

    def load(self, record: dict[str, Any]) -> None:
        """Become the state of a `record`, in place."""
        vars(self).update(vars(self.from_record(self.lattice, record, self.device)))

    def copy(self, device: torch.device | None = None) -> Self:
        """Return the same state, on its own device or on another."""
        return self.from_record(self.lattice, self.record(), device or self.device)

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        """Apply a gate in place, and return about what truncation has lost. An MPO is cut at no lower `weight`."""
        raise self._refusal("A gate")

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        """Return levels (shots, N) in the bases (N, d, levels), and the weight of negative probabilities left out."""
        raise self._refusal("A shot of every site")

    def fidelity(self, ket: Any) -> float:
        """Return ⟨ψ|ρ|ψ⟩."""
        return self.as_mpo().fidelity(ket)

    def as_mpo(self) -> Any:
        """Return ρ as a `PeriodicMPO`."""
        raise self._refusal("A finite MPO")

    def independent_parts(self, group: Group) -> list[Traced]:
        """Return estimates of a sampled state, whose scatter gives the standard errors. All ranks call this."""
        return []

    def larger_cells(self) -> Iterator[tuple[int, Self]]:
        """Yield the state on cells in which an order could break its own, each with the multiple of its period."""
        return iter(())

    def contrast(self: Any, smaller: Any) -> float:
        """Return how far the copies of the cell of a `smaller` state differ, on one of its `larger_cells`."""
        return float(np.ptp(self.one_site_states().reshape(-1, smaller.one_site_states().size), axis=0).max())

    def as_product(self: Any, sites: np.ndarray, bond_dim: int) -> Any:
        """Return a state of this form that is the product of `sites`, as `one_site_states` lists them."""
        state = self.copy()
        state.map_sites(sites[:, :, None] * np.eye(sites.shape[1])[0])
        return state

    def extrapolate(self, records: Sequence[dict[str, Any]], weights: np.ndarray) -> None:
        """Become ρ + Σ weight (earlier − ρ), for the `records` of earlier states. A form that cannot stays as it is."""
        return

    def _refusal(self, what: str) -> InputError:
        return InputError(f"{what} is not available for {self.form}. Use expectation or reduced_density_matrix.")


def reads_state(function: Reader) -> Reader:
    """Let a public function refuse a first argument that is no state."""

    @functools.wraps(function)
    def checked(state: Any, *arguments: Any, **keywords: Any) -> Any:
        if not hasattr(state, "traced"):
            raise InputError(
                f"{function.__name__} needs a state, got {type(state).__name__}. "
                "Pass result.state, or optimizer.rho for a module of your own."
            )
        return function(state, *arguments, **keywords)

    return cast(Reader, checked)
