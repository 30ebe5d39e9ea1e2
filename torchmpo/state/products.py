"""Operators on the whole lattice, as people pass them: products, weighted sums of products, and small matrices."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from torchmpo.errors import InputError, array, integer
from torchmpo.model.fingerprint import digest
from torchmpo.model.lattice import Lattice
from torchmpo.model.levels import at_site, is_mixed, per_site
from torchmpo.model.operators import components, operator
from torchmpo.state import trains
from torchmpo.state.importing import whole_components
from torchmpo.state.traced import Traced
from torchmpo.state.trains import Train

Product = dict[int, np.ndarray]


def fourier_mode(
    lattice: Lattice, op: Any, wave_vector: float | Sequence[float]
) -> list[tuple[complex, dict[int, Any]]]:
    """Return Σ_j e^{iq·r_j} op_j, as a weighted sum of products.

    >>> from torchmpo import Ring
    >>> fourier_mode(Ring(2), "z", 0)
    [((1+0j), {0: 'z'}), ((1+0j), {1: 'z'})]
    """
    phases = np.exp(1j * lattice.positions[: lattice.sites] @ checked_wave_vector(lattice, wave_vector))
    return [(phase, {site: op}) for site, phase in enumerate(phases.tolist())]


def checked_wave_vector(lattice: Lattice, wave_vector: Any) -> np.ndarray:
    """Return q with one component for each axis."""
    vector, axes = np.atleast_1d(array("wave_vector", wave_vector)), lattice.positions.shape[1]
    if vector.shape != (axes,):
        raise InputError(f"wave_vector must have {axes} components on this lattice, got {wave_vector!r}.")
    return vector


def product_mean(state: Traced, product: Product) -> complex:
    """Return ⟨Π op⟩ of one matrix on each of some sites."""
    vectors = {site: np.real_if_close(components(op)) for site, op in product.items()}
    return state.product({site: torch.tensor(each, device=state.device) for site, each in vectors.items()})


def is_one_operator(value: Any) -> bool:
    """Tell an operator from a list of operators, or a mapping from names to operators."""
    if isinstance(value, Mapping):
        return not any(isinstance(key, str) for key in value)
    if isinstance(value, list | tuple) and value and not _is_weighted(value):
        return all(map(_is_weighted, value)) or all(
            isinstance(row, list | tuple) and all(isinstance(each, numbers.Number) for each in row) for row in value
        )
    return True


@dataclass(frozen=True, eq=False)
class Operator:
    """Σ weight · Π op_site over `terms`, or else the dense `matrix`, site 0 slowest."""

    sites: int
    local_dim: int
    terms: tuple[tuple[complex, Product], ...] = ()
    matrix: np.ndarray | None = None

    @classmethod
    def on(cls, system: Any, value: Any) -> Self:
        """Read an operator for the lattice of a model or a state. An infinite one counts as having no `sites`."""
        lattice = system.lattice
        return cls.of(value, lattice.sites if lattice.is_finite else 0, system.local_dim, lattice.site_number)

    @classmethod
    def of(cls, value: Any, sites: int, local_dim: int, number: Callable[[Any], int] | None = None) -> Self:
        """Read {site: op}, a list of (weight, {site: op}), or a matrix or `Qobj` on all sites."""
        number = number or (lambda site: integer("A site", site, 0, sites - 1))
        if isinstance(value, cls):
            return value
        listed = [(1, value)] if isinstance(value, Mapping) else [value] if _is_weighted(value) else value
        if isinstance(listed, list | tuple) and listed and all(map(_is_weighted, listed)):
            terms = [
                (
                    array("A weight", weight, complex).item(),
                    {number(site): operator(op, at_site(local_dim, number(site))) for site, op in product.items()},
                )
                for weight, product in listed
            ]
            return cls(sites, local_dim, tuple(terms))
        shape: Any = getattr(value, "shape", None) or (
            (len(value),) * 2 if isinstance(value, list | tuple) and is_one_operator(value) else ()
        )
        if len(shape) != 2 or not shape[0] == shape[1] == math.prod(per_site(local_dim, min(sites, 64))):
            raise InputError(
                "An operator is a product {site: op}, a list of (weight, {site: op}), "
                f"or a matrix on all {sites} sites, got {value!r:.80}."
            )
        return cls(sites, local_dim, matrix=array("The operator", value, complex))

    @property
    def width(self) -> int:
        """The most sites on which one of its products acts."""
        return self.sites if self.matrix is not None else max((len(each) for _, each in self.terms), default=0)

    def adjoint(self) -> Self:
        terms = tuple((np.conj(w), {site: op.conj().T for site, op in product.items()}) for w, product in self.terms)
        return type(self)(self.sites, self.local_dim, terms, None if self.matrix is None else self.matrix.conj().T)

    def digest(self) -> str:
        """Return a hash of the operator, as it was written."""
        parts = [part for weight, each in self.terms for part in (weight, list(each), *each.values())]
        return digest(0, *parts) if self.matrix is None else digest(self.matrix)

    def norm_bound(self) -> float:
        """Return a bound on the largest value that the operator can have."""
        if self.matrix is not None:
            return float(np.abs(self.matrix).sum(1).max())
        return float(sum(abs(w) * math.prod(np.linalg.norm(op, 2) for op in each.values()) for w, each in self.terms))

    def times(self, other: Self) -> Self:
        """Return the product with an operator of the same form."""
        if self.matrix is not None and other.matrix is not None:
            return type(self)(self.sites, self.local_dim, matrix=self.matrix @ other.matrix)
        unit = np.eye(self.local_dim)
        terms = [
            (w * v, {site: first.get(site, unit) @ second.get(site, unit) for site in first | second})
            for w, first in self.terms
            for v, second in other.terms
        ]
        return type(self)(self.sites, self.local_dim, tuple(terms))

    def is_hermitian(self) -> bool:
        """Say whether the operator equals its adjoint, by their elements between two fixed random product states."""
        if self.matrix is not None:
            return bool(np.abs(self.matrix - self.matrix.conj().T).max() <= 1e-12 * np.abs(self.matrix).max())
        used = sorted({site for _, product in self.terms for site in product})
        random, levels = np.random.default_rng(0), {site: at_site(self.local_dim, site) for site in used}
        probes = {site: np.append(size**-0.5, random.normal(size=size**2)[1:]) for site, size in levels.items()}
        values = [
            w * math.prod(probes[site] @ components(op) for site, op in product.items()) for w, product in self.terms
        ]
        return bool(abs(np.imag(sum(values))) <= 1e-12 * np.abs(values).sum())

    def mean(self, state: Traced) -> complex:
        """Return the expectation value. Terms on one and two sites are taken in batches."""
        if self.matrix is not None:
            return complex((state.reduced(range(self.sites)).cpu().numpy().T * self.matrix).sum())
        if is_mixed(self):
            return sum(w * product_mean(state, product) for w, product in self.terms)
        pairs, (sites, vectors), total = [term for term in self.terms if len(term[1]) == 2], self._on_single_sites, 0j
        if len(sites):
            total += np.vdot(state.site_marginals().cpu().numpy()[state.cell_index(sites)], vectors)
        if pairs:
            marginals = state.pair_marginals(np.array([list(product) for _, product in pairs])).cpu().numpy()
            legs = components(np.array([list(product.values()) for _, product in pairs]))
            total += np.einsum("k,ks,kst,kt->", [w for w, _ in pairs], legs[:, 0], marginals, legs[:, 1])
        for weight, product in (term for term in self.terms if len(term[1]) not in (1, 2)):
            total += weight * product_mean(state, product)
        return complex(total)

    @functools.cached_property
    def _on_single_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """The sites of the terms on one site, and their components."""
        found = [(site, w * components(op)) for w, own in self.terms if len(own) == 1 for site, op in own.items()]
        return np.array([site for site, _ in found], dtype=int), np.array([each for _, each in found])

    def chain(self, path: np.ndarray | None, device: torch.device) -> Train:
        """Return the complex chain of tr(B_s1 ⊗ … O) along `path`."""
        if self.matrix is not None:
            chain = trains.split_up(whole_components(self.matrix, self.local_dim, path), self.local_dim**2)
        else:
            chain = self._automaton(np.arange(self.sites) if path is None else np.argsort(path))
        return [tensor.to(device) for tensor in chain]

    def compact_chain(self, path: np.ndarray | None, device: torch.device) -> Train:
        """Return `chain` on the smallest bonds that hold it."""
        return trains.scaled(*trains.compressed(self.chain(path, device))[:2])

    def _automaton(self, positions: np.ndarray) -> Train:
        """Each bond has a state for every distinct beginning of an unfinished term, and one for the finished."""
        unit, finished = np.eye(self.local_dim, dtype=complex), ("finished",)
        moves: list[dict[tuple, np.ndarray]] = [{((), ()): unit, (finished, finished): unit} for _ in positions]
        for weight, product in self.terms:
            placed = {int(positions[site]): op for site, op in product.items()} or {0: unit}
            begun: tuple = ()
            for place in range(min(placed), max(placed)):
                before, begun = begun, (*begun, place, placed[place].tobytes()) if place in placed else begun
                moves[place][before, begun] = placed.get(place, unit)
            last = moves[max(placed)]
            last[begun, finished] = last.get((begun, finished), 0) + weight * placed[max(placed)]
        chain = []
        left: dict[tuple, int] = {(): 0}
        for place, site in enumerate(moves):
            ends = [finished] if place == len(moves) - 1 else dict.fromkeys(end for _, end in site)
            right = {end: index for index, end in enumerate(ends)}
            tensor = np.zeros((self.local_dim**2, len(left), len(right)), dtype=complex)
            for (before, after), op in site.items():
                if before in left and after in right:
                    tensor[:, left[before], right[after]] = components(op)
            chain.append(torch.from_numpy(tensor))
            left = right
        return chain


def _is_weighted(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) == 2
        and isinstance(value[1], Mapping)
        and not isinstance(value[0], Mapping | list | tuple)
        and not getattr(value[0], "shape", ())
    )
