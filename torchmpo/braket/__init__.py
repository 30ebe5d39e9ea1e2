"""Braket's and bloqade's analog programs: as models, on a local simulator with noise, and as data to fit."""

from torchmpo.braket.fit import NoiseFit, fit_noise
from torchmpo.braket.program import to_model

__all__ = ["NoiseFit", "fit_noise", "to_model"]
