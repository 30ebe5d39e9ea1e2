"""The state that a run begins with, from whatever the user gave."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmpo import limits
from torchmpo.errors import InputError, array
from torchmpo.model.helix import Helix
from torchmpo.model.lattice import is_open
from torchmpo.model.levels import is_mixed, per_site
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.operators import SINGLE_PRECISION, components
from torchmpo.model.starts import product_components, site_pattern, site_state
from torchmpo.options import default_weight
from torchmpo.state.base import State
from torchmpo.state.importing import (
    density_chain,
    infinite_projector,
    is_correlated,
    is_mps,
    is_purification,
    ket_chain,
)
from torchmpo.state.kets import Ket
from torchmpo.state.lazy import compact_form, whole_form
from torchmpo.state.mixed import MixedMPO
from torchmpo.state.mpo import PeriodicMPO, from_chain
from torchmpo.state.trains import Train, padded
from torchmpo.state.uniform import UniformMPO, cut_cell, write_cell
from torchmpo.state.vectors import Vector

IMPORTED = 3e-3  # of the accuracy: the Schmidt values that an infinite MPS keeps as an MPO


class Start(NamedTuple):
    """A new state, and about the error that cutting it to the bond dimension has made."""

    state: Any
    error: float = 0.0

    def on(self, device: torch.device) -> "Start":
        return self if self.state.device == device else self._replace(state=self.state.copy(device))


def is_own_mpo(start: Any) -> bool:
    """Say whether the start is an MPO already, and not a ket or a matrix that could become one."""
    return isinstance(start, State) and isinstance(compact_form(start), PeriodicMPO)


def given_state(model: Lindbladian, start: Any) -> Any:
    """Return `start` as an MPO, exactly and at its own bond dimension."""
    lattice, levels = current_model(model).lattice, model.local_dim
    if isinstance(start, State):
        _require_same_size(start, model)
        return compact_form(start).as_mpo()
    if is_mixed(model):
        return MixedMPO(lattice, _mixed_chain(start, lattice.sites, levels), None)
    if is_correlated(start, lattice.sites, levels):
        return from_chain(lattice, density_chain(start, lattice.sites, levels), weight=1.0)[0]
    return PeriodicMPO.product_state(lattice, start, bond_dim=1, local_dim=levels)


def start_period(model: Lindbladian, start: Any) -> int:
    """Return the smallest unit cell that the start shares with the model."""
    sites = model.lattice.sites
    if isinstance(start, State):
        _require_same_size(start, model)
        return math.lcm(model.unit_cell, start.unit_cell)
    if is_mixed(model) or is_correlated(start, sites, model.local_dim):
        return sites
    return math.lcm(model.unit_cell, len(product_components(start, sites, model.local_dim)))


def starting_state(
    model: Lindbladian, start: Any, bond_dim: int | None, unit_cell: int | None, weight: float | None = None
) -> Start:
    """Return a new MPO for `start`, in the smallest unit cell that it shares with the model.

    The user's own MPO can only grow. One that had to be converted is cut to `bond_dim`, at this `weight`.
    """
    state, sites = given_state(model, start), model.lattice.sites
    cell = math.lcm(model.unit_cell, state.unit_cell) if unit_cell is None else unit_cell
    opens = not state.is_open and is_open(cell, sites) and not state.is_product
    too_large = bond_dim is not None and bond_dim < state.bond_dim and not is_own_mpo(start)
    if not (opens or too_large):
        return Start(state.enlarged(bond_dim=bond_dim, unit_cell=cell))
    cut, error = from_chain(state.lattice, state.chain(), state.path, bond_dim, weight=weight)
    return Start(cut.enlarged(bond_dim=bond_dim or max(cut.bond_dim, state.bond_dim), unit_cell=cell), error)


def from_infinite_mps(model: Lindbladian, mps: Any, bond_dim: int | None, accuracy: float) -> UniformMPO:
    """Return an infinite MPS or purification of TeNPy's as an MPO. Its `error` is that of the cut to `bond_dim`."""
    lattice: Any = model.snapshot().lattice
    if len(lattice.shape) > 1:
        raise InputError(f"An MPS can start an infinite chain, but not {lattice}.")
    cutoff = IMPORTED * accuracy
    cell = infinite_projector(mps, model.local_dim, cutoff**1.5)
    period = math.lcm(len(cell), len(lattice.basis))
    cell, lost = cut_cell(
        cell * (period // len(cell)), default_weight(model.local_dim), bond_dim or limits.BOND_DIM, cutoff
    )
    state: Any = UniformMPO(Helix(lattice, period // len(lattice.basis)), padded(cell, torch.device("cpu")))
    write_cell(state.tensors.data, cell)
    state.error = lost
    return state


def is_pure(model: Lindbladian, start: Any) -> bool:
    """Say whether the start is given as a ket: a product of pure states, a vector, an MPS, or an earlier ket."""
    sites, levels = model.lattice.sites, model.local_dim
    if isinstance(start, State):
        may_be = getattr(compact_form(start), "entropy", 0.0) is not None  # cumulants of a closed model
        return may_be and isinstance(whole_form(start), Ket | Vector)
    if is_correlated(start, sites, levels):
        if is_mps(start):
            return not is_purification(start)
        return np.squeeze(array("The initial state", start, complex)).ndim == 1
    pattern = site_pattern(start, sites)
    distinct = {(site % len(pattern), size) for site, size in enumerate(per_site(levels, sites))}
    states = [site_state(pattern[index], size) for index, size in sorted(distinct)]
    return all(np.linalg.eigvalsh(each)[-1] > 1 - SINGLE_PRECISION**2 for each in states)


def given_ket(model: Lindbladian, start: Any) -> Ket:
    """Return a start that `is_pure` as a ket, exactly and at its own bond dimension."""
    if isinstance(start, State):
        _require_same_size(start, model)
        ket: Any = whole_form(start)
        return Ket(model.lattice, ket.train(), getattr(ket, "path", None), ket.bond_dim)
    train = ket_chain(start, model.lattice.sites, model.local_dim)
    return Ket(model.lattice, train, None, max(each.shape[2] for each in train))


def _mixed_chain(start: Any, sites: int, levels: Any) -> Train:
    if is_correlated(start, sites, levels):
        return density_chain(start, sites, levels)
    pattern = site_pattern(start, sites)
    states = (site_state(pattern[site % len(pattern)], size) for site, size in enumerate(levels))
    return [torch.from_numpy(components(each).real.copy())[:, None, None] for each in states]


def _require_same_size(start: State, model: Lindbladian) -> None:
    if not start.lattice.is_finite:
        raise InputError(f"The starting state lies on {start.lattice}, and the model on {model.lattice}.")
    if start.lattice.sites != model.lattice.sites:
        raise InputError(f"The starting state has {start.lattice.sites} sites, and the model {model.lattice.sites}.")
    if start.local_dim != model.local_dim:
        where = ", on other sites" * (str(start.local_dim) == str(model.local_dim))
        raise InputError(f"The starting state has {start.local_dim} levels, and the model {model.local_dim}{where}.")
