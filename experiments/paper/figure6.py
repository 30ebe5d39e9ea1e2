"""Fig. 6: long-range XYZ couplings on a ring of 50, dipolar (a-b) and competing (c-d), with and without cutoff."""

import torchmpo as tm
from experiments import common, drawing
from experiments.paper.figure4 import COLUMNS
from torchmpo.runs.timing import regular_times

DIPOLAR, VAN_DER_WAALS = ((0.6, -0.5, 0.4), 3), ((-0.9, 1.0, -1.1), 6)
# The paper lists no settings for this figure: these are those of its convergence study of the same model.
SIZES: dict[str, tuple[int, int, float, dict]] = {
    "quick": (12, 6, 0.2, {"bond_dim": 6}),
    "default": (50, 8, 4, {"bond_dim": 20}),
    "paper": (50, 10, 4, common.published(20, 10**5, 1e-8, 1e-8)),
}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__).parse_args(arguments)
    sites, small, t_end, options = SIZES[flags.size]
    times = regular_times(t_end, 0.1)
    tables: dict[str, drawing.Table] = {}
    marks: dict = {"linestyle": "", "marker": "o", "markersize": 3, "fillstyle": "none"}
    figure, axes = drawing.panels(2, 2)
    for row, (name, couplings) in zip(
        axes, {"dipolar": [DIPOLAR], "competing": [DIPOLAR, VAN_DER_WAALS]}.items(), strict=True
    ):
        models = [tm.models.competing_xyz(tm.Ring(sites), couplings=couplings, cutoff=cutoff) for cutoff in (None, 4)]
        whole, cut = (common.run(model, "-y", times, **options).table for model in models)
        stored = name == "competing" and flags.size != "quick"
        true = (
            common.case("xyz_long")[-1]
            if stored
            else common.exact(tm.models.competing_xyz(tm.Ring(small), couplings=couplings), "-y", times)
        )
        for axis, columns in zip(row, COLUMNS, strict=True):
            drawing.against_time(axis, whole, columns, label=True, linewidth=1)
            drawing.against_time(axis, cut, columns, linestyle=":", linewidth=2)
            drawing.against_time(axis, true, columns, **marks)
            drawing.head(axis, f"{name} couplings")
        moved, apart = (common.largest_error(whole, other, sum(COLUMNS, ()).__contains__) for other in (cut, true))
        dropped = max(models[1].dropped.values())
        common.say(
            f"{name}: the cutoff drops {dropped:.1%} and moves the curves by {moved:.1e}; from exact: {apart:.1e}"
        )
        tables |= {name: whole, f"{name}, cutoff 4": cut, f"{name}, exact": true}
    drawing.key(
        figure, {f"ring of {sites}": {}, "couplings up to $d$ = 4": {"linestyle": ":"}, "exact, small ring": marks}
    )
    common.save(flags.out, "figure6", common.flat(tables, sum(COLUMNS, ())), figure)


if __name__ == "__main__":
    main()
