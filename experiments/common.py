"""What the experiments share: their flags, the reference cases, exact solutions and output."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchmpo as tm
from torchmpo.files import runfile
from torchmpo.files.storage import csv_lines, read_table
from torchmpo.model.operators import operator
from torchmpo.plots import Table
from torchmpo.runs.timing import regular_times

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"


def parser(description: str | None, script: str, paper: bool = True) -> argparse.ArgumentParser:
    """Return a parser with --out, and with --quick and --paper, which set `size`."""
    flags = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument(
        "--out", type=Path, default=Path(script).with_name("results"), help="where the figures and tables go"
    )
    sizes = flags.add_mutually_exclusive_group()
    sizes.add_argument(
        "--quick", dest="size", action="store_const", const="quick", default="default", help="a few seconds"
    )
    if paper:
        sizes.add_argument(
            "--paper", dest="size", action="store_const", const="paper", help="as published, for a cluster"
        )
    return flags


def run_studies(studies: Sequence[Callable], prefix: str, doc: str | None, script: str, arguments: Any) -> None:
    """Run each study of a script, or only one, and save its rows and figure."""
    named, flags = {each.__name__: each for each in studies}, parser(doc, script, paper=False)
    flags.add_argument("--only", choices=named)
    given = flags.parse_args(arguments)
    for name in [given.only] if given.only else named:
        save(given.out, f"{prefix}_{name}", *named[name](given.size == "quick"))


def published(bond_dim: int, samples: int, shift: float, snr_cutoff: float, **more: Any) -> dict[str, Any]:
    """Return the options of one line of the paper's tables. `samples` counts all its chains.

    The paper's tolerances bound a norm of the parameters, and do not carry over; the preset's own stands in.
    """
    return {
        "preset": "paper",
        "bond_dim": bond_dim,
        "samples": samples,
        "shift": shift,
        "snr_cutoff": snr_cutoff,
        **more,
    }


def case(name: str) -> tuple[tm.Lindbladian, Any, list[float], int, Table]:
    """Return a reference case's model, start, save times, bond dimension and true table."""
    config = runfile.read_config(CASES / f"{name}.toml")
    evolve = config["evolve"]
    times = regular_times(evolve["t_end"], evolve["save_every"])
    true = read_table(path) if (path := CASES / f"{name}.csv").exists() else {}
    return runfile.build_model(config), config["initial"]["state"], times, evolve["bond_dim"], true


def run(model: tm.Lindbladian, start: Any, times: Sequence[float] | None, **options: Any) -> tm.Result:
    """Evolve, or without times find the steady state, and say how it went in one line."""
    options = {
        "progress": False,
        "seed": 0,
        **({} if times is None or isinstance(start, tm.Result) else {"t_start": 0}),
        **options,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.AccuracyWarning)
        result = (
            tm.steady_state(model, start, **options) if times is None else tm.evolve(model, start, times, **options)
        )
    name = result.settings["method"]
    method = result.state.form if name in ("cumulants", "module") else f"{name}, χ = {result.state.bond_dim}"
    say(f"{model.lattice}; {method}, {result.solve_seconds:.1f} s. {result.verdict}")
    return result


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the processor time that `work` takes on one thread, and its outcome."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            started = time.process_time()
            outcome = work()
            return time.process_time() - started, outcome
    finally:
        torch.set_num_threads(threads)


def run_case(name: str, rows: int | None = None, **options: Any) -> tm.Result:
    """Run a reference case for its first `rows` save times, with its own settings unless `accuracy` is given."""
    model, start, times, bond_dim, _ = case(name)
    own = {"bond_dim": bond_dim, "unit_cell": runfile.read_config(CASES / f"{name}.toml")["evolve"].get("unit_cell")}
    return run(model, start, times[:rows], **({} if "accuracy" in options else own) | options)


def with_sites(result: tm.Result) -> Table:
    """Return the table with the magnetisations of single sites, such as mz@3."""
    cell, sites = result.state.unit_cell, range(result.state.lattice.sites)
    return result.table | {f"m{a}@{i}": result.profiles[:, i % cell, k] for k, a in enumerate("xyz") for i in sites}


def qutip_operator(count: int, site: int, op: Any, local_dim: int = 2) -> Any:
    """Return a one-site operator on the whole lattice."""
    import qutip

    return qutip.expand_operator(qutip.Qobj(operator(op, local_dim)).to("csr"), [local_dim] * count, site)


def solved(model: tm.Lindbladian, start: Any, times: Sequence[float], means: dict[str, Any], **options: Any) -> Table:
    """Return QuTiP's expectation values of `means`, and the seconds that it took."""
    import qutip

    hamiltonian, jumps = tm.to_qutip(model)
    rho = tm.to_qutip(tm.PeriodicMPO.product_state(model.lattice, start, bond_dim=1, local_dim=model.local_dim))
    started = time.process_time()
    options = {"method": "vern7", "rtol": 1e-8, "atol": 1e-10, "nsteps": 10**6, **options}
    values = qutip.mesolve(hamiltonian, rho, times, jumps, e_ops=means, options=options).e_data
    table = {name: np.real(column) for name, column in values.items()}
    return {"t": np.array(times), **table, "seconds": np.full(len(times), time.process_time() - started)}


def exact_sites(model: tm.Lindbladian, start: Any, times: Sequence[float], **options: Any) -> Table:
    """Return QuTiP's ⟨z⟩ on each site, and its mean magnetisations."""
    count = model.lattice.sites
    means = {f"m{a}": sum(qutip_operator(count, i, a) for i in range(count)) / count for a in "xy"}
    means |= {f"mz@{i}": qutip_operator(count, i, "z") for i in range(count)}
    return solved(model, start, times, means, **{"method": "tsit5"} | options)


def exact(model: tm.Lindbladian, start: str, times: Sequence[float], **options: Any) -> Table:
    """Return QuTiP's magnetisations, xx, yy and zz correlators and, on a ring, structure factors."""
    count = model.lattice.sites
    spins = {axis: [qutip_operator(count, i, axis) for i in range(count)] for axis in "xyz"}
    means = {f"m{axis}": sum(spins[axis]) / count for axis in "xyz"}
    means["mz_middle"] = spins["z"][count // 2]
    for distance in range(1, min(3, model.lattice.shape[0] // 2) + 1):
        partners = [(i, j) for i, j in enumerate(model.lattice.shifted(distance)) if j >= 0]
        means |= {
            f"c{a}{a}_{distance}": sum(spins[a][i] * spins[a][j] for i, j in partners) / len(partners) for a in "xyz"
        }
    for name, wave in (("0", 0), ("2pi/L", 2 * np.pi / count), ("pi", np.pi)):
        mode: Any = sum(np.exp(1j * wave * site) * z for site, z in enumerate(spins["z"])) / count
        means[f"szz_{name}"] = mode.dag() * mode
    table = dict(solved(model, start, times, means, **options))
    # Subtracting the squared site average is right wherever all sites are alike.
    return table | {name: table[name] - table[f"m{name[1]}"] ** 2 for name in table if name[0] == "c"}


def largest_error(found: Table, true: Table, chosen: Callable[[str], bool] = lambda name: True) -> float:
    """Return the largest deviation over the shared columns, and over the rows that `found` reached."""
    names = [name for name in true if name in found and name != "seconds" and chosen(name)]
    return max(float(np.abs(found[name] - true[name][: len(found[name])]).max()) for name in names)


def flat(tables: Mapping[str, Table], columns: Sequence[str]) -> list[dict[str, Any]]:
    """Return the rows of several tables, each with its name."""
    return [
        {"series": name, **{column: table[column][row] if column in table else "" for column in ("t", *columns)}}
        for name, table in tables.items()
        for row in range(len(table["t"]))
    ]


def listed(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Collect rows, and print each as it comes."""
    collected = []
    for row in rows:
        say(row)
        collected.append(row)
    return collected


def save(out: Path, name: str, rows: Sequence[Mapping[str, Any]], figure: Any = None) -> None:
    """Write NAME.csv, to six digits, and NAME.png."""
    if tm.launch().rank > 0:
        return
    out.mkdir(parents=True, exist_ok=True)
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        [f"{row[key]:.6g}" if isinstance(row.get(key), float) else row.get(key, "") for key in header] for row in rows
    ]
    (out / f"{name}.csv").write_bytes(csv_lines([header, *lines]))
    if figure is not None:
        figure.savefig(out / f"{name}.png")
    say(f"Wrote {out / name}.*")


def say(message: object) -> None:
    """Print, on rank 0."""
    if tm.launch().rank == 0:
        print(message, flush=True)
