"""What is to be solved, and whether two such problems are the same."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torchmpo import limits
from torchmpo.errors import InputError, array, require_few
from torchmpo.model.events import ALL_GATES, Events
from torchmpo.model.fingerprint import digest, fingerprint
from torchmpo.model.infinite import InfiniteLattice
from torchmpo.model.levels import is_mixed
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.starts import product_pattern
from torchmpo.options import DEFAULT_ACCURACY, RunOptions
from torchmpo.state.base import State
from torchmpo.state.cumulants import Cumulants
from torchmpo.state.importing import is_correlated, is_mps
from torchmpo.state.lazy import compact_form
from torchmpo.state.module import ModuleState
from torchmpo.state.starts import from_infinite_mps, given_ket, given_state, is_pure
from torchmpo.state.traced_cumulants import SMALL_SET
from torchmpo.state.user_columns import observables_of

SAME_START = 1e-6  # two starts are the same if these of their moments agree this well
STRING_SITES = 24  # on which the correlations of two starts are compared
COMPARED_DRAWS = 4  # of a model that differs from trajectory to trajectory

Digest = dict[str, Any]


class Earlier(NamedTuple):
    """What a run takes over from a result that it continues. `acted` names the gates that have acted at `time`.

    `twin` is the record of the ket by which its weight was checked.
    """

    state: State
    time: float
    acted: tuple[str, ...]
    error: float
    verdict: Any
    settings: dict[str, Any]
    twin: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its `start` at `options.t_start`, the `times` of the rows, and the options, with the observables.

    `after` is the result that the start comes from. Where each trajectory has a model of its own, `drawn` gives the
    first few, and `model` is the very first. `asked` holds whatever else decides the answer, by name.
    """

    model: Lindbladian
    start: Any
    times: list[float]
    options: RunOptions
    after: Earlier | None = None
    drawn: Callable[[], list[Lindbladian]] | None = None
    asked: Digest | None = None

    @classmethod
    def of(cls, model: Lindbladian, start: Any, times: Any, options: RunOptions, **more: Any) -> Self:
        """Check the times and the gates. A `Result` as the start goes on from its own time."""
        after = start._as_start() if hasattr(start, "_as_start") else None
        if after is not None and options.t_start not in (None, after.time):
            raise InputError(f"A result goes on from its own time, {after.time:g}. For another t_start pass its state.")
        if is_mps(start) and not model.lattice.is_finite:
            start = from_infinite_mps(model, start, options.bond_dim, options.accuracy or DEFAULT_ACCURACY)
        t_start = after.time if after else options.t_start or 0.0
        times = checked_times([t_start] if times is None else times, t_start)
        Events(model.gates).require_few(t_start, times[-1])
        return cls(model, after.state if after else start, times, replace(options, t_start=t_start), after, **more)

    @property
    def t_start(self) -> float:
        return self.options.t_start or 0.0

    @property
    def span(self) -> tuple[float, float]:
        return self.t_start, self.times[-1]

    @property
    def device(self) -> Any:
        """The device that the options name. By default a start that the user has put on a GPU stays there."""
        is_placed = isinstance(self.start, State) and self.start.device.type != "cpu" and self.after is None
        return self.start.device if is_placed and self.options.device == "auto" else self.options.device

    @property
    def start_error(self) -> float:
        """The error that the start brings along: that of an earlier result, or of a state that was prepared."""
        return self.after.error if self.after else getattr(self.start, "error", 0.0)

    @property
    def has_product_start(self) -> bool:
        if isinstance(self.start, State):
            return bool(getattr(compact_form(self.start), "is_product", False))
        return not (
            self.model.lattice.is_finite and is_correlated(self.start, self.model.lattice.sites, self.model.local_dim)
        )

    def events(self, model: Lindbladian | None = None) -> Events:
        """Return the gates of the model, or of one of its draws, without those that the start has behind it."""
        acted = self.after.acted if self.after else ()
        return Events((model or self.model).gates, self.t_start, [ALL_GATES] if acted and self.drawn else acted)

    def digest(self, until: float) -> Digest:
        """Return what tells this problem from another, by name. A function of time counts by its values `until` then.

        A start of None is left out, and so matches any.
        """
        observables = observables_of(self.options.observables, self.model)
        draws = enumerate(fingerprint(each, until, self.t_start) for each in (self.drawn() if self.drawn else ()))
        return {
            **fingerprint(self.model, until, self.t_start),
            **({} if self.start is None else self._start_digest),
            "the list of observables": sorted(observables),
            **{f"the observable {name!r}": each.digest for name, each in observables.items()},
            **{f"the model of trajectory {index}": each for index, each in draws},
            **(self.asked or {}),
        }

    @functools.cached_property
    def _start_digest(self) -> Digest:
        return _moments(self.model, self.start)

    def shared(self) -> Digest:
        """Return all that ranks must have in common. Each may have a seed and a device of its own."""
        options, numerics = self.options, self.options.numerics
        parts = {
            name: each.numpy() if torch.is_tensor(each) else each for name, each in self.digest(self.times[-1]).items()
        }
        names = ("accuracy", "relative_accuracy", "bond_dim", "steady", "steady_tolerance", "period", "width", "order")
        return {
            "the times": [self.t_start, *self.times],
            **{name if name.startswith("the ") else f"the model's {name}": each for name, each in parts.items()},
            **{name: getattr(options, name) for name in names},
            "the options": replace(numerics, sampling=replace(numerics.sampling, seed=None), solver=None),
        }


def require_same(saved: Digest, now: Digest) -> None:
    """Refuse to resume another problem. Parts that are named in words may be missing, as from an older checkpoint."""
    for name in {**saved, **now}:
        first, second = saved.get(name), now.get(name)
        if name.startswith("the ") and (name not in saved or name not in now):
            continue
        if isinstance(first, torch.Tensor) and isinstance(second, torch.Tensor):
            is_same = first.shape == second.shape and torch.allclose(first, second, rtol=0, atol=SAME_START)
        else:
            is_same = first == second
        if not is_same:
            raise InputError(
                f"Cannot resume: {name} differs from the saved run, and one table would hold two problems. "
                "Start a new run in another folder."
            )


def checked_times(times: Any, start: float) -> list[float]:
    """Return the save times as a list. They must rise, from `start` or later."""
    require_few("times", times, limits.ROWS)
    values = np.atleast_1d(array("times", times))
    if values.ndim != 1 or not 0 < len(values) <= limits.ROWS:
        raise InputError(f"times must be a list of 1 to {limits.ROWS} times, got the shape {values.shape}.")
    if math.isclose(values[0], start, rel_tol=1e-12):
        values[0] = start
    if (np.diff(values) <= 0).any():
        raise InputError(f"times must rise, starting at {start:g} or later.")
    if values[0] < start:
        raise InputError(
            f"times must rise, starting at {start:g} or later: the start is at t = {start:g}. "
            f"To start at the first save time, give t_start = {values[0]:g}."
        )
    return values.tolist()


def _moments(model: Lindbladian, start: Any) -> Digest:
    """Return the state of each site, and the means of a few random strings. Any form of one state gives the same."""
    lattice = model.lattice
    if isinstance(start, ModuleState):
        return {"the start": start.vector.cpu()}
    if is_mixed(model):
        own = (given_ket if is_pure(model, start) else given_state)(model, start).traced()
        pairs = [own.marginal([site, site + 1])[:4, :4] for site in range(min(lattice.sites - 1, STRING_SITES))]
        return {
            "the start": own.site_marginals(),
            "the start, in its correlations,": torch.cat([torch.zeros(0, 4), *pairs]),
        }
    if isinstance(start, State):
        state = compact_form(start)
    elif isinstance(lattice, InfiniteLattice):
        return {"the start": digest(product_pattern(start, lattice, model.local_dim).round(6))}
    else:
        state = given_ket(model, start) if is_pure(model, start) else given_state(model, start)
    traced, random = state.traced(), np.random.default_rng(0)
    marginals, size = traced.site_marginals(), state.local_dim**2
    longest = SMALL_SET if isinstance(state, Cumulants) else STRING_SITES
    sites = range(int(min(longest, lattice.sites)) if lattice.is_finite else 2)

    def string(chosen: Sequence[int], components: slice) -> complex:
        vectors = np.zeros((len(chosen), size))
        vectors[:, components] = random.normal(size=vectors[:, components].shape)
        vectors *= math.sqrt(state.local_dim) / np.linalg.norm(vectors, axis=1, keepdims=True)
        return traced.product(dict(zip(chosen, torch.from_numpy(vectors).to(marginals), strict=True)))

    # A string without 1 and z has its full size in a cat state, and shows its phase.
    strings = [string(sites[:count], part) for count in (2, 4, len(sites)) for part in (slice(None), slice(1, 3))]
    cells = lattice.sites // len(marginals) if lattice.is_finite else 1
    return {
        "the start": marginals.cpu().double().repeat(cells, 1),
        "the start, in its correlations,": torch.from_numpy(np.real(strings).copy()),
    }
