"""What each term of L does to each site: currents, the rate of counted jumps, and the drift of a state."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmpo.errors import InputError, array, real
from torchmpo.model.compiled import CompiledTerms, pieces_of
from torchmpo.model.factored import Factored
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.legs import products_of
from torchmpo.model.levels import refuse_mixed
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.operators import components, operator
from torchmpo.model.schedules import value_at
from torchmpo.model.terms import HamiltonianTerm, Term
from torchmpo.model.timeline import Coefficient
from torchmpo.state.base import State, reads_state
from torchmpo.state.observables import require_same_system
from torchmpo.state.traced import Traced

CONSERVED = 1e-9  # of the strongest term


class Flow(NamedTuple):
    """The `rates` (placements, n, q) at which a term changes the state of each of its `sites` (placements, n).

    `size` bounds those of any state, for each placement.
    """

    sites: np.ndarray
    rates: np.ndarray
    size: np.ndarray


@reads_state
def current(state: State, model: Lindbladian, op: Any = "z", *, bonds: Any = None, time: float = 0.0) -> np.ndarray:
    """Return the current of Σ op across each bond of a chain or a ring, towards the higher site numbers.

    It counts all that the couplings and the jumps on several sites carry across, at the strengths of `time`. So
    d⟨op_i⟩/dt = j[i − 1] − j[i] wherever Σ op is conserved. On any finite lattice, `bonds` lists pairs (i, j). It
    gives what the terms on just those two sites carry from i to j.

    >>> import torchmpo as tm
    >>> hops = tm.Lindbladian(tm.Chain(3)).add_jump(["-", "+"], 2.0)
    >>> current(tm.PeriodicMPO.product_state(tm.Chain(3), ["+z", "-z", "-z"], bond_dim=1), hops, "n").round(9) + 0
    array([2., 0.])
    """
    require_same_system(state, current_model(model))
    refuse_mixed(model, "current", "Use expectation.")
    lattice, matrix = model.lattice, operator(op, model.local_dim)
    if not lattice.is_finite:
        raise InputError(f"current needs a finite lattice, and is not available on {lattice}. Use a Ring or a Torus.")
    if model.longest_product:
        raise InputError(f"current cannot take a product on {model.longest_product} sites. Use expectation.")
    if not np.allclose(matrix, matrix.conj().T):
        raise InputError("A current needs a Hermitian op, such as 'z' or 'n'.")
    found = flows(state, model, [each for each in model.terms if each.sites.shape[1] > 1], real("time", time))
    charge, cell = components(matrix).real, _cell(state, model)
    if bonds is not None:
        return _between(found, charge, _checked_bonds(bonds, lattice.sites), lattice.sites, cell)
    if not (lattice.is_grid and lattice.is_line):
        raise InputError(f"{lattice} is no chain or ring. List the pairs of sites in bonds.")
    return _across(found, charge, lattice.sites, cell, any(lattice.periodic))


def flows(state: State, model: Lindbladian, terms: Sequence[Term], time: float) -> list[Flow]:
    """Return the flows of some terms, from the sites of one cell, which the state and the model share."""
    traced, found = state.traced(), []
    for term in terms:
        places, weights = _placements(term, state, model)
        if not len(places):
            continue
        value = value_at(term.schedule, time, term.label)
        if isinstance(term.matrix, Factored):
            found.append(
                Flow(places, _long_rates(traced, term, places, weights, value), abs(value * weights) * term.size)
            )
            continue
        marginals = _marginals(traced, places)
        rates, coefficients = np.zeros((*places.shape, model.local_dim**2)), [Coefficient(None, "")]
        for index, factors, _, shares in pieces_of(term, places, weights, coefficients, model.local_dim):
            strength = value.imag if coefficients[index].imaginary else value.real
            rates += strength * shares[:, None, None] * np.stack(list(_site_rates(factors, marginals)), axis=1)
        found.append(Flow(places, rates, abs(value * weights) * term.size))
    return found


def trace_rate(state: State, model: Lindbladian, terms: Sequence[Term]) -> float:
    """Return the rate at which tilted terms raise ln tr ρ; per site on an infinite lattice."""
    total = sum(each.rates[:, 0, 0].sum() for each in flows(state, model, terms, 0.0)) * math.sqrt(model.local_dim)
    return float(total * (model.lattice.sites if model.lattice.is_finite else 1) / _cell(state, model))


def imbalance(state: State, model: Lindbladian, time: float) -> float:
    """Return an error that the state has at least, if it is meant to be steady.

    Each site's ⟨L†(O)⟩ must vanish, and so must its sum over any stretch of an open chain. For a conserved O that sum
    is the difference of two currents. Both are taken relative to the terms that they are made of.
    """
    found, lattice = flows(state, model, model.terms, time), model.lattice
    cell = _cell(state, model)
    drifts, sizes = np.zeros((cell, model.local_dim**2)), np.zeros(cell)
    for flow in found:
        np.add.at(drifts, flow.sites % cell, flow.rates)
        np.add.at(sizes, flow.sites % cell, flow.size[:, None])
    drifts *= math.sqrt(model.local_dim) / (sizes.max() or 1)
    worst = np.abs(drifts).max()
    for first, end, charge in _conserving_stretches(model, time) if state.is_open and lattice.is_line else ():
        worst = max(worst, np.ptp(np.append(0, (drifts[first:end] @ charge).cumsum())))
    return float(worst)


def _conserving_stretches(model: Lindbladian, time: float) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield the runs of sites on which no term makes or destroys Σ z, with the components of z."""
    sites, z = model.lattice.sites, operator("z", model.local_dim)
    strongest, is_free = max(each.size * np.abs(each.weights).max(initial=0) for each in model.terms), np.ones(sites)
    short = [term for term in model.terms if not isinstance(term.matrix, Factored)]
    for term in (term for term in model.terms if isinstance(term.matrix, Factored)):  # may be a source anywhere
        is_free[term.sites] = 0
    for width in sorted({term.sites.shape[1] for term in short}):
        unit = [np.eye(model.local_dim**count) for count in range(width)]
        total = sum(np.kron(np.kron(unit[k], z), unit[width - 1 - k]) for k in range(width))
        sources: dict[tuple[int, ...], Any] = {}
        for term in (term for term in short if term.sites.shape[1] == width and is_free.any()):
            image = value_at(term.schedule, time, term.label) * sum(b @ total @ a for a, b in term.sandwiches())
            for places, weight in zip(*term.placements(sites, sites), strict=True) if image.any() else ():  # type: ignore[union-attr]
                sources[tuple(places)] = sources.get(tuple(places), 0) + weight * image
        for places, image in sources.items():
            is_free[list(places)] *= np.abs(image).max() <= CONSERVED * strongest
    charge = components(z).real
    for first, end in np.flatnonzero(np.diff(is_free, prepend=0, append=0)).reshape(-1, 2).tolist():
        yield first, end, charge / np.linalg.norm(charge)


def _placements(term: Term, state: State, model: Lindbladian) -> tuple[np.ndarray, np.ndarray]:
    lattice = model.lattice
    if not isinstance(lattice, InfiniteLattice):
        return term.placements(_cell(state, model), lattice.sites)
    assert term.spread is not None and term.spread.offsets is not None
    cell, offsets = _cell_sites(state), term.spread.offsets
    places = lattice.numbers(cell)[:, None] + lattice.numbers(offsets - offsets[0])
    return places, term.weights[0] * lattice.at(term.spread.pattern, cell)


def _cell(state: State, model: Lindbladian) -> int:
    return math.lcm(model.unit_cell, state.unit_cell) if model.lattice.is_finite else len(_cell_sites(state))


def _cell_sites(state: State) -> np.ndarray:
    return state.traced().addresses  # type: ignore[attr-defined]


def _marginals(traced: Traced, places: np.ndarray) -> np.ndarray:
    if places.shape[1] == 1:
        return traced.site_marginals().cpu().numpy()[traced.cell_index(places[:, 0])]
    if places.shape[1] == 2:
        return traced.pair_marginals(places).cpu().numpy()
    return torch.stack([traced.marginal(each) for each in places.tolist()]).cpu().numpy()


def _site_rates(factors: np.ndarray, marginals: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the image on each site, with the others traced out. Shapes: factors (products, n, q, q)."""
    width, size = factors.shape[1:3]
    for site in range(width):
        others = [each for k in range(width) if k != site for each in (size**0.25 * factors[:, k, 0], [0, 3 + k])]
        own = [factors[:, site], [0, 2, 3 + site], *others]
        yield np.einsum(*own, marginals, [1, *range(3, 3 + width)], [1, 2], optimize="greedy")


def _long_rates(traced: Traced, term: Term, places: np.ndarray, weights: np.ndarray, value: complex) -> np.ndarray:
    """Return the `rates` of a `Factored` term. Each is the mean of one product."""
    size = traced.local_dim**2
    rates = np.zeros((*places.shape, size))
    scaled, factors = (
        (replace(term, matrix=value * term.matrix), weights)
        if isinstance(term, HamiltonianTerm)
        else (term, value.real * weights)
    )
    for factor, slots, legs in products_of(scaled):
        matrices = np.tile(np.eye(size, dtype=complex), (places.shape[1], 1, 1))
        matrices[slots] = CompiledTerms.stacked([leg.joined(1j) for leg in legs])
        rows = torch.from_numpy(matrices).to(traced.device)
        for row, slot, component in np.ndindex(rates.shape):
            vectors = dict(zip(places[row].tolist(), size**0.25 * rows[:, 0], strict=True))
            mean = traced.product(vectors | {int(places[row, slot]): rows[slot, component]})
            rates[row, slot, component] += (factor * factors[row] * mean).real
    return rates


def _across(found: list[Flow], charge: np.ndarray, sites: int, cell: int, is_ring: bool) -> np.ndarray:
    """What a placement carries across a bond is half of what its sites beyond gain, and those before lose."""
    changes = np.zeros(2 * sites + 1)
    for places, rates, _ in found:
        if is_ring:  # by the shortest way round
            spans = ((places[:, None, :] - places[:, :, None]) % sites).max(axis=2)
            first = places[np.arange(len(places)), spans.argmin(axis=1), None]
            places = first + (places - first) % sites
        order = places.argsort(axis=1)
        places, gains = np.take_along_axis(places, order, 1), np.take_along_axis(rates @ charge, order, 1)
        carried = gains.sum(1, keepdims=True) / 2 - gains.cumsum(1)[:, :-1]
        np.add.at(changes, places[:, :-1], carried)
        np.add.at(changes, places[:, 1:], -carried)
    return np.resize(changes.cumsum()[:-1].reshape(-1, cell).sum(0), sites if is_ring else sites - 1)


def _between(found: list[Flow], charge: np.ndarray, bonds: np.ndarray, sites: int, cell: int) -> np.ndarray:
    def keys_of(pairs: np.ndarray) -> np.ndarray:
        return pairs[:, 0] % cell * sites + (pairs[:, 1] - pairs[:, 0]) % sites

    total, keys = np.zeros(len(bonds)), keys_of(bonds)
    for places, rates, _ in found:
        if places.shape[1] > 2:
            raise InputError("A term on more than two sites belongs to no single bond. On a chain, drop bonds.")
        carried = np.diff(rates @ charge)[:, 0] / 2
        both, which = np.unique([*keys_of(places), *keys_of(places[:, ::-1]), *keys], return_inverse=True)
        total += np.bincount(which[: -len(keys)], [*carried, *-carried], len(both))[which[-len(keys) :]]
    return total


def _checked_bonds(bonds: Any, sites: int) -> np.ndarray:
    pairs = array("bonds", bonds)
    if pairs.shape[1:] != (2,) or not pairs.size or not np.isin(pairs, np.arange(sites)).all():
        raise InputError(f"bonds must list pairs of site numbers from 0 to {sites - 1}, such as [(0, 1)].")
    return pairs.astype(int)
