"""Quantities that are not linear in ρ: purity, entropy, eigenvalues and Schmidt values."""

import math

import numpy as np
import torch

from torchmpo.errors import integer
from torchmpo.state.chains import compressed
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.norms import log_norm
from torchmpo.state.observables import reduced_density_matrix
from torchmpo.state.transfer import unit_trace


def renyi2_entropy(state: PeriodicMPO) -> float:
    """Return −ln(tr ρ²)/N. Unlike the purity, it does not underflow."""
    sites = state.lattice.sites
    return -log_norm(unit_trace(state.tensors.detach().double(), sites)[0], sites)


def purity(state: PeriodicMPO) -> float:
    """Return tr ρ², or 0 where it underflows."""
    return purity_from(renyi2_entropy(state), state.lattice.sites)


def purity_from(entropy: float, sites: int) -> float:
    """Return tr ρ² from the Rényi-2 entropy per site."""
    return math.exp(min(-entropy * sites, 700))


def density_matrix(state: PeriodicMPO) -> np.ndarray:
    """Return ρ as a d^N x d^N matrix, site 0 slowest. For small N."""
    return reduced_density_matrix(state, range(state.lattice.sites))


def smallest_eigenvalue(state: PeriodicMPO) -> float:
    """Return the smallest eigenvalue of the dense ρ. The ansatz does not enforce positivity, and nothing clips it."""
    return float(np.linalg.eigvalsh(density_matrix(state))[0])


def schmidt_values(state: PeriodicMPO, cut: int | None = None) -> np.ndarray:
    """Return the normalised operator Schmidt values between the first `cut` sites (half) and the rest. For small N."""
    sites = state.lattice.sites
    first = state.local_dim ** integer("cut", sites // 2 if cut is None else cut, 1, sites - 1)
    rest = state.local_dim**sites // first
    matrix = density_matrix(state).reshape(first, rest, first, rest).transpose(0, 2, 1, 3).reshape(first**2, -1)
    values = np.linalg.svd(matrix, compute_uv=False)
    return values / np.linalg.norm(values)


def operator_entanglement(state: PeriodicMPO) -> np.ndarray:
    """Return −Σ s² ln s² of the operator Schmidt values s of each bond, along the state's `path`: (N − 1,).

    A ring is cut twice: between its last site and its first, and at the bond.
    """
    spectra = compressed(state.chain()).values
    return np.array([float(torch.special.entr(values**2).sum()) for values in spectra])
