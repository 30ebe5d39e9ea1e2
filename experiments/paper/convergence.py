"""The supplement's convergence study: six models, two sizes, five settings, all by Monte Carlo.

By default it draws one summary for the rings of 10: the bond dimension is varied for every model, and the other four
settings for the weak long-range Ising one. --paper, or any of the three choices, draws the supplement's own panels for
every combination that is left open.
"""

import itertools
import time
from dataclasses import replace
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common, drawing
from torchmpo.files import runfile
from torchmpo.runs.timing import regular_times

MODELS = {
    "ising_short": "Ising, short-range",
    "ising_weak": "Ising, weak",
    "ising_strong": "Ising, strong",
    "ising_far": "Ising, far-reaching",
    "xyz_short": "XYZ, short-range",
    "xyz_long": "XYZ, long-range",
}
SETTINGS = {
    "bond_dim": "bond dimension $χ$",
    "samples": "samples",
    "tolerance": "tolerance of a step",
    "shift": "diagonal shift",
    "snr_cutoff": "signal-to-noise cutoff",
}
PANELS = [[f"m{a}", *(f"c{a}{a}_{d}" for d in (1, 2, 3))] for a in "xyz"]
VALUES: dict[str, list[float]] = {
    "bond_dim": [4, 6, 8],
    "samples": [300, 1500, 7500],
    "tolerance": [1e-2, 1e-3, 1e-4],
    "shift": [1e-4, 1e-6, 1e-8],
    "snr_cutoff": [1.0, 1e-2, 1e-8],
}
# The paper's tables give the base values but not the lists.
PAPER_VALUES: dict[str, list[float]] = VALUES | {
    "bond_dim": [5, 10, 20],
    "samples": [10**3, 10**4, 10**5],
    "shift": [1e-6, 1e-8, 1e-10],
}
BASES: dict[str, dict[str, Any]] = {
    "quick": {"bond_dim": 3, "samples": 200, "estimator": "monte-carlo"},
    "default": {"bond_dim": 6, "samples": 1500, "estimator": "monte-carlo"},
    "paper": common.published(20, 10**5, 1e-8, 1e-8),
}


def _case(name: str, short: bool, key: str, size: str) -> tuple[tm.Lindbladian, list[float], list[float]]:
    """Return the model, the save times and the values of `key`."""
    config = runfile.read_config(common.CASES / f"{name}.toml")
    sites = 10 if short else 50 if name.startswith("xyz") else 200
    model = runfile.build_model(runfile.overridden(config, [("lattice.shape", sites)]))
    times = regular_times({"quick": 0.1, "default": 2, "paper": 4}[size], 0.1)
    return model, times, (PAPER_VALUES if size == "paper" else VALUES)[key][: 2 if size == "quick" else None]


def _error(result: tm.Result, true: drawing.Table) -> float:
    return common.largest_error(result.table, true, np.ravel(PANELS).tolist().__contains__)


def study(name: str, short: bool, key: str, size: str) -> tuple[list[dict[str, Any]], Any]:
    """Return one figure of the supplement, and a row for each value of `key`."""
    model, times, values = _case(name, short, key, size)
    sites, true = model.lattice.sites, common.case(name)[-1]
    spectra: list[np.ndarray] = []

    def measured(value: float) -> tm.Result:
        """Run, and take the time of the dense measurements back out of the result's."""
        seconds = 0.0

        def lowest(rho: tm.PeriodicMPO) -> float:
            nonlocal seconds
            started, eigenvalue = time.perf_counter(), tm.smallest_eigenvalue(rho)
            if value == values[-1]:
                spectra.append(tm.schmidt_values(rho)[:12])
            seconds += time.perf_counter() - started
            return eigenvalue

        result = common.run(
            model, "-y", times, observables={"lowest": lowest} if short else {}, **BASES[size] | {key: value}
        )
        return replace(result, solve_seconds=result.solve_seconds - seconds)

    results = [measured(value) for value in values]
    figure, axes = drawing.panels(7 if short else 3, 4)
    figure.set_size_inches(13, 1.9 * len(axes))
    figure.suptitle(f"{MODELS[name]}, $N$ = {sites}" + "; dashed: exact" * short)
    true = {column: entries[: len(times)] for column, entries in true.items()}
    for row, column in itertools.product(range(3), range(4)):
        observable = PANELS[row][column]
        axis = axes[row * (1 + short), column]
        axis.plot(times, np.transpose([each[observable] for each in results]), label=[f"{each:g}" for each in values])
        axis.set_ylabel(drawing.symbol_of(observable))
        if short:
            axis.plot(times, true[observable], "k--", linewidth=1)
            errors = np.transpose([np.abs(each[observable] - true[observable]) for each in results])
            axes[2 * row + 1, column].semilogy(times[1:], errors[1:])
            axes[2 * row + 1, column].set(ylabel="error", ylim=(1e-6, 1e-1))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), title=SETTINGS[key], loc="outside right upper")
    if short:
        _last_row(axes[6], results, true, np.array(spectra), [f"{each:g}" for each in values])
    for axis in axes[-1, : 3 if short else 4]:
        axis.set_xlabel(drawing.TIME)
    rows = []
    for value, result in zip(values, results, strict=True):
        against = true if short else results[-1].table
        summary = {"model": name, "sites": sites, "setting": key, "value": float(value), "steps": result.steps}
        summary["error" if short else "from_last"] = _error(result, against)
        summary |= {"error_estimate": result.verdict.error_estimate, "seconds": result.solve_seconds}
        rows.append(summary | ({"lowest_eigenvalue": float(result["lowest"].min())} if short else {}))
    return rows, figure


def _last_row(axes: Any, results: list[tm.Result], true: drawing.Table, spectra: np.ndarray, labels: list[str]) -> None:
    """Draw the entropy, the smallest eigenvalue, one run's Schmidt values, and the cost."""
    for result in results:
        axes[0].plot(result.times, result["renyi2"])
        axes[1].plot(result.times, result["lowest"])
    axes[0].plot(true["t"], -np.log(true["purity"]) / 10, "k--", linewidth=1)
    axes[2].semilogy(true["t"][1:], spectra[1:].clip(1e-12), linewidth=0.8)
    axes[3].plot(labels, [each.steps for each in results], "o-", color="C3")
    seconds = axes[3].twinx()
    seconds.plot(labels, [each.solve_seconds / each.steps for each in results], "s-", color="C0")
    names = ("Rényi-2 per site", "lowest eigenvalue", "Schmidt values", "steps (●)", "seconds per step (■)")
    for axis, name in zip([*axes, seconds], names, strict=True):
        axis.set_ylabel(name)


def summary(size: str) -> tuple[list[dict[str, Any]], Any]:
    """Return the largest error of the rings of 10 against each setting."""
    (figure, axes), rows = drawing.panels(2, 3), []
    for axis, key in zip(axes.flat, SETTINGS, strict=False):
        for colour, name in enumerate(MODELS):
            if name == "ising_weak" or (key == "bond_dim" and size != "quick"):
                (model, times, values), true = _case(name, True, key, size), common.case(name)[-1]
                errors = [_error(common.run(model, "-y", times, **BASES[size] | {key: each}), true) for each in values]
                axis.plot(values, errors, "o-", color=f"C{colour}")
                rows += [
                    {"model": name, "setting": key, "value": x, "error": y} for x, y in zip(values, errors, strict=True)
                ]
        axis.set(xscale="linear" if key == "bond_dim" else "log", xlabel=SETTINGS[key])
        axis.set(yscale="log", ylim=(3e-4, 0.1), ylabel="largest error")
        drawing.head(axis)
    for axis, key in zip(axes[0], ("bond_dim", "samples"), strict=False):
        axis.set_xticks(VALUES[key], VALUES[key])
        axis.set_xticks([], minor=True)
    axes[1, 2].axis("off")
    axes[1, 2].legend(axes[0, 0].lines, MODELS.values() if size != "quick" else [MODELS["ising_weak"]], loc="center")
    figure.set_size_inches(10, 5.6)
    return rows, figure


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__, __file__)
    parser.add_argument("--model", choices=MODELS)
    parser.add_argument("--ring", choices=["short", "long"])
    parser.add_argument("--vary", choices=VALUES)
    flags = parser.parse_args(arguments)
    chosen = (flags.model, flags.ring, flags.vary)
    if flags.size != "paper" and not any(chosen):
        common.save(flags.out, "convergence", *summary(flags.size))
        return
    for name, ring, key in itertools.product(MODELS, ("short", "long"), VALUES):
        if all(choice in (None, each) for choice, each in zip(chosen, (name, ring, key), strict=True)):
            rows, figure = study(name, ring == "short", key, flags.size)
            common.save(flags.out / "convergence", f"{name}_{ring}_{key}", rows, figure)


if __name__ == "__main__":
    main()
