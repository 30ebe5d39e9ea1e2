"""Open chains as lists of tensors (q, left bond, right bond), without padding."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.state.transfer import bonds_in_use, boundary_vectors


def padded(tensors: Sequence[Any], device: torch.device) -> Tensor:
    """Return tensors or arrays as one tensor (N, q, χ, χ) in double precision."""
    size = max(max(each.shape[1:]) for each in tensors)
    shape = (len(tensors), len(tensors[0]), size, size)
    on_host = isinstance(tensors[0], np.ndarray)
    result: Any = np.zeros(shape) if on_host else torch.zeros(shape, dtype=torch.float64, device=device)
    for site, tensor in enumerate(tensors):
        result[site, :, : tensor.shape[1], : tensor.shape[2]] = tensor
    return torch.as_tensor(result, device=device)


def unpadded(tensors: Tensor) -> list[Tensor]:
    """Undo `padded`."""
    sizes = [1, *(max(1, size) for size in bonds_in_use(tensors)[1:]), 1]
    return [tensor[:, :left, :right] for tensor, left, right in zip(tensors, sizes, sizes[1:], strict=False)]


def one_site_means(tensors: Tensor) -> np.ndarray:
    """Return each site's state from padded tensors, with a first entry of 1: (1, ⟨x⟩, ⟨y⟩, ⟨z⟩) for two levels."""
    lefts, rights, scales = boundary_vectors(tensors[:, 0])
    return ((lefts[:-1, None, None] @ tensors @ rights[1:, None, :, None])[..., 0, 0] / scales[:, None]).cpu().numpy()


def distance(arrays: Any, first: Sequence[Any], second: Sequence[Any], ratio: float) -> float:
    """Return ‖first − ratio · second‖. Overlaps would lose half the digits; a sweep of QR loses none."""
    rest, width = arrays.array(np.array([[1.0, -ratio]])), 1
    for one, other in zip(first, second, strict=True):
        both = arrays.joined([rest[:, :width] @ one, rest[:, width:] @ other], 2)
        rest, width = arrays.triangle(both.reshape(-1, both.shape[2])), one.shape[2]
    return arrays.norm(rest[:, 0] + rest[:, 1])
