"""Fig. 3: a Heisenberg ring beside t-MPS (a-c), and the error of the steady state beside Trotter's (d)."""

import numpy as np

import torchmpo as tm
from experiments import common, drawing
from experiments.benchmarks import tenpy_peers
from torchmpo.runs.timing import regular_times

COLUMNS = (("mx", "my", "mz"), ("cxx_1", "cyy_1", "czz_1"), ("cxx_2", "cyy_2", "czz_2"))
SIZES: dict[str, dict] = {
    "quick": {
        "sites": 8,
        "t_end": 0.2,
        "options": {"bond_dim": 4},
        "small": 6,
        "steady": {"bond_dim": 4},
        "t_steady": 1,
    },
    "default": {
        "sites": 200,
        "t_end": 4,
        "options": {"bond_dim": 20},
        "small": 8,
        "steady": {"bond_dim": 20},
        "t_steady": 20,
    },
    "paper": {
        "sites": 200,
        "t_end": 4,
        "options": common.published(20, 200 * 160, 1e-8, 1e-4),
        "small": 10,
        "steady": common.published(20, 5000 * 8, 1e-5, 1e-3, integrator="euler", step=0.05),
        "t_steady": 20,
    },
}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__).parse_args(arguments)
    size = SIZES[flags.size]
    figure, axes = drawing.panels(2, 2)

    times, bond_dim = regular_times(size["t_end"], 0.1), size["options"]["bond_dim"]
    ours = common.run(tm.models.heisenberg(tm.Ring(size["sites"])), "+x", times, **size["options"]).table
    bonds = {"x": [(1.0, 0.0)], "y": [(0.9, 0.0)], "z": [(1.2, 0.0)]}
    theirs = tenpy_peers.evolve("tebd", size["sites"], ("z", 1.0), bonds, "+x", times, bond_dim, 0.05)
    marks: dict = {"linestyle": "", "marker": "o", "markersize": 3, "fillstyle": "none"}
    for axis, columns in zip(axes.flat, COLUMNS, strict=False):
        drawing.against_time(axis, ours, columns, label=True)
        drawing.against_time(axis, theirs, columns, **marks)
        drawing.head(axis, f"Heisenberg ring of {size['sites']}")
    drawing.key(figure, {"torchmpo": {}, "t-MPS, in (a) to (c)": marks})
    common.say(f"Largest difference from t-MPS: {common.largest_error(ours, theirs):.1e}")
    if flags.size == "default":
        finer = common.run(tm.models.heisenberg(tm.Ring(size["sites"])), "+x", times, bond_dim=2 * bond_dim).table
        ours_off, theirs_off = (
            common.largest_error(each, finer, sum(COLUMNS, ()).__contains__) for each in (ours, theirs)
        )
        common.say(f"From torchmpo at twice the bond dimension: torchmpo {ours_off:.1e}, t-MPS {theirs_off:.1e}")
    tables = {"torchmpo": ours, "t-MPS": theirs}

    # t-MPS cannot close a ring, so both sides of (d) take the open chain, unless the paper's ring is asked for.
    times, sites, axis = regular_times(size["t_steady"], 1), size["small"], axes[1, 1]
    lattices = {"torchmpo": tm.Lattice(sites, flags.size == "paper"), "t-MPS": tm.Chain(sites)}
    models = {
        name: tm.models.competing_ising(each, couplings=[(0.5, None)], field=1) for name, each in lattices.items()
    }
    middle = {"middle": lambda rho: tm.profile(rho, "z")[sites // 2]}
    curves = {"torchmpo": common.run(models["torchmpo"], "+x", times, observables=middle, **size["steady"])["middle"]}
    for step in (0.05, 0.025, 0.0125)[: 1 if flags.size == "quick" else 3]:
        table = tenpy_peers.evolve(
            "tebd", sites, ("x", 1), {"z": [(0.5, 0)]}, "+x", times, size["steady"]["bond_dim"], step
        )
        curves[f"t-MPS, step {step}"] = table["mz"]
    distinct = {each.lattice.periodic: each for each in models.values()}
    steady = {edges: common.exact(model, "+x", [0, 40])["mz_middle"][-1] for edges, model in distinct.items()}
    for name, curve in curves.items():
        tables[f"(d) {name}"] = {
            "t": np.array(times),
            "error": abs(curve - steady[lattices[name.split(",")[0]].periodic]),
        }
        axis.semilogy(times, tables[f"(d) {name}"]["error"], "--" if "," in name else "-", label=name)
    axis.set(xlabel=drawing.TIME, ylabel=r"$|\langle\sigma^z\rangle - \langle\sigma^z\rangle_\mathrm{steady}|$")
    drawing.head(axis, f"Ising model of {sites} spins", columns=2)
    common.save(flags.out, "figure3", common.flat(tables, [*sum(COLUMNS, ()), "error"]), figure)


if __name__ == "__main__":
    main()
