"""Fig. 5: steady states with dipolar couplings alone (a-b) and against Coulomb ones (c-d), and mean field."""

import numpy as np

import torchmpo as tm
from experiments import common
from experiments.readings import FACTORS, Reading, steady_row
from torchmpo import plots

FACTOR_COLUMNS = ("szz_0", "szz_2pi/L", "szz_pi")
LOOSE = {"steady_tolerance": 1e-3, "t_end": 20, "tolerance": 1e-4}
SIZES: dict[str, dict] = {
    "quick": {"sites": [4, 6], "strengths": [-1.0, 1.0], "options": [{"bond_dim": 2, "steady_tolerance": 0.1}] * 2},
    "default": {
        "sites": [20, 30, 50],
        "strengths": np.linspace(-1, 2, 7).tolist(),
        "options": [{"bond_dim": 10, **LOOSE}] * 2,
    },
    "paper": {
        "sites": [20, 30, 40, 50],
        "strengths": np.linspace(-1, 2, 16).round(1).tolist(),
        "options": [common.published(bond_dim, 3000 * 4, 1e-4, 1e-4) for bond_dim in (20, 30)],
    },
}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--coulomb", type=float, default=1.5)
    parser.add_argument("--field", type=float, default=-0.5)
    parser.add_argument("--factor", choices=FACTORS, default="shifted")
    flags = parser.parse_args(arguments)
    size, rows = SIZES[flags.size], []
    (first, second, *_), strengths = size["sites"], size["strengths"]
    figure, axes = plots.panels(2, 2)
    for (diagram, correlations), coulomb, options in zip(axes, (0.0, flags.coulomb), size["options"], strict=True):
        reading = Reading(coulomb, flags.field, flags.factor)
        for shade, sites in enumerate(size["sites"] if coulomb else [first, second]):
            found = []
            for index, dipolar in enumerate(strengths):
                result = common.run(reading.model(sites, dipolar), "+x", None, **options)
                found.append({"coulomb": coulomb, "sites": sites, "J2": dipolar, **steady_row(result)})
                if sites == second:
                    values = {d: tm.correlator(result.state, "z", "z", d) for d in range(1, sites // 2 + 1)}
                    found[-1] |= {f"czz_{d}": value for d, value in values.items()}
                    correlations.plot(
                        list(values), list(values.values()), ".-", color=f"C{index % 10}", label=f"{dipolar:g}"
                    )
            for colour, name in enumerate(FACTOR_COLUMNS):
                if sites == first or (coulomb and name == "szz_2pi/L"):
                    style = {"color": f"C{colour}", "alpha": 0.55**shade, "label": f"{name}, N = {sites}"}
                    diagram.plot(strengths, [row[name] for row in found], "o-", markersize=3, **style)
            rows += found
        diagram.set(xlabel="$J_2$", ylabel="$S_{zz}$", title=f"Coulomb {coulomb:g}")
        correlations.set(xlabel="$d$", ylabel="$C^{zz}_d$", title=f"N = {second}")
        diagram.legend(frameon=False, fontsize="x-small")
    axes[0, 1].legend(title="$J_2$", frameon=False, fontsize="x-small", ncols=2)

    # The inset's J₁ = −J₂ = 0.5 is a ferromagnetic Coulomb term and an antiferromagnetic dipolar one.
    model = Reading(-0.5, flags.field, flags.factor).model(size["sites"][-1], -0.5)
    times = np.linspace(0, 1 if flags.size == "quick" else 8, 33).tolist()
    options = {key: value for key, value in size["options"][1].items() if key not in ("steady_tolerance", "t_end")}
    tables = {
        "torchmpo": common.run(model, "+x", times, **options).table,
        "mean field": tm.mean_field(model, "+x", times).table,
    }
    inset = axes[1, 1].inset_axes((0.55, 0.62, 0.42, 0.29))
    for table, dash in zip(tables.values(), ("-", "--"), strict=True):
        inset.plot(table["t"], table["mx"], dash, color="black", linewidth=1)
    inset.set_title(r"$\langle x\rangle(t)$; dashed: mean field", fontsize="x-small", pad=2)
    inset.tick_params(labelsize="xx-small")
    common.save(flags.out, "figure5", rows, figure)
    common.save(flags.out, "figure5_inset", common.flat(tables, ["mx"]))


if __name__ == "__main__":
    main()
