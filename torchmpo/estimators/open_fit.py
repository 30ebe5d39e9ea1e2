"""The sampled equations of motion of an open chain, solved without forming S.

There each site has its own tensor, and Δ on a site is one outer product. The exact metric of the canonical gauge
preconditions conjugate gradients, and only vectors of P numbers pass between the processes.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmpo.estimators.canonical import canonical_norm, off_state
from torchmpo.estimators.processes import Group
from torchmpo.estimators.systems import Motion, Regularisation, split_residual
from torchmpo.state.gauge import Canonical
from torchmpo.state.transfer import free_parameters, from_tall, tall

ITERATIONS = 200
TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class OpenFit:
    """A least-squares fit of Δ · v to the local estimator. Δ_i = lefts[i] ⊗ rights[i], in the gauge of `point`.

    Shapes: lefts (N, n, q χ); rights (N, n, χ); interactions (n,), for this process's n of the `samples`.
    """

    point: Canonical
    lefts: Tensor
    rights: Tensor
    interactions: Tensor
    onsite_velocity: Tensor
    samples: int
    group: Group

    def solve(self, regularisation: Regularisation) -> Motion:
        point, shift = self.point, regularisation.shift
        scales = (point.weights.roll(-1, 0)[:, None] + shift).rsqrt()
        values = self.interactions + self._apply(tall(self.onsite_velocity))
        # In the variables y = v/scales the exact metric is close to 1.
        remainder = direction = scales * self._adjoint(values)
        solution, size = torch.zeros_like(remainder), remainder.square().sum()
        floor = TOLERANCE**2 * size
        for _ in range(ITERATIONS):
            if not self.group.agree(size > floor):
                break
            image = scales * (self._adjoint(self._apply(scales * direction)) + shift * scales * direction)
            length = size / (direction * image).sum()
            solution, remainder, previous = solution + length * direction, remainder - length * image, size
            size = remainder.square().sum()
            direction = remainder + size / previous * direction
        left_over = values - self._apply(scales * solution)
        mean = self._mean(left_over.real)
        variance = float(self._mean((left_over - mean).abs().square())) / point.sites
        residual, noise = split_residual(variance, free_parameters(point.tensors, point.sites), self.samples)
        velocity = point.out_of(from_tall(scales * solution))
        return Motion(velocity, float(mean) / point.sites, self.norm(velocity), residual, noise)

    def norm(self, change: Tensor) -> float:
        return canonical_norm(self.point, change)

    def _mean(self, values: Tensor) -> Tensor:
        return self.group.sum(values.sum()) / self.samples

    def _apply(self, velocity: Tensor) -> Tensor:
        """Return Δ · v for each sample, from tall matrices."""
        matrices = from_tall(velocity).flatten(1, 2).to(self.lefts.dtype)
        return (torch.bmm(self.lefts, matrices) * self.rights).sum(dim=(0, 2))

    def _adjoint(self, values: Tensor) -> Tensor:
        """Return the covariance of Δ with `values`, as tall matrices that keep the gauge."""
        centred = (values - self._mean(values.real)).conj()
        sums = torch.bmm(self.lefts.mT, self.rights * centred[:, None]).real
        return off_state(self.point, tall(self.group.sum(sums).view_as(self.onsite_velocity))) / self.samples
