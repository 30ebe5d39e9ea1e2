"""True values, from code that shares nothing with the package: QuTiP, dense algebra and a closed form."""

import functools
import itertools
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import qutip
import scipy.sparse
import scipy.stats
import torch

import torchmpo as tm
from torchmpo.model.generators import Generators

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
BIN = Path(sys.executable).parent
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
UP, DOWN, NUMBER = (X + 1j * Y) / 2, (X - 1j * Y) / 2, np.diag([1, 0])
PAULI = np.array([np.eye(2), X, Y, Z]) / math.sqrt(2)
KETS = {"+z": [1, 0], "-z": [0, 1], "+x": [1, 1], "-x": [1, -1], "+y": [1, 1j], "-y": [1, -1j]}
KILLS = int(os.environ.get("KILLS", 2))  # of a run or a sweep; each costs the start of a process
SAMPLED = {"estimator": "monte-carlo", "samples": 1500, "seed": 1}


def on(count, operators, local_dim=2):
    """The product of {site: matrix}, as a QuTiP operator."""
    return qutip.tensor([qutip.Qobj(operators.get(site, np.eye(local_dim))).to("csr") for site in range(count)])


def everywhere(count, matrix, local_dim=2):
    return [on(count, {site: matrix}, local_dim) for site in range(count)]


def distance(first, second, shape, periodic=True):
    steps = [abs(first % shape[0] - second % shape[0]), abs(first // shape[0] - second // shape[0])]
    return math.hypot(*(min(d, side - d) if periodic else d for d, side in zip(steps, shape, strict=False)))


def pairs(shape, first, second, coupling, periodic=True, local_dim=2):
    """Σ_{i<j} coupling(d_ij) first_i second_j."""
    count = math.prod(shape)
    return sum(
        coupling(distance(i, j, shape, periodic)) * on(count, {i: first, j: second}, local_dim)
        for i, j in itertools.combinations(range(count), 2)
    )


def product(start, count):
    pattern = start if isinstance(start, list) else [start]
    states = [qutip.Qobj(np.array(KETS[each])).unit().proj() if isinstance(each, str) else each for each in pattern]
    return qutip.tensor([qutip.Qobj(states[site % len(states)]) for site in range(count)])


def solve(hamiltonian, jumps, rho, time):
    options = {"rtol": 1e-9, "atol": 1e-11, "max_step": time / 50}
    return qutip.mesolve(hamiltonian, rho, [0, time], jumps, options=options).states[-1]


def evolve(model, start, times, **options):
    """`tm.evolve` without its bar and its warnings, for tests that judge the numbers themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.AccuracyWarning)
        return tm.evolve(model, start, times, progress=False, **options)


def two_site_error(state, true):
    """The largest error in any entry of any two-site density matrix."""
    return max(
        np.abs(tm.reduced_density_matrix(state, pair) - true.ptrace(pair).full()).max()
        for pair in itertools.combinations(range(state.lattice.sites), 2)
    )


def random_state(lattice, cell, bond, seed=0, local_dim=2, spread=0.25):
    """An MPO with no structure, near the identity so that its trace is positive."""
    tensors = spread * torch.randn(cell, local_dim**2, bond, bond, generator=torch.Generator().manual_seed(seed))
    tensors[:, 0, 0, 0] = 1
    for site in range(cell if cell == lattice.sites else 0):
        size = local_dim ** (2 * min(site, cell - site))
        tensors[site, :, size:], tensors[site - 1, :, :, size:] = 0, 0
    return tm.PeriodicMPO(lattice, tensors.double())


def coefficients(tensors, count):
    """tr Π A^s for every string s, site 0 slowest."""
    chain = functools.reduce(
        lambda a, i: (a[:, None] @ tensors[i % len(tensors)]).flatten(0, 1), range(1, count), tensors[0]
    )
    return chain.diagonal(dim1=1, dim2=2).sum(1)


def strings(count):
    return functools.reduce(np.kron, [PAULI] * count)


def dense(state):
    count = state.lattice.sites
    return np.tensordot(coefficients(state.tensors.detach(), count).numpy(), strings(count), 1)


def weighted_liouvillian(hamiltonian, jumps, count, weight):
    """G L G⁻¹ in the basis of Pauli strings."""
    columns = scipy.sparse.csr_matrix(strings(count).transpose(0, 2, 1).reshape(4**count, -1).T)  # QuTiP stacks columns
    scales = functools.reduce(np.kron, [np.array([1, weight, weight, weight])] * count)
    matrix = columns.conj().T @ (qutip.liouvillian(hamiltonian, jumps).to("csr").data_as("csr_matrix") @ columns)
    matrix = matrix.toarray()
    return torch.as_tensor(scales[:, None] * matrix.real / scales)


def enumerated(tensors, liouvillian, count):
    """S and f per site, with ρ projected out, from the full vector and its Jacobian."""
    vector = coefficients(tensors, count)
    tangents = torch.func.jacfwd(coefficients)(tensors, count).flatten(1) / vector.norm()
    unit = vector / vector.norm()
    tangents = tangents - torch.outer(unit, unit @ tangents)
    return tangents.T @ tangents / count, tangents.T @ liouvillian @ unit / count


def generator(model, cell, weight=0.5, time=0.0):
    scales = torch.tensor([1] + [weight] * (model.local_dim**2 - 1), dtype=torch.float64)
    return Generators(model, cell, scales).at(time)


def busy(count, periodic=True, staggered=False, long_strings=True):
    """A chain with one term of every kind: the model, and its H and jumps built by hand."""
    lattice, shape = tm.Lattice(count, periodic), [count]
    fields = [0.3 + 0.4 * (site % 2) * staggered for site in range(count)]
    model = tm.Lindbladian(lattice).add_field("x", fields).add_jump("-", 0.7)
    model.add_coupling("z", "z", 0.5, alpha=1.5).add_coupling("+", "-", 0.4, alpha=3).add_coupling(
        "-", "+", 0.4, alpha=3
    )
    model.add_term(["x", "z"], 0.3).add_jump(["-", "n"], 0.2, offsets=[2, 0])
    hamiltonian = sum(h * each for h, each in zip(fields, everywhere(count, X), strict=True))
    hamiltonian += pairs(shape, Z, Z, lambda d: 0.5 / d**1.5, periodic)
    hamiltonian += pairs(shape, UP, DOWN, lambda d: 0.4 / d**3, periodic) + pairs(
        shape, DOWN, UP, lambda d: 0.4 / d**3, periodic
    )
    hamiltonian += sum(0.3 * on(count, {i: X, (i + 1) % count: Z}) for i in range(count - (not periodic)))
    jumps = [0.7**0.5 * each for each in everywhere(count, DOWN)]
    jumps += [0.2**0.5 * on(count, {(i + 2) % count: DOWN, i: NUMBER}) for i in range(count - 2 * (not periodic))]
    if long_strings:
        model.add_term(["z", "y", "x"], 0.2, offsets=[0, 1, 3])
        places = range(count - 3 * (not periodic))
        hamiltonian += sum(0.2 * on(count, {i: Z, (i + 1) % count: Y, (i + 3) % count: X}) for i in places)
    return model, hamiltonian, jumps


def closed_form(couplings, time, first, second):
    """⟨X⟩ + i⟨Y⟩ of every site, and ⟨X X⟩ of two, for H = Σ_{i<j} J_ij Z_i Z_j and unit decay from +x."""

    def phi(j):
        k = 4j * j - 1
        return np.exp(-2j * j * time) * (1 + np.exp(k * time) + (np.exp(k * time) - 1) / k) / 2

    others = np.delete(np.arange(len(couplings)), [first, second])
    both = [phi(couplings[first, others] + sign * couplings[second, others]).prod().real for sign in (1, -1)]
    return np.exp(-time / 2) * phi(couplings).prod(axis=1), np.exp(-time) * sum(both) / 2


def chi_squared_p(counts, chances):
    """The p-value of counts against their probabilities, with the rare outcomes pooled."""
    counts, expected = np.asarray(counts), np.sum(counts) * np.asarray(chances) / np.sum(chances)
    rare = expected < 10
    pooled = [np.append(each[~rare], each[rare].sum() + 1e-9) for each in (counts, expected)]
    return scipy.stats.chisquare(*pooled).pvalue


def table(path):
    values = np.genfromtxt(path, delimiter=",", names=True, deletechars="", ndmin=1)
    return {name: values[name] for name in values.dtype.names}


def reference_error(found):
    """The largest deviation from the true curve of competing_ising, over the rows found."""
    return max(np.abs(found[k] - v[: len(found["t"])]).max() for k, v in table(CASES / "competing_ising.csv").items())


def command(*words, launcher=(), **options):
    line = [*(launcher or [sys.executable]), *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, timeout=400, **options)


TORCHRUN = [
    BIN / "torchrun",
    "--nproc-per-node=2",
    "--rdzv-backend=c10d",
    "--rdzv-endpoint=127.0.0.1:0",
    "--local-addr=127.0.0.1",
]
LAUNCHERS = {"torchrun": TORCHRUN, "mpiexec": [BIN / "mpiexec", "-n", "2", sys.executable]}
