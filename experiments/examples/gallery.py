"""Run the programs of docs/gallery.md, and draw their pictures, that of the README and those of three more pages."""

import contextlib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common, drawing

PAGE = common.ROOT / "docs/gallery.md"
SMALL = {"sites, bond_dim": "3, 4", "sites, accuracy": "3, 1e-3", "side, accuracy": "2, 1e-3"}  # for --quick
SMALL |= {"lengths, share": "[2, 4], 0.03"}


def run_examples(quick: bool, names: Collection[str] | None = None) -> dict[str, dict[str, Any]]:
    """Return the variables that each program leaves, by the name of its picture."""
    text, spaces = PAGE.read_text("utf-8"), {}
    imports, *programs = _programs(PAGE)
    for name, program in zip(re.findall(r"gallery_(\w+)\.png", text), programs, strict=True):
        if not names or name in names:
            sizes = program.partition(" = ")[0]
            sized = re.sub(".*", f"{sizes} = {SMALL[sizes]}", program, count=1) if quick else program
            spaces[name] = dict[str, Any]()
            exec(compile(imports + sized, f"{PAGE.name}: {name}", "exec"), spaces[name])
    return spaces


def overview(quick: bool, sweep: dict[str, Any], array: dict[str, Any]) -> Any:
    """Return the picture of the README: the paper's method on its own ring, and two of the gallery's."""
    figure, ((ring, chain, patch),) = drawing.panels(1, 3)
    model, times = tm.models.competing_ising(tm.Ring(8 if quick else 200)), np.linspace(0, 0.2 if quick else 2, 21)
    options = {"bond_dim": 3, "samples": 100} if quick else {"bond_dim": 10, "samples": 3000}
    table = common.run(model, "-y", times.tolist(), method="monte-carlo", **options).table
    drawing.against_time(ring, table, ("mx", "my", "mz"), label=True)
    drawing.head(ring, "Ising ring of 200, by Monte Carlo")
    style, distances = {"cmap": "RdBu_r", "vmin": -0.1, "vmax": 0.1}, np.arange(sweep["sites"]) - sweep["sites"] // 2
    image = chain.pcolormesh(sweep["result"].times, distances, sweep["correlations"].T, **style)
    figure.colorbar(image, label=r"$\langle n_0\, n_i\rangle_c$", extend="both")
    chain.set(xlabel="$t$ (µs)", ylabel="atom $i$, from the middle", ylim=(-10.5, 10.5))
    drawing.head(chain, f"Order grows among {sweep['sites']} Rydberg atoms")
    figure.colorbar(patch.imshow(array["population"], origin="lower"), label=r"$\langle n_i\rangle$")
    patch.set(xlabel="$x$", ylabel="$y$")
    drawing.head(patch, "Steady state of a {0} × {0} array".format(array["side"]))
    figure.set_size_inches(11, 3.2)
    return figure


def run_pages(out: Path) -> None:
    """Run the pages whose code saves its own picture."""
    with contextlib.chdir(out):
        for name in ("tutorial", "scans", "pulser"):
            exec("".join(_programs(PAGE.with_stem(name))), {})


def _programs(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def main(arguments: list[str] | None = None) -> dict[str, dict[str, Any]]:
    parser = common.parser(__doc__, __file__, paper=False)
    parser.add_argument("names", nargs="*", help="sweep, ions, …, or pages; by default all")
    flags = parser.parse_args(arguments)
    spaces = run_examples(flags.size == "quick", flags.names)
    figures = {f"gallery_{name}": space["figure"] for name, space in spaces.items()}
    if {"sweep", "array"} <= set(spaces):
        figures["overview"] = overview(flags.size == "quick", spaces["sweep"], spaces["array"])
    flags.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(flags.out / f"{name}.png")
    if "pages" in flags.names or not (flags.names or flags.size == "quick"):
        run_pages(flags.out)
    return spaces


if __name__ == "__main__":
    main()
