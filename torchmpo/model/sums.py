"""The sum of a power law over an infinite lattice."""

import math

import numpy as np
from scipy import integrate, special

from torchmpo.model.couplings import PowerLaw
from torchmpo.model.infinite import InfiniteLattice


def windowed_partners(
    lattice: InfiniteLattice, site: int, law: PowerLaw, radius: float, edge: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return a site's partners, its couplings to them, its coupling to all the rest, and the sum without a cutoff.

    The sum passes into its integral at the `radius`, over the length `edge`. For a lattice of the period a that
    leaves an error of exp(−(π edge/a)²).
    """
    axes, reach = len(lattice.shape), law.reach(lattice.spacing)
    if law.alpha <= axes and law.kac:  # each pair's share of a divergent sum is 0
        return np.zeros((0, lattice.depth + 1), dtype=int), np.zeros(0), 1.0, 1.0
    if math.isfinite(reach):
        partners, distances = lattice.around(site, reach)
        uncut = law.kac and math.isfinite(law.alpha)
        whole = (
            windowed_partners(lattice, site, law._replace(cutoff=math.inf), radius, edge)[3] if uncut else len(partners)
        )
        return partners, law.at(distances), 0.0, whole
    inner, outer = radius - 6 * edge, radius + 6 * edge
    partners, distances = lattice.around(site, outer)
    couplings = law.at(distances) * special.erfc((distances - radius) / edge) / 2
    power = axes - 1 - law.alpha
    faded = integrate.quad(
        lambda r: r**power * special.erfc((radius - r * radius) / edge) / 2, inner / radius, outer / radius
    )[0]
    shell = (2, 2 * math.pi, 4 * math.pi)[axes - 1] * len(lattice.basis) / abs(np.linalg.det(lattice.vectors))
    rest = shell * radius ** (power + 1) * (faded - (outer / radius) ** (power + 1) / (power + 1))
    return partners, couplings, rest, couplings.sum() + rest
