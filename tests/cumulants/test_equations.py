"""The cumulant equations against the dense Lindbladian, and their reduction by symmetry."""

import itertools

import numpy as np
import pytest
import qutip
import torch
from oracles import evolve

import torchmpo as tm
from torchmpo.clusters.family import Family
from torchmpo.clusters.moments import Moments
from torchmpo.clusters.space_group import SpaceGroup
from torchmpo.methods.cumulants.method import Motion, flattened
from torchmpo.methods.cumulants.setting import Compiled
from torchmpo.state.traced import marginal_of, matrix_of

CPU = torch.device("cpu")
SLANTED = [[1, 0], [0.5, 3**0.5 / 2]]


def awkward(sites, levels, random):
    def hermitian(size):
        matrix = random.normal(size=(size, size, 2)) @ [1, 1j]
        return (matrix + matrix.conj().T) / size

    model = tm.Lindbladian(tm.Chain(sites), levels).add_field(hermitian(levels), profile=random.normal(size=sites))
    model.add_coupling("z", "z", 0.7, alpha=1).add_term(hermitian(levels**2), offsets=[0, 2])
    model.add_jump(hermitian(levels**2) + 1j * hermitian(levels**2)).add_term(["z", "x", "z"], 0.4)
    return model.add_jump("-", matrix=np.linalg.matrix_power(hermitian(sites), 2)).add_jump(["-", "z", "+"], 0.3)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(("sites", "levels"), [(4, 2), (3, 3)])
def test_all_sets_move_as_the_whole_matrix_does(sites, levels, compiled):
    random, size = np.random.default_rng(levels), levels**2 - 1
    model = awkward(sites, levels, random)
    group = SpaceGroup(model.lattice, (sites,))
    family = Family.closed(group, [np.arange(sites)[None]])
    motion, one = Motion(family, Compiled(model, group), CPU, compiled), torch.ones(1, 1, dtype=torch.float64)
    values = torch.tensor(random.normal(size=(1, levels ** (2 * sites) - 1))) / 3
    places = [[tuple(slice(1, None) if k in own else 0 for k in range(sites)) for own in sets] for sets in family.sets]

    def whole(values):
        components = torch.ones((size + 1,) * sites, dtype=torch.float64)
        for own, table in zip(places, Moments.of(family, size, CPU)(motion.tables(values), False), strict=True):
            for place, row in zip(own, table[0], strict=True):
                components[place] = row.view(components[place].shape)
        return components

    slope = motion(values, one, motion.plan.strengths(one))
    found = (whole(values + 1e-6 * slope) - whole(values - 1e-6 * slope)) / 2e-6
    hamiltonian, jumps = tm.to_qutip(model)
    rho = qutip.Qobj(matrix_of(whole(values), levels).numpy(), dims=hamiltonian.dims)
    true = marginal_of(torch.tensor(qutip.liouvillian(hamiltonian, jumps)(rho).full()), levels)
    assert found.numpy() == pytest.approx(true.numpy(), abs=1e-7)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_batch_of_models_is_each_by_itself(compiled):
    model = tm.Lindbladian(tm.Chain(4)).add_field("x", lambda t: t).add_coupling("z", "z", lambda t: -t, alpha=2)
    group = SpaceGroup(model.add_term(["z", "x", "z"]).add_jump("-").lattice, (4,))
    motion = Motion(Family.closed(group, [np.array([[0, 1, 2], [1, 2, 3]])]), Compiled(model, group), CPU, compiled)
    source = torch.Generator().manual_seed(0)
    values, coefficients = (torch.rand(3, count, dtype=torch.float64, generator=source) for count in (111, 5))
    assert flattened(motion.tables(values)).equal(values)
    together = motion(values, coefficients, motion.plan.strengths(coefficients))
    for row, own, slope in zip(values.split(1), coefficients.split(1), together, strict=True):
        assert motion(row, own, motion.plan.strengths(own))[0].numpy() == pytest.approx(slope.numpy())


HEXAGON = [[x + y / 2, y * 3**0.5 / 2] for x, y in itertools.product(range(-2, 3), repeat=2) if abs(x + y) <= 2]


@pytest.mark.parametrize(("lattice", "start", "symmetries"), [
    (tm.Torus(4, 4), "+x", 8), (tm.Torus(4, 4), ["+x", "-z"], 4), (tm.Lattice([4, 3], [True, False]), "+x", 4),
    (tm.Lattice([3, 3, 2], False), "+x", 16), (tm.Lattice(positions=HEXAGON), "+x", 12),
    (tm.Ring(9), ["+x", "-y", "-y"], 2),
], ids=str)  # fmt: skip
def test_symmetries_change_nothing_but_the_work(lattice, start, symmetries):
    def run(disorder):
        model = tm.Lindbladian(lattice).add_field("x", 0.4).add_jump("-").add_coupling("z", "z", 0.2, alpha=4)
        model.add_coupling("+", "-", 0.1).add_coupling("-", "+", 0.1)
        profile = disorder * np.random.default_rng(0).normal(size=lattice.sites)
        return evolve(model.add_field("z", profile=1 + profile), start, [0.5], order=3, accuracy=0.02, step=0.125)

    reduced, plain = run(0), run(1e-9)
    assert (reduced.settings["symmetries"], plain.settings["symmetries"]) == (symmetries, 1)
    for name in plain.table.keys() - {"min_eigenvalue", "rho_dot_squared"}:
        assert reduced[name] == pytest.approx(plain[name], abs=1e-7), name
    wave = [0.7] * lattice.positions.shape[1]
    found = tm.correlation_matrix(reduced.state, "+", "-")
    phases = np.exp(1j * lattice.positions @ wave)
    assert found == pytest.approx(tm.correlation_matrix(plain.state, "+", "-"), abs=1e-7)
    assert tm.structure_factor(reduced.state, "-", wave) == pytest.approx(
        phases @ found @ phases.conj() / len(found) ** 2
    )


@pytest.mark.parametrize(("lattice", "start", "symmetries"), [
    (tm.InfinitePlane(SLANTED), "+x", 12), (tm.InfinitePlane(), [["+z", "-z"], ["-z", "+z"]], 16),
    (tm.InfinitePlane(3**0.5 * np.array(SLANTED), [[0, 0], [0, 1]]), "+x", 12),
    (tm.InfiniteCrystal([[0, 1, 1], [1, 0, 1], [1, 1, 0]]), "+x", 48), (tm.InfiniteCrystal(), [[["+z"]], [["-z"]]], 16),
], ids=str)  # fmt: skip
def test_the_space_groups_of_infinite_lattices(lattice, start, symmetries):
    model = tm.Lindbladian(lattice).add_coupling("z", "z", 0.1, alpha=5)
    assert evolve(model, start, [0], order=1).settings["symmetries"] == symmetries


@pytest.mark.parametrize(("lattice", "alpha", "start", "true"), [
    (tm.InfiniteCrystal(), 6, "+z", 8.40192397482754), (tm.InfiniteCrystal(), 4, "+z", 16.5323159597617),
    (tm.InfinitePlane(), 3, "+z", 9.03362168310095),
    (tm.InfinitePlane(), 3, [["+z", "-z"], ["-z", "+z"]], -2.64588653230643),
    (tm.InfiniteChain(), 1.5, "+z", 5.22475069737098),
], ids=str)  # fmt: skip
def test_lattice_sums(lattice, alpha, start, true):
    """In mean field a spin that is nearly up turns about z, at twice the sum."""

    def tilted(name):
        return (
            {"bloch": [1e-5, 0, (1 - 1e-10) * (1 if name == "+z" else -1)]}
            if isinstance(name, str)
            else list(map(tilted, name))
        )

    model = tm.Lindbladian(lattice).add_coupling("z", "z", alpha=alpha)
    x, y, _ = evolve(model, tilted(start), [0.02], order=1, step=1e-3).profiles[0, 0]
    assert np.arctan2(y, x) / 0.04 == pytest.approx(true, rel=1e-6)
