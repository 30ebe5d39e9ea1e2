"""All of L on one side of each bond of an infinite chain, and the local problems that two such sides make."""

import torch
from torch import Tensor

from torchmpo.methods.infinite.operator import Side
from torchmpo.splitting.local import Environment, LocalProblem, completed, mixed
from torchmpo.state.trains import Train
from torchmpo.state.transfer import identity
from torchmpo.stepping import krylov
from torchmpo.stepping.stepper import Unstable

MOST_ITERATIONS, RESTARTS = 120, 4  # of GMRES
DIRECT = 12  # up to this bond dimension the geometric series is summed by one dense solve


def open_terms(kets: Train, bras: Train, side: Side, signs: Tensor | None = None) -> list[Tensor]:
    """Return the unfinished terms on each bond: (channels, bra's bond, ket's bond).

    A bra may have more states. `signs` (layers, q) multiply what passes through those.
    """
    cell = len(kets)
    wide = [ket.transpose(0, 1).flatten(1) for ket in kets]
    turned = [bra.transpose(0, 1).flatten(0, 1).T.contiguous() for bra in bras]
    layers: list[list[Tensor]] = [[] for _ in kets]
    for depth, size in enumerate(side.sizes):
        before = [each[-1] if depth else None for each in layers]
        for site, (ket, bra, earlier) in enumerate(zip(kets, bras, before, strict=True)):
            if earlier is None:
                halves = ket.new_zeros(size, bra.shape[1], len(ket), ket.shape[2])
                halves[:, : ket.shape[1]] = ket.transpose(0, 1)
            else:
                halves = (earlier[:size] @ wide[site]).view(size, bra.shape[1], len(ket), ket.shape[2])
                if signs is not None:
                    halves[:, ket.shape[1] :] *= signs[depth, :, None]
            if depth < len(side.layers) and len(acting := side.layers[depth][site]):
                halves[size - len(acting) :] = acting[:, None] @ halves[size - len(acting) :]
            layers[(site + 1) % cell].append(turned[site] @ halves.flatten(1, 2))
    return [torch.cat(each) for each in layers]


def environments(
    cell: Train, bonds: list[Tensor], side: Side, tolerance: float, guess: Tensor | None = None
) -> list[Environment]:
    """Return the environment left of each site of a cell of left isometries.

    The finished terms sum to a geometric series. Their mean per cell is taken out, and the rest solved for.
    """
    opened = open_terms(cell, cell, side)
    closers = [mixed(mixing, channels) for mixing, channels in zip(side.closers, opened, strict=True)]

    def lap(done: Tensor) -> list[Tensor]:
        sums = [done]
        for site, tensor in enumerate(cell):
            sums.append(completed(tensor, side.onsite[site], sums[-1], closers[site], side.closing[site]))
        return sums

    unit = identity(cell[0].shape[1], cell[0])
    weights = bonds[0] @ bonds[0].T
    weights = weights / weights.trace()
    source = lap(0 * unit)[-1]
    source = source - (source * weights).sum() * unit
    done = _geometric_sum(cell, weights, source, tolerance, guess)
    sums = [done] if len(cell) == 1 else lap(done)[:-1]
    return [Environment(*each) for each in zip(opened, sums, strict=True)]


def local_problems(
    lefts: list[Environment], rights: list[Environment], sides: tuple[Side, Side]
) -> tuple[list[LocalProblem], list[LocalProblem]]:
    """Return the generator of each site's centre and of each bond. `rights` are those of the mirrored cell."""
    (own, other), sites, bonds = sides, [], []
    for index, left in enumerate(lefts):
        mirror = len(lefts) - 1 - index
        beyond, facing, none = rights[mirror], rights[-index], left.done.new_zeros(0, 1, 1)
        factors = [
            mixed(torch.cat([side.closers[place], side.through[place]]), each.open)
            for side, place, each in ((own, index, left), (other, mirror, beyond))
        ]
        legs = own.closing[index], other.closing[mirror], own.middle[index]
        sites.append(LocalProblem(own.onsite[index], left.done, beyond.done, factors[0], factors[1], *legs))
        across = mixed(own.across[index], left.open), mixed(other.across[-index], facing.open)
        bonds.append(LocalProblem(left.done.new_zeros(1, 1), left.done, facing.done, *across, none, none, none))
    return sites, bonds


def _geometric_sum(cell: Train, weights: Tensor, source: Tensor, tolerance: float, guess: Tensor | None) -> Tensor:
    """Solve X − T(X) + tr(X weights) 1 = source, with T the passage through one cell."""
    bond, unit = len(source), identity(len(source), source)
    stacks = [(each.transpose(0, 1).flatten(1), each.transpose(0, 1).flatten(0, 1).T.contiguous()) for each in cell]

    def product(matrices: Tensor) -> Tensor:
        passed = matrices
        for wide, turned in stacks:
            passed = turned @ (passed @ wide).view(*matrices.shape[:-2], -1, len(turned))
        return matrices - passed + (matrices * weights).sum(dim=(-2, -1), keepdim=True) * unit

    if bond <= DIRECT:
        matrix = product(identity(bond**2, source).view(-1, bond, bond)).flatten(1).T
        found, info = torch.linalg.solve_ex(matrix, source.flatten())
        if not info:
            return found.view(bond, bond)
    done = guess if guess is not None and guess.shape == source.shape else torch.zeros_like(source)
    for _ in range(RESTARTS):
        change, left = krylov.solution(product, source - product(done), tolerance, MOST_ITERATIONS)
        done = done + change
        if left <= tolerance:
            return done
    if not left <= 1e3 * tolerance:
        raise Unstable
    return done
