"""The sampler's inner loops for the CPU, compiled by Numba. They take one sample at a time, and stay in the cache."""

import importlib
from types import ModuleType


def load() -> ModuleType:
    """Import the loops. Numba takes a second to start, which a run by contraction should not pay."""
    return importlib.import_module("torchmpo.estimators.sampling.kernels.bridge")
