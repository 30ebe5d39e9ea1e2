"""The observables of one row of the table."""

import math
import re
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from torchmpo.model.lattice import Lattice
from torchmpo.model.operators import hermitian_basis
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.spectra import purity_from, renyi2_entropy
from torchmpo.state.traced import traced

SMALL = 12  # sites
WINDOWS = 8  # places in the cell at which positivity is checked


def is_local_observable(column: str) -> bool:
    """Say whether a column is a magnetisation, population, correlator or structure factor."""
    return bool(re.fullmatch(r"m[xyz]|p\d+|c(xx|yy|zz)_y?\d|szz_.*", column))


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


def populations(state: PeriodicMPO) -> np.ndarray:
    """Return the population of each level on each site of the cell: (D, d)."""
    diagonals = hermitian_basis(state.local_dim).diagonal(axis1=1, axis2=2).real
    return traced(state).site_marginals().cpu().numpy() @ diagonals


def local_values(state: PeriodicMPO) -> np.ndarray:
    """Return the magnetisations and populations of every site, and the connected correlators of nearby pairs.

    The result is the same for a ring and for its open MPO. A small system gives all its pairs.
    """
    chain, lattice = traced(state), state.lattice
    axes, sites = torch.stack([chain.vector(axis) for axis in "xyz"]), lattice.sites
    rows = int(np.lcm(chain.cell, lattice.period))
    means = (chain.site_marginals() @ axes.T).cpu().numpy()[np.arange(sites) % chain.cell]
    if sites <= SMALL:
        partners = [(np.arange(sites) + step) % sites for step in range(1, sites // 2 + 1)]
    elif lattice.is_grid:
        partners = [lattice.shifted([0] * axis + [1]) for axis, side in enumerate(lattice.shape) if side > 1]
    else:
        partners = [KDTree(lattice.positions).query(lattice.positions, k=2)[1][:, 1]]
    values: list[np.ndarray] = [means.ravel(), np.tile(populations(state), (sites // chain.cell, 1)).ravel()]
    for second in partners:
        first = np.flatnonzero(second[:rows] >= 0)
        moments = (axes @ chain.pair_marginals(np.column_stack([first, second[first]])) @ axes.T).cpu().numpy()
        values.append(np.tile((moments - means[first, :, None] * means[second[first], None]).ravel(), sites // rows))
    return np.concatenate(values)


def compared_values(state: PeriodicMPO, row: dict[str, Any]) -> np.ndarray:
    """Return all that an accuracy bounds. The purity of many sites is no local quantity, and is left out."""
    names = [name for name in row if is_local_observable(name) and np.ndim(row[name]) == 0]
    return np.append(local_values(state), [row[name] for name in names + ["purity"] * (state.lattice.sites <= SMALL)])


def _wave_vectors(lattice: Lattice) -> dict[str, list[float]]:
    if not lattice.is_grid:
        return {"szz_0": [0.0] * lattice.positions.shape[1]}
    if len(lattice.shape) == 1:
        return {"szz_0": [0.0], "szz_2pi/L": [2 * math.pi / lattice.sites], "szz_pi": [math.pi]}
    return {"szz_0": [0, 0], "szz_pi_0": [math.pi, 0], "szz_0_pi": [0, math.pi], "szz_pi_pi": [math.pi, math.pi]}
