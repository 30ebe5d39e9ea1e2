"""The supplement's structure-factor study: steady states of a small ring against exact ones."""

import numpy as np

import torchmpo as tm
from experiments import common
from experiments.paper.figure5 import FACTOR_COLUMNS
from torchmpo import plots

SIZES: dict[str, tuple[int, list[float], dict]] = {
    "quick": (4, [1.0], {"bond_dim": 16, "unit_cell": 4}),
    "default": (8, [-1.0, 0.0, 1.0, 2.0], {"bond_dim": 12, "t_end": 40}),
    "paper": (10, np.linspace(-1, 2, 16).round(1).tolist(), common.published(20, 3000 * 4, 1e-4, 1e-4)),
}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__).parse_args(arguments)
    (sites, strengths, options), rows = SIZES[flags.size], []
    figure, axes = plots.panels(2, 3)
    for (values, errors, costs), coulomb in zip(axes, (0.0, 1.5), strict=True):
        models = [tm.models.modulated_ising(tm.Ring(sites), coulomb=coulomb, dipolar=-each) for each in strengths]
        results = [common.run(model, "+x", None, **options) for model in models]
        truths = [common.exact(model, "+x", [0, 20], rtol=1e-7, atol=1e-9) for model in models]
        found, true = (
            np.array([[each[name][-1] for name in FACTOR_COLUMNS] for each in side]) for side in (results, truths)
        )
        relative, rho_dot = np.abs(found / true - 1), [float(each["rho_dot_squared"][-1]) for each in results]
        values.plot(strengths, found, "o-", markersize=3, label=FACTOR_COLUMNS)
        values.plot(strengths, true, "x", color="grey")
        errors.semilogy(strengths, relative.clip(1e-8), "o-", markersize=3)
        costs.semilogy(strengths, np.clip(rho_dot, 1e-14, None), "o-", markersize=3)
        values.set(xlabel="$J_2$", title=f"Coulomb {coulomb:g}, N = {sites}; crosses: exact")
        errors.set(xlabel="$J_2$", title=f"relative error, mean {relative.mean():.3%}")
        costs.set(xlabel="$J_2$", title=r"$|\dot\rho|^2/N$")
        values.legend(frameon=False, fontsize="small")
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
    common.save(flags.out, "structure_factor", rows, figure)


if __name__ == "__main__":
    main()
