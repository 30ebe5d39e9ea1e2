"""The driven Ising ring by NetKet's TDVP, on its neural density matrix."""

import time
from typing import Any, NamedTuple

import numpy as np

from torchmpo.model.operators import operator
from torchmpo.plots import Table


class Setting(NamedTuple):
    """`density` is that of the hidden and the mixing units, and `scale` the size of the first weights.

    Weights of 0 give +x exactly, and have no derivatives.
    """

    samples: int
    density: int
    step: float
    shift: float
    scale: float


def _problem(sites: int, coupling: float, setting: Setting) -> tuple[Any, Any, Any]:
    """Return L for H = Σ x/2 + J Σ z z with unit decay, the state +x, and its metric."""
    import jax
    import netket as nk

    spins, spin = nk.hilbert.Spin(1 / 2, sites), nk.operator.spin
    bonds = sum(spin.sigmaz(spins, i) @ spin.sigmaz(spins, (i + 1) % sites) for i in range(sites))
    fields = sum(spin.sigmax(spins, i) for i in range(sites))
    generator = nk.operator.LocalLiouvillian(
        0.5 * fields + coupling * bonds, [spin.sigmam(spins, i) for i in range(sites)]
    )
    first = jax.nn.initializers.normal(setting.scale)
    network = nk.models.NDM(alpha=setting.density, beta=setting.density, kernel_init=first)
    sampler = nk.sampler.MetropolisLocal(generator.hilbert, n_chains=64)
    state = nk.vqs.MCMixedState(sampler, network, n_samples=setting.samples, seed=0, sampler_seed=0)
    return generator, state, nk.optimizer.qgt.QGTJacobianDense(diag_shift=setting.shift, mode="complex")


def _magnetisations(rho: np.ndarray, sites: int) -> list[float]:
    shapes = [(2**site, 2, 2 ** (sites - site - 1)) for site in range(sites)]
    mean = sum(np.einsum("iajibj->ab", rho.reshape(shape * 2)) for shape in shapes) / sites
    return [np.trace(operator(axis, 2) @ mean).real for axis in "xyz"]


def evolve(sites: int, coupling: float, times: list[float], setting: Setting) -> Table:
    """Return mx, my and mz. Only the steps are timed: not the compiling, and not the observables, which are exact."""
    import jax
    import netket as nk
    import netket.experimental as nkx

    generator, state, metric = _problem(sites, coupling, setting)
    options, first = {"qgt": metric, "linear_solver": nk.optimizer.solver.cholesky}, state.parameters
    steps = nkx.dynamics.Heun(setting.step)
    nkx.TDVP(generator, state, steps, **options).run(3 * setting.step, show_progress=False)
    state.parameters, rows, seconds = first, [], 0.0
    driver = nkx.TDVP(generator, state, steps, **options)
    for interval in np.diff(times, prepend=times[0]):
        started = time.process_time()
        if interval:
            driver.run(interval, show_progress=False)
        jax.block_until_ready(state.parameters)
        seconds += time.process_time() - started
        rows.append(_magnetisations(np.asarray(state.to_matrix()), sites))
    figures = {"seconds": seconds, "parameters": state.n_parameters}
    columns = dict(zip(("mx", "my", "mz"), np.transpose(rows), strict=True))
    return columns | {key: np.full(len(times), value) for key, value in figures.items()}


def evaluation(sites: int, coupling: float, setting: Setting, repeats: int = 10) -> tuple[float, int]:
    """Return the seconds of one S and f on samples that are drawn already, and the number of parameters."""
    import jax

    generator, state, metric = _problem(sites, coupling, setting)
    for count in (1, repeats):
        started = time.process_time()
        for _ in range(count):
            jax.block_until_ready([state.expect_and_forces(generator)[1], metric(state).to_dense()])
    return (time.process_time() - started) / repeats, state.n_parameters
