"""Run the programs of docs/gallery.md, and draw their pictures and that of the README."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common
from torchmpo import plots

PAGE = common.ROOT / "docs/gallery.md"
SMALL = {"sites, bond_dim": "3, 4", "sites, accuracy": "3, 1e-3", "side, accuracy": "2, 1e-3"}  # for --quick
SMALL |= {"lengths, share": "[2, 4], 0.03"}


def run_examples(quick: bool, names: Collection[str] | None = None) -> dict[str, dict[str, Any]]:
    """Return the variables that each program leaves, by the name of its picture."""
    text, spaces = PAGE.read_text("utf-8"), {}
    imports, *programs = re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)
    for name, program in zip(re.findall(r"gallery_(\w+)\.png", text), programs, strict=True):
        if not names or name in names:
            sizes = program.partition(" = ")[0]
            sized = re.sub(".*", f"{sizes} = {SMALL[sizes]}", program, count=1) if quick else program
            spaces[name] = dict[str, Any]()
            exec(compile(imports + sized, f"{PAGE.name}: {name}", "exec"), spaces[name])
    return spaces


def overview(sweep: dict[str, Any], array: dict[str, Any]) -> Any:
    figure, ((ring, chain, patch),) = plots.panels(1, 3)
    table = common.run(tm.models.competing_ising(tm.Ring(200)), "-y", np.linspace(0, 2, 21).tolist(), bond_dim=10).table
    common.draw(ring, table, ("mx", "my", "mz"), label=True)
    result = sweep["result"]
    figure.colorbar(chain.pcolormesh(result.times, range(sweep["sites"]), (1 + result.profiles[:, :, 2].T) / 2))
    figure.colorbar(patch.imshow(array["population"]))
    ring.set_title("A ring of 200 spins")
    chain.set(xlabel="t (µs)", ylabel="atom", title=f"⟨n⟩ in a sweep of {sweep['sites']} atoms")
    patch.set_title("Steady ⟨n⟩ of a {0} × {0} array".format(array["side"]))
    return figure


def main(arguments: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = common.parser(__doc__, __file__, paper=False)
    parser.add_argument("names", nargs="*", help="sweep, ions, …; by default all")
    flags = parser.parse_args(arguments)
    spaces = run_examples(flags.size == "quick", flags.names)
    figures = {f"gallery_{name}": space["figure"] for name, space in spaces.items()}
    if {"sweep", "array"} <= set(spaces):
        figures["overview"] = overview(spaces["sweep"], spaces["array"])
    flags.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(flags.out / f"{name}.png", dpi=90)
    return spaces


if __name__ == "__main__":
    main()
