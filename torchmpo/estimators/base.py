"""What the optimizer asks of an estimator."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from torchmpo.estimators.systems import Motion, System
from torchmpo.model.generator import Generator

LONG_RING = 100  # sites; from here on, defaults and estimates take a product round the ring to have rank one


class Estimator(ABC):
    """Turns tensors (D, q, χ, χ) and a generator, both in the weighted basis, into the equations of motion.

    An estimator serves one optimizer.
    """

    name: str

    @abstractmethod
    def default_stepping(self, tensors: Tensor, generator: Generator) -> tuple[str, float]:
        """Return the default integrator and tolerance, or refuse a problem that the options do not fit."""

    @abstractmethod
    def prepare(self, tensors: Tensor, generator: Generator) -> Tensor:
        """Begin a step. Return the same ρ in the gauge and scale that suit this estimator.

        Returning the very object that was passed says that the velocity last found there still holds.
        """

    @abstractmethod
    def estimate(self, tensors: Tensor, generator: Generator) -> System:
        """Return the equations of motion at one stage of the step."""

    @abstractmethod
    def residual(self, tensors: Tensor, generator: Generator, motion: Motion) -> float:
        """Return ‖Lρ − v‖ per √site. Called once for each accepted step."""

    @abstractmethod
    def memory(self, tensors: Tensor, generator: Generator) -> float:
        """Estimate the bytes that one process needs."""

    @abstractmethod
    def cost(self, tensors: Tensor, generator: Generator) -> float:
        """Estimate the floating-point operations of one stage, on one process."""

    def settings(self, tensors: Tensor, sites: int) -> dict[str, Any]:
        """Return the estimator's own options, as they were resolved."""
        return {}

    @abstractmethod
    def diagnostics(self) -> dict[str, float]:
        """Return figures about the last step."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed run needs, as tensors and plain values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned."""
