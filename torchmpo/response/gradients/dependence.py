"""How the weight of each placement of a term follows from the model's tensors, repeated in PyTorch for autograd."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmpo.errors import InputError
from torchmpo.model import couplings
from torchmpo.model.factored import Factored
from torchmpo.model.lattice import Lattice
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.operators import operator, product_operator
from torchmpo.model.placements import placed
from torchmpo.model.schedules import PiecewiseLinear, Schedule, as_schedule
from torchmpo.model.terms import CrossJumpTerm, HamiltonianTerm, JumpTerm, Term
from torchmpo.model.tracking import frozen, is_trainable, leaves_of

FIXED = ("op", "first", "second", "cutoff", "sites", "offsets")


class Dependence(NamedTuple):
    """L contains Re(z) `real` + Im(z) `imaginary` on each of `places`, with z = weight × pulse(t).

    `schedule` gives the pulse's present values, and `pulse` is what the user passed.
    Shapes: real, imaginary (products, n, q, q); places (P, n); weights (P,), complex.
    """

    real: np.ndarray
    imaginary: np.ndarray
    places: Any
    weights: Tensor
    schedule: Schedule | None
    pulse: Any
    label: str


def dependences(model: Lindbladian, on_infinite: Any = None) -> Iterator[Dependence]:
    """Yield the terms that a gradient may flow to. Placements of weight 0 count too: their gradient is not 0.

    `on_infinite` gives the placements and weights of a call on an infinite lattice.
    """
    for method, arguments, terms, _ in model.calls:
        if arguments is None or method == "add_gate":
            continue
        label, levels, lattice = terms[0].label, model.local_dim, model.lattice
        if arguments.get("function") is not None:
            raise InputError(f"{label}: a coupling by a function has no gradient. On a finite lattice give its matrix.")
        if isinstance(terms[0].matrix, Factored):
            raise InputError(
                f"{label}: a product on so many sites has no gradient. Give it a plain number as its factor."
            )
        for name in (name for name in FIXED if is_trainable(arguments.get(name))):
            raise InputError(
                f"{label}: {name} cannot be differentiated. Detach it; split an operator into weighted terms."
            )
        given = arguments["rate" if method == "add_jump" else "strength"]
        schedule = terms[0].schedule
        pulse, factor = (None, as_tensor(given)) if schedule is None else (as_schedule(given, label), as_tensor(1.0))
        if isinstance(pulse, PiecewiseLinear) and pulse.source and is_trainable(pulse.source[0]):
            raise InputError(f"{label}: the times of a table cannot be differentiated, only its values. Detach them.")
        parts: list[tuple[type[Term], np.ndarray, Any, Tensor]]
        factors = (
            [operator(frozen(arguments[name]), levels) for name in ("first", "second")]
            if method == "add_coupling"
            else arguments["op"]
        )
        matrix, width = product_operator(factors, levels)
        if not lattice.is_finite:
            places, weights = on_infinite(label, arguments, width, factor)
            parts = [(type(terms[0]), matrix, places, weights)]
        elif method == "add_coupling":
            strengths, present = _pair_strengths(lattice, arguments)
            ahead = lattice.ahead(np.argwhere(np.ones_like(present))).reshape(present.shape) * present
            places = np.argwhere(ahead)
            parts = [(HamiltonianTerm, matrix, places, factor * (strengths * torch.from_numpy(ahead))[*places.T])]
        elif arguments.get("matrix") is not None:
            rates, sites = as_tensor(arguments["matrix"]), np.arange(lattice.sites)
            rates, places = factor * (rates + rates.mH) / 2, np.argwhere(sites[:, None] != sites)
            parts = [
                (JumpTerm, matrix, sites[:, None], rates.diagonal()),
                (CrossJumpTerm, matrix, places, rates[*places.T]),
            ]
        else:
            places = placed(lattice, width, arguments["sites"], arguments["offsets"], np.array(1.0), None)[0]
            weights = factor * as_tensor(1.0 if arguments["profile"] is None else arguments["profile"])
            parts = [
                (
                    JumpTerm if method == "add_jump" else HamiltonianTerm,
                    matrix,
                    places,
                    weights.expand(lattice.sites)[places[:, 0]],
                )
            ]
        for kind, matrix, places, weights in parts:
            term = kind(label, matrix, np.zeros((0, width)), np.zeros(0), 1, schedule)
            turned = term.times_i().products(levels) if isinstance(term, HamiltonianTerm) else term.products(levels, 1j)
            if len(weights):
                yield Dependence(
                    term.products(levels), turned, places, weights.to(torch.complex128), schedule, pulse, label
                )


def as_tensor(value: Any) -> Tensor:
    """Return a number, array, tensor or list of them in double precision on the host, keeping its graph."""
    if isinstance(value, list | tuple) and is_trainable(value):
        return torch.stack([as_tensor(each) for each in value])
    tensor = value.cpu() if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=complex))
    return (
        tensor.to(torch.complex128)
        if tensor.is_complex() and tensor.imag.any() or tensor.is_complex() and tensor.requires_grad
        else tensor.real.double()
    )


def _pair_strengths(lattice: Lattice, arguments: dict[str, Any]) -> tuple[Tensor, np.ndarray]:
    """Return J_ij, and which pairs are present at all."""
    sites, alpha, cutoff = lattice.sites, arguments["alpha"], arguments["cutoff"]
    present = couplings.cut(1.0 - np.eye(sites), lattice, cutoff)[0]
    if arguments["matrix"] is not None:
        matrix = as_tensor(arguments["matrix"])
        upper, lower = _filled_triangles(matrix)
        if upper == lower:
            return (matrix + matrix.T) / 2, present
        triangle = matrix.triu() if upper else matrix.tril()
        return triangle + triangle.T, present
    if alpha is None or math.isinf(frozen(alpha)):
        pairs, weights, _ = couplings.power_law(lattice, couplings.PowerLaw.of(None, cutoff, arguments["kac"]), sites)
        rows = np.zeros((sites, sites))
        rows[*pairs.T] = weights
        return torch.from_numpy(rows), rows != 0
    apart = torch.from_numpy(1.0 - np.eye(sites))
    squares = torch.from_numpy(lattice.distances(sites) ** 2)
    if lattice.source is not None:
        points = as_tensor(lattice.source).reshape(sites, -1)
        squares = (points[:, None] - points).square().sum(2)
    strengths = apart * (squares + 1 - apart) ** (-as_tensor(alpha) / 2)
    return (strengths * sites / strengths.sum() if arguments["kac"] else strengths), present


def _filled_triangles(matrix: Tensor) -> tuple[bool, bool]:
    """Say whether the upper and the lower triangle hold couplings.

    A matrix of zeros is judged by what it could hold.
    """
    leaves = leaves_of(matrix)
    if matrix.any() or not leaves:
        return bool(matrix.triu().any()), bool(matrix.tril().any())
    weights = 1 + torch.rand(matrix.shape, generator=torch.Generator().manual_seed(0), dtype=matrix.dtype, device="cpu")
    upper, lower = (
        any(
            each is not None and bool(each.any())
            for each in torch.autograd.grad(matrix, leaves, part, True, allow_unused=True)
        )
        for part in (weights.triu(1), weights.tril(-1))
    )
    return upper, lower
