"""Fit the noise of a machine to its shots."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.stats

from torchmpo.braket.groups import solved, split
from torchmpo.braket.program import C6, GROUND, Program
from torchmpo.driver import drive
from torchmpo.errors import InputError, array, choice, integer
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.noise import AtomNoise
from torchmpo.options import RunOptions
from torchmpo.unravelling.run import EnsembleRun

DETECTION = ("false_positive", "false_negative")
SPREADS = ("detuning", "doppler", "amplitude", "position", "height")  # weak noise acts in proportion to their squares
ACCURACY, LARGEST_MATRIX = 5e-3, 6  # of the model's values; up to so many atoms, jumps need no trajectories
MOST_ROUNDS, SETTLED = 5, 0.5  # a round that moves no parameter by this share of its error is the last
INSEPARABLE = 0.9  # a correlation between two parameters


@dataclass(frozen=True)
class NoiseFit:
    """The fitted `noise`, the standard `errors` of its fields, and the goodness of fit.

    `inseparable` lists the pairs that the data cannot tell apart, and alone those that it does not fix at all.

    >>> NoiseFit(AtomNoise(decay=0.1), {"decay": 0.02}, 20.0, 20, ()).p_value > 0.4
    True
    """

    noise: AtomNoise
    errors: dict[str, float]
    chi_squared: float
    degrees_of_freedom: int
    inseparable: tuple[tuple[str, ...], ...]

    @property
    def p_value(self) -> float:
        return float(scipy.stats.chi2.sf(self.chi_squared, self.degrees_of_freedom))

    def __str__(self) -> str:
        lines = [f"{name} = {getattr(self.noise, name):.4f} ± {error:.4f}" for name, error in self.errors.items()]
        lines.append(
            f"χ² = {self.chi_squared:.0f} for {self.degrees_of_freedom} degrees of freedom, p = {self.p_value:.2g}."
        )
        for names in self.inseparable:
            lines.append(
                f"The data cannot tell {' from '.join(names)}." if names[1:] else f"The data do not fix {names[0]}."
            )
        return "\n".join(lines)


class Dataset(NamedTuple):
    """The shots of one kind of group in one program.

    `values` is (shots, features): each n_i, then n_i n_j of `pairs`.
    """

    model: Lindbladian
    duration: float
    pairs: np.ndarray
    values: np.ndarray

    def expected(self, noise: AtomNoise, count: int, seed: int) -> np.ndarray:
        """Return the features before detection, and their standard errors."""
        atoms, noise = self.model.lattice.sites, replace(noise, missing=0.0)
        named = {
            str(k): dict.fromkeys(sites, "n") for k, sites in enumerate([*zip(range(atoms)), *self.pairs.tolist()])
        }
        model: Any = (
            (lambda random: noise.draw(self.model, random))
            if noise.varies
            else noise.draw(self.model, np.random.default_rng(0))
        )
        if not noise.varies and (atoms <= LARGEST_MATRIX or model.is_closed):
            table = solved(model, [self.duration], {"accuracy": ACCURACY / 5, "observables": named}).table
        else:
            options = RunOptions.of(seed=seed, t_start=0.0, observables=named, tolerance=ACCURACY / 15)
            table = drive(EnsembleRun(model, GROUND, [self.duration], options, count), progress=False).table
        return np.array([[table.get(name + kind, [0.0])[-1] for name in named] for kind in ("", "_stderr")])

    def detected(self, means: np.ndarray, false_positive: float, false_negative: float) -> np.ndarray:
        single, gain = means[: len(means) - len(self.pairs)], 1 - false_positive - false_negative
        double = gain**2 * means[len(single) :] + gain * false_positive * single[self.pairs].sum(1) + false_positive**2
        return np.concatenate([false_positive + gain * single, double])

    def whitener(self, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return C^(−1/2). The variances are the model's, since those of the shots would bias the fit."""
        count, size = self.values.shape
        covariance = np.atleast_2d(np.cov(self.values.T)) + np.eye(size) / count
        correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
        spread = np.sqrt((means * (1 - means)).clip(1 / count) / count + errors**2)
        return np.linalg.inv(np.linalg.cholesky(correlation * np.outer(spread, spread)))


def fit_noise(
    programs: Sequence[Any],
    results: Sequence[Any],
    parameters: Sequence[str] = ("dephasing", *DETECTION),
    *,
    noise: Any = None,
    trajectories: int = 200,
    seed: int = 0,
    c6: float = C6,
    convention: str | None = None,
    progress: bool = True,
) -> NoiseFit:
    """Return the `parameters` of an `AtomNoise` that best give the measured ⟨n_i⟩, and ⟨n_i n_j⟩ of neighbours.

    A result is Braket's or bloqade's, or the pair (pre_sequences, post_sequences). A group's shot is dropped if one of
    its atoms was not loaded. `noise` holds the other fields, and the first guess. The model's values come from so
    many `trajectories` where they have to, and their error is part of the fit's. The phase has the `convention` of
    Aquila, unless a result says that a simulator with the other has made it.

    >>> def field(value): return {"time_series": {"times": [0, 1e-6], "values": [value, value]}}
    >>> drive = {"amplitude": field(0), "phase": field(0), "detuning": field(0)}
    >>> register = {"ahs_register": {"sites": [[0, 0]], "filling": [1]}}
    >>> idle = {"setup": register, "hamiltonian": {"drivingFields": [drive]}}
    >>> shots = [[1]] * 100, [[1]] * 95 + [[0]] * 5
    >>> round(fit_noise([idle], [shots], ["false_positive"], progress=False).noise.false_positive, 3)
    0.05
    """
    names = [choice("parameter", name, [each.name for each in fields(AtomNoise)]) for name in dict.fromkeys(parameters)]
    if len(programs) != len(results) or not len(programs) or not names:
        raise InputError(
            "fit_noise needs at least one parameter, at least one program, and one result for each program."
        )
    read = [Program.of(each, c6, convention, _made_with(own)) for each, own in zip(programs, results, strict=True)]
    current = AtomNoise.of(noise)
    shots = [_sequences(result, program) for program, result in zip(read, results, strict=True)]
    datasets = [each for program, own in zip(read, shots, strict=True) for each in _datasets(program, *own)]
    if not datasets:
        raise InputError("No program has two shots in which a group of its atoms was fully loaded.")
    errors: dict[str, float] = {}
    if "missing" in names:
        loaded = np.concatenate([before.ravel() for before, _ in shots])
        current, errors["missing"] = (
            replace(current, missing=1 - loaded.mean()),
            float(np.sqrt((loaded.var() + 1 / loaded.size) / loaded.size)),
        )
    search = _Search(
        datasets,
        [name for name in names if name != "missing"],
        _scales(read),
        integer("trajectories", trajectories, 8),
        seed,
    )
    fit = search.run(current, progress)
    return replace(fit, errors=fit.errors | errors)


class _Search:
    """Gauss-Newton in variables that act linearly: rates, chances and variances, each in units of its usual size.

    The slopes are secants over that size. A derivative at a point would drown in the noise of the trajectories.
    """

    def __init__(
        self, datasets: list[Dataset], names: list[str], scales: dict[str, float], count: int, seed: int
    ) -> None:
        self._datasets, self._names, self._count, self._seed = datasets, names, count, seed
        self._scales = np.array([scales[name] for name in names])
        self._powers = np.array([1 + (name in SPREADS) for name in names])
        self._dynamic = [k for k, name in enumerate(names) if name not in DETECTION]

    def run(self, noise: AtomNoise, progress: bool) -> NoiseFit:
        point = (np.array([getattr(noise, name) for name in self._names]) / self._scales) ** self._powers
        upper = [
            0.5 / scale if name in DETECTION else np.inf for name, scale in zip(self._names, self._scales, strict=True)
        ]
        point, centre, slopes = np.minimum(point, upper), np.full(len(point), np.inf), []
        for count in range(1, MOST_ROUNDS + 1):
            values = self._expected(self._noise(noise, point), count)
            if (np.abs(point - centre) > np.maximum(1, point) / 2)[self._dynamic].any():
                centre, slopes = point, [self._slopes(noise, point, values, k, count) for k in self._dynamic]
            found = self._best(noise, point, values, slopes, upper)
            covariance = np.linalg.inv(found.jac.T @ found.jac + 1e-8 * np.eye(len(point)))
            moved, point, spread = np.abs(found.x - point), found.x, np.sqrt(covariance.diagonal())
            if progress:
                print(f"Round {count}: χ² = {2 * found.cost:.0f}, {self._noise(noise, point)}", file=sys.stderr)
            if (moved <= np.maximum(SETTLED * spread, 0.05))[self._dynamic].all() and count > 1:
                break
        freedom = len(found.fun) - len(point)
        correlation = np.abs(np.triu(covariance / np.outer(spread, spread), 1))
        unfixed = [(name,) for name, each, at in zip(self._names, spread, point, strict=True) if each > 10 * max(1, at)]
        pairs = [(self._names[i], self._names[j]) for i, j in np.argwhere(correlation > INSEPARABLE)]
        spread = spread * np.sqrt(max(1, 2 * found.cost / max(1, freedom)))
        above, at, below = (
            self._scales * each.clip(0) ** (1 / self._powers) for each in (point + spread, point, point - spread)
        )
        errors = dict(zip(self._names, np.maximum(above - at, at - below).tolist(), strict=True))
        return NoiseFit(self._noise(noise, point), errors, 2 * found.cost, freedom, (*pairs, *unfixed))

    def _noise(self, noise: AtomNoise, point: np.ndarray) -> AtomNoise:
        return replace(
            noise, **dict(zip(self._names, (self._scales * point ** (1 / self._powers)).tolist(), strict=True))
        )

    def _expected(self, noise: AtomNoise, turn: int) -> list[np.ndarray]:
        return [
            each.expected(noise, self._count, self._seed + 1000 * turn + k) for k, each in enumerate(self._datasets)
        ]

    def _slopes(
        self, noise: AtomNoise, point: np.ndarray, values: list[np.ndarray], which: int, turn: int
    ) -> list[np.ndarray]:
        step = max(1.0, point[which] / 2)
        moved = self._expected(self._noise(noise, point + step * np.eye(len(point))[which]), turn)
        return [(after[0] - before[0]) / step for after, before in zip(moved, values, strict=True)]

    def _best(
        self, noise: AtomNoise, point: np.ndarray, values: list[np.ndarray], slopes: list[Any], upper: list[float]
    ) -> Any:
        """Return the least squares of the linear model. Its weights are those of its own best values."""

        def predicted(trial: np.ndarray) -> list[np.ndarray]:
            own, shifts = self._noise(noise, trial), (trial - point)[self._dynamic]
            return [
                data.detected(
                    values[k][0] + sum(shift * each[k] for shift, each in zip(shifts, slopes, strict=True)),
                    own.false_positive,
                    own.false_negative,
                )
                for k, data in enumerate(self._datasets)
            ]

        def residuals(trial: np.ndarray, whitener: np.ndarray) -> np.ndarray:
            return whitener @ (np.concatenate(predicted(trial)) - measured)

        means = [each.values.mean(0) for each in self._datasets]
        measured = np.concatenate(means)
        for _ in range(3):
            blocks = (
                data.whitener(own, each[1]) for data, own, each in zip(self._datasets, means, values, strict=True)
            )
            whitener = scipy.linalg.block_diag(*blocks)
            found = scipy.optimize.least_squares(
                residuals, np.minimum(point + 0.1, upper), bounds=(0, upper), args=(whitener,)
            )
            means = predicted(found.x)
        return found


def _scales(programs: list[Program]) -> dict[str, float]:
    """Return for each kind of noise a size that shows clearly, and still acts about linearly."""
    duration = max(each.duration for each in programs) or 1.0
    rates = {"decay": 0.2 / duration, "dephasing": 0.4 / duration, "detuning": 1 / duration, "doppler": 1 / duration}
    return rates | {"amplitude": 0.04, "position": 0.1, "height": 1.0, **dict.fromkeys(DETECTION, 0.05)}


def _made_with(result: Any) -> str:
    """Return the convention for the phase of whatever gave a result."""
    metadata = getattr(result, "task_metadata", getattr(result, "taskMetadata", None))
    is_brakets = getattr(metadata, "deviceId", None) == "rydbergLocalSimulator"
    return getattr(metadata, "convention", None) or ("braket" if is_brakets else "aquila")


def _both_sequences(shot: Any) -> list[Any]:
    """Return the sites of one shot before and after, as the SDK, its schema or bloqade names them."""
    fields = shot if isinstance(shot, dict) else vars(shot)
    if "shotResult" in fields:
        return _both_sequences(fields["shotResult"] or {})
    return [fields.get(f"{when}_sequence", fields.get(f"{when}Sequence")) for when in ("pre", "post")]


def _sequences(result: Any, program: Program) -> tuple[np.ndarray, np.ndarray]:
    """Return the filled sites of the shots that succeeded, before and after."""
    result = getattr(result, "task_result_ir", result)
    fields = result if isinstance(result, dict) else getattr(result, "__dict__", {})
    if (shots := fields.get("shot_outputs", fields.get("measurements"))) is not None:
        rows = [row for row in map(_both_sequences, shots) if all(each is not None and len(each) for each in row)]
        result = np.swapaxes(rows or [[[], []]], 0, 1)
    both = array("A result", result)
    if both.ndim != 3 or both.shape[::2] != (2, len(program.filling)) or not np.isin(both, [0, 1]).all():
        raise InputError(
            f"A result needs a pre_sequence and a post_sequence of {len(program.filling)} zeros and ones for each shot."
        )
    return both[0][:, program.filling], both[1][:, program.filling]


def _datasets(program: Program, before: np.ndarray, after: np.ndarray) -> list[Dataset]:
    found = []
    for group in split(program, 0.5 / np.sqrt(len(before)), {"accuracy": ACCURACY})[0]:
        excited = 1 - after[:, group.copies][before[:, group.copies].all(axis=2)]
        points = program.points[group.copies[0]]
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        pairs = np.argwhere(np.triu(distances <= 1.2 * distances[distances > 0].min(initial=np.inf), 1))
        if len(excited) > 1:
            found.append(Dataset(group.model, program.duration, pairs, np.hstack([excited, excited[:, pairs].prod(2)])))
    return found
