"""Seeded random models of up to seven sites against QuTiP: is an accuracy met, and does a wrong curve warn?

Each model is run with an accuracy, and at a fixed bond dimension that is often too small. The error is the largest of
any magnetisation or connected correlator, on any site or pair, at any save time.
"""

import itertools
import math
from typing import Any

import numpy as np

import torchmpo as tm
from experiments import common
from torchmpo import plots
from torchmpo.model.operators import operator


def random_lattice(random: np.random.Generator, largest: int) -> tm.Lattice:
    odds = np.array([1, 2, 4, 5, 5, 1][: largest - 1])
    sites = int(random.choice(range(2, largest + 1), p=odds / odds.sum()))
    kind = random.choice(["chain", "ring", "grid", "scattered"])
    if kind == "grid" and sites in (4, 6):
        return tm.Lattice(random.permutation([2, sites // 2]).tolist(), bool(random.integers(2)))
    if kind == "scattered":
        cells = random.permutation(9)[:sites]
        return tm.Lattice(positions=np.column_stack([cells % 3, cells // 3]) + random.uniform(-0.08, 0.08, (sites, 2)))
    return tm.Lattice([sites], kind == "ring")


def random_pulse(random: np.random.Generator, size: float, duration: float) -> Any:
    times, values = np.sort(random.uniform(0, duration, 4)), size * random.uniform(-1, 1, 4)
    return [
        size,
        size,
        tm.PiecewiseLinear(times.tolist(), values.tolist()),
        tm.PiecewiseConstant(times.tolist(), values.tolist()),
        lambda t: size * math.cos(8 * t / duration),
        lambda t: size * (times[0] < t < times[2]),
        lambda t: 3 * size * math.exp(-(((t - times[1]) / (0.05 * duration)) ** 2)),
    ][random.integers(7)]


def random_problem(seed: int, largest: int = 7) -> tuple[tm.Lindbladian, Any, np.ndarray]:
    """Return a model, a start and save times, in a random unit of time."""
    random = np.random.default_rng(seed)
    lattice, unit = random_lattice(random, largest), 10.0 ** random.integers(-3, 7)
    sites, duration = lattice.sites, random.uniform(0.5, 3) / unit
    model = tm.Lindbladian(lattice).add_field(
        str(random.choice(list("xy"))), random_pulse(random, unit * random.uniform(0, 3), duration)
    )
    disorder = random.normal(size=sites) if random.random() < 0.3 else None
    model.add_field("z", random_pulse(random, unit * 10 ** random.uniform(-1, 1), duration), profile=disorder)
    alpha, strength = [None, 0.5, 1.5, 3, 6][random.integers(5)], unit * random.uniform(0.2, 1.2)
    for legs in [["zz"], ["xx"], ["+-", "-+"], ["xx", "yy", "zz"], ["nn"], ["xy"]][random.integers(6)]:
        model.add_coupling(legs[0], legs[1], strength * (20 if legs == "nn" else 1), alpha=6 if legs == "nn" else alpha)
    if sites > 2 and random.random() < 0.15:
        model.add_term(["z", "x", "z"], strength, sites=random.permutation(sites)[:3].tolist())
    rate, kind = unit * 10 ** random.uniform(-2.5, 0.7), random.integers(4)
    if kind == 3:
        modes = random.normal(size=(2, sites))
        model.add_jump("-", rate, matrix=modes.T @ modes / 2)
    else:
        model.add_jump(["-", "z", "+"][kind], rate, sites=[0] if kind == 2 else None)
    names = ["+x", "-y", "+z", "-z", "-z", "mixed"]
    start = random.choice(names, [1, 1, 2, sites][random.integers(4)]).tolist()
    return model, start, np.linspace(0, duration, int(random.integers(2, 6)))


def moments(rho: np.ndarray, sites: int) -> np.ndarray:
    """Return all magnetisations and connected correlators of a dense ρ."""
    tensor, paulis = rho.reshape((2,) * (2 * sites)), np.array([operator(axis, 2) for axis in ("id", "x", "y", "z")])
    values = []
    for i, j in itertools.combinations(range(sites), 2):
        columns = [sites + k if k in (i, j) else k for k in range(sites)]
        pair = np.einsum(tensor, [*range(sites), *columns], [i, j, sites + i, sites + j])
        table = np.einsum("abce,sca,teb->st", pair, paulis, paulis).real
        values += [table[0], table[:, 0], (table - np.outer(table[:, 0], table[0])).ravel()]
    return np.concatenate(values)


def judged(seed: int, largest: int = 7) -> list[dict[str, Any]]:
    """Run one model both ways."""
    import qutip

    model, start, times = random_problem(seed, largest)
    hamiltonian, jumps = tm.to_qutip(model)
    rho = tm.to_qutip(tm.PeriodicMPO.product_state(model.lattice, start, bond_dim=1))
    options = {"rtol": 1e-8, "atol": 1e-10, "max_step": times[-1] / 100, "nsteps": 10**6}
    true = [
        moments(each.full(), model.lattice.sites)
        for each in qutip.mesolve(hamiltonian, rho, times, jumps, options=options).states
    ]
    random, rows = np.random.default_rng([seed, 1]), []
    capped = {"bond_dim": int(random.choice([8, 16, 32]))} if random.random() < 0.5 else {}
    is_ring = math.lcm(model.unit_cell, len(start)) < model.lattice.sites
    for settings in (
        {"accuracy": float(random.choice([1e-2, 1e-3, 1e-4])), **capped},
        {"bond_dim": int(random.choice([1, 2, 3, 4, 6] if is_ring else [1, 2, 4, 8, 12, 16, 32]))},
    ):
        try:
            result = common.run(model, start, times.tolist(), keep_states=True, **settings)
        except tm.EvolutionError:  # a clear refusal to go on, which counts as a warning
            rows.append({"seed": seed, **settings, "error": math.nan, "error_estimate": math.nan, "warned": 1})
            continue
        found = [moments(tm.density_matrix(state), model.lattice.sites) for state in result.states]
        verdict = {"error_estimate": result.verdict.error_estimate, "warned": int(not result.verdict.trusted)}
        rows.append({"seed": seed, **settings, "error": float(np.abs(np.subtract(found, true)).max()), **verdict})
    return rows


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, paper=False).parse_args(arguments)
    quick = flags.size == "quick"
    rows = [row for seed in range(6 if quick else 250) for row in judged(seed, 5 if quick else 7)]
    trusted = [row for row in rows if not row["warned"]]
    worst = max(row["error"] for row in trusted)
    excess = max(row["error"] / row["accuracy"] for row in trusted if "accuracy" in row)
    common.say(f"{len(trusted)} of {len(rows)} runs are trusted; their largest error is {worst:.1e}.")
    common.say(f"Largest error over accuracy: {excess:.2f}.")
    figure, ((axis,),) = plots.panels(1, 1)
    for label, warned in (("trusted", 0), ("warned", 1)):
        points = np.array([(row["error_estimate"], row["error"]) for row in rows if row["warned"] == warned]).reshape(
            -1, 2
        )
        axis.loglog(*points.clip(1e-8).T, ".", label=label)
    axis.plot([1e-8, 1], [1e-8, 1], color="grey", linewidth=0.5)
    axis.set(xlabel="error that the run reports", ylabel="true error")
    axis.legend(frameon=False)
    common.save(flags.out, "random_models", rows, figure)


if __name__ == "__main__":
    main()
