"""Where to sample a pulse, so that its derivative by every parameter is integrated, and not the pulse alone."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import AccuracyWarning
from torchmpo.model.edges import first_jump, heights
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.schedules import ModuleSchedule, PiecewiseLinear, values_at
from torchmpo.model.tracking import enclosed, leaves_of, trainable
from torchmpo.response.gradients.dependence import Dependence, as_tensor
from torchmpo.response.gradients.quadrature import gauss_points

SHAPE_ERROR = 1e-3  # of the pulse's range, that a panel may differ from a parabola
AGREEMENT = 1e-3  # of the gradient, between a set of panels and its halves
FEWEST_PANELS, MOST_PANELS = 96, 2**14
NARROWEST = 1e-10  # of the run: a panel this short that is still rough holds a jump
JUMP = 1e-2  # of a pulse's size; a smaller change within a tiny gap is a steep slope
NUDGE = 1e-4  # by which the parameters are moved, to see whether a jump moves with them


class Grid(NamedTuple):
    """The points at which a term's pulse is integrated, their weights, and the relative error left in that."""

    points: np.ndarray
    weights: np.ndarray
    error: float = 0.0


def sampled_pulse(term: Dependence, steps: np.ndarray) -> tuple[Grid, Tensor]:
    """Return a grid on the run's `steps`, and the pulse on it as a tensor that remembers what it depends on."""
    pulse, span = term.pulse, steps[-1] - steps[0]
    if pulse is None or not span:
        return Grid(*gauss_points(steps)), torch.zeros(0, device="cpu")
    if isinstance(pulse, PiecewiseLinear):
        grid = Grid(*gauss_points(np.union1d(steps, np.clip(pulse.times, steps[0], steps[-1]))))
        return grid, pulse_values(pulse, grid.points)
    edges, jumps = _shape_resolved(term, np.union1d(steps, np.linspace(steps[0], steps[-1], FEWEST_PANELS + 1)))
    before, probe = None, pulse_values(pulse, gauss_points(edges)[0][:: max(1, len(edges) // 8)])
    jumps = np.union1d(jumps, steps[1:-1])  # a step ends on any jump that it has met
    _warn_of_moving_jumps(term, jumps, span, [*leaves_of(probe), *_hidden_tensors(pulse)])
    while True:
        grid = Grid(*gauss_points(edges))
        values = pulse_values(pulse, grid.points)
        if not (leaves := leaves_of(values)):
            return grid, values
        # The true response is not known yet. Any smooth function will show whether the derivative is resolved.
        phases = (grid.points - steps[0]) / span
        test = torch.from_numpy(grid.weights * (1.5 + np.cos(5 * phases + 1)) * np.exp(1j * (0.7 + phases)))
        found = torch.autograd.grad(values, leaves, test, retain_graph=True)
        if before is not None:
            error = _disagreement(dict(zip(leaves, found, strict=True)), before)
            if error <= AGREEMENT or len(edges) > MOST_PANELS:
                return grid._replace(error=error), values
        before, edges = dict(zip(leaves, found, strict=True)), np.union1d(edges, (edges[1:] + edges[:-1]) / 2)


def jumps_at(model: Lindbladian, steps: np.ndarray) -> list[float]:
    """Return the ends of steps at which a pulse jumps. Every response has a kink there, named as a corner or not."""
    inner, gap = steps[1:-1], NARROWEST * np.ptp(steps)
    pulses = [(term.schedule, term.label) for term in model.terms if term.schedule is not None and len(inner)]
    return [time for pulse in pulses for time in inner[heights(*pulse, inner, gap) > JUMP].tolist()]


def pulse_values(pulse: Any, times: np.ndarray) -> Tensor:
    """Return a pulse at many times, as a complex tensor that remembers what it depends on."""
    if isinstance(pulse, PiecewiseLinear):
        values = as_tensor(pulse.source[1] if pulse.source else pulse.values)
        before, after, share = pulse.neighbours(times)
        return (values[before] + torch.from_numpy(share) * (values[after] - values[before])).to(torch.complex128)
    if isinstance(pulse, ModuleSchedule):
        return pulse.tensor(times).cpu().to(torch.complex128)

    def singly(chosen: np.ndarray) -> Tensor:
        return torch.stack([as_tensor(pulse(time)).reshape(()).to(torch.complex128) for time in chosen.tolist()])

    spots = np.linspace(0, len(times) - 1, 7).astype(int)
    checks = singly(times[spots])
    with (
        contextlib.suppress(Exception),
        warnings.catch_warnings(action="ignore"),
    ):  # a function may fail on a tensor in any way
        values = pulse(torch.from_numpy(times.copy())).cpu().to(torch.complex128)
        agrees = values.shape == times.shape and torch.allclose(values[spots], checks, rtol=1e-5, atol=0)
        if agrees and values.requires_grad >= checks.requires_grad:
            return values
    return singly(times)


def _shape_resolved(term: Dependence, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Halve the panels on which the pulse is no parabola. Returns the edges, and the times of its jumps."""
    assert term.schedule is not None
    begins, ends, narrowest, size = edges[:-1], edges[1:], NARROWEST * (edges[-1] - edges[0]), 0.0
    while len(begins) and len(edges) < MOST_PANELS:
        times = begins[:, None] + (ends - begins)[:, None] * np.linspace(0, 1, 5)
        values = values_at(term.schedule, times.ravel(), term.label).reshape(times.shape)
        size = max(size, float(np.abs(values).max()))
        is_rough = np.abs(np.diff(values, 3)).max(axis=1) > SHAPE_ERROR * size
        begins, ends, middles = begins[is_rough], ends[is_rough], times[is_rough, 2]
        if not len(begins) or (ends - begins).max() < narrowest:
            jumps = (first_jump(term.schedule, term.label, each) for each in times[is_rough])
            return edges, np.array([each for each in jumps if each is not None])
        edges, begins, ends = np.union1d(edges, middles), np.append(begins, middles), np.append(middles, ends)
    return edges, np.zeros(0)


def _warn_of_moving_jumps(term: Dependence, jumps: np.ndarray, span: float, parameters: list[Tensor]) -> None:
    """A comparison has no derivative, so autograd would not see that it moves an edge."""
    assert term.schedule is not None
    if not len(jumps) or not parameters:
        return
    gap = NUDGE * span / 300  # wider than single precision, in which a pulse may read its time
    saved = [each.detach().clone() for each in parameters]
    source = torch.Generator().manual_seed(0)

    before = heights(term.schedule, term.label, jumps, gap)
    try:
        for each, own in zip(parameters, saved, strict=True):
            shares = 1 + torch.rand(own.shape, generator=source, device="cpu").to(own.device)
            each.data.copy_(own + NUDGE * shares * torch.where(own == 0, span, own.abs()))
        has_moved = (heights(term.schedule, term.label, jumps, gap) < before / 2) & (before > JUMP)
    finally:
        for each, own in zip(parameters, saved, strict=True):
            each.data.copy_(own)
    if has_moved.any():
        warnings.warn(
            f"Do not trust the gradient: the pulse of {term.label} jumps at t = {jumps[has_moved][0]:.6g}, "
            "and a parameter moves that edge. A comparison has no gradient. "
            "Write the edge smoothly, as in torch.sigmoid((duration - t) / width).",
            AccuracyWarning,
            stacklevel=6,
        )


def _hidden_tensors(pulse: Any) -> list[Tensor]:
    """Return the trainable tensors that a function can see, though its value may not show them."""
    function = getattr(pulse, "function", pulse)
    return list(trainable(list(function.parameters()) if isinstance(pulse, ModuleSchedule) else enclosed(function)))


def _disagreement(found: dict[Tensor, Tensor], before: dict[Tensor, Tensor]) -> float:
    """Return the largest relative change of a gradient, each parameter by itself unless it is far the smallest."""
    floor = 1e-4 * max(float(each.abs().max()) for each in found.values())
    changes = [
        float((each - before.get(leaf, 0)).abs().max()) / max(float(each.abs().max()), floor, 1e-300)
        for leaf, each in found.items()
    ]
    return max(changes)
