"""The driven Ising ring by NetKet's TDVP, on its neural density matrix."""

import time
from typing import Any

import numpy as np

from torchmpo.plots import Table


def evolve(
    sites: int, coupling: float, times: list[float], samples: int, density: int, step: float, shift: float
) -> Table:
    """Return mx, my and mz from +x, under H = Σ x/2 + J Σ z z with unit decay. Only the steps are timed."""
    import jax
    import netket as nk
    import netket.experimental as nkx

    spins, spin = nk.hilbert.Spin(1 / 2, sites), nk.operator.spin
    bonds = sum(spin.sigmaz(spins, i) @ spin.sigmaz(spins, (i + 1) % sites) for i in range(sites))
    ops = {"mx": spin.sigmax, "my": spin.sigmay, "mz": spin.sigmaz}
    means: dict[str, Any] = {name: sum(op(spins, i) for i in range(sites)) / sites for name, op in ops.items()}
    jumps = [spin.sigmam(spins, i) for i in range(sites)]
    generator = nk.operator.LocalLiouvillian(sites / 2 * means["mx"] + coupling * bonds, jumps)
    # Weights of 0 give +x exactly, and have no derivatives.
    network = nk.models.NDM(alpha=density, beta=density, kernel_init=jax.nn.initializers.normal(0.02))
    sampler = nk.sampler.MetropolisLocal(generator.hilbert, n_chains=64)
    state = nk.vqs.MCMixedState(sampler, network, n_samples=samples, seed=0, sampler_seed=0)
    metric = nk.optimizer.qgt.QGTJacobianDense(diag_shift=shift, mode="complex")
    options = {"qgt": metric, "linear_solver": nk.optimizer.solver.cholesky}
    first = state.parameters
    nkx.TDVP(generator, state, nkx.dynamics.Heun(dt=step), **options).run(2 * step, show_progress=False)
    state.parameters, rows, seconds = first, [], 0.0
    driver = nkx.TDVP(generator, state, nkx.dynamics.Heun(dt=step), **options)
    for interval in np.diff(times, prepend=times[0]):
        started = time.process_time()
        if interval:
            driver.run(interval, show_progress=False)
        jax.block_until_ready(state.parameters)
        seconds += time.process_time() - started
        rho = np.asarray(state.to_matrix())
        rows.append([np.trace(each.to_dense() @ rho).real for each in means.values()])
    figures = {"seconds": seconds, "parameters": state.n_parameters, "evaluations": 2 * round(times[-1] / step)}
    return dict(zip(means, np.transpose(rows), strict=True)) | {
        key: np.full(len(times), v) for key, v in figures.items()
    }
