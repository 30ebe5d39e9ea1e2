"""Fit the noise of Aquila to every second task of a saved bloqade batch, and predict the others.

The batch is time-sweep-job.json of QuEra Computing's repository bloqade-analog-examples: four copies of a chain of 11.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments import common
from torchmpo.braket import fit_noise

ATOMS = 11
PARAMETERS = ("dephasing", "detuning", "position", "false_positive", "false_negative")


def excitations(before: Any, after: Any) -> np.ndarray:
    return 1 - np.reshape(after, (-1, ATOMS))[np.reshape(before, (-1, ATOMS)).all(1)]


def one_chain(task: dict[str, Any]) -> dict[str, Any]:
    return task["task_ir"] | {"lattice": {name: each[:ATOMS] for name, each in task["task_ir"]["lattice"].items()}}


def predicted(task: dict[str, Any], noise: Any, shots: int) -> np.ndarray:
    from torchmpo.braket.simulator import Simulator

    found = [
        each.shotResult
        for each in Simulator().run(one_chain(task), shots, noise=noise, seed=0, accuracy=0.03).measurements
    ]
    return excitations([each.preSequence for each in found], [each.postSequence for each in found])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--trajectories", type=int, default=100)
    flags = parser.parse_args(arguments)
    batch = json.loads(flags.path.read_text())["bloqade.task.batch.RemoteBatch"]["tasks"]
    tasks, started = [each[1]["bloqade.task.braket.BraketTask"] for each in batch], time.monotonic()
    fit = fit_noise(
        tasks[::2], [each["task_result_ir"] for each in tasks[::2]], PARAMETERS, trajectories=flags.trajectories
    )
    common.say(f"{fit}\nThe fit took {time.monotonic() - started:.0f} s.")
    misses, ordered = [], 1 - np.arange(ATOMS) % 2
    for task in tasks[1::2]:
        shots = task["task_result_ir"]["shot_outputs"]
        measured = excitations(*([each[name] for each in shots] for name in ("pre_sequence", "post_sequence")))
        found = [predicted(task, noise, 5000) for noise in (fit.noise, None)]
        misses.append([each.mean(0) - measured.mean(0) for each in found])
        orders = [f"{(each == ordered).all(1).mean():.3f}" for each in (measured, *found)]
        common.say("Perfect order: measured {}, predicted {}, without noise {}".format(*orders))
    common.say(
        "⟨n_i⟩ is off by {:.3f}, and by {:.3f} without noise.".format(*np.sqrt(np.square(misses).mean(axis=(0, 2))))
    )


if __name__ == "__main__":
    main()
