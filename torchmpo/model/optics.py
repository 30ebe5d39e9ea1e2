"""Two-level emitters that share the light: their couplings, and the operators of what they emit."""

import math
from typing import Any

import numpy as np
from scipy import special

from torchmpo.errors import InputError, array, number, real
from torchmpo.model.factored import Factored
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.operators import is_multiple, operator
from torchmpo.model.schedules import value_at
from torchmpo.model.terms import CrossJumpTerm, JumpTerm

Sum = list[tuple[complex, dict[int, Any]]]


def free_space(lattice: Lattice, wavelength: float, polarisation: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return J_ij and Γ_ij in units of one atom's rate: J − iΓ/2 = −(3π/k) d*·G(r_ij)·d, with Green's tensor G.

    In spherical Bessel functions, Γ keeps its digits however close two atoms are.
    """
    points, dipole = points_of(lattice), unit_vector("polarisation", polarisation, complex)
    apart = points[:, None] - points
    distances = np.linalg.norm(apart, axis=2) + np.eye(len(points))
    phases, anisotropy = wave_number(wavelength) * distances, (3 * np.abs(apart @ dipole) ** 2 / distances**2 - 1) / 2
    rates, exchange = (f(0, phases) + anisotropy * f(2, phases) for f in (special.spherical_jn, special.spherical_yn))
    np.fill_diagonal(rates, 1), np.fill_diagonal(exchange, 0)  # type: ignore[func-returns-value]
    return exchange / 2, rates


def waveguide(lattice: Lattice, wavelength: float) -> tuple[np.ndarray, np.ndarray]:
    """Return them for one guided mode along x: J − iΓ/2 = −i e^{ik|x_i − x_j|}/2."""
    places = points_of(lattice)[:, 0]
    phases = wave_number(wavelength) * np.abs(places[:, None] - places)
    return np.sin(phases) / 2, np.cos(phases)


def emission_rate(model: Lindbladian, op: Any = None, time: float = 0.0) -> Sum:
    """Return Σ Γ_ij a_i† a_j over the model's jumps, or over those by `op`, for `observables` or `expectation`.

    Without `op`, dephasing and the pumps "+" and "adag" are left out. The rates are those at `time`.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Chain(3)).add_jump("-", 0.5).add_jump("z").add_jump("+")
    >>> round(tm.expectation(tm.PeriodicMPO.product_state(tm.Chain(3), "+z", bond_dim=1), emission_rate(model)), 9)
    1.5
    """
    count, total = current_model(model).lattice.sites, Sum()
    for term in (term for term in model.terms if isinstance(term, JumpTerm | CrossJumpTerm) and len(term.weights)):
        jump = term.matrix.products[0][0] if isinstance(term.matrix, Factored) else term.matrix
        if term.sites.shape[1] > 1 and isinstance(term, JumpTerm):
            if op is None:
                raise InputError(f"{term.label} acts on several sites. Name the jump that emits, such as op='-'.")
        elif _emits(jump, op):
            factor = value_at(term.schedule, real("time", time), term.label).real
            for sites, rate in zip(*term.placements(count, count), strict=True):
                factors = [jump.conj().T @ jump] if len(sites) == 1 else [jump.conj().T, jump]
                total.append((factor * rate, dict(zip(sites.tolist(), factors, strict=True))))
    if not total:
        raise InputError("The model has no such jump, so nothing is emitted.")
    return total


def intensity(lattice: Lattice, wavelength: float, direction: Any, polarisation: Any = None) -> Sum:
    """Return Σ e^{ik n·(r_i − r_j)} σ⁺_i σ⁻_j, the light that two-level atoms send far into the `direction` n.

    With a `polarisation` d it is multiplied by (3/8π)(1 − |n·d|²). That gives the photons per solid angle, in units of
    one atom's rate.

    >>> import torchmpo as tm
    >>> dipoles = tm.PeriodicMPO.product_state(tm.Chain(2), "+x", bond_dim=1)
    >>> [round(tm.expectation(dipoles, intensity(tm.Chain(2), 2.0, each)), 9) for each in "xy"]
    [0.5, 1.5]
    """
    towards, factor = unit_vector("direction", direction, float), 1.0
    if polarisation is not None:
        factor = 3 / (8 * math.pi) * (1 - abs(towards @ unit_vector("polarisation", polarisation, complex)) ** 2)
    phases = np.exp(1j * wave_number(wavelength) * points_of(lattice) @ towards)
    weights = factor * np.outer(phases, phases.conj())
    return [(w, {i: "n"} if i == j else {i: "+", j: "-"}) for (i, j), w in np.ndenumerate(weights)]


def points_of(lattice: Lattice) -> np.ndarray:
    """Return the positions in space: (N, 3)."""
    if not isinstance(lattice, Lattice) or any(lattice.periodic):
        raise InputError(f"Light needs a finite lattice with open edges, got {lattice}. For a ring give its positions.")
    return np.pad(lattice.positions, [(0, 0), (0, 3 - lattice.positions.shape[1])])


def wave_number(wavelength: Any) -> float:
    return 2 * math.pi / number("wavelength", wavelength)


def space_vector(name: str, value: Any, dtype: type = float) -> np.ndarray:
    """Return three components, from up to three or from "x", "y" or "z"."""
    if isinstance(value, str) and value in ("x", "y", "z"):
        return np.eye(3)["xyz".index(value)]
    vector = np.atleast_1d(array(name, value, dtype))
    if vector.ndim != 1 or len(vector) > 3:
        raise InputError(f"{name} must be 'x', 'y', 'z' or up to three components, got {value!r}.")
    return np.pad(vector, (0, 3 - len(vector)))


def unit_vector(name: str, value: Any, dtype: type) -> np.ndarray:
    vector = space_vector(name, value, dtype)
    if not vector.any():
        raise InputError(f"{name} must not be zero.")
    return vector / np.linalg.norm(vector)


def _emits(jump: np.ndarray, op: Any) -> bool:
    if op is None:
        pumps = (operator(name, len(jump)) for name in ["+", "adag"][: len(jump) - 1])  # for a spin, adag is -
        is_pump = any(is_multiple(jump, each) for each in pumps)
        return bool(np.count_nonzero(jump) > np.count_nonzero(jump.diagonal())) and not is_pump
    try:
        return np.allclose(jump, operator(op, len(jump)))
    except InputError:
        return False
