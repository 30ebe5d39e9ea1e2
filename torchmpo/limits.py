"""Bounds on the size of a problem. They lie well above real use, and stop a slip of the finger at once."""

SITES = 100_000
LOCAL_DIM, MODE_LEVELS = 16, 64  # where all sites are alike, and in a list of dimensions
DENSE_KET = 2**22
WHOLE_VECTOR, WHOLE_MATRIX = 2**26, 2**24  # entries, for the methods that hold them all
BOND_DIM = 1024
SAMPLES = 100_000_000
ROWS = 1_000_000
STEPS = 10**9
FILE_BYTES = 64 * 2**20
SWEEP_POINTS = 10_000
TERM_STATES = 32  # d^n of a matrix on n > 2 sites: five spins, or three spin-1 sites
POINTS = 1_000_000  # delays or frequencies of one call
SHOT_ENTRIES = 10**9  # shots times sites
TRAJECTORIES = 10_000_000
WIDTH = 1000
ORDER, LEVEL = 10, 20  # of the cumulants, and of their search
