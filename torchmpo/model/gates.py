"""Gates: channels that act in an instant."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm

from torchmpo import limits
from torchmpo.errors import InputError, array, integer, number, real, tidy
from torchmpo.model import superoperators
from torchmpo.model.factored import Unsized
from torchmpo.model.infinite import InfiniteLattice, Spread, site_spread
from torchmpo.model.lattice import Lattice
from torchmpo.model.levels import Levels
from torchmpo.model.operators import SINGLE_PRECISION, named_operators, product_operator
from torchmpo.model.placements import placed, reduce_placements

SIMULTANEOUS = 1e-12  # times that differ by less, relative to their size, are the same instant
QUBIT_GATES = {
    "h": np.array([[1, 1], [1, -1]]) / math.sqrt(2),
    "s": np.diag([1, 1j]),
    "t": np.diag([1, np.exp(0.25j * math.pi)]),
    "cz": np.diag([1, 1, 1, -1]),
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "cx": np.eye(4)[[0, 1, 3, 2]],
}


@dataclass(frozen=True, eq=False)
class Gate:
    """ρ → Σ K ρ K† on each row of `sites` in turn, at each of `times`, and again after `every`.

    `period` is the shift of the site numbers that leaves it as it is. An infinite lattice has a `spread` instead.
    Shapes: kraus (k, d^n, d^n); sites (placements, n).
    """

    label: str
    kraus: np.ndarray
    sites: np.ndarray
    period: int
    times: tuple[float, ...]
    every: float | None
    spread: Spread | None = None

    @functools.cached_property
    def superoperator(self) -> np.ndarray:
        """The real matrix of the channel in the Hermitian basis: (q^n, q^n)."""
        levels = round(self.kraus.shape[1] ** (1 / self.sites.shape[1]))
        return superoperators.as_matrix([(each, each.conj().T) for each in self.kraus], levels).real

    def commutes(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Say whether the gate on some sites commutes with itself on others. One random operator shows that."""
        sites, both = np.unique([first, second], return_inverse=True)
        size, width = round(len(self.superoperator) ** (1 / len(first))), len(first)
        channel, orders = self.superoperator.reshape((size,) * (2 * width)), both.reshape(2, width)
        images = [np.random.default_rng(0).normal(size=(size,) * len(sites))] * 2
        for index, order in enumerate((orders, orders[::-1])):
            for axes in order.tolist():
                moved = np.tensordot(channel, images[index], (range(width, 2 * width), axes))
                images[index] = np.moveaxis(moved, range(width), axes)
        return bool(np.abs(images[0] - images[1]).max() < 100 * SINGLE_PRECISION)

    def instants(self, after: float, until: float) -> list[float]:
        """Return the times t with `after` < t ≤ `until`, up to rounding."""
        low, high, times = _past(after, self.every), _past(until, self.every), np.array(self.times)
        if self.every:
            if (count := len(times) * (high - max(low, times[0])) / self.every) > limits.ROWS:
                raise InputError(
                    f"{self.label} would act {count:.1e} times from t = {after:g} to {until:g}, beyond the limit of "
                    f"{limits.ROWS:.0e}. Check the unit of every."
                )
            ends = (np.floor((edge - times) / self.every).clip(-1).astype(int) + 1 for edge in (low, high))
            counts = zip(times, *ends, strict=True)
            return sorted(float(time + k * self.every) for time, first, last in counts for k in range(first, last))
        return times[(low < times) & (times <= high)].tolist()

    def following(self, time: float) -> float:
        """Return the first instant after `time`, or infinity."""
        end = max(time, self.times[-1]) + 2 * (self.every or 0.0)
        near = self.instants(time, time + 2 * self.every) if self.every else []
        return min(near or [each for each in self.times if _past(time, self.every) < each <= end], default=math.inf)


def gates_on(
    lattice: Lattice, local_dim: int, label: str, op: Any, angle: Any, when: tuple[Any, Any], where: tuple[Any, ...]
) -> list[Gate]:
    """Check the arguments of `add_gate`. `when` is (times, every), and `where` is (sites, offsets, profile).

    There is one gate for each run of placements whose dimensions are alike.
    """
    (times, every), (sites, offsets, profile) = when, where
    if isinstance(local_dim, Levels):
        width = _width(op, sites, offsets, local_dim)
    else:
        kraus, width = kraus_operators(op, angle, local_dim, label)
    if times is None and every is None:
        raise InputError(f"{label} needs times, or every.")
    every = None if every is None else number("every", every)
    instants = np.atleast_1d(array("times", every if times is None else times))
    if instants.ndim != 1 or not len(instants):
        raise InputError(f"times of {label} must be one time or a list of them, got {times!r:.80}.")
    mask = None if profile is None else array("profile", profile, truth=True)
    if mask is not None and not np.isin(mask, (0, 1)).all():
        raise InputError(f"The profile of {label} says where it acts, by 0 or 1. For other angles add several gates.")
    timing = tuple(np.sort(instants).tolist()), every
    if isinstance(lattice, InfiniteLattice):
        spread = site_spread(lattice, width, sites, offsets, mask)
        return [Gate(label, kraus, np.arange(width)[None], 1, *timing, spread)]
    if sites is None:
        places, weights = placed(lattice, width, None, offsets, np.array(1.0), mask)
        places = places[weights != 0]
    elif offsets is not None or mask is not None:
        raise InputError(f"{label}: sites replaces offsets and profile. Give one or the other.")
    else:
        listed = np.atleast_1d(array("sites", sites))
        if not listed.size or listed.ndim > 2 or (listed.shape[-1] != width and (width > 1 or listed.ndim > 1)):
            raise InputError(f"{label} acts on {width} sites: give {width}, or a list of such lists, got {sites!r}.")
        places = np.array([integer("sites", each, 0, lattice.sites - 1) for each in listed.ravel()]).reshape(-1, width)
        if (np.diff(np.sort(places if width > 1 else places.T), axis=1) == 0).any():
            raise InputError(f"The sites of {label} must be distinct, got {sites!r}.")
    count = lattice.sites
    if isinstance(local_dim, Levels):
        runs = [list(run) for _, run in itertools.groupby(places.tolist(), lambda row: [local_dim[k] for k in row])]
        labels = [label, *(f"{label}, part {index}" for index in range(2, len(runs) + 1))]
        return [
            Gate(own, _kraus_on(op, angle, run[0], local_dim, label), np.array(run), count, *timing)
            for own, run in zip(labels, runs, strict=False)
        ]
    period = count if width > 1 else reduce_placements(places, np.ones(len(places)), count, lattice.period)[2]
    return [Gate(label, kraus, places, period, *timing)]


def _is_product(op: Any) -> bool:
    return isinstance(op, list | tuple) and any(isinstance(each, str) for each in op)


def _width(op: Any, sites: Any, offsets: Any, levels: Levels) -> int:
    """A matrix acts on all of a flat list of sites together, if it has their size."""
    if isinstance(op, str) or _is_product(op):
        return len(op) if _is_product(op) else 1 + (tidy(op) in ("swap", "cz", "cnot", "cx"))
    if sites is None:
        return len(offsets) if isinstance(offsets, list | tuple | np.ndarray) else 1
    listed = np.atleast_1d(array("sites", sites))
    size = math.prod(levels[integer("sites", each, 0, len(levels) - 1)] for each in listed.ravel())
    first = op[0] if isinstance(op, list | tuple) and op else op
    return listed.shape[-1] if listed.ndim > 1 or array("op", first, complex).shape[-1:] == (size,) else 1


def _kraus_on(op: Any, angle: Any, sites: list[int], levels: Levels, label: str) -> np.ndarray:
    size = math.prod(levels[site] for site in sites)
    if _is_product(op):
        op = Unsized(op).on(sites, levels).dense()
    kraus = kraus_operators(op, angle, levels[sites[0]] if isinstance(op, str) else size, label)[0]
    if kraus.shape[1] != size:
        raise InputError(f"{label} does not fit the sites {sites}, of {[levels[site] for site in sites]} levels.")
    return kraus


def kraus_operators(op: Any, angle: Any, local_dim: int, label: str) -> tuple[np.ndarray, int]:
    """Return the operators (k, d^n, d^n) of a name, a unitary or a list of Kraus operators, and n."""
    if angle is not None:
        generator, width = product_operator(op, local_dim)
        if (skew := np.abs(generator - generator.conj().T).max()) > SINGLE_PRECISION * np.abs(generator).max():
            raise InputError(f"With an angle, op of {label} must be Hermitian: it deviates by {skew:.2g}.")
        return expm(-1j * real("angle", angle) * rotation_generator(op, generator, local_dim))[None], width
    unit = np.eye(local_dim)
    size = local_dim if isinstance(op, str) and tidy(op) == "swap" else 1
    named = {"swap": np.eye(size**2)[np.arange(size**2).reshape(size, -1).T.ravel()]}
    named |= QUBIT_GATES if local_dim == 2 else {}
    if isinstance(op, str) and tidy(op) == "reset":  # to the level that "-" decays to
        return np.array([np.outer(unit[-1], level) for level in unit], dtype=complex), 1
    if isinstance(op, str):
        try:
            listed = [named[tidy(op)] if tidy(op) in named else product_operator(op, local_dim)[0]]
        except InputError:
            names = [*named, "reset", *(["x", "y", "z"] if local_dim == 2 else [])]
            raise InputError(f"Unknown gate {op!r}. Known: {', '.join(names)}.") from None
    elif isinstance(op, list | tuple) and op and all(isinstance(each, str) for each in op):
        listed = [product_operator(op, local_dim)[0]]
    else:
        is_list = isinstance(op, list | tuple) and op and all(len(getattr(each, "shape", ())) == 2 for each in op)
        values = array("op", [array("op", each, complex) for each in op] if is_list else op, complex)
        listed = list(values) if values.ndim == 3 and len(values) else [values]
    width = product_operator(listed[0], local_dim)[1]
    kraus = np.array(listed, dtype=complex)
    total = np.einsum("kab,kac->bc", kraus.conj(), kraus)
    if (deviation := np.abs(total - np.eye(len(total))).max()) > 10 * SINGLE_PRECISION:
        fault = "unitary: U†U" if len(kraus) == 1 else "trace-preserving: Σ K†K"
        raise InputError(f"{label} is not {fault} deviates from 1 by {deviation:.3g}. For a rotation give angle.")
    values, vectors = np.linalg.eigh(total)  # entries of six digits must not add up to a drift
    return kraus @ (vectors / np.sqrt(values) @ vectors.conj().T), width


def rotation_generator(op: Any, matrix: np.ndarray, local_dim: int) -> np.ndarray:
    """Return G of exp(−i angle G). It is op/2, but op itself for the spin matrices, so that π is half a turn."""
    is_spin = local_dim > 2 and isinstance(op, str) and tidy(op) in "xyz" and tidy(op) in named_operators(local_dim)
    return (matrix + matrix.conj().T) / (2 if is_spin else 4)


def _past(time: float, scale: float | None) -> float:
    return time + SIMULTANEOUS * max(abs(time), scale or 0.0) if math.isfinite(time) else time
