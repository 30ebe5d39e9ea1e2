"""Quantities that are not linear in ρ: purity, entropy, eigenvalues and Schmidt values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchmpo.errors import InputError, integer
from torchmpo.model.levels import per_site
from torchmpo.state.base import State, reads_state
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.lazy import compact_form, whole_form
from torchmpo.state.observables import checked_region, reduced_density_matrix
from torchmpo.state.trains import compressed


@reads_state
def renyi2_entropy(state: State, sites: Sequence[Any] | None = None) -> float:
    """Return −ln(tr ρ²) per site, of the whole lattice or of any region. Unlike the purity, it does not underflow.

    >>> import torchmpo as tm
    >>> round(renyi2_entropy(tm.PeriodicMPO.product_state(tm.Ring(2000), "mixed", bond_dim=1)) / math.log(2), 9)
    1.0
    """
    if sites is None:
        return _whole_entropy(state)
    region = checked_region(state, sites)
    return -state.traced().log_purity(region) / len(region)


@reads_state
def purity(state: State, sites: Sequence[Any] | None = None) -> float:
    """Return tr ρ² of the whole lattice or of any region, or 0 where it underflows. No dense matrix is formed.

    >>> import torchmpo as tm
    >>> round(purity(tm.PeriodicMPO.product_state(tm.Ring(100), "mixed", bond_dim=1), [3, 50]), 9)
    0.25
    """
    if sites is None:
        return purity_from(state.lattice.sites, _whole_entropy(state))
    return purity_from(1, -state.traced().log_purity(checked_region(state, sites)))


def _whole_entropy(state: State) -> float:
    """Where the cumulants' sum fails, a run that took them by default asks its MPO."""
    entropy, own = state.renyi2(), compact_form(state)
    is_left_to_mpo = isinstance(own, Cumulants) and math.isnan(entropy) and own.is_by_default
    return whole_form(state).renyi2() if is_left_to_mpo else entropy


def purity_from(sites: int, entropy: float) -> float:
    """Return tr ρ² from the Rényi-2 entropy per site."""
    return math.exp(min(-entropy * sites, 700))


@reads_state
def correlation_length(state: State, direction: Sequence[int] | None = None) -> float:
    """Return the length over which connected correlators fall by 1/e, on an infinite lattice.

    On a chain it comes from the slowest mode of the transfer matrix that makes up a thousandth of the nearest
    correlators. On a plane or a crystal, or with `method="cumulants"`, it comes from the slope of the correlators along
    `direction`, a displacement of cells such as (1, 0). By default it is the longest. `accuracy` does not bound it.
    Under a power law it depends on how far the state reaches.

    >>> import torchmpo as tm
    >>> free = tm.Lindbladian(tm.InfiniteChain()).add_jump("-")
    >>> correlation_length(tm.evolve(free, "+x", [1], bond_dim=4, progress=False).state)
    0.0
    """
    if state.lattice.is_finite:
        raise InputError(f"correlation_length needs an infinite lattice, not {state.form}. Fit correlator instead.")
    return compact_form(state).correlation_length(direction)  # type: ignore[attr-defined]


@reads_state
def density_matrix(state: State) -> np.ndarray:
    """Return ρ as a d^N x d^N matrix, site 0 slowest. For small N.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> density_matrix(up).shape
    (4, 4)
    """
    return reduced_density_matrix(state, range(state.lattice.sites))


@reads_state
def smallest_eigenvalue(state: State) -> float:
    """Return the smallest eigenvalue of the dense ρ. The ansatz does not enforce positivity, and nothing clips it.

    >>> import torchmpo as tm
    >>> mixed = tm.PeriodicMPO.product_state(tm.Chain(2), "mixed", bond_dim=1)
    >>> round(smallest_eigenvalue(mixed), 9)
    0.25
    """
    return float(np.linalg.eigvalsh(density_matrix(state))[0])


@reads_state
def schmidt_values(state: State, cut: int | None = None) -> np.ndarray:
    """Return the normalised operator Schmidt values between the first `cut` sites (half) and the rest. For small N.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> float(schmidt_values(up)[0].round(9))
    1.0
    """
    sites = state.lattice.sites
    levels, cut = per_site(state.local_dim, sites), integer("cut", sites // 2 if cut is None else cut, 1, sites - 1)
    first, rest = math.prod(levels[:cut]), math.prod(levels[cut:])
    matrix = density_matrix(state).reshape(first, rest, first, rest).transpose(0, 2, 1, 3).reshape(first**2, -1)
    values = np.linalg.svd(matrix, compute_uv=False)
    return values / np.linalg.norm(values)


@reads_state
def operator_entanglement(state: State) -> np.ndarray:
    """Return −Σ s² ln s² of the operator Schmidt values s of each bond, along the state's `path`: (N − 1,).

    A ring is cut twice: between its last site and its first, and at the bond.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> abs(operator_entanglement(up)).round(9)
    array([0.])
    """
    spectra = compressed(state.as_mpo().chain()).values
    return np.array([float(torch.special.entr(values**2).sum()) for values in spectra])
