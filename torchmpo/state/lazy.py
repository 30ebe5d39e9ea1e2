"""An MPO that is built only when its tensors are asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmpo import limits
from torchmpo.model.gates import Gate
from torchmpo.state.base import State
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.uniform import UniformMPO


def _delegated(name: str, own: str | None = None) -> Any:
    """Return the attribute of the compact state while there is one, and else that of the MPO."""

    def read(self: "Lazy") -> Any:
        return (
            getattr(self.compact, name) if self.compact is not None else getattr(self.plain, own or name).__get__(self)
        )

    return property(read)


class Lazy(nn.Module):
    """Observables and shots read `compact`: a ket, a whole matrix or cumulants. Reading `tensors` does not change that.

    Once they are edited, they are the state, which is then of the class `plain`.
    """

    plain: Any

    def __init__(self, compact: State) -> None:
        nn.Module.__init__(self)
        self.lattice: Any = compact.lattice
        self._path: Any = None
        self._compact: State | None = compact
        self._as_built: tuple[torch.Tensor, Any] | None = None

    @property
    def compact(self) -> State | None:
        if self._compact is not None and self._as_built is not None:
            (tensors, path), now = self._as_built, self.tensors.detach()
            if not (now.dtype == tensors.dtype and now.equal(tensors.to(now)) and np.array_equal(path, self._path)):
                self.become_mpo()
        return self._compact

    def become_mpo(self) -> None:
        """Let the tensors be the state from now on."""
        self._build()
        self._compact = self._as_built = None

    form, local_dim, unit_cell, device = map(_delegated, ["form", "local_dim", "unit_cell", "device"])
    traced, renyi2, record, draw, fidelity = map(_delegated, ["traced", "renyi2", "record", "draw", "fidelity"])
    bond_dim = _delegated("shown_bond_dim", "bond_dim")

    @property
    def _parameters(self) -> dict[str, Any]:
        """PyTorch reads this for `parameters()` and `state_dict()`, also from a module that holds this one."""
        self._build()
        return vars(self)["_parameters"]

    @_parameters.setter
    def _parameters(self, parameters: dict[str, Any]) -> None:
        vars(self)["_parameters"] = parameters

    def __getattr__(self, name: str) -> Any:
        if name in ("tensors", "helix"):
            self._build()
        if name in vars(self) or name == "tensors":
            return vars(self)[name] if name in vars(self) else vars(self)["_parameters"][name]
        # A module would look among its parameters, and so build them for any name that is merely tried.
        return (
            super().__getattr__(name)
            if vars(self).get("_compact") is None or self._as_built
            else object.__getattribute__(self, name)
        )

    def extra_repr(self) -> str:
        return f"{self.lattice}, {self.form}" if isinstance(self.compact, Cumulants) else super().extra_repr()

    def copy(self, device: torch.device | None = None) -> Any:
        if self.compact is not None:
            return type(self)(self.compact.copy(device))
        return self.plain.from_record(self.lattice, self.record(), device or self.device)

    def apply_gate(self, gate: Gate, weight: float = 0.0) -> float:
        self.become_mpo()
        return self.plain.apply_gate(self, gate, weight)

    def _apply(self, fn: Callable, recurse: bool = True) -> Any:
        """A move to another device needs no MPO."""
        probe = fn(torch.zeros(0, dtype=torch.float64, device=self.device))
        if self.compact is not None and probe.dtype == torch.float64:
            self._compact = self.compact.copy(probe.device)
            if self._as_built is None:
                return self
        return super()._apply(fn, recurse)

    def _build(self) -> None:
        if (compact := vars(self).get("_compact")) is not None and self._as_built is None:
            with torch.inference_mode(False), torch.no_grad():
                built = compact.as_mpo()
                built = built.enlarged(bond_dim=max(built.bond_dim, min(compact.bond_dim, limits.BOND_DIM)))
                built = built.to(compact.device)
            vars(self)["_parameters"]["tensors"], self._path = built.tensors, getattr(built, "path", None)
            vars(self).update({"helix": built.helix} if isinstance(built, UniformMPO) else {})
            self._as_built = built.tensors.detach().clone(), self._path


class LazyMPO(Lazy, PeriodicMPO):
    plain = PeriodicMPO

    @property
    def path(self) -> np.ndarray | None:
        self._build()
        return self._path

    @path.setter
    def path(self, path: Any) -> None:
        self._build()
        PeriodicMPO.path.fset(self, path)  # type: ignore[attr-defined]


class LazyUniform(Lazy, UniformMPO):
    plain = UniformMPO


def compact_form(state: State) -> State:
    """Return what lies behind a state whose tensors have not been edited, and else the state itself."""
    return state.compact if isinstance(state, Lazy) and state.compact is not None else state


def whole_form(state: State) -> State:
    """Return that too, but for cumulants the state that another method gives."""
    own = compact_form(state)
    return own.solved() if isinstance(own, Cumulants) else own
