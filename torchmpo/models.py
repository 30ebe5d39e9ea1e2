"""Ready-made models. Each returns a plain `Lindbladian`, to which more terms can be added.

Signs are those of H as a plain sum of its terms. The defaults are the models of Hryniuk and Szymańska.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError, array, flag, integer, number
from torchmpo.model import optics
from torchmpo.model.lattice import Chain, Lattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import as_schedule

__all__ = ["cavity", "competing_ising", "competing_xyz", "emitters", "heisenberg", "modulated_ising", "rydberg_array"]


def competing_ising(
    lattice: Lattice,
    *,
    couplings: Sequence[tuple[Any, float | None]] = ((0.5, 3), (-1.0, 6)),
    field: Any = 0.5,
    rate: Any = 1.0,
) -> Lindbladian:
    """H = field Σ x + Σ J/d^α z z for each (J, α) of `couplings`, with decay. The paper's Fig. 4.

    >>> import torchmpo as tm
    >>> competing_ising(tm.Ring(8), field=1.0).unit_cell
    1
    """
    model = Lindbladian(lattice).add_field("x", field).add_jump("-", rate)
    for strength, alpha in couplings:
        model.add_coupling("z", "z", strength, alpha=alpha)
    return model


def competing_xyz(
    lattice: Lattice,
    *,
    couplings: Sequence[tuple[Sequence[Any], float | None]] = (((0.6, -0.5, 0.4), 3), ((-0.9, 1.0, -1.1), 6)),
    field: Any = 0.5,
    rate: Any = 1.0,
    cutoff: float | None = None,
) -> Lindbladian:
    """H = field Σ z + Σ (Jx x x + Jy y y + Jz z z)/d^α for each ((Jx, Jy, Jz), α), with decay. Fig. 6.

    >>> import torchmpo as tm
    >>> competing_xyz(tm.Ring(8), cutoff=2).unit_cell
    1
    """
    model = Lindbladian(lattice).add_field("z", field).add_jump("-", rate)
    for strengths, alpha in couplings:
        for axis, strength in zip("xyz", strengths, strict=True):
            model.add_coupling(axis, axis, strength, alpha=alpha, cutoff=cutoff)
    return model


def heisenberg(
    lattice: Lattice, *, coupling: Sequence[Any] = (1.0, 0.9, 1.2), field: Any = 1.0, rate: Any = 1.0
) -> Lindbladian:
    """`competing_xyz` on nearest neighbours. Fig. 3.

    >>> import torchmpo as tm
    >>> heisenberg(tm.Ring(8), rate=0.5).unit_cell
    1
    """
    return competing_xyz(lattice, couplings=[(coupling, None)], field=field, rate=rate)


def modulated_ising(
    lattice: Lattice, *, coulomb: Any = 1.5, dipolar: Any = -1.0, field: Any = -0.5, rate: Any = 1.0
) -> Lindbladian:
    """H = field Σ x + Σ (coulomb/d + dipolar/d³) z z, each with its Kac factor, pumped towards +x. Fig. 5.

    >>> import torchmpo as tm
    >>> modulated_ising(tm.Ring(8)).unit_cell
    1
    """
    model = Lindbladian(lattice).add_field("x", field).add_jump("+x", rate)
    return model.add_coupling("z", "z", coulomb, alpha=1, kac=True).add_coupling("z", "z", dipolar, alpha=3, kac=True)


def rydberg_array(
    lattice: Lattice, *, rabi: Any, detuning: Any, c6: float, decay: Any = 0.0, dephasing: Any = 0.0
) -> Lindbladian:
    """H = Ω/2 Σ x − Δ Σ n + Σ C₆/d⁶ n n, with the jumps √decay σ⁻ and √dephasing n. The ground state is "-z".

    >>> import torchmpo as tm
    >>> rydberg_array(tm.Ring(8), rabi=1, detuning=0, c6=10).unit_cell
    1
    """
    model = Lindbladian(lattice).add_field([[0, 0.5], [0.5, 0]], rabi).add_field([[-1, 0], [0, 0]], detuning)
    return model.add_coupling("n", "n", c6, alpha=6).add_jump("-", decay).add_jump("n", dephasing)


def emitters(
    lattice: Lattice,
    wavelength: float,
    polarisation: Any = "z",
    *,
    rate: float = 1.0,
    waveguide: bool = False,
    rabi: Any = 0.0,
    detuning: Any = 0.0,
    wave_vector: Any = None,
) -> Lindbladian:
    """H = Σ_{i≠j} J_ij σ⁺_i σ⁻_j − Δ Σ n + Ω/2 Σ (e^{iq·r} σ⁺ + h.c.), with the correlated decay Γ_ij of σ⁻.

    J and Γ are those of dipoles in free space, or of a `waveguide` along x, where the polarisation plays no part. One
    atom decays at `rate`. The wavelength is in the lattice's unit, and q is the drive's `wave_vector`.

    >>> import torchmpo as tm
    >>> mirror = emitters(tm.Patch(3, 3), 1 / 0.8, [1, 1j, 0], rabi=0.1)
    >>> mirror.is_closed
    False
    """
    is_guided, rate = flag("waveguide", waveguide), number("rate", rate, zero=True)
    exchange, rates = (
        optics.waveguide(lattice, wavelength) if is_guided else optics.free_space(lattice, wavelength, polarisation)
    )
    model = (
        Lindbladian(lattice).add_coupling("+", "-", rate, matrix=exchange).add_coupling("-", "+", rate, matrix=exchange)
    )
    phases = optics.points_of(lattice) @ optics.space_vector("wave_vector", 0.0 if wave_vector is None else wave_vector)
    model.add_field("x", rabi, profile=np.cos(phases) / 2).add_field("y", rabi, profile=-np.sin(phases) / 2)
    return model.add_field([[-1, 0], [0, 0]], detuning).add_jump("-", rate, matrix=rates)


def cavity(
    spins: int,
    levels: int,
    *,
    coupling: Any,
    loss: Any = 0.0,
    cavity_frequency: Any = 0.0,
    spin_frequency: Any = 0.0,
    drive: Any = 0.0,
    decay: Any = 0.0,
    dephasing: Any = 0.0,
    counter_rotating: bool = False,
) -> Lindbladian:
    """H = ω_c a†a + drive (a + a†) + Σ ω_j n_j + Σ g_j (a σ⁺_j + a† σ⁻_j), the Tavis-Cummings model.

    With `counter_rotating` it is Dicke's, with g_j (a + a†) x_j. The jumps are √loss a, √decay σ⁻ and √dephasing n.
    The mode is site 0. What belongs to the spins is one value, or one for each.

    >>> cavity(3, 8, coupling=[1.0, 0.9, 1.1], loss=2.0).local_dim
    (8, 2, 2, 2)
    """
    spins, levels = integer("spins", spins, 1, limits.SITES), integer("levels", levels, 3, limits.MODE_LEVELS)
    model, mode = Lindbladian(Chain(spins + 1), [levels] + [2] * spins), np.eye(1, spins + 1)[0]

    def on_spins(name: str, value: Any) -> tuple[Any, np.ndarray]:
        """Return a strength and a profile."""
        if as_schedule(value, name) is not None or not np.ndim(array(name, value)):
            return value, 1 - mode
        if array(name, value).shape != (spins,):
            raise InputError(f"{name} must be one value, or one for each of the {spins} spins.")
        return 1.0, np.append(0, array(name, value))

    strength, shares = on_spins("coupling", coupling)
    partners = ("x", "x") if flag("counter_rotating", counter_rotating) else ("+", "-")
    for ladder, partner in zip(("a", "adag"), partners, strict=True):
        model.add_coupling(ladder, partner, strength, matrix=np.outer(mode, shares))
        model.add_field(ladder, drive, profile=mode)
    model.add_field("num", cavity_frequency, profile=mode).add_jump("a", loss, profile=mode)
    frequency, profile = on_spins("spin_frequency", spin_frequency)
    model.add_field("n", frequency, profile=profile)
    for op, (rate, profile) in (("-", on_spins("decay", decay)), ("n", on_spins("dephasing", dephasing))):
        model.add_jump(op, rate, profile=profile)
    return model
