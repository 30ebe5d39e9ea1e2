"""What cumulants add to the paper: its Fig. 5 on long rings, a map of the plane, and a superradiant burst.

Each run has a time limit, so a slower machine may leave more points unconverged.
"""

import itertools
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm

import torchmpo as tm
from experiments import common
from experiments.paper.figure5 import ACCURATE, COARSE
from experiments.paper.readings import Reading
from torchmpo import plots

Rows = list[dict[str, Any]]
SPACING = 0.3  # of the emitters, in wavelengths


def judged(result: tm.Result) -> dict[str, Any]:
    """Return how a run has ended."""
    own = {"order": result.settings.get("order", ""), "error": result.verdict.error_estimate}
    return own | {"trusted": int(result.verdict.trusted), "seconds": result.solve_seconds}


def rings(quick: bool) -> tuple[Rows, Any]:
    """N S_zz does not depend on N where the order is short-ranged."""
    sizes, strengths = ([4], [0.5]) if quick else ([20, 50, 100, 200], COARSE)
    reading, rows = Reading(1.5, -0.5, "shifted"), []
    series: list[Any] = [(sites, {"method": "cumulants", "accuracy": 1e-2, "time_limit": 20}) for sites in sizes]
    figure, (axes,) = plots.panels(1, 2)
    for index, (sites, options) in enumerate([*series, (sizes[0], ACCURATE | {"unit_cell": sizes[0]})]):
        found = []
        for dipolar in strengths:
            result = common.run(reading.model(sites, dipolar), "+x", None, **options)
            peak = max(tm.structure_factor(result.state, "z", 2 * np.pi * n / sites) for n in range(sites // 2 + 1))
            own = {"sites": sites, "method": result.settings["method"], "J2": dipolar, "mx": result["mx"][-1]}
            found.append(own | {"peak": sites * peak, "szz_2pi/L": result["szz_2pi/L"][-1]} | judged(result))
        for axis, name in zip(axes, ("mx", "peak"), strict=True):
            values = [row[name] if row["trusted"] else np.nan for row in found]
            is_mpo, label = index == len(sizes), f"N = {sites}"
            style = {"color": "k", "marker": "x", "linestyle": ""} if is_mpo else {"marker": "o", "markersize": 3}
            axis.plot(strengths, values, label=f"{label}, MPO" if is_mpo else label, **style)
        rows += found
    axes[0].set(xlabel="$J_2$", ylabel=r"$\langle\sigma^x\rangle$")
    axes[1].set(xlabel="$J_2$", ylabel=r"$\max_q\, N S_{zz}(q)$")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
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
    figure, (axes,) = plots.panels(1, 2)
    doubted = np.reshape([not row["trusted"] for row in rows], (len(strengths), -1))
    for axis, (name, title) in zip(
        axes, {"mz": r"$\langle\sigma^z\rangle$", "czz_1": "$C^{zz}_1$"}.items(), strict=True
    ):
        values: Any = np.ma.masked_array(np.reshape([row[name] for row in rows], doubted.shape), doubted)
        style: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if name == "czz_1" else {}
        axis.patch.set(hatch="///", edgecolor="grey")
        figure.colorbar(axis.pcolormesh(fields, strengths, values, shading="nearest", **style), ax=axis, label=title)
        axis.set(xlabel=r"$h/\gamma$", ylabel=r"$J_2/\gamma$")
    figure.suptitle("Steady state of the plane; hatched where the orders do not converge", fontsize="medium")
    return rows, figure


def emitters(side: int) -> tuple[tm.Lindbladian, Any]:
    """Return a square of dipoles that point out of its plane, and the operator of its emission rate per atom."""
    lattice = tm.Patch(side, side)
    phases = 2 * np.pi * SPACING * (lattice.distances(side**2) + np.eye(side**2))
    green = 1.5 * np.exp(1j * phases) * (1 / phases + 1j / phases**2 - 1 / phases**3) * (1 - np.eye(side**2))
    rates, model = green.imag + np.eye(side**2), tm.Lindbladian(lattice)
    model.add_coupling("+", "-", matrix=-green.real / 2).add_coupling("-", "+", matrix=-green.real / 2)
    return model.add_jump("-", matrix=rates), rates / side**2


def burst(quick: bool) -> tuple[Rows, Any]:
    """The rate is −d⟨n⟩/dt. The array of 3 x 3 is held against QuTiP."""
    times, rows = np.linspace(0, 0.5, 11)[: 3 if quick else None].tolist(), []
    figure, ((axis,),) = plots.panels(1, 1)
    for side in (2,) if quick else (3, 10):
        model, rates = emitters(side)
        emission = {"rate": lambda state, own=rates: (own * tm.correlation_matrix(state, "+", "-")).sum().real}
        result = common.run(model, "+z", times, method="cumulants", accuracy=3e-2, time_limit=120, observables=emission)
        rows += [{"side": side, "t": t, "rate": result["rate"][k], "mz": result["mz"][k]} for k, t in enumerate(times)]
        axis.plot(times, result["rate"], label=f"{side} × {side}")
        common.say(judged(result) | {"side": side, "peak": result["rate"].max()})
        if side < 10:
            lowering = [common.qutip_operator(side**2, site, "-") for site in range(side**2)]
            total = sum(
                rates[i, j] * a.dag() * b for (i, a), (j, b) in itertools.product(enumerate(lowering), repeat=2)
            )
            true = common.solved(model, "+z", times, {"rate": total}, method="tsit5", rtol=1e-5, atol=1e-8)["rate"]
            axis.plot(times, true, "kx", label=f"{side} × {side}, QuTiP")
            common.say(f"The rate differs from QuTiP's by {np.abs(true - result['rate']).max():.1e}")
    axis.plot(times, np.exp(-np.array(times)), ":", color="grey", label="independent atoms")
    axis.set(xlabel=r"$\gamma t$", ylabel=r"emission rate per atom / $\gamma$")
    axis.legend(frameon=False)
    return rows, figure


def main(arguments: list[str] | None = None) -> None:
    common.run_studies([rings, plane, burst], "beyond", __doc__, __file__, arguments)


if __name__ == "__main__":
    main()
