"""A short open chain that stands for a long ring or an infinite lattice."""

import math
from dataclasses import replace

import numpy as np

from torchmpo.model.gates import Gate
from torchmpo.model.helix import Helix
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.lattice import Chain
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.terms import Term


def excerpt(model: Lindbladian, sites: int, cell: int, helix: Helix | None = None) -> Lindbladian:
    """Return the terms and gates that lie within the first `sites`, if the `cell` repeats. Otherwise the model itself.

    A plane is cut from its `helix`.
    """
    gates, reach = model.gates, math.inf
    if isinstance(model.lattice, InfiniteLattice):
        helix = helix or Helix.fitting(model.lattice, model.patterns, None)
        shifts = np.arange(0, sites + helix.period, helix.period)[:, None, None]
        gates = [replace(each, sites=np.concatenate(helix.gate_places(each) + shifts), spread=None) for each in gates]
        (model, reach, _), cell = helix.unrolled(model, sites), helix.period
    elif cell * 2 > model.lattice.sites or model.lattice.sites <= sites:
        return model
    count = min(cell * math.ceil(sites / cell), model.lattice.sites)

    def inside(places: np.ndarray) -> np.ndarray:
        return (places.min(axis=1) >= 0) & (places.max(axis=1) < count) & (np.ptp(places, axis=1) <= reach)

    parts: list[Term | Gate] = [replace(each, sites=each.sites[inside(each.sites)], period=count) for each in gates]
    for term in model.terms:
        places, weights = term.placements(count, model.lattice.sites)
        parts.append(replace(term, sites=places[inside(places)], weights=weights[inside(places)], period=count))
    return model.with_terms(parts, Chain(count))
