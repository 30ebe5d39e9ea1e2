"""Correlated states from elsewhere, as open chains: dense kets and density matrices, and the tensors of an MPS."""

import functools
import math
from typing import Any

import numpy as np
import torch

from torchmpo import limits
from torchmpo.errors import InputError, array
from torchmpo.machine.memory import require_memory
from torchmpo.model.levels import per_site
from torchmpo.model.operators import is_single, sparse_basis
from torchmpo.model.starts import checked_density_matrix, site_state
from torchmpo.model.superoperators import site_components
from torchmpo.state import trains
from torchmpo.state.trains import Train


def is_correlated(start: Any, sites: int, local_dim: int) -> bool:
    """Say whether `start` describes the whole lattice at once, and not one site or a pattern of sites."""
    if is_mps(start):
        return True
    if isinstance(start, str | dict) or not is_single(start) or sites == 1:
        return False
    shape: Any = start.shape if hasattr(start, "shape") else (len(start),) if isinstance(start, list | tuple) else ()
    return len(shape) in (1, 2) and shape[0] == math.prod(per_site(local_dim, min(sites, 64)))


def density_chain(start: Any, sites: int, local_dim: int) -> Train:
    """Return the real chain, in the order of the site numbers, of a start that `is_correlated`."""
    levels = per_site(local_dim, sites)
    if is_purification(start):
        return projector(_mps_tensors(start, [each**2 for each in levels]), levels)
    if is_mps(start) or np.squeeze(array("The initial state", start, complex)).ndim == 1:
        return projector(ket_chain(start, sites, local_dim))
    matrix = checked_density_matrix(array("The initial state", start, complex), math.prod(levels), "The initial state")
    return trains.split_up(whole_components(matrix, local_dim).real, [each**2 for each in levels])


def whole_components(matrix: np.ndarray, local_dim: int, path: np.ndarray | None = None) -> torch.Tensor:
    """Return tr(B_s1 ⊗ … ⊗ B_sn M), with one axis for each site, in the order of `path`."""
    tensor = site_components(matrix, local_dim)
    return torch.from_numpy(tensor if path is None else tensor.transpose(path))


def ket_chain(ket: Any, sites: int, local_dim: int, path: np.ndarray | None = None) -> Train:
    """Return the tensors (d, left, right), with norm 1, of a dense ket, an MPS, or a product of pure states."""
    order = list(range(sites)) if path is None else path.tolist()
    levels = per_site(local_dim, sites)
    if is_purification(ket):
        raise InputError("Expected a pure state, got a purification.")
    if is_mps(ket):
        chain = _mps_tensors(ket, levels)
        if path is not None and max(each.shape[2] for each in chain) > 1:
            if math.prod(levels) > limits.DENSE_KET:
                raise InputError("The MPS runs along the site numbers, and the state along another path.")
            return ket_chain(trains.merged(chain), sites, local_dim, path)
        chain = [chain[site] for site in order]
    elif is_correlated(ket, sites, local_dim):
        vector = np.squeeze(array("The ket", ket, complex))
        if vector.ndim != 1:
            raise InputError(f"Expected a ket, got a matrix of the shape {vector.shape}.")
        chain = trains.split_up(torch.from_numpy(vector.reshape(levels).transpose(order)), [levels[k] for k in order])
    else:
        pattern = [ket] if is_single(ket) else ket
        pure = functools.cache(lambda index, size: _pure(pattern[index], size))
        chain = [pure(site % len(pattern), levels[site]) for site in order]
    found = trains.compressed(chain)
    if not math.isfinite(found.log_norm):
        raise InputError("The ket is zero.")
    return found.chain


def _pure(state: Any, local_dim: int) -> torch.Tensor:
    weights, vectors = np.linalg.eigh(site_state(state, local_dim))
    if weights[-1] < 1 - 1e-6:
        raise InputError(f"Expected a pure state, got {state!r:.80}.")
    return torch.from_numpy(vectors[:, -1].astype(complex))[:, None, None]


def is_mps(start: Any) -> bool:
    tensors = (
        isinstance(start, list | tuple) and len(start) > 0 and all(getattr(each, "ndim", 0) == 3 for each in start)
    )
    return tensors or hasattr(start, "get_B")


def is_purification(start: Any) -> bool:
    """Say whether this is an MPS of TeNPy's with a second leg on each site, which is to be traced out."""
    return hasattr(start, "get_B") and "q" in start.get_B(0).get_leg_labels()


def _mps_tensors(mps: Any, levels: list[int]) -> Train:
    if getattr(mps, "bc", "finite") != "finite":
        raise InputError(f"A finite lattice needs a finite MPS as its start, and this one is {mps.bc!r}.")
    tensors = _from_tenpy(mps) if hasattr(mps, "get_B") else [array("An MPS tensor", each, complex) for each in mps]
    bonds = [1, *(each.shape[2] for each in tensors[:-1]), 1]
    expected, sizes = list(zip(bonds, levels, bonds[1:], strict=False)), " or ".join(map(str, sorted(set(levels))))
    if len(tensors) != len(levels) or [each.shape for each in tensors] != expected:
        raise InputError(
            f"An MPS needs {len(levels)} tensors (left bond, {sizes} levels, right bond) "
            f"whose bonds match and end in 1, got the shapes {[each.shape for each in tensors]!r:.200}."
        )
    return [torch.from_numpy(each.astype(complex)).transpose(0, 1) for each in tensors]


def _from_tenpy(mps: Any) -> list[np.ndarray]:
    """TeNPy sorts a site's levels by its charges. Ours fall in z, and rise in the number of bosons."""
    tensors, legs = [], ["vL", "p", *["q"] * is_purification(mps), "vR"]
    for index, site in enumerate(mps.sites):
        name, sign = ("Sz", -1) if "Sz" in site.opnames else ("N", 1)
        keys = sign * site.get_op(name).to_ndarray().diagonal().real if name in site.opnames else np.arange(site.dim)
        tensor = mps.get_B(index).transpose(legs).to_ndarray()[:, np.argsort(keys, kind="stable")]
        tensors.append(tensor.reshape(len(tensor), -1, tensor.shape[-1]))
    return tensors


def projector(ket: Train, levels: list[int] | None = None) -> Train:
    """Return |ψ⟩⟨ψ|. It is real if each bond runs over Hermitian matrices; those of the least weight may be cut.

    A site that is larger than its `levels` has an ancilla as its faster index, which is traced out.
    """
    found = trains.compressed(ket)
    values = [each[: tensor.shape[2]] for each, tensor in zip(found.values, found.chain, strict=False)]
    edge = torch.ones(1, device="cpu")
    return _doubled(found.chain, [edge, *values, edge], levels or list(map(len, ket)), 1e-10)


def infinite_projector(mps: Any, local_dim: int, cutoff: float) -> Train:
    """Return the cell of ρ for an infinite MPS or purification of TeNPy's, without pairs of states below `cutoff`."""
    if getattr(mps, "bc", None) != "infinite" or any(site.dim != local_dim for site in mps.sites):
        raise InputError(f"An infinite chain needs an infinite MPS of TeNPy's, with {local_dim} levels on each site.")
    cell = [torch.from_numpy(each.astype(complex)).transpose(0, 1) for each in _from_tenpy(mps)]
    values = [torch.from_numpy(np.array(mps.get_SL(index % mps.L), dtype=float)) for index in range(mps.L + 1)]
    return _doubled(cell, values, [local_dim] * mps.L, cutoff)


def _doubled(ket: Train, values: list[torch.Tensor], levels: list[int], cutoff: float) -> Train:
    pairs = [_bond_pairs(each, cutoff) for each in values]
    entries = sum(d**2 * len(a[0]) * len(b[0]) for d, a, b in zip(levels, pairs, pairs[1:], strict=False))
    require_memory(64.0 * entries, "The ket's MPO", "Use the ket's own observables.")
    chain = []
    for tensor, size, left, right in zip(ket, levels, pairs, pairs[1:], strict=False):
        # A Hermitian matrix of the left bond is c |a⟩⟨b| plus its conjugate, which doubles the real part.
        (a, b, weight), (c, e, other), own = left, right, tensor.unflatten(0, (size, -1))
        straight = torch.einsum("ukmn,vkmn->uvmn", own[:, :, a][..., c], own[:, :, b][..., e].conj())
        crossed = torch.einsum("ukmn,vkmn->uvmn", own[:, :, a][..., e], own[:, :, b][..., c].conj())
        matrices = weight.conj()[:, None] * (straight * other + crossed * other.conj())
        image = 2 * (sparse_basis(size).conj() @ matrices.reshape(size**2, -1).numpy()).real
        chain.append(torch.from_numpy(image).view(size**2, len(a), len(c)))
    return chain


def _bond_pairs(values: torch.Tensor, cutoff: float) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return a, b and c of the orthonormal matrices c |a⟩⟨b| + h.c., for the heaviest pairs of Schmidt states."""
    weights = torch.outer(values, values).flatten()
    kept = weights.argsort(descending=True, stable=True)[: min(limits.BOND_DIM, int((weights > cutoff).sum()))]
    first, second = kept // len(values), kept % len(values)
    factors = torch.tensor([0.5**0.5, 0.5, 1j * 0.5**0.5], dtype=torch.complex128, device="cpu")
    return first, second, factors[torch.sign(first - second) + 1]
