"""The sum of a coupling over an infinite lattice."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special

from torchmpo.errors import InputError
from torchmpo.model.couplings import PowerLaw, Tabulated, evaluated
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.superoperators import NEGLIGIBLE

WINDOWS = (400, 16), (40, 4), (14, 2)  # in cells, for 1 to 3 axes: where a function's table fades out, and how slowly
SETTLED = 1e-6  # of Σ|J|: how well two windows must agree


def windowed_partners(
    lattice: InfiniteLattice, site: int, law: PowerLaw | Tabulated, radius: float, edge: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Return a site's partners, its couplings to them, its coupling to all the rest, and the sum without a cutoff.

    The sum passes into its integral at the `radius`, over the length `edge`. For a lattice of the period a that
    leaves an error of exp(−(π edge/a)²).
    """
    if isinstance(law, Tabulated):  # it has a window of its own
        own = law.origins == site
        return law.partners[own], law.couplings[own], law.rests[site], 1.0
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


def near_partners(
    lattice: InfiniteLattice, site: int, law: PowerLaw | Tabulated, radius: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the partners within a cutoff, or else within `radius`, their couplings, and whether there are others."""
    if isinstance(law, Tabulated):
        partners, couplings, rest, _ = windowed_partners(lattice, site, law, 0, 0)
        is_near = np.linalg.norm(lattice.points(partners) - lattice.basis[site], axis=1) <= radius
        return partners[is_near], couplings[is_near], bool(rest or not is_near.all())
    reach, is_summed = law.reach(lattice.spacing), law.alpha > len(lattice.shape) or not law.kac
    partners, distances = lattice.around(site, reach if math.isfinite(reach) else radius * is_summed)
    return partners, law.at(distances), math.isinf(reach)


def tabulated(lattice: InfiniteLattice, function: Callable[[np.ndarray], Any], cutoff: float) -> Tabulated:
    """Return a function's table. Its sum passes into its integral, and must not depend on where it does so."""
    length = float(np.linalg.norm(lattice.vectors, axis=1).max())
    radius, edge = (length * each for each in WINDOWS[len(lattice.shape) - 1])
    reach, parts = PowerLaw(0, cutoff, False).reach(lattice.spacing), []
    rest, other = (
        _tail(lattice, function, each, edge) if math.isinf(reach) else 0.0 for each in (radius, radius - edge)
    )
    for site in range(len(lattice.basis)):
        partners, distances = lattice.around(site, reach if math.isfinite(reach) else radius + 4 * edge)
        is_ahead = lattice.numbers(partners) > site
        partners, distances = partners[is_ahead], distances[is_ahead]
        couplings = evaluated(function, lattice.points(partners) - lattice.basis[site])
        total = 2 * np.abs(couplings).sum()
        if math.isinf(reach):
            couplings, earlier = (couplings * special.erfc((distances - r) / edge) / 2 for r in (radius, radius - edge))
            if not abs(2 * (couplings - earlier).sum() + rest - other) <= SETTLED * total:
                raise InputError(f"The sum of the function over {lattice} does not settle. Give it a cutoff.")
        kept = np.abs(couplings) > NEGLIGIBLE * total
        own_rest = rest * (abs(rest) > NEGLIGIBLE * total)
        parts.append((np.full(kept.sum(), site), partners[kept], couplings[kept], [own_rest]))
    return Tabulated(*map(np.concatenate, zip(*parts, strict=True)))


def _tail(lattice: InfiniteLattice, function: Callable[[np.ndarray], Any], radius: float, edge: float) -> float:
    """Return the integral beyond a window. Far out, the function must fall faster than 1/d^axes."""
    axes = len(lattice.shape)
    directions, shares = _directions(axes)
    frame, triangle = np.linalg.qr(lattice.vectors.T)
    directions = directions @ (frame * np.sign(triangle.diagonal())).T

    def shells(radii: np.ndarray) -> np.ndarray:
        """Return r^axes times the integral over the directions, of the function and of its modulus."""
        with np.errstate(over="ignore", under="ignore"):
            values = evaluated(function, np.multiply.outer(radii, directions).reshape(-1, axes)).reshape(len(radii), -1)
        return np.array([values, np.abs(values)]) @ shares * radii**axes

    inner, outer = radius - 4 * edge, radius + 4 * edge
    nodes, weights = special.roots_legendre(48)
    radii = (inner + outer) / 2 + nodes * (outer - inner) / 2
    total = shells(radii)[0] / radii * special.erfc((radius - radii) / edge) @ weights * (outer - inner) / 4
    span = math.log(1e4)  # beyond so many decades the rest is a geometric series
    total += shells(outer * np.exp(span * (nodes + 1) / 2))[0] @ weights * span / 2
    (last, _), (size, following) = shells(outer * np.exp([span, span + 1]))
    if size and not following < 0.99 * size:
        raise InputError(
            f"The function falls no faster than 1/d^{axes}, so its sum over {lattice} diverges or depends on the "
            "sample's shape. Give it a cutoff."
        )
    total += last / math.log(size / following) if following else 0.0
    return float(total * len(lattice.basis) / abs(np.linalg.det(lattice.vectors)))


def _directions(axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return unit vectors into the half space that lies ahead, and their shares of the whole sphere."""
    if axes == 1:
        return np.ones((1, 1)), np.array([2.0])
    nodes, weights = special.roots_legendre(32 if axes == 2 else 12)
    if axes == 2:
        angles = np.pi * (nodes + 1) / 2
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.pi * weights
    heights, angles = (each.ravel() for each in np.meshgrid((nodes + 1) / 2, np.arange(24) * np.pi / 12))
    widths = np.sqrt(1 - heights**2)
    return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights]), np.tile(
        weights, 24
    ) * np.pi / 12
