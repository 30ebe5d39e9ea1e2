"""`python -m torchmpo`, for `torchrun -m`."""

import sys

from torchmpo.command.main import main

sys.exit(main())
