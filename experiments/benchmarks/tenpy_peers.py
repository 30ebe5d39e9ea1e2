"""The same dynamics in TeNPy: the vectorised state as an MPS, in the basis of Pauli matrices, under H = iL."""

import functools
import logging
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from tenpy.algorithms import mpo_evolution, tdvp, tebd
from tenpy.linalg import np_conserved
from tenpy.models import lattice, model
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site

from torchmpo.model.operators import components, operator
from torchmpo.model.starts import site_state
from torchmpo.model.superoperators import as_matrix, commutator, dissipator
from torchmpo.plots import Table

logging.getLogger("tenpy").setLevel(logging.ERROR)
Couplings = Mapping[str, Sequence[tuple[float, float]]]  # for each axis, (J, λ) of the terms J λ^(d − 1)


def exponentials(couplings: np.ndarray, count: int) -> list[tuple[float, float]]:
    """Fit J(d), given for d = 1, 2, …, by `count` terms J λ^(d − 1)."""

    def fit(decays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis = decays ** np.arange(len(couplings))[:, None]
        strengths = np.linalg.lstsq(basis, couplings)[0]
        return strengths, basis @ strengths - couplings

    decays = least_squares(lambda each: fit(each)[1], np.linspace(0.05, 0.8, count), bounds=(1e-3, 0.99), gtol=1e-14).x
    return list(zip(fit(decays)[0].tolist(), decays.tolist(), strict=True))


def evolve(
    method: str,
    sites: int | None,
    field: tuple[str, float],
    couplings: Couplings,
    start: str,
    times: Sequence[float],
    bond_dim: int,
    step: float,
    averaged: bool = False,
) -> Table:
    """Evolve an open chain, or without `sites` an infinite one, with unit decay; measure in the middle, or `averaged`.

    `method` is "tebd" (second order, nearest neighbours), "tdvp" (two-site) or "w2" (W^II of second order).
    """
    started, infinite = time.process_time(), sites is None
    length, boundary = sites or 2, "infinite" if infinite else "finite"
    chain = lattice.Chain(length, _site(field), bc="periodic" if infinite else "open", bc_MPS=boundary)
    terms = model.CouplingModel(chain)
    terms.add_onsite(1j, 0, "onsite")
    for axis, parts in couplings.items():
        for (strength, decay), (first, second) in ((part, legs) for part in parts for legs in ("CM", "MC")):
            if decay:
                terms.add_exponentially_decaying_coupling(1j * strength / decay, decay, first + axis, second + axis)
            else:
                terms.add_coupling(1j * strength, 0, first + axis, 0, second + axis, 1)
    vector = components(site_state(start, 2)).real
    state = MPS.from_product_state(chain.mps_sites(), [vector] * length, boundary, complex, unit_cell_width=length)
    options: dict[str, Any] = {"dt": step, "trunc_params": {"chi_max": bond_dim, "svd_min": 1e-10}}
    if method == "tebd":
        engine = tebd.TEBDEngine(state, model.NearestNeighborModel(chain, terms.calc_H_bond()), options | {"order": 2})
    elif method == "tdvp":
        options["lanczos_params"] = {"hermitian": False, "P_tol": 1e-8, "N_max": 10}
        engine = tdvp.TwoSiteTDVPEngine(state, model.MPOModel(chain, terms.calc_H_MPO()), options)
    else:
        options |= {"order": 2, "approximation": "II", "compression_method": "variational"}
        engine = mpo_evolution.ExpMPOEvolution(state, model.MPOModel(chain, terms.calc_H_MPO()), options)
    measure = _site_averages if averaged else _measure
    rows = [measure(state)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for interval in np.diff(times):
            engine.options["N_steps"] = round(interval / step)
            engine.run()
            rows.append(measure(state))
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {"t": np.array(times), **table, "seconds": np.full(len(times), time.process_time() - started)}


def transport(
    sites: int, anisotropy: float, bias: float, step: float, stages: Sequence[tuple[int, float]]
) -> Iterator[tuple[float, np.ndarray]]:
    """Evolve an XXZ chain between two baths by TEBD of second order, in real arithmetic, from the mixed state.

    Each stage has a bond dimension and a duration. Yields the seconds so far, and ⟨xy − yx⟩ on each bond.
    """
    started, site = time.process_time(), Site(np_conserved.LegCharge.from_trivial(4), sort_charge=False)
    x, y, z, up, down = (operator(each, 2) for each in "xyz+-")
    bulk = as_matrix(commutator(np.kron(x, x) + np.kron(y, y) + anisotropy * np.kron(z, z)), 2).real
    gain, loss = (as_matrix(dissipator(each, each), 2).real for each in (up, down))
    bonds = np.tile(bulk, (sites - 1, 1, 1))
    bonds[0] += np.kron((1 + bias) * gain + (1 - bias) * loss, np.eye(4))
    bonds[-1] += np.kron(np.eye(4), (1 - bias) * gain + (1 + bias) * loss)
    legs, labels = [site.leg] * 2 + [site.leg.conj()] * 2, ["p0", "p1", "p0*", "p1*"]
    terms = [np_conserved.Array.from_ndarray(-each.reshape(4, 4, 4, 4), legs, labels=labels) for each in bonds]
    chain = lattice.Chain(sites, site)
    state = MPS.from_product_state(chain.mps_sites(), [np.eye(4)[0]] * sites, dtype=float, unit_cell_width=sites)
    for bond_dim, duration in stages:
        options = {"trunc_params": {"chi_max": bond_dim, "svd_min": 1e-10}}
        engine = tebd.TEBDEngine(state, model.NearestNeighborModel(chain, [None, *terms]), options)
        engine.calc_U(2, step, type_evo="imag")
        engine.evolve(round(duration / step), step)
        state.canonical_form()
        moments = _neighbours(state)
        yield time.process_time() - started, moments[:, 1, 2] - moments[:, 2, 1]


def _site(field: tuple[str, float]) -> Site:
    """Return a site with the one-site Lindbladian, and C = −i[σ, ·] and M = {σ, ·}/2 for each axis."""
    lower = operator("-", 2)
    operators = {"onsite": as_matrix(commutator(field[1] * operator(field[0], 2)) + dissipator(lower, lower), 2).real}
    for index, axis in enumerate("xyz", start=1):
        operators[f"C{axis}"] = as_matrix(commutator(operator(axis, 2)), 2).real
        operators[f"M{axis}"] = np.zeros((4, 4))
        operators[f"M{axis}"][[0, index], [index, 0]] = 1
    return Site(np_conserved.LegCharge.from_trivial(4), sort_charge=False, **operators)


def _measure(state: MPS) -> dict[str, float]:
    count = 6 if state.bc == "infinite" else state.L
    tensors = [state.get_B(site).transpose(["p", "vL", "vR"]).to_ndarray() for site in range(count)]
    first = count // 2 - 1
    left, right = (
        functools.reduce(np.matmul, [each[0] for each in part]) for part in (tensors[:first], tensors[first + 3 :])
    )
    if state.bc == "infinite":
        far = np.linalg.matrix_power(left / np.abs(np.linalg.eigvals(left)).max(), 256)
        left, right = far[:1], right @ far[:, :1]
    moments = np.einsum("oa,sab,tbc,uce,eo->stu", left, *tensors[first : first + 3], right, optimize=True)
    moments = (moments / moments[0, 0, 0]).real
    row = {}
    for k, axis in enumerate("xyz", start=1):
        row[f"m{axis}"] = (moments[k, 0, 0] + moments[0, k, 0]) / 2
        row[f"c{axis}{axis}_1"] = (moments[k, k, 0] + moments[0, k, k]) / 2 - row[f"m{axis}"] ** 2
        row[f"c{axis}{axis}_2"] = moments[k, 0, k] - moments[k, 0, 0] * moments[0, 0, k]
    return row


def _neighbours(state: MPS) -> np.ndarray:
    """Return the moments of each pair of neighbours: (bonds, 4, 4)."""
    tensors = [state.get_B(site).transpose(["p", "vL", "vR"]).to_ndarray() for site in range(state.L)]
    lefts, rights = [np.ones(1)], [np.ones(1)]
    for first, last in zip(tensors, tensors[::-1], strict=True):
        lefts.append(lefts[-1] @ first[0])
        rights.insert(0, last[0] @ rights[0])
    pairs = [(lefts[i] @ tensors[i]) @ (tensors[i + 1] @ rights[i + 2]).T for i in range(state.L - 1)]
    return (np.array(pairs) / lefts[-1]).real


def _site_averages(state: MPS) -> dict[str, float]:
    moments = _neighbours(state)
    means = np.vstack([moments[:, :, 0], moments[-1:, 0]])
    connected = moments.diagonal(axis1=1, axis2=2) - means[:-1] * means[1:]
    row = {f"m{axis}": means[:, k].mean() for k, axis in enumerate("xyz", start=1)}
    return row | {f"c{axis}{axis}_1": connected[:, k].mean() for k, axis in enumerate("xyz", start=1)}
