"""Thermal states: dρ/dβ = −{H, ρ}/2 from the identity, by the same search as an evolution in time."""

import math
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import special

from torchmpo.driver import drive
from torchmpo.errors import EvolutionError, InputError, number, real
from torchmpo.methods.choice import FEWEST_CELLS
from torchmpo.methods.infinite.method import LONGEST_REACH
from torchmpo.model.helix import Helix
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.levels import per_site
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.model.terms import CoolingTerm, HamiltonianTerm, Term
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.runs.findings import Finding, warn
from torchmpo.runs.measurements import top_population
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run
from torchmpo.runs.verdict import WARN_TOP_LEVEL
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.observables import energy
from torchmpo.state.user_columns import Observable

NODES = 5  # of Gauss's rule for ∫ E dβ, on stretches that double in length
WEIGHT = 1.0  # further cooling acts on long strings as on short ones


def thermal_state(
    model: Lindbladian,
    beta: float,
    *,
    accuracy: float = DEFAULT_ACCURACY,
    bond_dim: int | None = None,
    time: float = 0.0,
    time_limit: float | None = None,
    progress: bool = True,
) -> Any:
    """Return e^{−βH}/Z for the model's H at `time`, as a state that a run can start from. Jumps and gates play no part.

    The state has `beta`, the `free_energy` and the `energy` per site, a `verdict`, and the measured `error`, which a
    run from it takes over. `accuracy` bounds what it does in `evolve`, and both energies. `bond_dim` caps χ.

    >>> import torchmpo as tm
    >>> rho = thermal_state(tm.Lindbladian(tm.Chain(3)).add_field("z"), 0.5, progress=False)
    >>> round(rho.energy / math.tanh(0.5), 5), round(math.exp(-0.5 * rho.free_energy) / math.cosh(0.5), 5)
    (-1.0, 2.0)
    """
    beta, time, lattice = number("beta", beta, zero=True), real("time", time), current_model(model).lattice
    if not (lattice.is_finite or lattice.is_line):
        raise InputError(f"thermal_state takes finite lattices and infinite chains, not {lattice}.")
    model.check([time])
    hamiltonian = model.with_terms([each for each in model.frozen_at(time).terms if isinstance(each, HamiltonianTerm)])
    cooling = hamiltonian.with_terms(list(map(_cooling, hamiltonian.terms)))
    cooling.has_bosons = False  # every level is full on the way
    finite = hamiltonian if lattice.is_finite else _on_a_ring(hamiltonian)
    measured, (nodes, shares) = _energy_per_site(finite), _quadrature(finite, beta)
    given: dict[str, Any] = {"accuracy": accuracy or DEFAULT_ACCURACY, "bond_dim": bond_dim, "time_limit": time_limit}
    options = RunOptions.of(**given, weight=WEIGHT, observables={"energy": measured}, t_start=0.0)

    def cooled(method: str) -> Result:
        own = replace(options, numerics=options.numerics.by(method))
        result = drive(Run(cooling, "mixed", [*nodes, beta], own), progress=progress)
        if result.time < beta:
            raise EvolutionError(f"The time_limit has run out at beta = {result.time:.3g}. Raise it.")
        return result

    is_long = not lattice.is_finite or (lattice.is_line and lattice.sites >= FEWEST_CELLS * cooling.unit_cell**2)
    result = cooled("infinite" if is_long else "splitting")
    if is_long and lattice.is_finite and not result.verdict.trusted:  # correlations may reach round the ring
        result = cooled("splitting")
    state, verdict = result.state, result.verdict
    if model.has_bosons and (top := top_population(state, model.modes)) > WARN_TOP_LEVEL:
        verdict = verdict.with_findings([*verdict.findings, Finding("top_level", top)])
    levels = per_site(model.local_dim, lattice.sites if lattice.is_finite else 1)
    log_partition = float(np.log(levels).mean() - shares @ result["energy"][:-1])
    state.beta, state.verdict, state.error = beta, verdict, verdict.error_estimate
    state.free_energy, state.energy = -log_partition / beta if beta else -math.inf, float(result["energy"][-1])
    warn(verdict.findings, stacklevel=2)
    return state


def _cooling(term: Term) -> CoolingTerm:
    return CoolingTerm(**{each.name: getattr(term, each.name) for each in fields(term)})


def _quadrature(finite: Lindbladian, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """E(β) changes on the scale of β itself, once that exceeds the inverse of the largest energy of a site."""
    rate = sum(term.size * np.abs(term.weights).sum() / term.period for term in finite.terms)
    count = math.ceil(math.log2(max(1.0, beta * rate)))
    edges = np.append(0, beta / 2.0 ** np.arange(count, -1, -1)) if beta else np.zeros(1)
    nodes, weights = special.roots_legendre(NODES)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _energy_per_site(finite: Lindbladian) -> Observable:
    """An infinite chain is measured on a long ring, which keeps its far couplings as a mean field."""

    def mean(time: float, state: Any) -> float:
        own = state if state.lattice.is_finite else PeriodicMPO.holding(finite.lattice, state.tensors.detach(), None)
        return energy(own, finite) / finite.lattice.sites

    return Observable(mean, 1.0, "the energy")


def _on_a_ring(model: Lindbladian) -> Lindbladian:
    assert isinstance(model.lattice, InfiniteLattice)
    return Helix.fitting(model.lattice, model.patterns, None).unrolled(model, LONGEST_REACH).model
