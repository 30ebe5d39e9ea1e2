"""Correlations of a small system whose L changes, from the matrices that carry ρ from one time to the next."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import torch

from torchmpo.dense.maps import maps_between
from torchmpo.machine.clock import check_stop
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.response.correlator import Source
from torchmpo.response.origins import Origin
from torchmpo.state import trains
from torchmpo.state.products import Operator
from torchmpo.state.traced_mpo import TracedChain

LARGEST = 256  # entries of ρ
SETTLING = 2**20  # periods


def correlations_by_period(
    model: Lindbladian,
    origin: Origin,
    nodes: list[float],
    edges: np.ndarray,
    operators: tuple[list[Operator], list[Operator]],
    period: float | None,
) -> Iterator[np.ndarray]:
    """Yield ⟨A(t′) B(t)⟩ at the `nodes`, as (t, t′, late, early), and 0 where t′ < t. The origin is at the first node.

    With a `period` the correlation is the connected one, and each further table has t′ one period later.
    L must be smooth between the `edges`, and turn by less than about one radian between two nodes.
    """
    (late, early), path, device, count = operators, origin.state.path, origin.state.device, len(nodes)
    if period is not None:
        nodes, edges = [*nodes, nodes[0] + period], np.append(edges, edges + period)
    maps, first = (
        list(maps_between(model, path, nodes, edges)),
        _vector(trains.unpadded(TracedChain(origin.state).tensors)),
    )
    if period is not None:  # faint light is a small difference, which needs the fixed point of these very maps
        settled = np.linalg.matrix_power(functools.reduce(np.matmul, maps[::-1]), SETTLING) @ first
        first = settled * first[0] / settled[0]
    plain = np.array(list(itertools.accumulate(maps[: count - 1], lambda rho, each: each @ rho, initial=first)))
    states = [trains.split_up(torch.as_tensor(rho, device=device), model.local_dim**2) for rho in plain]
    sources = np.array([[_vector(Source(each).on(rho, path)) for each in early] for rho in states], dtype=complex)
    readers, carried = np.array([_vector(each.chain(path, device)) for each in late]), np.zeros_like(sources)
    if period is not None:
        sources -= sources[:, :, :1] / plain[:, None, :1] * plain[:, None]
    for turn in range(1) if period is None else itertools.count():
        check_stop()
        table = np.zeros((count, count, len(late), len(early)), dtype=complex)
        for index in range(count):
            carried[index] += sources[index] * (not turn)
            table[:, index] = readers @ carried.swapaxes(1, 2)
            carried = carried @ maps[index].T if index < len(maps) else carried
        yield table


def _vector(train: trains.Train) -> np.ndarray:
    return trains.merged(train).cpu().numpy()
