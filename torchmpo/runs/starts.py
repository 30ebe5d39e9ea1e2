"""The state that a run begins with, from whatever the user gave."""

import math
from typing import Any, NamedTuple

from torchmpo.errors import InputError
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.runs.result import Result
from torchmpo.state.importing import density_chain, is_correlated
from torchmpo.state.mpo import PeriodicMPO, from_chain


class Start(NamedTuple):
    """A new state, and about the error that cutting it to the bond dimension has made."""

    state: PeriodicMPO
    error: float = 0.0


def given_state(model: Lindbladian, start: Any) -> PeriodicMPO:
    """Return `start` as a state, exactly and at its own bond dimension."""
    lattice, levels = current_model(model).lattice, model.local_dim
    if isinstance(start, Result):
        start = start.state
    if isinstance(start, PeriodicMPO):
        if start.lattice.sites != lattice.sites:
            raise InputError(f"The starting state has {start.lattice.sites} sites, and the model {lattice.sites}.")
        return start
    if is_correlated(start, lattice.sites, levels):
        return from_chain(lattice, density_chain(start, lattice.sites, levels))[0]
    return PeriodicMPO.product_state(lattice, start, bond_dim=1, local_dim=levels)


def starting_state(model: Lindbladian, start: Any, bond_dim: int | None, unit_cell: int | None) -> Start:
    """Return a new state for `start`, in the smallest unit cell that it shares with the model.

    The user's own state can only grow. One that had to be converted is cut to `bond_dim`.
    """
    state, sites = given_state(model, start), model.lattice.sites
    cell = math.lcm(model.unit_cell, state.unit_cell) if unit_cell is None else unit_cell
    opens = state.unit_cell < cell == sites and not state.is_product
    too_large = bond_dim is not None and bond_dim < state.bond_dim and not isinstance(start, PeriodicMPO | Result)
    if not (opens or too_large):
        return Start(state.enlarged(bond_dim=bond_dim, unit_cell=cell))
    cut, error = from_chain(state.lattice, state.chain(), state.path, bond_dim)
    return Start(cut.enlarged(bond_dim=bond_dim or max(cut.bond_dim, state.bond_dim), unit_cell=cell), error)
