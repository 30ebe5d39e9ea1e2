"""Fig. 4: competing 1/d³ and 1/d⁶ Ising couplings on a ring (a-b), and on tori (c-d), with their errors."""

import numpy as np

import torchmpo as tm
from experiments import common, drawing
from torchmpo.runs.timing import regular_times

COLUMNS = (("mx", "my", "mz"), ("cxx_1", "cyy_1", "czz_1"))
SIZES: dict[str, tuple[float, dict, dict[int, dict]]] = {  # t_end, the options of the ring, and those of each torus
    "quick": (0.2, {"bond_dim": 3}, {3: {"bond_dim": 3}, 4: {"bond_dim": 2}}),
    "default": (
        4,
        {"estimator": "monte-carlo", "bond_dim": 10, "samples": 3000, "seed": 0},
        {3: {"accuracy": 1e-3}, 4: {"accuracy": 1e-3}},
    ),
    "paper": (
        4,
        common.published(10, 2000 * 4, 1e-6, 1e-4),
        dict.fromkeys((3, 4), common.published(10, 2000 * 80, 1e-9, 1e-4)),
    ),
}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__).parse_args(arguments)
    t_end, on_ring, on_tori = SIZES[flags.size]
    times = regular_times(t_end, 0.1)
    results = {"ring of 200": common.run(tm.models.competing_ising(tm.Ring(200)), "-y", times, **on_ring)}
    for side, options in on_tori.items():
        model = tm.models.competing_ising(tm.Torus(side, side), couplings=[(0.25, 3), (-0.5, 6)])
        results[f"{side} x {side}"] = common.run(model, "-y", times, **options)
    errors = {name: np.full(len(times), result.verdict.error_estimate) for name, result in results.items()}
    tables: dict[str, drawing.Table] = {
        name: result.table | {"error": errors[name]} for name, result in results.items()
    }
    tables |= {"exact, ring of 10": common.case("competing_ising")[-1], "exact, 3 x 3": common.case("square_3x3")[-1]}

    figure, axes = drawing.panels(2, 2)
    for row, name, exact in zip(axes, ("ring of 200", "4 x 4"), ("exact, ring of 10", "exact, 3 x 3"), strict=True):
        for axis, columns in zip(row, COLUMNS, strict=True):
            drawing.against_time(axis, tables[name], columns, label=True)
            drawing.against_time(axis, tables[exact], columns, linestyle="--", linewidth=1)
            for colour, column in enumerate(columns):
                band = [tables[name][column] + sign * errors[name] for sign in (-1, 1)]
                axis.fill_between(times, *band, color=f"C{colour}", alpha=0.3, linewidth=0)
            drawing.head(axis, name.replace("4 x 4", "4 × 4 torus"))
    drawing.key(figure, {"torchmpo": {}, "exact, for a ring of 10 and a 3 × 3 torus": {"linestyle": "--"}})
    for name in results:
        exact = "exact, ring of 10" if "ring" in name else "exact, 3 x 3"
        difference = common.largest_error(tables[name], tables[exact], sum(COLUMNS, ()).__contains__)
        common.say(f"{name} differs from {exact} by {difference:.1e}")
    common.save(flags.out, "figure4", common.flat(tables, [*sum(COLUMNS, ()), "error"]), figure)


if __name__ == "__main__":
    main()
