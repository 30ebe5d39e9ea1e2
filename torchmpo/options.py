"""The numerical options, checked once. None stands for a default that depends on the problem."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Self

from torchmpo import limits
from torchmpo.errors import InputError, choice, flag, integer, number, real, tidy, unknown

ESTIMATORS = ("auto", "monte-carlo", "contraction")
DEFAULT_ACCURACY = 1e-3
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "estimator": "monte-carlo",
        "weight": 1.0,
        "integrator": "heun",
        "tolerance": 1e-2,
        "max_step": 0.1,
        "shift": 1e-8,
        "snr_cutoff": 1e-8,
        "damping": 0.0,
        "samples": 5000,
        "basis": "computational",
        "proposal": "uniform",
        "sweeps": 5,
        "burn_in": 5,
        "fresh_stages": True,
    }
}


def default_weight(local_dim: int | tuple[int, ...]) -> float:
    """Return the metric's weight: 1/2 for spins, and for any d just below the 1/√(d + 1) that sampling needs.

    Among several dimensions it is that of the smallest sites.
    """
    return 0.5 * (3 / (min(local_dim) + 1 if isinstance(local_dim, tuple) else local_dim + 1)) ** 0.5


class Checked:
    """Lets a frozen dataclass replace its fields by their checked values."""

    def _check(self, name: str, check: Any, *args: Any, **kwargs: Any) -> None:
        if getattr(self, name) is not None or getattr(type(self), name, 0) is not None:
            object.__setattr__(self, name, check(name, getattr(self, name), *args, **kwargs))


@dataclass(frozen=True)
class Sampling(Checked):
    """The options of `MonteCarlo`."""

    samples: int | None = None
    seed: int | None = None
    chains: int | None = None
    sweeps: int = 1
    burn_in: int = 5
    basis: str = "measurement"
    proposal: str = "heat-bath"
    fresh_stages: bool = False
    derivatives: str = "cached"
    precision: str = "double"
    compiled: bool = True

    def __post_init__(self) -> None:
        self._check("samples", integer, 2, limits.SAMPLES)
        self._check("seed", integer, 0, 2**63 - 1)
        self._check("chains", integer, 1, self.samples or limits.SAMPLES)
        self._check("sweeps", integer, 1)
        self._check("burn_in", integer, 0)
        self._check("basis", choice, ["measurement", "computational"])
        self._check("proposal", choice, ["heat-bath", "uniform"])
        self._check("fresh_stages", flag)
        self._check("compiled", flag)
        self._check("derivatives", choice, ["cached", "torch.func"])
        self._check("precision", choice, ["double", "single"])


@dataclass(frozen=True)
class Stepping(Checked):
    """The options of `TDVP`."""

    weight: float | None = None
    integrator: str | None = None
    tolerance: float | None = None
    step: float | None = None
    max_step: float | None = None
    shift: float | None = None
    snr_cutoff: float = 0.0
    damping: float = 1.0

    def __post_init__(self) -> None:
        for name in ("weight", "tolerance", "step", "max_step", "shift"):
            self._check(name, number)
        for name in ("snr_cutoff", "damping"):
            self._check(name, number, zero=True)
        self._check("integrator", choice, ["euler", "heun", "rk23", "rk45", "splitting"])
        if self.weight is not None and not 1e-6 <= self.weight <= 1:
            raise InputError(f"weight must lie between 1e-6 and 1, the Hilbert-Schmidt norm, got {self.weight:g}.")
        if self.integrator == "euler" and self.step is None:
            raise InputError("The Euler integrator has no step control: give it a fixed step.")
        if self.step is not None and (self.tolerance is not None or self.max_step is not None):
            raise InputError("A fixed step turns the step control off: drop step, or tolerance and max_step.")


SAMPLING_KEYS = tuple(each.name for each in fields(Sampling))
STEPPING_KEYS = tuple(each.name for each in fields(Stepping))
RUNGE_KUTTA_KEYS = ("shift", "damping", "snr_cutoff")
OPTION_KEYS = ("method", "estimator", "preset", *SAMPLING_KEYS, *STEPPING_KEYS)


@dataclass(frozen=True)
class Numerics:
    """How a state is advanced: the names of the method and the estimator, and the options of sampling and stepping."""

    estimator: str = "auto"
    sampling: Sampling = Sampling()
    stepping: Stepping = Stepping()
    runge_kutta: bool = False
    method: str = "auto"
    needs_whole_state: bool = False  # as shots do, so that the default is never the cumulants
    solver: Any = field(default=None, compare=False)  # the user's own, for S v = f

    @property
    def allows_splitting(self) -> bool:
        """Say whether an open chain may be advanced by projector splitting."""
        return self.estimator != "monte-carlo" and not self.runge_kutta

    @property
    def names_an_mpo(self) -> bool:
        """Say whether an option was given that only the methods on a `PeriodicMPO` have."""
        stepping = self.stepping
        return self.estimator != "auto" or self.runge_kutta or bool(stepping.integrator or stepping.weight)

    def whole(self) -> Self:
        """Return these options for a caller that needs more of the state than cumulants hold."""
        return replace(self, needs_whole_state=True)

    def by(self, method: str) -> Self:
        """Return these options with the method settled."""
        estimator = method if method in ESTIMATORS else "contraction"
        return replace(self, method=method, estimator=estimator, runge_kutta=method in ESTIMATORS)

    def edited(self, changes: Mapping[str, Any]) -> Self:
        """Return these options with some of the stepper's changed, by the rules of `of`."""
        for key in changes.keys() - set(STEPPING_KEYS):
            raise unknown("option of a running optimizer", key, STEPPING_KEYS)
        given = {key: value for key, value in asdict(self.stepping).items() if value != getattr(Stepping, key)}
        if changes.get("step") is not None:  # it takes the place of the step control
            given |= {"tolerance": None, "max_step": None}
        found = self.of({"estimator": self.estimator, **given, **changes})
        method = "auto" if found.runge_kutta or changes.get("integrator") else self.method
        return replace(
            found,
            sampling=self.sampling,
            runge_kutta=found.runge_kutta or self.runge_kutta,
            method=method,
            solver=self.solver,
        )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """Apply the preset, and check the options.

        `samples` and `seed` go with any estimator, so that one run file serves both. The other sampling options
        and `snr_cutoff` select Monte Carlo, and are refused with contraction, which would ignore them. Likewise
        the options of the regularisation select Runge-Kutta.
        """
        for key in options:
            if key not in (*OPTION_KEYS, "solver"):
                raise unknown("option", key, OPTION_KEYS)
        given = {key: value for key, value in options.items() if value is not None}
        name = choice("estimator", given.get("estimator", "auto"), ESTIMATORS)
        method = tidy(str(given.get("method", "auto")))  # whoever chooses the method knows their names
        if method != "auto":
            implied = method if method in ESTIMATORS else "contraction"
            if name not in ("auto", implied):
                raise InputError(f"method = {method!r} does not go with estimator = {name!r}. Drop one of them.")
            name = implied
        if "preset" in given:
            preset = PRESETS[choice("preset", given["preset"], PRESETS)]
            replaced = ("tolerance", "max_step") if "step" in given else ()
            given = {key: value for key, value in preset.items() if key not in replaced} | given
        sampling = Sampling(**{key: given[key] for key in SAMPLING_KEYS if key in given})
        stepping = Stepping(**{key: given[key] for key in STEPPING_KEYS if key in given})
        splitting = stepping.integrator == "splitting" or method not in ESTIMATORS
        if method != "auto" and splitting and stepping.integrator not in (None, method):
            raise InputError(f"method = {method!r} does not go with integrator = {stepping.integrator!r}.")
        for key in ("snr_cutoff", *(key for key in SAMPLING_KEYS[2:] if not (splitting and key == "compiled"))):
            owner = stepping if key in STEPPING_KEYS else sampling
            if getattr(owner, key) != getattr(type(owner), key):
                if name == "contraction":
                    raise InputError(
                        f"{key} belongs to Monte Carlo, and contraction would ignore it. Drop one of them."
                    )
                name = "monte-carlo"
        if "solver" in given:
            if not callable(given["solver"]) or name == "contraction":
                raise InputError("solver must be a function of S and f, and goes with Monte Carlo only.")
            name = "monte-carlo"
        explicit = [key for key in RUNGE_KUTTA_KEYS if key in given]
        if splitting and (explicit or name == "monte-carlo"):
            other = f"{explicit[0]}, which belongs to Runge-Kutta" if explicit else "Monte Carlo: it always contracts"
            named = "integrator = 'splitting'" if method == "auto" else f"method = {method!r}"
            raise InputError(f"{named} does not go with {other}. Drop one of them.")
        runge_kutta = not splitting and bool(explicit or stepping.integrator or method != "auto")
        return cls(name, sampling, stepping, runge_kutta, method, solver=given.get("solver"))


@dataclass(frozen=True)
class RunOptions(Checked):
    """All that `evolve`, `steady_state`, the command and the Lightning module take beside the physics."""

    numerics: Numerics = Numerics()
    bond_dim: int | None = None
    accuracy: float | None = None
    unit_cell: int | None = None
    t_start: float | None = None
    keep_states: bool = False
    device: Any = "auto"
    observables: Mapping[str, Any] | None = None
    steady: bool = False
    steady_tolerance: float | None = None
    period: float | None = None
    cycle_step: float | None = None
    width: int | None = None
    order: int | None = None
    time_limit: float | None = None
    relative_accuracy: float | None = None
    workers: int | None = field(default=None, repr=False)  # it changes no result, and so names no folder

    def __post_init__(self) -> None:
        self._check("bond_dim", integer, 1, limits.BOND_DIM)
        self._check("unit_cell", integer, 1, limits.SITES)
        self._check("accuracy", number)
        self._check("t_start", real)
        self._check("keep_states", flag)
        self._check("steady", flag)
        if self.accuracy is not None and not 1e-10 <= self.accuracy < 1:
            raise InputError(f"accuracy must lie between 1e-10 and 1, got {self.accuracy:g}.")
        self._check("relative_accuracy", number)
        if self.relative_accuracy is not None:
            if not 1e-10 <= self.relative_accuracy < 1:
                raise InputError(f"relative_accuracy must lie between 1e-10 and 1, got {self.relative_accuracy:g}.")
            if not self.observables:
                raise InputError("relative_accuracy bounds the observables that you name. Give observables.")
            object.__setattr__(self, "accuracy", self.accuracy or DEFAULT_ACCURACY)
        self._check("steady_tolerance", number)
        self._check("period", number)
        self._check("cycle_step", number)
        self._check("width", integer, 1, limits.WIDTH)
        self._check("order", integer, 1, limits.ORDER)
        if self.order is not None and self.numerics.method != "cumulants":
            if self.numerics.method != "auto" or self.numerics.names_an_mpo:
                raise InputError("order belongs to method = 'cumulants', and the other options name another method.")
            object.__setattr__(self, "numerics", self.numerics.by("cumulants"))
        self._check("time_limit", number, infinite=True)
        self._check("workers", integer, 1)
        if self.period is not None and not self.steady:
            raise InputError("period asks for a limit cycle, and would be ignored without steady = true.")
        if self.steady_tolerance is not None and not self.steady:
            raise InputError("steady_tolerance would be ignored without steady = true.")

    @property
    def relative_share(self) -> float:
        """The accuracy in units of the relative one, or 0 without that."""
        return (self.accuracy or 0.0) / self.relative_accuracy if self.relative_accuracy else 0.0

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """Sort the keywords of a call, or the keys of a run file, into checked options."""
        own = {each.name: keywords.pop(each.name) for each in fields(cls)[1:] if each.name in keywords}
        return cls(Numerics.of(keywords), **own)
