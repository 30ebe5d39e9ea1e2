"""Checks of any module: a table of all amplitudes, which is exact, and the shipped ansätze by sampling."""

import functools

import numpy as np
import torch

import torchmpo as tm
from tests.harness.cases import draw
from tests.harness.cumulants import pairs_error
from tests.harness.families import Random, ising_case, miss_of, pure
from tests.harness.judge import QUIET, Miss, check


class Table(torch.nn.Module):
    """One parameter for each configuration."""

    def __init__(self, sites, size=4, basis="measurement"):
        super().__init__()
        self.basis, dtype = basis, torch.float64 if basis == "measurement" else torch.complex128
        self.values = torch.nn.Parameter(torch.full((size**sites,), float(basis != "measurement"), dtype=dtype))
        self.register_buffer("strides", size ** torch.arange(sites - 1, -1, -1))

    def forward(self, configurations):
        values = self.values[(configurations * self.strides).sum(-1)]
        return values if self.basis == "measurement" else values.log()


def table_case(random: Random, basis: str) -> Miss:
    """In the computational basis no entry may vanish, so the start is a random state."""
    case = draw(random, (1, 4), stiff=False)
    if case.chance(0.3):
        case.gate(random.uniform(0, case.duration))
    table = Table(case.sites, case.levels**2, basis)
    if basis == "measurement":
        tm.fit_start(table, case.model, case.start)
    else:
        root = random.normal(size=(case.levels, case.levels, 2)) @ [1, 1j]
        own = root @ root.conj().T / np.square(np.abs(root)).sum()
        case.rho = lambda: functools.reduce(np.kron, [own] * case.sites)
        table.values.data = torch.as_tensor(functools.reduce(np.kron, [own.ravel()] * case.sites))
    result = tm.evolve(case.model, table, case.times, t_start=0, keep_states=True, **QUIET)
    return pairs_error(case, result, result.states, case.oracle.evolve(case.rho(), case.times.tolist()), 1e-3)


check("modules, a table of outcomes")(lambda random: table_case(random, "measurement"))
check("modules, a table of entries")(lambda random: table_case(random, "computational"))


@check("large, modules by sampling")
def sampled(random: Random) -> Miss:
    """Ising couplings with noise, on 16 sites. The unit is 1e-2, and three standard errors of a single site.

    A module that offers `log_ratios` is fast enough for a power law and a longer time, under which its chains mix
    slowly. The last kind is a network that has only `forward`.
    """
    is_plane, kind = random.integers(2), random.integers(4)
    lattice = tm.Torus(4, 4) if is_plane else tm.Ring(16)
    strength, distances = 10 ** random.uniform(-1.5, -0.5), lattice.distances(lattice.sites)
    alpha, time = (None, random.uniform(0.1, 0.3)) if kind == 3 else (random.uniform(2, 4), random.uniform(0.2, 0.8))
    couplings = np.where(distances > 0, distances, np.inf) ** -alpha if alpha else np.isclose(distances, 1)
    model = tm.Lindbladian(lattice).add_coupling("z", "z", strength, alpha=alpha)
    parts, legs = [(1, np.array([pure("+x")] * lattice.sites))], [(time, 1, None)]
    case = ising_case(random, model, strength * couplings, legs, ["+x"], parts, strings={}, rate=1)
    module = (tm.ansatz.Jastrow, tm.ansatz.JastrowMPO, tm.ansatz.Convolution)[min(kind, 2)](case.model, "+x")
    if kind == 3:
        module = torch.nn.Sequential(module)
        module.basis = "measurement"
    result = tm.evolve(case.model, module, case.times, t_start=0, samples=500 if kind else 1000, seed=0, **QUIET)
    return miss_of(result, case, 1e-2 + 3 * result.verdict.standard_error * lattice.sites**0.5)
