"""The paper leaves Fig. 5's model open to several readings. Find the steady state under each.

They differ in the Coulomb strength (caption 1.5; Table S1 1.0), in the sign of the field relative to the couplings,
and in the Kac factor. In every reading the Coulomb term is antiferromagnetic and J₂ > 0 is ferromagnetic.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

import torchmpo as tm
from experiments import common

FACTORS = ("kac", "shifted", "none")  # (1/N) Σ_{i≠j} d^−α; Σ_j (1 + d)^−α, with j = i; or 1
SIZES: dict[str, tuple[int, list[float], dict]] = {
    "quick": (3, [0.4], {"bond_dim": 4, "unit_cell": 3}),
    "default": (20, [0.3, 0.5, 1.0, 2.0], {"accuracy": 1e-2, "bond_dim": 24, "time_limit": 8}),
    "paper": (20, [0.3, 0.5, 1.0, 2.0], common.published(30, 3000 * 4, 1e-4, 1e-4)),
}


class Reading(NamedTuple):
    coulomb: float
    field: float
    factor: str

    def model(self, sites: int, dipolar: float) -> tm.Lindbladian:
        """Return H = field Σ x + Σ (coulomb/d − J₂/d³) z z, pumped towards +x, with J₂ = `dipolar`."""
        model = tm.Lindbladian(tm.Ring(sites)).add_field("x", self.field).add_jump("+x")
        for strength, alpha in ((self.coulomb, 1), (-dipolar, 3)):
            shifted = ((1 + model.lattice.distances(1)) ** -alpha).sum() if self.factor == "shifted" else 1
            model.add_coupling("z", "z", strength / shifted, alpha=alpha, kac=self.factor == "kac")
        return model


def steady_row(result: tm.Result) -> dict[str, Any]:
    """Return the order parameters of a steady state, whether S_zz(2π/N) leads the three, and the n of the largest."""
    sites = result.state.lattice.sites
    factors = [tm.structure_factor(result.state, "z", 2 * np.pi * n / sites) for n in range(sites // 2 + 1)]
    row = {name: float(result[name][-1]) for name in ("mx", "szz_0", "szz_2pi/L", "szz_pi", "rho_dot_squared")}
    judged = {"error_estimate": result.verdict.error_estimate, "converged": int(bool(result.converged))}
    leads = row["szz_2pi/L"] > max(row["szz_0"], row["szz_pi"])
    return {**row, "leads": int(leads), "dominant_n": int(np.argmax(factors)), **judged}


def main(arguments: list[str] | None = None) -> None:
    flags = common.parser(__doc__, __file__).parse_args(arguments)
    sites, strengths, options = SIZES[flags.size]
    rows = []
    for reading in itertools.starmap(Reading, itertools.product((1.5, 1.0), (-0.5, 0.5), FACTORS)):
        for dipolar in strengths:
            result = common.run(reading.model(sites, dipolar), "+x", None, **options)
            rows.append({**reading._asdict(), "J2": dipolar, **steady_row(result)})
            common.say(rows[-1])
    common.save(flags.out, "readings", rows)


if __name__ == "__main__":
    main()
