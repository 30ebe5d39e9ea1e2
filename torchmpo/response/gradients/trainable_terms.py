"""The terms of the cumulant equations, with weights that carry a graph."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.errors import InputError
from torchmpo.methods.cumulants.parts import Part, Places, Terms, spread_over
from torchmpo.model.couplings import PowerLaw
from torchmpo.model.infinite import InfiniteLattice, pair_spread, site_spread
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.timeline import Coefficient
from torchmpo.model.tracking import frozen, is_trainable, leaves_of
from torchmpo.response.gradients.dependence import as_tensor, dependences

NUDGE = 0.1  # of a term's size, or of the size that turns one radian in the run
ALPHA_STEP = 1e-4  # of the central difference of a lattice sum


class TrainableTerms(Terms):
    """`inputs` are the weights as the user's tensors give them, and `proxies` the leaves that stand for them here.

    A parameter may break a symmetry, or couple sites, only once it moves. So the `sizes` are those of the model,
    nudged in a random direction. `pulsed` has each term with a pulse, and its coefficient.
    """

    def __init__(self, model: Lindbladian, group: SpaceGroup, duration: float) -> None:
        moving = {id(term) for call in model.calls if call.arguments for term in call.terms}
        super().__init__(model.with_terms([term for term in model.terms if id(term) not in moving]), group)
        self.finite, whole = Terms(model, group).finite, SpaceGroup(group.lattice, group.lattice.shape)
        self.inputs, self.proxies, self.pulsed = list[Tensor](), list[Tensor](), list[tuple[Any, int]]()
        seeds: dict[int, int] = {}
        for term in dependences(model, _placer(group)):
            places = term.places if isinstance(term.places, Places) else Places(whole, term.places, len(term.places))
            proxy, index = term.weights.detach().requires_grad_(term.weights.requires_grad), 0
            self.inputs.append(term.weights)
            self.proxies.append(proxy)
            sizes, direction = proxy.detach().numpy(), _direction(term.weights, seeds)
            if direction.any():
                scale = np.abs(sizes).max() or (1 if term.schedule else 1 / duration)
                sizes = sizes + NUDGE * scale * direction / np.abs(direction).max()
            signed = [(0, term.real, 1), (0, term.imaginary, -1j)]
            if term.schedule is not None:
                self.pulsed.append((term, index := len(self.coefficients)))
                self.coefficients += [Coefficient(term.schedule, term.label, each) for each in (False, True)]
                self.idle_peaks[index] = NUDGE / duration / (np.abs(sizes).max() or 1)
                signed += [(1, term.imaginary, 1), (1, term.real, 1j)]
            for shift, factors, phase in signed:
                if len(factors) and (phase * sizes).real.any():
                    self.parts.append(Part(index + shift, factors, places, (phase * proxy).real, (phase * sizes).real))


def _direction(weights: Tensor, seeds: dict[int, int]) -> np.ndarray:
    """Return how the weights move when each parameter does, by an amount that depends on that parameter alone."""
    if not (leaves := leaves_of(weights)):
        return np.zeros(len(weights))
    probe = torch.zeros_like(weights, requires_grad=True)
    pulled = torch.autograd.grad(weights, leaves, probe, create_graph=True)
    steps = [
        1
        + np.random.default_rng(seeds.setdefault(id(each), len(seeds))).random((*each.shape, 2))
        @ [1, 1j * each.is_complex()]
        for each in leaves
    ]
    steps = [each if leaf.is_complex() else each.real for each, leaf in zip(steps, leaves, strict=True)]
    return torch.autograd.grad(pulled, probe, [a.new_tensor(b) for a, b in zip(pulled, steps, strict=True)])[0].numpy()


def _placer(group: SpaceGroup) -> Callable[[str, dict[str, Any], int, Tensor], tuple[Places, Tensor]]:
    """Return the function that gives the placements of a call on an infinite lattice, and their weights."""

    def placed(label: str, arguments: dict[str, Any], width: int, factor: Tensor) -> tuple[Places, Tensor]:
        lattice = group.lattice
        assert isinstance(lattice, InfiniteLattice)
        if is_trainable(arguments.get("profile")) or (factor.ndim and factor.requires_grad):
            raise InputError(f"{label}: a pattern on an infinite lattice has no gradient. Give each site its own term.")
        if "alpha" not in arguments:
            patterns = factor.numpy() if factor.ndim else None, frozen(arguments["profile"])
            places, own = spread_over(site_spread(lattice, width, None, arguments["offsets"], *patterns), group)
            return places, torch.from_numpy(own) * (1 if factor.ndim else factor)
        law = PowerLaw.of(*(frozen(arguments[name]) for name in ("alpha", "cutoff", "kac")))
        places, own = spread_over(pair_spread(lattice, law), group)
        weights = torch.from_numpy(own)
        if is_trainable(arguments["alpha"]) and math.isfinite(law.alpha):
            sides = [pair_spread(lattice, law._replace(alpha=law.alpha + each)) for each in (ALPHA_STEP, -ALPHA_STEP)]
            above, below = (spread_over(each, group)[1] for each in sides)
            if above.shape != below.shape:
                raise InputError(f"{label}: the lattice sum has no derivative at alpha = {law.alpha:g}.")
            alpha = as_tensor(arguments["alpha"])
            weights = weights + (alpha - alpha.detach()) * torch.from_numpy((above - below) / (2 * ALPHA_STEP))
        return places, factor * weights

    return placed
