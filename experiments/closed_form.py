"""The exact solution for H = Σ_{i<j} J_ij Z_i Z_j with unit decay, from all spins along +x, on any lattice."""

from collections.abc import Sequence

import numpy as np

import torchmpo as tm
from torchmpo.plots import Table


def closed_form_table(lattice: tm.Lattice, strength: float, times: Sequence[float]) -> Table:
    """Return the magnetisations and the correlators along x, for J = strength/d³."""
    distances, t = lattice.distances(lattice.sites), np.array(times)
    couplings = strength * (distances > 0) / np.maximum(distances, 1) ** 3

    def factors(j: np.ndarray) -> np.ndarray:
        """Return the product, over the last axis, of what each other spin does to a coherence: (..., times)."""
        k = (4j * j - 1)[..., None]
        return (np.exp(-2j * j[..., None] * t) * (1 + np.exp(k * t) + (np.exp(k * t) - 1) / k) / 2).prod(axis=-2)

    transverse = np.exp(-t / 2) * factors(couplings)
    table = {"mx": transverse.real.mean(0), "my": transverse.imag.mean(0), "mz": np.exp(-t) - 1}
    for distance in range(1, min(3, lattice.shape[0] // 2) + 1):
        first = np.flatnonzero(lattice.shifted(distance) >= 0)
        second = lattice.shifted(distance)[first]
        others = (distances[first] > 0) & (distances[second] > 0)
        plus, minus = (
            np.exp(-t) * factors(others * (couplings[first] + sign * couplings[second])).real for sign in (1, -1)
        )
        table[f"cxx_{distance}"] = ((minus + plus) / 2 - transverse[first].real * transverse[second].real).mean(0)
        table[f"cyy_{distance}"] = ((minus - plus) / 2 - transverse[first].imag * transverse[second].imag).mean(0)
        table[f"czz_{distance}"] = 0 * t
    return table
