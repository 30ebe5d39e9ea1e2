"""The least-squares fit of Δ · v to a local estimator: by S and f, or in the space of the samples."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmpo.estimators.sampling.derivatives import real_derivatives
from torchmpo.estimators.systems import Motion, Solver, solved_by
from torchmpo.machine.clock import check_stop
from torchmpo.machine.groups import Group
from torchmpo.state.wrapped import Wrapped

DERIVATIVE_ENTRIES, MOST_ROWS = 2**22, 256  # of Δ, that are formed at once
ROUNDING = 300  # times the precision: the smallest shift, relative to the diagonal of S


class Fit:
    """Holds the covariance of (Δ, L_loc) per site, or else the centred rows whose product that is.

    The `weights` of all processes add up to 1. Their `configurations` number `count`.
    """

    def __init__(
        self,
        wrapped: Wrapped,
        configurations: Tensor,
        weights: Tensor,
        local: Callable[[Tensor], Tensor],
        group: Group,
        count: float = math.inf,
    ) -> None:
        parameters = len(wrapped.vector())
        chunk = max(1, min(MOST_ROWS, DERIVATIVE_ENTRIES // parameters))
        self.is_wide, self._precision = parameters > wrapped.power * count, torch.finfo(wrapped.dtype).eps
        kept, gram = [], weights.new_zeros((0 if self.is_wide else parameters + 1,) * 2)
        mean = weights.new_zeros(wrapped.power, parameters + 1)  # its real and imaginary part
        for part, own in zip(configurations.split(16 * chunk), weights.split(16 * chunk), strict=True):
            check_stop()
            rows = torch.cat([real_derivatives(wrapped.module, part.long(), chunk), local(part.long())[:, None]], 1)
            rows = (torch.stack([rows.real, rows.imag]) if rows.is_complex() else rows[None]).double()
            mean[: len(rows)] += own @ rows
            if self.is_wide:
                kept.append((rows.cpu(), own.cpu()))
            else:
                scaled = (rows * own.sqrt()[:, None]).flatten(0, 1)
                gram.addmm_(scaled.T, scaled)
        mean = group.sum(mean)
        if self.is_wide:
            parts = [each for own in group.gather(kept) for each in own]
            centred = [(rows.to(mean) - mean[: len(rows), None]) * own.to(mean).sqrt()[:, None] for rows, own in parts]
            self.table = torch.cat(centred, 1).flatten(0, 1) / math.sqrt(wrapped.sites)
        else:
            self.table = (group.sum(gram) - mean.T @ mean) / wrapped.sites

    @property
    def diagonal(self) -> Tensor:
        """That of S."""
        return (self.table.square().sum(0) if self.is_wide else self.table.diagonal())[:-1]

    def metric_and_force(self) -> tuple[Tensor, Tensor]:
        covariance = self.table.T @ self.table if self.is_wide else self.table
        return covariance[:-1, :-1], covariance[-1, :-1]

    def solve(self, shift: float, solver: Solver | None = None) -> Motion:
        """The shift rises if rounding has made S indefinite."""
        if not self.table.isfinite().all():
            raise torch.linalg.LinAlgError("The metric is not finite.")
        if solver is not None:
            return self._motion(solved_by(solver, *self.metric_and_force()))
        rows, values = self.table[:, :-1], self.table[:, -1]
        matrix, vector = (rows @ rows.T, values) if self.is_wide else self.metric_and_force()
        rounding = ROUNDING * max(torch.finfo(matrix.dtype).eps, self._precision**2) * float(self.diagonal.max())
        for attempt in range(8):
            shifted = matrix.clone()
            shifted.diagonal().add_(max(shift, rounding, 1e-300) * 10**attempt)
            factor, failed = torch.linalg.cholesky_ex(shifted)
            if not failed:
                solution = torch.cholesky_solve(vector[:, None], factor)[:, 0]
                return self._motion(solution @ rows if self.is_wide else solution)
        raise torch.linalg.LinAlgError("The metric is not positive.")

    def norm(self, change: Tensor) -> float:
        return self._length(change, 0.0)

    def missed(self, velocity: Tensor) -> float:
        """Return ‖Lρ − v‖ on these samples."""
        return self._length(velocity, -1.0)

    def _motion(self, velocity: Tensor) -> Motion:
        return Motion(velocity, 0.0, self.norm(velocity), self.missed(velocity))

    def _length(self, change: Tensor, last: float) -> float:
        vector = torch.cat([change, change.new_tensor([last])])
        image = self.table @ vector
        return float(image.norm() if self.is_wide else (vector @ image).clamp_min(0).sqrt())
