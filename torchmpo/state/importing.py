"""Correlated states from elsewhere, as open chains: dense kets and density matrices, and the tensors of an MPS."""

import math
from typing import Any

import numpy as np
import torch

from torchmpo import limits
from torchmpo.errors import InputError, array
from torchmpo.machine.memory import require_memory
from torchmpo.model.operators import hermitian_basis, is_single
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
    return len(shape) in (1, 2) and shape[0] > local_dim and math.isclose(math.log(shape[0], local_dim), sites)


def density_chain(start: Any, sites: int, local_dim: int) -> Train:
    """Return the real chain, in the order of the site numbers, of a start that `is_correlated`."""
    if is_mps(start) or np.squeeze(array("The initial state", start, complex)).ndim == 1:
        return projector(ket_chain(start, sites, local_dim))
    matrix = checked_density_matrix(array("The initial state", start, complex), local_dim**sites, "The initial state")
    return trains.split_up(whole_components(matrix, local_dim).real, local_dim**2)


def whole_components(matrix: np.ndarray, local_dim: int, path: np.ndarray | None = None) -> torch.Tensor:
    """Return tr(B_s1 ⊗ … ⊗ B_sn M), with one axis for each site, in the order of `path`."""
    tensor = site_components(matrix, local_dim)
    return torch.from_numpy(tensor if path is None else tensor.transpose(path))


def ket_chain(ket: Any, sites: int, local_dim: int, path: np.ndarray | None = None) -> Train:
    """Return the tensors (d, left, right), with norm 1, of a dense ket, an MPS, or a product of pure states."""
    order = list(range(sites)) if path is None else path.tolist()
    if is_mps(ket):
        chain = _mps_tensors(ket, sites, local_dim)
        if path is not None and max(each.shape[2] for each in chain) > 1:
            if local_dim**sites > limits.DENSE_KET:
                raise InputError("The MPS runs along the site numbers, and the state along another path.")
            return ket_chain(trains.merged(chain), sites, local_dim, path)
        chain = [chain[site] for site in order]
    elif is_correlated(ket, sites, local_dim):
        vector = np.squeeze(array("The ket", ket, complex))
        if vector.ndim != 1:
            raise InputError(f"Expected a ket, got a matrix of the shape {vector.shape}.")
        chain = trains.split_up(torch.from_numpy(vector.reshape((local_dim,) * sites).transpose(order)), local_dim)
    else:
        pattern = [_pure(state, local_dim) for state in ([ket] if is_single(ket) else ket)]
        chain = [pattern[site % len(pattern)] for site in order]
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


def _mps_tensors(mps: Any, sites: int, local_dim: int) -> Train:
    tensors = _from_tenpy(mps) if hasattr(mps, "get_B") else [array("An MPS tensor", each, complex) for each in mps]
    bonds = [1, *(each.shape[2] for each in tensors[:-1]), 1]
    expected = [(left, local_dim, right) for left, right in zip(bonds, bonds[1:], strict=False)]
    if len(tensors) != sites or [each.shape for each in tensors] != expected:
        raise InputError(
            f"An MPS needs {sites} tensors (left bond, {local_dim} levels, right bond) whose bonds match and end in 1, "
            f"got the shapes {[each.shape for each in tensors]!r:.200}."
        )
    return [torch.from_numpy(each.astype(complex)).transpose(0, 1) for each in tensors]


def _from_tenpy(mps: Any) -> list[np.ndarray]:
    """TeNPy sorts a site's levels by its charges. Ours fall in z, and rise in the number of bosons."""
    if mps.bc != "finite":
        raise InputError(f"Only a finite MPS can be a start, and this one is {mps.bc!r}.")
    tensors = []
    for index, site in enumerate(mps.sites):
        name, sign = ("Sz", -1) if "Sz" in site.opnames else ("N", 1)
        keys = sign * site.get_op(name).to_ndarray().diagonal().real if name in site.opnames else np.arange(site.dim)
        tensors.append(mps.get_B(index).transpose(["vL", "p", "vR"]).to_ndarray()[:, np.argsort(keys, kind="stable")])
    return tensors


def projector(ket: Train) -> Train:
    """Return |ψ⟩⟨ψ|. It is real if each bond runs over Hermitian matrices; those of the least weight may be cut."""
    found = trains.compressed(ket)
    pairs = [_bond_pairs(values[: tensor.shape[2]]) for values, tensor in zip(found.values, found.chain, strict=False)]
    edge, basis = _bond_pairs(torch.ones(1, device="cpu")), torch.from_numpy(hermitian_basis(len(ket[0])))
    largest = max([1, *(len(each[0]) for each in pairs)])
    require_memory(64.0 * len(ket) * (len(ket[0]) * largest) ** 2, "The ket's MPO", "Use the ket's own observables.")
    chain = []
    for tensor, left, right in zip(found.chain, [edge, *pairs], [*pairs, edge], strict=True):
        # A Hermitian matrix of the left bond is c |a⟩⟨b| plus its conjugate, which doubles the real part.
        (a, b, weight), (c, e, other) = left, right
        straight = torch.einsum("svu,umn,vmn->smn", basis, tensor[:, a][:, :, c], tensor[:, b][:, :, e].conj())
        crossed = torch.einsum("svu,umn,vmn->smn", basis, tensor[:, a][:, :, e], tensor[:, b][:, :, c].conj())
        chain.append(2 * (weight.conj()[:, None] * (straight * other + crossed * other.conj())).real)
    return chain


def _bond_pairs(values: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return a, b and c of the orthonormal matrices c |a⟩⟨b| + h.c., for the heaviest pairs of Schmidt states."""
    weights = torch.outer(values, values).flatten()
    kept = weights.argsort(descending=True, stable=True)[: min(limits.BOND_DIM, int((weights > 1e-10).sum()))]
    first, second = kept // len(values), kept % len(values)
    factors = torch.tensor([0.5**0.5, 0.5, 1j * 0.5**0.5], dtype=torch.complex128, device="cpu")
    return first, second, factors[torch.sign(first - second) + 1]
