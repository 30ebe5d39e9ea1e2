"""The state of a user's module. Its observables are exact sums if the configurations are few, and else sampled."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchmpo.errors import InputError
from torchmpo.machine.groups import Group
from torchmpo.machine.memory import require_memory
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian, current_model
from torchmpo.saving import is_same
from torchmpo.state.base import State
from torchmpo.state.dense import DenseMatrix
from torchmpo.state.ensemble import TracedEnsemble
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.traced import Traced, matrix_of
from torchmpo.state.wrapped import Wrapped, unwrapped

SAMPLES = 5000
BLOCKS = 16  # of independent chains, whose scatter gives the standard errors
SLOWEST = 0.9  # the largest autocorrelation that the sweeps make up for; a run warns of a larger one


def as_state(start: Any, model: Lindbladian) -> Any:
    """Return the state of a module of the user's own. A plain MPO, and any other start, stay as they are."""
    start = unwrapped(start)
    return ModuleState.of(start, model) if _is_custom(start) else start


def refuse_module(start: Any, caller: str) -> None:
    """Refuse a module of the user's own, its state or its result, as the start of a function that needs an MPO."""
    if _is_custom(unwrapped(start)) or ModuleState in (type(start), type(getattr(start, "state", None))):
        raise InputError(f"{caller} is not available for a module of your own. Use evolve, TDVP or TDVPModule.")


def _is_custom(start: Any) -> bool:
    is_form = isinstance(start, State) and not (isinstance(start, PeriodicMPO) and start.has_own_forward)
    return isinstance(start, nn.Module) and not is_form


@dataclass(eq=False)
class ModuleState(State):
    """The module at the parameters `vector`. A saved state has no `wrapped` module, since a file holds no code.

    Observables take `samples` configurations, which follow from the `key`. They begin at the `chains`, if given.
    """

    kind = "module"
    lattice: Lattice
    levels: int
    vector: Tensor
    wrapped: Wrapped | None
    samples: int = SAMPLES
    key: tuple[int, ...] = (0,)
    chains: Tensor | None = None
    saved: dict[str, Any] | None = None

    @classmethod
    def of(cls, module: nn.Module, model: Lindbladian) -> Self:
        wrapped = Wrapped(module, current_model(model).snapshot().lattice, model.local_dim)
        return cls(wrapped.lattice, model.local_dim, wrapped.vector(), wrapped)

    @property
    def form(self) -> str:
        return "a module of your own"

    @property
    def local_dim(self) -> int:
        return self.levels

    @property
    def bond_dim(self) -> int:
        return 1

    @property
    def typical_bond(self) -> float:
        """A module stays on the kind of device that it is on."""
        return 1 if self.vector.is_cpu else math.inf

    @property
    def device(self) -> torch.device:
        return self.vector.device

    @property
    def is_enumerated(self) -> bool:
        return self.levels ** (2 * min(self.lattice.sites, 32)) <= self.samples

    @property
    def module(self) -> nn.Module:
        """A copy of the module, with the parameters of this state."""
        return copy.deepcopy(self.ready().module)

    def state_dict(self) -> dict[str, Any]:
        """Return what the module's `load_state_dict` takes."""
        return self.saved or {name: each.cpu().clone() for name, each in self.ready().module.state_dict().items()}

    def is_held_by(self, module: nn.Module) -> bool:
        """Say whether a module has just the parameters and buffers of this state."""
        return is_same(dict(module.state_dict()), dict(self.ready().module.state_dict()))

    def use(self, module: nn.Module) -> Self:
        """Give a saved state the code of its module, so that it can be measured and go on. Returns the state."""
        wrapped = Wrapped(module, self.lattice, self.levels)
        try:
            wrapped.module.load_state_dict(self.state_dict())
        except RuntimeError as error:
            raise InputError(f"This is not the module that was saved: {error}") from error
        self.wrapped, self.vector, self.saved = wrapped, wrapped.vector(), None
        return self

    def ready(self) -> Wrapped:
        if self.wrapped is None:
            raise InputError("A file holds the parameters of a module, and not its code. Call state.use(module) first.")
        return self.wrapped.at(self.vector)

    def record(self) -> dict[str, Any]:
        own = {"levels": self.levels, "vector": self.vector.cpu().clone(), "samples": self.samples, "key": self.key}
        return {"kind": self.kind, "saved": self.state_dict(), **own}

    @classmethod
    def from_record(cls, lattice: Lattice, record: dict[str, Any], device: torch.device) -> Self:
        own = {name: record[name] for name in ("samples", "key", "saved")}
        return cls(lattice, record["levels"], record["vector"].to(device), None, **own)

    def copy(self, device: torch.device | None = None) -> Self:
        if self.wrapped is None or device in (None, self.device):
            return replace(self)
        wrapped = Wrapped(self.module.to(device), self.lattice, self.levels)
        return replace(self, wrapped=wrapped, vector=wrapped.vector(), chains=None)

    def traced(self) -> Traced:
        return self._dense.traced() if self.is_enumerated else TracedEnsemble(self)  # type: ignore[arg-type]

    def renyi2(self) -> float:
        """The noise of a sampled purity grows exponentially with the sites, so there is none."""
        return self._dense.renyi2() if self.is_enumerated else math.nan

    def purity(self, sites: Sequence[int]) -> float:
        return float(self.traced().marginal(sites).square().sum())

    def draw(self, shots: int, bases: np.ndarray, source: torch.Generator) -> tuple[np.ndarray, float]:
        return self._dense.draw(shots, bases, source) if self.is_enumerated else super().draw(shots, bases, source)

    def as_mpo(self) -> Any:
        return self._dense.as_mpo() if self.is_enumerated else super().as_mpo()

    def independent_parts(self, group: Group) -> list[Traced]:
        """The ranks share the drawing."""
        if self.is_enumerated:
            return []
        if "parts" not in vars(self):
            own = self._drawn(range(self._count)[group.part(self._count)])
            blocks = [Block(self, *each) for part in group.gather(own) for each in part]
            vars(self)["parts"] = [(1 / len(blocks), each) for each in blocks]
        return [each for _, each in self.parts]

    @functools.cached_property
    def parts(self) -> list[tuple[float, "Block"]]:
        return [(1 / self._count, Block(self, *each)) for each in self._drawn(range(self._count))]

    @property
    def _count(self) -> int:
        return min(BLOCKS, self.samples)

    @functools.cached_property
    def _dense(self) -> DenseMatrix:
        wrapped, sites = self.ready(), self.lattice.sites
        logs = wrapped.logs(wrapped.assignments(sites)).to(torch.complex128)
        values = (logs - logs.real.max()).exp()
        for _ in range(sites):
            values = values.reshape(wrapped.size, -1).T @ wrapped.inverse.T.to(values)
        values = (values / values.flatten()[0]).real / self.levels ** (sites / 2)
        return DenseMatrix(self.lattice, matrix_of(values.reshape((wrapped.size,) * sites), self.levels))

    def _drawn(self, blocks: range) -> list[tuple[Tensor, Tensor | None]]:
        """Return each block's configurations. In the measurement basis, also each site's state given the others."""
        if not blocks:
            return []
        wrapped, count, sites = self.ready(), self.samples // self._count, self.lattice.sites
        seed = np.random.SeedSequence([*self.key, blocks.start]).generate_state(1, np.uint64)[0]
        source = torch.Generator(self.device).manual_seed(int(seed))
        if self.chains is not None and wrapped.basis == "measurement" and len(self.chains) >= self.samples:
            drawn = self.chains[blocks.start * count : blocks.stop * count].to(self.device)
        else:
            levels = torch.randint(self.levels, (len(blocks) * count, sites), generator=source, device=self.device)
            drawn = levels * (self.levels + 1)
        # The chains come from an earlier state. They sweep until what they remember of it is below the noise.
        before = wrapped.sweep(drawn, source, diagonal=True)
        drawn = wrapped.sweep(before, source, diagonal=True)
        kept = _autocorrelation(before, drawn, wrapped.size)
        for _ in range(2, math.ceil(math.log(self.samples * sites) / 2 / -math.log(kept))):
            drawn = wrapped.sweep(drawn, source, diagonal=True)
        if wrapped.basis != "measurement":
            return [(each, None) for each in drawn.cpu().split(count)]
        singles = torch.arange(sites, device=self.device)[:, None]
        chances = [wrapped.log_ratios(each.long(), singles).softmax(2) for each in drawn.split(wrapped.chunk(singles))]
        return list(zip(drawn.cpu().split(count), torch.cat(chances).float().cpu().split(count), strict=True))


def _autocorrelation(before: Tensor, after: Tensor, size: int) -> float:
    """Return the largest correlation that the number of sites in one local state keeps over a sweep."""
    first, second = (nn.functional.one_hot(each.long(), size).sum(1).double() for each in (before, after))
    kept = nn.functional.cosine_similarity(first - first.mean(0), second - second.mean(0), dim=0)
    return float(kept.max().clamp(1 - SLOWEST, SLOWEST))


class Block(Traced):
    """Reduced states from one block of samples. A site's mean given all others scatters far less than its outcome.

    So the last site of a set is always summed over, which is the estimator of Rao and Blackwell.
    """

    def __init__(self, state: ModuleState, drawn: Tensor, chances: Tensor | None) -> None:
        super().__init__(state)
        self._state, self._drawn = replace(state, chains=None), drawn.to(self.device)
        self._chances = None if chances is None else chances.to(self.device)
        inverse = state.ready().inverse
        self._duals = (inverse / (inverse[0, 0] * self.local_dim**0.5)).T

    def traced(self) -> Self:
        return self

    def site_marginals(self) -> Tensor:
        return self._singles

    def marginal(self, sites: Sequence[int]) -> Tensor:
        size = self.local_dim**2
        require_memory(32.0 * len(self._drawn) * size ** min(len(sites), 99), "This reduced state", "Take fewer sites.")
        if self._chances is None:
            return self._enumerated(np.array([list(sites)]))[0]
        return self._moments(dict.fromkeys(sites, torch.eye(size).to(self._duals))).view((size,) * len(sites))

    def product(self, factors: dict[int, Tensor]) -> complex:
        if self._chances is None:
            return super().product(factors)
        return complex(self._moments({site: each[:, None].to(torch.complex128) for site, each in factors.items()}))

    def pair_marginals(self, pairs: np.ndarray) -> Tensor:
        if self._chances is None:
            return self._enumerated(pairs)
        first, second = pairs.T.tolist()
        return self._covariance[first, :, second] + self._singles[first, :, None] * self._singles[second, None]

    @functools.cached_property
    def _singles(self) -> Tensor:
        if self._chances is None:
            return self._enumerated(np.arange(self.cell)[:, None])
        chances = self._chances.double().mean(0)
        return chances / chances.sum(1, keepdim=True) @ self._duals

    @functools.cached_property
    def _covariance(self) -> Tensor:
        assert self._chances is not None
        given = (self._chances.double() @ self._duals - self._singles).flatten(1)
        covariance = self._duals[self._drawn.long()].flatten(1).T @ given / len(given)
        return ((covariance + covariance.T) / 2).view(*self._singles.shape * 2)

    def _moments(self, factors: dict[int, Tensor]) -> Tensor:
        """Return the mean product of the components of these sites, each times its matrix."""
        assert self._chances is not None
        outcomes, total = self._duals.new_ones(len(self._drawn), 1), self._duals.new_ones(1)
        for site, matrix in factors.items():
            duals, mean = self._duals.to(matrix) @ matrix, self._singles[site].to(matrix) @ matrix
            given, outcomes = self._chances[:, site].to(matrix) @ duals - mean, outcomes.to(matrix)
            total = (total[:, None] * mean + outcomes.T @ given / len(given)).flatten()
            outcomes = (outcomes[:, :, None] * duals[self._drawn[:, site].long(), None]).flatten(1)
        return total

    def _enumerated(self, sets: np.ndarray) -> Tensor:
        """Return the mean of each set's state, given the levels of the other sites."""
        wrapped, sites = self._state.ready(), torch.as_tensor(sets, device=self.device)
        total = torch.zeros((), dtype=torch.float64, device=self.device)
        for part in self._drawn.split(wrapped.chunk(sites)):
            logs = wrapped.log_ratios(part.long(), sites).to(self._duals.dtype)
            values = (logs - logs.real.amax(2, keepdim=True)).exp()
            for _ in range(sites.shape[1]):
                values = (values.unflatten(2, (wrapped.size, -1)).mT @ self._duals).flatten(2)
            total = (values / values[..., :1]).real.sum(0) + total
        scale = len(self._drawn) * self.local_dim ** (sites.shape[1] / 2)
        return (total / scale).view(len(sites), *[wrapped.size] * sites.shape[1])
