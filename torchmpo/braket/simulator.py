"""The simulator behind `LocalSimulator("torchmpo")`."""

import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
from braket.device_schema import DeviceCapabilities
from braket.simulator import BraketSimulator
from braket.task_result import TaskMetadata
from braket.task_result import analog_hamiltonian_simulation_task_result_v1 as schema

from torchmpo.braket.program import C6, SCHEMA, Program
from torchmpo.braket.shots import simulate
from torchmpo.errors import InputError, flag, integer, unknown
from torchmpo.model.noise import AtomNoise

NAME = "torchmpo"
OWN = ("noise", "accuracy", "bond_dim", "time_limit", "seed", "device", "workers", "progress_bar", "convention")
BRAKETS = ("rydberg_interaction_coef", "blockade_radius")
STEPPING = ("steps", "atol", "rtol", "solver_method", "order", "nsteps", "first_step", "max_step", "min_step")


class Metadata(TaskMetadata):
    """Braket's metadata, with torchmpo's `verdict`, the form of each group's state, and the phase's `convention`."""

    verdict: Any = None
    methods: Any = None
    convention: Any = None


class Simulator(BraketSimulator):
    """Runs an `AnalogHamiltonianSimulation`. The verdict is `result.task_metadata.verdict`."""

    DEVICE_ID = NAME

    def run(
        self,
        program: Any,
        shots: int = 100,
        *,
        noise: Any = None,
        accuracy: float | None = None,
        bond_dim: int | None = None,
        time_limit: float | None = None,
        seed: int | None = None,
        device: str = "auto",
        workers: int | None = None,
        progress_bar: bool = False,
        rydberg_interaction_coef: float = C6,
        blockade_radius: float | None = None,
        convention: str | None = None,
        **others: Any,
    ) -> schema.AnalogHamiltonianSimulationTaskResult:
        """`noise` is an `AtomNoise`, in µs and µm. `accuracy` is by default the shot noise, 1/(2√shots).

        `convention` is the sign of the phase, as in `to_model`. The whole space is kept at any `blockade_radius`.
        """
        _refuse(others)
        options = {"accuracy": accuracy, "bond_dim": bond_dim, "time_limit": time_limit, "device": device}
        options |= {"workers": workers, "progress": flag("progress_bar", progress_bar)}
        read = Program.of(program, rydberg_interaction_coef, convention, radius=blockade_radius)
        found = simulate(read, shots, AtomNoise.of(noise), seed, options)
        status = schema.AnalogHamiltonianSimulationShotMetadata(shotStatus="Success")
        measurements = [  # built without checks, which would take most of the time
            schema.AnalogHamiltonianSimulationShotMeasurement.construct(
                shotMetadata=status,
                shotResult=schema.AnalogHamiltonianSimulationShotResult.construct(
                    preSequence=before, postSequence=after
                ),
            )
            for before, after in zip(found.before.tolist(), found.after.tolist(), strict=True)
        ]
        metadata = Metadata(
            id=str(uuid.uuid4()),
            shots=shots,
            deviceId=NAME,
            verdict=found.verdict,
            methods=found.methods,
            convention=read.convention,
        )
        return schema.AnalogHamiltonianSimulationTaskResult.construct(taskMetadata=metadata, measurements=measurements)

    def run_multiple(
        self, programs: Sequence[Any], *arguments: Any, max_parallel: int | None = None, **options: Any
    ) -> list[schema.AnalogHamiltonianSimulationTaskResult]:
        """Run the programs in turn, each on all cores and with its own draws."""
        seed = options.pop("seed", None)
        seeds = np.random.default_rng(None if seed is None else integer("seed", seed, 0)).integers(
            2**62, size=len(programs)
        )
        return [
            self.run(each, *arguments, seed=own, **options) for each, own in zip(programs, seeds.tolist(), strict=True)
        ]

    @property
    def properties(self) -> DeviceCapabilities:
        service = {"executionWindows": [], "shotsRange": [1, 10**7]}
        action = {SCHEMA: {"actionType": SCHEMA, "version": ["1"]}}
        return DeviceCapabilities.parse_obj({"service": service, "action": action, "deviceParameters": {}})


def _refuse(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name in STEPPING:
            raise InputError(
                f"{name} sets the steps of Braket's own simulator. Here they adapt: give accuracy instead."
            )
        if name != "inputs" or value:
            raise unknown("option", name, [*OWN, *BRAKETS])
