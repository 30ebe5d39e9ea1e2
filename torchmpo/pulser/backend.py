"""The backend: evolve each draw of the noise, let Pulser's observables read the states, and average."""

import copy
import functools
import itertools
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pulser
from pulser.backend import BitStrings, EmulationConfig, EmulatorBackend, Expectation, Fidelity, Results, StateResult

from torchmpo.driver import drive
from torchmpo.errors import AccuracyWarning, InputError
from torchmpo.machine.devices import choose_device
from torchmpo.machine.processes import current_group, independent
from torchmpo.machine.workers import side_by_side, using
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.pulser.choice import kets_for
from torchmpo.pulser.config import MPOConfig
from torchmpo.pulser.operator import MPOOperator
from torchmpo.pulser.sequence import NANOSECOND, Draws
from torchmpo.pulser.state import MPOState, as_start
from torchmpo.runs.resolving import settled_options
from torchmpo.runs.result import Result
from torchmpo.runs.run import Run
from torchmpo.splitting.path import best_path
from torchmpo.state.ensemble import Ensemble
from torchmpo.state.lazy import LazyMPO
from torchmpo.state.mpo import PeriodicMPO
from torchmpo.state.starts import given_ket
from torchmpo.unravelling.run import EnsembleRun

MOST_KEPT = 32  # states of one run; for more times, the settings are found first on so many


class MPOBackend(EmulatorBackend):
    """Emulates each draw of the shot-to-shot noise as a ket, a density matrix, or a few trajectories.

    After `run`, `runs` holds torchmpo's own result of each draw that this process has made, with its verdict.

    >>> import pulser
    >>> sequence = pulser.Sequence(pulser.Register({"q": (0, 0)}), pulser.MockDevice)
    >>> sequence.declare_channel("main", "rydberg_global")
    >>> sequence.add(pulser.Pulse.ConstantPulse(1000, 3.14, 0, 0), "main")
    >>> MPOBackend(sequence).run().final_bitstrings.most_common(1)[0][0]
    '1'
    """

    _has_run: bool
    default_config = MPOConfig(observables=[BitStrings(evaluation_times=[1.0]), StateResult()])

    def __init__(
        self, sequence: pulser.Sequence, *, config: EmulationConfig | None = None, mimic_qpu: bool = False
    ) -> None:
        super().__init__(sequence, config=config, mimic_qpu=mimic_qpu)
        settings = self._config
        noise = (settings.prefer_device_noise_model and sequence.device.noise_model) or settings.noise_model
        settings._backend_options["noise_model"] = noise  # the bitstrings read their errors here
        shaping = settings.with_modulation, settings.interaction_matrix
        self._drawn = functools.partial(Draws, sequence, noise, *shaping, settings.n_trajectories)
        self._draw_noise()
        self._noiseless = Draws(sequence, _silent(noise.with_leakage, len(self._draws.eigenstates)), *shaping).model(0)
        self._start, self._times = self._checked_start(), self._evaluation_times()
        self._observables = [self._adopted(each) for each in settings.observables]
        choose_device(settings.device)
        self.runs: list[Result] = []

    def run(self) -> Results:
        """Return the observables, averaged over the draws. Several processes share the draws, if there are several."""
        if self._has_run:
            self._draw_noise()
        group, count, self.runs = current_group(), len(self._draws.repeats), []
        parts = [self._run_draw(0)] if count == 1 else self._spread(range(count)[group.part(count)])
        self.runs = [run for run, _ in parts]
        own = [fields for _, each in parts for fields in each]
        outcomes = [_results_from(fields) for part in (group.gather(own) if count > 1 else [own]) for fields in part]
        doubts = group.gather([each.verdict.warnings for each in self.runs if each.verdict.warnings])
        for message in next((each[0] for each in doubts if each), ()) if group.rank == 0 else ():
            share = f" That is one of {sum(map(len, doubts))} doubtful draws in {count}." * (count > 1)
            warnings.warn(message + share, AccuracyWarning, stacklevel=2)
        means: dict[str, Any] = {
            each.tag: MPOState.mixture for each in self._observables if isinstance(each, StateResult)
        }
        means |= {each.tag: _mean for each in self._observables if _is_averaged_expectation(each)}
        self._has_run = True
        return Results.aggregate(outcomes, **means)

    def _spread(self, indices: range) -> list[tuple[Result, list[dict[str, Any]]]]:
        """A callback, or an observable of the user's own, may count on being called here and in order."""
        config = self._config
        if config.callbacks or not all(type(each).__module__.startswith("pulser.") for each in config.observables):
            with independent():
                return list(map(self._run_draw, indices))
        with using(config.workers):
            return [each for _, each in sorted(side_by_side(self._run_draw, indices, config.device), key=itemgetter(0))]

    def _draw_noise(self) -> None:
        given = self._config.seed
        self._seed = current_group().share(np.random.randint(2**31) if given is None else given)
        self._draws, self._has_run = self._drawn(self._seed), False

    def _checked_start(self) -> Any:
        given, draws = self._config.initial_state, self._draws
        if given is None:
            return LazyMPO(given_ket(self._noiseless, str(draws.ground)))
        if draws.noise.state_prep_error:
            raise InputError("state_prep_error is defined for the ground state only: drop it, or initial_state.")
        return as_start(given, draws.eigenstates, draws.lattice, best_path(self._noiseless))

    def _evaluation_times(self) -> list[float]:
        """Return the times as shares of the duration. A callback is due at every nanosecond."""
        config, every = self._config, np.arange(self._draws.duration + 1) / self._draws.duration
        default = every if isinstance(config.default_evaluation_times, str) else config.default_evaluation_times
        wanted = [default if each.evaluation_times is None else each.evaluation_times for each in config.observables]
        times = np.unique(np.concatenate([[1.0], *wanted, every if config.callbacks else []]))
        return times[np.append(np.diff(times) > 1e-12, True)].tolist()

    def _adopted(self, observable: Any) -> Any:
        """Return the observable with our own state or operator, having tried a stock one on the start."""
        observable, eigenstates = copy.copy(observable), self._draws.eigenstates
        if isinstance(observable, Expectation):
            observable.operator = MPOOperator.of(observable.operator)
        if isinstance(observable, Fidelity):
            observable.state = _Target(observable.state)  # type: ignore[assignment]
        if isinstance(observable, Expectation | Fidelity) or hasattr(observable, "one_state"):
            state = MPOState([(1.0, self._start.copy())], eigenstates=eigenstates)
            try:
                if hasattr(observable, "one_state"):
                    eigenstates.index(observable.one_state or state.infer_one_state())
                else:
                    observable.apply(state=state)
            except (RuntimeError, ValueError) as error:
                raise InputError(f"{observable.tag} does not fit the levels {eigenstates}: {error}") from None
        return observable

    def _run_draw(self, index: int) -> tuple[Result, list[dict[str, Any]]]:
        """Evolve one draw. Returns its run, and the fields of its observables once for each time that it came up."""
        config, draws, shares = self._config, self._draws, iter(self._times)
        outcomes = [Results(draws.atoms, draws.duration) for _ in range(draws.repeats[index])]
        random = np.random.default_rng([self._seed, index])
        if config.progress and len(draws.repeats) > 1:
            print(f"Draw {index + 1} of {len(draws.repeats)}", file=sys.stderr)

        def visit(time: float, found: Any) -> float:
            parts = [(weight, LazyMPO(ket)) for weight, ket in found.parts] if isinstance(found, Ensemble) else None
            parts = parts or [(1.0, found if isinstance(found, LazyMPO) else found.copy())]  # that is a copy already
            state = MPOState(parts, eigenstates=draws.eigenstates, seed=random)
            hamiltonian, share = MPOOperator.hamiltonian(self._noiseless, time, draws.eigenstates), next(shares)
            due = [(each, share) for each in config.callbacks]
            due += [(each, own) for each in self._observables for own in self._own_times(each, share)]
            for outcome, (each, own) in itertools.product(outcomes, due):
                each(config=config, t=own, state=state, hamiltonian=hamiltonian, result=outcome)
            return 0.0

        model = draws.model(index)
        count = math.ceil(
            kets_for(config, model, self._start, draws, len(self._times)) * len(outcomes) / sum(draws.repeats)
        )
        seed = int(random.integers(2**62)) if count else 0
        run = self._unravel(model, visit, count, seed) if count else self._evolve(model, visit)
        return run, list(map(vars, outcomes))

    def _own_times(self, observable: Any, share: float) -> list[float]:
        """Return the observable's own value of this time, if it is due. Pulser's test would take any within 0.5 ns."""
        times = observable.evaluation_times
        times = self._config.default_evaluation_times if times is None else times
        return [share] if isinstance(times, str) else [float(each) for each in times if abs(each - share) <= 2e-12][:1]

    def _unravel(self, model: Lindbladian, visit: Callable[[float, Any], float], count: int, seed: int) -> Result:
        config, times = self._config, np.array(self._times) * self._draws.duration * NANOSECOND
        given = {name: getattr(config, name) for name in ("accuracy", "bond_dim", "device", "workers")}
        options = RunOptions.of(**given, t_start=0.0, keep_states=True, seed=seed)
        result = drive(EnsembleRun(model, self._start.copy(), times, options, count), progress=config.progress)
        for time, state in zip(times.tolist(), result.states, strict=True):
            visit(time, state)
        return replace(result, states=())

    def _evolve(self, model: Lindbladian, visit: Callable[[float, PeriodicMPO], float]) -> Result:
        """Show `visit` the state at each time, once, and only from the run that has the accuracy."""
        config, times = self._config, np.array(self._times) * self._draws.duration * NANOSECOND
        accuracy = config.accuracy or (None if config.bond_dim else DEFAULT_ACCURACY)
        options = RunOptions.of(
            accuracy=accuracy, bond_dim=config.bond_dim, device=config.device, t_start=0.0, workers=config.workers
        )
        options = replace(options, numerics=options.numerics.whole())

        def evolved(times: np.ndarray, options: RunOptions) -> Result:
            return drive(Run(model, self._start.copy(), times, options), progress=config.progress)

        if accuracy is None:
            return evolved(times, replace(options, observables={"visited": visit}))
        result = evolved(times[:: -math.ceil(len(times) / MOST_KEPT)][::-1], replace(options, keep_states=True))
        if len(result.states) < len(times):
            final = evolved(times, replace(settled_options(options, result), observables={"visited": visit}))
            return replace(final, verdict=result.verdict)
        for time, state in zip(times.tolist(), result.states, strict=True):
            visit(time, state)
        return replace(result, states=())


class _Target:
    """Any backend's state, as the argument of our own `overlap`."""

    def __init__(self, state: Any) -> None:
        self._state = state

    def overlap(self, state: MPOState) -> float:
        return state.overlap(self._state)


def _is_averaged_expectation(observable: Any) -> bool:
    return isinstance(observable, Expectation) and observable.default_aggregation_method.name == "MEAN"


def _mean(values: list[Any]) -> Any:
    """Pulser's own mean takes the type of the first value, and so may drop an imaginary part."""
    return np.mean(values).item()


def _silent(with_leakage: bool, levels: int) -> pulser.NoiseModel:
    """Return a noise model that does nothing but keep the level of leakage."""
    idle: dict[str, Any] = {
        "eff_noise_opers": (np.zeros((levels, levels)),),
        "eff_noise_rates": (0.0,),
        "with_leakage": True,
    }
    return pulser.NoiseModel(**idle) if with_leakage else pulser.NoiseModel()


def _results_from(fields: dict[str, Any]) -> Results:
    results = Results(fields["atom_order"], fields["total_duration"])  # it cannot be unpickled itself
    vars(results).update(fields)
    return results
