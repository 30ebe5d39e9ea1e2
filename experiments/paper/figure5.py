"""Fig. 5: steady states with dipolar couplings alone (a-b) and against Coulomb ones (c-d)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

import torchmpo as tm
from experiments import common, drawing
from experiments.paper.readings import FACTORS, Reading, steady_row

FACTOR_COLUMNS = ("szz_0", "szz_2pi/L", "szz_pi")
ACCURATE = {"accuracy": 1e-2, "bond_dim": 48}
COARSE, CROSSING = np.linspace(-1, 2, 7).tolist(), [0.3, 0.4, 0.45]
BY_SIZE = [{"marker": mark, "linestyle": dash} for mark, dash in zip("os^v", ("-", "--", ":", "-."), strict=True)]
SIZES: dict[str, dict] = {
    "quick": {"sites": [3, 4], "strengths": [1.0], "finer": [], "options": [{"bond_dim": 16}] * 2},
    "default": {"sites": [20, 30, 50], "strengths": COARSE, "finer": CROSSING, "options": [ACCURATE] * 2},
    "paper": {
        "sites": [20, 30, 40, 50],
        "strengths": np.linspace(-1, 2, 16).round(1).tolist(),
        "finer": [],
        "options": [common.published(bond_dim, 3000 * 4, 1e-4, 1e-4) for bond_dim in (20, 30)],
    },
}


def steady_rows(reading: Reading, sites: int, strengths: list[float], options: dict) -> Iterator[dict[str, Any]]:
    """Yield the order parameters and the zz correlator at each J₂."""
    form = {} if "preset" in options else {"unit_cell": sites}  # the open MPO has the short cuts to a steady state
    for dipolar in strengths:
        result = common.run(reading.model(sites, dipolar), "+x", None, **options | form)
        values = {f"czz_{d}": tm.correlator(result.state, "z", "z", d) for d in range(1, sites // 2 + 1)}
        yield {"coulomb": reading.coulomb, "sites": sites, "J2": dipolar, **steady_row(result), **values}


def draw_panels(diagram: Any, correlations: Any, rows: list[dict[str, Any]], sizes: list[int]) -> None:
    for index, (sites, style) in enumerate(zip(sizes, BY_SIZE, strict=False)):
        found = [row for row in rows if row["sites"] == sites]
        for colour, name in enumerate(FACTOR_COLUMNS):
            if found and (not index or (rows[0]["coulomb"] and name == "szz_2pi/L")):
                x, y = ([row[each] for row in found] for each in ("J2", name))
                diagram.plot(x, y, color=f"C{colour}", label=None if index else drawing.symbol_of(name), **style)
    distances, second = range(1, min(10, sizes[1] // 2) + 1), [row for row in rows if row["sites"] == sizes[1]]
    for row, shade in zip(second, colormaps["viridis"](np.linspace(0, 0.9, len(second))), strict=True):
        correlations.plot(distances, [row[f"czz_{d}"] for d in distances], ".-", color=shade, label=f"{row['J2']:g}")
    diagram.set(xlabel=r"$J_2/\gamma$", ylabel="structure factor")
    correlations.set(xlabel="distance $d$", ylabel="$C^{zz}(d)$")
    correlations.xaxis.set_major_locator(MaxNLocator(integer=True))
    drawing.head(diagram, "with Coulomb couplings" if rows[0]["coulomb"] else "dipolar couplings alone")
    drawing.head(correlations, rf"$N$ = {sizes[1]}, for each $J_2/\gamma$", columns=4)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, __file__)
    parser.add_argument("--coulomb", type=float, default=1.5)
    parser.add_argument("--field", type=float, default=-0.5)
    parser.add_argument("--factor", choices=FACTORS, default="shifted")
    flags = parser.parse_args(arguments)
    size, rows = SIZES[flags.size], []
    (first, second, *larger), strengths = size["sites"], size["strengths"]
    figure, axes = drawing.panels(2, 2)
    for (diagram, correlations), coulomb, options in zip(axes, (0.0, flags.coulomb), size["options"], strict=True):
        # The larger rings only show that the order falls with N, for which a few J₂ do.
        some = strengths if flags.size == "paper" else [0.5, 1.0]
        grids = {first: sorted(strengths + size["finer"] * bool(coulomb)), second: strengths}
        grids |= dict.fromkeys(larger if coulomb else [], some)
        reading = Reading(coulomb, flags.field, flags.factor)
        found = [row for sites, grid in grids.items() for row in steady_rows(reading, sites, grid, options)]
        draw_panels(diagram, correlations, found, size["sites"])
        rows += found
    drawing.key(figure, {f"$N$ = {sites}": style for sites, style in zip(size["sites"], BY_SIZE, strict=False)})
    common.save(flags.out, "figure5", rows, figure)


if __name__ == "__main__":
    main()
