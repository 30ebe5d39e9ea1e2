"""Bounds on the size of a problem. They lie well above real use, and stop a slip of the finger at once."""

import psutil

from torchmpo.errors import InputError

SITES = 100_000
LOCAL_DIM = 8
BOND_DIM = 1024
SAMPLES = 100_000_000
ROWS = 1_000_000
STEPS = 10**9
FILE_BYTES = 64 * 2**20
SWEEP_POINTS = 10_000
TERM_STATES = 32  # d^n of a term on n > 2 sites: five spins, or three spin-1 sites


def require_memory(needed: float, what: str, advice: str, available: float | None = None) -> None:
    """Refuse `what` if it takes more bytes than there are."""
    available = psutil.virtual_memory().available if available is None else available
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free. {advice}"
        )
