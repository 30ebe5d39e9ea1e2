"""What cumulants add to the paper: its Fig. 5 on long rings, a map of the plane, and a superradiant burst.

Each run has a time limit, so a slower machine may leave more points unconverged.
"""

import itertools
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm

import torchmpo as tm
from experiments import common, drawing
from experiments.paper.figure5 import ACCURATE, COARSE
from experiments.paper.readings import Reading

Rows = list[dict[str, Any]]
SPACING = 0.3  # of the emitters, in wavelengths


def judged(result: tm.Result) -> dict[str, Any]:
    """Return how a run has ended."""
    own = {"order": result.settings.get("order", ""), "error": result.verdict.error_estimate}
    return own | {"trusted": int(result.verdict.trusted), "seconds": result.solve_seconds}


def rings(quick: bool) -> tuple[Rows, Any]:
    """N S_zz does not depend on N where the order is short-ranged."""
    sizes, strengths = ([4], [0.5]) if quick else ([20, 50, 200], COARSE)
    reading, rows = Reading(1.5, -0.5, "shifted"), []
    series: list[Any] = [(sites, {"method": "cumulants", "accuracy": 1e-2, "time_limit": 20}) for sites in sizes]
    figure, (axes,) = drawing.panels(1, 2)
    for index, (sites, options) in enumerate([*series, (sizes[0], ACCURATE | {"unit_cell": sizes[0]})]):
        found = []
        for dipolar in strengths:
            result = common.run(reading.model(sites, dipolar), "+x", None, **options)
            peak = max(tm.structure_factor(result.state, "z", 2 * np.pi * n / sites) for n in range(sites // 2 + 1))
            own = {"sites": sites, "method": result.settings["method"], "J2": dipolar, "mx": result["mx"][-1]}
            found.append(own | {"peak": sites * peak, "szz_2pi/L": result["szz_2pi/L"][-1]} | judged(result))
        for axis, name in zip(axes, ("mx", "peak"), strict=True):
            values = [row[name] if row["trusted"] else np.nan for row in found]
            is_mpo, label = index == len(sizes), f"$N$ = {sites}"
            style = {"color": "k", "marker": "x", "markersize": 7, "linestyle": ""} if is_mpo else {"marker": "o"}
            axis.plot(strengths, values, label=f"{label}, MPO" if is_mpo else label, **style)
        rows += found
    axes[0].set(xlabel=r"$J_2/\gamma$", ylabel=r"$\langle\sigma^x\rangle$")
    axes[1].set(xlabel=r"$J_2/\gamma$", ylabel=r"$\max_q\, N S_{zz}(q)$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return rows, figure


def plane(quick: bool) -> tuple[Rows, Any]:
    """H = h Σ x + Σ (0.25/d³ − J₂/d⁶) z z with decay. The paper's Fig. 4 has h = J₂ = 0.5."""
    fields, strengths = (
        ([0.5], [0.3]) if quick else (np.linspace(0.25, 2, 8).tolist(), np.linspace(0, 1.25, 6).tolist())
    )
    rows = []
    for strength, field in itertools.product(strengths, fields):
        model = tm.models.competing_ising(tm.InfinitePlane(), couplings=[(0.25, 3), (-strength, 6)], field=field)
        result = common.run(model, "-z", None, method="cumulants", accuracy=1e-2, time_limit=10)
        rows.append(
            {"J2": strength, "field": field, "mz": result["mz"][-1], "czz_1": result["czz_1"][-1]} | judged(result)
        )
    figure, (axes,) = drawing.panels(1, 2)
    doubted = np.reshape([not row["trusted"] for row in rows], (len(strengths), -1))
    for axis, name in zip(axes, ("mz", "czz_1"), strict=True):
        values: Any = np.ma.masked_array(np.reshape([row[name] for row in rows], doubted.shape), doubted)
        style: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if name == "czz_1" else {}
        axis.patch.set(hatch="///", edgecolor="grey")
        image = axis.pcolormesh(fields, strengths, values, shading="nearest", **style)
        figure.colorbar(image, ax=axis, label=drawing.symbol_of(name))
        drawing.head(axis)
        axis.set(xlabel=r"$h/\gamma$", ylabel=r"$J_2/\gamma$")
    return rows, figure


def burst(quick: bool) -> tuple[Rows, Any]:
    """The rate is −d⟨n⟩/dt. The array of 3 x 3 is held against QuTiP."""
    times, rows = np.linspace(0, 0.5, 11)[: 3 if quick else None].tolist(), []
    figure, ((axis,),) = drawing.panels(1, 1)
    for side in (2,) if quick else (3, 10):
        model = tm.models.emitters(tm.Patch(side, side), 1 / SPACING, "z")
        emission = {"rate": [(weight / side**2, factors) for weight, factors in tm.emission_rate(model)]}
        result = common.run(model, "+z", times, method="cumulants", accuracy=3e-2, time_limit=120, observables=emission)
        rows += [{"side": side, "t": t, "rate": result["rate"][k], "mz": result["mz"][k]} for k, t in enumerate(times)]
        axis.plot(times, result["rate"], label=f"{side} × {side}")
        common.say(judged(result) | {"side": side, "peak": result["rate"].max()})
        if side < 10:
            total = sum(jump.dag() * jump for jump in tm.to_qutip(model)[1]) / side**2
            true = common.solved(model, "+z", times, {"rate": total}, method="tsit5", rtol=1e-5, atol=1e-8)["rate"]
            axis.plot(times, true, "kx", label=f"{side} × {side}, QuTiP")
            common.say(f"The rate differs from QuTiP's by {np.abs(true - result['rate']).max():.1e}")
    axis.plot(times, np.exp(-np.array(times)), ":", color="grey", label="independent atoms")
    axis.set(xlabel=drawing.TIME, ylabel=r"emission rate per atom / $\gamma$")
    drawing.head(axis, columns=2)
    return rows, figure


def main(arguments: list[str] | None = None) -> None:
    common.run_studies([rings, plane, burst], "beyond", __doc__, __file__, arguments)


if __name__ == "__main__":
    main()
