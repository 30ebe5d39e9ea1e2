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


def pair_ratios(table: Tensor, singles: Tensor, outcomes: Tensor) -> Tensor:
    """Return the log-ratios (batch, K, q²) of pairs, from those of their sites and the terms that hold both sites.

    Shapes: table (K, q², batch), which is overwritten; singles (K, 2, q, batch); outcomes (K, 2, batch).
    """
    size, (first, second) = singles.shape[2], outcomes[:, :, None, None].unbind(1)
    table = table.unflatten(1, (size, size))
    table -= table.gather(1, first.expand(-1, 1, size, -1)) - singles[:, 1, None]
    table -= table.gather(2, second.expand(-1, size, 1, -1)) - singles[:, 0, :, None]
    return table.flatten(1, 2).permute(2, 0, 1)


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
