"""A step of an infinite MPO.

It needs no inverse: centres and bonds evolve by themselves, and polar factors join them.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo.machine.devices import svd
from torchmpo.methods.infinite.environments import environments, local_problems
from torchmpo.methods.infinite.growth import Growth, probed
from torchmpo.methods.infinite.operator import CellOperator, Side
from torchmpo.model.timeline import StepFit, Timeline
from torchmpo.splitting.bonds import GROW, SWAP
from torchmpo.splitting.local import LocalProblem, product_of
from torchmpo.splitting.sweep import FEWEST_PROBES, PROBE_SHARE
from torchmpo.state import frames, trains, uniform_gauge
from torchmpo.state.trains import Train
from torchmpo.state.uniform_gauge import MixedGauge, from_centres, rolled
from torchmpo.stepping import krylov
from torchmpo.stepping.integrator import Integrator, StepOptions, SweepStatistics, Unstable

SEED = 1e-7  # of a step: new states get the weight that L would give them in this time
COMPARED = 16  # two states are compared by their pairs up to this distance


class UniformIntegrator(Integrator):
    """`state` is the mixed gauge of the tensors in their `frames`."""

    state: MixedGauge

    def __init__(
        self,
        operator: CellOperator,
        timeline: Timeline,
        frequencies: np.ndarray,
        cell: Train,
        options: StepOptions,
    ) -> None:
        super().__init__(timeline, frequencies, options)
        self.operator, self._losses = operator, np.zeros(len(cell))
        self._guesses: list[Tensor | None] = [None, None]
        self.restart(cell)

    def restart(self, cell: Train) -> None:
        """Go on with other tensors, given in the plain basis."""
        self._centre(cell)
        self.disturbed = True

    def _centre(self, cell: Train) -> None:
        """Hold tensors of the plain basis in the frames that their one-site states centre."""
        self.means = uniform_gauge.one_site_states(cell).cpu().numpy()
        self.frames = frames.state_frames(self.means, self.options.weight, self.options.centring)
        gauge = uniform_gauge.canonical(trains.acted_on(cell, self.frames), self._gauge_tolerance)
        self.state = self._truncated(gauge)[0]

    def cell(self, gauge: MixedGauge | None = None) -> Train:
        """Return the tensors in the plain basis."""
        return trains.acted_on((gauge or self.state).left, np.linalg.inv(self.frames))

    def work(self) -> float:
        bond = max(each.shape[2] for each in self.state.left)
        return 4.0 * len(self.state.left[0]) * bond**3 * (sum(self.operator.sizes) / 4 + 3)

    def prepare(self, fit: StepFit, size: float) -> None:
        """Let the frames follow the means, measure what the bonds miss, and give them the states that are worth it."""
        with self.at_work():
            means = self._means(self.state)
            if self.options.centring and np.abs(means - self.means).max() > frames.RECENTRE:
                self._centre(self.cell())
            self.state = self._grown(self.state, fit, size, means)

    def state_dict(self) -> dict[str, Any]:
        arrays = {"means": torch.from_numpy(self.means.copy()), "frames": torch.from_numpy(self.frames.copy())}
        return super().state_dict() | arrays | {"gauge": [[each.cpu().clone() for each in part] for part in self.state]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.means, self.frames, device = state["means"].numpy(), state["frames"].numpy(), self.state.left[0].device
        self.state = MixedGauge(*([each.to(device) for each in part] for part in state["gauge"]))

    @property
    def _gauge_tolerance(self) -> float:
        return max(1e-14, self.precision(0.0).krylov / 10)

    def _means(self, gauge: MixedGauge) -> np.ndarray:
        framed = uniform_gauge.one_site_states(gauge.left).cpu().numpy()
        if not np.isfinite(framed).all():
            raise Unstable
        return np.linalg.solve(self.frames, framed[..., None])[..., 0]

    def _truncated(self, gauge: MixedGauge) -> tuple[MixedGauge, list[float]]:
        return uniform_gauge.truncated(gauge, self.options.bond_dim, self.precision(0.0).cutoff, self._gauge_tolerance)

    def _problems(self, gauge: MixedGauge, sides: tuple[Side, Side], size: float) -> tuple[list[LocalProblem], ...]:
        found, tolerance = [], self.precision(size).krylov / size
        for each, side, guess in zip((gauge, gauge.mirrored()), sides, self._guesses, strict=True):
            found.append(environments(each.left, each.bonds, side, tolerance, guess))
        self._guesses = [each[0].done for each in found]
        return local_problems(found[0], found[1], sides)

    def _advanced(
        self, state: MixedGauge, fit: StepFit, size: float, truncate: bool
    ) -> tuple[MixedGauge, SweepStatistics]:
        """Half a step gives the environments of the midpoint, and with these the whole step has second order."""
        statistics = SweepStatistics(self._losses**2, np.zeros(len(state.left)), sweeps=1)
        gauge, frequency, tolerance = state, self.frequency(fit.peak), self.precision(size).krylov
        self._guesses, starts = [None, None], (state.centres, [bond[None] for bond in state.bonds])
        for time in (size / 2, size):
            sides = self.operator.sides(fit.mean, self.frames, self._means(gauge))
            moved = []
            for problems, tensors, sign in zip(self._problems(gauge, sides, size), starts, (1, -1), strict=True):
                pairs = zip(problems, tensors, strict=True)
                found = [krylov.exponential(product_of(a), b, time, frequency, tolerance, 2) for a, b in pairs]
                if not all(each.products for each in found):
                    raise Unstable
                statistics.products += sum(each.products for each in found)
                statistics.speed_squared += (time < size) * sign * sum(each.speed**2 for each in found)
                moved.append([each.tensor for each in found])
            gauge = from_centres(moved[0], [each[0] for each in moved[1]])
        gauge = uniform_gauge.from_left(gauge.left, gauge.bonds[0], self._gauge_tolerance)
        if truncate:
            gauge, lost = self._truncated(gauge)
            statistics.dropped += np.square(lost)
        return gauge, statistics

    def _distance(self, first: MixedGauge, second: MixedGauge) -> float:
        """The frames would hide the correlations along the mean spin. So every component counts as a site's does."""
        reach = min(COMPARED, 2 * self.operator.reach + 1)
        apart = _moments(self.cell(first), reach) - _moments(self.cell(second), reach)
        return self.options.weight * float(apart.abs().max())

    def _at_midpoint(self, state: MixedGauge, fit: StepFit, size: float) -> MixedGauge:
        """New states join only between steps. While the bonds have room, a check must see what that delay costs."""
        if max(map(len, state.bonds)) >= self.options.bond_dim:
            return state
        return self._grown(state, fit, size, self._means(state))

    def _grown(self, gauge: MixedGauge, fit: StepFit, size: float, means: np.ndarray) -> MixedGauge:
        sides, frequency = self.operator.sides(fit.mean, self.frames, means), self.frequency(fit.peak)
        mirror, capacity = gauge.mirrored(), self.options.bond_dim
        if not sides[0].across.shape[1]:
            self._losses = 0 * self._losses
            return gauge
        sizes = [len(bond) for bond in rolled(gauge.bonds)]
        probes = FEWEST_PROBES + max(sizes) // PROBE_SHARE
        left = Growth(gauge, sides, probed(mirror, sides[1], probes, self._steps))
        self._losses = left.residuals()
        # At a full bond a new state must promise more than the weakest old one has, within a few steps.
        time, floor = min(SWAP * size, 1 / (frequency or 1e-300)), GROW * self.precision(size).cutoff / size
        weakest = min(float(bond[-1, -1]) if len(bond) == capacity else 0.0 for bond in gauge.bonds)
        worth = max(floor, weakest / time, 1e-7 / size)
        if not self._losses.max() > worth:
            return gauge
        most = [capacity - each + 1 + capacity // 8 for each in sizes]
        left.extend(worth, most)
        if all(each.shape[2] == size for each, size in zip(left.cell, sizes, strict=True)):
            return gauge
        right = Growth(mirror, sides[::-1], left.new_terms())
        right.extend(worth / 2, rolled(most[::-1]))
        gauge, gained = self._seeded(gauge, left.cell, uniform_gauge.mirrored(right.cell), sides, size, time)
        if max(gained) > self._losses.max() / 2:  # what is left would drown in the noise of the probes
            self._losses = Growth(gauge, sides, probed(gauge.mirrored(), sides[1], probes, self._steps)).residuals()
        else:
            self._losses = np.sqrt(
                (self._losses**2 - np.square(rolled(gained))).clip(np.minimum(self._losses, worth) ** 2)
            )
        return gauge

    def _seeded(
        self,
        gauge: MixedGauge,
        left: Train,
        right: Train,
        sides: tuple[Side, Side],
        size: float,
        time: float,
    ) -> tuple[MixedGauge, list[float]]:
        """Take a tiny step in the larger bases, and keep the states that promise most. Returns their rates too."""
        old = [len(bond) for bond in gauge.bonds]
        parts = zip(gauge.bonds, left, right, strict=True)
        bonds = [
            nn.functional.pad(bond, (0, b.shape[1] - len(bond), 0, a.shape[1] - len(bond))) for bond, a, b in parts
        ]
        larger, self._guesses = MixedGauge(left, right, bonds), [None, None]
        sites, between = self._problems(larger, sides, size)
        centres = [x + SEED * size * product_of(each)(x) for each, x in zip(sites, larger.centres, strict=True)]
        turns, gained = [], []
        for problem, bond, count in zip(between, bonds, old, strict=True):
            before, values, after = svd(bond + SEED * size * product_of(problem)(bond[None])[0])
            promise = torch.cat([values[:count], values[count:] * time / (SEED * size)])
            best = promise.argsort(descending=True)[: self.options.bond_dim]
            kept = best[(promise[best] > self.precision(size).cutoff) | (best < count)].sort().values
            turns.append((before[:, kept], torch.diag(values[kept]), after[kept]))
            gained.append(float(values[kept[kept >= count]].norm()) / (SEED * size))
        centres = [a[0].T @ centre @ b[2].T for centre, a, b in zip(centres, turns, rolled(turns), strict=True)]
        if any(max(each.shape[1:]) > len(each) * min(each.shape[1:]) for each in centres):
            return gauge, [0.0] * len(old)
        return from_centres(centres, [turn[1] for turn in turns]), gained


def _moments(cell: Train, reach: int) -> Tensor:
    """Return the components of each site, and the connected ones of each pair up to `reach`, as one vector."""
    lefts, rights, scales = uniform_gauge.fixed_points([tensor[0] for tensor in cell])
    cell = [tensor / scale for tensor, scale in zip(cell, scales, strict=True)]
    closers, parts = [tensor @ right for tensor, right in zip(cell, rolled(rights), strict=True)], []
    for site, tensor in enumerate(cell):
        parts.append(closers[site] @ lefts[site])
        rows = lefts[site] @ tensor - torch.outer(parts[-1], lefts[(site + 1) % len(cell)])
        for place in range(site + 1, site + 1 + reach):
            parts.append((rows @ closers[place % len(cell)].T).flatten())
            rows = rows @ cell[place % len(cell)][0]
    return torch.cat(parts)
