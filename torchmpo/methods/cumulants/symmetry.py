"""The space group that a model, its gates and a start share."""

import math
from dataclasses import replace

import numpy as np

from torchmpo.clusters.family import pair_keys
from torchmpo.clusters.space_group import Map, SpaceGroup
from torchmpo.methods.cumulants.parts import Part, Places, Terms, cell_of, spread_over
from torchmpo.model.gates import Gate
from torchmpo.model.infinite import InfiniteLattice, on_common_cell
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.state.cumulants import Cumulants

PROBES = 1021  # random pairs of vectors, of which each site gets one by its hash
ALIKE = 1e-11  # relative difference of two sites' terms, that is put down to rounding


def common_cell(model: Lindbladian, start: Cumulants) -> SpaceGroup:
    """Return translations that are known to be symmetries, from the way in which the problem was written."""
    lattice = model.lattice
    if isinstance(lattice, InfiniteLattice):
        sides = on_common_cell(model.patterns, lattice.depth)[0].shape[-2::-1][: len(lattice.shape)]
    else:
        sides = cell_of(lattice, model.unit_cell)
    return SpaceGroup(start.lattice, tuple(map(math.lcm, sides, start.family.group.cell)))


def gate_places(gate: Gate, group: SpaceGroup) -> tuple[Places, np.ndarray]:
    """Return the sites of a one-site gate, and a weight of 1 or 0 for each."""
    if gate.spread is not None:
        return spread_over(gate.spread, group)
    sites = gate.sites[gate.sites[:, 0] < gate.period]
    return Places(SpaceGroup(group.lattice, cell_of(group.lattice, gate.period)), sites, len(sites)), np.ones(
        len(sites)
    )


def space_group(model: Lindbladian, start: Cumulants, plain: SpaceGroup, terms: Terms) -> SpaceGroup:
    """Try each map of the lattice by a random identity test, beginning from the `plain` translations of the `terms`.

    Each site gets two random vectors, between which the terms around a site add up to a number. A symmetry takes that
    number along when it moves the vectors. So only the sum of the terms counts, however it was split up.
    """
    random, cell = np.random.default_rng(0), plain.sites
    parts = list(terms.parts)
    for index, gate in enumerate(model.gates, len(terms.coefficients)):
        places, weights = gate_places(gate, plain)
        parts.append(Part(index, gate.superoperator[None, None], places, weights, weights))
    left, right = random.normal(size=(2, PROBES, terms.size))
    legs = [((left @ part.factors) * right).sum(-1) for part in parts]
    near = [replace(part.places, sites=part.places.sites[: part.places.near]) for part in parts]

    def numbers(sites: np.ndarray, probes: Map) -> tuple[np.ndarray, np.ndarray]:
        sums = np.zeros((2, len(terms.coefficients) + len(model.gates), len(sites)))
        for part, own, places in zip(parts, legs, near, strict=True):
            for slot in range(part.width):
                which, placed, rows = places.around(sites, slot)
                chosen = (pair_keys(each := probes(placed), each) % np.uint64(PROBES)).astype(int)
                values = part.sizes[rows] * math.prod(own[:, k, chosen[:, k]] for k in range(part.width))
                for total, each in zip(sums, (values.sum(0), np.abs(values).sum(0)), strict=True):
                    total[part.coefficient] += np.bincount(which, each, len(sites))
        return sums[0], sums[1].max(axis=1, keepdims=True).clip(1e-300)

    def keeps(moved: Map) -> bool:
        for sets in (cell[:, None], *start.family.sets[1:]):
            if np.abs(start.of_sets(moved(sets)) - start.of_sets(sets)).max() > ALIKE:
                return False
        (first, scale), (second, _) = numbers(cell, moved), numbers(moved(cell), lambda sites: sites)
        return bool((np.abs(first - second) <= ALIKE * scale).all())

    def colours(sites: np.ndarray) -> np.ndarray:
        own, scale = numbers(sites, np.zeros_like)
        figures = np.vstack([own / scale, start.of_sets(sites[:, None]).T])
        return np.exp(random.uniform(0.5, 1, len(figures)) @ figures / len(figures))

    return SpaceGroup.found(plain.lattice, plain.cell, keeps, colours)
