"""Fig. 4: competing 1/d³ and 1/d⁶ Ising couplings on a ring (a-b), and on 3 x 3 and 4 x 4 tori (c-d)."""

import torchmpo as tm
from experiments import common
from torchmpo import plots
from torchmpo.runs.timing import regular_times

COLUMNS = (("mx", "my", "mz"), ("cxx_1", "cyy_1", "czz_1"))
SIZES: dict[str, tuple[float, dict, dict]] = {
    "quick": (0.2, {"bond_dim": 3}, {"bond_dim": 3}),
    "default": (4, {"bond_dim": 10, "estimator": "monte-carlo"}, {"bond_dim": 10}),
    "paper": (4, common.published(10, 2000 * 4, 1e-6, 1e-4), common.published(10, 2000 * 80, 1e-9, 1e-4)),
}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__).parse_args(arguments)
    t_end, on_ring, on_torus = SIZES[flags.size]
    times = regular_times(t_end, 0.1)
    tables = {
        "ring of 200": common.run(tm.models.competing_ising(tm.Ring(200)), "-y", times, **on_ring).table,
        "exact, ring of 10": common.case("competing_ising")[-1],
        "exact, 3 x 3": common.case("square_3x3")[-1],
    }
    for side in (3, 4):
        model = tm.models.competing_ising(tm.Torus(side, side), couplings=[(0.25, 3), (-0.5, 6)])
        tables[f"{side} x {side}"] = common.run(model, "-y", times, **on_torus).table
    figure, axes = plots.panels(2, 2)
    for (top, bottom), columns in zip(axes.T, COLUMNS, strict=True):
        common.draw(top, tables["ring of 200"], columns, label=True, linewidth=3, alpha=0.5)
        common.draw(top, tables["exact, ring of 10"], columns, linestyle="--", linewidth=1)
        common.draw(bottom, tables["4 x 4"], columns, label=True, linewidth=3, alpha=0.5)
        common.draw(bottom, tables["3 x 3"], columns, linewidth=0.8)
        common.draw(bottom, tables["exact, 3 x 3"], columns, linestyle="--", linewidth=1.2)
        top.set_title("N = 200; dashed: exact, N = 10", fontsize="medium")
        bottom.set_title("4 x 4; thin: 3 x 3; dashed: exact, 3 x 3", fontsize="medium")
    for ours, true in (("ring of 200", "exact, ring of 10"), ("3 x 3", "exact, 3 x 3"), ("4 x 4", "exact, 3 x 3")):
        difference = common.largest_error(tables[ours], tables[true], sum(COLUMNS, ()).__contains__)
        common.say(f"{ours} differs from {true} by {difference:.1e}")
    common.save(flags.out, "figure4", common.flat(tables, sum(COLUMNS, ())), figure)


if __name__ == "__main__":
    main()
