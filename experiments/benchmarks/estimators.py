"""Monte Carlo beside contraction, at the same bond dimension and with their defaults, and what "auto" takes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common
from experiments.benchmarks.lab import warm_up

CASES = ((tm.Ring(200), 10), (tm.Ring(10), 10), (tm.Ring(20), 14), (tm.Torus(4, 4), 8), (tm.Chain(20), 10))


def rows(quick: bool) -> Iterator[dict[str, Any]]:
    for lattice, bond_dim in [(tm.Ring(6), 3)] if quick else CASES:
        model, seconds, results = tm.models.competing_ising(lattice), {}, []
        start = common.run(model, "-y", [0.1], bond_dim=bond_dim)
        common.run(model, "-y", [1e-3], bond_dim=2, estimator="monte-carlo", samples=50)  # loads the compiled loops
        for name in ("contraction", "monte-carlo"):
            seconds[name], result = common.timed(partial(common.run, model, start, [0.15], estimator=name))
            results.append(result)
        figures = {"slower": seconds["monte-carlo"] / seconds["contraction"], "auto": start.settings["estimator"]}
        apart = np.abs(results[0].profiles - results[1].profiles).max()
        yield {"lattice": str(lattice), "bond_dim": bond_dim, **seconds, **figures, "apart": apart}


def study(quick: bool) -> tuple[list[dict[str, Any]], None]:
    warm_up()
    return common.listed(rows(quick)), None
