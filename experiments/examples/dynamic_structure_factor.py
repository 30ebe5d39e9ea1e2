"""S_zz(q, ω) in the steady state of the competing Ising ring, at two bond dimensions."""

import numpy as np

import torchmpo as tm
from experiments import common, drawing

SIZES = {"quick": (4, (8, 16)), "default": (50, (16, 32))}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__, paper=False).parse_args(arguments)
    sites, bond_dims = SIZES[flags.size]
    model, omegas = tm.models.competing_ising(tm.Ring(sites)), np.linspace(-5, 5, 101)
    waves, middle = 2 * np.pi * np.arange(sites // 2 + 1) / sites, sites // 2
    # All sites of a ring are alike, so one z against the Fourier modes about its site gives every q from one run.
    modes = [[(np.cos(q * (site - middle)), {site: "z"}) for site in range(sites)] for q in waves]
    found = []
    for bond_dim in bond_dims:
        steady = common.run(model, "-z", None, bond_dim=bond_dim, unit_cell=sites)
        found.append(tm.spectrum(model, steady, omegas, {middle: "z"}, modes, bond_dim=bond_dim, progress=False))
    moved = np.abs(found[1] - found[0]).max() / found[1].max()
    common.say(f"From χ = {bond_dims[0]} to {bond_dims[1]} it moves by {moved:.1e} of its peak.")

    figure, ((plane, cuts),) = drawing.panels(1, 2)
    label = "$S_{zz}(q, ω)$"
    figure.colorbar(plane.pcolormesh(waves, omegas, found[1].T, shading="gouraud"), ax=plane, label=label)
    plane.set(xlabel="$q$", ylabel="$ω/γ$", xticks=[0, np.pi / 2, np.pi], xticklabels=["0", "$π/2$", "$π$"])
    for row, name in ((0, "0"), (-1, "π")):
        cuts.plot(omegas, found[1][row], label=f"$q = {name}$")
        cuts.plot(omegas, found[0][row], "k:", linewidth=1, label=f"$χ$ = {bond_dims[0]}" if row else None)
    cuts.set(xlabel="$ω/γ$", ylabel=label)
    drawing.head(plane, f"ring of {sites}, $χ$ = {bond_dims[1]}")
    drawing.head(cuts)
    rows = [
        {"omega": omega, "q_0": found[1][0, k], "q_pi": found[1][-1, k], "moved": moved}
        for k, omega in enumerate(omegas)
    ]
    common.save(flags.out, "dynamic_structure_factor", rows, figure)


if __name__ == "__main__":
    main()
