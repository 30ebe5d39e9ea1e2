"""The sampled equations of motion of an open chain, solved without forming S.

There each site has its own tensor, and Δ on a site is one outer product. The exact metric of the canonical gauge
preconditions conjugate gradients, and only vectors of P numbers pass between the processes.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmpo.estimators.contraction.canonical import (
    CanonicalSystem,
    canonical_norm,
    canonical_system,
    channel_means,
    off_state,
)
from torchmpo.estimators.sampling.batch import Batch
from torchmpo.estimators.sampling.derivatives import left_features
from torchmpo.estimators.systems import Motion, Regularisation
from torchmpo.machine.groups import Group
from torchmpo.model.generator import Generator
from torchmpo.state.gauge import Canonical, canonical
from torchmpo.state.transfer import apply_onsite, from_tall, tall

ITERATIONS, LOOK_EVERY = 200, 20  # a GPU is asked only now and then whether they have converged
TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class OpenFit:
    """A least-squares fit of Δ · v to the local estimator. Δ_i = lefts[i] ⊗ rights[i], in the gauge of `point`.

    The one-site terms and the mean field of the pairs are projected exactly, and only the rest is fitted: a
    direction that few samples see would otherwise lose that motion too.
    Such directions are also hidden from the fit's own error bars, so its noise is measured against `exact`,
    which costs far less than the samples and never enters the velocity.
    Shapes: lefts (N, n, q χ); rights (N, n, χ); interactions, importance (n,), for this process's n samples.
    The importance weights of all processes add up to 1.
    """

    point: Canonical
    lefts: Tensor
    rights: Tensor
    interactions: Tensor
    importance: Tensor
    onsite_velocity: Tensor
    mean_field: CanonicalSystem
    exact: CanonicalSystem
    group: Group

    def solve(self, regularisation: Regularisation) -> Motion:
        point, shift = self.point, regularisation.shift
        scales = (point.weights.roll(-1, 0)[:, None] + shift).rsqrt()
        known = self.mean_field.solve(regularisation).velocity
        values = self.interactions + self._apply(tall(self.onsite_velocity - point.into(known)))
        # In the variables y = v/scales the exact metric is close to 1.
        remainder = direction = scales * self._adjoint(values)
        solution, size = torch.zeros_like(remainder), remainder.square().sum()
        floor = TOLERANCE**2 * size
        for iteration in range(ITERATIONS):
            if iteration % (1 if size.is_cpu else LOOK_EVERY) == 0 and not self.group.agree(size > floor):
                break
            image = scales * (self._adjoint(self._apply(scales * direction)) + shift * scales * direction)
            length = torch.where(size > floor, size / (direction * image).sum(), 0)  # it stands still once it is there
            solution, remainder, previous = solution + length * direction, remainder - length * image, size
            size = remainder.square().sum()
            direction = remainder + size / previous.clamp_min(1e-300) * direction
        left_over = values - self._apply(scales * solution)
        mean = self._mean(left_over.real)
        variance = float(self._mean((left_over - mean).abs().square())) / point.sites
        velocity = known + point.out_of(from_tall(scales * solution))
        noise = self.norm(velocity - self.exact.solve(regularisation).velocity)
        return Motion(velocity, float(mean) / point.sites, self.norm(velocity), math.sqrt(variance), noise)

    def norm(self, change: Tensor) -> float:
        return canonical_norm(self.point, change)

    def _mean(self, values: Tensor) -> Tensor:
        return self.group.sum(values @ self.importance)

    def _apply(self, velocity: Tensor) -> Tensor:
        """Return Δ · v for each sample, from tall matrices."""
        matrices = from_tall(velocity).flatten(1, 2).to(self.lefts.dtype)
        return (torch.bmm(self.lefts, matrices) * self.rights).sum(dim=(0, 2))

    def _adjoint(self, values: Tensor) -> Tensor:
        """Return the covariance of Δ with `values`, as tall matrices that keep the gauge."""
        centred = (values - self._mean(values.real)).conj() * self.importance
        sums = torch.bmm(self.lefts.mT, self.rights * centred[:, None]).real
        return off_state(self.point, tall(self.group.sum(sums).view_as(self.onsite_velocity)))


def open_fit(batch: Batch, tensors: Tensor, generator: Generator, group: Group) -> OpenFit:
    """Evaluate the samples in the canonical gauge, and keep the two factors of each Δ."""
    point = canonical(tensors, generator.sites)
    local, basis = batch.local_estimator(point.tensors, generator)

    def features(states: Tensor, importance: Tensor) -> tuple[Tensor, ...]:
        products, rights, values = local.evaluate(states)
        return left_features(states, products.lefts[:-1], basis), rights[:, :, 0], values[None]

    parts = zip(*batch.map(features, local.amplitudes, local.copies), strict=True)
    double = torch.promote_types(basis.dtype, torch.float64)
    lefts, rights, values = (torch.cat(each, dim=1).to(double) for each in parts)
    fields, _ = generator.mean_field(channel_means(point, generator))
    separate = replace(generator, onsite=generator.onsite + fields, couplings=generator.couplings[:, :0], strings=())
    systems = canonical_system(point, separate), canonical_system(point, generator)
    onsite = apply_onsite(generator.onsite, point.tensors)
    return OpenFit(point, lefts, rights, values[0], batch.importance, onsite, *systems, group)
