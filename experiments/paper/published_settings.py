"""The ring of Fig. 4 a-b by the paper's algorithm at the paper's settings, beside torchmpo's defaults."""

from functools import partial
from typing import Any

from experiments import common
from experiments.paper.figure4 import SIZES


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, __file__, paper=False)
    parser.add_argument("--rows", type=int, default=11, help="save times, 0.1 apart; the true values have 21")
    flags = parser.parse_args(arguments)
    rows, small = (2, {"bond_dim": 2, "samples": 50}) if flags.size == "quick" else (flags.rows, {})
    methods = {
        "defaults": {},
        "defaults, Monte Carlo": {"estimator": "monte-carlo", "samples": 8000},
        "paper": SIZES["paper"][1],
    }

    def compared(name: str) -> dict[str, Any]:
        seconds, result = common.timed(partial(common.run_case, "competing_ising_200", rows, **methods[name] | small))
        error = common.largest_error(result.table, common.case("competing_ising_200")[-1])
        return {"method": name, "t_end": result.time, "steps": result.steps, "error": error, "seconds": seconds}

    common.save(flags.out, "published_settings", common.listed(map(compared, methods)))


if __name__ == "__main__":
    main()
