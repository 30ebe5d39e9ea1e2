"""A finite MPO with its environments, and the sweep that advances it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmpo.splitting.arrays import Arrays
from torchmpo.splitting.bonds import split
from torchmpo.splitting.local import Array, Environment, LocalProblem, SiteTerms
from torchmpo.splitting.operator import ChainOperator
from torchmpo.stepping.integrator import Precision, SweepStatistics, Unstable
from torchmpo.stepping.krylov import Advanced

WHOLE = 2**14  # a chain with so few components keeps them all
COMPLETE = 16  # and so does an end with so few
FEWEST_PROBES, PROBE_SHARE = 4, 5  # the sketch has so many states, and one more for so many of the bond's
UNREAD_SLACK = 30  # a bond's exponential is judged after the sweep, by an estimate one order too large
GROWING = 0.03  # a sweep that adds this share to the tensors is followed by another that may


class CanonicalTrain:
    """e^log_norm · Π tensors, of which all but the first are isometries. The first is where the next sweep starts.

    `tensors` and `environments` are in the order of the sites. A sweep turns each tensor round, so that its last
    bond always faces the centre; the centre's last bond faces the rest. Environment b lies left of site b.
    No array is ever changed in place, so a shallow copy is a full one.
    """

    arrays: Arrays

    def __init__(self, operator: ChainOperator, tensors: Sequence[Tensor], bond_dim: int) -> None:
        """Take the tensors (q, left bond, right bond) of any gauge. Set `arrays`, and `rebuild`."""
        self.operator, self.log_norm, self.forward, self.sweeps = operator, 0.0, True, 0
        self.tensors: list[Array] = [tensors[0], *(each.mT for each in tensors[1:])]
        sites, size = operator.sites, operator.size
        self.capacity = [min(bond_dim, size ** min(bond, sites - bond, 20)) for bond in range(sites + 1)]
        self.whole = size**sites <= WHOLE and bond_dim >= size ** (sites // 2)
        self.environments: list[Environment] = []
        self._passing: list[Array] = [None] * sites
        self._values = np.zeros(0)
        self._probes = self._products = 0
        self.residuals, self.is_growing = np.zeros(sites + 1), True  # as of the last sweep that had probes

    @property
    def largest_bond(self) -> int:
        return max(each.shape[2] for each in self.tensors)

    @property
    def has_capacity(self) -> bool:
        """Whether any bond could take more states."""
        pairs = zip(self.in_site_order(), self.capacity, strict=False)
        return any(tensor.shape[1] < capacity for tensor, capacity in pairs)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        lists = {name: list(getattr(self, name)) for name in ("tensors", "environments", "_passing")}
        vars(other).update(vars(self) | lists)
        return other

    def in_site_order(self) -> list[Array]:
        """Return the tensors as (q, left bond, right bond)."""
        centre = self._order()[0]
        return [
            each if (site == centre) == self.forward else each.swapaxes(1, 2) for site, each in enumerate(self.tensors)
        ]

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
        surveys, before = bool(self._probes), self._entries()
        arrays, order, frequency = self.arrays, self._begin(values, probing), self.operator.frequency(values)
        tensor, left, advanced = self.tensors[order[0]], self._edge(), False
        tolerance = max(precision.krylov, 2 * arrays.rounding)

        expected, unread, residuals = self._products, [], np.zeros_like(self.residuals)

        for position, site in enumerate(order):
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
                    arrays, matrix, sketch, self.capacity[bond], precision.cutoff, time, truncate and not self.whole
                )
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
        statistics.sweeps, self._products = statistics.sweeps + 1, expected
        self._end(order[-1], self._normalised(tensor))
        if surveys or self.whole:
            self.residuals, self.is_growing = residuals, self._entries() > (1 + GROWING) * before
        statistics.residuals += self.residuals

    def state_dict(self) -> dict[str, Any]:
        """Return all that the environments follow from."""
        saved = {name: getattr(self, name) for name in ("log_norm", "forward", "sweeps")}
        tensors, passing = (
            [each if each is None else _tensor(each) for each in part] for part in (self.tensors, self._passing)
        )
        return {
            **saved,
            "tensors": tensors,
            "passing": passing,
            "probes": self._probes,
            "residuals": self.residuals.tolist(),
            "is_growing": self.is_growing,
            "values": self._values.tolist(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned, and repeat the last sweep's work on the environments, to the last bit."""
        arrays, self.log_norm, self.sweeps = self.arrays, state["log_norm"], state["sweeps"] - 1
        self.tensors, self.forward = [arrays.array(each) for each in state["tensors"]], not state["forward"]
        self._passing = [each if each is None else arrays.array(each) for each in state["passing"]]
        order = self._begin(np.array(state["values"]))
        self._probes, self.is_growing = state["probes"], state.get("is_growing", True)
        self.residuals = np.array(state.get("residuals", self.residuals))
        left = self._edge()
        for site in order[:-1]:
            terms = self.operator.site(site, self.forward)
            left = self._extend(site, left, self.arrays.local.mixed(terms.from_left, left.open), terms)
        self._end(order[-1], self.tensors[order[-1]].swapaxes(1, 2))

    def _order(self) -> range:
        return range(len(self.tensors))[:: 1 if self.forward else -1]

    def _entries(self) -> int:
        return sum(math.prod(each.shape) for each in self.tensors)

    def _begin(self, values: np.ndarray, probing: bool = True) -> range:
        self.operator.set_values(values)
        self._values, self._probes = (
            values,
            0 if self.whole or not probing else FEWEST_PROBES + self.largest_bond // PROBE_SHARE,
        )
        self.environments = self.environments or [self._edge()] * (len(self.tensors) + 1)
        self.environments[0] = self.environments[-1] = self._edge()
        return self._order()

    def _end(self, site: int, tensor: Array) -> None:
        self.tensors[site] = self.arrays.array(tensor.swapaxes(1, 2))
        self.forward, self.sweeps = not self.forward, self.sweeps + 1

    def _edge(self) -> Environment:
        return Environment(self.arrays.zeros(0, 1 + self._probes, 1), self.arrays.zeros(1, 1))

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
        self._passing[site] = self.arrays.local.dominant_state(tensor) if self._probes else None
        return self._extend(site, left, factors, terms)

    def _extend(self, site: int, left: Environment, factors: Array, terms: SiteTerms) -> Environment:
        arrays, basis, probes = self.arrays, self.tensors[site], self._probes
        bra, through = basis, factors[len(terms.closing) :]
        if probes:
            noise = arrays.noise(len(basis) * (basis.shape[1] + probes), probes, 7919 * site + 104729 * self.sweeps)
            bra = arrays.local.with_sketch(basis, self._passing[site], noise)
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
        if np.array_equal(values, self._values):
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


def _tensor(array: Array) -> Tensor:
    return torch.as_tensor(array, device="cpu").clone()
