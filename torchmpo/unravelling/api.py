"""`trajectories`: the dynamics of a weakly noisy model, as a mean over kets."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from torchmpo.driver import read_checkpoint, warn_about
from torchmpo.errors import InputError
from torchmpo.files.lock import claimed
from torchmpo.machine.processes import current_group
from torchmpo.model.lindbladian import current_model
from torchmpo.model.noise import AtomNoise
from torchmpo.options import RunOptions
from torchmpo.runs.result import Result
from torchmpo.unravelling.run import EnsembleRun


def trajectories(
    model: Any,
    start: Any,
    times: Any,
    *,
    trajectories: int | None = None,
    accuracy: float | None = None,
    bond_dim: int | None = None,
    seed: int | None = None,
    noise: Any = None,
    unravelling: str = "auto",
    out: str | Path | None = None,
    resume: bool = False,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Solve dρ/dt = Lρ as `evolve` does, by a mean over kets that jump. Each column gets its standard error.

    `accuracy` bounds the bias from `bond_dim` and the steps. Without `trajectories` it also sets their number, so
    that it is two standard errors. `model` may be a function that draws a model from a NumPy generator, and `noise`
    an `AtomNoise`: both give each trajectory a Hamiltonian of its own. With `unravelling="physical"` the jumps are
    those of the model, and the result has their record. With `resume`, a run in `out` goes on, or gets more.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Chain(2)).add_jump("-", 1.0)
    >>> result = tm.trajectories(model, "+z", [0, 1], trajectories=200, seed=0, progress=False)
    >>> bool(abs(result["mz"][1] + 0.264) < 3 * result["mz_stderr"][1] < 0.15)
    True
    """
    checked = RunOptions.of(accuracy=accuracy, bond_dim=bond_dim, seed=seed, **options)
    if noise is not None:
        draw = functools.partial(AtomNoise.of(noise).draw, current_model(model))
        model = draw if AtomNoise.of(noise).varies else draw(np.random.default_rng(0))
    planned = functools.partial(EnsembleRun, model, start, times, checked, trajectories, unravelling)
    if out is None:
        if resume:
            raise InputError("resume needs out, the folder of the run.")
        return warn_about(planned().carry_out(progress))
    path = Path(out)
    exists = resume and current_group().on_root((path / "run.json").exists)
    fresh = None if exists else planned()  # bad input leaves no folder behind
    with claimed(path, new=not exists):
        return warn_about((fresh or planned(saved_plan(path))).carry_out(progress, path))


def saved_plan(path: Path) -> dict[str, Any] | None:
    """Return the plan of the trajectories in a folder."""
    checkpoint = read_checkpoint(path)
    if checkpoint is not None and "ensemble" not in checkpoint:
        raise InputError(f"{path} holds a run of evolve, and no trajectories. Choose another folder.")
    return checkpoint and checkpoint["ensemble"]
