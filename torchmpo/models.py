"""Ready-made models. Each returns a plain `Lindbladian`, to which more terms can be added.

Signs are those of H as a plain sum of its terms. The defaults are the models of Hryniuk and Szymańska.
"""

from collections.abc import Sequence
from typing import Any

from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian

__all__ = ["competing_ising", "competing_xyz", "heisenberg", "modulated_ising", "rydberg_array"]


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
