"""`python -m torchmpo`, for `torchrun -m`."""

import sys

from torchmpo.cli import main

sys.exit(main())
