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
from torchmpo.state.importing import density_chain
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.shots import sample
from torchmpo.state.spectra import density_matrix
from torchmpo.state.traced_mpo import TracedChain


class MPOState(State):
    """Σ weight · ρ over `parts`: one for each draw of the noise. `mpo` is ρ if there is one part."""

    def __init__(
        self, parts: Sequence[tuple[float, PeriodicMPO]], *, eigenstates: Sequence[Any], seed: Any = None
    ) -> None:
        super().__init__(eigenstates=eigenstates)
        self.parts, self._random = list(parts), np.random.default_rng(seed)
        self._traced: list[tuple[float, TracedChain]] = []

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

    def traced(self) -> list[tuple[float, TracedChain]]:
        """Return the parts, ready for expectation values."""
        self._traced = self._traced or [(weight, TracedChain(mpo)) for weight, mpo in self.parts]
        return self._traced

    def overlap(self, other: Any, /) -> float:
        """Return tr(ρ σ)."""
        if self._amplitudes is not None and isinstance(other, MPOState) and other._amplitudes is None:
            return other.overlap(self)
        total = 0.0
        for weight, part in self.traced():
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
        return cls([(1.0, from_chain(OpenChain(n_qudits), chain)[0])], eigenstates=eigenstates), amplitudes


def as_start(given: Any, eigenstates: Sequence[str], lattice: Lattice, path: np.ndarray | None) -> PeriodicMPO:
    """Return any backend's state as an MPO on the lattice."""
    if isinstance(given, MPOState) and given._amplitudes is None:
        path = given.parts[0][1].path
    order = np.arange(lattice.sites) if path is None else path
    weights, parts = zip(*mixture_along(given, eigenstates, lattice.sites, order), strict=True)
    return from_chain(lattice, trains.weighted_sum(weights, parts), path)[0]


def mixture_along(
    given: Any, eigenstates: Sequence[str], sites: int, path: np.ndarray
) -> list[tuple[float, trains.Train]]:
    """Return any backend's state as weighted chains along `path`, with these levels."""
    amplitudes = getattr(given, "_amplitudes", None)
    count = len(next(iter(amplitudes))) if amplitudes else given.n_qudits
    fits = set(given.eigenstates) <= set(eigenstates) if amplitudes else given.eigenstates == tuple(eigenstates)
    if count != sites or not fits:
        raise InputError(
            f"The state has {count} atoms with the levels {given.eigenstates}, not {sites} with {eigenstates}."
        )
    if amplitudes:
        return [(1.0, _projector(amplitudes, eigenstates, path))]
    if hasattr(given, "to_qobj"):
        return [(1.0, _dense_along(array("The state", given.to_qobj(), complex), len(eigenstates), path))]
    if not isinstance(given, MPOState):
        raise InputError(f"A {type(given).__name__} is not supported, unless from_state_amplitudes has made it.")
    return [
        (weight, trains.unpadded(part.tensors))
        if np.array_equal(part.path, path)
        else (weight, _dense_along(density_matrix(mpo), len(eigenstates), path))
        for (weight, part), (_, mpo) in zip(given.traced(), given.parts, strict=True)
    ]


def _dense_along(values: np.ndarray, levels: int, path: np.ndarray) -> trains.Train:
    sides, sites = 1 if values.shape[1] == 1 else 2, len(path)
    axes = [side * sites + site for side in range(sides) for site in path]
    return density_chain(values.reshape((levels,) * len(axes)).transpose(axes).reshape(values.shape), sites, levels)


def _projector(amplitudes: Mapping[str, Any], eigenstates: Sequence[str], path: np.ndarray) -> trains.Train:
    units = torch.eye(len(eigenstates), dtype=torch.complex128, device="cpu")[:, :, None, None]
    weights = array("amplitudes", list(amplitudes.values()), complex)
    if not weights.any():
        raise InputError("The ket is zero.")
    kets = [[units[eigenstates.index(word[site])] for site in path] for word in amplitudes]
    mps = [tensor.transpose(0, 1) for tensor in trains.weighted_sum(weights.tolist(), kets)]
    return density_chain(mps, len(path), len(eigenstates))
