"""What asking for an accuracy costs, beside the cheapest fixed bond dimension that turns out to meet it."""

import math
from functools import partial
from typing import Any, NamedTuple

from experiments import common
from experiments.benchmarks.lab import warm_up

RINGS = """neel_ramp rydberg_ground competing_ising ising_short closed_form_200 ising_weak square_3x3
heisenberg ising_far ising_strong xyz_short modulated_steady xyz_long"""
LAB = "hopping_ring_20 superradiance_10 rydberg_sweep_9 rydberg_3x3 transport_32 ions_10"
ARRAYS = {"lab/closed_form_torus_6x6": 3e-3, "lab/closed_form_8x8": 3e-3}
CASES = dict.fromkeys(RINGS.split(), 1e-4) | {f"lab/{name}": 1e-3 for name in LAB.split()}
STEP = 0.8  # between the bond dimensions that are tried
LONGEST = 300  # seconds; a longer run is not compared, since the search would take many times that


class Trial(NamedTuple):
    seconds: float
    error: float
    settings: dict[str, Any]
    reported: float


def trial(name: str, rows: int | None, **options: Any) -> Trial:
    seconds, result = common.timed(partial(common.run_case, name, rows, **options))
    error = common.largest_error(common.with_sites(result), common.case(name)[-1])
    return Trial(seconds, error, result.settings, result.verdict.error_estimate)


def cheapest(name: str, rows: int | None, accuracy: float, chosen: Trial, **options: Any) -> Trial | None:
    """Walk down from the chosen bond dimension while the error holds, or else up to it. The form stays."""
    fixed = partial(trial, name, rows, unit_cell=chosen.settings["unit_cell"], **options)
    bond_dim = math.ceil(chosen.settings["bond_dim"] * STEP**3)
    best = fixed(bond_dim=bond_dim)
    while best.error <= accuracy and bond_dim > 1:
        bond_dim = int(bond_dim * STEP)
        if (smaller := fixed(bond_dim=bond_dim)).error > accuracy:
            break
        best = smaller
    while best.error > accuracy and bond_dim < chosen.settings["bond_dim"]:
        bond_dim = min(math.ceil(bond_dim / STEP), chosen.settings["bond_dim"])
        best = fixed(bond_dim=bond_dim)
    return best if best.error <= accuracy else None


def compared(name: str, accuracy: float, rows: int | None) -> dict[str, Any]:
    by_mpo = {"method": "splitting"} if name in ARRAYS else {"keep_states": True}  # and not by cumulants
    chosen = trial(name, rows, accuracy=accuracy, **by_mpo)
    row = {"case": name, "accuracy": accuracy, **{key: chosen.settings[key] for key in ("runs", "bond_dim")}}
    row |= {"error": chosen.error, "reported": chosen.reported, "seconds": chosen.seconds}
    common.say(row)
    search = partial(cheapest, name, rows, accuracy, chosen)
    # Where the default tolerance is too loose at any bond dimension, the fixed run gets the chosen one.
    if chosen.seconds < LONGEST and (fixed := search() or search(tolerance=chosen.settings["tolerance"])):
        row |= {"fixed_bond_dim": fixed.settings["bond_dim"], "fixed_seconds": fixed.seconds}
        row["slower"] = chosen.seconds / fixed.seconds
    return row


def study(quick: bool, cases: dict[str, float] = CASES) -> tuple[list[dict[str, Any]], None]:
    warm_up()
    chosen = {"lab/hopping_ring_20": 1e-3} if quick else cases
    rows = common.listed(compared(name, accuracy, 2 if quick else None) for name, accuracy in chosen.items())
    ratios = [row["slower"] for row in rows if "slower" in row]
    common.say(f"Geometric mean: {math.prod(ratios) ** (1 / len(ratios)):.1f} times as long.")
    return rows, None


arrays = partial(study, cases=ARRAYS)
