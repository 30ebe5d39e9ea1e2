"""Lindblad dynamics and steady states of long-range lattices, on a periodic matrix product operator.

The names below are the public interface. They load on first use, so that the command answers without PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

_HOMES = {
    "errors": "AccuracyWarning EvolutionError InputError",
    "model.lattice": "Chain Lattice Patch Ring Torus",
    "model.infinite": "InfiniteChain InfiniteCrystal InfinitePlane",
    "model.lindbladian": "Lindbladian",
    "model.schedules": "PiecewiseConstant PiecewiseLinear",
    "state.mpo": "PeriodicMPO",
    "state.observables": (
        "correlation_matrix correlator energy expectation fidelity magnetization profile reduced_density_matrix "
        "structure_factor"
    ),
    "state.flows": "current",
    "state.products": "fourier_mode",
    "state.squeezing": "squeezing",
    "thermal": "thermal_state",
    "model.optics": "emission_rate intensity",
    "state.shots": "sample",
    "state.spectra": (
        "correlation_length density_matrix operator_entanglement purity renyi2_entropy schmidt_values "
        "smallest_eigenvalue"
    ),
    "estimators.contraction.estimator": "Contraction",
    "estimators.sampling.derivatives": "log_derivatives",
    "estimators.sampling.estimator": "MonteCarlo",
    "machine.devices": "Launch launch",
    "machine.processes": "independent",
    "stepping.solver": "StepReport",
    "methods.tdvp": "TDVP",
    "runs.result": "Result",
    "runs.verdict": "Verdict",
    "response.correlations": "g2 two_time",
    "response.spectra": "spectrum",
    "response.counting": "CountingStatistics counting_statistics",
    "response.gap": "liouvillian_gap",
    "response.gradients.evolution": "differentiable_evolve",
    "api": "evolve load mean_field steady_state",
    "unravelling.api": "trajectories",
    "model.noise": "AtomNoise",
    "runs.findings": "Finding",
    "export": "to_qutip",
    "maps": "plot_map",
    "parts": "draw_configurations fit_start local_estimator metric_and_force",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = [*sorted(_HOME_OF), "ansatz", "models"]

if TYPE_CHECKING:
    # ruff: noqa: F401
    from torchmpo import ansatz, models
    from torchmpo.api import evolve, load, mean_field, steady_state
    from torchmpo.errors import AccuracyWarning, EvolutionError, InputError
    from torchmpo.estimators.contraction.estimator import Contraction
    from torchmpo.estimators.sampling.derivatives import log_derivatives
    from torchmpo.estimators.sampling.estimator import MonteCarlo
    from torchmpo.export import to_qutip
    from torchmpo.machine.devices import Launch, launch
    from torchmpo.machine.processes import independent
    from torchmpo.maps import plot_map
    from torchmpo.methods.tdvp import TDVP
    from torchmpo.model.infinite import InfiniteChain, InfiniteCrystal, InfinitePlane
    from torchmpo.model.lattice import Chain, Lattice, Patch, Ring, Torus
    from torchmpo.model.lindbladian import Lindbladian
    from torchmpo.model.noise import AtomNoise
    from torchmpo.model.optics import emission_rate, intensity
    from torchmpo.model.schedules import PiecewiseConstant, PiecewiseLinear
    from torchmpo.parts import draw_configurations, fit_start, local_estimator, metric_and_force
    from torchmpo.response.correlations import g2, two_time
    from torchmpo.response.counting import CountingStatistics, counting_statistics
    from torchmpo.response.gap import liouvillian_gap
    from torchmpo.response.gradients.evolution import differentiable_evolve
    from torchmpo.response.spectra import spectrum
    from torchmpo.runs.findings import Finding
    from torchmpo.runs.result import Result
    from torchmpo.runs.verdict import Verdict
    from torchmpo.state.flows import current
    from torchmpo.state.mpo import PeriodicMPO
    from torchmpo.state.observables import (
        correlation_matrix,
        correlator,
        energy,
        expectation,
        fidelity,
        magnetization,
        profile,
        reduced_density_matrix,
        structure_factor,
    )
    from torchmpo.state.products import fourier_mode
    from torchmpo.state.shots import sample
    from torchmpo.state.spectra import (
        correlation_length,
        density_matrix,
        operator_entanglement,
        purity,
        renyi2_entropy,
        schmidt_values,
        smallest_eigenvalue,
    )
    from torchmpo.state.squeezing import squeezing
    from torchmpo.stepping.solver import StepReport
    from torchmpo.thermal import thermal_state
    from torchmpo.unravelling.api import trajectories
else:

    def __getattr__(name: str) -> Any:
        if name in ("ansatz", "models"):
            return importlib.import_module(f"torchmpo.{name}")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'torchmpo' has no attribute {name!r}")
        return getattr(importlib.import_module(f"torchmpo.{_HOME_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
