"""From a sequence to Lindbladians, in µs and rad/µs. The noise comes from a private part of Pulser 1.9."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pulser
from pulser._hamiltonian_data import HamiltonianData, has_shot_to_shot_except_spam

from torchmpo.errors import InputError, array
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import PiecewiseConstant, PiecewiseLinear

NANOSECOND = 1e-3
NEGLIGIBLE = 1e-10  # of the largest sample
# For each basis, the transition that its amplitude drives and the level that its detuning lowers.
DRIVEN = {"ground-rydberg": ("gr", "rr"), "digital": ("hg", "gg"), "XY": ("ud", "dd")}


def to_model(
    sequence: pulser.Sequence, noise_model: pulser.NoiseModel | None = None, *, with_modulation: bool = False
) -> Lindbladian:
    """Return the sequence with its Lindblad noise, for times in µs.

    The levels are in Pulser's order: (r, g) or (u, d), then x with leakage. So all atoms in g is the start "1".

    >>> import pulser
    >>> sequence = pulser.Sequence(pulser.Register({"q": (0, 0)}), pulser.MockDevice)
    >>> sequence.declare_channel("main", "rydberg_global")
    >>> sequence.add(pulser.Pulse.ConstantPulse(1000, 3.14, 0, 0), "main")
    >>> to_model(sequence).lattice.sites
    1
    """
    draws = Draws(sequence, noise_model, with_modulation)
    noise = draws.noise
    if varies(noise) or noise.p_false_pos or noise.p_false_neg:
        kinds = {"doppler", "amplitude", "detuning", "register", "dmm_sigma", "SPAM"} & set(noise.noise_types)
        raise InputError(f"The noise {', '.join(sorted(kinds))} is no Lindblad term. Drop it, or use MPOBackend.")
    return draws.model(0)


def varies(noise: pulser.NoiseModel) -> bool:
    """Say whether each shot has a Hamiltonian of its own."""
    return bool(has_shot_to_shot_except_spam(noise) or noise.state_prep_error)


def transition(letters: str, eigenstates: Sequence[str]) -> np.ndarray:
    """Return |a⟩⟨b| for the letters "ab"."""
    ket, bra = np.eye(len(eigenstates))[[eigenstates.index(letter) for letter in letters]]
    return np.outer(ket, bra)


class Draws:
    """The distinct outcomes of `count` draws of the shot-to-shot noise. `repeats` says how often each came up."""

    def __init__(
        self,
        sequence: pulser.Sequence,
        noise: pulser.NoiseModel | None,
        with_modulation: bool,
        interactions: Any = None,
        count: int = 1,
        seed: int = 0,
    ) -> None:
        self.noise = pulser.NoiseModel() if noise is None else noise
        _require_runnable(sequence, self.noise, with_modulation)
        self.duration = sequence.get_duration(include_fall_time=with_modulation)
        samples = pulser.sampler.sample(sequence, modulation=with_modulation, extended_duration=self.duration)
        users_state = np.random.get_state()
        np.random.seed(seed)  # Pulser draws from NumPy's global generator
        try:
            arguments = sequence.register, sequence.device, self.noise, count if varies(self.noise) else 1
            self._data = HamiltonianData(samples.extend_duration(self.duration + 1), *arguments)
            self._jumps = self._data.lindblad_data
        except (ValueError, NotImplementedError) as error:
            raise InputError(str(error)) from None
        finally:
            np.random.set_state(users_state)
        self.atoms, self.eigenstates = tuple(sequence.register.qubit_ids), tuple(self._data.basis_data.eigenbasis)
        self.repeats = [each.reps for each in self._data.noise_trajectories]
        self.lattice = Lattice(positions=[each.as_array(detach=True) for each in sequence.register.qubits.values()])
        self.ground = self.eigenstates.index("u" if "u" in self.eigenstates else "g")
        self._custom = None if interactions is None else self._checked(interactions.as_array(detach=True))

    def model(self, index: int) -> Lindbladian:
        """Return the model of one outcome."""
        trajectory = self._data.noise_trajectories[index].trajectory
        model = Lindbladian(self.lattice, len(self.eigenstates))
        self._add_drives(
            model, [each._sample_with_trajectory(trajectory).to_nested_dict() for each in self._channels()]
        )
        present = ~np.array(list(trajectory.bad_atoms.values()))
        matrices = trajectory.interaction_matrix.as_array(detach=True)
        if self._custom is not None:  # in the XY basis a single matrix leaves the device's C₆ part as it is
            matrices = np.concatenate([self._custom, matrices[len(self._custom) :]])
        self._add_interactions(model, matrices * np.outer(present, present) * (1 - np.eye(len(present))))
        op: Any
        for amplitude, op in self._jumps.local_collapse_ops:
            if isinstance(op, str):
                parts = self._jumps.depolarizing_pauli_2ds.get(op, [(1, op)])
                op = sum(weight * self._op(name.removeprefix("sigma_")) for weight, name in parts)
            if amplitude and np.any(op):
                model.add_jump(op, abs(amplitude) ** 2)
        model.has_bosons = False  # a jump may look like a ladder, but these levels are all that there are
        return model

    def _channels(self) -> Iterator[HamiltonianData]:
        """Yield the data of each channel alone. Pulser would add the phases of channels that share a transition."""
        samples = self._data._samples
        for name, own in samples.channel_samples.items():
            if own.slots:
                alone = copy.copy(self._data)
                alone._samples = replace(
                    samples, channels=[name], samples_list=[own], _ch_objs={name: samples._ch_objs[name]}
                )
                yield alone

    def _op(self, letters: str) -> np.ndarray:
        return transition(letters, self.eigenstates)

    def _checked(self, matrices: np.ndarray) -> np.ndarray:
        count, most = len(self.atoms), 2 if "u" in self.eigenstates else 1
        if matrices.shape[1:] != (count, count) or len(matrices) > most:
            raise InputError(f"interaction_matrix must be {count} x {count}; only the XY basis takes two of them.")
        if "register" in self.noise.noise_types:
            raise InputError("An interaction_matrix does not follow the atoms, so it would ignore the register noise.")
        return matrices

    def _add_drives(self, model: Lindbladian, channels: list[dict[str, Any]]) -> None:
        times = np.arange(self.duration + 1) * NANOSECOND
        for basis in (basis for basis, (letters, _) in DRIVEN.items() if set(letters) <= set(self.eigenstates)):
            rabi, detuning = np.zeros((2, len(self.atoms), len(times)), dtype=complex)
            drives: list[tuple[Any, Any]] = [(slice(None), each["Global"].get(basis)) for each in channels]
            for local in (each["Local"].get(basis, {}) for each in channels):
                drives += [(self.atoms.index(atom), samples) for atom, samples in local.items()]
            for rows, samples in drives:
                if samples:
                    amplitude, phase, shift = (_numbers(samples[name]) for name in ("amp", "phase", "det"))
                    rabi[rows] += amplitude * np.exp(-1j * phase)
                    detuning[rows] += shift
            hop, level = map(self._op, DRIVEN[basis])
            floor = NEGLIGIBLE * np.abs([rabi, detuning]).max()
            for op, rows in (
                ((hop + hop.T) / 2, rabi.real),
                ((hop - hop.T) * 0.5j, rabi.imag),
                (-level, detuning.real),
            ):
                for profile, waveform in _separated(rows, floor):
                    model.add_field(op, PiecewiseLinear(times.tolist(), waveform.tolist()), profile=profile)

    def _add_interactions(self, model: Lindbladian, matrices: np.ndarray) -> None:
        if "u" not in self.eigenstates:
            if "r" in self.eigenstates and matrices.any():
                model.add_coupling(self._op("rr"), self._op("rr"), matrix=matrices[0])
            return
        # In the XY basis the mask also switches the interactions of its atoms off.
        mask = self._data.samples._slm_mask
        free = np.array([not (mask.end and atom in mask.targets) for atom in self.atoms])
        switch = PiecewiseConstant([0, (mask.end + 0.5) * NANOSECOND], [0, 1])  # when Pulser's emulator does
        for matrix, pairs in zip(matrices, ([("ud", "du"), ("du", "ud")], [("uu", "uu")]), strict=False):
            for strength, part in ((1.0, matrix * np.outer(free, free)), (switch, matrix * ~np.outer(free, free))):
                for first, second in pairs if part.any() else ():
                    model.add_coupling(self._op(first), self._op(second), strength, matrix=part)


def _require_runnable(sequence: Any, noise: Any, with_modulation: bool) -> None:
    if not isinstance(sequence, pulser.Sequence) or not isinstance(noise, pulser.NoiseModel):
        raise InputError(f"Expected a Sequence and a NoiseModel, got {type(sequence)} and {type(noise)}.")
    if sequence.is_parametrized() or sequence.is_register_mappable():
        raise InputError("The sequence is parametrized, or its register is mappable. Call its build() first.")
    if not sequence.declared_channels or not sequence.get_duration():
        raise InputError("The sequence is empty: add a pulse or a delay.")
    if with_modulation and sequence._slm_mask_targets:
        raise InputError("Pulser does not define the modulation of a sequence with an SLM mask. Drop one of them.")


def _numbers(samples: Any) -> np.ndarray:
    if getattr(samples, "requires_grad", False):
        raise InputError("A sequence's tensors cannot be differentiated. Detach them, or use differentiable_evolve.")
    return array("The sequence's samples", samples.as_array() if hasattr(samples, "as_array") else samples)


def _separated(rows: np.ndarray, floor: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield few products profile × waveform that add up to `rows` (atoms, times), by Gram-Schmidt with pivoting."""
    while np.abs(rows).max() > floor:
        waveform = rows[np.square(rows).sum(1).argmax()]
        profile = rows @ waveform / (waveform @ waveform)
        rows = rows - np.outer(profile, waveform)
        yield profile, waveform
