"""Expectation values, by exact contraction of the state. Nothing here samples, and nothing costs N² on a ring."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from torchmpo.errors import InputError, flag
from torchmpo.machine.memory import require_memory
from torchmpo.model.factored import Factored
from torchmpo.model.levels import at_site, refuse_mixed
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.operators import components, operator
from torchmpo.model.schedules import value_at
from torchmpo.model.terms import HamiltonianTerm
from torchmpo.state.amplitudes import product_means
from torchmpo.state.base import State, reads_state
from torchmpo.state.importing import whole_components
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.products import Operator, checked_wave_vector, product_mean
from torchmpo.state.traced_mixed import TracedMixed


@reads_state
def expectation(state: State, operators: Any, *, differentiable: bool = False) -> Any:
    """Return the mean of a product {site: op}, a sum [(weight, {site: op}), …], or a matrix on all sites.

    It is complex only if the operator is not Hermitian. If `differentiable`, it is a tensor with a gradient by the
    tensors of a `PeriodicMPO`.

    >>> import torchmpo as tm
    >>> neel = tm.PeriodicMPO.product_state(tm.Ring(4), ["+z", "-z"], bond_dim=1)
    >>> round(expectation(neel, {0: "z", 3: "z"}), 12)
    -1.0
    """
    given = Operator.on(state, operators)
    value = _with_graph(state, given) if flag("differentiable", differentiable) else given.mean(state.traced())
    return value.real if given.is_hermitian() else value


def _with_graph(state: State, given: Operator) -> torch.Tensor:
    if not isinstance(state, PeriodicMPO) or state.has_own_forward or given.matrix is not None:
        raise InputError("differentiable needs a plain PeriodicMPO, and a product or a sum of products.")
    unit, sites = np.eye(state.local_dim), range(given.sites) if state.path is None else state.path.tolist()
    vectors = components(np.array([[product.get(site, unit) for site in sites] for _, product in given.terms]))
    means = product_means(state.tensors, torch.as_tensor(vectors, device=state.device))
    return means @ means.new_tensor([weight for weight, _ in given.terms])


@reads_state
def profile(state: State, op: Any) -> np.ndarray:
    """Return ⟨op_i⟩ for every site: shape (N,). An infinite lattice gives the sites of its unit cell.

    Among several dimensions it is NaN on the sites that have no such operator.

    >>> import torchmpo as tm
    >>> profile(tm.PeriodicMPO.product_state(tm.Ring(4), ["+z", "-z"], bond_dim=1), "z").round(9)
    array([ 1., -1.,  1., -1.])
    """
    repeats = state.lattice.sites // state.unit_cell if state.lattice.is_finite else 1
    return np.tile(state.traced().profile(op).cpu().numpy(), repeats)


@reads_state
def magnetization(state: State, op: Any) -> float | complex:
    """Return the site average of ⟨op_i⟩.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> round(magnetization(up, "z"), 9)
    1.0
    """
    refuse_mixed(state, "A mean over the lattice", "Use profile, or take one kind by state.sites_with.")
    return state.traced().profile(op).mean().item()


@reads_state
def correlator(
    state: State, first: Any, second: Any, displacement: int | Sequence[int] = 1, *, connected: bool = True
) -> float | complex:
    """Return ⟨a_i b_j⟩ − ⟨a_i⟩⟨b_j⟩, averaged over the pairs with j lying `displacement` = dx or (dx, dy) from i.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> round(correlator(up, "z", "z", 1, connected=False), 9)
    1.0
    """
    chain = state.traced()
    weights = torch.outer(chain.vector(first), chain.vector(second))
    return (weights * chain.pair_moments(displacement, connected)).sum().item()


@reads_state
def structure_factor(
    state: State, op: Any, wave_vector: float | Sequence[float], *, connected: bool | None = None
) -> float:
    """Return (1/N²) Σ_ij e^{iq(r_i − r_j)} ⟨op_i† op_j⟩ at q or (qx, qy).

    With `connected` it is (1/N) Σ_ij e^{iq(r_i − r_j)} (⟨op_i† op_j⟩ − ⟨op_i†⟩⟨op_j⟩). That is the default on an
    infinite lattice, where the first form has Bragg peaks and is 0 elsewhere.

    >>> import torchmpo as tm
    >>> neel = tm.PeriodicMPO.product_state(tm.Ring(4), ["+z", "-z"], bond_dim=1)
    >>> round(structure_factor(neel, "z", math.pi), 9)
    1.0
    """
    vector = checked_wave_vector(state.lattice, wave_vector)
    if not state.lattice.is_finite if connected is None else flag("connected", connected):
        return state.traced().connected_structure_factor(op, vector)
    return float(state.traced().structure_factors(op, vector[None])[0])


@reads_state
def correlation_matrix(state: State, first: Any, second: Any, *, connected: bool = False) -> np.ndarray:
    """Return ⟨a_i b_j⟩ for all sites, less ⟨a_i⟩⟨b_j⟩ if `connected`: (N, N). On the diagonal it is ⟨(a b)_i⟩.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> correlation_matrix(up, "z", "z").round(9).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    chain, sites, cell = state.traced(), state.lattice.sites, state.unit_cell
    if isinstance(chain, TracedMixed):
        return chain.correlation_matrix(first, second, connected)
    require_memory(16.0 * sites * (sites + cell * state.local_dim**4), "The correlation matrix", "Use correlator.")
    matrices = [operator(each, state.local_dim) for each in (first, second)]
    a, b, both = (chain.vector(each).cpu().numpy() for each in (*matrices, matrices[0] @ matrices[1]))
    marginals = chain.site_marginals().cpu().numpy()
    rows = np.zeros((cell, sites), dtype=np.result_type(a, b, both))
    rows[range(cell), range(cell)] = marginals @ both
    if len(pairs := np.argwhere(~np.eye(cell, sites, dtype=bool))):
        rows[pairs[:, 0], pairs[:, 1]] = a @ chain.pair_marginals(pairs).cpu().numpy() @ b
    result = np.concatenate([np.roll(rows, shift, axis=1) for shift in range(0, sites, cell)])
    return result - connected * np.outer(*(np.tile(marginals @ each, sites // cell) for each in (a, b)))


@reads_state
def energy(state: State, model: Lindbladian, time: float = 0.0) -> float:
    """Return ⟨H⟩, with the strengths of `time`.

    >>> import torchmpo as tm
    >>> up = tm.PeriodicMPO.product_state(tm.Chain(2), "+z", bond_dim=1)
    >>> round(energy(up, tm.Lindbladian(tm.Chain(2)).add_field("z", 0.5)), 9)
    1.0
    """
    require_same_system(state, current_model(model))
    chain, total, sites = state.traced(), 0j, state.lattice.sites
    for term in (term for term in model.terms if isinstance(term, HamiltonianTerm) and len(term.weights)):
        rows = math.lcm(term.period, state.unit_cell)
        places, weights = term.placements(rows, sites)
        factor = value_at(term.schedule, time, term.label) * (sites // rows)
        if isinstance(term.matrix, Factored):
            for row, weight in zip(places.tolist(), factor * weights, strict=True):
                total += weight * sum(
                    product_mean(chain, dict(zip(row, each, strict=True))) for each in term.matrix.products
                )
            continue
        if places.shape[1] == 1:
            marginals = chain.site_marginals()[(places[:, 0] % state.unit_cell).tolist()]
        elif places.shape[1] == 2:
            marginals = chain.pair_marginals(places)
        else:
            marginals = torch.stack([chain.marginal(each) for each in places.tolist()])
        means = marginals.flatten(1).cpu().numpy() @ whole_components(term.matrix, state.local_dim).numpy().ravel()
        total += factor * (weights @ means)
    return float(total.real)


@reads_state
def fidelity(state: State, ket: Any) -> float:
    """Return ⟨ψ|ρ|ψ⟩ for a product state such as ["+z", "-z"], a dense ket, or an MPS. The ket is normalised.

    >>> import torchmpo as tm
    >>> round(fidelity(tm.PeriodicMPO.product_state(tm.Chain(2), "+x", bond_dim=1), "+z"), 9)
    0.25
    """
    return state.fidelity(ket)


def require_same_system(state: State, model: Lindbladian) -> None:
    """Refuse a state on another lattice, or with other levels, than the model's."""
    if state.lattice.description() != model.lattice.description() or state.local_dim != model.local_dim:
        raise InputError(
            f"The state ({state.lattice}; {state.local_dim} levels) does not belong to the model "
            f"({model.lattice}; {model.local_dim} levels)."
        )


@reads_state
def reduced_density_matrix(state: State, sites: Sequence[int]) -> np.ndarray:
    """Return the density matrix of `sites`, in the order given: shape (d^n, d^n).

    >>> import torchmpo as tm
    >>> mixed = tm.PeriodicMPO.product_state(tm.Chain(2), "mixed", bond_dim=1)
    >>> reduced_density_matrix(mixed, [1]).real.round(9).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    chosen = checked_region(state, sites)
    entries = math.prod(float(at_site(state.local_dim, site)) ** 2 for site in chosen[:80])
    require_memory(64 * entries, f"The density matrix of {len(chosen)} sites", "Ask for fewer sites.")
    return state.traced().reduced(chosen).cpu().numpy()


def checked_region(state: State, sites: Any) -> list[int]:
    """Return the numbers of some distinct sites."""
    if not isinstance(sites, Iterable) or isinstance(sites, str):
        raise InputError(f"sites must be a list of sites, got {sites!r}.")
    chosen = [state.lattice.site_number(site) for site in sites]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"sites must be distinct, and at least one, got {chosen}.")
    return chosen
