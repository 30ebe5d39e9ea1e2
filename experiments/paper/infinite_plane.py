"""The infinite plane: the model of the paper's Fig. 4 beside tori, and an Ising transition."""

from typing import Any

import torchmpo as tm
from experiments import common, drawing
from torchmpo.runs.timing import regular_times

COMPETING = [(0.25, 3), (-0.5, 6)]
AXES = ("mx", "my", "mz")
Rows = list[dict[str, Any]]


def dynamics(quick: bool) -> tuple[Rows, Any]:
    """Each curve is asked for an accuracy that lies within its line."""
    times, accuracy = regular_times(0.2 if quick else 4, 0.1), 1e-2 if quick else 2e-3
    lattices = {"plane": tm.InfinitePlane(), "6 x 6": tm.Torus(6, 6), "4 x 4": tm.Torus(4, 4)}
    models = {name: tm.models.competing_ising(each, couplings=COMPETING) for name, each in lattices.items()}
    tables = {name: common.run(model, "-y", times, accuracy=accuracy).table for name, model in models.items()}
    styles = {"infinite plane": "-", "6 × 6 torus": "--", "4 × 4 torus": ":"}
    figure, (axes,) = drawing.panels(1, 3)
    for axis, name in zip(axes, AXES, strict=True):
        for table, (label, dash) in zip(tables.values(), styles.items(), strict=True):
            axis.plot(times, table[name], dash, label=label)
        axis.set(xlabel=drawing.TIME, ylabel=drawing.symbol_of(name))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.set_size_inches(10, 3)
    return common.flat(tables, AXES), figure


def ising(field: float, couplings: Any) -> tm.Lindbladian:
    return tm.models.competing_ising(tm.InfinitePlane(), couplings=couplings, field=field / 2)


def transition(quick: bool) -> tuple[Rows, Any]:
    """The bars add the change with χ to that over the last two decay times. A hollow point has a bar beyond 0.02."""
    cases = {
        "nearest-neighbour couplings": ([(1.25, None)], [3, 4, 5, 5.5, 6, 6.5, 7, 8]),
        "competing couplings": (COMPETING, [0.25, 0.5, 1, 2, 3]),
    }
    options = {"width": 6, "tolerance": 1e-4, "weight": 0.4}  # no string outlasts so many decay times
    (figure, (axes,)), rows = drawing.panels(1, 2), []
    for axis, (name, (couplings, fields)) in zip(axes, cases.items(), strict=True):
        fields, times = fields[:1] if quick else fields, [0.1, 0.2] if quick else [6, 8]
        for field in fields:
            rough, fine = (
                common.run(ising(field, couplings), "-z", times, bond_dim=bond_dim, **options)["mz"]
                for bond_dim in ((3, 4) if quick else (14, 24))
            )
            error = abs(fine[1] - rough[1]) + abs(fine[1] - fine[0])
            mean = tm.mean_field(ising(field, couplings), "-z", [times[-1]])["mz"][-1]
            axis.errorbar(field, fine[1], error, fmt="o", color="C0", fillstyle="full" if error < 0.02 else "none")
            rows.append({"couplings": name, "field": field, "mz": fine[1], "error": error, "mean_field": mean})
        axis.plot(fields, [row["mean_field"] for row in rows[-len(fields) :]], "--", color="C1")
        axis.set(xlabel=r"$h/\gamma$", ylabel=r"$\langle\sigma^z\rangle$ at $\gamma t$ = 8")
        drawing.head(axis, name)
    point = {"color": "C0", "marker": "o", "linestyle": ""}
    kinds = {"converged": point, "not converged": point | {"fillstyle": "none"}}
    drawing.key(figure, kinds | {"mean field": {"color": "C1", "linestyle": "--"}})
    return rows, figure


def main(arguments: list[str] | None = None) -> None:
    common.run_studies([dynamics, transition], "plane", __doc__, __file__, arguments)


if __name__ == "__main__":
    main()
