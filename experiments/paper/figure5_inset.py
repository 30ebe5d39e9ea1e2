"""The inset of Fig. 5: ⟨x⟩(t) for J₁ = −J₂ = 0.5, with and without a Kac factor, beside mean field."""

import numpy as np

import torchmpo as tm
from experiments import common, drawing
from experiments.paper.readings import Reading

SIZES = {"quick": ([4], [4], 0.5), "default": ([20, 50], [32, 64], 4.0)}  # sites, bond dimensions, t_end


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__, paper=False).parse_args(arguments)
    (sizes, bond_dims, t_end), tables = SIZES[flags.size], {}
    times = np.linspace(0, t_end, 17).tolist()
    figure, ((axis,),) = drawing.panels(1, 1)
    cases = [("none", sites, bond_dims) for sites in sizes] + [("shifted", sizes[-1], bond_dims[:1])]
    for colour, (factor, sites, bonds) in enumerate(cases):
        # A ferromagnetic Coulomb term, and an antiferromagnetic dipolar one.
        model, name = (
            Reading(-0.5, -0.5, factor).model(sites, -0.5),
            f"$N$ = {sites}" + ", Kac factor" * (factor != "none"),
        )
        for bond_dim in bonds:
            table = common.run(model, "+x", times, bond_dim=bond_dim, unit_cell=sites).table
            style = {"label": name} if bond_dim == bonds[-1] else {"linestyle": ":"}
            axis.plot(times, table["mx"], color=f"C{colour}", **style)
            tables[f"N = {sites}, Kac factor: {factor}, χ = {bond_dim}"] = table
    tables["mean field"] = tm.mean_field(model, "+x", times).table
    axis.plot(times, tables["mean field"]["mx"], "k--", label="mean field")
    axis.set(xlabel=drawing.TIME, ylabel=drawing.symbol_of("mx"))
    drawing.head(axis, columns=2)
    common.save(flags.out, "figure5_inset", common.flat(tables, ["mx", "error_estimate"]), figure)


if __name__ == "__main__":
    main()
