"""One pass back through a run, which gives the gradient by every weight and every pulse at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchmpo.model.compiled import common_legs
from torchmpo.model.schedules import values_at
from torchmpo.response.gradients.dependence import Dependence
from torchmpo.response.gradients.pulses import Grid
from torchmpo.response.gradients.quadrature import Quadrature
from torchmpo.response.overlaps import Overlaps
from torchmpo.response.propagator import Propagator
from torchmpo.state import trains
from torchmpo.state.trains import Train

WIDE, NARROW = 6, 4  # nodes of the polynomials that integrate, and of those that check them
MEANS_EVERY = 4  # nodes


class Gradients(NamedTuple):
    """For each term, the gradient by its weights and by its pulse at the points. `error` is the quadrature's."""

    by_weights: list[np.ndarray]
    by_pulses: list[np.ndarray]
    error: float


class Responses:
    """⟨O| X |ρ⟩ for every placement of some terms, with X's two parts as the real and the imaginary part."""

    def __init__(self, terms: list[Dependence], path: np.ndarray | None, size: int, device: torch.device) -> None:
        self._terms, self._device = terms, device
        self._places = [each.places if path is None else np.argsort(path)[each.places] for each in terms]
        pairs = [index for index, each in enumerate(terms) if each.places.shape[1] == 2]
        legs = common_legs([part for index in pairs for part in terms[index][:2]], size)
        self._legs = torch.as_tensor(legs, device=device)
        self._reach = max((int(np.ptp(self._places[index], axis=1).max()) for index in pairs), default=0)
        self._blocks = {}
        for index in pairs:
            real, imaginary = (np.tensordot(part, legs, axes=([2, 3], [1, 2])) for part in terms[index][:2])
            self._blocks[index] = real[:, 0].T @ real[:, 1] + 1j * imaginary[:, 0].T @ imaginary[:, 1]

    def __call__(self, observable: Train, rho: Train) -> Iterator[np.ndarray]:
        overlaps = Overlaps(observable, rho)
        onsite = overlaps.onsite().cpu().numpy()
        pairs = overlaps.pairs(self._legs, self._reach).cpu().numpy() if len(self._legs) else None
        for index, (term, places) in enumerate(zip(self._terms, self._places, strict=True)):
            if places.shape[1] == 1:
                matrix = term.real.sum(axis=(0, 1)) + 1j * term.imaginary.sum(axis=(0, 1))
                yield (onsite * matrix).sum(axis=(1, 2))[places[:, 0]]
            elif places.shape[1] == 2 and pairs is not None:
                found, block = (
                    pairs[places.max(1), np.ptp(places, axis=1) - 1].reshape(len(places), -1),
                    self._blocks[index],
                )
                yield np.where(places[:, 0] < places[:, 1], found @ block.ravel(), found @ block.T.ravel())
            else:
                yield self._strings(overlaps, term.real, places) + 1j * self._strings(overlaps, term.imaginary, places)

    def _strings(self, overlaps: Overlaps, products: np.ndarray, places: np.ndarray) -> np.ndarray:
        factors = torch.as_tensor(products, device=self._device).unbind(1)
        values = [
            overlaps.products(dict(zip(row, factors, strict=True))) if len(products) else 0 for row in places.tolist()
        ]
        return np.array(values)


def backward_pass(
    propagator: Propagator,
    quadrature: Quadrature,
    states: Iterator[Train],
    sources: dict[float, Train],
    terms: list[Dependence],
    grids: list[Grid],
    responses: Responses,
    through_gates: Callable[[int, Train | None], Train | None],
) -> Gradients:
    """Carry the loss's observable back, adding `sources` at their times, and integrate its responses.

    `states` gives ρ at the quadrature's times, from the last. `through_gates` takes a time's index and the state at
    the time before. If gates act then, it takes the observable back through them, and returns ρ before them.
    """
    times, nodes = quadrature.times.tolist(), quadrature.nodes
    maps = [[quadrature.interpolation(grid.points, width) for width in (WIDE, NARROW)] for grid in grids]
    factors = []  # of each node in the integral of pulse × response, for both widths
    for term, grid, both in zip(terms, grids, maps, strict=True):
        pulse = 1 if term.schedule is None else values_at(term.schedule, grid.points, term.label)
        factors.append(np.array([each.T @ (grid.weights * np.conj(pulse)) for each in both]))
    weights = [term.weights.detach().numpy().conj() for term in terms]
    totals = [np.zeros((2, len(each)), dtype=complex) for each in weights]
    series, index, has_begun = np.zeros((len(terms), len(nodes)), dtype=complex), len(times), False
    earlier = next(states)
    for node in reversed(range(len(nodes))):
        is_new, index = nodes[node] != index, nodes[node]
        if is_new:
            rho, earlier = earlier, next(states, earlier)
            if node % MEANS_EVERY == 0 or not has_begun:
                propagator.means = trains.one_site_means(trains.padded(rho, rho[0].device))
            if has_begun:
                propagator.advance(times[index], times[-1] - times[0])
        # A source and a gate belong to the time before their own, so to the second of a break's two nodes.
        if node > 0 and nodes[node - 1] != index:
            has_begun = _with_source(propagator, sources, times[index], has_begun)
            rho = (through_gates(index, earlier) if has_begun and times[index] > times[0] else None) or rho
        if has_begun:
            for number, response in enumerate(responses(propagator.chain(), rho)):
                totals[number] += factors[number][:, node, None] * response
                series[number, node] = weights[number] @ response
    if _with_source(propagator, sources if times[-1] > times[0] else {}, times[0], has_begun):
        through_gates(0, None)
    by_pulses = [
        [grid.weights * (each @ row) for each in both] for grid, both, row in zip(grids, maps, series, strict=True)
    ]
    checked = [each for each, term in zip(totals, terms, strict=True) if term.weights.requires_grad]
    checked += [
        np.cumsum(both, axis=1) / (np.abs(each).sum() or 1)
        for both, each, term in zip(by_pulses, weights, terms, strict=True)
        if term.pulse is not None
    ]
    largest = max((np.abs(each).max() for each in checked), default=0.0)
    error = max((np.abs(wide - narrow).max() for wide, narrow in checked), default=0.0) / (largest or 1)
    return Gradients([each[0] for each in totals], [each[0] for each in by_pulses], float(error))


def _with_source(propagator: Propagator, sources: dict[float, Train], time: float, has_begun: bool) -> bool:
    """Add the source of this time to the observable, if there is one. Says whether there is an observable now."""
    if time in sources:
        propagator.begin(trains.summed([sources[time], *([propagator.chain()] if has_begun else [])]), time)
    return has_begun or time in sources
