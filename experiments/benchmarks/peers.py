"""Error against time for the competing Ising ring to t = 2, beside QuTiP and TeNPy."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from experiments import common, tenpy_peers
from torchmpo import plots

TARGET = 1e-3
Entry = tuple[str, str, Callable[[], plots.Table]]


def entries(name: str, quick: bool) -> Iterator[Entry]:
    """Yield each method's name, its settings, and a function that runs it."""
    model, start, times, _, _ = common.case(name)
    times, distances = times[: 2 if quick else 21], np.arange(1.0, 101)

    def ours(**options: Any) -> plots.Table:
        return common.run(model, start, times, device="cpu", **options).table

    def theirs(method: str, sites: int | None, bond_dim: int, step: float, terms: int) -> plots.Table:
        couplings = {"z": tenpy_peers.exponentials(0.5 / distances**3 - 1 / distances**6, terms)}
        return tenpy_peers.evolve(method, sites, ("x", 0.5), couplings, start, times, bond_dim, step)

    long = model.lattice.sites > 10
    tuned = {"tolerance": 3e-5, "shift": 1e-8} if long else {"tolerance": 1e-4, "weight": 0.4}
    for bond_dim in [6] if quick else [6, 7, 8, 9, 10, 12]:
        for label, options in (("torchmpo, defaults", {}), ("torchmpo, tuned", tuned)):
            yield label, f"χ {bond_dim} {options or ''}", functools.partial(ours, bond_dim=bond_dim, **options)
    if not long:
        for method, rtol, atol in (
            []
            if quick
            else [
                ("tsit5", 1e-3, 1e-6),
                ("tsit5", 1e-2, 1e-4),
                ("tsit5", 1e-1, 1e-3),
                ("adams", 1e-3, 1e-6),
                ("adams", 1e-2, 1e-5),
            ]
        ):
            run = functools.partial(common.exact, model, start, times, method=method, rtol=rtol, atol=atol)
            yield "QuTiP", f"{method}, rtol {rtol:g}, atol {atol:g}", run
        return
    for settings in (
        [(4, 0.1, 2)] if quick else [(8, 0.1, 3), (10, 0.1, 4), (12, 0.1, 3), (12, 0.1, 4), (14, 0.1, 3), (12, 0.05, 4)]
    ):
        yield (
            "TeNPy, infinite MPS",
            "χ {}, dt {}, {} exponentials".format(*settings),
            functools.partial(theirs, "w2", None, *settings),
        )
    for settings in [(4, 0.1, 2)] if quick else [(16, 0.1, 4)]:
        run = functools.partial(theirs, "tdvp", 8 if quick else 200, *settings)
        yield "TeNPy, chain of 200", "χ {}, dt {}, {} exponentials".format(*settings), run


def study(quick: bool) -> tuple[list[dict[str, Any]], Any]:
    rows: list[dict[str, Any]] = []
    figure, (axes,) = plots.panels(1, 2)
    torch.set_num_threads(1)
    for axis, name in zip(axes, ("competing_ising", "competing_ising_200"), strict=True):
        true = common.case(name)[-1]
        found: list[dict[str, Any]] = []
        next(entries(name, quick=True))[2]()  # the first call loads parts of PyTorch
        for method, settings, run in entries(name, quick):
            with threadpool_limits(1):
                started = time.perf_counter()
                table = run()
            # A peer is timed without the building of its operators.
            seconds = float(table["seconds"][0]) if "seconds" in table else time.perf_counter() - started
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
            fastest = min((seconds for seconds, error in points if error <= TARGET), default=np.inf)
            common.say(f"{name}: {method} reaches {TARGET:g} in {fastest:.2f} s")
        axis.axhline(TARGET, color="grey", linewidth=0.5)
        axis.set(
            xlabel="seconds on one core", ylabel="largest error", title="N = 200" if name.endswith("200") else "N = 10"
        )
        axis.legend(frameon=False, fontsize="small")
        rows += found
    return rows, figure
