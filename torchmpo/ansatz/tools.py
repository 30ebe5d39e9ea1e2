"""What the ansätze share."""

from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.methods.cumulants.parts import Terms
from torchmpo.methods.cumulants.setting import start_of
from torchmpo.methods.cumulants.symmetry import common_cell, space_group
from torchmpo.model.lindbladian import Lindbladian, current_model


def outcome_features(local_dim: int) -> Tensor:
    """Return the corners of a regular simplex, one for each outcome of a site: (d², d² − 1).

    >>> outcome_features(2).shape
    torch.Size([4, 3])
    """
    return torch.tensor(scipy.linalg.helmert(local_dim**2).T * local_dim, dtype=torch.float32).contiguous()


def symmetries(model: Lindbladian, start: Any) -> Tensor:
    """Return the permutations of the sites that keep the lattice, the model and a product start: (count, N).

    >>> import torchmpo as tm
    >>> len(symmetries(tm.models.competing_ising(tm.Torus(3, 3)), "+x"))
    72
    """
    if not current_model(model).lattice.is_finite:
        raise InputError("A module of your own needs a finite lattice.")
    sites = np.arange(model.lattice.sites)
    if any(gate.sites.shape[1] > 1 for gate in model.gates):
        return torch.as_tensor(sites[None])
    plain = common_cell(model, product := start_of(model, start))
    group = space_group(model, product, plain, Terms(model, plain))
    turned = [sites, *(group.moved(each, sites) for each in group.operations)]
    images = [group.shifted(each, np.array(cells)) for each in turned for cells in np.ndindex(*group.repeats)]
    return torch.as_tensor(np.unique(images, axis=0))
