"""Whether the terms of H add up to a Hermitian operator, although single ones need not be."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from torchmpo.errors import InputError
from torchmpo.model.factored import Factored
from torchmpo.model.levels import per_site
from torchmpo.model.operators import SINGLE_PRECISION
from torchmpo.model.schedules import value_at
from torchmpo.model.terms import HamiltonianTerm


@dataclass
class SkewParts:
    """`traces` has the `non_hermitian_trace` of a term and of i times it. A `Factored` one has its `overlaps`."""

    traces: list[tuple[HamiltonianTerm, np.ndarray]] = field(default_factory=list)
    overlaps: list[tuple[HamiltonianTerm, list[tuple[Any, complex]]]] = field(default_factory=list)

    def copy(self) -> Self:
        return type(self)(list(self.traces), list(self.overlaps))

    def add(self, term: HamiltonianTerm, sites: int, local_dim: int) -> None:
        if isinstance(term.matrix, Factored):
            self.overlaps.append((term, list(term.overlaps(per_site(local_dim, sites)))))
            return
        turned = term.times_i().non_hermitian_trace(sites, local_dim) if term.schedule is not None else (0, 0)
        skew = np.array([term.non_hermitian_trace(sites, local_dim), turned])
        if skew.any():
            self.traces.append((term, skew))

    def require_to_cancel(self, time: float) -> None:
        total, allowed, labels = 0.0, 0.0, []
        for term, (plain, turned) in self.traces:
            value = value_at(term.schedule, time, term.label)
            size = abs(value.real) * plain[1] + abs(value.imag) * turned[1]
            total += value.real * plain[0] + value.imag * turned[0]
            allowed += 1e-9 * size
            if value.imag:  # the phase of a complex drive is known to its rounding only
                allowed += SINGLE_PRECISION * abs(value) * (plain[1] + turned[1])
            labels += [term.label] if size else []
        sums: dict[Any, np.ndarray] = {}
        for term, overlaps in self.overlaps:
            value = value_at(term.schedule, time, term.label)
            for key, each in overlaps:
                sums[key] = sums.get(key, 0) + np.array([(value * each).imag, abs(value * each)])
        if any(abs(skew) > SINGLE_PRECISION * size for skew, size in sums.values()):
            total, labels = math.inf, list(dict.fromkeys(term.label for term, _ in self.overlaps))
        if abs(total) > allowed:
            raise InputError(
                f"H is not Hermitian at t = {time:g}: the non-Hermitian parts of {', '.join(labels)} do not cancel. "
                "Add the conjugate term with the conjugate strength, or give a loss as a jump."
            )
