"""The order in which the finite MPO visits the sites. A good one lets few couplings cross any bond."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from torchmpo.model.compiled import CompiledTerms
from torchmpo.model.levels import per_site
from torchmpo.model.lindbladian import Lindbladian

MOST_SITES = 3000  # the search takes N² memory and N³ time
CLEARLY_BETTER = 0.85
POWER = 4  # the bond dimension follows the worst cuts, not the average one


def best_path(model: Lindbladian, is_ket: bool = False) -> np.ndarray | None:
    """Return the sites in the order of the best path found, or None if the user's own order is about as good.

    A hub is a larger site that is coupled to most others. In the middle it halves the sites beyond any bond, and so
    about halves χ. One that would cost more there than that saves goes to an end, where one of its bonds is 1.
    """
    sites = model.lattice.sites
    if not 2 < sites <= MOST_SITES:
        return None
    strengths, levels = _strengths(model), np.array(per_site(model.local_dim, sites))
    hubs = np.flatnonzero((levels > levels.min()) & (2 * np.count_nonzero(strengths, axis=1) > sites))
    if not len(hubs):
        return _best_order(model, strengths)
    strengths[hubs] = strengths[:, hubs] = 0
    path, hubs = _best_order(model, strengths), hubs[np.argsort(-levels[hubs], kind="stable")]
    rest = np.arange(sites) if path is None else path
    rest, sizes = rest[~np.isin(rest, hubs)], levels ** (1 if is_ket else 2)
    if sizes[hubs].sum() <= 2**3 * sizes[rest].sum():
        return np.insert(rest, len(rest) // 2, hubs)
    return np.concatenate([hubs[::2], rest, hubs[1::2][::-1]])


def _best_order(model: Lindbladian, strengths: np.ndarray) -> np.ndarray | None:
    sites = len(strengths)
    falling = np.diff(strengths, axis=1) <= 1e-12
    if (
        falling[np.triu_indices(sites - 1, 1)].all()
        and (np.diff(strengths, axis=0) >= -1e-12)[np.triu_indices(sites - 1, 2, sites)].all()
    ):
        return None  # couplings that fall with the distance along the chain
    costs = [(_cost(strengths, path), path) for path in _candidates(model, strengths)]
    cost, path = min(costs, key=lambda each: each[0])
    polished = _polished(strengths, path)
    # Rows of a grid have a lower rank than their cuts suggest, so a ragged path must gain much to replace them.
    if _cost(strengths, polished) < CLEARLY_BETTER * cost or not model.lattice.is_grid:
        cost, path = _cost(strengths, polished), polished
    return path if cost < CLEARLY_BETTER * costs[0][0] else None


def cross_sections(model: Lindbladian, terms: CompiledTerms) -> np.ndarray | float:
    """Return how many sites along each bond's cut through an array are coupled across it: (N + 1,), or 1 on a line.

    What a bond loses is spread over these sites, and over strings between them that no local observable sees.
    """
    if not terms.couplings or terms.sites > MOST_SITES or model.lattice.is_line:
        return 1.0
    sizes = sum((each := terms.pair_sizes(table)) / (each.max() or 1) for table in terms.couplings.values())
    squares = np.zeros((terms.sites, 2 * terms.sites))
    first, gap = np.indices(sizes.shape)  # type: ignore[union-attr]
    squares[first, first + gap + 1] = sizes**2
    rightwards = np.triu(squares[:, ::-1].cumsum(1)[:, ::-1], 1)[:, : terms.sites + 1]  # [site, bond]
    leftwards = np.tril(np.vstack([0 * squares[:1], squares.cumsum(0)]).T[: terms.sites])
    counts = [part.sum(0) ** 2 / (part**2).sum(0).clip(1e-300) for part in (rightwards, leftwards)]
    return np.minimum(*counts).clip(1)


def _strengths(model: Lindbladian) -> np.ndarray:
    """Return how strongly each two sites are coupled. A term with a schedule is measured by itself."""
    sites = model.lattice.sites
    parts: dict[bool, np.ndarray] = {}
    for term in (term for term in model.terms if term.sites.shape[1] > 1 and len(term.weights)):
        places, weights = term.placements(sites, sites)
        sizes = np.abs(weights) * term.size
        scheduled = term.schedule is not None
        for first, second in zip(*np.triu_indices(places.shape[1], 1), strict=True):
            table = np.bincount(places[:, first] * sites + places[:, second], sizes, sites**2).reshape(sites, sites)
            parts[scheduled] = parts.get(scheduled, 0) + (table + table.T) / (sizes.max() or 1 if scheduled else 1)
    return sum((part / (part.max() or 1) for part in parts.values()), np.zeros((sites, sites)))


def _candidates(model: Lindbladian, strengths: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the user's order, rows along each axis, and orders read off the graph of the couplings."""
    yield np.arange(len(strengths))
    points = model.lattice.positions - model.lattice.positions.mean(0)
    for turned in (points, points @ np.linalg.eigh(points.T @ points)[1]):
        rounded = np.round(turned / model.lattice.spacing + 0.1234, 3)  # off the edge of a rounding step
        for axis in range(points.shape[1]):
            yield np.lexsort(np.roll(rounded.T, axis, axis=0))
    strong = csr_array(strengths > 0.3 * strengths.max(axis=1))
    yield reverse_cuthill_mckee(strong).astype(int)
    _, groups = connected_components(csr_array(strengths))
    modes = np.linalg.eigh(np.diag(strengths.sum(1)) - strengths)[1][:, 1:3]
    for angle in np.arange(8) * np.pi / 8:  # the two softest modes of a square are alike
        yield np.lexsort([modes @ [np.cos(angle), np.sin(angle)], groups])


def _cuts(strengths: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Return the summed strength across the bond after each site."""
    ahead = np.triu(strengths[np.ix_(path, path)])
    return (ahead.sum(1) - ahead.sum(0)).cumsum().clip(0)


def _cost(strengths: np.ndarray, path: np.ndarray) -> float:
    return float(np.mean(_cuts(strengths, path) ** POWER) ** (1 / POWER))


def _polished(strengths: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Swap neighbours while that lowers the one cut between them."""
    path, degrees = path.copy(), strengths.sum(1)
    for _ in range(len(path)):
        behind, swapped = np.zeros(len(path)), False
        for place in range(len(path) - 1):
            first, second = path[place : place + 2]
            if degrees[second] - 2 * behind[second] < degrees[first] - 2 * behind[first] - 1e-9:
                path[place : place + 2], swapped = (second, first), True
            behind += strengths[path[place]]
        if not swapped:
            break
    return path
