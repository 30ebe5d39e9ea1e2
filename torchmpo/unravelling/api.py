"""`trajectories`: the dynamics of a weakly noisy model, as a mean over kets."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from torchmpo.driver import drive, planned_in, warn_about
from torchmpo.lists import Listed, is_list, takes_lists
from torchmpo.model.lindbladian import current_model
from torchmpo.model.noise import AtomNoise
from torchmpo.options import RunOptions
from torchmpo.runs.result import Result
from torchmpo.state.module import refuse_module
from torchmpo.unravelling.folder import EnsembleFolder
from torchmpo.unravelling.run import EnsembleRun


@takes_lists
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
) -> Any:
    """Solve dρ/dt = Lρ as `evolve` does, by a mean over kets that jump. Each column gets its standard error.

    `accuracy` bounds the bias from `bond_dim` and the steps. Without `trajectories` it also sets their number, so
    that it is two standard errors. `model` may be a function that draws a model from a NumPy generator, and `noise`
    an `AtomNoise`: both give each trajectory a Hamiltonian of its own. With `unravelling="physical"` the jumps are
    those of the model, and the result has their record. With `resume`, a run in `out` goes on, or gets more.
    The trajectories spread over all cores, or `workers` of them. A list of models gives a list of results.

    >>> import torchmpo as tm
    >>> model = tm.Lindbladian(tm.Chain(2)).add_jump("-", 1.0)
    >>> result = tm.trajectories(model, "+z", [0, 1], trajectories=200, seed=0, progress=False)
    >>> bool(abs(result["mz"][1] + 0.264) < 3 * result["mz_stderr"][1] < 0.15)
    True
    """
    refuse_module(start, "trajectories")
    checked = RunOptions.of(accuracy=accuracy, bond_dim=bond_dim, seed=seed, **options)

    def solve(
        model: Any, start: Any, options: RunOptions, out: Any, resume: bool | None = None, shown: bool = False
    ) -> Result:
        own = None if noise is None else AtomNoise.of(noise)
        if own is not None:
            draw = functools.partial(own.draw, current_model(model))
            model = draw if own.varies else draw(np.random.default_rng(0))
        plan = functools.partial(EnsembleRun, model, start, times, options, trajectories, unravelling, noise=own)
        with planned_in(out, out is not None if resume is None else resume, EnsembleFolder, plan) as (run, place):
            return drive(run, progress=shown, place=place)

    if is_list(model):
        return Listed(model, start, checked, out, resume, progress).results(solve, times)
    return warn_about(solve(model, start, checked, out, resume, progress))
