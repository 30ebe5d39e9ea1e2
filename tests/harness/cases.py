"""The one generator of awkward models. Each term is given to the package and to the oracle side by side."""

import itertools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.stats

import torchmpo as tm
from tests.harness.oracle import Function, Oracle, X, Z, constant, matrix_of


class Case:
    """A `model` with its `oracle`, a `start` and `times`, in a random `unit` of frequency."""

    def __init__(self, random: np.random.Generator, sites: int, levels: int = 2) -> None:
        self.random, self.sites, self.levels = random, sites, levels
        self.unit = 10.0 ** random.integers(-6, 10)
        self.duration = random.uniform(0.5, 3) / self.unit
        self.times = np.linspace(0, self.duration, int(random.integers(2, 6)))
        lattice, self.distances = _lattice(random, sites)
        self.model, self.oracle = tm.Lindbladian(lattice, levels), Oracle(sites, levels)
        self.start: list[Any] = []

    def pick(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def rho(self) -> np.ndarray:
        return self.oracle.product(self.start)

    def field(self, op: Any, strength: Any, profile: Any = None) -> None:
        self.model.add_field(op, strength, profile=profile)
        weights = np.ones(self.sites) if profile is None else profile
        self.term(sum(weight * self.oracle.on({site: op}) for site, weight in enumerate(weights)), strength)

    def coupling(self, first: Any, second: Any, strength: Any, alpha: float | None) -> None:
        self.model.add_coupling(first, second, strength, alpha=alpha)
        total = 0 * self.oracle.on({})
        for i, j in itertools.combinations(range(self.sites), 2):
            weight = self.distances[i, j] < 1.001 if alpha is None else self.distances[i, j] ** -alpha
            total = total + weight * self.oracle.on({i: first, j: second})
        self.term(total, strength)

    def term(self, matrix: Any, strength: Any) -> None:
        self.oracle.terms.append((matrix, self.function(strength)))

    def jump(self, op: Any, rate: Any, sites: list[int] | None = None) -> None:
        self.model.add_jump(op, rate, sites=sites)
        self.oracle.jumps += [(self.oracle.on({site: op}), self.function(rate)) for site in sites or range(self.sites)]

    def collective(self, op: Any, rate: float, modes: np.ndarray) -> None:
        self.model.add_jump(op, rate, matrix=modes.T @ modes)
        for mode in modes:
            total = sum(weight * self.oracle.on({site: op}) for site, weight in enumerate(mode))
            self.oracle.jumps.append((total, self.function(rate)))

    def gate(self, time: float, every: float | None = None, unitary: bool = False, wide: bool = True) -> None:
        """Add a random gate: a rotation of all sites, a unitary on two that may be far apart, or a reset."""
        size, sites = self.levels, self.random.permutation(self.sites).tolist()
        kind = self.pick("all", "pair" if self.sites > 1 and wide else "all", "all" if unitary else "reset")
        places = {"all": None, "pair": sites[:2], "reset": sites[:1]}[kind]
        kraus = [scipy.stats.unitary_group.rvs(size ** len(places or [0]), random_state=self.random)]
        kraus = [np.outer(np.eye(size)[-1], row) for row in np.eye(size)] if kind == "reset" else kraus
        self.model.add_gate(kraus if kind == "reset" else kraus[0], times=time, every=every, sites=places)
        whole = [self.oracle.embedded(each, places) for each in kraus] if places else []
        whole = whole or [self.oracle.on(dict.fromkeys(sites, kraus[0]))]
        self.oracle.gates += [(time + count * (every or 0), whole) for count in range(40 if every else 1)]

    def pulse(self, size: float) -> Any:
        """Return a constant, a table, or a function with edges, a narrow peak or a fast mode."""
        duration = self.duration
        times, values = np.sort(self.random.uniform(0, duration, 4)), size * self.random.uniform(-1, 1, 4)
        self.oracle.corners |= set(times)
        self.oracle.longest_step = duration / 25
        return self.pick(
            size,
            size,
            tm.PiecewiseLinear(times.tolist(), values.tolist()),
            tm.PiecewiseConstant(times.tolist(), values.tolist()),
            lambda t: size * np.cos(8 * t / duration),
            lambda t: size * (1 + 0.3 * np.sin(60 * t / duration)),
            lambda t: size * ((times[0] < t) & (t < times[2])),
            lambda t: 3 * size * np.exp(-(((t - times[1]) / (0.05 * duration)) ** 2)),
        )

    def hermitian(self) -> np.ndarray:
        matrix = self.random.normal(size=(self.levels, self.levels, 2)) @ [1, 1j]
        return (matrix + matrix.conj().T) / np.linalg.norm(matrix + matrix.conj().T, 2)

    @property
    def lowering(self) -> np.ndarray:
        return np.eye(self.levels, k=-1)

    @staticmethod
    def function(strength: Any) -> Function:
        if isinstance(strength, tm.PiecewiseConstant):
            return lambda t: strength.values[max(0, int(np.searchsorted(strength.times, t, "right")) - 1)]
        if isinstance(strength, tm.PiecewiseLinear):
            return lambda t: np.interp(t, strength.times, strength.values)
        return strength if callable(strength) else constant(strength)


def draw(
    random: np.random.Generator,
    sites: tuple[int, int] = (2, 5),
    *,
    pulses: bool = True,
    noise: tuple[float, float] | None = (-2.5, 0.7),
    relaxing: bool = False,
    spins: bool = False,
    stiff: bool = True,
) -> Case:
    """Return a case. `noise` bounds log₁₀ of the rates; if `relaxing`, every site decays.

    Only a `stiff` case may have a detuning far above its other frequencies.
    """
    levels = 3 if not spins and sites[0] <= 3 and random.random() < 0.12 else 2
    count = int(random.integers(sites[0], min(sites[1], 3 if levels > 2 else 99) + 1))
    case = Case(random, count if levels == 2 or sites[1] > 3 else min(count, max(2, sites[0])), levels)
    unit, shaped = case.unit, case.pulse if pulses else lambda size: size
    drive = unit * case.pick(*random.uniform(0.2, 3, 4), 10 ** random.uniform(-4, -1), 0.0)
    detuning = unit * case.pick(*10 ** random.uniform(-1, 1, 4), 0.0, 10 ** random.uniform(1, 1.7))
    detuning = detuning if stiff else min(detuning, 2 * unit)
    case.field(case.pick("x", "y") if levels == 2 else case.hermitian(), shaped(drive))
    disorder = random.normal(size=case.sites) if case.chance(0.3) else None
    case.field(np.diag(np.linspace(1, -1, levels)), shaped(detuning), disorder)
    _add_interactions(case)
    if noise is not None:
        _add_noise(case, unit * 10 ** random.uniform(*noise), pulses, relaxing)
    names = ["+x", "-y", "+z", "-z", "-z", *["mixed"] * (noise is not None)]
    for _ in range(case.pick(1, 1, 2 - case.sites % 2, case.sites)):
        case.start.append(case.pick(*names) if levels == 2 else scipy.linalg.expm(2j * case.hermitian())[0])
    return case


def _add_interactions(case: Case) -> None:
    strength, alpha = case.unit * case.random.uniform(0.2, 1.2), case.pick(None, 0.5, 1.5, 3, 6)
    alpha = 3 if alpha is None and (case.distances**2 % 1 > 1e-9).any() else alpha
    if case.sites == 1:
        return
    if case.levels > 2:
        case.coupling(leg := case.hermitian(), leg, strength, alpha)
        return
    for legs in case.pick(["zz"], ["xx"], ["+-", "-+"], ["xx", "yy", "zz"], ["nn"], ["xy", "yx"]):
        case.coupling(legs[0], legs[1], strength * (10 if legs == "nn" else 1), 6 if legs == "nn" else alpha)
    if case.sites > 2 and case.chance(0.15):
        sites = case.random.permutation(case.sites)[:3].tolist()
        case.model.add_term(["z", "x", "z"], strength, sites=sites)
        case.term(case.oracle.on(dict(zip(sites, [Z, X, Z], strict=True))), strength)


def _add_noise(case: Case, rate: float, pulses: bool, relaxing: bool) -> None:
    kind, down = case.pick("decay", "decay", "dephasing", "pump", "collective", "pair"), case.lowering
    if relaxing or kind == "decay":
        ramp = tm.PiecewiseLinear([0, case.duration], [rate, rate / 4])
        case.jump(down, ramp if pulses and case.chance(0.2) else rate)
    if kind == "dephasing":
        case.jump(np.diag(np.linspace(1, -1, case.levels)), rate * case.pick(1, 1, 1e-6 if relaxing else 1))
    if kind == "pump":
        case.jump(down.T, rate, [0])
    if kind == "collective":  # a single uniform mode leaves dark states
        case.collective(down, rate, case.pick(np.ones((1, case.sites)), case.random.normal(size=(2, case.sites))) / 1.4)
    if kind == "pair":
        sites = case.random.permutation(case.sites)[:2].tolist()
        ops = [down, down.T @ down][: len(sites)]
        case.model.add_jump(ops if len(ops) > 1 else down, rate, sites=sites)
        case.oracle.jumps.append((case.oracle.on(dict(zip(sites, map(matrix_of, ops), strict=True))), constant(rate)))


def _lattice(random: np.random.Generator, sites: int) -> tuple[tm.Lattice, np.ndarray]:
    kind = random.choice(["chain", "ring", "grid", "scattered"]) if sites > 1 else "chain"
    if kind == "scattered":
        cells = random.permutation(12)[:sites]
        points = np.column_stack([cells % 4, cells // 4]) + random.uniform(-0.08, 0.08, (sites, 2))
        return tm.Lattice(positions=points), np.linalg.norm(points[:, None] - points, axis=2)
    is_grid = kind == "grid" and sites > 3 and sites % 2 == 0
    shape = random.permutation([2, sites // 2]).tolist() if is_grid else [sites]
    periodic = bool(random.integers(2)) if is_grid else kind == "ring"
    points = np.array(np.unravel_index(np.arange(sites), shape, order="F"), dtype=float).T
    apart = np.abs(points[:, None] - points)
    return tm.Lattice(shape, periodic), np.linalg.norm(np.minimum(apart, shape - apart) if periodic else apart, axis=2)
