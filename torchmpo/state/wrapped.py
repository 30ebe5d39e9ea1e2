"""A user's module as a function of one real vector, with the ratios of its amplitudes and a heat-bath sweep."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from torchmpo.errors import InputError, choice
from torchmpo.model.lattice import Lattice
from torchmpo.options import default_weight
from torchmpo.state.bases import frame

FORWARD_SITES = 2**15  # sites of all the configurations in one call of `forward`
TABLE_ENTRIES, MOST_CHAINS = 2**22, 4096  # of the ratios that are formed at once
BLIND = (
    "Some entries of the start are (nearly) 0, and no sample would see it move there. "
    "Write the module in the measurement basis, or use a plain PeriodicMPO."
)


def unwrapped(module: Any) -> Any:
    """Return what `torch.compile` or `DistributedDataParallel` has wrapped."""
    if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(module.module)
    inner = vars(module).get("_modules", {}).get("_orig_mod") if isinstance(module, nn.Module) else None
    return module if inner is None else unwrapped(inner)


def real_view(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


class Wrapped:
    """Holds a copy of the module. Its amplitudes are Σ_s Π_i frame[x_i, s_i] ρ_s, up to a constant.

    Configurations are drawn from their `power`: from p itself in the measurement basis, and else from |ρ|².
    """

    def __init__(self, module: nn.Module, lattice: Lattice, local_dim: int) -> None:
        if not lattice.is_finite:
            raise InputError("A module of your own needs a finite lattice.")
        self.module, self.lattice, self.local_dim = copy.deepcopy(unwrapped(module)).eval(), lattice, local_dim
        self.sites, self.size = lattice.sites, local_dim**2
        self.basis = choice("basis", getattr(self.module, "basis", "computational"), ["measurement", "computational"])
        self.trained = [each for each in self.module.parameters() if each.requires_grad]
        if not self.trained:
            raise InputError("The module has no trainable parameters.")
        self.device, self.power = self.trained[0].device, 1 if self.basis == "measurement" else 2
        self.frame = frame(self.basis, torch.zeros(1, self.size, dtype=torch.float64, device=self.device)).clone()
        if self.basis == "measurement":
            self.frame[:, 1:] *= default_weight(local_dim)
        self.inverse = torch.linalg.inv(self.frame)
        self._check_forward()

    def vector(self) -> Tensor:
        """Return the trainable parameters. A complex one gives its real and its imaginary part, side by side."""
        return torch.cat([real_view(each.detach()).flatten().double() for each in self.trained])

    def at(self, vector: Tensor) -> "Wrapped":
        """Set the parameters."""
        views = [real_view(each.data) for each in self.trained]
        for view, values in zip(views, vector.split([each.numel() for each in views]), strict=True):
            view.copy_(values.view(view.shape))
        return self

    def assignments(self, count: int) -> Tensor:
        """Return all configurations of so many sites, the first one slowest: (q^count, count)."""
        return torch.cartesian_prod(*[torch.arange(self.size, device=self.device)] * count).view(-1, count)

    @torch.no_grad()
    def logs(self, configurations: Tensor) -> Tensor:
        parts = configurations.split(max(1, FORWARD_SITES // self.sites))
        return torch.cat([self.module(each.long()) for each in parts])

    def chunk(self, sites: Tensor) -> int:
        """Return for how many configurations the ratios on these sets are formed at once."""
        entries = len(sites) * (8 * self.sites if sites.shape[1] == 1 else self.size ** sites.shape[1])
        return max(1, min(MOST_CHAINS, TABLE_ENTRIES // entries))

    def varied(self, configurations: Tensor, sites: Tensor, chosen: Tensor) -> Tensor:
        """Return the configurations in which a set has another assignment. `chosen` has rows of those three indices."""
        rows, sets, assigned = chosen.T
        values = self.assignments(sites.shape[1])[assigned].to(configurations.dtype)
        return configurations[rows].scatter_(1, sites[sets], values)

    def varied_logs(self, configurations: Tensor, sites: Tensor, chosen: Tensor) -> Tensor:
        parts = chosen.split(max(1, TABLE_ENTRIES // self.sites))
        found = [self.logs(self.varied(configurations.byte(), sites, each)) for each in parts if len(each)]
        return torch.cat(found) if found else torch.zeros(0, dtype=self.dtype, device=self.device)

    @torch.no_grad()
    def log_ratios(
        self,
        configurations: Tensor,
        sites: Tensor,
        wanted: Tensor | None = None,
        singles: Tensor | None = None,
        own: Tensor | None = None,
    ) -> Tensor:
        """Return log ρ(x′)/ρ(x) for every assignment x′ of each set. Shapes: (batch, N), (K, n) to (batch, K, qⁿ).

        Only the `wanted` entries need be right. `own` is log ρ(x), and `singles` are the ratios of all single sites.
        """
        offered = getattr(self.module, "log_ratios", None)
        if offered and (ratios := offered(configurations, sites)) is not NotImplemented:
            return ratios
        assignments, own = self.assignments(sites.shape[1]), self.logs(configurations) if own is None else own
        changes = (configurations[:, sites, None] != assignments.T).sum(2, dtype=torch.uint8)
        ratios = own.new_zeros(changes.shape)
        for slot in range(sites.shape[1] if singles is not None else 0):
            ratios += singles[:, sites[:, slot]][..., assignments[:, slot]]  # type: ignore[index]
        is_new = changes > (singles is not None)
        chosen = (is_new if wanted is None else is_new & wanted).nonzero()
        ratios[chosen.unbind(1)] = self.varied_logs(configurations, sites, chosen) - own[chosen[:, 0]]
        return ratios

    def sweep(self, configurations: Tensor, source: torch.Generator, diagonal: bool = False) -> Tensor:
        """Draw each site in turn, given the others. The `diagonal` is what a trace sums: ⟨σ|ρ|σ⟩, or all outcomes."""
        allowed = self.inverse[0].abs() > 1e-9 if diagonal else torch.ones_like(self.inverse[0], dtype=torch.bool)
        sites, parts = torch.arange(self.sites, device=self.device).view(-1, 1, 1), []
        for part in configurations.split(MOST_CHAINS):
            part = part.to(torch.long, copy=True)
            own = None if hasattr(self.module, "log_ratios") else self.logs(part)
            for site, uniforms in enumerate(torch.rand(self.sites, len(part), 1, generator=source, device=self.device)):
                ratios = self.log_ratios(part, sites[site], allowed, own=own)[:, 0]
                logs = (ratios.real * (1 if diagonal else self.power)).nan_to_num(-1e30, 1e30, -1e30)
                bounds = logs.masked_fill(~allowed, -math.inf).softmax(1).cumsum(1)
                part[:, site] = chosen = (bounds[:, :-1] <= uniforms * bounds[:, -1:]).sum(1)
                if own is not None:
                    own = own + ratios.gather(1, chosen[:, None])[:, 0]
                    own = own if own.isfinite().all() else self.logs(part)
            parts.append(part.byte())
        return torch.cat(parts)

    def _check_forward(self) -> None:
        source = torch.Generator(self.device).manual_seed(0)
        batch = torch.randint(self.size, (3, self.sites), generator=source, device=self.device)
        try:
            with torch.no_grad():
                logs, alone = self.module(batch), self.module(batch[1:2])
        except (RuntimeError, TypeError, IndexError, NotImplementedError) as error:
            raise InputError(
                f"forward must take integers of the shape (batch, {self.sites}), as that of PeriodicMPO does: {error}"
            ) from error
        if not torch.is_tensor(logs) or logs.shape != (3,) or not (logs.is_floating_point() or logs.is_complex()):
            raise InputError("forward must give one logarithm for each configuration, as that of PeriodicMPO does.")
        if logs.isnan().any() or not torch.allclose(logs[1].real, alone[0].real, rtol=1e-3, atol=1e-3):
            raise InputError("forward gives NaN, is random, or depends on the rest of the batch.")
        if not logs.isfinite().all():
            raise InputError(BLIND)
        if logs.is_complex() and self.basis == "measurement":
            raise InputError("In the measurement basis forward must give real logarithms of probabilities.")
        self.dtype = logs.dtype
