"""The purities of ten ions after a quench, beside QuTiP and the measurements.

The data are those of Brydges et al., "Probing Rényi entanglement entropy via randomized measurements", as JSON with the
keys hopping_per_second, probability_up, times_in_seconds and purity.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import torchmpo as tm
from experiments import common

SHRINKING = 0.019  # of each Bloch vector, before the measurement


def main(arguments: list[str] | None = None) -> None:
    import qutip

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--qutip", action="store_true", help="compare with QuTiP too, which takes some minutes")
    flags = parser.parse_args(arguments)
    data = json.loads(flags.path.read_text())
    hopping, times, ions = (
        np.array(data["hopping_per_second"]),
        data["times_in_seconds"],
        range(len(data["probability_up"])),
    )
    model = tm.Lindbladian(tm.Chain(len(ions))).add_jump("x", 0.7).add_jump("-", 1 / 1.5)
    model.add_coupling("+", "-", matrix=hopping).add_coupling("-", "+", matrix=hopping)
    start, camera = [np.diag([up, 1 - up]) for up in data["probability_up"]], tm.Lindbladian(model.lattice)
    paulis = [each.full() for each in (qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
    kraus = [
        chance**0.5 * each for chance, each in zip([1 - 0.75 * SHRINKING, *[SHRINKING / 4] * 3], paulis, strict=True)
    ]
    camera.add_gate(kraus, times=0)

    def purities() -> np.ndarray:
        states = common.run(model, start, times, keep_states=True).states
        seen = [tm.evolve(camera, each, [0], progress=False).state for each in states]
        return np.array([[tm.purity(state, range(last + 1)) for last in ions] for state in seen])

    seconds, found = common.timed(purities)
    common.say(f"{seconds:.0f} s. The last purities are {found[-1].round(3)}.")
    common.say(f"Off the measurements by {np.sqrt(np.mean((found - data['purity']) ** 2)):.3f}, as a root mean square.")
    if not flags.qutip:
        return
    hamiltonian, jumps = tm.to_qutip(model)
    true = []
    for rho in qutip.mesolve(
        hamiltonian, qutip.tensor(*map(qutip.Qobj, start)), times, jumps, options={"rtol": 1e-5, "matrix_form": True}
    ).states:
        for ion in ions:
            rho = sum(op @ rho @ op.dag() for op in (common.qutip_operator(len(ions), ion, each) for each in kraus))
        true.append([np.linalg.norm(rho.ptrace(list(range(last + 1))).full()) ** 2 for last in ions])
    common.say(f"Off QuTiP by {np.abs(found - true).max():.1e}.")


if __name__ == "__main__":
    main()
