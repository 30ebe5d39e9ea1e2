"""Run Pulser sequences. This needs the extra `pulser`."""

import importlib.util

if importlib.util.find_spec("pulser") is None:
    raise ImportError("torchmpo.pulser needs Pulser: install torchmpo's extra 'pulser'.")

from torchmpo.pulser.backend import MPOBackend
from torchmpo.pulser.config import MPOConfig
from torchmpo.pulser.operator import MPOOperator
from torchmpo.pulser.sequence import to_model
from torchmpo.pulser.state import MPOState

__all__ = ["MPOBackend", "MPOConfig", "MPOOperator", "MPOState", "to_model"]
