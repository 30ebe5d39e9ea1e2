"""The noise of an array of atoms, as one description for plain models, Braket and Pulser."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from torchmpo.errors import InputError, number, unknown
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.operators import operator
from torchmpo.model.terms import HamiltonianTerm, JumpTerm, Term

CHANCES = ("missing", "false_positive", "false_negative")
SHOT_TO_SHOT = ("detuning", "doppler", "amplitude", "position", "height", "missing")


@dataclass(frozen=True, kw_only=True)
class AtomNoise:
    """All figures are in the model's units; for Braket and Pulser these are µs and µm. Level 0 is the Rydberg state.

    `decay` is 1/T₁, the rate of σ⁻. `dephasing` is the rate of the jump n, which is 2/T₂.
    From shot to shot, `detuning` and `amplitude` are standard deviations that all atoms share, the second a relative
    one. Each atom has its own `doppler` shift, its own `position` error along each axis of the plane, its own
    `height` above that, and the chance to be `missing`. `false_positive` is the chance to read a ground atom as
    excited, and `false_negative` the reverse.

    >>> AtomNoise(decay=1 / 75, amplitude=0.02).varies
    True
    """

    decay: float = 0.0
    dephasing: float = 0.0
    detuning: float = 0.0
    doppler: float = 0.0
    amplitude: float = 0.0
    position: float = 0.0
    height: float = 0.0
    missing: float = 0.0
    false_positive: float = 0.0
    false_negative: float = 0.0

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            object.__setattr__(self, name, number(name, getattr(self, name), zero=True))
            if name in CHANCES and getattr(self, name) > 1:
                raise InputError(f"{name} is a probability, got {getattr(self, name):g}.")

    @classmethod
    def of(cls, noise: Any) -> Self:
        """Read None, a mapping of the fields, or Pulser's `NoiseModel`."""
        if noise is None or isinstance(noise, cls):
            return noise or cls()
        if isinstance(noise, dict):
            for name in noise.keys() - {each.name for each in fields(cls)}:
                raise unknown("kind of noise", name, [each.name for each in fields(cls)])
            return cls(**noise)
        if not hasattr(noise, "noise_types"):
            raise InputError(
                f"noise must be an AtomNoise, a dict of its fields or Pulser's NoiseModel, got {noise!r:.80}."
            )
        from pulser.noise_model import _doppler_sigma, _register_sigma_xy_z

        kinds = set(noise.noise_types)
        others = kinds - {"relaxation", "dephasing", "doppler", "amplitude", "detuning", "register", "SPAM"}
        others |= {
            name for name in ("laser_waist", "detuning_hf_psd", "hyperfine_dephasing_rate") if getattr(noise, name)
        }
        if others:
            raise InputError(f"AtomNoise has no form for {', '.join(sorted(others))}. Pulser's own backend takes that.")
        trap = noise.temperature, noise.trap_waist, noise.trap_depth
        position, height = _register_sigma_xy_z(*trap) if "register" in kinds else (0.0, 0.0)
        return cls(
            decay=noise.relaxation_rate,
            dephasing=2 * noise.dephasing_rate,
            detuning=noise.detuning_sigma,
            doppler=_doppler_sigma(noise.temperature * 1e-6) if "doppler" in kinds else 0.0,
            amplitude=noise.amp_sigma,
            position=float(position),
            height=float(height),
            missing=noise.state_prep_error,
            false_positive=noise.p_false_pos,
            false_negative=noise.p_false_neg,
        )

    @property
    def varies(self) -> bool:
        """Whether each shot has a Hamiltonian of its own."""
        return any(getattr(self, name) for name in SHOT_TO_SHOT)

    def in_the_model(self) -> dict[str, float]:
        """Return the figures that change the dynamics, and not the readout alone."""
        figures = {name: getattr(self, name) for name in ("decay", "dephasing", *SHOT_TO_SHOT)}
        return {name: each for name, each in figures.items() if each or name != "height"}  # as format 3 has them

    def draw(self, model: Lindbladian, random: np.random.Generator, shared: Any = None) -> Lindbladian:
        """Return the model of one shot, with the jumps. `shared` fixes the two normal numbers that all atoms share.

        The amplitude scales every one-site term that is not diagonal. A missing atom keeps its state, and has no terms.
        """
        if model.local_dim != 2:
            raise InputError(f"AtomNoise describes atoms of two levels, and this model has {model.local_dim}.")
        sites, points = model.lattice.sites, model.lattice.positions
        present, own = self.present(sites, random), random.normal(size=2)
        shift, gain = own if shared is None else shared
        shifts = self.detuning * shift + self.doppler * random.normal(size=sites)
        moves = self.position * random.normal(size=(sites, max(2, points.shape[1])))
        if self.height:
            moves = np.column_stack([moves, self.height * random.normal(size=sites)])

        def onsite(kind: type[Term], name: str, op: str, weights: Any) -> Term:
            return kind(name, operator(op, 2), np.arange(sites)[:, None], weights * np.ones(sites), sites, None)

        terms = [
            onsite(JumpTerm, name, op, rate)
            for name, op in (("decay", "-"), ("dephasing", "n"))
            if (rate := getattr(self, name))
        ]
        terms += [onsite(HamiltonianTerm, "detuning", "n", -shifts)] if shifts.any() else []
        if not self.varies:
            return model.with_terms([*model.terms, *terms, *model.gates])
        drawn = []
        for term in [*model.terms, *terms]:
            places, weights = term.placements(sites, sites)
            if (
                isinstance(term, HamiltonianTerm)
                and places.shape[1] == 1
                and (np.triu(term.matrix, 1).any() or np.tril(term.matrix, -1).any())
            ):
                weights = weights * max(0.0, 1 + self.amplitude * gain)
            if isinstance(term, HamiltonianTerm) and places.shape[1] > 1 and (self.position or self.height):
                weights = weights * _moved(model, term, places, moves)
            kept = present[places].all(axis=1)
            drawn.append(replace(term, sites=places[kept], weights=weights[kept], period=sites))
        gates = [replace(gate, sites=gate.sites[present[gate.sites].all(axis=1)], period=sites) for gate in model.gates]
        return model.with_terms([*drawn, *gates])

    def present(self, sites: int, random: np.random.Generator) -> np.ndarray:
        """Return which atoms are there. These are the first numbers that `draw` takes."""
        return random.random(sites) >= self.missing

    def detected(self, levels: np.ndarray, seed: Any = None) -> np.ndarray:
        """Return shots of `sample` as the camera reads them."""
        chances = np.where(levels == 0, self.false_negative, self.false_positive)
        return np.where(np.random.default_rng(seed).random(levels.shape) < chances, 1 - levels, levels)


def _moved(model: Lindbladian, term: Term, pairs: np.ndarray, moves: np.ndarray) -> np.ndarray:
    if term.alpha is None or math.isinf(term.alpha):
        raise InputError(
            f"{term.label} is no power law, so it cannot follow the noise of the positions. Give it alpha."
        )
    apart = model.lattice.displacements(pairs)
    moved = np.pad(apart, [(0, 0), (0, moves.shape[1] - apart.shape[1])]) + moves[pairs[:, 1]] - moves[pairs[:, 0]]
    return (np.linalg.norm(apart, axis=1) / np.linalg.norm(moved, axis=1)) ** term.alpha
