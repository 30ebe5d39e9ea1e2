"""Pulser's `State`, held as a ket's amplitudes or as a mixture of MPOs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from pulser.backend import State

from torchmpo.errors import InputError, array
from torchmpo.model.lattice import Chain as OpenChain
from torchmpo.model.lattice import Lattice
from torchmpo.state import trains
from torchmpo.state.importing import density_chain, ket_chain
from torchmpo.state.kets import Ket
from torchmpo.state.lazy import LazyMPO, compact_form
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.observables import fidelity
from torchmpo.state.shots import sample
from torchmpo.state.spectra import density_matrix
from torchmpo.state.traced import Traced
from torchmpo.state.traced_mpo import TracedChain
from torchmpo.state.vectors import Vector


class MPOState(State):
    """Σ weight · ρ over `parts`: one for each draw of the noise. `mpo` is ρ if there is one part.

    >>> MPOState.from_state_amplitudes(eigenstates=("r", "g"), amplitudes={"rg": 1}).sample(num_shots=3)
    Counter({'10': 3})
    """

    def __init__(
        self, parts: Sequence[tuple[float, PeriodicMPO]], *, eigenstates: Sequence[Any], seed: Any = None
    ) -> None:
        super().__init__(eigenstates=eigenstates)
        self.parts, self._random = list(parts), np.random.default_rng(seed)
        self._traced: list[tuple[float, Traced]] = []

    @classmethod
    def mixture(cls, states: Sequence[Self]) -> Self:
        """Return the mean of several states."""
        parts = [(weight / len(states), mpo) for state in states for weight, mpo in state.parts]
        return cls(parts, eigenstates=states[0].eigenstates, seed=states[0]._random)

    @property
    def mpo(self) -> PeriodicMPO:
        if len(self.parts) > 1:
            raise InputError(f"This state is a mixture of {len(self.parts)} MPOs: see its parts.")
        return self.parts[0][1]

    @property
    def n_qudits(self) -> int:
        return self.parts[0][1].lattice.sites

    def traced(self) -> list[tuple[float, Traced]]:
        """Return the parts, ready for expectation values. A ket stays a ket."""
        self._traced = self._traced or [(weight, mpo.traced()) for weight, mpo in self.parts]
        return self._traced

    def chains(self) -> list[tuple[float, TracedChain]]:
        """Return the parts as MPOs."""
        return [(weight, TracedChain(mpo.copy())) for weight, mpo in self.parts]

    def overlap(self, other: Any, /) -> float:
        """Return tr(ρ σ). As in Pulser, a state that was given by its amplitudes is not normalised."""
        if self._amplitudes is not None and isinstance(other, MPOState) and other._amplitudes is None:
            return other.overlap(self)
        total = 0.0
        if amplitudes := getattr(other, "_amplitudes", None):
            _require_fit(other, self.eigenstates, self.n_qudits)
            ket = _ket(amplitudes, self.eigenstates, np.arange(self.n_qudits))
            return _norm_squared(amplitudes) * sum(weight * fidelity(mpo, ket) for weight, mpo in self.parts)
        for weight, part in self.chains():
            for share, theirs in mixture_along(other, self.eigenstates, self.n_qudits, part.path):
                own = trains.unpadded(part.tensors)
                total += weight * share * trains.overlap(own, [each.to(own[0].device) for each in theirs]).real
        return total

    def sample(
        self, *, num_shots: int, one_state: Any = None, p_false_pos: float = 0.0, p_false_neg: float = 0.0
    ) -> Counter[str]:
        """Return counts of bitstrings, each bit flipped with the chance of a false reading."""
        one, random = self.eigenstates.index(one_state or self.infer_one_state()), self._random
        weights = np.array([weight for weight, _ in self.parts])
        counts = zip(random.multinomial(num_shots, weights / weights.sum()).tolist(), self.parts, strict=True)
        levels = [sample(mpo, count, seed=int(random.integers(2**62))) for count, (_, mpo) in counts if count]
        bits = np.concatenate(levels) == one
        bits ^= random.random(bits.shape) < np.where(bits, p_false_neg, p_false_pos)
        return Counter(map("".join, np.where(bits, "1", "0").tolist()))

    def __deepcopy__(self, memo: dict) -> Self:
        copied = MPOState(self.parts, eigenstates=self.eigenstates, seed=self._random)  # no one changes the parts
        copied._amplitudes = self._amplitudes
        return copied  # type: ignore[return-value]

    @classmethod
    def _from_state_amplitudes(
        cls, *, eigenstates: Sequence[Any], n_qudits: int, amplitudes: Mapping[str, Any]
    ) -> tuple[Self, Mapping[str, complex]]:
        chain = _projector(amplitudes, eigenstates, np.arange(n_qudits))
        mpo = from_chain(OpenChain(n_qudits), chain)[0]
        return cls([(_norm_squared(amplitudes), mpo)], eigenstates=eigenstates), amplitudes


def as_start(given: Any, eigenstates: Sequence[str], lattice: Lattice, path: np.ndarray | None) -> PeriodicMPO:
    """Return any backend's state on the lattice. A ket stays a ket."""
    _require_fit(given, eigenstates, lattice.sites)
    if amplitudes := getattr(given, "_amplitudes", None):
        order = np.arange(lattice.sites) if path is None else path
        train = ket_chain(_ket(amplitudes, eigenstates, order), lattice.sites, len(eigenstates))
        return LazyMPO(Ket(lattice, train, path, max(each.shape[2] for each in train)))
    if isinstance(given, MPOState) and len(given.parts) == 1 and isinstance(compact_form(given.mpo), Ket | Vector):
        return given.mpo
    if isinstance(given, MPOState):
        path = given.chains()[0][1].path
    order = np.arange(lattice.sites) if path is None else path
    weights, parts = zip(*mixture_along(given, eigenstates, lattice.sites, order), strict=True)
    return from_chain(lattice, trains.weighted_sum(weights, parts), path)[0]


def mixture_along(
    given: Any, eigenstates: Sequence[str], sites: int, path: np.ndarray
) -> list[tuple[float, trains.Train]]:
    """Return any backend's state as weighted chains along `path`, with these levels."""
    _require_fit(given, eigenstates, sites)
    if hasattr(given, "to_qobj"):
        values = array("The state", given.to_qobj(), complex)
        weight = np.vdot(values, values) if values.shape[1] == 1 else np.trace(values)
        return [(float(weight.real), _dense_along(values, len(eigenstates), path))]
    if not isinstance(given, MPOState):
        raise InputError(f"A {type(given).__name__} is not supported, unless from_state_amplitudes has made it.")
    return [
        (weight, trains.unpadded(part.tensors))
        if np.array_equal(part.path, path)
        else (weight, _dense_along(density_matrix(mpo), len(eigenstates), path))
        for (weight, part), (_, mpo) in zip(given.chains(), given.parts, strict=True)
    ]


def _dense_along(values: np.ndarray, levels: int, path: np.ndarray) -> trains.Train:
    sides, sites = 1 if values.shape[1] == 1 else 2, len(path)
    axes = [side * sites + site for side in range(sides) for site in path]
    return density_chain(values.reshape((levels,) * len(axes)).transpose(axes).reshape(values.shape), sites, levels)


def _require_fit(given: Any, eigenstates: Sequence[str], sites: int) -> None:
    amplitudes = getattr(given, "_amplitudes", None)
    count = len(next(iter(amplitudes))) if amplitudes else given.n_qudits
    fits = set(given.eigenstates) <= set(eigenstates) if amplitudes else given.eigenstates == tuple(eigenstates)
    if count != sites or not fits:
        raise InputError(
            f"The state has {count} atoms with the levels {given.eigenstates}, not {sites} with {eigenstates}."
        )


def _norm_squared(amplitudes: Mapping[str, Any]) -> float:
    return sum(abs(complex(each)) ** 2 for each in amplitudes.values())


def _ket(amplitudes: Mapping[str, Any], eigenstates: Sequence[str], path: np.ndarray) -> list[torch.Tensor]:
    units = torch.eye(len(eigenstates), dtype=torch.complex128, device="cpu")[:, :, None, None]
    weights = array("amplitudes", list(amplitudes.values()), complex)
    if not weights.any():
        raise InputError("The ket is zero.")
    kets = [[units[eigenstates.index(word[site])] for site in path] for word in amplitudes]
    return [tensor.transpose(0, 1) for tensor in trains.weighted_sum(weights.tolist(), kets)]


def _projector(amplitudes: Mapping[str, Any], eigenstates: Sequence[str], path: np.ndarray) -> trains.Train:
    return density_chain(_ket(amplitudes, eigenstates, path), len(path), len(eigenstates))
