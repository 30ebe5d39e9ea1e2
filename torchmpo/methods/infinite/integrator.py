"""A step of an infinite MPO.

It needs no inverse: centres and bonds evolve by themselves, and polar factors join them.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo.machine.devices import svd
from torchmpo.methods.infinite.environments import environments, local_problems
from torchmpo.methods.infinite.growth import Growth, probed
from torchmpo.methods.infinite.operator import CellOperator, Side
from torchmpo.saving import saved
from torchmpo.splitting.bonds import GROW, SWAP
from torchmpo.splitting.local import LocalProblem, product_of
from torchmpo.splitting.sweep import FEWEST_PROBES, PROBE_SHARE
from torchmpo.state import frames, trains, uniform_gauge
from torchmpo.state.trains import Train
from torchmpo.state.uniform_gauge import MixedGauge, from_centres, rolled
from torchmpo.stepping import krylov
from torchmpo.stepping.stepper import Step, Stepper, Trial, Unstable

SEED = 1e-7  # of a step: new states get the weight that L would give them in this time
COMPARED = 16  # two states are compared by their pairs up to this distance


@saved
@dataclass(frozen=True)
class Cell:
    """`gauge` is the mixed gauge of the tensors in their `frames`, which the one-site states `means` centre.

    `losses` is the motion that each bond cannot follow. `plain` is the state between two steps, padded.
    """

    gauge: MixedGauge
    means: np.ndarray
    frames: np.ndarray
    losses: np.ndarray
    plain: Tensor

    def tensors(self) -> Train:
        """Return the tensors in the plain basis."""
        return trains.acted_on(self.gauge.left, np.linalg.inv(self.frames))

    def site_states(self, gauge: MixedGauge | None = None) -> np.ndarray:
        """Return the one-site states in the plain basis, of this gauge or of another in the same frames."""
        framed = uniform_gauge.one_site_states((gauge or self.gauge).left).cpu().numpy()
        if not np.isfinite(framed).all():
            raise Unstable
        return np.linalg.solve(self.frames, framed[..., None])[..., 0]


class UniformStepper(Stepper):
    """Its carry is a `Cell`."""

    operator: CellOperator
    checks_first_step = True

    def centred(self, tensors: Train, plain: Tensor) -> Cell:
        """Return the cell of tensors in the plain basis, in the frames that their one-site states centre."""
        means = uniform_gauge.one_site_states(tensors).cpu().numpy()
        own = frames.state_frames(means, self.stepping.weight, self.stepping.centring)
        gauge = uniform_gauge.canonical(trains.acted_on(tensors, own), self._gauge_tolerance)
        return Cell(self._truncated(gauge)[0], means, own, np.zeros(len(tensors)), plain)

    def work(self, carry: Cell) -> float:
        bond = max(each.shape[2] for each in carry.gauge.left)
        return 4.0 * len(carry.gauge.left[0]) * bond**3 * (sum(self.operator.sizes) / 4 + 3)

    def has_room(self, carry: Cell) -> bool:
        return max(each.shape[2] for each in carry.gauge.left) < self.stepping.bond_dim

    def prepared(self, carry: Cell, step: Step) -> Cell:
        """Let the frames follow the means, measure what the bonds miss, and give them the states that are worth it."""
        with self.at_work(carry):
            means = carry.site_states()
            if self.stepping.centring and np.abs(means - carry.means).max() > frames.RECENTRE:
                carry = self.centred(carry.tensors(), carry.plain)
            return self._grown(carry, step, means)

    def step(self, carry: Cell, step: Step) -> Trial:
        """Half a step gives the environments of the midpoint, and with these the whole step has second order."""
        gauge, frequency, tolerance = carry.gauge, self.frequency(step.fit.peak), self.precision(step).krylov
        starts = gauge.centres, [bond[None] for bond in gauge.bonds]
        guesses: list[Tensor | None] = [None, None]
        products, speed_squared, lost = 0, 0.0, [0.0]
        for time in (step.size / 2, step.size):
            sides, moved = self.operator.sides(step.fit.mean, carry.frames, carry.site_states(gauge)), []
            both, guesses = self._problems(gauge, sides, step, guesses)
            for problems, tensors, sign in zip(both, starts, (1, -1), strict=True):
                pairs = zip(problems, tensors, strict=True)
                found = [krylov.exponential(product_of(a), b, time, frequency, tolerance, 2) for a, b in pairs]
                if not all(each.products for each in found):
                    raise Unstable
                products += sum(each.products for each in found)
                speed_squared += (time < step.size) * sign * sum(each.speed**2 for each in found)
                moved.append([each.tensor for each in found])
            gauge = from_centres(moved[0], [each[0] for each in moved[1]])
        gauge = uniform_gauge.from_left(gauge.left, gauge.bonds[0], self._gauge_tolerance)
        if step.truncate:
            gauge, lost = self._truncated(gauge)
        seen = speed_squared, products, carry.losses**2, np.square(lost)
        return Trial(replace(carry, gauge=gauge), step.end, *seen, figures={"largest_bond": max(map(len, gauge.bonds))})

    def distance(self, first: Cell, second: Cell) -> float:
        """The frames would hide the correlations along the mean spin. So every component counts as a site's does."""
        reach = min(COMPARED, 2 * self.operator.reach + 1)
        apart = _moments(first.tensors(), reach) - _moments(second.tensors(), reach)
        return self.stepping.weight * float(apart.abs().max())

    def at_midpoint(self, carry: Cell, step: Step) -> Cell:
        """New states join only between steps. While the bonds have room, a check must see what that delay costs."""
        if max(map(len, carry.gauge.bonds)) >= self.stepping.bond_dim:
            return carry
        return self._grown(carry, step, carry.site_states())

    @property
    def _gauge_tolerance(self) -> float:
        return max(1e-14, self.precision().krylov / 10)

    def _truncated(self, gauge: MixedGauge) -> tuple[MixedGauge, list[float]]:
        return uniform_gauge.truncated(gauge, self.stepping.bond_dim, self.precision().cutoff, self._gauge_tolerance)

    def _problems(
        self, gauge: MixedGauge, sides: tuple[Side, Side], step: Step, guesses: list[Tensor | None]
    ) -> tuple[tuple[list[LocalProblem], ...], list[Tensor | None]]:
        """Return the problems of the sites and of the bonds, and guesses for the environments of a nearby state."""
        found, tolerance = [], self.precision(step).krylov / step.size
        for each, side, guess in zip((gauge, gauge.mirrored()), sides, guesses, strict=True):
            found.append(environments(each.left, each.bonds, side, tolerance, guess))
        return local_problems(found[0], found[1], sides), [each[0].done for each in found]

    def _grown(self, carry: Cell, step: Step, means: np.ndarray) -> Cell:
        gauge, size, seed = carry.gauge, step.size, step.history.steps
        sides, frequency = self.operator.sides(step.fit.mean, carry.frames, means), self.frequency(step.fit.peak)
        mirror, capacity = gauge.mirrored(), self.stepping.bond_dim
        if not sides[0].across.shape[1]:
            return replace(carry, losses=0 * carry.losses)
        sizes = [len(bond) for bond in rolled(gauge.bonds)]
        probes = FEWEST_PROBES + max(sizes) // PROBE_SHARE
        left = Growth(gauge, sides, probed(mirror, sides[1], probes, seed))
        losses = left.residuals()
        # At a full bond a new state must promise more than the weakest old one has, within a few steps.
        time, floor = min(SWAP * size, 1 / (frequency or 1e-300)), GROW * self.precision().cutoff / size
        weakest = min(float(bond[-1, -1]) if len(bond) == capacity else 0.0 for bond in gauge.bonds)
        worth = max(floor, weakest / time, 1e-7 / size)
        if not losses.max() > worth:
            return replace(carry, losses=losses)
        most = [capacity - each + 1 + capacity // 8 for each in sizes]
        left.extend(worth, most)
        if all(each.shape[2] == size for each, size in zip(left.cell, sizes, strict=True)):
            return replace(carry, losses=losses)
        right = Growth(mirror, sides[::-1], left.new_terms())
        right.extend(worth / 2, rolled(most[::-1]))
        gauge, gained = self._seeded(gauge, left.cell, uniform_gauge.mirrored(right.cell), sides, step, time)
        if max(gained) > losses.max() / 2:  # what is left would drown in the noise of the probes
            losses = Growth(gauge, sides, probed(gauge.mirrored(), sides[1], probes, seed)).residuals()
        else:
            losses = np.sqrt((losses**2 - np.square(rolled(gained))).clip(np.minimum(losses, worth) ** 2))
        # What a bond with room still misses, it gets at the next step. That delay is an error of the step's size.
        has_room = np.array([len(bond) < capacity for bond in rolled(gauge.bonds)])
        return replace(carry, gauge=gauge, losses=np.where(has_room, np.minimum(losses, worth), losses))

    def _seeded(
        self,
        gauge: MixedGauge,
        left: Train,
        right: Train,
        sides: tuple[Side, Side],
        step: Step,
        time: float,
    ) -> tuple[MixedGauge, list[float]]:
        """Take a tiny step in the larger bases, and keep the states that promise most. Returns their rates too."""
        old = [len(bond) for bond in gauge.bonds]
        parts = zip(gauge.bonds, left, right, strict=True)
        bonds = [
            nn.functional.pad(bond, (0, b.shape[1] - len(bond), 0, a.shape[1] - len(bond))) for bond, a, b in parts
        ]
        larger, size = MixedGauge(left, right, bonds), step.size
        sites, between = self._problems(larger, sides, step, [None, None])[0]
        centres = [x + SEED * size * product_of(each)(x) for each, x in zip(sites, larger.centres, strict=True)]
        turns, gained = [], []
        for problem, bond, count in zip(between, bonds, old, strict=True):
            before, values, after = svd(bond + SEED * size * product_of(problem)(bond[None])[0])
            promise = torch.cat([values[:count], values[count:] * time / (SEED * size)])
            best = promise.argsort(descending=True)[: self.stepping.bond_dim]
            kept = best[(promise[best] > self.precision().cutoff) | (best < count)].sort().values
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
