"""How much memory this process may take. The host's part works without PyTorch, which the command loads late."""

from typing import TYPE_CHECKING

import psutil

from torchmpo.errors import TooLarge

if TYPE_CHECKING:
    import torch


def host_memory() -> int:
    """Return the bytes that are free on this machine."""
    return psutil.virtual_memory().available


def free_memory(device: "torch.device") -> int:
    """Return the bytes that this process may still take on `device`."""
    import torch

    from torchmpo.machine.processes import current_group

    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return host_memory() // current_group().local_size


def require_memory(needed: float, what: str, advice: str, available: float | None = None) -> None:
    """Refuse `what` if it takes more bytes than there are."""
    available = host_memory() if available is None else available
    if needed > available:
        raise TooLarge(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free. {advice}"
        )
