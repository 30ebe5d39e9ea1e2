"""Pulser's configuration, with torchmpo's few options."""

from typing import Any

from pulser.backend import EmulationConfig

from torchmpo.errors import InputError, choice, flag, integer
from torchmpo.options import RunOptions
from torchmpo.pulser.operator import MPOOperator
from torchmpo.pulser.state import MPOState

OWN = ("accuracy", "bond_dim", "device", "seed", "progress", "method", "workers")
# Options of Pulser's own emulator that ask nothing of another backend at these values.
HARMLESS: dict[str, list[Any]] = {
    "sampling_rate": [1],
    "solver": ["default", "MasterEquation"],
    "backend_options": [{}],
}


class MPOConfig(EmulationConfig):
    """`accuracy`, `bond_dim`, `device` and `workers` are those of `evolve`. `seed` fixes the noise and the shots.

    `method` says how jumps are followed: by the "density-matrix", by "trajectories", or by the faster one.

    >>> from pulser.backend import Occupation
    >>> MPOConfig(observables=[Occupation()], accuracy=1e-2).accuracy
    0.01
    """

    _state_type, _operator_type = MPOState, MPOOperator

    def __init__(
        self,
        *,
        accuracy: float | None = None,
        bond_dim: int | None = None,
        device: str = "auto",
        seed: int | None = None,
        progress: bool = False,
        method: str = "auto",
        workers: int | None = None,
        **options: Any,
    ) -> None:
        RunOptions.of(accuracy=accuracy, bond_dim=bond_dim, workers=workers)
        shown = [flag("progress", progress), options.pop("print_progress", False), options.pop("progress_bar", False)]
        for name in sorted(set(options) - self._expected_kwargs()):
            if (value := options.pop(name)) not in HARMLESS.get(name, ()):
                raise InputError(f"MPOBackend does not support {name} = {value!r}. Its options are {', '.join(OWN)}.")
        own: tuple[Any, ...] = (
            accuracy,
            bond_dim,
            device,
            None if seed is None else integer("seed", seed, 0, 2**32 - 1),
            any(shown),
            choice("method", method, ["auto", "density-matrix", "trajectories"]),
            workers,
        )
        super().__init__(**dict(zip(OWN, own, strict=True)), **options)

    def _expected_kwargs(self) -> set[str]:
        return super()._expected_kwargs() | {*OWN, "default_num_shots"}
