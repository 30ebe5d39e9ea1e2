"""Three short ansätze in the measurement basis, to use or to copy. Each begins at a product state."""

from torchmpo.ansatz.convolution import Convolution
from torchmpo.ansatz.jastrow import Jastrow
from torchmpo.ansatz.jastrow_mpo import JastrowMPO
from torchmpo.ansatz.tools import outcome_features, symmetries

__all__ = ["Convolution", "Jastrow", "JastrowMPO", "outcome_features", "symmetries"]
