"""The supplement's structure-factor study: steady states of a small ring against exact ones."""

import numpy as np

import torchmpo as tm
from experiments import common, drawing
from experiments.paper.figure5 import FACTOR_COLUMNS

EXACT = {"color": "k", "marker": "x", "markersize": 7, "linestyle": ""}
SIZES: dict[str, tuple[int, list[float], dict]] = {
    "quick": (4, [1.0], {"bond_dim": 16, "unit_cell": 4}),
    "default": (8, [-1.0, 0.0, 1.0, 2.0], {"bond_dim": 12, "t_end": 40}),
    "paper": (10, np.linspace(-1, 2, 16).round(1).tolist(), common.published(20, 3000 * 4, 1e-4, 1e-4)),
}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__).parse_args(arguments)
    (sites, strengths, options), rows = SIZES[flags.size], []
    figure, axes = drawing.panels(1, 2)
    for axis, coulomb in zip(axes.flat, (0.0, 1.5), strict=True):
        models = [tm.models.modulated_ising(tm.Ring(sites), coulomb=coulomb, dipolar=-each) for each in strengths]
        results = [common.run(model, "+x", None, **options) for model in models]
        truths = [common.exact(model, "+x", [0, 20], rtol=1e-7, atol=1e-9) for model in models]
        found, true = (
            np.array([[each[name][-1] for name in FACTOR_COLUMNS] for each in side]) for side in (results, truths)
        )
        relative, rho_dot = np.abs(found / true - 1), [float(each["rho_dot_squared"][-1]) for each in results]
        axis.plot(strengths, found, "o-", label=list(map(drawing.symbol_of, FACTOR_COLUMNS)))
        axis.plot(strengths, true, **EXACT)
        axis.set(xlabel=r"$J_2/\gamma$", ylabel="structure factor")
        drawing.head(axis, "with Coulomb couplings" if coulomb else "dipolar couplings alone")
        for dipolar, mine, theirs, cost in zip(strengths, found.tolist(), true.tolist(), rho_dot, strict=True):
            names = [*FACTOR_COLUMNS, *(f"exact {name}" for name in FACTOR_COLUMNS)]
            rows.append(
                {
                    "coulomb": coulomb,
                    "J2": dipolar,
                    **dict(zip(names, mine + theirs, strict=True)),
                    "rho_dot_squared": cost,
                }
            )
        common.say(f"Coulomb {coulomb:g}: mean relative error {relative.mean():.4%}")
    drawing.key(figure, {"torchmpo": {"marker": "o"}, "exact": EXACT})
    common.save(flags.out, "structure_factor", rows, figure)


if __name__ == "__main__":
    main()
