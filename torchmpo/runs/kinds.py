"""The standard columns of sites with several dimensions. Each kind has its own, such as mz_d2 for two levels."""

import functools
from typing import Any

import numpy as np

from torchmpo.model.operators import components, operator, sparse_basis
from torchmpo.state.spectra import purity_from
from torchmpo.state.traced_mixed import TracedMixed

DENSE_PAIR = 64  # levels of two sites, up to which their joint state is checked for positivity


class KindColumns:
    """Magnetisations, populations and nearest correlators of each kind, and beyond two levels the mean number."""

    def __init__(self, traced: TracedMixed) -> None:
        levels, lattice = np.array(traced.levels), traced.lattice
        self._sites = {int(size): np.flatnonzero(levels == size) for size in np.unique(levels)}
        pairs = traced.displaced_pairs(1) if lattice.is_grid and lattice.shape[0] > 1 else np.zeros((0, 2), dtype=int)
        self._pairs = {size: own for size in self._sites if len(own := pairs[(levels[pairs] == size).all(1)])}
        self.names = list(self._linear(traced)[0])

    def measured(self, state: Any) -> tuple[dict[str, float], np.ndarray]:
        """Return the standard columns and the profiles."""
        traced, entropy = state.traced(), state.renyi2()
        row, profiles = self._linear(traced)
        windows = [[site] for site in range(traced.cell)]
        windows += [each for each in traced.windows(2) if np.prod(np.take(traced.levels, each)) <= DENSE_PAIR]
        lowest = min(float(np.linalg.eigvalsh(traced.reduced(each).numpy())[0]) for each in windows)
        return row | {
            "purity": purity_from(traced.cell, entropy),
            "renyi2": entropy,
            "min_eigenvalue": lowest,
        }, profiles

    def _linear(self, traced: TracedMixed) -> tuple[dict[str, float], np.ndarray]:
        profiles, chances, row = spin_means(traced), level_populations(traced), dict[str, Any]()
        for size, sites in self._sites.items():
            row |= {f"m{axis}_d{size}": profiles[sites, index].mean() for index, axis in enumerate("xyz")}
            if size > 2:
                own = chances[sites, :size].mean(0)
                row |= {f"num_d{size}": own @ np.arange(size)} | {f"p{k}_d{size}": own[k] for k in range(size)}
            if size in self._pairs:
                means = connected_spins(traced, self._pairs[size]).mean(0)
                row |= {f"c{axis}{axis}_1_d{size}": means[index, index] for index, axis in enumerate("xyz")}
        return {name: float(each) for name, each in row.items()}, profiles


def spin_means(traced: TracedMixed) -> np.ndarray:
    """Return ⟨x⟩, ⟨y⟩, ⟨z⟩ of each site: (N, 3)."""
    pairs = zip(traced.levels, traced.site_marginals().numpy(), strict=True)
    return np.array([_axes(size) @ marginal[: size**2] for size, marginal in pairs])


def level_populations(traced: TracedMixed) -> np.ndarray:
    """Return the population of each level of each site, filled up with zeros: (N, largest d)."""
    result = np.zeros((traced.cell, max(traced.levels)))
    for site, (size, marginal) in enumerate(zip(traced.levels, traced.site_marginals().numpy(), strict=True)):
        result[site, :size] = (marginal[: size**2] @ sparse_basis(size))[:: size + 1].real
    return result


def connected_spins(traced: TracedMixed, pairs: np.ndarray) -> np.ndarray:
    """Return the connected correlators of x, y and z: (pairs, 3, 3)."""
    axes, means = list(map(_axes, traced.levels)), spin_means(traced)
    return traced.pair_products(axes, axes, pairs) - means[pairs[:, 0], :, None] * means[pairs[:, 1], None]


def local_values(traced: TracedMixed, groups: list[np.ndarray]) -> np.ndarray:
    """Return what an accuracy bounds. The correlators of some `groups` of pairs count relative to their size."""
    spins = np.maximum(1, (np.array(traced.levels) - 1) / 2)
    pairs = [connected_spins(traced, each) / spins[each].prod(1)[:, None, None] for each in groups]
    return np.concatenate([each.ravel() for each in (spin_means(traced), level_populations(traced), *pairs)])


@functools.cache
def _axes(levels: int) -> np.ndarray:
    return components(np.array([operator(axis, levels) for axis in "xyz"])).real
