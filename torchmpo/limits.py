"""Bounds on the size of a problem. They lie well above real use, and stop a slip of the finger at once."""

SITES = 100_000
LOCAL_DIM = 16
DENSE_KET = 2**22
BOND_DIM = 1024
SAMPLES = 100_000_000
ROWS = 1_000_000
STEPS = 10**9
FILE_BYTES = 64 * 2**20
SWEEP_POINTS = 10_000
TERM_STATES = 32  # d^n of a term on n > 2 sites: five spins, or three spin-1 sites
