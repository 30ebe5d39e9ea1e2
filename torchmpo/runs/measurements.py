"""The observables of one row of the table."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from torchmpo.model.lattice import Lattice, is_small
from torchmpo.model.operators import components, hermitian_basis, operator
from torchmpo.runs import kinds
from torchmpo.state.base import State
from torchmpo.state.spectra import purity_from
from torchmpo.state.traced import Traced
from torchmpo.state.traced_mixed import TracedMixed
from torchmpo.state.user_columns import Observable

DIAGNOSTICS = ("min_eigenvalue", "error_estimate", "accumulated_residual", "trace_drift", "rho_dot_squared")
FARTHEST = 3  # steps along an axis, in the columns of correlators


class Moments(NamedTuple):
    """What a row takes from ρ linearly: each site's state (D, q), ⟨a_i a_j⟩ (3, pairs), and structure factors."""

    marginals: np.ndarray
    pairs: np.ndarray
    waves: np.ndarray


class Columns:
    """The standard columns of a lattice: which pairs and wave vectors they need, and how they follow from these."""

    def __init__(self, traced: Traced) -> None:
        lattice, self._levels = traced.lattice, traced.local_dim
        self._axes = components(np.array([operator(axis, self._levels) for axis in "xyz"])).real
        groups = {
            f"{('', 'y', 'z')[axis]}{distance}": traced.displaced_pairs([0] * axis + [distance])
            for axis, side in enumerate(lattice.shape)
            for distance in range(1, int(min(side, 2 * FARTHEST)) // 2 + 1)
        }
        self._pairs = np.concatenate([np.zeros((0, 2), dtype=int), *groups.values()])
        self._ends, ends = traced.cell_index(self._pairs), np.cumsum([0, *map(len, groups.values())]).tolist()
        self._groups = {name: slice(*ends[index : index + 2]) for index, name in enumerate(groups)}
        self._waves = _wave_vectors(lattice)

    @property
    def names(self) -> list[str]:
        levels = [f"p{level}" for level in range(self._levels if self._levels > 2 else 0)]
        return [
            "mx",
            "my",
            "mz",
            *levels,
            *(f"c{axis}{axis}_{name}" for name in self._groups for axis in "xyz"),
            *self._waves,
        ]

    def moments(self, traced: Traced) -> Moments:
        """Measure a state, or a batch of them."""
        marginals = traced.site_marginals()
        pairs = (
            traced.pair_means("xyz", self._pairs)
            if len(self._pairs)
            else marginals.new_zeros(*marginals.shape[:-2], 3, 0)
        )
        waves = traced.structure_factors("z", np.array(list(self._waves.values()), dtype=float))
        return Moments(*(each.cpu().numpy() for each in (marginals, pairs, waves)))

    def profiles(self, moments: Moments) -> np.ndarray:
        """Return ⟨x⟩, ⟨y⟩, ⟨z⟩ on each site of the cell: (…, D, 3)."""
        return moments.marginals @ self._axes.T

    def values(self, moments: Moments) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the columns of magnetisations, populations and correlators, and those of structure factors."""
        profiles = self.profiles(moments).swapaxes(-1, -2)
        row = {f"m{axis}": profiles[..., index, :].mean(-1) for index, axis in enumerate("xyz")}
        for level in range(self._levels if self._levels > 2 else 0):
            row[f"p{level}"] = moments.marginals.mean(-2) @ hermitian_basis(self._levels)[:, level, level].real
        connected = moments.pairs - profiles[..., self._ends[:, 0]] * profiles[..., self._ends[:, 1]]
        for name, group in self._groups.items():
            row |= {f"c{axis}{axis}_{name}": connected[..., index, group].mean(-1) for index, axis in enumerate("xyz")}
        return row, {name: moments.waves[..., index] for index, name in enumerate(self._waves)}


def columns_for(state: State) -> Any:
    """Return what measures the standard columns of such states."""
    traced = state.traced()
    return kinds.KindColumns(traced) if isinstance(traced, TracedMixed) else Columns(traced)


def standard_columns(state: State) -> list[str]:
    """Return the names of all columns that a table of such states has by itself."""
    return ["t", *columns_for(state).names, "purity", "renyi2", *DIAGNOSTICS]


@functools.cache
def is_local_observable(column: str) -> bool:
    """Say whether a column is a magnetisation, population, correlator or structure factor."""
    return bool(re.fullmatch(r"(m[xyz]|p\d+|c(xx|yy|zz)_[yz]?\d)(_d\d+)?|szz_(2pi/L|(0|pi)(_0|_pi){0,2})", column))


class Measured(NamedTuple):
    """A state's standard columns, ⟨x⟩, ⟨y⟩, ⟨z⟩ on each site of its cell (D, 3), and its `bounded_values` on demand."""

    row: dict[str, float]
    profiles: np.ndarray
    bounded: Callable[[], np.ndarray]


def measure(state: State, columns: Columns | None = None) -> tuple[dict[str, Any], np.ndarray]:
    """Return the standard columns and the profiles, of one state or of a stack."""
    columns = columns or columns_for(state)
    if isinstance(columns, kinds.KindColumns):
        return columns.measured(state)
    traced, entropy = state.traced(), state.renyi2()
    moments, lattice = columns.moments(traced), state.lattice
    local, waves = columns.values(moments)
    purities = [purity_from(lattice.sites, s) if lattice.is_finite else float(s < 1e-9) for s in np.ravel(entropy)]
    windows = traced.reduced_states(traced.windows(3 if state.local_dim == 2 else 2))
    lowest = torch.linalg.eigvalsh(windows.cpu()).amin(dim=(-2, -1)).numpy()
    row = local | {"purity": np.reshape(purities, np.shape(entropy)), "renyi2": entropy} | waves
    row |= {"min_eigenvalue": lowest}
    return {name: (each + 0 * lowest).tolist() for name, each in row.items()}, columns.profiles(moments)


def measure_each(states: Sequence[State], columns: Columns) -> list[Measured]:
    """Measure states of one shape, all at once if their form allows that."""
    stack = type(states[0]).stacked(states) if len(states) > 1 else None
    if stack is None:
        return [Measured(*measure(each, columns), functools.partial(bounded_values, each)) for each in states]
    (table, profiles), bounded = measure(stack, columns), functools.cache(functools.partial(bounded_values, stack))
    return [
        Measured(dict(zip(table, values, strict=True)), profiles[index], lambda index=index: bounded()[index])  # type: ignore[misc]
        for index, values in enumerate(zip(*table.values(), strict=True))
    ]


def standard_errors(parts: list[Traced], columns: Columns) -> dict[str, float]:
    """Return those of the standard columns, from independent estimates of a state."""
    rows = [local | waves for local, waves in (columns.values(columns.moments(each)) for each in parts)]
    return {f"{name}_stderr": float(sem([row[name] for row in rows])) for name in (rows[0] if rows else ())}


def sem(values: list[Any]) -> Any:
    """Return the standard error of the mean."""
    return np.std(values, axis=0, ddof=1) / math.sqrt(len(values))


def populations(state: State) -> np.ndarray:
    """Return the population of each level on each site of the cell: (D, d)."""
    diagonals = hermitian_basis(state.local_dim).diagonal(axis1=1, axis2=2).real
    return state.traced().site_marginals().cpu().numpy() @ diagonals


def top_population(state: State, modes: frozenset[int]) -> float:
    """Return the largest population of a site's top level. Among several dimensions only those of `modes` count."""
    if isinstance(traced := state.traced(), TracedMixed):
        chances = kinds.level_populations(traced)
        return max(float(chances[site, size - 1]) for site, size in enumerate(traced.levels) if size in modes)
    return float(populations(state)[:, -1].max())


def local_values(state: State, pairs: bool = True) -> np.ndarray:
    """Return the magnetisations and populations of every site, and the connected correlators of nearby `pairs`.

    The result is the same for every form of a state on a finite lattice. A small system gives all its pairs.
    """
    traced, lattice, cell = state.traced(), state.lattice, state.unit_cell
    if isinstance(traced, TracedMixed):
        return kinds.local_values(traced, _nearby_pairs(traced) if pairs else [])
    axes, marginals = torch.stack([traced.vector(axis) for axis in "xyz"]), traced.site_marginals().cpu().numpy()
    means, sites = marginals @ axes.cpu().numpy().T, lattice.sites if lattice.is_finite else cell
    levels = marginals @ hermitian_basis(state.local_dim).diagonal(axis1=1, axis2=2).real
    flat, copies = (*means.shape[:-2], -1), sites // math.lcm(cell, lattice.period) if lattice.is_finite else 1
    values = [np.tile(each.reshape(flat), sites // cell) for each in (means, levels)]
    for group in _nearby_pairs(traced) if pairs else ():
        first, second = (means[..., each, :] for each in traced.cell_index(group.T))
        moments = (axes @ traced.pair_marginals(group) @ axes.T).cpu().numpy()
        values.append(np.tile((moments - first[..., None] * second[..., None, :]).reshape(flat), copies))
    return np.concatenate(values, axis=-1)


def local_moments(state: State) -> np.ndarray:
    """Return the means of one cell's sites and of its nearby pairs. Unlike `local_values` they are linear in ρ."""
    traced = state.traced()
    axes = torch.stack([traced.vector(axis) for axis in "xyz"])
    pairs = [axes @ traced.pair_marginals(group) @ axes.T for group in _nearby_pairs(traced)]
    return torch.cat([each.flatten() for each in (math.sqrt(2) * traced.site_marginals(), *pairs)]).cpu().numpy()


def bounded_values(state: State) -> np.ndarray:
    """Return the `local_values` that an accuracy bounds.

    In a large array the worst single pair lies across the path, and needs several times the χ of any column. So there
    a pair counts only if the user has added it.
    """
    return local_values(state, pairs=is_small(state.lattice) or state.lattice.is_line)


def compared_values(lattice: Lattice, row: dict[str, Any], observables: Mapping[str, Observable]) -> np.ndarray:
    """Return the entries of a row that an accuracy bounds. The user's operators count relative to their size."""
    names = [name for name in row if is_local_observable(name) and isinstance(row[name], float)]
    bounded = {name: each for name, each in observables.items() if each.scale}
    own = [np.ravel((each.bounds or np.asarray)(row[name])) / (each.scale or 1) for name, each in bounded.items()]
    parts = [part for each in own for part in (each.real, each.imag)]
    return np.concatenate([[row[name] for name in names + ["purity"] * is_small(lattice)], *parts])


def _nearby_pairs(traced: Traced) -> list[np.ndarray]:
    lattice = traced.lattice
    if is_small(lattice):
        firsts = np.arange(math.lcm(traced.cell, lattice.period))
        return [np.column_stack([firsts, (firsts + step) % lattice.sites]) for step in range(1, lattice.sites // 2 + 1)]
    if lattice.is_grid:
        return [traced.displaced_pairs([0] * axis + [1]) for axis, side in enumerate(lattice.shape) if side > 1]
    return [KDTree(lattice.positions).query(lattice.positions, k=2)[1]]


def _wave_vectors(lattice: Lattice) -> dict[str, Any]:
    if not lattice.is_grid:
        return {"szz_0": [0.0] * lattice.positions.shape[1]}
    # On an infinite lattice π means half a reciprocal vector, and 2π/L a wave vector that is not quite 0.
    halves = math.pi * np.linalg.inv(getattr(lattice, "vectors", np.eye(len(lattice.shape)))).T
    if len(lattice.shape) == 1:
        longest = 2 * halves[0] / min(lattice.shape[0], 1e5)
        return {"szz_0": [0.0], "szz_2pi/L": longest, "szz_pi": halves[0]}
    if len(lattice.shape) == 3:
        names = ("szz_0", "szz_pi_0_0", "szz_pi_pi_0", "szz_pi_pi_pi")
        return {name: halves[:count].sum(0) for count, name in enumerate(names)}
    return {"szz_0": [0, 0], "szz_pi_0": halves[0], "szz_0_pi": halves[1], "szz_pi_pi": halves.sum(0)}
