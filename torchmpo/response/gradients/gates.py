"""The backward pass through gates, and the gradient by a gate's own angle or matrix."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model.gates import Gate, rotation_generator
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.operators import hermitian_basis, product_operator
from torchmpo.model.tracking import is_trainable
from torchmpo.response.gradients.dependence import as_tensor
from torchmpo.response.propagator import Propagator
from torchmpo.state import trains
from torchmpo.state.frames import weighted_frames
from torchmpo.state.trains import Train


def gate_matrices(model: Lindbladian) -> dict[Gate, Tensor]:
    """Return the superoperator of each gate that depends on a trainable tensor, with its graph."""
    matrices = {}
    for method, arguments, (gate, *_), _ in model.calls:
        if method != "add_gate" or not is_trainable(arguments):
            continue
        assert arguments is not None
        op, angle = arguments["op"], arguments["angle"]
        for name in (name for name in arguments.keys() - {"op", "angle"} if is_trainable(arguments[name])):
            raise InputError(f"{gate.label}: {name} cannot be differentiated, only angle and op. Detach it.")
        if angle is None:
            kraus = as_tensor(op).to(torch.complex128).reshape(gate.kraus.shape)
        else:
            given: Any = as_tensor(op) if is_trainable(op) else None
            generator = (
                torch.from_numpy(rotation_generator(op, product_operator(op, model.local_dim)[0], model.local_dim))
                if given is None
                else (given + given.mH) / 4
            )
            kraus = torch.linalg.matrix_exp(-1j * as_tensor(angle).reshape(()) * generator.to(torch.complex128))[None]
        basis = torch.from_numpy(functools.reduce(np.kron, [hermitian_basis(model.local_dim)] * gate.sites.shape[1]))
        images = (kraus[:, None] @ basis @ kraus[:, None].mH).sum(0)
        matrices[gate] = (basis.flatten(1).conj() @ images.flatten(1).T).real
    return matrices


def back_through(
    gates: list[Gate], rho: Train, propagator: Propagator, path: np.ndarray | None, sums: dict[Gate, Tensor]
) -> None:
    """Take the propagator's observable back through the gates of one instant, before which the state was `rho`.

    ∂⟨O|S|ρ⟩/∂S is added to `sums`, for the gates that have an entry there.
    """
    frames = weighted_frames(len(rho), len(rho[0]), propagator.options.weight)
    # All placements of a one-site gate are one layer. Wider ones may overlap, and each is a layer of its own.
    layers = [
        (gate, rows) for gate in gates for rows in ([gate.sites] if gate.sites.shape[1] == 1 else gate.sites[:, None])
    ]
    places, states = [rows if path is None else np.argsort(path)[rows] for _, rows in layers], [rho]
    for (gate, _), own in zip(layers[:-1] if sums.keys() & set(gates) else [], places, strict=False):
        states.append(
            trains.with_operator(states[-1], gate.superoperator, own, frames, 2 * propagator.options.bond_dim)[0]
        )
    for index, (gate, rows) in reversed(list(enumerate(layers))):
        if gate in sums:
            sums[gate] += _derivative(propagator.chain(), gate.superoperator, places[index], states[index]).cpu()
        propagator.apply(gate.superoperator, rows)


@torch.enable_grad()
def _derivative(observable: Train, superoperator: np.ndarray, placements: np.ndarray, rho: Train) -> Tensor:
    """Differentiate the overlap. The gate's legs are carried along the train, so nothing needs to be decomposed."""
    matrix, size = torch.tensor(superoperator, device=rho[0].device, requires_grad=True), len(rho[0])
    width, environment = placements.shape[1], rho[0].new_ones(1, 1, 1)
    order = np.argsort(placements[0]).tolist()
    legs = matrix.view((size,) * (2 * width)).permute([axis for site in order for axis in (site, width + site)])
    for place, (bra, ket) in enumerate(zip(observable, rho, strict=True)):
        halves = environment[:, None] @ ket
        if place not in placements:
            environment = (bra.mT @ halves).sum(1)
            continue
        environment = (bra.mT[:, None] @ halves[:, None]).flatten(0, 2)
        if len(environment) == legs.numel():
            environment = torch.tensordot(legs.flatten(), environment, 1)[None]
    return torch.autograd.grad(environment.sum(), matrix)[0]
