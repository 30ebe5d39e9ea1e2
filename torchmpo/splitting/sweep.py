"""A finite MPO with its environments, and the sweep that advances it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from torchmpo.machine.clock import check_stop
from torchmpo.saving import CACHE, saved
from torchmpo.splitting.arrays import Arrays, Effort
from torchmpo.splitting.bonds import Limits, masked_split, split
from torchmpo.splitting.local import Array, Environment, LocalProblem, SiteTerms, as_matrix
from torchmpo.splitting.operator import ChainOperator
from torchmpo.state.trains import exact_bonds
from torchmpo.stepping import krylov
from torchmpo.stepping.stepper import Precision, Unstable

WHOLE = 2**14  # a chain with so few components keeps them all
COMPLETE = 16  # and so does an end with so few
FEWEST_PROBES, PROBE_SHARE = 4, 5  # the sketch has so many states, and one more for so many of the bond's
MARGIN = 3  # exponentials that are judged after the sweep aim this far below the tolerance, and may end as far above
GROWING = 0.03  # a sweep that adds this share to the tensors is followed by another that may


@dataclass
class SweepStatistics:
    """What some sweeps have seen. Norms are relative to the chain's; the arrays have one entry a bond."""

    residuals: np.ndarray
    dropped: np.ndarray
    speed_squared: Any = 0.0
    products: int = 0

    @classmethod
    def empty(cls, train: "Swept") -> Self:
        return cls(*np.zeros((2, *train.batch, len(train.tensors) + 1)))


class Seen(NamedTuple):
    """The figures of one sweep: of the exponentials on the `sites` and the `bonds`, and of the `splits` at `places`."""

    norms: np.ndarray
    places: list[int]
    sites: np.ndarray
    bonds: np.ndarray
    splits: np.ndarray


class Room(NamedTuple):
    """The states that each bond may hold, and whether the chain is so small that it keeps them all."""

    capacity: list[int]
    whole: bool

    @classmethod
    def of(cls, sizes: list[int], bond_dim: int) -> Self:
        ranks = exact_bonds(sizes)
        return cls([min(bond_dim, each) for each in ranks], math.prod(sizes[:20]) <= WHOLE and bond_dim >= max(ranks))


@saved
@dataclass
class Swept:
    """e^log_norm · Π tensors, of which all but the first are isometries. The first is where the next sweep starts.

    The lists are in the order of the sites. A sweep turns each tensor round, so that its last bond always faces the
    centre; the centre's last bond faces the rest. Environment b lies left of site b, and follows from the other fields:
    the `values` of the coefficients in the last sweep, its number of `probes`, and the state `passing` each site.
    `residuals` and `is_growing` are as of the last sweep that had probes. `heavy` has the count of each bond's last
    `Split`. The exponentials of the last sweep took so many `products` at most, as if L had the spread `rate`. In a
    batch the arrays and the figures have a leading axis.
    """

    tensors: list[Array]
    passing: list[Array]
    residuals: np.ndarray
    values: np.ndarray
    log_norm: Any = 0.0
    forward: bool = True
    sweeps: int = 0
    probes: int = 0
    products: int = 0
    is_growing: bool = True
    heavy: list[int] = field(default_factory=list)
    rate: float = 0.0
    environments: list[Environment] = field(default_factory=list, metadata=CACHE)

    @staticmethod
    def of(tensors: Sequence[Tensor]) -> "Swept":
        """Take the tensors (q, left bond, right bond) of any gauge. They need a `rebuild` before a sweep."""
        turned = [tensors[0], *(each.mT for each in tensors[1:])]
        return Swept(turned, [None] * len(turned), np.zeros(len(turned) + 1), np.zeros(0))

    @property
    def largest_bond(self) -> int:
        return max(each.shape[-1] for each in self.tensors)

    @property
    def entries(self) -> int:
        return sum(math.prod(each.shape) for each in self.tensors)

    @property
    def batch(self) -> tuple[int, ...]:
        """The number of members, if this is a batch."""
        return tuple(self.tensors[0].shape[:-3])

    def in_site_order(self) -> list[Array]:
        """Return the tensors as (q, left bond, right bond)."""
        centre = 0 if self.forward else len(self.tensors) - 1
        return [
            each if (site == centre) == self.forward else each.swapaxes(-2, -1)
            for site, each in enumerate(self.tensors)
        ]


class CanonicalTrain(Swept):
    """A copy of a train that is being swept. No array is ever changed in place, so only the lists are copied."""

    def __init__(self, train: Swept, operator: ChainOperator, arrays: Arrays, room: Room) -> None:
        self._take(train, train.rate)
        self.operator, self.arrays, (self.capacity, self.whole) = operator, arrays, room

    def value(self) -> Swept:
        """Return the train as it is now. This copy must not be swept again."""
        return Swept(**{each.name: getattr(self, each.name) for each in fields(Swept)})

    @property
    def has_capacity(self) -> bool:
        """Whether any bond could take more states."""
        pairs = zip(self.in_site_order(), self.capacity, strict=False)
        return any(tensor.shape[-2] < capacity for tensor, capacity in pairs)

    def rebuild(self, values: np.ndarray, change: Array, keeps_norm: bool = True) -> None:
        """Restore the gauge and all environments, after applying the matrices `change` (N, …, q, q) to the sites."""
        arrays, norms = self.arrays, []
        self.tensors = list(map(arrays.array, self.tensors))
        if change is not None:
            self.tensors = list(map(arrays.local.mixed, arrays.array(change), self.tensors))
        order = self._begin(values)
        tensor, left = self.tensors[order[0]], self._edge()
        for site, following in zip(order, order[1:], strict=False):
            basis, rest = arrays.qr(as_matrix(tensor))
            terms = self.operator.site(site, self.forward)
            left = self._settle(site, tensor, basis, left, self.arrays.local.mixed(terms.from_left, left.open), terms)
            tensor, norm = arrays.normalised(arrays.local.absorbed(arrays.array(rest), self.tensors[following]))
            norms.append(norm)
        tensor, norm = arrays.normalised(tensor)
        self._end(order[-1], tensor)
        if keeps_norm:
            self._add_growth(np.log(arrays.read([*norms, norm])[0]))

    def sweep(
        self,
        values: np.ndarray,
        time: float,
        precision: Precision,
        statistics: SweepStatistics,
        truncate: bool = False,
        update: Callable[[LocalProblem, Array], Array] | None = None,
        still: bool = False,
        probing: bool = True,
    ) -> None:
        """Advance every site by `time` and take every bond back by as much, once along the chain.

        With `truncate` the bonds may shrink. If `still`, nothing moves, and the bonds only make room for the motion.
        `update` replaces the step of a site, and then no bond goes back. With `probing` the next sweep can see what
        the bonds miss, and can add states to them. A sweep that turns out to have had too few products is repeated.
        """
        self._refresh(values)
        frequency, tolerance = self.operator.frequency(values), max(precision.krylov, 2 * self.arrays.rounding)
        before, count, limits = self.value(), 0, Limits(0, precision.cutoff, time, truncate and not self.whole)
        while True:
            self._take(before, self.rate)
            count = max(count + 1, krylov.products_needed(time * (self.rate or frequency), tolerance / MARGIN))
            seen = self._along(values, limits, Effort(frequency, tolerance, count), update, still, probing)
            error = max(each[:, 2].max(initial=0) for each in (seen.sites, seen.bonds))
            if not math.isfinite(error) or (error > MARGIN * tolerance and count >= krylov.MOST_PRODUCTS):
                raise Unstable
            self.rate = max(krylov.phase_of(error, count) / time, self.rate / 2) if error else self.rate
            if error <= MARGIN * tolerance:
                self._count(seen, before, statistics)
                return

    def _along(
        self, values: np.ndarray, limits: Limits, effort: Effort, update: Callable | None, still: bool, probing: bool
    ) -> Seen:
        surveys, arrays, sizes, time = bool(self.probes), self.arrays, self.operator.sizes, limits.time
        order, choose = self._begin(values, probing), split if arrays.is_compiled else masked_split
        tensor, left, advanced = self.tensors[order[0]], self._edge(), False
        sites, bonds, splits, behind = [], [], {}, 1
        for position, site in enumerate(order):
            check_stop()
            bond, is_last = site + self.forward, site == order[-1]
            rows, columns, behind = sizes[site] * tensor.shape[-2], tensor.shape[-1], min(behind * sizes[site], 2**40)
            terms, right = self.operator.site(site, self.forward), self.environments[bond]
            factors = arrays.local.mixed(terms.from_left, left.open)
            # Where a basis is complete, the step of the site and the step back of its bond cancel.
            at_end = rows == behind and (self.whole or rows <= COMPLETE)
            complete = not is_last and rows <= self.capacity[bond] and (rows <= columns or at_end)
            if not complete:
                sides = factors, arrays.local.mixed(terms.to_right_now, right.open)
                problem = LocalProblem(self.operator.onsite[site], left.done, right.done, *sides, *terms[3:])
                if update and not (advanced or still):
                    tensor = update(problem, tensor)
                elif not (advanced or still):
                    tensor, figures = arrays.exponential(problem, tensor, time, effort)
                    sites.append(figures)
            if is_last:
                break
            following = self.tensors[order[position + 1]]
            if complete:
                basis, rest = arrays.identity(rows, *tensor.shape[:-3]), as_matrix(tensor)
            else:
                sketch = self._sketched(tensor, problem) if right.open.shape[-3] and surveys else None
                own = limits._replace(capacity=self.capacity[bond], counted=self.heavy[bond])
                basis, rest, splits[bond] = choose(arrays, as_matrix(tensor), sketch, own)  # type: ignore[arg-type]
                rest = arrays.array(rest)
            left = self._settle(site, tensor, basis, left, factors, terms)
            if (advanced or not complete) and not (still or update):
                advanced = following.shape[-3] * following.shape[-2] == following.shape[-1]
                if not advanced:
                    back = self._bond_problem(site, left, right), rest[..., None, :, :], -time, effort
                    rest, figures = arrays.exponential(*back)
                    rest = rest[..., 0, :, :]
                    bonds.append(figures)
            tensor = arrays.local.absorbed(rest, following)
        tensor, norm = arrays.normalised(tensor)
        self._end(order[-1], tensor)
        *read, norms = arrays.read(sites, bonds, list(splits.values()), [norm])
        shaped = (each.reshape(-1, width, *self.batch) for each, width in zip(read, (4, 4, 3), strict=True))
        return Seen(norms, list(splits), *shaped)

    def _count(self, seen: Seen, before: Swept, statistics: SweepStatistics) -> None:
        self._add_growth(np.concatenate([np.log(seen.norms), seen.sites[:, 0], seen.bonds[:, 0]]))
        residuals, dropped, counts = np.zeros((3, *statistics.residuals.shape))
        residuals[..., seen.places], dropped[..., seen.places], counts[..., seen.places] = np.moveaxis(
            seen.splits, 0, -1
        )
        for bond in seen.places:
            self.heavy[bond] = int(counts[..., bond].max())
        if before.probes or self.whole:
            # The bonds of a batch have room in reserve, and follow their need one sweep later.
            needs_more = not self.arrays.is_compiled and sum(self.heavy) > (1 + GROWING / 2) * sum(before.heavy)
            self.residuals, self.is_growing = residuals, needs_more or self.entries > (1 + GROWING) * before.entries
        statistics.residuals += self.residuals
        statistics.dropped += dropped
        statistics.speed_squared += np.square(seen.sites[:, 1]).sum(0) - np.square(seen.bonds[:, 1]).sum(0)
        statistics.products += int(seen.sites[:, 3].sum(0).max())
        self.products = int(seen.sites[:, 3].max(initial=0))

    def _add_growth(self, logarithms: np.ndarray) -> None:
        if not np.isfinite(logarithms).all():
            raise Unstable
        self.log_norm = self.log_norm + (logarithms.sum(0) if self.batch else float(logarithms.sum()))

    def _take(self, train: Swept, rate: float) -> None:
        vars(self).update({name: list(each) if isinstance(each, list) else each for name, each in vars(train).items()})
        self.heavy, self.rate = self.heavy or [0] * (len(self.tensors) + 1), rate

    def with_environments(self) -> Swept:
        """Repeat the last sweep's work on the environments, to the last bit."""
        arrays, probes, self.forward, self.sweeps = self.arrays, self.probes, not self.forward, self.sweeps - 1
        self.tensors = [arrays.array(each) for each in self.tensors]
        self.passing = [each if each is None else arrays.array(each) for each in self.passing]
        order, self.probes = self._begin(self.values), probes
        left = self._edge()
        for site in order[:-1]:
            terms = self.operator.site(site, self.forward)
            left = self._extend(site, left, self.arrays.local.mixed(terms.from_left, left.open), terms)
        self._end(order[-1], self.tensors[order[-1]].swapaxes(-2, -1))
        return self.value()

    def _order(self) -> range:
        return range(len(self.tensors))[:: 1 if self.forward else -1]

    def _begin(self, values: np.ndarray, probing: bool = True) -> range:
        self.operator.set_values(values)
        bond = self.largest_bond
        # A sweep adds no more states than it has probes. At a start, each state that is there may need its own.
        at_start = 0 if self.sweeps else min(FEWEST_PROBES * bond, max(self.capacity) - bond)
        self.values = values
        self.probes = max(FEWEST_PROBES + bond // PROBE_SHARE, at_start) if probing and not self.whole else 0
        self.environments = self.environments or [self._edge()] * (len(self.tensors) + 1)
        self.environments[0] = self.environments[-1] = self._edge()
        return self._order()

    def _end(self, site: int, tensor: Array) -> None:
        self.tensors[site] = self.arrays.array(tensor.swapaxes(-2, -1))
        self.forward, self.sweeps = not self.forward, self.sweeps + 1

    def _edge(self) -> Environment:
        return Environment(self.arrays.zeros(0, 1 + self.probes, 1), self.arrays.zeros(1, 1))

    def _settle(
        self, site: int, tensor: Array, basis: Array, left: Environment, factors: Array, terms: SiteTerms
    ) -> Environment:
        """Keep a site's new basis, and return the environment beyond it."""
        self.tensors[site] = self.arrays.array(basis).reshape(*tensor.shape[:-1], -1)
        self.passing[site] = self.arrays.local.dominant_state(tensor) if self.probes else None
        return self._extend(site, left, factors, terms)

    def _extend(self, site: int, left: Environment, factors: Array, terms: SiteTerms) -> Environment:
        arrays, basis, probes = self.arrays, self.tensors[site], self.probes
        bra, through = basis, _through(factors, terms.closing)
        if probes:
            noise = arrays.noise(
                basis.shape[-3] * (basis.shape[-2] + probes), probes, 7919 * site + 104729 * self.sweeps
            )
            bra = arrays.local.with_sketch(basis, self.passing[site], noise)
        channels = arrays.local.carried(basis, bra, through, terms.to_right, terms.opening, terms.middle)
        result = Environment(channels, self._completed(site, left.done, factors, terms))
        self.environments[site + self.forward] = result
        return result

    def _completed(self, site: int, done: Array, factors: Array, terms: SiteTerms) -> Array:
        return self.arrays.local.completed(self.tensors[site], self.operator.onsite[site], done, factors, terms.closing)

    def _sketched(self, tensor: Array, problem: LocalProblem) -> Array:
        through = _through(problem.left, problem.closing)
        return self.arrays.local.sketched(tensor, through, problem.right, problem.opening, problem.middle)

    def _refresh(self, values: np.ndarray) -> None:
        """Bring the environments ahead to new strengths. Only their finished terms depend on those."""
        if np.array_equal(values, self.values):
            return
        self.operator.set_values(values)
        done = self._edge().done
        for site in self._order()[:0:-1]:
            terms, behind = self.operator.site(site, not self.forward), self.environments[site + self.forward]
            done = self._completed(
                site, done, self.arrays.local.mixed(terms.from_left[: terms.closing.shape[-3]], behind.open), terms
            )
            bond = site + (not self.forward)
            self.environments[bond] = Environment(self.environments[bond].open, done)

    def _bond_problem(self, site: int, left: Environment, right: Environment) -> LocalProblem:
        ahead, none = self.operator.with_strengths(right.open, site, self.forward), self.arrays.zeros(0, 1, 1)
        return LocalProblem(self.arrays.zeros(1, 1), left.done, right.done, left.open, ahead, none, none, none)


def _through(factors: Array, closing: Array) -> Array:
    return factors[..., closing.shape[-3] :, :, :]
