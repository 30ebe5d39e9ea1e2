"""The number of levels of each site."""

from typing import Any, NoReturn

import numpy as np

from torchmpo import limits
from torchmpo.errors import InputError, integer
from torchmpo.model.lattice import Lattice


class Levels(tuple[int, ...]):
    """A `local_dim` that lists each site. Whatever takes it for one number is refused."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError(f"This needs one local_dim for all sites, and these have {self} levels. Use evolve.")

    __index__ = __float__ = __pow__ = __rpow__ = __sub__ = __rtruediv__ = __rfloordiv__ = _refuse
    __add__ = __mul__ = __rmul__ = __gt__ = __lt__ = __ge__ = __le__ = _refuse

    def __str__(self) -> str:
        return " and ".join(map(str, sorted(set(self))))


def checked_local_dim(given: Any, lattice: Lattice) -> Any:
    """Return one number if that will do, and else the `Levels`."""
    if not isinstance(given, list | tuple | np.ndarray) or not np.ndim(given):
        return integer("local_dim", given, 2, limits.LOCAL_DIM)
    levels = [integer("local_dim", each, 2, limits.MODE_LEVELS) for each in given]
    if not lattice.is_finite:
        raise InputError(f"A list of dimensions needs a finite lattice, not {lattice}.")
    if len(levels) != lattice.sites:
        raise InputError(f"local_dim lists {len(levels)} sites, but the lattice has {lattice.sites}.")
    return local_dim_of(levels)


def local_dim_of(levels: list[int]) -> Any:
    return levels[0] if len(set(levels)) == 1 and levels[0] <= limits.LOCAL_DIM else Levels(levels)


def is_mixed(system: Any) -> bool:
    """Say whether a model or a state lists a dimension for each site."""
    return isinstance(system.local_dim, Levels)


def refuse_mixed(system: Any, what: str, advice: str = "Use evolve.") -> None:
    """Refuse a model or a state that does so."""
    if is_mixed(system):
        raise InputError(
            f"{what} needs one local_dim for all sites, and these have {system.local_dim} levels. {advice}"
        )


def per_site(local_dim: Any, sites: int) -> list[int]:
    """Return the dimension of each site."""
    return list(local_dim) if isinstance(local_dim, Levels) else [local_dim] * sites


def at_site(local_dim: Any, site: int) -> int:
    return local_dim[site] if isinstance(local_dim, Levels) else local_dim


def fewest(local_dim: Any) -> int:
    """Return the dimension of the smallest sites."""
    return min(local_dim) if isinstance(local_dim, Levels) else local_dim
