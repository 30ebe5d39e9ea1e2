"""The cumulants: the reference cases by default, their growth with the sites, their compiled loops, and other codes."""

import functools
import multiprocessing
import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common
from torchmpo.driver import drive
from torchmpo.options import RunOptions
from torchmpo.runs.run import Run

Rows = Iterator[dict[str, Any]]
PLANES = ("dipolar_plane", "triangular_plane", "cubic", "competing_field_plane")
ARRAYS = ("lab/closed_form_8x8", "large/closed_form_20x20", "large/closed_form_6x6x6")


def warm_up() -> None:
    common.run_case("infinite/triangular_plane", 2, order=3, accuracy=0.1)


def _measured(name: str, rows: int | None = None, **options: Any) -> dict[str, Any]:
    seconds, result = common.timed(functools.partial(common.run_case, name, rows, **options))
    own = {key: result.settings.get(key, "") for key in ("method", "order", "sets")}
    figures = {"error": common.largest_error(result.table, common.case(name)[-1]), "seconds": seconds}
    return {"case": name, **options, **own, **figures, "measured": result.verdict.error_estimate}


def cases(quick: bool) -> Rows:
    """Each with its search, at the defaults but for the accuracy."""
    warm_up()
    planes = [(f"infinite/{name}", 1e-3) for name in PLANES]
    for name, accuracy in planes[1:2] if quick else [*planes, *((name, 3e-3) for name in ARRAYS)]:
        yield _measured(name, 2 if quick else None, accuracy=accuracy)


def limit(quick: bool) -> Rows:
    """The least error on the dipolar plane in ten minutes."""
    warm_up()
    options: dict[str, Any] = {"method": "cumulants", "accuracy": 1e-5, "time_limit": 3 if quick else 600}
    yield _measured("infinite/dipolar_plane", 2 if quick else None, **options)


def _too_strong() -> Iterator[tuple[str, tm.Lindbladian, Any, float]]:
    """Yield models on which the series does not converge, each with a start and a time."""
    hopping = tm.Lindbladian(tm.Patch(5, 5)).add_coupling("x", "x", 0.5, alpha=3).add_coupling("y", "y", 0.5, alpha=3)
    yield "closed dipolar XY, 5 x 5", hopping, ["+z", "-z"], 1
    ising = tm.Lindbladian(tm.Patch(5, 5)).add_field("x", 1.5).add_coupling("z", "z", 1)
    yield "closed Ising quench, 5 x 5", ising, "-z", 1
    for name, lattice in (("4 x 4", tm.Patch(4, 4)), ("infinite plane", tm.InfinitePlane())):
        ising = tm.Lindbladian(lattice).add_field("x", 2).add_coupling("z", "z", 1).add_jump("-")
        yield f"Ising near its transition, {name}", ising, "-z", 1.5
    for c6 in (3, 30):
        atoms = tm.models.rydberg_array(tm.Patch(4, 4), rabi=2.0, detuning=0.0, c6=c6, decay=0.1)
        yield f"blockade of {c6 / 2:g} Rabi frequencies, 4 x 4", atoms, "-z", 2


def hand_over(quick: bool) -> Rows:
    """The time until the default gives the cumulants up, beside that of the MPO or the ket, which may take a minute."""
    warm_up()
    for name, model, start, time in list(_too_strong())[-1 if quick else 0 :]:
        options = RunOptions.of(accuracy=1e-2, time_limit=1 if quick else 60)
        tried, run = common.timed(functools.partial(_until_handed_over, model, start, np.linspace(0, time, 6), options))
        rest, result = common.timed(functools.partial(drive, run, progress=False))
        own = {"method": result.settings["method"], "trusted": result.verdict.trusted}
        yield {"case": name, **own, "cumulants_seconds": tried, "other_seconds": rest, "share": tried / rest}


def _until_handed_over(*arguments: Any) -> Run:
    run = Run(*arguments)
    while run.plan.method == "cumulants" and not run.finished:
        run.advance()
    return run


def _square(side: int) -> dict[str, Any]:
    """Return the time and the peak memory of one array, in a process of its own."""
    warm_up()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    model = tm.Lindbladian(tm.Patch(side, side)).add_coupling("z", "z", 0.25, alpha=3).add_jump("-")
    seconds, result = common.timed(lambda: common.run(model, "+x", np.linspace(0, 2, 21).tolist(), accuracy=3e-3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    own = {"sites": side**2, "sets": result.settings["sets"], "seconds": seconds, "peak_gigabytes": peak / 1e6}
    return own | {"ms_per_site": 1e3 * seconds / side**2, "added_megabytes_per_site": (peak - before) / 1e3 / side**2}


def scaling(quick: bool) -> Rows:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        yield from pool.map(_square, [4] if quick else [10, 20, 32])


def twin(quick: bool) -> Rows:
    """The compiled loops beside PyTorch."""
    warm_up()
    for compiled in (True, False):
        yield _measured(
            "infinite/dipolar_plane", 2 if quick else None, accuracy=1e-3, method="cumulants", compiled=compiled
        )


def pauli(quick: bool) -> Rows:
    """Pauli propagation gives four columns, and the error of both is that of those."""
    if quick:
        yield _measured("lab/square_4x4", 2, accuracy=1e-2)
        return
    from experiments.benchmarks import pauli_peer

    warm_up()
    for name in pauli_peer.MODELS:
        true = {
            key: each for key, each in common.case(f"lab/{name}")[-1].items() if key in ("mx", "my", "cxx_1", "cyy_1")
        }
        for accuracy in (0.1, 3e-2, 1e-2, 3e-3):
            seconds, result = common.timed(functools.partial(common.run_case, f"lab/{name}", accuracy=accuracy))
            error = common.largest_error(result.table, true)
            yield {
                "case": name,
                "method": result.settings["method"],
                "setting": accuracy,
                "seconds": seconds,
                "error": error,
            }
        for cutoff in (1e-3, 1e-4, 1e-5, 2e-6):
            table = common.timed(functools.partial(pauli_peer.evolve, name, cutoff))[1]
            own = {"seconds": float(table["seconds"][0]), "error": common.largest_error(table, true)}
            yield {"case": name, "method": "Pauli propagation", "setting": cutoff, **own}
