"""What a search for the limit aims at, and the model's own scales of time."""

import math
from dataclasses import dataclass
from typing import Self

from torchmpo.dense.generator import LARGEST
from torchmpo.errors import integer
from torchmpo.methods.evolution import Evolution
from torchmpo.model.settling import crossing, decay_time, is_damped, repeating_time, settling_time
from torchmpo.options import RunOptions
from torchmpo.runs.steady.cycle import CURVE_POINTS

TOLERANCE, SAMPLED_TOLERANCE = 1e-4, 3e-3
SLOW = 1 / 15  # a rate below this, per decay time, is dear to wait for
STIFF = 3e3  # so is a decay that takes so many periods of the fastest frequency, over 2π


@dataclass(frozen=True, kw_only=True)
class Aim:
    """From `begin` on the model is constant, or repeats with the `period`. A cycle's curve has so many `points`.

    `decay` is the weakest jump's time, and `site_rate` the slowest rate of a site by itself. A change takes `crossing`
    times as long to cross the lattice. A `lenient` search may end within the run's own error, and not the `tolerance`.
    """

    begin: float
    period: float | None
    points: int
    tolerance: float
    lenient: bool
    accuracy: float
    decay: float
    site_rate: float
    frequency: float
    crossing: float
    conserves: bool
    is_damped: bool
    is_small: bool
    can_solve: bool  # on the finite MPO, without evolution

    @classmethod
    def of(cls, solver: Evolution, options: RunOptions) -> Self:
        """Read the scales off the model, for a search that begins at the solver's time."""
        method, model, period = solver.method, solver.method.model, options.period
        if period is None:
            begin = settling_time(model, solver.time)
            values, points = method.timeline.at(begin), 0
        else:
            begin, spacing = repeating_time(model, period, solver.time), options.cycle_step or period / CURVE_POINTS
            values = method.timeline.fit(begin, begin + period, period).mean
            points = integer("period / save_every", math.ceil(period / spacing - 1e-9), 1, 10**5)
        decay, site_rate = decay_time(model, period), method.relaxation_rate(values)
        tolerance = min(SAMPLED_TOLERANCE if method.samples else TOLERANCE, (options.accuracy or 1) / 5)
        if period and options.accuracy:  # the steps of two periods differ by their own error
            tolerance = options.accuracy / 5
        is_small = model.lattice.is_finite and model.local_dim ** (2 * min(model.lattice.sites, 20)) <= LARGEST
        return cls(
            begin=begin,
            period=period,
            points=points,
            tolerance=options.steady_tolerance or tolerance,
            lenient=options.steady_tolerance is None,
            accuracy=options.accuracy or 0.0,
            decay=decay,
            site_rate=min(site_rate, 1 / decay) if period and model.gates else site_rate,
            frequency=method.frequency(values),
            crossing=1.0 if site_rate else crossing(model),
            conserves=method.conserves_a_sum(values),
            is_damped=is_damped(model),
            is_small=is_small,
            can_solve=period is None and (is_small or (site_rate > 0 and not model.is_tilted)),
        )

    @property
    def pace(self) -> float:
        """The time in which a site forgets its start, if nothing collective is slower."""
        return 1 / self.site_rate if self.site_rate else self.decay

    @property
    def is_stiff(self) -> bool:
        return self.frequency * self.decay > STIFF

    @property
    def spacing(self) -> float:
        """The time between two looks at a disturbance."""
        spacing = self.pace * self.crossing / 2
        return self.period * math.ceil(spacing / self.period) if self.period else spacing
