"""Error against time for the competing Ising ring to t = 2, beside QuTiP and TeNPy."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from experiments import common, drawing
from experiments.benchmarks import tenpy_peers
from experiments.benchmarks.lab import warm_up

TARGETS = {"competing_ising": 1e-4, "competing_ising_200": 1e-3}
TENPY = [(8, 0.1, 3), (10, 0.1, 4), (11, 0.1, 3), (12, 0.1, 3), (12, 0.1, 4), (14, 0.1, 3), (12, 0.05, 4)]
SHORT = 20  # seconds; a shorter run is timed twice, and the better time counts
Entry = tuple[str, str, Callable[[], drawing.Table]]


def entries(name: str, quick: bool) -> Iterator[Entry]:
    """Yield each method's name, its settings, and a function that runs it."""
    model, start, times, _, _ = common.case(name)
    times, distances = times[: 2 if quick else 21], np.arange(1.0, 101)

    def ours(**options: Any) -> drawing.Table:
        return common.run(model, start, times, device="cpu", **options).table

    def theirs(method: str, sites: int | None, bond_dim: int, step: float, terms: int) -> drawing.Table:
        couplings = {"z": tenpy_peers.exponentials(0.5 / distances**3 - 1 / distances**6, terms)}
        return tenpy_peers.evolve(method, sites, ("x", 0.5), couplings, start, times, bond_dim, step)

    long = model.lattice.sites > 10
    for bond_dim in [6] if quick else [6, 8, 9, 10] if long else [8, 10]:
        yield "torchmpo, ring", f"χ {bond_dim}", functools.partial(ours, bond_dim=bond_dim)
    for bond_dim, tolerance in itertools.product([7, 8, 9], [3e-5, 1e-4]) if long and not quick else ():
        run = functools.partial(ours, method="infinite", bond_dim=bond_dim, tolerance=tolerance)
        yield "torchmpo, infinite MPO", f"χ {bond_dim}, tolerance {tolerance:g}", run
    search = functools.partial(ours, accuracy=TARGETS[name], method="infinite" if long else "auto")
    yield "torchmpo, accuracy", f"{TARGETS[name]:g}", search
    if long:
        yield "torchmpo, cumulants", "accuracy 1e-3", functools.partial(ours, method="cumulants", accuracy=1e-3)
    if not long:
        on_chain = functools.partial(ours, unit_cell=10)
        for bond_dim in [10] if quick else [16, 24, 32, 40]:
            yield "torchmpo, finite MPO", f"χ {bond_dim}", functools.partial(on_chain, bond_dim=bond_dim)
        if not quick:
            yield (
                "torchmpo, finite MPO",
                "χ 44, tolerance 1e-6",
                functools.partial(on_chain, bond_dim=44, tolerance=1e-6),
            )
        for method, rtol, atol in [] if quick else [("tsit5", 7e-4, 1e-6)]:
            run = functools.partial(common.exact, model, start, times, method=method, rtol=rtol, atol=atol)
            yield "QuTiP", f"{method}, rtol {rtol:g}, atol {atol:g}", run
        return
    for settings in [(4, 0.1, 2)] if quick else TENPY:
        yield (
            "TeNPy, infinite MPS",
            "χ {}, dt {}, {} exponentials".format(*settings),
            functools.partial(theirs, "w2", None, *settings),
        )


def study(quick: bool) -> tuple[list[dict[str, Any]], Any]:
    rows: list[dict[str, Any]] = []
    figure, (axes,) = drawing.panels(1, 2)
    figure.set_figheight(4.2)
    warm_up()
    for axis, name in zip(axes, TARGETS, strict=True):
        true = common.case(name)[-1]
        found: list[dict[str, Any]] = []
        next(entries(name, quick=True))[2]()  # the first call loads parts of PyTorch
        for method, settings, run in entries(name, quick):
            seconds, table = common.timed(run)
            if seconds < SHORT and not quick:
                seconds, table = min((seconds, table), common.timed(run), key=lambda each: each[0])
            # A peer is timed without the building of its operators.
            seconds = float(table["seconds"][0]) if "seconds" in table else seconds
            found.append(
                {
                    "case": name,
                    "method": method,
                    "settings": settings,
                    "seconds": seconds,
                    "error": common.largest_error(table, true),
                }
            )
            common.say(found[-1])
        for method in dict.fromkeys(row["method"] for row in found):
            points = [(row["seconds"], row["error"]) for row in found if row["method"] == method]
            axis.loglog(*zip(*points, strict=True), "o", label=method)
            fastest = min((seconds for seconds, error in points if error <= TARGETS[name]), default=np.inf)
            common.say(f"{name}: {method} reaches {TARGETS[name]:g} in {fastest:.2f} s")
        axis.axhline(TARGETS[name], color="grey", linewidth=0.5)
        axis.set(xlabel="seconds on one core", ylabel="largest error")
        drawing.head(axis, f"ring of {200 if name.endswith('200') else 10}", columns=1)
        rows += found
    return rows, figure
