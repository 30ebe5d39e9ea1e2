"""The observables of one row of the table."""

import math
import re

import numpy as np
import torch

from torchmpo.model.lattice import Lattice
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.spectra import purity_from, renyi2_entropy
from torchmpo.state.traced import traced

WINDOWS = 8  # places in the cell at which positivity is checked


def is_local_observable(column: str) -> bool:
    """Say whether a column is a magnetisation, population, correlator or structure factor."""
    return bool(re.fullmatch(r"m[xyz]|p\d|c(xx|yy|zz)_y?\d|szz_.*", column))


def measure(state: PeriodicMPO) -> tuple[dict[str, float], np.ndarray]:
    """Return the standard columns, and ⟨x⟩, ⟨y⟩, ⟨z⟩ on each site of the cell: (D, 3)."""
    chain, lattice = traced(state), state.lattice
    axes = torch.stack([chain.vector(axis) for axis in "xyz"])
    marginals = chain.site_marginals()
    profiles = marginals @ axes.T
    row = dict(zip(["mx", "my", "mz"], profiles.mean(0).tolist(), strict=True))
    for level in range(state.local_dim if state.local_dim > 2 else 0):
        row[f"p{level}"] = float(marginals.mean(0) @ chain.vector(f"|{level}><{level}|"))
    for axis, side in enumerate(lattice.shape):
        for distance in range(1, min(3, side // 2) + 1):
            values = (axes @ chain.pair_moments([0] * axis + [distance]) @ axes.T).diagonal().tolist()
            row |= {f"c{name}{name}_{'y' * axis}{distance}": value for name, value in zip("xyz", values, strict=True)}
    entropy = renyi2_entropy(state)
    row |= {"purity": purity_from(entropy, lattice.sites), "renyi2": entropy}
    waves = _wave_vectors(lattice)
    row |= zip(waves, chain.structure_factors("z", np.array(list(waves.values()), dtype=float)).tolist(), strict=True)
    width = min(lattice.sites, 3 if state.local_dim == 2 else 2)
    last = lattice.sites - width if chain.cell == lattice.sites else chain.cell - 1
    firsts = np.unique(np.linspace(0, last, WINDOWS).round().astype(int)).tolist()
    windows = torch.stack([chain.reduced([(first + k) % lattice.sites for k in range(width)]) for first in firsts])
    row["min_eigenvalue"] = float(torch.linalg.eigvalsh(windows).min())
    return row, profiles.cpu().numpy()


def _wave_vectors(lattice: Lattice) -> dict[str, list[float]]:
    if not lattice.is_grid:
        return {"szz_0": [0.0] * lattice.positions.shape[1]}
    if len(lattice.shape) == 1:
        return {"szz_0": [0.0], "szz_2pi/L": [2 * math.pi / lattice.sites], "szz_pi": [math.pi]}
    return {"szz_0": [0, 0], "szz_pi_0": [math.pi, 0], "szz_0_pi": [0, math.pi], "szz_pi_pi": [math.pi, math.pi]}
