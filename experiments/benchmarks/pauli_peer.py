"""The Ising tori by Pauli propagation, in bloqade-ppvm: each observable evolves backwards, and drops its small terms.

That library damps towards z = +1, so the model is turned by π about x.
"""

import time

import numpy as np

from experiments import common
from torchmpo.plots import Table

STEP = 0.1
MODELS = {"square_4x4": (0.5, {3: 0.25, 6: -0.5}), "closed_form_torus_6x6": (0.0, {3: 0.25})}  # field, J by exponent


def evolve(name: str, cutoff: float) -> Table:
    """Return mx, my and the xx and yy correlators of neighbours, by second-order Trotter steps."""
    from ppvm import PauliSum

    model, start, times, _, _ = common.case(f"lab/{name}")
    (field, powers), sites = MODELS[name], range(model.lattice.sites)
    distances, started = model.lattice.distances(len(sites)), time.process_time()
    pairs = [(i, j, sum(J / distances[i, j] ** alpha for alpha, J in powers.items())) for i in sites for j in range(i)]

    def half_step(observable: PauliSum, order: int) -> None:
        for site in sites:
            gates = [
                lambda i: observable.rx(i, theta=field * STEP),
                lambda i: observable.amplitude_damping(i, -np.expm1(-STEP / 2)),
            ]
            for gate in gates[not field :][::order]:
                gate(site)

    def value(observable: PauliSum) -> float:
        turned = observable.copy()
        if start == "+x":
            turned.h(*sites)
        else:
            turned.rx(*sites, theta=-np.pi / 2)
        return turned.overlap_with_zero()

    curves = {}
    for string in ("X", "Y", "XX", "YY"):
        observable = PauliSum.new(len(sites), string.ljust(len(sites), "I"), min_abs_coeff=cutoff)
        values = [value(observable)]
        for _ in times[1:]:
            half_step(observable, 1)
            for i, j, coupling in pairs:
                observable.rzz(i, j, theta=2 * coupling * STEP)
            half_step(observable, -1)
            values.append(value(observable))
        curves[string] = np.array(values)
    table = {
        "mx": curves["X"],
        "my": -curves["Y"],
        "cxx_1": curves["XX"] - curves["X"] ** 2,
        "cyy_1": curves["YY"] - curves["Y"] ** 2,
    }
    return table | {"seconds": np.full(len(times), time.process_time() - started)}
