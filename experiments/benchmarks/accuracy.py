"""Errors on the reference cases in tests/cases, beside the verdict of each run.

cases: each case at its own bond dimension and at two that are too small. weights: the metric's weight.
sampling: Monte Carlo over twenty seeds, and in single precision.
steady: relative errors of a steady state's structure factors. positivity: the lowest eigenvalue of ρ.
"""

from collections.abc import Iterator
from typing import Any

import torchmpo as tm
from experiments import common

Rows = Iterator[dict[str, Any]]
NAMES = sorted(path.stem for path in common.CASES.glob("*.toml"))


def judged(name: str, quick: bool, rows: int | None = None, **options: Any) -> dict[str, Any]:
    """Run a case for its first `rows` save times, and return its error and verdict."""
    model, start, times, bond_dim, true = common.case(name)
    result = common.run(model, start, times[: 2 if quick else rows], **{"bond_dim": bond_dim, **options})
    verdict = {"error_estimate": result.verdict.error_estimate, "warned": int(not result.verdict.trusted)}
    error = {"error": common.largest_error(result.table, true), **verdict, "seconds": result.solve_seconds}
    return {"case": name, "bond_dim": result.state.bond_dim, **options, **error}


def cases(quick: bool) -> Rows:
    for name in NAMES[:1] if quick else NAMES:
        for options in ({"bond_dim": 2}, {"bond_dim": 4}, {}):
            yield judged(name, quick, **options)


def weights(quick: bool) -> Rows:
    for name in NAMES[:1] if quick else NAMES:
        for weight in (0.25, 0.35, 0.5, 0.7, 1.0):
            yield judged(name, quick, bond_dim=8, weight=weight)
        yield judged(name, quick, weight=0.35)  # the default's closest rival, at the case's own bond dimension


def sampling(quick: bool) -> Rows:
    for precision, seeds in (("double", 20), ("single", 5)):
        for seed in range(1 if quick else seeds):
            options = {"estimator": "monte-carlo", "bond_dim": 6, "samples": 1000, "precision": precision, "seed": seed}
            yield judged("competing_ising", quick, 21, **options)


def steady(quick: bool) -> Rows:
    model, start, _, bond_dim, true = common.case("modulated_steady")
    for size in [12] if quick else [bond_dim, 20]:
        options = {"unit_cell": 10} if quick else {}
        result = common.run(model, start, None, bond_dim=size, t_end=40, **options)
        errors = {name: abs(float(result[name][-1] / true[name][-1]) - 1) for name in true if name.startswith("szz")}
        figures = {"t": result.time, "rho_dot_squared": float(result["rho_dot_squared"][-1])}
        yield {
            "bond_dim": size,
            "error": sum(errors.values()) / 3,
            **errors,
            **figures,
            "seconds": result.solve_seconds,
        }


def positivity(quick: bool) -> Rows:
    model, start, times, bond_dim, true = common.case("competing_ising")
    for options in ({"preset": "paper"}, {"estimator": "monte-carlo"}, {"estimator": "contraction"}):
        settings = {"bond_dim": 3 if quick else bond_dim, "observables": {"lowest": tm.smallest_eigenvalue}, **options}
        result = common.run(model, start, times[: 2 if quick else 21], **settings)
        figures = {"error": common.largest_error(result.table, true), "error_estimate": result.verdict.error_estimate}
        yield {"method": next(iter(options.values())), **figures, "lowest_eigenvalue": float(result["lowest"].min())}


STUDIES = {
    "cases": cases,
    "weights": weights,
    "sampling": sampling,
    "steady": steady,
    "positivity": positivity,
}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, __file__, paper=False)
    parser.add_argument("--only", choices=STUDIES)
    flags = parser.parse_args(arguments)
    for name in [flags.only] if flags.only else STUDIES:
        rows = []
        for row in STUDIES[name](flags.size == "quick"):
            common.say(row)
            rows.append(row)
        common.save(flags.out, f"accuracy_{name.replace('-', '_')}", rows)


if __name__ == "__main__":
    main()
