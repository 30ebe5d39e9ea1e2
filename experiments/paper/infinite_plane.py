"""The infinite plane: the paper's Fig. 4 beside tori, steady states with known values, and an Ising transition."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common
from torchmpo import plots
from torchmpo.runs.timing import regular_times

COMPETING = [(0.25, 3), (-0.5, 6)]
AXES = ("mx", "my", "mz")
Rows = list[dict[str, Any]]


def dynamics(quick: bool) -> tuple[Rows, Any]:
    """The bands are the change from the next smaller χ, and from the next narrower helix."""
    times, (small, large) = regular_times(0.2 if quick else 4, 0.1), (4, 6) if quick else (32, 48)

    def run(lattice: Any, **options: Any) -> plots.Table:
        return common.run(tm.models.competing_ising(lattice, couplings=COMPETING), "-y", times, **options).table

    settings = [(large, 8), (small, 8), (large, 6)]
    best, *others = (run(tm.InfinitePlane(), bond_dim=bond_dim, width=width) for bond_dim, width in settings)
    tori = {f"{side} x {side}": run(tm.Torus(side, side), bond_dim=small, method="splitting") for side in (4, 6)}
    figure, (axes,) = plots.panels(1, 3)
    rows = common.flat({"plane": best, **tori}, AXES)
    for axis, name in zip(axes, AXES, strict=True):
        bonds, widths = (np.abs(best[name] - each[name]) for each in others)
        axis.plot(times, best[name], "C0", label=f"plane; χ ± {bonds.max():.0e}, width ± {widths.max():.0e}")
        axis.fill_between(times, best[name] - bonds - widths, best[name] + bonds + widths, color="C0", alpha=0.3)
        for label, table in tori.items():
            axis.plot(times, table[name], "--", label=f"{label} torus", color=f"C{label[0]}")
        axis.set(xlabel="γt", ylabel=f"⟨{name[1]}⟩")
        axis.legend(frameon=False, fontsize="small")
        common.say(
            f"{name} ends at {best[name][-1]:.4f}; χ moves it by {bonds.max():.1e}, the width by {widths.max():.1e}"
        )
    return rows, figure


def ising(field: float, couplings: Any) -> tm.Lindbladian:
    return tm.models.competing_ising(tm.InfinitePlane(), couplings=couplings, field=field / 2)


def known(quick: bool) -> tuple[Rows, None]:
    """The bosons' values are those of Mc Keever and Szymańska's iPEPO."""

    def rows() -> Iterator[dict[str, Any]]:
        bosons = tm.Lindbladian(tm.InfinitePlane()).add_field("z", -2.5).add_field("x", 2.0).add_jump("-")
        bosons.add_coupling("x", "x", -1 / 8).add_coupling("y", "y", -1 / 8)
        found = common.run(bosons, "-z", [1] if quick else None, bond_dim=4 if quick else 24, width=6)
        yield {
            "model": "bosons",
            "n": (1 + found["mz"][-1]) / 2,
            "half_x": found["mx"][-1] / 2,
            "seconds": found.solve_seconds,
        }
        for field in () if quick else (3, 5, 8):
            found = common.run(ising(field, [(1.25, None)]), "-z", [8], bond_dim=32, width=6)
            yield {
                "model": f"Ising, h = {field}",
                "n": (1 + found["mz"][-1]) / 2,
                "mz": found["mz"][-1],
                "seconds": found.solve_seconds,
            }

    return common.listed(rows()), None


def transition(quick: bool) -> tuple[Rows, Any]:
    """The bars add the change with χ to that over the last two decay times. A hollow point has a bar beyond 0.02."""
    cases = {
        "nearest neighbours": ([(1.25, None)], [3, 4, 5, 5.5, 6, 6.5, 7, 8]),
        "competing": (COMPETING, [0.25, 0.5, 1, 2, 3]),
    }
    (figure, (axes,)), rows = plots.panels(1, 2), []
    for axis, (name, (couplings, fields)) in zip(axes, cases.items(), strict=True):
        fields, times = fields[:1] if quick else fields, [0.1, 0.2] if quick else [6, 8]
        for field in fields:
            rough, fine = (
                common.run(ising(field, couplings), "-z", times, bond_dim=bond_dim, width=6, tolerance=1e-4)["mz"]
                for bond_dim in ((3, 4) if quick else (14, 24))
            )
            error = abs(fine[1] - rough[1]) + abs(fine[1] - fine[0])
            mean = tm.mean_field(ising(field, couplings), "-z", [times[-1]])["mz"][-1]
            axis.errorbar(field, fine[1], error, fmt="o", color="C0", fillstyle="full" if error < 0.02 else "none")
            rows.append({"couplings": name, "field": field, "mz": fine[1], "error": error, "mean_field": mean})
        axis.plot(fields, [row["mean_field"] for row in rows[-len(fields) :]], "--", color="C1", label="mean field")
        axis.set(xlabel="h/γ", ylabel="⟨z⟩ at γt = 8", title=name)
        axis.legend(frameon=False)
    return rows, figure


def main(arguments: list[str] | None = None) -> None:
    common.run_studies([dynamics, known, transition], "plane", __doc__, __file__, arguments)


if __name__ == "__main__":
    main()
