"""A quench of the transverse Ising model on a 6 x 6 torus, beside exact curves.

The folder is that of A. Sinibaldi's repository cqsl/tnqg: h_2.txt and so on, with t and the mean ⟨x⟩ in each line.
H = −Σ zz − h Σ x, and all spins begin along +x.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common


def compared(path: Path, side: int, **options: Any) -> Iterator[dict[str, Any]]:
    """Yield the largest deviation and the stated error, for a run to each of several times."""
    times, true = np.loadtxt(path, unpack=True)
    field = float(path.stem.removeprefix("h_"))
    model = tm.Lindbladian(tm.Torus(side, side)).add_coupling("z", "z", -1).add_field("x", -field)
    for end in (0.5, 1.0):
        result = common.run(model, "+x", times[times <= end + 1e-9].tolist(), **options)
        errors = {"error": np.abs(result["mx"] - true[: len(result.times)]).max()}
        errors["stated"] = result.verdict.error_estimate
        how = {name: result.settings.get(name, "") for name in ("method", "bond_dim", "order")}
        yield {"field": field, "t": result.time, **how, **errors, "warned": not result.verdict.trusted}


def main(arguments: list[str] | None = None) -> list[dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--side", type=int, default=6)
    parser.add_argument("--accuracy", type=float, default=1e-2)
    parser.add_argument("--bond-dim", type=int, default=96, help="the cap")
    flags = parser.parse_args(arguments)
    if not (paths := sorted(flags.folder.glob("h_*.txt"))):
        parser.error(f"{flags.folder} has no file such as h_2.txt")
    options = {"accuracy": flags.accuracy, "bond_dim": flags.bond_dim}
    return common.listed(row for path in paths for row in compared(path, flags.side, **options))


if __name__ == "__main__":
    main()
