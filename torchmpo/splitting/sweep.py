"""A finite MPO with its environments, and the sweep that advances it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from torchmpo.machine.clock import check_stop
from torchmpo.saving import CACHE, saved
from torchmpo.splitting.arrays import Arrays
from torchmpo.splitting.bonds import split
from torchmpo.splitting.local import Array, Environment, LocalProblem, SiteTerms
from torchmpo.splitting.operator import ChainOperator
from torchmpo.stepping.krylov import Advanced
from torchmpo.stepping.stepper import Precision, Unstable

WHOLE = 2**14  # a chain with so few components keeps them all
COMPLETE = 16  # and so does an end with so few
FEWEST_PROBES, PROBE_SHARE = 4, 5  # the sketch has so many states, and one more for so many of the bond's
UNREAD_SLACK = 30  # a bond's exponential is judged after the sweep, by an estimate one order too large
GROWING = 0.03  # a sweep that adds this share to the tensors is followed by another that may


@dataclass
class SweepStatistics:
    """What some sweeps have seen. Norms are relative to the chain's; the arrays have one entry a bond."""

    residuals: np.ndarray
    dropped: np.ndarray
    speed_squared: float = 0.0
    products: int = 0

    @classmethod
    def empty(cls, train: "Swept") -> Self:
        return cls(*np.zeros((2, len(train.tensors) + 1)))


class Room(NamedTuple):
    """The states that each bond may hold, and whether the chain is so small that it keeps them all."""

    capacity: list[int]
    whole: bool

    @classmethod
    def of(cls, sites: int, size: int, bond_dim: int) -> Self:
        capacity = [min(bond_dim, size ** min(bond, sites - bond, 20)) for bond in range(sites + 1)]
        return cls(capacity, size**sites <= WHOLE and bond_dim >= size ** (sites // 2))


@saved
@dataclass
class Swept:
    """e^log_norm · Π tensors, of which all but the first are isometries. The first is where the next sweep starts.

    The lists are in the order of the sites. A sweep turns each tensor round, so that its last bond always faces the
    centre; the centre's last bond faces the rest. Environment b lies left of site b, and follows from the other fields:
    the `values` of the coefficients in the last sweep, its number of `probes`, and the state `passing` each site.
    `residuals` and `is_growing` are as of the last sweep that had probes. `heavy` is that of each bond's last `Split`.
    """

    tensors: list[Array]
    passing: list[Array]
    residuals: np.ndarray
    values: np.ndarray
    log_norm: float = 0.0
    forward: bool = True
    sweeps: int = 0
    probes: int = 0
    products: int = 0
    is_growing: bool = True
    heavy: list[int] = field(default_factory=list)
    environments: list[Environment] = field(default_factory=list, metadata=CACHE)

    @staticmethod
    def of(tensors: Sequence[Tensor]) -> "Swept":
        """Take the tensors (q, left bond, right bond) of any gauge. They need a `rebuild` before a sweep."""
        turned = [tensors[0], *(each.mT for each in tensors[1:])]
        return Swept(turned, [None] * len(turned), np.zeros(len(turned) + 1), np.zeros(0))

    @property
    def largest_bond(self) -> int:
        return max(each.shape[2] for each in self.tensors)

    def in_site_order(self) -> list[Array]:
        """Return the tensors as (q, left bond, right bond)."""
        centre = 0 if self.forward else len(self.tensors) - 1
        return [
            each if (site == centre) == self.forward else each.swapaxes(1, 2) for site, each in enumerate(self.tensors)
        ]


class CanonicalTrain(Swept):
    """A copy of a train that is being swept. No array is ever changed in place, so only the lists are copied."""

    def __init__(self, train: Swept, operator: ChainOperator, arrays: Arrays, room: Room) -> None:
        vars(self).update({name: list(each) if isinstance(each, list) else each for name, each in vars(train).items()})
        self.operator, self.arrays, (self.capacity, self.whole) = operator, arrays, room

    def value(self) -> Swept:
        """Return the train as it is now. This copy must not be swept again."""
        return Swept(**{each.name: getattr(self, each.name) for each in fields(Swept)})

    @property
    def has_capacity(self) -> bool:
        """Whether any bond could take more states."""
        pairs = zip(self.in_site_order(), self.capacity, strict=False)
        return any(tensor.shape[1] < capacity for tensor, capacity in pairs)

    def rebuild(self, values: np.ndarray, change: np.ndarray) -> None:
        """Restore the gauge and all environments, after applying the matrices `change` (N, q, q) to the sites."""
        arrays = self.arrays
        pairs = zip(arrays.array(change), self.tensors, strict=True)
        self.tensors = [arrays.local.mixed(matrix, arrays.array(tensor)) for matrix, tensor in pairs]
        order = self._begin(values)
        tensor, left = self.tensors[order[0]], self._edge()
        for site, following in zip(order, order[1:], strict=False):
            basis, rest = arrays.qr(tensor.reshape(-1, tensor.shape[2]))
            terms = self.operator.site(site, self.forward)
            left = self._settle(site, tensor, basis, left, self.arrays.local.mixed(terms.from_left, left.open), terms)
            tensor = arrays.local.absorbed(self._normalised(arrays.array(rest)), self.tensors[following])
        self._end(order[-1], self._normalised(tensor))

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
        the bonds miss, and can add states to them.
        """
        self._refresh(values)
        surveys, before = bool(self.probes), self._entries()
        arrays, order, frequency = self.arrays, self._begin(values, probing), self.operator.frequency(values)
        tensor, left, advanced = self.tensors[order[0]], self._edge(), False
        tolerance = max(precision.krylov, 2 * arrays.rounding)

        self.heavy = self.heavy or [0] * len(self.residuals)
        expected, unread, residuals = self.products, [], np.zeros_like(self.residuals)

        for position, site in enumerate(order):
            check_stop()
            bond, is_last = site + self.forward, site == order[-1]
            rows, columns = len(tensor) * tensor.shape[1], tensor.shape[2]
            terms, right = self.operator.site(site, self.forward), self.environments[bond]
            factors = self.arrays.local.mixed(terms.from_left, left.open)
            # Where a basis is complete, the step of the site and the step back of its bond cancel.
            at_end = rows == len(tensor) ** min(position + 1, 20) and (self.whole or rows <= COMPLETE)
            complete = not is_last and rows <= self.capacity[bond] and (rows <= columns or at_end)
            if not complete:
                sides = factors, self.arrays.local.mixed(terms.to_right_now, right.open)
                problem = LocalProblem(self.operator.onsite[site], left.done, right.done, *sides, *terms[3:])
                if update and not (advanced or still):
                    tensor = update(problem, tensor)
                elif not (advanced or still):
                    outcome = arrays.exponential(problem, tensor, time, frequency, tolerance, expected + 1)
                    tensor, expected = self._counted(outcome, statistics), outcome.products
            if is_last:
                break
            matrix, following = tensor.reshape(rows, columns), self.tensors[order[position + 1]]
            if complete:
                basis, rest = arrays.identity(rows), matrix
            else:
                sketch = self._sketched(tensor, problem) if len(right.open) and surveys else None
                found = split(
                    arrays,
                    matrix,
                    sketch,
                    self.capacity[bond],
                    precision.cutoff,
                    time,
                    truncate and not self.whole,
                    self.heavy[bond],
                )
                self.heavy[bond] = found.heavy
                basis, rest = found.basis, arrays.array(found.rest)
                residuals[bond] = found.residual**2
                statistics.dropped[bond] += found.dropped**2
            left = self._settle(site, tensor, basis, left, factors, terms)
            if (advanced or not complete) and not (still or update):
                advanced = len(following) * following.shape[1] == following.shape[2]
                if not advanced:
                    back = self._bond_problem(site, left, right), rest[None], -time, frequency, tolerance, expected
                    (rest,), figures = arrays.bond_exponential(*back)
                    unread.append(figures)
            tensor = arrays.local.absorbed(rest, following)
        if unread:
            growth, speeds, errors = arrays.figures(unread).T
            if not errors.max() <= UNREAD_SLACK * tolerance:
                raise Unstable
            self.log_norm += float(growth.sum())
            statistics.speed_squared -= float(speeds @ speeds)
        self.products = expected
        self._end(order[-1], self._normalised(tensor))
        if surveys or self.whole:
            self.residuals, self.is_growing = residuals, self._entries() > (1 + GROWING) * before
        statistics.residuals += self.residuals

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
        self._end(order[-1], self.tensors[order[-1]].swapaxes(1, 2))
        return self.value()

    def _order(self) -> range:
        return range(len(self.tensors))[:: 1 if self.forward else -1]

    def _entries(self) -> int:
        return sum(math.prod(each.shape) for each in self.tensors)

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
        self.tensors[site] = self.arrays.array(tensor.swapaxes(1, 2))
        self.forward, self.sweeps = not self.forward, self.sweeps + 1

    def _edge(self) -> Environment:
        return Environment(self.arrays.zeros(0, 1 + self.probes, 1), self.arrays.zeros(1, 1))

    def _normalised(self, tensor: Array) -> Array:
        norm = self.arrays.norm(tensor)
        if not 0 < norm < math.inf:
            raise Unstable
        self.log_norm += math.log(norm)
        return tensor / norm

    def _counted(self, outcome: Advanced, statistics: SweepStatistics) -> Array:
        if not outcome.products:
            raise Unstable
        self.log_norm += outcome.growth
        statistics.speed_squared += outcome.speed**2
        statistics.products += outcome.products
        return outcome.tensor

    def _settle(
        self, site: int, tensor: Array, basis: Array, left: Environment, factors: Array, terms: SiteTerms
    ) -> Environment:
        """Keep a site's new basis, and return the environment beyond it."""
        self.tensors[site] = self.arrays.array(basis).reshape(*tensor.shape[:2], -1)
        self.passing[site] = self.arrays.local.dominant_state(tensor) if self.probes else None
        return self._extend(site, left, factors, terms)

    def _extend(self, site: int, left: Environment, factors: Array, terms: SiteTerms) -> Environment:
        arrays, basis, probes = self.arrays, self.tensors[site], self.probes
        bra, through = basis, factors[len(terms.closing) :]
        if probes:
            noise = arrays.noise(len(basis) * (basis.shape[1] + probes), probes, 7919 * site + 104729 * self.sweeps)
            bra = arrays.local.with_sketch(basis, self.passing[site], noise)
        channels = arrays.local.carried(basis, bra, through, terms.to_right, terms.opening, terms.middle)
        result = Environment(channels, self._completed(site, left.done, factors, terms))
        self.environments[site + self.forward] = result
        return result

    def _completed(self, site: int, done: Array, factors: Array, terms: SiteTerms) -> Array:
        return self.arrays.local.completed(self.tensors[site], self.operator.onsite[site], done, factors, terms.closing)

    def _sketched(self, tensor: Array, problem: LocalProblem) -> Array:
        through = problem.left[len(problem.closing) :]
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
                site, done, self.arrays.local.mixed(terms.from_left[: len(terms.closing)], behind.open), terms
            )
            bond = site + (not self.forward)
            self.environments[bond] = Environment(self.environments[bond].open, done)

    def _bond_problem(self, site: int, left: Environment, right: Environment) -> LocalProblem:
        ahead, none = self.operator.with_strengths(right.open, site, self.forward), self.arrays.zeros(0, 1, 1)
        return LocalProblem(self.arrays.zeros(1, 1), left.done, right.done, left.open, ahead, none, none, none)
