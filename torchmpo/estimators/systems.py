"""The equations of motion S v = f at one point, and their regularised solution.

S and f are per site, and the direction of ρ itself is projected out of both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.saving import saved
from torchmpo.state.transfer import identity

RESERVE = 0.1  # the squared norm that damping leaves to an idle bond state, so that it can be used later

Solver = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Regularisation:
    """`shift` goes on the diagonal of S, and `snr_cutoff` damps the modes that are mostly noise.

    `damping` is the rate at which the directions that S does not resolve shrink the tensors.
    """

    shift: float
    snr_cutoff: float = 0.0
    damping: float = 0.0
    solver: Solver | None = None  # the user's own, in place of all three


@saved
@dataclass(frozen=True, eq=False)
class Motion:
    """A solution v of the equations of motion. Norms are those of the metric, per √site.

    `growth` is the rate, per site, at which ρ's norm changes beyond what v does to it. `speed` is ‖v‖.
    `residual` is ‖Lρ − v‖ where the system knows it, and `noise` the part of v that is sampling error. `size` is the
    plain norm of v, if that has been read already.
    """

    velocity: Tensor
    growth: float
    speed: float
    residual: float | None = None
    noise: float = 0.0
    size: float | None = None


class System(Protocol):
    """What an estimator hands to the optimizer."""

    def solve(self, regularisation: Regularisation) -> Motion:
        """Return the velocity of the tensors that the estimator was given."""

    def norm(self, change: Tensor) -> float | Tensor:
        """Return √(δᵀ S δ) for a change δ of the tensors."""


@dataclass(frozen=True, eq=False)
class DenseSystem:
    """S as a P x P matrix, with P = D q χ².

    One-site terms move the tensors by `onsite_velocity` exactly, so only the interactions are estimated:
    `interaction_force`, and the mean and variance of their local estimator. `mean_derivative` is E[Δ]/N.
    """

    tensors: Tensor
    metric: Tensor
    interaction_force: Tensor
    onsite_velocity: Tensor
    mean_derivative: Tensor
    mean_value: float | Tensor
    variance: Tensor | None = None
    samples: int = 0

    @property
    def force(self) -> Tensor:
        """The paper's f, one-site terms included."""
        return self.interaction_force + self.metric @ self.onsite_velocity.flatten()

    def solve(self, regularisation: Regularisation) -> Motion:
        """Rounding can make S indefinite by more than a very small shift. Then a larger one is tried."""
        for attempt in range(8):
            solution, figures = self._solved(regularisation, 10**attempt)
            failed, growth, speed, size, *left_over = figures.tolist()  # the one wait for the device
            if not failed:
                break
        else:
            raise torch.linalg.LinAlgError("The metric is not positive.")
        velocity, (cell, levels, bond, _) = solution.view_as(self.tensors), self.tensors.shape
        if not left_over:
            return Motion(velocity, growth, speed, size=size)
        residual, noise = split_residual(left_over[0], cell * (levels - 1) * bond**2, self.samples)
        return Motion(velocity, growth, speed, residual, noise, size)

    def norm(self, change: Tensor) -> Tensor:
        return (change.flatten() @ self.metric @ change.flatten()).clamp_min(0).sqrt()

    def _solved(self, regularisation: Regularisation, excess: float) -> tuple[Tensor, Tensor]:
        onsite, force, shift = (
            self.onsite_velocity.flatten(),
            self.force,
            self.metric.new_full((), regularisation.shift),
        )
        drift, failed = torch.zeros_like(force), torch.zeros_like(shift)
        if regularisation.damping:
            # On a ring, eigenvalues of the transfer matrix can grow while they cancel in the trace. The tensors
            # and S grow with them, so pulling the tensors back, the harder the larger S is, removes these ghosts.
            shift = shift * self.metric.diagonal().max().clamp_min(1)
            drift = -shift * regularisation.damping * self._excess()
        if regularisation.solver:
            solution = solved_by(regularisation.solver, self.metric, force)
        elif regularisation.snr_cutoff and self.variance is not None:
            solution = self._filtered(drift, shift, regularisation.snr_cutoff, self.variance)
        else:
            solution, failed = self._shifted(force + drift, excess * shift)
        solution -= self.tensors.flatten() * (self.mean_derivative @ solution)  # keeps ⟨ρ|ρ⟩
        figures = [failed, self.mean_value + self.mean_derivative @ onsite, self.norm(solution), solution.norm()]
        if self.variance is not None:
            correction = solution - onsite
            figures.append(self.variance + correction @ (self.metric @ correction - 2 * self.interaction_force))
        return solution, torch.stack(figures)

    def _excess(self) -> Tensor:
        """Return the direction in which the tensors grow beyond the reserve, at a fixed norm of ρ."""
        gram = (self.tensors.mT @ self.tensors).sum(1, keepdim=True)
        reserve = RESERVE * identity(gram.shape[-1], gram)
        excess = (self.tensors @ torch.linalg.solve_ex(gram + reserve, gram - reserve)[0]).flatten()
        return excess - self.mean_derivative * (self.tensors.flatten() @ excess)

    def _shifted(self, force: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        spare = 8 * (len(force) % 128 == 0)  # rows a power of two apart share cache lines, which triples the time
        shifted = torch.nn.functional.pad(self.metric, (0, spare, 0, spare))
        shifted.diagonal().add_(shift)
        factor, failed = torch.linalg.cholesky_ex(shifted.T, upper=True)
        half = torch.linalg.solve_triangular(factor.T, torch.nn.functional.pad(force, (0, spare))[:, None], upper=False)
        return torch.linalg.solve_triangular(factor, half, upper=True)[: len(force), 0], failed

    def _filtered(self, drift: Tensor, shift: Tensor, snr_cutoff: float, variance: Tensor) -> Tensor:
        """Damp each eigenmode of S by 1/(1 + cutoff/SNR), with the SNR of Gaussian fluctuations."""
        force = self.force
        variance = variance + self.onsite_velocity.flatten() @ (force + self.interaction_force)
        values, modes = torch.linalg.eigh(self.metric)
        values, signal = values.clamp_min(0), modes.T @ force
        noise = ((signal**2 + values * variance.clamp_min(0)) / self.samples).sqrt()
        kept = signal.abs() / (signal.abs() + snr_cutoff * noise).clamp_min(torch.finfo(signal.dtype).tiny)
        return modes @ ((kept * signal + modes.T @ drift) / (values + shift))


def held_back(shift: float | None, motion: Motion, residual: float) -> float:
    """Return by how much a shift could account for more than half of the residual. It leaves up to √shift |v|."""
    size = float(motion.velocity.norm()) if motion.size is None else motion.size
    return 2 * math.sqrt(shift or 0.0) * size - residual


def solved_by(solver: Solver, metric: Tensor, force: Tensor) -> Tensor:
    """Return the velocity that a user's solver gives. It gets copies, which it may change."""
    velocity = solver(metric.clone(), force.clone())
    if not torch.is_tensor(velocity) or velocity.shape != force.shape:
        raise InputError(f"solver(S, f) must return a tensor of the shape {tuple(force.shape)}.")
    return velocity.detach().to(force, copy=True)


def split_residual(in_sample: float, parameters: int, samples: int) -> tuple[float, float]:
    """Split the mean square that a least-squares fit leaves into the true residual and the noise of the fit.

    A fit of P parameters to M samples hides the share P/M of the residual, and errs by P/(M − P) of it.
    """
    share = min(parameters / samples, 0.99)
    residual = max(in_sample, 0) / (1 - share)
    return math.sqrt(residual), math.sqrt(residual * share / (1 - share))
