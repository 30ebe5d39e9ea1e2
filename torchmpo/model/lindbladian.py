"""The model: a plain list of Hamiltonian terms and jumps on a lattice."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from torchmpo.errors import InputError, array, real
from torchmpo.model import couplings
from torchmpo.model.factored import Factored, Unsized, norm_of, term_operator
from torchmpo.model.gates import Gate, gates_on
from torchmpo.model.hermiticity import SkewParts
from torchmpo.model.infinite import InfiniteLattice, Spread, on_common_cell, pair_spread, site_spread
from torchmpo.model.lattice import Lattice
from torchmpo.model.levels import checked_local_dim, is_mixed, per_site
from torchmpo.model.operators import SINGLE_PRECISION, is_ladder, is_single, operator, product_operator
from torchmpo.model.placements import placed, reduce_placements
from torchmpo.model.schedules import Schedule, as_schedule, corners_of, value_at
from torchmpo.model.sums import tabulated
from torchmpo.model.terms import CoolingTerm, CrossJumpTerm, HamiltonianTerm, JumpTerm, Term
from torchmpo.model.tracking import (
    Call,
    derived_tensors,
    frozen,
    is_tracked,
    kept,
    snapshot,
    warn_if_stale,
)

Method = TypeVar("Method", bound=Callable[..., Any])


def _recorded(method: Method) -> Method:
    """Let a method that adds terms or a gate take trainable tensors, and note the call so that it can be repeated."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def record(model: "Lindbladian", *args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(model, *args, **kwargs)
        bound.apply_defaults()
        model.refresh()
        arguments, terms, gates = dict(list(bound.arguments.items())[1:]), len(model.terms), len(model.gates)
        method(model, **{name: frozen(value) for name, value in arguments.items()})
        added, given = [*model.terms[terms:], *model.gates[gates:]], [*arguments.values(), model.lattice.source]
        # A function may hide tensors, and a power law those of the positions.
        may_change = is_tracked(given) or any(getattr(each, "schedule", None) is not None for each in added)
        model.calls.append(
            Call(method.__name__, kept(arguments) if may_change else None, added, derived_tensors(given))
        )
        model._seen = model._snapshot()
        return model

    return cast(Method, record)


class Lindbladian:
    """dρ/dt = −i[H, ρ] + Σ γ (a ρ a† − {a†a, ρ}/2), with H the plain sum of its terms.

    An operator is a name, a matrix or a QuTiP object. A strength or rate is a number, one number for each site,
    a `PiecewiseLinear` table or a function of time; `profile` multiplies any of them site by site. Any number
    may be a tensor that requires a gradient, and a function an `nn.Module`: each run takes their present values.
    `local_dim` may list each site's levels. A name then takes the dimension of the site on which it acts.

    >>> from torchmpo import Ring
    >>> model = Lindbladian(Ring(200)).add_field("x", 0.5).add_coupling("z", "z", 0.5, alpha=3).add_jump("-", 1.0)
    >>> model.unit_cell
    1
    """

    def __init__(self, lattice: Lattice, local_dim: int | Sequence[int] = 2) -> None:
        if not isinstance(lattice, Lattice):
            raise InputError(f"lattice must be a Lattice, such as Ring(10), got {lattice!r}.")
        self.lattice = lattice
        self.local_dim: int = checked_local_dim(local_dim, lattice)
        self.terms: list[Term] = []
        self.gates: list[Gate] = []
        self.dropped: dict[str, float] = {}
        self.has_bosons = False
        self.modes = frozenset[int]()  # among several dimensions, those that hold bosons
        self.calls: list[Call] = []
        self.revision, self._seen = 0, self._snapshot()
        self._skew = SkewParts()

    def add_field(self, op: Any, strength: Any = 1.0, *, profile: Any = None) -> Self:
        """Add Σ_i h_i op_i to H."""
        if not is_mixed(self):
            operator(frozen(op), self.local_dim)
        elif not is_single(op):
            raise InputError("A field is one operator. For a product on several sites use add_term.")
        return self.add_term(op, strength, profile=profile)

    @_recorded
    def add_coupling(
        self,
        first: Any,
        second: Any,
        strength: Any = 1.0,
        *,
        alpha: float | None = None,
        cutoff: float | None = None,
        kac: bool = False,
        matrix: Any = None,
        function: Callable[[np.ndarray], float] | None = None,
    ) -> Self:
        """Add Σ J_ij first_i second_j to H, each unordered pair once, with j the site that lies ahead.

        J_ij is strength/d^alpha, strength on nearest neighbours without `alpha`, strength · `matrix`,
        or strength · `function`(r_j − r_i).
        `dropped` records the share of Σ|J| that a cutoff removes.
        """
        pair = [first, second]
        product: Any = Unsized(pair) if is_mixed(self) else np.kron(*(operator(each, self.local_dim) for each in pair))
        factor, schedule = _split(strength, "strength", complex)
        if factor.ndim:
            raise InputError("A coupling's strength is one number or a function of time; give J_ij as matrix.")
        law, lattice, label = (
            couplings.PowerLaw.of(alpha, cutoff, kac),
            self.lattice,
            self._label("hamiltonian", [first, second]),
        )
        self._refuse_on_infinite(matrix)
        if function is not None and (alpha is not None or kac or matrix is not None or not callable(function)):
            raise InputError("function takes the displacement of a pair, and replaces alpha, kac and matrix.")
        if isinstance(lattice, InfiniteLattice):
            spread = Spread(lattice.uniform, tabulated(lattice, function, law.cutoff)) if function else None
            self._add_spread(HamiltonianTerm, label, factor * product, 2, spread or pair_spread(lattice, law), schedule)
            return self
        added = len(self.terms)
        if function is not None:
            rows, dropped = lattice.period, 0.0
            pairs, weights = couplings.by_function(lattice, function, law.cutoff, rows)
        elif matrix is None:
            rows = lattice.period
            pairs, weights, dropped = couplings.power_law(lattice, law, rows)
        elif alpha is not None or kac:
            raise InputError("A coupling matrix replaces alpha and kac: give one or the other.")
        else:
            table, dropped = couplings.cut(couplings.coupling_matrix(matrix, lattice.sites), lattice, cutoff)
            rows, pairs, weights = lattice.sites, np.argwhere(table), table[table != 0]
        weights = weights * lattice.ahead(pairs)
        self._add(HamiltonianTerm, label, factor * product, pairs[weights != 0], weights[weights != 0], schedule, rows)
        if matrix is None and function is None:
            self.terms[added:] = [replace(each, alpha=law.alpha) for each in self.terms[added:]]
        if dropped:
            self.dropped[label] = dropped
        return self

    @_recorded
    def add_term(
        self, op: Any, strength: Any = 1.0, *, sites: Any = None, offsets: Any = None, profile: Any = None
    ) -> Self:
        """Add an n-site term to H: a list of any number of one-site operators, or one d^n x d^n matrix.

        It acts once on `sites`, or from every site at the given `offsets` (by default 0, 1, … along x).
        """
        matrix, width = self._operator(op, sites, offsets)
        factor, schedule = _split(strength, "strength", complex)
        label = self._label("hamiltonian", op)
        if not factor.ndim:
            matrix, factor = factor * matrix, np.array(1.0)
        if isinstance(self.lattice, InfiniteLattice):
            spread = site_spread(self.lattice, width, sites, offsets, factor, profile)
            self._add_spread(HamiltonianTerm, label, matrix, width, spread, schedule)
            return self
        places = placed(self.lattice, width, sites, offsets, array("strength", factor), profile)
        self._add(HamiltonianTerm, label, matrix, *places, schedule)
        return self

    @_recorded
    def add_jump(
        self,
        op: Any,
        rate: Any = 1.0,
        *,
        sites: Any = None,
        offsets: Any = None,
        profile: Any = None,
        matrix: Any = None,
        count: float = 0.0,
    ) -> Self:
        """Add the jump √rate · op on every site. `op`, `sites` and `offsets` are as in `add_term`.

        With `matrix` = Γ_ij the decay is correlated: rate · Σ_ij Γ_ij (op_j ρ op_i† − {op_i† op_j, ρ}/2).
        Each such jump adds `count` to the number that `counting_statistics` is about.
        """
        count, added = real("count", count), len(self.terms)
        self._add_jump(op, rate, sites, offsets, profile, matrix)
        self.terms[added:] = [replace(each, count=count) for each in self.terms[added:]]
        return self

    def _add_jump(self, op: Any, rate: Any, sites: Any, offsets: Any, profile: Any, matrix: Any) -> None:
        jump, width = self._operator(op, sites, offsets)
        factor, schedule = _split(rate, "rate", float)
        label = self._label("jump", op)
        shared = None
        self._refuse_on_infinite(matrix)
        if isinstance(self.lattice, InfiniteLattice):
            spread = site_spread(self.lattice, width, sites, offsets, factor, profile)
            if spread.pattern.min() < 0:
                raise InputError(f"The rate of {label} is negative: {spread.pattern.min():g}.")
            self._add_spread(JumpTerm, label, jump, width, spread, schedule)
            return
        if matrix is not None:
            if width > 1 or factor.ndim or any(each is not None for each in (sites, offsets, profile)):
                raise InputError("Correlated decay takes a one-site operator, one rate and matrix, and nothing else.")
            shared = couplings.rate_matrix(matrix, self.lattice.sites)
            profile = np.diag(shared).real.clip(0)
        places, rates = placed(self.lattice, width, sites, offsets, factor, profile)
        for index in np.flatnonzero(rates < 0):
            raise InputError(f"The rate of {label} is negative on site {places[index, 0]}: {rates[index]:g}.")
        if shared is not None and len(set(np.take(per_site(self.local_dim, len(rates)), rates.nonzero()).flat)) > 1:
            raise InputError(f"The correlated decay of {label} must lie on sites of one dimension.")
        self._add(JumpTerm, label, jump, places, rates, schedule)
        if shared is not None:
            cross = factor * (shared - np.diag(np.diag(shared)))
            jump = self.terms[-1].matrix if is_mixed(self) and cross.any() else jump
            self._add(CrossJumpTerm, label, jump, np.argwhere(cross), cross[cross != 0], schedule, len(cross))

    @_recorded
    def add_gate(
        self,
        op: Any,
        *,
        times: Any = None,
        every: float | None = None,
        sites: Any = None,
        angle: Any = None,
        offsets: Any = None,
        profile: Any = None,
    ) -> Self:
        """Apply a gate in an instant, at each of `times`, and again after `every`.

        `op` is a name, a unitary on one or n sites, or a list of Kraus operators. With `angle` the gate is
        exp(−i angle op/2). Without `sites` it acts from every site at which `profile` is 1, with `offsets` as in
        `add_term`. A row that is saved at a gate's time is taken after the gate.

        >>> import torchmpo as tm
        >>> model = Lindbladian(tm.Chain(2)).add_gate("x", times=0.5)
        >>> tm.evolve(model, "+z", [0, 0.5], progress=False)["mz"].round(9)
        array([ 1., -1.])
        """
        label = f"gate[{len(self.gates)}] ({op if isinstance(op, str) else 'matrix'})"
        for gate in gates_on(self.lattice, self.local_dim, label, op, angle, (times, every), (sites, offsets, profile)):
            self._append(gate)
        return self

    def refresh(self) -> Self:
        """Build the terms anew if a trainable tensor has changed. Every function that takes a model calls this."""
        for call in self.calls:
            if call.derived and call.arguments:
                label = call.terms[0].label if call.terms else call.method
                warn_if_stale(label, call.derived, [*call.arguments.values(), self.lattice.source])
        if self._snapshot() == self._seen:
            return self
        lattice = self.lattice if self.lattice.source is None else Lattice(positions=self.lattice.source)
        fresh = Lindbladian(lattice, self.local_dim)
        for call in self.calls:
            if call.arguments is not None:
                getattr(fresh, call.method)(**call.arguments)
                continue
            fresh.calls.append(call)
            for term in call.terms:
                fresh._append(term)
        own = {"has_bosons": self.has_bosons, "modes": self.modes, "revision": self.revision + 1}
        vars(self).update(vars(fresh) | own | {"dropped": self.dropped | fresh.dropped})
        return self

    def snapshot(self) -> Self:
        """Return a copy that no later change to this model, or to its tensors, reaches."""
        other = copy.copy(self)
        other.lattice, other.terms, other._skew = copy.copy(self.lattice), list(self.terms), self._skew.copy()
        other.lattice.source, other.calls, other._seen, other.gates = None, [], [], list(self.gates)
        return other

    def frozen_at(self, time: float) -> Self:
        """Return a copy in which every schedule keeps the value that it has at `time`, and no gate acts."""
        other = self.snapshot()
        other.terms, other._skew, other.gates = [], SkewParts(), []
        for term in self.terms:
            value = value_at(term.schedule, time, term.label)
            scaled = (
                {"matrix": value * term.matrix}
                if isinstance(term, HamiltonianTerm)
                else {"weights": value.real * term.weights}
            )
            other._append(replace(term, schedule=None, **scaled))
        return other

    def with_terms(self, parts: Sequence[Term | Gate], lattice: Lattice | None = None) -> "Lindbladian":
        """Return a model of the same sites, or of another `lattice`, with these terms and gates."""
        other = Lindbladian(lattice or self.snapshot().lattice, self.local_dim)
        other.has_bosons, other.modes = self.has_bosons, self.modes
        for part in parts:
            other._append(part)
        return other

    def _snapshot(self) -> list[bytes]:
        return snapshot([self.lattice.source, *(call.arguments for call in self.calls if call.arguments)])

    @property
    def unit_cell(self) -> int:
        """The number of sites after which the lattice, the terms and the gates repeat."""
        if isinstance(self.lattice, InfiniteLattice):
            return on_common_cell(self.patterns, self.lattice.depth)[0].size
        if is_mixed(self):
            return self.lattice.sites
        return math.lcm(self.lattice.period, *(part.period for part in [*self.terms, *self.gates]))  # type: ignore[attr-defined]

    @property
    def patterns(self) -> list[np.ndarray]:
        """On an infinite lattice, what each term and gate repeats: (rows, columns, basis)."""
        spreads = [term.spread for term in self.terms] + [gate.spread for gate in self.gates]
        return [getattr(self.lattice, "uniform", np.ones(1)), *(each.pattern for each in spreads if each)]

    @property
    def is_closed(self) -> bool:
        """Whether a pure state stays pure."""
        decays = any(not isinstance(term, HamiltonianTerm) and term.weights.any() for term in self.terms)
        return not decays and all(len(gate.kraus) == 1 for gate in self.gates)

    @property
    def is_tilted(self) -> bool:
        """Whether the generator does not keep the trace: it cools, or counted jumps are weighted."""
        return any(term.gain != 1 or isinstance(term, CoolingTerm) for term in self.terms)

    @property
    def longest_product(self) -> int:
        """The most sites of any term that is held by its factors, or 0."""
        return max((term.sites.shape[1] for term in self.terms if isinstance(term.matrix, Factored)), default=0)

    @property
    def corners(self) -> list[float]:
        """The times at which a table or function says that it bends or jumps."""
        return corners_of(term.schedule for term in self.terms)

    def check(self, times: Sequence[float] | None = None) -> None:
        """Refuse a negative rate or a non-Hermitian H at the given times: by default t = 0 and every corner."""
        for time in [0.0, *self.corners] if times is None else times:
            for term in self.terms:
                rate = 1.0 if isinstance(term, HamiltonianTerm) else value_at(term.schedule, time, term.label)
                if rate.real < 0 or abs(rate.imag) > SINGLE_PRECISION * abs(rate):
                    fault = "negative" if rate.real < 0 else "not real"
                    raise InputError(f"The rate of {term.label} is {fault} at t = {time:g}.")
            self._skew.require_to_cancel(time)

    def __repr__(self) -> str:
        lines = [f"Lindbladian on {self.lattice}, {self.local_dim} levels, unit cell {self.unit_cell}"]
        for term in self.terms:
            largest = np.abs(term.weights).max(initial=0) * norm_of(term.matrix)
            places = "endless" if term.spread else len(term.weights) * self.lattice.sites // term.period
            changing = "" if term.schedule is None else ", times a function of time"
            lines.append(f"  {term.label}: {places} placements, largest size {largest:.4g}{changing}")
        for gate in self.gates:
            again = f", and again every {gate.every:g}" if gate.every else ""
            lines.append(f"  {gate.label}: at {len(gate.times)} times from t = {gate.times[0]:g}{again}")
        return "\n".join(lines)

    def _label(self, kind: str, op: Any) -> str:
        index = len({term.label for term in self.terms if term.label.startswith(kind)})
        factors = [op] if is_single(op) else op
        names = [each if isinstance(each, str) else "matrix" for each in factors]
        names = [*names[:2], f"{len(names) - 4} more", *names[-2:]] if len(names) > 8 else names
        if not is_mixed(self):
            matrices = [product_operator(each, self.local_dim)[0] for each in factors]
            self.has_bosons |= any(len(each) == self.local_dim and is_ladder(each) for each in matrices)
        return f"{kind}[{index}] ({', '.join(names)})"

    def _operator(self, op: Any, sites: Any, offsets: Any) -> tuple[Any, int]:
        """Return the operator of a term and its number of sites. Among several dimensions its place tells those."""
        if not is_mixed(self):
            return term_operator(op, self.local_dim)
        where = offsets if sites is None else sites
        is_joint = not isinstance(op, str) and isinstance(where, list | tuple | range | np.ndarray)
        return Unsized(op), (len(where) if is_joint else 1) if is_single(op) else len(op)

    def _refuse_on_infinite(self, matrix: Any) -> None:
        if matrix is not None and not self.lattice.is_finite:
            raise InputError("matrix lists every pair, which an infinite lattice cannot do. Use alpha, or offsets.")

    def _add_spread(
        self, kind: type[Term], label: str, matrix: np.ndarray, width: int, spread: Spread, schedule: Schedule | None
    ) -> None:
        if isinstance(matrix, Factored):
            raise InputError(f"A product on {width} sites is too long for an infinite lattice. Use a finite one.")
        largest = np.abs(spread.pattern).max(keepdims=True).ravel()
        spread = spread._replace(pattern=spread.pattern / (largest[0] or 1))
        self._append(kind(label, matrix, np.arange(width)[None], largest, 1, schedule, spread))

    def _add(
        self,
        kind: type[Term],
        label: str,
        matrix: Any,
        sites: np.ndarray,
        weights: np.ndarray,
        schedule: Schedule | None,
        period: int | None = None,
    ) -> None:
        count = self.lattice.sites
        if isinstance(matrix, Factored | Unsized):  # no method that repeats a cell takes these
            sites, weights = kind(label, matrix, sites, weights, period or count, None).placements(count, count)
            sites, weights = sites[weights != 0], weights[weights != 0]
            kinds = matrix.by_kind(sites, cast(Any, self.local_dim)) if isinstance(matrix, Unsized) else [(matrix, ...)]
            for own, rows in list(kinds):
                factors = [each for product in own.products for each in product]
                self.modes |= {len(each) for each in factors if is_ladder(each)}
                self._append(kind(label, own, sites[rows], weights[rows], count, schedule))
            self.has_bosons |= bool(self.modes)
            return
        if period is None or period > self.lattice.period:
            sites, weights, period = reduce_placements(sites, weights, count, self.lattice.period)
        self._append(kind(label, matrix, sites, weights, period, schedule))

    def _append(self, term: Term | Gate) -> None:
        self.revision += 1
        if isinstance(term, Gate):
            self.gates.append(term)
            return
        self.terms.append(term)
        if isinstance(term, HamiltonianTerm) and self.lattice.is_finite:  # an infinite H is checked on a ring
            self._skew.add(term, self.lattice.sites, self.local_dim)


def current_model(model: Any) -> Lindbladian:
    """Refuse anything but a model, and bring that to the present values of its tensors."""
    if not isinstance(model, Lindbladian):
        raise InputError(f"model must be a Lindbladian, got {type(model).__name__}.")
    return model.refresh()


def _split(value: Any, name: str, dtype: type) -> tuple[np.ndarray, Schedule | None]:
    """Return the constant factor and the schedule of a strength or rate."""
    schedule = as_schedule(value, name)
    return (array(name, value, dtype) if schedule is None else np.array(1.0)), schedule
