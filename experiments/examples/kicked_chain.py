"""A kicked long-range Ising chain answers at twice the period, until noise ends that."""

import math

import numpy as np

import torchmpo as tm
from experiments import common, drawing


def kicked(sites: int, coupling: float, rate: float) -> tm.Lindbladian:
    """Each period ends with a flip that falls 6% short of π."""
    model = tm.Lindbladian(tm.Chain(sites)).add_coupling("z", "z", coupling, alpha=2)
    return model.add_gate("x", times=1, every=1, angle=0.94 * math.pi).add_jump("-", rate).add_jump("z", rate)


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__, paper=False).parse_args(arguments)
    sites, periods = (6, 4) if flags.size == "quick" else (50, 30)
    (figure, ((axis,),)), times, rows = drawing.panels(1, 1), np.arange(periods + 1.0), []
    for coupling, rate in ((0.0, 0.0), (0.25, 0.01), (0.25, 0.04), (0.25, 0.15)):
        rough, fine = (
            common.run(kicked(sites, coupling, rate), "+z", times.tolist(), bond_dim=each)["mz"] for each in (8, 14)
        )
        signal, label = fine * (-1) ** times, f"rate {rate}" if coupling else "no coupling, no noise"
        axis.errorbar(times, signal, np.abs(fine - rough), fmt=".-", label=label)
        rows += [
            {"series": label, "t": t, "signal": a, "error": b}
            for t, a, b in zip(times, signal, np.abs(fine - rough), strict=True)
        ]
    axis.set(xlabel="period $n$", ylabel=r"$(-1)^n \langle\sigma^z\rangle$")
    drawing.head(axis, columns=2)
    common.save(flags.out, "kicked_chain", rows, figure)


if __name__ == "__main__":
    main()
